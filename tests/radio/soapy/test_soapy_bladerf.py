"""A bladeRF's streams: first its traps with the bare binding, then the driver among them."""

import time

import numpy as np
import pytest

from testbed.base.errors import InputError, RadioError
from testbed.radio.soapy.binding import END_BURST, HAS_TIME, RX, STREAM_ERROR, TIMEOUT, TX
from testbed.sim.soapy import BLADERF
from tests.radio.bench import LENGTH, settings, tone
from tests.radio.soapy.bench import SLOW, arrival, marker, purity

MS = 1_000_000


@pytest.fixture
def bench(build):
    return build(BLADERF)


def check_in_step(bench, dac, samples):
    """The last so many samples on the air must be those of `dac` at the device's own count."""
    board = bench.air.boards[0]
    with bench.clock.changed:
        time_ns = bench.device.call("test", "getHardwareTime", [""])
        sent = bench.device.transmitter.read(board.now - samples, samples)[0] * 32768
    first = round(time_ns * 1e-9 * board.sample_rate_hz) - samples
    wanted = dac[:, (first + np.arange(samples)) % dac.shape[1]]
    assert np.array_equal(sent, wanted[..., 0] + 1j * wanted[..., 1])


@pytest.mark.parametrize(
    ("channels", "arguments", "step_ns"),
    [([0], {}, 1_024_000), ([0, 1], {}, 0), ([0, 1], {"meta": "meta"}, 1_024_000)],
)
def test_two_channels_have_timestamps_only_on_request(bench, channels, arguments, step_ns):
    sdr, y = bench.naive(), list(np.zeros((len(channels), 8192), np.complex64))
    rx, at = sdr.setupStream(RX, "CF32", channels, arguments), sdr.getHardwareTime() + MS
    sdr.activateStream(rx, HAS_TIME | END_BURST, at, 8192)
    reads = [sdr.readStream(rx, y, 8192) for _ in range(2)]
    assert [(each.ret, each.timeNs - at) for each in reads] == [(4096, 0), (4096, step_ns)]


def test_a_first_write_that_times_out_spoils_the_stream_and_a_new_one_draws_a_phase(bench):
    sdr, x = bench.naive(), list(np.zeros((2, 100), np.complex64))
    bench.device.troubles["write timeout"] = 1
    for wanted in ([TIMEOUT, STREAM_ERROR], [100, 100]):
        resets = bench.phase_resets
        tx = sdr.setupStream(TX, "CF32", [0, 1], {"meta": "meta"})
        at = sdr.getHardwareTime() + MS
        assert [sdr.writeStream(tx, x, 100, HAS_TIME, at).ret for _ in range(2)] == wanted
        assert bench.phase_resets > resets
        sdr.closeStream(tx)


def test_two_channels_capture_at_length(bench):
    radio = bench.ready(**SLOW)
    assert radio.status().abilities.count == "timestamps"
    bench.ready(1, **SLOW).play(tone(1, 0))
    assert min(map(purity, radio.capture(16 * LENGTH))) > 0.98


def test_blocks_leave_at_their_counts_even_within_a_buffer_of_each_other(bench, monkeypatch):
    # The feeder may have 10 ms and seven calls left in which to end a burst. Up to `turn_s` passes
    # between two calls, as the threads happen to run, so the usual 2 ms can make it late.
    monkeypatch.setattr(type(bench.device), "turn_s", 0.001)
    radio, dac = bench.ready(**SLOW), marker(2, 0, 500)
    radio.start_count()
    at, offsets = radio.count().earliest + 60_000, (0, 1500, 12_000)
    for offset in offsets:
        radio.send(dac, at + offset)
    y = radio.record(at - 100, 13_000)[1]
    assert [arrival(y[k : k + 800], dac[0]) for k in offsets] == pytest.approx([100] * 3, abs=1)
    assert radio.count().underflows == 0


def test_a_full_queue_is_waited_for_and_no_sample_goes_out_twice(bench):
    radio, dac = bench.ready(), marker(2, slice(None), 1000)
    bench.device.queue_samples = 32 * 4096  # 16 ms, so that it is full before the burst starts
    radio.play(dac)
    for _ in range(4):
        bench.clock.sleep(0.0007)
        time.sleep(0.015)  # the device's clock stands, so a write finds room for a part at most
    bench.clock.sleep(0.05)
    check_in_step(bench, dac, 200_000)
    assert not radio.had_gap()


@pytest.mark.parametrize("trouble", ["write timeout", "underflow"])
def test_a_break_within_a_burst_is_told_and_costs_neither_step_nor_phase(bench, trouble):
    radio, dac = bench.ready(**SLOW), marker(2, slice(None), 1000)
    radio.play(dac)
    before = radio.status().epoch, bench.phase_resets
    bench.device.troubles[trouble] = 1
    while bench.device.troubles[trouble]:
        bench.clock.sleep(0.02)
    assert radio.had_gap()
    bench.clock.sleep(0.01)
    check_in_step(bench, dac, 5000)
    assert (radio.status().epoch, bench.phase_resets) == before


def test_after_a_first_write_times_out_the_streams_are_set_up_anew_in_a_new_epoch(bench):
    radio, dac = bench.ready(**SLOW), marker(2, slice(None), 1000)
    epoch = radio.status().epoch
    bench.device.troubles["write timeout"] = 1
    with pytest.raises(RadioError, match=r"took no samples for 3 s.*phase is lost"):
        radio.play(dac)
    assert not bench.air.boards[0].unmuted.any()
    assert radio.status().epoch == ""
    assert radio.configure(settings(2, **SLOW)).epoch not in ("", epoch)
    radio.play(dac)
    bench.clock.sleep(0.01)
    check_in_step(bench, dac, 5000)


def test_captures_that_always_overflow_point_to_the_fpga_image(bench):
    bench.device.troubles["overflow"] = 99
    with pytest.raises(RadioError, match=r"6 times running.*FPGA images 0\.12\.0 to 0\.15\.0"):
        bench.ready(sample_rate_hz=0.25e6)


def test_a_stream_for_each_channel_is_refused(build):
    with pytest.raises(InputError, match="has one TX stream; remove `tx_streams`"):
        build(BLADERF, tx_streams="separate").open()
