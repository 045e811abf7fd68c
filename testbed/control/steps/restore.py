"""A stored boresight with today's phases, or the reason why it no longer holds."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from testbed.base.arrays import Array
from testbed.calibration import BoardRecord
from testbed.calibration.boresight import Boresight
from testbed.calibration.sighting import Sighting
from testbed.calibration.staleness import identity, staleness
from testbed.config import Config
from testbed.control import thresholds
from testbed.control.estimate.chain_change import ChainChange, chain_change
from testbed.control.findings import named
from testbed.control.values import ArrayModel, Roster

_SUSPECTS = 4  # antennas that are each left out in turn, to see which one has moved
_UNTIED = (
    "the phases have changed, and the coupling between two antennas restores them only if one of "
    "them hears its own transmitter"
)
_UNHEARD = "the links are too weak or too unsteady to restore it"


def restored(
    config: Config,
    sighting: Sighting,
    boards: Sequence[BoardRecord],
    model: ArrayModel,
    rows: Array,
) -> Boresight:
    """The sighting with today's phases, from `rows` of `link_rows`. It may be `stale`."""
    roster, lost = model.roster, lost_boresight(config, "")
    both = [
        (a, b) for a, b in zip(sighting.boards, boards, strict=False) if a.reachable and b.reachable
    ]
    sizes = [[len(board.rx_gain_db) for board in each] for each in (sighting.boards, boards)]
    if sizes[0] != sizes[1] or any(identity(a) != identity(b) for a, b in both):
        return replace(lost, stale="it was taken with other boards")
    if not config.geometry:
        return replace(lost, stale="the configuration has no [geometry]")
    seen = roster.present & (sighting.response != 0)
    if len(set(model.survey.clock[seen])) > 1:
        return replace(lost, stale="the boards no longer share a reference clock")
    change = chain_change(sighting.links, rows, roster.leakage)
    if change.misfit.max() > thresholds.MOVED_MISFIT:
        return replace(lost, stale=_who_moved(sighting, rows, roster, change))
    gain, variance = _tied(change, seen, _steady(sighting.boards, boards, roster))
    if np.count_nonzero(gain) < 2:
        return replace(lost, stale=_UNTIED if len(roster.usable) == 2 else _UNHEARD)
    error = np.sqrt(variance + sighting.variance) * (gain != 0)
    if error.max() > thresholds.VAGUEST_BORESIGHT:
        return replace(lost, stale=_UNHEARD)
    bearing = sighting.azimuth_deg, sighting.elevation_deg
    return Boresight(sighting.response * gain, error, lost.places, *bearing, sighting.spurs_hz)


def lost_boresight(config: Config, why: str) -> Boresight:
    """A boresight of which nothing is known but why it is stale."""
    count, geometry = config.antennas, config.geometry
    places = geometry.places(count, config.rf.carrier_hz) if geometry else np.zeros((count, 3))
    return Boresight(np.zeros(count, complex), np.zeros(count), places, stale=why)


def why_not_restorable(config: Config, sighting: Sighting, model: ArrayModel, rows: Array) -> str:
    """A sentence if the links would not restore all of a new boresight after a reboot, or ""."""
    rebooted = [replace(board, epoch="") for board in sighting.boards]
    later = restored(config, sighting, rebooted, model, rows)
    if np.count_nonzero(later.response) == np.count_nonzero(sighting.response):
        return ""
    return (
        "The links do not tie all receivers to each other, so this boresight lasts only until a "
        "board reboots or is retuned. Of two antennas, one must hear its own transmitter."
    )


def _steady(then: Sequence[BoardRecord], now: Sequence[BoardRecord], roster: Roster) -> Array:
    """(M, M) True for two receivers whose gains have kept their ratio, by the boards' records.

    They have if neither board has changed. They have on one chip too, which has one RX LO.
    """
    pairs = list(zip(then, now, strict=True))
    same = np.array([bool(a.epoch and b.epoch) and not staleness([a], [b]) for a, b in pairs])
    kept = np.concatenate([np.equal(a.rx_gain_db, b.rx_gain_db) for a, b in pairs])
    on_one_chip = (roster.chip[:, None] == roster.chip) & np.outer(kept, kept)
    return np.asarray(np.outer(same[roster.board], same[roster.board]) | on_one_chip)


def _tied(change: ChainChange, seen: Array, steady: Array) -> tuple[Array, Array]:
    """(M,) r′ / r and its variance, for the most receivers that can be tied to each other.

    The links tie those of one part. Other parts join it only through `steady` receivers.
    """
    part = np.where(seen, change.part, -1)
    parts = sorted(set(part[part >= 0].tolist()), key=lambda each: -np.sum(part == each))
    gain, variance = np.zeros(len(part), complex), change.variance.copy()
    for number in parts:
        own, ties = part == number, np.argwhere(steady & np.outer(gain != 0, part == number))
        if not gain.any():
            gain[own] = change.rx[own]
        elif len(ties):
            gain[own] = change.rx[own] * gain[ties[0, 0]] / change.rx[ties[0, 1]]
            variance[own] += thresholds.ASSUMED_STEADY**2
    return gain, variance


def _who_moved(sighting: Sighting, rows: Array, roster: Roster, change: ChainChange) -> str:
    """Least squares spreads one antenna's move over the rest, which fit again without it."""
    suspects = np.argsort(-change.misfit)[:_SUSPECTS] if len(roster.usable) > 2 else []
    left = {}
    for m in suspects:
        others = rows[(rows["rx"] != m) & (rows["tx"] != m)]
        left[int(m)] = chain_change(sighting.links, others, roster.leakage).misfit.max()
    blamed = [m for m, misfit in left.items() if misfit < change.misfit.max() / 10]
    who = named(blamed) if len(blamed) == 1 else "an antenna"
    return f"the coupling has changed since it was taken, so {who} or something near it has moved"
