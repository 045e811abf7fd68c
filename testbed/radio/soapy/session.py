"""A device that is tuned and has its streams open: one draw of PLL phases."""

import secrets
from contextlib import suppress
from typing import Any

from testbed.base.arrays import Array
from testbed.base.errors import RadioError
from testbed.radio.attenuators import Attenuators
from testbed.radio.protocol import Settings
from testbed.radio.soapy.binding import RX, TX
from testbed.radio.soapy.burst import TxStream
from testbed.radio.soapy.clock import SampleClock, has_running_clock
from testbed.radio.soapy.device import Device, DeviceFailed
from testbed.radio.soapy.feeder import BurstFeeder
from testbed.radio.soapy.frontend import Frontend
from testbed.radio.soapy.inflow import DeviceInflow
from testbed.radio.soapy.receiver import Receiver, Untimed

_STOPPING_S = 30.0


class Session:
    """Constructing it tunes a muted device.

    The streams stay open until `close`, since reopening them loses phase.

    separate: one TX stream for each channel, so that an idle channel's T/R switch stays on RX.
    """

    def __init__(
        self,
        device: Device,
        frontend: Frontend,
        attenuators: Attenuators,
        settings: Settings,
        separate: bool,
    ) -> None:
        self._device, self._frontend, self._attenuators = device, frontend, attenuators
        self.settings, self.epoch = settings, secrets.token_hex(6)
        self.feeder: BurstFeeder | None = None
        self.inflow: DeviceInflow | None = None
        self.underflows = 0  # of feeders that have been stopped
        self._handles: list[Any] = []
        self.counting = False
        self.stream: tuple[int, int] | None = None  # where `write` goes on, and its underflows
        self.gaps: tuple[int, int] | None = None  # of `play`: those known, and how many in a row
        try:
            self._set_up(separate)
        except BaseException:
            self.close()
            raise

    def start_feeder(self, waveform: Array | None = None, unbroken: bool = False) -> BurstFeeder:
        """Mute, then start a feeder that repeats (channels, N, 2) DAC words if any are given."""
        self.mute()
        feeder = BurstFeeder(self._device, self._tx, self.clock, self._attenuators, unbroken)
        self.feeder = feeder
        feeder.repeat(waveform)
        feeder.start()
        return feeder

    @property
    def busy(self) -> bool:
        """Whether a thread may be inside the device."""
        return bool(self.feeder or self.inflow)

    def start_receiving(self, at: int | None) -> None:
        """See `ReceivingRadio.start_receiving`."""
        self.stop_receiving()
        self.inflow = DeviceInflow(self.receiver, self.clock, self._device, at)
        self.inflow.start()

    def stop_receiving(self) -> None:
        """End the unbroken RX stream, if there is one."""
        if inflow := self.inflow:
            inflow.stop(_STOPPING_S)
            if inflow.running:
                raise DeviceFailed(f"{self._device.label} does not answer; reconnect it")
            self.inflow = None
            self.receiver.end()

    def mute(self) -> None:
        """Stop sending, and then receiving."""
        try:
            self.stop_sending()
        finally:
            self.stop_receiving()

    def stop_sending(self) -> None:
        """Close the attenuators, which acts at once, and end the burst even if that fails."""
        self.counting, self.stream, self.gaps = False, None, None
        if not (feeder := self.feeder):
            return self._attenuators.close()
        feeder.halt()
        try:
            self._attenuators.close()
        finally:
            feeder.stop(_STOPPING_S)
            if feeder.running:
                raise DeviceFailed(f"{self._device.label} does not answer; reconnect it")
            self.feeder, self.underflows = None, self.underflows + feeder.underflows
            feeder.check()

    def close(self) -> None:
        """Mute and close the streams, as far as the device answers. Never raises."""
        with suppress(RadioError):
            self.mute()
        while self._handles and not self.busy:
            with suppress(RadioError):
                self._device("closeStream", self._handles.pop())

    def _set_up(self, separate: bool) -> None:
        device, frontend, settings = self._device, self._frontend, self.settings
        channels = tuple(device.channels)
        frontend.set_references()
        frontend.set_rate(settings.sample_rate_hz)
        # TX comes first, because a B210 refuses to have three streamed channels at any moment.
        # Streams come before tuning, because opening them can change its master clock.
        groups = [(channel,) for channel in channels] if separate else [channels]
        self._tx = [TxStream(self._stream(TX, group), group) for group in groups]
        rx = self._stream(RX, channels)
        rate_hz = frontend.rate_hz(settings.sample_rate_hz)
        frontend.tune(settings.carrier_hz, settings.bandwidth_hz)
        # A LimeSDR calibrates itself when a stream is first activated, so have that done now.
        for stream in self._tx:
            device("activateStream", stream.handle)
            device("deactivateStream", stream.handle)
        self.clock = SampleClock(device, rate_hz, has_running_clock(device))
        self.receiver = Receiver(device, rx, self.clock)
        try:
            self.receiver.capture(1)
        except Untimed:
            self.clock.timed = False
            self.receiver.capture(1)
        self.pps = self.clock.timed and frontend.expects_pps and self.clock.await_edge()

    def _stream(self, side: int, channels: tuple[int, ...]) -> Any:
        arguments = dict(self._device.quirks.stream_arguments)
        handle = self._device("setupStream", side, "CF32", list(channels), arguments)
        if handle is None:
            raise RadioError(f"{self._device.label} has no streams; check its SoapySDR module")
        self._handles.append(handle)
        return handle
