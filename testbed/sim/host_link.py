"""The link between the host and a simulated or emulated board: its delays and its first samples."""

from dataclasses import dataclass, field

import numpy as np

from testbed.base.arrays import Array
from testbed.config.simulator import Simulator

MOST_SKEW_S = 0.02  # between the starts of two boards' captures, on a slow link
# The answers that the AD9361 driver awaits in each call, as counted on emulated boards: a fixed
# number, and so many more for each channel.
ROUND_TRIPS = {
    "status": (30, 20),
    "configure": (120, 95),
    "play": (7, 3.25),
    "write": (3, 0),
    "capture": (6, 0),
    "ping": (1, 0),
    "mute": (2, 1.25),
    "power_down": (6, 6.5),
}


class HostLink:
    """One board's link. Hold the air's lock for every call.

    drops: how often the board has ended every connection.
    """

    def __init__(self, sim: Simulator, channels: int, rng: np.random.Generator) -> None:
        self._sim, self._channels, self._rng = sim, channels, rng
        self.slow = bool(sim.round_trip_s or sim.capture_delay_s or sim.link_rate_hz)
        self.drops = 0
        self._left = np.zeros((channels, sim.unsettled_samples), np.complex64)

    def duration_s(self, call: str, samples: int = 0) -> float:
        """How long a radio call takes, if it moves so many samples of each channel."""
        sim, (fixed, each) = self._sim, ROUND_TRIPS[call]
        moving_s = samples * self._channels / sim.link_rate_hz if sim.link_rate_hz else 0.0
        capturing_s = sim.capture_delay_s if call == "capture" else 0.0
        return (fixed + each * self._channels) * sim.round_trip_s + moving_s + capturing_s

    def skew_s(self) -> float:
        """How much later than the earliest possible moment the next capture begins."""
        most_s = min(self._sim.capture_delay_s + 4 * self._sim.round_trip_s, MOST_SKEW_S)
        return float(self._rng.uniform(0, most_s)) if most_s else 0.0

    def unsettle(self, y: Array) -> Array:
        """Spoil the first `unsettled_samples` of a (channels, N) capture, in place.

        They become zeros, or the end of the capture before.
        """
        count = min(self._sim.unsettled_samples, y.shape[1])
        first = self._left[:, :count].copy()
        if count and self._sim.unsettled == "stale":
            self._left[:, :count] = y[:, -count:]
        y[:, :count] = first
        return y


@dataclass
class Round:
    """Calls that a host makes side by side, one on each board, where time passes only in waits.

    Such a clock cannot tell calls that overlap from calls in turn. So a call belongs to the round
    in hand unless its board has had its turn, it is of another kind, or time has passed since.
    """

    kind: str = ""
    start_s: float = 0.0
    end_s: float = 0.0
    boards: set[int] = field(default_factory=set)

    def join(self, board: int, call: str, now_s: float, duration_s: float) -> float:
        """The air time at which a call began."""
        kind = "play" if call == "mute" else call  # some boards fall silent as others begin
        if board in self.boards or kind != self.kind or now_s > self.end_s + 1e-9:
            self.kind, self.start_s, self.boards = kind, now_s, set()
        self.boards.add(board)
        self.end_s = max(self.end_s, self.start_s + duration_s)
        return self.start_s
