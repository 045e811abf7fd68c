"""Passes over the links in both directions, and the reciprocity coefficients that they give."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from testbed.base.arrays import Array
from testbed.control import thresholds
from testbed.control.decide import health, reciprocity
from testbed.control.decide.verdict import Commit, Forgo, Redo
from testbed.control.estimate import coupling
from testbed.control.estimate.outliers import without_outliers
from testbed.control.estimate.pairs import Pairs, find_pairs, missed_lately
from testbed.control.estimate.reciprocity import solve
from testbed.control.estimate.ripple import is_smooth
from testbed.control.findings import finding
from testbed.control.report import Finding
from testbed.control.steps.bench import Bench, Desk
from testbed.control.values import (
    ArrayModel,
    Coefficients,
    Plan,
    Scatter,
    Sounding,
)

PHASE_JUMPED = finding("phase_jump", "Phase jumped, so the array was sounded again.")
PassPlan = Callable[[ArrayModel, int, bool], Plan]  # of the n-th pass, with brief captures or not


@dataclass(frozen=True, eq=False)
class Measurement:
    """Passes over the links, and what they give.

    moving: (M,) the clocks as these passes show them, if something moved between them; else None.
    pairs: those that were solved, without the gross errors.
    """

    soundings: list[Sounding]
    solved: Coefficients
    moving: Array | None
    pairs: Pairs

    @property
    def time_s(self) -> float:
        """The mean time of the passes."""
        return float(np.mean([sounding.time_s for sounding in self.soundings]))


def measure(
    bench: Bench,
    model: ArrayModel,
    plan: PassPlan | None,
    least: int,
    soundings: Sequence[Sounding] = (),
    prior: Scatter | None = None,
    precise: bool = True,
) -> tuple[ArrayModel, Measurement]:
    """Sound until the coefficients' scatter is well inside the limit, or the time budget ends.

    It goes on from `soundings`, and with no `plan` makes do with them. Without `precise`, the
    `least` passes are enough. An antenna that the last pass missed may have changed unseen, so
    more follow until it is heard again, or has been silent for so long that it is excluded.
    """
    config, soundings = bench.config, list(soundings)
    began_s, budget_s, last = bench.clock.now(), config.limits.time_budget_s, 1
    brief = reciprocity.brief_will_do(prior)
    while True:
        while plan and len(soundings) < least:
            model, sounding = bench.sound(plan(model, len(soundings), brief), model)
            soundings.append(replace(sounding, receptions={}) if soundings else sounding)
            if len(soundings) > 2 and bench.clock.now() > began_s + budget_s:
                least = len(soundings)
        count, slots = len(soundings), max(len(soundings[-1].slot_s), 1)
        silence = max(thresholds.SILENT_SLOTS // slots, 2)
        model = bench.journal.obey(model, health.unheard(soundings[-silence:], model))
        found = solve_passes(bench, model, soundings, prior)
        if not plan or found.moving is not None:
            return model, found
        brief = reciprocity.brief_will_do(found.solved.scatter) and is_smooth(found.solved.response)
        budget_s = reciprocity.time_budget_s(found.solved, config.limits)
        in_time = bench.clock.now() < began_s + budget_s
        if precise and in_time and not config.calibration.separate_antennas:
            least = reciprocity.passes_needed(found.solved, count, slots, config.limits, bench.aim)
        if least <= count:
            missed = missed_lately(found.pairs, count, last, model.roster.antennas)
            if last >= silence or not missed.any():
                return model, found
            least, last = count + 1, last + 1


def solve_passes(
    bench: Desk,
    model: ArrayModel,
    soundings: list[Sounding],
    prior: Scatter | None = None,
) -> Measurement:
    """The coefficients that some passes give."""
    config, roster, clock = bench.config, model.roster, model.survey.clock
    settings, occupancy = config.calibration, config.pilot.occupancy
    delays = "all" if settings.common_trigger else "board"
    pairs = find_pairs(soundings, roster, model.front.rx_compression, occupancy)
    pairs = without_outliers(pairs, clock)
    solved = solve(
        pairs,
        roster,
        clock,
        settings.reference,
        occupancy,
        delays=delays if bench.traits.corrects_delays else "none",
        all_links=bench.traits.all_links,
        prior=prior,
        weights=soundings[-1].weights,
    )
    shown, gains_move = coupling.unsteady(pairs, roster, clock)
    steady = not gains_move and coupling.same_partition(shown, clock, roster.present)
    return Measurement(soundings, solved, None if steady else shown, pairs)


def steady_measurement(
    bench: Bench, model: ArrayModel, plan: PassPlan
) -> tuple[ArrayModel, Measurement]:
    """As `measure`, until nothing moves. Moving once is a jump, and twice another clock."""
    least = int(np.clip(-(-24 // len(model.roster.usable)), 3, 6))
    jumped, limits = False, bench.config.limits
    for again in (False, True, False, True):
        if bench.recorder:
            bench.recorder.restart()
        model, found = measure(bench, model, plan, least)
        if found.moving is None:
            break
        jumped = not again and not coupling.same_partition(
            found.moving, model.survey.clock, model.roster.present
        )
        if again:
            model = replace(model, survey=replace(model.survey, clock=found.moving))
            found = solve_passes(bench, model, found.soundings)
            if found.moving is None and found.solved.reciprocal:
                count, slots = len(found.soundings), len(found.soundings[-1].slot_s)
                if reciprocity.passes_needed(found.solved, count, slots, limits) <= count:
                    break
    if jumped:
        bench.journal.note([PHASE_JUMPED])
    return model, found


def settle(
    bench: Desk, model: ArrayModel, found: Measurement
) -> tuple[ArrayModel, Coefficients, Finding | None]:
    """Leave out what does not fit, and solve again, until the rest does.

    If there is no reciprocity to be had, the model has no coefficients, and the finding says why.
    """
    config, solved = bench.config, found.solved
    while True:
        verdict = reciprocity.usable(solved, model, config, bench.traits)
        if isinstance(verdict, Forgo):
            return replace(model, coefficients=None), solved, verdict.finding
        model = replace(model, coefficients=solved)
        if isinstance(verdict, Commit) and model.chains:
            verdict = reciprocity.holding_back(model, config.limits)
        before, model = model, bench.journal.obey(model, verdict)
        if model.roster is before.roster:
            return model, solved, None
        solved = solve_passes(bench, model, found.soundings).solved


def after_a_move(
    model: ArrayModel, earlier: Redo | None, now: Redo
) -> tuple[ArrayModel, Redo | None]:
    """Boards that move against each other twice, in the same way, do not share a clock."""
    if now.moved is None:
        return model, earlier
    present = model.roster.present
    if (
        earlier
        and earlier.moved is not None
        and coupling.same_partition(earlier.moved, now.moved, present)
    ):
        clock = np.unique([model.survey.clock, now.moved], axis=1, return_inverse=True)[1]
        return replace(model, survey=replace(model.survey, clock=clock.ravel())), None
    return model, Redo(now.moved, now.jumped or bool(earlier and earlier.jumped))


def offsets_hz(bench: Desk, model: ArrayModel, soundings: Sequence[Sounding]) -> Array:
    """[a, b]: board b's frequency above a's, where that is significant; otherwise 0."""
    offset, _, real = coupling.board_offsets(soundings, model.roster)
    return offset * real * bench.config.rf.sample_rate_hz
