"""The JSON documents, the text plot and the picture of `testbed bearings`."""

import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from testbed.base.arrays import Array
from testbed.calibration.bearings import Bearings
from testbed.report.curves import plain

FIELDS = ("azimuth_deg", "error_deg", "elevation_deg", "elevation_error_deg", "level_dbfs")
_COLUMNS, _ROWS = 73, 8  # of the text plot; 72 steps put a tick on every 30° or 60°
_BLUE, _RED = "#0072b2", "#d55e00"
Track = Sequence[tuple[float, Array, Array]]  # each look's time in seconds, azimuths and errors


def bearings_document(found: Bearings) -> dict[str, Any]:
    """A row for each source, and the spatial spectrum."""
    columns = [plain(getattr(found, name)) for name in FIELDS]
    return {
        "sources": [dict(zip(FIELDS, row, strict=True)) for row in zip(*columns, strict=True)],
        "spectrum": {
            "azimuth_deg": plain(found.spectrum_azimuth_deg),
            "db": plain(found.spectrum_db.round(1)),
        },
    }


def with_error(degrees: float, error: float) -> str:
    """Such as "20.03° ± 0.12°". The error is rounded up, so that it never reads as none."""
    digits = 2 if error < 0.95 else 1
    return f"{degrees:z.{digits}f}° ± {np.ceil(error * 10**digits) / 10**digits:.{digits}f}°"


def text_plot(found: Bearings) -> str:
    """The spatial spectrum in 80 columns of ASCII, with a mark under each bearing."""
    low, high = found.spectrum_azimuth_deg[[0, -1]]

    def column(azimuths: Array) -> Array:
        places = np.rint((azimuths - low) / (high - low) * (_COLUMNS - 1))
        return np.clip(places.astype(int), 0, _COLUMNS - 1)

    tops = np.full(_COLUMNS, -np.inf)
    np.maximum.at(tops, column(found.spectrum_azimuth_deg), found.spectrum_db)
    step = max(int(np.ceil(-tops.min() / _ROWS)), 1)
    lines = [
        f"{f'{-row * step} dB' * (row % 2 == 0):>6}|"
        + "".join(np.where(tops > -(row + 1) * step, "#", " "))
        for row in range(_ROWS)
    ]
    axis = np.where(np.arange(_COLUMNS) % 12, "-", "+")
    axis[column(found.azimuth_deg)] = "^"
    labels = "".join(f"{tick:^z12.0f}" for tick in np.linspace(low, high, 7))
    return "\n".join(line.rstrip() for line in [*lines, " " * 7 + "".join(axis), "  " + labels])


def bearings_figure(
    title: str, found: Bearings | None, notes: Sequence[str], track: Track = ()
) -> Figure:
    """The spatial spectrum of a look, if it found its sources, above any bearings in time."""
    figure = Figure((10, 7.5 if track else 5), 100, layout="constrained")
    figure.suptitle(title, fontsize=14, parse_math=False)
    panels = figure.subplots(1 + bool(track), squeeze=False)[:, 0]
    panels[0].set(xlabel="Azimuth, degrees", ylabel="MUSIC spectrum, dB")
    if found:
        _draw_spectrum(panels[0], found)
    else:
        panels[0].set(xlim=(-90, 90), ylim=(-40, 0))
    if track:
        _draw_track(panels[1], track)
    for axes in panels:
        axes.grid(alpha=0.25)
    if notes:
        text = textwrap.fill(textwrap.shorten(" ".join(notes), 700, placeholder=" …"), 145)
        figure.supxlabel(text, fontsize=9, parse_math=False)
    return figure


def _draw_spectrum(axes: Axes, found: Bearings) -> None:
    low, high = found.spectrum_azimuth_deg[[0, -1]]
    axes.plot(found.spectrum_azimuth_deg, found.spectrum_db, color=_BLUE, lw=1.3)
    for k, (azimuth, error) in enumerate(zip(found.azimuth_deg, found.error_deg, strict=True)):
        label = f"{with_error(azimuth, error)}, {found.level_dbfs[k]:.0f} dBFS"
        if np.isfinite(elevation := found.elevation_deg[k]):
            label += f", elevation {with_error(elevation, found.elevation_error_deg[k])}"
        axes.axvspan(azimuth - error, azimuth + error, color=_RED, alpha=0.2, lw=0)
        axes.axvline(azimuth, color=_RED, lw=0.9, ls="--", label=label.replace("-", "−"))
    axes.set(xlim=(low, high), xticks=np.linspace(low, high, 13))
    if len(found.azimuth_deg) <= 10:
        axes.legend(fontsize=9, title="Bearings ± one standard error", title_fontsize=9)


def _draw_track(axes: Axes, track: Track) -> None:
    times = np.concatenate([np.full(len(azimuths), time) for time, azimuths, _ in track])
    azimuths, errors = (np.concatenate([look[k] for look in track]) for k in (1, 2))
    axes.errorbar(times, azimuths, errors, fmt=".", color=_RED, ms=4, elinewidth=0.8)
    if missed := [time for time, each, _ in track if not len(each)]:
        along = axes.get_xaxis_transform()
        axes.plot(missed, [0.03] * len(missed), "x", color="#555555", ms=4, transform=along)
    low, high = (min(azimuths - errors), max(azimuths + errors)) if len(azimuths) else (-75, 75)
    margin = 2 + 0.1 * (high - low)
    axes.set(ylim=(low - margin, high + margin), ylabel="Azimuth, degrees")
    axes.set_xlabel("Time since the first look, s" + " (× too few signals)" * bool(missed))
