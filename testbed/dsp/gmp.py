"""Generalised memory polynomials: evaluating one, and fitting one by least squares.

    y[n] = Σₜ aₜ · v[n − sₜ] · |v[n − eₜ]|^pₜ,    |v| ≤ 1

A set of terms is a (T, 4) array of integers: signal delay s, envelope delay e, power p and
conjugate delay c. Usually c = e. Otherwise it is a Volterra term, in which one factor |v[n − e]|²
of the envelope is v[n − e] · v*[n − c]. A filter ahead of the non-linearity makes such terms.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg.blas import zherk

from testbed.base.arrays import Array

_EXACT = 1e-10  # a relative error below this buys no further terms
_CHUNK = 2048  # samples whose columns are held at once


def terms_of(rows: Iterable[Sequence[int]]) -> Array:
    """(T, 4) terms from rows of (s, e, p, c), or of (s, e, p) for c = e."""
    return np.array([(*row, row[1])[:4] for row in rows], int).reshape(-1, 4)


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
    for start in range(0, y.shape[-1], 4 * _CHUNK):
        part, near = (
            y[..., start : start + 4 * _CHUNK],
            v[..., start : start + 4 * _CHUNK + 2 * margin],
        )
        envelope, end = np.abs(near).astype(complex), near.shape[-1] - margin
        for (s, e, c), series in polynomials.items():
            gain = series[-1]
            for a in series[-2::-1]:
                gain = gain * envelope[..., margin - e : end - e] + a
            if c != e:
                gain = (
                    gain * near[..., margin - e : end - e] * near[..., margin - c : end - c].conj()
                )
            part += near[..., margin - s : end - s] * gain
    return y


def columns(terms: Array, v: Array) -> Array:
    """(T, ..., N): each term's value for v, (..., N + 2 `reach(terms)`)."""
    margin = reach(terms)
    end, envelope = v.shape[-1] - margin, np.abs(v)
    factors: dict[tuple[int, int], Array] = {}
    rows = np.empty((len(terms), *v[..., margin:end].shape), complex)
    for row, (s, e, p, c) in zip(rows, terms.tolist(), strict=True):
        if (p, c - e) not in factors:
            factors[p, c - e] = (
                envelope**p + 0j
                if c == e
                else envelope ** (p - 2) * v * np.roll(v, c - e, -1).conj()
            )
        factor = factors[p, c - e][..., margin - e : end - e]
        np.multiply(v[..., margin - s : end - s], factor, out=row)
    return rows


def gram(rows: Array) -> Array:
    """(T, T): UᴴU for the matrix U whose columns are `rows`, (T, N)."""
    upper = zherk(1.0, rows.T, trans=2)
    return upper + np.triu(upper, 1).conj().T


@dataclass(frozen=True)
class Sums:
    """The normal equations of some samples, UᴴU, Uᴴy and yᴴy: all that a fit needs of them."""

    gram: Array
    cross: Array
    energy: float
    count: int

    @classmethod
    def of(
        cls, terms: Array, v: Array, y: Array, used: Array, baseline: Array | None = None
    ) -> "Sums":
        """Sum over the `used` samples of K blocks, holding a few blocks of U at a time.

        y and used: (K, N). v: (K, N + 2 `reach(terms)`). With a `baseline` shaped like v, U is
        the change in each term from that input to v.
        """
        upper = np.zeros((len(terms), len(terms)), complex, order="F")
        cross, y = np.zeros(len(terms), complex), y * used
        step = max(_CHUNK // y.shape[1], 1)
        for start in range(0, len(y), step):
            part = slice(start, start + step)
            rows = columns(terms, v[part])
            if baseline is not None:
                rows -= columns(terms, baseline[part])
            if not used[part].all():
                rows *= used[part]
            rows = rows.reshape(len(terms), -1)
            upper = zherk(1.0, rows.T, beta=1.0, c=upper, trans=2, overwrite_c=True)
            cross += (rows @ y[part].ravel().conj()).conj()
        full = upper + np.triu(upper, 1).conj().T
        return cls(full, cross, float(np.vdot(y, y).real) + 1e-300, int(used.sum()))

    def __add__(self, other: "Sums") -> "Sums":
        return Sums(
            self.gram + other.gram,
            self.cross + other.cross,
            self.energy + other.energy,
            self.count + other.count,
        )

    def penalised(self, penalty: "Sums", weight: float) -> "Sums":
        """These sums with `weight` times the squared error of `penalty` added to their own."""
        return Sums(
            self.gram + weight * penalty.gram,
            self.cross + weight * penalty.cross,
            self.energy + weight * penalty.energy,
            self.count,
        )

    def ridged(self, ridge: float) -> Array:
        """UᴴU with each term's own energy raised by the share `ridge`."""
        return self.gram + np.diag(ridge * self.gram.diagonal().real + 1e-200)

    def solve(self, chosen: Array, ridge: float) -> Array:
        """The coefficients of the `chosen` terms."""
        gram = self.ridged(ridge)[np.ix_(chosen, chosen)]
        scale = gram.diagonal().real ** -0.5
        return scale * np.linalg.solve(gram * scale * scale[:, None], self.cross[chosen] * scale)

    def error(self, chosen: Array, coefficients: Array) -> Array:
        """‖y − Ua‖² / ‖y‖² for each column a of `coefficients`."""
        pulled = self.gram[np.ix_(chosen, chosen)] @ coefficients - 2 * self.cross[chosen, None]
        return np.maximum(1 + np.sum(coefficients.conj() * pulled, 0).real / self.energy, _EXACT)
