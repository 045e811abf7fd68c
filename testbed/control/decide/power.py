"""The highest output power of a sweep at which every antenna was shown to meet the limits.

A level passes only if the worst case of every figure does, so noise and the receivers' flaws can
lower the power that is named, and never raise it.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from testbed.base.arrays import Array, db

FIGURES = ("aclr_lower", "aclr_upper", "evm")


@dataclass(frozen=True)
class Limits:
    """The least ACLR on either side, and the most EVM."""

    aclr_db: float
    evm_percent: float

    @property
    def ratios(self) -> Array:
        """(3,) for `FIGURES`, as an error's power over the signal's."""
        return np.array([10 ** (-self.aclr_db / 10)] * 2 + [(self.evm_percent / 100) ** 2])


@dataclass(frozen=True, eq=False)
class Point:
    """One input level, on each of a sweep's K antennas. Rows are NaN for one that was not measured.

    peak, input_dbfs: the waveform's, of DAC full scale 1, ahead of any correction.
    powers_db: (K,) the output in the channel, on the scale that `Sweep` describes.
    errors: (K, 3) `FIGURES` as `measure` gives them, but as an error's power over the signal's.
    is_bound: (K, 3) where those are only bounds.
    excess: (K, 3) the worst that each can be, over its limit.
    causes: why antennas were not measured, by their number.
    """

    peak: float
    input_dbfs: float
    powers_db: Array
    errors: Array
    is_bound: Array
    excess: Array
    causes: Mapping[int, str]

    @property
    def output_db(self) -> float:
        """The antennas' mean in dB, whose changes do not depend on their unknown gains."""
        return float(self.powers_db.mean())

    @property
    def passes(self) -> bool:
        """Whether every antenna was shown to meet every limit."""
        return bool(np.all(self.excess <= 1))

    def fails(self, limits: Limits) -> bool:
        """Whether a figure that is not just a bound reads beyond its limit."""
        return bool(np.any((self.errors > limits.ratios) & ~self.is_bound))


@dataclass(frozen=True, eq=False)
class Verdict:
    """What one curve comes to.

    best: the highest level that passes, if any does.
    beyond: the next level above it; or if none passes, the one that came nearest.
    limit: what stands in the way at `beyond`: a "figure" that was resolved, a "floor" that hides
        one, an antenna that was "unmeasured", or the "range" of levels, which has no `beyond`.
        Unless it is a figure, the array may do better than was shown.
    row, column: of that antenna and figure in `beyond`.
    """

    best: Point | None
    beyond: Point | None
    limit: Literal["figure", "floor", "unmeasured", "range"]
    row: int = 0
    column: int = 0


@dataclass(frozen=True, eq=False)
class Sweep:
    """A waveform's figures against output power.

    No link's absolute gain is known, so each antenna has its own 0 dB, the same for both curves:
    what it would send for a full-scale tone at the gain that it has, uncorrected, at
    `reference_dbfs`.

    curves: "uncorrected" and perhaps "corrected", each from the lowest level up.
    drift_db: how far the output at `reference_dbfs` had moved by the end; NaN if that is unknown.
    left_out: why antennas are not among `antennas`, by their number.
    """

    antennas: list[int]
    limits: Limits
    curves: Mapping[str, Sequence[Point]]
    reference_dbfs: float
    drift_db: float
    left_out: Mapping[int, str]

    @property
    def verdicts(self) -> dict[str, Verdict]:
        """That of each curve."""
        return {name: judge(points) for name, points in self.curves.items()}

    @property
    def gain_db(self) -> float:
        """The highest power with correction over that without; NaN unless both have one."""
        powers = [each.best.output_db for each in self.verdicts.values() if each.best]
        return powers[1] - powers[0] if len(powers) == 2 else np.nan


def judge(points: Sequence[Point]) -> Verdict:
    """The verdict on one curve, whose levels may be in any order."""
    best = max((p for p in points if p.passes), key=lambda p: p.peak, default=None)
    if best:
        beyond = min((p for p in points if p.peak > best.peak), key=lambda p: p.peak, default=None)
    else:
        beyond = min(points, key=lambda p: np.nan_to_num(db(p.excess).max(), nan=np.inf))
    if not beyond:
        return Verdict(best, None, "range")
    resolved = np.where(beyond.is_bound, 0, np.nan_to_num(beyond.excess))
    excess = resolved if resolved.max() > 1 else beyond.excess  # in which NaN counts as the most
    row, column = divmod(int(excess.argmax()), len(FIGURES))
    if excess is resolved:
        return Verdict(best, beyond, "figure", row, column)
    return Verdict(best, beyond, "unmeasured" if beyond.causes else "floor", row, column)
