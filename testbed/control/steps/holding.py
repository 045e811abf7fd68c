"""Verifies that fresh coefficients hold, and averages that verification into them."""

from dataclasses import dataclass, replace

import numpy as np

from testbed.control.decide import drift
from testbed.control.decide.verdict import Redo
from testbed.control.estimate.assemble import updated
from testbed.control.estimate.reciprocity import pool
from testbed.control.report import Report, tables
from testbed.control.steps import passes
from testbed.control.steps.bench import Bench, Staged
from testbed.control.steps.compare import Comparison
from testbed.control.steps.verify import contradiction, show_bounds, verify_links
from testbed.control.values import ArrayModel, Coefficients


@dataclass(frozen=True, eq=False)
class Solution:
    """The passes over the links, what our solver made of them, and the method's calibration."""

    found: passes.Measurement
    solved: Coefficients
    staged: Staged


def verify_held(
    bench: Bench,
    model: ArrayModel,
    report: Report,
    solution: Solution,
    shown: Comparison,
    strict: bool,
    longest_wait_s: float = np.inf,
) -> tuple[ArrayModel, passes.Measurement, Redo | None]:
    """Wait for as long as a drift needs to show, and then verify that t / r has not moved.

    `strict` is as in `drift.held`.
    """
    limits, own, solved = bench.config.limits, model.coefficients, solution.solved
    if own:
        # An uneven wait keeps a steady drift from coming back to the same phase each time.
        wait_s = min(drift.drift_wait_s(own, model.roster, limits), longest_wait_s)
        wait_s *= bench.rng.uniform(1, 1.2)
        bench.clock.sleep(solution.found.time_s + wait_s - bench.clock.now())
    model, final = verify_links(bench, model, report, solution.staged, shown)
    if not own:
        return model, final, None
    if final.moving is not None:
        return model, final, Redo(final.moving, True)
    if contradiction(solution.staged.calibration, final.solved):
        return model, final, Redo()
    # Where a user's coefficients differ from our solver's, that much of the residual is no drift.
    change = final.solved.c * own.c / np.where(solved.c == 0, 1, solved.c)
    apart_s = final.time_s - solution.found.time_s
    residual = replace(final.solved, c=change)
    return model, final, drift.held(solved, residual, model.roster, limits, apart_s, strict)


def pooled(
    bench: Bench, report: Report, solution: Solution, final: passes.Measurement, shown: Comparison
) -> Staged:
    """The calibration with its verification's passes averaged into the coefficients.

    Each is a plain factor on its chain, and changes by less than the limit. So what the new ones
    leave follows from what was measured, with no further sounding.
    """
    step, left = pool(solution.solved, final.solved)
    verified = solution.staged.calibration
    calibration = replace(updated(verified, step), method=verified.method)
    tables.show_coefficients(report, calibration, step)
    show_bounds(report, final, left, None, shown)
    return bench.stage(calibration)
