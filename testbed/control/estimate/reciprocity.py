"""c = t / r of every antenna, with its uncertainty, from the pairs of several passes.

Model: log(y[j, i] / y[i, j]) = log cᵢ − log cⱼ + noise + time-varying multipath + j · PLL wander
+ bias. It is solved by the steps of `dsp.reciprocity.wls`, with all of those in each pair's weight.
Magnitudes use every pair, and phases only those that share a clock. The method is ours.
"""

from dataclasses import replace

import numpy as np

from testbed.base.arrays import Array
from testbed.control.estimate.bias import fit_with_bias
from testbed.control.estimate.consistency import find_consistent
from testbed.control.estimate.pairs import (
    PairDifferences,
    Pairs,
    deviations,
    steadied,
    through_others,
)
from testbed.control.estimate.ripple import fit_response
from testbed.control.values import Coefficients, Roster, Scatter, Uncertainty
from testbed.dsp.differences import Fit


def solve(
    pairs: Pairs,
    roster: Roster,
    clock: Array,
    reference: int,
    occupancy: float,
    *,
    delays: str = "board",
    all_links: bool = True,
    prior: Scatter | None = None,
    weights: Array | float = 1.0,
) -> Coefficients:
    """The coefficients of the usable antennas. `clock` is (M,), as in `Survey`.

    delays: "board" counts each chain's delay against its own board's, "all" against the whole
        array's, which needs a trigger, and "none" leaves it out.
    all_links: False uses only the reference's pairs, and fits no response across the band.
    prior: the scatter of an earlier run, which stands in for repeats.
    weights: (M,) of the calibration that the pilots went through, if any.
    """
    count = roster.antennas
    reference = reference if reference in roster.usable else roster.usable[0]
    pairs = pairs[roster.present[pairs.i] & roster.present[pairs.j]]
    wander, multipath, noise = _scatter(pairs, clock, prior)

    def differences(rows: Pairs) -> tuple[PairDifferences, PairDifferences]:
        indirect = through_others(rows, roster.board)
        indirect = indirect[clock[indirect.via] != clock[indirect.i]]
        phased = Pairs.join([rows[clock[rows.i] == clock[rows.j]], indirect])
        sizes = (rows.variance + multipath * rows.exposure) / 2
        turns = (phased.variance + multipath * phased.exposure) / 2 + wander * (phased.via < 0)
        return (
            rows.differences(rows.ratio.real, sizes, count, reference),
            phased.differences(phased.ratio.imag, turns, count, reference),
        )

    found = find_consistent(pairs, differences)
    magnitude, phase = differences(found.pairs)
    if not all_links:
        magnitude, phase = _star(magnitude), _star(phase)
    start = phase.tree_phases(phase.leakage)
    phase = phase.about(start)

    biased = fit_with_bias([magnitude, phase], roster, weights)
    fits, biases, measured = biased.fits, biased.bias, biased.measured
    passes = len(np.unique(pairs.sweep))
    moves = [fit.influence(fit.data.values, fit.data.pairs.sweep) for fit in fits]
    earlier = [None, None] if prior is None else [(each, prior.freedom) for each in prior.per_pass]
    scatters = [_pooled(*each, passes) for each in zip(fits, moves, earlier, strict=True)]
    filtered = fit_response(fits[0], roster, occupancy, delays, all_links)
    detuned = filtered.detuning.max() > biases.sum(axis=0).max()
    biases[1] += filtered.detuning
    log = fits[0].x + 1j * (start + fits[1].x) + biased.shift * all_links
    log = log + filtered.centre

    live = np.isin(np.arange(count), magnitude.ends)
    subarrays = [subarray for subarray in magnitude.subarrays if live[subarray[0]]]
    groups = sorted(group for group in phase.subarrays if live[group[0]])
    for group in groups:  # the ripple's share at band centre is relative to the group's reference
        log[group] -= 1j * log[reference if reference in group else group[0]].imag
    c = np.exp(log) * live
    loop_closed = np.zeros(count, bool)
    for subarray in subarrays:
        loop_closed[subarray] = (
            fits[0].redundancy[np.isin(magnitude.ends[0], subarray)] > 1e-6
        ).any()
    effects = {
        "noise": noise,
        "wander": wander,
        "room": multipath * np.median(np.r_[pairs.exposure, 0]),
    }
    return Coefficients(
        c=c,
        response=filtered.response,
        magnitude=Uncertainty(scatters[0] + filtered.variance / 2, biases[0], measured[0]),
        phase=Uncertainty(scatters[1] + filtered.variance / 2, biases[1], measured[1]),
        unresolved=filtered.unresolved,
        latest=(moves[0][:, -1] + 1j * moves[1][:, -1]) * np.sqrt(passes * (passes - 1)),
        groups=groups,
        subarrays=subarrays,
        reference=reference,
        scatter=Scatter(
            wander,
            multipath,
            noise,
            np.array(scatters) * passes,
            passes - 1 + (prior.freedom if prior else 0),
        ),
        limiter=(max(effects, key=effects.__getitem__), "detuning" if detuned else biased.limiter),
        strength=magnitude.matrix(1 / magnitude.mean_variance).sum(axis=0),
        miswired=found.miswired,
        odd=found.odd,
        reciprocal=found.reciprocal,
        loop_closed=loop_closed,
        delays=filtered.delays,
        delay_misfit=filtered.delay_misfit,
        untimed=filtered.untimed,
    )


def pool(solved: Coefficients, residual: Coefficients) -> tuple[Coefficients, Coefficients]:
    """Combine the passes that solved c with those that then measured its `residual`.

    Returns the factor by which c should change, and the residual that this leaves, both with the
    pooled uncertainty. The share is that of inverse-variance weighting, but at most a half. So if
    the two disagree by more than scatter, the residual covers the error whichever is right.
    One standard error is taken off it, since a bound counts the scatter already.
    """
    live, step, left, parts = residual.c != 0, 0j, 0j, []
    log = np.log(np.where(live, residual.c, 1))
    for unit, seen, old, new in (
        (1, log.real, solved.magnitude, residual.magnitude),
        (1j, log.imag, solved.phase, residual.phase),
    ):
        share = min(old.scatter.sum() / ((old.scatter + new.scatter).sum() + 1e-30), 0.5)
        step = step + unit * share * seen
        bias, measured = np.maximum(old.bias, new.bias), np.maximum(old.measured, new.measured)
        scatter = (1 - share) ** 2 * old.scatter + share**2 * new.scatter
        left = left + unit * np.sign(seen) * np.maximum(
            np.abs((1 - share) * seen) - scatter**0.5, 0
        )
        parts.append(Uncertainty(scatter, bias, measured))
    pooled = replace(residual, magnitude=parts[0], phase=parts[1])
    return replace(pooled, c=np.exp(step) * live), replace(pooled, c=np.exp(left) * live)


def _scatter(pairs: Pairs, clock: Array, prior: Scatter | None) -> tuple[float, float, float]:
    """The variances of `Scatter` for wander, multipath and noise, from how the pairs vary.

    Time-varying multipath moves magnitude as much as phase, and wander moves phase alone.
    """
    apart, count = deviations(pairs)
    noise = (
        float(np.median(pairs.variance * pairs.period / pairs.period.max())) if len(pairs) else 0.0
    )
    rows, multipath, wander = count > 1, 0.0, 0.0
    if rows.any():
        excess = 2 * apart.real[rows] ** 2 - pairs.variance[rows]
        exposure = pairs.exposure[rows]
        multipath = float(np.mean(np.abs(excess) / exposure))
        for _ in range(6):  # from above, so that rows which it outweighs count alike
            weights = (exposure / (pairs.variance[rows] + multipath * exposure)) ** 2
            multipath = max(float(np.average(excess / exposure, weights=weights)), 0)
    if (rows := rows & (clock[pairs.i] == clock[pairs.j])).any():
        known = (pairs.variance[rows] + multipath * pairs.exposure[rows]) / 2
        weights = 1 / np.maximum(known, np.median(known)) ** 2
        wander = max(float(np.average(apart.imag[rows] ** 2 - known, weights=weights)), 0)
    if prior:
        share = prior.freedom / (prior.freedom + count.max(initial=1) - 1 + 1e-9)
        wander = share * prior.wander + (1 - share) * wander
        multipath = share * prior.multipath + (1 - share) * multipath
    return wander, multipath, min(noise, prior.noise) if prior else noise


def _star(data: PairDifferences) -> PairDifferences:
    """Only the pairs of each subarray's reference antenna."""
    rows = np.isin(data.i, data.pins) | np.isin(data.j, data.pins)
    return data.pairs[rows].differences(
        data.values[rows], data.variance[rows], data.antennas, data.reference
    )


def _pooled(
    fit: Fit[PairDifferences], moves: Array, prior: tuple[Array, float] | None, passes: int
) -> Array:
    """(M,) scatter: an antenna's own between passes, steadied by the array's and by `prior`."""
    model, repeats = fit.propagate(fit.data.mean_variance), passes - 1
    now = steadied((moves**2).sum(axis=1), model, passes)
    earlier, freedom = prior or (now, 0.0)
    if not passes or not repeats + freedom:
        return model
    mean = (repeats * now + freedom * earlier / passes) / (repeats + freedom)
    return np.maximum(model, mean * (1 + 1 / (repeats + freedom))) * (model > 0)
