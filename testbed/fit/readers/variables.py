"""Finds the signals among named arrays, as NumPy and MATLAB files hold them."""

from collections.abc import Callable

import numpy as np

from testbed.base.arrays import Array
from testbed.fit.readers.binary import as_type
from testbed.fit.readers.columns import iq_pairs, role_of
from testbed.fit.readers.signals import Files, Saver, Signal

Writer = Callable[[dict[str, Array], float | None], Files]

_MAX_COLUMNS = 16
IN_TURN, REAL = "I and Q in turn", "real samples"
_SHORT = 256  # beside a longer array, a shorter one is a setting or a filter


def signals_in(arrays: dict[str, Array], write: Writer) -> list[Signal]:
    """Complex vectors and columns, real matrices of I and Q, and real vectors named as I and Q.

    Another real vector counts only if it is named as the input, since two centred tones have
    no Q, or if there is nothing else. `write` saves named arrays, shaped like the ones read.
    """
    arrays = {name: a for name, a in arrays.items() if a.dtype.kind in "iufc" and a.size > 1}
    least = min(_SHORT, max((max(a.shape) for a in arrays.values()), default=0))
    arrays = {n: a for n, a in arrays.items() if max(a.shape) >= least and a.squeeze().ndim <= 2}
    vectors = [n for n, a in arrays.items() if a.dtype.kind != "c" and a.squeeze().ndim == 1]
    pairs = {vectors[i]: (name, vectors[q]) for name, i, q in iq_pairs(vectors) if q is not None}
    lone = [n for n in vectors if n not in pairs and all(n != q for _, q in pairs.values())]
    lone = [n for n in lone if not _rises(arrays[n].ravel())]

    signals = []
    for name, array in arrays.items():
        if name in pairs:
            shown, q = pairs[name]
            signals.append(_from_parts(shown, {name: array, q: arrays[q]}, write))
        elif name not in vectors:
            signals += _from_matrix(name, array, write)
        elif name in lone and role_of(name) == "input" and len(arrays) > len(vectors):
            signals += _from_matrix(name, array + 0j, write)
    for name in () if signals else lone:
        signals += _from_real_vector(name, arrays[name], write)
    return signals


def _rises(values: Array) -> bool:
    """Whether this is a time or an index."""
    head = values[:4096]
    return bool(np.all(head[1:] >= head[:-1]) and head[0] < head[-1])


def _signal(name: str, i: Array, q: Array, save: Saver, guess: str = "") -> Signal:
    def load(count: int) -> Array:
        count = min(count, len(i), len(q))
        with np.errstate(all="ignore"):  # what is not a number is refused later, by its place
            return np.column_stack([i[:count], q[:count]]).astype(float).view(complex)[:, 0]

    return Signal(name, load, save, guess=guess)


def _like(array: Array, values: Array) -> Array:
    """`values`, (N,) or (N, K), in the type of `array` and lying along the same axis."""
    values = as_type(values, array.dtype)
    if array.ndim == 1:
        return values
    columns = values.reshape(len(values), -1)
    return columns if array.shape[0] == max(array.shape) else columns.T


def _from_parts(name: str, parts: dict[str, Array], write: Writer) -> Signal:
    (i_name, i), (q_name, q) = parts.items()

    def save(z: Array, rate_hz: float | None) -> Files:
        return write({i_name: _like(i, z.real), q_name: _like(q, z.imag)}, rate_hz)

    return _signal(name, i.ravel(), q.ravel(), save)


def _from_matrix(name: str, array: Array, write: Writer) -> list[Signal]:
    table = array.squeeze().reshape(len(array.squeeze()), -1)
    table = table if len(table) >= table.shape[1] else table.T
    real = array.dtype.kind != "c"
    if real and table.shape[1] % 2 and _rises(table[:, 0]):
        table = table[:, 1:]
    if table.shape[1] > _MAX_COLUMNS or (real and table.shape[1] % 2):
        return []

    def save(z: Array, rate_hz: float | None) -> Files:
        values = np.column_stack([z.real, z.imag]) if real else z
        return write({name: _like(array, values)}, rate_hz)

    i, q = (table.T[::2], table.T[1::2]) if real else (table.T.real, table.T.imag)
    names = [f"{name}({k + 1})" for k in range(len(i))] if len(i) > 1 else [name]
    return [_signal(*each, save) for each in zip(names, i, q, strict=False)]


def _from_real_vector(name: str, array: Array, write: Writer) -> list[Signal]:
    values = array.ravel()

    def save(z: Array, rate_hz: float | None) -> Files:
        return write({name: _like(array, np.column_stack([z.real, z.imag]).ravel())}, rate_hz)

    def save_complex(z: Array, rate_hz: float | None) -> Files:
        like = array if np.isrealobj(z) else np.broadcast_to(0j, array.shape)
        return write({name: _like(like, z)}, rate_hz)

    return [
        _signal(name, values, np.broadcast_to(0, len(values)), save_complex, REAL),
        _signal(name, values[::2], values[1::2], save, IN_TURN),
    ]
