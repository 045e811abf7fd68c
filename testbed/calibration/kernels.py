"""The compiled loops of the TX path.

A signal is taken in chunks that stay in the first-level cache, and each chunk in a few passes over
separate real and imaginary rows. Rows are padded to whole vectors, so every sample meets the same
arithmetic wherever a block starts or ends: that is what makes streams bit-identical. Stored
calibrations must keep giving the same bits too, so the order of that arithmetic is fixed.
`plan.py` lays out and checks the arguments.
"""

import threading
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numba
import numpy as np
from numba import types

from testbed.base.arrays import Array
from testbed.calibration import simd
from testbed.calibration.simd import LANES, load, muladd, negative, splat, store, where_below

# Samples in a chunk. Each chunk of memory taps starts its sums afresh, so those are longer.
_SHORT_CHUNK, CHUNK = 128, 768

# Columns of `Plan.levels`. `TO_I` and `TO_Q` each start three: from I, from Q, and a constant.
BOUND, _SPAN, _STEPS, CEILING, CLEAR, _CORRECTED, TO_I, TO_Q, LEVELS = *range(7), 9, 12
# Of `Plan.chains`: output n depends on the inputs from n − behind to n + ahead.
BEHIND, AHEAD, FIRST_BANK, END_BANK, CHAIN = range(5)
# Of `Plan.banks`: the lanes of the diagonal, or 0 for a memoryless table; whether there are cross
# terms; where in v the sums start, and where they are ready for a chunk's first output.
WIDTH, _CROSS, _START, _READY = range(4)
# For that output: the diagonal's place in v, and how far on its signal is; the places of the cross
# terms' envelope and signal. Last, where the bank's table starts.
_DIAGONAL_AT, _SKEW, _CROSS_AT, _SIGNAL_AT, _TABLE_AT, BANK = range(4, 10)
# Rows of the workspace. A complex signal has two, real first.
X, _V, U, _SUM, _FRACTION, _INDEX, ROWS = 0, 2, 4, 6, 8, 9, 10

# Where an entry of a bank's table has the real and the imaginary part of each envelope delay.
# Odd delays follow even ones, so that moving every sum on by one delay shifts only half of them.
_DELAYS, _PARTS = np.arange(LANES), np.arange(2)[:, None]
WIDE_LANES = LANES * _PARTS + _DELAYS % 2 * 8 + _DELAYS // 2
SHORT_LANES = (8 * _PARTS + _DELAYS % 2 * 4 + _DELAYS // 2)[:, :8]
CROSS_LANES = (4 * _PARTS + _DELAYS % 2 * 8 + _DELAYS // 2)[:, :8]
# The last two delays of a wide diagonal stay empty. They swap zeros, which saves making new ones.
WIDEST = LANES - 2
_advance_wide = simd.mover(WIDE_LANES[0, [*range(1, LANES), WIDEST]], WIDE_LANES[0])
_advance = simd.mover(CROSS_LANES[:, 1:], CROSS_LANES[:, :-1])
_as_cross = simd.mover(SHORT_LANES, CROSS_LANES)
_reals, _imaginaries = (simd.mover(SHORT_LANES[[part, part]], SHORT_LANES) for part in (0, 1))

YES, NO = np.True_, np.False_  # unlike literals, both have one type, which is compiled once

# Passes never allocate, so they can do without reference counts.
_OPTIONS = {"_nrt": False, "no_cfunc_wrapper": True, "error_model": "numpy"}
inlined = numba.njit(no_cpython_wrapper=True, forceinline=True, **_OPTIONS)


class Kernel:
    """Compiles on first use, and keeps the result on disk if there is anywhere to keep it."""

    def __init__(self, function: Callable[..., None], signature: tuple[Any, ...]) -> None:
        try:
            self.compiled = numba.njit(cache=True, nogil=True, **_OPTIONS)(function)
        except RuntimeError:  # no folder can be written
            self.compiled = numba.njit(nogil=True, **_OPTIONS)(function)
        self._signature, self._ready, self._lock = signature, False, threading.Lock()

    def __call__(self, *arguments: Any) -> None:
        """Run the kernel."""
        if not self._ready:
            with self._lock:
                with suppress(OSError):  # compiled, but the disk was too full to keep it
                    self.compiled.signatures or self.compiled.compile(self._signature)
                self.compiled.disable_compile()  # other layouts of array convert to this one
                self._ready = True
        self.compiled(*arguments)


@inlined
def _tame(real: Any, imag: Any, bound: Any) -> Any:
    """Zeroes samples that are not finite, and scales down those with a part beyond `bound`."""
    a, b = simd.absolute(real), simd.absolute(imag)
    zero, infinity = splat(0.0), splat(np.inf)
    peak = where_below(a, b, b, a)
    finite = where_below(b, infinity, peak, infinity)  # NaN or infinite unless both parts are good
    real = where_below(peak, bound, real, real / peak * bound)
    imag = where_below(peak, bound, imag, imag / peak * bound)
    return where_below(finite, infinity, real, zero), where_below(finite, infinity, imag, zero)


@inlined
def limited(real: Any, imag: Any, power: Any, limit: Any) -> Any:
    """Samples of this power, with their magnitude limited."""
    scale = where_below(power, limit * limit, splat(1.0), limit / simd.sqrt(power))
    return real * scale, imag * scale


@inlined
def multiply(a: Any, b: Any, c: Any, d: Any) -> Any:
    """(a + jb)(c + jd)."""
    return muladd(negative(b), d, a * c), muladd(b, c, a * d)


@inlined
def _fit_words(real: Any, imag: Any) -> Any:
    """Any samples, brought into the range of DAC words."""
    real, imag = _tame(real, imag, splat(1.0))
    top = splat(32767 / 32768)
    return where_below(real, top, real, top), where_below(imag, top, imag, top)


@inlined
def split(signal: Any, m: int, start: int, count: int, work: Array, bound: Any, ahead: Any) -> None:
    """x = `count` samples from `start` in antenna m's parts of `signal`, laid end to end; tamed."""
    x_real, x_imag, at = work[X], work[X + 1], -start
    power = splat(0.0)  # a sum that no wild sample can hide in
    for part in signal:
        n, end, row = max(at, 0), min(at + part.shape[1], count), part[m]
        while n < end and n + LANES <= at + len(row):
            simd.prefetch(ahead[0], ahead[1] + n)
            simd.prefetch(ahead[0], ahead[1] + n + LANES // 2)
            if row.strides[0] == 8:
                real, imag = simd.load_pairs(row, n - at)
            else:
                real, imag = simd.load_spaced(row, n - at, row.strides[0])
            power = muladd(real, real, muladd(imag, imag, power))
            store(x_real, n, real)
            store(x_imag, n, imag)
            n += LANES
        while n < end:  # each store is overwritten by the next, but for its first lane
            real, imag = simd.load_one(row, n - at, row.strides[0])
            power = muladd(real, real, muladd(imag, imag, power))
            store(x_real, n, real)
            store(x_imag, n, imag)
            n += 1
        at += part.shape[1]
    if not simd.all_below(power, bound * bound * splat(0.5)):
        for n in range(0, count, LANES):
            real, imag = _tame(load(x_real, n), load(x_imag, n), bound)
            store(x_real, n, real)
            store(x_imag, n, imag)


@inlined
def convolve(real: Array, imag: Array, n: int, fir: Array) -> Any:
    """A vector of a reversed filter's outputs, of which the first takes the samples from n on."""
    length, zero = len(fir) // 2, splat(0.0)
    if length == 1:
        return multiply(load(real, n), load(imag, n), simd.repeat(fir, 0), simd.repeat(fir, 1))
    rr, ii, ri, ir = zero, zero, zero, zero  # four sums, so that none waits for another
    for k in range(length):
        a, b = simd.repeat(fir, 2 * k), simd.repeat(fir, 2 * k + 1)
        c, d = load(real, n + k), load(imag, n + k)
        rr, ii = muladd(a, c, rr), muladd(b, d, ii)
        ri, ir = muladd(a, d, ri), muladd(b, c, ir)
    return rr - ii, ri + ir


@inlined
def equalise(work: Array, count: int, fir: Array, levels: Array) -> None:
    """v = the filtered x, limited to the span, and the place of |v|² in the tables."""
    span, steps = splat(levels[_SPAN]), splat(levels[_STEPS])
    for n in range(0, count - len(fir) // 2 + 1, LANES):
        real, imag = convolve(work[X], work[X + 1], n, fir)
        power = muladd(real, real, imag * imag)
        if not simd.all_below(power, span * span):
            real, imag = limited(real, imag, power, span)
        store(work[_V], n, real)
        store(work[_V + 1], n, imag)
        place = power * (steps / (span * span))
        place = where_below(place, steps, place, steps)
        store(work[_FRACTION], n, simd.store_whole(work[_INDEX], n, place))


@inlined
def _run_table(work: Array, count: int, table: Array) -> None:
    """u = v · L(|v|²), from rows of four floats: an entry, and the step to the next."""
    for n in range(0, count, LANES):
        a, b, slope_a, slope_b = simd.load_rows(table, work[_INDEX], n)
        part = load(work[_FRACTION], n)
        a, b = muladd(slope_a, part, a), muladd(slope_b, part, b)
        real, imag = multiply(a, b, load(work[_V], n), load(work[_V + 1], n))
        store(work[U], n, real)
        store(work[U + 1], n, imag)


@inlined
def _sum_taps(
    work: Array, count: int, bank: Array, table: Array, ahead: Any, wide: bool, cross: bool
) -> None:
    """Sums a bank's diagonal into x, and its cross terms' gains into the rows of sums.

    The lanes hold consecutive envelope delays, so one look-up gives a sample's gains for all of
    them, and they are summed as in a transposed FIR filter: move on, add, take the first lane.
    A diagonal's taps are multiplied by the signal before the sum, and cross terms after it.
    `ahead` is a row of the input and a place in it, from which it is fetched meanwhile.
    """
    v_real, v_imag, skew = work[_V], work[_V + 1], bank[_SKEW]
    size = 4 * LANES if wide else 2 * LANES
    real, imag, gains = splat(0.0), splat(0.0), splat(0.0)
    for n in range(bank[_START], bank[_READY] + count):
        at = (size // 2 + LANES * cross) * simd.whole(work[_INDEX], n)
        simd.prefetch(ahead[0], ahead[1] + n)
        part = simd.repeat(work[_FRACTION], n)
        c, d = simd.repeat(v_real, n + skew), simd.repeat(v_imag, n + skew)
        a = muladd(load(table, at + size // 2), part, load(table, at))
        if wide:
            b = muladd(load(table, at + 3 * LANES), part, load(table, at + LANES))
            a, b = multiply(a, b, c, d)
            real, imag = _advance_wide(real) + a, _advance_wide(imag) + b
            simd.store_first(work[X], n, real)
            simd.store_first(work[X + 1], n, imag)
        else:  # both parts fit one vector
            a, b = multiply(_reals(a), _imaginaries(a), c, d)
            real = _advance(real) + _as_cross(simd.halves(a, b))
            simd.store_quarters(work[X], work[X + 1], n, real)
        if cross:
            a = muladd(load(table, at + size + LANES), part, load(table, at + size))
            gains = _advance(gains) + a
            simd.store_quarters(work[_SUM], work[_SUM + 1], n, gains)


@inlined
def _run_bank(work: Array, count: int, bank: Array, table: Array, ahead: Any, first: bool) -> None:
    """Adds a bank's taps to u, or if it is the `first`, starts u with them."""
    wide, cross = bank[WIDTH] == LANES, bank[_CROSS] != 0
    # Constant arguments give each case a loop of its own, with no branch in it.
    if wide and cross:
        _sum_taps(work, count, bank, table, ahead, YES, YES)
    elif wide:
        _sum_taps(work, count, bank, table, ahead, YES, NO)
    elif cross:
        _sum_taps(work, count, bank, table, ahead, NO, YES)
    else:
        _sum_taps(work, count, bank, table, ahead, NO, NO)
    diagonal_at, cross_at, signal_at = bank[_DIAGONAL_AT], bank[_CROSS_AT], bank[_SIGNAL_AT]
    for n in range(0, count, LANES):
        real, imag = splat(0.0), splat(0.0)
        if not first:
            real, imag = load(work[U], n), load(work[U + 1], n)
        real, imag = (
            real + load(work[X], diagonal_at + n),
            imag + load(work[X + 1], diagonal_at + n),
        )
        if cross:
            a, b = load(work[_SUM], cross_at + n), load(work[_SUM + 1], cross_at + n)
            a, b = multiply(a, b, load(work[_V], signal_at + n), load(work[_V + 1], signal_at + n))
            real, imag = real + a, imag + b
        store(work[U], n, real)
        store(work[U + 1], n, imag)


@inlined
def predistort(
    work: Array, count: int, chain: Array, banks: Array, tables: Array, ahead: Any, memory: Any
) -> None:
    """u = the sum of a chain's banks. With `memory` None, their passes are not even compiled."""
    for k in range(chain[FIRST_BANK], chain[END_BANK]):
        table = tables[banks[k, _TABLE_AT] :]
        if memory is not None and banks[k, WIDTH]:
            _run_bank(work, count, banks[k], table, ahead, k == chain[FIRST_BANK])
        else:
            _run_table(work, count, table)


@inlined
def outlet(levels: Array) -> Any:
    """What `send` needs of an antenna's levels."""
    to_i = splat(levels[TO_I]), splat(levels[TO_I + 1]), splat(levels[TO_I + 2])
    to_q = splat(levels[TO_Q]), splat(levels[TO_Q + 1]), splat(levels[TO_Q + 2])
    return splat(levels[CEILING]), levels[_CORRECTED] != 0, to_i, to_q


@inlined
def send(u: Any, loud: bool, levels: Any, target: Array, to: int, n: int, int16: bool) -> None:
    """Writes a vector of u, limited and IQ-corrected. Unless it is `loud`, no limit can touch it.

    Quiet samples come out the same either way.
    """
    (real, imag), (ceiling, corrected, (ii, iq, i0), (qi, qq, q0)) = u, levels
    if loud:
        real, imag = limited(real, imag, muladd(real, real, imag * imag), ceiling)
    if corrected:
        real, imag = muladd(ii, real, muladd(iq, imag, i0)), muladd(qi, real, muladd(qq, imag, q0))
    if loud and corrected:
        real, imag = _tame(real, imag, splat(32767 / 32768))
    if not int16:
        simd.store_pairs(target, to + 2 * n, real, imag)
        return
    if loud:
        real, imag = _fit_words(real, imag)
    simd.store_words(target, to + n, real, imag)


@inlined
def emit(work: Array, count: int, out: Array, at: int, levels: Array, int16: bool) -> None:
    """Sends u. A last, partial vector goes by way of the workspace."""
    clear, own, size = splat(levels[CLEAR]), outlet(levels), 1 if int16 else 2
    target, to = (work[X], 0) if count % LANES else (out, size * at)
    for n in range(0, count, LANES):
        real, imag = load(work[U], n), load(work[U + 1], n)
        loud = not simd.all_below(muladd(real, real, imag * imag), clear * clear)
        send((real, imag), loud, own, target, to, n, int16)
    if count % LANES:
        simd.copy(out, size * at, target, 0, size * count)


def _transmit(
    head: Array,
    body: Array,
    tail: Array,
    start: int,
    out: Array,
    at: int,
    int16: bool,
    antennas: tuple[int, int],
    tile: int,
    work: Array,
    firs: Array,
    levels: Array,
    chains: Array,
    banks: Array,
    tables: Array,
    memory: bool | None,
) -> None:
    """Fills `out` from sample `at` on, with as many outputs as the body has samples.

    head, body, tail: (M, …) parts of a signal. The first output is for its sample `start`.
    antennas: the first, and the one after the last. They take turns at `tile` samples.
    memory: None if no antenna has memory taps, whose passes then need not be compiled.
    An antenna with no bank gets zeros.
    """
    signal, length, size = (head, body, tail), body.shape[1], 1 if int16 else 2
    for begin in range(0, length, tile):
        end = min(begin + tile, length)
        for m in range(antennas[0], antennas[1]):
            behind, first, last = chains[m, BEHIND], chains[m, FIRST_BANK], chains[m, END_BANK]
            if first == last:
                simd.clear(out[m], size * (at + begin), size * (end - begin))
                continue
            chunk = CHUNK if banks[first, WIDTH] else _SHORT_CHUNK
            for done in range(begin, end, chunk):
                count = min(chunk, end - done)
                # What to fetch meanwhile: the next chunk, or this antenna's share of the next tile.
                ahead = body[m], done + (0 if banks[first, WIDTH] else chunk)
                if body.strides[1] != 8:
                    ahead = body[0], end * (body.strides[1] >> 3) + m * tile + done - begin
                needed = behind + count + chains[m, AHEAD]
                split(
                    signal, m, start + done - behind, needed, work, splat(levels[m, BOUND]), ahead
                )
                equalise(work, needed, firs[m], levels[m])
                later = ahead[0], ahead[1] + chunk
                predistort(work, count, chains[m], banks, tables, later, memory)
                emit(work, count, out[m], at + done, levels[m], int16)


def _words(samples: Array, out: Array) -> None:
    """Whole vectors of samples to DAC words."""
    for n in range(0, len(samples), LANES):
        real, imag = simd.load_pairs(samples, n)
        real, imag = _fit_words(real, imag)
        simd.store_words(out, n, real, imag)


_INT, _ROW, _ROWS, _TABLE = (
    types.int64,
    types.float32[::1],
    types.float32[:, ::1],
    types.int64[:, ::1],
)
_SIGNAL = types.Array(types.complex64, 2, "A", readonly=True)
_JOB = (*[_SIGNAL] * 3, _INT, _ROWS, _INT, types.boolean, types.UniTuple(_INT, 2), _INT, _ROWS)
ARGUMENTS = (*_JOB, _ROWS, _ROWS, _TABLE, _TABLE, _ROW)  # those before `memory`
memoryless = Kernel(_transmit, (*ARGUMENTS, types.none))
memory = Kernel(_transmit, (*ARGUMENTS, types.boolean))
words = Kernel(_words, (types.complex64[::1], _ROW))
