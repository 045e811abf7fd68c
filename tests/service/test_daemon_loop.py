"""The daemon's decisions, on a clock that the test drives, judged against the truth."""

import errno
import os
from functools import partial

import pytest

from scripts.benchmarks.rig import rig
from testbed.base.errors import InputError
from testbed.control.report import Measured
from testbed.report.runs import parse
from testbed.service.daemon import Daemon
from testbed.service.policy import Baseline, needs_calibration

SHORT = {"length": 1024}


def cycle(daemon, bench):
    """The kinds of run in one cycle, after which the clock moves on to the next."""
    history = bench.session.state.history
    before = len(history.summaries(1000))
    wait_s = daemon.step()
    assert daemon.status.reason
    assert daemon.status.remedy
    bench.air.clock.sleep(wait_s)
    return [run["kind"] for run in history.summaries(1000)[::-1][before:]]


@pytest.fixture
def locked():
    with rig(2, 1, 1, pilot=SHORT) as bench:
        daemon = Daemon(bench.session)
        assert (daemon.status.state, daemon.status.valid) == ("acquiring", False)
        assert cycle(daemon, bench) == ["calibrate"]
        assert (daemon.status.state, daemon.status.valid) == ("locked", True)
        yield daemon, bench
        assert bench.air.radiating() == []


def test_a_steady_array_is_only_checked_and_a_moved_phase_only_updated(locked):
    daemon, bench = locked
    assert cycle(daemon, bench) == ["check"]
    first = bench.session.state.load()
    bench.inject("phase_jump", board=1, degrees=20)
    assert bench.judge().worst_reciprocity_error_db > -12
    assert cycle(daemon, bench) == ["check", "update"]
    second = bench.session.state.load()
    assert (second.id, daemon.status.state) == (2, "locked")
    assert (second.predistorters[2].tables == first.predistorters[2].tables).all()
    assert bench.judge().worst_reciprocity_error_db < -50


def test_a_reboot_calls_for_new_phases_and_leaves_the_luts_as_old_as_they_are(locked):
    daemon, bench = locked
    bench.air.clock.sleep(daemon.config.daemon.max_age_s - 90)
    bench.inject("reboot", board=2)
    assert cycle(daemon, bench) == ["check", "update"]
    assert daemon.status.state == "locked"
    assert bench.judge().worst_reciprocity_error_db < -50
    assert cycle(daemon, bench) == ["check", "calibrate"]


def test_where_the_whole_array_is_demanded_a_lost_board_is_waited_for():
    with rig(1, 1, 1, pilot=SHORT, calibration={"whole_array": True}) as bench:
        daemon, waits = Daemon(bench.session), []
        cycle(daemon, bench)
        bench.inject("lost_board", board=1)
        for _ in range(6):
            waits.append(daemon.step())
            bench.air.clock.sleep(waits[-1])
        assert waits == pytest.approx([5, 10, 20, 40, 60, 60])
        assert (daemon.status.state, daemon.status.valid) == ("lost", False)
        assert "board 1" in daemon.status.reason.lower()
        bench.air.faults.clear()
        assert cycle(daemon, bench) == ["check"]
        assert (daemon.status.state, daemon.status.calibration) == ("locked", 1)


def test_a_failed_antenna_is_left_out_and_taken_back(locked):
    daemon, bench = locked
    bench.inject("dead_tx", antenna=3)
    assert cycle(daemon, bench) == ["check", "calibrate"]
    assert (daemon.status.state, daemon.status.valid) == ("degraded", True)
    assert "Antenna 3" in daemon.status.reason
    assert "TX cable" in daemon.status.remedy
    assert cycle(daemon, bench) == ["check"]
    bench.air.faults.clear()
    assert cycle(daemon, bench) == ["check", "calibrate"]
    assert (daemon.status.state, bench.session.state.load().excluded) == ("locked", [])
    assert bench.judge().worst_reciprocity_error_db < -50


def test_lost_linearity_calls_for_new_luts(locked):
    daemon, bench = locked
    amplifier = bench.air.chains.amplifiers[1]
    bench.air.chains.amplifiers[1] = lambda x: amplifier(1.25 * x) / 1.25
    assert bench.judge().worst_nmse_db > -38
    assert cycle(daemon, bench) == ["check", "calibrate"]
    assert bench.judge().worst_nmse_db < -50


def test_a_small_loss_of_linearity_must_show_in_two_checks(locked):
    daemon, bench = locked
    made = parse(daemon.state.history.report(1))
    worse = made.model_copy(deep=True)
    worse.antennas[1].nmse_after = Measured(
        db=made.antennas[1].nmse_after.measured_db + 7, at_floor=False
    )
    judge = partial(
        needs_calibration,
        daemon.config.daemon,
        worse,
        bench.session.active,
        Baseline(made, 0),
        0,
    )
    assert judge(made) == ""
    assert judge(worse) == "the NMSE of antenna 1 has worsened by 7.0 dB"


@pytest.mark.parametrize(
    ("sections", "why"),
    [
        ({"daemon": {"max_age_s": 1000}}, "1000 s old"),
        (
            {
                "daemon": {"temperature_change_c": 0.5},
                "sim": {"thermal_swing_c": 3, "thermal_period_s": 4000},
            },
            "temperature",
        ),
    ],
)
def test_age_and_temperature_call_for_new_luts(sections, why, caplog):
    caplog.set_level("INFO")
    with rig(1, 1, pilot=SHORT, **sections) as bench:
        daemon = Daemon(bench.session)
        cycle(daemon, bench)
        bench.air.clock.sleep(1500)
        assert cycle(daemon, bench) == ["check", "calibrate"]
        assert why in caplog.text


@pytest.mark.parametrize(("degrees", "runs"), [(0, ["check"]), (90, ["check", "update"])])
def test_a_restart_checks_the_stored_calibration_before_trusting_it(locked, degrees, runs):
    _, bench = locked
    bench.session.silence(SystemExit())
    bench.inject("phase_jump", board=0, degrees=degrees)
    again, seen = Daemon(bench.session), []
    bench.session.progress = lambda stage, *_: seen.append(again.status.valid)
    assert cycle(again, bench) == runs
    assert seen
    assert not any(seen)
    assert again.status.valid
    assert bench.judge().worst_reciprocity_error_db < -50


def test_a_full_disk_keeps_the_last_good_calibration_and_is_said(locked, monkeypatch):
    daemon, bench = locked

    def full(descriptor):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", full)
        daemon.request_calibration()
        assert cycle(daemon, bench) == ["check", "calibrate"]
    assert (daemon.status.state, daemon.status.valid) == ("degraded", True)
    assert "No space left" in daemon.status.reason
    assert bench.session.state.load().id == 1
    assert bench.judge().worst_reciprocity_error_db < -50


def test_a_damaged_calibration_is_said_and_replaced(locked, caplog):
    daemon, bench = locked
    path = bench.session.state.folder / "calibrations" / "000001.npz"
    path.chmod(0o644)
    path.write_bytes(path.read_bytes()[:500])
    assert cycle(daemon, bench)[-1] == "calibrate"
    assert "damaged" in caplog.text
    assert daemon.status.valid
    assert bench.session.state.load().id == 2


def test_a_rollback_is_checked_and_a_stale_target_refused(locked):
    daemon, bench = locked
    daemon.request_calibration()
    cycle(daemon, bench)
    asked = daemon.request_rollback(None)
    assert cycle(daemon, bench) == ["rollback", "check"]
    assert (asked.result(), daemon.status.calibration, daemon.status.state) == (1, 1, "locked")
    bench.inject("reboot", board=0)
    cycle(daemon, bench)
    asked = daemon.request_rollback(2)
    assert cycle(daemon, bench) == ["check"]
    with pytest.raises(InputError, match="stale"):
        asked.result()


def test_retention_bounds_the_state_folder():
    with rig(1, 1, pilot=SHORT, retention={"runs": 10, "calibrations": 2}) as bench:
        daemon, state = Daemon(bench.session), bench.session.state
        for _ in range(9):
            bench.air.clock.sleep(daemon.step())
            bench.inject("phase_jump", board=1, degrees=5)
        assert state.ids() == [8, 9]
        kinds = [run["kind"] for run in state.history.summaries(100)]
        assert len(kinds) == 11
        assert kinds[-1] == "calibrate"  # the run behind the LUTs in use outlives the limit
