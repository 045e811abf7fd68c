"""The spectra that a group of transmitters sends at one moment, and what each board gets.

Each class here refers only to those above it, so a scene that has passed is freed at once.
"""

import threading
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from testbed.base.arrays import Array
from testbed.sim.board import SimBoard
from testbed.sim.emitter import Emitter
from testbed.sim.faults import Condition
from testbed.sim.mixing import Spectra
from testbed.sim.signals import add_phase_noise, advance, frequencies, transform
from testbed.sim.world import WANDER_S, World

_CROWD = 48  # from so many transmitters on, receivers are mixed in batches before they ask
_BATCH = 128  # receivers in one matrix product


@dataclass(frozen=True, eq=False)
class Medium:
    """What lies between the amplifiers and the receivers while no transmitter changes.

    loops: how many waveforms have been started. Loading one takes a real board long enough for
        the PLLs to wander anew, however little time passes on the air's clock.
    sending: the boards that transmit.
    """

    world: World
    condition: Condition
    loops: int
    sending: set[int]

    def at(self, carrier_hz: float) -> World:
        """The world at a carrier, with the antennas where the faults have put them."""
        return self.world.at(carrier_hz, self.condition.moves)

    def wander(self, side: str, antennas: Array, time_s: float, history: int) -> Array | float:
        """The phase of these antennas' "tx" or "rx" PLLs about its mean, in radians."""
        return self.world.wander(side, antennas, time_s + WANDER_S * self.loops, history)

    @cached_property
    def batches(self) -> dict[int, list[SimBoard]]:
        """For each board, those that are mixed with it.

        A board that transmits seldom captures, so those boards have batches of their own.
        """
        batches: dict[int, list[SimBoard]] = {}
        for sends in (False, True):
            batch: list[SimBoard] = []
            size = 0
            for board in self.world.boards:
                if (board.index in self.sending) == sends:
                    if size >= _BATCH:
                        batch, size = [], 0
                    batch.append(board)
                    size += len(board.antennas)
                    batches[board.index] = batch
        return batches


class Group:
    """Emitters with one sample rate and one LO frequency."""

    def __init__(self, medium: Medium, members: list[Emitter]) -> None:
        self.medium, self.members, first = medium, members, members[0]
        self.world = medium.at(first.carrier_hz)
        self.clock, self.offset_hz = first.clock, first.offset_hz
        self.nominal_rate_hz = first.nominal_rate_hz
        self.antennas = np.concatenate([each.antennas for each in members])
        self.phase = np.concatenate([each.phase for each in members])
        edges = np.cumsum([0, *(len(each.antennas) for each in members)]).tolist()
        self.rows = [slice(edges[i], edges[i + 1]) for i in range(len(members))]
        # For each board, the member that leaks into that board's own receivers.
        leaks = self.world.coupling.leakage[0, 0]
        self.leaking = {each.board.index: i for i, each in enumerate(members) if leaks}

    def gain(self, time_s: float, history: int) -> Array:
        """(antennas,) t at band centre, with the LOs' phases but not their frequency."""
        wander = self.medium.wander("tx", self.antennas, time_s, history)
        warmth = [e.board.temperature_c(time_s) for e in self.members for _ in e.channels]
        gain = self.world.chains.tx.gain(self.antennas, np.array(warmth))
        gain *= self.world.heat.gain(self.antennas, time_s)
        return np.asarray(gain * np.exp(1j * (self.phase + wander)))

    def series(self, boards: Sequence[SimBoard], time_s: float, tx: Array | None = None) -> Array:
        """The links to these boards from the group or from `tx`, with faults: `Coupling.series`."""
        rx = np.concatenate([board.antennas for board in boards])
        ports, gain = self.medium.condition.links(rx, self.antennas if tx is None else tx)
        series = self.world.coupling.series(rx, ports, self.nominal_rate_hz, time_s)
        return series if gain is None else series * gain


class Rendering:
    """A group's spectra of `length` bins at one moment, and what the receivers get of them.

    sent: for each member, one period of its amplifiers' output, and how many samples late it is.
    """

    def __init__(
        self,
        group: Group,
        sent: Iterable[tuple[Array, float]],
        length: int,
        time_s: float,
        history: int,
        rng: np.random.Generator,
    ) -> None:
        self._group, self.time_s, world = group, time_s, group.world
        self._gain = group.gain(time_s, history)
        self._advance = -world.chains.tx.delay_samples[group.antennas]
        self._x = np.empty((len(group.antennas), length), np.complex64)
        width = world.sim.phase_noise_width_hz / group.nominal_rate_hz
        for rows, (period, delay) in zip(group.rows, sent, strict=True):
            x, antennas = self._x[rows], group.antennas[rows]
            x.reshape(len(x), -1, period.shape[1])[:] = period[:, None]
            add_phase_noise(x, world.plls[antennas], world.sim.phase_noise_deg, width, rng)
            self._advance[rows] -= delay
            factors = advance(self._gain[rows], self._advance[rows], length)
            ripple = world.chains.after_amplifier(antennas, frequencies(length))
            if not isinstance(ripple, float):
                factors *= ripple
            np.multiply(transform(x), factors, out=x)
        self._spectra = Spectra(self._x, world.coupling.terms(group.nominal_rate_hz))
        self._ready: dict[int, Array] = {}
        self._mixed: set[int] = set()
        self._locks: dict[int, threading.Lock] = {}

    def at(self, board: SimBoard, time_s: float | None = None) -> Array:
        """(channels, N) spectra at a board's antennas, which the caller may write to.

        With `time_s`, the multipath is that of this air time, and not of the rendering's.
        """
        group = self._group
        if time_s is not None:
            return self._spectra.through(group.series([board], time_s))
        if len(self._x) >= _CROWD:
            batch = group.medium.batches[board.index]
            with self._locks.setdefault(batch[0].index, threading.Lock()):
                if batch[0].index not in self._mixed:
                    self._mixed.add(batch[0].index)
                    heard = self._spectra.through(group.series(batch, self.time_s))
                    rows = np.split(heard, np.cumsum([len(each.antennas) for each in batch[:-1]]))
                    self._ready.update(zip((each.index for each in batch), rows, strict=False))
                if board.index in self._ready:
                    return self._ready.pop(board.index)
        return self._spectra.through(group.series([board], self.time_s))

    def leakage(self, member: int, fed: Array) -> Array:
        """What leaks from a member's amplifier inputs to its receivers, as `Arrival.leakage`."""
        group, period = self._group, fed.shape[1]
        emitter, rows, laps = group.members[member], group.rows[member], self._x.shape[1] // period
        factors = advance(self._gain[rows] * laps, self._advance[rows], period)
        paths = group.world.coupling.leakage[emitter.board.antennas[:, None], emitter.antennas]
        return np.asarray(paths @ (transform(fed.copy()) * factors))
