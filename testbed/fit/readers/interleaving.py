"""Tells two signals that take turns, sample by sample, from one signal at twice the rate."""

import numpy as np
from scipy import fft

from testbed.base.arrays import Array
from testbed.dsp.fourier import taper

_MAX_SAMPLES = 2**16
_SIGNIFICANT = 6.0  # standard deviations
_LEAST = 0.02  # of the power: the spur of an ADC with two interleaved cores is weaker


def takes_turns(samples: Array) -> bool:
    """Whether the even and the odd samples, of (N,), are two signals.

    Those of one signal are alike too, so likeness proves nothing. But two signals make the
    autocorrelation alternate from sample to sample, which relates frequencies half the rate apart.
    This is the cyclic autocorrelation of Gardner, "Exploitation of spectral redundancy in
    cyclostationary signals" (1991).
    """
    sizes = np.abs(samples)
    if len(samples) < 64 or not 1e-30 < sizes.max() < 1e30:
        return False
    start = int(np.clip(sizes.argmax() - _MAX_SAMPLES // 2, 0, max(len(sizes) - _MAX_SAMPLES, 0)))
    z = samples[start : start + min(_MAX_SAMPLES, len(samples) // 2 * 2)] / sizes.max()
    pairs = z.reshape(-1, 2)
    spectrum = fft.fft((pairs - pairs.mean(axis=0)).ravel() * taper(len(z), len(z) / 8))
    products = spectrum * np.roll(spectrum, len(z) // 2).conj()
    by_chance, energy = np.linalg.norm(products), np.vdot(spectrum, spectrum).real
    return bool(np.abs(fft.fft(products)).max() > max(_SIGNIFICANT * by_chance, _LEAST * energy))
