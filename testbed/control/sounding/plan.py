"""Which antennas transmit in which slot, on which tones and how loud, and which receive."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy import fft

from testbed.base.arrays import Array, amplitude, db
from testbed.config import Config
from testbed.control.sounding.groups import SMALL, alternating, apart, closeness, together
from testbed.control.thresholds import MOST_COMPRESSION
from testbed.control.values import ArrayModel, Plan, Slot, Traits
from testbed.dsp.combs import FEWEST_TONES, MARKERS, Combs
from testbed.dsp.graph import components
from testbed.dsp.pilots import make_band, make_pilot

CHECK_SLOTS = 4
HEADROOM = 0.97  # of pilot.max_peak, so that markers and the image correction fit under it
TRAINING_PAPR_DB = 7.0  # lower than the 9 dB used to verify, so that more samples are near the peak
_MARKER_DB, _LOUD_MARKER_DB = -37.0, -18.0
_MARKER_SNR_DB = 20.0  # of one tone
_SUM_CREST = 3.2  # the peak on I or Q of many pilots together, over their rms magnitude
_ALL_RECEIVE = 32  # antennas; in a larger array only a transmitter's neighbours receive
_NEIGHBOURS = 8
_AT_ONCE = 128  # antennas in one slot; a capture grows with their number, and its tones run short
_LONGEST = 2**19  # samples in a capture, unless its antennas need more
_LOWEST_SCALE = 1 / 16  # pilots are lowered by no more than this for a receiver that overloads
_PHASE_NOISE = 1e-4  # an AD9361's, TX and RX together, over the power received
_LOUDEST_REFLECTION = 30.0  # times an antenna's best link; its phase noise would drown the links


@dataclass(frozen=True)
class Style:
    """What a pass is for.

    tx_antennas: the most in one slot. samples: the length of capture to aim at.
    observers: how many observation receivers return each pilot's spectrum.
    neighbours: how many of a transmitting antenna's neighbours measure its links; None for all.
    split: a board's channels transmit in different slots. Sharing one shows their delays.
    protect: lower the levels until no receiver overloads.
    duplex: the antennas that transmit receive as well, where they can.
    tones: the fewest that a pilot may have.
    """

    tx_antennas: int
    samples: int
    observers: int = 0
    neighbours: int | None = None
    split: bool = False
    protect: bool = False
    papr_db: float = 9.0
    marker_db: float = _MARKER_DB
    duplex: bool = False
    tones: int = FEWEST_TONES


@dataclass(frozen=True, eq=False)
class Planner:
    """Plans passes over an array as it is known now.

    `levels` give the peak of each antenna's pilot, and `peaks` what it radiates if that differs.
    """

    config: Config
    model: ArrayModel
    rng: np.random.Generator
    traits: Traits = field(default_factory=Traits)
    probed: tuple[int, ...] = ()  # excluded antennas that receive too; nothing rests on them

    def probe(self, levels: Mapping[int, float]) -> Plan:
        """One slot that everybody hears, long enough to show the least offset in frequency."""
        style = Style(len(levels), 4 * self._capture, marker_db=_LOUD_MARKER_DB)
        return self._plan("survey", [list(levels)], levels, style)

    def survey(self, levels: Mapping[int, float], split: bool) -> Plan:
        """Four slots of quiet pilots that everybody hears."""
        style = Style(self._quarter, 2 * self._capture, split=split, marker_db=_LOUD_MARKER_DB)
        style = replace(style, papr_db=TRAINING_PAPR_DB, duplex=True)
        if (
            self.at_once
            and len(set(self.model.roster.board)) == self.model.roster.antennas <= SMALL
        ):
            return self._plan("survey", self._together(levels), levels, style)
        return self._pass("survey", levels, style)

    def ramp(self, levels: Mapping[int, float]) -> Plan:
        """Short pilots, enough to see where each amplifier saturates."""
        style = Style(16, self._samples, 3, 0, papr_db=TRAINING_PAPR_DB)
        if self.at_once and len(levels) <= style.tx_antennas:
            style = replace(style, duplex=True)
            return self._observed("ramp", self._together(levels), levels, style)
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
        count = plan.combs.count * max(min(times, _LONGEST // plan.combs.period), 1)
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
        if plan.scale == 1 and len(plan.slots) > CHECK_SLOTS // 2:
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

    def turns(self, both: Plan, count: int, interval_s: float) -> Plan:
        """`count` slots in which a pass's two antennas take turns, for uneven runs of slots."""
        runs, pair = self.rng.integers(2, 5, count), both.tx_antennas
        ways = [
            Slot([m], slot.x[[place]], slot.sent[[place]], sorted(pair - {m}), [[]])
            for slot in both.slots
            for place, m in enumerate(slot.tx_antennas)
        ]
        slots = tuple(ways[way] for way in np.repeat(np.arange(count) % 2, runs)[:count])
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

    @cached_property
    def _full_duplex(self) -> Array:
        """(M,) True where no T/R switch deafens an antenna while it transmits."""
        roster = self.model.roster
        return np.array(roster.duplex)[roster.board] == "full"

    @cached_property
    def _hears_itself(self) -> Array:
        """(M,) True where an antenna's own reflection is known to leave its receiver usable."""
        reflection, best = self.model.survey.reflection, self.model.survey.gain.max(axis=1)
        fits = _LOWEST_SCALE * self.config.pilot.max_peak * reflection < self._headroom
        return self._full_duplex & fits & (reflection <= _LOUDEST_REFLECTION * best)

    def _together(self, levels: Mapping[int, float]) -> list[list[int]]:
        """The slots in which all transmit at once. A place in the slot decides the tones."""
        groups = together(self.model, list(levels), _AT_ONCE, self.rng)
        return [self.rng.permutation(group).tolist() for group in groups]

    @cached_property
    def across(self) -> bool:
        """Whether links between boards suffice, so that those within one, which leak, can go."""
        roster, gain = self.model.roster, self._gain
        both = (gain * gain.T)[np.ix_(roster.usable, roster.usable)]
        board = roster.board[roster.usable]
        good = (board[:, None] != board) & (both > both.max(axis=0) / 30)
        good &= good.T
        connected = len(components(good)) == len(components(both > 0))
        outnumbered = 2 * np.bincount(board).max() <= len(board)  # enough hear each board at once
        return len(board) > SMALL and outnumbered and connected and good.sum() >= 3 * len(board)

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
        return None if len(self.model.roster.usable) <= _ALL_RECEIVE else _NEIGHBOURS

    @cached_property
    def _gain(self) -> Array:
        return self.model.survey.gain * self.model.roster.present[:, None]

    @cached_property
    def _headroom(self) -> Array:
        """(M,) the peak that each receiver takes."""
        kappa = np.abs(self.model.front.rx_compression)
        return np.sqrt(MOST_COMPRESSION / np.maximum(1.6 * kappa, MOST_COMPRESSION / 0.9**2))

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
        if style.observers and not style.protect and not most:
            return self._observed(stage, groups, levels, style, whole, peaks)
        return self._plan(stage, groups, levels, style, whole, peaks)

    def _observed(
        self,
        stage: str,
        groups: list[list[int]],
        levels: Mapping[int, float],
        style: Style,
        whole: bool = False,
        peaks: Mapping[int, float] | None = None,
    ) -> Plan:
        """An antenna whose observation receivers all overload or transmit gets its own slot."""
        alone = set()
        for group in (group for group in groups if len(group) > 1):
            load = self._load(group, peaks or levels, style)
            observers = self._receivers(group, load, style)[1]
            alone |= {m for m, own in zip(group, observers, strict=True) if not set(own) - {m}}
        groups = [[m for m in group if m not in alone] for group in groups]
        groups = [*filter(None, groups), *([m] for m in sorted(alone))]
        return self._plan(stage, groups, levels, style, whole, peaks)

    def _plan(
        self,
        stage: str,
        groups: list[list[int]],
        levels: Mapping[int, float],
        style: Style,
        whole: bool = False,
        peaks: Mapping[int, float] | None = None,
    ) -> Plan:
        combs = self._combs(max(map(len, groups)), style, whole)
        if style.protect:
            combs = replace(combs, marker=self._marker(combs, groups, peaks or levels, style))
        pilots = np.array(
            [make_pilot(combs.band, self.rng, style.papr_db) for _ in max(groups, key=len)], "c8"
        )
        loads = [self._load(group, peaks or levels, style) for group in groups]
        receiving = [self._receivers(g, load, style) for g, load in zip(groups, loads, strict=True)]
        scale = 1.0
        for group, load, (rx_antennas, _) in zip(groups, loads, receiving, strict=True):
            spared = {*self.probed, *(m for m in group if not self._listens(m, style))}
            if style.protect and (protected := [m for m in rx_antennas if m not in spared]):
                scale = max(min(scale, 1 / max(load[protected].max(), 1e-9)), _LOWEST_SCALE)
        slots = []
        for group, (rx_antennas, observers) in zip(groups, receiving, strict=True):
            x = pilots[: len(group)] * np.array([scale * levels[m] for m in group], "f4")[:, None]
            slots += [Slot(group, x, x, rx_antennas, observers)] if rx_antennas else []
        return Plan(stage, combs, tuple(slots), float(scale), corrected=self.traits.corrects_iq)

    def _combs(self, tx_antennas: int, style: Style, whole: bool) -> Combs:
        pilot = self.config.pilot
        count = 4 * fft.next_fast_len(tx_antennas, real=True)
        length = 2 ** int(np.log2(max(style.samples // count, 32)))
        length = pilot.length if whole else min(length, pilot.length)
        while len(make_band(length, pilot.occupancy).bins) < style.tones:
            length *= 2
        count = max(count, 4 * fft.next_fast_len(max(style.samples // (4 * length), 1), real=True))
        count = min(count, max(4 * tx_antennas, _LONGEST // (4 * length) * 4))
        return Combs(length, count, pilot.occupancy, float(amplitude(style.marker_db)))

    def _marker(
        self, combs: Combs, groups: list[list[int]], peaks: Mapping[int, float], style: Style
    ) -> float:
        """Markers loud enough for all but the weakest antennas' second-best links."""
        tx_antennas = [m for m in peaks if m not in self.probed]
        heard = (self._gain[:, tx_antennas] * [peaks[m] for m in tx_antennas]) ** 2
        received = np.max([(self._heard(g, peaks, style) ** 2).sum(axis=1) for g in groups], axis=0)
        in_band = _PHASE_NOISE * received / amplitude(style.papr_db) ** 2 / combs.occupancy
        snr = np.sort(heard / (self.model.survey.noise + in_band)[:, None], axis=0)[-2:]
        weak = np.quantile(np.where(snr[0] > 0, snr[0], snr[1]), 0.02) * combs.period / MARKERS
        needed_db = np.ceil(_MARKER_SNR_DB + style.papr_db - db(weak))
        return float(amplitude(np.clip(needed_db, _MARKER_DB, _LOUD_MARKER_DB - 6)))

    def _heard(self, group: list[int], peaks: Mapping[int, float], style: Style) -> Array:
        """(M, S) the peak of each pilot of a slot at each receiver."""
        gain = self._gain[:, group]
        reflection = np.where(self._hears_itself & style.duplex, self.model.survey.reflection, 0)
        gain[group, np.arange(len(group))] = reflection[group]
        return np.asarray(gain * [peaks[m] for m in group])

    def _load(self, group: list[int], peaks: Mapping[int, float], style: Style) -> Array:
        """(M,) each receiver's peak in this slot, over the peak that it takes."""
        heard = self._heard(group, peaks, style)
        summed = _SUM_CREST * np.sqrt((heard**2).sum(axis=1)) / amplitude(style.papr_db)
        return np.minimum(heard.sum(axis=1), summed) / self._headroom

    def _listens(self, antenna: int, style: Style) -> bool:
        """Whether an antenna is a receiver like any other in the slot in which it transmits."""
        return style.duplex and bool(self._hears_itself[antenna])

    def _free(self, group: list[int], style: Style) -> Array:
        """(M,) True for the antennas that can receive while these transmit."""
        roster = self.model.roster
        free = roster.present.copy()
        free[list(self.probed)] = True
        for board in {roster.board[m] for m in group}:
            free[roster.board == board] &= roster.duplex[board] != "board"
        free[[m for m in group if not self._listens(m, style)]] = False
        return free

    def _receivers(
        self, group: list[int], load: Array, style: Style
    ) -> tuple[list[int], list[list[int]]]:
        """The receiving antennas of a slot, and the observation receivers of each pilot."""
        roster, free = self.model.roster, self._free(group, style)
        own = [m for m in group if self._full_duplex[m] and (roster.present[m] or m in self.probed)]
        probed = [m for m in self.probed if free[m]]
        ranks = self._gain[:, group] * (free & (style.protect | (load <= 1.15)))[:, None]
        order = np.argsort(-ranks, axis=0)[: style.observers].T
        observers = [[int(j) for j in best if ranks[j, k]] for k, best in enumerate(order)]
        if style.neighbours is None:
            rx_antennas = set(np.flatnonzero(free).tolist())
        else:
            near = self._near[:, group].any(axis=1) if style.neighbours else np.zeros_like(free)
            rx_antennas = {
                *np.flatnonzero(near & free).tolist(),
                *(j for w in observers for j in w),
            }
        # An antenna's own receiver tells TX from RX images, and compression from distortion.
        # The survey measures every antenna's own reflection, at a level that overloads nobody.
        surveying = style.duplex and not style.protect and not style.observers
        if len(roster.usable) <= SMALL or surveying:
            rx_antennas.update(own)
            if style.observers >= roster.antennas and style.protect:  # a recording needs every link
                observers = [[*w, *own] for w in observers]
            elif style.observers and len(roster.usable) < SMALL:
                observers = [
                    [*w, m] if m in own else w for m, w in zip(group, observers, strict=True)
                ]
        return sorted({*rx_antennas, *probed}), observers

    @cached_property
    def _near(self) -> Array:
        """(M, M) symmetric: whether one is among the other's closest on other boards."""
        roster = self.model.roster
        elsewhere = roster.board[:, None] != roster.board if self.across else True
        gain = closeness(self.model) * elsewhere * roster.present[:, None]
        near = np.zeros(gain.shape, bool)
        np.put_along_axis(near, np.argsort(-gain, axis=0)[:_NEIGHBOURS], True, axis=0)
        return near | near.T
