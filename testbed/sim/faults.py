"""What each fault does, and when."""

from dataclasses import dataclass

import numpy as np

from testbed.base.arrays import Array, amplitude
from testbed.config import Fault
from testbed.sim.board import XO_HZ, SimBoard

_EVENTS = ("phase_jump", "reboot", "xo_correction", "underflow")
_LEVELS_DB = {"clipping_rx": 18.0, "interferer": -25.0, "compressing_rx": -2.0}  # unless given


@dataclass(frozen=True, eq=False)
class Condition:
    """The lasting faults in force at one moment."""

    active: tuple[Fault, ...] = ()

    def on(self, kind: str, board: int | None = None) -> list[Fault]:
        """Those of one kind, on one board or on any."""
        return [f for f in self.active if f.kind == kind and board in (None, f.board)]

    @property
    def moves(self) -> tuple[Fault, ...]:
        """Those that move an antenna."""
        return tuple(self.on("moved_antenna"))

    def port(self, tx: int) -> int:
        """The antenna that a TX chain is really cabled to."""
        for fault in self.on("swapped_tx"):
            if fault.antennas and tx in fault.antennas:
                tx = sum(set(fault.antennas)) - tx
        return tx

    def gain(self, antennas: Array, *kinds: str) -> Array:
        """What becomes of these antennas' amplitudes under faults of these kinds."""
        gain = np.ones(len(antennas))
        for fault in self.active:
            if fault.kind in kinds:
                gain[antennas == fault.antenna] *= _level(fault)
        return gain

    def links(self, rx: Array, tx: Array) -> tuple[Array, Array | None]:
        """The antennas that `tx` are cabled to, and (rx, tx) gains unless every link is whole."""
        ports = np.array([self.port(m) for m in tx]) if self.on("swapped_tx") else tx
        if not (self.on("dead_tx") or self.on("split")):
            return ports, None
        gain = np.tile(self.gain(tx, "dead_tx").astype(np.float32), (len(rx), 1))
        for fault in self.on("split"):
            piece = fault.antennas or ()
            gain[np.isin(rx, piece)[:, None] != np.isin(ports, piece)] *= _level(fault)
        return ports, gain

    def disturb(self, board: SimBoard, y: Array, rng: np.random.Generator, share: float) -> None:
        """Add interferer bursts to (channels, N) samples, then compress them, in place.

        `share` is the part of a whole capture that the samples are.
        """
        samples = y.shape[1]
        for fault in self.on("interferer"):
            if fault.board in (None, board.index) and rng.random() < fault.probability * share:
                length = max(int(samples * rng.uniform(0.02, 0.3)), 1)
                start = rng.integers(samples - length + 1)
                burst = rng.standard_normal(2 * length).view(complex) * _level(fault) / 2**0.5
                heard = np.exp(2j * np.pi * rng.random(len(y)))
                if fault.antenna is not None:
                    heard *= board.antennas == fault.antenna
                y[:, start : start + length] += heard[:, None] * burst
        for fault in self.on("compressing_rx"):
            # A soft limiter whose output saturates at `level_db` relative to ADC full scale.
            rows = board.antennas == fault.antenna
            y[rows] /= np.sqrt(1 + np.abs(y[rows] / _level(fault)) ** 2)

    def dropped_samples(
        self, board: SimBoard, samples: int, rng: np.random.Generator, share: float
    ) -> Array:
        """The run of samples that an overflow removes from this capture."""
        for fault in self.on("dropped_samples", board.index):
            if rng.random() < fault.probability * share:
                count = int(np.exp(rng.uniform(0, np.log(1000))))
                return rng.integers(samples) + np.arange(count)
        return np.arange(0)


class Faults:
    """Starts and ends faults as time passes. `now` is replaced whenever those in force change."""

    def __init__(self, boards: list[SimBoard]) -> None:
        self._boards = boards
        self._waiting: list[Fault] = []
        self.now = Condition()

    def add(self, fault: Fault) -> None:
        """Schedule a fault, whose times are the air's."""
        self._waiting.append(fault)

    def clear(self, kind: str | None = None, board: int | None = None) -> None:
        """End lasting faults: all, or those of a kind and board. An event stays done."""

        def lasts(fault: Fault) -> bool:
            return kind not in (None, fault.kind) or board not in (None, fault.board)

        self._waiting = list(filter(lasts, self._waiting))
        self._enforce(tuple(filter(lasts, self.now.active)))

    def advance(self, time_s: float) -> None:
        """Begin and end what is due."""
        for fault in [f for f in self._waiting if f.start_s <= time_s]:
            self._waiting.remove(fault)
            self._begin(fault)
        self._enforce(tuple(f for f in self.now.active if f.end_s is None or time_s < f.end_s))

    def on(self, kind: str, board: int | None = None) -> list[Fault]:
        """The faults in force of one kind, on one board or on any."""
        return self.now.on(kind, board)

    def _enforce(self, active: tuple[Fault, ...]) -> None:
        if len(active) != len(self.now.active):
            before, self.now = self.now, Condition(active)
            for fault in before.on("frequency_offset") + self.on("frequency_offset"):
                offsets = self.on("frequency_offset", fault.board)
                self._boards[fault.board or 0].detune(sum(f.offset_hz or 0 for f in offsets))

    def _begin(self, fault: Fault) -> None:
        momentary = fault.kind == "dropped_connection" and fault.end_s is None
        if fault.kind not in _EVENTS and not momentary:
            self._enforce((*self.now.active, fault))
        board = self._boards[fault.board or 0]
        if fault.kind == "reboot":
            board.boot()
        elif fault.kind == "lost_board":
            board.play(None)  # iiod closes the buffers of a client that it has lost
        elif fault.kind == "dropped_connection":
            board.link.drops += 1
            board.play(None)
        elif fault.kind == "xo_correction":
            board.factory_xo_hz = XO_HZ + (fault.offset_hz or 0)
            board.set_xo(board.factory_xo_hz)
        elif fault.kind == "phase_jump":
            board.jump(np.radians(fault.degrees) * 0.4, np.radians(fault.degrees) * 0.6)
        elif fault.kind == "underflow":
            board.run_dry()


def _level(fault: Fault) -> float:
    default_db = _LEVELS_DB.get(fault.kind, -np.inf)
    return float(amplitude(default_db if fault.level_db is None else fault.level_db))
