"""The basis of every amplifier model and predistorter here: the generalised memory polynomial.

    y[n] = Σₜ aₜ · v[n − sₜ] · |v[n − eₜ]|^pₜ,    |v| ≤ 1

The source is Morgan, Ma, Kim, Zierdt and Pastalan, "A generalized memory polynomial model for
digital predistortion of RF power amplifiers" (2006).

A set of terms is a (T, 4) array of integers: signal delay s, envelope delay e, power p and
conjugate delay c. Usually c = e. Otherwise it is a Volterra term, in which one factor |v[n − e]|²
of the envelope is v[n − e] · v*[n − c]. A filter ahead of the non-linearity makes such terms.
"""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np
from numpy.polynomial import chebyshev

from testbed.base.arrays import Array
from testbed.dsp.least_squares import NormalEquations

SPLINE_DEGREE = 6
_CHUNK = 4096  # samples that are worked on at once


def terms_of(rows: Iterable[Sequence[int]]) -> Array:
    """(T, 4) terms from rows of (s, e, p, c), or of (s, e, p) for c = e."""
    return np.array([(*row, row[1])[:4] for row in rows], int).reshape(-1, 4)


def memoryless(powers: Iterable[int]) -> Array:
    """The terms v |v|^p for each of `powers`."""
    return terms_of((0, 0, p) for p in powers)


def reach(terms: Array) -> int:
    """How far the terms look to either side, in samples."""
    return int(np.abs(terms[:, [0, 1, 3]]).max())


def evaluate(terms: Array, coefficients: Array, v: Array) -> Array:
    """The output along the last axis, without the `reach(terms)` samples at either end."""
    margin = reach(terms)
    polynomials: dict[tuple[int, int, int], Array] = {}
    for (s, e, p, c), a in zip(terms.tolist(), coefficients, strict=True):
        series = polynomials.setdefault((s, e, c), np.zeros(terms[:, 2].max() + 1, complex))
        series[p if c == e else p - 2] += a
    polynomials = {k: a[: a.nonzero()[0][-1] + 1] for k, a in polynomials.items() if a.any()}
    y: Array = np.zeros(v[..., margin : v.shape[-1] - margin].shape, complex)
    for start in range(0, y.shape[-1], _CHUNK):
        part, near = y[..., start : start + _CHUNK], v[..., start : start + _CHUNK + 2 * margin]
        envelope, end = np.abs(near).astype(complex), near.shape[-1] - margin
        for (s, e, c), series in polynomials.items():
            gain, at_e = series[-1], np.s_[..., margin - e : end - e]
            for a in series[-2::-1]:
                gain = gain * envelope[at_e] + a
            if c != e:
                gain = gain * near[at_e] * near[..., margin - c : end - c].conj()
            part += near[..., margin - s : end - s] * gain
    return y


def columns(terms: Array, v: Array, envelopes: Array | None = None) -> Array:
    """(T, …, N): each term's value for v, (…, N + 2 `reach(terms)`).

    `envelopes[p]`, shaped like v, takes the place of |v|^p in terms that are not Volterra terms.
    """
    margin = reach(terms)
    end, envelope = v.shape[-1] - margin, np.abs(v)
    factors: dict[tuple[int, int], Array] = {}
    rows = np.empty((len(terms), *v[..., margin:end].shape), complex)
    for row, (s, e, p, c) in zip(rows, terms.tolist(), strict=True):
        if (p, c - e) not in factors:
            factors[p, c - e] = (
                (envelope**p if envelopes is None else envelopes[p]) + 0j
                if c == e
                else envelope ** (p - 2) * v * np.roll(v, c - e, -1).conj()
            )
        factor = factors[p, c - e][..., margin - e : end - e]
        np.multiply(v[..., margin - s : end - s], factor, out=row)
    return rows


def spline_envelopes(size: Array, count: int, knots: Sequence[float] = ()) -> Array:
    """(count + len(knots), …, N): a basis of splines in the power p = size², for sizes up to 1.

    The first `count` are the Chebyshev polynomials Tₖ(2p − 1). Each knot, which is a size, adds
    the truncated power that falls from 1 at the nearer end of the range to 0 at the knot: see de
    Boor, "A practical guide to splines" (1978). With `SPLINE_DEGREE` + 1 polynomials they span the
    same curves as B-splines do. But none depends on another knot, so a fit can pick among them.
    """
    polynomials = np.moveaxis(chebyshev.chebvander(2 * size**2 - 1, count - 1), -1, 0)
    return np.array([*polynomials, *(_truncated_power(size, knot) for knot in knots)])


def spline(size: Array, coefficients: Array, knots: Sequence[float] = ()) -> Array:
    """The sum of the `spline_envelopes` times their `coefficients`, shaped like `size`."""
    count = len(coefficients) - len(knots)
    pieces = zip(coefficients[count:], knots, strict=True)
    polynomial = chebyshev.chebval(2 * size**2 - 1, coefficients[:count])
    return sum((a * _truncated_power(size, knot) for a, knot in pieces), polynomial)


def _truncated_power(size: Array, knot: float) -> Array:
    end = float(knot**2 > 0.5)
    return np.maximum((size**2 - knot**2) / (end - knot**2), 0) ** SPLINE_DEGREE


def equations(
    terms: Array, v: Array, y: Array, used: Array, baseline: Array | None = None
) -> NormalEquations:
    """The normal equations of the `used` samples of K blocks, a few blocks at a time.

    y and used: (K, N). v: (K, N + 2 `reach(terms)`). With a `baseline` shaped like v, the columns
    are the change in each term from that input to v.
    """

    def piece(blocks: slice) -> NormalEquations:
        rows = columns(terms, v[blocks])
        if baseline is not None:
            rows -= columns(terms, baseline[blocks])
        if not used[blocks].all():
            rows *= used[blocks]
        return NormalEquations.of(rows.reshape(len(terms), -1), (y[blocks] * used[blocks]).ravel())

    step = max(_CHUNK // y.shape[1], 1)
    pieces = (piece(slice(start, start + step)) for start in range(0, len(y), step))
    return replace(sum(pieces, next(pieces)), count=int(used.sum()))
