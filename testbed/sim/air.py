"""The simulated array, sample by sample: what each board's receivers hear."""

import itertools
import math
import threading
from dataclasses import replace
from statistics import median_low
from typing import Any, TypeVar

import numpy as np

from testbed.base.clock import Clock
from testbed.config import Config, Fault
from testbed.config.simulator import Source
from testbed.sim.board import Shared, SimBoard
from testbed.sim.chains import Chains
from testbed.sim.clocks import PatientClock, in_real_time
from testbed.sim.coupling import Coupling
from testbed.sim.emitter import Emitter, emitters
from testbed.sim.faults import Faults
from testbed.sim.outside import OutsideSource
from testbed.sim.receiver import Take, Tuning
from testbed.sim.scene import Scene
from testbed.sim.sources import MARGIN, Window
from testbed.sim.waves import Waves
from testbed.sim.world import World

ARMING_S = 0.02  # simulated time to load a waveform and capture it

Timed = TypeVar("Timed", Fault, Source)


class Air:
    """Boards, chains, coupling and faults, all drawn from `config.sim.seed`.

    Hold `lock` while changing a board. Call `update` first, so that timed faults take effect.
    The users' radios follow the array's in `boards`; `radios` is the configuration of them all.
    """

    def __init__(self, config: Config, clock: Clock) -> None:
        self.config, self.clock, self.radios = config, clock, config.with_users()
        self.lock = threading.RLock()
        self.updated_s = 0.0  # the air time up to which emulated iiod boards have received
        self.stepped = not in_real_time(clock)
        self._origin = origin = clock.now()
        self._shared = Shared(lambda: clock.now() - origin, np.zeros(self.radios.antennas))
        self.boards = [
            SimBoard(self.radios, index, self._shared, user=index >= len(config.board))
            for index in range(len(self.radios.board))
        ]
        self._world = World(config, self.boards)
        self.heat = self._world.heat
        self.faults = Faults(self.boards)
        self._scene: Scene | None = None
        self._emitters: dict[int, list[Emitter]] = {}
        self._gains_db = self._shared.tx_gain_db.copy()
        self._board_of = np.array([board.index for board in self.boards for _ in board.antennas])
        self._tunings: dict[int, Tuning] = {}
        self._arming: set[int] = set()
        for fault in config.sim.fault:
            self.faults.add(fault)
        self._numbers = itertools.count()
        self.sources = tuple(
            OutsideSource(config, s, next(self._numbers)) for s in config.sim.source
        )
        self.update()

    @property
    def time_s(self) -> float:
        """Air time: the seconds on `clock` since the air was made."""
        return self._shared.time_s()

    @property
    def carrier_hz(self) -> float:
        """The carrier that the array is tuned to: the middle one, if its boards differ."""
        return median_low(board.carrier_hz for board in self.boards[: len(self.config.board)])

    @property
    def chains(self) -> Chains:
        """The chains at `carrier_hz`."""
        return self._tuned().chains

    @property
    def coupling(self) -> Coupling:
        """The links at `carrier_hz`, between the antennas where they stand now."""
        return self._tuned().coupling

    @property
    def waves(self) -> Waves | None:
        """The returning waves at `carrier_hz`; None behind perfect isolators."""
        return self._world.waves and self._tuned().waves

    def _tuned(self) -> World:
        return self._world.at(self.carrier_hz, self.faults.now.moves)

    def update(self) -> None:
        """Warm the amplifiers up to now, and begin and end the faults that are due."""
        with self.lock:
            time_s = self.time_s
            self.heat.advance(time_s)
            self.faults.advance(time_s)

    def inject(self, fault: Fault) -> None:
        """Add a fault whose `start_s` and `end_s` count from now."""
        fault.check_fits(self.radios.antennas, len(self.boards))
        with self.lock:
            self.update()
            self.faults.add(self._from_now(fault))
            self.update()

    def add_source(self, **keys: Any) -> OutsideSource:
        """Add an outside source, with the keys of `[[sim.source]]`. Its times count from now."""
        given = Source.model_validate(keys)
        with self.lock:
            source = OutsideSource(self.config, self._from_now(given), next(self._numbers))
            self.sources, self._scene = (*self.sources, source), None
        return source

    def clear_sources(self) -> None:
        """Remove every outside source."""
        with self.lock:
            self.sources, self._scene = (), None

    def _from_now(self, timed: Timed) -> Timed:
        now = self.time_s
        end = None if timed.end_s is None else now + timed.end_s
        return timed.model_copy(update={"start_s": now + timed.start_s, "end_s": end})

    def reachable(self, board: SimBoard) -> bool:
        """Whether the host's link to a board is whole."""
        self.update()
        return not self.faults.on("lost_board", board.index)

    def radiating(self) -> list[int]:
        """Antennas whose DAC is sending anything but zeros."""
        with self.lock:
            self.update()
            return [int(m) for board in self.boards for m in board.antennas[board.sounding]]

    def arming_s(self, board: SimBoard) -> float:
        """The time that loading a waveform adds. Boards that load for one slot do so together."""
        with self.lock:
            if self._arming and board.index not in self._arming:
                self._arming.add(board.index)
                return 0.0
            self._arming = {board.index}
            return ARMING_S

    def approach(self, time_s: float) -> bool:
        """Wait for an air time, but not for long. True once it has come. Do not hold the lock.

        Threads that wait side by side move a stepped clock only once.
        """
        if isinstance(self.clock, PatientClock):
            return self.clock.approach(self._origin + time_s)
        if self.stepped:
            with self.lock:
                self.clock.sleep(time_s - self.time_s)
            return True
        self.clock.sleep(min(time_s - self.time_s, 0.05))
        return self.time_s >= time_s

    def wait_until(self, time_s: float) -> None:
        """Return once an air time has come. Do not hold the lock."""
        while not self.approach(time_s):
            pass

    def state(self, board: SimBoard, since_s: float = math.inf) -> tuple[Scene, Tuning]:
        """The air and a board's receivers, frozen: the same two objects until either changes.

        For samples from the air time `since_s` on, a TX gain that has fallen since then counts
        as it was. Otherwise a burst would be lost if its attenuator closed before it is rendered.
        """
        shared, gains_db = self._shared, self._shared.gains_since_db(since_s)
        if (moved := gains_db != self._gains_db).any():
            shared.changed.update(self._board_of[moved].tolist())
            self._gains_db = gains_db
        if not self._scene or shared.changed or self._scene.medium.condition is not self.faults.now:
            for index in shared.changed:
                self._emitters[index] = emitters(self._world, self.boards[index], gains_db)
                if not self._emitters[index]:
                    del self._emitters[index]
            shared.changed.clear()
            sending = [each for index in sorted(self._emitters) for each in self._emitters[index]]
            self._scene = Scene(self._world, sending, self.faults.now, shared.loops, self.sources)
        tuning = self._tunings.get(board.index)
        if tuning is None or tuning.key != Tuning.key_of(board):
            tuning = self._tunings[board.index] = Tuning(board, self.config.sim.half_duplex)
        return self._scene, tuning

    def take(
        self,
        board: SimBoard,
        samples: int,
        at_s: float | None = None,
        state: tuple[Scene, Tuning] | None = None,
        since_trigger: int = 0,
        share: float = 1.0,
    ) -> Take:
        """A capture from air time `at_s` on, or a `share` of one, to render later. Hold the lock.

        Without `at_s` it starts at an arbitrary moment. With it, windows join exactly. They may lie
        in the past of a stream, but gains, LOs and faults are those of `state`, or else of now.
        """
        (scene, tuning), now_s = state or self.state(board), self.time_s
        self._arming = set()
        time_s, shift = (now_s, board.rng.uniform(0, 2**20)) if at_s is None else (at_s, None)
        end_s = time_s + (samples + 1000) / tuning.clock.rate_hz + 4e-3
        streams = {}
        for index, (stream, clock) in scene.streams.items():
            first, end = (math.floor(clock.index(each)) for each in (time_s, end_s))
            streams[index] = stream.between(first - 2 * MARGIN, end + 2 * MARGIN)
        window = Window(
            board=board,
            time_s=time_s,
            samples=samples,
            rate_hz=tuning.clock.rate_hz,
            shift=shift,
            since_trigger=since_trigger,
            repeat=scene.captures[board.index],
            streams=streams,
            past=shift is None
            and tuning.clock.index(now_s) + 1 >= tuning.clock.index(time_s) + samples,
        )
        if (
            self._world.waves and streams
        ):  # a waveform's wave must meet a stream at their true delay
            window = replace(window, time_s=window.stream_time_s, shift=None)
        scene.captures[board.index] += 1
        return Take(scene, tuning, window, int(board.rng.integers(2**63)), share)
