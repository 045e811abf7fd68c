"""Amplifier models against their closed forms and the GaN amplifier's reference figures."""

import numpy as np
import pytest
from scipy import optimize

from testbed.config import Simulator
from testbed.sim.amplifiers import class_ab, cubic, draw_amplifiers, gan, rapp
from testbed.sim.truth import ofdm, true_aclr_db
from tests.sim.rig import Rig, level_db, line, tone

DRIVE = np.linspace(1e-4, 1, 10_000) + 0j


def compression_point(model):
    """The input at which the gain is 1 dB down."""
    gain_db = level_db(model(DRIVE) / DRIVE)
    return DRIVE[np.argmax(gain_db < gain_db[0] - 1)].real


def test_the_gan_curve():
    output = np.abs(gan(DRIVE))
    assert compression_point(gan) == pytest.approx(0.574, abs=1e-3)
    assert (output.max(), DRIVE[output.argmax()].real) == pytest.approx((0.733, 0.949), abs=1e-3)
    np.testing.assert_allclose(gan(np.array([3j])), gan(np.array([1j])))


@pytest.mark.parametrize(("model", "aclr_db"), [("memoryless", 42.0), ("memory", 36.7)])
def test_gan_aclr_without_predistortion(model, aclr_db):
    """The reference waveform's PAPR is given only as 9 dB, and half a decibel moves ACLR by one."""
    rng = np.random.default_rng(0)
    low, middle, high = (
        np.mean([true_aclr_db(gan(0.6 * ofdm(rng, papr_db=papr_db), model)) for _ in range(8)])
        for papr_db in (8.5, 9.0, 9.5)
    )
    assert low < aclr_db < high
    assert middle == pytest.approx(aclr_db, abs=1.2)


def test_cubic_intermodulation_of_two_tones():
    beta, a = -0.2 + 0.05j, 0.3
    y = cubic(tone(50, a) + tone(60, a), beta)
    assert line(y, 50) == pytest.approx(a + 3 * beta * a**3)
    assert [line(y, 40), line(y, 70)] == pytest.approx([beta * a**3] * 2)
    assert line(y, 30) == pytest.approx(0, abs=1e-12)


def test_the_cubic_is_held_at_its_peak():
    # x − x³/3 peaks at x = 1.
    np.testing.assert_allclose(cubic(np.array([1, 2j, -9]), -1 / 3 + 0j), [2 / 3, 2j / 3, -2 / 3])


@pytest.mark.parametrize("p", [1.0, 2.0, 3.0])
def test_rapp(p):
    y = rapp(1j * np.array([1e-5, 0.7, 1e4]), p, saturation=0.7)
    np.testing.assert_allclose(y, 1j * np.array([1e-5, 0.7 * 2 ** (-0.5 / p), 0.7]), rtol=1e-6)
    expected = 0.7 * (10 ** (p / 10) - 1) ** (0.5 / p)
    assert compression_point(lambda x: rapp(x, p, 0.7)) == pytest.approx(expected, abs=2e-4)


def test_each_antenna_has_its_own_amplifier_within_the_stated_spread():
    models = draw_amplifiers(Simulator(), 40, np.random.default_rng(0))
    shifts_db = level_db(np.array([compression_point(model) for model in models]) / 0.574)
    assert np.abs(shifts_db).max() < 0.41
    assert np.ptp(shifts_db) > 0.6
    small = np.array([1e-4 + 0j])
    np.testing.assert_allclose([abs(model(small)[0]) for model in models], 1e-4, rtol=1e-3)


@pytest.mark.parametrize(("drive_db", "tx_gain_db"), [(0, -10), (6, -10), (0, -4)])
def test_gain_ahead_of_the_amplifier_moves_its_compression_point(drive_db, tx_gain_db):
    rig = Rig(amplifier="gan", drive_db=drive_db)
    rig.configure(0, tx_gain_db=tx_gain_db)

    def gain_db(level):
        return level_db(line(rig.hear(0, tone(101, level))[1], 101) / level)

    small_db = gain_db(0.03)
    found = optimize.brentq(lambda level: gain_db(level) - small_db + 1, 0.1, 0.9, xtol=2e-3)
    assert level_db(found / 0.574) == pytest.approx(-10 - tx_gain_db - drive_db, abs=0.5)


def test_class_ab_starts_low_and_then_follows_the_gan_curve():
    x = np.array([1e-4, 0.15, 0.6 + 0j])
    np.testing.assert_allclose(class_ab(x), gan(x * [0.88, 1 - 0.12 / np.e, 1]), rtol=1e-6)
    gain = np.abs(class_ab(x) / x)
    assert gain[1] > gain[0] * 1.05
