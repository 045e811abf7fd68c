"""A thread that keeps a device's transmitter supplied, since it has no cyclic buffer."""

import sys
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np

from testbed.base.arrays import Array
from testbed.base.errors import RadioError
from testbed.radio.attenuators import Attenuators
from testbed.radio.feeder import Feeder
from testbed.radio.schedule import NEVER
from testbed.radio.soapy.binding import NOT_SUPPORTED
from testbed.radio.soapy.burst import POLL_US, TAIL, Burst, TxStream
from testbed.radio.soapy.clock import SampleClock
from testbed.radio.soapy.device import Device
from testbed.radio.timed import Count

_SWITCH_S = 5e-4
_SETTLING_S = 1e-3
_usual_switch_s: list[float] = []  # what the switch interval was as each running feeder began
_switch_lock = threading.Lock()


@contextmanager
def _quick_switching() -> Iterator[None]:
    """Shorten Python's thread switch interval, until the last feeder has stopped.

    A feeder waits for the interpreter after each call into the device. At the usual 5 ms a turn,
    one busy thread beside it would starve the transmitter.
    """
    with _switch_lock:
        _usual_switch_s.append(sys.getswitchinterval())
        sys.setswitchinterval(min(_usual_switch_s[-1], _SWITCH_S))
    try:
        yield
    finally:
        with _switch_lock:
            usual_s = _usual_switch_s.pop()
            if not _usual_switch_s:
                sys.setswitchinterval(usual_s + 1e-7)  # Python truncates to microseconds


class BurstFeeder(Feeder):
    """Sends in bursts. One ends when nothing is left to send, so that a T/R switch returns to RX.

    A burst that breaks is ended, and a new one starts further along the same count.

    unbroken: send zeros in place of ending a burst, where the stream itself is the count.
    """

    def __init__(
        self,
        device: Device,
        streams: Sequence[TxStream],
        clock: SampleClock,
        attenuators: Attenuators,
        unbroken: bool,
    ) -> None:
        super().__init__(attenuators, len(device.channels), device.label)
        self._device, self._streams, self._clock, self._unbroken = device, streams, clock, unbroken
        self._quirks = device.quirks
        self.restarts = self._first = 0
        self.steady_at: int | None = None  # the latest count at which a burst was known to be well
        self._burst: Burst | None = None

    def start(self) -> None:
        """Activate the streams, and start the thread."""
        for stream in self._streams:
            if (code := self._device("activateStream", stream.handle)) not in (0, NOT_SUPPORTED):
                raise RadioError(f"{self._label} cannot transmit (SoapySDR error {code})")
        self.schedule.skip_to(self._clock.now() + self._clock.notice)
        super().start()

    def count(self) -> Count:
        """Where the device is, and what has gone wrong since `start`."""
        self.check()
        now = self._clock.now()
        earliest = max(self.schedule.earliest, now + self._clock.notice)
        return Count(now, earliest, self.underflows, self._lost)

    def _run(self) -> None:
        """Once stopped, the thread ends its burst and waits until that has left the antenna."""
        with _quick_switching():
            super()._run()
            try:
                self._end_burst()
                for stream in self._streams:
                    self._device("deactivateStream", stream.handle)
            except Exception as error:
                self._fail(error)

    def _step(self) -> None:
        clock, burst = self._clock, self._burst
        now = clock.now()
        self._set_attenuators(now - self._slack)
        if burst:
            burst.read_status()
            burst.check_in_time(now)
            if not burst.ended and now > burst.end:
                now = self._overtaken(burst, now)
            if burst.broken:
                return self._recover(burst)
            self.steady_at = now if now >= self._first + self._slack else None
        if burst is None or burst.ended:
            return self._begin(now)
        if burst.pending or self._refill(burst, now):
            self._push(burst)
        else:
            self._idle()

    def _push(self, burst: Burst) -> None:
        """Write, and learn from that how far a device without timestamps can be."""
        before = burst.end
        self._clock.hold_back(before if burst.push() else burst.end - self._clock.notice)

    def _overtaken(self, burst: Burst, now: int) -> int:
        """Note that the count has passed a burst's last sample, and return the corrected count."""
        if self._clock.timed:
            # A device has nothing to report of a burst of which it has taken nothing.
            burst.broken |= not (burst.reports and burst.begun)
            return now
        # Without timestamps a gap only delays what follows, and starting anew would not help.
        self._clock.hold_back(burst.end)
        if not burst.reports:
            self.underflows += 1
            self._lost += now - burst.end
        return burst.end

    def _begin(self, now: int) -> None:
        """Open a burst if one is due."""
        clock, schedule = self._clock, self.schedule
        due = schedule.earliest if self._unbroken else schedule.next_busy()
        if due > now + clock.depth:
            soonest = now + clock.samples(POLL_US / 1e6) + clock.notice
            schedule.skip_idle(soonest)
            return self._idle()
        if due <= now:
            clock.was_late()
            return self._give_up_until(now + clock.notice)
        schedule.skip_idle(due)
        self._first = due = schedule.earliest
        active, until = schedule.active(due), schedule.busy_until()
        block = self._take(now, (NEVER if self._unbroken else until) - due)
        if until == schedule.earliest:  # the whole burst, so it shows which channels are needed
            active = np.asarray(block.any(axis=1))
        streams = self._carrying(active) or self._streams
        self._burst = burst = Burst(self._device, streams, clock, due if clock.timed else now)
        # Without timestamps it starts at once, so zeros stand for the wait.
        burst.offer(np.pad(block, ((0, 0), (due - burst.start, 0))))
        self._push(burst)

    def _refill(self, burst: Burst, now: int) -> bool:
        """Give the burst its next block, or end it. False if neither is due."""
        clock, schedule = self._clock, self.schedule
        horizon, until = now + clock.depth, NEVER if self._unbroken else schedule.busy_until()
        if burst.end >= horizon:
            return False
        if until > burst.end:
            block = self._take(now, until - burst.end)
        elif (following := schedule.next_busy()) - burst.end <= 4 * TAIL + self._quirks.padding:
            block = self._take(now, following - burst.end)  # too close for a burst of its own
        elif following <= horizon or burst.end - now < clock.notice:
            self._finish(burst)
            return True
        else:  # a block that touches this one may yet come
            return False
        if len(burst.streams) < len(self._streams) and (
            set(self._carrying(np.asarray(block.any(axis=1)))) - set(burst.streams)
        ):  # a stream cannot join a burst that has begun
            self._finish(burst)
            self._give_up_until(schedule.earliest + TAIL)
        else:
            burst.offer(block)
        return True

    def _take(self, now: int, most: int) -> Array:
        """The next (channels, N) complex64 samples, with their attenuators open."""
        dac = self.schedule.take(min(most, self._clock.depth // 3, self._quirks.longest_block))
        self._set_attenuators(now - self._slack)
        return np.multiply(dac, np.float32(2**-15), dtype=np.float32).view(np.complex64)[..., 0]

    def _finish(self, burst: Burst) -> None:
        burst.finish()
        self.schedule.skip_to(burst.end + TAIL + self._quirks.padding)

    def _recover(self, burst: Burst) -> None:
        self.steady_at = None
        self._end_burst()
        self._clock.was_late() if burst.late else self._clock.ran_dry()
        self._give_up_until(self._clock.now() + self._clock.notice)

    def _give_up_until(self, count: int) -> None:
        self._lost += max(count - self.schedule.earliest, 0)
        self.underflows += 1
        self.restarts += 1
        self.schedule.skip_to(count)

    def _end_burst(self) -> None:
        burst, self._burst = self._burst, None
        if burst and burst.begun:
            if not burst.ended:
                burst.finish()
            burst.drain()
            burst.read_status()

    def _idle(self) -> None:
        """Wait a moment, reading the device's status where it has anything to say."""
        began = time.perf_counter()
        (self._burst or Burst(self._device, self._streams[:1], self._clock, 0)).read_status(POLL_US)
        if time.perf_counter() - began < 1e-3:  # a module that never waits must not make this spin
            self._stopping.wait(1e-3)

    @property
    def _slack(self) -> int:
        """How long after its count a sample has surely left. Without timestamps, it is a guess."""
        return self._clock.samples(_SETTLING_S) if self._clock.timed else self._clock.notice

    def _carrying(self, channels: Array) -> list[TxStream]:
        return [stream for stream in self._streams if channels[list(stream.channels)].any()]
