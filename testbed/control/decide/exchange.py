"""Finds an AD9361 whose two TX ports change places from one buffer to the next.

Each slot is a new buffer. If both channels send in it, an exchange makes every receiver hear each
pilot as it otherwise hears the other. If one sends alone, its samples go to the channel that is
muted, and nobody hears them. Neither test depends on how a pass is divided into slots.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from testbed.base.arrays import Array, power
from testbed.config import Config
from testbed.config.kinds import CHANNELS
from testbed.control.decide.verdict import Exclude
from testbed.control.values import Plan, Roster, Sounding
from testbed.dsp.separate import Trouble

# Of `_distance`, which is 4 for opposite ratios. 0.2 is 4 dB or 25° between the two links.
_CHANGED = 0.2
_BETTER_EXCHANGED = 10.0  # how much nearer the links must be once the ports are exchanged
_AUDIBLE_SNR = 30.0  # a pilot that should have this SNR at a receiver cannot be missed
_COMPARED = 4  # earlier buffers, so that one spoilt capture hides nothing
_SPOILT = Trouble.CLIPPED | Trouble.SLIPPED | Trouble.BURST


@dataclass(frozen=True, eq=False)
class Buffer:
    """What was heard of one TX buffer of a two-channel chip.

    sent: (2,) the power of each channel's pilot; 0 if it was idle.
    listening: the receivers whose captures were undisturbed. rx: (R,) those that heard a pilot.
    gain, snr: (R, 2) of their links, without a calibration's weights; 0 where unheard.
    phased: (R,) whether the phases of both links are known.
    """

    sent: Array
    listening: frozenset[int]
    rx: Array
    gain: Array
    snr: Array
    phased: Array


Buffers = dict[tuple[int, int], list[Buffer]]  # by a chip's two antennas, oldest first


def with_sounding(
    earlier: Buffers, config: Config, roster: Roster, plan: Plan, sounding: Sounding
) -> Buffers:
    """The buffers so far, with those that the AD9361s of two channels sent in one more pass."""
    watched = np.array([board.kind in CHANNELS for board in config.board])[roster.board]
    watched &= roster.sibling >= 0
    found = {pair: list(buffers) for pair, buffers in earlier.items()}
    clean = sounding.receivers["trouble"] & _SPOILT == 0
    weights = np.broadcast_to(plan.weights, roster.antennas)
    for number, slot in enumerate(plan.slots if watched.any() else ()):
        rows = clean & (sounding.slot == number)
        listening = frozenset(sounding.receivers["antenna"][rows].tolist())
        links = sounding.links[rows[sounding.row]]
        sent = dict(zip(slot.tx_antennas, power(slot.x), strict=True))
        for first in {min(m, int(roster.sibling[m])) for m in sent if watched[m]}:
            pair = int(first), int(roster.sibling[first])
            own = links[np.isin(links["tx"], pair)]
            rx, row = np.unique(own["rx"], return_inverse=True)
            gain, snr = np.zeros((len(rx), 2), complex), np.zeros((len(rx), 2))
            where = row, (own["tx"] == pair[1]).astype(int)
            weight = np.where(np.isin(own["tx"], list(plan.through)), weights[own["tx"]], 1)
            gain[where], snr[where] = own["gain"] / np.where(weight == 0, 1, weight), own["snr"]
            phased = np.bincount(row, own["phased"] == 0, len(rx)) == 0
            powers = np.array([sent.get(m, 0.0) for m in pair])
            found.setdefault(pair, []).append(Buffer(powers, listening, rx, gain, snr, phased))
    return found


def exchanged(earlier: Buffers, now: Buffers) -> Exclude:
    """Both antennas of each chip whose ports have changed places, by the buffers new in `now`."""
    reasons: dict[int, tuple[str, str]] = {}
    for pair, buffers in now.items():
        subject = f"the TX ports of antennas {pair[0]} and {pair[1]}"
        if _crossed_over(buffers, len(earlier.get(pair, ()))):
            cause = f"{subject} changed places from one buffer to another"
        elif _silent_at_times(buffers):
            cause = (
                f"{subject} sent nothing from some buffers, as when they change places and the "
                "samples go to the muted one"
            )
        else:
            continue
        reasons |= dict.fromkeys(pair, ("exchanged_tx", cause))
    return Exclude(reasons)


def _crossed_over(buffers: Sequence[Buffer], known: int) -> bool:
    both = [number for number, buffer in enumerate(buffers) if buffer.sent.all()]
    return any(
        _is_exchange(buffers[before], buffers[number])
        for place, number in enumerate(both)
        if number >= known
        for before in both[max(place - _COMPARED, 0) : place]
    )


def _is_exchange(one: Buffer, other: Buffer) -> bool:
    _, here, there = np.intersect1d(one.rx, other.rx, return_indices=True)
    if len(here) < 2:  # at one receiver, a step in a chain's gain can look the same
        return False
    a, b, phased = one.gain[here], other.gain[there], one.phased[here] & other.phased[there]
    change = _distance(a, b, phased)
    return change > max(_CHANGED, _BETTER_EXCHANGED * _distance(a, b[:, ::-1], phased))


def _distance(a: Array, b: Array, phased: Array) -> float:
    """How far the ratio of two links differs between (R, 2) gains `a` and `b`, from 0 to 4.

    It is the mean square chordal distance on the Riemann sphere, weighted by amplitude. A ratio
    does not depend on the receiver or on the LOs, and a phase that all R share is taken out.
    So an exchange is hidden where all the ratios are of size 1 and in phase or in antiphase.
    """
    sizes = np.abs([a, b]) ** 2
    total = sizes.sum(axis=2)
    weight = total.prod(axis=0) ** 0.25
    height = (sizes[..., 0] - sizes[..., 1]) / total
    around = 2 * np.array([g[:, 0] * g[:, 1].conj() for g in (a, b)]) / total
    around = np.where(phased, around, 0)
    apart = (height[0] - height[1]) ** 2 + (np.abs(around) ** 2).sum(axis=0)
    return float((weight @ apart - 2 * abs(weight @ (around[0] * around[1].conj()))) / weight.sum())


def _silent_at_times(buffers: Sequence[Buffer]) -> bool:
    """Whether a channel that sent alone went unheard twice, and was heard again after once.

    One silence may be a dropped connection, and one that lasts is a dead chain.
    """
    silences, came_back = 0, False
    for number, buffer in enumerate(buffers):
        if buffer.sent.all() or len(buffer.rx):
            continue
        channel = int(buffer.sent.argmax())
        witnesses = [n for n, other in enumerate(buffers) if _expects(other, buffer, channel)]
        silences += bool(witnesses)
        came_back |= any(n > number for n in witnesses)
    return silences > 1 and came_back


def _expects(heard: Buffer, silent: Buffer, channel: int) -> bool:
    """Whether one buffer shows that a channel's pilot in another should have been heard."""
    snr = heard.snr[np.isin(heard.rx, list(silent.listening)), channel].max(initial=0)
    return bool(snr * silent.sent[channel] > _AUDIBLE_SNR * heard.sent[channel] > 0)
