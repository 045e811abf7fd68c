"""Samples as bare bytes: GNU Radio, UHD, libiio, R&S .iqw and Keysight .bin and .binf files.

The other binary formats hold the same bytes behind a header, and share `Layout`.
"""

import re
from dataclasses import dataclass, replace
from functools import partial
from typing import Literal

import numpy as np

from testbed.base.arrays import Array
from testbed.base.errors import InputError
from testbed.fit.readers import table
from testbed.fit.readers.signals import Files, Signal, positive
from testbed.fit.readers.source import Source

_SUFFIXES = {
    "cf32": (".cfile", ".cf32", ".fc32", ".complex", ".complex64", ".c64", ".32fc", ".binf"),
    "cf64": (".cf64", ".fc64", ".complex128", ".64fc"),
    "cs16": (".cs16", ".sc16", ".ci16", ".16sc", ".complex32s"),
    "cs8": (".cs8", ".sc8", ".ci8", ".complex16s"),
    "cu8": (".cu8", ".complex16u"),
    "cs32": (".cs32", ".sc32", ".ci32"),
    "cu16": (".cu16",),
}
SUFFIXES = {suffix: name for name, suffixes in _SUFFIXES.items() for suffix in suffixes}
_IQW = ("cf32-planar", "cf32")
_GUESSES = ("cf32", "cs16", "cs16-be", "cf64", "cf32-be", "cs8", "cu8", "cs32")
_ALIASES = {"complex64": "cf32", "complex128": "cf64", "float": "cf32", "short": "cs16"}
_NAME = re.compile(r"(?:c([fsiu])|([fsu])c|(float|int|uint))(8|16|32|64)([-_][lb]e)?([-_]planar)?")
_CHANNELS = re.compile(r"(.*)[-_]([1-9]\d?)ch(.*)", re.IGNORECASE)
FORMATS_HELP = "cf32, cf64, cs8, cu8, cs16, cu16 or cs32; add -be, -planar or -2ch as needed"


@dataclass(frozen=True)
class Layout:
    """How numbers of one `dtype` make samples. Unsigned numbers count from mid-scale.

    form: two numbers are I and Q, or magnitude and radians; or each number is a real sample.
    planar: all the first numbers come before all the second ones.
    channels: this many signals take turns, sample by sample.
    scale: the value of one count.
    """

    dtype: np.dtype
    form: Literal["complex", "polar", "real"] = "complex"
    planar: bool = False
    channels: int = 1
    scale: float = 1.0

    @classmethod
    def named(cls, name: str) -> "Layout":
        """The layout called "cf32", "sc16", "cs16-be", "cf32-planar" and so on."""
        plain = name.strip().lower().lstrip(".")
        found = _NAME.fullmatch(_ALIASES.get(plain, plain))
        kind = (found[1] or found[2] or found[3])[0].replace("s", "i") if found else ""
        if not found or (kind == "f" and int(found[4]) < 32):
            raise InputError(f"unknown sample format {name!r}; choose from {FORMATS_HELP}")
        order = ">" if "be" in (found[5] or "") else "<"
        return cls(np.dtype(f"{order}{kind}{int(found[4]) // 8}"), planar=bool(found[6]))

    @property
    def frame_bytes(self) -> int:
        """The size of one sample of every channel."""
        return self.dtype.itemsize * (1 if self.form == "real" else 2) * self.channels

    def decode(self, data: memoryview, count: int, channel: int = 0) -> Array:
        """The first `count` samples of a channel, as complex128."""
        frames = len(data) // self.frame_bytes
        numbers = np.frombuffer(data[: frames * self.frame_bytes], self.dtype)
        if self.planar:
            parts = numbers.reshape(2, frames, self.channels)[:, :count, channel].T
        else:
            width = 1 if self.form == "real" else 2
            parts = numbers.reshape(frames, self.channels, width)[:count, channel]
        with np.errstate(all="ignore"):  # what is not a number is refused later, by its place
            first, last = (parts[:, k].astype(float) - self._middle for k in (0, -1))
            if self.form == "polar":
                return self.scale * first * np.exp(1j * last)
            return self.scale * (first + (0j if self.form == "real" else 1j * last))

    def encode(self, samples: Array) -> bytes:
        """One channel of samples, with I and Q if they are complex, even in a real layout."""
        z = samples / self.scale
        if np.isrealobj(z):
            return as_type(z + self._middle, self.dtype).tobytes()
        parts = np.stack([np.abs(z), np.angle(z)] if self.form == "polar" else [z.real, z.imag])
        return as_type((parts if self.planar else parts.T) + self._middle, self.dtype).tobytes()

    @property
    def _middle(self) -> float:
        return 2.0 ** (8 * self.dtype.itemsize - 1) if self.dtype.kind == "u" else 0.0


def as_type(values: Array, dtype: np.dtype) -> Array:
    """`values` in `dtype`; for integers, rounded and held within their range."""
    if dtype.kind in "iu":
        values = np.clip(np.rint(values), np.iinfo(dtype).min, np.iinfo(dtype).max)
    return values.astype(dtype)


def read_bare(source: Source, stated: str | None = None, real: bool = False) -> list[Signal]:
    """The samples in the `stated` format, or in that of the suffix; otherwise every guess.

    Integers stay in counts, unless a Keysight header beside the file gives their scale.
    A format such as "cs16-2ch" has so many channels that take turns. real: the file has only I,
    or only Q.
    """
    counted = _CHANNELS.fullmatch(stated or "")
    stated, channels = (counted[1] + counted[3], int(counted[2])) if counted else (stated, 1)
    known = stated or SUFFIXES.get(source.suffix)
    names = [known] if known else _IQW if source.suffix == ".iqw" else _GUESSES
    sidecar = source.beside(f"{source.name}.txt")
    header = sidecar.text(2**20) if sidecar else ""
    settings = table.settings_in(header.split("\n"))

    def signals(name: str, channels: int) -> list[Signal]:
        layout = replace(Layout.named(name), scale=positive(settings.get("yscale")) or 1.0)
        layout = replace(layout, form="real", planar=False) if real else layout
        if layout.planar and len(source.data) % layout.frame_bytes and known:
            raise source.error(f"is not a whole number of {name} samples")

        def save(samples: Array, rate_hz: float | None) -> Files:
            files = {source.suffix or f".{name}": layout.encode(samples)}
            if sidecar and rate_hz == settings.rate_hz():
                files[f"{source.suffix}.txt"] = bytes(sidecar.data)
            return files

        load = partial(replace(layout, channels=channels).decode, source.data)
        guess = "" if known else name
        whole = Signal("", load, save, settings.rate_hz(), settings.centre_hz(), guess)
        if channels == 1:
            return [
                whole if counted or real else replace(whole, channels=partial(signals, name, 2))
            ]
        guess = "" if counted else f"{name}-{channels}ch"
        return [
            replace(whole, name=f"channel {k + 1}", load=partial(load, channel=k), guess=guess)
            for k in range(channels)
        ]

    return [signal for name in names for signal in signals(name, channels)]
