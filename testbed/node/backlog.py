"""A stream's samples, held in the messages that they came in."""

from collections import deque

import numpy as np

from testbed.base.arrays import Array

HISTORY = 512  # more input samples than any TX path remembers
_SMALL = 2**14  # samples of all antennas; copying fewer costs less than a call of the TX path


class Backlog:
    """The `waiting` items that are to be sent, after `history` that have been; zeros at first."""

    def __init__(self, antennas: int, history: int = HISTORY) -> None:
        self._antennas, self._history, self.waiting = antennas, history, 0
        self._pieces = deque([np.zeros((history, antennas), np.complex64)])

    def append(self, items: Array) -> None:
        """Adds (items, antennas) samples, without copying them."""
        if len(items):
            self._pieces.append(items)
            self.waiting += len(items)

    def blocks(self, start: int, stop: int) -> list[Array]:
        """Items `start` to `stop` as consecutive (antennas, N) blocks.

        Item 0 is the first that waits, and zeros follow the last. Large messages are not copied.
        """
        runs: list[list[Array]] = [[]]
        at, size = -self._history, 0
        for piece in self._pieces:
            if at >= stop:
                break
            if at + len(piece) > start:
                part = piece[max(start - at, 0) : stop - at]
                if part.size >= _SMALL or size >= _SMALL:
                    runs.append([])
                runs[-1].append(part)
                size = part.size
            at += len(piece)
        if stop > max(at, start):
            runs.append([np.zeros((stop - max(at, start), self._antennas), np.complex64)])
        return [(run[0] if len(run) == 1 else np.concatenate(run)).T for run in runs if run]

    def drop(self, count: int) -> None:
        """Marks the first `count` waiting items as sent."""
        self.waiting -= count
        while count >= len(self._pieces[0]):
            count -= len(self._pieces.popleft())
        self._pieces[0] = self._pieces[0][count:]
