"""An output of the TDD engine through time, and a cyclic buffer that waits for it at every lap."""

import math
from dataclasses import dataclass, replace

import numpy as np

from testbed.base.arrays import Array

_MOST_LAPS = 4096


@dataclass(frozen=True)
class Gate:
    """A level that rests at `idle`, and is inverted for `width` ticks in every `frame`.

    The first pulse begins at tick `begin`, and there is none from tick `until` on.
    """

    idle: bool
    ticks_per_sample: int = 1
    begin: float = math.inf
    frame: int = 1
    width: int = 0
    until: float = math.inf

    @property
    def always(self) -> bool:
        """Whether it is high for good, once it has been high."""
        if self.idle:
            return not self.width or self.begin == math.inf
        return self.width == self.frame and self.until == math.inf

    def next_high(self, count: int) -> int | None:
        """The first sample from `count` on at which a transfer can start; None if none is due."""
        tick: float = count * self.ticks_per_sample
        if not self.width or self.begin == math.inf or tick >= self.until:
            return count if self.idle else None
        if tick < self.begin:
            tick = tick if self.idle else self.begin
        elif (place := (tick - self.begin) % self.frame) < self.width:
            if self.idle:
                tick = self.until if self.width == self.frame else tick + self.width - place
        elif not self.idle:
            tick += self.frame - place
        if tick >= self.until:
            tick = self.until if self.idle else math.inf
        return None if tick == math.inf else math.ceil(tick / self.ticks_per_sample)

    def next_edge(self, tick: float) -> float:
        """The tick of the first rising edge from `tick` on; infinite if there is none."""
        steady = self.width == self.frame
        if not self.width or self.begin == math.inf or (steady and self.idle):
            return math.inf
        first = self.begin + self.width * self.idle
        laps = max(math.ceil((tick - first) / self.frame), 0)
        edge = first + laps * self.frame
        return math.inf if edge >= self.until or (steady and laps) else edge


class Laps:
    """A `Stream` of (channels, N) samples, sent whenever the gate allows from `first` on."""

    def __init__(self, samples: Array, gate: Gate, first: int) -> None:
        self.samples, self._first, length = samples, first, samples.shape[1]
        self._end = math.inf if gate.idle else gate.until / gate.ticks_per_sample
        self._sounding = np.asarray(samples.any(axis=1))
        endless = replace(gate, until=math.inf)
        starts, seen = [first], {}
        # Laps fall into a cycle once one starts at the same place in the frame as an earlier one.
        while (place := starts[-1] * gate.ticks_per_sample % gate.frame) not in seen:
            seen[place] = len(starts) - 1
            following = endless.next_high(starts[-1] + length)
            if following is None:
                self._end = starts[-1] + 1
            starts.append(starts[-1] + length if following is None else following)
            if following is None or len(starts) > _MOST_LAPS:
                seen[place := -1] = 0
                break
        self._before, self._cycle = starts[: seen[place]], starts[seen[place] : -1]
        self._period = starts[-1] - self._cycle[0]

    def starts(self, first: int, end: int) -> list[int]:
        """Where the laps that overlap these counts begin."""
        low, period = first - self.samples.shape[1], self._period
        rounds = range(
            max((low - self._cycle[0]) // period, 0), (end - self._cycle[0]) // period + 1
        )
        every = [*self._before, *(at + k * period for k in rounds for at in self._cycle)]
        return [at for at in every if low < at < min(end, self._end)]

    def read(self, first: int, count: int) -> tuple[Array, None]:
        """See `Stream.read`."""
        out = np.zeros((len(self.samples), count), np.complex64)
        for at in self.starts(first, first + count):
            low, high = max(at, first), min(at + self.samples.shape[1], first + count)
            out[:, low - first : high - first] = self.samples[:, low - at : high - at]
        return out, None

    def sounding(self, now: int) -> Array:
        """See `Stream.sounding`. The gaps between laps, and the wait for the first, count too."""
        return self._sounding & (now < self._end + self.samples.shape[1])

    def between(self, first: int, end: int) -> "Laps":
        """See `Stream.between`."""
        return self
