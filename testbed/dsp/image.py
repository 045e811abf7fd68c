"""An IQ image that varies across the band, as unequal filters in the I and Q branches make it.

The chain gives x + (α + h) ∗ x*. The constant α is the image at band centre, which `correct_iq`
undoes, and the short filter h, whose taps add up to zero, is the rest. The model is that of
Anttila, Valkama and Renfors, "Frequency-selective I/Q mismatch calibration of wideband
direct-conversion transmitters" (2008).
"""

import numpy as np
from scipy import ndimage

from testbed.base.arrays import Array


def cancel_image(z: Array, filters: Array, cyclic: bool = False) -> Array:
    """z − h ∗ z*, which undoes h to first order.

    A transmitter's samples pass this and then `correct_iq`. A receiver's pass them the other way
    round. Samples before and after `z` count as zero, or with `cyclic` as repeats of it.

    z: (M, N). filters: (M, L) centred, with L odd.
    """
    if not np.any(filters):
        return z
    mode = "wrap" if cyclic else "constant"
    rows = zip(z.conj(), filters.astype(z.dtype), strict=True)
    return z - np.array([ndimage.convolve1d(row, taps, mode=mode) for row, taps in rows])
