"""Reads an RX stream from a fractional count, so that consecutive reads join exactly."""

from collections.abc import Callable
from functools import lru_cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

from testbed.base.arrays import Array
from testbed.dsp.resample import SINC_REACH, fraction_later

_SEGMENT = 2048  # samples in one transform
_STEP = _SEGMENT - 2 * SINC_REACH


def read_shifted(
    receive: Callable[[int, int], Array], starts: Array, index: int, samples: int
) -> Array:
    """(channels, samples) complex64: channel m of a stream from count starts[m] + index on.

    The fraction is shifted by a real, windowed sinc, which leaves the phase at the carrier alone.
    It is applied by overlap-save to samples that `receive(at, count)` gives from beyond both ends.
    """
    whole = np.rint(starts).astype(int)
    first, length = int(whole.min()), samples + 2 * SINC_REACH
    y = receive(first + index - SINC_REACH, length + int(whole.max()) - first)
    out = np.empty((len(starts), samples), np.complex64)
    padded = np.zeros(-(-samples // _STEP) * _STEP + 2 * SINC_REACH, np.complex64)
    for row, heard, at, late in zip(out, y, whole - first, whole - starts, strict=True):
        if not late:
            row[:] = heard[at + SINC_REACH :][:samples]
            continue
        padded[:length] = heard[at : at + length]
        spectra = fft.fft(sliding_window_view(padded, _SEGMENT)[::_STEP])
        spectra *= _response(float(late))
        row[:] = fft.ifft(spectra, overwrite_x=True)[:, 2 * SINC_REACH :].ravel()[:samples]
    return out


@lru_cache(maxsize=256)
def _response(late: float) -> Array:
    impulse = np.arange(-2 * SINC_REACH, 2 * SINC_REACH + 1) == 0
    return np.asarray(fft.fft(fraction_later(impulse.astype(float), late), _SEGMENT), np.complex64)
