"""The boards' RX streams, once they have been placed in time."""

import math
from collections.abc import Callable

import numpy as np

from testbed.base.arrays import Array
from testbed.base.clock import Clock
from testbed.base.errors import NodeError
from testbed.node import timed_messages as t
from testbed.node.messages import from_frame
from testbed.radio.inflow import Origin
from testbed.session.timing.members import Members

_QUIET_S = 0.01  # between muting and the first sample, for the filters and the host's estimate


class Receivers:
    """Making it mutes the transmitters. Index 0 is the first instant after that.

    Boards on one reference stay in step for as long as none loses a sample, which each one's
    driver has to prove. Calls raise `Unaligned` once a driver cannot.

    rx: each member antenna's count in its board's stream at one instant, with its fraction.
    used: is called with every read.
    present: the index that was reaching the antennas at the last call.
    doubts: why a gap could go unseen, for each board on which one could.
    readers: how many `Reception`s have taken these streams up, and not closed.
    """

    def __init__(self, members: Members, rx: Array, clock: Clock, used: Callable[[], None]) -> None:
        self.members, self._starts, self._clock, self._used = members, rx, clock, used
        self.readers = 0
        members.ask(t.Call(step="stop_sending"))
        quiet = round(_QUIET_S * members.rate_hz) + members.config.timing.settling_samples
        outcome = members.ask(t.Call(step="arrival"))[0]
        self._starts = rx + self._index(outcome) + quiet
        self._origin = Origin(-quiet, clock.now(), members.rate_hz)
        self._note(outcome)

    def look(self) -> None:
        """Bring `present` up to date."""
        self._note(self.members.ask(t.Call(step="arrival"))[0])

    def read(self, index: int, samples: int) -> Array | None:
        """(M, samples) complex64 from an index on, with zeros for antennas that are not members.

        It waits for them. None means that they are gone, but that later ones can be read.
        """
        members = self.members
        step = t.Read(starts=members.by_antenna(self._starts), index=index, samples=samples)
        outcome, replies = members.ask(step)
        self._note(outcome)
        if not all(frame for _, frame in replies):
            return None
        y = np.zeros((members.config.antennas, samples), np.complex64)
        for antennas, frame in replies:
            if len(frame) != 8 * len(antennas) * samples:
                raise NodeError("a node sent samples that were not asked for")
            y[antennas] = from_frame(frame, len(antennas))
        return y

    def time_s(self, index: int) -> float:
        """When an index reached the antennas, on the session's clock."""
        return self._origin.time_s(index)

    def _note(self, outcome: t.Outcome) -> None:
        self.present = self._index(outcome)
        self.doubts = [each.doubt for each in outcome.arrivals.values() if each.doubt]
        self._origin.note(self.present, self._clock.now())
        self._used()

    def _index(self, outcome: t.Outcome) -> int:
        now = np.array([outcome.arrivals[board].now for board in self.members.board])
        return math.ceil(np.max(now - self._starts))
