"""Reads runs from the history as validated reports."""

from contextlib import suppress

from pydantic import ValidationError

from testbed.base.errors import InputError, StoreError
from testbed.control.report import FORMAT_VERSION, Report
from testbed.store.history import Document, History
from testbed.store.state import State

_RECENT = 50  # runs, among which the latest that ended is sought


def parse(document: Document) -> Report:
    """A stored run as a report. Raises `StoreError` if it is damaged or from a newer release."""
    version = document.get("version")
    if isinstance(version, int) and version > FORMAT_VERSION:
        raise StoreError(f"run {document['run']} has format {version}; upgrade testbed")
    try:
        return Report.model_validate(document)
    except ValidationError:
        raise StoreError(
            f"run {document['run']} in the history is damaged; no calibration is lost"
        ) from None


def newest(history: History, limit: int) -> list[Report]:
    """The latest runs, newest first, without their antennas, findings and views."""
    return [parse(summary) for summary in history.summaries(limit)]


def made_by(history: History, calibration: int | None) -> Report | None:
    """The run that made a calibration's LUTs, if the history still has it."""
    found = None if calibration is None else history.made_by(calibration)
    return parse(found) if found else None


def default_run(state: State) -> Report:
    """The latest run if it went wrong; else the run that made the active LUTs; else the newest.

    An interrupted run, or one in progress, does not hide a failure before it.
    """
    with suppress(StoreError):  # the page tells of damage to any run but its own
        ended = (run for run in newest(state.history, _RECENT) if run.outcome != "interrupted")
        if (latest := next(ended, None)) and _went_wrong(latest):
            return parse(state.history.report(latest.run or 0))
    if made := made_by(state.history, state.active_id()):
        return made
    if found := state.history.reports(1):
        return parse(found[0])
    raise InputError(f"{state.folder} has no runs yet; try `testbed calibrate`")


def _went_wrong(run: Report) -> bool:
    return run.outcome in ("failed", "drifted") or run.kept is not None


def unfinished(run: Report) -> bool:
    """Whether the run is in progress or was killed. Its duration is stored only when it ends."""
    return run.outcome == "interrupted" and not run.seconds
