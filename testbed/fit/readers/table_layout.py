"""Works out where the samples stand in delimited text, from its first lines."""

import re
from collections import Counter
from dataclasses import dataclass

from testbed.fit.readers.cells import (
    COMMENT,
    DELIMITERS,
    GROUPED,
    LABEL,
    WHOLE,
    WHOLE_LINE,
    Line,
    number_in,
    quote,
    split,
    written_complex,
)
from testbed.fit.readers.columns import counts_up, names_both_parts, real_columns, sample_columns


@dataclass(frozen=True)
class TableLayout:
    """Where one signal stands: in two `columns` of I and Q, or in one of a+bj or real cells.

    start: the number of the first line of samples. width: the most cells that a line may have.
    in_counts: its numbers are whole, so that 1,234 would be ambiguous.
    """

    name: str
    delimiter: str
    start: int
    width: int
    columns: list[int]
    in_counts: bool


def layouts(head: list[Line], real: bool = False) -> list[TableLayout]:
    """The layout of each signal in a table that begins with these lines. Raises ValueError.

    real: the table has only I, or only Q.
    """
    body = [(number, line) for number, line in head if not COMMENT.match(line)]
    if any(len(line) > 4096 for _, line in body):
        raise ValueError("has very long lines; save it with one sample on each line")
    delimiter = _delimiter([line for _, line in body[-200:]])
    if real and delimiter == "," and _decimal_commas([line for _, line in body[-200:]]):
        delimiter = WHOLE_LINE
    cells = {number: split(line, delimiter) for number, line in body}
    values = {number: [number_in(cell) for cell in row] for number, row in cells.items()}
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
    complex_columns = [k for k in shape if sum(written_complex(cells[n][k]) for n in data) > needed]
    try:
        if names_both_parts(names) and len(names) <= shape[-1]:
            raise ValueError(
                f"has {len(names)} names for {shape[-1] + 1} cells; name every column, "
                "and separate cells with semicolons if numbers have decimal commas"
            )
        groups = real_columns(names, rows) if real else sample_columns(names, rows, complex_columns)
    except ValueError as error:
        number = header_line or data[0]
        raise ValueError(f"line {number}, {quote(dict(head)[number])}, {error}") from None

    # A damaged first row must be reported, not taken for a title.
    start, wanted = data[0], {k for _, columns in groups for k in columns}
    for number in reversed([n for n in shapes if header_line < n < start]):
        is_setting = not header_line and LABEL.match(cells[number][0])  # such as "Points,4096"
        if is_setting or not set(shapes[number]) & wanted:
            break
        if _numbers_the_columns([cells[number], *(cells[n] for n in data)]):
            break
        start = number

    def layout(name: str, columns: list[int]) -> TableLayout:
        whole = _in_counts([(n, cells[n][k]) for n in data for k in columns if k in shape])
        return TableLayout(name, delimiter, start, max(width, len(names)), columns, whole)

    return [layout(*group) for group in groups]


def _decimal_commas(lines: list[str]) -> bool:
    """Whether each line is one number such as 0,25, and not an index and a count."""
    rows = [line for line in lines if not LABEL.match(line)] or ["0"]
    numbers = all(number_in(line) is not None for line in rows)
    return numbers and not counts_up([number_in(line.partition(",")[0]) or 0 for line in rows])


def _numbers_the_columns(rows: list[list[str]]) -> bool:
    """Whether the first row is the header "0,1" that pandas gives to unnamed columns."""
    first = [cell for cell in rows[0] if cell]
    return first == [str(k) for k in range(len(first))] and not all(
        WHOLE.fullmatch(row[-1]) for row in rows[1:]
    )


def _names(line: str, delimiter: str) -> list[str]:
    """The cells of a line above the data, which may be a comment or use another delimiter."""
    line = line.lstrip("#%!/ ")
    if delimiter == " ":
        line = re.sub(r"\s+(?=[(\[])|(?<=,)\s+", "", line)  # "I (V), Q (V)" is two names
    present = [d for d in (delimiter, *DELIMITERS[:-1]) if d in line]
    return split(line, present[0] if present else delimiter)


def _header(above: list[tuple[int, list[str]]], width: int) -> tuple[int, list[str]]:
    """The nearest line that names I and Q, or else a line of as many names as columns."""
    words = [(n, row) for n, row in above if all(number_in(cell) is None for cell in row)]
    for number, row in reversed(words):
        if names_both_parts(row) and (len(row) == width or (number, row) in words[-2:]):
            return number, row
    return next(((n, row) for n, row in reversed(words[-2:]) if len(row) == width), (0, []))


def _in_counts(cells: list[tuple[int, str]]) -> bool:
    """Whether these look like ADC counts, among which 1,234 or 1.234 may have grouped digits."""
    fractional = [(number, cell) for number, cell in cells if not WHOLE.fullmatch(cell)]
    commas = [(number, cell) for number, cell in fractional if "," in cell]
    if commas and any("." in cell for _, cell in fractional):
        number, cell = commas[0]
        raise ValueError(
            f"line {number}: {quote(cell)} has a comma, and other numbers have a point; "
            "use one decimal mark and no thousands separators"
        )
    has_counts = any(WHOLE.fullmatch(cell) and len(cell.lstrip("-+−")) > 1 for _, cell in cells)
    return bool(commas or has_counts) and all(GROUPED.fullmatch(cell) for _, cell in fractional)


def _delimiter(lines: list[str]) -> str:
    """The delimiter that makes the largest share of the cells into numbers."""

    def share(delimiter: str) -> float:
        rows = [split(line, delimiter) for line in lines]
        if delimiter == " " and any(written_complex(line) for line in lines):
            return 0  # "1 +2j" is one cell
        return sum(
            sum(number_in(cell) is not None for cell in row) / len(row)
            for row in rows
            if len(row) > 1 or delimiter == WHOLE_LINE
        )

    return max((*DELIMITERS, WHOLE_LINE), key=share)
