"""How long a board's link takes, as measured, so that timeouts can follow it."""

from collections import deque

_ASSUMED_BYTES_PER_S = 1e6  # until a transfer has been timed; USB 2 carries 20 times that
_SHORTEST_BYTES = 2**14  # a shorter transfer tells of the round trip, and not of the rate


class Pace:
    """It outlives a connection, so that a board which was only slow is given longer next time."""

    def __init__(self) -> None:
        self._transfers: deque[tuple[int, float]] = deque(maxlen=3)

    def note(self, size: int, seconds: float, finished: bool = True) -> None:
        """Take in how long `size` bytes took, or after how long they had still not arrived."""
        if not finished:
            self._transfers.clear()
        if size >= _SHORTEST_BYTES or not finished:
            self._transfers.append((max(size, _SHORTEST_BYTES), seconds))

    def expected_s(self, size: int) -> float:
        """How long `size` bytes should take: the best of the last three, so no stall counts.

        Part of a transfer's time is fixed, so a shorter one is not expected to be quicker.
        """
        scaled = (seconds * max(size / timed, 1) for timed, seconds in self._transfers)
        return min(scaled, default=size / _ASSUMED_BYTES_PER_S)
