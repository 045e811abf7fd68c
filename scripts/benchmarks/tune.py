"""Coming back to a calibrated carrier, on the ordinary bench, against the truth.

Each array is calibrated, tuned 200 MHz away and tuned back. $PARTS chooses among "emulated
simulated", $CASES among the names' beginnings, and $FIRST_SEED and $SEEDS the seeds of each case.
"""

import os
import tempfile
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from scripts.benchmarks.accuracy import ORDINARY, at_most
from scripts.benchmarks.first_try import seeds
from scripts.benchmarks.rig import Rig, Row, rig
from testbed.config import parse_config
from testbed.config.tuning import tuned
from testbed.control.report import Report
from testbed.service.opening import open_session, radios
from testbed.session.tuning import tune
from testbed.sim.iiod import Emulator
from testbed.sim.truth import Judgement

AWAY_HZ = 2.61e9
SHARE = 25.0  # per cent of a calibration's slots
EMULATED = {"One FMComms5": ["fmcomms5"], "Four Plutos": ["pluto"] * 4}
SIMULATED: dict[str, tuple[list[int], dict[str, Any]]] = {
    "Two Plutos": ([1, 1], {}),
    "One AD9361": ([2], {}),
    "Separate antennas": ([1] * 4, {"separate_antennas": True}),
    "T/R switches": ([1] * 4, {"half_duplex": True}),
    "Two antennas with T/R switches": ([1, 1], {"half_duplex": True}),
    "Free-running boards": ([2, 2], {"shared_reference": False}),
    "No isolators": ([1] * 4, {"isolation_db": 0, "s22": 0.3}),
    "Sixteen antennas": ([4] * 4, {}),
}


@dataclass
class Trip:
    """The calibration, the run on coming back, and the truth after each."""

    whole: Report
    back: Report
    first: Judgement
    truth: Judgement


@contextmanager
def emulated(kinds: list[str], sim: dict[str, Any]) -> Iterator[Rig]:
    """Emulated boards through pyadi-iio, with default settings."""
    boards = [{"kind": k, "uri": f"ip:127.0.0.1:{n + 1}"} for n, k in enumerate(kinds)]
    with Emulator(parse_config({"board": boards, "sim": sim})) as emulator:
        served = [{"kind": board.kind, "uri": board.uri} for board in emulator.config.board]
        config = parse_config({"board": served})
        opened = radios(config, emulator.air.clock)
        with (
            tempfile.TemporaryDirectory() as folder,
            open_session(config, Path(folder), open_radio=opened) as session,
        ):
            yield Rig(emulator.air, session)


def trip(opening: AbstractContextManager[Rig]) -> Trip:
    """Calibrate, leave the carrier and come back."""
    with opening as bench:
        session, home = bench.session, bench.session.config
        whole = session.calibrate()
        if session.error:
            raise session.error
        first = bench.judge()
        tune(session, tuned(home, AWAY_HZ))
        tune(session, home)
        assert session.report
        return Trip(whole, session.report, first, bench.judge())


def flattery_db(found: Trip) -> float:
    """The most by which the truth is worse than a reported bound."""
    truth = found.truth
    return max(
        sign * (true[row.antenna] - shown.db)
        for row in found.back.antennas
        for shown, true, sign in (
            (row.nmse_after, truth.nmse_db, 1),
            (row.aclr_after, truth.aclr_db, -1),
            (row.reciprocity_error, truth.reciprocity_delay_error_db, 1),
        )
        if shown
    )


def _rows(name: str, trips: list[Trip], share: float | None) -> list[Row]:
    """The worst of the trips. `share` is the target for the slots."""
    renewed = sum(each.back.kind == "update" for each in trips)
    dearest = max(trips, key=lambda each: each.back.slots / each.whole.slots)
    back, whole = dearest.back.slots, dearest.whole.slots
    met = None if share is None else renewed == len(trips)
    rows = [
        (f"{name}: renewed, and not made anew", f"{renewed} of {len(trips)}", "all", met),
        at_most(f"  slots, {back} against {whole}", 100 * back / whole, share, "%"),
        at_most("  NMSE", max(each.truth.worst_nmse_db for each in trips), -45),
        ("  ACLR", f"{min(each.truth.worst_aclr_db for each in trips):.1f} dB", "", None),
        at_most("  carrier", max(each.truth.worst_carrier_dbc for each in trips), None, "dBc"),
    ]
    if bounds := [bound.db for each in trips if (bound := each.back.worst_reciprocity_error)]:
        error_db = max(each.truth.worst_reciprocity_delay_error_db for each in trips)
        first_db = max(each.first.worst_reciprocity_delay_error_db for each in trips)
        # Leakage within a board biases a whole calibration as much, and may do so beyond the limit.
        target_db = max(-30.0, round(first_db + 1, 1))
        what = f"  reciprocity error: {first_db:.1f} dB before, bounded by {max(bounds):.1f} dB"
        rows.append(at_most(what, error_db, target_db))
    return [*rows, at_most("  truth over the reported bounds", max(map(flattery_db, trips)), 0)]


def run() -> Iterator[Row]:
    parts = os.environ.get("PARTS", "emulated simulated").split()
    chosen = tuple(os.environ.get("CASES", "").split(","))
    for name, kinds in EMULATED.items() if "emulated" in parts else ():
        if name.startswith(chosen):
            trips = [trip(emulated(kinds, {**ORDINARY, "seed": seed})) for seed in seeds(3)]
            yield from _rows(f"{name}, emulated", trips, SHARE)
    for name, (channels, sim) in SIMULATED.items() if "simulated" in parts else ():
        if name.startswith(chosen):
            trips = [trip(rig(*channels, sim={**ORDINARY, **sim, "seed": s})) for s in seeds(3)]
            yield from _rows(name, trips, None)
