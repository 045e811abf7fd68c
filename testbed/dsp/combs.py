"""Many pilots in one slot, each on a comb of tones of its own.

A pilot of N samples is repeated K times and shifted by an odd number s of bins of that long
period. It then occupies every K-th bin, comb s, and so does all of its odd-order distortion. Its
IQ image falls on comb K − s, every carrier on bin 0, and the even combs hold only noise.

A comb repeats every N samples but for a phase, so its delay is ambiguous by N, and with it its
phase. A few faint marker tones on the even combs resolve that.

Empty lines reveal noise and distortion as in the odd multisines of Pintelon and Schoukens, "System
Identification: A Frequency Domain Approach" (2001). The plan for many antennas is ours.
"""

from dataclasses import dataclass
from functools import cache, cached_property, lru_cache

import numpy as np
from scipy import fft

from testbed.base.arrays import Array
from testbed.dsp.fourier import tone
from testbed.dsp.pilots import Band, make_band

MARKERS = 8
FEWEST_TONES = 3 * MARKERS  # markers lie at least two of the pilot's tones apart


@dataclass(frozen=True)
class Combs:
    """The tone plan of one slot. The transmitting antenna in place n has comb 2n + 1.

    length: N, of a pilot. count: K, at least four for each transmitting antenna.
    occupancy: the share of the sample rate that a pilot covers.
    marker: the markers' rms amplitude, all together, over the pilot's.
    """

    length: int
    count: int
    occupancy: float
    marker: float

    @property
    def period(self) -> int:
        """L = N K, the samples in a transmitter's buffer."""
        return self.length * self.count

    @property
    def band(self) -> Band:
        """The tones of a pilot before it is shifted."""
        return make_band(self.length, self.occupancy)

    @cached_property
    def marker_bins(self) -> Array:
        """(R, MARKERS) odd distances from a comb to its markers, in bins of the period.

        Place n uses row n mod R, so that the markers of neighbouring combs lie apart.
        """
        apart = (len(self.band.bins) // 2 - 1) // (MARKERS // 2)
        tones = 1 + apart * np.arange(MARKERS // 2)
        rows = np.arange(0, max(apart - 1, 1), max(apart // 5, 1))[:4]
        tones = np.r_[-apart - tones[::-1], tones] + rows[:, None]
        return tones * self.count + _marker_combs(self.count)

    @cached_property
    def marker_phases(self) -> Array:
        """(K / 4, MARKERS) unit phasors, pseudo-random and different for every place.

        Repairing a burst smears each marker over the nearby bins. With equal phases, the markers
        of a loud comb would then pass for those of a faint neighbour, at a delay half a period off.
        """
        turns = np.random.default_rng(0).random((self.count // 4, MARKERS))
        return np.exp(2j * np.pi * turns)

    def spread(self, x: Array, place: int, rms: float) -> Array:
        """(L,) complex64: (N,) samples on the comb of `place`, with markers to suit `rms`."""
        waveform = np.tile(x.astype(np.complex64), self.count)
        waveform += np.float32(rms) * _markers(self, place)
        return waveform * tone((2 * place + 1) / self.period, self.period)


@cache
def _marker_combs(count: int) -> Array:
    """Odd distances in combs, drawn so that no two delays give the markers similar phases."""
    draws = 2 * np.random.default_rng(count).integers(count // 2, size=(200, MARKERS)) + 1
    spectra = np.zeros((len(draws), count))
    np.add.at(spectra, (np.arange(len(draws))[:, None], draws), 1)
    return draws[np.fft.rfft(spectra).real[:, 1:].max(axis=1).argmin()]


@lru_cache(maxsize=32)
def _markers(combs: Combs, place: int) -> Array:
    spectrum = np.zeros(combs.period, np.complex64)
    bins = combs.marker_bins[place % len(combs.marker_bins)]
    spectrum[bins] = combs.marker_phases[place] * combs.marker / np.sqrt(MARKERS)
    return fft.ifft(spectrum, norm="forward")
