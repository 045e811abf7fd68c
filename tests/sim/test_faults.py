"""What each fault does to raw captures, and that it does nothing else."""

import numpy as np
import pytest

from testbed.base.errors import RadioError
from tests.sim.rig import CARRIER_HZ, RATE_HZ, N, Rig, frequency_hz, line, power_db, tone

TONE_HZ = 101 / N * RATE_HZ
RX, TX = np.indices((4, 4))


@pytest.fixture
def rig():
    return Rig()


@pytest.mark.parametrize(
    ("kind", "keys", "links", "gain"),
    [
        ("dead_tx", {"antenna": 1}, TX == 1, 0),
        ("dead_tx", {"antenna": 1, "level_db": -20}, TX == 1, 0.1),
        ("dead_rx", {"antenna": 0}, RX == 0, 0),
        ("dead_rx", {"antenna": 0, "level_db": -20}, RX == 0, 0.1),
        ("split", {"antennas": [0, 3]}, (RX % 3 == 0) != (TX % 3 == 0), 0),
        ("split", {"antennas": [2], "level_db": -20}, (RX == 2) != (TX == 2), 0.1),
    ],
)
def test_faults_that_weaken_links(rig, kind, keys, links, gain):
    before = rig.links()
    rig.inject(kind, **keys)
    np.testing.assert_allclose(rig.links(), np.where(links, gain, 1) * before, atol=2e-4)


def test_a_dead_receiver_still_has_its_noise():
    rig = Rig(noise_dbfs=-50, fault=[{"kind": "dead_rx", "antenna": 2}])
    assert power_db(rig.hear(0, tone(101))[2]) == pytest.approx(-50, abs=0.3)


def test_a_clipping_receiver_has_18_db_too_much_gain(rig):
    before = rig.hear(0, tone(101))
    rig.inject("clipping_rx", antenna=1)
    after = rig.capture()
    expected = np.clip(before[1].view(float) * 10 ** (18 / 20), -1, 2047 / 2048)
    np.testing.assert_allclose(after[1].view(float), expected, atol=5 / 2048)
    assert np.mean(after[1].real == -1) > 0.1
    np.testing.assert_array_equal(after[[0, 2, 3]], before[[0, 2, 3]])


def test_a_compressing_receiver_is_a_soft_limiter(rig):
    before = rig.hear(0, tone(101, 0.4) + tone(-37, 0.4))
    rig.inject("compressing_rx", antenna=1, level_db=-20)
    after = rig.capture()
    np.testing.assert_allclose(after[1], before[1] / np.hypot(1, abs(before[1]) / 0.1), atol=1e-3)
    np.testing.assert_array_equal(after[[0, 2, 3]], before[[0, 2, 3]])


@pytest.mark.parametrize(
    ("keys", "hit"), [({}, [0, 1, 2, 3]), ({"board": 1}, [2, 3]), ({"antenna": 1}, [1])]
)
def test_an_interferer_is_one_burst_at_its_level(rig, keys, hit):
    rig.inject("interferer", probability=1, level_db=-20, **keys)
    y = rig.capture(16 * N)
    assert np.flatnonzero(y.any(axis=1)).tolist() == hit
    for row in y[hit]:
        burst = np.trim_zeros(row)
        assert 0.02 <= len(burst) / len(row) <= 0.3
        assert power_db(burst) == pytest.approx(-20, abs=0.5)


@pytest.mark.parametrize("kind", ["interferer", "dropped_samples"])
def test_probability_is_per_capture(rig, kind):
    clean = rig.hear(0, tone(1), 512)[2:]
    rig.inject(kind, board=1, probability=0.3)
    spoilt = [np.abs(rig.radios[1].capture(512) - clean).max() > 3e-4 for _ in range(200)]
    assert np.mean(spoilt) == pytest.approx(0.3, abs=0.1)


def test_dropped_samples_are_one_gap_in_all_of_a_boards_channels(rig):
    rng = np.random.default_rng(0)
    whole = rig.hear(0, 0.5 * np.exp(2j * np.pi * rng.random(N)), 2 * N)
    rig.inject("dropped_samples", board=1, probability=1)
    y = rig.capture()
    step = 1.5 / 2048  # captures of different lengths may round differently
    np.testing.assert_allclose(y[:2], whole[:2, :N], atol=step)
    start = np.argmax((abs(y - whole[:, :N]) > step).any(axis=0))
    rest = y[2:, start:]
    gaps = [g for g in range(1001) if abs(rest - whole[2:, start + g : N + g]).max() < step]
    assert len(gaps) == 1
    assert gaps[0] > 0


def test_swapped_transmitters_radiate_from_each_others_antennas(rig):
    before = rig.links()
    rig.inject("swapped_tx", antennas=[0, 3])
    ratio = rig.links() / before[:, [3, 1, 2, 0]]
    t = ratio[0, 0]  # the chains keep their own gains
    np.testing.assert_allclose(ratio, np.tile([t, 1, 1, 1 / t], (4, 1)), atol=3e-3)


def test_a_frequency_offset_is_opposite_in_the_two_directions(rig):
    rig.inject("frequency_offset", board=1, offset_hz=500)
    scaled_hz = 500 * (1 + TONE_HZ / CARRIER_HZ)
    assert frequency_hz(rig.hear(2, tone(101))[0]) - TONE_HZ == pytest.approx(scaled_hz, abs=0.1)
    assert frequency_hz(rig.hear(0, tone(101))[2]) - TONE_HZ == pytest.approx(-scaled_hz, abs=0.1)


def test_a_slow_offset_turns_reciprocity_at_twice_its_rate(rig):
    rig.inject("frequency_offset", board=1, offset_hz=0.001)
    began_s, before = rig.clock.now(), rig.reciprocity()
    rig.clock.sleep(began_s + 100 - rig.clock.now())
    turn = np.exp(2j * np.pi * 2 * 0.001 * 100)
    np.testing.assert_allclose(rig.reciprocity() / before, [1, 1, turn, turn], atol=2e-3)


def test_a_wrong_xo_correction_detunes_the_board_until_it_is_set_right(rig):
    rig.inject("xo_correction", board=1, offset_hz=40)  # 1 ppm
    assert rig.radios[1].status().settings.xo_correction_hz == 40e6 + 40
    assert frequency_hz(rig.hear(2, tone(101))[0]) - TONE_HZ == pytest.approx(-2410.2, abs=0.1)
    rig.configure(1, xo_correction_hz=40e6)
    assert frequency_hz(rig.hear(2, tone(101))[0]) == pytest.approx(TONE_HZ, abs=0.1)


def test_a_phase_jump_turns_reciprocity_and_leaves_no_other_trace(rig):
    before, status = rig.reciprocity(), rig.radios[1].status()
    rig.inject("phase_jump", board=1, degrees=50)
    assert rig.radios[1].status() == status
    turn = np.exp(1j * np.radians(50))
    np.testing.assert_allclose(rig.reciprocity() / before, [1, 1, turn, turn], atol=2e-3)


def test_a_reboot_silences_the_board_and_loses_its_settings_and_phase(rig):
    before, epoch = rig.reciprocity(), rig.radios[1].status().epoch
    rig.play(2, tone(101))
    rig.inject("reboot", board=1)
    assert (rig.air.radiating(), rig.radios[1].status().epoch) == ([], "")
    with pytest.raises(RadioError, match="has rebooted"):
        rig.radios[1].capture(N)
    rig.configure(1)
    assert rig.radios[1].status().epoch not in ("", epoch)
    turn = rig.reciprocity() / before
    np.testing.assert_allclose(np.abs(turn), 1, atol=2e-3)
    assert abs(turn[2] - 1) > 0.1


def test_a_lost_board_falls_silent_and_returns_with_its_phase(rig):
    before = rig.links()
    rig.play(2, tone(101))
    assert rig.air.radiating() == [2]
    rig.inject("lost_board", board=1, end_s=30)
    with pytest.raises(RadioError, match="does not answer"):
        rig.radios[1].status()
    assert not rig.radios[0].capture(N).any()
    rig.clock.sleep(31)
    np.testing.assert_allclose(rig.links(), before, atol=1e-4)


def test_configured_faults_count_from_the_start_and_injected_ones_from_now():
    rig = Rig(fault=[{"kind": "dead_rx", "antenna": 1, "start_s": "1 min", "end_s": "2 min"}])
    rig.play(0, tone(101))
    rig.clock.sleep(50)
    rig.inject("dead_rx", antenna=2, start_s=25, end_s=100)
    dead = []
    for _ in range(7):  # at 50, 70, … 170 s
        dead.append(np.flatnonzero(np.abs(line(rig.capture(), 101)) == 0).tolist())
        rig.clock.sleep(20.1)
    assert dead == [[], [1], [1, 2], [1, 2], [2], [], []]


def test_a_fault_outside_the_array_is_refused(rig):
    with pytest.raises(ValueError, match="board 2 is not in 0 to 1"):
        rig.inject("reboot", board=2)
