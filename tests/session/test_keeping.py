"""A calibration that covers less does not replace one that still holds. Judged by the truth."""

import shutil
from dataclasses import replace
from itertools import pairwise
from pathlib import Path

import numpy as np
import pytest

import testbed
from scripts.benchmarks.rig import rig
from testbed.base.errors import InputError
from testbed.cli.app import run
from testbed.config import parse_config
from testbed.control.findings import finding
from testbed.control.report import Report
from testbed.control.sounding.player import silent
from testbed.control.values import Traits
from testbed.service.daemon import Daemon
from testbed.service.opening import open_session, simulated
from testbed.service.policy import Baseline, lacks_phase
from testbed.session import keeping
from testbed.store.state import State
from tests.service.web import served, turning

QUICK = {"pilot": {"length": 1024}, "limits": {"hold_s": 1}}
TONES = np.tile(0.1 * np.exp(2j * np.pi * np.arange(64) / 32), (3, 1)).astype(np.complex64)
pytestmark = pytest.mark.filterwarnings("ignore::testbed.StillTransmittingWarning")


def until_verified(bench, kind, then=lambda: None, **fields):
    """A fault that lasts until the next calibration has been verified, and what comes `then`."""
    bench.inject(kind, **fields)

    def commit(*arguments):
        del bench.session._commit
        bench.air.faults.clear()
        then()
        bench.session._commit(*arguments)

    bench.session._commit = commit


def said(report, code):
    return " ".join(found.message for found in report.findings if found.code == code)


def assert_active(bench, number, excluded=()):
    stored, session = bench.session.state.load(), bench.session
    assert (stored.id, stored.excluded, stored.stale) == (number, list(excluded), "")
    assert (session.active.id, session.trusted) == (number, True)
    truth = bench.judge()
    assert max(truth.worst_nmse_db, truth.worst_reciprocity_error_db) < -45
    assert bench.air.radiating() == []


@pytest.fixture(scope="module")
def shared():
    with rig(1, 1, 1, retention={"calibrations": 100}, **QUICK) as bench:
        assert bench.session.calibrate().exit_status == 0
        yield bench


@pytest.fixture
def whole(shared):
    """Three boards with calibration 1 active, and whole."""
    shared.air.faults.clear()
    shared.session.progress = silent
    shared.session.rollback(1)
    assert shared.session.check()[0].outcome == "passed"
    return shared


def test_a_board_that_was_lost_for_a_while_costs_nothing_and_a_rollback_can_choose(whole):
    session, state = whole.session, whole.session.state
    whole.inject_at("raw", 0, "lost_board", board=0, end_s=6.5)  # longer than it is retried
    report = session.calibrate()
    assert (report.outcome, report.exit_status, report.excluded) == ("partial", 3, [0])
    assert (report.kept, state.history.summaries(1)[0]["kept"], session.error) == (1, 1, None)
    assert f"stored as calibration {report.calibration}" in said(report, "kept")
    assert_active(whole, 1)
    session.transmit(TONES, False, True, print)
    assert whole.air.radiating() == [0, 1, 2]

    later = state.commit(session.active).id
    assert state.earlier() < report.calibration  # it has never been in use
    session.rollback(report.calibration)
    assert session.check()[0].outcome == "passed"
    assert_active(whole, report.calibration, [0])
    session.rollback(later)
    assert state.earlier() == report.calibration


def test_a_board_that_stays_away_is_no_evidence_and_the_rest_can_be_used(whole):
    session = whole.session
    until_verified(whole, "lost_board", board=0)
    whole.inject_at("check", 0, "lost_board", board=0)
    report = session.calibrate()
    assert (report.kept, session.state.load().id, session.state.load().stale) == (1, 1, "")
    assert "could not reach antenna 0" in said(report, "kept")
    assert np.isnan(session.measure(TONES, True, None, print).nmse_db).tolist() == [1, 0, 0]
    assert session.state.active_id() == 1
    session.transmit(TONES, False, True, print)
    assert whole.air.radiating() == [1, 2]
    session.silence()
    assert_active(whole, report.calibration + 1, [0])


def test_an_antenna_that_has_died_ends_the_whole_one(whole):
    whole.inject("dead_tx", antenna=2)
    report = whole.session.calibrate()
    assert (report.exit_status, report.kept) == (3, None)
    assert "no longer holds: antenna 2 failed" in said(report, "stale")
    assert whole.session.state.load(1).stale
    assert_active(whole, report.calibration, [2])


def test_one_that_is_wrong_on_the_boards_that_remain_is_replaced(whole, request):
    whole.inject("phase_jump", board=1, degrees=4)
    request.addfinalizer(lambda: whole.inject("phase_jump", board=1, degrees=-4))
    whole.inject("lost_board", board=2)
    report = whole.session.calibrate()
    assert "its reciprocity error is" in said(report, "stale")
    assert_active(whole, report.calibration, [2])


def test_a_run_that_is_stopped_in_the_check_replaces_nothing(whole):
    def leave(stage, done, total):
        if stage == "check":
            raise InputError("the client left")

    whole.inject("dead_tx", antenna=2)
    whole.session.progress = leave
    assert whole.session.calibrate().outcome == "failed"
    assert (whole.session.state.active_id(), whole.session.trusted) == (1, False)


def test_a_commit_and_a_named_method_are_the_users_wish(whole):
    session = whole.session
    report = session.verify(session.active.without([1]), commit=True)
    assert_active(whole, report.calibration, [1])
    session.rollback(1)
    until_verified(whole, "dead_tx", antenna=2)
    assert_active(whole, session.calibrate(method="default").calibration, [2])


def test_boards_that_reboot_during_the_check_end_the_old_one_and_leave_the_new():
    with rig(1, 1, 1, 1, **QUICK) as bench:
        bench.session.calibrate()
        until_verified(bench, "lost_board", board=3)
        bench.inject_at("check", 0, "reboot", board=1)
        assert bench.session.calibrate().excluded == [1, 3]
        assert bench.session.state.load(1).stale
        assert_active(bench, 2, [1, 3])


def test_the_commands_say_which_is_active(whole, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    state = State(Path(shutil.copytree(whole.session.state.folder, "testbed-state")))
    Path("array.toml").write_text(
        '[[board]]\nkind = "sim"\ncount = 3\n[pilot]\nlength = 1024\n[limits]\nhold_s = 1\n'
        '[[sim.fault]]\nkind = "lost_board"\nboard = 2\n'
    )

    def shown(*arguments, status=0):
        assert run(list(arguments)) == status
        return capsys.readouterr().out

    out, new = shown("calibrate", "array.toml", status=3), state.ids()[-1]
    assert f"Stored in part as calibration {new}" in out
    assert f"stays active. `testbed rollback {new}`" in out
    assert "Calibration 1 of" in shown("status")
    assert "antenna 2 excluded; calibration 1 stays active" in shown("history")
    shown("report")
    assert f"Stored in part as calibration {new}" in Path("report.html").read_text("utf-8")
    shown("rollback", str(new))
    assert testbed.load_calibration("testbed-state").excluded == [2]


def test_two_boards_keep_their_phase_under_the_daemon_until_it_is_really_lost():
    def without_reference():
        """Board 1 runs free for whole turns of its phase."""
        began_s = clock.now()
        fault = {"kind": "frequency_offset", "board": 1, "offset_hz": 10}
        until_verified(bench, then=lambda: clock.sleep((began_s - clock.now()) % 0.1), **fault)

    def calibrations_after_a_cycle():
        clock.sleep(daemon.step())
        return sum(daemon.status.runs["calibrate"].values())

    with (
        rig(1, 1, daemon={"interval_s": 1000, "max_age_s": 5000}, **QUICK) as bench,
        served(daemon := Daemon(bench.session)) as http,
    ):
        clock, calibrate = bench.air.clock, bench.session.calibrate
        daemon.step()
        bench.session.calibrate = lambda **how: (without_reference(), calibrate(**how))[1]
        with turning(daemon), testbed.connect(str(http.base_url)) as array:
            with pytest.warns(UserWarning, match="stored but not used: phase holds only within"):
                assert array.calibrate().coherent_groups == [[0, 1]]
            assert (array.report["kept"], array.report["calibration"]) == (1, 2)
        assert (daemon.status.state, daemon.status.calibration) == ("locked", 1)

        clock.sleep(5000)  # the LUTs are now too old
        assert [calibrations_after_a_cycle() for _ in range(2)] == [3, 3]
        assert_active(bench, 1)
        status = http.get("/healthz").json()
        assert (status["valid"], status["state"], status["calibration"]) == (True, "degraded", 1)
        assert "Calibration 1 is still in use, since the new calibration 3" in status["reason"]
        assert "Phase holds only within" in status["reason"]
        listed = http.get("/api/calibrations").json()["calibrations"]
        assert [(each["id"], each["active"]) for each in listed] == [(3, 0), (2, 0), (1, 1)]
        assert "calibration 1 stays active" in http.get("/").text

        del bench.session.calibrate
        bench.inject("frequency_offset", board=1, offset_hz=10)
        assert calibrations_after_a_cycle() == 4
        assert bench.session.state.load().coherent_groups == [[0], [1]]
        assert_active(bench, 4)


def test_the_daemon_serves_on_without_a_board_that_its_recalibration_lost(whole):
    daemon = Daemon(whole.session)
    daemon.request_calibration()
    whole.inject_at("raw", 0, "lost_board", board=2)
    daemon.step()
    assert (daemon.status.state, daemon.status.valid) == ("degraded", True)
    assert_active(whole, daemon.status.calibration, [2])


def test_the_daemon_tries_again_for_reciprocity_unless_the_antennas_are_separate(whole):
    plain = replace(whole.session.active, reciprocal=False)
    for code, again in (("room", True), ("not_reciprocal", False)):
        made = Report(kind="calibrate", findings=[finding(code, "", severity="error")])
        assert lacks_phase(plain, Baseline(made, 0)) == again


def test_one_board_keeps_its_calibration_through_a_loose_cable_but_not_new_settings(tmp_path):
    with rig(3, state=tmp_path, **QUICK) as bench:
        bench.session.calibrate()
        until_verified(bench, "dead_rx", antenna=0)
        assert bench.session.calibrate().kept == 1
        assert_active(bench, 1)
    wish = {"calibration": {"separate_antennas": True}}
    config = parse_config({"board": [{"kind": "sim", "channels": 3}], **QUICK, **wish})
    with open_session(config, tmp_path, bench.air.clock, simulated(bench.air)) as session:
        assert (session.calibrate().kept, session.state.load().reciprocal) == (None, False)
        assert session.state.load(1).stale == ""


def test_only_settings_that_shape_a_calibration_count_as_changed(whole):
    def same(made, **settings):
        return keeping.same_settings(
            made, parse_config({"board": [{"kind": "sim", "count": 3}], **settings})
        )

    old = whole.session.active
    assert same(old, calibration={"seed": 4}, limits={"max_nmse_db": -35})
    assert not same(old, calibration={"headroom_db": 3})
    unmarked = replace(old, survey={})
    assert same(unmarked)
    assert not same(unmarked, calibration={"separate_antennas": True})
    assert not same(unmarked, pilot={"occupancy": 0.3})


def test_reciprocity_counts_before_phase_and_phase_before_antennas(whole):
    full = whole.session.active
    apart = replace(full, coherent_groups=[[0], [1], [2]])
    plain = replace(apart, reciprocal=False)
    rising = plain.without([0]), plain, apart, full.without([0]), full
    assert all(keeping.coverage(a) < keeping.coverage(b) for a, b in pairwise(rising))


def test_a_disturbed_room_neither_ends_a_good_calibration_nor_saves_a_wrong_one():
    limits = {"hold_s": 1, "time_budget_s": 0.5}
    with rig(1, 1, 1, sim={"room_db": -70}, pilot=QUICK["pilot"], limits=limits) as bench:
        session, coupling = bench.session, bench.air.coupling
        session.calibrate()
        coupling._multipath *= 10 ** (40 / 20)
        coupling._series.cache_clear()
        for degrees, holds in ((0, True), (6, False)):
            bench.inject("phase_jump", board=1, degrees=degrees)
            trial = keeping.try_active(session._bench(Traits()), session._active)
            assert trial.holds == holds == (bench.judge().worst_reciprocity_error_db < -30)
