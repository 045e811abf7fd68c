"""What goes into a slot: its combs, its pilots and their levels, and who receives."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy import fft

from testbed.base.arrays import Array, amplitude, db
from testbed.config import Config
from testbed.control.sounding.groups import SMALL, closeness
from testbed.control.thresholds import MOST_COMPRESSION
from testbed.control.values import ArrayModel, Plan, Slot, Traits
from testbed.dsp.combs import FEWEST_TONES, MARKERS, Combs
from testbed.dsp.graph import components
from testbed.dsp.pilots import make_band, make_pilot

_MARKER_DB, LOUD_MARKER_DB = -37.0, -18.0
_MARKER_SNR_DB = 20.0  # of one tone
_SUM_CREST = 3.2  # the peak on I or Q of many pilots together, over their rms magnitude
NEIGHBOURS = 8
LONGEST = 2**19  # samples in a capture, unless its antennas need more
_LOWEST_SCALE = 1 / 16  # pilots are lowered by no more than this for a receiver that overloads
_WAVES = 0.02  # their power gain, at full drive, that changes an amplifier's gain by about −60 dB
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
class SlotMaker:
    """Makes the slots for groups of antennas, in an array as it is known now."""

    config: Config
    model: ArrayModel
    rng: np.random.Generator
    traits: Traits = field(default_factory=Traits)
    probed: tuple[int, ...] = ()  # excluded antennas that receive too; nothing rests on them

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

    @cached_property
    def _gain(self) -> Array:
        return self.model.survey.gain * self.model.roster.present[:, None]

    @cached_property
    def _headroom(self) -> Array:
        """(M,) the peak that each receiver takes."""
        kappa = np.abs(self.model.front.rx_compression)
        return np.sqrt(MOST_COMPRESSION / np.maximum(1.6 * kappa, MOST_COMPRESSION / 0.9**2))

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
        # Waves compress an amplifier, and so change the gain that the links are to show.
        waves = max(self.model.survey.waves[np.ix_(g, g)].sum(axis=1).max() for g in groups)
        scale = min(np.sqrt(_WAVES / max(waves, 1e-9)), 1.0) if style.protect else 1.0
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
        count = min(count, max(4 * tx_antennas, LONGEST // (4 * length) * 4))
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
        return float(amplitude(np.clip(needed_db, _MARKER_DB, LOUD_MARKER_DB - 6)))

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
        np.put_along_axis(near, np.argsort(-gain, axis=0)[:NEIGHBOURS], True, axis=0)
        return near | near.T
