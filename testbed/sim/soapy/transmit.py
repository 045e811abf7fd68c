"""An emulated device's transmitter: its queues, its bursts and what it reports of them."""

import bisect
import math
import time
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from testbed.base.arrays import Array
from testbed.radio.protocol import MUTED_DB
from testbed.radio.schedule import NEVER
from testbed.radio.soapy.binding import END_BURST, HAS_TIME, TIME_ERROR, TIMEOUT, TX, UNDERFLOW
from testbed.sim.signals import quantise, turn
from testbed.sim.soapy.hardware import Hardware
from testbed.sim.timeline import Span, Spans, complex_samples

MTU = 2044
WAITING_S = 0.05  # a call with a longer timeout waits for time to pass, and a shorter one polls
_PATIENCE_S = 20.0  # how long time waits for a host that has stopped feeding a burst
_HISTORY = 2**22 + 2**20
_SKEW = 37  # samples between two channels that start without a time


class Event(NamedTuple):
    """What `readStreamStatus` gives, once the count has reached `at`."""

    at: int
    code: int
    flags: int
    channel: int


@dataclass(eq=False)
class TxStream:
    """A TX streamer. Its latest burst covers `start` to `end`, and is `open` until it is ended."""

    channels: list[int]
    active: bool = False
    open: bool = False
    start: int = -NEVER
    end: int = -NEVER
    skew: int = 0


class Transmitter:
    """Also the `Stream` that the air reads. Its state is guarded by the clock's condition."""

    def __init__(self, device: Hardware) -> None:
        self.device, self._clock, self._board = device, device.clock, device.board
        self.streams: list[TxStream] = []
        self.events: list[Event] = []
        # For each channel: what it was given, and from which counts its gain was above the lowest.
        self._given = [Spans(1, keyed=True, slips=False) for _ in self._board.antennas]
        self._raised = [[(-NEVER, False)] for _ in self._given]
        self._turn_until_s = self._called_s = 0.0
        self._waiting = 0

    def hold_s(self) -> float:
        """How far time may go before the host has had its next turn."""
        feeding = [stream for stream in self.streams if stream.active or stream.open]
        if not feeding or time.perf_counter() > self._called_s + _PATIENCE_S:
            return math.inf
        if self._waiting:
            return self._turn_until_s
        ends = (self.device.time_s(stream.end) for stream in feeding if stream.open)
        return min([self._turn_until_s, *ends])

    def take_turn(self, for_s: float = 0.0) -> None:
        """Note a call by the host, and any burst that has run dry before it."""
        now = self._board.now
        for stream in self.streams:
            if stream.open and now > stream.end:
                stream.open = False
                self._report(stream, stream.end, UNDERFLOW)
        # A call from another thread must not shorten the turn of one that is waiting for time.
        granted_s = self._turn_until_s if self._waiting else 0.0
        self._turn_until_s = max(self._clock.now() + for_s + self.device.turn_s, granted_s)
        self._called_s = time.perf_counter()
        self._clock.changed.notify_all()

    def write(self, stream: TxStream, x: Array, flags: int, at: int, timeout_s: float) -> int:
        """Queue as much of (channels, N) samples as finds room in time, or give `TIMEOUT`."""
        device, count = self.device, x.shape[1]
        self.take_turn()
        if device.happens("short write") and count > 1:
            count, flags = count // 3 + 1, flags & ~END_BURST
        if stream.open and device.happens("underflow"):
            stream.open = False
            self._report(stream, stream.end, UNDERFLOW)
            stream.end += MTU
        if not stream.open and not self._begin(stream, at if flags & HAS_TIME else None):
            for _ in range(0, count, MTU):  # each late packet is dropped, and reported
                self._report(stream, self._board.now, TIME_ERROR)
            return count
        done, deadline = 0, time.perf_counter() + timeout_s
        until_s = self._clock.now() + timeout_s
        depth = device.queue_samples // len(stream.channels)
        while True:
            room = depth - stream.end + max(self._board.now, stream.start)
            taken = count - done if count - done <= room else max(room // MTU * MTU, 0)
            self._append(stream, x[:, done : done + taken])
            done += taken
            roomy_s = device.time_s(
                max(stream.end + min(count - done, depth // 2) - depth, stream.start)
            )
            if done == count or not self._pass(min(roomy_s, until_s), timeout_s, deadline):
                break
        if done == count and flags & END_BURST:
            stream.open = False
            self._report(stream, stream.end, 0, END_BURST)
        elif stream.end == stream.start:
            stream.open, stream.end = False, self._board.now
        self.take_turn()
        return done or TIMEOUT

    def status(self, timeout_s: float) -> Event | None:
        """The next event, waiting that long for one. All streams share one queue, as in UHD."""
        deadline, until_s = time.perf_counter() + timeout_s, self._clock.now() + timeout_s
        while True:
            self.take_turn()
            if self.events and self.events[0].at <= self._board.now:
                return self.events.pop(0)
            counts = [e.at for e in self.events[:1]] + [s.end + 1 for s in self.streams if s.open]
            if not self._pass(
                min([until_s, *map(self.device.time_s, counts)]), timeout_s, deadline
            ):
                self.take_turn()
                return None

    def pass_to(self, until_s: float) -> None:
        """Move the clock to a time, with the host held inside a call."""
        self.take_turn(until_s - self._clock.now())
        self._waiting += 1
        try:
            self._clock.advance_to(until_s)
        finally:
            self._waiting -= 1

    def set_gain(self, channel: int, gain_db: float | None) -> None:
        """From now on a channel has this gain on the air's scale; None is its lowest."""
        with self._clock.changed:
            now, changes = self._board.now, self._raised[channel]
            del changes[: max(bisect.bisect(changes, now - _HISTORY, key=lambda c: c[0]) - 1, 0)]
            changes.append((now, gain_db is not None))
            level_db = MUTED_DB if gain_db is None else gain_db
            self._board.set_tx_gain(channel, level_db, self.device.air.time_s)

    def running(self, first: int, count: int) -> Array:
        """(channels, count) whether a burst runs, whatever its samples. It works the T/R switch."""
        return self._bursts(first, count)[1]

    def stop(self) -> None:
        """Lose every stream, and all that is queued."""
        self.streams, self.events = [], []
        for given in self._given:
            given.stall(self._board.now, NEVER)
        self._clock.changed.notify_all()

    def read(self, first: int, count: int) -> tuple[Array, Array | None]:
        """See `Stream.read`. A channel is keyed within a burst, above its lowest gain."""
        with self._clock.changed:
            samples, running = self._bursts(first, count)
            keyed = np.zeros_like(running)
            for row, changes in zip(keyed, self._raised, strict=True):
                for begin, raised in changes:
                    row[max(begin - first, 0) :] = raised
        keyed &= running
        return samples * keyed, keyed

    def sounding(self, now: int) -> Array:
        """See `Stream.sounding`. Time may be held at a burst's end, waiting for more of it."""
        with self._clock.changed:
            first = min([now, *(stream.end - 64 for stream in self.streams if stream.open)])
            raised = np.array([changes[-1][1] for changes in self._raised])
            return np.asarray(self.read(first, 64)[0].any(axis=1) & raised)

    def between(self, first: int, end: int) -> "Transmitter":
        """See `Stream.between`. Time passes until the host has supplied these counts."""
        if any(stream.open and stream.end < end for stream in self.streams):
            self._clock.advance_to(self.device.time_s(end))
        return self

    def _begin(self, stream: TxStream, at: int | None) -> bool:
        """Open a burst. False if it is too late for `at`."""
        device = self.device
        if at is None or not device.model.timestamps:
            at = max(self._board.now + 1, stream.end)
            stream.skew = _SKEW * device.model.usrp
        elif at <= max(device.host_count(), stream.end) or device.happens("late burst"):
            return False
        else:
            stream.skew = 0
        stream.open, stream.start, stream.end = True, at, at
        return True

    def _append(self, stream: TxStream, x: Array) -> None:
        if not x.shape[1]:
            return
        for lane, (channel, row) in enumerate(zip(stream.channels, x, strict=True)):
            with np.errstate(invalid="ignore"):  # a buffer of the wrong type gives any bits
                words = quantise(row).view(np.float32).astype(np.int16).reshape(-1, 2) << 4
            first = stream.end + lane * stream.skew
            samples = partial(_mixed, words, self.device.mixer(TX, channel), first - stream.start)
            newest = Span(first, first + len(words), first, samples, np.ones(1, bool))
            given = self._given[channel]
            given.spans = [newest, *given.between(stream.end - _HISTORY, NEVER).spans]
        stream.end += x.shape[1]

    def _bursts(self, first: int, count: int) -> tuple[Array, Array]:
        """(channels, count) what was given for these counts, and where anything was."""
        samples, running = zip(*(each.read(first, count) for each in self._given), strict=True)
        return np.vstack(samples), np.vstack(running)

    def _report(self, stream: TxStream, at: int, code: int, flags: int = 0) -> None:
        self.events += [Event(at, code, flags, channel) for channel in stream.channels]
        self.events.sort(key=lambda event: event.at)
        del self.events[:-1000]

    def _pass(self, until_s: float, timeout_s: float, deadline: float) -> bool:
        """Wait for a time on the clock. False if that has passed, or a poll has timed out."""
        clock = self._clock
        if until_s <= clock.now():
            return False
        if timeout_s < WAITING_S:
            self.take_turn(until_s - clock.now())
            return clock.changed.wait_for(
                lambda: clock.now() >= until_s, deadline - time.perf_counter()
            )
        self.pass_to(until_s)
        return True


def _mixed(words: Array, mixer: float, since: int) -> Array:
    """(N, 2) DAC words through a mixer of so many cycles a sample, `since` it started → (1, N)."""
    samples = complex_samples(words[None])
    return samples * turn(mixer * (since + np.arange(len(words)))) if mixer else samples
