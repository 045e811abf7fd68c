"""The short check of a calibration in use, and the update of its coefficients alone."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from testbed.base.arrays import Array
from testbed.base.errors import CalibrationError
from testbed.calibration import Calibration
from testbed.control.decide import linearity, reciprocity, thresholds
from testbed.control.estimate import coupling, figures
from testbed.control.estimate.amplifier import Round, observe_all
from testbed.control.estimate.assemble import front_end, recall, updated
from testbed.control.estimate.front_end import leftover
from testbed.control.findings import named
from testbed.control.flows import steps
from testbed.control.flows.bench import Bench
from testbed.control.flows.calibrate import Stage, through
from testbed.control.flows.compare import dac_peaks
from testbed.control.report import Report, tables, timestamp
from testbed.control.values import ArrayModel, Coefficients, Roster, Scatter, Sounding

_PROBE_LEVEL = 1 / 8  # of the ceiling
EARLIER = "it was excluded when the array was calibrated"


@dataclass(frozen=True, eq=False)
class Residual:
    """What a check measured, for an update to go on from.

    solved: t / r through the calibration, which is 1 if it holds; None if it has no reciprocity.
    """

    model: ArrayModel
    soundings: list[Sounding]
    prior: Scatter | None
    solved: Coefficients | None


@dataclass(frozen=True, eq=False)
class Checked:
    """answering: excluded antennas that now both hear and are heard.

    needs_update: the coefficients may have drifted by more than `daemon.update_above_db`.
    """

    residual: Residual
    answering: list[int]
    needs_update: bool


def check(
    bench: Bench,
    roster: Roster,
    report: Report,
    calibration: Calibration,
    checksum: str,
    earlier: Sequence[Coefficients] = (),
) -> Checked:
    """Four slots through the calibration. Raises if new coefficients alone could not mend it.

    `earlier` are the checks since it was made, over which a slow drift shows beneath the wander.
    `report.reason` tells which limit it misses, if any.
    """
    config = bench.config
    absent = {m for m in calibration.excluded if not calibration.boards[roster.board[m]].reachable}
    guests = [m for m in calibration.excluded if roster.present[m] and m not in absent]
    returned = sorted(m for m in absent if roster.present[m])
    roster = roster.without(dict.fromkeys(calibration.excluded, EARLIER))
    bench.journal.excluded.update(roster.excluded)
    model, prior = recall(calibration, roster) or (_survey_anew(bench, roster, calibration), None)
    residual, heard = _sound(bench, model, report, calibration, checksum, prior, guests)
    solved, own = residual.solved, _own_scatter(calibration)
    report.reason = _failure(bench, report, residual, own)
    above_db = min(config.daemon.update_above_db, config.limits.max_reciprocity_error_db)
    checks = [*earlier, solved] if solved else []
    suspect = reciprocity.drifted(checks, own, above_db, thresholds.SUSPECT_SIGMAS)
    return Checked(residual, sorted(returned + heard), suspect)


def update(
    bench: Bench,
    report: Report,
    calibration: Calibration,
    checksum: str,
    seen: Residual,
    stage: Stage,
) -> tuple[Coefficients, tuple[Calibration, str] | None]:
    """Measure a check's residual as closely as a calibration would, and fold it in if it is real.

    Returns that residual, and the new calibration, verified and staged, with its checksum.
    """
    config, own = bench.config, _own_scatter(calibration)
    bench.journal.excluded.update(seen.model.roster.excluded)
    plan, delays = through(bench, calibration, checksum, "check"), _delays(calibration)
    model, found = steps.measure(
        bench, seen.model, plan, 1, seen.soundings, seen.prior, delays=delays
    )
    if found.moving is not None:  # it jumped meanwhile, so only new passes count
        model, found = steps.measure(bench, model, plan, 1, prior=seen.prior, delays=delays)
    _require_same(model, calibration, found.solved)
    above_db = min(config.daemon.update_above_db, config.limits.max_reciprocity_error_db)
    # Near the limit, a needless update costs less than a late one.
    near_db = max(config.limits.max_reciprocity_error_db - thresholds.NEAR_DB, above_db)
    tests = (above_db, thresholds.SUSPECT_SIGMAS + 0.7), (near_db, thresholds.SUSPECT_SIGMAS - 1)
    if not any(reciprocity.drifted([found.solved], own, *test) for test in tests):
        tables.describe(report, calibration)
        _show_linearity(report, model, calibration, seen.soundings)
        tables.show_residual(report, found.solved, figures.reciprocity_errors(found.solved))
        return found.solved, None
    new = replace(updated(config, calibration, found.solved), created=timestamp())
    checksum = stage(new)
    after, _ = _sound(bench, model, report, new, checksum, found.solved.scatter, [])
    if reason := _failure(bench, report, after, _own_scatter(new)):
        raise CalibrationError(f"new coefficients were not enough for {reason}")
    return found.solved, (new, checksum)


def _survey_anew(bench: Bench, roster: Roster, calibration: Calibration) -> ArrayModel:
    """For a calibration that keeps no survey. Its groups stand for the clocks."""
    model = steps.survey(bench, roster)[0]
    clock = len(roster.board) + roster.board
    for number, group in enumerate(calibration.coherent_groups):
        clock[group] = number
    front = replace(front_end(calibration), rx_dc=model.front.rx_dc)
    return replace(model, survey=replace(model.survey, clock=clock), front=front)


def _sound(
    bench: Bench,
    model: ArrayModel,
    report: Report,
    calibration: Calibration,
    checksum: str,
    prior: Scatter | None,
    guests: list[int],
) -> tuple[Residual, list[int]]:
    """The check's slots, and which of the excluded `guests` took part both ways."""
    tables.describe(report, calibration)
    usable, probes = (
        model.roster.usable,
        dict.fromkeys(guests, _PROBE_LEVEL * bench.config.pilot.max_peak),
    )
    levels = dict.fromkeys(usable, calibration.max_amplitude) | probes
    planner = replace(bench.planner(model), guests=tuple(guests))
    soundings = []
    for plan in planner.check(levels, dac_peaks(calibration, usable) | probes):
        model, sounding = bench.sound(plan.via(checksum, usable, calibration.weights), model)
        soundings.append(sounding)
    # Without the scatter of an earlier run, it takes repeats to know what a residual means.
    more = (
        through(bench, calibration, checksum, "check")
        if calibration.reciprocal and not prior
        else None
    )
    model, found = steps.measure(
        bench, model, more, 3, soundings, prior, delays=_delays(calibration)
    )
    solved = found.solved if calibration.reciprocal else None
    _show_linearity(report, model, calibration, soundings)
    if solved:
        tables.show_residual(report, solved, figures.reciprocity_errors(solved))
        clock = np.zeros(len(model.roster.duplex), int)
        clock[model.roster.board] = model.survey.clock
        if np.any(steps.offsets_hz(bench, model, soundings) * (clock[:, None] == clock)):
            raise CalibrationError("boards that shared a reference now have different frequencies")
    _require_same(model, calibration, solved)
    links = np.concatenate([s.links[s.sound(model.front.rx_compression)[s.row]] for s in soundings])
    present = model.roster.present
    both = set(links["tx"][present[links["rx"]]]) & set(links["rx"][present[links["tx"]]])
    return Residual(model, found.soundings, prior, solved), [m for m in guests if m in both]


def _show_linearity(
    report: Report, model: ArrayModel, calibration: Calibration, soundings: Sequence[Sounding]
) -> None:
    kappa = model.front.rx_compression
    rounds: dict[int, list[Round]] = {}
    for sounding in (each for each in soundings if each.scale > 0.9):
        seen = observe_all(sounding, kappa, calibration.occupancy)
        rounds |= {m: [heard] for m, heard in seen.items() if model.roster.present[m]}
    left = leftover(soundings, model.roster, kappa, carriers=False)
    after = figures.quality(rounds, left, calibration.weights, calibration.occupancy)
    tables.show_after(report, after, coupling.best_snr(soundings, calibration.antennas), False)


def _require_same(model: ArrayModel, calibration: Calibration, solved: Coefficients | None) -> None:
    if lost := sorted(set(model.roster.excluded) - set(calibration.excluded)):
        raise CalibrationError(f"{named(lost)} failed: {model.roster.excluded[lost[0]]}")
    if solved and (solved.miswired or not solved.reciprocal):
        raise CalibrationError("the links are no longer reciprocal")
    if solved and sorted(solved.groups) != sorted(calibration.coherent_groups):
        raise CalibrationError("parts of the array no longer hear each other")


def _failure(bench: Bench, report: Report, residual: Residual, own: Array) -> str:
    """The first antenna beyond the limits and why, or ""."""
    limits = bench.config.limits
    for m in residual.model.roster.usable:
        if reason := linearity.beyond_limits(report.antennas[m], limits):
            return f"antenna {m}: {reason}"
    limit_db, solved = limits.max_reciprocity_error_db, residual.solved
    if solved and reciprocity.drifted([solved], own, limit_db, thresholds.REAL_SIGMAS):
        worst = int(np.argmax(np.abs(solved.c - 1) * (solved.c != 0)))
        error_db = 20 * np.log10(abs(solved.c[worst] - 1))
        return (
            f"antenna {worst}: its reciprocity error is {error_db:.1f} dB, and "
            f"limits.max_reciprocity_error_db is {limit_db:g}"
        )
    return ""


def _own_scatter(calibration: Calibration) -> Array:
    return np.nan_to_num(calibration.survey.get("error", calibration.reciprocity_error**2))


def _delays(calibration: Calibration) -> str:
    """Only a calibration that corrects the delays within boards is held to them."""
    return "" if "neighbours" in calibration.survey and calibration.method != "paper" else "none"
