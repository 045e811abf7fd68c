"""A clock that waits for slow clients, so that a loaded host breaks no stream."""

import math
import threading
import time

from testbed.base.clock import Clock, WallClock

_POLL_S = 0.002


class PatientClock:
    """Follows another clock, but stands still at the horizon until that is moved on.

    A client that has stopped for good holds it for `patience_s` of real time, and no longer.
    """

    def __init__(self, base: Clock, patience_s: float) -> None:
        self.base, self._patience_s = base, patience_s
        self._lock = threading.RLock()
        self._behind_s = 0.0
        self._horizons: list[float] = []
        self._held_since: float | None = None

    def limit(self, horizons: list[float]) -> None:
        """Set the moments, on this clock, at which streams would break. Past ones do not count."""
        with self._lock:
            now, first = self.now(), self._horizons[:1]
            self._horizons = sorted(each for each in horizons if each >= now - 1e-9)
            if self._horizons[:1] != first:
                self._held_since = None

    def now(self) -> float:
        """Seconds on the other clock, less those spent waiting."""
        with self._lock:
            now = self.base.now() - self._behind_s
            horizon = self._horizons[0] if self._horizons else math.inf
            if now < horizon:
                return now
            self._held_since = self._held_since or time.monotonic()
            self._behind_s += now - horizon
            if time.monotonic() - self._held_since > self._patience_s:
                self._behind_s -= 1e-6
                self._horizons, self._held_since = self._horizons[1:], None
                return horizon + 1e-6
            return horizon

    def sleep(self, seconds: float) -> None:
        """Return once so much has passed on this clock."""
        end = self.now() + seconds
        while not self.approach(end):
            pass

    def approach(self, end: float) -> bool:
        """Move towards a moment for a short while. True once it has come."""
        if not isinstance(self.base, WallClock):
            with self._lock:
                self.base.sleep(end - self.now())
        if (left := end - self.now()) > 1e-9:
            time.sleep(_POLL_S if self._held_since else min(left, 0.05))
        return left <= 1e-9
