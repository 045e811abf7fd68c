"""Whether time-varying multipath changes a link's two directions alike, as it must for one path.

Two antennas take turns in an irregular order. If the link is reciprocal, then log |gain| is one
function of time in both directions, but for the chains' own ratio. So a capture lies as near to
the line between its two neighbours when they went the other way as when they went its own way,
however fast the echoes move. Phase is of no use here, since the PLLs wander.

The distances are the pseudo-residuals of Gasser, Sroka and Jennen-Steinmetz, "Residual variance and
residual pattern in nonlinear regression" (1986). Their use as a test of reciprocity is ours.
"""

from dataclasses import dataclass

import numpy as np

from testbed.base.arrays import Array
from testbed.control.values import Directions, Sounding
from testbed.dsp.separate import Trouble

_TREND = 2  # the degree of a chain's own drift in gain, as when its amplifier warms up
_FEWEST = 3  # captures in a row that must have gone each way, and as many times
_MEDIAN = 0.6745  # of a normal variable's magnitude


@dataclass(frozen=True)
class Track:
    """(n,) captures of one link: when, whether forwards, log |gain|, and that one's variance."""

    time_s: Array
    forward: Array
    size: Array
    variance: Array


def track(sounding: Sounding, pair: tuple[int, int], kappa: Array) -> Track:
    """The undisturbed captures between two antennas, in both directions."""
    links, clean = sounding.links, sounding.sound(kappa)
    clean &= sounding.receivers["trouble"] & Trouble.BURST == 0
    rows = clean[sounding.row] & np.isin(links["rx"], pair) & (links["rx"] != links["tx"])
    links, size = links[rows], np.abs(links["gain"][rows]).astype(float)
    time_s = sounding.slot_s[sounding.slot[sounding.row[rows]]]
    return Track(time_s, links["tx"] == pair[0], np.log(size), links["variance"] / size**2 / 2)


def swing(link: Track) -> float:
    """The most that either direction changed beyond its noise, in nepers."""
    ways = (way for way in (link.forward, ~link.forward) if way.any())
    ranges = (np.ptp(link.size[way]) - 4 * np.sqrt(link.variance[way].max()) for way in ways)
    return float(max([0, *ranges]))


def compare(link: Track) -> Directions | None:
    """How the two directions moved against each other; None if too few captures are left."""
    if len(link.size) < 6 * _FEWEST:
        return None
    time = (link.time_s - link.time_s.mean()) / np.ptp(link.time_s)
    gaps = np.maximum(np.diff(time), 1e-9)
    share, span = gaps[:-1] / (gaps[:-1] + gaps[1:]), gaps[:-1] * gaps[1:]

    def off_line(values: Array) -> Array:
        return values[..., 1:-1] - (1 - share) * values[..., :-2] - share * values[..., 2:]

    way, misfit = link.forward.astype(float), off_line(link.size)
    alike = (way[:-2] == way[1:-1]) & (way[1:-1] == way[2:])
    within = [misfit[alike & (way[1:-1] == each)] for each in (0, 1)]
    reach = off_line(way)  # how much of a difference between the directions each misfit shows
    across = np.abs(reach) > 0.25
    if min(*map(len, within), across.sum() // 4) < _FEWEST:
        return None
    trend = np.vander(time, _TREND + 1)
    left = _detrended(off_line(trend.T * way).T[across], misfit[across])
    moved = [_detrended(trend[way == each], link.size[way == each]) for each in (0, 1)]
    noise = np.sqrt(1.5 * max(np.median(link.variance[way == each]) for each in (0, 1)))
    # A curve leaves its chord by more over longer gaps, and a change of direction may take longer.
    scale, longer = np.abs(reach[across]), max(np.median(span[across]) / np.median(span[alike]), 1)
    return Directions(
        apart=float(np.median(np.abs(left) / scale) / _MEDIAN),
        own=float(longer * max(noise, *map(_rms, within)) / np.median(scale)),
        moved=float(np.hypot(*(np.median(np.abs(each)) / _MEDIAN for each in moved))),
    )


def compare_at_once(link: Track) -> Directions | None:
    """As `compare`, for antennas that sent in the same slots, so that nothing is interpolated."""
    ways = [np.flatnonzero(way) for way in (link.forward, ~link.forward)]
    forward_s, back_s = (link.time_s[way] for way in ways)
    time_s, *places = np.intersect1d(forward_s, back_s, return_indices=True)
    if len(time_s) < 4 * _FEWEST:
        return None
    rows = [way[place] for way, place in zip(ways, places, strict=True)]
    trend = np.vander((time_s - time_s.mean()) / np.ptp(time_s), _TREND + 1)
    forward, back = (_detrended(trend, link.size[each]) for each in rows)
    sizes = [np.median(np.abs(each)) / _MEDIAN for each in (forward - back, forward, back)]
    noise = np.sqrt(sum(np.median(link.variance[each]) for each in rows))
    return Directions(apart=float(sizes[0]), own=float(noise), moved=float(np.hypot(*sizes[1:])))


def _detrended(terms: Array, values: Array) -> Array:
    return values - terms @ np.linalg.lstsq(terms, values)[0]


def _rms(values: Array) -> float:
    return float(np.sqrt(np.mean(values**2)))
