"""Reads Touchstone files of versions 1 and 2 as S-parameters at 50 Ω.

The file is read a line at a time into one array, since scikit-rf's parser needs many times the
file's size in memory and trusts its layout. scikit-rf converts between parameters and references.
"""

import math
import re
import warnings
from array import array
from pathlib import Path

import numpy as np

from testbed.base.arrays import Array
from testbed.base.errors import InputError
from testbed.base.text import read_lines

MAX_BYTES = 256 * 2**20
MAX_ENTRIES = 2**25  # frequencies × ports²; they take 16 bytes each
_SYSTEM_OHMS = 50.0
_CHUNK_ENTRIES = 2**13
_UNITS = {"hz": 1.0, "khz": 1e3, "mhz": 1e6, "ghz": 1e9}
_OPTIONS = {
    **dict.fromkeys(_UNITS, "unit"),
    **dict.fromkeys("syzgh", "parameter"),
    **dict.fromkeys(("ma", "db", "ri"), "format"),
}
_NOISE_NUMBERS = 5  # frequency, least noise figure, best reflection as two, and resistance
_IMPEDANCES = re.compile(r"\s*port\s+impedances?\s*(?=[-+\d.])")
_WAVES = re.compile(r"uses the (power|pseudo|traveling) definition")


def read_touchstone(path: Path, ports: int) -> tuple[Array, Array]:
    """Rising frequencies in Hz, (F,), and the S-parameters at 50 Ω, (F, ports, ports)."""
    parser = _Parser(path, ports)
    try:
        for number, line in enumerate(read_lines(path, MAX_BYTES), 1):
            parser.feed(number, line.lower())
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")
            frequencies, s = parser.result()
    except InputError:
        raise
    except (ValueError, np.linalg.LinAlgError) as error:
        raise InputError(f"{path} is not a readable Touchstone file: {error}") from None
    rising, first = np.unique(frequencies, return_index=True)
    return rising, s if np.array_equal(rising, frequencies) else s[first]


class _Parser:
    """Collects a file's numbers, and checks that every frequency starts a line and is whole."""

    def __init__(self, path: Path, ports: int) -> None:
        self._path, self._ports = path, ports
        self._options: dict[str, str] = {}
        self._keywords: dict[str, str] = {}
        self._section = "network data"
        self._frequencies, self._values, self._impedances = array("d"), array("d"), array("d")
        self._in_impedances = self._split = False
        self._layout = "full"
        self._waves = "traveling"  # HFSS's; the definitions differ only for a complex reference
        self._size = self._have = self._began = 0

    def feed(self, number: int, whole: str) -> None:
        line, mark, comment = whole.replace("−", "-").partition("!")
        line = line.strip()
        if not line:
            self._comment(comment if mark else "")
            return
        self._in_impedances = False
        if line.startswith("#"):
            self._options = self._options or _options(line, number)
        elif line.startswith("["):
            keyword, _, value = line[1:].partition("]")
            self._section = " ".join(keyword.split())
            self._keywords[self._section] = value.strip()
        elif self._section == "network data":
            self._numbers(number, line)
        elif self._section == "reference" and len(self._keywords["reference"]) < 2**20:
            self._keywords["reference"] += f" {line}"

    def _comment(self, comment: str) -> None:
        """HFSS gives each frequency's reference impedances in comments, over several lines."""
        if found := _WAVES.search(comment):
            self._waves = found[1]
        begins = _IMPEDANCES.match(comment) if self._frequencies else None
        if begins or self._in_impedances:
            try:
                numbers = [float(word) for word in comment[begins.end() if begins else 0 :].split()]
            except ValueError:
                numbers = []
            self._impedances.extend(numbers)
            self._in_impedances = bool(numbers) or not comment

    def _numbers(self, number: int, line: str) -> None:
        try:
            values = list(map(float, line.split()))
        except ValueError:
            comma = re.search(r"\d,\s*[-\d]", line) and line[0] in "-0123456789"
            hint = "; write decimal points, and spaces between numbers" if comma else ""
            raise ValueError(f"line {number} is not numbers: {line[:40]!r}{hint}") from None
        self._size = self._size or self._numbers_per_frequency()
        old, count = "version" not in self._keywords, len(values)
        if not self._have:
            # In version 1, a two-port's noise rows begin where the frequency stops rising.
            again = self._frequencies and values[0] <= self._frequencies[-1]
            if old and self._ports == 2 and count == _NOISE_NUMBERS and again and not self._split:
                self._section = "noise data"
                return
            if not 0 <= values[0] < math.inf:
                raise ValueError(f"line {number} should begin with a frequency")
            if (len(self._frequencies) + 1) * self._ports**2 > MAX_ENTRIES:
                raise ValueError(f"it has over {MAX_ENTRIES} entries; export fewer frequencies")
            self._began, self._split = number, count < self._size
            self._frequencies.append(values.pop(0))
        self._values.extend(values)
        self._have += count
        if self._have > self._size or (old and self._have % 2 == 0):  # version 1 splits no pair
            raise ValueError(
                f"the numbers up to line {number} do not fit {self._ports} ports; "
                "some are missing, or the file has another number of ports"
            )
        self._have %= self._size

    def _numbers_per_frequency(self) -> int:
        """Version 2 states the number of ports. Version 1 has it only in the file's name."""
        named = re.findall(r"\.[szygh](\d+)p\b", self._path.name.lower())
        stated = self._keywords.get("number of ports", "")
        ports = int(stated) if stated.isdecimal() else int(named[-1]) if named else self._ports
        if ports != self._ports:
            raise InputError(
                f"{self._path} has {ports} ports, but the array has {self._ports} antennas"
            )
        self._layout = self._keywords.get("matrix format", "full")
        if self._layout not in ("full", "lower", "upper"):
            raise ValueError(
                f"its [Matrix Format] is {self._layout[:20]!r}, not Full, Lower or Upper"
            )
        return 1 + (2 * ports**2 if self._layout == "full" else ports * (ports + 1))

    def result(self) -> tuple[Array, Array]:
        count, ports = len(self._frequencies), self._ports
        self._require_whole()
        stored = np.frombuffer(self._values).view(complex).reshape(count, -1)
        full = self._layout == "full"
        s = (
            stored.reshape(count, ports, ports)
            if full
            else np.empty((count, ports, ports), complex)
        )
        references, step = self._references(), _CHUNK_ENTRIES // ports**2 + 1
        for start in range(0, count, step):
            part = slice(start, start + step)
            s[part] = self._scattering(self._matrices(stored[part]), references[part])
        frequencies = np.frombuffer(self._frequencies) * _UNITS[self._options["unit"]]
        _require_finite(frequencies)
        return frequencies, s

    def _require_whole(self) -> None:
        if not self._frequencies:
            raise ValueError("it holds no network data")
        if not self._options:
            raise ValueError('it has no option line, such as "# GHz S MA R 50"')
        if "mixed-mode order" in self._keywords or self._options["parameter"] not in "syz":
            raise ValueError("it does not hold single-ended S-, Y- or Z-parameters; export those")
        if self._have:
            raise ValueError(
                f"it is cut short: line {self._began} begins only {self._have} of "
                f"{self._size} numbers"
            )
        stated, count = self._keywords.get("number of frequencies", ""), len(self._frequencies)
        if stated.isdecimal() and int(stated) != count:
            raise ValueError(f"it announces {stated} frequencies, but holds {count}")

    def _references(self) -> Array:
        """(F, ports): the impedances in ohms that the file's values are referred to."""
        count, ports = len(self._frequencies), self._ports
        if self._impedances and self._options["parameter"] == "s":
            if len(self._impedances) not in (2 * count * ports, 2 * count * ports**2):
                raise ValueError(
                    "its Port Impedance comments do not give every port at every frequency"
                )
            ohms = np.frombuffer(self._impedances).view(complex).reshape(count, -1)
            ohms = ohms if ohms.shape[1] == ports else ohms[:, :: ports + 1]  # a matrix's diagonal
        else:
            listed = self._keywords.get("reference", "").split()
            words = listed or self._options["resistance"].split()
            if len(words) != ports and (listed or len(words) != 1):
                raise ValueError(f"its [Reference] has {len(words)} values for {ports} ports")
            try:
                ohms = np.array([complex(word) for word in words])
            except ValueError:
                raise ValueError("its reference impedance is not a number") from None
        if not (np.isfinite(ohms) & (ohms.real > 0)).all():
            raise ValueError(
                "a reference impedance is not a positive resistance; export it at 50 ohms"
            )
        return np.broadcast_to(ohms, (count, ports))

    def _matrices(self, pairs: Array) -> Array:
        form, ports = self._options["format"], self._ports
        if form != "ri":
            size = 10 ** (pairs.real / 20) if form == "db" else pairs.real
            pairs = size * np.exp(1j * np.radians(pairs.imag))
        _require_finite(pairs)
        if self._layout == "full":
            matrices = pairs.reshape(-1, ports, ports).copy()
            by_columns = ports == 2 and self._keywords.get("two-port data order") != "12_21"
            return matrices.transpose(0, 2, 1) if by_columns else matrices
        rows, columns = (np.tril_indices if self._layout == "lower" else np.triu_indices)(ports)
        matrices = np.empty((len(pairs), ports, ports), complex)
        matrices[:, rows, columns] = matrices[:, columns, rows] = pairs
        return matrices

    def _scattering(self, matrices: Array, ohms: Array) -> Array:
        kind = self._options["parameter"]
        if kind == "s" and (ohms == _SYSTEM_OHMS).all():
            return matrices
        from skrf import network

        if kind == "s":
            s = network.renormalize_s(matrices, ohms.copy(), _SYSTEM_OHMS, "power", self._waves)
        else:
            # Version 1 normalises impedances and admittances to the reference; version 2 does not.
            scale = 1 if "version" in self._keywords else np.sqrt(ohms[:, :, None] * ohms[:, None])
            to_s, values = (
                (network.z2s, matrices * scale) if kind == "z" else (network.y2s, matrices / scale)
            )
            s = to_s(values, _SYSTEM_OHMS)
        _require_finite(s)
        return s


def _require_finite(values: Array) -> None:
    if not np.isfinite(values).all():
        raise ValueError("some of its values are infinite or not numbers")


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
