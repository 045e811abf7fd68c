"""What is on the air while no transmitter changes, and how it reaches each antenna.

Transmitters that share a clock, an LO frequency and a period form a group. A group is rendered
once, as spectra, and one matrix product then gives many receivers at a time. A stream is cut into
segments, each of which is treated as one period of a signal that fades in and out.
"""

import math
import threading
import weakref
from collections import Counter, deque
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from testbed.base.arrays import Array
from testbed.sim.board import SimBoard
from testbed.sim.emitter import Emitter
from testbed.sim.faults import Condition
from testbed.sim.rendering import Rendering
from testbed.sim.signals import quick_length
from testbed.sim.timeline import Loop, SampleClock, Stream
from testbed.sim.window import Arrival, Window
from testbed.sim.world import WANDER_S, World

MARGIN = 96  # samples of a stream that are rendered on each side of those that are heard
_FADE = (np.sin(np.linspace(0, np.pi / 2, 64)) ** 2).astype(np.float32)
_SEGMENT = 32768 - 2 * MARGIN
_SMALL_ARRAY = 16  # up to so many antennas, each board hears TX phase noise of its own moment
_BATCH = 128  # receivers in one matrix product
_KEPT_SAMPLES = 2**22  # the most that a group keeps for later captures, over all its antennas
_OVERHANG = 1 / 16  # a window may be this much longer than what is rendered for it
_FRESH_S = 0.5  # how long a large array's rendering serves boards that have not yet captured


class Scene:
    """Every emitter and every fault, at one moment. Any number of threads may listen to it.

    loops: how many waveforms have been started. Loading one takes a real board long enough for
        the PLLs to wander anew, however little time passes on the air's clock.
    """

    def __init__(
        self, world: World, emitters: Sequence[Emitter], condition: Condition, loops: int
    ) -> None:
        self.world, self.condition, self.loops = world, condition, loops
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
        self.groups: list[Group] = [
            _Loops(self, group, length, triggered) if length else _Streams(self, group)
            for kinds in members.values()
            for (length, triggered), group in kinds.items()
        ]

    def wander(self, side: str, antennas: Array, time_s: float, history: int) -> Array | float:
        """The phase of these antennas' "tx" or "rx" PLLs about its mean, in radians."""
        return self.world.wander(side, antennas, time_s + WANDER_S * self.loops, history)

    @cached_property
    def batches(self) -> dict[int, list[SimBoard]]:
        """For each board, those that are mixed with it. Senders seldom listen, so they go apart."""
        sending = {e.board.index for group in self.groups for e in group.members}
        batches: dict[int, list[SimBoard]] = {}
        for sends in (False, True):
            batch: list[SimBoard] = []
            size = 0
            for board in self.world.boards:
                if (board.index in sending) == sends:
                    if size >= _BATCH:
                        batch, size = [], 0
                    batch.append(board)
                    size += len(board.antennas)
                    batches[board.index] = batch
        return batches


class Group:
    """Emitters with one sample rate and one LO frequency."""

    streams = False

    def __init__(self, scene: Scene, members: list[Emitter]) -> None:
        # The scene holds its groups, so a strong reference back would keep their memory alive.
        self.scene: Scene = weakref.proxy(scene)
        self.members, first = members, members[0]
        self.clock, self.offset_hz = first.clock, first.offset_hz
        self.nominal_rate_hz = first.nominal_rate_hz
        self.antennas = np.concatenate([each.antennas for each in members])
        self.phase = np.concatenate([each.phase for each in members])
        edges = np.cumsum([0, *(len(each.antennas) for each in members)]).tolist()
        self.rows = [slice(edges[i], edges[i + 1]) for i in range(len(members))]
        self.member_of = {each.board.index: i for i, each in enumerate(members)}
        self._lock = threading.Lock()

    def arrivals(self, window: Window, rng: np.random.Generator) -> Iterator[Arrival]:
        """What reaches a board's antennas during a window, in consecutive parts."""
        raise NotImplementedError

    def series(self, boards: Sequence[SimBoard], time_s: float) -> Array:
        """The links from the group to these boards, with their faults, as `Coupling.series`."""
        rx = np.concatenate([board.antennas for board in boards])
        ports, gain = self.scene.condition.links(rx, self.antennas)
        series = self.scene.world.coupling.series(rx, ports, self.nominal_rate_hz, time_s)
        return series if gain is None else series * gain


class _Loops(Group):
    def __init__(self, scene: Scene, members: list[Emitter], length: int, triggered: bool) -> None:
        super().__init__(scene, members)
        self._length, self._triggered = length, triggered
        self._keep = length * len(self.antennas) <= _KEPT_SAMPLES
        self._shared: dict[tuple[int, int], Rendering] = {}

    def arrivals(self, window: Window, rng: np.random.Generator) -> Iterator[Arrival]:
        # Phase noise does not repeat with the waveform, so enough laps are rendered for the window.
        length = self._length * math.ceil(window.samples / self._length / (1 + _OVERHANG))
        if self.scene.world.antennas <= _SMALL_ARRAY:
            rendering = self._render(length, window, rng)
        else:
            rendering = self._shared_rendering(length, window)
        if self._triggered and window.board.triggered:
            position = window.since_trigger * self.clock.rate_hz / window.rate_hz
        else:
            position = self.clock.index(window.time_s) + (window.shift or 0)
        heard = rendering.at(self, window.board)
        member, leakage = self.member_of.get(window.board.index), None
        if member is not None and self.scene.world.coupling.leakage[0, 0]:
            fed = self.members[member].lap(self._length, rendering.time_s, self._keep)[0]
            leakage = rendering.leakage(self, member, fed)
        yield Arrival(0, window.samples, position % length, heard, leakage)

    def _shared_rendering(self, length: int, window: Window) -> Rendering:
        with self._lock:
            key = length, window.repeat
            rendering = self._shared.get(key)
            if rendering is None or abs(rendering.time_s - window.time_s) > _FRESH_S:
                room = _KEPT_SAMPLES // (length * len(self.antennas))
                self._shared = dict(list(self._shared.items())[-min(room, 4) :] if room else ())
                seed = [self.scene.world.sim.seed, 5, self.scene.loops, window.repeat]
                rng = np.random.default_rng([*seed, self.antennas[0]])
                rendering = self._shared[key] = self._render(length, window, rng)
            return rendering

    def _render(self, length: int, window: Window, rng: np.random.Generator) -> Rendering:
        rendering = Rendering(self, length, window.time_s, window.history)
        for member, emitter in enumerate(self.members):
            delay = 0.0
            if isinstance(emitter.source, Loop) and emitter.source.start is not None:
                delay = emitter.source.start + self.clock.at_zero - emitter.clock.at_zero
            sent = emitter.lap(self._length, window.time_s, self._keep)[1]
            rendering.add(self, member, sent, delay % self._length, rng)
        return rendering.finish(self)


class _Segment(NamedTuple):
    first: int  # on the group's clock
    end: int
    rendering: Rendering
    fed: list[Array]


class _Streams(Group):
    streams = True

    def __init__(self, scene: Scene, members: list[Emitter]) -> None:
        super().__init__(scene, members)
        self._segments: deque[_Segment] = deque(
            maxlen=max(_KEPT_SAMPLES // (_SEGMENT * len(self.antennas)), 1)
        )

    def arrivals(self, window: Window, rng: np.random.Generator) -> Iterator[Arrival]:
        start, step = self.clock.index(window.stream_time_s), self.clock.rate_hz / window.rate_hz
        last, done = math.floor(start + (window.samples - 1) * step), 0
        member = self.member_of.get(window.board.index)
        while done < window.samples:
            position = start + done * step
            segment = self._segment(math.floor(position), last + 1, window, rng)
            end = min(max(math.ceil((segment.end - start) / step), done + 1), window.samples)
            leakage = None
            if member is not None and self.scene.world.coupling.leakage[0, 0]:
                leakage = segment.rendering.leakage(self, member, segment.fed[member])
            heard = segment.rendering.at(self, window.board)
            yield Arrival(done, end, position - segment.first + MARGIN, heard, leakage)
            done = end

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
        count = end - first + 2 * MARGIN
        length = quick_length(count)
        time_s = self.clock.time_s((first + end) / 2)
        rendering, fed = Rendering(self, length, time_s, window.history), []
        for member, emitter in enumerate(self.members):
            begin, late = divmod(first - MARGIN + emitter.clock.at_zero - self.clock.at_zero, 1)
            dac = np.zeros((len(emitter.board.antennas), length), np.complex64)
            keyed = None
            if stream := window.streams.get(emitter.board.index):
                dac[:, :count], keyed = stream.read(int(begin), count)
                dac[:, : len(_FADE)] *= _FADE
                dac[:, count - len(_FADE) : count] *= _FADE[::-1]
            if keyed is not None:
                keyed = np.pad(keyed, [(0, 0), (0, length - count)], "edge")
            before, after = emitter.amplified(emitter.feed(dac, keyed, time_s))
            rendering.add(self, member, after, -late, rng)
            fed.append(before)
        return _Segment(first, end, rendering.finish(self), fed)
