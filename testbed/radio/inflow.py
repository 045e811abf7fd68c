"""The thread that empties a receiver without a break, in any driver, and the samples it keeps."""

import math
import threading
import time
from abc import ABC, abstractmethod
from collections import deque
from typing import NamedTuple

import numpy as np

from testbed.base.arrays import Array
from testbed.base.errors import RadioError
from testbed.radio.timed import Arrival, Overrun, SamplesLost

_BACKLOG_S, _BACKLOG_SAMPLES = 2.0, 2**24  # the second is over all of a board's channels
_DRIFT = 2e-4  # the most by which a board's clock is taken to be slower than the host's


def backlog(rate_hz: float, channels: int) -> int:
    """How many samples of each channel are kept for a reader that has fallen behind."""
    return min(round(_BACKLOG_S * rate_hz), _BACKLOG_SAMPLES // channels)


def ended(label: str) -> SamplesLost:
    """The failure of a call that needs an RX stream, when there is none."""
    return SamplesLost(f"{label} has been used for something else, and has stopped receiving")


class Origin:
    """The time of count 0 on a host's clock, from news of counts that always comes late.

    It follows the promptest news at once, and later news only as fast as clocks drift apart. So a
    delay that builds up is not taken for drift.
    """

    def __init__(self, count: float, now_s: float, rate_hz: float) -> None:
        self._rate_hz, self._noted_s = rate_hz, now_s
        self._origin_s = now_s - count / rate_hz

    def note(self, count: float, now_s: float) -> float:
        """Take in that `count` had passed by `now_s`. Returns how many seconds late that is."""
        drifted_s = self._origin_s + _DRIFT * (now_s - self._noted_s)
        self._origin_s, self._noted_s = min(drifted_s, now_s - count / self._rate_hz), now_s
        return now_s - self.time_s(count)

    def time_s(self, count: float) -> float:
        """When a count falls."""
        return self._origin_s + count / self._rate_hz

    def count(self, time_s: float) -> int:
        """The count at a time."""
        return math.ceil((time_s - self._origin_s) * self._rate_hz)


class _Piece(NamedTuple):
    first: int
    end: int
    samples: Array
    came_s: float


class Inflow(ABC):
    """Keeps the latest samples of a stream that begins at count `first`. A driver supplies `_step`.

    Make it just before the device starts. Only samples that the driver has vouched for are given.
    """

    def __init__(self, first: int, channels: int, rate_hz: float, label: str) -> None:
        self._channels, self._rate_hz, self._label = channels, rate_hz, label
        self._origin = Origin(first, time.perf_counter(), rate_hz)
        self._backlog = backlog(rate_hz, channels)
        self._pieces: deque[_Piece] = deque()
        self._end = self._sound = first  # of the samples that have come, and of those vouched for
        self._wanted = math.inf  # the first count that a reader is waiting for
        self._least_kept_s = 0.0  # the thread waits rather than drop a piece that is younger
        self._doubt = ""
        self._failure: RadioError | None = None
        self._changed, self._stopping = threading.Condition(), threading.Event()
        self._thread = threading.Thread(target=self._run, name="inflow", daemon=True)

    @property
    def running(self) -> bool:
        """Whether the thread may still be inside the device."""
        return self._thread.is_alive()

    def start(self) -> None:
        """Start the thread."""
        self._thread.start()

    def stop(self, timeout_s: float | None = None) -> None:
        """Tell the thread to end, and wait for that."""
        self._stopping.set()
        if self.running:
            self._thread.join(timeout_s)

    def arrival(self) -> Arrival:
        """See `ReceivingRadio.arrival`."""
        return Arrival(self._origin.count(time.perf_counter()), self._doubt)

    def receive(self, at: int, samples: int) -> Array:
        """See `ReceivingRadio.receive`."""
        end = at + samples
        with self._changed:
            self._wanted = at
            self._changed.wait_for(lambda: self._sound >= end or self._failure or self._gone(at))
            self._wanted = math.inf
            if self._failure and (self._sound < end or self._gone(at)):
                raise self._failure
            if self._gone(at):
                raise Overrun(f"{self._label} no longer has the samples from {at} on")
            pieces = [each for each in self._pieces if each.first < end and at < each.end]
        return np.hstack([p.samples[:, max(at - p.first, 0) : end - p.first] for p in pieces])

    @abstractmethod
    def _step(self) -> None:
        """Wait for the device's next samples, `_add` them, and `_vouch` for what is certain."""

    def _add(self, first: int, samples: Array) -> float:
        """Keep (channels, N) samples from count `first`. Returns how many seconds late they are."""
        now_s, end = time.perf_counter(), first + samples.shape[1]
        with self._changed:
            if first != self._end:
                self._pieces.clear()
            self._pieces.append(_Piece(first, end, samples, now_s))
            self._end = end
        return self._origin.note(end, now_s)

    def _vouch(self, end: int) -> None:
        """Let the samples before count `end` be read, and drop those that are too old."""
        pieces = self._pieces
        with self._changed:
            self._sound = end
            self._changed.notify_all()
            while pieces and pieces[0].end < min(end - self._backlog, self._wanted):
                young = time.perf_counter() - pieces[0].came_s < self._least_kept_s
                if young and self._wanted == math.inf and not self._stopping.is_set():
                    self._changed.wait(0.005)
                else:
                    pieces.popleft()

    def _gone(self, at: int) -> bool:
        return at < (self._pieces[0].first if self._pieces else self._end)

    def _run(self) -> None:
        failure: RadioError = ended(self._label)
        try:
            while not self._stopping.is_set():
                self._step()
        except RadioError as error:
            failure = error
        except Exception as error:
            failure = RadioError(f"the RX stream of {self._label} has failed: {error!r}")
        with self._changed:
            self._failure = failure
            self._changed.notify_all()
