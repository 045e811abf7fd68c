"""Lets a moving room show separate antennas or crossed cables, where no loop of links can."""

from dataclasses import replace

from testbed.control.decide import thresholds, wiring
from testbed.control.estimate import room
from testbed.control.flows.bench import Bench
from testbed.control.flows.steps import PassPlan
from testbed.control.values import ArrayModel

_WATCHES = 4


def watch_room(
    bench: Bench, model: ArrayModel, pair: tuple[int, int], plan: PassPlan
) -> tuple[ArrayModel, bool]:
    """Whether a link turns out to be two paths. A still room shows nothing either way.

    A step in one chain's gain looks the same, so it must show in two watches.
    """
    others = dict.fromkeys(set(model.roster.usable) - set(pair), "")
    both = plan(replace(model, roster=model.roster.without(others)), 2, True)
    if len(both.slots) != 2:
        return model, False

    def watch(model: ArrayModel, slots: int) -> tuple[ArrayModel, room.Track]:
        turns = bench.planner(model).turns(both, slots, thresholds.ROOM_INTERVAL_S)
        model, sounding = bench.sound(turns, model)
        return model, room.track(sounding, pair, model.front.rx_compression)

    model, glance = watch(model, thresholds.ROOM_SLOTS // 4)
    if room.swing(glance) < thresholds.STEADY_GAIN / 4:
        return model, False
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
                break
        if not shown and bench.clock.now() > deadline_s:
            break
        if not model.roster.present[list(pair)].all():
            break
    return model, False
