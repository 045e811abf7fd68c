"""Closed-loop refinement of a predistorter, with or without memory.

Iterative learning control (ILC) finds the DAC samples that would have given the wanted output, and
a generalised memory polynomial is then fitted to them. The source is Chani-Cahuana, Landin, Fager
and Eriksson, "Iterative learning control for RF power amplifier linearization" (2016). The Newton
step through the memoryless curve, and the weighting of the records, are ours.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from testbed.base.arrays import Array, power
from testbed.dsp import gmp
from testbed.dsp.least_squares import NormalEquations
from testbed.dsp.polynomial import Curve
from testbed.dsp.predistorter import Predistorter

ORDERS = gmp.SPLINE_DEGREE + 1  # polynomial terms in each table
MEMORY_TABLE_SIZE = 256
_CROSS = [(0, e) for e in (-3, -2, -1, 1, 2, 3)]
# Ordered so that each model is a prefix of the next.
TAPS = np.array([(0, 0), (1, 1), (-1, -1), (2, 2), (-2, -2), *_CROSS]
                + [(s * d, s * d) for d in (3, 4, 5, 6) for s in (1, -1)])  # fmt: skip
MEMORYLESS = (1,)
MEMORY = (5, 11, 15, 19)
_RIDGES = (1e-7, 1e-5, 1e-3)


@dataclass(frozen=True)
class TrainingRecord:
    """One ILC iteration. For the wanted (N,) `x`, `sent` went to the DAC and `target` should have.

    `variance` is that of the error in each sample of `target`.
    """

    x: Array
    sent: Array
    target: Array
    variance: float


def learn(curve: Curve, x: Array, sent: Array, error: Array, noise: float) -> TrainingRecord:
    """One Newton step on the DAC samples, through the slope of the memoryless curve.

    A small change δ of the input u changes the output by a δ + b δ*, where a = g + |u| g′ / 2
    and b = u² g′ / 2|u|. `noise` is the power of the noise in `error`.
    """
    size = np.minimum(np.abs(sent), 0.95 * curve.saturation())
    half_slope = (curve.gain(size * 1.01) - curve.gain(size * 0.99)) / 0.04
    a, b = curve.gain(size) + half_slope, half_slope * np.exp(2j * np.angle(sent))
    step = (a.conj() * error - b * error.conj()) / np.maximum(abs(a) ** 2 - abs(b) ** 2, 0.1)
    # The step ignores the amplifier's memory, so it is itself wrong by roughly a third.
    return TrainingRecord(x, sent, sent - step, noise + 0.1 * max(power(error) - noise, 0) + 1e-12)


def refine(
    base: Predistorter, curve: Curve, records: Sequence[TrainingRecord], sizes: Sequence[int]
) -> tuple[Predistorter, float]:
    """Add a generalised memory polynomial to `base` so that it gives the records' targets.

    Each table is a spline, with knots where the amplifier's `curve` has them.
    Held-out samples of the last record choose the ridge and, from `sizes`, the number of taps;
    a larger model must be 5 % better. Also returns the held-out error, relative to the error
    of the predistorter that the last record was sounded with.
    """
    knots = [knot for knot in curve.output_knots() / base.limit if knot < 0.9]
    orders = ORDERS + len(knots)
    terms = gmp.terms_of((s, e, p) for s, e in TAPS[: max(sizes)] for p in range(orders))

    def regression(record: TrainingRecord) -> tuple[Array, Array]:
        v, weight = np.pad(record.x, gmp.reach(terms), "wrap"), record.variance**-0.5
        envelopes = weight * _envelopes(np.abs(v), base, knots)
        return gmp.columns(terms, v, envelopes), weight * (record.target - base(record.x))

    *earlier, last = records
    folds = NormalEquations.folds(*regression(last))
    total = sum([*folds[1:], *(NormalEquations.of(*regression(r)) for r in earlier)], folds[0])
    training = [total - fold for fold in folds]

    def held_out_error(size: int, ridge: float) -> float:
        model = slice(size * orders)
        pairs = zip(training, folds, strict=True)
        return sum(float(fold[model].residual(_solve(rest[model], ridge))) for rest, fold in pairs)

    best = np.inf, 0, 0.0
    for size in sizes:
        error, ridge = min((held_out_error(size, ridge), ridge) for ridge in _RIDGES)
        if error < 0.95 * best[0]:
            best = error, size, ridge
    error, size, ridge = best
    coefficients = _solve(total[: size * orders], ridge).reshape(size, orders)
    before = len(last.x) * power(last.target - last.sent) / last.variance
    return _tabulate(base, coefficients, knots), error / before


def _envelopes(size: Array, base: Predistorter, knots: Sequence[float]) -> Array:
    """The terms of a table at these input magnitudes, held beyond the limit of `base`."""
    return gmp.spline_envelopes(np.minimum(size / base.limit, 1), ORDERS, knots)


def _solve(equations: NormalEquations, ridge: float) -> Array:
    """Every coefficient moves a table alike, so all get the ridge of the first, strongest term."""
    energy = equations.gram.diagonal().real
    return equations.solve(ridge * energy[0] / energy)


def _tabulate(base: Predistorter, coefficients: Array, knots: Sequence[float]) -> Predistorter:
    entries = base.tables.shape[1]
    grid = np.linspace(0, 1, entries if len(coefficients) == 1 else MEMORY_TABLE_SIZE)
    tables = coefficients @ _envelopes(base.span * np.sqrt(grid), base, knots)
    tables[0] += np.interp(grid, np.linspace(0, 1, entries), base.tables[0])
    return replace(base, taps=TAPS[: len(tables)].copy(), tables=tables.astype(np.complex64))
