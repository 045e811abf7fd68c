"""Whether a look at an outside source is good enough for a boresight."""

import numpy as np

from testbed.base.arrays import Array
from testbed.control import thresholds
from testbed.control.findings import named
from testbed.dsp.covariance import Look

_CLIPPED = 1e-3  # of the samples
# A signal this far below the source, and within its band, turns a phase by up to 2°. Elsewhere in
# the band, one that is nearer than the second figure could be the source that the user means.
_DISTURBING_DB, _RIVAL_DB = 15.0, 10.0
_UNSTEADY_DEG = 5.0  # rms between captures, which is several times the PLLs' wander
_ABOVE_SPURS_DBFS = -40.0


def fault(look: Look, usable: list[int], spurs_known: bool) -> str:
    """What is wrong with the source, and what to do about it; "" if nothing is.

    spurs_known: the receivers' own tones have been told from outside ones, and left out.
    """
    if clipped := [m for m in usable if look.clipped[m] > _CLIPPED]:
        return f"the source clips the receiver of {named(clipped)}. Lower its level."
    if not look.found:
        return (
            "no steady signal reaches the antennas. Switch the source on, tune it to within a "
            "tenth of the sample rate of the carrier, or raise its level. To have a [[user]] send, "
            "give its number."
        )
    if not spurs_known and look.level_dbfs < _ABOVE_SPURS_DBFS:
        return (
            f"the signal has only {look.level_dbfs:.0f} dBFS, and at the lowest RX gain it cannot "
            f"be told from a receiver's spur. Raise it above {_ABOVE_SPURS_DBFS:.0f} dBFS."
        )
    if look.next_in_band_db < _DISTURBING_DB or look.next_db < _RIVAL_DB:
        return (
            f"a second signal arrives from another direction, only {look.next_db:.0f} dB below the "
            "strongest. Switch it off, or raise the source's level."
        )
    if look.scatter_deg > _UNSTEADY_DEG:
        return (
            f"the source's phases moved by {look.scatter_deg:.0f}° between captures. Keep the "
            "source still and people away, and check the reference clock."
        )
    if weak := _vague(look.variance, usable):
        return (
            f"the source is too weak at {named(weak)}, or too far from the carrier. Raise its "
            "level, tune it nearer, or check what stands in the way."
        )
    return ""


def _vague(variance: Array, usable: list[int]) -> list[int]:
    """The look may take up half of the error at which a boresight is lost."""
    return [m for m in usable if not np.sqrt(variance[m]) <= thresholds.VAGUEST_BORESIGHT / 2]
