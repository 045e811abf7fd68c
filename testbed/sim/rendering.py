"""The spectra that a group of transmitters sends at one moment, and what each board gets."""

import threading
from typing import TYPE_CHECKING

import numpy as np

from testbed.base.arrays import Array
from testbed.sim.board import SimBoard
from testbed.sim.mixing import Spectra
from testbed.sim.signals import add_phase_noise, advance, frequencies, transform

if TYPE_CHECKING:
    from testbed.sim.scene import Group

_CROWD = 48  # from so many transmitters on, receivers are mixed in batches before they ask


class Rendering:
    """A group's spectra at one moment, and what the receivers get of them."""

    def __init__(self, group: "Group", length: int, time_s: float, history: int) -> None:
        self.time_s, chains = time_s, group.scene.world.chains
        wander = group.scene.wander("tx", group.antennas, time_s, history)
        warmth = [e.board.temperature_c(time_s) for e in group.members for _ in e.channels]
        self._gain = chains.tx.gain(group.antennas, np.array(warmth))
        self._gain *= np.exp(1j * (group.phase + wander))
        self._advance = -chains.tx.delay_samples[group.antennas]
        self._x = np.empty((len(group.antennas), length), np.complex64)
        self._ready: dict[int, Array] = {}
        self._mixed: set[int] = set()
        self._locks: dict[int, threading.Lock] = {}

    def add(
        self, group: "Group", member: int, sent: Array, delay: float, rng: np.random.Generator
    ) -> None:
        """Take in one period of what a member's amplifiers send, `delay` samples late."""
        world, rows, antennas = (
            group.scene.world,
            group.rows[member],
            group.members[member].antennas,
        )
        x, width = self._x[rows], world.sim.phase_noise_width_hz / group.nominal_rate_hz
        x.reshape(len(x), -1, sent.shape[1])[:] = sent[:, None]
        add_phase_noise(x, world.plls[antennas], world.sim.phase_noise_deg, width, rng)
        self._advance[rows] -= delay
        factors = advance(self._gain[rows], self._advance[rows], x.shape[1])
        ripple = world.chains.after_amplifier(antennas, frequencies(x.shape[1]))
        if not isinstance(ripple, float):
            factors *= ripple
        np.multiply(transform(x), factors, out=x)

    def at(self, group: "Group", board: SimBoard) -> Array:
        """(channels, N) spectra at a board's antennas, which the caller may write to."""
        if len(self._x) >= _CROWD:
            batch = group.scene.batches[board.index]
            with self._locks.setdefault(batch[0].index, threading.Lock()):
                if batch[0].index not in self._mixed:
                    self._mixed.add(batch[0].index)
                    heard = self._spectra.through(group.series(batch, self.time_s))
                    rows = np.split(heard, np.cumsum([len(each.antennas) for each in batch[:-1]]))
                    self._ready.update(zip((each.index for each in batch), rows, strict=False))
                if board.index in self._ready:
                    return self._ready.pop(board.index)
        return self._spectra.through(group.series([board], self.time_s))

    def leakage(self, group: "Group", member: int, fed: Array) -> Array:
        """What leaks from a member's amplifier inputs to its receivers, as `Arrival.leakage`."""
        emitter, rows = group.members[member], group.rows[member]
        laps, rx = self._x.shape[1] // fed.shape[1], emitter.board.antennas
        spectra = transform(fed.copy()) * advance(
            self._gain[rows] * laps, self._advance[rows], fed.shape[1]
        )
        return np.asarray(
            group.scene.world.coupling.leakage[rx[:, None], emitter.antennas] @ spectra
        )

    def finish(self, group: "Group") -> "Rendering":
        """Call once every member has been added."""
        self._spectra = Spectra(self._x, group.scene.world.coupling.terms(group.nominal_rate_hz))
        return self
