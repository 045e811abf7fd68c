"""The compiled loops of one antenna's TX path.

A signal is taken in chunks that stay in the first-level cache, and each chunk in a few passes over
separate real and imaginary rows. Rows are padded to whole vectors, so every sample meets the same
instructions wherever a block starts or ends: that is what makes streams bit-identical.
`chain.py` lays out and checks the arguments.
"""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np

from testbed.base.arrays import Array
from testbed.calibration import simd
from testbed.calibration.simd import LANES, load, muladd, negative, splat, store, where_below

CHUNK = 256  # samples
BANK_ROW = 2 * LANES  # floats in one entry of a bank's table: real parts, then imaginary

# Rows of the workspace. Interleaved samples fill two rows; a complex signal has two, real first.
_RAW, _X, _V, _U, _FRACTION, INDEX_ROW, ROWS = 0, 2, 4, 6, 8, 9, 10

# Passes never allocate, so they can do without reference counts.
_pass = numba.njit(_nrt=False, no_cpython_wrapper=True, no_cfunc_wrapper=True, forceinline=True)


def _kernel(function: Callable[..., None]) -> Callable[..., None]:
    """Compiles on first use, and keeps the result on disk if there is anywhere to keep it."""
    options = {"nogil": True, "no_cfunc_wrapper": True, "error_model": "numpy"}
    try:
        compiled = numba.njit(cache=True, **options)(function)
    except RuntimeError:  # no folder can be written
        compiled = numba.njit(**options)(function)

    def call(*arguments: Any) -> None:
        try:
            compiled(*arguments)
        except OSError:  # compiled, but the disk had no room for it
            compiled(*arguments)

    call.compiled = compiled  # type: ignore[attr-defined]
    return call


@_pass
def _tame(real: Any, imag: Any, bound: Any) -> Any:
    """Zeroes samples that are not finite, and scales down those with a part beyond `bound`."""
    a, b = simd.absolute(real), simd.absolute(imag)
    if simd.all_below(a, bound) and simd.all_below(b, bound):
        return real, imag
    zero, infinity = splat(0.0), splat(np.inf)
    peak = where_below(a, b, b, a)
    finite = where_below(b, infinity, peak, infinity)  # NaN or infinite unless both parts are good
    real = where_below(peak, bound, real, real / peak * bound)
    imag = where_below(peak, bound, imag, imag / peak * bound)
    return where_below(finite, infinity, real, zero), where_below(finite, infinity, imag, zero)


@_pass
def _limit(real: Any, imag: Any, limit: Any) -> Any:
    """The samples with their magnitude limited, and their power before that."""
    power = muladd(real, real, imag * imag)
    if simd.all_below(power, limit * limit):
        return real, imag, power
    scale = where_below(power, limit * limit, splat(1.0), limit / simd.sqrt(power))
    return real * scale, imag * scale, power


@_pass
def _multiply(a: Any, b: Any, c: Any, d: Any) -> Any:
    """(a + jb)(c + jd)."""
    return muladd(negative(b), d, a * c), muladd(b, c, a * d)


@_pass
def _store_words(raw: Array, at: int, real: Any, imag: Any) -> None:
    real, imag = _tame(real, imag, splat(1.0))
    scale, top = splat(32768.0), splat(32767.0)
    real, imag = real * scale, imag * scale
    real, imag = where_below(real, top, real, top), where_below(imag, top, imag, top)
    simd.store_int16_pairs(raw, at, real, imag)


@_pass
def _gather(raw: Array, signal: Any, start: int, count: int) -> None:
    """Copies `count` samples from `start` in the parts of `signal`, laid end to end."""
    at = -2 * start
    for part in signal:
        first, last = max(at, 0), min(at + len(part), 2 * count)
        if first < last:
            simd.copy(raw, first, part, first - at, last - first)
        at += len(part)


@_pass
def _place(work: Array, index: Array, n: int, real: Any, imag: Any, span: Any, steps: Any) -> None:
    """Stores v, limited to the span, and the place of |v|² in the tables."""
    real, imag, power = _limit(real, imag, span)
    store(work[_V], n, real)
    store(work[_V + 1], n, imag)
    place = power * (steps / (span * span))
    place = where_below(place, steps, place, steps)
    store(work[_FRACTION], n, simd.store_whole(index, n, place))


@_pass
def _filter(
    signal: Any, start: int, count: int, work: Array, index: Array, fir: Array, levels: Any
) -> None:
    """Filters and places `count` samples of a head, a body and a tail, in the body if it can."""
    at = 2 * start - len(signal[0])
    source = signal[1][at:]
    if at < 0 or len(source) < 2 * (count + -count % LANES):
        source = work[_RAW]
        _gather(work[_RAW], signal, start, count)
    bound, span, steps, zero = splat(levels[0]), splat(levels[1]), splat(levels[2]), splat(0.0)
    x_real, x_imag, length = work[_X], work[_X + 1], len(fir) // 2
    a, b = splat(fir[0]), splat(fir[1])
    for n in range(0, count, LANES):
        real, imag = simd.load_pairs(source, 2 * n)
        real, imag = _tame(real, imag, bound)
        if length == 1:
            real, imag = _multiply(real, imag, a, b)
            _place(work, index, n, real, imag, span, steps)
        else:
            store(x_real, n, real)
            store(x_imag, n, imag)
    if length == 1:
        return
    for n in range(0, count - length + 1, LANES):
        rr, ii, ri, ir = zero, zero, zero, zero  # four sums, so that none waits for another
        for k in range(length):
            a, b = splat(fir[2 * k]), splat(fir[2 * k + 1])
            c, d = load(x_real, n + k), load(x_imag, n + k)
            rr, ii, ri, ir = muladd(a, c, rr), muladd(b, d, ii), muladd(a, d, ri), muladd(b, c, ir)
        _place(work, index, n, rr - ii, ri + ir, span, steps)


@_pass
def _emit(work: Array, count: int, out: Array, levels: Any, int16: bool) -> None:
    """Writes u, limited and corrected. A last, partial vector goes by way of the workspace."""
    ceiling, ii, iq, i0 = splat(levels[3]), splat(levels[4]), splat(levels[5]), splat(levels[6])
    qi, qq, q0 = splat(levels[7]), splat(levels[8]), splat(levels[9])
    corrected = levels[4] != 1 or levels[5] != 0 or levels[6] != 0 or levels[9] != 0
    u_real, u_imag = work[_U], work[_U + 1]
    target = work[_RAW] if count % LANES else out
    for n in range(0, count, LANES):
        real, imag, _ = _limit(load(u_real, n), load(u_imag, n), ceiling)
        if corrected:
            i, q = muladd(ii, real, muladd(iq, imag, i0)), muladd(qi, real, muladd(qq, imag, q0))
            real, imag = _tame(i, q, splat(32767 / 32768))
        if int16:
            _store_words(target, n, real, imag)
        else:
            simd.store_pairs(target, 2 * n, real, imag)
    if count % LANES:
        simd.copy(out, 0, target, 0, count if int16 else 2 * count)


@_pass
def _run_table(work: Array, index: Array, count: int, table: Array) -> None:
    """u = v · L(|v|²), 16 samples at a time."""
    for n in range(0, count, LANES):
        a, b, slope_a, slope_b = simd.load_rows(table, index, n)
        part = load(work[_FRACTION], n)
        a, b = muladd(slope_a, part, a), muladd(slope_b, part, b)
        real, imag = _multiply(a, b, load(work[_V], n), load(work[_V + 1], n))
        store(work[_U], n, real)
        store(work[_U + 1], n, imag)


@_pass
def _run_bank(work: Array, index: Array, count: int, bank: Array, table: Array) -> None:
    """Adds up to 16 taps to u, one tap in each lane.

    The lanes hold consecutive envelope delays, so one look-up gives a sample's gains for all of
    them, and they are summed as in a transposed FIR filter: add, take the first lane, shift.
    Taps that share a signal delay are multiplied by the signal after the sum. Those on a diagonal,
    whose signal delay goes up with the envelope delay, are multiplied by it before.
    """
    v_real, v_imag, fraction = work[_V], work[_V + 1], work[_FRACTION]
    sum_real, sum_imag, u_real, u_imag = work[_X], work[_X + 1], work[_U], work[_U + 1]
    diagonal, width, envelope_at, signal_at = bank[0], bank[1], bank[2], bank[3]
    zero = splat(0.0)
    real, imag = zero, zero
    for n in range(1 - width, count):
        m = np.uint64(envelope_at + n)
        at, part = BANK_ROW * index[m], splat(fraction[m])
        a, b = load(table, at), load(table, at + LANES)
        a = muladd(load(table, at + BANK_ROW) - a, part, a)
        b = muladd(load(table, at + BANK_ROW + LANES) - b, part, b)
        if diagonal:
            m = np.uint64(signal_at + n)
            a, b = _multiply(a, b, splat(v_real[m]), splat(v_imag[m]))
        real, imag = simd.shift(real) + a, simd.shift(imag) + b
        simd.store_first(sum_real, n + LANES, real)
        simd.store_first(sum_imag, n + LANES, imag)
    for n in range(0, count, LANES):
        a, b = load(sum_real, n + LANES), load(sum_imag, n + LANES)
        if not diagonal:
            a, b = _multiply(a, b, load(v_real, signal_at + n), load(v_imag, signal_at + n))
        store(u_real, n, load(u_real, n) + a)
        store(u_imag, n, load(u_imag, n) + b)


@_kernel
def memoryless(
    signal: Any, start: int, out: Array, int16: bool, work: Array, index: Array, plan: Any
) -> None:
    """Fills `out` from `signal`, whose sample `start` is the first that out[0] depends on."""
    fir, levels, table = plan
    size, reach = 1 if int16 else 2, len(fir) // 2 - 1
    for done in range(0, len(out) // size, CHUNK):
        count = min(CHUNK, len(out) // size - done)
        _filter(signal, start + done, count + reach, work, index, fir, levels)
        _run_table(work, index, count, table)
        _emit(work, count, out[size * done :], levels, int16)


@_kernel
def memory(
    signal: Any, start: int, out: Array, int16: bool, work: Array, index: Array, plan: Any
) -> None:
    """As `memoryless`, for taps in banks."""
    fir, levels, tables, banks, reach = plan
    size, u_real, u_imag = 1 if int16 else 2, work[_U], work[_U + 1]
    for done in range(0, len(out) // size, CHUNK):
        count = min(CHUNK, len(out) // size - done)
        _filter(signal, start + done, count + reach, work, index, fir, levels)
        for n in range(0, count, LANES):
            store(u_real, n, splat(0.0))
            store(u_imag, n, splat(0.0))
        for k in range(len(banks)):
            _run_bank(work, index, count, banks[k], tables[k])
        _emit(work, count, out[size * done :], levels, int16)


@_kernel
def words(samples: Array, out: Array) -> None:
    """Interleaved samples to DAC words."""
    whole = len(out) - len(out) % LANES
    for n in range(0, whole, LANES):
        real, imag = simd.load_pairs(samples, 2 * n)
        _store_words(out, n, real, imag)
    last = np.zeros(2 * LANES, np.float32)
    simd.copy(last, 0, samples, 2 * whole, len(samples) - 2 * whole)
    real, imag = simd.load_pairs(last, 0)
    _store_words(last, 0, real, imag)
    simd.copy(out, whole, last, 0, len(out) - whole)
