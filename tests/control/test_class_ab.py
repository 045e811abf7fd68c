"""Amplifiers whose gain first rises, from the basis to a whole calibration."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import interpolate, signal

from scripts.benchmarks.rig import rig
from testbed.base.arrays import db, power
from testbed.dsp import gmp, refine
from testbed.dsp.pilots import make_band, make_pilot
from testbed.dsp.polynomial import KNOTS, fit_curve, invert
from testbed.sim.amplifiers import gan, rapp

BAND = make_band(2048, 0.2)
X, FRESH = (make_pilot(BAND, np.random.default_rng(0), papr_db) for papr_db in (7, 9))
X = 0.9 * X
DIPS = [(0.12, 0.15), (0.12, 0.05), (0.4, 0.15)]  # depth and width


def soft(x):
    return rapp(x, 2.5)


def dipped(amplifier, depth, width):
    """With unit small-signal gain."""
    return lambda x: amplifier(x * (1 - depth * np.exp(-(abs(x / width) ** 2)))) / (1 - depth)


def nmse_db(amplifier, lut):
    x = lut.limit * FRESH
    y = amplifier(lut(x))
    return db(power(y - x * np.vdot(x, y) / np.vdot(x, x)) / power(y))


@given(st.sets(st.sampled_from(KNOTS), max_size=4), st.integers(0, 99))
def test_the_envelopes_span_the_b_splines_on_their_knots(knots, seed):
    knots, degree, size = sorted(knots), gmp.SPLINE_DEGREE, np.linspace(0, 1, 300)
    edges = np.r_[[0] * (degree + 1), np.square(knots), [1] * (degree + 1)]
    weights = np.random.default_rng(seed).normal(size=degree + 1 + len(knots))
    wanted = interpolate.BSpline(edges, weights, degree)(size**2)
    coefficients = np.linalg.lstsq(gmp.spline_envelopes(size, degree + 1, knots).T, wanted)[0]
    np.testing.assert_allclose(gmp.spline(size, coefficients, knots), wanted, atol=1e-6)


@pytest.mark.parametrize("compressing", [gan, soft])
@pytest.mark.parametrize("dip", DIPS)
def test_a_dip_in_the_gain_is_fitted_and_inverted(compressing, dip):
    amplifier = dipped(compressing, *dip)
    noise = 1e-4 * np.random.default_rng(1).normal(size=2 * len(X)).view(complex)
    curve = fit_curve(X, amplifier(X) + noise, cyclic=True)
    assert nmse_db(amplifier, invert(curve, 1, 1024)) < -65


def test_distortion_that_the_receiver_filters_out_does_not_flatten_the_dip():
    amplifier = dipped(gan, 0.12, 0.15)
    y = signal.resample(amplifier(signal.resample(X, 8 * len(X))), len(X))
    assert nmse_db(amplifier, invert(fit_curve(X, y, cyclic=True), 1, 1024)) < -65


@pytest.mark.parametrize("dip", DIPS)
def test_a_dip_moves_neither_saturation_nor_compression(dip):
    curve = fit_curve(1.2 * X, dipped(soft, *dip)(1.2 * X))
    # Rapp's slope is (1 + (x / 0.7)⁵)^−1.2, and his gain (1 + (x / 0.7)⁵)^−0.2.
    assert curve.saturation() == pytest.approx(0.7 * (0.2 ** (-1 / 1.2) - 1) ** 0.2, rel=0.01)
    assert curve.compression() == pytest.approx((1 + (1.08 / 0.7) ** 5) ** -0.2, rel=0.015)


def test_refinement_mends_a_dip_that_was_fitted_too_shallow():
    amplifier = dipped(gan, 0.12, 0.08)
    curve = fit_curve(X, dipped(gan, 0.06, 0.08)(X))
    base = invert(curve, 1, 1024)
    x = base.limit * X / 0.9
    y = amplifier(base(x))
    record = refine.learn(curve, x, base(x), y / (np.vdot(x, y) / np.vdot(x, x)) - x, 0.0)
    refined, _ = refine.refine(base, curve, [record], refine.MEMORYLESS)
    assert nmse_db(amplifier, refined) < nmse_db(amplifier, base) - 15


@pytest.mark.parametrize("seed", [0, 1])
def test_four_plutos_with_class_ab_amplifiers_are_linearised(seed):
    with rig(1, 1, 1, 1, sim={"bench": "ordinary", "amplifier": "class_ab", "seed": seed}) as bench:
        report, truth = bench.session.calibrate(), bench.judge()
    assert (report.exit_status, report.excluded) == (0, [])
    assert truth.worst_nmse_db <= -53.5
    assert all(truth.nmse_db[row.antenna] <= row.nmse_after.db <= -48 for row in report.antennas)
