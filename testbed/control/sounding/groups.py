"""Divides the antennas of a pass among its slots. Those of one slot always share a clock."""

import numpy as np

from testbed.base.arrays import Array
from testbed.control.values import ArrayModel

SMALL = 4  # antennas; up to here each amplifier is sounded alone, and every redundant link counts
_DISTURBING = 10 ** (-35 / 10)  # a wave's power gain that adds about −60 dB to a pilot's distortion


def closeness(model: ArrayModel) -> Array:
    """(M, M) symmetric: the power gain of each link in its stronger direction."""
    return np.maximum(model.survey.gain, model.survey.gain.T) ** 2


def together(
    model: ArrayModel, tx_antennas: list[int], size: int, rng: np.random.Generator
) -> list[list[int]]:
    """The fewest slots of up to about `size` antennas, with neighbours kept in the same slot.

    A clock with more antennas than that is cut into patches. Each grows from a board drawn at
    random, so the links that cross from patch to patch differ in every pass.
    """
    groups, near = [], closeness(model)
    for boards in _by_clock(model, tx_antennas, len(tx_antennas), rng):
        remaining = np.ones(len(boards), bool)
        left = sum(map(len, boards))
        which = np.repeat(np.arange(len(boards)), [len(own) for own in boards])
        members = np.concatenate(boards)
        while left:
            group: list[int] = []
            wanted, pull = left / -(-left // size), np.zeros(len(boards))
            while len(group) < wanted:
                board = np.flatnonzero(remaining)[pull[remaining].argmax()]
                remaining[board] = False
                group += boards[board]
                pull += np.bincount(which, near[np.ix_(boards[board], members)].sum(axis=0))
            groups.append(group)
            left -= len(group)
    return groups


def apart(
    model: ArrayModel,
    tx_antennas: list[int],
    size: int,
    split: bool,
    most: int | None,
    rng: np.random.Generator,
) -> list[list[int]]:
    """Slots of about `size` antennas in random order, with neighbours kept in different slots.

    split: a board's channels are kept apart too. most: slots for one clock.
    """
    groups: list[list[int]] = []
    roster, near = model.roster, closeness(model)
    sibling = split * max(model.survey.loudest**2, 1e-9)  # added to two channels' closeness
    for units in _by_clock(model, tx_antennas, 1 if split else max(size, SMALL), rng):
        total = sum(map(len, units))
        # Two slots at least, for the clock may be that of a disconnected subarray.
        count = min(len(units), max(-(-total // size), 2), most or total)
        slots: list[list[int]] = [[] for _ in range(count)]
        heard, load = np.zeros((count, roster.antennas)), np.zeros(count)
        for unit in sorted(units, key=len, reverse=True):
            crowded = np.maximum(load + len(unit) - max(-(-total // count), len(unit)), 0)
            loud = heard[:, unit].sum(axis=1) * rng.uniform(0.3, 1, count)
            best = np.lexsort((load, loud, load > 0, crowded))[0]
            slots[best] += unit
            load[best] += len(unit)
            heard[best] += near[unit].sum(axis=0)
            heard[best] += (roster.board == roster.board[unit[0]]) * sibling
        groups += filter(None, slots)
    return [groups[index] for index in rng.permutation(len(groups))]


def undisturbed(model: ArrayModel, groups: list[list[int]]) -> list[list[int]]:
    """The slots, divided further until no amplifier gets a wave that would pass for distortion."""
    waves = model.survey.waves
    if not waves.any():
        return groups
    disturbing, slots = np.maximum(waves, waves.T) > _DISTURBING, []
    for group in groups:
        parts: list[list[int]] = []
        for m in group:
            if not (clear := [part for part in parts if not disturbing[m, part].any()]):
                parts.append([m])
            else:
                clear[0].append(m)
        slots += parts
    return slots


def alternating(groups: list[list[int]], number: int) -> list[list[int]]:
    """The slots of the `number`-th pass, in the reverse order of the pass that it is paired with.

    A link that changes steadily then errs in opposite senses in the two, as in an ABBA sequence.
    Which comes first is pseudo-random, so that no Doppler shift keeps step with the passes.
    """
    backwards = (number + np.random.default_rng(number // 2).integers(2)) % 2
    return sorted(groups, key=min, reverse=bool(backwards))


def _by_clock(
    model: ArrayModel, tx_antennas: list[int], size: int, rng: np.random.Generator
) -> list[list[list[int]]]:
    """For each clock, its boards' antennas in sets of up to `size`, in random order."""
    boards: dict[int, list[int]] = {}
    for m in rng.permutation(tx_antennas).tolist():
        boards.setdefault(model.roster.board[m], []).append(m)
    units: dict[int, list[list[int]]] = {}
    for own in boards.values():
        parts = [sorted(own[first : first + size]) for first in range(0, len(own), size)]
        units.setdefault(model.survey.clock[own[0]], []).extend(parts)
    return list(units.values())
