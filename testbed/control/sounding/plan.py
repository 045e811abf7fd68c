"""The passes of each stage: which antennas transmit together, and for how long."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import cached_property

import numpy as np

from testbed.base.arrays import Array
from testbed.control.sounding.groups import SMALL, alternating, apart, together, undisturbed
from testbed.control.sounding.slots import LONGEST, LOUD_MARKER_DB, NEIGHBOURS, SlotMaker, Style
from testbed.control.values import Plan, Slot

CHECK_SLOTS = 4
HEADROOM = 0.97  # of pilot.max_peak, so that markers and the image correction fit under it
TRAINING_PAPR_DB = 7.0  # lower than the 9 dB used to verify, so that more samples are near the peak
_ALL_RECEIVE = 32  # antennas; in a larger array only a transmitter's neighbours receive
_AT_ONCE = 128  # antennas in one slot; a capture grows with their number, and its tones run short


class Planner(SlotMaker):
    """Plans passes over an array as it is known now.

    `levels` give the peak of each antenna's pilot, and `peaks` what it radiates if that differs.
    """

    def probe(self, levels: Mapping[int, float]) -> Plan:
        """One slot that everybody hears, long enough to show the least offset in frequency."""
        style = Style(len(levels), 4 * self._capture, marker_db=LOUD_MARKER_DB)
        return self._plan("survey", [list(levels)], levels, style)

    def survey(self, levels: Mapping[int, float], split: bool) -> Plan:
        """Up to four slots of quiet pilots that everybody hears."""
        style = Style(self._quarter, 2 * self._capture, split=split, marker_db=LOUD_MARKER_DB)
        style = replace(style, papr_db=TRAINING_PAPR_DB, duplex=True)
        roster = self.model.roster  # a board's channels must be apart once, to show their carriers
        if self.at_once and len(set(roster.board)) == roster.antennas <= SMALL:
            return self._plan("survey", self._together(levels), levels, style)
        return self._pass("survey", levels, style)

    def ramp(self, levels: Mapping[int, float]) -> Plan:
        """Short pilots, enough to see where each amplifier saturates."""
        style = Style(16, self._samples, 3, 0, papr_db=TRAINING_PAPR_DB)
        if self.at_once and len(levels) <= style.tx_antennas and not self.model.survey.waves.any():
            style = replace(style, duplex=True)
            groups = self._observable(self._together(levels), levels, style)
            return self._plan("ramp", groups, levels, style)
        return self._pass("ramp", levels, self._leaving_receivers(style))

    def amplifiers(
        self,
        stage: str,
        levels: Mapping[int, float],
        papr_db: float,
        everyone: bool = False,
        peaks: Mapping[int, float] | None = None,
        longer: int = 1,
    ) -> Plan:
        """Whole pilots for `longer` times the usual time, each observed by its best receivers."""
        count = len(self.model.roster.usable)
        observers = count if everyone else 8 if count <= _ALL_RECEIVE else 3
        style = Style(4, 4 * longer * self._capture, observers, 0, papr_db=papr_db)
        return self._pass(stage, levels, self._leaving_receivers(style), True, peaks)

    def longer(self, plan: Plan) -> Plan:
        """The same pilots for four times as long, or twice as long in a large array."""
        times = 4 if len(self.model.roster.usable) <= _ALL_RECEIVE else 2
        count = plan.combs.count * max(min(times, LONGEST // plan.combs.period), 1)
        return replace(plan, combs=replace(plan.combs, count=count))

    def links(
        self,
        stage: str,
        levels: Mapping[int, float],
        number: int,
        brief: bool,
        observers: int = 0,
        peaks: Mapping[int, float] | None = None,
    ) -> Plan:
        """The `number`-th pass over the links in both directions; `brief` with short captures.

        Where it can, every antenna of a clock transmits in one slot, on tones drawn anew. Both
        directions of a link then see the same multipath, which cancels in their ratio. Otherwise
        the antennas take turns, in an order that alternates from pass to pass.
        """
        # Taking turns, a board's channels must share a slot to show their delays, and be apart to
        # hear each other.
        split = number == 1 if self.across else number % 2 == 0
        samples = self._capture if brief else self._samples
        style = Style(min(self._quarter, 16), samples, observers, self._neighbours, split, True)
        style = replace(style, duplex=True)
        if self.at_once:
            if not brief or len(levels) <= _ALL_RECEIVE:  # enough tones to show all of the ripple
                style = replace(style, tones=int(160 * max(self.config.pilot.occupancy, 0.3)))
            plan = self._plan(stage, self._together(levels), levels, style, peaks=peaks)
            return replace(plan, one_of_many=True)
        plan = self._pass(stage, levels, style, peaks=peaks)
        by_first = {slot.tx_antennas[0]: slot for slot in plan.slots}
        order = alternating([slot.tx_antennas for slot in plan.slots], number)
        return replace(plan, slots=tuple(by_first[group[0]] for group in order))

    def check(
        self, levels: Mapping[int, float], peaks: Mapping[int, float]
    ) -> tuple[list[Plan], list[Plan]]:
        """`CHECK_SLOTS` slots: the passes that show linearity alone, and those that show links."""
        count, split = len(levels), not self.across
        style = Style(-(-count // CHECK_SLOTS), 4 * self._capture, 4, self._neighbours, split, True)
        half = replace(style, tx_antennas=-(-count // 2))

        def halves(style: Style) -> Plan:
            return self._pass("check", levels, style, peaks=peaks, most=CHECK_SLOTS // 2)

        # Linearity needs full drive, and a receiver that overloads there needs less.
        loud = replace(half, protect=False)
        if self.at_once and count <= _AT_ONCE:
            passes = range(CHECK_SLOTS // 2)
            return [halves(loud)], [self.links("check", levels, n, False, 0, peaks) for n in passes]
        plan = self._pass("check", levels, style, peaks=peaks, most=CHECK_SLOTS)
        alone = not self.model.survey.waves.any()
        if alone and plan.scale == 1 and len(plan.slots) > CHECK_SLOTS // 2:
            return [], [plan]
        return [], [halves(loud), halves(half)]

    def mixing(self, levels: Mapping[int, float]) -> Plan | None:
        """For an array too small for its receivers to check each other, all transmit at once.

        Only a receiver that compresses mixes them. None if nobody can hear two at once.
        """
        clock = self.model.survey.clock
        groups = [[m for m in levels if clock[m] == own] for own in np.unique(clock[list(levels)])]
        groups = [group for group in groups if len(group) > 1]
        if len(levels) >= SMALL or not groups:
            return None
        style = Style(len(levels), 4 * self._capture, papr_db=TRAINING_PAPR_DB)
        plan = self._plan("ramp", groups, levels, style)
        return plan if plan.slots else None

    def everyone(self) -> Iterator[list[tuple[list[int], list[int]]]]:
        """Endless rounds in which all antennas send with others: who sends and who receives.

        Those that cannot receive while they send take turns in thirds, drawn anew after each three.
        """
        roster = self.model.roster
        always = [m for m in roster.usable if self._hears_itself[m]]
        units: dict[tuple[int, int], list[int]] = {}
        for m in sorted(set(roster.usable) - set(always)):
            board = roster.board[m]
            units.setdefault((board, -1 if roster.duplex[board] == "board" else m), []).append(m)
        waiting: list[list[int]] = []
        while True:
            if 2 * len(always) >= len(roster.usable):
                yield [(roster.usable, always)]
                continue
            while len(waiting) < 2:
                drawn = [list(units.values())[k] for k in self.rng.permutation(len(units))]
                waiting += [
                    [m for unit in drawn[k::3] for m in unit] for k in range(3)[: len(drawn)]
                ]
            silent, waiting = waiting[:2], waiting[2:]
            yield [(sorted(set(roster.usable) - set(rx)), sorted(rx + always)) for rx in silent]

    def overload(self, group: list[int], peaks: Mapping[int, float], papr_db: float) -> Array:
        """(M,) each receiver's peak while these antennas send, over the peak that it takes."""
        return self._load(group, peaks, Style(len(group), 0, papr_db=papr_db, duplex=True))

    def tracking(self, both: Plan, count: int, interval_s: float, at_once: bool) -> Plan:
        """`count` slots in which a pass's two antennas send at once, or else take uneven turns."""
        runs, pair = self.rng.integers(2, 5, count), both.tx_antennas
        ways = [
            Slot([m], slot.x[[place]], slot.sent[[place]], sorted(pair - {m}), [[]])
            for slot in both.slots
            for place, m in enumerate(slot.tx_antennas)
        ]
        slots = tuple(ways[way] for way in np.repeat(np.arange(count) % 2, runs)[:count])
        slots = both.slots * count if at_once else slots
        return replace(both, stage="room", slots=slots, interval_s=interval_s)

    def reach(self) -> Array:
        """(M,) the highest DAC peak that one of each antenna's better receivers still takes."""
        gain = self._gain
        decent = gain > np.maximum(gain.max(axis=0) / 16, 1e-12)
        return (decent * self._headroom[:, None] / np.maximum(gain, 1e-12)).max(axis=0)

    @cached_property
    def at_once(self) -> bool:
        """Whether every antenna can receive while all of them transmit."""
        return self.traits.shares_slots and bool(self._hears_itself[self.model.roster.usable].all())

    def _together(self, levels: Mapping[int, float]) -> list[list[int]]:
        """The slots in which all transmit at once. A place in the slot decides the tones."""
        groups = together(self.model, list(levels), _AT_ONCE, self.rng)
        return [self.rng.permutation(group).tolist() for group in groups]

    @property
    def _capture(self) -> int:
        return self.config.pilot.length * self.config.pilot.periods

    @property
    def _samples(self) -> int:
        return self._capture * (4 if SMALL < len(self.model.roster.usable) <= _ALL_RECEIVE else 2)

    @property
    def _quarter(self) -> int:
        return -(-len(self.model.roster.usable) // CHECK_SLOTS)

    @property
    def _neighbours(self) -> int | None:
        return None if len(self.model.roster.usable) <= _ALL_RECEIVE else NEIGHBOURS

    def _leaving_receivers(self, style: Style) -> Style:
        """Leave half of the array free to receive, and all the others in a small one."""
        count = len(self.model.roster.usable)
        if count <= SMALL:
            return replace(style, tx_antennas=1, split=True, samples=style.samples // 2)
        return replace(style, tx_antennas=min(style.tx_antennas, count // 2), split=not self.across)

    def _pass(
        self,
        stage: str,
        levels: Mapping[int, float],
        style: Style,
        whole: bool = False,
        peaks: Mapping[int, float] | None = None,
        most: int | None = None,
    ) -> Plan:
        if not self.traits.shares_slots and stage != "check":
            style = replace(style, neighbours=None if style.neighbours else style.neighbours)
            return self._plan(stage, [[m] for m in levels], levels, style, True, peaks)

        def partition(split: bool) -> list[list[int]]:
            return apart(self.model, list(levels), style.tx_antennas, split, most, self.rng)

        groups = partition(style.split)
        if not all(self._free(group, style).any() for group in groups):  # T/R switches
            if not style.split:
                halves = (np.array_split(self.rng.permutation(group), 2) for group in groups)
                groups = [sorted(half.tolist()) for both in halves for half in both if len(half)]
            else:
                groups = partition(False) if most else [[m] for m in levels]
        if style.observers and not style.protect:
            groups = undisturbed(self.model, groups)
        if style.observers and not style.protect and not most:
            groups = self._observable(groups, peaks or levels, style)
        return self._plan(stage, groups, levels, style, whole, peaks)

    def _observable(
        self, groups: list[list[int]], peaks: Mapping[int, float], style: Style
    ) -> list[list[int]]:
        """An antenna whose observation receivers all overload or transmit gets its own slot."""
        alone = set()
        for group in (group for group in groups if len(group) > 1):
            load = self._load(group, peaks, style)
            observers = self._receivers(group, load, style)[1]
            alone |= {m for m, own in zip(group, observers, strict=True) if not set(own) - {m}}
        groups = [[m for m in group if m not in alone] for group in groups]
        return [*filter(None, groups), *([m] for m in sorted(alone))]
