"""What ties an array's phases to directions: each receiver's gain, from one outside source."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from numbers import Real
from typing import Self

import numpy as np

from testbed.base.arrays import Array
from testbed.base.errors import InputError
from testbed.dsp.steering import steering

PREFIX = "boresight_"  # of its arrays in a calibration's survey
NOT_COHERENT = (
    "the boards are not coherent, as when they run on their own clocks. Feed them all from one "
    "reference clock, and calibrate again."
)


@dataclass(frozen=True, eq=False)
class Boresight:
    """The array's response to a source at a known bearing, as it would be with today's phases.

    response: (M,) complex, at the carrier and up to a common factor; 0 where it is not known.
    error: (M,) the standard error of log `response`, half of whose variance is in phase.
    places: (M, 3) the antennas' positions in wavelengths, from `[geometry]`.
    azimuth_deg, elevation_deg: the bearing of that source.
    spurs_hz: the receivers' own tones, as offsets from the carrier. Bearings leave them out.
    stale: why it no longer holds, such as an antenna that has moved; otherwise empty.
    """

    response: Array
    error: Array
    places: Array
    azimuth_deg: float = 0.0
    elevation_deg: float = 0.0
    spurs_hz: Array = field(default_factory=lambda: np.zeros(0))
    stale: str = ""

    @property
    def rx_gain(self) -> Array:
        """(M,) r, each receiver's gain from its antenna; 0 where it is not known.

        The geometric mean of the magnitudes is 1, and the first known one has phase 0.
        """
        r = self.response / steering(self.places, self.azimuth_deg, self.elevation_deg)
        if not (known := r[r != 0]).size:
            return r
        return r / np.exp(np.log(np.abs(known)).mean() + 1j * np.angle(known[0]))

    def arrays(self) -> dict[str, Array]:
        """Internal: the named arrays of numbers in which a calibration keeps it."""
        values = {each.name: np.asarray(getattr(self, each.name)) for each in fields(self)}
        values["stale"] = np.frombuffer(self.stale.encode(), np.uint8)
        return {PREFIX + name: value for name, value in values.items()}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Array]) -> Self | None:
        """Internal: the inverse of `arrays`, or None if these hold no boresight."""
        if PREFIX + "response" not in arrays:
            return None
        own = {each.name: arrays[PREFIX + each.name] for each in fields(cls)}
        angles = {name: float(own.pop(name)) for name in ("azimuth_deg", "elevation_deg")}
        stale = own.pop("stale").tobytes().decode(errors="replace")
        return cls(**own, **angles, stale=stale)  # type: ignore[arg-type]


def why_unusable(boresight: Boresight | None) -> str:
    """Why this boresight gives no directions, with the remedy, or "" if it does."""
    if boresight is None:
        return (
            "there is no boresight at this carrier, and reciprocity alone does not tie phases to "
            "directions. Put a source at a known bearing, and run `testbed boresight` or "
            "`calibrate_boresight`, which need [geometry]."
        )
    if boresight.stale:
        return f"the boresight is stale: {boresight.stale}. Take it again."
    return ""


def checked_bearing(azimuth_deg: float, elevation_deg: float) -> tuple[float, float]:
    """The two angles as plain numbers. Raises `InputError` unless they are a direction."""
    for name, angle, most in (
        ("azimuth_deg", azimuth_deg, 180),
        ("elevation_deg", elevation_deg, 90),
    ):
        if not isinstance(angle, Real) or not -most <= angle <= most:
            raise InputError(f"{name} is one number from -{most} to {most}, not {angle!r:.40}")
    return float(azimuth_deg), float(elevation_deg)
