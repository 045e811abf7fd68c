"""Returning to a stored calibration. It needs no radio."""

from testbed.calibration import Calibration
from testbed.control.findings import finding
from testbed.control.report import Report
from testbed.store.state import State


def roll_back(state: State, number: int | None) -> Calibration:
    """Switch the active calibration in the state folder, and note that in the history."""
    notes = state.recover()
    calibration = state.rollback(number)
    report = Report(
        kind="rollback",
        outcome="committed",
        exit_status=0,
        reason=f"stale: {calibration.stale}" if calibration.stale else "",
        calibration=calibration.id,
        method=calibration.method,
        findings=[finding("state", f"State folder: {note}.") for note in notes],
    )
    state.history.save(report.model_dump(mode="json"))
    return calibration
