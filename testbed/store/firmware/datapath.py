"""The datapath in integers, bit for bit as in `firmware_luts/tx_lut.v`."""

import numpy as np
from numpy.typing import ArrayLike

from testbed.base.arrays import Array
from testbed.base.errors import InputError
from testbed.store.firmware.image import FULL_SCALE, IMAGE_BITS, Image

POWER_BITS = 31  # |w|² from 0 to 2
BLEND_BITS = 12  # the place between two entries


def run_datapath(image: Image, words: ArrayLike, dac_bits: int = 16) -> Array:
    """(M, N, 2) 16-bit input words, I then Q → (M, N, 2) DAC words, `image.delay_samples` late.

    The equalisers start from rest. Words are rounded to their top `dac_bits` bits.
    """
    if image.needs:
        raise InputError(f"the fixed-point datapath has no {' or '.join(image.needs)}")
    x, antennas, depth = np.asarray(words), len(image.luts), image.layout.depth
    if x.ndim != 3 or x.shape[::2] != (antennas, 2):
        raise InputError(f"input words must have shape ({antennas}, N, 2), not {x.shape}")
    if x.dtype.kind not in "iu" or np.any((x < -FULL_SCALE) | (x >= FULL_SCALE)):
        raise InputError("input words must be integers that fit 16 bits")
    if not 8 <= dac_bits <= 16:
        raise InputError(f"dac_bits must be from 8 to 16, not {dac_bits}")

    out, fraction_bits = np.empty(x.shape, np.int16), image.layout.fraction_bits
    for m, fir in enumerate(image.coefficients if x.size else ()):
        w = _saturate(_round(_filter(x[m].astype(np.int64), fir), fraction_bits), 17)
        power = (w * w).sum(axis=-1)
        if len(fir) > 1:  # the table is saturated from |w|² = ½ on, so only the phase matters
            beyond = power >= 2**POWER_BITS
            w[beyond] >>= 1
            power[beyond] >>= 2
        place = np.minimum(power, 2**POWER_BITS - 1)
        place >>= POWER_BITS - (depth.bit_length() - 1) - BLEND_BITS
        entry, blend = np.divmod(place, 2**BLEND_BITS)
        table = image.luts[m, 0].astype(np.int64)
        low, high = table[entry], table[np.minimum(entry + 1, depth - 1)]
        gain = low + _round((high - low) * blend[:, None], BLEND_BITS)
        u = _saturate(_round(_product(w, gain), fraction_bits), 16)
        mirrored = _product(u * [1, -1], image.tx_images[m].astype(np.int64))
        dac = u - _round(mirrored, IMAGE_BITS) + image.offsets[m]
        out[m] = _saturate(_round(dac, 16 - dac_bits), dac_bits) << 16 - dac_bits
    return out


def _filter(x: Array, fir: Array) -> Array:
    """The exact causal convolution of (N, 2) words with (L, 2) words."""
    (ii, iq), (qi, qq) = (
        [np.convolve(part, taps)[: len(x)] for taps in fir.astype(np.int64).T] for part in x.T
    )
    return np.stack([ii - qq, iq + qi], axis=-1)


def _product(a: Array, b: Array) -> Array:
    real = a[..., 0] * b[..., 0] - a[..., 1] * b[..., 1]
    return np.stack([real, a[..., 0] * b[..., 1] + a[..., 1] * b[..., 0]], axis=-1)


def _round(value: Array, bits: int) -> Array:
    """Drops `bits` bits; halves go up."""
    return (value + 2**bits // 2) >> bits


def _saturate(value: Array, bits: int) -> Array:
    return value.clip(-(2 ** (bits - 1)), 2 ** (bits - 1) - 1)
