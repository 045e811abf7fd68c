"""A board's transmitters, frozen at one moment."""

import numpy as np

from testbed.base.arrays import Array
from testbed.radio.protocol import MUTED_DB
from testbed.sim.board import SimBoard
from testbed.sim.timeline import Loop
from testbed.sim.world import World


class Emitter:
    """A board's transmitters at one moment: the channels that matter, on one LO frequency."""

    def __init__(
        self, world: World, board: SimBoard, channels: Array, offset_hz: float, gains_db: Array
    ) -> None:
        self.carrier_hz = float(board.lo_hz["tx"][board.chips[channels[0]]])
        self._chains = world.at(self.carrier_hz).chains
        self.board, self.channels, self.offset_hz = board, channels, offset_hz
        self.antennas, self.source, self.clock = board.antennas[channels], board.source, board.clock
        self.phase = board.phase["tx"][board.chips[channels]]
        self.nominal_rate_hz = board.sample_rate_hz
        self._gain_db, self._trim = gains_db[self.antennas], board.trim[channels]
        self._bandwidth = board.bandwidth_hz / board.sample_rate_hz
        self._kept: tuple[object, Array] | None = None

    def feed(self, dac: Array, keyed: Array | None, time_s: float) -> Array:
        """What enters the amplifiers for the board's (channels, N) DAC samples."""
        if len(self.channels) < len(dac):
            dac, keyed = dac[self.channels], None if keyed is None else keyed[self.channels]
        temperature_c = self.board.temperature_c(time_s)
        return self._chains.feed(
            self.antennas, dac, self._gain_db, temperature_c, self._bandwidth, self._trim, keyed
        )

    def lap(self, length: int, time_s: float, keep: bool) -> Array:
        """(2, channels, length): one period before and after the amplifiers."""
        key, kept = (length, round(self.board.temperature_c(time_s), 2)), self._kept
        if kept and kept[0] == key:
            return kept[1]
        if isinstance(self.source, Loop):
            dac = self.source.samples
        else:
            dac = np.zeros((len(self.board.antennas), length), np.complex64)
        both = self.amplified(self.feed(dac, None, time_s))
        self._kept = (key, both) if keep else None
        return both

    def amplified(self, fed: Array) -> Array:
        """(2, channels, N): `fed`, and what the amplifiers make of it."""
        both = np.stack([fed, fed])
        self._chains.amplify(self.antennas, both[1])
        return both


def emitters(world: World, board: SimBoard, gains_db: Array) -> list[Emitter]:
    """One for each frequency at which the board sends a signal or leaks a carrier.

    `gains_db` has the TX gain of every antenna on the air.
    """
    live = gains_db[board.antennas] > MUTED_DB
    if isinstance(board.source, Loop):
        live |= board.source.sounding
    if not live.any():
        return []
    if world.chains.crosstalk[board.antennas].any():
        live = np.isin(board.chips, board.chips[live])
    live &= board.lo_on["tx"][board.chips]
    offsets_hz = board.lo_offset_hz("tx")[board.chips]
    return [
        Emitter(world, board, np.flatnonzero(live & (offsets_hz == offset_hz)), offset_hz, gains_db)
        for offset_hz in sorted(set(offsets_hz[live].tolist()))
    ]
