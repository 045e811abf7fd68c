"""Tells from their names which columns or variables hold I and Q, and of which signal."""

import re
from collections.abc import Sequence
from itertools import product
from typing import Literal

Role = Literal["input", "output"]

_WORD = re.compile(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+")
_JOINED = re.compile(
    r"([iq])(data|in|out|ch|value)|(data|in|out|ch|tx|rx|x|y)([iq])"
    r"|(pa|sig|data|x|y|v)(in|out|input|output)|(tx|rx|in|out|input|output)(data|sig|signal)"
)
_I = {"i", "re", "real", "inphase"}
_Q = {"q", "im", "img", "imag", "imaginary", "quad", "quadrature"}
# Two names that differ only in these are I and Q, even with no break before or after them.
_SPELLINGS = {
    "real": ("imag", "img", "im", "imaginary", "imaginär", "imaginaer", "imagin", "ima", "i"),
    "re": ("im", "img", "imag", "i"),
    "inphase": ("quadrature", "quadraturephase", "quadphase", "quad"),
    "inph": ("quad",),
    "r": ("i",),
    "i": ("q",),
}
_ROLES: dict[Role, set[str]] = {
    "input": {"in", "input", "tx", "x", "ref", "reference", "sent", "stimulus"},
    "output": {"out", "output", "rx", "y", "fb", "feedback", "received", "response", "meas"},
}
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
    if len(i) > len(q) and {"q"} not in words:  # in "i, re, im", i is the index
        i = [k for k in i if words[k] != {"i"}] or i
    return i, q


def _respelt(names: Sequence[str]) -> list[str]:
    """The names, with pairs such as "xreal" and "ximag", or "Xr" and "Xi", as "x I" and "x Q"."""
    plain = list(names)
    taken = {k for _, i, q in _pairs(names) if q is not None for k in (i, q)}
    free = {_squeezed(name): k for k, name in enumerate(names) if k not in taken}
    for real, spellings in _SPELLINGS.items():
        for name in list(free):
            for found, imaginary in product(re.finditer(real, name), spellings):
                before, after = name[: found.start()], name[found.end() :]
                if name in free and (partner := before + imaginary + after) in free:
                    for each, part in ((name, "I"), (partner, "Q")):
                        plain[free.pop(each)] = f"{before} {part} {after}"
    return plain


def _squeezed(name: str) -> str:
    return re.sub(r"(?<=[nde])[-_ ]?phase", "phase", name[:80].lower())


def role_of(name: str) -> Role | None:
    """The side of the amplifier that a name such as "x", "PA_out" or "txData" stands for."""
    words = _words(name)
    for telling in (words - {"x", "y"}, words):  # "x_out" is an output
        if len(roles := [role for role, known in _ROLES.items() if telling & known]) == 1:
            return roles[0]
    return None


def names_both_parts(names: Sequence[str]) -> bool:
    """Whether one of the names stands for I and another for Q."""
    return all(_parts(_respelt(names)))


def names_a_part(name: str) -> bool:
    """Whether the name stands for I or for Q."""
    return any(_parts([name]))


def iq_pairs(names: Sequence[str]) -> list[tuple[str, int, int | None]]:
    """For each name that stands for I: what it shares with its Q, its index, and that of the Q."""
    return _pairs(_respelt(names))


def _pairs(names: Sequence[str]) -> list[tuple[str, int, int | None]]:
    def stem(k: int) -> str:
        name = re.sub(r"in[-_ ]?phase", "I", names[k], flags=re.IGNORECASE)
        return " ".join([*sorted(_words(name) - _I - _Q), *re.findall(r"\d+", name)])

    i, q = _parts(names)
    if len(i) == len(q) == 1 and {role_of(names[i[0]]), role_of(names[q[0]])} != set(_ROLES):
        return [(stem(i[0]), i[0], q[0])]
    pairs = []
    for k in i:
        partner = next((each for each in q if stem(each) == stem(k)), None)
        q = [each for each in q if each != partner]
        pairs.append((stem(k), k, partner))
    return pairs


def sample_columns(
    names: Sequence[str], rows: Sequence[Sequence[complex | None]], written_complex: list[int]
) -> list[tuple[str, list[int]]]:
    """Each signal's name, with its I and Q columns or its one complex column.

    names: the header, if any. rows: some rows in file order, with None for a cell of text.
    written_complex: the columns whose cells look like a+bj. Raises ValueError if it is not clear.
    """
    names = _respelt(names)
    pairs = _pairs(names)
    whole = [(name, [i, q]) for name, i, q in pairs if q is not None]
    i, q = _parts(names)
    for k in sorted({*i, *q} - {k for _, columns in whole for k in columns}):
        if k not in written_complex and (role_of(names[k]) or (i and q and not whole)):
            raise ValueError(f"has the column {names[k][:30]} but no {_partner(names[k], k in i)}")
    if whole:
        return whole
    if written_complex:
        return [(names[k] if k < len(names) else "", [k]) for k in written_complex]
    if any(_words(name) & _NOT_IQ for name in names):
        raise ValueError("does not hold I and Q; convert it, and name the columns I and Q")

    columns = [k for k, value in enumerate(rows[0]) if value is not None]
    if len(columns) > 2:
        columns = [k for k in columns if not counts_up([row[k] for row in rows])]
    elif len(columns) == 2:
        first = columns[0]
        named = first < len(names) and _words(names[first]) <= _COUNTERS | {"s", "us", "ns"}
        if (named or len(rows) > 16) and counts_up([row[first] for row in rows]):
            columns = columns[1:]
    if len(columns) < 2:
        raise ValueError(
            "holds only real samples; a fit needs columns I and Q, a+bj cells, or a file for each "
            "part, as in `testbed fit in_i.csv in_q.csv out_i.csv out_q.csv`"
        )
    if len(columns) == 4 and not any(map(_words, names)):
        return [("", columns[:2]), ("", columns[2:])]
    if len(columns) > 2 or not {*i} <= {columns[0]} or not {*q} <= {columns[1]}:
        raise ValueError("does not say which columns are I and Q; add a header that names them")
    return [("", columns)]


def real_columns(
    names: Sequence[str], rows: Sequence[Sequence[complex | None]]
) -> list[tuple[str, list[int]]]:
    """`sample_columns` for a file of only I or only Q: every column but an index or a time."""
    if names_both_parts(names):
        raise ValueError("holds both I and Q, so give it without a second file")
    columns = [k for k, value in enumerate(rows[0]) if value is not None]
    columns = [k for k in columns if not counts_up([row[k] for row in rows])] or columns[-1:]
    return [(names[k] if k < len(names) else "", [k]) for k in columns]


def _partner(name: str, is_i: bool) -> str:
    """The name of the Q column that would go with this I column, or the reverse."""
    for pair in (("I", "Q"), ("real", "imag"), ("re", "im")):
        own, other = pair if is_i else pair[::-1]
        changed = re.sub(rf"(?<![a-z]){own}(?![a-z])", other, name[:30], count=1, flags=re.I)
        if changed != name[:30]:
            return changed
    return f"{'Q' if is_i else 'I'} column to go with it"


def counts_up(column: Sequence[complex | None]) -> bool:
    """Whether this is an index or a time, which may have been rounded to repeat."""
    values = [value.real for value in column if value is not None]
    return values == sorted(values) and values[0] < values[-1]
