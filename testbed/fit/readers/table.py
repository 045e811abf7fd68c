"""Captures as delimited text, with the headers that Keysight and Rohde & Schwarz give them."""

import csv
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from itertools import islice

import numpy as np

from testbed.base.arrays import Array
from testbed.fit.readers.cells import (
    COMMENT,
    DELIMITERS,
    GROUPED,
    WHOLE,
    WHOLE_LINE,
    Line,
    finite,
    number_in,
    numbered_lines,
    quote,
    split,
    written_complex,
)
from testbed.fit.readers.signals import Files, Settings, Signal, key, positive
from testbed.fit.readers.source import Source
from testbed.fit.readers.table_layout import TableLayout, layouts

MAX_BYTES = 128 * 2**20
_HEAD = 2000  # the layout is worked out from this many lines
_SETTING = re.compile(r"""\W*([^\W\d][^\t;,|=:"]*)(?<!\s\d)["\s]*[\t;,|=:][\s"]*(.*)""")
_SPACED_SETTING = re.compile(r"""\W*([^\W\d][^"]*?)"?\s+"?([-+\d].*|\S+)""")
_REMARK = re.compile(r"""(?:[\t;|]|,(?!\d))(?![\s"]*[kMG]?(?i:hz|sa?/s|sps)).*""")  # later cells
_WITH_UNIT = re.compile(r"""(.*?\d)[\s,;|"]*([kMG]?)(?i:hz|sa?/s|sps|s|sec)?[\s,;|"]*""")
_NAME_LAST = re.compile(r'^\W*\d[^a-df-z]*[\t,;|]\s*"?(XDelta|Ch1_Samples)\W*$', re.IGNORECASE)
_SECTION = re.compile(r'^"?(Y\d+)"?[\t ,;|]*$', re.MULTILINE | re.IGNORECASE)


def read_table(source: Source, real: bool = False) -> list[Signal]:
    """The signals in columns, in rows, or one below another as Keysight's Y1, Y2 and so on.

    real: the file has only I, or only Q, so that each signal is one column or row.
    """
    text = source.text(MAX_BYTES)
    with _explained(source):
        head = list(islice(numbered_lines(text), _HEAD))
        if rows := _row_vectors(source, head, real):
            return rows
        marks = list(islice(_SECTION.finditer(text), 64))
        if len(marks) < 2:
            return _columns(source, text, head, real=real)
        signals, header = [], text[: marks[0].start()]
        for mark, stop in zip(marks, [*(m.start() for m in marks[1:]), len(text)], strict=True):
            # Blank lines stand in for the other sections, so that errors name the right line.
            skipped = "\n" * text.count("\n", len(header), mark.start())
            part = f"{header}{skipped}Y{text[mark.end() : stop]}"
            signals += _columns(source, part, list(islice(numbered_lines(part), _HEAD)), mark[1])
        return signals


def settings_in(lines: Iterable[str]) -> Settings:
    """The lines such as "XDelta,2.5e-7" or "# Sample rate: 4 MHz", as numbers or text by `key`."""
    settings = Settings()
    for line in lines:
        line = line.strip()[:200]
        if found := _SETTING.fullmatch(line) or _SPACED_SETTING.fullmatch(line):
            text = _REMARK.sub("", found[2])
            value = _WITH_UNIT.fullmatch(text)
            number = number_in(value[1]) if value else None
            if value and number is not None:
                settings[key(found[1])] = number.real * 1e3 ** " kMG".index(value[2] or " ")
            else:
                settings[key(found[1])] = text.strip('\t ,;|"')
    return settings


@contextmanager
def _explained(source: Source) -> Iterator[None]:
    try:
        yield
    except (ValueError, csv.Error) as error:
        raise source.error(str(error)) from None


def _row_vectors(source: Source, head: list[Line], real: bool) -> list[Signal]:
    """Rows as MATLAB writes them: all of a signal's a+bi samples on one line."""

    def signal(number: int, cells: list[str], delimiter: str) -> Signal:
        def load(count: int) -> Array:
            with _explained(source):
                return np.array([finite(cell, number) for cell in cells[:count]], complex)

        def save(samples: Array, rate_hz: float | None) -> Files:
            text = delimiter.join(_spelt(samples, cells[:200])[0])
            return {source.suffix or ".csv": f"{text}\n".encode()}

        return Signal(f"line {number}", load, save)

    signals = []
    for number, line in head if len(head) <= 8 else ():
        delimiter = next((each for each in DELIMITERS if each in line), WHOLE_LINE)
        cells = split(line, delimiter)
        if len(cells) >= 16 and (real or any(map(written_complex, cells))):
            signals.append(signal(number, cells, delimiter))
    return signals


def _columns(
    source: Source, text: str, head: list[Line], name: str = "", real: bool = False
) -> list[Signal]:
    found = layouts(head, real)
    settings = settings_in(line for number, line in head if number < found[0].start)
    for number, line in head:
        if number < found[0].start and (name_last := _NAME_LAST.search(line[:200])):
            raise ValueError(
                f"line {number} has {name_last[1]} after its value; swap the columns back"
            )
    if problem := settings.problem:
        raise ValueError(problem)
    form = str(settings.get("format", "")).lower()
    if "ch1samples" in settings and form not in ("complex", "polar"):
        raise ValueError(f"has the Format {quote(form)}, but a fit needs complex or polar samples")

    def signal(channel: int, layout: TableLayout) -> Signal:
        length = int(positive(settings.get(f"ch{channel}samples")) or 2**62)
        rate_hz = settings.rate_hz(channel)

        def load(count: int) -> Array:
            width = len(layout.columns)
            with _explained(source), np.errstate(all="ignore"):
                cells = islice(_values(text, layout), min(count, length) * width)
                values = np.fromiter(cells, complex)
                if width == 2:
                    a, b = values[::2].real, values[1::2].real
                    values = a * np.exp(1j * b) if form == "polar" else a + 1j * b
                return settings.scale * values

        def save(z: Array, new_rate_hz: float | None) -> Files:
            in_place = len(found) == 1 and rate_hz in (None, new_rate_hz)
            stored = (np.abs(z) + 1j * np.angle(z) if form == "polar" else z) / settings.scale
            lines = _rewritten(text, layout, stored) if in_place else None
            lines = lines or _plain(head, layout, z, new_rate_hz)
            end = "\r\n" if b"\r\n" in bytes(source.data[:4096]) else "\n"
            return {source.suffix or ".csv": end.join([*lines, ""]).encode()}

        numbers = "+".join(str(k + 1) for k in layout.columns)
        shown = settings.get(f"ch{channel}channelname") or name or layout.name
        return Signal(
            str(shown or f"column {numbers}"), load, save, rate_hz, settings.centre_hz(channel)
        )

    return [signal(channel, layout) for channel, layout in enumerate(found, 1)]


def _values(text: str, layout: TableLayout) -> Iterator[complex]:
    """The wanted cells, row after row. Lines of words may follow the last row."""
    footer: Line | None = None
    for number, line in numbered_lines(text):
        if number < layout.start or COMMENT.match(line):
            continue
        cells = split(line, layout.delimiter)
        if _is_footer(cells, layout.columns):
            footer = footer or (number, line)
            continue
        if footer:
            raise ValueError(
                f"line {footer[0]}: {quote(footer[1])} is not a sample; correct or remove the line"
            )
        if not max(layout.columns) < len(cells) <= layout.width:
            raise ValueError(
                f"line {number}: {quote(line)} has {len(cells)} of {layout.width} cells; "
                "correct or remove the line"
            )
        for column in layout.columns:
            if layout.in_counts and GROUPED.fullmatch(cells[column]):
                raise ValueError(
                    f"line {number}: {quote(cells[column])} may be thousands or a fraction; "
                    "save it without thousands separators, or with more decimals"
                )
            value = finite(cells[column], number)
            if value.imag and len(layout.columns) == 2:
                raise ValueError(f"line {number}: {quote(cells[column])} should be a real number")
            yield value


def _is_footer(cells: list[str], columns: list[int]) -> bool:
    return all(k >= len(cells) or number_in(cells[k]) is None for k in (*columns, 0))


def _sample_rows(lines: Iterable[Line], layout: TableLayout) -> Iterator[tuple[int, list[str]]]:
    for number, line in lines:
        if number >= layout.start and not COMMENT.match(line):
            cells = split(line, layout.delimiter)
            if not _is_footer(cells, layout.columns) and max(layout.columns) < len(cells):
                yield number, cells


def _spelt(samples: Array, examples: list[str]) -> list[list[str]]:
    """Columns of cells that are spelt like the examples: I and Q, a+bj, or real samples."""
    unit = next((cell.rstrip(") ")[-1] for cell in examples if written_complex(cell)), "")
    whole = all(map(WHOLE.fullmatch, examples)) and np.abs(samples).max() > 100
    if unit:
        columns = [[f"{z.real:.9g}{z.imag:+.9g}{unit}" for z in samples.tolist()]]
    else:
        parts = [samples.real.tolist(), samples.imag.tolist()][: 1 + np.iscomplexobj(samples)]
        columns = [[str(round(v)) if whole else f"{v:.9g}" for v in part] for part in parts]
    if any("," in cell for cell in examples):
        return [[cell.replace(".", ",") for cell in column] for column in columns]
    return columns


def _examples(rows: Iterable[tuple[int, list[str]]], layout: TableLayout) -> list[str]:
    return [cells[k] for _, cells in islice(rows, 200) for k in layout.columns]


def _joined(cells: Iterable[str], delimiter: str) -> str:
    return delimiter.join(f'"{cell}"' if delimiter in cell else cell for cell in cells)


def _rewritten(text: str, layout: TableLayout, samples: Array) -> list[str] | None:
    """The file's own lines with other samples in them; None if it has another number of rows."""
    rows = list(islice(_sample_rows(numbered_lines(text), layout), len(samples) + 1))
    if len(rows) != len(samples):
        return None
    lines = text.rstrip("\n").split("\n")
    spelt = zip(*_spelt(samples, _examples(rows, layout)), strict=True)
    for (number, cells), new in zip(rows, spelt, strict=True):
        for k, cell in zip(layout.columns, new, strict=False):
            cells[k] = cell
        lines[number - 1] = _joined(cells, layout.delimiter)
    return lines


def _plain(head: list[Line], layout: TableLayout, z: Array, rate_hz: float | None) -> list[str]:
    """The samples alone, with the file's separator and spelling."""
    columns = _spelt(z, _examples(_sample_rows(head, layout), layout))
    header = [f"# Sample rate: {rate_hz:.12g} Hz"] if rate_hz else []
    header += [layout.delimiter.join("IQ")] if len(columns) == 2 else []
    return [*header, *(_joined(row, layout.delimiter) for row in zip(*columns, strict=True))]
