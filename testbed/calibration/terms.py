"""The terms of the TX path that reach across antennas, and the filter on the conjugate."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from testbed.base.arrays import Array
from testbed.base.errors import InputError
from testbed.dsp.predistorter import MAX_REACH, limit_magnitude

LARGEST = 1e18  # a magnitude whose square fits float32
_LONGEST_IMAGE_FILTER = 63


class Waves(NamedTuple):
    """Each antenna's wave, on the scale of its samples: w[target, n] = Σ gain · x[source, n − lag].

    targets, sources, lags, gains: (T,) for all taps.
    limits: (T,) the magnitude to which the source's samples are limited first. An overdriven
        amplifier saturates, and so does the wave that it sends to its neighbours.
    """

    targets: Array
    sources: Array
    lags: Array
    gains: Array
    limits: Array

    @classmethod
    def none(cls) -> "Waves":
        """No taps."""
        return cls.given(0)

    @classmethod
    def given(cls, count: int) -> "Waves":
        """Each of `count` antennas' waves is a row of its own, after the antennas' rows."""
        rows = np.arange(count)
        return cls(rows, rows + count, 0 * rows, np.ones(count, complex), np.full(count, LARGEST))

    def where(self, kept: Array) -> "Waves":
        """The taps that `kept` indexes."""
        return Waves(*(column[kept] for column in self))

    def __call__(self, x: Array) -> Array:
        """(M, N) → (M, N) complex64, for one period of cyclic samples."""
        w = np.zeros(x.shape, np.complex64)
        for source in np.unique(self.sources):
            taps, row = self.where(self.sources == source), x[source].astype(complex)
            sent = limit_magnitude(np.where(np.isfinite(row), row, 0), taps.limits[0])
            for target, lag, gain in zip(taps.targets, taps.lags, taps.gains, strict=True):
                w[target] += gain * np.roll(sent, lag)
        return w


@dataclass(frozen=True, eq=False)
class Terms:
    """What the path of M antennas does besides filtering and predistorting each by itself.

    partners, crosstalk: (M,); a chain gives z + crosstalk · z[partner]. −1 is no partner.
    image_filters: (M, L) centred, the h of `cancel_image`.
    """

    waves: Waves
    partners: Array
    crosstalk: Array
    image_filters: Array

    @classmethod
    def none(cls, count: int) -> "Terms":
        """Terms that change nothing."""
        zeros = np.zeros((count, 1), complex)
        return cls(Waves.none(), np.full(count, -1), zeros[:, 0], zeros)

    def check(self, count: int) -> None:
        """Raise `InputError` for whatever the kernel could not index, or that has no inverse."""
        partners, waves = self.partners, self.waves
        check_image_filters(self.image_filters, count)
        if partners.shape != (count,) or partners.dtype.kind != "i":
            raise InputError(f"partners must be {count} whole numbers")
        rows = np.flatnonzero(partners != -1)
        pairs = np.unique(np.sort([rows, partners[rows]], axis=0), axis=1)
        if not _within(pairs, count) or len(np.unique(pairs)) < pairs.size:
            raise InputError("partners must join antennas of this array in pairs")
        if self.crosstalk.shape != (count,) or not np.all(np.abs(self.crosstalk) < 0.9):
            raise InputError("crosstalk must have a magnitude under 0.9")
        if not _within([waves.targets, waves.sources], count):
            raise InputError("waves must pass between antennas of this array")
        if np.any(np.abs(waves.lags) > MAX_REACH):
            raise InputError(f"no wave may be more than {MAX_REACH} samples early or late")
        if not np.all((np.abs(waves.gains) < 1e12) & (waves.limits > 0)):
            raise InputError("the gains of the neighbours' waves are too large, or not finite")

    def among(self, kept: Array) -> "Terms":
        """Without the waves and the crosstalk to or from antennas that are not (M,) `kept`."""
        waves = self.waves.where(kept[self.waves.targets] & kept[self.waves.sources])
        paired = kept & kept[self.partners] & (self.partners >= 0)
        return replace(self, waves=waves, partners=np.where(paired, self.partners, -1))

    def select(self, rows: list[int]) -> "Terms":
        """The terms among these antennas, numbered in that order. A repeat stands alone."""
        place = np.full(len(self.partners) + 1, -1)  # the last is for −1
        antennas, first = np.unique(np.array(rows, int), return_index=True)
        place[antennas] = first
        own = self.among(place[:-1] >= 0)
        waves = own.waves._replace(
            targets=place[own.waves.targets], sources=place[own.waves.sources]
        )
        partners = np.full(len(rows), -1)
        partners[first] = place[own.partners[antennas]]
        return Terms(waves, partners, self.crosstalk[rows], self.image_filters[rows])


def check_image_filters(filters: Array, count: int) -> None:
    """Raise `InputError` unless these are `count` centred filters of finite, modest gain."""
    if filters.ndim != 2 or len(filters) != count or filters.shape[1] % 2 == 0:
        raise InputError(f"image filters must have shape ({count}, L), L odd, not {filters.shape}")
    if filters.shape[1] > _LONGEST_IMAGE_FILTER or not np.all(np.abs(filters) < 1e3):
        raise InputError(
            f"an image filter has up to {_LONGEST_IMAGE_FILTER} finite taps of modest size"
        )


def _within(indices: Array | list[Array], count: int) -> bool:
    return bool(np.all((np.asarray(indices) >= 0) & (np.asarray(indices) < count)))
