"""Each impairment alone, measured on raw captures against its closed form."""

import numpy as np
import pytest
from scipy import stats

from testbed.sim.signals import quantise
from tests.sim.rig import CARRIER_HZ, RATE_HZ, N, Rig, frequency_hz, level_db, line, power_db, tone


def uniform(phasors):
    return stats.kstest(np.angle(phasors), stats.uniform(-np.pi, 2 * np.pi).cdf).pvalue > 0.01


def test_gains_have_the_stated_spread_and_any_phase():
    chains, antennas = Rig(1, 200, gain_spread_db=2).air.chains, np.arange(200)
    t, r = chains.tx.gain(antennas, 40), chains.rx.gain(antennas, 40)
    assert all(uniform(gains) for gains in (t, r, t / r))
    for gains in t, r:
        assert 1.9 < np.abs(level_db(gains)).max() <= 2


def test_gain_settings_scale_a_link_by_their_decibels():
    rig = Rig()
    before = line(rig.hear(0, tone(101))[2], 101)
    rig.configure(0, tx_gain_db=-16.25)
    rig.configure(1, rx_gain_db=23)
    after = line(rig.hear(0, tone(101))[2], 101)
    assert after / before == pytest.approx(10 ** (-3.25 / 20), abs=1e-3)


def test_phase_holds_through_time_muting_and_unchanged_settings():
    rig = Rig()
    before = rig.links()
    rig.clock.sleep(3600)
    rig.configure(1)
    np.testing.assert_allclose(rig.links(), before, atol=1e-4)


@pytest.mark.parametrize(
    "disturb",
    [
        lambda rig: rig.configure(1, carrier_hz=2.5e9),
        lambda rig: rig.configure(1, sample_rate_hz=5e6),
        lambda rig: rig.radios[1].power_down(),
    ],
    ids=["retune", "sample rate", "power down"],
)
def test_relocking_draws_new_phases_for_the_chip(disturb):
    rig, turns = Rig(), []
    before = line(rig.hear(0, tone(101)), 101)
    for _ in range(30):
        disturb(rig)
        rig.configure(1)
        turns.append(line(rig.capture(), 101) / before)
    turns = np.array(turns)
    np.testing.assert_allclose(np.abs(turns), 1, atol=1e-3)
    np.testing.assert_allclose(turns[:, :2], 1, atol=1e-3)
    np.testing.assert_allclose(turns[:, 2], turns[:, 3], atol=1e-3)
    assert uniform(turns[:, 2])


def test_the_two_chips_of_a_board_lock_apart():
    rig = Rig(1, 4)
    before = rig.reciprocity()
    rig.radios[0].power_down()
    rig.configure(0)
    turn = rig.reciprocity() / before
    assert (turn[1], turn[2]) == pytest.approx((1, turn[3]), abs=2e-3)
    assert abs(turn[2] - 1) > 0.1


def test_one_crystal_sets_both_the_carrier_and_the_sample_clock():
    rig = Rig(shared_reference=False, seed=1)
    tx_error, rx_error = (board.crystal_error for board in rig.air.boards)
    assert abs(tx_error - rx_error) > 5e-6
    for cycles in (-501, 501):
        y = rig.hear(0, tone(cycles), 8 * N)
        sent_hz = cycles / N * RATE_HZ
        expected_hz = (CARRIER_HZ + sent_hz) * (1 + tx_error) / (1 + rx_error) - CARRIER_HZ
        assert frequency_hz(y[2]) == pytest.approx(expected_hz, abs=0.02)
        assert frequency_hz(y[1]) == pytest.approx(sent_hz, abs=0.02)


@pytest.mark.parametrize(("shared", "ppm"), [(True, 0), (False, 10)])
def test_crystals_fill_their_tolerance_unless_the_reference_is_shared(shared, ppm):
    rig = Rig(40, 1, shared_reference=shared, oscillator_ppm=10, coupling_exponent=0)
    offsets_hz = [frequency_hz(y) - 101 / N * RATE_HZ for y in rig.hear(0, tone(101))]
    assert 1.7 * ppm <= np.ptp(offsets_hz) / CARRIER_HZ * 1e6 <= 2 * ppm + 1e-3


def test_captures_start_anywhere_unless_triggered():
    def starts(rig):
        rig.play(0, tone(1))
        return np.array([line(rig.capture(), 1) for _ in range(40)])

    triggered, free = starts(Rig()), starts(Rig(common_trigger=False))
    np.testing.assert_allclose(triggered / triggered[0], 1, atol=1e-6)
    assert uniform(free[:, 2])
    assert uniform(free[:, 2] / free[:, 0])
    np.testing.assert_allclose(free[:, 3] / free[:, 2], free[0, 3] / free[0, 2], rtol=2e-3)


def test_each_receiver_has_its_own_fraction_of_a_sample_of_delay():
    y = Rig(1, 32, coupling_exponent=0).hear(0, tone(101, 0.3) + tone(-101, 0.3))
    delays = np.angle(line(y, -101) / line(y, 101)) / (2 * np.pi * 202 / N)
    assert 0.8 < np.ptp(delays) < 1.01


def test_phase_noise_of_two_plls_adds_and_has_the_loop_bandwidth():
    y = Rig(phase_noise_deg=2).hear(0, tone(101), 128 * N)[2]
    phase = np.angle(y / np.tile(tone(101, line(y, 101)), 128))
    assert np.degrees(phase.std()) == pytest.approx(2 * np.sqrt(2), rel=0.03)
    correlation = np.mean(phase[12:] * phase[:-12]) / phase.var()
    assert correlation == pytest.approx(np.exp(-2 * np.pi * 50e3 * 12 / RATE_HZ), abs=0.03)


def test_receivers_on_one_chip_share_their_phase_noise():
    y = Rig(phase_noise_deg=2).hear(0, tone(101))
    assert np.degrees(np.angle(y[2] / y[3] / np.mean(y[2] / y[3])).std()) < 0.2


@pytest.fixture
def apart():
    """Board 0 is 10 tones high, which separates its transmitter's errors from the receivers'."""

    def hear(**sim):
        rig = Rig(noise_dbfs=-70, **sim)
        rig.inject("frequency_offset", board=0, offset_hz=10 * RATE_HZ / N)
        return rig.hear(0, tone(101), 4 * N)[2]

    return hear


def test_dc_of_the_receiver_and_carrier_leakage_of_the_transmitter(apart):
    y = apart(dc_db=-40)
    assert level_db(line(y, 0)) == pytest.approx(-40, abs=0.1)
    assert level_db(line(y, 10) / line(y, 111) * 0.5) == pytest.approx(-40, abs=0.1)


def test_iq_images_of_the_transmitter_and_the_receiver(apart):
    y = apart(iq_image_db=-35)
    images = np.array([line(y, 10 - 101), line(y, -111)])
    np.testing.assert_allclose(level_db(images / line(y, 111)), -35, atol=0.1)


@pytest.mark.parametrize(("rx_gain_db", "rise"), [(20, 1), (40, 0.8 + 0.2 * 100), (0, 0.802)])
def test_noise_has_the_stated_level_and_is_white_and_independent(rx_gain_db, rise):
    rig = Rig(1, 2, noise_dbfs=-50)
    rig.configure(0, rx_gain_db=rx_gain_db)
    y = rig.capture(32 * N)
    np.testing.assert_allclose(power_db(y), -50 + 10 * np.log10(rise), atol=0.1)
    others = [y[1], np.roll(y[0], 1), y[0].conj(), rig.capture(32 * N)[0]]
    assert all(abs(np.corrcoef(y[0], other)[0, 1]) < 0.015 for other in others)


def test_converters_round_to_twelve_bits_and_clip():
    x = np.array([0.4 / 2048 + 0.6j / 2048, 0.25 - 0.5j, 1 - 1j, -5 + 5j])
    assert quantise(x).tolist() == [1j, 512 - 1024j, 2047 - 2048j, -2048 + 2047j]


def test_a_loud_capture_sits_on_the_rails():
    rig = Rig()
    rig.configure(1, rx_gain_db=45)
    codes = 2048 * rig.hear(0, tone(101))[2].view(float)
    assert (codes.min(), codes.max()) == (-2048, 2047)
    np.testing.assert_array_equal(codes, np.rint(codes))


def test_the_dac_drops_what_is_below_half_a_step():
    rig = Rig()
    rig.configure(1, rx_gain_db=70)
    assert not rig.hear(0, tone(101, 0.4 / 2048))[2].any()
    assert rig.hear(0, tone(101, 0.8 / 2048))[2].any()


def test_ripple_has_the_stated_peaks():
    side = Rig(ripple_db=1.5, ripple_deg=8).air.chains.tx
    response = side.ripple(np.arange(4), np.linspace(-0.5, 0.5, 2001))
    np.testing.assert_allclose(np.ptp(level_db(response), axis=1), 3, atol=0.01)
    np.testing.assert_allclose(np.ptp(np.angle(response, deg=True), axis=1), 16, atol=0.01)


def test_the_seed_decides_everything():
    def capture(seed):
        busy = {"amplifier": "gan", "common_trigger": False, "shared_reference": False}
        rig = Rig(seed=seed, phase_noise_deg=1, noise_dbfs=-50, **busy)
        rig.inject("interferer", probability=1)
        return rig.hear(0, tone(101))

    np.testing.assert_array_equal(capture(5), capture(5))
    assert power_db(capture(5) - capture(6)).min() > -40


def test_one_boards_captures_do_not_depend_on_when_another_captures():
    def capture(order):
        rig = Rig(phase_noise_deg=1, noise_dbfs=-50, common_trigger=False)
        rig.play(0, tone(101))
        return {board: rig.radios[board].capture(N) for board in order}

    np.testing.assert_array_equal(capture([0, 1])[1], capture([1, 0])[1])


def test_temperature_is_a_sine_and_phase_follows_it():
    rig = Rig(1, 4, thermal_swing_c=10, thermal_period_s=80_000)
    temperatures, coefficients = [], []
    for _ in range(9):
        temperatures.append(rig.radios[0].status().temperature_c)
        coefficients.append(rig.reciprocity())
        rig.clock.sleep(10_000)
    harmonics = np.abs(np.fft.rfft(temperatures[:8])) / 8
    np.testing.assert_allclose(harmonics, [40, 5, 0, 0, 0], atol=1e-3)
    drift = np.log(np.array(coefficients) / coefficients[0])
    warming = np.subtract(temperatures, temperatures[0])
    per_degree = warming @ drift / (warming @ warming)
    np.testing.assert_allclose(drift, np.outer(warming, per_degree), atol=2e-3)
    assert 0.1 < np.degrees(np.abs(per_degree.imag).max()) < 2.4  # four chains of 0.3° rms


def test_a_receiver_treats_an_offset_carrier_as_any_other_frequency():
    def between_receivers(cycles, offset):
        rig = Rig(ripple_db=1, ripple_deg=5, analogue_filters=True, spacing_wavelengths=0.01)
        rig.inject("frequency_offset", board=0, offset_hz=offset * RATE_HZ / N)
        y = rig.hear(0, tone(cycles))
        return np.vdot(y[2], y[3]) / np.vdot(y[2], y[2])

    assert between_receivers(51, 50) == pytest.approx(between_receivers(101, 0), rel=5e-4)


def test_a_receivers_delay_is_in_its_own_samples_whatever_the_transmitters_rate():
    rig = Rig()
    rig.configure(1, sample_rate_hz=RATE_HZ / 4)
    low, high = (rig.hear(0, tone(cycles))[2:] for cycles in (-128, 128))  # ±0.25 of that rate
    turn = np.vdot(high[0], high[1]) / np.vdot(low[0], low[1])
    late = np.diff(rig.air.chains.rx.delay_samples[2:])[0]
    assert abs(late) > 0.05
    assert np.angle(turn) == pytest.approx(-np.pi * late, abs=0.01)
