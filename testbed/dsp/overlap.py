"""Short filters on long signals, by overlap-save."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

from testbed.base.arrays import Array

_SEGMENT = 2048  # samples in one transform


def convolved(x: Array, taps: Array) -> Array:
    """(N − L + 1,) complex64: (N,) samples through L taps, wherever all of those meet samples.

    L is at most a few hundred.
    """
    overlap = len(taps) - 1
    samples, step = len(x) - overlap, _SEGMENT - overlap
    padded = np.zeros(-(-samples // step) * step + overlap, np.complex64)
    padded[: len(x)] = x
    spectra = fft.fft(sliding_window_view(padded, _SEGMENT)[::step])
    spectra *= fft.fft(taps.astype(np.complex64), _SEGMENT)
    return np.asarray(fft.ifft(spectra, overwrite_x=True)[:, overlap:].ravel()[:samples])
