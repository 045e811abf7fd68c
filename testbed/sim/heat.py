"""Amplifiers that warm with the power that they send. The model and its sizes are ours."""

import bisect
import math

import numpy as np

from testbed.base.arrays import Array, power
from testbed.config import Simulator
from testbed.sim.board import SimBoard
from testbed.sim.chains import NOMINAL_C, Chains
from testbed.sim.timeline import Loop

TIME_CONSTANT_S = 3.0
FULL_POWER = 0.045  # of the drive, where heat is 1: OFDM with 9 dB PAPR and a peak of 0.6
_SATURATED = 0.5  # more drive than this gives no more output
_STEP_S = 0.005
_KEPT = 256  # steps, for captures that are rendered later


class Heat:
    """Each amplifier's heat: its drive's power over `FULL_POWER`, through a first-order lag."""

    def __init__(self, sim: Simulator, chains: Chains, boards: list[SimBoard]) -> None:
        self._chains, self._boards, self._on = chains, boards, bool(sim.heating)
        count = len(chains.amplifiers)
        spread = np.random.default_rng([sim.seed, 14]).uniform(0.8, 1.2, (count, 2))
        self._sensitivity = -sim.heating * (spread @ [1, 1j])
        self._steps = [(0.0, np.zeros(count))]

    def advance(self, time_s: float) -> None:
        """Warm or cool up to an air time, with what the boards have sent since the last call."""
        since_s, heat = self._steps[-1]
        if self._on and time_s - since_s >= _STEP_S:
            final = np.concatenate([self._sent(board, since_s, time_s) for board in self._boards])
            heat = final + (heat - final) * math.exp((since_s - time_s) / TIME_CONSTANT_S)
            self._steps = [*self._steps[-_KEPT:], (time_s, heat)]

    def gain(self, antennas: Array, time_s: float) -> Array | float:
        """What heat makes of these chains' gains at an air time."""
        if not self._on:
            return 1.0
        steps = self._steps
        place = max(bisect.bisect(steps, time_s, key=lambda step: step[0]) - 1, 0)
        return np.asarray(np.exp(self._sensitivity[antennas] * steps[place][1][antennas]))

    def settled_gain(self, antennas: Array, fed: Array) -> Array | float:
        """The same once these amplifiers have had (antennas, N) drives for long."""
        return np.exp(self._sensitivity[antennas] * _heat(power(fed))) if self._on else 1.0

    def _sent(self, board: SimBoard, since_s: float, time_s: float) -> Array:
        """(channels,) the heat that a board tends to. A stream is sampled in eight places."""
        source = board.source
        if source is None:
            return np.zeros(len(board.antennas))
        if isinstance(source, Loop):
            mean = source.power
        else:
            times_s = np.linspace(max(since_s, time_s - TIME_CONSTANT_S), time_s, 9)[1:]
            firsts = (int(board.clock.index(each)) - 256 for each in times_s)
            mean = power(np.hstack([source.read(first, 256)[0] for first in firsts]))
        drive = self._chains.drive(board.tx_gain_db, NOMINAL_C) * np.abs(board.trim["tx_gain"])
        return _heat(mean * drive**2 * board.lo_on["tx"][board.chips])


def _heat(drive_power: Array) -> Array:
    return np.asarray(np.minimum(drive_power, _SATURATED) / FULL_POWER)
