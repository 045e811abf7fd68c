"""The plots of one calibration run: coupling, AM/AM, AM/PM and spectra."""

import base64
import io

import numpy as np
from matplotlib.image import imsave

from testbed.base.arrays import Array
from testbed.control.report import Report, Trace, Views
from testbed.report.chart import Chart, Raster, antenna_axis, value_axis
from testbed.report.figures import worst_first

_MOST_CURVES = 128  # antennas in one plot
_LABELLED_CELLS = 16  # up to this many antennas, a link tells its level under the pointer
_Traces = list[tuple[str, int, Trace]]  # "before" or "after", the antenna, and what it sent


def view_charts(run: Report | None) -> list[Chart]:
    """The charts that the run has data for. For a large array, they show the worst antennas."""
    if not run or not (views := run.views):
        return []
    links = views.link_db
    square = links and all(len(row) == len(links) for row in links)
    charts = [_coupling(np.array(links, float))] if square else []
    if views.before or views.after:
        traced = views.before.keys() | views.after.keys()
        order = dict.fromkeys([m for m in worst_first(run) if m in traced] + sorted(traced))
        kept = sorted(list(order)[:_MOST_CURVES])
        sides = {"before": views.before, "after": views.after}
        traces = [(side, m, each[m]) for side, each in sides.items() for m in kept if m in each]
        gain = _transfer(traces, "am-am", "AM/AM", "gain_db", "Gain (dB)", 0.2)
        phase = _transfer(traces, "am-pm", "AM/PM", "phase_deg", "Phase (degrees)", 1)
        charts += [gain, phase, _spectra(traces, views)]
        if len(kept) < len(run.antennas) - len(run.excluded):
            for chart in charts[-3:]:
                chart.note += f" Only {len(kept)} of {len(run.antennas)} antennas are drawn."
    return charts


def _coupling(link_db: Array) -> Chart:
    count = len(link_db)
    chart = Chart(
        "coupling",
        "Coupling",
        antenna_axis("Transmitting antenna", count),
        antenna_axis("Receiving antenna", count, downward=True),
        note="ADC over DAC full scale, so chain gains are included. Grey links were not measured.",
    )
    scale = value_axis("Link gain (dB)", [link_db], 4, margin=0, steps=5)
    chart.raster = Raster(
        _picture(scale.share(link_db)), _picture(np.linspace([0], [1], 64).T), scale
    )
    if count <= _LABELLED_CELLS:
        for rx, tx in np.argwhere(np.isfinite(link_db)):
            title = f"TX {tx} to RX {rx}: {link_db[rx, tx]:.1f} dB"
            chart.box([tx - 0.5, tx + 0.5], [rx - 0.5, rx + 0.5], "cell", title)
    return chart


def _picture(shares: Array) -> str:
    """A PNG data URL with one pixel for each value, transparent where the value is NaN."""
    file = io.BytesIO()
    imsave(file, shares, vmin=0, vmax=1, cmap="viridis", format="png", origin="upper")
    return "data:image/png;base64," + base64.b64encode(file.getvalue()).decode()


def _transfer(traces: _Traces, name: str, title: str, key: str, label: str, span: float) -> Chart:
    amplitudes = [[0.0], *(trace.amplitude for *_, trace in traces)]
    chart = Chart(
        name,
        title,
        value_axis("Input amplitude (DAC full scale 1)", amplitudes, 0, margin=0),
        value_axis(label, [getattr(trace, key) for *_, trace in traces], span),
        note="One curve for each antenna, relative to its mean over the waveform.",
        legend={"before": "Before", "after": "After"},
    )
    for style, antenna, trace in traces:
        heading = f"Antenna {antenna}, {style}"
        chart.line(trace.amplitude, getattr(trace, key), style, heading, antenna)
    return chart


def _spectra(traces: _Traces, views: Views) -> Chart:
    unit, rate = ("MHz", 1e-6) if views.sample_rate_hz >= 2e6 else ("kHz", 1e-3)
    rate *= views.sample_rate_hz
    levels = [trace.spectrum_db for *_, trace in traces]
    chart = Chart(
        "spectra",
        "Spectra",
        value_axis(f"Offset from the carrier ({unit})", [-rate / 2, rate / 2], 0, margin=0),
        value_axis("Density (dB, 0 in band)", levels, 10),
        note="At equal output power. ACLR leaves out the noise floor, which is lower after only "
        "because that capture is longer.",
        legend={"before": "Before", "after": "After", "band": "Adjacent channels"},
    )
    edge = rate * views.occupancy / 2
    for side in (-1, 1):
        chart.box([side * edge, side * 3 * edge], [chart.y.low, chart.y.high], "band")
    for style, antenna, trace in traces:
        count = len(trace.spectrum_db)
        offsets = rate * ((np.arange(count) + 0.5) / max(count, 1) - 0.5)
        chart.line(offsets, trace.spectrum_db, style, f"Antenna {antenna}, {style}", antenna)
    return chart
