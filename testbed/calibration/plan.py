"""Every antenna's filter, predistorter and IQ correction, laid out for the kernel.

The kernel checks no bounds, so all that its indexing relies on is checked here.
"""

import math
from collections.abc import Sequence
from functools import lru_cache
from itertools import zip_longest
from typing import NamedTuple

import numpy as np

from testbed.base.arrays import Array
from testbed.base.errors import InputError
from testbed.calibration import kernels
from testbed.calibration.simd import LANES
from testbed.calibration.terms import LARGEST
from testbed.dsp.predistorter import Predistorter

_ROUNDING = 1 - 2**-21  # keeps a limited sample at or under the ceiling after rounding


class Plan(NamedTuple):
    """The kernel's arguments; `kernels` names the columns.

    firs: (M, 2L) float32, each filter reversed. levels: (M, …) float32. chains: (M, …) int64.
    banks: (B, …) int64, the banks of all antennas. tables: the tables of all banks, end to end.
    memory: True if any antenna that transmits has memory taps, otherwise None.
    """

    firs: Array
    levels: Array
    chains: Array
    banks: Array
    tables: Array
    memory: bool | None

    @property
    def sending(self) -> Array:
        """(M,) False for the antennas that get zeros."""
        return self.chains[:, kernels.FIRST_BANK] < self.chains[:, kernels.END_BANK]


def lay_out(filters: Array, luts: Sequence[Predistorter], image: Array, carrier: Array) -> Plan:
    """The plan for (M, L) centred filters, M predistorters, and (M,) images and carriers."""
    if not np.all(np.abs([image, carrier]) < 1):
        raise InputError("an image and a carrier must each have a magnitude under 1")
    levels = np.zeros((len(luts), kernels.LEVELS), np.float32)
    chains = np.zeros((len(luts), kernels.CHAIN), np.int64)
    banks: list[tuple[int, ...]] = []
    tables, size, half = [np.zeros(0, np.float32)], 0, filters.shape[1] // 2
    for m, (fir, lut) in enumerate(zip(filters, luts, strict=True)):
        _check(fir, lut)
        latest, earliest = max(int(lut.taps.max()), 0), min(int(lut.taps.min()), 0)
        first = len(banks)
        for place, table in _banks(lut, latest) if fir.any() else ():
            banks.append((*place, size))
            tables.append(np.append(table, np.zeros(-table.size % LANES, np.float32)))
            size += len(tables[-1])
        chains[m] = half + latest, half - earliest, first, len(banks)
        levels[m] = _levels(fir, lut, complex(image[m]), complex(carrier[m]))
    firs = np.array(filters[:, ::-1], np.complex64, order="C").view(np.float32)
    places = np.array(banks, np.int64).reshape(-1, kernels.BANK)
    pool = np.concatenate(tables, out=aligned_zeros(size))
    return Plan(firs, levels, chains, places, pool, bool(places[:, kernels.WIDTH].any()) or None)


def workspace(reach: int) -> Array:
    """One thread's scratch memory, for outputs that depend on up to `reach` other samples."""
    return aligned_zeros(kernels.ROWS, (kernels.CHUNK + reach) // LANES * LANES + 3 * LANES)


def aligned_zeros(*shape: int) -> Array:
    """float32 that starts on a cache line."""
    size = math.prod(shape)
    padded = np.zeros(size + LANES, np.float32)
    start = -padded.ctypes.data // 4 % LANES
    return padded[start : start + size].reshape(shape)


def _check(fir: Array, lut: Predistorter) -> None:
    lut.checked()
    if not all(1e-12 < level < 1e12 for level in (lut.span, lut.ceiling)):
        raise InputError("a predistorter's span and ceiling must be between 1e-12 and 1e12")
    if not (np.abs(fir).max() < LARGEST and float(np.abs(lut.tables).max()) * lut.span < 1e12):
        raise InputError("the gains of a filter or a predistorter are too large, or not finite")


def _levels(fir: Array, lut: Predistorter, image: complex, carrier: complex) -> list[float]:
    # Overdrive is first brought down to where the filter cannot overflow.
    bound = LARGEST / max(float(np.abs(fir).sum()), 1 / LARGEST)
    ceiling = float(lut.ceiling) * _ROUNDING
    # Under this magnitude, neither the ceiling nor the DAC's full scale can touch a sample.
    clear = min(ceiling, max(0.9999 * (1 - abs(image)) - abs(carrier), 0))
    # `correct_iq` in real terms: what I and Q each give, and a constant.
    scale = 1 / (1 - abs(image) ** 2)
    from_i, from_q = (1 - image) * scale, 1j * (1 + image) * scale
    terms = np.array([from_i, from_q, -(carrier.real * from_i + carrier.imag * from_q)])
    steps, corrected = lut.tables.shape[1] - 1, bool(image or carrier)
    return [bound, lut.span, steps, ceiling, clear, corrected, *terms.real, *terms.imag]


class _Run(NamedTuple):
    """Taps whose envelope delays lie close together, from `envelope` to `envelope + width − 1`.

    `signal` is the signal delay of the first, and `members` are their places among all taps.
    """

    members: Array
    signal: int
    envelope: int
    width: int


def _banks(lut: Predistorter, latest: int) -> list[tuple[tuple[int, ...], Array]]:
    """Each bank's row of `Plan.banks` but for the table's offset, and its table."""
    if not lut.taps.any():
        rows = _with_steps(lut.tables.sum(axis=0)[:, None]).astype(np.complex64)
        return [((0,) * (kernels.BANK - 1), rows.view(np.float32))]

    banks: list[tuple[tuple[int, ...], Array]] = []
    for diagonal, cross in _sort_taps(tuple(map(tuple, lut.taps.tolist()))):
        runs = [run for run in (diagonal, cross) if run]
        wide = bool(diagonal and diagonal.width > LANES // 2)
        parts = [_entries(lut, diagonal, kernels.WIDE_LANES if wide else kernels.SHORT_LANES)]
        if cross:
            parts.append(_entries(lut, cross, kernels.CROSS_LANES))
        place = (
            LANES if wide else LANES // 2,
            bool(cross),
            latest - max(run.envelope + run.width - 1 for run in runs),
            latest - min(run.envelope for run in runs),
            latest - runs[0].envelope,
            diagonal.envelope - diagonal.signal if diagonal else 0,
            latest - runs[-1].envelope,
            latest - runs[-1].signal,
        )
        banks.append((place, np.hstack(parts)))
    return banks


def _entries(lut: Predistorter, run: _Run | None, lanes: Array) -> Array:
    """The tables of a run, each in the lanes of its envelope delay, with their steps."""
    entries = np.zeros((lanes.size, lut.tables.shape[1]), np.float32)
    if run:
        for tap in run.members:
            real, imag = lanes[:, int(lut.taps[tap, 1]) - run.envelope]
            entries[real] += lut.tables[tap].real
            entries[imag] += lut.tables[tap].imag
    return _with_steps(entries.T)


def _with_steps(entries: Array) -> Array:
    """(K, N) → (K, 2N): each entry, then the step to the next. The last one's is zero."""
    return np.hstack([entries, np.diff(entries, axis=0, append=entries[-1:])])


@lru_cache(maxsize=64)
def _sort_taps(taps: tuple[tuple[int, int], ...]) -> list[tuple[_Run | None, _Run | None]]:
    """Sorts taps into few banks, the fullest runs first. A bank has up to two runs.

    In its diagonal, the signal delay goes up with the envelope delay. Its cross terms share one
    signal delay, and go only with a diagonal whose two delays are equal.
    """
    signal, envelope = np.array(taps).T
    left = np.ones(len(taps), bool)
    crosses, aligned, others = [], [], []
    while left.any():
        choices = [
            (left & (key == key[t]) & (envelope >= e) & (envelope < e + lanes), lanes, t)
            for key, lanes in ((signal, LANES // 2), (signal - envelope, kernels.WIDEST))
            for t, e in zip(np.flatnonzero(left), envelope[left], strict=True)
        ]
        members, lanes, t = max(choices, key=lambda choice: np.count_nonzero(choice[0]))
        left &= ~members
        width = int(envelope[members].max() - envelope[t]) + 1
        run = _Run(np.flatnonzero(members), int(signal[t]), int(envelope[t]), width)
        if lanes < kernels.WIDEST:
            crosses.append(run)
        elif run.signal == run.envelope:
            aligned.append(run)
        else:
            others.append(run)
    return [*zip_longest(aligned, crosses), *((run, None) for run in others)]
