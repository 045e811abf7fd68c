"""The response of an array of isotropic antennas to a plane wave.

Seen from behind the array, x runs to the right, y up and z forwards, along broadside. Azimuth turns
from z towards x, and elevation towards y. See Van Trees, "Optimum Array Processing" (2002), 2.2.
"""

import numpy as np
from numpy.typing import ArrayLike

from testbed.base.arrays import Array


def steering(places: Array, azimuth_deg: ArrayLike, elevation_deg: ArrayLike) -> Array:
    """(M, A) steering vectors exp(2πj place · direction), for (M, 3) places in wavelengths.

    For one direction given as two numbers, the result is (M,).
    """
    return np.exp(2j * np.pi * places @ direction(azimuth_deg, elevation_deg))


def direction(azimuth_deg: ArrayLike, elevation_deg: ArrayLike) -> Array:
    """(3, A) unit vectors towards these bearings, or (3,) for one."""
    azimuth, elevation = np.broadcast_arrays(np.radians(azimuth_deg), np.radians(elevation_deg))
    level = np.cos(elevation)
    return np.array([level * np.sin(azimuth), np.sin(elevation), level * np.cos(azimuth)])


def angles(directions: Array) -> Array:
    """The inverse of `direction`: (2, A) azimuths and elevations in degrees."""
    x, y, z = directions
    return np.asarray(np.degrees([np.arctan2(x, z), np.arctan2(y, np.hypot(x, z))]))
