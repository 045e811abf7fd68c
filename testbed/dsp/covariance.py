"""The spatial covariance of the steady signals that reach an array, and the strongest's response.

Frequencies are in cycles per sample, times in samples, and powers relative to ADC full scale.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy import fft, ndimage, signal

from testbed.base.arrays import Array, db, power
from testbed.base.errors import InputError
from testbed.dsp.spectrogram import (
    Spectrogram,
    artefacts,
    coherent_bins,
    independent,
    spectrogram,
)

WANDER = np.radians(0.3)  # the least that a receiver's phase is taken to change between captures
DYNAMIC_RANGE = 1e-3  # a weaker signal cannot be told from the strongest one's phase noise
_FILTERS = 0.01  # the delay by which analogue filters are taken to differ after alignment
_DC_ERROR = 10**-6.5  # the power of the DC that a correction typically leaves
_LINE_OVER_FLOOR = 30.0  # over the median, which noise passes in one bin of 2³⁰
_FAINTEST = 10**-2.2  # of a receiver's whole noise; `own_spurs` would miss a fainter spur
_HIGHEST = 0.49  # nearer to half the sample rate, a fractional delay makes every signal ring
_MOST_SPURS = 16


def own_spurs(normal: Sequence[Array], reduced: Sequence[Array], step_db: float) -> Array:
    """The frequencies of the lines that the receivers make themselves, ascending; DC is 0.

    Both lists hold (M, N) raw captures, which need not be aligned, and `reduced` had `step_db`
    less RX gain. What comes through the antennas falls by that much; these lines fell by less than
    half as many decibels. At most the 16 strongest are returned. A spur is missed if a wide signal
    still comes within 15 dB of it in its own bin of `reduced`.
    """
    size = min(y.shape[1] for y in (*normal, *reduced))
    window = signal.get_window("blackmanharris", size).astype(np.float32)

    def lines(captures: Sequence[Array]) -> tuple[Array, Array]:
        each = [power(fft.fft(y[:, :size] * window).T) for y in captures]
        density = np.quantile(each, 0.5, axis=0, method="lower") + 1e-30  # without bursts
        return density, ndimage.median_filter(density, 65, mode="wrap")

    (before, floor_before), (after, floor) = lines(normal), lines(reduced)
    peaks = np.flatnonzero(
        (after == ndimage.maximum_filter1d(after, 5, mode="wrap"))
        & (after > _LINE_OVER_FLOOR * floor)
        & (before - floor_before < 10 ** (abs(step_db) / 20) * (after - floor))
    )
    peaks = peaks[np.argsort(-after[peaks])[:_MOST_SPURS]]
    # This window's main lobe is nearly a Gaussian, whose logarithm is a parabola.
    left, top, right = (np.log(after[(peaks + step) % size], dtype=float) for step in (-1, 0, 1))
    places = peaks + (right - left) / (2 * (2 * top - left - right) + 1e-30)
    return np.sort((places * (peaks != 0) / size + 0.5) % 1 - 0.5)


@dataclass(frozen=True, eq=False)
class Signals:
    """The eigenvectors of the covariance in some bins, with each antenna's noise scaled to 1.

    noise: (M,) each antenna's noise power in these bins, by which it was scaled.
    vectors, powers: (M, D) and (D,), the steady signals above the noise, strongest first.
    by_capture: (C, M, D) `vectors` as each capture alone shows them, to first order.
    shares: (C,) each capture's share of the frames.
    snapshots: how many independent ones the covariance is worth.
    centre, spread: the mean of the signals' frequencies, and their standard deviation.
    smear: the share of a signal's power that the receivers may scatter into other eigenvectors.
    """

    noise: Array
    vectors: Array
    powers: Array
    by_capture: Array
    shares: Array
    snapshots: float
    centre: float
    spread: float
    smear: float

    @property
    def noise_variance(self) -> Array:
        """(D,) the variance that noise gives each element of each of `vectors`.

        See Stoica and Nehorai, "MUSIC, maximum likelihood, and Cramer-Rao bound" (1989).
        """
        return np.asarray((self.powers + 1) / (self.snapshots * self.powers**2))

    @property
    def wander_variance(self) -> float:
        """The variance of each receiver's phase that `WANDER` leaves in the captures' mean."""
        return float(WANDER**2 * self.shares @ self.shares)

    def scatter(self, each: Array) -> Array:
        """Weights (C, …) deviations so that their squares sum to the variance of their mean."""
        repeated = self.shares @ self.shares
        scale = self.shares / np.sqrt(1 - repeated) if repeated < 0.99 else 0 * self.shares
        return np.asarray(((each - np.tensordot(self.shares, each, 1)).T * scale).T)


@dataclass(frozen=True, eq=False)
class Reception:
    """What the antennas in `rows` received, without bursts and spurs.

    timing: (len(rows),) the standard error of each one's delay.
    frequencies, density, occupied: (L,) each bin's frequency, its mean power, and whether it holds
        a signal from outside.
    floor: (len(rows),) each one's noise in a bin, or None if signals fill the whole band.
    """

    rows: Array
    frames: Spectrogram
    timing: Array
    frequencies: Array
    density: Array
    occupied: Array
    floor: Array | None

    def signals(self, low: float = -0.5, high: float = 0.5) -> Signals | None:
        """The steady signals between two frequencies, or None if there is none."""
        half = 0.5 / len(self.frequencies)
        bins = self.occupied & (self.frequencies >= low - half) & (self.frequencies <= high + half)
        if not bins.any():
            return None
        values, capture = self.frames.values[bins], self.frames.capture
        count, antennas, frames = values.shape
        noise = np.ones(antennas) if self.floor is None else self.floor * count
        x = values.transpose(1, 2, 0) / np.sqrt(noise)[:, None, None].astype(np.float32)
        parts = [x[:, capture == c].reshape(antennas, -1) for c in range(capture[-1] + 1)]
        sums = np.array([part @ part.conj().T for part in map(np.complex128, parts)])
        eigenvalues, vectors = np.linalg.eigh(sums.sum(axis=0) / frames)
        eigenvalues, vectors = eigenvalues[::-1], vectors[:, ::-1]

        # Noise alone has eigenvalues within (1 ± edge)² of its power (Marchenko and Pastur, 1967).
        snapshots = float(independent(frames, count))
        edge = np.sqrt(antennas / snapshots)
        level = max(eigenvalues[-1] / max(1 - edge, 0.3) ** 2, 1e-9 * eigenvalues[0])
        level = min(level, eigenvalues[1:].mean() + 1e-9 * eigenvalues[0])
        if self.floor is not None:  # filters may leave less noise beside a signal than under it
            level = float(np.clip(level, 1, 2))
        powers = eigenvalues / level - 1

        weights = np.maximum(self.density[bins] - level * noise.mean() / count, 1e-30)
        centre = np.average(self.frequencies[bins], weights=weights)
        spread = np.sqrt(np.average((self.frequencies[bins] - centre) ** 2, weights=weights))
        smear = float(np.mean((2 * np.pi * spread * self.timing) ** 2) + WANDER**2)
        least = (1.3 if self.floor is not None else 3) * (1 + edge) ** 2 - 1
        strong = powers > least + max(DYNAMIC_RANGE, 4 * smear) * powers[0]
        strong[0] = powers[0] > edge
        strong &= powers / antennas > _FAINTEST * len(bins) / count

        # A steady signal has at least a tenth of its mean power in three quarters of the frames.
        beams = vectors[:, strong].conj().T.astype(np.complex64) @ x.reshape(antennas, -1)
        in_frames = power(beams.reshape(len(beams), frames, count)) * count / level
        kept = strong.copy()
        kept[strong] = np.quantile(in_frames, 0.25, axis=1) > 0.1 * powers[strong] + 0.3
        if not kept.any():
            return None
        shares = np.bincount(capture) / frames
        each = sums / (level * frames * shares[:, None, None]) - np.eye(antennas)
        return Signals(
            noise=noise * level,
            vectors=vectors[:, kept],
            powers=powers[kept],
            by_capture=each @ vectors[:, kept] / powers[kept],
            shares=shares,
            snapshots=snapshots,
            centre=float(centre),
            spread=float(spread),
            smear=smear,
        )

    def offset_variance(self, signals: Signals) -> Array:
        """(len(rows),) the variance of each phase that no averaging lessens.

        A timing error turns a signal in proportion to its distance from the carrier, and what is
        left of a receiver's DC adds to a signal at the carrier.
        """
        variance = (2 * np.pi * signals.centre * self.timing) ** 2
        if self.frames.has_dc and abs(signals.centre) <= 3 * signals.spread:
            level = signals.noise.mean() * signals.powers[0] / len(variance)
            variance = variance + _DC_ERROR / 2 / level
        return np.asarray(variance)


def receive(
    captures: Sequence[Array],
    spurs: ArrayLike,
    timing_error: ArrayLike,
    usable: Array | None = None,
    may_keep_dc: bool = True,
) -> Reception | None:
    """Sort out aligned (M, N) captures. None if fewer than two `usable` antennas have samples.

    spurs: the receivers' own tones. timing_error: one standard error, for all or for each antenna.
    """
    arrays = [np.asarray(y, np.complex64) for y in captures]
    if not arrays or any(y.ndim != 2 or len(y) != len(arrays[0]) for y in arrays):
        raise InputError("captures must be one or more (M, N) arrays, all of the same antennas")
    if usable is not None and len(usable) != len(arrays[0]):
        raise InputError(f"the captures are of {len(arrays[0])} antennas, not {len(usable)}")
    if not all(np.isfinite(y).all() for y in arrays):
        raise InputError("a capture holds samples that are not finite")
    live = np.all([y.any(axis=1) for y in arrays], axis=0)
    rows = np.flatnonzero(live if usable is None else live & usable)
    if len(rows) < 2:
        return None
    lines = np.asarray(spurs, float).ravel()
    frames = spectrogram([y[rows] for y in arrays], lines[np.abs(lines) <= 0.5], may_keep_dc)
    each = power(frames.values).astype(float)
    density, shared = each.mean(axis=1), coherent_bins(frames.values)
    floor = np.median(each[~shared], axis=0) + 1e-30 if (~shared).mean() > 0.05 else None
    timing = np.hypot(np.broadcast_to(timing_error, len(live))[rows], _FILTERS)
    frequencies = fft.fftfreq(len(each))
    occupied = shared & ~artefacts(density) & (np.abs(frequencies) < _HIGHEST)
    return Reception(rows, frames, timing, frequencies, density, occupied, floor)


@dataclass(frozen=True, eq=False)
class Look:
    """The strongest steady signal. If none was `found`, only `cut` and `clipped` say anything.

    response: (M,) complex, with the signal's rms amplitude at each antenna; 0 where left out.
    variance: (M,) of log `response`, half of it in phase; infinite where left out.
    level_dbfs: the signal's mean power at an antenna.
    centre, width: of the band that it fills.
    snr_db: (M,) its power over the noise in the bins that it fills.
    next_in_band_db, next_db: how far the next signal from another direction lies below it, within
        its band and anywhere. Only the first disturbs `response`. They count only the part of that
        signal that differs in its response, and are infinite if no other stands out.
    scatter_deg: the rms change of the phases from capture to capture that noise does not explain.
    cut: the share of the time that was left out as bursts.
    clipped: (M,) the share of the other samples that reach the ADC's full scale.
    """

    found: bool
    response: Array
    variance: Array
    snr_db: Array
    clipped: Array
    cut: float = 0.0
    level_dbfs: float = -np.inf
    centre: float = 0.0
    width: float = 0.0
    next_in_band_db: float = np.inf
    next_db: float = np.inf
    scatter_deg: float = 0.0


def steady_response(captures: Sequence[Array], spurs: ArrayLike, timing_error: ArrayLike) -> Look:
    """The array's response to the strongest steady signal in aligned (M, N) captures.

    It is the principal eigenvector of the covariance in that signal's band. Rows of zeros are
    antennas that are left out. A tone at the carrier counts if it is above −45 dBFS and `spurs`,
    from `own_spurs`, does not hold it. `timing_error` is one standard error, for all antennas or
    for each.
    """
    lines = np.asarray(spurs, float).ravel()
    own_dc = any((np.abs(lines) * np.shape(y)[-1] <= 0.5).any() for y in captures)
    heard = receive(captures, lines, timing_error, may_keep_dc=not own_dc)
    antennas = len(captures[0])
    response, clipped = np.zeros(antennas, complex), np.zeros(antennas)
    variance, snr_db = np.full(antennas, np.inf), np.full(antennas, -np.inf)
    if heard is None:
        return Look(False, response, variance, snr_db, clipped)
    rows = heard.rows
    clipped[rows] = heard.frames.clipped
    band = _strongest_band(heard)
    if band is None or (signals := heard.signals(*band)) is None:
        return Look(False, response, variance, snr_db, clipped, heard.frames.cut)

    vector, strength = signals.vectors[:, 0], signals.powers[0]
    shares = np.abs(vector) ** 2 + 1e-30
    response[rows] = vector * np.sqrt(strength * signals.noise)
    snr_db[rows] = db(strength * shares)
    each = signals.by_capture[:, :, 0]
    common = each @ vector.conj()
    changes = (each - np.outer(common, vector)) * vector.conj() / shares
    scatter = 2 * np.sum(signals.scatter(changes).imag ** 2, axis=0)
    from_noise = signals.noise_variance[0] / shares
    # A second signal turns the eigenvector by up to their ratio of powers.
    second = signals.powers[1:].sum() / strength
    variance[rows] = (
        np.maximum(from_noise + 2 * signals.wander_variance, scatter)
        + 2 * heard.offset_variance(signals)
        + second**2
    )
    unexplained = np.maximum(np.mean(scatter - 2 * from_noise), 0) / (
        signals.shares @ signals.shares
    )
    return Look(
        found=True,
        response=response,
        variance=variance,
        snr_db=snr_db,
        clipped=clipped,
        cut=heard.frames.cut,
        level_dbfs=float(db(power(response[rows]))),
        centre=signals.centre,
        width=min(signals.spread * 12**0.5, 1.0),
        next_in_band_db=_next_db(signals),
        next_db=min(_next_db(signals), _next_db(heard.signals() or signals)),
        scatter_deg=float(np.degrees(np.sqrt(unexplained / 2))),
    )


def _strongest_band(heard: Reception) -> tuple[float, float] | None:
    """The ends of the strongest run of occupied bins, without those 30 dB under the peak."""
    density = fft.fftshift(heard.density * heard.occupied)
    runs, count = ndimage.label(
        ndimage.maximum_filter1d(density > DYNAMIC_RANGE * density.max(), 3)
    )
    if not count:
        return None
    noise = 0 if heard.floor is None else heard.floor.mean()
    best = 1 + np.argmax(np.bincount(runs, np.maximum(density - noise, 0))[1:])
    inside = fft.fftshift(heard.frequencies)[runs == best]
    return float(inside[0]), float(inside[-1])


def _next_db(signals: Signals) -> float:
    powers = signals.powers
    return float(db(powers[0] / powers[1])) if len(powers) > 1 else np.inf
