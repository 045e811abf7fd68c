"""Lets a moving room show separate antennas or crossed cables, where no loop of links can."""

from dataclasses import replace

from testbed.control.decide import thresholds, wiring
from testbed.control.estimate import room
from testbed.control.flows.bench import Bench
from testbed.control.flows.steps import PassPlan
from testbed.control.values import ArrayModel

_WATCHES = 4


def watch_room(
    bench: Bench, model: ArrayModel, pair: tuple[int, int], plan: PassPlan, known: bool = False
) -> tuple[ArrayModel, bool]:
    """Whether a link is two paths. If the room shows nothing, what was `known` stands."""
    model, shown = _watch(bench, model, pair, plan)
    if shown is None and known:
        bench.journal.note([wiring.explain_earlier(pair)])
    return model, known if shown is None else shown


def _watch(
    bench: Bench, model: ArrayModel, pair: tuple[int, int], plan: PassPlan
) -> tuple[ArrayModel, bool | None]:
    """A step in one chain's gain parts the directions too, so it takes two watches to show it."""
    others = dict.fromkeys(set(model.roster.usable) - set(pair), "")
    both = plan(replace(model, roster=model.roster.without(others)), 2, True)
    if len(both.slots) != 2:
        return model, None

    def watch(model: ArrayModel, slots: int) -> tuple[ArrayModel, room.Track]:
        turns = bench.planner(model).turns(both, slots, thresholds.ROOM_INTERVAL_S)
        model, sounding = bench.sound(turns, model)
        return model, room.track(sounding, pair, model.front.rx_compression)

    model, glance = watch(model, thresholds.ROOM_SLOTS // 4)
    if room.swing(glance) < thresholds.STEADY_GAIN / 4:
        return model, None
    shown, share = 0, wiring.share(model, pair)
    deadline_s = bench.clock.now() + bench.config.limits.time_budget_s
    for _ in range(_WATCHES):
        model, link = watch(model, thresholds.ROOM_SLOTS)
        if found := room.compare(link):
            excess = wiring.excess(found, share)
            shown += excess > 1
            if shown == 2:
                bench.journal.note([wiring.explain(pair, found)])
                return model, True
            if excess < 0.5:  # so close that watching for longer would not part them
                return model, False if wiring.moved_alike(found) else None
        if not shown and bench.clock.now() > deadline_s:
            break
        if not model.roster.present[list(pair)].all():
            break
    return model, None
