"""Finds the links that are not reciprocal: single ones, all of one antenna's, or nearly all.

Model: log(y[j, i] / y[i, j]) = log cᵢ − log cⱼ on most pairs, and anything at all on the rest. The
fit has Cauchy weights, as in Holland and Welsch, "Robust regression using iteratively reweighted
least-squares" (1977). The rules for blaming an antenna are ours.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from testbed.base.arrays import Array
from testbed.control.confidence import among
from testbed.control.estimate.pairs import PairDifferences, Pairs
from testbed.control.thresholds import FEWEST_LOOPS, MISWIRED_SHARE, ODD_MISFIT, ODD_SIGMAS
from testbed.dsp.differences import wrapped

Split = Callable[[Pairs], tuple[PairDifferences, PairDifferences]]  # into magnitudes and phases


@dataclass(frozen=True, eq=False)
class Consistent:
    """The pairs that agree, or all if no majority does. The other fields are in `Coefficients`."""

    pairs: Pairs
    miswired: list[int]
    odd: Array
    reciprocal: bool


def find_consistent(pairs: Pairs, split: Split) -> Consistent:
    """Judge each disconnected subarray alone, since loops check only the links that they hold."""
    subarrays = [each for each in split(pairs)[0].subarrays if len(each) > 1] if len(pairs) else []
    if len(subarrays) < 2:
        return _within(pairs, split)
    found = [_within(pairs[np.isin(pairs.i, subarray)], split) for subarray in subarrays]
    lost = [m for s, own in zip(subarrays, found, strict=True) if not own.reciprocal for m in s]
    if 2 * len(lost) > sum(map(len, subarrays)):
        return Consistent(pairs, [], np.zeros((0, 2), int), False)
    return Consistent(
        Pairs.join([own.pairs for own in found if own.reciprocal]),
        sorted(lost + [m for own in found for m in own.miswired]),
        np.vstack([own.odd for own in found]),
        True,
    )


def _within(pairs: Pairs, split: Split) -> Consistent:
    """Leave out the antenna with the most odd pairs, again and again, and then the odd pairs."""
    everyone, kept = np.unique(np.r_[pairs.i, pairs.j]), pairs
    miswired: list[int] = []
    while len(kept) and 2 * len(miswired) < len(everyone):
        odd, precise, loops = _odd_pairs(*split(kept))
        if not odd.any():
            # The more antennas were dropped, the likelier it is that the rest agree by chance.
            if len(miswired) > 1 and loops < FEWEST_LOOPS + len(miswired):
                loops += sum(
                    map(_crossed, split(pairs), split(kept), (False, True), [miswired] * 2)
                )
            if not miswired or loops >= FEWEST_LOOPS + len(miswired):
                return Consistent(kept, sorted(miswired), np.zeros((0, 2), int), True)
            break
        share = odd.sum(axis=0) / np.maximum((precise | odd).sum(axis=0), 1) * (odd.sum(axis=0) > 1)
        if share.max() < MISWIRED_SHARE:
            if loops < max(FEWEST_LOOPS, odd.sum()) + 3 * len(miswired):
                break
            rows = ~odd[kept.i, kept.j]
            # A pair that was seen in only one of several passes is no evidence against its link.
            seen = np.zeros(odd.shape, int)
            np.add.at(seen, (kept.i, kept.j), 1)
            odd &= seen >= min(2, len(np.unique(kept.sweep)))
            return Consistent(kept[rows], sorted(miswired), np.argwhere(odd), True)
        # A large array cannot afford a fit for each antenna that goes.
        worst = np.argsort(-share)[: 1 + len(everyone) // 16]
        miswired += [int(m) for m in worst if share[m] >= max(MISWIRED_SHARE, 0.8 * share.max())]
        kept = kept[~np.isin(kept.i, miswired) & ~np.isin(kept.j, miswired)]
    return Consistent(pairs, [], np.zeros((0, 2), int), not len(pairs))


def _crossed(
    whole: PairDifferences, rest: PairDifferences, angular: bool, miswired: list[int]
) -> int:
    """How many more equations hold if the `miswired` antennas merely swapped their cables.

    The couplings then cancel in the sum of their ratios to any other antenna.
    """
    if not len(rest.pairs):
        return 0
    (i, j), count = whole.ends, len(miswired)
    x = rest.tree_phases(rest.leakage) if angular else rest.solve(1 / rest.mean_variance, rest.mean)
    means = whole.mean_angle if angular else whole.mean
    sign = (np.isin(i, miswired) * 1 - np.isin(j, miswired)) * (whole.pairs.via[whole.first] < 0)
    other = np.where(sign > 0, j, i)
    sums = np.bincount(other, sign * means, whole.antennas) + count * x
    sums = sums[np.bincount(other, sign != 0, whole.antennas) == count]
    return int((np.abs(wrapped(sums[1:] - sums[:1])) < ODD_MISFIT * count).sum())


def _odd_pairs(magnitude: PairDifferences, phase: PairDifferences) -> tuple[Array, Array, int]:
    """(M, M) the outliers, (M, M) the pairs precise enough to be one, and the loops that close."""
    count = magnitude.antennas
    odd, precise, loops = np.zeros((count, count), bool), np.zeros((count, count), bool), 0
    for data, angular in ((magnitude, False), (phase, True)):
        if not len(data.pairs):
            continue
        error = np.sqrt(data.mean_variance + data.leakage + data.crosstalk)
        allowed = np.maximum(ODD_MISFIT, among(ODD_SIGMAS, len(error)) * error)
        out = np.abs(robust_misfit(data, angular, allowed)) > allowed
        odd |= data.matrix(out * 1.0) > 0
        precise |= data.matrix((allowed < 0.5) * 1.0) > 0
        loops += int((~out).sum()) - (count - len(data.subarrays))
    return odd, precise, loops


def robust_misfit(
    data: PairDifferences, angular: bool, allowed: Array, from_zero: bool = False
) -> Array:
    """(P,) each pair's distance from what the majority agrees on, by reweighting ever more sharply.

    allowed: (P,) the most that a sound pair may be off by.
    from_zero: the solution is expected near 0, so pairs far from that count for little at first.
    """
    x = data.tree_phases(data.leakage) if angular and not from_zero else np.zeros(data.antennas)
    misfit = wrapped(data.mean_angle - data.across(x)) if angular else data.mean
    weights = 1 / (allowed**2 + from_zero * misfit**2)
    for step in range(12):
        misfit = misfit - data.across(data.solve(weights, misfit))
        misfit = wrapped(misfit) if angular else misfit
        if np.all(np.abs(misfit) < allowed / (4 if step == 0 else 1)):
            break
        scale = np.maximum(allowed / 4, 0.5 * 0.6**step)
        weights = 1 / allowed**2 / (1 + (misfit / scale) ** 2)
    return misfit
