"""The plots over time: what drifts between corrections, and the temperatures behind it."""

from collections.abc import Sequence

import numpy as np

from testbed.base.arrays import Array
from testbed.report.chart import Chart, time_axis, value_axis
from testbed.report.trend import Sample

_COLOURS = 8  # as many as `static/page.css` has; more curves than that share one


def drift_charts(
    samples: Sequence[Sample], limit_db: float | None = None, run: int | None = None
) -> list[Chart]:
    """None until two runs have measured something. `run` is marked on each.

    Free-running antennas have no plot of phase, and separate antennas only that of temperature.
    """
    known = (np.r_[sample.drift_db, sample.drift_deg, sample.temperatures_c] for sample in samples)
    if sum(bool(np.isfinite(values).any()) for values in known) < 2:
        return []
    times_s = np.array([sample.time_s for sample in samples])
    phase = Chart(
        "drift-phase",
        "Phase drift",
        time_axis(times_s),
        value_axis("Phase of t/r (degrees)", [s.drift_deg for s in samples], 1),
        note="What the calibration in use leaves, by antenna. An update returns it to 0.",
    )
    _curves(phase, times_s, [s.drift_deg for s in samples], "Antenna")
    gain = Chart(
        "drift-gain",
        "Gain drift",
        phase.x,
        value_axis("Gain of t/r (dB)", [s.drift_db for s in samples], 0.1),
        note="By antenna. Both drifts are relative to the reference antenna.",
    )
    _curves(gain, times_s, [s.drift_db for s in samples], "Antenna")
    charts, errors = [c for c in (phase, gain) if c.shapes], _errors(samples, times_s, limit_db)
    if any(sample.worst_error for sample in samples):
        charts.append(errors)
    temperatures = [sample.temperatures_c for sample in samples]
    if any(np.isfinite(each).any() for each in temperatures):
        axis = value_axis("Temperature (°C)", temperatures, 2)
        charts.append(
            Chart(
                "temperature",
                "Board temperature",
                phase.x,
                axis,
                "By board, as each reads its own sensor.",
            )
        )
        _curves(charts[-1], times_s, temperatures, "Board")
    if marked := [sample.time_s for sample in samples if sample.run == run]:
        for chart in charts:
            chart.uprights(marked, "marked")
        errors.legend["marked"] = "This run"
    return charts


def _curves(chart: Chart, times_s: Array, rows: list[Array], noun: str) -> None:
    """The array may have changed size between runs."""
    count = max(map(len, rows))
    table = np.full((len(rows), count), np.nan)
    for into, row in zip(table, rows, strict=True):
        into[: len(row)] = row
    for index, column in enumerate(table.T):
        style = f"colour{index}" if count <= _COLOURS else "after"
        chart.line(times_s, column, style, f"{noun} {index}", index if noun == "Antenna" else None)
        if count <= _COLOURS and np.isfinite(column).any():
            chart.legend[style] = str(index)


def _errors(samples: Sequence[Sample], times_s: Array, limit_db: float | None) -> Chart:
    figures = [sample.worst_error for sample in samples]
    error_db = np.array([figure and figure.db for figure in figures], float)
    bound = np.array([bool(figure and figure.at_floor) for figure in figures])
    limits = [] if limit_db is None else [limit_db]
    chart = Chart(
        "drift-error",
        "Reciprocity error",
        time_axis(times_s),
        value_axis("Worst antenna (dB)", [error_db, limits], 10),
        note="Across the band. At a bound, the error is no higher than drawn.",
        legend={"measured": "Measured", "bound": "Bound"},
    )
    for kind, height, text in (("calibrate", 1, "Calibration"), ("update", 0.04, "Update")):
        if times := [sample.time_s for sample in samples if sample.kind == kind]:
            chart.uprights(times, kind, height)
            chart.legend[kind] = text
    if limits:
        chart.line([chart.x.low, chart.x.high], 2 * limits, "limit")
        chart.legend["limit"] = "Limit"
    chart.dots(times_s[bound], error_db[bound], "bound")
    chart.dots(times_s[bound], error_db[bound], "hollow")
    chart.dots(times_s[~bound], error_db[~bound], "measured")
    return chart
