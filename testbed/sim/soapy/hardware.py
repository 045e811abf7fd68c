"""What an emulated device's tuner, transmitter and receiver have in common."""

import math
import threading
from collections import Counter

import numpy as np

from testbed.sim.air import Air
from testbed.sim.clocks import SteppedClock
from testbed.sim.soapy.models import Model


class Hardware:
    """A simulated board in a model's box: its cables, its counts in time, and its troubles.

    troubles: how many more times each is to happen: "late burst", "underflow", "short write",
        "write timeout", "late capture", "read timeout", "overflow" or "lost packet".
    reference_wired, pps_wired: whether the array's reference and its pulse per second reach it.
    ports, mixer_hz: the chosen port and the digital mixer, by direction and then by channel.
    queue_samples: what its USB buffers and its FPGA hold together.
    rx_lag: the least and the most samples by which a capture starts after its time.
    """

    def __init__(self, air: Air, clock: SteppedClock, index: int, model: Model) -> None:
        self.air, self.clock, self.model = air, clock, model
        self.board, self.serial = air.boards[index], f"SIM{index:04d}"
        self.troubles: Counter[str] = Counter()
        self.reference_wired = self.pps_wired = True
        self.ports: list[list[str]] = []
        self.mixer_hz = np.zeros((2, len(self.board.antennas)))
        self.queue_samples = 0
        self.rx_lag = (13, 48) if model.usrp else (0, 0)
        self._lags = np.random.default_rng(index)
        self._thread = threading.local()
        # For each of the host's threads: the time that it last read, and when on the wall it did.
        self._seen: dict[str, tuple[float, float | None]] = {}
        self._air_origin_s = clock.now() - air.time_s

    @property
    def turn_s(self) -> float:
        """How much time may pass between two calls of a host that is feeding."""
        return 0.002

    def happens(self, trouble: str) -> bool:
        """Whether a trouble is due, which uses it up."""
        due = self.troubles[trouble] > 0
        self.troubles[trouble] -= due
        return due

    def next_lag(self) -> int:
        """How many samples late the next capture starts, while a USRP's decimator fills."""
        return int(self._lags.integers(*self.rx_lag, endpoint=True))

    def time_s(self, count: int) -> float:
        """When the board reaches a count, on the clock."""
        return self.board.clock.time_s(count) + self._air_origin_s

    def count_at(self, time_s: float) -> int:
        """The board's count at a time on the clock."""
        return math.floor(self.board.clock.index(time_s - self._air_origin_s) + 1e-3)

    def host_count(self) -> int:
        """The count by which the calling thread's command is judged late.

        Time that passed only because other threads waited is not held against it.
        """
        seen_s = self._seen.get(self._thread.name, (self.clock.slept_to_s, None))[0]
        return self.count_at(max(seen_s, self.clock.slept_to_s))

    def mixer(self, side: int, channel: int) -> float:
        """A digital mixer's cycles per sample. Its phase restarts with every burst."""
        return float(self.mixer_hz[side, channel] / self.board.sample_rate_hz)
