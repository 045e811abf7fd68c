"""What is on the air while no transmitter changes, and how it reaches each antenna.

Transmitters that share a clock, an LO frequency and a period form a group. A group is rendered
once, as spectra, and one matrix product then gives many receivers at a time. A stream is cut into
segments, each of which is treated as one period of a signal that fades in and out.
"""

import math
import threading
from collections import Counter, deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from testbed.base.arrays import Array
from testbed.sim.board import SimBoard
from testbed.sim.emitter import Emitter
from testbed.sim.faults import Condition
from testbed.sim.rendering import Group, Medium, Rendering
from testbed.sim.signals import quick_length
from testbed.sim.timeline import Loop, SampleClock, Stream
from testbed.sim.world import World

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


class Scene:
    """Every emitter and every fault, at one moment. Any number of threads may capture from it."""

    def __init__(
        self, world: World, emitters: Sequence[Emitter], condition: Condition, loops: int
    ) -> None:
        self.medium = medium = Medium(world, condition, loops, {e.board.index for e in emitters})
        self.captures: Counter[int] = Counter()
        self.streams: dict[int, tuple[Stream, SampleClock]] = {}
        members: dict[tuple[float, float], dict[tuple[int, bool], list[Emitter]]] = {}
        for emitter in sorted(emitters, key=lambda each: each.source is None):
            kinds = members.setdefault((emitter.clock.rate_hz, emitter.offset_hz), {})
            if isinstance(source := emitter.source, Loop):
                kind = source.samples.shape[1], source.start is None
            elif source is None:  # a bare carrier fits into any group
                kind = next(iter(kinds), (64, False))
            else:
                kind, self.streams[emitter.board.index] = (0, False), (source, emitter.clock)
            kinds.setdefault(kind, []).append(emitter)
        self.sources: list[Loops | Streams] = [
            Loops(Group(medium, each), length, triggered)
            if length
            else Streams(Group(medium, each))
            for kinds in members.values()
            for (length, triggered), each in kinds.items()
        ]


class Loops:
    """A group that repeats waveforms of one length."""

    def __init__(self, group: Group, length: int, triggered: bool) -> None:
        self.group, self._length, self._triggered = group, length, triggered
        self._keep = length * len(group.antennas) <= _KEPT_SAMPLES
        self._shared: dict[tuple[int, int], Rendering] = {}
        self._lock = threading.Lock()

    def arrivals(self, window: Window, rng: np.random.Generator) -> Iterator[Arrival]:
        """What reaches a board's antennas during a window."""
        group, leakage = self.group, None
        # Phase noise does not repeat with the waveform, so enough laps are rendered for the window.
        kept = max(window.samples - _SETTLING, 1)
        length = self._length * math.ceil(kept / self._length / (1 + _OVERHANG))
        if group.world.antennas <= _SMALL_ARRAY:
            rendering = self._render(length, window, rng)
        else:
            rendering = self._shared_rendering(length, window)
        if self._triggered and window.board.triggered:
            position = window.since_trigger * group.clock.rate_hz / window.rate_hz
        else:
            position = group.clock.index(window.time_s) + (window.shift or 0)
        # On a slow link, each board sees the multipath at a moment of its own.
        heard = rendering.at(window.board, window.time_s if window.board.link.slow else None)
        if (member := group.leaking.get(window.board.index)) is not None:
            fed = group.members[member].lap(self._length, rendering.time_s, self._keep)[0]
            leakage = rendering.leakage(member, fed)
        yield Arrival(0, window.samples, window.time_s, position % length, heard, leakage)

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
        def sent(emitter: Emitter) -> tuple[Array, float]:
            delay = 0.0
            if isinstance(emitter.source, Loop) and emitter.source.start is not None:
                delay = emitter.source.start + self.group.clock.at_zero - emitter.clock.at_zero
            return emitter.lap(self._length, window.time_s, self._keep)[1], delay % self._length

        members = map(sent, self.group.members)
        return Rendering(self.group, members, length, window.time_s, window.history, rng)


class _Segment(NamedTuple):
    first: int  # on the group's clock
    end: int
    rendering: Rendering
    fed: list[Array]


class Streams:
    """A group that sends streams, which are rendered a segment at a time."""

    def __init__(self, group: Group) -> None:
        self.group, self._lock = group, threading.Lock()
        kept = max(_KEPT_SAMPLES // (_SEGMENT * len(group.antennas)), 1)
        self._segments: deque[_Segment] = deque(maxlen=kept)

    def arrivals(self, window: Window, rng: np.random.Generator) -> Iterator[Arrival]:
        """What reaches a board's antennas during a window, in consecutive pieces."""
        clock, start_s = self.group.clock, window.stream_time_s
        start, step = clock.index(start_s), clock.rate_hz / window.rate_hz
        last, done = math.floor(start + (window.samples - 1) * step), 0
        member = self.group.leaking.get(window.board.index)
        while done < window.samples:
            position = start + done * step
            first, end, rendering, fed = self._segment(math.floor(position), last + 1, window, rng)
            until = min(max(math.ceil((end - start) / step), done + 1), window.samples)
            leakage = None if member is None else rendering.leakage(member, fed[member])
            time_s, heard = start_s + done / window.rate_hz, rendering.at(window.board)
            yield Arrival(done, until, time_s, position - first + MARGIN, heard, leakage)
            done = until

    def _segment(self, first: int, end: int, window: Window, rng: np.random.Generator) -> _Segment:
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

    def _render(self, first: int, end: int, window: Window, rng: np.random.Generator) -> _Segment:
        clock, count = self.group.clock, end - first + 2 * MARGIN
        length, time_s = quick_length(count), clock.time_s((first + end) / 2)
        fed, sent = [], []
        for emitter in self.group.members:
            begin, late = divmod(first - MARGIN + emitter.clock.at_zero - clock.at_zero, 1)
            dac = np.zeros((len(emitter.board.antennas), length), np.complex64)
            keyed = None
            if stream := window.streams.get(emitter.board.index):
                dac[:, :count], keyed = stream.read(int(begin), count)
                dac[:, : len(_FADE)] *= _FADE
                dac[:, count - len(_FADE) : count] *= _FADE[::-1]
            if keyed is not None:
                keyed = np.pad(keyed, [(0, 0), (0, length - count)], "edge")
            before, after = emitter.amplified(emitter.feed(dac, keyed, time_s))
            fed.append(before)
            sent.append((after, -late))
        rendering = Rendering(self.group, sent, length, time_s, window.history, rng)
        return _Segment(first, end, rendering, fed)
