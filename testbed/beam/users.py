"""Users outside the array: they send pilots, and measure the beams that come back."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, Protocol, Self

import numpy as np
from numpy.typing import ArrayLike

from testbed.base.arrays import Array, amplitude, db, power
from testbed.base.clock import Clock
from testbed.base.errors import CalibrationError, InputError, TestbedError
from testbed.beam import ofdm, signals
from testbed.beam.downlink import Reception, noise_power, receive, spur_frequencies
from testbed.beam.frame import Frame, without_predistortion
from testbed.beam.radios import UserRadios, require_users
from testbed.beam.results import CORRECTIONS, Downlink
from testbed.beam.sync import Timing, synchronise
from testbed.beam.uplink import estimate_uplink
from testbed.calibration import Calibration
from testbed.config import Config
from testbed.dsp.predistorter import limit_magnitude
from testbed.node.boards import OpenRadio

MAX_OFFSET = 100e-6  # of a user's clock from the array's: two crystals of ±50 ppm
DRIFTS = (1e-6, 20e-6)  # how far that may have moved since it was measured: usually, and at most
CAPTURE_S = 4e-3  # several times as long as a Wi-Fi packet
LEAST_PERIODS = 5  # a packet that spoils two leaves two clean ones in a row
SATURATED = 1e-3  # the share of samples above `max_amplitude`, with no back-off
LOUDEST = 0.5  # of a user's ADC full scale, if every antenna's peak were to arrive in phase
BACKOFF_DB = (-6.0, 40.0)
_CLIPPED = 0.995  # of ADC full scale, in I or Q


class Transceiver(Protocol):
    """What this package needs of an open array."""

    @property
    def calibration(self) -> Calibration | None:
        """The active calibration."""

    @property
    def users(self) -> "Users":
        """The user radios."""

    def calibrate(self) -> Calibration:
        """Calibrate, verify and commit."""

    def transmit(self, x: ArrayLike, *, aligned: bool = ..., corrected: bool = ...) -> None:
        """Repeat (M, N) samples."""

    def capture(self, samples: int, *, aligned: bool = ...) -> Array:
        """(M, samples) from every receiver."""

    def mute(self) -> None:
        """Stop transmitting."""


class Users:
    """The K radios of the `[[user]]` entries. Both calls leave them and the array muted.

    names: what messages call each user.
    frequencies_hz: (T,) the subcarriers, as offsets from the carrier.
    """

    def __init__(
        self, array: Transceiver, config: Config, open_radio: OpenRadio, clock: Clock
    ) -> None:
        require_users(config)
        self._array, self._rf, self._clock = array, config.rf, clock
        self._max_peak = config.pilot.max_peak
        self._grid = signals.grid_for(config.antennas, config.pilot.occupancy)
        self._radios = UserRadios(config, open_radio)
        self.names = self._radios.labels
        self.frequencies_hz = self._grid.tones * config.rf.sample_rate_hz / self._grid.length
        periods = int(np.ceil(CAPTURE_S * config.rf.sample_rate_hz / self._grid.length))
        self._samples = max(periods, LEAST_PERIODS) * self._grid.length
        self._linked: int | None = -1  # the calibration with which the rest was measured
        self._offsets = np.zeros(len(self))  # of the array's carrier, in cycles per sample
        self._noise = np.zeros(len(self))
        self._spurs: list[Array] = []
        self._channel: Array | None = None
        self._channel_s = 0.0

    def __enter__(self) -> Self:
        try:
            self._radios.open()
        except BaseException:
            self._radios.close()
            raise
        return self

    def __exit__(self, *exception: object) -> None:
        self._radios.close()

    def __len__(self) -> int:
        return len(self.names)

    @property
    def offsets_hz(self) -> Array:
        """(K,) each user's carrier less the array's, as last measured."""
        return -self._offsets * self._rf.sample_rate_hz

    def _require_fit(self, config: Config) -> None:
        """Raise `InputError` unless every user's radio can follow the array to this carrier."""
        self._radios.require_carrier(config.rf.carrier_hz)

    def _follow(self, config: Config) -> None:
        """Go with the array to another setting, and measure the links afresh there."""
        self._rf, self._linked, self._channel = config.rf, -1, None
        self._radios.follow(config)

    def _describe(self) -> dict[str, Any]:
        """`names`, `frequencies_hz` and `offsets_hz`, for a daemon to send to its client."""
        return {name: getattr(self, name) for name in ("names", "frequencies_hz", "offsets_hz")}

    @contextmanager
    def _pilot_from(self, k: int) -> Iterator[None]:
        """User k alone repeats its pilot, as an outside source, until the block ends."""
        waveforms = signals.pilots(self._grid, np.zeros(len(self), int))[1]
        self._radios.set_gains(self._radios.rx_gain_db)  # another program may have used them since
        with self._radios.sending(waveforms * (np.arange(len(self)) == k)[:, None]):
            yield

    def uplink(self) -> Array:
        """(T, M, K) the channel from each user to each antenna, on each subcarrier.

        All users send pilots at once. Each one's channel has a phase and a delay of its own, which
        no beam depends on. Excluded antennas have zeros.
        """
        self._link()
        return self._sound().copy()

    def downlink(
        self,
        beams: ArrayLike,
        *,
        correction: str = "full",
        modulation: str = "64qam",
        power_dbfs: float | None = None,
        backoff_db: float = 0.0,
    ) -> Downlink:
        """Send each user its own data, and return what they measure.

        beams: (T, M, K) the weights on each subcarrier, smooth across the band, or (M, K) for all.
            Their scale does not matter. The ideal is taken from the last `uplink`.
        correction: "full" is the calibration, "reciprocity" its linear part, and "none" nothing.
        modulation: "qpsk", "16qam", "64qam" or "256qam".
        power_dbfs: the mean power of an antenna. By default it is the power at which one
            sample in 1,000 exceeds `max_amplitude`.
        backoff_db: how far below that power to send.
        """
        check_backoff(backoff_db)
        if correction not in CORRECTIONS:
            raise InputError(f"correction is one of {', '.join(CORRECTIONS)}, not {correction!r}")
        if power_dbfs is not None and not -80 <= power_dbfs <= 0:
            raise InputError(f"power_dbfs must be from -80 to 0, not {power_dbfs}")
        grid, calibration = self._grid, self._calibration()
        weights = self._weights(beams, calibration)
        frame = Frame(grid, weights, ofdm.modulation_named(modulation))
        self._link()
        channel = self._sound() if self._channel is None else self._channel

        x = frame.waveform()
        rms = np.sqrt(power(x).sum() / len(_usable(calibration)))
        scale = calibration.max_amplitude / np.quantile(np.abs(x[power(x) > 0]), 1 - SATURATED)
        if power_dbfs is not None:
            scale = amplitude(power_dbfs) / rms
        scale /= amplitude(backoff_db)
        x = x * scale
        dac, gains = _corrected(calibration, x), np.ones(len(x))
        if correction != "full":
            dac, gains = without_predistortion(x, dac, grid, correction == "reciprocity")
        with self._sending(dac):
            y = self._radios.capture(self._samples)
            age_s = self._clock.now() - self._channel_s
        received = [self._receive(k, y[k], frame.data) for k in range(len(self))]
        return Downlink(
            **frame.figures(received, channel, gains, self._noise),
            power_dbfs=float(db((rms * scale) ** 2)),
            channel_age_s=age_s,
            symbols=[each.symbols.ravel() for each in received],
            drive=ofdm.centre(scale * weights) * gains[:, None],
        )

    def _calibration(self) -> Calibration:
        calibration = self._array.calibration
        if calibration is None:
            raise CalibrationError("cannot form beams without a calibration. Calibrate first.")
        if why := unfit_for_beams(calibration):
            raise CalibrationError(f"cannot form beams: {why}")
        return calibration

    def _weights(self, beams: ArrayLike, calibration: Calibration) -> Array:
        shape = (len(self._grid.tones), calibration.antennas, len(self))
        try:
            weights = np.asarray(beams, complex)
        except (TypeError, ValueError):
            raise InputError("beams must be an array of numbers") from None
        if weights.shape not in (shape, shape[1:]):
            raise InputError(f"beams must have shape {shape} or {shape[1:]}, not {weights.shape}")
        weights = np.broadcast_to(weights, shape) * (calibration.reciprocity != 0)[:, None]
        if not np.isfinite(weights).all() or not weights.any():
            raise InputError("beams must be finite, and not zero on every usable antenna")
        return weights / np.abs(weights).max()

    def _link(self) -> None:
        """Once for each calibration: find each user's gain, clock, noise and spurs."""
        calibration = self._calibration()
        if self._linked == calibration.id:
            return
        grid, usable = self._grid, _usable(calibration)
        sent, beacon = signals.beacon(grid, calibration.antennas, usable)
        comb = grid.waveform(signals.references(grid, calibration.reciprocity != 0))
        beacon, comb = (x * (calibration.max_amplitude / np.abs(x).max()) for x in (beacon, comb))
        comb_rms = np.sqrt(power(comb).sum()) / len(usable)

        # The array checks a stored calibration before it first sends through it.
        self._array.transmit(comb, aligned=True)
        try:
            self._range(LOUDEST * comb_rms / calibration.max_amplitude)
        finally:
            self._array.mute()
        silence = self._radios.capture(self._samples)
        with self._sending(_corrected(calibration, beacon)):
            y = self._radios.capture(self._samples)
        self._spurs = [spur_frequencies(row) for row in silence]
        for k, spurs in enumerate(self._spurs):
            timing = self._acquire(k, y[k], sent)
            self._offsets[k] = timing.offset
            self._noise[k] = noise_power(silence[k], grid, timing, spurs)
        self._linked, self._channel = calibration.id, None

    def _range(self, wanted_rms: float) -> None:
        """Set each "auto" user's gain so that what it now receives is nearest to an rms level."""
        radios = self._radios
        for _ in range(5 * radios.automatic.any()):
            y = radios.capture(self._samples)
            level = np.quantile(y.reshape(len(y), -1, 512).var(axis=2), 0.25, axis=1)
            before, short_db = radios.rx_gain_db, db(wanted_rms**2) - db(level)
            # A receiver that clips understates its level.
            short_db = np.where(level > 0.25, short_db - 10, np.minimum(short_db, 30))
            radios.set_gains(before + np.where((short_db < 0) | (short_db > 3), short_db, 0))
            if np.array_equal(before, radios.rx_gain_db):
                break

    def _acquire(self, k: int, y: Array, sent: Array) -> Timing:
        most = min(self._cycles(MAX_OFFSET), 0.5 - self._grid.occupancy / 2)
        if timing := synchronise(y[None], sent, self._grid, 0.0, most):
            return timing
        raise TestbedError(
            f"{self.names[k]} does not receive the array's beacon; check its antenna, its "
            "distance and its rx_gain_db, and that its carrier is within "
            f"{most * self._rf.sample_rate_hz / 1e3:.0f} kHz of the array's"
        )

    def _sound(self) -> Array:
        """As a handset does, each user moves its pilot onto the carrier that it has measured."""
        grid, usable = self._grid, _usable(self._calibration())
        shifts = np.rint(self._offsets * grid.length).astype(int)
        pilots, waveforms = signals.pilots(grid, shifts)
        self._array.mute()
        with self._radios.sending(waveforms):
            asked_s = self._clock.now()
            y = self._array.capture(self._samples, aligned=True)
        if clipped := [m for m in usable if _clips(y[m])]:
            raise TestbedError(
                f"the users' pilots clip the receiver of antenna {clipped[0]}; "
                "lower the users' tx_gain_db, or move them away"
            )
        found = estimate_uplink(y[usable], pilots, grid, [*map(self._cycles, DRIFTS)])
        if missing := [name for k, name in enumerate(self.names) if not found[..., k].any()]:
            raise TestbedError(
                f"the array does not receive the pilot of {missing[0]}; check "
                "its transmit antenna, and raise its tx_gain_db or move it closer"
            )
        self._channel = np.zeros((len(grid.tones), len(y), len(self)), complex)
        self._channel[:, usable], self._channel_s = found, asked_s
        return self._channel

    def _receive(self, k: int, y: Array, data: Array) -> Reception:
        if _clips(y):
            raise TestbedError(
                f"the beams clip the receiver of {self.names[k]}; lower its rx_gain_db or make "
                'it "auto", or move it away'
            )
        for drift in DRIFTS:
            span = self._cycles(drift)
            if timing := synchronise(y[None], data, self._grid, self._offsets[k], span):
                self._offsets[k] = timing.offset
                return receive(y, data, k, self._grid, timing, self._spurs[k])
        streams, references = np.full(len(data), np.nan), data[0, ~data.any(axis=0)].real * np.nan
        return Reception(streams, np.nan, np.zeros(0), np.nan, references)

    def _cycles(self, share_of_carrier: float) -> float:
        return min(share_of_carrier * self._rf.carrier_hz / self._rf.sample_rate_hz, 0.4)

    @contextmanager
    def _sending(self, dac: Array) -> Iterator[None]:
        """The array repeats DAC samples as they are, so that every case takes the same path."""
        dac = limit_magnitude(dac, self._max_peak)
        self._array.transmit(dac, aligned=True, corrected=False)
        try:
            yield
        finally:
            self._array.mute()


def check_backoff(backoff_db: float) -> None:
    """Raises InputError unless it is within `BACKOFF_DB`."""
    low, high = BACKOFF_DB
    if not low <= backoff_db <= high:
        raise InputError(f"the back-off must be from {low:g} to {high:g} dB, not {backoff_db:g}")


def unfit_for_beams(calibration: Calibration) -> str:
    """Why no beam can be formed from the uplink with this calibration, or ""."""
    if not calibration.reciprocal:
        return (
            "the array has separate TX and RX antennas, so its uplink says nothing of its "
            "downlink; join each TX and RX port to one antenna, through a circulator or a splitter"
        )
    if len(calibration.coherent_groups) > 1:
        return (
            f"phase holds only within {len(calibration.coherent_groups)} separate groups of "
            "antennas, as it does when boards run on their own clocks; give all boards one "
            "reference, or configure the boards of one group alone"
        )
    return ""


def _corrected(calibration: Calibration, x: Array) -> Array:
    """(M, N) DAC samples for cyclic `x`, which the time base makes leave at one instant.

    As in `transmit`, a row of zeros stays zeros, so that its attenuator stays closed.
    """
    return calibration.aligned_path().run(x, cyclic=True) * x.any(axis=1, keepdims=True)


def _usable(calibration: Calibration) -> Array:
    return np.flatnonzero(calibration.reciprocity)


def _clips(y: Array) -> bool:
    """Whether most of a capture reaches full scale, which a burst of interference does not."""
    peaks = np.maximum(np.abs(y.real), np.abs(y.imag)).reshape(4, -1).max(axis=1)
    return bool(np.sum(peaks > _CLIPPED) > 2)
