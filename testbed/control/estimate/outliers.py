"""Takes the rare gross errors out of repeated passes, before least squares can spread them.

Model: a row's ratio is its pair's usual one, plus xᵢ − xⱼ for whatever moved in that pass, plus
noise. A row that fits neither its pair's median nor the loops of its own pass is an outlier, such
as a link whose delay was taken a period off. So a phase jump, which fits the loops, and a crossed
cable, which fits the median, both stay to be diagnosed. The method is ours.
"""

import numpy as np
from scipy import ndimage

from testbed.base.arrays import Array
from testbed.control.estimate.consistency import robust_misfit
from testbed.control.estimate.pairs import Pairs
from testbed.control.thresholds import ODD_MISFIT, ODD_SIGMAS

_RARE = 0.25  # of an antenna's rows; if more are off, something is wrong with the antenna
_MEDIAN_SQUARE = 0.455  # of a standard normal variable


def without_outliers(pairs: Pairs, clock: Array) -> Pairs:
    """The rows that are no gross errors. `clock` is (M,), as in `Survey`."""
    if not len(pairs):
        return pairs
    pair, count = pairs.identities(), len(clock)
    repeated = np.bincount(pair)[pair] > 1
    if not repeated.any():
        return pairs
    size = off_median(pairs.ratio.real, pair)
    turn = off_median(pairs.turns(pair), pair)
    multipath = np.median((size**2 / pairs.exposure)[repeated]) / _MEDIAN_SQUARE
    variance = pairs.variance / 2 + multipath * pairs.exposure
    gross = np.zeros(len(pairs), bool)
    coherent = repeated & (clock[pairs.i] == clock[pairs.j])
    for values, usable, angular in ((size, repeated, False), (turn, coherent, True)):
        spread = angular * np.median(values[usable] ** 2) / _MEDIAN_SQUARE if usable.any() else 0
        allowed = np.maximum(ODD_MISFIT, ODD_SIGMAS * np.sqrt(variance + spread))
        for sweep in np.unique(pairs.sweep[usable & (np.abs(values) > allowed)]):
            rows = np.flatnonzero(usable & (pairs.sweep == sweep))
            data = pairs[rows].differences(values[rows], variance[rows], count, 0)
            misfit = robust_misfit(data, angular, allowed[rows][data.first], from_zero=True)
            gross[rows] |= np.abs(misfit[data.pair]) > allowed[rows]
    ends = np.r_[pairs.i, pairs.j]
    rare = np.bincount(ends, np.tile(gross, 2)) <= _RARE * np.bincount(ends)
    return pairs[~(gross & rare[pairs.i] & rare[pairs.j])]


def off_median(values: Array, label: Array) -> Array:
    """(n,) values, each less the median of those with its label. Labels count from 0 upwards."""
    return np.asarray(values - ndimage.median(values, label, np.arange(label.max() + 1))[label])
