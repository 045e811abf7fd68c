"""The daemon's side of `connect`: it runs clients' calls, and mutes what they leave behind."""

import logging
import queue
import secrets
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cached_property
from typing import Any

from testbed.base import errors
from testbed.base.errors import InputError, TestbedError
from testbed.beam.users import Users
from testbed.calibration.block import Block
from testbed.control.report import Report
from testbed.service.array import AntennaArray
from testbed.service.remote import method, wire
from testbed.service.status import ClientStatus
from testbed.session.muting import still_transmitting
from testbed.session.receiving import Blocks
from testbed.session.session import Session

log = logging.getLogger(__name__)
MAX_CLIENTS = 8
_MAX_RECEPTIONS = 8  # of one client; one more ends the oldest
READS = ("alignment", "calibration")
CALLS = ("bearings", "calibrate", "calibrate_boresight", "capture", "commit", "links", "measure",
         "mute", "receive", "transmit", "tune", "verify")  # fmt: skip
RECEIVING = ("_end_reception", "_next_block")
USER_CALLS = ("_describe", "downlink", "uplink")
_LEFT = "the client left during its call"


class Client(AntennaArray):
    """One connection's array, over the daemon's session. `send` takes a message to the client.

    inbox: its next call, which a step of its method that came too late may precede.
    call: the name of the call in hand. gone: it has left, died or fallen silent.
    warnings: those that its next reply carries. muted: why its waveform is off the air, until told.
    """

    def __init__(
        self,
        session: Session,
        address: str,
        send: Callable[[bytes], object],
        users: Callable[[], Users],
    ) -> None:
        super().__init__(session, ExitStack())
        self.address, self.send, self._users = address, send, users
        self.inbox: queue.SimpleQueue[bytearray] = queue.SimpleQueue()
        self.call: str | None = None
        self.gone, self.muted = False, ""
        self.warnings: list[str] = []
        self._receptions: dict[str, Blocks] = {}

    def receive(self, **options: Any) -> str:  # type: ignore[override]
        """The key by which the client then asks for each block."""
        self._receptions[key := secrets.token_hex(8)] = super().receive(**options)
        if len(self._receptions) > _MAX_RECEPTIONS:
            self._end_reception(next(iter(self._receptions)))
        return key

    def _next_block(self, key: str) -> Block:
        if key not in self._receptions:
            raise InputError(
                "this reception has ended, with an interrupted call or because "
                f"{_MAX_RECEPTIONS} later ones are open; call `receive` again"
            )
        return next(self._receptions[key])

    def _end_reception(self, key: str) -> None:
        if reception := self._receptions.pop(key, None):
            reception.close()

    @cached_property
    def users(self) -> Users:
        """The user radios, which the daemon holds for all its clients."""
        return self._users()

    def _warn(self, message: str, depth: int = 0) -> None:
        self.warnings.append(message)


class Clients:
    """The HTTP thread calls `admit`, `deliver` and `leave`, and the daemon's own thread the rest.

    So a call never falls within one of the daemon's cycles, and a signal interrupts it as it would
    a run. `wake` is set when there is something to `serve`.

    alive: called while a call waits for the client, to show that the daemon has not stalled.
    served: called after each call, with the run that it made, and when users' streams may resume.
    sender: the client whose waveform is on the air.
    """

    def __init__(
        self,
        session: Session,
        wake: threading.Event,
        alive: Callable[[], None],
        served: Callable[[Report | None], None],
    ) -> None:
        self._session, self._wake, self._alive, self._served = session, wake, alive, served
        self._clock, self._hold_s = session.clock, session.config.daemon.client_hold_s
        self._attached: tuple[Client, ...] = ()
        self.sender: Client | None = None
        self._waveform: wire.Message = {}  # the arguments of the sender's `transmit`
        self._holders: dict[Client, float] = {}  # who has stopped users' streams, and when last
        self._calling: Client | None = None
        self._waited_s = 0.0  # for the method of the call in hand
        self._leaving = threading.Lock()
        self._users_array: AntennaArray | None = None  # it holds the user radios for all clients

    @property
    def status(self) -> list[ClientStatus]:
        """Each client that is connected. Any thread may read this."""
        return [
            ClientStatus(address=each.address, call=each.call, sending=each is self.sender)
            for each in self._attached
        ]

    @property
    def holding(self) -> bool:
        """Whether users' streams have to wait for a client."""
        return bool(self._holders)

    @property
    def called_s(self) -> float:
        """When a client that is still connected last used the boards, on the session's clock."""
        return max(self._holders.values(), default=float("-inf"))

    def admit(self, address: str, send: Callable[[bytes], object]) -> Client:
        """Take on a client and greet it. Raises if there are too many."""
        if len(self._attached) >= MAX_CLIENTS:
            raise TestbedError(f"the daemon already has {MAX_CLIENTS} clients, which is its limit")
        client = Client(self._session, address, send, self._users)
        self._attached += (client,)
        send(wire.encode({"protocol": wire.PROTOCOL, "antennas": client.antennas}))
        log.info("client %s has connected", address)
        return client

    def deliver(self, client: Client, message: bytearray) -> None:
        """Queue a client's message for the daemon's thread."""
        client.inbox.put(message)
        self._wake.set()

    def leave(self, client: Client) -> bool:
        """Let a client go, and cut its call short. Repeat this for as long as it returns True."""
        self._attached = tuple(each for each in self._attached if each is not client)
        with self._leaving:
            client.gone = True
            self._wake.set()
            if client.call:
                self._session.timebase.interrupt.set()
            return bool(client.call)

    def close_users(self) -> None:
        """Mute the user radios and let go of them, if a client has had them opened."""
        array, self._users_array = self._users_array, None
        if array:
            array.close()

    def require_caller(self) -> None:
        """End the run in hand if it is for a client that has left."""
        if self._calling and self._calling.gone:
            raise InputError(_LEFT)

    def serve(self) -> None:
        """Run one call of each client that has one waiting, and clear up after those that left."""
        for client in self._attached:
            self._clear_up()
            if not client.gone and not client.inbox.empty():
                self._answer(client, client.inbox.get())
                self._wake.set()
        self._clear_up()

    @contextmanager
    def set_aside(self) -> Iterator[None]:
        """The block mutes the array. Afterwards a waveform goes back on, or its client is told."""
        self._clear_up()
        client, before, began_s = self.sender, self._session.active, self._clock.now()
        self.sender = None
        yield
        if not client or client.gone:
            return
        active = self._session.active
        try:
            if not (active and self._session.trusted):
                raise TestbedError("no calibration holds now; the daemon's status says why")
            if before and active.excluded != before.excluded:
                raise TestbedError(f"the excluded antennas are now {active.excluded}")
            self._run(client, "transmit", self._waveform)
        except Exception as error:
            self._tell_muted(client, f"to check the array, and did not put it back on: {error}")
            return
        notice = "the daemon took the waveform off the air"
        client.warnings = [each for each in client.warnings if not each.startswith(notice)]
        client.warnings.append(
            f"{notice} for {self._clock.now() - began_s:.1f} s to check the array, and put it back "
            f"on with calibration {active.id} active; see daemon.client_hold_s"
        )
        client.warnings = list(dict.fromkeys(client.warnings))

    def _answer(self, client: Client, data: bytearray) -> None:
        session, reply = self._session, {}
        earlier = session.report
        try:
            request = wire.decode(data, wire.ARGUMENTS)
            if "call" not in request:  # a method's step, after its run was given up
                return
            reply["result"] = self._perform(client, request["call"], request["arguments"])
        except Exception as error:
            reply["error"] = _described(InputError(_LEFT) if client.gone else error)
            if self.sender is client:
                self.sender = None
                session.silence(error)
        run = session.report if session.report is not earlier else None
        self._served(run)
        if run:
            reply["report"] = client.report
        reply["warnings"], client.warnings = client.warnings, []
        reply["sending"] = self.sender is client or bool(client.muted)
        reply["unmuted"] = still_transmitting(session.cluster) if client in self._holders else ""
        client.send(wire.encode(reply))

    def _perform(self, client: Client, name: str, arguments: wire.Message) -> Any:
        if name in READS:
            return getattr(client, name)
        if name not in CALLS + RECEIVING + USER_CALLS:
            raise InputError(f"this daemon has no call {name!r:.40}; upgrade it")
        muted, client.muted = client.muted, ""
        if muted and name != "mute":
            raise TestbedError(muted)
        client.warnings += [muted] if muted else []
        if self.sender and self.sender is not client and name != "_end_reception":
            raise TestbedError(
                f"another client, at {self.sender.address}, is transmitting, so `{name}` did "
                "nothing; try again once it has muted or left"
            )
        if isinstance(arguments.get("method"), dict):
            arguments["method"] = method.stand_in(arguments["method"], self._ask)
        return self._run(client, name, arguments)

    def _run(self, client: Client, name: str, arguments: wire.Message) -> Any:
        session = self._session
        client.call, self._calling, self._waited_s = name, client, 0.0
        try:
            result = getattr(self._users() if name in USER_CALLS else client, name)(**arguments)
            if name == "transmit":
                self._waveform = arguments
            elif arguments.get("aligned"):  # such a capture aligns the waveform too
                self._waveform["aligned"] = True
            return result
        finally:
            with self._leaving:
                client.call = self._calling = None
            self.sender = (self.sender or client) if session.sending else None
            if client.gone or not session.streaming:
                self._holders[client] = self._clock.now()

    def _users(self) -> Users:
        self._users_array = self._users_array or AntennaArray(self._session, ExitStack())
        return self._users_array.users

    def _ask(self, step: str, *arguments: Any) -> Any:
        """Have the caller run a step of its method. The array is muted meanwhile."""
        client = self._calling
        assert client
        asked_s = self._clock.now()
        client.send(wire.encode({"step": step, "arguments": arguments}))
        while self._waited_s + self._clock.now() - asked_s <= self._hold_s:
            self._alive()
            self.require_caller()
            with suppress(queue.Empty):
                answer = wire.decode(client.inbox.get(timeout=wire.HEARTBEAT_S), wire.ARGUMENTS)
                self._waited_s += self._clock.now() - asked_s
                if "failure" in answer:
                    raise InputError(answer["failure"])
                return answer["result"]
        raise InputError(
            f"its steps together took more than {self._hold_s:g} s (daemon.client_hold_s)"
        )

    def _clear_up(self) -> None:
        """Mute after clients that have left or been idle for long, unless another one sends."""
        session, sender, now_s = self._session, self.sender, self._clock.now()
        if sender and not session.sending:
            self._tell_muted(sender, f"after a fault: {session.timebase.state.reason}")
        if sender and (sender.gone or not session.sending):
            self.sender, self._waveform = None, {}
            self._silence()
        done = [
            client
            for client, used_s in self._holders.items()
            if client.gone or (client is not sender and now_s - used_s > self._hold_s)
        ]
        for client in done:
            del self._holders[client]
        if done and not self.sender:
            self._silence()
            self._served(None)
        if not self._attached:
            self.close_users()

    def _silence(self) -> None:
        with self._session.turn(silencing=True):  # which forgets a failure meant for the client
            self._session.silence()

    def _tell_muted(self, client: Client, why: str) -> None:
        client.muted = f"the daemon has muted this client's waveform {why}"
        log.warning("client %s was muted %s", client.address, why)


def _described(error: Exception) -> list[str]:
    """The class and the message of the error that the client is to raise."""
    for kind in type(error).__mro__:
        if issubclass(kind, TestbedError) and kind.__module__ == errors.__name__:
            return [kind.__name__, str(error)]
    log.error("a client's call failed: %r", error)
    return ["TestbedError", f"the call failed in the daemon: {type(error).__name__}: {error}"]
