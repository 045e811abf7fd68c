"""An array's coupling, from a Touchstone file of version 1 or 2.

scikit-rf parses the data. It is given text and never a path, which `skrf.Network` would unpickle.
"""

import io
import logging
import re
import warnings
from contextlib import suppress
from itertools import dropwhile
from pathlib import Path
from typing import Any

import numpy as np

from testbed.base.arrays import Array, db
from testbed.base.errors import InputError
from testbed.base.numbers import beside
from testbed.base.text import read_text

log = logging.getLogger(__name__)

MAX_BYTES = 256 * 2**20
MAX_ENTRIES = 2**25  # frequencies × ports²
MAX_ASYMMETRY_DB = -20.0  # a network analyser's own errors stay well below this
MAX_MAGNITUDE = 1.2  # passive, with a margin for a poorly calibrated analyser
_SYSTEM_OHMS = 50.0
_PLACEHOLDER = 1.001e-5  # −100 dB: a constant up to this stands for what was not measured
_NEAR = 4  # the points on each side of the carrier that show a link's delay
_SLOW = np.radians(30)  # up to this step of phase, even a straight line loses only 0.3 dB
_SURE = np.radians(60)  # a larger step is reported, since it may hide whole turns and echoes
_STRONG = 1e-3  # of the strongest link's power: a weaker one may be the analyser's noise
_OPTIONS = {
    **dict.fromkeys(("hz", "khz", "mhz", "ghz"), "unit"),
    **dict.fromkeys("syzgh", "parameter"),
    **dict.fromkeys(("ma", "db", "ri"), "format"),
}
_NOISE_NUMBERS = 5  # frequency, least noise figure, best reflection as two, and resistance
_OPTION_LINE = re.compile(r"^[ \t]*#([^!\n]*)", re.MULTILINE)
_KEYWORD = re.compile(r"^[ \t]*\[([^]\n]*)\]?", re.MULTILINE)
# A comment, or the run of comments in which HFSS gives one frequency's reference impedances.
_NUMBERS = r"[ \t]*[-+.\d][-+.\de \t]*+$"
_COMMENT = re.compile(rf"^[ \t]*![ \t]*port +impedances?({_NUMBERS}(?:\s*!{_NUMBERS})*)|!.*", re.M)
_NOT_NUMBERS = re.compile(r"(?!!)(?![-+.\de\s]*$|.*\b(?:inf|nan)\b)")
_WAVES = re.compile(r"uses the (power|pseudo|traveling) definition")
_INCOMPLETE_IMPEDANCES = "its Port Impedance comments do not give every port at every frequency"

Fields = dict[str, str]


class Scattering:
    """S-parameters `[rx, tx]` at 50 Ω, interpolated between the file's frequencies and held beyond.

    Antennas are reciprocal, so a small difference between S_ij and S_ji is measurement error,
    and the two are averaged. A file with a large difference is refused.

    Each entry's delay is taken out before the cubic spline and put back after it, so that a phase
    that turns between points does not shrink the magnitude. Coarse points are logged as a warning.
    """

    def __init__(self, path: Path, antennas: int, carrier_hz: float) -> None:
        from scipy.interpolate import make_interp_spline

        self.frequencies_hz, s = read_touchstone(path, antennas)
        low, high = self.frequencies_hz[[0, -1]]
        if not 0.99 * low <= carrier_hz <= 1.01 * high:
            raise InputError(
                f"{path} covers {low / 1e6:g} to {high / 1e6:g} MHz, "
                f"but the carrier is {beside(carrier_hz / 1e6, low / 1e6, high / 1e6)} MHz"
            )
        _require_antennas(path, s[np.abs(self.frequencies_hz - carrier_hz).argmin()])
        s = (s + s.mT) / 2
        above = int(np.searchsorted(self.frequencies_hz, carrier_hz))
        near = np.s_[max(above - _NEAR, 0) : above + _NEAR]
        self._carrier_hz = carrier_hz
        self._delays_s = _delays_s(self.frequencies_hz[near], s[near])
        _warn_if_coarse(path, self.frequencies_hz[near], s[near])
        for matrix, hertz in zip(s, self.frequencies_hz, strict=True):
            matrix /= self._turn(hertz)
        self._spline = make_interp_spline(self.frequencies_hz, s, k=min(len(s) - 1, 3))

    def at(self, frequency_hz: float) -> Array:
        """(M, M) at one frequency."""
        hertz = np.clip(frequency_hz, *self.frequencies_hz[[0, -1]])
        return self._spline(hertz) * self._turn(hertz)

    def _turn(self, frequency_hz: float) -> Array:
        return np.exp(-2j * np.pi * (frequency_hz - self._carrier_hz) * self._delays_s)


def _steps(s: Array) -> tuple[Array, Array]:
    """Each point of s, (F, M, M), times the conjugate of the last, and their mean phase, (M, M).

    A delay makes the phase fall, so that mean is given from −270° to 90°, in radians.
    """
    products = s[1:] * s[:-1].conj()
    return products, np.angle(1j * products.sum(axis=0)) - np.pi / 2


def _delays_s(frequencies_hz: Array, s: Array) -> Array:
    """(M, M): each entry's group delay; 0 where its phase turns slowly, or at random."""
    products, mean = _steps(s)
    weights, about_mean = np.abs(products), products * np.exp(-1j * mean)
    radians = np.sum(weights * (mean + np.angle(about_mean)), axis=0)
    hertz = np.tensordot(np.diff(frequencies_hz), weights, 1)
    steady = about_mean.real.sum(axis=0) > 0.5 * weights.sum(axis=0)
    fast = steady & (np.abs(mean) > _SLOW)
    return np.divide(-radians, 2 * np.pi * hertz, out=np.zeros(mean.shape), where=fast)


def _warn_if_coarse(path: Path, frequencies_hz: Array, s: Array) -> None:
    """Name the strongest link whose phase falls fast from point to point, rises, or scatters."""
    products, mean = _steps(s)
    level = np.tril(np.abs(products).sum(axis=0), -1)
    coarse = (products.real.sum(axis=0) < np.cos(_SURE) * level) | (mean > _SLOW)
    if (coarse := coarse & (level > _STRONG * level.max())).any():
        i, j = np.unravel_index(np.argmax(level * coarse), level.shape)
        log.warning(
            "%s has coarse points: the phase of S(%d,%d) moves by about %.0f° in %g MHz. It was "
            "interpolated as one delay, so echoes and whole turns between points are missed; "
            "export closer frequencies",
            path,
            i + 1,
            j + 1,
            np.abs(np.angle(products[:, i, j], deg=True)).mean(),
            np.median(np.diff(frequencies_hz)) / 1e6,
        )


def _both_ways(s: Array) -> Array:
    """Fill in the directions of s, (F, M, M), that were not measured, and return which, (M, M).

    An analyser that measures one way writes one value for the rest at every frequency: next to
    nothing, or the 1 that zeros mean in a DB file.
    """
    blank = (s == s[0]).all(axis=0) & ((np.abs(s[0]) <= _PLACEHOLDER) | (s[0] == 1))
    if (missing := blank & ~blank.T & (np.abs(s).max(axis=0).T > _PLACEHOLDER)).any():
        s[:, blank] = 0
        s[:, missing] = s.mT[:, missing]
    return missing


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


def read_touchstone(path: Path, ports: int) -> tuple[Array, Array]:
    """Rising frequencies in Hz, (F,), and the S-parameters at 50 Ω, (F, ports, ports).

    A link that was measured in one direction is used for both, which is logged as a warning.
    """
    text = read_text(path, MAX_BYTES).lower().replace("−", "-").replace("\ufeff", "")
    keywords, rows = _sections(text)
    # Version 2 states the number of ports. Version 1 has it only in the file's name.
    named = [str(ports), *re.findall(r"\.[szygh](\d+)p\b", path.name.lower())][-1]
    stated = keywords.get("number of ports", "")
    if (found := (stated if stated.isdecimal() else named).lstrip("0")) != str(ports):
        raise InputError(f"{path} has {found[:9]} ports, but the array has {ports} antennas")
    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")
            frequencies_hz, s, missing = _network(text, keywords, rows, ports)
    except ValueError as error:
        raise InputError(f"{path} is not a readable Touchstone file: {error}") from None
    if missing.any():
        (i, j), others = np.argwhere(missing)[0] + 1, int(missing.sum()) - 1
        log.warning(
            "%s was measured one way: S(%d,%d) is blank, so S(%d,%d) is used for both directions%s",
            *(path, i, j, j, i, f", and likewise for {others} more" if others else ""),
        )
    rising, first = np.unique(frequencies_hz, return_index=True)
    return rising, s[first]


def _sections(text: str) -> tuple[Fields, list[str]]:
    """The text after each [keyword], and the rows of network data with their impedance comments.

    scikit-rf fails on keywords that it does not know, and on comments that resemble HFSS's.
    """

    def impedances(found: re.Match[str]) -> str:
        numbers = (found[1] or "").replace("!", " ").split()
        return " ".join(["! port impedance", *numbers]) if numbers else ""

    start, *parts = _KEYWORD.split(_OPTION_LINE.sub("", _COMMENT.sub(impedances, text)))
    pairs = zip(parts[::2], parts[1::2], strict=True)
    keywords = {" ".join(name.split()): value.strip() for name, value in pairs}
    rows = filter(None, map(str.strip, keywords.pop("network data", start).split("\n")))
    return keywords, list(dropwhile(lambda row: row.startswith("!"), rows))


def _network(
    text: str, keywords: Fields, rows: list[str], ports: int
) -> tuple[Array, Array, Array]:
    """The frequencies in Hz, the matrices as S-parameters at 50 Ω, and the entries filled in."""
    from skrf.network import renormalize_s, y2s, z2s

    options = _options(text)
    kind, version_1 = options["parameter"], "version" not in keywords
    if "mixed-mode order" in keywords or kind not in "syz":
        raise ValueError("it does not hold single-ended S-, Y- or Z-parameters; export those")
    # scikit-rf would take any falling frequency of a two-port for the start of its noise rows.
    while version_1 and ports == 2 and rows and len(rows[-1].split()) == _NOISE_NUMBERS:
        rows.pop()
    file = _parsed(text, keywords | options, rows, ports)
    s, stated = file.s, keywords.get("number of frequencies", "")
    if not _OPTION_LINE.search(text):
        raise ValueError('it has no option line, such as "# GHz S MA R 50"')
    if stated.isdecimal() and int(stated) != len(s):
        raise ValueError(f"it announces {stated} frequencies, but holds {len(s)}")

    if kind == "s" and file.has_hfss_port_impedances:
        if (ohms := file.z0).shape != s.shape[:2]:
            raise ValueError(_INCOMPLETE_IMPEDANCES)
    else:
        words = (keywords.get("reference") or options["resistance"]).split()
        if len(words) != ports and (keywords.get("reference") or len(words) != 1):
            raise ValueError(f"its [Reference] has {len(words)} values for {ports} ports")
        try:
            ohms = np.broadcast_to([complex(word) for word in words], s.shape[:2])
        except ValueError:
            raise ValueError("its reference impedance is not a number") from None
    if not (np.isfinite(ohms) & (ohms.real > 0)).all():
        raise ValueError("a reference impedance is not a positive resistance; export it at 50 ohms")

    missing = _both_ways(s) if kind == "s" else np.zeros((ports, ports), bool)
    if kind != "s":
        # Version 1 normalises Z and Y to the reference, which scikit-rf undoes wrongly for Y.
        scale = np.sqrt(ohms[:, :, None] * ohms[:, None]) if version_1 else 1
        s = z2s(s * scale, _SYSTEM_OHMS) if kind == "z" else y2s(s / scale, _SYSTEM_OHMS)
    elif (ohms != _SYSTEM_OHMS).any():
        # The definitions of the waves differ only for a complex reference. The default is HFSS's.
        waves = ["traveling", *_WAVES.findall(text)][-1]
        s = renormalize_s(s, ohms.copy(), _SYSTEM_OHMS, "power", waves)
    if not (np.isfinite(s).all() and np.isfinite(file.f).all() and file.f.min() >= 0):
        raise ValueError("some values are infinite or not numbers, or a frequency is negative")
    return file.f, s, missing


def _options(text: str) -> Fields:
    """The # line. The format allows any order and any omission, and scikit-rf does not."""
    options = {"unit": "ghz", "parameter": "s", "format": "ma", "resistance": "50"}
    line = found[1] if (found := _OPTION_LINE.search(text)) else ""
    if found := re.search(r"\br((?:\s+\(?[\d.][-+\d.ej]*\)?)+)", line):
        options["resistance"], line = found[1], line.replace(found[0], " ")
    for word in line.split():
        if word not in _OPTIONS:
            raise ValueError(f"its # line has the unknown option {word[:20]!r}")
        options[_OPTIONS[word]] = word
    return options


def _parsed(text: str, header: Fields, rows: list[str], ports: int) -> Any:
    """scikit-rf's reading of the rows under a plain header, which leaves Y and Z unconverted."""
    from skrf.io import Touchstone

    if not rows:
        raise ValueError("it holds no network data")
    if (layout := header.get("matrix format", "full")) not in ("full", "lower", "upper"):
        raise ValueError(f"its [Matrix Format] is {layout[:20]!r}, not Full, Lower or Upper")
    # scikit-rf returns uninitialised memory for a two-port's triangle in the order 21_12.
    order = "12_21" if layout != "full" or header.get("two-port data order") == "12_21" else "21_12"
    plain = io.TextIOWrapper(data := io.BytesIO(), "utf-8")
    data.name = f"array.s{ports}p"
    plain.write(f"[version] 2.0\n# {header['unit']} s {header['format']} r 50\n")
    plain.write(f"[matrix format] {layout}\n[two-port data order] {order}\n")
    size = 1 + (2 * ports**2 if layout == "full" else ports * (ports + 1))  # for each frequency
    frequencies, have, first = 0, 0, ""
    for row in rows:
        if not row.startswith("!"):
            frequencies, first = (frequencies, first) if have else (frequencies + 1, row)
            if (have := have + len(row.split())) > size:
                break
            have %= size
        # scikit-rf loses its place at a frequency that stands alone on its line.
        plain.write(row + (" " if have == 1 else "\n"))
    if frequencies * ports**2 > MAX_ENTRIES:
        raise ValueError(f"it has over {MAX_ENTRIES} entries; export fewer frequencies")
    if not have:
        plain.seek(0)
        with suppress(ValueError):  # its messages name neither the line nor the cause
            return Touchstone(plain)

    wrong = next(filter(_NOT_NUMBERS.match, rows), "")
    line = text.count("\n", 0, text.find(wrong or first)) + 1
    if wrong:
        comma = re.match(r"[-\d].*\d,|\d,", wrong)
        hint = "; write decimal points, and spaces between numbers" if comma else ""
        raise ValueError(f"line {line} is not numbers: {wrong[:40]!r}{hint}")
    if have > size:
        raise ValueError(
            f"the numbers from line {line} on do not fit {ports} ports; "
            "some are missing, or the file has another number of ports"
        )
    if have:
        raise ValueError(f"it is cut short: line {line} begins only {have} of {size} numbers")
    impedances = any(row.startswith("!") for row in rows)
    raise ValueError(_INCOMPLETE_IMPEDANCES if impedances else "one of its numbers is misspelt")
