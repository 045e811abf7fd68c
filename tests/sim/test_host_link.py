"""Slow links, hiccups and unsettled samples, on simulated boards and on emulated ones."""

import numpy as np
import pytest

from testbed.base.errors import RadioError
from testbed.sim.host_link import ROUND_TRIPS
from tests.radio.bench import LENGTH, Bench, tone
from tests.sim.rig import Rig, X, line
from tests.sim.rig import tone as rig_tone


@pytest.mark.parametrize("kind", ["pluto", "fmcomms5"])
def test_a_simulated_call_is_charged_about_what_the_driver_takes_on_the_emulator(kind):
    with Bench(kind, {"round_trip_s": 0.1}) as bench:
        radio = bench.ready()
        dac = tone(radio.channels, slice(None))
        radio.play(dac)
        for call, arguments in ("status", ()), ("play", [dac]), ("capture", [64]), ("mute", ()):
            began_s, (fixed, each) = bench.air.time_s, ROUND_TRIPS[call]
            getattr(radio, call)(*arguments)
            trips = (bench.air.time_s - began_s) / 0.1
            assert trips == pytest.approx(fixed + each * radio.channels, rel=0.3, abs=1.1), call


@pytest.mark.parametrize("kind", ["sim", "ad9361"])
def test_a_capture_takes_its_delay_and_its_transfer_and_is_counted(kind):
    with Bench(kind, {"capture_delay_s": 0.5, "link_rate_hz": 1e5}) as bench:
        radio = bench.ready()
        began_s = bench.air.time_s
        radio.capture(10_000)
        assert bench.air.time_s - began_s == pytest.approx(0.5 + 0.1 * radio.channels, abs=0.04)
        assert [board.captures for board in bench.air.boards] == [1, 0]


def test_boards_wait_side_by_side():
    rig = Rig(boards=6, capture_delay_s=1, round_trip_s=0.001)
    began_s = rig.air.time_s
    for tx in range(3):
        rig.hear(tx, X)
    assert rig.air.time_s - began_s == pytest.approx(3.1, abs=0.1)


@pytest.mark.parametrize("boards", [3, 20])
def test_captures_of_a_slot_begin_unevenly_within_20_ms(boards):
    """The multipath turns at a known rate, so its phase tells when each capture began."""
    sim = {"room_db": -20, "cable_loss_db": 100, "room_doppler_hz": 10, "channels": 1}
    slow, fast = Rig(boards, capture_delay_s=1, **sim), Rig(boards, **sim)
    hertz = slow.air.coupling._multipath_hz[1:, 0]
    turned = []
    for rig in (slow, fast):
        rig.play(0, rig_tone(3))
        began_s = rig.air.time_s
        turned.append(line(rig.capture(), 3)[1:] * np.exp(-2j * np.pi * hertz * began_s))
    late_s = (np.angle(turned[0] / turned[1]) / (2 * np.pi * hertz))[np.abs(hertz) > 1]
    assert (np.abs(late_s - 0.01) < 0.0105).all()
    assert np.ptp(late_s) > 0.001


@pytest.mark.parametrize("kind", ["sim", "pluto"])
@pytest.mark.parametrize("content", ["zeros", "stale"])
def test_first_samples_are_zeros_or_left_from_the_capture_before(kind, content):
    with Bench(kind, {"unsettled_samples": 300, "unsettled": content}) as bench:
        radio, other = bench.ready(), bench.ready(1)
        other.play(tone(1, 0))
        before, y = radio.capture(LENGTH), radio.capture(LENGTH)
        assert np.array_equal(y[:, :300], before[:, -300:] * (content == "stale"))
        assert y[:, 300:].all()


@pytest.mark.parametrize("kind", ["sim", "pluto"])
def test_a_stalled_board_goes_on_transmitting_and_later_answers_with_its_phase(kind):
    with Bench(kind) as bench:
        radio = bench.ready(timeout_s=0.3)
        radio.play(tone(radio.channels, 0))
        resets = bench.phase_resets
        bench.inject("stall", end_s=4)
        with pytest.raises(RadioError, match="does not answer"):
            radio.mute()
        assert bench.air.radiating() == [0]
        bench.clock.sleep(4)
        radio.mute()
        assert (bench.air.radiating(), bench.phase_resets) == ([], resets)


@pytest.mark.parametrize("kind", ["sim", "pluto"])
@pytest.mark.parametrize("end_s", [None, 3])
def test_a_dropped_connection_ends_the_waveform_and_the_board_answers_again(kind, end_s):
    with Bench(kind) as bench:
        radio = bench.ready()
        radio.play(tone(radio.channels, 0))
        bench.inject("dropped_connection", end_s=end_s)
        assert bench.air.radiating() == []
        for _ in range(2 if end_s else 1):
            with pytest.raises(RadioError, match="does not answer"):
                radio.capture(LENGTH)
        bench.clock.sleep(end_s or 0)
        assert radio.capture(LENGTH).any()
