"""Channel tracking: time-varying multipath shows separate antennas or crossed cables.

It serves arrays so small that no loop of links can show them.
"""

from dataclasses import replace

import numpy as np

from testbed.control import thresholds
from testbed.control.decide import wiring
from testbed.control.estimate import multipath
from testbed.control.steps.bench import Bench
from testbed.control.steps.passes import PassPlan
from testbed.control.values import ArrayModel

_MOST_TRACKS = 4


def is_two_paths(
    bench: Bench, model: ArrayModel, pair: tuple[int, int], plan: PassPlan, known: bool = False
) -> tuple[ArrayModel, bool]:
    """Whether a link is two paths. If multipath shows nothing, what was `known` stands."""
    model, shown = _compare_directions(bench, model, pair, plan)
    if shown is None and known:
        bench.journal.note([wiring.explain_earlier(pair)])
    return model, known if shown is None else shown


def _compare_directions(
    bench: Bench, model: ArrayModel, pair: tuple[int, int], plan: PassPlan
) -> tuple[ArrayModel, bool | None]:
    """A step in one chain's gain separates the directions too, so two tracks must show it."""
    others = dict.fromkeys(set(model.roster.usable) - set(pair), "")
    both = plan(replace(model, roster=model.roster.without(others)), 2, True)
    if both.tx_antennas != set(pair):
        return model, None

    def track(model: ArrayModel, slots: int, at_once: bool) -> tuple[ArrayModel, multipath.Track]:
        plan = bench.planner(model).tracking(both, slots, thresholds.TRACKING_INTERVAL_S, at_once)
        model, sounding = bench.sound(plan, model)
        return model, multipath.track(sounding, pair, model.front.rx_compression)

    model, glance = track(model, thresholds.TRACKING_SLOTS // 4, False)
    if multipath.swing(glance) < thresholds.STEADY_GAIN / 4:
        return model, None
    # Slow turns cannot follow an echo. Sending at once can, but the boards' captures begin a little
    # apart, so the directions must then differ by twice as much.
    slow = np.median(np.diff(glance.time_s)) > 1.5 * thresholds.TRACKING_INTERVAL_S
    at_once = bool(slow) and len(both.slots) == 1
    compare = multipath.compare_at_once if at_once else multipath.compare
    shown, share = 0, wiring.share(model, pair) * (1 + at_once)
    deadline_s = bench.clock.now() + bench.config.limits.time_budget_s
    for _ in range(_MOST_TRACKS):
        model, link = track(model, thresholds.TRACKING_SLOTS // (1 + at_once), at_once)
        if found := compare(link):
            excess = wiring.excess(found, share)
            shown += excess > 1
            if shown == 2:
                bench.journal.note([wiring.explain(pair, found)])
                return model, True
            if excess < 0.5:  # so close that tracking for longer would not tell them apart
                return model, False if wiring.moved_alike(found) else None
        if not shown and bench.clock.now() > deadline_s:
            break
        if not model.roster.present[list(pair)].all():
            break
    return model, None
