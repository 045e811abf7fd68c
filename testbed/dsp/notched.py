"""Puts the captures of antennas that send different signals together on one time axis.

Every antenna leaves the same random half of the band's tones empty. Whatever a receiver then finds
in those notches and beside the band is distortion or noise, as in a test of the noise power ratio.
With xₙ as sent, receiver j captures

    yⱼ(t) = Σₙ gⱼₙ xₙ(t − τₙ − σⱼ) + distortion + noise

and this module finds every g, τ and σ by successive cancellation, the strongest link first.
Boards on different clocks also differ in carrier and in sample rate. Their signals fill each
other's notches, so only the spectrum beside the band is free. The method is ours.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import fft, ndimage, sparse
from scipy.sparse import csgraph

from testbed.base.arrays import Array, power
from testbed.dsp.fourier import long_fft, taper, tone, turn
from testbed.dsp.graph import Laplacian
from testbed.dsp.pilots import Band, make_band
from testbed.dsp.resample import advance
from testbed.dsp.search import correlation, find_delay, find_frequency
from testbed.dsp.spurs import find_spurs, without_spurs

_BLOCK = 64  # samples that are left out together for a burst
_BURST = 6.0  # a block's power over that of the same block in the other periods
_DETECTION = 22.0  # a link's power over its variance; noise passes about once in 10⁶ searches
_SEARCHED = 8  # links of one receiver whose delays are searched for
_ODD_SAMPLES = 1.0  # a link's delay that is this far from the others' was found in noise
_CRYSTALS = 60e-6  # the most by which two boards' references differ


@dataclass(frozen=True, eq=False)
class Scene:
    """What R receivers captured of S transmitting antennas, on one time axis of L samples.

    signals: (…, S, L) the signals that were given, each as it met the others.
    captures: (R, L). nulls: (R, L) noise as strong as theirs, if they could be averaged.
    gains: (R, S) of the links, 0 for those that were not fitted.
    timed: (S,) equal for antennas whose delays against each other are known, and −1 if unheard.
    delays: (S,) τ in samples, within a period. offsets: (S,) of the carriers, in cycles a sample.
    shares: (L,) for each FFT bin, how many bins of distortion it stands for; 0 if it is not free.
    window: (L,) what to multiply by before an FFT.
    """

    signals: Array
    captures: Array
    nulls: Array | None
    gains: Array
    timed: Array
    delays: Array
    offsets: Array
    shares: Array
    window: Array

    @cached_property
    def free(self) -> Array:
        """(F,) the FFT bins that no signal reaches unless it is distorted."""
        return np.flatnonzero(self.shares)

    def spectrum(self, x: Array) -> Array:
        """(…, F) the free bins of (…, L) samples."""
        return fft.fft(x * self.window, norm="ortho")[..., self.free]


def notched_band(length: int, occupancy: float, rng: np.random.Generator) -> Band:
    """A random half of a band's tones. They mirror each other, so that images miss the notches."""
    edge = make_band(length, occupancy).bins[-1]
    upper = np.sort(np.r_[1 + rng.permutation(edge - 1)[: edge // 2], edge])
    return Band(length, np.r_[-upper[::-1], upper])


def fold(y: Array, period: int) -> Array:
    """(2, N): the mean of an even number of periods without bursts or spurs, and its noise."""
    periods = (y - y.mean()).reshape(-1, period)
    rest = periods - periods.mean(axis=0)
    blocks = power(rest.reshape(len(rest), -1, _BLOCK))
    hit = blocks > _BURST * np.maximum(np.median(blocks, axis=0), np.median(blocks))
    hit = ndimage.maximum_filter1d(hit.ravel(), 3).reshape(hit.shape)
    kept = np.repeat(np.where(hit, np.float32(1e-6), np.float32(1)), _BLOCK, axis=1)
    rest = (periods - (kept * periods).sum(axis=0) / kept.sum(axis=0)) * kept / kept.mean()
    spurs = find_spurs(long_fft(rest.ravel()), np.arange(0, len(y), len(periods)), apart=64)
    periods = without_spurs(periods.ravel(), spurs).reshape(periods.shape) * kept
    even, odd = (periods[first::2].sum(axis=0) / kept[first::2].sum(axis=0) for first in (0, 1))
    return np.array([even + odd, even - odd]) / 2


def on_one_clock(band: Band, signals: Array, folded: Array, links: Array) -> Scene:
    """The scene of boards that share a clock.

    signals: (…, S, N), of which the first are the pilots on the tones of `band`.
    folded: (R, 2, N) from `fold`. links: (R, C) the pilots that each receiver hears best, the
    strongest first.
    """
    pilots = fft.fft(signals[0])[:, band.bins]
    heard = fft.fft(folded[:, 0])[:, band.bins]
    searched = links[:, :_SEARCHED]
    found, snr = _search(band, pilots, heard, searched)
    delays, starts, timed = _delays(found, snr, searched, len(pilots), band.length)
    pilots *= turn(-delays[:, None] * band.frequency)
    heard *= turn(starts[:, None] * band.frequency)
    gains = np.zeros((len(heard), len(pilots)), np.complex64)
    slope = (band.frequency / band.frequency[-1]).astype(np.float32)
    for row, (tones, own) in enumerate(zip(heard, links, strict=True)):
        own = own[(timed[own] == timed[len(pilots) + row]) & (timed[own] >= 0)]
        terms = np.vstack([pilots[own], pilots[own] * slope])
        gains[row, own] = _least_squares(terms, tones)[: len(own)]
    size, edge = np.abs(fft.fftfreq(band.length)), band.frequency[-1]
    shares = np.where(size > edge, 1.0, 2.0) * (size > 0) * (size < 3.5 * edge)
    shares[band.bins] = 0
    captures, nulls = _shifted(folded.swapaxes(0, 1), -starts)
    window, timed = np.ones(band.length, np.float32), timed[: len(pilots)]
    placed = _shifted(signals, delays)
    return Scene(placed, captures, nulls, gains, timed, delays, 0 * delays, shares, window)


def across_clocks(
    band: Band, signals: Array, captures: Array, foreign: Array, rate: float
) -> Scene:
    """The scene of one board's (R, L) captures, L being a multiple of N.

    signals: as for `on_one_clock`, with the pilots that it hears best first.
    foreign: (S,) equal for antennas on one clock, and 0 for those on this board's.
    rate: the sample rate over the carrier. A board's crystal offsets both alike.
    """
    count, length = signals.shape[1], captures.shape[1]
    captures = captures - captures.mean(axis=1, keepdims=True)
    time = np.arange(length, dtype=np.float32) - length / 2
    placed, rest = np.zeros((*signals.shape[:-1], length), np.complex64), captures.copy()
    gains, delays = np.zeros((len(captures), count), np.complex64), np.zeros(count)
    offsets, timed = {0: 0.0}, np.full(count, -1)
    fitted: dict[int, Array] = {}
    for n in [*range(count)] * 2:
        rest += fitted.pop(n, 0)
        known = offsets.get(foreign[n])
        if not (found := _acquire(band, signals[0, n], rest, known, _CRYSTALS / rate)):
            timed[n] = -1
            continue
        delays[n], offset = found
        offsets[foreign[n]], timed[n] = offset, 0
        spectra = fft.fft(advance(signals[:, n], -delays[n]))
        steps = 2j * np.pi * fft.fftfreq(band.length).astype(np.float32)
        own, slope, bend = np.tile(
            fft.ifft([spectra * steps**k for k in range(3)]), length // len(steps)
        )
        early, carrier = time * np.float32(offset * rate), tone(offset, length)
        placed[:, n] = (own + early * slope + early**2 / 2 * bend) * carrier
        terms = np.array([placed[0, n], placed[0, n] * time, slope[0] * carrier, bend[0] * carrier])
        coefficients = _least_squares(terms, rest.T)
        fitted[n] = coefficients.T @ terms
        rest -= fitted[n]
    heard = np.flatnonzero(timed >= 0)
    gains[:, heard] = _least_squares(placed[0, heard], captures.T).T
    size, edge = np.abs(fft.fftfreq(length)), band.frequency[-1]
    filled = edge + max(map(abs, offsets.values())) + 0.004  # that much is the window's skirt
    shares = 1.0 * (size > filled) * (size < filled + 2 * edge)
    window = _between_bursts(fft.ifft(fft.fft(rest) * (size > filled)))
    carriers = np.array([offsets.get(clock, 0.0) for clock in foreign])
    return Scene(placed, captures, None, gains, timed, delays, carriers, shares, window)


def _between_bursts(beside: Array) -> Array:
    """(L,) a window on the longest stretch in which (R, L) samples beside the band are steady."""
    length, block = beside.shape[1], 8 * _BLOCK
    levels = power(beside.reshape(len(beside), -1, block)).sum(axis=0)
    hit = np.r_[-1, np.flatnonzero(levels > _BURST * np.quantile(levels, 0.3)), len(levels)]
    longest = np.diff(hit).argmax()
    first, end = (hit[longest] + 1) * block, hit[longest + 1] * block
    return np.pad(taper(end - first, length / 8), (first, length - end)).astype(np.float32)


def _shifted(signals: Array, delays: Array) -> Array:
    """(…, S, N) periodic signals, each later by its one of the (S,) delays."""
    return fft.ifft(fft.fft(signals) * turn(-delays[:, None] * fft.fftfreq(signals.shape[-1])))


def _least_squares(terms: Array, values: Array) -> Array:
    """The coefficients of (K, T) terms that fit (T, …) values."""
    normal = (terms.conj() @ terms.T).astype(complex)
    normal += np.diag(1e-6 * normal.diagonal())
    return np.linalg.solve(normal, terms.conj() @ values).astype(np.complex64)


def _search(band: Band, pilots: Array, heard: Array, links: Array) -> tuple[Array, Array]:
    """(R, C) each link's delay and its power over its variance, with all the others cancelled."""
    rest, basis = heard.copy(), band.basis[:, :3].astype(np.complex64)
    fitted = np.zeros((links.shape[1], *heard.shape), np.complex64)
    delays, strength = np.zeros((2, *links.shape))
    for _ in range(3):
        for rank, own in enumerate(pilots[links.T]):
            rest += fitted[rank]
            delays[:, rank] = find_delay(rest * own.conj(), band.bins, band.length, steps=1)
            own *= turn(-delays[:, rank, None] * band.frequency)
            shape = rest / own @ basis / len(basis)
            fitted[rank] = own * (shape @ basis.T)
            rest -= fitted[rank]
            strength[:, rank] = np.abs(shape[:, 0]) ** 2 * power(own) * len(basis)
    return delays, strength / (power(rest)[:, None] + 1e-30)


def _delays(
    found: Array, snr: Array, links: Array, count: int, period: int
) -> tuple[Array, Array, Array]:
    """(S,) τ and (R,) σ from the links' delays τ + σ, and (S + R,) which of them are tied together.

    The tree of the strongest links settles the whole periods, and least squares the rest.
    """
    size, clear = count + len(links), snr > _DETECTION
    rx, tx = count + np.nonzero(clear)[0], links[clear]
    weights, steps = np.zeros((2, size, size))
    weights[rx, tx] = weights[tx, rx] = np.minimum(snr[clear], 1e6)
    steps[rx, tx], steps[tx, rx] = found[clear], -found[clear]  # with −σ at a receiver's node
    tree = csgraph.minimum_spanning_tree(sparse.csr_array(-weights))
    labels = csgraph.connected_components(tree, directed=False)[1]
    roots, times = np.unique(labels, return_index=True)[1], np.zeros(size)
    for root in roots:
        order, parents = csgraph.breadth_first_order(tree, root, directed=False)
        for node in order[1:]:
            times[node] = times[parents[node]] + steps[parents[node], node]
    misfit = (steps - (times - times[:, None]) + period / 2) % period - period / 2
    weights *= (np.abs(misfit) < _ODD_SAMPLES) | (np.abs(misfit) < 1e-6)
    times += Laplacian(weights, roots).solve((weights * misfit).sum(axis=0) + 0j).real
    return times[:count], -times[count:], np.where(weights.any(axis=0), labels, -1)


def _acquire(
    band: Band, pilot: Array, captures: Array, offset: float | None, reach: float
) -> tuple[float, float] | None:
    """A pilot's delay at the middle of (R, L) captures, and its offset in cycles per sample.

    Unless `offset` is known, it is searched for within ± `reach`. None if the pilot is not heard.
    """
    period, length, matched = band.length, captures.shape[1], fft.fft(pilot)[band.bins].conj()
    if offset is None:
        periods = captures.reshape(len(captures), -1, period)
        quietest = periods[:, power(periods).sum(axis=0).argmin()]
        most = int(2 * period * min(reach, 0.25)) + 1
        shifts = np.arange(-most, most + 1)  # in half bins
        cross = fft.fft(quietest, 2 * period)[:, 2 * band.bins + shifts[:, None]] * matched
        points = fft.next_fast_len(4 * int(band.bins[-1]))
        score = (correlation(cross, band.bins, points) ** 2).sum(axis=0)
        shift, lag = np.unravel_index(score.argmax(), score.shape)
        expected = np.tile(advance(pilot, -lag * period / points), length // period)
        mixed = captures * expected.conj() * tone(-float(shifts[shift]) / (2 * period), length)
        found, sizes = find_frequency(mixed.reshape(len(mixed), -1, period // 4).mean(axis=2))
        offset = shifts[shift] / (2 * period) + found[np.abs(sizes).argmax()] / (period // 4)
    folded = (captures * tone(-offset, length)).reshape(len(captures), -1, period).mean(axis=1)
    cross = fft.fft(folded)[:, band.bins] * matched
    delays = find_delay(cross, band.bins, period)
    aligned = cross * turn(delays[:, None] * band.frequency)
    snr = np.abs(aligned.mean(axis=1)) ** 2 * len(matched) / (aligned.var(axis=1) + 1e-30)
    return (float(delays[snr.argmax()]), float(offset)) if snr.max() > _DETECTION else None
