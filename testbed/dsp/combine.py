"""Combines the aligned captures of one transmitting antenna into one estimate of its output."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import fft

from testbed.base.arrays import Array, power
from testbed.dsp import gmp
from testbed.dsp.pilots import Band
from testbed.dsp.spurs import over_mean


def link_shapes(band: Band, x: Array, mean: Array) -> Array:
    """(R, K) each link's least-squares response on `Band.basis`. The first term is its mean gain.

    x: (N,) the pilot. mean: (R, N) its orthonormal spectra as received, with the delay removed.
    """
    return mean[:, band.bins] / fft.fft(x, norm="ortho")[band.bins] @ band.basis / len(band.bins)


def rank_one_weights(y: Array, basis: Array, noise: Array) -> Array:
    """Weights w that make `w @ y` the best estimate of the transmitted signal, up to a factor.

    Every row of y is one gain times the same signal, so its projection on the pilot basis is a
    rank-one matrix. With rows scaled to equal noise, the leading left singular vector holds the
    gains, so no coupling needs to be known. The weights are then those of maximal-ratio combining:
    Brennan, "Linear diversity combining techniques" (1959). Estimating the gains so is ours.

    y: (R, N). basis: (N, K). noise: (R,) variances.
    """
    scale = 1 / np.sqrt(noise)
    projected = scale[:, None] * (y @ np.linalg.qr(basis)[0].conj())
    return np.linalg.svd(projected, full_matrices=False)[0][:, 0].conj() * scale


@dataclass(frozen=True)
class Observation:
    """One antenna's output, combined from its observation receivers and scaled to unit gain.

    x: (N,) the wanted signal. y: (N,) what was received, without the links' linear filters.
    null: (N,) noise as strong as that in `y`.
    receiver_distortion: the relative power of the distortion that the receivers may have added.
    edges: (2,) the links' power gain at the lower and upper band edge, over that across the band.
        Equalising divided the adjacent channels by it.
    shares: (R,) the magnitude of each receiver's weight in `y`.
    """

    band: Band
    x: Array
    y: Array
    null: Array
    receiver_distortion: float
    edges: Array
    shares: Array

    def nuisance(self) -> Array:
        """(N, K) orthonormal columns: the pilot through each non-flat filter, and its image."""
        return fft.ifft(self._nuisance_spectra(), norm="ortho").T

    @cached_property
    def error(self) -> Array:
        """(N,) distortion and noise: `y` less any filtered `x`, its image, DC and spurs."""
        return self._rest(self.y - self.x * (np.vdot(self.x, self.y) / np.vdot(self.x, self.x)))

    @cached_property
    def noise(self) -> Array:
        """(N,) noise as strong as that in `error`: `null`, with the same parts taken out."""
        return self._rest(self.null)

    def _rest(self, samples: Array) -> Array:
        rest, spectra = fft.fft(samples).astype(complex), self._nuisance_spectra()
        rest -= (spectra.conj() @ rest) @ spectra
        rest[over_mean(np.abs(rest) ** 2)] = 0
        rest[0] = 0
        return fft.ifft(rest).astype(np.complex64)

    def _nuisance_spectra(self) -> Array:
        band = self.band
        rows = band.linear_terms(fft.fft(self.x.astype(complex))[band.bins])[1:]
        spectra = np.zeros((len(rows), band.length), complex)
        spectra[:, band.bins] = rows
        return spectra


def equalise(band: Band, spectra: Array, shape: Array) -> Array:
    """(…, R, N) time signals with each link's response divided out, but no notch below −20 dB."""
    response = (shape @ band.held_basis.T).astype(np.complex64)
    size = np.abs(response) + 1e-30
    inverse = response.conj() / (size * np.maximum(size, 0.1 * np.abs(shape[:, :1]).astype("f4")))
    return fft.ifft(spectra * inverse, norm="ortho")


def observe(
    band: Band,
    x: Array,
    mean: Array,
    null: Array,
    shape: Array,
    distortion: Array,
    residue: Array | float = 0.0,
) -> Observation:
    """Equalise each link, then combine the receivers with rank-one weights.

    x: (N,) the pilot. mean, null: (R, N) spectra of it as received, and of noise as strong.
    shape: (R, K) from `link_shapes`.
    distortion: (R,) the relative power of the distortion that each receiver may have added.
    residue: (R,) that of other flaws, for which a receiver counts for less as well.
    """
    y, noise = equalise(band, np.stack([mean, null]), shape)
    # No receiver counts as better than −60 dB, so that their own flaws average out too.
    variance = power(noise) + (1e-6 + 10 * (distortion + residue)) * power(x)
    basis = gmp.columns(gmp.memoryless((0, 2, 4)), x / np.abs(x).max()).T
    weights = rank_one_weights(y, basis, variance)
    weights /= weights.sum()

    added = float(np.abs(weights) @ np.sqrt(distortion)) ** 2
    tilt = np.abs(shape @ band.basis[[0, -1]].T) / np.linalg.norm(shape, axis=1, keepdims=True)
    edges = np.average(tilt, axis=0, weights=np.abs(weights)) ** 2
    combined = (weights @ y).astype(np.complex64), (weights @ noise).astype(np.complex64)
    return Observation(band, x, *combined, added, edges, np.abs(weights))
