"""Whole calibrations on the ordinary bench, over links as a lab has them, against the truth."""

from contextlib import ExitStack
from ctypes.util import find_library
from itertools import count

import numpy as np
import pytest

from scripts.benchmarks.rig import rig
from testbed.base.clock import ManualClock
from testbed.config import Fault, parse_config
from testbed.service.opening import open_session
from testbed.sim.iiod import Emulator
from testbed.sim.truth import Truth
from tests.node.bench import TONE
from tests.session.arrays import opened
from tests.tools import need

STALL = Fault(kind="stall", board=0, end_s=4)
QUICK = {"length": 1024}


def calibrate(session, air, faults):
    """Each fault begins at that step of the run. Returns the antennas that were tried again."""
    steps = count()
    session.progress = lambda *_: (fault := faults.pop(next(steps), None)) and air.inject(fault)
    report = session.calibrate()
    assert (report.exit_status, report.excluded, faults) == (0, [], {})
    assert Truth(air).unmuted() == []
    truth = Truth(air).judge(session.state.load())
    assert truth.nmse_db.max() <= -50
    # One board has only links that its own leakage biases.
    assert truth.worst_reciprocity_error_db <= (-35 if len(air.boards) > 1 else -25)
    notes = [each for each in report.findings if each.code == "retried"]
    assert {each.severity for each in notes} <= {"info"}
    return [antenna for each in notes for antenna in each.antennas]


@pytest.mark.parametrize(
    ("boards", "steps"), [((1, 1, 1, 1), (2, 20)), ((1, 1), (15, 0)), ((2,), (9, 14))]
)
def test_one_simulated_board_stalls_and_another_drops_its_connection(boards, steps):
    drop = Fault(kind="dropped_connection", board=len(boards) - 1, end_s=3)
    with rig(*boards, sim={"bench": "ordinary"}, pilot=QUICK) as bench:
        retried = calibrate(bench.session, bench.air, dict(zip(steps, (STALL, drop), strict=True)))
        assert {0, sum(boards) - 1} <= set(retried)


@pytest.mark.parametrize(
    ("samples", "content", "trigger"), [(300, "zeros", False), (1000, "stale", True)]
)
def test_unsettled_samples_of_simulated_boards_cost_nothing(samples, content, trigger):
    sim = {"bench": "ordinary", "unsettled_samples": samples, "unsettled": content}
    sim["common_trigger"] = trigger
    with rig(1, 1, sim=sim, pilot=QUICK, calibration={"common_trigger": trigger}) as bench:
        assert calibrate(bench.session, bench.air, {}) == []


@pytest.mark.parametrize("trigger", [False, True])
def test_a_users_capture_has_settled_and_on_a_trigger_begins_with_the_waveform(tmp_path, trigger):
    x = np.zeros((2, 1500), complex)
    x[0, :1024] = TONE
    sim = {"unsettled_samples": 1000, "common_trigger": trigger}
    with opened(tmp_path, 1, 1, calibration={"common_trigger": trigger}, **sim) as array:
        array.transmit(x, corrected=False)
        loud = np.abs(y := array.capture(1500)[1]) > np.abs(y).max() / 2
    assert loud.sum() == pytest.approx(1024, abs=8)
    assert not trigger or loud[4:1020].all()


def test_four_emulated_plutos_bear_a_stall_a_drop_and_zeros_in_one_run(tmp_path):
    need(find_library("iio"), "libiio")
    boards = [{"kind": "sim", "channels": 1, "count": 4}]
    sim = {"bench": "ordinary", "unsettled_samples": 300}
    with ExitStack() as stack:
        emulator = stack.enter_context(Emulator(parse_config({"board": boards, "sim": sim})))
        session = stack.enter_context(open_session(emulator.config, tmp_path, ManualClock()))
        faults = {5: STALL, 12: Fault(kind="dropped_connection", board=2)}
        assert calibrate(session, emulator.air, faults) == [0, 2]
