"""Time, passed in so that simulations and tests can drive it."""

import time
from typing import Protocol


class Clock(Protocol):
    """A source of time that can be waited on."""

    def now(self) -> float:
        """Seconds since an arbitrary origin; never goes back."""

    def sleep(self, seconds: float) -> None:
        """Return once that much time has passed."""


class WallClock:
    """Real time."""

    def now(self) -> float:
        """Seconds on the system's monotonic clock."""
        return time.monotonic()

    def sleep(self, seconds: float) -> None:
        """Block the thread; a negative time counts as 0."""
        time.sleep(max(seconds, 0.0))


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
