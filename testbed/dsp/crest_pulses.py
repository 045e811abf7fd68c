"""Peak cancellation: a pulse that lies within the channel is subtracted from each peak.

See Hemphill, Summerfield, Wang and Hawke, "Peak cancellation crest factor reduction reference
design", Xilinx XAPP1033 (2007). Pulses raise new peaks beside the old, so it is done in stages.
"""

import math
from collections.abc import Sequence
from functools import cached_property

import numba
import numpy as np
from numba import types
from scipy.special import i0

from testbed.base.arrays import Array
from testbed.dsp.compiled import OPTIONS, Kernel

_STEPS = 8  # a peak is placed to within this part of a sample
_AROUND = 12  # samples on each side for interpolation, which is then flat to ±0.42 of the rate
_LOBES = 64  # of a pulse, on each side
_SKIRT = 0.7 / _LOBES  # a pulse is this much narrower than the channel, to keep its skirts inside
_AIM = 0.999  # of the level: what a peak is brought to, so that the next pulse seldom lifts it over
_STREAM_STAGES = 3
_OVERDRIVE = 4  # times the level. A wild sample would otherwise become a long and loud pulse.
_LOWEST_GATE, _NARROW_GATE = 0.55, 0.7


class Canceller:
    """Cancels peaks with pulses in a channel `width` wide at `centre`, in cycles per sample.

    confined: whether the signal stays within such a channel, which makes its peaks quick to find.
    `reach` is how many samples on each side of one have a bearing on it, in one stage.
    """

    def __init__(self, width: float, centre: float = 0.0, confined: bool = False) -> None:
        self._width, self._centre, self._half = width, centre, math.ceil(_LOBES / width)
        self._interpolators = _sincs(1, _AROUND, 6).astype(np.float32)
        # The sample nearest to a peak is at least cos(π width / 2) of it.
        self._gate = max(confined * 0.98 * math.cos(math.pi * width / 2), _LOWEST_GATE)
        self._spacing = math.ceil(0.6 / width)  # closer pulses would add up to too much
        self.reach = self._half + self._spacing + _AROUND

    def cancel(self, x: Array, level: float) -> bool:
        """One stage, in place on (N,) complex64. False if no peak was above `level`.

        Peaks between samples count. The result holds from `reach` samples inside each end. Every
        peak is found before any is cancelled, so no decision depends on an earlier one.
        """
        places, values = np.empty(len(x), np.int64), np.empty(len(x), np.complex64)
        if count := _find(x, level, self._gate, self._interpolators, places, values):
            _subtract(x, _AIM * level, self._spacing, self._pulses, places[:count], values[:count])
        return bool(count)

    @cached_property
    def _pulses(self) -> Array:
        carrier = np.exp(2j * np.pi * self._centre * _times(self._half))
        return (_sincs(self._width * (1 - _SKIRT), self._half, 4) * carrier).astype(np.complex64)


class StreamCanceller:
    """Holds a stream's peaks to a level, in a centred channel `occupancy` of the sample rate wide.

    It keeps no state: each output depends on the `reach` inputs before it and after it alone, so
    any division into blocks gives the same bits.
    """

    def __init__(self, occupancy: float) -> None:
        self._canceller = Canceller(occupancy, confined=True)
        self.reach = _STREAM_STAGES * self._canceller.reach

    def __call__(self, blocks: Sequence[Array], level: float) -> Array:
        """Consecutive (M, ·) blocks of N + 2 `reach` samples in all → the middle (M, N)."""
        length = sum(block.shape[1] for block in blocks)
        x = np.concatenate(blocks, axis=1, out=np.empty((len(blocks[0]), length), np.complex64))
        for row in x:
            _tame(row, _OVERDRIVE * level)
            for _ in range(_STREAM_STAGES):
                if not self._canceller.cancel(row, level):
                    break
        return x[:, self.reach : length - self.reach]


def warm_up() -> None:
    """Compile the loops."""
    StreamCanceller(0.5)([np.ones((1, 4 * _AROUND), np.complex64)], 0.5)


def _times(half: int) -> Array:
    """(steps + 1, 2 half + 1) the times of samples, from instants −½ to ½ around the middle one."""
    return np.arange(-half, half + 1) - np.linspace(-0.5, 0.5, _STEPS + 1)[:, None]


def _sincs(width: float, half: int, beta: float) -> Array:
    """A sinc of peak 1 under a Kaiser window, at `_times`."""
    t = _times(half)
    return np.sinc(width * t) * i0(beta * np.sqrt(1 - (t / (half + 0.5)) ** 2)) / i0(beta)


_inline = numba.njit(no_cpython_wrapper=True, forceinline=True, **OPTIONS)


@_inline
def _power(z: complex) -> float:
    return z.real * z.real + z.imag * z.imag


@_inline
def _summit(x: Array, n: int, interpolators: Array) -> tuple[int, complex]:
    """The step and the value of the largest magnitude within half a sample of x[n]."""
    best, value, stride = _STEPS // 2, x[n], _STEPS // 2
    near = x[n - _AROUND : n + _AROUND + 1]
    while stride:
        for step in (best - stride, best + stride):
            if 0 <= step <= _STEPS:
                real = imag = np.float32(0)
                for k in range(2 * _AROUND + 1):
                    real += interpolators[step, k] * near[k].real
                    imag += interpolators[step, k] * near[k].imag
                if real * real + imag * imag > _power(value):
                    best, value = step, np.complex64(complex(real, imag))
        stride //= 2
    return best, value


@_inline
def _dominant(peak: int, places: Array, values: Array, spacing: int) -> bool:
    """Whether no peak within `spacing` samples is higher, or as high and earlier."""
    at, own = places[peak] // (_STEPS + 1), _power(values[peak])
    for other in range(peak - 1, -1, -1):
        if at - places[other] // (_STEPS + 1) > spacing:
            break
        if _power(values[other]) >= own:
            return False
    for other in range(peak + 1, len(places)):
        if places[other] // (_STEPS + 1) - at > spacing:
            break
        if _power(values[other]) > own:
            return False
    return True


def _find_peaks(
    x: Array, level: float, gate: float, interpolators: Array, places: Array, values: Array
) -> int:
    """Lists the peaks above `level`, each at sample · (steps + 1) + step, and counts them."""
    count, least = 0, np.float32((gate * level) ** 2)
    inner = x[_AROUND:]
    for k in range(len(x) - 2 * _AROUND):
        own = _power(inner[k])
        if own > least:
            n = k + _AROUND
            if gate > _NARROW_GATE and (own < _power(x[n - 1]) or own < _power(x[n + 1])):
                continue  # in a narrow channel, a peak's nearest sample tops its neighbours
            step, value = _summit(x, n, interpolators)
            if _power(value) > level * level:
                places[count], values[count] = n * (_STEPS + 1) + step, value
                count += 1
    return count


def _subtract_pulses(
    x: Array, aim: float, spacing: int, pulses: Array, places: Array, values: Array
) -> None:
    """Brings each peak that tops those around it down to `aim`, and keeps its phase."""
    half = pulses.shape[1] // 2
    for peak in range(len(places)):
        if _dominant(peak, places, values, spacing):
            n, step = divmod(places[peak], _STEPS + 1)
            excess = np.complex64(values[peak] * (1 - aim / abs(values[peak])))
            under, pulse = x[max(n - half, 0) : n + half + 1], pulses[step, max(half - n, 0) :]
            for k in range(len(under)):
                under[k] -= excess * pulse[k]


def _tame_row(x: Array, most: float) -> None:
    """NaN and infinite samples become 0, and magnitudes are limited to `most`."""
    limit = np.float32(most * most)
    for n in range(len(x)):
        if not _power(x[n]) <= limit:
            size = abs(np.complex128(x[n]))
            x[n] = x[n] * (most / size) if size < math.inf else 0


_ROW, _REAL = types.complex64[::1], types.float64
_PEAKS = types.int64[::1], _ROW
_find = Kernel(_find_peaks, (_ROW, _REAL, _REAL, types.float32[:, ::1], *_PEAKS))
_subtract = Kernel(_subtract_pulses, (_ROW, _REAL, types.int64, types.complex64[:, ::1], *_PEAKS))
_tame = Kernel(_tame_row, (_ROW, _REAL))
