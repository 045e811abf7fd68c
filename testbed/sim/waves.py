"""The wave that the coupling sends back into each amplifier, and what it adds to the output.

An amplifier saturates in voltage, which is its own wave plus the one that arrives. With x its
drive, f its curve, t its chain's gain, and h the coupling between the TX antennas:

    aₘ = isolation · Σₙ hₘₙ (tₙ / tₘ) bₙ        bₘ = f(xₘ + (1 + S22) aₘ) − aₘ

The sum leaves out n = m, because f is the curve of the amplifier with its own antenna as the load.
The model and its sizes are ours.
"""

import copy
from collections.abc import Callable, Sequence
from typing import Self

import numpy as np

from testbed.base.arrays import Array, amplitude
from testbed.base.errors import InputError
from testbed.config import Config, Fault
from testbed.sim.chains import Chains
from testbed.sim.coupling import Coupling
from testbed.sim.faults import Condition
from testbed.sim.signals import frequencies, transform, turn

_TOLERANCE = 1e-9  # what further iterations may add, against all the power that is sent
_ITERATIONS = 40


class Waves:
    """The array's amplifiers as loads. The users' radios have perfect isolators.

    s22: (antennas,) each amplifier's output reflection coefficient.
    isolation: (antennas,) the share of an arriving wave's amplitude that passes the isolator.
    """

    def __init__(self, config: Config, chains: Chains, coupling: Coupling) -> None:
        sim, count = config.sim, len(chains.amplifiers)
        assert sim.isolation_db is not None
        phases, pairs = np.random.default_rng([sim.seed, 13]).spawn(2)
        self.s22 = sim.s22 * turn(phases.random(count))
        self.isolation = amplitude(-sim.isolation_db) * (np.arange(count) < config.antennas)
        self._chains, self._coupling = chains, coupling
        if sim.separate_antennas:  # `coupling` leads to the RX antennas
            together = sim.model_copy(update={"separate_antennas": False})
            self._coupling = Coupling(config.model_copy(update={"sim": together}), pairs)

    def at(self, chains: Chains, shift_hz: float, moves: Sequence[Fault]) -> Self:
        """The waves into these chains, with the coupling as `Coupling.at` gives it."""
        waves = copy.copy(self)
        waves._chains, waves._coupling = chains, self._coupling.at(shift_hz, moves)
        return waves

    def links(self, count: int, condition: Condition, rate_hz: float, time_s: float) -> Array:
        """Isolation times h between the first `count` chains, with faults, as `Coupling.series`."""
        chains = np.arange(count)
        ports = condition.links(chains[:0], chains)[0]
        series = self._coupling.series(ports, ports, rate_hz, time_s)
        if (gain := condition.links(ports, chains)[1]) is not None:
            series *= gain
        series *= (self.isolation[:count] * condition.gain(chains, "dead_tx"))[:, None]
        series[:, chains, chains] = 0
        return series

    def idle_reflection(self, antennas: Array) -> Array:
        """What comes back of a weak wave from undriven amplifiers: S22 if their gain is 1."""
        weak = np.full((len(antennas), 64), 1e-3, np.complex64)
        gain = self._chains.amplify(antennas, weak)[:, 0] / 1e-3
        return np.asarray(self.isolation[antennas] * (gain * (1 + self.s22[antennas]) - 1))

    def solve(self, fed: Array, t: Array, through: Callable[[Array], Array]) -> tuple[Array, Array]:
        """The spectra at the antennas with perfect isolators, and what the waves add to them.

        fed: (chains, N) one period of what enters the amplifiers, each on its own samples.
        t: (chains, N) each chain's gain and delay at the FFT's bins, without its ripple.
        through: from the spectra that leave the antennas to those that pass the isolators.
        """
        chains, antennas = self._chains, np.arange(len(fed))
        ripple = chains.after_amplifier(antennas, frequencies(fed.shape[1]))
        outwards, inwards = t * ripple, ripple / t
        alone = chains.amplify(antennas, fed.copy())
        direct = transform(alone.copy()) * outwards
        added, sent = np.zeros_like(direct), _energy(direct)
        before = sent
        for _ in range(_ITERATIONS):
            a = transform(through(direct + added) * inwards, inverse=True)
            b = chains.amplify(antennas, fed + (1 + self.s22[antennas, None]) * a)
            b -= a
            b -= alone
            b = transform(b) * outwards
            change, added = _energy(b - added), b
            if change * change <= _TOLERANCE * sent * before:  # the changes fall geometrically
                return direct, added
            if change > 100 * sent:
                break
            before = change
        raise InputError(
            "the waves between the simulated amplifiers do not settle: raise sim.isolation_db or "
            "sim.cable_loss_db, or lower sim.s22"
        )


def _energy(rows: Array) -> float:
    return float(np.vecdot(rows, rows).real.sum(dtype=float))
