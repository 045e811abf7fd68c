"""What each amplifier made of a user's waveform, as seen over the air."""

from dataclasses import dataclass, field, fields

import numpy as np

from testbed.base.arrays import Array


def _not_given() -> Array:
    return np.zeros(0)


@dataclass(frozen=True, eq=False, repr=False)
class Measurement:
    """The outputs of M amplifiers for a waveform x of N samples, and their figures.

    Every field is NaN, or False, for an antenna that was skipped or could not be measured.

    output: (M, N) complex64, each amplifier's output, aligned to x and averaged over many periods.
        Its gain and phase are those of x for the weakest samples, so compression shows as
        |output| < |x|, and a predistorter that is fitted to it has a gain near 1. All linear
        filtering is divided out, the transmitter's too. It keeps the TX image and the carrier.
        A single tone has no weak samples, so it shows no compression.

    These are (M,). They count what repeats with x, so they leave out noise and phase noise.
    Each antenna transmits alone, so they also leave out crosstalk and loading by its neighbours.

    aclr_lower_db, aclr_upper_db: the power in the main channel over that in the adjacent one below
        and above it. Each is a rectangle `channel_width_hz` wide, which is `occupancy` of
        `sample_rate_hz`, and their centres are `channel_spacing_hz` apart. x's own leakage counts.
        A slope that all of the antenna's links share may be its own, so half of it counts here.
    aclr_db: the same for the worse side.
    nmse_db: the power of `output` less the best multiple of x, over the power of that multiple.
        It counts distortion at all frequencies and the TX image, and leaves out the carrier.
    evm_percent: the rms of the same error within the main channel, over that of the signal there.
    aclr_floor_db, nmse_floor_db, evm_floor_percent: what the noise left in `output` and the
        receivers' own flaws would read as. The noise has been subtracted from each figure.
    aclr_is_bound, nmse_is_bound, evm_is_bound: True where a figure is not known to within 1 dB.
        It is then the worst that it can be, and the amplifier is at least that good.
    aclr_lower_floor_db, aclr_upper_floor_db, aclr_lower_is_bound, aclr_upper_is_bound: the same
        for each side.

    These are (M, K), for K equal steps of |x| up to its peak, and NaN where a step has no sample.

    amplitude: the rms of |x| in each step.
    am_am_db, am_pm_deg: the gain and the phase of `output` over x there.
    """

    output: Array
    aclr_db: Array
    nmse_db: Array
    evm_percent: Array
    aclr_floor_db: Array
    nmse_floor_db: Array
    evm_floor_percent: Array
    aclr_is_bound: Array
    nmse_is_bound: Array
    evm_is_bound: Array
    amplitude: Array
    am_am_db: Array
    am_pm_deg: Array
    occupancy: float
    sample_rate_hz: float
    channel_spacing_hz: float = np.nan
    aclr_lower_db: Array = field(default_factory=_not_given)
    aclr_upper_db: Array = field(default_factory=_not_given)
    aclr_lower_floor_db: Array = field(default_factory=_not_given)
    aclr_upper_floor_db: Array = field(default_factory=_not_given)
    aclr_lower_is_bound: Array = field(default_factory=_not_given)
    aclr_upper_is_bound: Array = field(default_factory=_not_given)

    @property
    def channel_width_hz(self) -> float:
        """The width of each of the three channels."""
        return self.occupancy * self.sample_rate_hz

    def __repr__(self) -> str:
        measured = np.isfinite(self.nmse_db).sum()
        return f"Measurement(antennas={len(self.output)}, measured={measured})"


ARRAYS = tuple(each.name for each in fields(Measurement) if each.type is not float)
