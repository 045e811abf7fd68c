"""One real value for each antenna, from repeated measurements of the differences of pairs."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from testbed.base.arrays import Array
from testbed.control.estimate.pairs import CROSSTALK, Pairs, wrapped
from testbed.dsp.graph import Laplacian, components


@dataclass(frozen=True, eq=False)
class Differences:
    """Measurements `values` of xᵢ − xⱼ, one for each row of `pairs`, with their `variance`.

    x is 0 at one antenna of each connected part: `reference` if it is there, or else its first.
    """

    pairs: Pairs
    values: Array
    variance: Array
    antennas: int
    reference: int

    @cached_property
    def first(self) -> Array:
        """A row of each distinct pair."""
        return self._identities[0]

    @cached_property
    def pair(self) -> Array:
        """Each row's pair."""
        return self._identities[1]

    @cached_property
    def ends(self) -> tuple[Array, Array]:
        """i and j of each distinct pair."""
        return self.pairs.i[self.first], self.pairs.j[self.first]

    @cached_property
    def spread(self) -> Array:
        """The variance of each pair's mean."""
        return 1 / np.bincount(self.pair, 1 / self.variance)

    @cached_property
    def mean(self) -> Array:
        """Each pair's weighted mean."""
        return self.average(self.values)

    @cached_property
    def leakage(self) -> Array:
        """The variance that the assumed leakage adds to each pair's mean."""
        return self.average(self.pairs.leakage) / 2

    @cached_property
    def crosstalk(self) -> Array:
        """The variance that the assumed crosstalk adds to each pair's mean."""
        return (
            CROSSTALK / 2 * self.average((np.abs(self.pairs.beside) ** 2).sum(axis=1).astype(float))
        )

    @cached_property
    def detuning(self) -> Array:
        """The variance that a carrier offset adds to each pair, across the band."""
        return self.average(self.pairs.detuning)

    @cached_property
    def parts(self) -> list[list[int]]:
        """The connected parts, with each antenna that has no pair as one of its own."""
        return components(self.matrix(np.ones(len(self.first))) > 0)

    @cached_property
    def pins(self) -> Array:
        """The antenna at which x is 0, in each part."""
        return np.array([self.reference if self.reference in p else p[0] for p in self.parts])

    @cached_property
    def _identities(self) -> tuple[Array, Array]:
        return self.pairs.identities()

    def average(self, values: Array) -> Array:
        """Each pair's weighted mean of any values, (n,) or (n, K), that go with the rows."""
        share = self.spread[self.pair] / self.variance
        total = np.zeros((len(self.first), *values.shape[1:]), values.dtype)
        np.add.at(total, self.pair, (values.T * share).T)
        return total

    def matrix(self, weights: Array) -> Array:
        """(M, M) symmetric, from a number for each pair."""
        i, j = self.ends
        upper = np.bincount(i * self.antennas + j, weights, self.antennas**2).astype(float)
        return upper.reshape(-1, self.antennas) + upper.reshape(-1, self.antennas).T

    def pull(self, i: Array, j: Array, values: Array) -> Array:
        """(M, …): `values` added at i and taken away at j."""
        total = np.zeros((self.antennas, *values.shape[1:]), values.dtype)
        np.add.at(total, i, values)
        np.subtract.at(total, j, values)
        return total

    def solve(self, weights: Array, means: Array) -> Array:
        """(M,) weighted least squares, from a weight and a mean for each pair."""
        laplacian = Laplacian(self.matrix(weights), self.pins)
        return laplacian.solve(self.pull(*self.ends, weights * means)).real

    def unwrap(self) -> Array:
        """(M,) phases along the best-measured tree, near enough to wrap every difference about."""
        i, j = self.ends
        turn = np.angle(self.average(np.exp(1j * self.values)))
        order = np.argsort(-(self.spread + self.leakage))  # the best of two like pairs is last
        cost, step = np.zeros((2, self.antennas, self.antennas))
        cost[i[order], j[order]] = np.arange(len(order), 0, -1)
        step[i[order], j[order]], step[j[order], i[order]] = turn[order], -turn[order]
        tree, phase = csgraph.minimum_spanning_tree(sparse.csr_array(cost)), np.zeros(self.antennas)
        for part, pin in zip(self.parts, self.pins, strict=True):
            if len(part) > 1:
                nodes, parents = csgraph.breadth_first_order(tree, pin, directed=False)
                for node in nodes[1:]:
                    phase[node] = phase[parents[node]] + step[node, parents[node]]
        return wrapped(phase)


@dataclass(frozen=True, eq=False)
class Fit:
    """Weighted least squares, in which each pair also has a `bias`: a variance that stays."""

    data: Differences
    bias: Array

    @cached_property
    def weights(self) -> Array:
        """Of each pair."""
        return 1 / (self.data.spread + self.bias)

    @cached_property
    def inverse(self) -> Array:
        """(M, M) of the graph's Laplacian: the covariance of x, if the weights are true."""
        return Laplacian(self.data.matrix(self.weights), self.data.pins).inverse()

    @cached_property
    def x(self) -> Array:
        """(M,) the solution."""
        return self.spread_over(self.data.mean)

    @cached_property
    def misfit(self) -> Array:
        """Each pair's mean, less what the solution gives."""
        i, j = self.data.ends
        return self.data.mean - self.x[i] + self.x[j]

    @cached_property
    def spare(self) -> Array:
        """How far each pair is checked by others: 0 if it alone decides, and 1 if it has no say."""
        (i, j), inverse = self.data.ends, self.inverse
        return np.clip(1 - self.weights * (inverse[i, i] + inverse[j, j] - 2 * inverse[i, j]), 0, 1)

    def spread_over(self, means: Array) -> Array:
        """The solution for other means of the same pairs, (P,) or (P, K)."""
        return self.inverse @ self.data.pull(*self.data.ends, (means.T * self.weights).T)

    def propagate(self, variance: Array) -> Array:
        """(M,) the variance of x that independent errors of the pairs cause."""
        if not variance.any():
            return np.zeros(self.data.antennas)
        links = self.data.matrix(self.weights**2 * variance)
        moved = self.inverse * links.sum(axis=0) - self.inverse @ links
        return np.maximum((moved * self.inverse).sum(axis=1), 0)

    def influence(self, values: Array) -> Array:
        """(M, passes, …): how each pass moves the solution for `values`, which go with the rows.

        The sum of squares over the passes is the solution's variance, as repeats show it,
        whatever errors the pairs of one pass have in common.
        """
        data, rows = self.data, self.data.pairs
        count = np.bincount(data.pair)[data.pair]
        means = data.average(values)
        solved = self.spread_over(means)
        centre = np.where((count > 1).T, means[data.pair].T, (solved[rows.i] - solved[rows.j]).T)
        weight = (self.weights * data.spread)[data.pair] / data.variance
        errors = ((values.T - centre) * weight * np.sqrt(count / np.maximum(count - 1, 1))).T
        passes = np.unique(rows.sweep, return_inverse=True)[1]
        total = np.zeros(
            (data.antennas, passes.max(initial=0) + 1, *values.shape[1:]), values.dtype
        )
        np.add.at(total, (rows.i, passes), errors)
        np.subtract.at(total, (rows.j, passes), errors)
        return np.tensordot(self.inverse, total, 1)
