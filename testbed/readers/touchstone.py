"""Reads an array's coupling from a Touchstone file."""

import io
import math
import re
import warnings
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from testbed.base.arrays import Array, db
from testbed.base.errors import InputError
from testbed.base.text import read_text

MAX_BYTES = 256 * 2**20
MAX_ASYMMETRY_DB = -20.0  # a network analyser's own errors stay well below this
MAX_MAGNITUDE = 1.2  # passive, with room for a poorly calibrated analyser
_OPTIONS = {
    **dict.fromkeys(("hz", "khz", "mhz", "ghz"), "unit"),
    **dict.fromkeys("syzgh", "parameter"),
    **dict.fromkeys(("ma", "db", "ri"), "format"),
}


class Scattering:
    """S-parameters `[rx, tx]`, interpolated between the file's frequencies and held beyond.

    Antennas are reciprocal, so a small difference between S_ij and S_ji is measurement error,
    and the two are averaged. A file with a large difference is refused.
    """

    def __init__(self, path: Path, antennas: int, carrier_hz: float) -> None:
        from scipy.interpolate import make_interp_spline

        self.frequencies_hz, s = _read(path, antennas)
        low, high = self.frequencies_hz[[0, -1]]
        if not 0.99 * low <= carrier_hz <= 1.01 * high:
            raise InputError(
                f"{path} covers {low / 1e6:g} to {high / 1e6:g} MHz, "
                f"but the carrier is {carrier_hz / 1e6:g} MHz"
            )
        _require_antennas(path, s[np.abs(self.frequencies_hz - carrier_hz).argmin()])
        s = (s + s.transpose(0, 2, 1)) / 2
        degree = min(len(s) - 1, 3)
        self._columns = [
            make_interp_spline(self.frequencies_hz, s[:, :, tx], k=degree) for tx in range(antennas)
        ]

    def column(self, tx: int, frequencies_hz: Array) -> Array:
        """(M, F): what each port receives from port `tx`."""
        return self._columns[tx](np.clip(frequencies_hz, *self.frequencies_hz[[0, -1]])).T

    def at(self, frequency_hz: float) -> Array:
        """(M, M) at one frequency."""
        point = np.array([frequency_hz])
        return np.hstack([self.column(tx, point) for tx in range(len(self._columns))])


def _require_antennas(path: Path, s: Array) -> None:
    """Refuse a matrix that no array of antennas has."""
    if (largest := np.abs(s).max()) > MAX_MAGNITUDE:
        raise InputError(
            f"{path} has a gain of {db(largest**2):.1f} dB at the carrier, but antennas are "
            "passive; check that its # line gives the right one of DB, MA and RI"
        )
    coupling = np.linalg.norm(s - np.diag(np.diag(s)))
    if not coupling:
        raise InputError(f"{path} has no coupling between its ports at the carrier")
    if db((np.linalg.norm(s - s.T) / coupling) ** 2) > MAX_ASYMMETRY_DB:
        i, j = np.add(np.unravel_index(np.abs(s - s.T).argmax(), s.shape), 1)
        raise InputError(
            f"{path} is not reciprocal: S({i},{j}) and S({j},{i}) differ at the carrier; "
            "measure both directions, with no amplifier or isolator in the path"
        )


@dataclass
class _Contents:
    """A file without its comments. `rows` are (line number, how many numbers, text)."""

    options: dict[str, str] = field(default_factory=dict)
    keywords: dict[str, str] = field(default_factory=dict)
    rows: list[tuple[int, int, str]] = field(default_factory=list)


def _read(path: Path, antennas: int) -> tuple[Array, Array]:
    """scikit-rf converts the numbers. It trusts a file's layout, so that is checked first."""
    # skrf.Network(path) would try to unpickle the file; its Touchstone parser reads only text.
    from skrf.io.touchstone import Touchstone

    text = read_text(path, MAX_BYTES)
    try:
        contents = _scan(text)
        ports = _ports(contents, path.name) or antennas
        if ports != antennas:
            raise InputError(f"{path} has {ports} ports, but the array has {antennas} antennas")
        _check_layout(contents, ports)
        file = io.StringIO(_plain(contents, ports))
        file.name = f"plain.s{ports}p"
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            frequencies, s = Touchstone(file).get_sparameter_arrays()
        if not np.isfinite(s).all() or not np.isfinite(frequencies).all():
            raise ValueError("some of its values are infinite or not numbers")
    except InputError:
        raise
    except Exception as error:  # the parser raises whatever its last step did
        raise InputError(f"{path} is not a readable Touchstone file: {error}") from None
    frequencies, first = np.unique(frequencies, return_index=True)
    return frequencies, s[first]


def _scan(text: str) -> _Contents:
    contents, keyword = _Contents(), "network data"
    for number, whole in enumerate(text.split("\n"), 1):
        line = whole.partition("!")[0].strip().lower()
        if line.startswith("#"):
            contents.options = contents.options or _options(line, number)
        elif line.startswith("["):
            keyword, _, value = line[1:].partition("]")
            keyword = " ".join(keyword.split())
            contents.keywords[keyword] = value.strip()
        elif line and keyword != "network data":
            contents.keywords[keyword] += f" {line}" if keyword == "reference" else ""
        elif line:
            words = line.split()
            try:
                count = len([float(word) for word in words])
            except ValueError:
                comma = re.search(r"\d,\s*[-\d]", line) and line[0] in "-0123456789"
                hint = "; write decimal points, and spaces between numbers" if comma else ""
                raise ValueError(f"line {number} is not numbers: {line[:40]!r}{hint}") from None
            contents.rows.append((number, count, line))
    if not contents.rows:
        raise ValueError("it holds no network data")
    if not contents.options:
        raise ValueError('it has no option line, such as "# GHz S MA R 50"')
    if "mixed-mode order" in contents.keywords or contents.options["parameter"] not in "sz":
        raise ValueError("it does not hold single-ended S- or Z-parameters; export those")
    return contents


def _options(line: str, number: int) -> dict[str, str]:
    """The format lets these come in any order, and gives each a default."""
    options = {"unit": "ghz", "parameter": "s", "format": "ma", "resistance": "50"}
    if found := re.search(r"\br((?:\s+\(?[\d.][-+\d.ej]*\)?)+)", line):
        options["resistance"], line = found[1], line.replace(found[0], " ")
    for word in line[1:].split():
        if word not in _OPTIONS:
            raise ValueError(f"line {number} has the unknown option {word[:20]!r}")
        options[_OPTIONS[word]] = word
    return options


def _ports(contents: _Contents, name: str) -> int | None:
    """Version 2 states the number of ports. Version 1 has it only in the file's name."""
    if (stated := contents.keywords.get("number of ports", "")).isdecimal():
        return int(stated)
    named = re.findall(r"\.[sz](\d+)p\b", name.lower())
    return int(named[-1]) if named else None


def _check_layout(contents: _Contents, ports: int) -> None:
    """Every frequency starts a line and has a whole matrix."""
    layout = contents.keywords.get("matrix format", "full")
    if layout not in ("full", "lower", "upper"):
        raise ValueError(f"its [Matrix Format] is {layout[:20]!r}, not Full, Lower or Upper")
    size = 1 + (2 * ports**2 if layout == "full" else ports * (ports + 1))
    strict = "version" not in contents.keywords  # version 1 never splits a pair across lines
    frequencies, have, began = 0, 0, 0
    for number, count, line in contents.rows:
        if not have:
            began = number
            if not 0 <= float(line.split(None, 1)[0]) < math.inf:
                raise ValueError(f"line {number} should begin with a frequency")
        have += count
        if have > size or (strict and have % 2 == 0):
            raise ValueError(
                f"the numbers up to line {number} do not fit {ports} ports; "
                "some are missing, or the file has another number of ports"
            )
        if have == size:
            frequencies, have = frequencies + 1, 0
    if have:
        raise ValueError(f"it is cut short: line {began} begins only {have} of {size} numbers")
    stated = contents.keywords.get("number of frequencies", "")
    if stated.isdecimal() and int(stated) != frequencies:
        raise ValueError(f"it announces {stated} frequencies, but holds {frequencies}")


def _plain(contents: _Contents, ports: int) -> str:
    """The same data, spelt the one way that scikit-rf expects."""
    keywords = contents.keywords
    lines = ["# {unit} {parameter} {format} r {resistance}".format(**contents.options)]
    # Version 1 normalises Z-parameters, and version 2 does not. S-parameters are alike in both.
    if "version" in keywords or contents.options["parameter"] == "s":
        layout = keywords.get("matrix format", "full")
        order = keywords.get("two-port data order", "21_12") if layout == "full" else "12_21"
        lines = ["[version] 2.0", *lines, f"[number of ports] {ports}"]
        lines += [f"[matrix format] {layout}", f"[two-port data order] {order}"]
        if reference := keywords.get("reference", "").split():
            if len(reference) != ports:
                raise ValueError(f"its [Reference] has {len(reference)} values for {ports} ports")
            lines.append("[reference] " + " ".join(str(float(value)) for value in reference))
    return "\n".join([*lines, *(row[2] for row in contents.rows), ""])
