"""Dual-input predistortion on the air, with the simulator's true waves, judged by its truth."""

from contextlib import contextmanager
from ctypes.util import find_library
from dataclasses import replace

import numpy as np
import pytest

import testbed
from scripts.benchmarks.observer import scene
from testbed.beam.frame import Frame
from testbed.beam.precoding import zero_forcing
from testbed.beam.radios import UserRadios
from testbed.calibration.neighbours import Neighbours
from testbed.sim.handle import Simulation
from testbed.sim.probes import beams
from testbed.sim.truth import Truth
from tests.timing.test_simulated import QUICK, STREAMS
from tests.timing.test_streams import Nodes
from tests.tools import need

SIM = {"isolation_db": 0, "tx_crosstalk_db": -40, "columns": 2, "neighbour_coupling_db": -13}
WEIGHTS, USERS = beams(np.random.default_rng(0), 4, 2, 0.2)


class Coupled:
    """An array without isolators, calibrated `whole` with the true terms, and `without` waves."""

    def __init__(self, array):
        self.array, self.truth, config = array, Truth(array.simulation._air), array._session.config
        made, count = array.calibrate(), array.antennas
        others = np.array([np.delete(np.arange(count), m) for m in range(count)])
        gains = np.take_along_axis(self.truth.wave_gains()[:count], others, axis=1)
        board = np.array([config.board_of(m) for m in range(count)])
        delays = self.truth.transmit_delays()[:count]
        delays -= (np.bincount(board, delays) / np.bincount(board))[board]
        figures, (partners, crosstalk) = np.full((3, count), np.nan), self.truth.crosstalk()
        waves = Neighbours(others, gains, 0 * gains, delays, np.ones(count), figures, figures)
        made = replace(made, partners=partners[:count], tx_crosstalk=crosstalk[:count], id=None)
        self.whole, self.without = (replace(made, neighbours=n) for n in (waves, None))
        self.x = made.max_amplitude * WEIGHTS[:count] @ USERS

    def use(self, calibration):
        self.array._session.state.commit(calibration)
        self.array._session.connect()

    def nmse_db(self, streams=USERS):
        return self.truth.judge_air(streams).nmse_db[: len(self.x)]

    def sent_db(self, calibration, aligned):
        self.use(calibration)
        self.array.transmit(self.x, aligned=aligned)
        self.array.simulation.wait(0.02)  # for a whole period
        return self.nmse_db()


@contextmanager
def coupled(*channels, sim=None, **options):
    with scene(*channels, sim=SIM | (sim or {}), **QUICK, **options) as found:
        found.array.simulation = Simulation(found.air)
        yield Coupled(found.array), found
    assert Truth(found.air).unmuted() == []


def gain_db(before, after):
    """By how much the worst antenna's NMSE has fallen."""
    return before.max() - after.max()


@pytest.mark.filterwarnings("ignore:without a time base")
def test_several_boards_cancel_every_wave_if_aligned_and_are_no_worse_off_if_not():
    with coupled(2, 1, 1) as (bench, _):
        before, after = (bench.sent_db(c, True) for c in (bench.without, bench.whole))
        assert bench.array.alignment.method == "timestamps"
        assert gain_db(before, after) > 10
        before, after = (bench.sent_db(c, False) for c in (bench.without, bench.whole))
        assert after.max() < before.max() + 2  # each start draws other delays between the boards
        assert after[1] < before[1] - 1.5  # its strongest wave is from its own board
        bench.array.capture(100, aligned=True)  # which aligns the waveform too
        bench.array.simulation.wait(0.02)
        assert gain_db(before, bench.nmse_db()) > 10
        # On boards that start at random, the terms between them would do harm.
        bench.array.transmit(bench.whole.apply(bench.x, cyclic=True), corrected=False)
        assert gain_db(before, bench.nmse_db()) < -1


def test_one_board_cancels_them_with_or_without_a_time_base():
    with coupled(4, sim=STREAMS) as (bench, _):
        before = bench.sent_db(bench.without, True)
        assert gain_db(before, bench.sent_db(bench.whole, False)) > 10
        assert gain_db(before, bench.sent_db(bench.whole, True)) > 10
        assert bench.array.alignment.method == "one board"
        y, offset = bench.array.capture(1000, aligned=True, return_offset=True)
        assert (offset, y.any()) == (0, True)
        assert gain_db(before, bench.nmse_db()) > 10


def test_so_do_boards_on_a_wired_trigger():
    need(find_library("iio"), "libiio")
    with coupled(2, 1, rate_hz=30.72e6, emulator={}, timing={"trigger_board": 0}) as (bench, _):
        before, after = (bench.sent_db(c, True) for c in (bench.without, bench.whole))
        assert bench.array.alignment.method == "trigger"
        assert gain_db(before, after) > 10


def test_a_waveform_cancels_them_across_nodes_and_a_stream_within_one():
    with coupled(2, 1, 1, sim=STREAMS) as (bench, found):
        before = bench.sent_db(bench.without, True)
        bench.array.close()
        with Nodes(found, bench.whole, bench.x, "abb") as nodes:
            nodes.cluster.mute()
            nodes.timebase.join(nodes.calibration, nodes.checksum)
            nodes.timebase.transmit(bench.x)
            found.air.clock.sleep(0.02)
            assert nodes.timebase.state.method == "streams"
            assert gain_db(before, bench.nmse_db()) > 10
        with Nodes(found, bench.whole, bench.x, "aaa") as nodes:
            nodes.flowgraph(0)
            assert gain_db(before, nodes.least(bench.nmse_db)) > 10


def test_the_downlink_of_beamform_cancels_them(tmp_path, monkeypatch):
    config = {
        "board": [{"kind": "sim", "channels": 2, "count": 2}],
        "user": [{"kind": "sim", "azimuth_deg": angle} for angle in (-30, 20)],
        "sim": SIM,
        **QUICK,
    }
    with testbed.open_array(config, tmp_path) as array:
        bench, users, figures = Coupled(array), array.users, []
        waveform, capture, sent = Frame.waveform, UserRadios.capture, []

        def judged(radios, samples):
            if sent:
                array.simulation.wait(0.02)
                figures.append(bench.nmse_db(sent.pop()))
            return capture(radios, samples)

        monkeypatch.setattr(Frame, "waveform", lambda f: sent.append(waveform(f)) or sent[-1])
        monkeypatch.setattr(UserRadios, "capture", judged)
        for calibration in (bench.without, bench.whole):
            bench.use(calibration)
            users.downlink(zero_forcing(users.uplink()), backoff_db=2)
        assert gain_db(*figures) > 10
