"""The coupling between antennas, from a distance law or a Touchstone file."""

import numpy as np

from testbed.base.arrays import Array, amplitude
from testbed.config import Config
from testbed.config.simulator import OFF_DB
from testbed.config.touchstone import Scattering

SELF_COUPLING_DB = -22.0


class Coupling:
    """h[rx, tx](f). The distance law and its parameters are ours; the paper gives none."""

    def __init__(self, config: Config, rng: np.random.Generator) -> None:
        sim, count = config.sim, config.antennas
        self._carrier_hz = config.rf.carrier_hz
        self._file = (
            Scattering(sim.coupling_file, count, self._carrier_hz) if sim.coupling_file else None
        )
        columns = sim.columns or int(np.ceil(np.sqrt(count)))
        row, column = np.divmod(np.arange(count), columns)
        # A separate RX antenna stands in the middle of the square beside its TX antenna.
        aside = 0.5 * sim.separate_antennas
        steps = np.hypot(row[:, None] + aside - row, column[:, None] + aside - column)
        self._delay_s = steps * sim.spacing_wavelengths / self._carrier_hz
        loss_db = 10 * sim.coupling_exponent * np.log10(np.maximum(steps, 1))
        level_db = np.where(steps > 0, sim.neighbour_coupling_db - loss_db, SELF_COUPLING_DB)

        def symmetric(low: float, high: float) -> Array:
            draw = rng.uniform(low, high, (count, count))
            return draw if sim.separate_antennas else np.triu(draw) + np.triu(draw, 1).T

        self._gain = amplitude(level_db + symmetric(-1.5, 1.5)) * np.exp(
            1j * symmetric(0, 2 * np.pi)
        )
        self._echo = np.exp(1j * symmetric(0, 2 * np.pi))
        self._echo *= 0 if sim.coupling_echo_db is None else amplitude(sim.coupling_echo_db)
        self._echo_s = symmetric(1, 4) / config.rf.sample_rate_hz
        self._cable = amplitude(-sim.cable_loss_db)
        self._room = level(sim.room_db) * turn(symmetric(0, 1))
        self._room_s = symmetric(20e-9, 100e-9)
        self._room_hz = symmetric(-1, 1) * sim.room_doppler_hz
        self.leakage = level(sim.board_leakage_db) * turn(rng.random((count, count)))
        self._apart = turn(rng.random((count, count)) * sim.separate_antennas)

    def response(self, rx: Array, tx: int, offsets_hz: Array, time_s: float = 0.0) -> Array:
        """(len(rx), F) at offsets from the carrier."""
        if self._file:
            h = self._file.column(tx, self._carrier_hz + offsets_hz)[rx] * self._apart[rx, tx, None]
        else:
            h = self._gain[rx, tx, None] * turn(-self._delay_s[rx, tx, None] * offsets_hz)
        if self._echo[0, 0]:
            h = h * (1 + self._echo[rx, tx, None] * turn(-self._echo_s[rx, tx, None] * offsets_hz))
        h = h * self._cable
        if self._room[0, 0]:
            cycles = self._room_hz[rx, tx, None] * time_s - self._room_s[rx, tx, None] * offsets_hz
            h = h + self._room[rx, tx, None] * turn(cycles)
        return h


def level(level_db: float) -> float:
    """The amplitude of a level in decibels; exactly 0 for one that is off."""
    return 0.0 if level_db <= OFF_DB else float(amplitude(level_db))


def turn(cycles: Array) -> Array:
    """exp(2πj cycles) in single precision, which is several times faster than `np.exp`."""
    angle = ((cycles - np.rint(cycles)) * (2 * np.pi)).astype(np.float32)
    out = np.empty(angle.shape, np.complex64)
    out.real, out.imag = np.cos(angle), np.sin(angle)
    return out
