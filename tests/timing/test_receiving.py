"""Reception without a break, judged by the true waveform of sources outside the array."""

import threading
import time
from contextlib import contextmanager
from ctypes.util import find_library
from itertools import islice

import numpy as np
import pytest

import testbed
from scripts.benchmarks.receive import Judge, configuration
from testbed.base.errors import CalibrationError, InputError, RadioError
from testbed.config import Fault, parse_config
from testbed.dsp.steering import steering
from testbed.service.array import AntennaArray
from testbed.service.opening import open_session
from testbed.session import turns
from testbed.sim.iiod import Emulator
from testbed.sim.radio import SimRadio
from testbed.sim.truth import Truth
from tests.node.bench import Bench, on_one_node, wait_until
from tests.service.test_connect import only, running
from tests.timing.test_emulated import runs_free
from tests.tools import need

N = 16384
METHODS = {
    "one board": ([3], {"timestamps": False}),
    "streams": ([1, 2], {"timestamps": False}),
    "timestamps": ([2, 1], {"half_duplex": True}),
}


def opened(folder, channels, **sim):
    boards = [{"kind": "sim", "channels": count} for count in channels]
    sections = {"pilot": {"length": 1024}, "geometry": {"columns": sum(channels)}}
    return testbed.open_array(configuration(boards, **sim) | sections, folder)


class Watched:
    """Blocks of a simulated array, each judged as it is taken."""

    def __init__(self, blocks, air):
        self.blocks, self.air, self.judge = blocks, air, Judge(air.config, None, search_s=0.03)

    def take(self, count=2):
        taken = []
        for block in islice(self.blocks, count):
            self.judge.add(block, self.air.time_s - block.shape[1] / 1e6)
            assert Truth(self.air).unmuted() == []
            taken.append(block)
        assert (self.judge.unmarked, self.judge.spread < 0.15) == (0, True)
        assert self.judge.step_deg < 10
        return taken


@pytest.mark.parametrize("method", METHODS)
def test_blocks_join_and_whatever_comes_between_them_is_a_marked_gap(method, tmp_path):
    channels, sim = METHODS[method]
    with opened(tmp_path, channels, **sim) as array, array.receive(N) as blocks:
        watched = Watched(blocks, array.simulation._air)
        taken = watched.take(3)
        assert [(each.index, each.gap) for each in taken] == [(0, 0), (N, 0), (2 * N, 0)]
        assert (taken[0].shape, taken[0].samples.dtype, taken[0].phased) == ((3, N), "c8", False)
        assert (array.alignment.method, array.alignment.aligned) == (method, True)
        for other in (array.mute, lambda: array.capture(8), lambda: array.capture(8, aligned=True)):
            other()
            taken += watched.take()
            assert (taken[-2].gap > 0, taken[-1].gap) == (True, 0)
        array.transmit(only(0), aligned=True, corrected=False)
        with pytest.warns(UserWarning, match="muted the waveform"):
            taken += watched.take()
    assert np.abs(watched.judge.gap_errors).max() < 7000  # a stream begins within 3 ms of its time
    assert (blocks.gaps, blocks.lost_samples) == (4, taken[-1].index - N * (len(taken) - 1))
    times_s = np.array([each.time_s - each.index / 1e6 for each in taken])
    assert np.ptp(times_s) < 1e-4
    assert (next(blocks, None), array.alignment.aligned) == (None, False)


@pytest.mark.parametrize("method", METHODS)
def test_dropped_samples_are_marked_and_a_slow_consumer_loses_an_exact_count(method, tmp_path):
    channels, sim = METHODS[method]
    with opened(tmp_path, channels, **sim) as array, array.receive(N) as blocks:
        watched = Watched(blocks, array.simulation._air)
        watched.take(1)
        array.simulation.wait(5)
        assert [each.gap > 4e6 for each in watched.take()] == [True, False]
        assert abs(watched.judge.gap_errors[0]) < 0.1
        array.simulation.inject("dropped_samples", board=0, probability=1, end_s=0.02)
        assert [each.gap > 0 for each in watched.take()] == [True, False]
        assert method != "timestamps" or abs(watched.judge.gap_errors[1]) < 0.1
        array.simulation.inject("dropped_connection", board=0)
        assert [each.gap > 0 for each in watched.take()] == [True, False]


def test_tuning_between_blocks_is_a_gap_and_the_next_block_is_at_the_new_gain(tmp_path):
    with opened(tmp_path, [2, 1], wifi_probability=0) as array, array.receive(N) as blocks:
        array.tune(rx_gain_db=20)
        before = next(blocks)
        array.tune(rx_gain_db=26)
        after = next(blocks)
    assert after.gap > 0
    np.testing.assert_allclose(after.samples.std(axis=1) / before.samples.std(axis=1), 2, rtol=0.1)


def test_after_an_error_the_next_block_carries_the_gap(tmp_path):
    with opened(tmp_path, [1, 2], timestamps=False) as array, array.receive(N) as blocks:
        watched = Watched(blocks, array.simulation._air)
        watched.take(1)
        array.simulation.inject("lost_board", board=1)
        with pytest.raises(RadioError, match="board 1"):
            next(blocks)
        array.simulation.clear_faults()
        assert [each.gap > 0 for each in watched.take()] == [True, False]


def test_two_receptions_share_the_streams_and_short_blocks_join_too(tmp_path):
    with opened(tmp_path, [1, 2], timestamps=False) as array, array.receive(N) as long:
        next(long)
        with array.receive(2048) as short:
            watched = Watched(short, array.simulation._air)
            watched.take(3)
            assert next(long).gap == 0
            assert not any(each.gap for each in watched.take(8))
            array.mute()
            assert next(short).gap > 0  # although it had fetched more
            assert next(long).gap > 0
        assert next(long).gap == 0


def test_another_thread_that_mutes_costs_only_a_gap(tmp_path):
    with opened(tmp_path, [2, 1]) as array, array.receive(N) as blocks:
        next(blocks)
        session, muter = array._session, threading.Thread(target=array.mute)
        ask = session.timebase.receivers.members.ask

        def while_another_waits(*arguments):
            muter.start()
            session.timebase.interrupt.wait()
            return ask(*arguments)

        session.timebase.receivers.members.ask = while_another_waits
        assert next(blocks).gap > 0
        muter.join()


def test_images_dc_and_the_boresight_are_taken_out(tmp_path):
    sim = {"iq_corner_mismatch": 0.1, "wifi_probability": 0, "rx_image_db": -25, "source": []}
    with opened(tmp_path, [2, 1], **sim) as array:
        calibration, truth = array.calibrate(), array.simulation
        assert calibration.rx_image_filter.shape[1] > 1
        hertz = truth.add_source(offset_hz=80e3, azimuth_deg=25, level_dbfs=-15, oscillator_ppm=0)
        cycles, places = (hertz - 2.41e9) / 1e6, truth._air.coupling.places

        def lines(**options):
            """The tone, its image, DC, and the largest sample of the rest."""
            with array.receive(500, **options) as blocks:
                taken = list(islice(blocks, 70))
            y = np.hstack(taken)
            tones = np.exp(2j * np.pi * np.outer([cycles, -cycles, 0], np.arange(y.shape[1])))
            found = y @ tones.conj().T / y.shape[1]
            return *found.T, np.abs(y - found @ tones).max(), taken[0].phased

        tone, image, dc, _, _ = lines(corrected=False)
        assert np.abs(image / tone).max() > 0.02
        tone, image, left, rest, phased = lines()
        assert np.abs(image / tone).max() < 2e-3
        assert np.abs(left).max() < 0.2 * np.abs(dc).max()
        assert rest < 0.06 * np.abs(tone).max()  # no click where two blocks meet
        assert not phased

        array.calibrate_boresight(25)
        truth.clear_sources()
        truth.add_source(offset_hz=80e3, azimuth_deg=-35, level_dbfs=-15, oscillator_ppm=0)
        tone, *_, phased = lines()
        plane = tone / steering(places, -35, 0)
        assert phased
        np.testing.assert_allclose(plane / plane[0], 1, atol=0.08)
        assert not lines(boresight=False)[-1]


@pytest.mark.parametrize("samples", [0, -1, 1.5, True, "4096", None, 2**20 + 1])
def test_a_bad_length_is_refused_at_once(samples, tmp_path):
    with opened(tmp_path, [2]) as array, pytest.raises(InputError, match="a block holds 1 to"):
        array.receive(samples)


@pytest.mark.parametrize(
    ("channels", "sim", "cause"),
    [
        ([2, 2], {"shared_reference": False}, "one reference clock"),
        ([2], {"link_rate_hz": 1.5e6, "timestamps": False}, "cannot carry 1 MS/s"),
        ([2], {"link_rate_hz": 1.5e6}, "cannot carry 1 MS/s"),
    ],
)
def test_what_cannot_work_is_refused_with_the_cause(channels, sim, cause, tmp_path):
    with opened(tmp_path, channels, **sim, source=[]) as array:
        with pytest.raises(CalibrationError, match=cause):
            next(array.receive())
        assert array.simulation.unmuted() == []


@pytest.mark.parametrize(
    ("abilities", "cause"),
    [
        ({"receives": False, "count": ""}, "driver of boards 0.*only takes captures"),
        ({"stream_rate_hz": 5e5}, "cannot receive without a break: board 0.* at most 0.5 MS/s"),
    ],
)
def test_a_radio_that_cannot_is_refused_before_anything_is_sent(
    abilities, cause, tmp_path, monkeypatch
):
    status = SimRadio.status

    def limited(self):
        self._abilities = self._abilities.model_copy(update=abilities)
        return status(self)

    monkeypatch.setattr(SimRadio, "status", limited)
    monkeypatch.delattr(SimRadio, "send")
    with opened(tmp_path, [1, 1]) as array:
        with pytest.raises(CalibrationError, match=cause):
            next(array.receive())
        assert array.capture(8).shape == (2, 8)


def test_boards_behind_a_remote_node(tmp_path):
    sections = configuration([], timestamps=False)
    config = on_one_node((1, 2), rf=sections["rf"], sim=sections["sim"])
    with Bench(config) as bench:  # one node, since each would move the stepped clock by itself
        opening = open_session(config, tmp_path, bench.air.clock, bench.open_radio)
        with AntennaArray(bench.enter_context(opening), bench.pop_all()) as array:
            assert not any(each.gap for each in Watched(array.receive(N), bench.air).take(3))


def test_a_client_of_the_daemon_receives(tmp_path):
    sections = configuration([], source=[])
    with running(tmp_path, rf=sections["rf"]) as site, site.array.receive(N) as blocks:
        assert site.array.calibration
        for keys in configuration([])["sim"]["source"]:
            site.air.add_source(**keys)
        watched = Watched(blocks, site.air)
        watched.take()
        site.array.mute()
        assert [each.gap > 0 for each in watched.take()] == [True, False]
        assert blocks.gaps == 1
        with pytest.raises(InputError, match="a block holds"):
            site.array.receive(0)
        site.array._hang_up()  # as an interrupted call does; a new count would hide the gap
        with pytest.raises(InputError, match="call `receive` again"):
            next(blocks)


@contextmanager
def emulated(folder, kinds, sim=None, timing=None, **options):
    need(find_library("iio"), "libiio")
    boards = [{"kind": kind, "uri": f"ip:127.0.0.1:{n + 1}"} for n, kind in enumerate(kinds)]
    document = configuration(boards, **sim or {}) | {"timing": timing or {}}
    document["rf"] = {"sample_rate_hz": 7e5, "bandwidth_hz": 7e5}
    with (
        Emulator(parse_config(document), **options) as emulator,
        testbed.open_array(emulator.config, folder) as array,
    ):
        yield array, emulator, Judge(emulator.config, time.time() - emulator.air.time_s)


def test_a_late_flag_holds_back_the_blocks_that_it_may_be_about(tmp_path):
    with emulated(tmp_path, ["ad9361"], {"flag_delay_s": 0.25}) as (array, emulator, judge):
        with array.receive(N) as blocks:
            judge.add(next(blocks))
            emulator.air.inject(Fault(kind="dropped_samples", board=0, probability=1, end_s=0.12))
            while not blocks.gaps and judge.blocks < 100:
                judge.add(next(blocks))
        assert (blocks.gaps, judge.unmarked) == (1, 0)
        assert emulator.boards[0].adc.owner is None


def test_markers_that_pass_before_a_gap_would_be_seen_do_not_place_a_stream(tmp_path, monkeypatch):
    start, waits_s = SimRadio.start_receiving, [0.5]

    def slow_to_watch(self, at):
        start(self, at)
        vars(self).pop("receive", None)
        if waits_s and self._board.index == 1:
            self._air.clock.sleep(waits_s.pop())
            receive = self.receive

            def then_slip(*arguments):  # after the markers, and with nothing to show it
                y, self.receive = receive(*arguments), receive
                self._rx_origin += 40
                return y

            self.receive = then_slip

    monkeypatch.setattr(SimRadio, "start_receiving", slow_to_watch)
    with opened(tmp_path, [2, 1], timestamps=False) as array:
        Watched(array.receive(N), array.simulation._air).take(1)
    assert not waits_s


@pytest.mark.parametrize(("method", "timing"), [("streams", {}), ("trigger", {"trigger_board": 0})])
def test_plutos_receive_after_their_markers_and_stop_if_nobody_reads(
    method, timing, tmp_path, monkeypatch
):
    without = ["direct_reg_access"]
    with emulated(tmp_path, ["pluto"] * 2, timing=timing, without=without) as found:
        array, emulator, judge = found
        with pytest.warns(UserWarning, match="overflow flag of board . .* does not answer"):
            taken = list(islice(array.receive(N), 8))
        assert [board.dac.owner for board in emulator.boards] == [None, None]
        monkeypatch.setattr(turns, "IDLE_S", 0)
        for block in taken:
            judge.add(block)
        assert (array._session.timebase._method, judge.unmarked) == (method, 0)
        assert judge.spread < 0.15
        assert judge.starts_s[-1] > emulator.air._shared.fell_s.max()
        wait_until(lambda: not any(board.adc.owner for board in emulator.boards))
        array.mute()
        assert runs_free(emulator.uris[1])
