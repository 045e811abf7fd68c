"""A converter's words, saved as numbers without their sign: two's complement or offset binary."""

from dataclasses import dataclass, replace

import numpy as np

from testbed.base.arrays import Array
from testbed.base.errors import InputError
from testbed.fit.readers.signals import Files, Signal

BITS = range(4, 53)  # a wider word is not exact as a float
_ROUGHER = 2.0  # a wrong coding jumps across the whole range, which adds at least this factor


@dataclass(frozen=True)
class Coding:
    """Words of so many `bits`, in offset binary or else in two's complement."""

    bits: int
    offset: bool

    def __str__(self) -> str:
        return f"{self.bits}-bit " + ("offset binary" if self.offset else "two's complement")

    def decode(self, parts: Array) -> Array:
        """The signed values of real words. Bits above the word are ignored."""
        half = 2.0 ** (self.bits - 1)
        return (parts + half * (not self.offset)) % (2 * half) - half

    def encode(self, parts: Array, lowest: float) -> Array:
        """The words for real values, as numbers from `lowest` up."""
        half = 2.0 ** (self.bits - 1)
        values = np.clip(np.rint(parts), -half, half - 1)
        return (values + half * self.offset - lowest) % (2 * half) + lowest


def coded(signal: Signal, coding: Coding, label: str) -> Signal:
    """The signal that these words stand for. It is saved as words too."""

    def load(count: int) -> Array:
        parts = _parts(signal.load(count))
        if not _whole(parts) or np.ptp(parts) >= 2**coding.bits:
            raise InputError(
                f"{label} is not {coding}, which has whole numbers from 0 to {2**coding.bits - 1}"
            )
        return coding.decode(parts) @ [1, 1j]

    def save(z: Array, rate_hz: float | None) -> Files:
        lowest = _lowest(_parts(signal.load(2**20)))
        return signal.save(coding.encode(_parts(z), lowest) @ [1, 1j], rate_hz)

    def channels() -> list[Signal]:
        return [coded(each, coding, label) for each in signal.channels()]

    return replace(signal, load=load, save=save, as_written=True, channels=channels)


def readings(signal: Signal, samples: Array, label: str) -> list[Signal]:
    """The ways to take a signal with these samples, (N,), the likeliest first.

    Most have only one, the signal itself. Any other has a `coding`.
    """
    codings = [None] if signal.as_written else _codings(_parts(samples))
    return [
        replace(coded(signal, each, label), coding=str(each), channels=signal.channels)
        if each
        else signal
        for each in codings
    ]


def _codings(parts: Array) -> list[Coding | None]:
    """The codings that the numbers, (N, 2), allow. None is the numbers as they stand."""
    if len(parts) < 2 or not _whole(parts):
        return [None]
    lowest, plain = _lowest(parts), _roughness(parts)
    words = parts - lowest
    if parts.min() < 0 <= parts.max():
        flipped = Coding(int(-lowest).bit_length(), True)
        smooth = flipped.bits in BITS and _ROUGHER * _roughness(flipped.decode(parts)) < plain
        return [flipped, None] if smooth else [None]

    if (bits := int(words.max()).bit_length()) not in BITS:
        return [None]
    twos = Coding(bits, False)
    signed = _roughness(twos.decode(parts))
    if _ROUGHER * signed < plain:
        return [twos, None]
    # With no change of sign, the two readings are equally rough, and differ only in their DC.
    found: list[Coding | None] = [twos] if signed != plain and signed < _ROUGHER * plain else []
    middles = np.median(words, axis=0)
    for each in (bits, bits + 1):  # DC can hold a small signal under mid-scale
        if each in BITS and np.abs(middles / 2 ** (each - 1) - 1).max() < 0.25:
            # A sweep of power, with Q the same as I, is centred too.
            swept = np.array_equal(parts[:, 0], parts[:, 1])
            return [Coding(each, True), *found, *[None] * swept]
    return [None, *found]


def _parts(z: Array) -> Array:
    return np.column_stack([z.real, z.imag])


def _whole(parts: Array) -> bool:
    return bool(parts.size and np.isfinite(parts).all() and (parts == np.rint(parts)).all())


def _lowest(parts: Array) -> float:
    """The least number of the type that holds these: 0, or minus a power of two."""
    least = int(parts.min())
    return 0.0 if least >= 0 else -(2.0 ** min(max(-least - 1, int(parts.max())).bit_length(), 64))


def _roughness(parts: Array) -> float:
    """The mean square of the steps from each sample to the next."""
    return float(np.mean(np.diff(parts, axis=0) ** 2))
