"""Reciprocity coefficients from the links between antennas.

Model: y[j, i] = ψᵢⱼ cᵢ + noise, where j receives, i transmits, ψ is symmetric and unknown, and
c = t / r. Only ratios of c can be known, so the reference antenna's is 1.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg
from scipy.linalg import lapack

from testbed.base.arrays import Array
from testbed.base.errors import InputError
from testbed.dsp.graph import Laplacian, components

METHODS = ("paper", "gmm", "em", "ml")
_FAINTEST = 1e-50  # relative to the strongest link; products of fainter ones would underflow
_SETTLED = 1e-5  # a relative change in c
_BLOCK = 2**14  # links at a time, so that temporaries stay in the cache


def estimate_reciprocity(y: ArrayLike, method: str = "ml", reference: int = 0) -> Array:
    """(M,) c from the (M, M) link gains y[rx, tx], all with the same noise.

    NaN marks a missing link, as do zero, infinity and a mask. The diagonal is ignored. A pair
    counts only if both of its directions are there. An antenna that no chain of pairs joins to
    the reference gets NaN.

    paper: the ratio y[reference, m] / y[m, reference]. It needs that very pair.
    gmm: the unit vector that minimises Σ |y[j, i] cⱼ − y[i, j] cᵢ|².
    em: maximum likelihood, by solving for ψ and c in turn until they settle.
    ml: maximum likelihood, by Newton-like steps in log c.
    """
    links = _checked(y, reference)
    method = str(method).strip().lower()
    if method not in METHODS:
        raise InputError(f"method must be one of {', '.join(METHODS)}, not {method!r}")
    size = np.abs(links)
    size[~np.isfinite(size)] = 0
    np.fill_diagonal(size, 0)
    scale = max(size.max(), 1e-300)
    paired = size > _FAINTEST * scale
    paired &= paired.T
    if not paired[reference].any():
        raise InputError(f"the reference antenna {reference} has no link in both directions")
    if method == "paper" or paired[reference].sum() == len(links) - 1:
        piece = sorted([reference, *np.flatnonzero(paired[reference]).tolist()])
    else:
        piece = next(piece for piece in components(paired) if reference in piece)
    c = np.full(len(links), np.nan, complex)
    links = np.where(paired, links, 0)
    links *= 1 / scale
    if len(piece) < len(links):
        links = links[np.ix_(piece, piece)]
    solvers: dict[str, Callable[..., Array]] = {"paper": ratio, "gmm": gmm, "em": em, "ml": ml}
    # Links that contradict each other can put a coefficient at zero, and so the rest at infinity.
    with np.errstate(divide="ignore", invalid="ignore"):
        c[piece] = solvers[method](links, piece.index(reference))
    c[np.isinf(c)] = np.nan
    c[reference] = 1
    return c


def _checked(y: ArrayLike, reference: int) -> Array:
    try:
        masked = isinstance(y, np.ma.MaskedArray)
        links = np.ma.asarray(y, complex).filled(np.nan) if masked else np.asarray(y, complex)
    except (TypeError, ValueError, OverflowError):
        raise InputError("y must be a square matrix of numbers") from None
    if links.ndim != 2 or links.shape[0] != links.shape[1] or len(links) < 2:
        raise InputError(f"y must be square and at least 2 × 2, not of shape {links.shape}")
    whole = isinstance(reference, int | np.integer) and not isinstance(reference, bool)
    if not whole or not 0 <= reference < len(links):
        raise InputError(
            f"reference must be an antenna from 0 to {len(links) - 1}, not {reference!r}"
        )
    return links


# The solvers below take a connected graph, with zeros for missing pairs and on the diagonal.


def ratio(y: Array, reference: int) -> Array:
    """(M,) the paper's c: y[reference, m] / y[m, reference]."""
    inward, outward = y[reference].copy(), y[:, reference].copy()
    inward[reference] = outward[reference] = 1
    return inward / outward


def _moments(y: Array, weight: Array | float = 1.0) -> Array:
    """Q, with cᴴ Q c = Σ weight · |y[j, i] cⱼ − y[i, j] cᵢ|² over pairs."""
    q = y * -weight
    diagonal = -np.vecdot(q, y).real
    np.conjugate(q, out=q)
    q *= y.T
    np.fill_diagonal(q, diagonal)
    return q


def gmm(y: Array, reference: int) -> Array:
    """(M,) the c that minimises Σ |y[j, i] cⱼ − y[i, j] cᵢ|² at unit norm."""
    c = linalg.eigh(_moments(y), subset_by_index=(0, 0))[1][:, 0]
    return c / c[reference]


def _start(y: Array, reference: int, weight: Array | float = 1.0, enough: float = 0.0) -> Array:
    """Nearly the GMM solution, by inverse iteration, scaled so that no weak antenna takes over."""
    q = _moments(y, weight)
    size = q.diagonal().real.copy()
    np.fill_diagonal(q, size * (1 + 1e-10))
    # LAPACK takes the transpose without a copy. It is conj(Q), so the iterates are conj(c).
    factor = linalg.cho_factor(q.T, lower=True, overwrite_a=True, check_finite=False)[0]
    c = np.zeros(len(y), complex)
    c[reference] = 1
    for _ in range(8):
        old, c = c, lapack.zpotrs(factor, size * c, lower=True)[0]
        c /= c[reference]
        if (np.abs(c - old) < enough * np.abs(c)).all():
            break
    return c.conj()


def em(y: Array, reference: int, tolerance: float = 1e-7, most: int = 100_000) -> Array:
    """Starts from the GMM solution; stops when no coefficient moves by more than `tolerance`."""
    c = _start(y, reference)
    for _ in range(most):
        size, matched = np.abs(c) ** 2, y * c.conj()
        psi = (matched + matched.T) * (1 / (size + size[:, None]))
        new = np.einsum("ji,ji->i", psi.conj(), y) / (psi.real**2 + psi.imag**2).sum(axis=0)
        new /= new[reference]
        c, change = new, np.abs(new / c - 1).max()
        if not change >= tolerance:
            break
    return c


def ml(y: Array, reference: int, variance: Array | None = None) -> Array:
    """Minimises `_misfit` by steps in log c, each a solve with the Laplacian of its curvature.

    The Laplacian is factored again only while the steps shrink slowly. A step that would raise
    the misfit is halved, so the result is never less likely than the start.

    `variance` is (M, M), of each link; None means equal.
    """
    c = _start(y, reference, 1.0 if variance is None else 1 / (variance + variance.T), 1e-2)
    back, curvature = np.ascontiguousarray(y.T), np.empty(y.shape)
    value, gradient = _misfit(y, back, variance, c, curvature)
    stale, last = True, np.inf
    for _ in range(50):
        if stale:
            laplacian = Laplacian(curvature, reference)
        step = -laplacian.solve(gradient)
        size, before, old = np.abs(step).max(), value, c
        length, stale, last = 1 / max(1, 2 * size), size > min(0.1, last / 4), size
        while True:
            c = old * np.exp(length * step)
            if not length * size > _SETTLED:
                return c
            value, gradient = _misfit(y, back, variance, c, curvature if stale else None)
            if value <= before:
                break
            length /= 2
    return c


def _misfit(
    y: Array, back: Array, variance: Array | None, c: Array, curvature: Array | None
) -> tuple[float, Array]:
    """The negative log-likelihood of c with ψ eliminated, and its gradient in conj(log c).

    With u[j, i] = y[j, i] cⱼ, which is symmetric but for noise, and v the links' variances, it is
    the sum over pairs of |u[j, i] − u[i, j]|² / (v[j, i] |cⱼ|² + v[i, j] |cᵢ|²).

    `curvature`, if given, is filled with each pair's second derivative in phase, kept positive.
    Its mean is the Fisher weight, in magnitude as well as in phase. The Gauss-Newton weight, from
    |ψ̂|², counts the noise of every weak link as signal too, and so takes steps that are too short.

    y, back, variance, curvature: (M, M); `back` is yᵀ. c and the gradient: (M,).
    """
    size, count = np.abs(c) ** 2 + _FAINTEST**2, max(1, _BLOCK // len(c))
    value, gradient = 0.0, np.empty(len(c), complex)
    for start in range(0, len(c), count):
        rows = slice(start, start + count)
        if variance is None:
            precision = 1 / (size[rows, None] + size)
        else:
            precision = 1 / (variance[rows] * size[rows, None] + variance.T[rows] * size)
        forward, backward = y[rows] * c[rows, None], back[rows] * c
        difference = forward - backward
        weighted = difference * precision
        value += np.vdot(difference, weighted).real / 2
        scaled = weighted if variance is None else weighted * variance[rows]
        gradient[rows] = np.vecdot(forward, weighted) - size[rows] * np.vecdot(weighted, scaled)
        if curvature is not None:
            forward *= backward.conj()
            curvature[rows] = np.maximum(forward.real, 0.1 * np.abs(forward)) * precision
    return value, gradient


def pair_weights(y: Array, variance: Array | float) -> Array:
    """(M, M) inverse variance of log(y[j, i] / y[i, j]); 0 for a missing pair.

    For equal noise σ² it is |ψ|² |cᵢ|² |cⱼ|² / (σ² (|cᵢ|² + |cⱼ|²)).
    """
    snr = np.nan_to_num(np.abs(y) ** 2 / variance)
    np.fill_diagonal(snr, 0)
    return snr * snr.T / np.maximum(snr + snr.T, 1e-300)


def log_variance(y: Array, variance: Array | float, reference: int) -> Array:
    """(M,) variance of log c, which is also the mean square relative error of c.

    The Laplacian of `pair_weights` is the Fisher information. So noiseless links give the
    Cramér-Rao bound, and measured ones give error bars.
    """
    return Laplacian(pair_weights(y, variance), reference).variances()
