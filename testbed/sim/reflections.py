"""What the amplifiers add to the air when waves return to them, as one more source of a scene.

Every amplifier takes part, since a silent one reflects too. Waveforms of one period on one clock
are solved once, for that period. Anything else is solved a segment at a time, on the samples and
the carrier of the first group.
"""

import threading
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from testbed.base.arrays import Array
from testbed.sim.board import SimBoard
from testbed.sim.mixing import Spectra
from testbed.sim.rendering import Group
from testbed.sim.signals import advance, quick_length, tone
from testbed.sim.sources import (
    MARGIN,
    Arrival,
    Drive,
    Loops,
    Segment,
    Segmented,
    Streams,
    Window,
    fade,
)

_FRESH_S = 0.03  # for so long, the room and the PLLs' wander leave a solved period as it is


class _Added:
    """The spectra that the waves add at every antenna, and what the receivers get of them.

    drives: for each group, what enters its members' amplifiers, in `length` samples.
    """

    def __init__(
        self, drives: Sequence[tuple[Group, list[Drive]]], length: int, time_s: float, history: int
    ) -> None:
        self._group, self.time_s, self.history = drives[0][0], time_s, history
        medium, world = self._group.medium, self._group.world
        assert world.waves
        self._antennas = np.arange(world.antennas)
        fed = np.zeros((world.antennas, length), np.complex64)
        gain = world.chains.tx.gain(self._antennas, world.boards[0].temperature_c(time_s))
        early = -world.chains.tx.delay_samples
        for group, members in drives:
            gain[group.antennas] = group.gain(time_s, history)
            for emitter, drive in zip(group.members, members, strict=True):
                fed[emitter.antennas, : drive.samples.shape[1]] = drive.samples
                early[emitter.antennas] -= drive.late
        links = world.waves.links(
            world.antennas, medium.condition, self._group.nominal_rate_hz, time_s
        )
        added = world.waves.solve(
            fed, advance(gain, early, length), lambda x: Spectra(x, len(links)).through(links)
        )[1]
        self._spectra = Spectra(added, world.coupling.terms(self._group.nominal_rate_hz))

    def at(self, board: SimBoard, time_s: float | None = None) -> Array:
        """As `Rendering.at`."""
        time_s = self.time_s if time_s is None else time_s
        return self._spectra.through(self._group.series([board], time_s, self._antennas))


class Periodic:
    """The reflections of one group that repeats its waveforms."""

    def __init__(self, loops: Loops) -> None:
        self.group, self._loops, self._lock = loops.group, loops, threading.Lock()
        self._kept: dict[int, _Added] = {}

    def arrivals(self, window: Window, rng: np.random.Generator) -> Iterator[Arrival]:
        """What reaches a board's antennas during a window."""
        loops, time_s, history = self._loops, window.time_s, window.history
        with self._lock:
            added = self._kept.get(history)
            if added is None or abs(added.time_s - time_s) > _FRESH_S:
                added = _Added([(self.group, loops.periods(time_s))], loops.length, time_s, history)
                self._kept = dict(list(self._kept.items())[-3:]) | {history: added}
        position = loops.position(window) % loops.length
        yield Arrival(0, window.samples, time_s, position, added.at(window.board, time_s), None)


class Passing(Segmented):
    """The reflections of streams, or of groups that differ in clock, carrier or period."""

    def __init__(self, sources: Sequence[Loops | Streams]) -> None:
        super().__init__(sources[0].group, sources[0].group.world.antennas)
        self._sources = sources
        self._triggered = any(isinstance(each, Loops) and each.triggered for each in sources)

    def arrivals(self, window: Window, rng: np.random.Generator) -> Iterator[Arrival]:
        """What reaches a board's antennas during a window, in consecutive pieces."""
        if self._triggered:  # each capture restarts those waveforms, so it shares nothing
            window = replace(window, past=False)
        return self._pieces(window, window.time_s, rng)

    def _render(self, first: int, end: int, window: Window, rng: np.random.Generator) -> Segment:
        clock, count = self.group.clock, end - first + 2 * MARGIN
        start_s, drives = clock.time_s(first - MARGIN), []
        after_s = (first - MARGIN - clock.index(window.time_s)) / clock.rate_hz
        for source in self._sources:
            group, members = source.group, source.drives(window, after_s, count, clock.rate_hz)
            offset_hz = group.offset_hz - self.group.offset_hz
            for emitter, (samples, late) in zip(group.members, members, strict=True):
                fade(samples)
                if offset_hz:  # the carrier turns with the time at which a sample leaves
                    delay = late + group.world.chains.tx.delay_samples[emitter.antennas]
                    cycles = offset_hz * (start_s + delay / clock.rate_hz) % 1
                    samples *= tone(np.exp(2j * np.pi * cycles), offset_hz / clock.rate_hz, count)
            drives.append((group, members))
        added = _Added(drives, quick_length(count), clock.time_s((first + end) / 2), window.history)
        return Segment(first, end, lambda board: (added.at(board), None))


def reflections(sources: Sequence[Loops | Streams]) -> list[Periodic | Passing]:
    """One source for each set of groups that have one nominal rate, and carriers that lie close."""
    sets: list[list[Loops | Streams]] = []
    for source in sources:
        for members in sets:
            group, first = source.group, members[0].group
            near = abs(group.offset_hz - first.offset_hz) < first.nominal_rate_hz / 4
            if near and group.nominal_rate_hz == first.nominal_rate_hz:
                members.append(source)
                break
        else:
            sets.append([source])
    return [
        Periodic(each[0]) if len(each) == 1 and isinstance(each[0], Loops) else Passing(each)
        for each in sets
    ]
