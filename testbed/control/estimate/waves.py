"""The waves at every amplifier of an array, pooled over slots, and the terms that undo them.

`dsp.waves` fits them in one scene. A wave from a neighbour on another clock turns, so only its
magnitude is kept. A wave that no slot showed is taken to be in proportion to its link, since an
isolator weakens all of an amplifier's waves alike. These rules are ours.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from testbed.base.arrays import Array
from testbed.calibration import Calibration
from testbed.calibration.neighbours import Neighbours
from testbed.control.values import ArrayModel
from testbed.dsp.graph import Laplacian, components
from testbed.dsp.waves import SIGNIFICANT

_NEIGHBOURS = 12
# The strongest that is taken for crosstalk, and the strongest if no other neighbour can tell.
_MOST_CROSSTALK, _CROSSTALK = 10 ** (-27 / 10), 10 ** (-35 / 10)
_LEAST_SHARE = 2e-3  # of an amplifier's waves; a weaker one is not worth its place in the TX path
# A wave's power gain is the coupling's: at most this, and at most its link's before 20 dB of pads.
_STRONGEST, _PADS = 0.05, 100.0
_LONGEST_LAG = 16.0  # samples between two chains that start together


@dataclass(frozen=True, eq=False)
class Waves:
    """The waves at M amplifiers from K neighbours each, as `Neighbours` defines them.

    near: (M, K) the neighbours, or −1. coherent: (M, K) True for those on the amplifier's clock.
    links: (M, K) the power gain of the link from each. far: (M,) that of all other antennas.
    bare: (M, K) the power gain of each wave with no isolator, if the radios are bare AD9361s.
    values, variances: (M, K, 2) each wave's gain and slope, less the crosstalk that is undone.
    lags: (M, K) by how many samples each neighbour's chain is later, or NaN.
    offsets: (M, K) how far each neighbour's carrier is from the amplifier's, in cycles per sample.
    unexplained: (M, 2) as in `dsp.waves.Fit`.
    """

    near: Array
    coherent: Array
    links: Array
    far: Array
    bare: Array
    values: Array
    variances: Array
    lags: Array
    offsets: Array
    unexplained: Array

    @classmethod
    def unknown(cls, model: ArrayModel) -> "Waves":
        """Each usable antenna's strongest neighbours, and its chip's other channel."""
        roster, gain, clock = model.roster, model.survey.gain, model.survey.clock
        rows = np.arange(roster.antennas)[:, None]
        both = np.outer(roster.present, roster.present) & (rows != rows.T)
        links = np.where(gain > 0, gain**2, model.survey.closeness) * both
        rank = np.where(both, links + 1e9 * (roster.sibling[:, None] == rows.T), -1)
        near = np.argsort(-rank, axis=1)[:, : min(_NEIGHBOURS, roster.antennas - 1)]
        own = np.take_along_axis(links, near, 1)
        near = np.where(np.take_along_axis(both, near, 1), near, -1)
        far = np.maximum(links.sum(axis=1) - own.sum(axis=1), 0)
        bare = np.minimum(np.take_along_axis(links / roster.loop_gain, near, 1), _STRONGEST)
        return cls(near, clock[near] == clock[:, None], own, far, bare, *_nothing(*near.shape))

    def blank(self) -> "Waves":
        """The same neighbours, with nothing measured."""
        known = self.near, self.coherent, self.links, self.far, self.bare
        return Waves(*known, *_nothing(*self.near.shape))

    @cached_property
    def measured(self) -> Array:
        """(M, K) True for the waves that some slot could have shown."""
        return np.isfinite(self.variances[..., 0])

    @cached_property
    def clear(self) -> Array:
        """(M, K) the power gain of each wave that stands out of the noise, and otherwise 0."""
        size = np.abs(self.values[..., 0]) ** 2
        return np.where(size > SIGNIFICANT * self.variances[..., 0], size, 0)

    @cached_property
    def most(self) -> Array:
        """(M, K) the highest power gain that each wave can have, given its link."""
        return np.minimum(_PADS * self.bare, _STRONGEST)

    @cached_property
    def likely(self) -> Array:
        """(M, K) as `clear`, with the others at their noise, but no more than with no isolator."""
        noise = np.abs(self.values[..., 0]) ** 2 + self.variances[..., 0]
        return np.where(self.clear > 0, self.clear, np.minimum(noise, self.bare))

    def adding(self, new: "Waves") -> "Waves":
        """Both measurements of the same neighbours, each weighted by its inverse variance."""
        ours, theirs = 1 / self.variances, 1 / new.variances
        values = (ours * self.values + theirs * new.values) / np.maximum(ours + theirs, 1e-30)
        # Noise adds to a magnitude, so averaging those does not lessen it.
        weight = np.where(self.coherent[..., None], ours + theirs, np.maximum(ours, theirs))
        with np.errstate(divide="ignore"):
            return replace(
                self,
                values=values,
                variances=1 / weight,
                lags=np.where(np.isnan(self.lags), new.lags, self.lags),
                offsets=np.maximum(self.offsets, new.offsets),
                unexplained=np.maximum(self.unexplained, new.unexplained),
            )

    def or_else(self, earlier: "Waves | None") -> "Waves":
        """These, or an `earlier` measurement where that is far closer and these agree with it."""
        if not earlier or not np.array_equal(self.near, earlier.near):
            return self
        agreed = np.abs(self.values - earlier.values) ** 2 < SIGNIFICANT * self.variances
        own = ~(agreed & (10 * earlier.variances < self.variances))[..., :1]
        return replace(
            self,
            values=np.where(own, self.values, earlier.values),
            variances=np.where(own, self.variances, earlier.variances),
            lags=np.where(own[..., 0], self.lags, earlier.lags),
            offsets=np.where(own[..., 0], self.offsets, earlier.offsets),
        )

    def ratio(self, ignored: Array | bool = False) -> Array:
        """(M,) each amplifier's waves over its links, in power and with the noise of the estimate.

        An antenna with no measured wave, but for those `ignored`, gets the largest of the others.
        It is NaN if there is none at all.
        """
        weight = self.links / self.variances[..., 0] * ~np.asarray(ignored)
        total = (weight * self.links).sum(axis=1)
        found = (weight * np.abs(self.values[..., 0]) ** 2).sum(axis=1) / np.maximum(total, 1e-30)
        return np.where(total > 0, found, found[total > 0].max() if total.any() else np.nan)

    def less_crosstalk(self, sibling: Array, crosstalk: Array) -> "Waves":
        """Without (M,) crosstalk from each antenna's `sibling`, which looks like a wave from it."""
        values = self.values.copy()
        values[..., 0] -= self._from(sibling) * self.measured * crosstalk[:, None]
        return replace(self, values=values)

    def crosstalk(self, sibling: Array) -> Array:
        """(M,) the gain from each antenna's `sibling`, where it is too strong to be a wave.

        An amplifier mixes the two alike. So crosstalk shows only where the other neighbours' waves
        are far weaker, or in an array with no other neighbour, where it is too weak to be a wave.
        """
        own = self._from(sibling)
        size, link = (np.sum(each * own, axis=1) for each in (self.clear, self.links))
        expected = np.nan_to_num(self.ratio(own)) * link * (self.clear * ~own).any(axis=1)
        most = np.where((self.measured & ~own).any(axis=1), _MOST_CROSSTALK, _CROSSTALK)
        taken = (10 * expected < size) & (size < most)
        return np.asarray((self.values[..., 0] * own).sum(axis=1) * taken)

    def _from(self, antennas: Array) -> Array:
        return np.asarray((self.near == antennas[:, None]) & (self.near >= 0))


def _nothing(count: int, each: int) -> tuple[Array, ...]:
    values, variances = np.zeros((count, each, 2), complex), np.full((count, each, 2), np.inf)
    lags, offsets = np.full((count, each), np.nan), np.zeros((count, each))
    return values, variances, lags, offsets, np.zeros((count, 2))


def neighbours(waves: Waves, calibration: Calibration, board: Array, triggered: bool) -> Neighbours:
    """The terms for the waves that are clear, and whose signals can be had in step.

    That is so within a board, and between boards if the whole array can share a time base.
    `triggered` boards start together by themselves. Room and figures are left to be filled in.
    """
    near, count = waves.near, len(board)
    within = board[near] == board[:, None]
    whole = len(calibration.coherent_groups) == 1
    size = waves.clear * waves.coherent * (within | whole) * (calibration.weights[near] != 0)
    size *= size > _LEAST_SHARE * size.sum(axis=1, keepdims=True)
    order = np.argsort(-size, axis=1)[:, : max(int(np.count_nonzero(size, axis=1).max()), 1)]
    clear = np.abs(waves.values) ** 2 > SIGNIFICANT * waves.variances
    gains, slopes, antennas = (
        np.take_along_axis(np.where(size > 0, each, unused), order, 1)
        for each, unused in (
            (waves.values[..., 0], 0),
            ((waves.values * clear)[..., 1], 0),
            (near, -1),
        )
    )
    delays = _delays(waves, (within | triggered) & (np.abs(waves.lags) < _LONGEST_LAG))
    unverified = np.zeros((3, count))
    return Neighbours(antennas, gains, slopes, delays, np.ones(count), unverified, unverified)


def _delays(waves: Waves, steady: Array) -> Array:
    """(M,) the delays that fit the `steady` lags, with a mean of 0 in each set that they join."""
    count = len(steady)
    rows, others = np.nonzero(steady)[0], waves.near[steady]
    weights, steps = np.zeros((count, count)), np.zeros(count)
    weights[rows, others] = 1
    np.add.at(steps, others, waves.lags[steady])
    np.add.at(steps, rows, -waves.lags[steady])
    joined = components(weights > 0)
    roots = np.array([each[0] for each in joined])
    delays = Laplacian(weights + weights.T, roots).solve(steps + 0j).real
    for each in joined:
        delays[each] -= delays[each].mean()
    return np.asarray(delays)
