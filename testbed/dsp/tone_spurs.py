"""Removes a spur that sits on one of a pilot's own bins, where no empty bin beside it shows it.

Left in, it would be learnt as an amplifier's distortion, or blamed on a receiver's compression.
"""

import numpy as np
from scipy import fft, ndimage

from testbed.base.arrays import Array
from testbed.dsp.pilots import Band

_SPUR = 20.0  # a bin's power over the mean of those around it; noise and distortion never get there
_AROUND = 65
_ORDERS = 3  # of distortion: third, fifth and seventh


class ToneSpurs:
    """For captures of the (N,) pilot `x`. Several threads may call it at once."""

    def __init__(self, band: Band, x: Array) -> None:
        x = x.astype(np.complex64)
        size = x.real**2 + x.imag**2
        size /= size.max()
        spectra = fft.fft(x * np.cumprod([np.ones_like(size), *_ORDERS * [size]], axis=0))
        self._bins, tones = band.bins, spectra[0, band.bins]
        basis = band.basis.T.astype(np.float32)
        self._linear, self._to_linear = basis * tones, basis / (len(tones) * tones)
        self._terms = terms = spectra[1:]
        terms[:, band.bins] -= terms[:, band.bins] @ self._to_linear.T @ self._linear
        gram = (terms.conj() @ terms.T).astype(complex)
        gram += 1e-7 * np.vdot(tones, tones).real * np.eye(_ORDERS)
        self._to_terms = np.linalg.inv(gram).astype(np.complex64) @ terms.conj()

    def remove(self, heard: Array) -> None:
        """Mend an (N,) spectrum of the pilot, heard with no delay, in place.

        A bin that stands out from the filtered and distorted pilot is given that pilot's value.
        """
        odd = np.zeros(len(heard), bool)
        for _ in range(3):  # a strong spur pulls the fit toward itself
            rest = heard.copy()
            rest[self._bins] -= self._to_linear @ heard[self._bins] @ self._linear
            rest -= self._to_terms @ rest @ self._terms
            size = rest.real**2 + rest.imag**2
            odd |= size > _SPUR * ndimage.uniform_filter1d(size, _AROUND, mode="wrap")
            if not odd.any():
                return
            heard[odd] -= rest[odd]
