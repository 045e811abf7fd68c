from dataclasses import FrozenInstanceError

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from testbed.base.errors import InputError
from testbed.dsp.predistorter import Predistorter
from tests.calibration.samples import IMPAIRED, calibration, noise

USABLE = [0, 1, 3]
LINEAR = (Predistorter.unit(1.0),) * 4


def signal(cal, length=200):
    x = noise(np.random.default_rng(0), cal.antennas, length)
    return cal.max_amplitude * x / np.abs(x).max()


def test_apply_divides_by_the_coefficient():
    cal = calibration(predistorters=LINEAR)
    x = signal(cal)
    assert_allclose((cal.reciprocity[:, None] * cal.apply(x))[USABLE], x[USABLE], atol=1e-6)


@pytest.mark.parametrize("paper", [False, True])
def test_predistort_leaves_the_coefficient_to_the_caller(paper):
    cal = calibration(memory=True, paper=paper)
    x = signal(cal)
    u = cal.predistort(x, cyclic=True)
    for m in USABLE:
        assert_allclose(u[m], cal.predistorters[m](cal.lut_gains[m] * x[m]), atol=1e-6)
    x_scaled = x.copy()
    x_scaled[USABLE] /= cal.reciprocity[USABLE, None]
    assert_allclose(cal.apply(x), cal.predistort(x_scaled), atol=1e-6)


def test_excluded_antennas_get_zeros():
    cal = calibration(equaliser=5)
    x = signal(cal)
    for u in (cal.apply(x), cal.predistort(x), cal.stream(int16=True)(x)):
        assert [m for m in range(4) if not u[m].any()] == cal.excluded


@pytest.mark.parametrize("cycles", [-9, 0, 4])
def test_a_tone_is_divided_by_the_coefficient_at_its_frequency(cycles):
    cal = calibration(equaliser=9, predistorters=LINEAR)
    tone = 0.1 * np.exp(2j * np.pi * cycles * np.arange(64) / 64)
    c = cal.reciprocity_at([cycles / 64 * cal.sample_rate_hz])
    u = cal.apply(np.tile(tone, (4, 1)), cyclic=True)
    assert_allclose((c * u)[USABLE], np.tile(tone, (3, 1)), atol=1e-6)
    assert np.allclose(c[:, 0], cal.reciprocity) == (cycles == 0)


def test_a_stream_is_apply_delayed():
    cal = calibration(memory=True, equaliser=7)
    x = signal(cal)
    assert cal.delay_samples == 3 + 2
    assert_array_equal(cal.stream()(x)[:, 5:], cal.apply(x)[:, :-5])


def test_a_calibration_is_immutable():
    cal = calibration()
    with pytest.raises(FrozenInstanceError):
        cal.max_amplitude = 1.0
    lut = cal.predistorters[0]
    for array in (cal.reciprocity, cal.lut_gains, cal.equalisers, lut.taps, lut.tables):
        with pytest.raises(ValueError, match="read-only"):
            array[0] = 0


@pytest.mark.parametrize(
    ("gone", "groups", "reference"),
    [([], [[0, 1], [3]], 0), ([3], [[0, 1]], 0), ([0], [[1], [3]], 1), ([1, 0], [[3]], 3)],
)
def test_excluding_antennas_leaves_the_others_as_they_were(gone, groups, reference):
    cal = calibration(memory=True, equaliser=5, **IMPAIRED)
    less, x = cal.without(gone), signal(cal)
    assert (less.excluded, less.coherent_groups) == (sorted([2, *gone]), groups)
    assert (less.reference, less.delay_samples) == (reference, cal.delay_samples)
    assert (less.reciprocity[reference], less.reciprocity_error[reference]) == (1, 0)
    wanted = cal.apply(x)
    wanted[gone] = 0
    assert_allclose(less.apply(x), wanted, atol=1e-7)
    assert not less.apply(x)[less.excluded].any()


def test_every_antenna_can_be_excluded_but_no_unknown_one():
    cal = calibration(**IMPAIRED)
    assert not cal.without(range(4)).apply(signal(cal)).any()
    with pytest.raises(InputError, match="no antenna -1"):
        cal.without([-1])
