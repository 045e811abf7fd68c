"""Which antennas couple, and which boards share a clock. Both are measured, never declared.

Two boards share a clock if the links between them show no frequency offset, and if their phase
holds from pass to pass. Means are weighted by inverse variance. The tests and their clustering are
ours. Shapes: M antennas on B boards, with matrices as [rx, tx].
"""

from collections.abc import Sequence

import numpy as np

from testbed.base.arrays import Array
from testbed.control.estimate.pairs import Pairs, deviations
from testbed.control.values import Roster, Sounding
from testbed.dsp.separate import Trouble

_LEAST_OFFSET = 2e-3  # bins of a comb's period; less does not smear one comb into the next
_OFFSET_SIGMAS = 6.0
_UNSTEADY = 0.1  # rms of log c between passes: three times the roughest wander


def link_gains(soundings: Sequence[Sounding], antennas: int) -> tuple[Array, Array]:
    """(M, M) each link's magnitude, and (M,) that of each antenna's own reflection.

    Each is as last measured, or 0 if it never was. The matrix is 0 on its diagonal.
    """
    gain = np.zeros((antennas, antennas))
    for sounding in soundings:
        links = sounding.links
        spoilt = sounding.receivers["trouble"][sounding.row] & (Trouble.CLIPPED | Trouble.SLIPPED)
        links = links[(spoilt == 0) | (gain[links["rx"], links["tx"]] == 0)]
        gain[links["rx"], links["tx"]] = np.abs(links["gain"])
    return gain * ~np.eye(antennas, dtype=bool), gain.diagonal().copy()


def best_snr(soundings: Sequence[Sounding], antennas: int) -> Array:
    """(M,) each antenna's SNR per sample, at the best receiving antenna other than itself."""
    snr = np.zeros(antennas)
    for links in (sounding.links for sounding in soundings):
        np.maximum.at(snr, links["tx"], links["snr"] * (links["rx"] != links["tx"]))
    return snr


def silence(rows: Array, antennas: int) -> tuple[Array, Array]:
    """(M,) each receiver's DC and noise power, from silent captures; the quieter count more."""
    weight = 1 / rows["dc_variance"].astype(float)
    dc, noise = np.zeros(antennas, complex), np.ones(antennas)
    np.add.at(dc, rows["antenna"], weight * rows["dc"])
    np.minimum.at(noise, rows["antenna"], rows["noise"])
    return dc / np.maximum(np.bincount(rows["antenna"], weight, antennas), 1e-30), noise


def board_offsets(soundings: Sequence[Sounding], roster: Roster) -> tuple[Array, Array, Array]:
    """(B, B) board b's frequency above a's in cycles per sample, its weight, and if it is real."""
    count = roster.board.max() + 1
    total, weight = np.zeros((2, count, count))
    for sounding in soundings:
        links = sounding.links[sounding.receivers["trouble"][sounding.row] & Trouble.SLIPPED == 0]
        where = roster.board[links["rx"]], roster.board[links["tx"]]
        trust = 1 / (links["offset_variance"].astype(float) + (2e-4 / sounding.period) ** 2)
        np.add.at(total, where, trust * links["offset"])
        np.add.at(weight, where, trust)
    weight = weight + weight.T
    np.fill_diagonal(weight, 0)
    offset = (total - total.T) / np.maximum(weight, 1e-30)
    least = _LEAST_OFFSET / min(sounding.period for sounding in soundings)
    return offset, weight, (np.abs(offset) > least) & (offset**2 * weight > _OFFSET_SIGMAS**2)


def clocks_by_offset(soundings: Sequence[Sounding], roster: Roster) -> Array:
    """(M,) a label for each set of boards whose links show no offset in frequency."""
    offset, weight, real = board_offsets(soundings, roster)
    with np.errstate(divide="ignore"):
        return cluster(np.abs(offset) + 3 / np.sqrt(weight), real)[roster.board]


def unsteady(pairs: Pairs, roster: Roster, clock: Array) -> tuple[Array, bool]:
    """(M,) `clock`, divided where phase moves from pass to pass; and whether a gain moves."""
    apart, count = deviations(pairs)
    allowed = _UNSTEADY**2 + 9 * (pairs.variance + pairs.leakage)
    weight = (count > 1) / (pairs.variance + 1e-6)
    # Time-varying multipath moves weak links most, so the weights favour the strong ones.
    ends = np.r_[pairs.i, pairs.j]
    sizes = np.bincount(ends, np.tile(weight**2 * (apart.real**2 / allowed - 0.25), 2))

    boards = roster.board.max() + 1
    score, total = np.zeros((2, boards, boards))
    where = roster.board[pairs.i], roster.board[pairs.j]
    weight = weight * (clock[pairs.i] == clock[pairs.j])
    np.add.at(score, where, weight * (apart.imag**2 / allowed - 1))
    np.add.at(total, where, weight)
    moving = score + score.T > 0
    if not np.triu(moving, 1).any():
        return clock, bool((sizes > 0).any() or moving.any())
    score, total = score + score.T, total + total.T
    with np.errstate(divide="ignore", invalid="ignore"):
        distance = np.sqrt(np.maximum(score / total + 1, 0)) * _UNSTEADY + 3 / np.sqrt(total)
    labels = cluster(np.where(total > 0, distance, np.inf), moving)
    return labels[roster.board], bool((sizes > 0).any())


def cluster(distance: Array, moving: Array) -> Array:
    """Labels that join the closest pairs first, so that no uncertain pair overrules a clear one.

    distance: (B, B) the most that two boards may differ by, or infinity if that is unknown.
    moving: (B, B) True where they do differ.
    """
    label, apart = np.arange(len(distance)), np.zeros(distance.shape, bool)
    rows, columns = np.nonzero(np.triu(np.isfinite(distance), 1))
    for k in np.argsort(distance[rows, columns]):
        a, b = sorted((label[rows[k]], label[columns[k]]))
        if a == b or apart[a, b]:
            continue
        if moving[rows[k], columns[k]]:
            apart[a, b] = apart[b, a] = True
        else:
            label[label == b] = a
            apart[a] = apart[:, a] = apart[a] | apart[b]
    return label


def same_partition(one: Array, other: Array, present: Array) -> bool:
    """Whether two sets of (M,) labels put the present antennas together in the same way."""
    both = np.unique(np.column_stack([one, other])[present], axis=0)
    return len(both) == len(np.unique(one[present])) == len(np.unique(other[present]))
