"""A simulated board behind the `Radio`, `TimedRadio` and `ReceivingRadio` protocols."""

import math
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace

import numpy as np

from testbed.base.arrays import Array
from testbed.base.errors import RadioError
from testbed.radio.inflow import backlog, ended
from testbed.radio.limits import GAIN_TABLES, rx_gain_range
from testbed.radio.link import LinkLost
from testbed.radio.protocol import (
    MUTED_DB,
    Abilities,
    Ranges,
    Settings,
    Status,
    check_capture,
    check_dac,
)
from testbed.radio.timed import MAX_RECORD, Arrival, Count, Overrun, SamplesLost
from testbed.sim.air import ARMING_S, Air
from testbed.sim.drops import dropped
from testbed.sim.receiver import Take
from testbed.sim.timeline import HISTORY_SAMPLES, Span, Spans, complex_samples

LEAD_S = 1e-3  # how far ahead of the antenna samples must be given
HOST_JITTER_S = 3e-3  # how far off a record starts on a board without timestamps


class SimRadio:
    """Playing, streaming and recording sleep on the air's clock for as long as a board would take.

    On a slow link, so does every call but those of `TimedRadio`.
    `index` counts the array's boards, then the users' radios.
    """

    def __init__(self, air: Air, index: int) -> None:
        self._air, self._board = air, air.boards[index]
        self._label = air.radios.label(index)
        self.channels = len(self._board.antennas)
        self._settings: Settings | None = None
        self._configured_boot = 0
        self._stream_end_s: float | None = None
        self._spans: Spans | None = None
        self._origin = 0
        self._rx_origin: int | None = None  # the board's count at sample 0 of the RX stream
        self._drops, self._hung_up = self._board.link.drops, False
        self._calling = True  # a call is charged once, though it makes others; opening is free
        self._abilities = Abilities(
            bands=GAIN_TABLES,
            duplex="channel" if air.config.sim.half_duplex else "full",
            count="timestamps" if air.config.sim.timestamps else "stream",
            receives=True,
        )
        self.status()
        self._calling = False

    def status(self) -> Status:
        """See `Radio.status`."""
        with self._call("status"), self._reach():
            board = self._board
            los = np.concatenate(list(board.lo_hz.values()))
            deviations = {
                "its TX and RX LOs differ": np.ptp(los) > 0,
                "an LO is powered down": not all(on.all() for on in board.lo_on.values()),
            }
            gains_db = board.tx_gain_db
            if self._spans is not None and self._spans is board.source:
                ahead = [span.sounding for span in self._spans.spans if span.end > board.now]
                gains_db = np.where(np.any(ahead, axis=0), gains_db, MUTED_DB)
            return Status(
                model="Simulated AD9361",
                serial=f"sim-{self._air.config.sim.seed}-{board.index}",
                firmware="",
                chips=tuple(board.chips.tolist()),
                ranges=Ranges(
                    carrier_hz=(70e6, 6e9),
                    sample_rate_hz=(521e3, 61.44e6),
                    bandwidth_hz=(0.2e6, 40e6),
                    tx_gain_db=(MUTED_DB, 0),
                    rx_gain_db=rx_gain_range(board.lo_hz["rx"][0]),
                ),
                settings=Settings(
                    carrier_hz=board.lo_hz["rx"][0],
                    sample_rate_hz=board.sample_rate_hz,
                    bandwidth_hz=board.bandwidth_hz,
                    tx_gain_db=tuple(gains_db.tolist()),
                    rx_gain_db=tuple(board.rx_gain_db.tolist()),
                    xo_correction_hz=board.xo_hz,
                ),
                temperature_c=board.temperature_c(self._air.time_s),
                epoch="" if any(deviations.values()) else f"{board.boots}.{board.phase_resets}",
                deviations=tuple(text for text, found in deviations.items() if found),
                fir="off",
                origin="simulated",
                abilities=self._abilities,
            )

    def configure(self, settings: Settings) -> Status:
        """See `Radio.configure`."""
        with self._call("configure"):
            return self._configure(settings)

    def _configure(self, settings: Settings) -> Status:
        self.status().check(settings, self._label)
        self.mute()
        with self._reach():
            board = self._board
            if settings.xo_correction_hz not in (None, board.xo_hz):
                board.set_xo(settings.xo_correction_hz or 0)
            if board.sample_rate_hz != settings.sample_rate_hz:
                board.set_sample_rate(settings.sample_rate_hz)
            if board.bandwidth_hz != settings.bandwidth_hz:
                board.set_bandwidth(settings.bandwidth_hz)
            for side, los in board.lo_hz.items():
                for chip, hertz in enumerate(los):
                    board.power_lo(side, chip, True)
                    if hertz != settings.carrier_hz:
                        board.set_lo(side, chip, settings.carrier_hz)
            board.rx_gain_db[:] = np.rint(settings.rx_gain_db)
            self._settings, self._configured_boot = settings, board.boots
            board.carrier_hz, board.working_gain_db[:] = settings.carrier_hz, self._gains_db()
        return self.status()

    def play(self, dac: Array) -> None:
        """See `Radio.play`."""
        self._loop(dac, "play")
        self._stream_end_s = None
        if not self._board.link.slow:
            self._air.clock.sleep(self._air.arming_s(self._board))

    def ping(self) -> None:
        """Raise unless the connection, and so the waveform, has lasted."""
        with self._call("ping"), self._reach(configured=True):
            if self._board.source is None:
                raise self._loss()

    def write(self, dac: Array) -> bool:
        """See `Radio.write`. A capture receives the latest block, repeated."""
        self._loop(dac, "write")
        late = self._stream_end_s is not None and self._air.time_s > self._stream_end_s
        if self._board.index == 0:  # the boards stream side by side, so one keeps the time
            self._air.clock.sleep(dac.shape[1] / self._board.sample_rate_hz)
        self._stream_end_s = self._air.time_s + 4 * dac.shape[1] / self._board.sample_rate_hz
        return late

    def capture(self, samples: int) -> Array:
        """See `Radio.capture`."""
        check_capture(samples)
        air, board, self._rx_origin = self._air, self._board, None
        with self._call("capture", samples) as began_s, self._reach(configured=True):
            take = air.take(board, samples)
            if board.link.slow and not take.window.streams:  # those are kept only from now on
                time_s = began_s + 3 * air.config.sim.round_trip_s + board.link.skew_s()
                take = replace(take, window=replace(take.window, time_s=time_s))
        return self._deliver(take)

    def await_pps(self) -> None:
        """There is no pulse per second, so this returns at once."""

    def start_count(self) -> None:
        """See `TimedRadio.start_count`. Counts differ by up to 50 ms, unless on a trigger."""
        self.mute()
        with self._reach(configured=True):
            board = self._board
            self._spans = Spans(self.channels, keyed=True, slips=self._abilities.count == "stream")
            self._origin = board.now - int(board.rng.uniform(0, 0.05) * board.sample_rate_hz)
            if board.triggered:
                self._origin = round(board.clock.at_zero)
            board.tx_gain_db[:] = self._gains_db()
            board.send(self._spans)

    def count(self) -> Count:
        """See `TimedRadio.count`."""
        with self._counting() as (spans, origin):
            now, earliest = self._board.now - origin, self._earliest() - origin
            return Count(now, earliest, spans.stalls, spans.stalled_samples)

    def repeat(self, dac: Array | None) -> None:
        """See `TimedRadio.repeat`."""
        if dac is not None:
            check_dac(dac, self.channels)
        with self._counting() as (spans, origin):
            first = self._earliest()
            spans.stop_repeating(first)
            if dac is not None:
                spans.add(_span(dac, first, math.inf, origin), self._board.now)

    def send(self, dac: Array, at: int) -> None:
        """See `TimedRadio.send`."""
        check_dac(dac, self.channels)
        with self._counting() as (spans, origin):
            first = origin + at
            if (late := self._earliest() - first) > 0:
                raise SamplesLost(f"{self._label} got a block {late} samples late")
            spans.add(_span(dac, first, first + dac.shape[1], first), self._board.now)

    def record(self, at: int, samples: int) -> Array:
        """See `TimedRadio.record`. Boards record side by side, so the window may have passed."""
        check_capture(samples, MAX_RECORD)
        air, board, self._rx_origin = self._air, self._board, None
        with self._counting() as (spans, origin):
            first = origin + at + self._jitter(spans)
            if first + samples < board.now - HISTORY_SAMPLES // 2:
                raise SamplesLost(f"{self._label} was asked too late for samples from {at} on")
            end_s = board.clock.time_s(first + samples)
        air.wait_until(end_s)
        with self._counting():
            take = air.take(board, samples, board.clock.time_s(first))
        return self._deliver(take)

    def prepare_receiving(self) -> None:
        """See `ReceivingRadio.prepare_receiving`."""
        self._rx_origin = None

    def start_receiving(self, at: int | None) -> None:
        """See `ReceivingRadio.start_receiving`."""
        if at is None:
            with self._reach(configured=True):
                self._rx_origin = self._board.now
        else:
            with self._counting() as (spans, origin):
                self._rx_origin = origin + self._jitter(spans)

    def stop_sending(self) -> None:
        """See `ReceivingRadio.stop_sending`."""
        origin = self._rx_origin
        self.mute()
        self._rx_origin = origin

    def arrival(self) -> Arrival:
        """See `ReceivingRadio.arrival`."""
        with self._receiving() as origin:
            return Arrival(self._board.now - origin)

    def receive(self, at: int, samples: int) -> Array:
        """See `ReceivingRadio.receive`. The clock moves on to the last of the samples."""
        check_capture(samples, MAX_RECORD)
        air, board = self._air, self._board
        with self._receiving() as origin:
            first = origin + at
            if first < board.now - max(backlog(board.sample_rate_hz, self.channels), samples):
                raise Overrun(f"{self._label} no longer has the samples from {at} on")
            end_s = board.clock.time_s(first + samples)
        air.wait_until(end_s)
        with self._receiving():
            take = air.take(board, samples, board.clock.time_s(first))
        link_hz = air.config.sim.link_rate_hz or math.inf
        if dropped(take) or self.channels * board.sample_rate_hz > link_hz:
            if self._abilities.count == "timestamps":
                raise Overrun(f"{self._label} has overflowed")
            self._rx_origin = None
            raise SamplesLost(f"{self._label} has overflowed")
        return _full_scale(take)

    def mute(self) -> None:
        """See `Radio.mute`."""
        self._rx_origin = None
        with self._call("mute"), self._reach():
            self._board.tx_gain_db[:] = MUTED_DB
            self._board.play(None)
            self._stream_end_s = None

    def power_down(self) -> None:
        """See `Radio.power_down`."""
        with self._call("power_down"):
            self.mute()
        self._settings = None
        with self._reach():
            for side, los in self._board.lo_on.items():
                for chip in range(len(los)):
                    self._board.power_lo(side, chip, False)

    def close(self) -> None:
        """See `Radio.close`."""
        if self._settings:
            with suppress(RadioError):
                self.mute()

    def _loop(self, dac: Array, call: str) -> None:
        check_dac(dac, self.channels)
        self._rx_origin = None
        samples, sounding = complex_samples(dac), dac.any(axis=(1, 2))
        with self._call(call, dac.shape[1]), self._reach(configured=True):
            self._board.tx_gain_db[:] = np.where(sounding, self._gains_db(), MUTED_DB)
            self._board.play(samples if sounding.any() else None)

    def _deliver(self, take: Take) -> Array:
        y = _full_scale(take)
        with self._air.lock:
            self._board.captures += 1
            return self._board.link.unsettle(y)

    def _jitter(self, spans: Spans) -> int:
        """How many samples from its count a recording begins."""
        board = self._board
        if not spans.slips:
            return 0
        return round(board.rng.uniform(-1, 1) * HOST_JITTER_S * board.sample_rate_hz)

    def _gains_db(self) -> Array:
        assert self._settings
        return np.rint(4 * np.array(self._settings.tx_gain_db)) / 4

    def _earliest(self) -> int:
        return self._board.now + math.ceil(LEAD_S * self._board.sample_rate_hz)

    @contextmanager
    def _counting(self) -> Iterator[tuple[Spans, int]]:
        """What is scheduled, and where the radio's count 0 lies on the board's."""
        with self._reach(configured=True):
            spans = self._spans
            if spans is None or spans is not self._board.source:
                raise RadioError(f"{self._label} is not counting samples")
            yield spans, self._origin + spans.stalled_samples * spans.slips

    @contextmanager
    def _receiving(self) -> Iterator[int]:
        """Where sample 0 of the RX stream lies on the board's count."""
        with self._reach(configured=True):
            if self._rx_origin is None:
                raise ended(self._label)
            yield self._rx_origin

    @contextmanager
    def _call(self, call: str, samples: int = 0) -> Iterator[float]:
        """Wait for as long as the link takes over a call. Gives the air time at which it began."""
        air, board, nested = self._air, self._board, self._calling
        began_s = air.time_s
        if board.link.slow and not nested:
            with air.lock:
                duration_s = board.link.duration_s(call, samples)
                duration_s += ARMING_S if call == "play" else 0.0
                if air.stepped:
                    began_s = board.calls.join(board.index, call, air.time_s, duration_s)
            air.wait_until(began_s + duration_s)
        self._calling = True
        try:
            yield began_s
        finally:
            self._calling = nested

    def _await_answer(self) -> None:
        """Sit out a stall, for no longer than the driver would. Raises what the driver would."""
        air, board = self._air, self._board
        timeout_s = air.config.network.board_timeout_s
        air.update()
        if stalls := air.faults.on("stall", board.index):
            air.wait_until(min(air.time_s + timeout_s, *(f.end_s or 0 for f in stalls)) + 1e-9)
        with air.lock:
            away = not air.reachable(board) or air.faults.on("dropped_connection", board.index)
            dropped, self._drops = self._drops != board.link.drops, board.link.drops
            silent = bool(air.faults.on("stall", board.index))
            if self._hung_up and not silent:
                board.play(None)  # only now does the board notice, and close the buffers
            self._hung_up = silent
        if away or dropped or silent:
            raise self._loss(timeout_s * silent)

    def _loss(self, waited_s: float = 0.0) -> LinkLost:
        message = f"{self._label} does not answer; check its power and its cable"
        return LinkLost(message, not waited_s, waited_s, self._air.clock)

    @contextmanager
    def _reach(self, configured: bool = False) -> Iterator[None]:
        self._await_answer()
        with self._air.lock:
            if configured and not self._settings:
                raise RadioError(f"{self._label} has not been configured")
            if configured and self._configured_boot != self._board.boots:
                raise RadioError(f"{self._label} has rebooted; calibrate again")
            yield


def _full_scale(take: Take) -> Array:
    codes = take.render()
    codes.view(np.float32)[:] *= 1 / 2048
    return codes


def _span(dac: Array, first: int, end: float, origin: int) -> Span:
    samples, sounding = complex_samples(dac), np.asarray(dac.any(axis=(1, 2)))
    return Span(first, end, origin, lambda: samples, sounding, repeats=end == math.inf)
