"""The estimator of neighbours' waves, on captures that are made here from the model's formula."""

import numpy as np
import pytest
from scipy import fft

from testbed.base.arrays import db, power
from testbed.dsp import notched
from testbed.dsp.pilots import make_pilot
from testbed.dsp.polynomial import fit_curve, invert
from testbed.dsp.waves import Static, fit_waves

N, PERIODS, COUNT = 4096, 8, 3
NEAR = np.array([[1, 2], [0, 2], [0, 1]])


def amplifier(u):
    return u / (1 + np.abs(u / 0.7) ** 4) ** 0.25 * np.exp(0.1j * np.abs(u) ** 2)


SWEEP = np.linspace(0.001, 0.95, 2000) + 0j
LUT = invert(fit_curve(SWEEP, amplifier(SWEEP)), 1.0, 1024)


def later(x, samples):
    return fft.ifft(fft.fft(x) * np.exp(-2j * np.pi * np.outer(samples, fft.fftfreq(N))))


def phasors(rng, *shape):
    return np.exp(2j * np.pi * rng.random(shape))


def bench(seed, wave_db, offsets=(0, 0, 0)):
    """The band, the signals, the true waves, and what each receiver hears without noise."""
    rng = np.random.default_rng(seed)
    band = notched.notched_band(N, 0.2, rng)
    v = 0.9 * LUT.limit * np.array([make_pilot(band, rng, 7) for _ in range(COUNT)])
    waves = 10 ** (wave_db / 20) * phasors(rng, COUNT, COUNT) * (1 - np.eye(COUNT))
    delays, turning = rng.uniform(0, N, COUNT), 2j * np.pi * np.outer(offsets, range(PERIODS * N))
    sent, drive = (np.tile(later(x, delays), PERIODS) * np.exp(turning) for x in (v, LUT(v)))
    output = amplifier(drive + waves @ sent) - waves @ sent
    links = 0.3 * phasors(rng, COUNT, COUNT) * rng.uniform(0.4, 1, (COUNT, COUNT))
    y = links @ output + 1e-3 * rng.standard_normal((COUNT, 2 * PERIODS * N)).view(complex)
    signals = np.array([v, LUT(v), LUT(v)], np.complex64)
    return band, signals, np.take_along_axis(waves, NEAR, 1), delays, y.astype(np.complex64)


def fitted(scene):
    leaks = np.zeros(scene.gains.shape, bool)
    return fit_waves(scene, [Static.undone_by(LUT)] * COUNT, NEAR, leaks, np.zeros(len(leaks)), 0.2)


def on_one_clock(band, signals, y):
    folded = np.array([notched.fold(np.roll(row, 777 * j), N) for j, row in enumerate(y)])
    return notched.on_one_clock(band, signals, folded, np.tile(np.arange(COUNT), (COUNT, 1)))


def test_a_predistorter_gives_back_the_amplifier_that_it_undoes():
    u = LUT.ceiling * np.linspace(0, 1, 500) * phasors(np.random.default_rng(0), 500)
    static = Static.undone_by(LUT)
    assert np.abs(static(u) - amplifier(u)).max() < 2e-3
    a, b = static.derivatives(u[:400])
    for step in (1e-3, 1e-3j):
        slope = (amplifier(u[:400] + step) - amplifier(u[:400])) / 1e-3
        assert np.abs((a * step + b * np.conj(step)) / 1e-3 - slope).max() < 0.02


@pytest.mark.parametrize("wave_db", [-14, -25])
def test_waves_and_delays_are_found_wherever_each_buffer_and_capture_began(wave_db):
    band, signals, waves, delays, y = bench(1, wave_db)
    scene = on_one_clock(band, signals, y)
    fit = fitted(scene)
    assert db(power(fit.values[..., 0] - waves)).max() < wave_db - 20
    wrong = (scene.delays - scene.delays[0] - (delays - delays[0]) + N / 2) % N - N / 2
    assert np.abs(wrong).max() < 0.03


def test_noise_and_a_receiver_that_compresses_are_not_taken_for_waves():
    band, signals, _, _, y = bench(2, -300)
    y[0] *= 1 - 0.3 * np.abs(y[0]) ** 2
    fit = fitted(on_one_clock(band, signals, y))
    assert db(np.abs(fit.values[..., 0]) ** 2).max() < -40
    assert db(fit.variances[..., 0]).max() < -45


def test_distortion_that_the_model_lacks_is_measured_and_laid_to_its_amplifier():
    band, signals, _, delays, y = bench(3, -300)
    scene = on_one_clock(band, signals, y)
    v = later(signals[0], delays)
    other = v[1] * np.abs(np.roll(v[2], 500)) ** 2
    other -= v[1] * np.vdot(v[1], other) / np.vdot(v[1], v[1])
    other *= np.sqrt(1e-4 * power(v[1]) / power(other))
    y += scene.gains[:, [1]] * np.tile(other, PERIODS).astype(np.complex64)
    found = db(fitted(on_one_clock(band, signals, y)).unexplained[:, 0])
    assert found[1] == pytest.approx(-40, abs=1.5)
    assert found[[0, 2]].max() < -50


def test_a_wave_from_another_clock_has_its_magnitude_found_through_a_burst():
    offsets = (0, 0.0123, -0.0071)
    band, signals, _, _, y = bench(4, -18, offsets)
    y[0, 3000:6000] += 0.02 * np.random.default_rng(0).standard_normal(6000).view(complex)
    scene = notched.across_clocks(band, signals, y[:1], np.arange(3), 1e-3)
    assert scene.offsets == pytest.approx(offsets, abs=2e-6)
    assert db(np.abs(fitted(scene).values[..., 0]) ** 2) == pytest.approx(-18, abs=1.5)


def test_folding_leaves_out_a_burst_and_a_spur_and_shows_the_noise_that_is_left():
    rng = np.random.default_rng(5)
    x = 0.5 * make_pilot(notched.notched_band(N, 0.2, rng), rng)
    y = np.tile(x, 16) + 1e-3 * rng.standard_normal(32 * N).view(complex)
    y += 0.01 * np.exp(2j * np.pi * 0.03117 * np.arange(16 * N))
    y[9000:12000] += 0.1 * rng.standard_normal(6000).view(complex)
    mean, null = notched.fold(y.astype(np.complex64), N)
    assert db([power(mean - x), power(null)]) == pytest.approx(db(2e-6 / 16), abs=1.5)
