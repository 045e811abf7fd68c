"""The record from which a boresight is restored: one look at a source, and the links then."""

from dataclasses import dataclass

import numpy as np

from testbed.base.arrays import Array
from testbed.calibration.result import BoardRecord

# One row for each link. `gain` is from DAC to ADC full scale, through the linearised transmitter.
# `variance` is that of its logarithm, and `scatter` is how far that moved from pass to pass.
LINK = np.dtype(
    [("rx", "<i4"), ("tx", "<i4"), ("gain", "<c16"), ("variance", "<f8"), ("scatter", "<f8")]
)


@dataclass(frozen=True, eq=False)
class Sighting:
    """What the array received from a source at a known bearing, and how its links were then.

    response: (M,) complex, up to a factor; 0 for antennas that were left out.
    variance: (M,) of its logarithm, with that of the receivers' phases in `links`.
    spurs_hz: the receivers' own tones, as offsets from the carrier. links: rows of `LINK`.
    """

    response: Array
    variance: Array
    spurs_hz: Array
    links: Array
    azimuth_deg: float
    elevation_deg: float
    boards: tuple[BoardRecord, ...]
    created: str
