"""From aligned captures of a user's waveform to one amplifier's output and its figures.

Captures are dealt alternately into two halves. Their weighted mean is the output, as in
maximal-ratio combining, and their difference is noise as strong as that in the mean. So whatever
does not repeat with the waveform is measured, and is subtracted from each figure. The method, and
the rule for when a figure is only a bound, are ours.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import fft, linalg, ndimage

from testbed.base.arrays import Array, db, power
from testbed.calibration.measurement import ARRAYS, Measurement
from testbed.control.estimate.channel import Channel
from testbed.dsp.interference import LSB
from testbed.dsp.metrics import Figure

STEPS = 32  # of amplitude, in AM/AM and AM/PM
_REACH = 24  # samples to either side, of the filter that counts as linear
_WEAKEST = 0.02  # the share of x's energy, in its weakest samples, that sets the output's scale
_RESOLVED = 10**0.1  # a figure whose bound is further off than this 1 dB is given as the bound
_CLEAR = 100.0  # a figure over its noise, beyond which more captures would add nothing
_FEW_CAPTURES, _MANY_CAPTURES = 4, 12
_SIGNED_OFF = [0, 1, 3]  # of `_errors`: both adjacent channels, and the error in the main one
_ROUNDING = 1.2 * LSB**2 / 6  # the most that a 12-bit DAC's rounding adds to a tone


@dataclass(frozen=True)
class Flaws:
    """What the observation receivers may add that repeats, as amplitudes relative to the signal.

    image: their IQ image. compression: the gain that they lose at the peak, beyond what was undone.
    leakage: the DAC's samples, which reach a receiver on the same board past the amplifier.
    response: the error in their links' responses.
    """

    image: float
    compression: float
    leakage: float
    response: float


@dataclass(frozen=True, eq=False)
class Average:
    """(N,) the mean of an antenna's captures, and noise as strong as that in the mean."""

    mean: Array
    null: Array

    @classmethod
    def of(cls, totals: Array, weights: Array) -> "Average":
        """From the (2, N) sums of `Periods.total` and of `Periods.weight` over each half."""
        halves, weight = totals / weights, weights.sum(axis=0)
        null = (halves[0] - halves[1]) * np.sqrt(weights.prod(axis=0)) / weight
        return cls(totals.sum(axis=0) / weight, null)

    def is_enough(self, x: Array, channel: Channel, captures: int, limits: Array | None) -> bool:
        """Whether the noise is far below every figure, or after many captures resolves the ACLR.

        limits: (3,) on each side's leakage and on the error in the channel, over the power there.
            With them, a few captures are enough once the noise cannot change the verdict.
        """
        value, noise = _errors(x, self.mean, channel), _errors(x, self.null, channel)
        if np.all(value > _CLEAR * noise):
            return True
        if captures < (_MANY_CAPTURES if limits is None else _FEW_CAPTURES):
            return False
        margin, own = _noise_margin(x, self.mean, self.null, channel), value - noise
        if limits is not None:
            most, least = (own + margin)[_SIGNED_OFF], (own - margin)[_SIGNED_OFF]
            allowed = limits * channel.powers(self.mean)[1]
            if np.all(most < allowed / 2) or np.any(least > 2 * allowed):
                return True
        resolved = margin[:2].max() < (_RESOLVED - 1) / 2 * own[:2].max()
        return bool(resolved and captures >= _MANY_CAPTURES)

    def channel_power(self, channel: Channel) -> float:
        """The power of `mean` in the main channel, without the carrier and the noise."""
        both = (channel.powers(each - each.mean())[1] for each in (self.mean, self.null))
        return float(np.subtract(*both))


def describe(
    x: Array,
    wanted: Array,
    dac: Array,
    seen: Average,
    flaws: Flaws,
    responses: Array,
    channel: Channel,
) -> dict[str, Any]:
    """One antenna's row of each array in `Measurement`, and its "worst" case.

    That is (3,): the most that each side's leakage and the error in the channel can be, over the
    signal's power.

    x, dac: (N,) the waveform, and what the DAC was given for it.
    wanted: (N,) what errors are counted against: x, or x before its crest factor was reduced.
    responses: (R, N) those of the antenna's best links, at each FFT bin.
    """
    x, reach = x.astype(complex), min(_REACH, len(x) // 64)
    y = _unfiltered(x, seen.mean, reach)
    signal = y - np.mean(y - x * _gain(x, y))  # without the carrier
    scale = 1 / _weak_signal_gain(x, signal)
    y, signal, null = y * scale, signal * scale, seen.null * scale
    amplitude, gains = _curve(x, signal)

    strays = [
        flaws.image * y.conj(),
        flaws.compression * y * np.abs(y / np.abs(y).max()) ** 2,
        flaws.leakage * (dac / _gain(x, dac) - y),
    ]
    value, noise = _errors(wanted, y, channel), _errors(wanted, null, channel)
    added, crossed = np.sum([_effect(wanted, y, stray, channel) for stray in strays], axis=0)
    if reach < _REACH:  # too short a filter leaves the links' errors in
        added[2:] += flaws.response**2 * power(y)
    if _is_ambiguous(x):  # averaging then loses the DAC's rounding, which is white
        width = channel.width
        added += _ROUNDING / abs(_gain(x, dac)) ** 2 * np.array([width, width, 1, width])
    estimate = np.maximum(value - noise, 0)
    bound = estimate + _noise_margin(wanted, y, null, channel) + added + crossed
    common, at_most = _common_response(y, responses, channel)
    estimate[:2] *= np.sqrt(common)
    bound[:2] *= np.maximum(common, 1)
    unsure = np.r_[np.maximum(at_most / np.maximum(common, 1), 1), 1]

    linear, main = wanted * _gain(wanted, y), channel.powers(y)[1]
    signals = np.array([main, main, power(linear), channel.powers(linear)[1], main])
    estimate, bound, floor = (
        np.r_[each, each[:2].max()] / (signals + 1e-30) for each in (estimate, bound, noise + added)
    )
    lower, upper, nmse, evm, aclr = (
        Figure(own, False, most) if most < _RESOLVED * own else Figure(most, True, most)
        for own, most in zip(estimate, bound, strict=True)
    )
    return {
        "worst": bound[_SIGNED_OFF] * unsure,
        "output": y.astype(np.complex64),
        "aclr_db": -aclr.db,
        "aclr_lower_db": -lower.db,
        "aclr_upper_db": -upper.db,
        "nmse_db": nmse.db,
        "evm_percent": 100 * np.sqrt(evm.value),
        "aclr_floor_db": -db(floor[4]),
        "aclr_lower_floor_db": -db(floor[0]),
        "aclr_upper_floor_db": -db(floor[1]),
        "nmse_floor_db": db(floor[2]),
        "evm_floor_percent": 100 * np.sqrt(floor[3]),
        "aclr_is_bound": aclr.at_floor,
        "aclr_lower_is_bound": lower.at_floor,
        "aclr_upper_is_bound": upper.at_floor,
        "nmse_is_bound": nmse.at_floor,
        "evm_is_bound": evm.at_floor,
        "amplitude": amplitude,
        "am_am_db": db(np.abs(gains) ** 2),
        "am_pm_deg": np.degrees(np.angle(gains)),
    }


def own_errors(wanted: Array, x: Array, channel: Channel) -> Array:
    """(3,) each side's leakage of (N,) samples and their error in the channel, over their power."""
    return np.asarray(_errors(wanted, x, channel)[_SIGNED_OFF] / (channel.powers(x)[1] + 1e-30))


def gather(
    rows: Mapping[int, Mapping[str, Any]], shape: tuple[int, ...], channel: Channel, rate_hz: float
) -> Measurement:
    """The `Measurement` of (M, N) samples, from `describe` of the antennas that were measured."""
    arrays: dict[str, Any] = {}
    for name in ARRAYS:
        if name == "output":
            arrays[name] = np.full(shape, np.nan, np.complex64)
        elif name.startswith("am"):
            arrays[name] = np.full((shape[0], STEPS), np.nan)
        else:
            arrays[name] = np.full(shape[0], False if name.endswith("is_bound") else np.nan)
        for antenna, row in rows.items():
            arrays[name][antenna] = row[name]
    return Measurement(
        **arrays,
        occupancy=channel.width,
        sample_rate_hz=rate_hz,
        channel_spacing_hz=channel.spacing * rate_hz,
    )


def _gain(x: Array, y: Array) -> complex:
    """The least-squares gain from x to y, beside a constant."""
    varying = x - x.mean()
    return complex(np.vdot(varying, y) / np.vdot(varying, varying))


def _is_ambiguous(x: Array) -> bool:
    """Whether x matches itself at several delays, as one tone or evenly spaced tones do."""
    size = np.abs(fft.fftshift(fft.fft(x)))
    return bool(np.gcd.reduce(np.diff(np.flatnonzero(size > size.max() / 100))) != 1)


def _weak_signal_gain(x: Array, y: Array) -> complex:
    size = np.abs(x) ** 2
    rising = np.sort(size)
    weak = size <= 1.05 * rising[np.searchsorted(np.cumsum(rising), _WEAKEST * rising.sum())]
    return complex(np.vdot(x[weak], y[weak]) / size[weak].sum())


def _curve(x: Array, y: Array) -> tuple[Array, Array]:
    """(STEPS,) the rms of |x| in each step, and the least-squares gain there; NaN if empty."""
    counted = np.abs(x) > np.abs(x).max() / 100  # a zero crossing has no gain
    x, y, size = x[counted], y[counted], np.abs(x[counted])
    step = np.minimum((size * (STEPS / size.max())).astype(int), STEPS - 1)
    cross = y * x.conj()
    count, energy, real, imaginary = (
        np.bincount(step, each, STEPS) for each in (None, size**2, cross.real, cross.imag)
    )
    with np.errstate(invalid="ignore"):
        return np.sqrt(energy / count), (real + 1j * imaginary) / energy


def _unfiltered(x: Array, y: Array, reach: int) -> Array:
    """y, less what a filter of ± `reach` taps adds to x within x's own band.

    The filter is fitted in turn with a memoryless curve, so that it takes none of that distortion.
    """
    spectrum = fft.fft(x)
    spectrum[0] = 0
    density = ndimage.uniform_filter1d(np.abs(spectrum) ** 2, len(x) // 256 + 1, mode="wrap")
    spectrum *= density > density.max() / 100
    lags, own = np.arange(-reach, reach + 1), fft.ifft(np.abs(spectrum) ** 2)
    inverse = linalg.pinvh(own[lags[:, None] - lags], rtol=1e-9)
    for _ in range(3):
        amplitude, gains = _curve(x, y - np.mean(y - x * _gain(x, y)))
        known = np.isfinite(gains)
        rest = y - x * np.interp(np.abs(x), amplitude[known], gains[known])
        taps = np.zeros(len(x), complex)
        taps[lags] = inverse @ fft.ifft(fft.fft(rest) * spectrum.conj())[lags]
        y = y - fft.ifft(fft.fft(taps) * spectrum)
    return y


def _error(x: Array, y: Array) -> Array:
    error = y - x * _gain(x, y)
    return np.asarray(error - error.mean())


def _powers(y: Array, error: Array, channel: Channel) -> Array:
    lower, _, upper = channel.powers(y)
    return np.array([lower, upper, power(error), channel.powers(error)[1]])


def _errors(x: Array, y: Array, channel: Channel) -> Array:
    """(4,) y's power in each adjacent channel, then its error's in all and in the main channel."""
    return _powers(y, _error(x, y), channel)


def _noise_margin(x: Array, y: Array, null: Array, channel: Channel) -> Array:
    """(4,) how far noise may move `_errors` of y, once its own power has been subtracted.

    That is three standard deviations of its beat with y, and a sixteenth of that power.
    """
    noise = fft.fft(_error(x, null), norm="forward")
    beats = fft.ifft(fft.fft([y, _error(x, y)]) * noise)
    return 3 * np.sqrt(2 * _powers(beats[0], beats[1], channel)) + _errors(x, null, channel) / 16


def _effect(x: Array, y: Array, stray: Array, channel: Channel) -> tuple[Array, Array]:
    """(4,) `_errors` of a stray signal alone, and the most that its beat with y adds to them."""
    plain, alone = _errors(x, y, channel), _errors(x, stray, channel)
    beats = [_errors(x, y + turn * stray, channel) - plain - alone for turn in (1, 1j)]
    return alone, np.hypot(*beats)


def _common_response(y: Array, responses: Array, channel: Channel) -> tuple[Array, Array]:
    """(2,) the power gain in each adjacent channel, over the main one, that all links share.

    No measurement tells whether it is the transmitter's, and so part of the true ACLR, or the
    receivers'. The figure counts half of it in decibels, and its bound the worse of the two cases.
    It also returns the most that the transmitter's can be: the links' mean, plus two standard
    errors.
    """
    received = fft.ifft(fft.fft(y) * responses)
    powers = np.log([channel.powers(each) + 1e-30 for each in (y, *received)])
    change = (powers[1:] - powers[0])[:, ::2] - (powers[1:] - powers[0])[:, 1:2]
    most = change.mean(axis=0) + 2 * change.std(axis=0) / np.sqrt(max(len(change) - 1, 1))
    return np.exp(np.clip(0, change.min(axis=0), change.max(axis=0))), np.exp(most)
