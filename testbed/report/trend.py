"""What successive runs measured through the calibration in use, reduced for plotting."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime

import numpy as np

from testbed.base.arrays import Array
from testbed.base.errors import InputError, StoreError
from testbed.control.report import Measured, Report
from testbed.report.runs import parse, unfinished
from testbed.store.history import History

_POINTS = 12_000  # in one plot, over all antennas


@dataclass(frozen=True)
class Sample:
    """One run. Arrays hold NaN where nothing was measured."""

    run: int
    kind: str
    time_s: float
    drift_db: Array
    drift_deg: Array
    temperatures_c: Array
    worst_error: Measured | None


def window(antennas: int) -> int:
    """How many runs are plotted: fewer for a larger array, so that pages stay light."""
    return min(max(_POINTS // max(antennas, 1), 30), 1500)


class Trend:
    """The samples of the last `length` runs. Each run is read once."""

    def __init__(self, history: History, length: int) -> None:
        self._history, self._length = history, length
        self._samples: list[Sample] = []
        self._last: tuple[int, str] = (0, "")  # the number and start of the newest run read
        self.damaged: set[int] = set()

    def until(self, last: Report) -> list[Sample]:
        """The samples up to and including the run `last`, oldest first."""
        end = (last.run or 0) - unfinished(last)
        if not self._continues(end):
            self._samples, self._last, self.damaged = [], (0, ""), set()
        oldest = max(end - self._length, 0) + 1
        for run in self._read(range(max(oldest, self._last[0] + 1), end + 1)):
            self._last = (run.run or 0, run.started)
            if sample := _sample(run):
                self._samples.append(sample)
        self._samples = [sample for sample in self._samples if sample.run >= oldest]
        self.damaged = {number for number in self.damaged if number >= oldest}
        return list(self._samples)

    def _continues(self, end: int) -> bool:
        """Whether this is the history that was read before. A damaged one restarts from run 1."""
        number, started = self._last
        with suppress(InputError, StoreError):
            return number <= end and self._history.report(number).get("started") == started
        return False

    def _read(self, numbers: range) -> Iterator[Report]:
        for number in numbers:
            try:
                yield parse({**self._history.report(number), "views": None})
            except InputError:  # pruned
                continue
            except StoreError:
                self.damaged.add(number)


def _sample(run: Report) -> Sample | None:
    """The run's sample. A failed check gives a gap, and a calibration never used gives None."""
    activated = run.calibration and not run.kept and run.kind in ("calibrate", "update")
    if run.kind != "check" and not activated:
        return None
    try:
        time_s = datetime.fromisoformat(run.started).timestamp()
    except ValueError:
        return None
    return Sample(
        run=run.run or 0,
        kind=run.kind,
        time_s=time_s,
        drift_db=np.array([row.drift_db for row in run.antennas], float),
        drift_deg=np.array([row.drift_deg for row in run.antennas], float),
        temperatures_c=np.array(run.temperatures_c if run.worst_nmse else [], float),
        worst_error=run.worst_reciprocity_error,
    )
