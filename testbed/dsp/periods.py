"""Cuts a capture of any cyclic waveform into aligned periods, with a weight for every sample.

Model, with s one period of what is sent and h the link:

    y[n] = g (h ∗ s)(n (1 + ε) − τ) · exp(2πj f n) + spurs + bursts + noise

`dsp.search` finds τ. Gauss-Newton steps then fit g, τ, f, ε and the spurs' amplitudes together.
They are weighted by the local power of what the fit leaves, so that a burst has no say. That is
iteratively reweighted least squares: Holland and Welsch, "Robust regression using iteratively
reweighted least-squares" (1977). Its use here is ours.
"""

from dataclasses import dataclass

import numpy as np
from scipy import fft, ndimage

from testbed.base.arrays import Array, power
from testbed.dsp.clocks import GUARD, period_spectrum
from testbed.dsp.fourier import signed_bins, tone
from testbed.dsp.interference import LSB
from testbed.dsp.predistorter import limit_magnitude
from testbed.dsp.resample import advance
from testbed.dsp.search import find_delay
from testbed.dsp.spurs import find_spurs

_BLOCK = 64  # samples that share a weight
_BURST = 3.0  # a block's residual power over the usual, beyond which the excess is a burst
_SMALL_STEP = 0.005  # radians or samples; a first-order correction this small is good to −95 dB
_STEPS = 6


@dataclass(frozen=True, eq=False)
class Periods:
    """One capture, on the scale and the time axis of the reference that it was aligned to.

    total: (N,) the weighted sum of its periods. weight: (N,) the sum of the weights, each of
    which is one over the variance of a sample. gain: |g|, by which the capture was divided.
    """

    total: Array
    weight: Array
    gain: float


def spur_frequencies(silence: Array) -> list[float]:
    """The steady tones in (L,) samples of silence without DC, in cycles per sample."""
    weights = _weights(silence)
    spectrum = fft.fft(silence * (weights / weights.max()), norm="ortho")
    spurs = find_spurs(spectrum, np.zeros(1, int), apart=64, floor=1e-3 * LSB**2)
    return [spur.frequency for spur in spurs]


def align(
    y: Array, reference: Array, equaliser: Array, clock: tuple[float, float], spurs: list[float]
) -> Periods | None:
    """The periods of a capture, or None if the reference is not above the noise in it.

    y: L + 2 `GUARD` samples, where L is a multiple of N. reference: (N,) about what was sent.
    equaliser: (L,) one over the link's response at each FFT bin.
    clock: about f in cycles per sample, and about ε. spurs: from `spur_frequencies`.
    """
    length, period = len(y) - 2 * GUARD, len(reference)
    (offset, clock_offset), time = clock, np.linspace(-0.5, 0.5, length, dtype=np.float32)
    shapes, centre = _with_slope(reference)
    weights, delay, moved = np.ones(length, np.float32), 0.0, True
    for step in range(_STEPS):
        if moved:
            z = fft.ifft(_spectrum(y, offset, clock_offset) * equaliser, norm="ortho")
            delay = _coarse_delay(z, reference) if step == 0 else delay
            tones = [tone((spur - offset) / (1 + clock_offset), length) for spur in spurs]
            steady = np.vstack([np.tile(advance(shapes, -delay), length // period), *tones])
            terms = np.vstack([steady, steady * time])
        fitted = _solve(terms, z, weights)
        gain, residual = fitted[0], z - fitted @ terms
        if not abs(gain) > 1e-12:
            return None
        weights = _weights(residual)
        early, turned, gained = fitted[[1, len(steady), len(steady) + 1]] / gain
        steps = np.clip([early.real, turned.imag, gained.real], -2, 2).tolist()
        if moved := max(map(abs, steps)) > _SMALL_STEP:
            delay += steps[2] / 2 - steps[0]
            offset += (steps[1] / (2 * np.pi) - steps[2] * centre) / length
            clock_offset += steps[2] / length
        elif step or weights.min() > weights.max() / _BURST:
            break
    weights *= abs(gain) ** 2
    if weights.max() * power(reference) < 1:
        return None
    total, weight = (each.reshape(-1, period).sum(axis=0) for each in (residual * weights, weights))
    mean = advance(total / (weight * gain), delay)
    weight = np.roll(weight, -round(delay))
    return Periods((reference + mean) * weight, weight, float(abs(gain)))


def _spectrum(y: Array, offset: float, clock_offset: float) -> Array:
    """As `period_spectrum`, whose quick way with no clock offset suits only some lengths."""
    length = len(y) - 2 * GUARD
    if abs(clock_offset) * length < 1e-4:
        clock_offset = 1e-15 if length % 128 else 0.0
    return period_spectrum(y, offset * length, clock_offset)


def _with_slope(reference: Array) -> tuple[Array, float]:
    """(2, N) the reference and the derivative of its envelope, and its mean frequency.

    Only strong bins make the derivative, since a tone's would otherwise be all noise.
    """
    spectrum, frequency = fft.fft(reference), fft.fftfreq(len(reference))
    density = np.abs(spectrum) ** 2
    strong = density > 1e-3 * density.max()
    centre = float(np.average(frequency, weights=density * strong))
    slope = fft.ifft(spectrum * strong * 2j * np.pi * (frequency - centre))
    return np.array([reference, slope], np.complex64), centre


def _coarse_delay(z: Array, reference: Array) -> float:
    """Tones fit at many delays, and only the image and the carrier beside them tell which is right.

    So the strongest bins are limited, as far as the noise allows. The faintest are left out, or
    the delay at which two captures' phase noise agrees best would win.
    """
    period = len(reference)
    wanted = fft.fft(reference)
    cross = fft.fft(z.reshape(-1, period).mean(axis=0)) * wanted.conj()
    size = np.abs(cross)
    cross *= np.abs(wanted) > 2e-3 * np.abs(wanted).max()
    most = max(1e-4 * size.max(), 3e3 * np.median(size), 1e-30)
    bins = fft.fftshift(signed_bins(period))
    return float(find_delay(limit_magnitude(cross, most)[bins] / most, bins, period, steps=1))


def _solve(terms: Array, z: Array, weights: Array) -> Array:
    """The weighted least-squares coefficients of (K, L) terms, of which some may be empty."""
    weighted = terms.conj() * (weights / weights.max())
    normal = (weighted @ terms.T).astype(complex)
    normal += np.diag(1e-7 * normal.diagonal() + 1e-10 * normal[0, 0])
    fitted = np.linalg.solve(normal, weighted @ z).astype(np.complex64)
    # Single precision leaves about −80 dB, which solving for the remainder removes.
    return fitted + np.linalg.solve(normal, weighted @ (z - fitted @ terms)).astype(np.complex64)


def _weights(residual: Array) -> Array:
    """(L,) one over the noise power: the usual one, or near a burst that of the burst."""
    starts = np.arange(0, len(residual) - _BLOCK + 1, _BLOCK)
    blocks = np.add.reduceat(residual.real**2 + residual.imag**2, starts) / _BLOCK
    usual = 1.1 * np.quantile(blocks, 0.2) + 1e-18
    noise = np.maximum(ndimage.maximum_filter1d(blocks, 3, mode="wrap") - _BURST * usual, usual)
    return np.interp(np.arange(len(residual)), starts + _BLOCK / 2, 1 / noise).astype(np.float32)
