"""Simulated time that waits for the host, so that a loaded machine changes no outcome."""

import math
import threading
from collections.abc import Callable


class SteppedClock:
    """A `Clock` that moves only when somebody waits on it, and then no further than is held.

    A device whose host is feeding it holds the time back until the host has had its turn.

    changed: guards the time and everything that holds it.
    slept_to_s: where the last `sleep` ended. Only that time passes behind a host's back.
    """

    def __init__(self) -> None:
        self.changed = threading.Condition()
        self.holds: list[Callable[[], float]] = []
        self.slept_to_s = self._now = 0.0

    def now(self) -> float:
        """Seconds since construction."""
        return self._now

    def sleep(self, seconds: float) -> None:
        """Let that much time pass."""
        self.advance_to(self._now + seconds)
        self.slept_to_s = self._now

    def advance_to(self, time_s: float, wait: bool = True) -> None:
        """Move to `time_s`. Without `wait`, go only as far as the holds allow at present."""
        with self.changed:
            while self._now < time_s:
                limit = min(time_s, min((hold() for hold in self.holds), default=math.inf))
                if limit > self._now:
                    self._now = limit
                    self.changed.notify_all()
                elif wait:
                    self.changed.wait(0.05)
                else:
                    return
