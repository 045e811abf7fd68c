"""AM/AM, AM/PM and spectrum plots of a fitted amplifier, and of its predistorter."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from testbed.base.arrays import Array, db
from testbed.dsp.spectrum import Channel, density
from testbed.fit.fitting import Fit
from testbed.fit.predistortion import Predistortion

_NAMES = {"am_am": "AM/AM", "am_pm": "AM/PM", "spectrum": "Spectrum"}
_POINTS = 8000
_SAMPLES = 2**17
_MEASURED, _MODEL, _INPUT, _ERROR = "#0072b2", "#e69f00", "#777777", "#cc79a7"
_PREDISTORTED = "#009e73"


def amplifier_figures(fit: Fit, title: str, sample_rate_hz: float | None) -> dict[str, Figure]:
    """The AM/AM, AM/PM and spectrum plots, by name."""
    x, y, used = fit.pair.x, fit.pair.y, fit.pair.used
    first = int(used.argmax())
    if len(x) > _SAMPLES:  # the segment around the highest peak stands for the rest
        first = int(np.clip(np.argmax(np.abs(x) * used) - _SAMPLES // 2, 0, len(x) - _SAMPLES))
    x, y, used = (each[first : first + _SAMPLES] for each in (x, y, used))
    predicted, good = fit.predict(x), np.flatnonzero(used)
    # An even spread of samples, and the rare peaks, where compression shows.
    shown = np.union1d(good[:: len(good) // _POINTS + 1], good[np.argsort(np.abs(x[good]))[-30:]])
    samples = x[shown], y[shown], predicted[shown]
    quality = f"{fit.model} model, held-out NMSE {fit.amplifier.nmse_db:.1f} dB"
    figures = {name: _figure(f"{heading}: {quality}", title) for name, heading in _NAMES.items()}
    am_am, am_pm, spectrum = (figure.axes[0] for figure in figures.values())
    _am_am(am_am, *samples, fit.amplifier.gain)
    _am_pm(am_pm, *samples, fit.amplifier.gain)
    _spectrum(spectrum, fit.amplifier.gain * x, y, predicted, used, sample_rate_hz)
    for axes in (am_am, am_pm, spectrum):
        axes.legend(markerscale=5, fontsize=9, loc="upper left" if axes is am_am else "upper right")
    return figures


def predistortion_figure(
    found: Predistortion, channel: Channel, title: str, sample_rate_hz: float | None
) -> Figure:
    """The model's output spectrum without the predistorter and with it."""
    heading = "Predistortion: predicted, not measured"
    if found.least_aclr_db is not None:
        heading += f"; expect an ACLR of about {found.least_aclr_db:.0f} dB or better"
    figure = _figure(heading, title)
    axes = figure.axes[0]
    unit = _frequency_axis(axes, sample_rate_hz)
    top, lowest = density(found.captured.output)[1].max(), 0.0
    for name, each, colour in (
        ("as captured", found.captured, _MEASURED),
        ("backed off to the same power", found.backed_off, _INPUT),
        ("predistorted", found.predistorted, _PREDISTORTED),
    ):
        frequencies, powers = density(each.output)
        aclr = "" if each.aclr_db is None else f", ACLR {each.aclr_db:.1f} dB"
        axes.plot(unit * frequencies, db(powers / top), lw=1.2, color=colour, label=name + aclr)
        lowest = min(lowest, np.percentile(db(powers / top), 10))
    edges = unit * (channel.centre + np.array([-0.5, 0.5]) * channel.width)
    axes.axvspan(*edges, color=_INPUT, alpha=0.12, lw=0, label="channel")
    axes.set_ylim(max(lowest - 10, -130), 35)
    axes.set_ylabel("Predicted power density (dB)")
    axes.legend(fontsize=9, loc="upper center", ncols=2)
    return figure


def _figure(heading: str, title: str) -> Figure:
    """A figure with one empty plot. The `title` is the user's text, and may be cut short."""
    title = "".join(each if each.isprintable() else "?" for each in title)
    title = title if len(title) <= 80 else f"{title[:39]}…{title[-40:]}"
    figure = Figure((7, 4.6), 130, layout="constrained")
    axes = figure.subplots()
    axes.set_title(f"{heading}\n{title}", fontsize=10, parse_math=False)
    axes.grid(alpha=0.3)
    return figure


def _dots(axes: Axes, x: Array, measured: Array, modelled: Array) -> None:
    axes.plot(np.abs(x), measured, ".", ms=2.5, color=_MEASURED, mew=0, label="measured")
    axes.plot(np.abs(x), modelled, ".", ms=1.5, color=_MODEL, mew=0, label="model")
    axes.set_xlabel("Input magnitude")
    axes.set_xlim(left=0)


def _am_am(axes: Axes, x: Array, y: Array, predicted: Array, gain: complex) -> None:
    _dots(axes, x, np.abs(y), np.abs(predicted))
    ends = np.array([0, np.abs(x).max()])
    axes.plot(ends, abs(gain) * ends, "--", lw=1, color=_INPUT, label="small-signal gain")
    axes.set_ylabel("Output magnitude")
    axes.set_ylim(0, 1.15 * np.abs(y).max())


def _am_pm(axes: Axes, x: Array, y: Array, predicted: Array, gain: complex) -> None:
    measured, modelled = (np.angle(each * np.conj(gain * x), deg=True) for each in (y, predicted))
    _dots(axes, x, measured, modelled)
    # Near zero the phase is all noise, and would set the scale.
    clear = measured[np.abs(x) > 0.15 * np.abs(x).max()]
    margin = max(0.25 * np.ptp(clear), 0.5)
    axes.set_ylim(clear.min() - margin, clear.max() + margin)
    axes.set_ylabel("Phase from the small-signal gain (degrees)")


def _spectrum(
    axes: Axes, linear: Array, y: Array, predicted: Array, used: Array, sample_rate_hz: float | None
) -> None:
    # Where samples were left out, the error of the rest stands in for theirs.
    error = (y - predicted) * used / np.sqrt(used.mean())
    frequencies, measured = density(predicted + error)
    top, unit = measured.max(), _frequency_axis(axes, sample_rate_hz)
    for samples, width, colour, label in (
        (linear, 1, _INPUT, "input × gain"),
        (predicted + error, 2, _MEASURED, "measured"),
        (predicted, 1, _MODEL, "model"),
        (error, 1, _ERROR, "error"),
    ):
        levels = db(density(samples)[1] / top)
        axes.plot(unit * frequencies, levels, lw=width, color=colour, label=label)
    axes.set_ylim(max(np.percentile(levels, 5) - 10, -130), 8)
    axes.set_ylabel("Power density (dB from the measured peak)")


def _frequency_axis(axes: Axes, sample_rate_hz: float | None) -> float:
    """Set up the x axis, and return the sample rate in its unit."""
    unit = (sample_rate_hz or 1e6) / 1e6
    axes.set_xlim(-unit / 2, unit / 2)
    axes.set_xlabel("Frequency (MHz)" if sample_rate_hz else "Frequency (cycles per sample)")
    return unit
