"""The table, the sentences, the JSON document and the picture of `testbed sweep`."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from testbed.base.arrays import Array, db, power
from testbed.calibration import Calibration
from testbed.control.decide.power import FIGURES, Point, Sweep, Verdict
from testbed.control.findings import named
from testbed.control.flows.measure import not_measured
from testbed.report.curves import plain
from testbed.report.measure import titled_figure

HEADINGS = ("Correction", "Peak", "Input\ndBFS", "Output\ndB", "ACLR lower\ndB", "ACLR upper\ndB",
            "EVM\n%", "Passes")  # fmt: skip
_HOW = {"uncorrected": "Without", "corrected": "With"}
_COLOURS = {"uncorrected": "#d55e00", "corrected": "#0072b2"}
_NAMES = ("lower ACLR", "upper ACLR", "EVM")
_UNITS = ("db", "db", "percent")
_MOST_DRIFT_DB = 0.2


def papr_db(x: Array) -> float:
    """The highest PAPR of (M, N) samples' rows."""
    rows = x[x.any(axis=1)]
    return float(db(np.abs(rows).max(axis=1) ** 2 / power(rows)).max())


def table(sweep: Sweep) -> Iterator[list[str]]:
    """A row of `HEADINGS` for each level, and an empty one after each curve."""
    for name, points in sweep.curves.items():
        best = sweep.verdicts[name].best
        for point in points:
            verdict = "yes" if point.passes else "no" if point.fails(sweep.limits) else "not shown"
            figures = [_shown(point, _worst(point, k), k) for k in range(len(FIGURES))]
            level = [_HOW[name].lower(), f"{_sent(point):g}", f"{point.input_dbfs:.2f}"]
            measured = ["-"] * 4 if point.causes else [f"{point.output_db:.2f}", *figures]
            yield [*level, *measured, verdict + ", the highest" * (point is best)]
        yield []


def scale(sweep: Sweep) -> str:
    """What 0 dB of output is."""
    return (
        "output is the power in the channel as received over the air, in dB averaged over the "
        "antennas. On both curves, 0 dB is what each would send for a full-scale tone if it kept "
        f"its uncorrected gain at {sweep.reference_dbfs:.1f} dBFS; only a power meter gives dBm"
    )


def conclusions(sweep: Sweep) -> Iterator[str]:
    """The highest power of each curve and what limits it, and then the gain between them."""
    limits = f"ACLR ≥ {sweep.limits.aclr_db:g} dB and EVM ≤ {sweep.limits.evm_percent:g}%"
    who = f"{named(sweep.antennas)} {'all meet' if sweep.antennas[1:] else 'meets'} {limits}"
    for name, verdict in sweep.verdicts.items():
        if best := verdict.best:
            yield (
                f"{_HOW[name]} correction, the highest output at which {who} is "
                f"{'at least ' * (verdict.limit != 'figure')}{best.output_db:.2f} dB, from an "
                f"input of {best.input_dbfs:.2f} dBFS (a peak of {_sent(best):g}). "
                + _obstacle(sweep, verdict, "At the next level")
            )
        else:
            assert verdict.beyond
            nearest = f"At the nearest, {verdict.beyond.input_dbfs:.1f} dBFS"
            obstacle = _obstacle(sweep, verdict, nearest)
            yield f"{_HOW[name]} correction, no level was shown at which {who}. {obstacle}"
    if np.isfinite(sweep.gain_db):
        unsure = [name for name, each in sweep.verdicts.items() if each.limit != "figure"]
        if len(unsure) == 2:
            yield (
                f"The gain from correction reads {sweep.gain_db:+.2f} dB, but neither curve's "
                "limit was found, so it may be more or less."
            )
        else:
            side = {"": "", "corrected": "at least ", "uncorrected": "at most "}["".join(unsure)]
            yield f"The gain from correction is {side}{sweep.gain_db:+.2f} dB of output power."


def headroom(sweep: Sweep, calibration: Calibration | None) -> Iterator[str]:
    """A note if the power that is named with correction needs a peak above `max_amplitude`."""
    best = sweep.verdicts["corrected"].best if calibration else None
    if not calibration or not best or best.peak <= 1.001 * calibration.max_amplitude:
        return
    most = calibration.max_amplitude
    own = min(sweep.curves["corrected"], key=lambda point: abs(point.peak - most))
    gives = "" if own.causes else f", which gives {own.output_db:.2f} dB"
    above = f"the peak with correction is above max_amplitude, {most:.3g}{gives}"
    if calibration.neighbours:
        yield (
            f"{above}. Beams need that room for the neighbours' waves, so stay within "
            "max_amplitude when antennas send together"
        )
    else:
        yield f"{above}. Peaks beyond it may clip, as these figures count, and transmit() warns"


def cautions(sweep: Sweep) -> Iterator[str]:
    """Warnings of missing antennas, of a scale that moved, and of lower levels that fail."""
    yield from not_measured(sweep.left_out)
    if np.isnan(sweep.drift_db):
        yield "the first level could not be measured again, so the scale of power may have moved"
    elif abs(sweep.drift_db) > _MOST_DRIFT_DB:
        yield (
            f"the first level's output read {sweep.drift_db:+.2f} dB differently at the end, so "
            "the links or the gains moved, and the powers are uncertain by as much"
        )
    for name, verdict in sweep.verdicts.items():
        top = verdict.best.peak if verdict.best else 0
        if lower := [p for p in sweep.curves[name] if p.peak < top and p.fails(sweep.limits)]:
            yield (
                f"{_HOW[name].lower()} correction, the limits are missed at a lower input too: "
                f"{lower[-1].input_dbfs:.1f} dBFS"
            )


def sweep_document(sweep: Sweep) -> dict[str, Any]:
    """Each curve's highest power, what limits it, and every level with every antenna's figures."""

    def level(point: Point) -> dict[str, Any]:
        figures = {"input_dbfs": plain(point.input_dbfs), "output_db": plain(point.output_db)}
        return {"peak": point.peak} | figures

    def antennas(point: Point) -> Iterator[dict[str, Any]]:
        for row, m in enumerate(sweep.antennas):
            found = {"antenna": m, "output_db": plain(point.powers_db[row])}
            for k, name in enumerate(FIGURES):
                found[f"{name}_{_UNITS[k]}"] = plain(_in_units(point.errors[row, k], k))
                found[f"{name}_is_bound"] = bool(point.is_bound[row, k])
            yield found

    curves: dict[str, Any] = dict.fromkeys(_HOW)
    for name, verdict in sweep.verdicts.items():
        curves[name] = {
            "highest": level(verdict.best) if verdict.best else None,
            "limited_by": {
                "kind": verdict.limit,
                "antenna": sweep.antennas[verdict.row] if verdict.beyond else None,
                "figure": FIGURES[verdict.column] if verdict.limit in ("figure", "floor") else None,
            },
            "levels": [
                level(point) | {"passes": point.passes, "antennas": list(antennas(point))}
                for point in sweep.curves[name]
            ],
        }
    return {
        "version": 1,
        "min_aclr_db": sweep.limits.aclr_db,
        "max_evm_percent": sweep.limits.evm_percent,
        "antennas": sweep.antennas,
        "left_out": sorted(sweep.left_out),
        "reference_dbfs": plain(sweep.reference_dbfs),
        "drift_db": plain(sweep.drift_db),
        "gain_db": plain(sweep.gain_db),
    } | curves


def sweep_figure(title: str, sweep: Sweep, notes: Sequence[str]) -> Figure:
    """ACLR beside EVM, each of the worst antenna, against the output power."""
    figure = titled_figure(title, notes)
    aclr, evm = figure.subplots(1, 2, sharex=True, width_ratios=[3, 2])
    for name, points in sweep.curves.items():
        how, colour = f"{_HOW[name]} correction", _COLOURS[name]
        whole = [point for point in points if not point.causes]
        _draw(aclr, whole, 0, color=colour, marker="v", ls="--", label=f"{how}, lower side")
        _draw(aclr, whole, 1, color=colour, marker="^", label=f"{how}, upper side")
        _draw(evm, whole, 2, color=colour, marker="o", label=how)
        if best := sweep.verdicts[name].best:
            aclr.axvline(best.output_db, color=colour, lw=1, ls="-.")
            passed = f"Passes at {best.output_db:.2f} dB"
            evm.axvline(best.output_db, color=colour, lw=1, ls="-.", label=passed)
    for axes, limit, label, corner in (
        (aclr, sweep.limits.aclr_db, "ACLR of the worst antenna, dB", "lower left"),
        (evm, sweep.limits.evm_percent, "EVM of the worst antenna, %", "upper left"),
    ):
        axes.axhline(limit, color="#555555", lw=1, ls=":", label=f"The limit, {limit:g}")
        axes.set(xlabel="Output power, dB (hollow: only a bound)", ylabel=label)
        axes.grid(alpha=0.25)
        axes.legend(loc=corner, fontsize=8)
    evm.set_ylim(bottom=0)
    return figure


def _draw(axes: Axes, points: Sequence[Point], column: int, **style: Any) -> None:
    rows = [_worst(point, column) for point in points]
    x = np.array([point.output_db for point in points])
    y = _in_units(
        np.array([p.errors[k, column] for p, k in zip(points, rows, strict=True)]), column
    )
    bound = np.array([p.is_bound[k, column] for p, k in zip(points, rows, strict=True)], bool)
    axes.plot(x, y, lw=1.2, ms=5, **style)
    hollow: dict[str, Any] = style | {"ls": "", "label": None, "mfc": "white"}
    axes.plot(x[bound], y[bound], ms=5, **hollow)


def _obstacle(sweep: Sweep, verdict: Verdict, where: str) -> str:
    if not (point := verdict.beyond):
        return "That is the highest level that can be sent, so the limits were never exceeded."
    antenna = sweep.antennas[verdict.row]
    if verdict.limit == "unmeasured":
        return f"{where}, antenna {antenna} could not be measured: {point.causes[antenna]}."
    k, unit = verdict.column, "%" if _UNITS[verdict.column] == "percent" else " dB"
    figure = f"{where}, antenna {antenna}'s {_NAMES[k]}"
    reads = _shown(point, verdict.row, k) + unit
    if verdict.limit == "floor":
        return f"{figure} is lost in the measurement's floor, and only known to be {reads}."
    if point.errors[verdict.row, k] > sweep.limits.ratios[k]:
        return f"{figure} sets the limit, with {reads}."
    worst = _in_units(point.excess[verdict.row, k] * sweep.limits.ratios[k], k)
    return f"{figure} sets the limit: it reads {reads}, and may be {worst:.2f}{unit}."


def _sent(point: Point) -> float:
    """The peak, rounded down so that whoever types it does not exceed it."""
    return float(np.floor(point.peak * 1e4 + 1e-6) / 1e4)


def _worst(point: Point, column: int) -> int:
    return int(point.errors[:, column].argmax())


def _in_units(error: Any, column: int) -> Any:
    return 100 * np.sqrt(error) if _UNITS[column] == "percent" else -db(error)


def _shown(point: Point, row: int, column: int) -> str:
    value, is_evm = _in_units(point.errors[row, column], column), _UNITS[column] == "percent"
    return ("≤ " if is_evm else "≥ ") * int(point.is_bound[row, column]) + f"{value:.2f}"
