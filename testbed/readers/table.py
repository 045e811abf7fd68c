"""Reads complex samples from delimited text, as instruments and spreadsheets save it."""

import cmath
import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice

import numpy as np

from testbed.base.arrays import Array
from testbed.base.errors import InputError
from testbed.readers.columns import Role, names_both_parts, sample_columns

_HEAD = 2000  # the layout is worked out from this many lines
_DELIMITERS = ("\t", ";", "|", ",", " ")
_WHOLE_LINE = "\n"
_MISSING = r"#+[A-Z/0]+[!?]|#?N/?A\b|null\b|none\b|#{3,}[,;\t]"  # as spreadsheets mark a bad cell
_COMMENT = re.compile(rf"(?!{_MISSING})(#|%|!|//)")
_LABEL = re.compile(rf"(?!{_MISSING})\W*[^\W\d](?!.*\d[.,]\d)", re.IGNORECASE)
_SPELLING = str.maketrans("−–－iIJ", "---jjj", "'*")
_SPACED_SIGN = re.compile(r"\s*([-+])\s*")
_GROUPED = re.compile(r"[-+−]?[1-9]\d{0,2}[.,]\d{3}")
_WHOLE = re.compile(r"[-+−]?\d+")

Line = tuple[int, str]


@dataclass(frozen=True)
class _Layout:
    delimiter: str
    start: int  # the number of the first line of samples
    width: int
    columns: list[int]
    in_counts: bool


def parse_csv(text: str, name: str, role: Role, max_samples: int) -> Array:
    """The samples in `text`. Errors call it `name`, and give the line and the value."""
    try:
        head = list(islice(_lines(text), _HEAD))
        row = _single_row(head)
        if row is not None:
            return row[:max_samples]
        layout = _layout(head, role)
        values = np.fromiter(
            islice(_values(text, layout), max_samples * len(layout.columns)), complex
        )
    except (ValueError, csv.Error) as error:
        raise InputError(f"{name} {error}") from None
    return values if len(layout.columns) == 1 else values[::2] + 1j * values[1::2]


def _lines(text: str) -> Iterator[Line]:
    """Numbered lines, without empty rows or empty cells at the end."""
    for number, line in enumerate(io.StringIO(text), 1):
        line = line.strip(" \xa0\ufeff\u200b").rstrip("\n\t ,;|\xa0\u200b")
        if line.strip('"\t ,;'):
            yield number, line


def _cells(line: str, delimiter: str) -> list[str]:
    if delimiter == _WHOLE_LINE:
        cells = [line]
    elif delimiter == " ":
        cells = line.split()
    elif '"' in line:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    else:
        cells = line.split(delimiter)
    return [cell.strip().strip('"\u200b') for cell in cells]


def _number(cell: str) -> complex | None:
    """The value of 0.5, 0,5, −5e-1, 0.5+2j or (0.5 + 2i); None for anything else."""
    if "_" in cell:
        return None
    try:
        return float(cell)
    except ValueError:
        plain = _SPACED_SIGN.sub(r"\1", cell.translate(_SPELLING)).replace("+-", "-")
    if not re.search(r"\d", plain) or re.search(r",(?!\d)|^j", plain):
        return None
    if plain.startswith("(") and "j" not in plain:  # accountants write −0.5 as (0.5)
        return None
    try:
        return complex(plain.replace(",", "."))
    except ValueError:
        return None


def _written_complex(cell: str) -> bool:
    return cell.rstrip(") ").endswith(tuple("ijIJ")) and _number(cell) is not None


def _delimiter(lines: list[str]) -> str:
    """The one that makes the largest share of the cells numbers."""

    def share(delimiter: str) -> float:
        rows = [_cells(line, delimiter) for line in lines]
        if delimiter == " " and any(_written_complex(line) for line in lines):
            return 0  # "1 +2j" is one cell
        return sum(
            sum(_number(cell) is not None for cell in row) / len(row)
            for row in rows
            if len(row) > 1 or delimiter == _WHOLE_LINE
        )

    return max((*_DELIMITERS, _WHOLE_LINE), key=share)


def _single_row(head: list[Line]) -> Array | None:
    """A row vector, as MATLAB writes one: every sample on one line."""
    if len(head) != 1:
        return None
    number, line = head[0]
    cells = _cells(line, next((d for d in _DELIMITERS if d in line), _WHOLE_LINE))
    if len(cells) < 16 or not any(map(_written_complex, cells)):
        return None
    return np.array([_finite(cell, number) for cell in cells], complex)


def _layout(head: list[Line], role: Role) -> _Layout:
    body = [(number, line) for number, line in head if not _COMMENT.match(line)]
    if any(len(line) > 4096 for _, line in body):
        raise ValueError("has very long lines; save it with one sample on each line")
    delimiter = _delimiter([line for _, line in body[-200:]])
    cells = {number: _cells(line, delimiter) for number, line in body}
    values = {number: [_number(cell) for cell in row] for number, row in cells.items()}
    shapes = {n: tuple(k for k, v in enumerate(row) if v is not None) for n, row in values.items()}
    counts = Counter(shape for shape in reversed(shapes.values()) if shape)
    if not counts:
        raise ValueError("holds no samples; expected columns I and Q, or a+bj cells")
    shape = max((s for s, n in counts.most_common() if n > max(counts.values()) / 3), key=len)
    data = [number for number in shapes if shapes[number] == shape]
    if _numbers_the_columns([cells[number] for number in data]):
        data = data[1:]

    above = [(n, _names(line, delimiter)) for n, line in head if n < data[0]]
    width = max(len(cells[number]) for number in data)
    header_line, names = _header(above, shape[-1] + 1)
    rows = [values[number][: shape[-1] + 1] for number in data]
    needed = len(data) / 2 if len(shape) > 1 else 0  # one stray a+bj must not hide a Q column
    complex_columns = [
        k for k in shape if sum(_written_complex(cells[n][k]) for n in data) > needed
    ]
    try:
        if names_both_parts(names) and len(names) <= shape[-1]:
            raise ValueError(
                f"has {len(names)} names for {shape[-1] + 1} cells; name every column, "
                "and separate cells with semicolons if numbers have decimal commas"
            )
        columns = sample_columns(names, rows, role, complex_columns)
    except ValueError as error:
        number = header_line or data[0]
        raise ValueError(f"line {number}, {_quote(dict(head)[number])}, {error}") from None

    # A damaged first row must be reported, not taken for a title.
    start = data[0]
    for number in reversed([n for n in shapes if header_line < n < start]):
        is_setting = not header_line and _LABEL.match(cells[number][0])  # such as "Points,4096"
        if is_setting or not set(shapes[number]) & set(columns):
            break
        if _numbers_the_columns([cells[number], *(cells[n] for n in data)]):
            break
        start = number
    whole = _in_counts([(n, cells[n][k]) for n in data for k in columns if k in shape])
    return _Layout(delimiter, start, max(width, len(names)), columns, whole)


def _numbers_the_columns(rows: list[list[str]]) -> bool:
    """Whether the first row is the header "0,1" that pandas gives to unnamed columns."""
    first = [cell for cell in rows[0] if cell]
    return first == [str(k) for k in range(len(first))] and not all(
        _WHOLE.fullmatch(row[-1]) for row in rows[1:]
    )


def _names(line: str, delimiter: str) -> list[str]:
    """The cells of a line above the data, which may be a comment or use another delimiter."""
    line = line.lstrip("#%!/ ")
    if delimiter == " ":
        line = re.sub(r"\s+(?=[(\[])|(?<=,)\s+", "", line)  # "I (V), Q (V)" is two names
    present = [d for d in (delimiter, *_DELIMITERS[:-1]) if d in line]
    return _cells(line, present[0] if present else delimiter)


def _header(above: list[tuple[int, list[str]]], width: int) -> tuple[int, list[str]]:
    """The nearest line that names I and Q, or else a line of as many names as columns."""
    words = [(n, row) for n, row in above if all(_number(cell) is None for cell in row)]
    for number, row in reversed(words):
        if names_both_parts(row) and (len(row) == width or (number, row) in words[-2:]):
            return number, row
    return next(((n, row) for n, row in reversed(words[-2:]) if len(row) == width), (0, []))


def _in_counts(cells: list[tuple[int, str]]) -> bool:
    """Whether these look like ADC counts, among which 1,234 or 1.234 may have grouped digits."""
    fractional = [(number, cell) for number, cell in cells if not _WHOLE.fullmatch(cell)]
    commas = [(number, cell) for number, cell in fractional if "," in cell]
    if commas and any("." in cell for _, cell in fractional):
        number, cell = commas[0]
        raise ValueError(
            f"line {number}: {_quote(cell)} has a comma, and other numbers have a point; "
            "use one decimal mark and no thousands separators"
        )
    has_counts = any(_WHOLE.fullmatch(cell) and len(cell.lstrip("-+−")) > 1 for _, cell in cells)
    return bool(commas or has_counts) and all(_GROUPED.fullmatch(cell) for _, cell in fractional)


def _values(text: str, layout: _Layout) -> Iterator[complex]:
    """The wanted cells, row after row. Lines of words may follow the last row."""
    footer: Line | None = None
    for number, line in _lines(text):
        if number < layout.start or _COMMENT.match(line):
            continue
        cells = _cells(line, layout.delimiter)
        if _is_footer(cells, layout.columns):
            footer = footer or (number, line)
            continue
        if footer:
            raise ValueError(
                f"line {footer[0]}: {_quote(footer[1])} is not a sample; correct or remove the line"
            )
        if not max(layout.columns) < len(cells) <= layout.width:
            raise ValueError(
                f"line {number}: {_quote(line)} has {len(cells)} of {layout.width} cells; "
                "correct or remove the line"
            )
        for column in layout.columns:
            if layout.in_counts and _GROUPED.fullmatch(cells[column]):
                raise ValueError(
                    f"line {number}: {_quote(cells[column])} may be thousands or a fraction; "
                    "save it without thousands separators, or with more decimals"
                )
            value = _finite(cells[column], number)
            if value.imag and len(layout.columns) == 2:
                raise ValueError(f"line {number}: {_quote(cells[column])} should be a real number")
            yield value


def _is_footer(cells: list[str], columns: list[int]) -> bool:
    return all(k >= len(cells) or _number(cells[k]) is None for k in (*columns, 0))


def _finite(cell: str, line_number: int) -> complex:
    value = _number(cell)
    if value is None or not cmath.isfinite(value):
        raise ValueError(
            f"line {line_number}: {_quote(cell)} is not a finite number; write it like -0.125"
        )
    return value


def _quote(text: str) -> str:
    return repr(text if len(text) <= 60 else text[:57] + "...")
