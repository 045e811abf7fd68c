"""y(f) = H(f) x(f) for many transmitters and receivers, with H a Legendre series in f."""

from functools import lru_cache

import numpy as np
from numpy.polynomial import legendre

from testbed.base.arrays import Array
from testbed.sim.signals import frequencies

_FEW = 8  # up to so many transmitters, every term is kept at every frequency
_PARTS = 16
_TOLERANCE = 1e-8  # what a dropped term may add, against all the power that is received


class Spectra:
    """(transmitters, N) complex64 spectra, ready to be sent through links.

    With many transmitters the band is cut into parts. In each, the series is expanded again and
    only the terms that matter are kept: two or three where the signal is, and one elsewhere. So
    the cost is little more than that of one matrix product.
    """

    def __init__(self, x: Array) -> None:
        self._x = x
        self._parts = _parts(x.shape[1]) if len(x) > _FEW and x.shape[1] >= 64 * _PARTS else ()
        energy = np.array([np.vecdot(x[:, a:b], x[:, a:b]).real.sum() for a, b in self._parts])
        self._share = energy / max(energy.sum(), 1e-30)

    def through(self, series: Array) -> Array:
        """(receivers, N) for a (K, receivers, transmitters) series in 2 f / rate."""
        x, (terms, receivers, _) = self._x, series.shape
        if not self._parts:
            return _product(series, x, _basis(x.shape[1], terms))
        out = np.empty((receivers, x.shape[1]), np.complex64)
        flat = series.reshape(terms, -1).view(np.float32)
        gram = flat.astype(float) @ flat.T
        for (first, end), share in zip(self._parts, self._share, strict=True):
            change, basis = _local(x.shape[1], first, end, terms)
            power = np.einsum("jk,kl,jl->j", change, gram, change) / (2 * np.arange(terms) + 1)
            kept = max(int(np.sum(power * share > _TOLERANCE / _PARTS * power[0])), 1)
            local = (change[:kept] @ flat).view(np.complex64).reshape(kept, *series.shape[1:])
            out[:, first:end] = _product(local, x[:, first:end], basis[:kept])
        return out


def _product(series: Array, x: Array, basis: Array) -> Array:
    """Σ_k basis[k] · (series[k] @ x), scaling whichever side has fewer rows."""
    terms, receivers, transmitters = series.shape
    if transmitters <= receivers:
        scaled = (basis[:, None] * x).reshape(terms * transmitters, -1) if terms > 1 else x
        return np.asarray(series.transpose(1, 0, 2).reshape(receivers, -1) @ scaled)
    each = (series.reshape(-1, transmitters) @ x).reshape(terms, receivers, -1)
    for term, weight in zip(each[1:], basis[1:], strict=True):
        term *= weight
        each[0] += term
    return np.asarray(each[0])


def _parts(length: int) -> tuple[tuple[int, int], ...]:
    """Runs of FFT bins, none of which crosses from the highest frequency to the lowest."""
    half = (length + 1) // 2
    steps = _PARTS // 2
    edges = np.r_[np.linspace(0, half, steps + 1), np.linspace(half, length, steps + 1)[1:]]
    return tuple((int(edges[i]), int(edges[i + 1])) for i in range(_PARTS))


@lru_cache(maxsize=8)
def _basis(length: int, terms: int) -> Array:
    return np.asarray(legendre.legvander(2 * frequencies(length), terms - 1).T, np.complex64, "C")


@lru_cache(maxsize=4 * _PARTS)
def _local(length: int, first: int, end: int, terms: int) -> tuple[Array, Array]:
    """The matrix that turns the whole band's series into one part's, and that part's basis."""
    low, high = 2 * frequencies(length)[[first, end - 1]].astype(float)
    nodes = legendre.leggauss(terms)[0]
    whole = legendre.legvander((low + high + nodes * (high - low)) / 2, terms - 1)
    change = np.linalg.solve(legendre.legvander(nodes, terms - 1), whole)
    basis = legendre.legvander(np.linspace(-1, 1, end - first), terms - 1).T
    return change.astype(np.float32), np.asarray(basis, np.complex64, "C")
