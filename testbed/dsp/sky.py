"""The directions that an array's geometry tells apart, and the coordinates in which to seek them.

A line measures one direction cosine and a plane two, and neither tells its two sides apart. Those
cosines are the coordinates: the phases are linear in them, even at end-fire, where they are not in
the angles. An array with depth is searched in azimuth and elevation. `steering` has the axes.
"""

import numpy as np

from testbed.base.arrays import Array
from testbed.base.errors import TestbedError
from testbed.dsp.steering import angles, direction

_THIN = 0.05  # wavelengths rms; an array has no extent along an axis on which it has less
_STEEPEST = 0.98  # the sine of a line's slope
_MOST_VALUES = 3e7  # of the steering vectors of the whole grid


class Sky:
    """For antennas at (M, 3) `places` in wavelengths. Points are (K, P), with P coordinates each.

    Of two sides that look alike, sources are taken to be on that of the unit vector `known`, or
    failing that in front, above, or to the right. A line's are taken to be on the horizon.

    around: whether all azimuths are told apart; otherwise those within 90° of `facing_deg` are.
    beam: about the distance in coordinates from a beam's peak to its first null.
    """

    def __init__(self, places: Array, known: Array) -> None:
        self.places, self.known = places - places.mean(axis=0), known
        extents, axes = np.linalg.eigh(self.places.T @ self.places / len(places))
        extents, axes = np.sqrt(np.abs(extents[::-1])), axes.T[::-1]
        self.rank = int(np.sum(extents > min(_THIN, extents[0] / 5)))
        if extents[0] < 1e-3 or (self.rank == 1 and abs(axes[0, 1]) > _STEEPEST):
            raise TestbedError(
                "the antennas stand one above the other, so they cannot tell azimuths apart; "
                "check [geometry], whose `columns` counts the antennas in a horizontal row"
            )
        if self.rank == 1:
            level = axes[0] * [1, 0, 1] / np.hypot(axes[0, 0], axes[0, 2])
            axes = np.array([level, np.cross(level, [0, 1, 0])])
        self._axes, normal = axes[: self.rank], axes[-1]
        sides = np.array([normal @ known, *normal[::-1]])
        self._normal = normal * np.sign(sides[np.abs(sides) > 0.1][0])
        self.around = self.rank == 3 or abs(normal[1]) > 0.1
        self.facing_deg = 0.0 if self.around else float(np.round(angles(self._normal)[0], 6)) + 0.0
        self.beam = min(1 / float(np.ptp(self.places @ self._axes.T, axis=0).max()), 1.0)

    def directions(self, points: Array) -> Array:
        """(3, K) vectors towards the points, which are longer than 1 for those beyond end-fire."""
        if self.rank == 3:
            return direction(*np.degrees(points.T))
        depth = np.sqrt(np.maximum(1 - np.sum(points**2, axis=1), 0))
        return np.asarray((points @ self._axes + np.outer(depth, self._normal)).T)

    def steering(self, points: Array) -> Array:
        """(M, K) responses."""
        return np.exp(2j * np.pi * (self.places @ self.directions(points)))

    def slopes(self, points: Array) -> Array:
        """(K, P, M) the derivative of each antenna's phase by each coordinate."""
        if self.rank < 3:
            tangents = np.broadcast_to(self._axes, (len(points), self.rank, 3))
        else:
            ends = [
                self.directions(points + h) - self.directions(points - h) for h in 1e-5 * np.eye(2)
            ]
            tangents = np.transpose(ends, (2, 0, 1)) / 2e-5
        return np.asarray(2 * np.pi * tangents @ self.places.T)

    def visible(self, points: Array) -> Array:
        """The nearest points from which a wave can come."""
        if self.rank == 3:
            return points
        return np.asarray(points / np.maximum(np.linalg.norm(points, axis=1, keepdims=True), 1))

    def apart(self, points: Array, point: Array) -> Array:
        """(K,) distances from one point, on the scale of `beam`."""
        between = self.directions(points) - self.directions(point[None])
        return np.asarray(np.linalg.norm(self._axes @ between, axis=0))

    def angles(self, points: Array) -> Array:
        """(2, K) azimuths within 180° of `facing_deg`, and elevations, in degrees."""
        azimuth, elevation = angles(self.directions(self.visible(points)))
        return np.array([wrapped(azimuth - self.facing_deg) + self.facing_deg, elevation])

    def grid(self) -> Array:
        """Points that cover every direction, with several in each beam."""
        step = min(self.beam / (8 if self.rank == 1 else 3), 0.02 if self.rank == 1 else 0.06)
        spans = [np.pi, np.pi / 2] if self.rank == 3 else [1.0] * self.rank
        counts = [2 * int(span / step) + 3 for span in spans]
        if np.prod(counts, dtype=float) * len(self.places) > _MOST_VALUES:
            raise TestbedError(
                f"the array is {1 / self.beam:.0f} wavelengths across, which is too wide to search "
                "for bearings; check [geometry], whose positions are in metres"
            )
        ticks = [np.linspace(-span, span, n) for span, n in zip(spans, counts, strict=True)]
        points = np.stack(np.meshgrid(*ticks), axis=-1).reshape(-1, len(spans))
        if self.rank == 3:
            return points
        return self.visible(points[np.linalg.norm(points, axis=1) < 1 + step])

    def azimuths(self) -> Array:
        """An axis for a spatial spectrum, in degrees."""
        reach = 180 if self.around else 90
        each_degree = int(np.clip(np.ceil(1 / (6 * self.beam)), 2, 20))
        return self.facing_deg + np.linspace(-reach, reach, 2 * reach * each_degree + 1)


def wrapped(degrees: Array) -> Array:
    """The same angles, from −180° to 180°."""
    return (degrees + 180) % 360 - 180
