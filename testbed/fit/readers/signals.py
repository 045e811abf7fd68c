"""What every reader gives: the signals in a file, each of which can be loaded and saved again."""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from testbed.base.arrays import Array

Files = dict[str, bytes]  # contents by suffix
Saver = Callable[[Array, float | None], Files]

_RATE_KEYS = ("samplerate", "sampleratehz", "samplingrate", "samplingratehz", "fs", "fshz", "clock")
_CENTRE_KEYS = ("inputcenter", "centerfrequency", "centerfrequencyhz", "centrefrequency", "fc")
_MIN_HZ = 1e3  # a smaller figure under a plain name such as fs is in some other unit


@dataclass(frozen=True, eq=False)
class Signal:
    """One signal of a file, or one way in which the file might be read.

    name: its variable, channel or columns; it may be empty.
    load: gives the first so many complex samples, in the file's units.
    save: gives other samples, at a sample rate in Hz or None, in the same format. An array
        of real numbers is saved as I or Q alone.
    guess: the layout that was assumed, where the file does not state one; otherwise empty.
    coding: the words that its numbers were assumed to be, such as "12-bit offset binary".
    as_written: its numbers are known to be its values, and not a converter's unsigned words.
    channels: gives the two signals that would take turns in it, if the file leaves that open.
    """

    name: str
    load: Callable[[int], Array]
    save: Saver
    sample_rate_hz: float | None = None
    centre_hz: float | None = None
    guess: str = ""
    coding: str = ""
    as_written: bool = False
    channels: Callable[[], list["Signal"]] = list


def key(name: str) -> str:
    """A setting's name without case or punctuation: "Ch1_Clock[Hz]" is "ch1clockhz"."""
    return re.sub(r"[^a-z0-9]", "", name.lower())


def positive(value: Any) -> float | None:
    """`value` if it is, or spells, a finite number above zero; otherwise None."""
    try:
        number = float(value)
    except (TypeError, ValueError, OverflowError):
        return None
    return number if 1e-30 < number < math.inf and not isinstance(value, bool) else None


class Settings(dict[str, Any]):
    """A file's header by `key`, in Keysight's, Rohde & Schwarz's or plain names."""

    def rate_hz(self, channel: int = 1) -> float | None:
        """The sample rate, if it is stated."""
        if period := positive(self.get("xdelta")):
            return 1 / period
        return positive(self.get(f"ch{channel}clockhz")) or self._first_hz(*_RATE_KEYS)

    def centre_hz(self, channel: int = 1) -> float | None:
        """The centre frequency, if it is stated."""
        own = (f"ch{channel}centerfrequencyhz", f"ch{channel}cfrequencyhz")
        return self._first_hz(*own, *_CENTRE_KEYS)

    @property
    def scale(self) -> float:
        """The value of one stored unit: YScale in a Keysight header, and otherwise 1."""
        return (positive(self.get("yscale")) if "xdelta" in self else None) or 1.0

    @property
    def problem(self) -> str | None:
        """Why the file holds no I/Q samples, if its header says so."""
        if positive(self.get("xdomain")) == 1:
            return "holds a spectrum (XDomain is 1); save a time recording"
        if "xdelta" in self and not positive(self["xdelta"]):
            return f"has an XDelta of {str(self['xdelta'])[:30]!r}, which is no sample period"
        return None

    def _first_hz(self, *keys: str) -> float | None:
        values = (positive(self.get(each)) for each in keys)
        return next((value for value in values if value and value >= _MIN_HZ), None)


def at_rate(name: str, value: Any, rate_hz: float | None) -> Any:
    """The value that the setting `name` should have in a file at another sample rate."""
    if rate_hz and key(name) == "xdelta":
        return 1 / rate_hz
    return rate_hz if rate_hz and key(name) in (*_RATE_KEYS, "ch1clockhz") else value
