"""A device's time, as a count of samples."""

import time
from collections.abc import Callable
from fractions import Fraction

from testbed.base.errors import RadioError
from testbed.radio.soapy.device import Device

_POLL_S = 0.004
_STOPPED_S = 30.0  # on the host's clock, without a change in the device's
_NOTICE_S = (0.02, 0.64)  # the least and the most
_DEPTH_S = (0.06, 0.48)


class SampleClock:
    """The device's own timestamps where it has them, and otherwise the host's clock.

    timed: whether the device can start bursts and captures at a stated time.
    """

    def __init__(self, device: Device, rate_hz: float, timed: bool) -> None:
        self.rate_hz, self.timed = rate_hz, timed
        self._device = device
        self._ns = Fraction(10**9) / Fraction(rate_hz)  # exact, so that a count is always one tick
        self._origin_s = time.perf_counter()
        self._notice_s, self._depth_s = _NOTICE_S[0], _DEPTH_S[0]

    def now(self) -> int:
        """The count at this moment."""
        if self.timed:
            return self.count_at(self._device("getHardwareTime"))
        return self.samples(time.perf_counter() - self._origin_s)

    def count_at(self, time_ns: int) -> int:
        """The count that is nearest to a timestamp."""
        return round(time_ns / self._ns)

    def time_ns(self, count: int) -> int:
        """The timestamp of a count."""
        return round(int(count) * self._ns)

    def samples(self, seconds: float) -> int:
        """How many samples last that long."""
        return round(seconds * self.rate_hz)

    @property
    def notice(self) -> int:
        """How many samples ahead a timed command is given, so that it arrives in time."""
        return self.samples(self._notice_s)

    @property
    def depth(self) -> int:
        """How many samples ahead a transmitter is written to, if the device has room for them."""
        return max(self.samples(self._depth_s), 2 * self.notice)

    def ran_dry(self) -> None:
        """Write twice as far ahead from now on."""
        self._depth_s = min(2 * self._depth_s, _DEPTH_S[1])

    def was_late(self) -> None:
        """Give twice the notice from now on."""
        self._notice_s = min(2 * self._notice_s, _NOTICE_S[1])

    def was_in_time(self) -> None:
        """Give less notice and depth, so that one stall does not slow everything after it."""
        self._notice_s = max(0.8 * self._notice_s, _NOTICE_S[0])
        self._depth_s = max(0.95 * self._depth_s, _DEPTH_S[0])

    def hold_back(self, count: int) -> None:
        """Correct the host's reckoning, on learning that the device is no further than `count`."""
        if not self.timed:
            self._origin_s = max(self._origin_s, time.perf_counter() - count / self.rate_hz)

    def wait(self, done: Callable[[int], bool]) -> None:
        """Return once `done` is true of the count. Raises `RadioError` if the count stands."""
        last, since = None, 0.0
        while not done(now := self.now()):
            if now != last:
                last, since = now, time.perf_counter()
            elif time.perf_counter() - since > _STOPPED_S:
                raise RadioError(f"{self._device.label}: its clock stands; check its reference")
            time.sleep(_POLL_S)

    def await_edge(self) -> bool:
        """Return True just after an edge of the pulse per second, or False if none comes."""
        began, last = self.now(), self._device("getHardwareTime", "PPS")
        latest, seen = began, False

        def done(now: int) -> bool:
            nonlocal latest, seen
            # An edge that sets the time can leave the time of the last edge as it was.
            seen = now < latest or self._device("getHardwareTime", "PPS") != last
            latest = now
            return seen or now > began + self.samples(1.1)

        self.wait(done)
        return seen

    def restart_on_edge(self) -> bool:
        """Make the next edge count 0, and wait for it. False if none comes."""
        self._device("setHardwareTime", 0, "PPS")
        return self.await_edge()


def has_running_clock(device: Device) -> bool:
    """Whether it has timestamps that run while no stream does. A LimeSDR's do not."""
    # Opening streams rewrites a B210's time, and a bladeRF counts apart for TX and RX until this.
    device("setHardwareTime", 0, "")
    first = device("getHardwareTime")
    time.sleep(_POLL_S)
    return bool(device("getHardwareTime") > first or device("hasHardwareTime", "PPS"))
