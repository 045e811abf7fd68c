"""The compiled loop of a TX path with `Terms`: neighbours' waves, crosstalk and image filters.

It adds passes between those of `kernels.py`, under the same rules. A signal is taken in tiles.
The samples that make waves are split once for each tile, and then each pair of partners goes
through it in chunks. `coupling.py` lays out the arguments.

Numba's cache watches only this file, so touch it after changing `kernels.py` or `simd.py`.
"""

from typing import Any

from numba import types

from testbed.base.arrays import Array
from testbed.calibration import kernels, simd
from testbed.calibration.kernels import (
    AHEAD,
    BEHIND,
    BOUND,
    CEILING,
    END_BANK,
    FIRST_BANK,
    U,
    X,
    inlined,
    limited,
    multiply,
)
from testbed.calibration.simd import LANES, load, muladd, negative, splat, store

# Each antenna of a pair has the rows of `kernels`, and two for its wave.
_W, ROWS = kernels.ROWS, kernels.ROWS + 2
CHUNK = 256  # samples, without memory taps; a pair's rows and tables stay in the first-level cache
STRIDE = 4 * LANES  # samples of a wave that are summed at once
# Columns of `Coupling.pairs`: two antennas, of which the second may be −1, and a chunk's samples.
_CHUNK = 2
_QUIET = 4  # of `Coupling.inverse`


@inlined
def _capped(work: Array, row: int, n: int, limit: Any) -> Any:
    """A vector of the complex signal in these rows, with its magnitude limited."""
    real, imag = load(work[row], n), load(work[row + 1], n)
    power = muladd(real, real, imag * imag)
    if not simd.all_below(power, limit * limit):
        real, imag = limited(real, imag, power, limit)
    return real, imag


@inlined
def _put(work: Array, row: int, n: int, z: Any) -> None:
    store(work[row], n, z[0])
    store(work[row + 1], n, z[1])


@inlined
def _cap(work: Array, row: int, count: int, limit: Any) -> None:
    """Limits the magnitude of the complex signal in these rows."""
    for n in range(0, count, LANES):
        _put(work, row, n, _capped(work, row, n, limit))


@inlined
def _add_product(z: Any, a: Any, b: Any, c: Any, d: Any) -> Any:
    """z + (a + jb)(c + jd)."""
    return muladd(negative(b), d, muladd(a, c, z[0])), muladd(b, c, muladd(a, d, z[1]))


@inlined
def _join(work: Array, n: int, w: Any) -> None:
    _put(work, _W, n, w)
    _put(work, X, n, (load(work[X], n) + w[0], load(work[X + 1], n) + w[1]))


@inlined
def _add_wave(work: Array, count: int, fed: Array, at: int, places: Array, gains: Array) -> None:
    """w = the sum of these taps on the neighbours' samples, and x = x + w."""
    real, imag, zero = fed[0], fed[1], (splat(0.0), splat(0.0))
    for n in range(0, count, STRIDE):
        p, q, r, s = zero, zero, zero, zero  # four sums, so that none waits for another
        for t in range(len(places)):
            a, b, k = simd.repeat(gains, 2 * t), simd.repeat(gains, 2 * t + 1), at + n + places[t]
            p = _add_product(p, a, b, load(real, k), load(imag, k))
            q = _add_product(q, a, b, load(real, k + LANES), load(imag, k + LANES))
            r = _add_product(r, a, b, load(real, k + 2 * LANES), load(imag, k + 2 * LANES))
            s = _add_product(s, a, b, load(real, k + 3 * LANES), load(imag, k + 3 * LANES))
        _join(work, n, p)
        _join(work, n + LANES, q)
        _join(work, n + 2 * LANES, r)
        _join(work, n + 3 * LANES, s)


@inlined
def _remove_wave(work: Array, count: int, at: int, fir: Array, ceiling: Any) -> None:
    """u = u, limited, less the filtered w from `at` on."""
    for n in range(0, count, LANES):
        real, imag = _capped(work, U, n, ceiling)
        a, b = kernels.convolve(work[_W], work[_W + 1], at + n, fir)
        _put(work, U, n, (real - a, imag - b))


@inlined
def _row(inverse: Array) -> Any:
    """An antenna's row of the inverse of crosstalk, in every lane."""
    return splat(inverse[0]), splat(inverse[1]), splat(inverse[2]), splat(inverse[3])


@inlined
def _weigh(row: Any, own: Any, other: Any) -> Any:
    z = multiply(row[0], row[1], own[0], own[1])
    return _add_product(z, row[2], row[3], other[0], other[1])


@inlined
def _uncouple(work: Array, count: int, a: int, b: int, levels: Array, inverse: Array) -> None:
    """The u of antennas a and b, limited, pass the inverse of their crosstalk."""
    ceiling_a, ceiling_b = splat(levels[a, CEILING]), splat(levels[b, CEILING])
    row_a, row_b = _row(inverse[a]), _row(inverse[b])
    for n in range(0, count, LANES):
        y, z = _capped(work, U, n, ceiling_a), _capped(work, ROWS + U, n, ceiling_b)
        _put(work, U, n, _weigh(row_a, y, z))
        _put(work, ROWS + U, n, _weigh(row_b, z, y))


@inlined
def _emit_pair(
    work: Array, count: int, pair: Array, levels: Array, inverse: Array, out: Any, int16: bool
) -> bool:
    """`_uncouple` and `emit` in one pass, for as long as no limit can touch a sample.

    out: the array, and the place in its rows. Returns whether all was sent.
    """
    a, b = pair[0], pair[1]
    row_a, row_b, quiet = _row(inverse[a]), _row(inverse[b]), splat(inverse[a, _QUIET])
    to_a, to_b = kernels.outlet(levels[a]), kernels.outlet(levels[b])
    out_a, out_b, to = out[0][a], out[0][b], out[1]
    for n in range(0, count, LANES):
        y = load(work[U], n), load(work[U + 1], n)
        z = load(work[ROWS + U], n), load(work[ROWS + U + 1], n)
        p, q = muladd(y[0], y[0], y[1] * y[1]), muladd(z[0], z[0], z[1] * z[1])
        if not simd.all_below(simd.where_below(q, p, p, q), quiet):
            return False
        later = (to >> 1) + ((count + n) >> int16)  # in the next chunk, in steps of 8 bytes
        simd.prefetch(out_a, later)
        simd.prefetch(out_b, later)
        kernels.send(_weigh(row_a, y, z), kernels.NO, to_a, out_a, to, n, int16)
        kernels.send(_weigh(row_b, z, y), kernels.NO, to_b, out_b, to, n, int16)
    return True


@inlined
def _cancel_image(work: Array, count: int, fir: Array) -> None:
    """u = u − (fir ∗ u)*, which starts half a filter later."""
    real, imag, half = work[U], work[U + 1], len(fir) // 4
    for n in range(0, count, LANES):
        a, b = kernels.convolve(real, imag, n, fir)
        _put(work, U, n, (load(real, n + half) - a, load(imag, n + half) + b))


def _transmit(
    head: Array,
    body: Array,
    tail: Array,
    start: int,
    out: Array,
    at: int,
    int16: bool,
    samples: tuple[int, int],
    tile: int,
    work: Array,
    firs: Array,
    levels: Array,
    chains: Array,
    banks: Array,
    tables: Array,
    fed: Array,
    reach: int,
    pairs: Array,
    inverse: Array,
    images: Array,
    feeds: Array,
    limits: Array,
    firsts: Array,
    places: Array,
    gains: Array,
) -> None:
    """As `kernels._transmit`, for every antenna, from one of the body's `samples` up to another.

    fed: two rows for each of `feeds`, for a tile and the `reach` other samples that it needs.
    One kernel serves chains with and without memory taps, since two would double the compile time.
    """
    signal, size, half = (head, body, tail), 1 if int16 else 2, images.shape[1] // 4
    for begin in range(samples[0], samples[1], tile):
        end = min(begin + tile, samples[1])
        for k in range(len(feeds)):
            rows, needed, ahead = fed[2 * k :], end - begin + reach, (body[feeds[k]], begin + CHUNK)
            kernels.split(signal, feeds[k], begin, needed, rows, splat(limits[k, 0]), ahead)
            _cap(rows, X, needed, splat(limits[k, 1]))
        for pair in pairs:
            chunk, members = pair[_CHUNK], 1 if pair[1] < 0 else 2
            if chains[pair[0], FIRST_BANK] == chains[pair[0], END_BANK]:
                simd.clear(out[pair[0]], size * (at + begin), size * (end - begin))
                continue
            for done in range(begin, end, chunk):
                count = min(chunk, end - done)
                driven = count + 2 * half
                for k in range(members):
                    m, rows = pair[k], work[k * ROWS :]
                    behind, first, last = chains[m, BEHIND], firsts[m], firsts[m + 1]
                    since, needed = start + done - half - behind, behind + driven + chains[m, AHEAD]
                    ahead = body[m], done + (tile if len(feeds) else chunk)
                    if body.strides[1] != 8:
                        ahead = body[0], end * (body.strides[1] >> 3) + m * tile + done - begin
                    kernels.split(signal, m, since, needed, rows, splat(levels[m, BOUND]), ahead)
                    if first < last:
                        taps = places[first:last], gains[2 * first :]
                        _add_wave(rows, needed, fed, since - begin, taps[0], taps[1])
                    kernels.equalise(rows, needed, firs[m], levels[m])
                    kernels.predistort(rows, driven, chains[m], banks, tables, ahead, kernels.YES)
                    if first < last:
                        latest = behind - firs.shape[1] // 4
                        _remove_wave(rows, driven, latest, firs[m], splat(levels[m, CEILING]))
                plain, place = not (images.shape[1] or count % LANES), (out, size * (at + done))
                if members == 2:
                    if plain and _emit_pair(work, count, pair, levels, inverse, place, int16):
                        continue
                    _uncouple(work, driven, pair[0], pair[1], levels, inverse)
                elif images.shape[1]:
                    _cap(work, U, driven, splat(levels[pair[0], CEILING]))
                for k in range(members):
                    m, rows = pair[k], work[k * ROWS :]
                    if images.shape[1]:
                        _cancel_image(rows, count, images[m])
                    kernels.emit(rows, count, out[m], at + done, levels[m], int16)


_ROW, _ROWS, _INTS = types.float32[::1], types.float32[:, ::1], types.int64[::1]
_COUPLING = (
    _ROWS,
    types.int64,
    types.int64[:, ::1],
    _ROWS,
    _ROWS,
    _INTS,
    _ROWS,
    _INTS,
    _INTS,
    _ROW,
)
kernel = kernels.Kernel(_transmit, (*kernels.ARGUMENTS, *_COUPLING))
