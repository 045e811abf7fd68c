"""An AD9361's own calibrations, which hold only near the settings that they were run at."""

import math

import numpy as np

from testbed.base.arrays import Array
from testbed.config import Simulator
from testbed.radio.protocol import MUTED_DB
from testbed.sim.board import SimBoard
from testbed.sim.signals import level, turn

# A calibration is wholly stale after this much of any one change. The sizes are assumptions.
_STALE_OCTAVES, _STALE_DB, _STALE_HZ = 1.0, 20.0, 100e6


class Calibrations:
    """Adds up to `sim.stale_calibration_db` to one chip's TX image, carrier and RX DC."""

    def __init__(self, sim: Simulator, board: SimBoard, chip: int) -> None:
        self._board, self._chip = board, chip
        self._channels = np.flatnonzero(board.chips == chip)
        rng = np.random.default_rng([sim.seed, 6, board.index, chip])
        self._errors = level(sim.stale_calibration_db) * turn(rng.random((3, len(self._channels))))
        self._tx_gain_db = board.tx_gain_db[self._channels]
        self._run_at = {side: self._settings(side) for side in ("tx", "rx")}
        self._staleness = np.zeros((2, len(self._channels)))

    def run(self, side: str) -> None:
        """The TX quadrature calibration, or the RX DC calibration, at the present settings."""
        self._run_at[side] = self._settings(side)
        if side == "tx":
            self._run_at[side][-1] = self._board.tx_gain_db[self._channels] / _STALE_DB

    def apply(self) -> None:
        """Bring the board's errors up to date with its settings."""
        if not self._errors.any():
            return
        board, channels = self._board, self._channels
        gain_db = board.tx_gain_db[channels]  # what a muted channel would send is what counts
        self._tx_gain_db = np.where(gain_db > MUTED_DB, gain_db, self._tx_gain_db)
        moved = [abs(self._settings(side) - at).sum(axis=0) for side, at in self._run_at.items()]
        staleness = np.minimum(moved, 1)
        if (staleness != self._staleness).any():
            self._staleness, (tx, rx) = staleness, staleness
            board.set_trim("tx_image", channels, self._errors[0] * tx)
            board.set_trim("carrier", channels, self._errors[1] * tx)
            board.set_trim("rx_dc", channels, self._errors[2] * rx)

    def _settings(self, side: str) -> Array:
        """(3, channels) rate, LO and gain, in units of what makes a calibration stale."""
        board = self._board
        gain_db = self._tx_gain_db if side == "tx" else board.rx_gain_db[self._channels]
        rate = math.log2(board.sample_rate_hz) / _STALE_OCTAVES
        lo = board.lo_hz[side][self._chip] / _STALE_HZ
        return np.array(np.broadcast_arrays(rate, lo, gain_db / _STALE_DB))
