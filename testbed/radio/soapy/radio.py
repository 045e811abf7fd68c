"""A SoapySDR device behind the `Radio`, `TimedRadio` and `ReceivingRadio` protocols."""

import atexit
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Literal

from testbed.base.arrays import Array
from testbed.base.errors import RadioError
from testbed.config import Board
from testbed.radio.attenuators import Attenuators
from testbed.radio.feeder import to_12_bits
from testbed.radio.inflow import Inflow, ended
from testbed.radio.protocol import Abilities, Settings, Status, check_capture, check_dac
from testbed.radio.soapy.binding import RX, TX
from testbed.radio.soapy.device import Device, DeviceFailed
from testbed.radio.soapy.feeder import BurstFeeder
from testbed.radio.soapy.frontend import Frontend
from testbed.radio.soapy.session import Session
from testbed.radio.timed import MAX_RECORD, Arrival, Count, SamplesLost

_STARTS = 6  # bursts that may break before `play` gives up
_QUEUED_BLOCKS = 4  # of a stream, or twice what the feeder writes ahead if that is more
_FIRMWARE_KEYS = ("fw_version", "firmwareVersion", "fpga_version", "gatewareVersion")


class SoapyRadio:
    """One device. After a failed call it is opened anew, and must be configured again.

    Opening resets most devices, so PLL phase and the epoch last only while this object does.

    alone: the array has no other board, so this one's channels must receive each other.
    """

    def __init__(self, board: Board, label: str, alone: bool = False) -> None:
        self.channels = board.size
        self._board, self._label, self._alone = board, label, alone
        self._device: Device | None = None
        self._session: Session | None = None
        self._closed = False
        self._unconfigured = "has not been configured"
        self._connect()

    def status(self) -> Status:
        """Read the device back, changing nothing."""
        with self._using() as (device, frontend):
            session, deviations = self._session, frontend.deviations()
            return Status(
                model=device("getHardwareKey") or device.driver_key,
                serial=device.serial,
                firmware=" / ".join(filter(None, map(device.facts.get, _FIRMWARE_KEYS))),
                chips=tuple(channel // 2 for channel in device.channels),
                ranges=frontend.ranges(),
                settings=frontend.settings(),
                temperature_c=frontend.temperature_c(),
                epoch=session.epoch if session and frontend.reference_locked() else "",
                deviations=deviations,
                notes=self._notes(device, frontend),
                origin="emulated" if "testbed_emulator" in device.facts else "",
                abilities=self._abilities(device, frontend),
            )

    def configure(self, settings: Settings) -> Status:
        """Mute, write only the settings that differ, and read them back."""
        before = self.status()
        before.check(settings, self._label)
        settings = before.abilities.rounded(settings)
        with self._using() as (device, frontend):
            frontend.source("clock_source")  # each raises for a source that the device lacks
            frontend.source("time_source")
            self.mute()
            old = self._session
            if not old or _tuning(old.settings) != _tuning(settings) or before.deviations:
                self._end_session()
                self._session = Session(
                    device, frontend, self._attenuators, settings, self._separate
                )
                atexit.register(self.close)
            assert self._session
            self._session.settings, self._attenuators.gains_db = settings, settings.tx_gain_db
            frontend.set_rx_gains(settings.rx_gain_db)
        return self.status()

    def play(self, dac: Array) -> None:
        """Repeat `dac` from a thread until muted or replaced. Returns once it is on the air."""
        check_dac(dac, self.channels)
        with self._ready() as session:
            session.mute()
            if not to_12_bits(dac).any():
                return
            feeder = session.start_feeder(dac)
            self._await_steady(session, feeder, 0)
            session.gaps = feeder.underflows, 0
            session.clock.was_in_time()

    def had_gap(self) -> bool:
        """Whether what `play` repeats has broken off since `play` returned or this was last asked.

        It returns with the waveform on the air, so a capture that it spoilt can be taken again.
        """
        if not (self._session and self._session.gaps):
            return False
        with self._ready(check_lock=False) as session:
            assert session.feeder
            assert session.gaps
            (known, running), feeder = session.gaps, session.feeder
            self._await_steady(session, feeder, session.clock.now())
            broke = feeder.underflows != known
            session.gaps = feeder.underflows, (running + 1) * broke
            if session.gaps[1] >= _STARTS:
                raise self._starved()
            return broke

    def write(self, dac: Array) -> bool:
        """Queue one block of a stream, waiting for room. True if the DAC ran dry before it."""
        check_dac(dac, self.channels)
        length = dac.shape[1]
        streaming = bool(self._session and self._session.stream)
        with self._ready(check_lock=not streaming) as session:
            clock = session.clock
            feeder = session.feeder if streaming and session.feeder else session.start_feeder()
            count = feeder.count()
            at, known = session.stream or (-1, count.underflows)
            dry = count.underflows != known
            while True:
                try:
                    feeder.send(dac, at)
                    break
                except SamplesLost:
                    dry = streaming
                    at = feeder.count().earliest + 2 * clock.notice
            session.stream = at + length, count.underflows
            most = max(_QUEUED_BLOCKS * length, 2 * clock.depth)
            clock.wait(lambda now: at + length - now <= most or not feeder.running)
            feeder.check()
            return dry

    def capture(self, samples: int) -> Array:
        """(channels, samples) complex64, ADC full scale 1, all taken after this call began."""
        check_capture(samples)
        with self._ready() as session:
            session.stop_receiving()
            return session.receiver.capture(int(samples))

    def mute(self) -> None:
        """Put every transmitter at its lowest gain and end its burst. Phase holds."""
        with self._using():
            if self._session:
                self._session.mute()
            self._attenuators.close(every=True)

    def power_down(self) -> None:
        """Mute and close the streams, which is all that SoapySDR offers. Phase is lost."""
        try:
            self.mute()
        finally:
            self._end_session()

    def close(self) -> None:
        """Mute if this radio was configured, then let go of the device. Never raises."""
        self._closed = True
        self._disconnect()

    def await_pps(self) -> None:
        """Return just after an edge of the pulse per second; at once without `abilities.pps`."""
        with self._ready() as session:
            if session.pps and not session.clock.await_edge():
                raise self._no_pps(session)

    def start_count(self) -> None:
        """Mute, and begin counting. With `abilities.pps`, return after the next edge, count 0."""
        with self._ready() as session:
            session.mute()
            if session.pps and not session.clock.restart_on_edge():
                raise self._no_pps(session)
            session.start_feeder(unbroken=not session.clock.timed)
            session.counting = True

    def count(self) -> Count:
        """Where the device is on its count, and what it has lost since `start_count`."""
        return self._counter().count()

    def repeat(self, dac: Array | None) -> None:
        """From `earliest` on, send `dac[:, k % N]` at every count k. None stops that."""
        self._counter().repeat(dac)

    def send(self, dac: Array, at: int) -> None:
        """Send `dac` once from count `at`. Raises `SamplesLost` if that is before `earliest`."""
        self._counter().send(dac, at)

    def record(self, at: int, samples: int) -> Array:
        """(channels, samples) complex64 from count `at` on. Raises `SamplesLost` after a gap."""
        check_capture(samples, MAX_RECORD)
        self._counter()
        with self._ready() as session:
            session.stop_receiving()
            return session.receiver.record(int(at), int(samples))

    def prepare_receiving(self) -> None:
        """End any unbroken RX stream."""
        with self._ready() as session:
            session.stop_receiving()

    def start_receiving(self, at: int | None) -> None:
        """Begin an unbroken RX stream at count `at`, or now, and call that sample `at` or 0."""
        with self._ready() as session:
            session.start_receiving(at)

    def stop_sending(self) -> None:
        """Put every transmitter at its lowest gain and end its burst, but go on receiving."""
        with self._ready() as session:
            session.stop_sending()

    def arrival(self) -> Arrival:
        """Where the RX stream is."""
        with self._ready(check_lock=False) as session:
            return self._inflow(session).arrival()

    def receive(self, at: int, samples: int) -> Array:
        """(channels, samples) complex64 of the RX stream, taken while locked to the reference."""
        check_capture(samples, MAX_RECORD)
        with self._ready(check_lock=False) as session:
            y = self._inflow(session).receive(int(at), int(samples))
        with self._ready():
            return y

    def _inflow(self, session: Session) -> Inflow:
        if not session.inflow:
            raise ended(self._label)
        return session.inflow

    def _connect(self) -> tuple[Device, Frontend]:
        if self._closed:
            raise RadioError(f"{self._label} has been closed")
        if not self._device:
            device = Device(self._board, self._label)
            try:
                self._frontend = frontend = Frontend(device, self._board)
                self._attenuators = Attenuators(frontend.set_tx_gain, self.channels)
                self._switched = frontend.port(TX) == frontend.port(RX) != ""
                self._one_way = not device("getFullDuplex", RX, 0)
            except BaseException:
                device.close()
                raise
            choice = self._board.tx_streams
            automatic = choice == "auto" and self._alone and self._switched
            self._separate, self._device = choice == "separate" or automatic, device
        return self._device, self._frontend

    def _disconnect(self) -> None:
        session = self._session
        self._end_session()
        device, self._device = self._device, None
        if device and not (session and session.busy):  # a thread stuck inside it would crash
            device.close()

    def _end_session(self) -> None:
        session, self._session = self._session, None
        atexit.unregister(self.close)
        if session:
            session.close()

    @contextmanager
    def _using(self) -> Iterator[tuple[Device, Frontend]]:
        try:
            yield self._connect()
        except DeviceFailed as error:
            tuned = self._session is not None
            self._disconnect()
            if not tuned:
                raise
            self._unconfigured = "has rebooted or was unplugged; calibrate again"
            raise DeviceFailed(
                f"{error}. Whether or not it has rebooted, its phase is lost"
            ) from None

    @contextmanager
    def _ready(self, check_lock: bool = True) -> Iterator[Session]:
        """Mutes on any failure but lost samples."""
        with self._using() as (_, frontend):
            if not (session := self._session):
                raise RadioError(f"{self._label} {self._unconfigured}")
            try:
                if session.feeder:
                    session.feeder.check()
                if check_lock and not frontend.reference_locked():
                    self._unconfigured = _UNLOCKED
                    self._end_session()
                    raise RadioError(f"{self._label} {_UNLOCKED}")
                yield session
            except SamplesLost:
                raise
            except BaseException:
                with suppress(RadioError):
                    session.mute()
                raise

    def _await_steady(self, session: Session, feeder: BurstFeeder, count: int) -> None:
        """Wait until a burst is known to be on the air, at `count` or later."""
        most = feeder.restarts + _STARTS

        def done(_: int) -> bool:
            at = feeder.steady_at
            return (at is not None and at >= count) or not feeder.running or feeder.restarts >= most

        session.clock.wait(done)
        feeder.check()
        if feeder.restarts >= most:
            raise self._starved()

    def _starved(self) -> RadioError:
        return RadioError(f"{self._label} cannot be kept supplied with samples; {_FASTER}")

    def _counter(self) -> BurstFeeder:
        session = self._session
        if not (session and session.counting and (feeder := session.feeder)):
            raise RadioError(f"{self._label} is not counting")
        feeder.check()
        return feeder

    def _abilities(self, device: Device, frontend: Frontend) -> Abilities:
        session = self._session
        duplex: Literal["full", "channel", "board"] = "full"
        if self._switched or self._one_way:
            # The switch follows the burst, not its samples: zeros in a shared stream deafen too.
            duplex = "channel" if self._separate or self.channels == 1 else "board"
        timed = session.clock.timed if session else device("hasHardwareTime")
        return Abilities(
            tx_gain_step_db=frontend.gains(TX).step(),
            rx_gain_step_db=frontend.gains(RX).step(),
            duplex=duplex,
            keeps_phase=False,
            receives=True,
            count="timestamps" if timed else "stream" if duplex == "full" else "",
            pps=session.pps if session else frontend.expects_pps,
        )

    def _notes(self, device: Device, frontend: Frontend) -> tuple[str, ...]:
        session = self._session
        remarks = {
            f"it has {device.available} channels, and {self.channels} in use; set `channels` to "
            "use more": self._board.channels is None and device.available > self.channels,
            "no pulse per second reaches it, so its time is aligned over the air; check the PPS "
            "cable, or remove `time_source`": session and frontend.expects_pps and not session.pps,
            f"its transmitter has run dry or started late; {_FASTER}": (
                session and session.underflows >= _STARTS
            ),
        }
        return tuple(remark for remark, applies in remarks.items() if applies)

    def _no_pps(self, session: Session) -> SamplesLost:
        session.pps = False
        return SamplesLost(f"{self._label} has lost its pulse per second; check the PPS cable")


_UNLOCKED = "has lost lock to its reference; check the 10 MHz cable, and calibrate again"
_FASTER = (
    "lower `sample_rate_hz`, give it a USB 3 controller of its own, or on a USRP add "
    "`num_send_frames=128` to its `args`"
)


def _tuning(settings: Settings) -> tuple[float, float, float]:
    return settings.carrier_hz, settings.sample_rate_hz, settings.bandwidth_hz
