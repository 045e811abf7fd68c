"""One unbroken run of samples into a device's TX streams."""

import time
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from testbed.base.arrays import Array
from testbed.base.errors import RadioError
from testbed.radio.soapy import binding
from testbed.radio.soapy.binding import END_BURST, HAS_TIME, NOT_SUPPORTED, TIMEOUT
from testbed.radio.soapy.clock import SampleClock
from testbed.radio.soapy.device import Device, DeviceFailed

POLL_US = 10_000
TAIL = 32  # zeros that end a burst, and push its last samples through the filters
_PATIENT_US, _PATIENT_WRITES = 500_000, 6
# For a write that cannot be repeated. It outlasts the most that a feeder writes ahead, so the
# burst has started and made room in the queue by then.
_ONLY_WRITE_US = 3_000_000
_BREAKS = (binding.TIME_ERROR, binding.UNDERFLOW, binding.CORRUPTION, binding.STREAM_ERROR)


@dataclass(frozen=True, eq=False)
class TxStream:
    """An open TX stream and the channels that it carries."""

    handle: Any
    channels: tuple[int, ...]


class Burst:
    """Samples from count `start` on. Only one thread may use it.

    end: the count after the last sample that every stream has taken.
    broken: it was `late` or ran dry, so what is left of it leaves at the wrong time.
    """

    def __init__(
        self, device: Device, streams: Sequence[TxStream], clock: SampleClock, start: int
    ) -> None:
        self.streams, self.start = streams, start
        self.broken = self.late = self.ended = self.acknowledged = False
        self.reports = device.quirks.reports_gaps  # until it shows no `readStreamStatus`
        self._device, self._clock = device, clock
        self._sent = [start] * len(streams)
        self._unchecked: int | None = None  # the first count of the last `push`
        self._block, self._block_at = np.zeros((0, 0), np.complex64), start
        # Streams share one USB queue, in which a packet that waits holds up those behind it.
        self._piece = device("getStreamMTU", streams[0].handle) if len(streams) > 1 else 2**17

    @property
    def end(self) -> int:
        """The count after the last sample that every stream has taken."""
        return min(self._sent)

    @property
    def begun(self) -> bool:
        """Whether any stream has taken a sample."""
        return max(self._sent) > self.start

    @property
    def pending(self) -> bool:
        """Whether part of the last block has yet to be taken."""
        return self.end < self._block_at + self._block.shape[1]

    def offer(self, samples: Array) -> None:
        """Make (channels, N) samples the next block. The one before must have been taken."""
        self._block, self._block_at = np.ascontiguousarray(samples, np.complex64), self.end

    def push(self) -> bool:
        """Write what the device will take of the block. False if it had no room for all."""
        timeout_us = POLL_US if self._device.quirks.void_timeouts else _ONLY_WRITE_US
        if self._clock.timed and not self._device.quirks.reports_gaps:
            self._unchecked = self.end
        while self.pending and not self.broken:
            index = self._sent.index(self.end)
            rest = self._block[:, self.end - self._block_at :]
            if not self._write(index, rest[:, : self._piece], 0, timeout_us):
                return False
        return True

    def check_in_time(self, now: int) -> None:
        """Where the device reports no gaps, find one from the count just after a `push`."""
        first, self._unchecked = self._unchecked, None
        if first is not None and now > first:
            self.broken, self.late = True, first == self.start

    def finish(self) -> None:
        """Drop the rest of the block and end the burst, which releases the T/R switch."""
        self._block, self.ended = self._block[:, :0], True
        tail = np.zeros((len(self._device.channels), TAIL), np.complex64)
        for index in range(len(self.streams)):
            goal, refusals = self._sent[index] + TAIL, 0
            while left := goal - self._sent[index]:
                refusals += not self._write(index, tail[:, :left], END_BURST, _PATIENT_US)
                if refusals == _PATIENT_WRITES:
                    raise DeviceFailed(f"{self._device.label} takes no samples; reconnect it")

    def read_status(self, timeout_us: int = 0) -> None:
        """Take in what the device says of its transmitter, waiting that long for the first."""
        for stream in self.streams:
            for _ in range(4096):
                began = time.perf_counter()
                event = self._device("readStreamStatus", stream.handle, timeout_us)
                if event.ret == NOT_SUPPORTED:
                    self.reports = False
                    time.sleep(max(0, began + timeout_us / 1e6 - time.perf_counter()))
                timeout_us = 0
                if event.ret in (TIMEOUT, NOT_SUPPORTED):
                    break
                dated = self._clock.timed and event.flags & HAS_TIME
                ours = not dated or self._clock.count_at(event.timeNs) >= self.start
                self.late |= event.ret == binding.TIME_ERROR
                self.broken |= self.late or (ours and event.ret in _BREAKS)
                self.acknowledged |= bool(ours and event.ret == 0 and event.flags & END_BURST)

    def drain(self) -> None:
        """Wait until the last sample of a finished burst has left."""
        clock = self._clock
        # After a break, what was queued leaves late by an amount that only the device knows.
        late = clock.samples(0.1) if self.broken or not clock.timed else 0
        until = max(self.end, clock.now() if late else 0) + late
        while self.reports and not self.acknowledged and (left := until - clock.now()) > 0:
            began = clock.now()
            self.read_status(max(round(1e6 * left / clock.rate_hz), 5 * POLL_US))
            if clock.now() == began:
                break
        if not self.acknowledged:
            clock.wait(lambda now: now >= until)

    def _write(self, index: int, samples: Array, flags: int, timeout_us: int) -> bool:
        stream, at = self.streams[index], self._sent[index]
        if self._clock.timed and at == self.start and not self.broken:
            flags |= HAS_TIME
        # The binding takes each row's address unchecked: they are contiguous complex64.
        rows = [samples[channel] for channel in stream.channels]
        time_ns = self._clock.time_ns(at) if flags & HAS_TIME else 0
        taken = self._device(
            "writeStream", stream.handle, rows, samples.shape[1], flags, time_ns, timeout_us
        ).ret
        if taken in _BREAKS:
            self.broken, self.late = True, taken == binding.TIME_ERROR
        elif taken == TIMEOUT and not self._device.quirks.void_timeouts:
            self.broken = True  # an unknown part was queued, and would go out twice
            if at == self.start:
                # Only libbladeRF now holds the burst open, and it refuses to begin another. The
                # cure is a new stream, which retunes the LO, so it cannot be hidden from callers.
                raise DeviceFailed(
                    f"{self._device.label} took no samples for {timeout_us / 1e6:g} s, so its "
                    "streams must be set up anew; check its cable"
                )
        elif taken < 0 and taken != TIMEOUT:
            raise RadioError(f"{self._device.label} cannot transmit (SoapySDR error {taken})")
        self._sent[index] += max(taken, 0)
        return bool(taken > 0)
