"""The newest measurements in the state folder, read again only when they change."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

from testbed.base.errors import TestbedError
from testbed.control.report import Report
from testbed.report import runs
from testbed.report.figures import completed
from testbed.store.state import State

LISTED_RUNS = 50


@dataclass
class Snapshot:
    """Whatever cannot be read is left out, and `problems` says why.

    made: the run that made the active LUTs; with none active, the newest attempt.
    measured: the newest run that sounded the active calibration, or else `made`.
    ended: the newest run that has ended.
    """

    active: int | None = None
    stored: list[int] = field(default_factory=list)
    runs: list[Report] = field(default_factory=list)  # summaries, newest first
    made: Report | None = None
    measured: Report | None = None
    ended: Report | None = None
    problems: list[str] = field(default_factory=list)

    @contextmanager
    def reading(self) -> Iterator[None]:
        """Turn a failure within the block into one of `problems`."""
        try:
            yield
        except (TestbedError, OSError) as error:
            if str(error) not in self.problems:
                self.problems.append(str(error))


class Latest:
    """A cached snapshot of a state folder. Any thread may read it."""

    def __init__(self, state: State) -> None:
        self._state, self._lock = state, threading.Lock()
        self._key: object = None
        self._snapshot = Snapshot()

    def read(self) -> Snapshot:
        """The same object for as long as nothing changes."""
        with self._lock:
            found, state = Snapshot(), self._state
            with found.reading():
                found.stored = state.ids()
                found.active = state.active_id()
            newest = []
            with found.reading():
                newest = state.history.summaries(2)
            key = (found.active, found.stored, newest, list(found.problems))
            # A problem may pass by itself, as when the database was locked.
            if key != self._key or self._snapshot.problems:
                self._fill(found)
                self._key = key
                if found != self._snapshot:
                    self._snapshot = found
            return self._snapshot

    def _fill(self, found: Snapshot) -> None:
        history = self._state.history
        with found.reading():
            found.runs = runs.newest(history, LISTED_RUNS)
        ended = [run for run in found.runs if not runs.unfinished(run)]
        with found.reading():
            found.ended = self._first(ended)
        with found.reading():
            if found.active is None:
                found.made = self._first([run for run in ended if run.kind == "calibrate"])
            else:
                found.made = runs.made_by(history, found.active)
        with found.reading():
            sounded = [r for r in ended if r.worst_nmse and r.calibration == found.active]
            latest = self._first(sounded)
            found.measured = latest and completed(latest, found.made)
        before = self._snapshot.measured  # outlasts a long string of failed checks
        if before and found.active is not None and before.calibration == found.active:
            found.measured = found.measured or before
        found.measured = found.measured or found.made

    def _first(self, summaries: list[Report]) -> Report | None:
        return runs.parse(self._state.history.report(summaries[0].run or 0)) if summaries else None
