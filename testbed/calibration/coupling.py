"""`Terms`, laid out for the kernel in `coupled.py`."""

from typing import NamedTuple

import numpy as np

from testbed.base.arrays import Array
from testbed.calibration import coupled, kernels
from testbed.calibration.plan import Plan, aligned_zeros
from testbed.calibration.simd import LANES
from testbed.calibration.terms import LARGEST, Terms


class Coupling(NamedTuple):
    """The kernel's last arguments.

    reach: how many other samples an output depends on, before and after it.
    pairs: (P, 3) each antenna, its partner or −1, and how many samples they take at a time.
    inverse: (M, 5) the complex gains from an antenna's own drive, and from its partner's; then
        the power of both under which no limit can touch what either sends.
    images: (M, 2L) each image filter, conjugated and reversed; L is 0 if all are zero.
    feeds, limits: (F,) the rows that make waves, and (F, 2) the bounds on parts and magnitude.
    firsts: (M + 1,) where each antenna's taps start in `places` and `gains`.
    places, gains: (T,) each tap's offset among the rows of feeds, and (2T,) its complex gain.
    """

    reach: int
    pairs: Array
    inverse: Array
    images: Array
    feeds: Array
    limits: Array
    firsts: Array
    places: Array
    gains: Array

    def workspace(self, tile: int) -> tuple[Array, Array]:
        """One thread's scratch memory: for a pair's chunk, and for a tile of the feeds."""
        return (
            aligned_zeros(2 * coupled.ROWS, _width(kernels.CHUNK, self.reach)),
            aligned_zeros(2 * len(self.feeds), _width(tile, self.reach)),
        )


def extent(terms: Terms) -> tuple[int, int]:
    """How many samples these terms add to what an output depends on, before it and after it."""
    half = terms.image_filters.shape[1] // 2 if terms.image_filters.any() else 0
    return half + int(terms.waves.lags.max(initial=0)), half - int(terms.waves.lags.min(initial=0))


def couple(terms: Terms, plan: Plan, reach: int, tile: int) -> Coupling:
    """Lay out checked terms, for a path that takes at most `tile` samples of the feeds at once."""
    sending = plan.sending
    waves = terms.waves.where(sending[terms.waves.targets])
    waves = waves.where(np.argsort(waves.targets, kind="stable"))
    feeds, first, row = np.unique(waves.sources, return_index=True, return_inverse=True)
    # A row after the antennas' own is an antenna's wave, which meets that antenna's filter.
    bounds = plan.levels[feeds % max(len(sending), 1), kernels.BOUND]
    firsts = np.searchsorted(waves.targets, np.arange(len(sending) + 1))

    # Two antennas are a pair if either takes the other's drive.
    crosstalk = np.where(terms.partners >= 0, terms.crosstalk, 0)
    takers, partners = np.flatnonzero(crosstalk), np.full(len(sending), -1)
    partners[takers], partners[terms.partners[takers]] = terms.partners[takers], takers
    scale = 1 / (1 - crosstalk * crosstalk[partners])
    inverse = np.column_stack([scale, -crosstalk * scale])
    quiet = 0.9999 * plan.levels[:, kernels.CLEAR] / np.abs(inverse).sum(axis=1)
    quiet = np.minimum(quiet, quiet[partners])  # only pairs use it

    chunks = np.full(len(sending), coupled.CHUNK)
    widths = plan.banks[plan.chains[sending, kernels.FIRST_BANK], kernels.WIDTH]
    chunks[np.flatnonzero(sending)[widths > 0]] = kernels.CHUNK
    leaders = np.flatnonzero((partners < 0) | (partners > np.arange(len(partners))))
    chunks = np.maximum(chunks, np.where(partners < 0, 0, chunks[partners]))

    images = terms.image_filters if terms.image_filters.any() else terms.image_filters[:, :0]
    return Coupling(
        reach,
        np.column_stack([leaders, partners[leaders], chunks[leaders]]).astype(np.int64),
        np.column_stack([_floats(inverse), quiet**2]).astype(np.float32),
        _floats(images[:, ::-1].conj()),
        feeds.astype(np.int64),
        np.column_stack([bounds, waves.limits[first]]).clip(max=LARGEST).astype(np.float32),
        firsts.astype(np.int64),
        (2 * row * _width(tile, reach) - waves.lags).astype(np.int64),
        _floats(waves.gains),
    )


def _width(samples: int, reach: int) -> int:
    """Of a row, which passes overrun by up to a stride."""
    return (samples + reach) // LANES * LANES + 3 * LANES + coupled.STRIDE


def _floats(values: Array) -> Array:
    return np.array(values, np.complex64, order="C").view(np.float32)
