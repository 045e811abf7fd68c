"""Linearity as an array is used, through pyadi-iio on the ordinary bench, against the truth.

Each row is the worst antenna of $SEEDS arrays from $FIRST_SEED on. Beams are to two users, with
random phases. $PARTS chooses among "waves small images class_ab isolators".
"""

import os
from collections import Counter

import numpy as np

from scripts.benchmarks.accuracy import MIXED, ORDINARY, Outcome, at_most, emulated
from scripts.benchmarks.first_try import PLUTOS, seeds
from scripts.benchmarks.rig import Row, rig

BARE = {**ORDINARY, "isolation_db": 0, "s22": 0.15}
BEAMS = 20  # pairs that each calibration is judged with


def _rows(name: str, runs: list[Outcome], target_db: float | None, status: int = 0) -> list[Row]:
    worst = np.array([[each.worst_nmse_db for each in run.beams] for run in runs])
    flattery = max(
        max(truth.nmse_db[m] - row.nmse_after.db, row.aclr_after.db - truth.aclr_db[m])
        for run in runs
        for truth in run.beams
        for m, row in enumerate(run.report.antennas)
    )
    whole = sum(run.report.exit_status == status and not run.report.excluded for run in runs)
    bound_db = max(run.report.worst_nmse.db for run in runs)
    rows: list[Row] = [
        (f"{name}: status {status}", f"{whole} of {len(runs)}", "all", whole == len(runs)),
        at_most("  NMSE with the judge's own beams", worst[:, 0].max(), target_db),
        at_most(f"  median of {worst.size} pairs of beams", np.median(worst), target_db),
        at_most("  the worst of them", worst.max(), None),
        at_most("  reported bound", bound_db, None),
        at_most("  NMSE or ACLR, truth over the report", flattery, 1),
        at_most("  peak below saturation", max(np.nanmin(r.truth.backoff_db) for r in runs), 3.5),
        at_most("  slots", max(run.report.slots for run in runs), None, "slots"),
    ]
    if target_db:
        rows.append(
            ("  beams that meet the target", f"{np.mean(worst <= target_db):.0%}", "", None)
        )
    return rows


def waves() -> list[Row]:
    """Eight antennas on mixed boards with no isolators, behind 6 dB of cable and none."""
    rows = []
    for cable_db, target_db in ((6, -52), (0, -46)):
        sim = {**BARE, "cable_loss_db": cable_db}
        runs = [emulated(*MIXED, beams=BEAMS, **sim, seed=seed) for seed in seeds(5)]
        rows += _rows(f"No isolators, {cable_db} dB of cable", runs, target_db)
        plain_db = np.median([run.without_terms.worst_nmse_db for run in runs])
        rows.append(at_most("  without the terms, at the same power: median", plain_db, None))
    return rows


def small() -> list[Row]:
    """The benches that most people own, with no isolators."""
    apart = {"shared_reference": False, "separate_antennas": True}
    rows = []
    for name, kinds, sim, status, target_db in (
        ("Two Plutos", PLUTOS[:2], {}, 0, -52),
        ("One AD9361", ["ad9361"], {}, 0, -52),
        ("Two free-running Plutos, separate antennas", PLUTOS[:2], apart, 3, None),
    ):
        runs = [emulated(*kinds, beams=BEAMS, **BARE, **sim, seed=seed) for seed in seeds(3)]
        rows += _rows(name, runs, target_db, status)
    return rows


def images() -> list[Row]:
    """I and Q filters whose corners are 4% apart, and a signal 0.6 of the rate wide."""
    rows = []
    for name, kinds in (("Eight antennas", MIXED), ("Four Plutos", PLUTOS), ("Two", PLUTOS[:2])):
        sim = {**ORDINARY, "iq_corner_mismatch": 0.04}
        runs = [emulated(*kinds, occupancy=0.6, **sim, seed=seed) for seed in seeds(3)]
        true_db = max(run.truth.worst_image_dbc for run in runs)
        flattery = max(
            run.truth.image_dbc[m] - row.image_after.db
            for run in runs
            for m, row in enumerate(run.report.antennas)
        )
        rows += [
            at_most(f"{name}: worst TX image across the band", true_db, -52, "dBc"),
            at_most("  reported bound", max(r.report.worst_image.db for r in runs), None, "dBc"),
            at_most("  truth over the report", flattery, 0),
        ]
    return rows


def class_ab() -> list[Row]:
    """Four Plutos whose amplifiers' gain first rises."""
    runs = [emulated(*PLUTOS, **ORDINARY, amplifier="class_ab", seed=seed) for seed in seeds(5)]
    return [
        at_most("Class AB: NMSE", max(run.truth.worst_nmse_db for run in runs), -52),
        at_most("  reported bound", max(run.report.worst_nmse.db for run in runs), -48),
        at_most("  slots", max(run.report.slots for run in runs), None, "slots"),
    ]


def isolators() -> list[Row]:
    """What looking for waves costs a simulated array that has none, and the crosstalk left."""
    rows = []
    for name, channels, sim in (
        ("8 antennas", [1, 1, 2, 4], {}),
        ("8 behind isolators of 20 dB", [1, 1, 2, 4], {"isolation_db": 20, "s22": 0.15}),
        ("8 with T/R switches", [2] * 4, {"half_duplex": True}),
        ("64 antennas", [4] * 16, {}),
    ):
        with rig(*channels, sim={**ORDINARY, **sim}) as bench:
            stages: Counter[str] = Counter()
            bench.session.progress = lambda stage, done, total, n=stages: n.update(
                [stage] * (done < total)
            )
            bench.session.calibrate()
            truth = bench.judge()
        rows += [
            at_most(f"{name}: slots for waves", stages["together"] + stages["waves"], 4, "slots"),
            at_most("  NMSE", truth.worst_nmse_db, -52),
            at_most("  crosstalk left of −50 dB", np.nanmax(truth.crosstalk_db), None),
        ]
    return rows


def run() -> list[Row]:
    """The parts that $PARTS names, or all."""
    parts = {part.__name__: part for part in (waves, small, images, class_ab, isolators)}
    return [
        row for name in os.environ.get("PARTS", " ".join(parts)).split() for row in parts[name]()
    ]
