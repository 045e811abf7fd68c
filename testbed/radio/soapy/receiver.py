"""A device's RX stream, and captures from it: whole, without a gap, or not at all."""

from collections.abc import Iterator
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
_PIECE_S = 0.03  # of an unbroken stream, between two wakings of its reader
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
        self._stamp: int | None = None  # the count of column 0 of the last `_fill`, if it had one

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
        lead = self._lead
        y = np.empty((len(self._device.channels), lead + samples), np.complex64)
        self._activate(at - lead, y.shape[1])
        try:
            begin = lead - self._fill(y, at - lead, lead)
        except SamplesLost:
            self.end()
            raise
        self._device("deactivateStream", self._stream)
        return y[:, begin : begin + samples]

    def begin(self, at: int) -> Iterator[Array]:
        """Start a stream without an end, until `end`. Gives (channels, N) pieces from count `at`.

        Raises `SamplesLost` as `record` does, here or in place of a piece.
        """
        clock, lead = self._clock, self._lead
        shape = len(self._device.channels), lead + clock.samples(_PIECE_S)
        self._activate(at - lead, 0)

        def pieces() -> Iterator[Array]:
            y = np.empty(shape, np.complex64)
            yield y[:, lead - self._fill(y, at - lead, lead) :]
            while True:
                following = None if self._stamp is None else self._stamp + shape[1]
                self._fill(y := np.empty(shape, np.complex64), at, 0, following)
                yield y

        return pieces()

    @property
    def stamped(self) -> bool:
        """Whether the samples that were last read had timestamps."""
        return self._stamp is not None

    def end(self) -> None:
        """Stop, and drop the samples and the errors, one for each channel, that are queued."""
        self._device("deactivateStream", self._stream)
        scratch = np.empty((len(self._device.channels), 2**16), np.complex64)
        for _ in range(4096):
            if self._read(scratch, _FLUSH_US).ret in (0, TIMEOUT, NOT_SUPPORTED):
                return

    @property
    def _lead(self) -> int:
        """How many samples are asked for ahead of those that are wanted."""
        clock = self._clock
        stale = min(clock.samples(_STALE_S), clock.notice)
        return _LONGEST_LAG + _SETTLING if clock.timed else stale

    def _activate(self, first: int, samples: int) -> None:
        """Ask for so many samples from count `first` on; 0 asks for no end."""
        clock = self._clock
        if not clock.timed:
            clock.wait(lambda now: now >= first)
        flags = HAS_TIME | END_BURST * bool(samples)
        command = (flags, clock.time_ns(first), samples) if clock.timed else ()
        if (code := self._device("activateStream", self._stream, *command)) != 0:
            if code in _CAUSES:
                raise self._lost(_CAUSES[code])
            kind = Untimed if code == NOT_SUPPORTED else RadioError
            raise kind(f"{self._device.label} cannot start a capture (SoapySDR error {code})")

    def _fill(self, y: Array, first: int, lead: int, origin: int | None = None) -> int:
        """Read until `y` is full. Gives how many samples after count `first` it begins.

        origin: the count with which column 0 must be stamped, if it follows other samples.
        """
        clock, done, silent, lag = self._clock, 0, 0, 0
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
        self._stamp = origin
        return max(lag, 0)

    def _read(self, into: Array, timeout_us: int) -> Any:
        # The binding takes each row's address unchecked: they are contiguous complex64.
        return self._device("readStream", self._stream, list(into), into.shape[1], 0, timeout_us)

    def _lost(self, why: str) -> SamplesLost:
        return SamplesLost(f"{self._device.label} lost a capture: {why}")
