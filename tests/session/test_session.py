"""What the controller keeps between runs, and what it learns against a calibration."""

import pytest

from scripts.benchmarks.rig import rig
from testbed.base.errors import StoreError
from testbed.store.recording import Recorder

SHORT = {"length": 1024}


def test_a_reboot_during_a_recalibration_withdraws_the_calibration_at_once():
    with rig(1, 1, pilot=SHORT, calibration={"whole_array": True}) as bench:
        session = bench.session
        session.calibrate()
        bench.inject_at("verify", 2, "reboot", board=1)
        assert session.calibrate().exit_status == 1
        assert not session.valid


def test_an_antenna_that_a_failed_run_found_dead_makes_the_calibration_stale():
    with rig(1, 1, pilot=SHORT) as bench:
        bench.session.calibrate()
        bench.inject("dead_tx", antenna=1)
        assert bench.session.calibrate().exit_status == 1
        assert not bench.session.valid
        assert "antenna 1" in bench.session.state.load().stale


def test_auto_ranges_after_a_run_with_a_manual_gain(tmp_path):
    with rig(1, 1, state=tmp_path, pilot=SHORT, rf={"rx_gain_db": 5}) as bench:
        bench.session.calibrate()
    with rig(1, 1, state=tmp_path, pilot=SHORT, rf={"rx_gain_db": "auto"}) as bench:
        assert bench.session.calibrate().exit_status == 0
        assert bench.air.boards[0].rx_gain_db[0] == pytest.approx(20, abs=4)


def test_a_check_after_a_restart_knows_the_receivers_compression(tmp_path):
    sim = {"fault": [{"kind": "compressing_rx", "antenna": 1, "level_db": -2}]}
    with rig(1, 1, 1, state=tmp_path, pilot=SHORT, sim=sim) as bench:
        bench.session.calibrate()
    with rig(1, 1, 1, state=tmp_path, pilot=SHORT, sim=sim) as bench:
        report, checked = bench.session.check()
    assert (report.outcome, checked.needs_update) == ("passed", False)
    assert report.slots <= 4


def test_an_error_in_closing_a_recording_does_not_lose_the_report(tmp_path, monkeypatch):
    def full(self):
        raise StoreError("cannot record: No space left on device")

    with rig(1, 1, pilot=SHORT) as bench:
        monkeypatch.setattr(Recorder, "close", full)
        report = bench.session.calibrate(tmp_path / "recording")
        assert "No space left" in report.reason
        assert bench.session.state.history.summaries(1)[0]["outcome"] == "failed"


def test_a_check_goes_on_without_the_references_board_and_sees_it_return():
    with rig(1, 2, 1, pilot=SHORT) as bench:
        session = bench.session
        session.calibrate()
        bench.inject("lost_board", board=0)
        assert session.check()[0].outcome == "passed"
        assert (session.valid, session.state.load().excluded) == (True, [0])
        assert bench.judge().worst_reciprocity_error_db <= -50
        bench.air.faults.clear()
        assert session.check()[1].answering == [0]


def test_a_steady_drift_beneath_the_wander_is_corrected_before_it_passes_the_limit():
    errors = []
    with rig(1, 1, pilot=SHORT, sim={"wander_deg": 0.6}) as bench:
        session = bench.session
        session.calibrate()
        for _ in range(24):
            bench.air.clock.sleep(60)
            bench.inject("phase_jump", board=1, degrees=0.4)
            if len(session.state.ids()) > 1:  # the first update shows the rate
                errors.append(bench.judge().worst_reciprocity_error_db)
            if (checked := session.check()[1]).needs_update:
                session.update(checked.residual)
    assert len(errors) > 10
    assert max(errors) < -30


def test_wander_alone_changes_no_coefficient():
    with rig(1, 1, 1, pilot=SHORT, sim={"wander_deg": 0.3}) as bench:
        session = bench.session
        session.calibrate()
        for _ in range(20):
            report, checked = session.check()
            assert (report.outcome, report.slots) == ("passed", 4)
            if checked.needs_update:
                session.update(checked.residual)
        assert session.state.ids() == [1]
