"""The errors that repeats cannot show, because they are the same in every pass.

Model: a pair's mean is xᵢ − xⱼ + noise + Σₖ bₖ. Each bias bₖ is random from pair to pair, with a
variance that is known but for one factor, and the loops of pairs that do not close estimate that
factor. This is a random-effects model, fitted by moments much as in DerSimonian and Laird,
"Meta-analysis in clinical trials" (1986). The kinds of bias and their bounds are ours.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse, special

from testbed.base.arrays import Array
from testbed.control.estimate.pairs import CROSSTALK, PairDifferences
from testbed.control.values import Roster
from testbed.dsp.differences import Fit


@dataclass(frozen=True, eq=False)
class Biased:
    """The fits of magnitude and of phase, and the (2, M) variances of `Uncertainty`.

    limiter: the name of the largest bias. shift: (M,) to add to log c, for crosstalk.
    """

    fits: list[Fit[PairDifferences]]
    bias: Array
    measured: Array
    limiter: str
    shift: Array


def fit_with_bias(
    problems: list[PairDifferences], roster: Roster, weights: Array | float
) -> Biased:
    """Fit magnitudes and phases, with each pair weighted by its scatter and its likely bias.

    Pairs are biased by leakage within a board, by crosstalk within a chip, and by whatever else is
    not reciprocal. Loops of pairs that do not close show how large each is. The first two are
    taken at the most that the loops allow, up to the assumed figure, and beyond it as they show.
    A carrier offset adds a bias that the links' ripple predicts.
    `weights` are the gains that the pilots had on their way to the DACs.
    """
    fits = [Fit(data, data.leakage + data.crosstalk + data.detuning) for data in problems]
    units = [[d.leakage, d.crosstalk, np.ones(len(d.leakage))] for d in problems]
    cause = [np.where(leak > 0, 0, np.where(cross > 0, 1, 2)) for leak, cross, _ in units]
    taken, shown = np.zeros((2, 3))
    for k, assumed in enumerate((1.0, 1.0, 0.0)):
        seen, error, freedom = _excess(
            fits, [u[k] * (c == k) for u, c in zip(units, cause, strict=True)]
        )
        most = (
            seen * freedom / (2 * special.gammaincinv(freedom / 2, 0.01))
            if freedom > 0.5
            else np.inf
        )
        shown[k] = max(seen - 2 * error, 0)
        taken[k] = max(seen if assumed else shown[k], min(assumed, most + 2 * error))
    fits = [Fit(d, taken @ unit + d.detuning) for d, unit in zip(problems, units, strict=True)]
    effects = np.array([[fit.propagate(u * (t > 0)) for u, t in zip(unit, taken, strict=True)]
                        for fit, unit in zip(fits, units, strict=True)])  # fmt: skip
    # In use both channels of a chip send, and crosstalk adds to each a share of the other's drive.
    paired = (roster.sibling >= 0) & roster.present[roster.sibling]
    drive = np.abs(weights) * np.exp(-fits[0].x)
    ratio = np.zeros(len(drive))
    louder = np.divide(drive[roster.sibling], drive, out=ratio, where=paired & (drive > 0)) ** 2
    effects[:, 1] += CROSSTALK / 2 * (louder + louder[problems[0].reference]) * effects.any(axis=1)
    shift = _without_crosstalk(fits[0], fits[1], taken[1] * CROSSTALK)
    detuned = np.array([fit.propagate(fit.data.detuning) for fit in fits])
    worst = np.r_[taken * effects.sum(axis=0).max(axis=1), detuned.sum(axis=0).max()].argmax()
    limiter = ("leakage", "mismatch", "mismatch", "detuning")[worst]
    return Biased(fits, taken @ effects + detuned, shown @ effects, limiter, shift)


def _excess(fits: list[Fit[PairDifferences]], units: list[Array]) -> tuple[float, float, float]:
    """The misfit beyond scatter in `units` of variance, its standard error, and its redundancy."""
    misfit, redundancy, scatter = np.hstack(
        [(fit.misfit, fit.redundancy, fit.data.mean_variance + fit.data.detuning) for fit in fits]
    )
    unit = np.concatenate(units)
    rows = (unit > 0) & (redundancy > 1e-3)
    if not rows.any():
        return 0.0, np.inf, 0.0
    shown, noise, redundancy = (
        misfit[rows] ** 2 / unit[rows],
        scatter[rows] / unit[rows],
        redundancy[rows],
    )
    excess = float(shown.sum() / redundancy.sum())
    for _ in range(3):
        weights = 1 / (noise + excess) ** 2
        excess = max(float(weights @ (shown - redundancy * noise) / (weights @ redundancy)), 0)
    error = np.sqrt(2 * (weights * noise) ** 2 @ redundancy) / (weights @ redundancy)
    return excess, float(error), float(redundancy.sum())


def _without_crosstalk(
    magnitude: Fit[PairDifferences], phase: Fit[PairDifferences], crosstalk: float
) -> Array:
    """(M,) how log c moves if each antenna's crosstalk is fitted too, with a power of `crosstalk`.

    It adds εᵢ times the other channel's link to each of antenna i's. Those links differ from
    receiver to receiver, so with a few of them ε can be told from c. That needs every pair's
    phase, so it is not done across clocks.
    """
    magnitudes, phases, count = magnitude.data, phase.data, magnitude.data.antennas
    direct = np.flatnonzero(phases.pairs.via[phases.first] < 0)
    if (
        len(direct) < len(magnitudes.first)
        or crosstalk < CROSSTALK / 100
        or not magnitudes.crosstalk.any()
    ):
        return np.zeros(count)
    (i, j), beside = magnitudes.ends, magnitudes.average(magnitudes.pairs.beside.astype(complex))
    misfit = magnitude.misfit + 1j * phase.misfit[direct]
    variance = 1 / magnitude.weights + 1 / phase.weights[direct]
    variance -= 2 * crosstalk / CROSSTALK * magnitudes.crosstalk
    entries = np.r_[np.ones(len(i)), -np.ones(len(i)), beside[:, 0], -beside[:, 1]]
    where = np.tile(np.arange(len(i)), 4), np.r_[i, j, count + i, count + j]
    matrix = sparse.csr_array((entries, where), (len(i), 2 * count))
    weighted = matrix.conj().T.multiply(1 / np.maximum(variance, crosstalk / 30)).tocsr()
    normal = (weighted @ matrix).toarray() + np.diag(np.repeat([1.0, 1 / crosstalk], count))
    shift = linalg.solve(normal, weighted @ misfit, assume_a="pos", check_finite=False)[:count]
    for data, component in ((magnitudes, shift.real), (phases, shift.imag)):
        for members, pin in zip(data.subarrays, data.pins, strict=True):
            component[members] -= component[pin]
    return shift
