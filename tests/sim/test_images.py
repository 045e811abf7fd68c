"""Images from unequal I and Q filters, against those two filters as SciPy designs them."""

import numpy as np
import pytest
from scipy import signal

from testbed.sim.truth import Truth
from tests.sim.rig import RATE_HZ, N, Rig, level_db, line, tone
from tests.sim.test_truth import Correction

EVEN = {"iq_corner_mismatch": 0.04, "filter_spread": 0, "analogue_filters": True}


def image(frequency, corner):
    i, q = (
        signal.freqs(*signal.butter(3, corner * each, analog=True), [frequency])[1][0]
        for each in (1.02, 0.98)
    )
    return (i - q) / (i + q)


@pytest.mark.parametrize("cycles", [100, -600])
def test_a_tones_image_is_that_of_two_filters_with_either_sign(cycles):
    rig = Rig(4, **EVEN)
    truth = Truth(rig.air)
    sent = truth.radiate(np.tile(tone(cycles, 0.9), (8, 1)))
    found = level_db(line(sent, -cycles) / line(sent, cycles))
    np.testing.assert_allclose(found, level_db(image(cycles / N, 0.8)), atol=0.1)
    signs = truth.receive_images([cycles / N])[:, 0] / image(cycles / N, 0.7)
    np.testing.assert_allclose(signs**2, 1, atol=1e-3)
    assert np.ptp(signs.real) > 1


def test_a_receivers_image_lies_opposite_the_tone_as_it_is_received():
    rig = Rig(**EVEN, rx_image_db=-40, neighbour_coupling_db=-8)
    rig.air.boards[0].set_lo("tx", 0, 2.41e9 + 200 * RATE_HZ / N)
    y = rig.hear(0, tone(400))[2:]
    expected = Truth(rig.air).receive_images([-600 / N])[2:, 0]
    np.testing.assert_allclose(line(y, -600) / line(y, 600).conj(), expected, atol=5e-4)


def test_the_judge_gives_the_worst_image_and_counts_all_of_it_in_nmse():
    def judge(**sim):
        return Truth(Rig(**EVEN, **sim).air).judge(Correction(np.ones(4)), occupancy=0.6)

    band = np.array([image(each, 0.8) for each in np.linspace(0, 0.3, 100)])
    found = judge()
    np.testing.assert_allclose(found.image_dbc, level_db(band[-1]), atol=0.3)
    np.testing.assert_allclose(found.nmse_db, level_db(np.std(np.r_[band, -band])), atol=0.3)


def test_distortion_does_not_pass_for_an_image():
    found = Truth(Rig(amplifier="gan").air).judge(Correction(np.ones(4), max_amplitude=0.9))
    assert found.nmse_db.min() > -35
    assert found.worst_image_dbc < -90
