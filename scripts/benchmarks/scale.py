"""Whole simulated calibrations of growing arrays on the ordinary bench, four antennas a board.

Each run is a process of its own. Times are on the wall, so run it on an idle machine; processor
time stands beside them. $SIZES lists the antennas, and $PLOT names a picture.
"""

import multiprocessing
import os
import resource
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

from scripts.benchmarks.rig import Row, rig


def measure(antennas: int) -> dict[str, Any]:
    """The report's split of the time, its status and slots, peak memory, and the true figures."""
    with rig(1, 1) as bench:  # loads the compiled kernels
        bench.session.calibrate()
    with rig(*[4] * (antennas // 4), sim={"bench": "ordinary"}) as bench:
        began = time.process_time()
        report = bench.session.calibrate()
        processor = time.process_time() - began
        peak_gb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
        if bench.session.error:
            raise bench.session.error
        truth = bench.judge()
    figures = truth.worst_nmse_db, truth.worst_aclr_db, truth.worst_reciprocity_delay_error_db
    cost = {"processor": processor, "slots": report.slots, "gb": peak_gb}
    return {**report.seconds, **cost, "status": report.exit_status, "figures": figures}


def run() -> list[Row]:
    """Each size's figures."""
    sizes = [int(word) for word in os.environ.get("SIZES", "8 64 256 1024").split()]
    spawn = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, spawn, max_tasks_per_child=1) as pool:
        runs = dict(zip(sizes, pool.map(measure, sizes), strict=True))
    rows: list[Row] = []
    for m, found in runs.items():
        parts = " + ".join(f"{found[part]:.1f}" for part in ("radio", "transport", "solving"))
        cost = f"{found['slots']} slots, {found['processor']:.0f} s, {found['gb']:.2f} GB"
        figures = ", ".join(f"{value:.1f}" for value in found["figures"])
        rows += [
            (f"M = {m}: status", str(found["status"]), "0", found["status"] == 0),
            ("  simulator + transport + solving", f"{parts} s", "", None),
            ("  slots, processor time, peak memory", cost, "< 4 GB", found["gb"] < 4),
            ("  true NMSE, ACLR, reciprocity error", f"{figures} dB", "", None),
        ]
    if path := os.environ.get("PLOT"):
        plot(runs, Path(path))
    return rows


def plot(runs: dict[int, Any], path: Path) -> None:
    """Slots and seconds against the number of antennas."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(8, 3.2), layout="constrained")
    for axes, key, label in zip(
        figure.subplots(1, 2), ("slots", "total"), ("Slots", "Seconds"), strict=True
    ):
        axes.loglog(list(runs), [found[key] for found in runs.values()], "o-")
        axes.set_xticks(list(runs), [str(m) for m in runs])
        axes.set_xticks([], minor=True)
        axes.set(xlabel="Antennas", ylabel=f"{label} for a whole calibration")
        axes.grid(alpha=0.3)
    figure.savefig(path, dpi=120)
