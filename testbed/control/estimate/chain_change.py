"""How each receiver's gain has changed, from the links as they are and as they once were.

Model: a link is rⱼ hⱼᵢ tᵢ, and the coupling h between fixed antennas stays. So the ratio of new
links to old is the rank-one matrix (r′ⱼ / rⱼ)(t′ᵢ / tᵢ), whether or not h is reciprocal. Its
logarithm is fitted by weighted least squares, with one unknown for each receiver and one for each
transmitter. An antenna's link to its own receiver counts too, and two antennas depend on it.
Comparing mutual coupling with a stored reference is the method of Aumann, Fenn and Willwerth,
"Phased array antenna calibration and pattern prediction using mutual coupling measurements" (1989).
The weights and the test for movement are ours.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from testbed.base.arrays import Array
from testbed.calibration.sighting import LINK
from testbed.control.values import ArrayModel, Sounding
from testbed.dsp.differences import Differences, Fit

ROW = np.dtype([*LINK.descr[:4], ("sweep", "<i4")])
_NOISIEST = 0.03  # variance of a link's logarithm; beyond it, its phase could wrap
_LEAKAGE_CHANGE = 0.1  # of its power, as it passes by the amplifier whose gain has changed
_NEAREST = 8  # links that are asked whether an antenna has moved; weaker ones show mostly echoes
_SCATTERS = 4.0  # times the power of its scatter, by which a link may differ without cause


@dataclass(frozen=True, eq=False)
class ChainChange:
    """(M,) each.

    rx: r′ / r up to a common factor within each `part`; 0 where no link shows it.
    variance: of log `rx`, against the mean of its part.
    part: equal for receivers that the links tie to each other, and −1 where `rx` is 0.
    misfit: the power by which an antenna's strongest links differ from the fit, beyond what noise
        and scatter explain, over the power of its strongest link.
    """

    rx: Array
    variance: Array
    part: Array
    misfit: Array


def link_rows(model: ArrayModel, soundings: Sequence[Sounding]) -> Array:
    """One row for each link of each pass, without the weights of any calibration that it passed."""
    present, kappa, tables = model.roster.present, model.front.rx_compression, []
    for sweep, each in enumerate(soundings):
        rx, tx = each.links["rx"], each.links["tx"]
        good = each.sound(kappa)[each.row] & (each.links["phased"] > 0) & present[rx] & present[tx]
        links, rows = each.links[good], np.zeros(good.sum(), ROW)
        gain = links["gain"] + kappa[links["rx"]] * links["cubed"]
        rows["rx"], rows["tx"], rows["sweep"] = links["rx"], links["tx"], sweep
        rows["gain"] = gain / np.broadcast_to(each.weights, len(present))[links["tx"]]
        rows["variance"] = links["variance"] / np.abs(gain) ** 2
        tables.append(rows[rows["variance"] < _NOISIEST])
    return np.concatenate([np.zeros(0, ROW), *tables])


def mean_links(rows: Array) -> Array:
    """Rows of `LINK`: each link's weighted mean over its passes, ordered by receiver."""
    _, first, link = np.unique(_keys(rows), return_index=True, return_inverse=True)
    weight, count = 1 / rows["variance"], np.bincount(link)
    total, logs = np.bincount(link, weight), np.log(rows["gain"] / rows["gain"][first][link])
    mean = (
        np.bincount(link, weight * logs.real) + 1j * np.bincount(link, weight * logs.imag)
    ) / total
    links = np.zeros(len(first), LINK)
    links["rx"], links["tx"], links["variance"] = rows["rx"][first], rows["tx"][first], 1 / total
    links["gain"] = rows["gain"][first] * np.exp(mean)
    # The PLLs' wander moves phase alone, and is no scatter of the link. Echoes move both alike.
    spread = 2 * np.bincount(link, weight * (logs - mean[link]).real ** 2) / total
    links["scatter"] = spread * count / np.maximum(count - 1, 1)
    return links


def chain_change(old: Array, rows: Array, leakage: Array) -> ChainChange:
    """The change from `old`, rows of `LINK`, to `rows` from `link_rows`.

    leakage: (M, M) the power gain that is assumed past the antennas, as in `Roster`.
    """
    count, none = len(leakage), np.zeros(len(leakage))
    rows = rows[np.isin(_keys(rows), _keys(old))]
    if not len(rows):
        return ChainChange(np.zeros(count, complex), none, np.full(count, -1), none)
    new = mean_links(rows)
    old = old[np.isin(_keys(old), _keys(new))]
    link = np.searchsorted(_keys(new), _keys(rows))
    ratio, size = np.log(rows["gain"] / old["gain"][link]), np.abs(new["gain"]) ** 2
    # Transmitter i is node M + i, with the value −log(t′ᵢ / tᵢ).
    ends = rows["rx"], count + rows["tx"]
    levels = Differences(*ends, link, ratio.real, rows["variance"], 2 * count, int(rows["rx"][0]))
    turns = replace(levels, values=ratio.imag)
    start = turns.tree_phases(1 / size)
    values = levels.values + 1j * turns.about(start).values
    known = old["variance"] + _LEAKAGE_CHANGE * leakage[new["rx"], new["tx"]] / size

    # Echoes add the same power to every link. What the fit leaves shows how much.
    mean, echoes = levels.average(values), 0.0
    for _ in range(3):
        fit = Fit(levels, known + echoes / size)
        left = mean - levels.across(_solved(fit, mean))
        excess = np.abs(left) ** 2 - fit.redundancy * (levels.mean_variance + known)
        share = fit.weights**2 / size
        echoes = max((share @ excess) / (share @ (fit.redundancy / size) + 1e-30), 0)
    log = _solved(fit, mean)[:count] + 1j * start[:count]

    part = np.full(count, -1)
    variance, moves = np.zeros(count), _moves(fit, values, rows["sweep"])
    for number, nodes in enumerate(each for each in levels.subarrays if len(each) > 1):
        own = [node for node in nodes if node < count]
        part[own], covariance = number, fit.inverse[np.ix_(own, own)]
        between = np.sum(np.abs(moves[own] - moves[own].mean(axis=0)) ** 2, axis=1)
        variance[own] = covariance.diagonal() - 2 * covariance.mean(axis=0) + covariance.mean()
        variance[own] += np.maximum(between, between.mean())
    usual = levels.mean_variance + known + old["scatter"] + new["scatter"]
    unexplained = size * (np.abs(left) ** 2 - _SCATTERS * fit.redundancy * usual)
    misfit = _by_antenna(new, unexplained, fit.redundancy, count)
    return ChainChange(np.exp(log) * (part >= 0), variance, part, misfit)


def _keys(links: Array) -> Array:
    return np.asarray((links["rx"].astype(np.int64) << 16) + links["tx"])


def _solved(fit: Fit[Differences], means: Array) -> Array:
    return fit.solve(means.real) + 1j * fit.solve(means.imag)


def _moves(fit: Fit[Differences], values: Array, sweep: Array) -> Array:
    return fit.influence(values.real, sweep) + 1j * fit.influence(values.imag, sweep)


def _by_antenna(links: Array, unexplained: Array, redundancy: Array, count: int) -> Array:
    misfit, size = np.zeros(count), np.abs(links["gain"]) ** 2
    order = np.argsort(-size)
    for m in range(count):
        own = order[(links["rx"][order] == m) | (links["tx"][order] == m)][:_NEAREST]
        if (freedom := redundancy[own].sum()) > 1e-3:
            misfit[m] = max(unexplained[own].sum(), 0) / freedom / size[own[0]]
    return misfit
