"""How gains change as the carrier moves away from the configured one. The sizes are ours."""

import numpy as np

from testbed.base.arrays import Array, amplitude

_PERIOD_HZ = 400e6  # of the standing waves between mismatched parts


def retuned(
    draws: Array, shift_hz: float, ripple_db: float, delays_s: tuple[float, float] = (0, 0)
) -> Array:
    """What a shift of the carrier multiplies gains by: 1 for no shift, and smooth in it.

    Each gain has a sinusoidal ripple with a peak of `ripple_db`, and a delay within `delays_s`.

    draws: (…, 2) uniform from 0 to 1, which choose each ripple's phase and each delay.
    """
    start, (least_s, most_s) = 2 * np.pi * draws[..., 0], delays_s
    swing = np.sin(start + 2 * np.pi * shift_hz / _PERIOD_HZ) - np.sin(start)
    delay_s = least_s + (most_s - least_s) * draws[..., 1]
    factors = amplitude(ripple_db * swing) * np.exp(-2j * np.pi * shift_hz * delay_s)
    return np.asarray(factors, np.complex64)
