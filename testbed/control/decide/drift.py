"""Whether coefficients hold: from solving to verifying, and from one check to the next."""

from collections.abc import Sequence

import numpy as np

from testbed.base.arrays import Array, db
from testbed.config import Config
from testbed.config.procedure import Limits
from testbed.control import thresholds
from testbed.control.confidence import among
from testbed.control.decide.reciprocity import tolerance
from testbed.control.decide.verdict import Redo
from testbed.control.values import Coefficients, Roster


def drift_wait_s(solved: Coefficients, roster: Roster, limits: Limits) -> float:
    """Seconds after which a drift would show that passes the limit within `limits.hold_s`."""
    if all(len(set(roster.board[group])) == 1 for group in solved.groups):
        return 0.0
    sigmas = among(thresholds.REAL_SIGMAS, len(roster.usable))
    visible = sigmas * np.sqrt(2 * solved.phase.scatter.max()) / tolerance(limits)
    return float(np.clip(visible * limits.hold_s, thresholds.LEAST_WAIT_S, limits.hold_s))


def held(
    solved: Coefficients,
    residual: Coefficients,
    roster: Roster,
    limits: Limits,
    apart_s: float,
    strict: bool,
) -> Redo | None:
    """None if t / r through the calibration is 1, `apart_s` after it was solved.

    If `strict`, a change counts that would pass the limit within `limits.hold_s` at the rate seen.
    Otherwise only one beyond the limit does.
    """
    limit, live = tolerance(limits), residual.c != 0
    sigmas = among(thresholds.REAL_SIGMAS, len(roster.usable), residual.scatter.freedom)
    least = max(limit * min(1, apart_s / limits.hold_s), thresholds.NOTICEABLE) if strict else limit
    log = np.log(np.where(live, residual.c, 1))
    # Two measurements use different links, so their biases differ as well.
    phase, size = (
        np.maximum(least, sigmas * np.sqrt(old.scatter + new.scatter + old.measured + new.measured))
        for old, new in ((solved.phase, residual.phase), (solved.magnitude, residual.magnitude))
    )
    phase, size = np.minimum(phase, max(limit, least)), np.minimum(size, max(limit, least))
    if np.any(np.abs(log.imag) > phase):
        moved = _together(log.imag, float(np.median(phase[live])), residual.groups, roster.board)
        return Redo(moved, bool(np.abs(log.imag).max() > limit))
    once = np.sqrt(residual.scatter.per_pass.sum(axis=0))
    late = np.abs(residual.latest) > np.maximum(least, (sigmas - 1) * once + limit / 2)
    return Redo() if np.any(np.abs(log.real) > size) or late.any() else None


def _together(turn: Array, gap: float, groups: Sequence[Sequence[int]], board: Array) -> Array:
    """(M,) labels that divide each group's boards where their turns lie `gap` or more apart."""
    labels = np.zeros(board.max() + 1, int)
    for group in groups:
        boards, index = np.unique(board[list(group)], return_inverse=True)
        turns = np.bincount(index, turn[list(group)]) / np.bincount(index)
        order = np.argsort(turns)
        steps = np.diff(turns[order])
        cuts = steps > max(gap, 0.5 * steps.max(initial=0)) * 0.8
        labels[boards[order]] = labels.max() + 1 + np.r_[0, np.cumsum(cuts)]
    return labels[board]


def drifted(checks: Sequence[Coefficients], own: Array, above_db: float, sigmas: float) -> bool:
    """Whether the last few checks together show an error beyond `above_db` and their scatter.

    `own` is (M,) the scatter of the calibration itself, which averaging checks does not lessen.
    """
    sigmas = among(sigmas, len(own))
    for window in (checks[-count:] for count in thresholds.DRIFT_WINDOWS if count <= len(checks)):
        logs = np.log([np.where(each.c == 0, 1, each.c) for each in window])
        weights = 1 / np.array([each.uncertainty.scatter + 1e-12 for each in window])
        error = np.abs(np.average(logs, 0, weights)) ** 2
        uncertainty = 1 / weights.sum(axis=0) + own + window[-1].uncertainty.measured
        if np.any((db(error) > above_db) & (error > sigmas**2 * uncertainty)):
            return True
    return False


def drift_per_s(closer: Coefficients, age_s: float, before: float, config: Config) -> float:
    """The rate at which log c is expected to drift, given its residual after `age_s` seconds.

    The rate expected `before` fades slowly, since drift pauses whenever the temperature turns.
    A jump counts for no more than a drift that needs a closer look at every check.
    """
    seen = np.abs(np.log(closer.c[closer.c != 0])).max() / max(age_s, 1)
    most = thresholds.OVERDUE * tolerance(config.limits) / config.daemon.interval_s / 1.5
    return float(np.clip(seen, thresholds.RATE_KEPT * before, most))


def overdue(check: Coefficients, expected: float, limits: Limits) -> bool:
    """Whether an `expected` drift of log c nears the limit, with this check too coarse to tell."""
    sigmas = among(thresholds.SUSPECT_SIGMAS, len(check.c))
    visible = sigmas * np.sqrt(check.uncertainty.scatter.max())
    return bool(min(expected / thresholds.OVERDUE, 2 * visible) > tolerance(limits))
