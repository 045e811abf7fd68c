"""Finds the columns of a CSV capture that hold the samples."""

import re
from collections.abc import Sequence
from typing import Literal

Role = Literal["input", "output"]

_WORD = re.compile(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+")
_JOINED = re.compile(r"([iq])(data|in|out|ch|value)|(data|in|out|ch|tx|rx|x|y)([iq])")
_I = {"i", "re", "real", "inphase"}
_Q = {"q", "im", "imag", "imaginary", "quad", "quadrature"}
_ROLES = {"input": {"in", "input", "tx", "x"}, "output": {"out", "output", "rx", "y"}}
_COUNTERS = {"t", "time", "timestamp", "n", "index", "idx", "sample", "no"}
_NOT_IQ = {"mag", "magnitude", "abs", "amp", "amplitude", "envelope", "power", "db", "dbm"} | {
    "phase", "angle", "arg", "deg", "rad", "freq", "frequency",
}  # fmt: skip


def _words(name: str) -> set[str]:
    name = re.sub(r"in[-_ ]?phase", " inphase ", name, flags=re.IGNORECASE)
    words: set[str] = set()
    for word in map(str.lower, _WORD.findall(name)):
        joined = _JOINED.fullmatch(word)
        words |= set(filter(None, joined.groups())) if joined else {word}
    return words


def _parts(names: Sequence[str]) -> tuple[list[int], list[int]]:
    """The columns named as I, and those named as Q."""
    words = [_words(name) for name in names]
    i = [k for k, each in enumerate(words) if each & _I and not each & _Q]
    q = [k for k, each in enumerate(words) if each & _Q and not each & _I]
    if len(i) > len(q):  # in "i, re, im", i is the index
        i = [k for k in i if words[k] != {"i"}] or i
    return i, q


def names_both_parts(names: Sequence[str]) -> bool:
    return all(_parts(names))


def sample_columns(names: Sequence[str], rows: Sequence[Sequence[complex | None]], role: Role,
                   written_complex: list[int]) -> list[int]:  # fmt: skip
    """The I and Q columns, or the one complex column. Raises ValueError if it is not clear.

    names: the header, if any. rows: some rows in file order, with None for a cell of text.
    written_complex: the columns whose cells look like a+bj.
    """

    def for_role(columns: list[int]) -> list[int]:
        mine = [k for k in columns if k < len(names) and _words(names[k]) & _ROLES[role]]
        return mine if len(columns) > 1 and mine else columns

    i, q = map(for_role, _parts(names))
    if len(i) == len(q) == 1:
        return i + q
    if len(for_role(written_complex)) == 1:
        return for_role(written_complex)
    if written_complex or (i and q):
        raise ValueError(
            "holds several signals; keep one, or name the columns like I_in, Q_in, I_out, Q_out"
        )
    if any(_words(name) & _NOT_IQ for name in names):
        raise ValueError("does not hold I and Q; convert it, and name the columns I and Q")

    columns = [k for k, value in enumerate(rows[0]) if value is not None]
    if len(columns) > 2:
        columns = [k for k in columns if not _counts_up([row[k] for row in rows])]
    elif len(columns) == 2:
        first = columns[0]
        named = first < len(names) and _words(names[first]) <= _COUNTERS | {"s", "us", "ns"}
        if (named or len(rows) > 16) and _counts_up([row[first] for row in rows]):
            columns = columns[1:]
    if len(columns) < 2:
        raise ValueError("holds only real samples; a fit needs columns I and Q, or a+bj cells")
    if len(columns) > 2 or not {*i} <= {columns[0]} or not {*q} <= {columns[1]}:
        raise ValueError("does not say which columns are I and Q; add a header that names them")
    return columns


def _counts_up(column: Sequence[complex | None]) -> bool:
    """Whether this is an index or a time, which may have been rounded to repeat."""
    values = [value.real for value in column if value is not None]
    return values == sorted(values) and values[0] < values[-1]
