"""What is on the air while no transmitter changes."""

from collections import Counter
from collections.abc import Sequence

from testbed.sim.emitter import Emitter
from testbed.sim.faults import Condition
from testbed.sim.outside import OutsideSource, Responses
from testbed.sim.reflections import reflections
from testbed.sim.rendering import Group, Medium
from testbed.sim.sources import Loops, Source, Streams
from testbed.sim.timeline import Loop, SampleClock, Stream
from testbed.sim.world import World


class Scene:
    """Every emitter, outside source and fault at one moment. Many threads may capture from it."""

    def __init__(
        self,
        world: World,
        emitters: Sequence[Emitter],
        condition: Condition,
        loops: int,
        outside: Sequence[OutsideSource],
    ) -> None:
        self.outside = outside
        # For each outside source and board: the receivers' latest tuning, and what follows from it.
        self.responses: dict[tuple[OutsideSource, int], tuple[object, Responses]] = {}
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
        sent = [
            Loops(Group(medium, each), length, triggered)
            if length
            else Streams(Group(medium, each))
            for kinds in members.values()
            for (length, triggered), each in kinds.items()
        ]
        self.sources: list[Source] = [*sent, *(reflections(sent) if world.waves else ())]
