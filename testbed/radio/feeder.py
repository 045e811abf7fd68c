"""Keeps a TX stream unbroken from a thread, and knows where in it the DAC is."""

import math
import threading
import time
from collections import deque
from collections.abc import Callable

from testbed.base.arrays import Array
from testbed.base.errors import RadioError
from testbed.radio.schedule import Schedule
from testbed.radio.timed import Count

QUEUED_BLOCKS = 6
_BLOCK_S = 0.06
_LONGEST_BLOCK = 2**19
_TRACKED_PUSHES = 32


def block_length(rate_hz: float, stretch: int) -> int:
    """Samples in a block of the stream: a power of two that lasts about `stretch` × 60 ms."""
    return min(2 ** round(math.log2(stretch * _BLOCK_S * rate_hz)), _LONGEST_BLOCK)


class Feeder:
    """Count 0 is the stream's first sample. `push` sends one block, and waits for room."""

    def __init__(
        self, schedule: Schedule, push: Callable[[Array], None], block: int, rate_hz: float
    ) -> None:
        self.schedule = schedule
        self._push, self._block, self._rate_hz = push, block, rate_hz
        self._origin_s = 0.0  # when count 0 left, by the host's clock, had it never run dry
        self._underflows = self._lost = self._told = 0
        self.ran_dry = False  # since the stream was under way
        self._error: BaseException | None = None
        self._primed, self._stopping = threading.Event(), False
        self._thread = threading.Thread(target=self._run, name="tx-stream", daemon=True)

    def start(self) -> None:
        """Return once the DAC is running, with blocks queued behind it."""
        self._thread.start()
        self._primed.wait()

    def count(self, flagged: bool) -> Count:
        """Where the stream is. `flagged` is the FPGA's underflow flag since last time."""
        if self._error:
            raise self._error
        if flagged and self._underflows == self._told:
            self._underflows += 1
        self.ran_dry |= flagged
        self._told = self._underflows
        taken = self.schedule.earliest
        now = min(round((time.monotonic() - self._origin_s) * self._rate_hz), taken)
        return Count(now, taken + self._block, self._underflows, self._lost)

    def stop(self) -> None:
        """Wait for the block that is on its way, and send no more."""
        self._stopping = True
        if self._thread.is_alive():
            self._thread.join()

    def _run(self) -> None:
        leads: deque[float] = deque(maxlen=_TRACKED_PUSHES)
        try:
            while not self._stopping:
                first = self.schedule.earliest
                self._push(self.schedule.take(self._block))
                self._note(first, leads)
                if first >= 2 * self._block:
                    self._primed.set()
        except RadioError as error:
            self._error = error
        except Exception as error:
            self._error = RadioError(f"the TX stream has failed: {error!r}")
        finally:
            self._primed.set()

    def _note(self, first: int, leads: deque[float]) -> None:
        """Follow the DAC from when the block that starts at count `first` was taken in."""
        now_s = time.monotonic()
        if first == 0:
            self._origin_s = now_s
        lead = first - (now_s - self._origin_s) * self._rate_hz
        if lead < 0:  # the block came after its time, and all that follows is that much later
            self._underflows, self._lost = self._underflows + 1, self._lost + math.ceil(-lead)
            self._origin_s -= lead / self._rate_hz
            self.ran_dry |= self._primed.is_set()
            leads.clear()
            return
        if (excess := lead - (QUEUED_BLOCKS + 2) * self._block) > 0:  # its queue has no end
            time.sleep(excess / self._rate_hz)
        # A full queue takes a block just as another ends, so the longest lead is whole blocks.
        # What is left over is the drift of the host's clock from the board's.
        leads.append(lead)
        if len(leads) == _TRACKED_PUSHES:
            self._origin_s -= math.remainder(max(leads), self._block) / self._rate_hz
            leads.clear()
