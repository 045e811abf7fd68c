"""The judge of every calibration test, itself judged on corrections whose errors are known."""

from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import count

import numpy as np
import pytest

from testbed.sim.truth import Truth, ofdm, true_aclr_db
from tests.sim.rig import Rig, level_db, line, power_db, tone

FLOOR_DB = -58  # the DAC's rounding at this level is near −60 dB


@dataclass
class Correction:
    """Divides by `c`, then applies `after`."""

    c: np.ndarray
    after: Callable = lambda x: x
    max_amplitude: float = 0.5
    excluded: list = field(default_factory=list)
    coherent_groups: list = field(default_factory=lambda: [[0, 1, 2, 3]])

    def apply(self, x, *, cyclic=False):
        return self.after(x / self.c[:, None])


@pytest.fixture(scope="module")
def c():
    """Taken from raw captures. Every rig below has the same seed, and so the same gains."""
    return Rig().reciprocity()


def judge(correction, **sim):
    return Truth(Rig(common_trigger=False, **sim).air).judge(correction)


def test_the_test_signal():
    x = ofdm(np.random.default_rng(0), 4000)
    assert (np.abs(x).max(), power_db(x)) == pytest.approx((1, -9), abs=0.1)
    used = np.flatnonzero(np.abs(np.fft.fft(x)) > 1e-6)
    assert used.tolist() == [*range(1, 401), *range(3600, 4000)]


def test_aclr_takes_the_worse_adjacent_channel_and_nothing_beyond():
    y = tone(100, 1) + tone(400, 1e-3) + tone(-400, 1e-2) + tone(800, 0.5)
    assert true_aclr_db(y) == pytest.approx(40)


def test_the_truths_gains_are_those_that_captures_show():
    rig = Rig(amplifier="gan")
    truth, x = Truth(rig.air), tone(1, 0.7)
    t, r = line(truth.radiate(np.tile(x, (4, 1))), 1), truth.receive_gains()[:, 0]
    y = np.stack([line(rig.hear(tx, x), 1) for tx in range(4)], axis=1)
    h = np.hstack([rig.air.coupling.response(np.arange(4), tx, np.zeros(1)) for tx in range(4)])
    np.testing.assert_allclose(y, r[:, None] * h * t, rtol=4e-3)  # delay turns this tone a little


def test_a_linear_array_with_the_right_coefficients_is_at_the_dacs_floor(c):
    found = judge(Correction(c))
    rounding_db = 10 * np.log10(2 / 12 / 2048**2) - (level_db(0.5 / c) - 9)
    np.testing.assert_allclose(found.nmse_db, rounding_db, atol=0.3)
    np.testing.assert_allclose(found.aclr_db, -rounding_db + 10 * np.log10(5), atol=0.5)
    assert found.worst_reciprocity_error_db < -60
    assert found.magnitude_error_db.max() < -60


def test_crosstalk_shows_in_nmse_only_with_a_signal_for_each_antenna(c):
    truth = Truth(Rig(common_trigger=False, tx_crosstalk_db=-35).air)
    assert truth.judge(Correction(c)).worst_nmse_db < FLOOR_DB + 3
    # The other channel of the chip leaks in at its own drive, which is 1 / c.
    leaked_db = -35 + level_db(c / c[[1, 0, 3, 2]])
    found = truth.judge(Correction(c), independent=True)
    np.testing.assert_allclose(found.nmse_db, leaked_db, atol=0.3)  # two PAPRs, each to 0.1 dB


def test_without_crosstalk_a_signal_for_each_antenna_gives_the_same_figures(c):
    truth = Truth(Rig(common_trigger=False, tx_image_db=-40).air)
    found = truth.judge(Correction(c), independent=True)
    np.testing.assert_allclose([found.nmse_db, found.image_dbc], -40, atol=0.2)
    assert found.worst_reciprocity_error_db < -55


def test_an_exact_inverse_of_each_amplifier_is_perfect(c):
    rig = Rig(amplifier="gan", common_trigger=False)

    def inverse(wanted):
        u = wanted
        for _ in range(60):
            u = u + wanted - [pa(row) for pa, row in zip(rig.air.chains.amplifiers, u, strict=True)]
        return u

    found = Truth(rig.air).judge(Correction(c, inverse, 0.45))
    assert found.worst_nmse_db < FLOOR_DB + 3
    assert found.worst_aclr_db > 60
    assert found.worst_reciprocity_error_db < -60
    # Each amplifier saturates within 0.4 dB of the GaN curve's 0.733.
    np.testing.assert_allclose(found.backoff_db, level_db(0.733 / (0.45 / c)), atol=0.42)


def test_no_correction_shows_the_amplifiers_and_the_arrays_own_errors(c):
    found = judge(Correction(np.ones(4), max_amplitude=0.6), amplifier="gan")
    np.testing.assert_allclose(found.aclr_db, 41.0, atol=2)  # waveforms and amplifiers vary
    np.testing.assert_allclose(found.reciprocity_error_db[1:], level_db(c[1:] - 1), atol=0.2)


def test_errors_in_gain_and_phase_are_charged_to_their_antennas(c):
    wrong = np.array([1, 1.1, np.exp(0.01j), 0.99 * np.exp(-0.3j)])
    found = judge(Correction(c / wrong))
    np.testing.assert_allclose(found.reciprocity_error_db[1:], level_db(wrong[1:] - 1), atol=0.3)
    np.testing.assert_allclose(found.magnitude_error_db[[1, 3]], [-20, -40], atol=0.3)
    assert found.magnitude_error_db[2] < -60
    assert found.worst_reciprocity_error_db == pytest.approx(level_db(wrong[3] - 1), abs=0.05)
    assert found.worst_nmse_db < FLOOR_DB + 3


def test_coefficients_applied_twice_are_as_wrong_as_their_inverse(c):
    found = judge(Correction(c**2, max_amplitude=0.3))
    np.testing.assert_allclose(found.reciprocity_error_db[1:], level_db(1 / c[1:] - 1), atol=0.05)


def test_a_spur_counts_in_nmse_and_aclr_and_a_carrier_has_figures_of_its_own(c):
    def spoil(x):
        rms = np.sqrt(np.mean(np.abs(x[2]) ** 2))
        x[2] += 0.01 * rms * np.exp(2j * np.pi * np.arange(x.shape[1]) / 4)
        x[3] += 0.05
        return x

    found = judge(Correction(c, spoil))
    assert (found.worst_nmse_db, found.worst_aclr_db) == pytest.approx((-40, 40), abs=0.1)
    assert found.nmse_db[[0, 1, 3]].max() < FLOOR_DB + 3
    carrier_dbc = level_db(0.05 * c[3] / 0.5) + 9
    assert found.worst_carrier_dbc == pytest.approx(carrier_dbc, abs=0.15)
    assert found.worst_nmse_with_carrier_db == pytest.approx(carrier_dbc, abs=0.15)
    assert max(found.carrier_dbc[:3].max(), found.worst_image_dbc) < -70


def test_the_iq_image_counts_in_nmse_and_phase_noise_only_in_evm(c):
    np.testing.assert_allclose(judge(Correction(c), iq_image_db=-30).nmse_db, -30, atol=0.1)
    found = judge(Correction(c), phase_noise_deg=2)
    np.testing.assert_allclose(found.evm_db, level_db(np.radians(2)), atol=0.7)
    assert found.worst_nmse_db < FLOOR_DB + 3


def test_phase_is_judged_within_groups_and_excluded_antennas_not_at_all(c):
    wrong = np.array([1, 50, 1j, 1j * np.exp(0.1j)])
    found = judge(Correction(c * wrong, excluded=[1], coherent_groups=[[0], [2, 3]]))
    assert all(np.isnan(figures[1]) for figures in vars(found).values())
    assert found.worst_reciprocity_error_db == pytest.approx(-20, abs=0.05)
    assert np.nanmax(found.magnitude_error_db) < -60


def test_free_running_boards_are_judged_at_one_instant_while_the_clock_runs(c):
    rig = Rig(common_trigger=False, shared_reference=False)
    ticks = count(step=1.234e-5)
    rig.clock.now = lambda: next(ticks)
    found = Truth(rig.air).judge(Correction(c, coherent_groups=[[0, 1], [2, 3]]))
    assert found.worst_reciprocity_error_db < -60


def test_delay_between_chains_counts_only_with_a_trigger(c):
    air = Rig(sections={"calibration": {"common_trigger": True}}).air
    delays = air.chains.tx.delay_samples - air.chains.rx.delay_samples
    # The rms of 2π f τ over a band from −0.1 to 0.1 cycles per sample.
    expected_db = level_db(2 * np.pi * (delays[1:] - delays[0]) * 0.1 / np.sqrt(3))
    found = Truth(air).judge(Correction(c))
    np.testing.assert_allclose(found.reciprocity_error_db[1:], expected_db, atol=0.2)
    assert Truth(Rig().air).judge(Correction(c)).worst_reciprocity_error_db < -60


def test_the_judge_sees_the_array_as_it_is_now(c):
    rig = Rig()
    rig.inject("phase_jump", board=1, degrees=60, start_s=10)
    rig.inject("dead_tx", antenna=1, start_s=10)
    assert Truth(rig.air).judge(Correction(c)).worst_reciprocity_error_db < -60
    rig.clock.sleep(11)
    found = Truth(rig.air).judge(Correction(c))
    np.testing.assert_allclose(found.reciprocity_error_db[1:], 0, atol=0.05)  # |exp(j60°) − 1| = 1


def delayed(samples):
    def after(x):
        turns = np.outer(samples, np.fft.fftfreq(x.shape[1]))
        return np.fft.ifft(np.fft.fft(x) * np.exp(-2j * np.pi * turns))

    return after


@pytest.mark.parametrize("occupancy", [0.2, 0.8])
def test_a_boards_common_delay_counts_only_with_a_time_base_and_the_rest_always(c, occupancy):
    air = Rig().air
    exact = air.chains.rx.delay_samples - air.chains.tx.delay_samples

    def found(wrong, **options):
        correction = Correction(c, delayed(exact + wrong), 0.4)
        return Truth(air).judge(correction, occupancy=occupancy, **options)

    def error_db(samples):
        return level_db(np.pi * samples * occupancy / np.sqrt(3))

    whole = found([2, 2, -1, -1])
    assert whole.worst_reciprocity_delay_error_db < -58
    assert whole.worst_nmse_db < FLOOR_DB + 6
    assert np.isnan(whole.worst_aclr_db) == (occupancy > 1 / 3)
    apart = found([0, 0.02, 1.05, 0.95])
    expected_db = error_db(np.array([0.02, 0.05, 0.05]))
    np.testing.assert_allclose(apart.reciprocity_delay_error_db[1:], expected_db, atol=0.2)
    assert apart.worst_reciprocity_error_db < -58
    timed = found([0, 0, 0.1, 0.1], time_base=True)
    np.testing.assert_allclose(timed.reciprocity_delay_error_db[2:], error_db(0.1), atol=0.2)


def test_the_image_has_a_figure_of_its_own_and_wander_is_left_out(c):
    found = judge(Correction(c, delayed([0, 1.5, 0, -2])), tx_image_db=-35, wander_deg=5)
    np.testing.assert_allclose([found.image_dbc, found.nmse_db], -35, atol=0.1)
    assert found.worst_reciprocity_error_db < -50
    assert judge(Correction(c), rx_image_db=-20).worst_image_dbc < -70


def test_no_coefficient_is_right_for_separate_antennas(c):
    assert judge(Correction(c), separate_antennas=True).worst_reciprocity_error_db == 0
    alone = Correction(np.ones(4), coherent_groups=[[0], [1], [2], [3]])
    assert judge(alone, separate_antennas=True).worst_reciprocity_delay_error_db < -100
