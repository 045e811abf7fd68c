"""One antenna's filter and predistorter, laid out for the kernels.

The kernels check no bounds, so all that their indexing relies on is checked here.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from testbed.base.arrays import Array
from testbed.base.errors import InputError
from testbed.calibration import kernels
from testbed.calibration.simd import LANES
from testbed.dsp.predistorter import Predistorter

_LARGEST = 1e18  # a magnitude whose square fits float32
_MAX_ENTRIES = 2**20  # float32 still resolves a place between two of them
_ROUNDING = 1 - 2**-21  # keeps a limited sample at or under the ceiling after rounding


class Chain:
    """Output n depends on the inputs from n − `behind` to n + `ahead`."""

    def __init__(self, fir: Array, lut: Predistorter, image: complex, carrier: complex) -> None:
        _check(fir, lut)
        latest, earliest = max(int(lut.taps.max()), 0), min(int(lut.taps.min()), 0)
        self.behind, self.ahead = len(fir) // 2 + latest, len(fir) // 2 - earliest
        self._silent = not fir.any()
        # Overdrive is first brought down to where the filter cannot overflow.
        bound = _LARGEST / max(float(np.abs(fir).sum()), 1 / _LARGEST)
        levels = (bound, float(lut.span), lut.tables.shape[1] - 1.0, float(lut.ceiling) * _ROUNDING)
        levels += _affine(image, carrier)  # type: ignore[assignment]
        common = (np.array(fir[::-1], np.complex64).view(np.float32), levels)
        self._kernel: Callable[..., None]
        self._plan: tuple[Any, ...]
        if lut.taps.any():
            self._kernel = kernels.memory
            self._plan = (*common, *_banks(lut, latest), self.behind + self.ahead)
        else:
            self._kernel = kernels.memoryless
            self._plan = (*common, _slopes(lut.tables.sum(axis=0)))

    def __call__(
        self, signal: tuple[Array, ...], first: int, out: Array, int16: bool, work: "Workspace"
    ) -> None:
        """Fills `out` with the outputs from `first` on; the signal is its parts end to end."""
        if self._silent:
            out[:] = 0
        else:
            self._kernel(signal, first - self.behind, out, int16, work.rows, work.index, self._plan)


class Workspace:
    """Scratch memory for chains with `behind + ahead` up to `reach`, for one thread at a time."""

    def __init__(self, reach: int) -> None:
        length = (kernels.CHUNK + reach) // LANES * LANES + 3 * LANES
        self.rows = _aligned_zeros(kernels.ROWS, length)
        self.index = self.rows[kernels.INDEX_ROW].view(np.int32)


def _aligned_zeros(*shape: int) -> Array:
    """float32 that starts on a cache line."""
    size = math.prod(shape)
    spare = np.zeros(size + LANES, np.float32)
    start = -spare.ctypes.data // 4 % LANES
    return spare[start : start + size].reshape(shape)


def _check(fir: Array, lut: Predistorter) -> None:
    taps, tables = lut.taps, lut.tables
    if not (
        tables.ndim == 2
        and len(tables) >= 1
        and 2 <= tables.shape[1] <= _MAX_ENTRIES
        and taps.shape == (len(tables), 2)
        and taps.dtype.kind in "iu"
    ):
        raise InputError(
            "a predistorter needs (T, 2) integer taps and (T, K) tables with K at least 2, "
            f"not {taps.shape} and {tables.shape}"
        )
    if not all(1e-12 < level < 1e12 for level in (lut.span, lut.ceiling)):
        raise InputError("a predistorter's span and ceiling must be between 1e-12 and 1e12")
    if not (np.abs(fir).max() < _LARGEST and float(np.abs(tables).max()) * lut.span < 1e12):
        raise InputError("the gains of a filter or a predistorter are too large, or not finite")


def _affine(image: complex, carrier: complex) -> tuple[float, ...]:
    """`correct_iq` in real terms: I's gains from I and Q and its offset, then Q's."""
    if not (abs(image) < 1 and abs(carrier) < 1):
        raise InputError("an image and a carrier must each have a magnitude under 1")
    scale = 1 / (1 - abs(image) ** 2)
    from_i, from_q = (1 - image) * scale, 1j * (1 + image) * scale
    offset = -(carrier.real * from_i + carrier.imag * from_q)
    return from_i.real, from_q.real, offset.real, from_i.imag, from_q.imag, offset.imag


def _slopes(table: Array) -> Array:
    """Flat rows of four floats: an entry, and the step to the next."""
    rows = _aligned_zeros(len(table), 4)
    rows.view(np.complex64)[:] = np.stack([table, np.diff(table, append=table[-1])], axis=1)
    return rows.ravel()


def _banks(lut: Predistorter, latest: int) -> tuple[Array, Array]:
    """Sorts the taps into few banks, the fullest first, and returns their tables and places.

    A bank's taps have envelope delays within one vector's width, and share either the signal
    delay or its distance from the envelope delay.
    """
    signal, envelope = lut.taps.astype(np.int64).T
    left = np.ones(len(signal), bool)
    found = []
    while left.any():
        choices = [
            (left & (key == key[t]) & (envelope >= e) & (envelope < e + LANES), diagonal, t)
            for diagonal, key in enumerate((signal, signal - envelope))
            for t, e in zip(np.flatnonzero(left), envelope[left], strict=True)
        ]
        found.append(max(choices, key=lambda choice: np.count_nonzero(choice[0])))
        left &= ~found[-1][0]

    # The last entry is stored twice, since a sample at the span also reads the one after it.
    padded = np.concatenate([lut.tables, lut.tables[:, -1:]], axis=1)
    tables = _aligned_zeros(len(found), padded.shape[1], 2, LANES)
    places = []
    for table, (members, diagonal, first) in zip(tables, found, strict=True):
        lanes = envelope[members] - envelope[first]
        for lane, gains in zip(lanes, padded[members], strict=True):
            table[:, 0, lane] += gains.real
            table[:, 1, lane] += gains.imag
        places.append((diagonal, lanes.max() + 1, latest - envelope[first], latest - signal[first]))
    return tables.reshape(len(found), -1), np.array(places, np.int64)
