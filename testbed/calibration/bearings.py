"""The bearings of outside sources, from aligned captures and a boresight."""

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral

import numpy as np
from numpy.typing import ArrayLike

from testbed.base.arrays import Array, db
from testbed.base.errors import InputError, NoSignalError, TestbedError
from testbed.calibration.boresight import Boresight
from testbed.dsp.covariance import Reception, Signals, receive
from testbed.dsp.direction import VAGUE_DEG, Waves, find_waves
from testbed.dsp.sky import Sky
from testbed.dsp.steering import direction

_POOR_FIT = 0.01  # of the power; it is what 6° rms of error in the phases leaves
_NO_FIT = 0.1  # a spur has phases of its own, which plane waves seldom explain any better
_LOUDEST_SPUR = 1e-4  # of ADC full scale, in power
_CLIPPED = 1e-3  # of the samples


@dataclass(frozen=True, eq=False)
class Bearings:
    """The directions of K sources, in degrees and in order of azimuth.

    azimuth_deg, error_deg: (K,) from broadside towards the right, and one standard error.
    elevation_deg, elevation_error_deg: (K,) the same upwards. They are NaN for a line of antennas,
        which takes its sources to be on the horizon.
    level_dbfs: (K,) each source's power at a receiver of average gain.
    spectrum_azimuth_deg, spectrum_db: (A,) the MUSIC spectrum, whose peak is 0. Its heights tell
        how well a direction fits, not how strong a source is.
    remarks: sentences on whatever makes these bearings doubtful.
    """

    azimuth_deg: Array
    error_deg: Array
    elevation_deg: Array
    elevation_error_deg: Array
    level_dbfs: Array
    spectrum_azimuth_deg: Array
    spectrum_db: Array
    remarks: tuple[str, ...] = ()


def check_request(
    sources: int, antennas: int, sample_rate_hz: float, band_hz: Sequence[float] | None = None
) -> tuple[float, float]:
    """The band in cycles per sample. Raises `InputError` for what no capture could answer."""
    if isinstance(sources, bool) or not isinstance(sources, Integral) or sources < 1:
        raise InputError(f"the number of sources must be a whole number from 1, not {sources!r}")
    if sources >= antennas:
        raise InputError(
            f"finding {sources} {'source' if sources == 1 else 'sources'} takes at least "
            f"{sources + 1} antennas, and the array has {antennas}"
        )
    if band_hz is None:
        return -0.5, 0.5
    try:
        low, high = (float(each) for each in np.asarray(band_hz, float))
    except (TypeError, ValueError):
        raise InputError(f"the band must be two frequencies in Hz, not {band_hz!r}") from None
    edge = sample_rate_hz / 2
    if not -edge <= low < high <= edge:
        raise InputError(
            f"the band must run from a lower to a higher offset from the carrier, within "
            f"±{edge:.10g} Hz, not from {low:.10g} to {high:.10g} Hz"
        )
    return low / sample_rate_hz, high / sample_rate_hz


def find_bearings(
    captures: Sequence[Array],
    boresight: Boresight,
    sources: int,
    sample_rate_hz: float,
    timing_error: ArrayLike,
    band_hz: Sequence[float] | None = None,
) -> Bearings:
    """The bearings of the strongest steady `sources` in aligned (M, N) captures.

    Rows of zeros, and antennas that the boresight does not know, are left out. Sources more than
    about 25 dB below the strongest are found only if `band_hz` leaves that one out. Raises
    `NoSignalError` if there are too few. `dsp.direction` has the method.

    timing_error: the standard error of the alignment in samples, for all antennas or for each.
    band_hz: the lowest and the highest offset from the carrier to look at.
    """
    gain = boresight.rx_gain
    band = check_request(sources, len(gain), sample_rate_hz, band_hz)
    usable = (gain != 0) & np.isfinite(boresight.error)
    heard = receive(captures, boresight.spurs_hz / sample_rate_hz, timing_error, usable)
    if heard is None or len(heard.rows) <= sources:
        raise TestbedError(
            f"it takes {sources + 1} antennas that both receive and have a boresight, and "
            f"{'fewer' if heard is None else f'only {len(heard.rows)}'} do; see `testbed status`"
        )
    rows = heard.rows
    sky = Sky(boresight.places[rows], direction(boresight.azimuth_deg, boresight.elevation_deg))
    if (signals := heard.signals(*band)) is None:
        raise NoSignalError(_why_none(heard, boresight, band_hz))
    variance = boresight.error[rows] ** 2 / 2
    in_phase = variance + heard.offset_variance(signals)
    waves = find_waves(signals, sky, gain[rows], variance, in_phase, sources)
    if why := _why_too_few(waves, sources, signals, heard, sample_rate_hz):
        raise NoSignalError(why)
    order = np.argsort(waves.angles[0, :sources])
    (azimuth, elevation), (error, elevation_error) = waves.angles[:, order], waves.errors[:, order]
    unknown = np.nan if sky.rank == 1 else 0.0
    remarks = _remarks(waves, sources, len(signals.powers), sky.rank > 1)
    if (clipped := rows[heard.frames.clipped > _CLIPPED]).size:
        remarks.append(
            f"{len(clipped)} of the receivers clip, which distorts the bearings; lower the RX gain."
        )
    return Bearings(
        azimuth_deg=azimuth,
        error_deg=error,
        elevation_deg=elevation + unknown,
        elevation_error_deg=elevation_error + unknown,
        level_dbfs=db(waves.powers[order]),
        spectrum_azimuth_deg=waves.azimuths,
        spectrum_db=waves.spectrum_db,
        remarks=tuple(remarks),
    )


def _why_none(heard: Reception, boresight: Boresight, band_hz: Sequence[float] | None) -> str:
    where = "" if band_hz is None else f" from {band_hz[0]:.10g} to {band_hz[1]:.10g} Hz"
    bursts = f" Bursts took {heard.frames.cut:.0%} of the time." * (heard.frames.cut > 0.2)
    spurs = sorted({round(each / 1e3, 1) + 0.0 for each in boresight.spurs_hz} - {0})
    own = f", or on a spur of theirs ({', '.join(f'{each:g}' for each in spurs)} kHz)" * bool(spurs)
    return (
        f"no steady signal reaches the antennas{where}.{bursts} Switch the source on, or raise its "
        f"level. A weak tone on the carrier{own}{',' * bool(own)} is taken for the receivers' own."
    )


def _why_too_few(
    waves: Waves, sources: int, signals: Signals, heard: Reception, sample_rate_hz: float
) -> str:
    is_tone = signals.spread * len(heard.frequencies) < 1
    is_weak = signals.noise.mean() * signals.powers.sum() / len(heard.rows) < _LOUDEST_SPUR
    if is_tone and is_weak and waves.misfit > max(_NO_FIT, 5 * waves.expected):
        offset_khz = signals.centre * sample_rate_hz / 1e3
        return (
            f"the only steady signal is a weak tone at {offset_khz:+.1f} kHz from the carrier that "
            "fits no plane wave. It is a spur of the receivers that the boresight did not see, or "
            "a source that arrives mostly by echoes."
        )
    if (count := len(waves.powers)) >= sources:
        return ""
    asked = f"{sources} sources were asked for, but only {count} can be told apart."
    if len(signals.powers) > count:
        return (
            f"{asked} More arrive, from directions that this geometry cannot part, such as two at "
            "one elevation on a 2 × 2 grid. Choose a band that holds one of them at a time."
        )
    return (
        f"{asked} Another may be off, too close to the rest, or over 25 dB weaker; a band that "
        "leaves out the strong ones finds a weak one."
    )


def _remarks(waves: Waves, sources: int, independent: int, elevations: bool) -> list[str]:
    def named(angles: Array) -> str:
        raised = " (elevation {:.1f}°)" * elevations
        return ", ".join(f"{az:.1f}°" + raised.format(el) for az, el in angles.T)

    remarks = [
        f"The source at {named(waves.angles[:, [k]])} could as well be at {named(others)}: the "
        "array responds alike to them (grating lobes). Antennas less than half a wavelength apart "
        "would tell them apart."
        for k, others in enumerate(waves.aliases[:sources])
        if others.size
    ]
    if (vague := waves.angles[:, :sources][:, waves.errors[0, :sources] > VAGUE_DEG]).size:
        remarks.append(
            f"The array cannot fix the azimuth of the signal at {named(vague)}. It may be too "
            "weak, overhead, or mixed with another."
        )
    if (count := max(len(waves.powers), independent)) > sources:
        weaker = waves.angles[:, sources:]
        remarks.append(
            f"At least {count} signals or echoes arrive, which is more than the {sources} asked for"
            + (f"; left out: {named(weaker)}." if weaker.size else ".")
            + (" They are too many for this array, so the bearings may be far off; a narrower band "
               "may leave some out." * (independent > len(waves.powers)))
        )  # fmt: skip
    if waves.misfit > max(_POOR_FIT, 5 * waves.expected):
        remarks.append(
            f"Plane waves leave {waves.misfit:.0%} of the signal unexplained, so the bearings may "
            "be further off than their errors say. The cause may be multipath, a source that is "
            "too near, a wrong [geometry] or a stale boresight."
        )
    return remarks
