"""Everything about the simulated array that is drawn once from the seed."""

import copy
import math
from functools import lru_cache

import numpy as np

from testbed.base.arrays import Array
from testbed.config import Config, Fault
from testbed.sim.board import SimBoard
from testbed.sim.chains import Chains
from testbed.sim.coupling import Coupling
from testbed.sim.heat import Heat
from testbed.sim.waves import Waves

WANDER_S = 0.1  # a PLL's wander is unrelated to what it was this long ago
_KEPT = 7  # worlds at other carriers, beside the latest


class World:
    """The chains, the coupling, the spur's frequency, and wander and heat through time."""

    def __init__(self, config: Config, boards: list[SimBoard]) -> None:
        self.sim, self.boards = config.sim, boards
        seed = config.sim.seed
        chains, coupling = np.random.default_rng([seed, 0]).spawn(2)
        partner = np.concatenate(
            [b.antennas[np.minimum(np.arange(len(b.chips)) ^ 1, len(b.chips) - 1)] for b in boards]
        )
        self.antennas = len(partner)
        self.plls = np.minimum(partner, np.arange(self.antennas))  # names each antenna's chip
        rng = np.random.default_rng([seed, 2])
        drawn = rng.choice([-1, 1]) * rng.uniform(0.01, 0.09) * config.rf.sample_rate_hz
        self.spur_hz = drawn if self.sim.spur_offset_hz is None else self.sim.spur_offset_hz
        everyone = [(chains, config.antennas), (rng, self.antennas - config.antennas)]
        self.chains = Chains(config.sim, partner, everyone)
        self.coupling = Coupling(config, coupling)
        self.heat = Heat(config.sim, self.chains, boards)
        isolated = self.sim.isolation_db is None
        self.waves = None if isolated else Waves(config, self.chains, self.coupling)
        self._knot = lru_cache(maxsize=16)(self._draw_knot)
        self._carrier_hz = config.rf.carrier_hz
        self._others: dict[tuple[float, tuple[Fault, ...]], World] = {}

    def at(self, carrier_hz: float, moves: tuple[Fault, ...] = ()) -> "World":
        """The world at a carrier, to the nearest kilohertz, once antennas have been moved.

        Ask only the world that was drawn, which is that of the configured carrier.
        """
        shift_hz = round(float(carrier_hz) - self._carrier_hz, -3)
        if not (shift_hz or moves):
            return self
        if (world := self._others.get((shift_hz, moves))) is None:
            world = copy.copy(self)
            world._others, world.coupling = {}, self.coupling.at(shift_hz, moves)
            world.chains = self.chains.at(shift_hz) if shift_hz else self.chains
            world.waves = self.waves and self.waves.at(world.chains, shift_hz, moves)
            self._others = dict(list(self._others.items())[-_KEPT:]) | {(shift_hz, moves): world}
        return world

    def wander(self, side: str, antennas: Array, time_s: float, history: int) -> Array | float:
        """The phase of these antennas' "tx" or "rx" PLLs about its mean, in radians.

        It is Gaussian and continuous in time. Each `history` is independent of the others.
        """
        if not self.sim.wander_deg:
            return 0.0
        knot, part = divmod(time_s / (WANDER_S / 2), 1)
        before, after = (
            self._knot((int(knot) + k) % 2**40, history)[self.plls[antennas], int(side == "rx")]
            for k in (0, 1)
        )
        angle = part * math.pi / 2
        return np.asarray(before * math.cos(angle) + after * math.sin(angle))

    def _draw_knot(self, knot: int, history: int) -> Array:
        rng = np.random.default_rng([self.sim.seed, 3, history, knot])
        return rng.normal(0, np.radians(self.sim.wander_deg), (self.antennas, 2))
