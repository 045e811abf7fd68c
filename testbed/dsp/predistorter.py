"""One chain's predistorter, as look-up tables, and the IQ correction that follows it."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from testbed.base.arrays import Array


@dataclass(frozen=True, eq=False)
class Predistorter:
    """u[n] = Σₜ v[n − sₜ] · Lₜ(|v[n − eₜ]|²), with |u| then limited to `ceiling`.

    v is the input with its magnitude limited to `span`. Each table holds complex gains at K
    equal steps of power from 0 to span², and is interpolated linearly. A memoryless
    predistorter has the single tap (0, 0).

    taps: (T, 2) integers, signal delay s and envelope delay e; negative ones look ahead.
    tables: (T, K) complex64.
    limit: the largest input magnitude that the chain transmits linearly.
    """

    taps: Array
    tables: Array
    span: float
    limit: float
    ceiling: float

    @classmethod
    def unit(cls, limit: float) -> "Predistorter":
        """Passes everything up to `limit` unchanged."""
        return cls(np.zeros((1, 2), int), np.ones((1, 2), np.complex64), limit, limit, limit)

    @property
    def kind(self) -> str:
        """One of "memory", "memoryless", or "none" for tables that only limit."""
        if len(self.taps) > 1:
            return "memory"
        return "none" if np.all(self.tables == 1) else "memoryless"

    def __call__(self, x: Array) -> Array:
        """The output for one period of a cyclic signal, in plain NumPy."""
        v = limit_magnitude(x, self.span)
        envelope = np.abs(v) ** 2
        grid = np.linspace(0, self.span**2, self.tables.shape[1])
        u = np.zeros(v.shape, complex)
        for (signal_delay, envelope_delay), table in zip(self.taps, self.tables, strict=True):
            gain = np.interp(envelope, grid, table)
            u += np.roll(v, signal_delay, -1) * np.roll(gain, envelope_delay, -1)
        return limit_magnitude(u, self.ceiling)


def limit_magnitude(x: Array, limit: float) -> Array:
    """`x` with magnitudes above `limit` brought down to it, and every phase kept."""
    return x * (limit / np.maximum(np.abs(x), limit))


def correct_iq(z: ArrayLike, image: ArrayLike, offset: ArrayLike) -> Array:
    """The u for which u + α u* + d = z, namely (w − α w*) / (1 − |α|²) with w = z − d.

    Ahead of a transmitter with image α and carrier leakage d, it gives the DAC samples that put z
    into the amplifier. After a receiver with image α and DC offset d, it gives what came in.

    z: (…, N). image, offset: scalars, or (…,) with one value for each row; |α| < 1.
    """
    alpha, w = np.asarray(image)[..., None], np.asarray(z) - np.asarray(offset)[..., None]
    return (w - alpha * w.conj()) / (1 - np.abs(alpha) ** 2)
