"""The predistorter for a modelled amplifier, and the linearity that the model predicts with it.

It is the array's predistorter, found by the iterative learning control of `dsp.refine`, with the
model in place of the amplifier and its observation receivers.
"""

import json
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import fft, ndimage

from testbed.base.arrays import Array, db, power
from testbed.dsp import polynomial, refine
from testbed.dsp.fourier import signed_bins, taper
from testbed.dsp.predistorter import Predistorter
from testbed.dsp.resample import advance, continued
from testbed.dsp.search import find_any_delay
from testbed.dsp.spectrum import Channel
from testbed.fit import aclr_bound
from testbed.fit.fitting import Fit

Model = Callable[[Array], Array]  # the output for one period of a cyclic input

_HEADROOM_DB = 0.3  # below the highest output, left for the corrections of memory
_TABLE_SIZE = 1024
_ROUNDS = 6
_FLAT = 1e-4  # an NMSE below this needs no second try
_PIECE, _PIECES, _FADE = 1024, 8, 64
_MAX_JUDGED = 2**16
_EQUALISER_REACH = 32
_MARGIN = 64  # more than any tap of the predistorter, or of a model, reaches


@dataclass(frozen=True, eq=False)
class Prediction:
    """The model's `output` for up to 2¹⁶ samples around the waveform's peak, and its figures.

    They count the modelled amplifier alone: no noise, no quantisation, no error of the model.

    aclr_db: the channel over the worse of two adjacent ones of the same width, which touch it;
        None if they do not fit within the sample rate.
    evm_percent: the error within the channel, after one complex gain and one delay.
    equalised_evm_percent: the same after a linear equaliser of 65 taps, as a receiver has.
    power_db: the mean output power, relative to that for the captured input.
    """

    output: Array
    aclr_db: float | None
    evm_percent: float
    equalised_evm_percent: float
    power_db: float


@dataclass(frozen=True, eq=False)
class Predistortion:
    """waveform = peak · predistorter(scale · x / peak), in the units of the input capture.

    scale: brings the peaks to what the amplifier can give; it is under 1 if that compresses.
    captured: the prediction for x as it was. backed_off: for x scaled to the output power that
    `predistorted` has, which is the fair comparison. input_aclr_db: that of x itself, which no
    predistorter betters. least_aclr_db: an estimated lower bound on the real amplifier's ACLR for
    `waveform`, which counts the model's error.
    """

    predistorter: Predistorter
    peak: float
    scale: float
    waveform: Array
    input_aclr_db: float | None
    captured: Prediction
    backed_off: Prediction
    predistorted: Prediction
    least_aclr_db: float | None


def predistort(fit: Fit, x: Array, channel: Channel) -> Predistortion:
    """Linearise the fitted amplifier for the waveform x, (N,).

    No sample of the result exceeds the model's `peak`: nothing is known of the amplifier beyond it.
    """
    model, peak, memory = partial(fit.predict, cyclic=True), fit.amplifier.peak, fit.memory
    v = x / peak
    training = _training_signal(v)
    plant, curve = _normalised(lambda u: model(peak * u), training / max(np.abs(training).max(), 1))
    base = polynomial.invert(curve, _HEADROOM_DB, _TABLE_SIZE)
    scale = base.limit / np.abs(v).max()
    training = scale * training
    predistorter, error = _refined(base, curve, plant, training, memory)
    if memory and error > _FLAT:
        # The taps cannot undo a long echo, and trying costs ACLR: leave it to the receiver.
        other, _ = _refined(base, curve, _equalised(plant, len(training)), training, memory)
        flat_db, other_db = (
            channel.aclr_db(plant(each(training))) for each in (predistorter, other)
        )
        if flat_db and other_db and other_db > flat_db + 2:
            predistorter = other
    waveform = peak * predistorter(_padded(scale * v))[_MARGIN:-_MARGIN]

    start = int(np.clip(np.abs(x).argmax() - _MAX_JUDGED // 2, 0, max(len(x) - _MAX_JUDGED, 0)))
    wanted, sent = x[start : start + _MAX_JUDGED], waveform[start : start + _MAX_JUDGED]

    def through(u: Array) -> Array:
        return model(_padded(u))[_MARGIN:-_MARGIN]

    before, after = through(wanted), through(sent)
    plain, drive = before, 1.0
    for _ in range(3):
        drive *= np.sqrt(power(after) / power(plain))
        plain = through(drive * wanted)
    captured, backed_off, predistorted = (
        _prediction(wanted, y, channel, power(before)) for y in (before, plain, after)
    )
    spare = _MARGIN - aclr_bound.REACH
    least_db = aclr_bound.least_aclr_db(fit, channel, _padded(sent)[spare:-spare], after)
    own_db = channel.aclr_db(wanted)
    return Predistortion(
        predistorter, peak, scale, waveform, own_db, captured, backed_off, predistorted, least_db
    )


def _padded(x: Array) -> Array:
    """x continued past its ends, cyclically if it was made to be played in a loop."""
    wrapped = np.pad(x, _MARGIN, "wrap")
    roughness = np.abs(np.diff(wrapped[: 2 * _MARGIN + 4096], 8))
    seam = roughness[_MARGIN - 8 : _MARGIN].max()
    return wrapped if seam <= 2 * roughness[_MARGIN:].max(initial=0) else continued(x, _MARGIN)


def _training_signal(v: Array) -> Array:
    """The loudest pieces of v, faded into one another, as one period of a cyclic signal."""
    size = min(_PIECE, len(v))
    starts = np.minimum(np.arange(0, len(v), size - 4 * _FADE or size), len(v) - size)
    levels = ndimage.maximum_filter1d(np.abs(v), max(size - 2 * _FADE, 1))[starts + size // 2]
    pieces = v[starts[np.argsort(-levels)[:_PIECES], None] + np.arange(size)]
    return (pieces * taper(size, _FADE)).ravel()


def _normalised(model: Model, u: Array) -> tuple[Model, polynomial.Curve]:
    """The model without its delay and its small-signal gain, and its memoryless curve."""
    y = model(u)
    delay = find_any_delay(fft.fft(y) * fft.fft(u).conj(), signed_bins(len(u)), len(u), reach=4)
    y = advance(y, delay)
    curve = polynomial.fit_curve(u, y)
    gain = np.vdot(curve(u), y) / np.vdot(curve(u), curve(u))
    return lambda sent: advance(model(sent), delay) / gain, curve


def _equalised(plant: Model, length: int) -> Model:
    """The plant without its small-signal frequency response, for periods of `length`."""
    response = fft.fft(plant(np.r_[1e-6, np.zeros(length - 1, complex)])) / 1e-6
    inverse = response.conj() / np.maximum(np.abs(response) ** 2, 0.1)
    return lambda sent: fft.ifft(fft.fft(plant(sent)) * inverse)


def _refined(
    base: Predistorter, curve: polynomial.Curve, plant: Model, x: Array, memory: bool
) -> tuple[Predistorter, float]:
    """The best of a few rounds of the closed loop, and its NMSE as a ratio."""
    base = current = replace(base, ceiling=1.0)
    sizes = (*refine.MEMORYLESS, *refine.MEMORY) if memory else refine.MEMORYLESS
    rounds = []
    for _ in range(_ROUNDS):
        sent = current(x)
        error = plant(sent) - x
        rounds.append((power(error), current))
        if len(rounds) == _ROUNDS or (len(rounds) > 1 and rounds[-1][0] > 0.9 * rounds[-2][0]):
            break
        current = refine.refine(base, curve, [refine.learn(curve, x, sent, error, 0.0)], sizes)[0]
    least, best = min(rounds, key=lambda each: each[0])
    return best, float(least / power(x))


def _prediction(x: Array, y: Array, channel: Channel, reference_power: float) -> Prediction:
    plain, equalised = (100 * channel.evm(x, y, reach) for reach in (0, _EQUALISER_REACH))
    return Prediction(
        y, channel.aclr_db(y), plain, equalised, float(db(power(y) / reference_power))
    )


def predistorter_json(found: Predistortion) -> str:
    """Look-up tables in the units of the input capture, for any program to apply:

        v = scale · x, with its magnitude limited to span
        u[n] = Σₜ v[n − sₜ] · Lₜ(|v[n − eₜ]|²), with its magnitude limited to ceiling

    `taps` has the rows [s, e]. Each table has [real, imaginary] at equal steps of power from 0
    to span², and is interpolated linearly. The amplifier is linear while |v| ≤ limit.
    """
    tables = found.predistorter
    document = {
        "format": "testbed-predistorter",
        "version": 1,
        "scale": float(found.scale),
        "span": found.peak * tables.span,
        "limit": found.peak * tables.limit,
        "ceiling": found.peak * tables.ceiling,
        "taps": tables.taps.tolist(),
        "tables": [
            [[round(z.real, 8), round(z.imag, 8)] for z in t] for t in tables.tables.tolist()
        ],
    }
    return json.dumps(document, separators=(",", ":"), allow_nan=False) + "\n"
