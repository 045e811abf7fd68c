"""Verification: fresh pilots through a staged calibration, on the nodes' own TX paths."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from testbed.base.arrays import Array
from testbed.base.errors import CalibrationError
from testbed.calibration import Calibration
from testbed.control.estimate import coupling, figures
from testbed.control.estimate.front_end import leftover
from testbed.control.findings import named
from testbed.control.report import Report, tables
from testbed.control.steps import passes
from testbed.control.steps.bench import Bench, Staged
from testbed.control.steps.compare import Comparison
from testbed.control.thresholds import BIAS_SIGMAS
from testbed.control.values import ArrayModel, Coefficients, Plan, Sounding


def through(bench: Bench, staged: Staged, stage: str) -> passes.PassPlan:
    """Passes over the links through a staged calibration, at its `max_amplitude`."""

    def plan(model: ArrayModel, number: int, brief: bool) -> Plan:
        usable = model.roster.usable
        levels = dict.fromkeys(usable, staged.calibration.max_amplitude)
        made = bench.planner(model).links(stage, levels, number, brief, peaks=staged.peaks(usable))
        return staged.carrying(made, usable)

    return plan


def verify_links(
    bench: Bench, model: ArrayModel, report: Report, staged: Staged, shown: Comparison
) -> tuple[ArrayModel, passes.Measurement]:
    """Measure t / r through the calibration, which is 1 if it is right, and fill in the report.

    Every link counts here, whichever the method used. `shown` is its linearity, from `compare`.
    """
    calibration, solved = staged.calibration, model.coefficients
    judge = replace(bench, traits=replace(bench.traits, all_links=True))
    plan, prior = through(bench, staged, "verify"), solved.scatter if solved else None
    model, final = passes.measure(
        judge, model, plan, 2, prior=prior, precise=calibration.reciprocal
    )
    # Many more links than the observation receivers' show what is left of images and carriers.
    left = leftover([*shown.soundings, *final.soundings], model.roster, model.front.rx_compression)
    after = figures.quality(shown.rounds, left, calibration, model.roster)
    tables.show_after(report, after, coupling.best_snr(final.soundings, len(left.tx_image)), True)
    if (
        calibration.reciprocal
        and final.moving is None
        and not contradiction(calibration, final.solved)
    ):
        show_bounds(report, final, final.solved, solved, shown)
    return model, final


def show_bounds(
    report: Report,
    final: passes.Measurement,
    residual: Coefficients,
    solved: Coefficients | None,
    shown: Comparison,
) -> None:
    """Report the bounds on a `residual` of t / r. The calibration was made from `solved`."""
    # A chain that is not quite linear has another gain at the lower level of a protected pass.
    lowered = min(sounding.scale for sounding in final.soundings) < 0.9
    extra: Array = np.zeros(len(residual.c))
    extra[list(shown.after)] = [lowered * each.distortion.value for each in shown.after.values()]
    if solved:  # these passes share its bias, whether or not their own few loops show that
        unseen = solved.uncertainty.bias - residual.uncertainty.bias
        extra += BIAS_SIGMAS**2 * np.maximum(unseen, 0)
    tables.show_residual(report, residual, figures.reciprocity_errors(residual, extra))


def contradiction(calibration: Calibration, residual: Coefficients) -> str:
    """How the links contradict what a calibration takes the array to be, or ""."""
    if residual.miswired or not residual.reciprocal:
        return "the links are no longer reciprocal"
    if sorted(residual.groups) != sorted(calibration.coherent_groups):
        return "the array has come apart into other subarrays than it was calibrated in"
    return ""


def require_same_array(
    bench: Bench,
    model: ArrayModel,
    calibration: Calibration,
    residual: Coefficients | None,
    soundings: Sequence[Sounding] = (),
) -> None:
    """Raise `CalibrationError` for a change in the array that new coefficients cannot correct."""
    if residual and soundings:
        clock = np.zeros(len(model.roster.duplex), int)
        clock[model.roster.board] = model.survey.clock
        if np.any(passes.offsets_hz(bench, model, soundings) * (clock[:, None] == clock)):
            raise CalibrationError("boards that shared a reference now have different frequencies")
    if lost := sorted(set(model.roster.excluded) - set(calibration.excluded)):
        raise CalibrationError(f"{named(lost)} failed: {model.roster.excluded[lost[0]]}")
    if residual and (reason := contradiction(calibration, residual)):
        raise CalibrationError(reason)
