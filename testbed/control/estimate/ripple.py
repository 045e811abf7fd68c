"""c across the band: its ripple, and each chain's delay where that can be known.

Captures start anywhere, so a pair's ratio carries an unknown delay. It cancels between the
channels of one board, which share their buffers, and everywhere with a common trigger.

Model: log c(f) = log c + Σₖ aₖ Pₖ(f) − 2πj f τ, with the polynomials P of `grid_basis`. Each aₖ,
and τ, is a least-squares problem on the pairs. The method, and its penalty on each term, are ours.
"""

from dataclasses import dataclass

import numpy as np

from testbed.base.arrays import Array, power
from testbed.control.estimate.outliers import off_median
from testbed.control.estimate.pairs import (
    PairDifferences,
    Pairs,
    grid_basis,
    steadied,
    through_chains,
    through_others,
)
from testbed.control.thresholds import MOST_DELAY
from testbed.control.values import Roster
from testbed.dsp.differences import Fit, wrapped
from testbed.dsp.graph import components
from testbed.dsp.pilots import band_grid

FLAT = 10 ** (-55 / 10)  # ripple below this is not worth a filter
_PENALTY = 9.0  # variances that one more term must explain


@dataclass(frozen=True, eq=False)
class Response:
    """centre: (M,) log c at band centre less its mean across the band, with its `variance`.

    detuning: (M,) the error power that carrier offsets may have put into the delays.
    The other fields are as in `Coefficients`.
    """

    response: Array
    centre: Array
    variance: Array
    unresolved: Array
    delays: Array
    delay_misfit: float
    untimed: list[int]
    detuning: Array


def fit_response(
    fit: Fit[PairDifferences], roster: Roster, occupancy: float, delays: str, smooth: bool
) -> Response:
    """Solve each polynomial term over the pairs of `fit`, and keep as few as the noise allows.

    Without `smooth` the response is flat, and all of the ripple counts as unresolved.
    """
    pairs, grid = fit.data.pairs, band_grid(occupancy)
    basis, at_centre = (each[..., 1:] for each in grid_basis(occupancy))
    terms = fit.solve(fit.data.average(pairs.ripple))
    noise = fit.propagate(fit.data.average(pairs.variance * fit.data.share))[:, None]
    variance = noise + np.zeros(terms.shape)
    if (passes := len(np.unique(pairs.sweep))) > 1:
        repeats = (np.abs(fit.influence(pairs.ripple, pairs.sweep)) ** 2).sum(axis=1)
        variance = np.maximum(variance, steadied(repeats, noise, passes))
    benefit = np.cumsum(np.abs(terms) ** 2 / (variance + 1e-14) - _PENALTY, axis=1)
    kept = np.arange(terms.shape[1]) < np.c_[np.zeros(len(terms)), benefit].argmax(axis=1)[:, None]
    kept &= smooth and (np.abs(terms * kept) ** 2).sum(axis=1).max() >= FLAT
    dropped = ((np.abs(terms) ** 2 - variance) * ~kept).sum(axis=1)
    margin = 2 * np.sqrt((variance**2 * ~kept).sum(axis=1)) + 2 * (variance * kept).sum(axis=1)

    slope = (2 * np.pi) ** 2 * np.mean(grid**2)  # error power for a delay of one sample
    lag, lag_variance, detuning, misfit, labels = _delays(
        pairs, roster, fit.data.reference, delays, slope
    )
    unresolved = np.maximum(dropped, 0) + margin + 2 * slope * lag_variance
    if slope * np.max(lag**2) < FLAT:
        unresolved, lag = unresolved + slope * lag**2, np.zeros_like(lag)
    logs = (terms * kept) @ (basis - at_centre).T - 2j * np.pi * lag[:, None] * grid
    centre = (terms * kept) @ at_centre
    board = roster.board[roster.usable]
    apart = np.unique([board, labels[roster.usable]], axis=1)[0]
    untimed = np.array(roster.usable)[np.bincount(apart)[board] > 1].tolist()
    centre_variance = (variance * kept) @ at_centre**2
    return Response(
        np.exp(logs), centre, centre_variance, unresolved, lag, misfit, untimed, detuning
    )


def is_smooth(response: Array) -> bool:
    """Whether (M, F) responses are cubics across the band, which a short pilot resolves."""
    cubic = np.linalg.qr(np.vander(np.linspace(-1, 1, response.shape[1]), 4))[0]
    return bool(power(response - response @ cubic @ cubic.T).max() < FLAT)


def _far_apart(pairs: Pairs, roster: Roster) -> Array:
    """The antennas of the boards whose channels `pairs` do not connect in most passes."""
    seen = np.zeros((roster.antennas,) * 2, int)
    np.add.at(seen, tuple(np.unique([pairs.i, pairs.j, pairs.sweep], axis=1)[:2]), 1)
    parts = components(2 * (seen + seen.T) > seen.max())
    counts = np.bincount([roster.board[part[0]] for part in parts if roster.present[part].any()])
    return np.array([m for m in roster.usable if counts[roster.board[m]] > 1], int)


def _delays(
    pairs: Pairs, roster: Roster, reference: int, scope: str, slope: float
) -> tuple[Array, Array, Array, float, Array]:
    """(M,) each chain's delay in samples, its variance, and `Response.detuning`.

    Then how far the pairs disagree, and (M,) labels of the antennas whose delays were compared.
    """
    if scope == "board":
        at_once = pairs.slots[:, 0] == pairs.slots[:, 1]
        direct = pairs[at_once & (roster.board[pairs.i] == roster.board[pairs.j])]
        near = Pairs.join([direct, through_others(pairs, roster.board)])
        # Antennas of a board that stand far apart have no neighbour in common, or only a faint one.
        chained = through_chains(pairs, roster.board, _far_apart(near, roster))
        pairs = Pairs.join([near, chained])
        if len(pairs):  # a delay that was taken a period off need not show in the phase
            pair = np.unique(pairs.i * roster.antennas + pairs.j, return_inverse=True)[1]
            apart = off_median(wrapped(pairs.delay, pairs.period), pair)
            pairs = pairs[np.abs(apart) < MOST_DELAY]
    labels = np.arange(roster.antennas)
    if scope == "none" or not len(pairs):
        none = np.zeros(roster.antennas)
        return none, none, none, 0.0, labels
    values = wrapped(pairs.delay, pairs.period)
    data = pairs.differences(values, pairs.variance / slope / 2, roster.antennas, reference)
    tilt = data.detuning / 2  # of the phase error from sliding along the ripple, about half
    fit = Fit(data, (data.leakage + tilt) / slope)
    errors = values - fit.x[pairs.i] + fit.x[pairs.j]
    misfit = float(np.sqrt(np.average(errors**2, weights=1 / (data.variance + pairs.leakage))))
    variance = np.maximum(
        fit.propagate(data.mean_variance), (fit.influence(values, pairs.sweep) ** 2).sum(axis=1)
    )
    variance += fit.propagate(np.maximum(fit.misfit**2 - data.mean_variance, 0))
    lag = fit.x.copy()
    for subarray in data.subarrays:  # the common delay is free, and centring saves taps
        lag[subarray] -= (lag[subarray].max() + lag[subarray].min()) / 2 if scope == "board" else 0
        labels[subarray] = subarray[0]
    return lag, variance, fit.propagate(tilt), misfit, labels
