"""The JSON document and the picture of `testbed measure`."""

import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from testbed.base.arrays import Array, db
from testbed.calibration.measurement import ARRAYS, Measurement
from testbed.dsp.spectrum import density
from testbed.report.curves import draw_curves, plain

_RANGE_DB = 90


def measure_document(seen: Measurement, antennas: list[int]) -> dict[str, Any]:
    """Every field but `output`, with a row for each of these antennas."""
    arrays = {name: getattr(seen, name) for name in ARRAYS if name != "output"}
    rows = [
        {"antenna": m}
        | {name: bool(a[m]) if a.dtype == bool else plain(a[m]) for name, a in arrays.items()}
        for m in antennas
    ]
    return {
        "version": 1,
        "occupancy": seen.occupancy,
        "sample_rate_hz": seen.sample_rate_hz,
        "channel_width_hz": round(seen.channel_width_hz, 3),
        "channel_spacing_hz": round(seen.channel_spacing_hz, 3),
        "antennas": rows,
    }


def sentence(note: str) -> str:
    """A warning's text, to stand by itself."""
    return f"{note[:1].upper()}{note[1:]}."


def titled_figure(title: str, notes: Sequence[str]) -> Figure:
    """An empty picture, with what its figures leave out written below."""
    figure = Figure((12, 5.6), 100, layout="constrained")
    figure.suptitle(title, fontsize=14, parse_math=False)
    if notes:
        text = textwrap.fill(" ".join(map(sentence, notes)), 170)
        figure.supxlabel(text, fontsize=9, parse_math=False)
    return figure


def measure_figure(title: str, x: Array, seen: Measurement, notes: Sequence[str]) -> Figure:
    """The spectra beside AM/AM and AM/PM, for (M, N) samples of which some were measured."""
    figure = titled_figure(title, notes)
    layout = figure.add_gridspec(2, 2, width_ratios=[3, 2])
    spectra, gain, phase = (
        figure.add_subplot(cell) for cell in (layout[:, 0], layout[0, 1], layout[1, 1])
    )
    names = {
        m: f"Antenna {m}: ACLR {'≥ ' * int(seen.aclr_is_bound[m])}{seen.aclr_db[m]:.1f} dB"
        for m in np.flatnonzero(np.isfinite(seen.aclr_db)).tolist()
    }
    worst, rate_mhz = int(np.nanargmin(seen.aclr_db)), seen.sample_rate_hz / 1e6
    names[worst] += " (worst)" * (len(names) > 1)

    def spectrum(y: Array) -> tuple[Array, Array]:
        frequencies, powers = density(np.tile(y, 1 + 8192 // len(y) + (len(y) < 2**15)), 512)
        return frequencies * rate_mhz, db(powers / powers.max())

    draw_curves(spectra, {n: spectrum(seen.output[m]) for m, n in names.items()}, 0, names[worst])
    lowest = max(spectra.get_ylim()[0] - 5, -_RANGE_DB)
    spectra.plot(*spectrum(x[worst]), color="k", lw=0.8, ls="--", label="The waveform")
    centres, halves = seen.channel_spacing_hz * np.r_[-1, 0, 1], np.r_[-0.5, 0.5]
    for edge_hz in np.unique(np.add.outer(centres, seen.channel_width_hz * halves).round()):
        spectra.axvline(edge_hz / 1e6, color="#555555", lw=0.8, ls=":")
    spectra.set(xlim=(-rate_mhz / 2, rate_mhz / 2), ylim=(lowest, 3))
    spectra.set(xlabel="Offset from the carrier, MHz (dotted: the channels)")
    spectra.set(ylabel="Power density over its peak, dB")
    spectra.legend(loc="upper right", fontsize=8)
    for axes, values, span, label in (
        (gain, seen.am_am_db, 1, "AM/AM: gain, dB"),
        (phase, seen.am_pm_deg, 4, "AM/PM: phase, degrees"),
    ):
        curves = {name: (seen.amplitude[m], values[m]) for m, name in names.items()}
        draw_curves(axes, curves, span, names[worst])
        axes.set(xlim=(0, 1.03 * np.abs(x).max()), ylabel=label)
    phase.set_xlabel("Magnitude of the waveform, of DAC full scale 1")
    return figure
