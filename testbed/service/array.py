"""An array in a few lines of Python: open it, calibrate, measure, transmit and capture."""

import atexit
import os
import warnings
from collections.abc import Mapping, Sequence
from contextlib import ExitStack, nullcontext
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, Self, overload

import numpy as np
from numpy.typing import ArrayLike

from testbed.base.arrays import Array, antenna_rows
from testbed.base.errors import InputError
from testbed.base.numbers import beside
from testbed.base.signals import exit_by_exception, uninterrupted
from testbed.calibration import Calibration
from testbed.calibration.bearings import Bearings
from testbed.calibration.boresight import checked_bearing
from testbed.calibration.links import Links
from testbed.calibration.measurement import Measurement
from testbed.calibration.method import Method
from testbed.config import Config, load_config, parse_config
from testbed.config.tuning import Gains, tuned
from testbed.control.report import Report
from testbed.dsp.crest import reduced
from testbed.node.warmup import warm_up_crest
from testbed.radio.protocol import MAX_SAMPLES
from testbed.service.opening import clock_for, in_process, open_session, simulated
from testbed.session.looking import Source
from testbed.session.session import Session
from testbed.session.timing import Alignment
from testbed.session.tuning import tune
from testbed.sim.air import Air
from testbed.sim.handle import Simulation

if TYPE_CHECKING:
    from testbed.beam.users import Users

_ALIGNING_SAMPLES = 4096  # of a board's buffer, which an aligned capture needs for its shifts


def open_array(
    config: str | os.PathLike[str] | Mapping[str, Any] | Config | None = None,
    state: str | os.PathLike[str] = "testbed-state",
    *,
    carrier_hz: float | str | None = None,
) -> "AntennaArray":
    """Take hold of an array and set its boards up, muted. Use it in a `with` block.

    config: a TOML file, or its contents as a dictionary; None is the built-in simulated array.
    state: the folder of calibrations and history.
    carrier_hz: in place of the configuration's, so that boards left there keep their phases.
    """
    if isinstance(config, Config):
        settings = config
    elif isinstance(config, Mapping):
        settings = parse_config(config)
    else:
        settings = load_config(None if config is None else Path(config))
    with ExitStack() as stack:
        stack.enter_context(exit_by_exception())
        clock = clock_for(settings)
        air = Air(settings, clock) if in_process(settings) else None
        opening = open_session(settings, Path(state), clock, simulated(air) if air else None)
        session = stack.enter_context(opening)
        session.retune(tuned(settings, carrier_hz))
        array = AntennaArray(session, stack.pop_all(), air)
    atexit.register(array.close)
    return array


class AntennaArray:
    """Closing it mutes every transmitter, and so does any failure. Threads take turns on it.

    simulation: the faults and the truth of a simulated array; None for boards.
    """

    def __init__(self, session: Session, resources: ExitStack, air: Air | None = None) -> None:
        self.simulation = Simulation(air) if air else None
        self._session, self._resources = session, resources

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    @property
    def antennas(self) -> int:
        """M, the number of antennas in the configuration."""
        return self._session.config.antennas

    @property
    def calibration(self) -> Calibration | None:
        """The active calibration. Its `stale` says if it no longer holds."""
        return self._session.active

    @property
    def report(self) -> dict[str, Any] | None:
        """The last calibration, commit or check, as `testbed calibrate --json` prints it."""
        return _document(self._session.report) if self._session.report else None

    @property
    def alignment(self) -> Alignment:
        """Whether the antennas share a time base, and what has been lost in keeping it."""
        return self._session.timebase.state

    @cached_property
    def users(self) -> "Users":
        """The radios of the configuration's `[[user]]` entries, set up and muted."""
        from testbed.beam.users import Users

        if (session := self._session).closed:
            raise InputError("the array is closed")
        users = Users(self, session.config, session.open_user, session.clock)
        self._resources.enter_context(users)
        session.followers.append(users)
        self._resources.callback(session.followers.remove, users)
        return users

    def calibrate(self, method: str | Method | None = None) -> Calibration:
        """Calibrate, verify and commit. Raises if that fails, and warns if it holds in part.

        It returns the calibration that is then active. That is the earlier one, if it covers more
        than the new one and passes a check over the air; `report["kept"]` then gives its number.

        method: "default", "paper" or your own `Method`; None is the configuration's. One that you
            name must meet the limits, but need not beat the active calibration, nor cover as much.
        """
        with self._session.turn(silencing=True):
            report = self._session.calibrate(method=method)
            calibration = self._committed()
        self._warn_of(report)
        return calibration

    def tune(
        self,
        carrier_hz: float | str | None = None,
        *,
        tx_gain_db: Gains | None = None,
        rx_gain_db: Gains | None = None,
    ) -> Calibration | None:
        """Mute, and go to another carrier or other gains. None keeps what is in force.

        If the state folder has a calibration for that setting, its phases are renewed, and it is
        returned, active and verified. Where that is not enough, a whole calibration is made, with
        a warning. If there is none, it returns None, and `calibrate` makes one.

        The values are as in `[rf]`, and a gain replaces each board's own. One that a radio cannot
        take raises `InputError` before anything changes. The setting in force keeps its phases.
        """
        with self._session.turn(silencing=True):
            session, before = self._session, self._session.report
            calibration = tune(session, tuned(session.config, carrier_hz, tx_gain_db, rx_gain_db))
            report = session.report
        if report and report is not before:
            self._warn_of(report)
        return calibration

    def links(self) -> Links:
        """Measure the link between every two antennas. It needs no calibration, and changes none.

        The pilots are uncorrected, at a fifth of each amplifier's full drive. Antennas that
        cannot be measured are NaN, with a warning. It leaves the array muted.
        """
        return self._session.links(self._warn)

    def measure(
        self,
        x: ArrayLike,
        *,
        corrected: bool = True,
        occupancy: float | None = None,
        channel_width_hz: float | None = None,
        channel_spacing_hz: float | None = None,
    ) -> Measurement:
        """Each amplifier's output for (M, N) cyclic samples, as the other antennas receive it.

        Pilots first sound the links, faintly across the adjacent channels too. Then each antenna
        sends its row alone. A row of zeros is skipped, and an antenna that cannot be measured is
        NaN, with a warning. It changes no calibration and no history, and leaves the array muted.

        Two antennas have the lowest floors when both rows are measured. If the calibration has
        `neighbours`, a warning says that the figures leave their waves out, and gives the bounds
        that were verified with all antennas sending.

        x: N is even, from 16 to 262,144, and M N is at most 2²⁵. Samples may reach 4, or 1 if not
            `corrected`. Above the level at which they saturate, it warns and measures the clipping.
        corrected: False sends the samples as they are, and needs no calibration.
        occupancy: the channel's width for ACLR and EVM, as a share of the sample rate; by default
            `pilot.occupancy`. Above a third, the part of an adjacent channel that fits stands for
            all of it.
        channel_width_hz: that width in Hz, in place of `occupancy`, such as 4.5e6 for LTE.
        channel_spacing_hz: from the carrier to the centre of each adjacent channel, such as 5e6;
            by default the width. With either, all three channels must fit in the sample rate.
        """
        return self._session.measure(
            x, corrected, occupancy, self._warn, channel_width_hz, channel_spacing_hz
        )

    def verify(self, calibration: Calibration) -> dict[str, Any]:
        """Measure a calibration's figures over the air, in the form of `report`. Nothing changes.

        Its "outcome" is "passed" if `commit` would accept it, and else "failed", with a "reason".
        Raises only if it could not be measured. It leaves the array muted.
        """
        with self._session.turn(silencing=True):
            report = self._session.verify(_calibration(calibration))
            if self._session.error:
                raise self._session.error
        return _document(report)

    def commit(self, calibration: Calibration) -> Calibration:
        """Verify a calibration over the air, then store it, activate it and return it.

        Raises `TestbedError` if any antenna misses the limits, and the active one then stays.
        """
        with self._session.turn(silencing=True):
            report = self._session.verify(_calibration(calibration), commit=True)
            calibration = self._committed()
        self._warn_of(report)
        return calibration

    def transmit(
        self,
        x: ArrayLike,
        *,
        aligned: bool = False,
        corrected: bool = True,
        papr_db: float | None = None,
    ) -> None:
        """Repeat (M, N) samples through the calibration until `mute`. N is even.

        Pass samples uncorrected. A stored calibration is first checked over the air.
        aligned: return once every antenna sends x[:, n] at the same instant, and keep it so.
        corrected: False sends the samples as they are, up to `pilot.max_peak`, and needs no
            calibration.
        papr_db: first lower each row's peaks to this PAPR, as `reduce_crest` does within the row's
            own band, but never left higher. The scale is kept, so x may then have an rms of
            `max_amplitude` · 10^(−papr_db / 20) without saturating.
        """
        with self._session.turn():
            samples = self._samples(x)
            if papr_db is not None:
                warm_up_crest()
                samples = reduced(samples, papr_db, None, self._warn)
            self._session.transmit(samples, aligned, corrected, self._warn)

    @overload
    def capture(
        self,
        samples: int,
        *,
        aligned: bool = ...,
        corrected: bool = ...,
        return_offset: Literal[False] = ...,
    ) -> Array: ...

    @overload
    def capture(
        self,
        samples: int,
        *,
        aligned: bool = ...,
        corrected: bool = ...,
        return_offset: Literal[True],
    ) -> tuple[Array, int | None]: ...

    def capture(
        self,
        samples: int,
        *,
        aligned: bool = False,
        corrected: bool = True,
        return_offset: bool = False,
    ) -> Array | tuple[Array, int | None]:
        """(M, samples) complex64 from every receiver, with ADC full scale 1.

        aligned: column n is one instant on every antenna. The array sends short markers to find
            that instant, and a waveform that is on the air is aligned from then on too.
        corrected: remove each receiver's image and DC, if there is a calibration that holds.
        return_offset: with `aligned`, also return the n for which column 0 holds x[:, n] of the
            waveform on the air, or None if there is none, or if the boards cannot tell.
        """
        session, most = self._session, self._most_samples - _ALIGNING_SAMPLES * bool(aligned)
        with session.turn():
            if not isinstance(samples, int | np.integer) or not 1 <= samples <= most:
                raise InputError(f"a capture holds 1 to {most} samples, not {samples!r}")
            if return_offset and not aligned:
                raise InputError("only a capture with aligned=True has one offset for all antennas")
            y = session.capture(int(samples), aligned, return_offset)
            if corrected and session.active and session.holds:
                y = session.active.correct_rx(y) * y.any(axis=1, keepdims=True)
            return (y, session.timebase.capture_offset) if return_offset else y

    def calibrate_boresight(
        self,
        azimuth_deg: float | None = None,
        *,
        elevation_deg: float | None = None,
        user: int | None = None,
    ) -> Calibration:
        """Look once at an outside source at a known bearing, and so tie phases to directions.

        It needs `[geometry]`, a calibration that holds, and boards on one reference clock. The
        source is any steady signal in the band, a plain tone too. It must be in the far field and
        in plain view, since one look cannot tell an echo from the source. The result is stored with
        the links, from which every later calibration at this carrier restores it.

        It returns the active calibration, which now has `steering`, and leaves the array muted.

        azimuth_deg, elevation_deg: where the source is. By default 0, or the `user`'s bearing.
        user: the number of a `[[user]]` that is to be the source.
        """
        with self._session.turn(silencing=True):
            source, entry = self._source(user), self._session.config.user
            own = (
                (0.0, 0.0) if user is None else (entry[user].azimuth_deg, entry[user].elevation_deg)
            )
            if (azimuth_deg := own[0] if azimuth_deg is None else azimuth_deg) is None:
                raise InputError(f"give `azimuth_deg`, since user {user} has none configured")
            bearing = checked_bearing(
                azimuth_deg, own[1] if elevation_deg is None else elevation_deg
            )
            report = self._session.calibrate_boresight(*bearing, source)
            calibration = self._session.active
        for found in (each for each in report.findings if each.severity != "info"):
            self._warn(found.message, 3)
        assert calibration
        return calibration

    @overload
    def bearings(
        self,
        sources: int = ...,
        *,
        band_hz: Sequence[float] | None = ...,
        user: int | None = ...,
        details: Literal[False] = ...,
    ) -> Array: ...

    @overload
    def bearings(
        self,
        sources: int = ...,
        *,
        band_hz: Sequence[float] | None = ...,
        user: int | None = ...,
        details: Literal[True],
    ) -> Bearings: ...

    def bearings(
        self,
        sources: int = 1,
        *,
        band_hz: Sequence[float] | None = None,
        user: int | None = None,
        details: bool = False,
    ) -> Array | Bearings:
        """(sources,) the azimuths of the strongest steady signals, in degrees, ascending.

        Azimuth turns from broadside towards the higher columns of `[geometry]`. It needs a
        boresight, and mutes the array. It raises if there are fewer signals, and warns of whatever
        makes the bearings doubtful, such as grating lobes or a signal that is no plane wave.

        sources: 1 to M − 1.
        band_hz: the lowest and the highest offset from the carrier to look at.
        user: the number of a `[[user]]` that is to send meanwhile.
        details: return the error bars, elevations, levels and the spatial spectrum too.
        """
        with self._session.turn():
            source = self._source(user)
        found = self._session.bearings(sources, band_hz, source)
        for remark in found.remarks:
            self._warn(remark, 3)
        return found if details else found.azimuth_deg

    def mute(self) -> None:
        """Silence every transmitter. Phase holds, and so for a while does the time base."""
        self._session.mute()

    def close(self) -> None:
        """Mute, and let go. A `StillTransmittingWarning` names boards that could not be muted."""
        with uninterrupted():
            atexit.unregister(self.close)
            self._resources.close()

    @property
    def _most_samples(self) -> int:
        return min(MAX_SAMPLES, 2**25 // self.antennas)  # one message holds 256 MiB

    def _source(self, user: int | None) -> Source:
        if user is None:
            return nullcontext
        count = len(self._session.config.user)
        if (
            isinstance(user, bool)
            or not isinstance(user, int | np.integer)
            or not 0 <= user < count
        ):
            raise InputError(f"there is no user {user!r:.40} among the {count} [[user]] entries")
        return lambda: self.users._pilot_from(int(user))

    def _warn(self, message: str, depth: int = 4) -> None:
        """Warn the user's own line, which called this class, which called a session or a helper."""
        warnings.warn(message, stacklevel=depth)

    def _warn_of(self, report: Report) -> None:
        for found in report.findings:
            if found.code == "method" or (found.code, found.severity) == ("stale", "warning"):
                self._warn(found.message)
        if report.kept:
            self._warn(f"the new calibration is stored but not used: {report.reason}")
        elif report.outcome == "partial":
            self._warn(f"calibrated in part: {report.reason}")

    def _committed(self) -> Calibration:
        if self._session.error:
            raise self._session.error
        assert self._session.active
        return self._session.active

    def _samples(self, x: ArrayLike) -> Array:
        samples = antenna_rows(x, self.antennas)
        if samples.shape[1] % 2 or not 2 <= samples.shape[1] <= self._most_samples:
            raise InputError(f"a waveform has an even length, from 2 to {self._most_samples}")
        samples = np.where(np.isfinite(samples), samples, 0)
        if (peak := np.abs(samples).max()) > 4:
            shown = beside(peak, 4, digits=3)
            raise InputError(f"DAC full scale is 1, not 2¹⁴ or 2¹⁵, but samples reach {shown}")
        return samples


def _calibration(given: Calibration) -> Calibration:
    if not isinstance(given, Calibration):
        raise InputError(f"this takes a Calibration, as from `with_reciprocity`, not {given!r:.60}")
    return given


def _document(report: Report) -> dict[str, Any]:
    return report.model_dump(mode="json", exclude={"views"})
