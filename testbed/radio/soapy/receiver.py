"""Captures from a device's RX stream: whole, without a gap, or not at all."""

from typing import Any

import numpy as np

from testbed.base.arrays import Array
from testbed.base.errors import RadioError
from testbed.radio.soapy import binding
from testbed.radio.soapy.binding import END_BURST, HAS_TIME, NOT_SUPPORTED, OVERFLOW, TIMEOUT
from testbed.radio.soapy.clock import SampleClock
from testbed.radio.soapy.device import Device
from testbed.radio.timed import SamplesLost

_SETTLING = 256  # samples dropped ahead of a timed capture, while its filters and switch settle
# A B200 only starts its decimator at the time asked for, and stamps the first sample to come out.
_LONGEST_LAG = 256
# Its stamps are in ticks, and may lie halfway between two counts. This decides all such ties alike.
_TIE_NS = 2
_STALE_S = 0.02  # dropped ahead of an untimed one, for what earlier captures left in buffers
_ATTEMPTS = 6
_READ_US, _FLUSH_US = 1_000_000, 20_000
_SILENT_READS = 3
_CAUSES = {
    OVERFLOW: "the host fell behind its receiver",
    binding.STREAM_ERROR: "the command to capture came too late",
    binding.TIME_ERROR: "the command to capture came too late",
    binding.CORRUPTION: "packets from its receiver were lost",
}


class Untimed(RadioError):
    """The device refuses to start a capture at a stated time."""


class Receiver:
    """One stream that holds every channel."""

    def __init__(self, device: Device, stream: Any, clock: SampleClock) -> None:
        self._device, self._stream, self._clock = device, stream, clock

    def capture(self, samples: int) -> Array:
        """(channels, samples) complex64 from after this call began. Tries again if it must."""
        clock = self._clock
        for _ in range(_ATTEMPTS):
            try:
                y = self.record(clock.now() + clock.notice, samples)
            except SamplesLost as error:
                lost = error
                clock.was_late()
            else:
                clock.was_in_time()
                return y
        raise RadioError(
            f"{lost}, {_ATTEMPTS} times running; lower `sample_rate_hz`, give it a USB 3 "
            f"controller of its own, or {self._device.quirks.capture_remedy}"
        )

    def record(self, at: int, samples: int) -> Array:
        """(channels, samples) complex64 from count `at`; without timestamps, from about then.

        Raises `SamplesLost` if the command was late or the samples have a gap.
        """
        clock = self._clock
        stale = min(clock.samples(_STALE_S), clock.notice)
        lead = _LONGEST_LAG + _SETTLING if clock.timed else stale
        first = at - lead
        y = np.empty((len(self._device.channels), lead + samples), np.complex64)
        if not clock.timed:
            clock.wait(lambda now: now >= first)
        command = (HAS_TIME | END_BURST, clock.time_ns(first), y.shape[1]) if clock.timed else ()
        if (code := self._device("activateStream", self._stream, *command)) != 0:
            if code in _CAUSES:
                raise self._lost(_CAUSES[code])
            kind = Untimed if code == NOT_SUPPORTED else RadioError
            raise kind(f"{self._device.label} cannot start a capture (SoapySDR error {code})")
        try:
            begin = lead - self._fill(y, first, lead)
        except SamplesLost:
            self._device("deactivateStream", self._stream)
            self._flush(y)
            raise
        self._device("deactivateStream", self._stream)
        return y[:, begin : begin + samples]

    def _fill(self, y: Array, first: int, lead: int) -> int:
        """Read until `y` is full. Gives how many samples after count `first` it begins."""
        clock, done, silent, lag = self._clock, 0, 0, 0
        origin = None  # the count of column 0
        while done < y.shape[1]:
            result = self._read(y[:, done:], _READ_US)
            if result.ret in (0, TIMEOUT):
                silent += not clock.timed or clock.now() >= first
                if silent >= _SILENT_READS:
                    raise self._lost("its receiver sent nothing")
                continue
            stale = not clock.timed and done < lead  # an earlier capture's gaps do not matter
            if result.ret < 0:
                if stale and result.ret == OVERFLOW:
                    done += 1
                    continue
                raise self._lost(_CAUSES.get(result.ret, f"SoapySDR error {result.ret}"))
            if result.flags & HAS_TIME:
                stamped = clock.count_at(result.timeNs - _TIE_NS) - done
                if origin is None or stale:
                    origin, lag = stamped, stamped - first if clock.timed else 0
                    if not -1 <= lag <= _LONGEST_LAG:
                        raise self._lost(f"it began {lag:+} samples from the time asked for")
                elif abs(stamped - origin) > 1:
                    raise self._lost(f"its timestamps jumped by {stamped - origin} samples")
            done, silent = done + result.ret, 0
        return max(lag, 0)

    def _flush(self, scratch: Array) -> None:
        """Drop the samples and the errors, one for each channel, that a failure leaves queued."""
        for _ in range(4096):
            if self._read(scratch, _FLUSH_US).ret in (0, TIMEOUT, NOT_SUPPORTED):
                return

    def _read(self, into: Array, timeout_us: int) -> Any:
        # The binding takes each row's address unchecked: they are contiguous complex64.
        return self._device("readStream", self._stream, list(into), into.shape[1], 0, timeout_us)

    def _lost(self, why: str) -> SamplesLost:
        return SamplesLost(f"{self._device.label} lost a capture: {why}")
