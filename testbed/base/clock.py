"""Time, passed in so that simulations and tests can drive it."""

import time
from typing import Protocol

_STEP_S = 0.25


class Clock(Protocol):
    """A source of time that can be waited on."""

    def now(self) -> float:
        """Seconds since an arbitrary origin; never goes back."""

    def sleep(self, seconds: float) -> None:
        """Return once that much time has passed."""


class WallClock:
    """Real time."""

    def now(self) -> float:
        """Seconds on the system's monotonic clock, at its finest resolution."""
        return time.perf_counter()  # `monotonic` steps by 16 ms on Windows before Python 3.13

    def sleep(self, seconds: float) -> None:
        """Block the thread; a negative time counts as 0."""
        end_s = self.now() + seconds
        # On Windows only Ctrl-C ends a sleep, and other signals are handled between the steps.
        time.sleep(min(max(seconds, 0.0), _STEP_S))
        while (left_s := end_s - self.now()) > 0:
            time.sleep(min(left_s, _STEP_S))


class ManualClock:
    """A clock that moves only when slept on."""

    def __init__(self) -> None:
        self._now = 0.0

    def now(self) -> float:
        """Seconds slept so far."""
        return self._now

    def sleep(self, seconds: float) -> None:
        """Move the clock on, without waiting."""
        self._now += max(seconds, 0.0)
