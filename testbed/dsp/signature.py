"""Whether a board's receivers still hear a repeated waveform as they did.

They hear the sum of every antenna's signal. It changes its shape when one board slips against the
others, so the check needs no signal but the user's own.
"""

import numpy as np
from scipy import fft

from testbed.base.arrays import Array

_KEPT_ENERGY = 0.95  # the weakest bins hold little but noise


class Signature:
    """One period, (rows, N), as it was heard. `tones` is the number of bins that carry it."""

    def __init__(self, y: Array) -> None:
        spectrum = fft.fft(y)
        spectrum[:, 0] = 0
        energy = np.sum(np.abs(spectrum) ** 2, axis=0, dtype=float)
        order = np.argsort(energy)[::-1]
        total = np.cumsum(energy[order])
        self._bins = order[: np.searchsorted(total, _KEPT_ENERGY * total[-1]) + 1]
        self._spectrum = spectrum[:, self._bins]
        self.tones = len(self._bins)

    def misfit(self, y: Array) -> float:
        """The share of energy in which another period differs, at its best delay and phase."""
        spectrum = fft.fft(y)[:, self._bins]
        cross = np.zeros(y.shape[1], complex)
        cross[self._bins] = terms = np.sum(spectrum * self._spectrum.conj(), axis=0, dtype=complex)
        omega = 2 * np.pi * fft.fftfreq(y.shape[1])[self._bins]
        size = np.abs(terms) + 1e-30
        omega -= np.average(omega, weights=size)
        terms = terms * np.exp(1j * (omega * np.abs(fft.ifft(cross)).argmax()))
        for _ in range(4):
            level = terms * np.exp(-1j * np.angle(terms.sum()))
            terms = terms * np.exp(-1j * omega * (omega @ level.imag) / (omega**2 @ size + 1e-30))
        energy = sum(np.sum(np.abs(s) ** 2, dtype=float) for s in (spectrum, self._spectrum))
        return float(max(2 - 4 * np.abs(terms.sum()) / (energy + 1e-30), 0))
