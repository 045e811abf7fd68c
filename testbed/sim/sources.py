"""How waveforms and streams reach each antenna during a capture.

Transmitters that share a clock, an LO frequency and a period form a group. A group is rendered
once, as spectra, and one matrix product then gives many receivers at a time. A stream is cut into
segments, each of which is treated as one period of a signal that fades in and out.
"""

import math
import threading
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from testbed.base.arrays import Array
from testbed.sim.board import SimBoard
from testbed.sim.emitter import Emitter
from testbed.sim.rendering import Group, Rendering
from testbed.sim.signals import quick_length, resample, transform
from testbed.sim.timeline import Loop, Stream

MARGIN = 96  # samples of a stream that are rendered on each side of those that are heard
_FADE = (np.sin(np.linspace(0, np.pi / 2, 64)) ** 2).astype(np.float32)
_SEGMENT = 32768 - 2 * MARGIN
_SMALL_ARRAY = 16  # up to so many antennas, each board hears TX phase noise of its own moment
_KEPT_SAMPLES = 2**22  # the most that a group keeps for later captures, over all its antennas
_OVERHANG = 1 / 16  # a window may be this much longer than what is rendered for it
_SETTLING = 1024  # and so many samples more, which a node leaves out
_FRESH_S = 0.5  # how long a large array's rendering serves boards that have not yet captured


@dataclass(frozen=True, eq=False)
class Window:
    """The samples that one board takes.

    time_s: the air time of the first.
    shift: for an untimed capture, how many samples later it really starts; otherwise None.
    since_trigger: the first's place in its capture.
    repeat: how many captures this board has already taken of the scene.
    streams: by board, what is needed of each stream.
    """

    board: SimBoard
    time_s: float
    samples: int
    rate_hz: float
    shift: float | None
    since_trigger: int
    repeat: int
    streams: dict[int, Stream]
    past: bool  # whether it had ended when it was asked for, so that others may reuse it

    @property
    def history(self) -> int:
        """Untimed captures lie far apart in time, so each has a wander of its own."""
        return 0 if self.shift is None else self.repeat

    @property
    def stream_time_s(self) -> float:
        """Where it falls in streams: an untimed capture takes 2 to 4 ms to start."""
        return self.time_s + (0 if self.shift is None else 2e-3 + self.shift / self.rate_hz % 2e-3)


class Arrival(NamedTuple):
    """Part of a window: samples `first` to `end` are a periodic signal from `position` on."""

    first: int
    end: int
    time_s: float  # the air time of sample `first`
    position: float  # in the transmitters' samples
    spectra: Array  # (channels, N) at the antenna ports; the receiver may write to it
    leakage: Array | None  # what passes within the board, at every (N / its length)th bin


class Source(Protocol):
    """Signals on the sample clock and the carrier of `group`."""

    group: Group

    def arrivals(self, window: Window, rng: np.random.Generator) -> Iterator[Arrival]:
        """What reaches a board's antennas during a window, in consecutive pieces."""


class Drive(NamedTuple):
    """(channels, N) samples that enter an emitter's amplifiers, and how many samples late."""

    samples: Array
    late: float


def fade(x: Array) -> None:
    """Fade (rows, N) samples in and out within `MARGIN`, in place."""
    x[:, : len(_FADE)] *= _FADE
    x[:, -len(_FADE) :] *= _FADE[::-1]


class Loops:
    """A group that repeats waveforms of one length."""

    def __init__(self, group: Group, length: int, triggered: bool) -> None:
        self.group, self.length, self.triggered = group, length, triggered
        self._keep = length * len(group.antennas) <= _KEPT_SAMPLES
        self._shared: dict[tuple[int, int], Rendering] = {}
        self._lock = threading.Lock()

    def arrivals(self, window: Window, rng: np.random.Generator) -> Iterator[Arrival]:
        """What reaches a board's antennas during a window."""
        group, leakage = self.group, None
        # Phase noise does not repeat with the waveform, so enough laps are rendered for the window.
        kept = max(window.samples - _SETTLING, 1)
        length = self.length * math.ceil(kept / self.length / (1 + _OVERHANG))
        if group.world.antennas <= _SMALL_ARRAY:
            rendering = self._render(length, window, rng)
        else:
            rendering = self._shared_rendering(length, window)
        # On a slow link, each board sees the multipath at a moment of its own.
        heard = rendering.at(window.board, window.time_s if window.board.link.slow else None)
        if (member := group.leaking.get(window.board.index)) is not None:
            fed = group.members[member].lap(self.length, rendering.time_s, self._keep)[0]
            leakage = rendering.leakage(member, fed)
        position = self.position(window) % length
        yield Arrival(0, window.samples, window.time_s, position, heard, leakage)

    def position(self, window: Window) -> float:
        """The count on the group's clock that a window begins with."""
        if self.triggered and window.board.triggered:
            return window.since_trigger * self.group.clock.rate_hz / window.rate_hz
        return self.group.clock.index(window.time_s) + (window.shift or 0)

    def periods(self, time_s: float) -> list[Drive]:
        """One period for each member, from count 0 of the group's clock."""
        return [
            Drive(each.lap(self.length, time_s, self._keep)[0], self._delay(each))
            for each in self.group.members
        ]

    def drives(self, window: Window, after_s: float, count: int, rate_hz: float) -> list[Drive]:
        """For each member, `count` samples at `rate_hz` from `after_s` after a window begins."""
        own_hz, drives = self.group.clock.rate_hz, []
        for period, delay in self.periods(window.time_s):
            first, part = divmod(
                (self.position(window) - delay + after_s * own_hz) % self.length, 1
            )
            if own_hz == rate_hz:
                samples = period.take(np.arange(count) + int(first), axis=1, mode="wrap")
            else:
                spectra = transform(np.roll(period, -int(first), axis=1))
                samples = resample(spectra, own_hz / rate_hz, count)
            drives.append(Drive(samples, -part))
        return drives

    def _delay(self, emitter: Emitter) -> float:
        """The count on the group's clock at which a member's waveform begins."""
        if not isinstance(emitter.source, Loop) or emitter.source.start is None:
            return 0.0
        return (
            emitter.source.start + self.group.clock.at_zero - emitter.clock.at_zero
        ) % self.length

    def _shared_rendering(self, length: int, window: Window) -> Rendering:
        group, key = self.group, (length, window.repeat)
        with self._lock:
            rendering = self._shared.get(key)
            if rendering is None or abs(rendering.time_s - window.time_s) > _FRESH_S:
                kept = min(_KEPT_SAMPLES // (length * len(group.antennas)), 4)
                self._shared = dict(list(self._shared.items())[-kept:] if kept else ())
                seed = [group.world.sim.seed, 5, group.medium.loops, window.repeat]
                rng = np.random.default_rng([*seed, group.antennas[0]])
                rendering = self._shared[key] = self._render(length, window, rng)
            return rendering

    def _render(self, length: int, window: Window, rng: np.random.Generator) -> Rendering:
        members = (
            (each.lap(self.length, window.time_s, self._keep)[1], self._delay(each))
            for each in self.group.members
        )
        return Rendering(self.group, members, length, window.time_s, window.history, rng)


class Segment(NamedTuple):
    """Counts `first` to `end` of a group's clock, rendered with `MARGIN` more on each side."""

    first: int
    end: int
    at: Callable[[SimBoard], tuple[Array, Array | None]]  # an `Arrival`'s spectra and leakage


class Segmented(ABC):
    """A source of so many `antennas` that does not repeat, and is rendered a segment at a time."""

    def __init__(self, group: Group, antennas: int) -> None:
        self.group, self._lock = group, threading.Lock()
        kept = max(_KEPT_SAMPLES // (_SEGMENT * antennas), 1)
        self._segments: deque[Segment] = deque(maxlen=kept)

    def _pieces(
        self, window: Window, start_s: float, rng: np.random.Generator
    ) -> Iterator[Arrival]:
        clock = self.group.clock
        start, step = clock.index(start_s), clock.rate_hz / window.rate_hz
        last, done = math.floor(start + (window.samples - 1) * step), 0
        while done < window.samples:
            position = start + done * step
            first, end, at = self._segment(math.floor(position), last + 1, window, rng)
            until = min(max(math.ceil((end - start) / step), done + 1), window.samples)
            time_s = start_s + done / window.rate_hz
            yield Arrival(done, until, time_s, position - first + MARGIN, *at(window.board))
            done = until

    def _segment(self, first: int, end: int, window: Window, rng: np.random.Generator) -> Segment:
        """One that holds count `first`: rendered for another board, or else now."""
        if not window.past:
            return self._render(first, min(end, first + _SEGMENT), window, rng)
        with self._lock:
            for segment in self._segments:
                if segment.first <= first < segment.end:
                    return segment
            later = [segment.first for segment in self._segments if segment.first > first]
            wanted = min([end, *later]) - first
            count = math.ceil(wanted / math.ceil(wanted / _SEGMENT))
            self._segments.append(self._render(first, first + count, window, rng))
            return self._segments[-1]

    @abstractmethod
    def _render(self, first: int, end: int, window: Window, rng: np.random.Generator) -> Segment:
        """Counts `first` to `end` of the group's clock."""


class Streams(Segmented):
    """A group that sends streams."""

    def __init__(self, group: Group) -> None:
        super().__init__(group, len(group.antennas))

    def arrivals(self, window: Window, rng: np.random.Generator) -> Iterator[Arrival]:
        """What reaches a board's antennas during a window, in consecutive pieces."""
        return self._pieces(window, window.stream_time_s, rng)

    def drives(self, window: Window, after_s: float, count: int, rate_hz: float) -> list[Drive]:
        """As `Loops.drives`."""
        drives, step = [], self.group.clock.rate_hz / rate_hz
        for emitter in self.group.members:
            clock = emitter.clock
            first, part = divmod(clock.index(window.time_s) + after_s * clock.rate_hz, 1)
            fed = _feed(emitter, int(first), math.ceil(count * step), window, window.time_s)
            samples = fed[:, :count] if step == 1 else resample(transform(fed), step, count)
            drives.append(Drive(samples, -part))
        return drives

    def _render(self, first: int, end: int, window: Window, rng: np.random.Generator) -> Segment:
        clock, count = self.group.clock, end - first + 2 * MARGIN
        length, time_s = quick_length(count), clock.time_s((first + end) / 2)
        fed, sent = [], []
        for emitter in self.group.members:
            begin, late = divmod(first - MARGIN + emitter.clock.at_zero - clock.at_zero, 1)
            before, after = emitter.amplified(_feed(emitter, int(begin), count, window, time_s))
            fed.append(before)
            sent.append((after, -late))
        rendering = Rendering(self.group, sent, length, time_s, window.history, rng)
        leaking = self.group.leaking

        def at(board: SimBoard) -> tuple[Array, Array | None]:
            member = leaking.get(board.index)
            leakage = None if member is None else rendering.leakage(member, fed[member])
            return rendering.at(board), leakage

        return Segment(first, end, at)


def _feed(emitter: Emitter, first: int, count: int, window: Window, time_s: float) -> Array:
    """What enters the amplifiers for part of a stream, faded and padded to a quick length."""
    dac, keyed = np.zeros((len(emitter.board.antennas), quick_length(count)), np.complex64), None
    if stream := window.streams.get(emitter.board.index):
        dac[:, :count], keyed = stream.read(first, count)
        fade(dac[:, :count])
    if keyed is not None:
        keyed = np.pad(keyed, [(0, 0), (0, dac.shape[1] - count)], "edge")
    return emitter.feed(dac, keyed, time_s)
