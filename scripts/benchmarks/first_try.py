"""Healthy arrays of any size and on any link, with default settings, against the truth.

All are on the ordinary bench. $PARTS chooses among "large slow rough hiccups", and $FIRST_SEED and
$SEEDS the seeds of each case.
"""

import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from functools import partial
from typing import Any

from scripts.benchmarks.accuracy import MIXED, ORDINARY, ROUGH, at_most, emulated
from scripts.benchmarks.rig import Row, rig
from testbed.config import Fault
from testbed.control.report import Report
from testbed.sim.truth import Judgement

PLUTOS = ["pluto"] * 4
SLOW = {"round_trip_s": 0.003, "capture_delay_s": 0.1, "room_db": -52, "reflection_db": -15}


@dataclass
class Run:
    """One calibration and the truth about it."""

    report: Report
    truth: Judgement


def simulated(channels: list[int], sim: dict[str, Any], seed: int) -> Run:
    """Calibrate simulated boards with these numbers of channels."""
    with rig(*channels, sim={**ORDINARY, **sim, "seed": seed}) as bench:
        report = bench.session.calibrate()
        if bench.session.error:
            raise bench.session.error
        return Run(report, bench.judge())


def seeds(count: int) -> range:
    """$SEEDS seeds from $FIRST_SEED on, or `count` from 0."""
    first = int(os.environ.get("FIRST_SEED", 0))
    return range(first, first + int(os.environ.get("SEEDS", count)))


def _many(channels: list[int], sim: dict[str, Any], drawn: range) -> list[Run]:
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        return list(pool.map(partial(simulated, channels, sim), drawn))


def _rows(name: str, runs: list[Any], nmse_db: float | None, error_db: float | None) -> list[Row]:
    """The worst of the runs. `nmse_db` and `error_db` are the targets."""
    whole = sum(run.report.exit_status == 0 and not run.report.excluded for run in runs)
    errors = [run.truth.worst_reciprocity_delay_error_db for run in runs]
    flattery = max(
        run.truth.reciprocity_delay_error_db[row.antenna] - row.reciprocity_error.db
        for run in runs
        for row in run.report.antennas
        if row.reciprocity_error
    )
    return [
        (f"{name}: status 0, none excluded", f"{whole} of {len(runs)}", "all", whole == len(runs)),
        at_most("  NMSE", max(run.truth.worst_nmse_db for run in runs), nmse_db),
        at_most(f"  reciprocity error, at best {min(errors):.1f} dB", max(errors), error_db),
        at_most("  truth over the reported bound", flattery, 0),
    ]


def _bound(runs: list[Any], target_db: float | None) -> Row:
    bound_db = max(run.report.worst_reciprocity_error.db for run in runs)
    return at_most("  reported bound", bound_db, target_db)


def large() -> list[Row]:
    """64 and 100 simulated antennas, on boards of 2 and of 4 channels."""
    rows = []
    for antennas, size in ((64, 2), (64, 4), (100, 2), (100, 4)):
        runs = _many([size] * (antennas // size), {}, seeds(10))
        slots = max(run.report.slots for run in runs)
        rows += _rows(f"{antennas} antennas, {size} a board", runs, -52, -35)
        rows += [_bound(runs, None), at_most("  slots", slots, 3 * antennas, "slots")]
    return rows


def slow() -> list[Row]:
    """Four emulated Plutos on slow links in a lively room, and eight antennas with slots of 1 s."""
    plutos = [emulated(*PLUTOS, **ORDINARY, **SLOW, seed=seed) for seed in seeds(10)]
    eight = _many([1, 1, 2, 4], {"capture_delay_s": 1}, seeds(10))
    return [
        *_rows("Four Plutos, slow links", plutos, None, -45),
        _bound(plutos, -38),
        at_most("  captures a board", max(run.captures for run in plutos), 70, "captures"),
        *_rows("Eight antennas, slots of 1 s", eight, None, None),
    ]


def rough() -> list[Row]:
    """Eight simulated antennas with slots of 1 s, and one effect at its rough size."""
    rows = []
    for name, effect in ROUGH.items():
        runs = _many([1, 1, 2, 4], {"capture_delay_s": 1, **effect}, seeds(10))
        rows += _rows(f"Slots of 1 s, {name}", runs, None, None)
    return rows


def hiccups() -> list[Row]:
    """Emulated boards that stall and drop their connection, and captures that begin with zeros."""
    faults = {
        "linearised": Fault(kind="stall", board=1, end_s=4),
        "verify": Fault(kind="dropped_connection", board=2),
    }
    stalled = [emulated(*PLUTOS, faults=faults, **ORDINARY, seed=seed) for seed in seeds(3)]
    zeros = [emulated(*MIXED, **ORDINARY, unsettled_samples=300, seed=seed) for seed in seeds(3)]
    return [
        *_rows("A stall of 4 s and a dropped connection", stalled, None, None),
        *_rows("300 zeros at the start of each capture", zeros, -50, None),
    ]


def run() -> list[Row]:
    """The parts that $PARTS names, or all."""
    parts = {part.__name__: part for part in (large, slow, rough, hiccups)}
    return [
        row for name in os.environ.get("PARTS", " ".join(parts)).split() for row in parts[name]()
    ]
