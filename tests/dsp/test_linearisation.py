"""Combining, fitting, inverting and measuring, on amplifiers that are known in closed form."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from testbed.dsp.combine import link_shapes, observe
from testbed.dsp.compression import receiver_compression, third_order
from testbed.dsp.metrics import linearity
from testbed.dsp.paper import fit_cubic
from testbed.dsp.pilots import band_grid, make_band, make_pilot
from testbed.dsp.polynomial import fit_curve, invert
from testbed.dsp.wideband import design_equalisers

BAND = make_band(2048, 0.2)
X = 0.9 * make_pilot(BAND, np.random.default_rng(0), 7)
BETA = -0.3 + 0.05j


def cubic(x, beta=BETA):
    return x * (1 + beta * np.abs(x) ** 2)


def hiss(rng, shape, rms):
    return (rng.normal(size=shape) + 1j * rng.normal(size=shape)) * rms / 2**0.5


def spectra(y, rng, rms):
    mean = np.fft.fft(y, norm="ortho") + hiss(rng, y.shape, rms)
    null = hiss(rng, y.shape, rms)
    return mean, null, link_shapes(BAND, X, mean)


def test_the_papers_fit_is_the_least_squares_of_the_average():
    h, r = np.array([1, 0.1j, -0.5]), np.array([1, 0.9, 1.3j])
    y = np.outer(r * h, 0.7j * cubic(X))
    for coupling, q in ((h, r.mean()), (None, (r * h).mean())):
        curve, first = fit_cubic(X, y, coupling)
        assert first == pytest.approx(0.7j * q)
        np.testing.assert_allclose(curve(X), cubic(X), atol=1e-12)


def test_rank_one_combining_survives_phases_that_cancel_the_papers_average():
    rng = np.random.default_rng(1)
    gains = np.exp(2j * np.pi * np.arange(8) / 8)
    mean, null, shape = spectra(np.outer(gains, cubic(X)), rng, 3e-3)
    seen = observe(BAND, X, mean, null, shape, np.zeros(8))
    ours, theirs = fit_curve(X, seen.y, seen.nuisance()), fit_cubic(X, np.fft.ifft(mean))[0]
    assert np.var(ours(X) - cubic(X)) < 1e-5 * np.var(X)
    assert np.var(theirs(X) - cubic(X)) > 1e-3 * np.var(X)
    assert np.var(seen.null) == pytest.approx(3e-3**2 / 8 / abs(shape[0, 0]) ** 2, rel=0.15)


@pytest.mark.parametrize("terms", [1, 2, 4])
def test_held_out_samples_choose_the_true_order(terms):
    y = X * np.polynomial.polynomial.polyval(np.abs(X) ** 2, [1, -0.4, 0.5j, -0.4][:terms])
    curve = fit_curve(X, y + hiss(np.random.default_rng(2), X.shape, 1e-3))
    assert len(curve.coefficients) == terms


@given(st.floats(-0.6, -0.05), st.floats(-0.2, 0.2), st.floats(0.5, 3))
def test_a_lut_makes_its_amplifier_linear_and_saturates_beyond(real, imaginary, headroom_db):
    beta = complex(real, imaginary)
    lut = invert(fit_curve(X, cubic(X, beta)), headroom_db, 1024)
    x = np.linspace(0, lut.limit, 500) * np.exp(0.4j)
    np.testing.assert_allclose(cubic(lut(x), beta), x, atol=2e-4)
    beyond = np.abs(cubic(lut(np.linspace(lut.limit, 5, 500) + 0j), beta))
    assert np.diff(beyond).min() > -1e-4
    assert beyond.max() == pytest.approx(lut.limit * 10 ** (headroom_db / 20), rel=1e-3)


@pytest.mark.parametrize(("beta", "resolved"), [(BETA, True), (BETA / 100, False)])
def test_a_figure_is_the_truth_or_a_bound_on_it(beta, resolved):
    y = cubic(X, beta)
    true = 1 - abs(np.vdot(X, y)) ** 2 / (np.vdot(X, X) * np.vdot(y, y)).real
    mean, null, shape = spectra(np.outer(np.ones(6), y), np.random.default_rng(3), 0.01)
    found = linearity(observe(BAND, X, mean, null, shape, np.zeros(6)), 0.2)
    figure = found.with_image()
    assert true < figure.bound
    assert figure.at_floor != resolved
    assert figure.value == pytest.approx(true, rel=0.15) if resolved else figure.value > true


def test_one_compressing_receiver_is_told_from_four_amplifiers():
    rng = np.random.default_rng(4)
    terms = np.zeros((3, 4, 4), complex)
    for tx in range(4):
        y = np.outer(rng.uniform(0.2, 1, 4), cubic(X, BETA * rng.uniform(0.05, 0.2)))
        y[2] = cubic(y[2], -0.04)
        cubed = np.fft.fft(y * abs(y) ** 2, norm="ortho")
        terms[:, :, tx] = third_order(BAND, X, *spectra(y, rng, 1e-4)[:2], cubed)
    kappa = receiver_compression(terms[0], terms[1], terms[2].real)
    assert kappa.tolist() == [0, 0, pytest.approx(0.04, rel=0.15), 0]


@given(st.floats(0, 0.15), st.floats(0, 0.2), st.integers(1, 6))
def test_an_equaliser_follows_its_ripple(gain, phase, lag):
    def ripple(frequency):
        return np.exp((gain + 1j * phase) * np.sin(2 * np.pi * lag * frequency))

    (taps,) = design_equalisers(band_grid(0.2), ripple(band_grid(0.2))[None])
    steering = np.exp(-2j * np.pi * np.outer(BAND.frequency, np.arange(len(taps)) - len(taps) // 2))
    assert np.mean(np.abs(steering @ taps / ripple(BAND.frequency) - 1) ** 2) < 1e-5
