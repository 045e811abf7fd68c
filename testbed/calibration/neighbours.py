"""The waves that reach each amplifier's output from its neighbours, for dual-input predistortion.

An amplifier without an isolator saturates in voltage, which is its own wave plus the wave e that
the coupling brings. For the drive u it then sends f(u + e) − e, apart from terms that are linear
in e. So for a wanted output v, and a predistorter P that inverts f, the drive is

    u = P(v + e) − e

Hausmair, Landin, Gustavsson, Fager and Eriksson, "Digital predistortion for multi-antenna
transmitters affected by antenna crosstalk" (2018), give a predistorter that second input. This
form of it, which needs no table of its own, is ours.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, fields, replace

import numpy as np

from testbed.base.arrays import Array
from testbed.base.errors import InputError
from testbed.calibration.terms import Waves
from testbed.dsp.wideband import filter_response

MOST_NEIGHBOURS = 16
_TOLERANCE = 10 ** (-35 / 10)  # of a wave's filter, in power, against the strongest wave
_MOST_TAPS = 24
_MOST_DELAY = 64  # samples; a stream on a node remembers enough for two chains this far out
_RIDGE = 1e-6  # keeps a filter's gain modest outside the band
_GRID = (np.arange(48) + 0.5) / 48 - 0.5  # across the occupied band


@dataclass(frozen=True, eq=False)
class Neighbours:
    """Each of M amplifiers' waves from up to K neighbours, on the scale of its own drive.

    Antenna n's signal is vₙ, its samples times its `Calibration.weights`. If those of all antennas
    leave at one instant, the wave at amplifier m has the spectrum Σₖ (gainₘₖ + slopeₘₖ f) Vₙ(f),
    with n = antennas[m, k], and f in cycles per sample.

    antennas: (M, K) integers, the strongest first, and −1 in places that are not used.
    gains, slopes: (M, K) complex.
    delays: (M,) how many samples each chain is later than the mean of its board, from its DAC to
        its antenna, so without its equaliser.
    room: (M,) the factor, 1 or more, by which a chain's peak is lowered to leave room for its wave.
    nmse_db, aclr_db: (3, M) the bounds that were verified, with all antennas sending: with all
        these waves corrected, with only those from an antenna's own board, and with none.
    """

    antennas: Array
    gains: Array
    slopes: Array
    delays: Array
    room: Array
    nmse_db: Array
    aclr_db: Array

    def __post_init__(self) -> None:
        for name in (field.name for field in fields(self)):
            values = np.array(getattr(self, name))
            values.setflags(write=False)
            object.__setattr__(self, name, values)

    def check(self, count: int) -> None:
        """Raise `InputError` unless these are the neighbours of `count` antennas."""
        n = self.antennas
        if not (
            n.ndim == 2
            and len(n) == count
            and n.shape[1] <= MOST_NEIGHBOURS
            and self.gains.shape == self.slopes.shape == n.shape
            and self.delays.shape == self.room.shape == (count,)
            and self.nmse_db.shape == self.aclr_db.shape == (3, count)
        ):
            problem = f"they do not fit {count} antennas with up to {MOST_NEIGHBOURS} each"
        elif n.dtype.kind != "i" or np.any((n < -1) | (n >= count) | (n == np.c_[:count])):
            problem = "each must be another antenna of this array, or −1"
        elif not np.all(np.abs([self.gains, self.slopes]) < 1e9):
            problem = "their gains are too large, or not finite"
        elif not np.all(np.abs(self.delays) <= _MOST_DELAY):
            problem = f"no delay may exceed {_MOST_DELAY} samples"
        elif not np.all((self.room >= 1) & (self.room < np.inf)):
            problem = "the room for a wave is a factor of 1 or more"
        else:
            return
        raise InputError(f"the neighbours cannot be used: {problem}")

    def within(self, groups: Iterable[Sequence[int]]) -> "Neighbours":
        """These neighbours, with waves only between antennas that share one of the `groups`."""
        kept = np.zeros(self.antennas.shape, bool)
        for group in map(list, groups):
            kept[group] |= np.isin(self.antennas[group], group)
        order = np.argsort(~kept, axis=1, kind="stable")
        antennas, gains, slopes = (
            np.take_along_axis(np.where(kept, values, unused), order, axis=1)
            for values, unused in ((self.antennas, -1), (self.gains, 0), (self.slopes, 0))
        )
        return replace(self, antennas=antennas, gains=gains, slopes=slopes)

    def waves(self, weights: Array, spans: Array, late: Array, occupancy: float) -> Waves:
        """The shortest FIR filters that give each wave to −35 dB of an antenna's strongest.

        weights: (M,) from samples to signals, 0 where excluded. spans: (M,) where signals saturate.
        late: (M,) how many samples after the others each antenna's signal leaves.
        """
        sending = weights != 0
        m, k = np.nonzero((self.antennas >= 0) & sending[self.antennas] & sending[:, None])
        n, f = self.antennas[m, k], occupancy * _GRID
        delays = late[n] - late[m]
        wanted = self.gains[m, k, None] + self.slopes[m, k, None] * f
        wanted = wanted * np.exp(-2j * np.pi * np.outer(delays, f))
        strongest = np.zeros(len(weights))
        np.maximum.at(strongest, m, _power(wanted))
        wave, lags, taps = _shortest_filters(wanted, f, delays, _TOLERANCE * strongest[m])
        m, n = m[wave], n[wave]
        return Waves(m, n, lags, taps * weights[n] / weights[m], spans[n] / np.abs(weights[n]))


def group_delays(filters: Array, occupancy: float) -> Array:
    """(M,) the mean group delay in samples of (M, L) centred filters, over the occupied band."""
    f, half = occupancy * _GRID, filters.shape[1] // 2
    response = filter_response(filters, f)
    turn = np.angle(np.sum(response[:, :-1] * response[:, 1:].conj(), axis=1))
    return np.clip(turn / (2 * np.pi * (f[1] - f[0])), -half, half)


def _power(spectra: Array) -> Array:
    return np.mean(np.abs(spectra) ** 2, axis=-1)


def _shortest_filters(
    wanted: Array, f: Array, delays: Array, allowed: Array
) -> tuple[Array, Array, Array]:
    """Least-squares filters for (W, F) responses, each with as few taps as its `allowed` error.

    The taps are consecutive, and lie about `delays`. Returns each tap's filter, lag and gain.
    """
    parts = [(np.zeros(0, int), np.zeros(0, int), np.zeros(0, complex))]
    left = np.flatnonzero(_power(wanted) > allowed)
    for length in range(1, _MOST_TAPS + 1):
        if not left.size:
            break
        lags = np.arange(length)
        basis = np.exp(-2j * np.pi * np.outer(lags, f))
        normal = basis @ basis.conj().T + _RIDGE * len(f) * np.eye(length)
        starts = np.rint(delays[left, None] - (length - 1) / 2).astype(int) + np.array([0, 1, -1])
        moved = wanted[left, None] * np.exp(2j * np.pi * starts[..., None] * f)
        taps = moved @ (basis.conj().T @ np.linalg.inv(normal))
        errors = _power(taps @ basis - moved)
        done = np.flatnonzero((errors.min(axis=1) <= allowed[left]) | (length == _MOST_TAPS))
        best = done, errors[done].argmin(axis=1)
        parts.append(
            (left[done].repeat(length), (starts[best][:, None] + lags).ravel(), taps[best].ravel())
        )
        left = np.delete(left, done)
    which, lags, taps = map(np.concatenate, zip(*parts, strict=True))
    return which, lags, taps
