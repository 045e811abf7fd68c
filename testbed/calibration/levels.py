"""How large a signal a calibrated array still transmits linearly."""

import numpy as np
from scipy import fft

from testbed.base.arrays import Array
from testbed.dsp.pilots import make_band, make_pilot
from testbed.dsp.predistorter import Predistorter
from testbed.dsp.wideband import filter_response


def max_amplitude(
    occupancy: float, c: Array, equalisers: Array, predistorters: tuple[Predistorter, ...]
) -> float:
    """The input peak that brings the first chain to its limit.

    c: (M,) the inverse of each chain's weight, and 0 where it is excluded.
    A filter moves peaks, so its effect is taken as the worst over sixteen 9 dB waveforms, and
    then as much again as that lies above their mean, for a waveform that is worse still.
    """
    growth, band = np.ones(len(c)), make_band(1024, occupancy)
    if equalisers.shape[1] > 1:
        rng = np.random.default_rng(0)
        response = filter_response(equalisers, fft.fftfreq(band.length)).astype(np.complex64)
        pilots = (fft.fft(make_pilot(band, rng).astype(np.complex64)) for _ in range(16))
        peaks = np.array([np.abs(fft.ifft(response * x)).max(axis=1) for x in pilots])
        growth = 2 * peaks.max(axis=0) - peaks.mean(axis=0)
    reach = np.array([p.limit for p in predistorters]) * np.abs(c) / growth
    return float(reach[c != 0].min())
