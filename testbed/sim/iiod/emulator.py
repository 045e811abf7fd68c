"""Listens on one loopback port for each board."""

import socket
from collections.abc import Callable, Collection, Sequence

from testbed.base.clock import Clock, WallClock
from testbed.base.errors import InputError
from testbed.config import Board, Config
from testbed.config.kinds import CHANNELS
from testbed.sim.clocks import PatientClock
from testbed.sim.iiod.board import EmulatedBoard, ServedAir
from testbed.sim.iiod.session import Session
from testbed.sim.loopback import HOST, Server, with_radios

MAX_CLIENTS = 32  # for each board
_KINDS = {1: "pluto", 2: "ad9361", 4: "fmcomms5"}


class Emulator(Server):
    """Serves the boards of `config` on a port each, until it is closed.

    `config` is then the same array with its boards at `uris`, and `air` is the truth. Users'
    radios follow the array's boards in `uris`, `boards` and `ports`. SoapySDR boards are left to a
    `SoapyEmulator` on the same air.

    ports: one for each board; where it is 0 or not given, the system picks one.
    hang: a lost board goes silent, where it otherwise drops its connections.
    boot_tone: boards boot with a DDS tone on every channel.
    without: names of attributes to leave out, as other firmware does.
    patience_s: if given, emulated time stands still for up to this long rather than let a stream
        run dry or overflow, so that a test does not depend on the host's load.
    """

    def __init__(
        self,
        config: Config,
        clock: Clock | None = None,
        *,
        ports: Sequence[int] | None = None,
        hang: bool = False,
        boot_tone: bool = False,
        without: Collection[str] = (),
        patience_s: float | None = None,
    ) -> None:
        entries, sim = [*config.board, *config.user], config.sim
        kinds = {i: _kind(entry, i) for i, entry in enumerate(entries) if entry.kind != "soapy"}
        leader = config.timing.trigger_board if sim.trigger_board is None else sim.trigger_board
        firmware: str = sim.pluto_firmware
        if firmware == "auto":
            firmware = "0.32" if leader is None else "0.39"
        for index in (leader or 0, *sim.unwired_boards):
            if index >= len(config.board):
                raise InputError(
                    f"[sim] wires the trigger of board {index}, "
                    f"but the boards are 0 to {len(config.board) - 1}"
                )
        clock = clock or WallClock()
        self.air = air = ServedAir(config, PatientClock(clock, patience_s) if patience_s else clock)
        self.boards = air.served = [
            EmulatedBoard(air, index, kind, hang, boot_tone, without, firmware)
            for index, kind in kinds.items()
        ]
        wired = set(range(len(config.board))) - set(sim.unwired_boards)
        air.wired = [board for board in self.boards if board.index in wired]
        air.leader = next((board for board in air.wired if board.index == leader), None)
        self._served = {board.index: board for board in self.boards}
        super().__init__({index: ports[index] if ports else 0 for index in kinds})
        for index, port in self.ports.items():
            update = {"kind": kinds[index], "uri": f"ip:{HOST}:{port}", "serial": ""}
            entries[index] = entries[index].model_copy(update=update)
        self.uris = [entry.uri for entry in entries]
        self.config = with_radios(config, entries)

    def close(self) -> None:
        """Stop listening, drop every client, and wait until their buffers have closed."""
        super().close()
        with self.air.lock:
            for board in self.boards:
                board.drop_clients()
        for thread in self._clients:
            thread.join()

    def _admit(self, index: int, client: socket.socket) -> Callable[[], None]:
        board = self._served[index]
        with self.air.lock:
            self.air.update()
            if len(board.clients) >= MAX_CLIENTS:
                return client.close
            board.clients.add(client)
        return Session(self.air, board, client).serve


def _kind(board: Board, index: int) -> str:
    if board.kind in CHANNELS:
        return board.kind
    if board.kind != "sim":
        raise InputError(
            f"board {index} is of the kind {board.kind!r}, which another package adds and the "
            'emulator cannot imitate; rehearse with `kind = "sim"` in its place'
        )
    if board.size not in _KINDS:
        raise InputError(
            f"board {index} has {board.size} channels, but an emulated board has 1, 2 or 4; "
            "divide it, for instance into `channels = 2` with a `count`"
        )
    return _KINDS[board.size]
