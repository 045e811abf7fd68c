"""One client's connection, in the text protocol of iiod 0.x."""

import errno
import math
import selectors
import socket
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TypeVar

from testbed.sim.iiod.adc import Adc
from testbed.sim.iiod.board import EmulatedBoard, ServedAir
from testbed.sim.iiod.core import MAX_QUEUED_BYTES, Core
from testbed.sim.iiod.dac import Dac
from testbed.sim.iiod.tree import Rejected, integer

MAX_LINE_BYTES = 1024
MAX_VALUE_BYTES = 16384
_POLLING_S = 5e-3
_ETIMEDOUT = 110  # a board runs Linux, whatever the host's number for it is
_FILLING_S = 0.02
C = TypeVar("C", bound=Core)
D = TypeVar("D", Adc, Dac)


class _Ended(Exception):
    """The connection is over: the client left, or the board dropped it."""


class Session:
    """Replies are decimal lines, negative for an error number. The air's lock covers no I/O."""

    def __init__(self, air: ServedAir, board: EmulatedBoard, client: socket.socket) -> None:
        self._air, self._board, self._client = air, board, client
        self._reader = client.makefile("rb")
        self._sim, self._link = air.config.sim, air.boards[board.index].link
        self._drops = self._link.drops

    def serve(self) -> None:
        """Answer requests until the connection ends, then close its buffers."""
        try:
            while (line := self._reader.readline(MAX_LINE_BYTES)).endswith(b"\n"):
                words = line.decode("ascii", "replace").split()
                try:
                    if words:
                        self._answer(words[0].upper(), words[1:])
                except Rejected as error:
                    self._send(-error.code)
        except (_Ended, OSError):
            pass
        finally:
            with self._awake():
                self._board.release(self._client)
                self._air.rewire()
            self._reader.close()
            self._client.close()

    def _answer(self, command: str, words: list[str]) -> None:
        board = self._board
        match command, words:
            case "READ", [device, *path]:
                if path == ["state"]:  # clients poll it until a frame has ended
                    self._pass(_POLLING_S)
                with self._turn():
                    value = board.read(device, path).encode()
                self._send(len(value), value + b"\n")
            case "WRITE", [device, *path, size]:
                self._write(device, path, size)
            case "READBUF", [device, size]:
                self._read_buffer(device, integer(size, 1, MAX_QUEUED_BYTES))
            case "WRITEBUF", [device, size]:
                self._write_buffer(device, integer(size, 1, MAX_QUEUED_BYTES))
            case "PRINT", []:
                with self._turn():
                    xml = board.xml
                self._send(len(xml), xml + b"\n")
            case "VERSION", []:
                with self._turn():
                    version = b"0.24.testbed\n"  # clients need a tag of seven characters
                self._reply(version)
            case "EXIT", _:
                raise _Ended
            case _:
                if command in ("OPEN", "CLOSE"):
                    self._let_blocks_fill()
                with self._turn():
                    latency_s = board.latency_s() if command == "OPEN" else 0.0
                    receives = command == "OPEN" and words and board.core(words[0]) is board.adc
                    skew_s = self._link.skew_s() if receives else 0.0
                self._pass(latency_s)
                self._delay(skew_s)
                with self._turn():
                    self._control(command, words)
                self._send(0)

    def _control(self, command: str, words: list[str]) -> None:
        match command, words:
            case "TIMEOUT", [milliseconds]:
                self._board.timeout_s = integer(milliseconds, 0, 2**32) / 1e3 or math.inf
            case "OPEN", [device, samples, mask] | [device, samples, mask, "CYCLIC"]:
                if not set(mask.lower()) <= set("0123456789abcdef"):
                    raise Rejected
                count, cyclic = integer(samples, 1, 2**32), len(words) == 4
                self._board.core(device).open(self._client, count, int(mask, 16), cyclic)
            case "CLOSE", [device]:
                self._opened(device, Core).close()
            case "SET", [device, "BUFFERS_COUNT", count]:
                core = self._board.core(device)
                if core.owner is not None:
                    raise Rejected(errno.EBUSY)
                core.kernel_blocks = integer(count, 1, 64)
            case "GETTRIG", [_]:
                raise Rejected(errno.ENOENT)
            case _:
                raise Rejected  # which also makes libiio 1.x fall back to this protocol

    def _write(self, device: str, path: list[str], size: str) -> None:
        try:
            payload = self._receive(integer(size, 0, MAX_VALUE_BYTES))
        except Rejected as error:  # what follows cannot be told from commands
            self._send(-error.code)
            raise _Ended from None
        if path[:1] != ["DEBUG"]:
            self._let_blocks_fill()
        with self._turn():
            self._board.write(device, path, payload.decode("ascii", "replace").strip("\0 \r\n"))
        self._send(len(payload))

    def _read_buffer(self, device: str, size: int) -> None:
        first = True
        while size:
            with self._turn():
                self._opened(device, Adc).requeue()
            with self._ready(device, Adc) as adc:
                delay_s = self._sim.capture_delay_s if adc.unread else 0.0
                words, mask = adc.pull(), sum(1 << lane for lane in adc.mask)
                carried_s = self._board.transfer(min(size, adc.block_bytes))
                carried_s = max(carried_s, self._air.time_s) + delay_s
            data = words()[:size]
            self._air.wait_until(carried_s)
            self._send(len(data), (b"%08x\n" % mask if first else b"") + data)
            size, first = size - len(data), False

    def _write_buffer(self, device: str, size: int) -> None:
        with self._turn():
            self._opened(device, Dac).check_push(size)
            carried_s = self._board.transfer(size)
        self._send(0)
        data = self._receive(size)
        self._air.wait_until(carried_s)
        with self._ready(device, Dac) as dac:
            dac.push(data)
        self._send(size)

    @contextmanager
    def _ready(self, device: str, kind: type[D]) -> Iterator[D]:
        """A turn at which the core has a block to give, or room for one."""
        board, air = self._board, self._air
        began_s, gated_s = air.time_s, 0.0
        while True:
            with self._turn():
                core = self._opened(device, kind)
                count = core.ready_at()
                if count is not None and count <= core.now:
                    yield core
                    return
                due_s = None if count is None else board.time_of(count)
            deadline_s = began_s + board.timeout_s
            if gated_s > board.timeout_s or (air.time_s >= deadline_s - 1e-9 and not gated_s):
                raise Rejected(_ETIMEDOUT)
            if due_s is None:  # only another client can open the gate, so real time must pass
                before_s = time.monotonic()
                self._sleep_unless_closed(_POLLING_S)
                began_s, gated_s = air.time_s, gated_s + time.monotonic() - before_s
            else:
                gated_s = 0.0
                air.approach(min(due_s, deadline_s))
                self._sleep_unless_closed(0)

    def _sleep_unless_closed(self, seconds: float) -> None:
        """Sleep, but end the session if the client goes."""
        with selectors.DefaultSelector() as waiting:
            waiting.register(self._client, selectors.EVENT_READ)
            readable = waiting.select(seconds)
        if readable:
            if not self._client.recv(1, socket.MSG_PEEK):
                raise _Ended
            time.sleep(seconds)

    def _pass(self, seconds: float) -> None:
        """On a stepped clock, let time pass as it would over a real link."""
        air = self._air
        if air.stepped and seconds > 0:
            air.approach(air.time_s + seconds)

    def _delay(self, seconds: float) -> None:
        """Let time pass, on any clock."""
        if seconds > 0:
            self._air.wait_until(self._air.time_s + seconds)

    def _let_blocks_fill(self) -> None:
        """On a stepped clock, short RX blocks fill before anything changes, and so go stale."""
        air = self._air
        if air.stepped:
            with self._turn():
                ends_s = [each.time_of(n) for each in air.served if (n := each.adc.full_at())]
                waits_s = [end_s - air.time_s for end_s in ends_s]
            self._pass(max((wait_s for wait_s in waits_s if wait_s < _FILLING_S), default=0))

    def _opened(self, device: str, kind: type[C]) -> C:
        core = self._board.core(device)
        if core.owner is not self._client or not isinstance(core, kind):
            raise Rejected(errno.EBADF)
        return core

    @contextmanager
    def _awake(self) -> Iterator[None]:
        """Exclusive use of the array, brought up to date, once the board does not stall.

        A board that stalls goes on transmitting, and afterwards obeys what it was sent meanwhile.
        """
        air, board = self._air, self._board
        while True:
            with air.lock:
                air.update()
                if self._client not in board.clients or not air.faults.on("stall", board.index):
                    yield
                    return
            time.sleep(_POLLING_S)

    @contextmanager
    def _turn(self) -> Iterator[None]:
        """Exclusive use of the array, to serve a request. A lost board never gets there."""
        board = self._board
        with self._awake():
            if self._drops != self._link.drops or self._air.faults.on(
                "dropped_connection", board.index
            ):
                raise _Ended
            if self._client not in board.clients or (board.lost and not board.hangs):
                raise _Ended
            if not board.lost:
                try:
                    yield
                finally:
                    self._air.rewire()
                return
        while self._reader.read1(65536):  # until the client gives up or the board drops it
            pass
        raise _Ended

    def _receive(self, size: int) -> bytes:
        data = self._reader.read(size)
        if len(data) < size:
            raise _Ended
        return data

    def _send(self, code: int, data: bytes = b"") -> None:
        self._reply(b"%d\n" % code + data)

    def _reply(self, data: bytes) -> None:
        self._delay(self._sim.round_trip_s)
        self._client.sendall(data)
