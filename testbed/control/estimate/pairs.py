"""The ratio of each link's two directions, which is cᵢ / cⱼ whatever the coupling is.

Model: y[j, i](f) = rⱼ(f) hᵢⱼ(f) tᵢ(f) exp(−2πj f τ), where h is symmetric and τ is the unknown
start of a capture. So log(y[j, i] / y[i, j]) is log cᵢ − log cⱼ plus a delay. Its expansion in
polynomials across the band, and the comparison through a third antenna, are ours.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import cache, cached_property
from typing import Self

import numpy as np

from testbed.base.arrays import Array, power
from testbed.control.thresholds import MOST_DELAY
from testbed.control.values import Roster, Sounding
from testbed.dsp.differences import Differences, Fit, wrapped
from testbed.dsp.pilots import SHAPE_TERMS, band_grid
from testbed.dsp.reciprocity import log_ratios

CROSSTALK = 1e-5  # assumed: the AD9361 isolates its two transmitters by 50 dB
# What is left of multipath's effect within a slot: an echo of 1 Hz, and captures 20 ms apart.
_SKEW = 0.01


@dataclass(frozen=True, eq=False)
class Pairs:
    """One row for each pair of antennas in each pass.

    i, j: the antennas. via: −1, or the third antenna through which both were compared.
    sweep: the pass. slots: (n, 2) in which i and j transmitted.
    ratio: log(cᵢ / cⱼ), the mean across the band. variance: of that, from noise.
    ripple: (n, K − 1) the further terms of the logarithm on `grid_basis`, without its delay.
    delay: of cᵢ less that of cⱼ in samples, plus the offsets between the slots' buffers.
    arrivals: (n, 2) the delay of the link into i, and into j.
    offset: of i's carrier at j, in cycles per sample.
    period: modulo which the delay is known.
    exposure: the variance that multipath adds to `ratio`, for each unit of `Scatter.multipath`.
        It is the sum of 1 / |gain|² over both directions, or far less if they were taken at once.
    leakage: the variance that the assumed leakage within a board adds to `ratio`.
    detuning: the variance that a carrier offset adds, by sliding the band along the links' ripple.
    beside: (n, 2) for i and for j, the link from its chip's other channel over its own. Crosstalk
        leaves by that channel's antenna, so it adds to the link in this proportion.
    """

    i: Array
    j: Array
    via: Array
    sweep: Array
    slots: Array
    ratio: Array
    variance: Array
    ripple: Array
    delay: Array
    arrivals: Array
    offset: Array
    period: Array
    exposure: Array
    leakage: Array
    detuning: Array
    beside: Array

    def __len__(self) -> int:
        return len(self.i)

    def __getitem__(self, rows: Array) -> Self:
        return type(self)(*(getattr(self, each.name)[rows] for each in fields(self)))

    @classmethod
    def join(cls, tables: Sequence[Self]) -> Self:
        """Several tables end to end."""
        return cls(*(np.concatenate([getattr(t, f.name) for t in tables]) for f in fields(cls)))

    def identities(self) -> Array:
        """(n,) numbers from 0 upwards, equal for the rows that repeat one pair."""
        key = (self.i.astype(np.int64) << 24) + (self.j << 12) + self.via + 1
        return np.unique(key, return_inverse=True)[1]

    def turns(self, pair: Array) -> Array:
        """(n,) each row's phase less its pair's circular mean, given the `identities`."""
        mean = np.arctan2(*(np.bincount(pair, f(self.ratio.imag)) for f in (np.sin, np.cos)))
        return wrapped(self.ratio.imag - mean[pair])

    def differences(
        self, values: Array, variance: Array, antennas: int, reference: int
    ) -> "PairDifferences":
        """The least-squares problem in which each row measures xᵢ − xⱼ as one of (n,) `values`."""
        pair = self.identities()
        return PairDifferences(self.i, self.j, pair, values, variance, antennas, reference, self)


@dataclass(frozen=True, eq=False)
class PairDifferences(Differences):
    """Differences whose rows are `pairs`, with the (P,) variances of the bias in each mean."""

    pairs: Pairs

    @cached_property
    def leakage(self) -> Array:
        """The variance that the assumed leakage within a board adds."""
        return self.average(self.pairs.leakage) / 2

    @cached_property
    def crosstalk(self) -> Array:
        """The variance that the assumed crosstalk within a chip adds."""
        beside = (np.abs(self.pairs.beside) ** 2).sum(axis=1).astype(float)
        return CROSSTALK / 2 * self.average(beside)

    @cached_property
    def detuning(self) -> Array:
        """The variance that a carrier offset adds, across the band."""
        return self.average(self.pairs.detuning)


@cache
def grid_basis(occupancy: float) -> tuple[Array, Array]:
    """(F, K) real polynomials of unit mean square on `band_grid`, and their (K,) values at 0."""
    grid = band_grid(occupancy)
    terms = max(SHAPE_TERMS, round(44 * occupancy))
    plain = np.polynomial.legendre.legvander(np.r_[0, grid] * 2 / occupancy, terms - 1)
    triangle = np.linalg.qr(plain[1:] / np.sqrt(len(grid)))[1]
    basis = plain @ np.linalg.inv(triangle * np.sign(triangle.diagonal())[:, None])
    return basis[1:], basis[0]


def find_pairs(
    soundings: Sequence[Sounding], roster: Roster, kappa: Array, occupancy: float
) -> Pairs:
    """The pairs that were measured both ways in one pass, with receivers' compression κ undone."""
    return Pairs.join(
        [_pairs(sounding, n, roster, kappa, occupancy) for n, sounding in enumerate(soundings)]
    )


def _pairs(sounding: Sounding, sweep: int, roster: Roster, kappa: Array, occupancy: float) -> Pairs:
    links = sounding.links
    good = sounding.sound(kappa)[sounding.row] & (links["phased"] > 0)
    good &= roster.present[links["rx"]] & roster.present[links["tx"]]
    links, lost = links[good], sounding.compression(kappa)[sounding.row[good]]
    rx, tx = links["rx"].astype(int), links["tx"].astype(int)
    gain = links["gain"] + kappa[rx] * links["cubed"]
    size = np.abs(gain) ** 2
    variance = links["variance"] / size + (0.08 * lost) ** 2
    table = np.zeros((roster.antennas + 1,) * 2, np.complex64)
    table[rx, tx] = gain
    beside = table[rx, roster.sibling[tx]] / gain
    # An excluded channel's antenna still radiates crosstalk, over a link that is not measured.
    beside[(roster.sibling[tx] >= 0) & ~roster.present[roster.sibling[tx]]] = 1

    ahead, back, ratio, ratio_variance = log_ratios(rx, tx, gain, variance)

    basis, grid = grid_basis(occupancy)[0], band_grid(occupancy)
    shape = links["response"] / links["gain"][:, None]
    detuning = _detuning(
        shape, np.abs(links["offset"]) / (grid[1] - grid[0]), basis.shape[1] * variance
    )
    logs = np.log((shape[ahead] / shape[back]).astype(complex))
    lag = -(logs.imag @ grid) / (2 * np.pi * grid @ grid)
    terms = (logs + 2j * np.pi * lag[:, None] * grid) @ basis / len(grid)
    i, j = tx[ahead], rx[ahead]
    take = np.broadcast_to(sounding.take, len(sounding.slot))[sounding.row[good]]
    at_once = (sounding.tx_slot[i] == sounding.tx_slot[j]) & (take[ahead] == take[back])
    return Pairs(
        i,
        j,
        np.full(len(i), -1),
        np.full(len(i), sweep),
        np.column_stack([sounding.tx_slot[i], sounding.tx_slot[j]]),
        ratio + terms[:, 0],
        ratio_variance,
        terms[:, 1:],
        links["delay"][ahead] - links["delay"][back] + lag,
        np.column_stack([links["delay"][back], links["delay"][ahead]]),
        links["offset"][ahead].astype(float),
        np.full(len(i), sounding.period),
        (1 / size[ahead] + 1 / size[back]) * np.where(at_once, _SKEW, 1),
        roster.leakage[j, i] / size[ahead] + roster.leakage[i, j] / size[back],
        detuning[ahead] + detuning[back],
        np.column_stack([beside[ahead], beside[back]]),
    )


def _detuning(shape: Array, steps: Array, noise: Array) -> Array:
    """(n,) the variance that sliding `steps` along the grid adds to log |gain|, and to its phase.

    `shape` is (n, F), with noise of power `noise`. Half of its ripple is taken as the
    transmitter's, which does not slide.
    """
    whole = np.clip(np.ceil(steps), 1, shape.shape[1] // 2).astype(int)
    change = np.zeros(len(shape))
    for k in np.unique(whole):
        rows = shape[whole == k]
        change[whole == k] = power(rows[:, k:] - rows[:, :-k])
    return np.asarray(np.maximum(change - 3 * noise, 0) * np.minimum(steps / whole, 1) ** 2 / 4)


def through_others(pairs: Pairs, board: Array) -> Pairs:
    """Pairs of one board's antennas, compared through a third antenna that is linked to both.

    Two channels that transmit in one slot share a buffer and an LO, and so do their receivers.
    So the difference of their ratios is free of the buffers' offsets, and of the third's clock.
    """
    apart = pairs[(pairs.slots[:, 0] != pairs.slots[:, 1]) | (board[pairs.i] != board[pairs.j])]
    rows, sign = np.tile(np.arange(len(apart)), 2), np.repeat([1, -1], len(apart))
    own, third = np.r_[apart.i, apart.j], np.r_[apart.j, apart.i]
    slot = apart.slots.T.ravel()
    key = (((apart.sweep[rows].astype(np.int64) << 12) + slot << 12) + third << 12) + board[own]
    order = np.lexsort((apart.variance[rows], key))
    first = np.r_[True, np.diff(key[order]) != 0][: len(order)]
    best, rest = order[np.maximum.accumulate(first * np.arange(len(order)))][~first], order[~first]
    a, b = np.where(own[best] < own[rest], [best, rest], [rest, best])
    one, two = apart[rows[a]], apart[rows[b]]
    # The third's carrier is off centre at the two receivers, where their delays turn its phase.
    later = np.subtract(*apart.arrivals.T.ravel()[[a, b]])
    turn = 2 * np.pi * sign[a] * one.offset * wrapped(later, one.period)
    return Pairs(
        own[a],
        own[b],
        third[a],
        one.sweep,
        np.column_stack([slot[a], slot[b]]),
        sign[a] * one.ratio - sign[b] * two.ratio + 1j * turn,
        one.variance + two.variance,
        sign[a, None] * one.ripple - sign[b, None] * two.ripple,
        sign[a] * one.delay - sign[b] * two.delay,
        one.arrivals,
        0 * one.offset,
        one.period,
        one.exposure + two.exposure,
        one.leakage + two.leakage,
        one.detuning + two.detuning,
        np.hypot(np.abs(one.beside), np.abs(two.beside)) + 0j,
    )


def through_chains(pairs: Pairs, board: Array, antennas: Array) -> Pairs:
    """Delays between `antennas` of one board, through chains of links that were sounded at once.

    In one slot each board's buffers have one offset, so a pair's delay is zᵢ − zⱼ, where z is the
    chain's own delay plus that offset. It cancels between two antennas of a board, however far
    apart they stand. Only `delay` and its `variance` are meaningful in these rows.
    """
    alike = np.flatnonzero(board[antennas[1:]] == board[antennas[:-1]])
    i, j, found = antennas[alike], antennas[alike + 1], [pairs[np.arange(0)]]
    if not len(alike):
        return found[0]
    pairs = pairs[(pairs.slots[:, 0] == pairs.slots[:, 1]) & (board[pairs.i] != board[pairs.j])]
    for sweep, slot in np.unique(np.column_stack([pairs.sweep, pairs.slots[:, 0]]), axis=0):
        rows = pairs[(pairs.sweep == sweep) & (pairs.slots[:, 0] == slot)]
        turn = 2 * np.pi / rows.period[0]  # for a delay of one sample
        start = rows.differences(turn * rows.delay, rows.variance, len(board), 0).tree_phases()
        rest = wrapped(turn * rows.delay - start[rows.i] + start[rows.j]) / turn
        near = np.abs(rest) < MOST_DELAY  # the others were taken a period off
        fit = Fit(rows[near].differences(rest[near], rows.variance[near], len(board), 0))
        label, z, inverse = np.arange(len(board)), start / turn + fit.x, fit.inverse
        for subarray in fit.data.subarrays:
            label[subarray] = subarray[0]
        a, b = (ends[label[i] == label[j]] for ends in (i, j))
        none = np.zeros(len(a))
        found.append(
            replace(
                rows[none.astype(int)],
                i=a,
                j=b,
                delay=z[a] - z[b],
                variance=inverse[a, a] + inverse[b, b] - 2 * inverse[a, b],
                leakage=none,
                detuning=none,
            )
        )
    return Pairs.join(found)


def missed_lately(pairs: Pairs, passes: int, last: int, antennas: int) -> Array:
    """(M,) True where the `last` passes together hold under half of an antenna's pairs of one."""
    ends, late = np.r_[pairs.i, pairs.j], np.tile(pairs.sweep >= passes - last, 2)
    return 2 * passes * np.bincount(ends, late, antennas) < np.bincount(ends, minlength=antennas)


def deviations(pairs: Pairs) -> tuple[Array, Array]:
    """Each row's `ratio` less its pair's mean, scaled to the variance of one row; and the count."""
    pair = pairs.identities()
    count = np.bincount(pair)[pair]
    size = np.bincount(pair, pairs.ratio.real)[pair] / count
    apart = pairs.ratio.real - size + 1j * pairs.turns(pair)
    return apart * np.sqrt(count / np.maximum(count - 1, 1)), count


def steadied(own: Array, expected: Array, passes: int) -> Array:
    """(M, …) variances that passes showed, shrunk towards what the whole array showed.

    A few repeats can agree by chance. So the `expected` variances, scaled to the same sum over the
    antennas, count for four repeats beside each antenna's `own`.
    """
    shared = expected * own.sum(axis=0) / max(expected.sum(), 1e-30)
    return ((passes - 1) * own + 4 * shared) / (passes + 3)
