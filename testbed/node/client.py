"""The controller's end of the link to one node."""

import math
import threading
import time
from contextlib import suppress
from dataclasses import dataclass, field

import zmq

from testbed.base.errors import NodeError
from testbed.config.models import Network
from testbed.node import messages as m
from testbed.node.lease import ping_interval_s
from testbed.node.sockets import Monitor, tune

_DENIED = zmq.EVENT_HANDSHAKE_FAILED_AUTH
_REFUSALS = (_DENIED, zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL, zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL)
_EVENTS = sum(_REFUSALS) | zmq.EVENT_HANDSHAKE_SUCCEEDED | zmq.EVENT_DISCONNECTED
_POLL_MS = 20  # how soon a change in the connection is noticed
_GRACE_S = 1.0  # to read what arrived in time, for a process that was held up past the deadline
_PAUSE_S = 1.0  # a thread that wakes this late was not running


@dataclass(frozen=True)
class Endpoint:
    """Where a node listens, and the keys that open it."""

    name: str | None  # None for the controller's own node
    address: str
    context: zmq.Context
    # Our public and secret key, and the node's key.
    curve: tuple[bytes, bytes, bytes] | None = field(default=None, repr=False)

    @property
    def where(self) -> str:
        """What the node's errors begin with."""
        return f"node {self.name} at {self.address}: " if self.name else ""

    def socket(self, lease_s: float) -> zmq.Socket:
        """A new socket for the node, which has yet to connect."""
        socket = self.context.socket(zmq.DEALER)
        tune(socket, self.address, lease_s)
        if self.curve:
            socket.curve_publickey, socket.curve_secretkey, socket.curve_serverkey = self.curve
        return socket


class Client:
    """One request at a time: `send` it, then `receive` its reply before the deadline.

    The deadline is `network.timeout_s` after the request, or after the node last said that it
    waits for its boards. Time in which this process was paused does not count.
    """

    def __init__(self, endpoint: Endpoint, network: Network, session: str) -> None:
        self.endpoint, self._network, self._session = endpoint, network, session
        self._connect()
        self._id = 0
        self._request: list[bytes] = []
        self._deadline = 0.0
        self._awake_s, self._paused_s = time.monotonic(), 0.0
        self._waking = threading.Lock()
        self._pause = 0.0, -math.inf  # how long this process was last paused, and until when
        self._connected = self._monitor is None
        self._dropped = False
        self._refusal = 0  # the event with which the latest handshake failed
        self._torn = False  # a signal cut a message short, and the socket still holds half of it
        self._absent = False  # the last request found no node, so the next does not wait for one
        self._closing = threading.Event()
        self._pinger = threading.Thread(target=self._ping, name="lease", daemon=True)

    def keep_lease(self) -> None:
        """Ping the node from a thread, until `close`."""
        if not self._pinger.ident:
            self._pinger.start()

    def send(self, body: m.Body, frame: bytes = b"") -> None:
        """Send a request without waiting, and start its deadline of `network.timeout_s`."""
        if self._torn:
            self._disconnect()
            self._connect()
        self._id += 1
        self._request = m.pack(m.Request(session=self._session, id=self._id, body=body), frame)
        self._deadline = self._running_s(idle=True) + self._network.timeout_s
        self._transmit()

    def receive(self) -> tuple[m.Reply, bytes]:
        """The reply to the last request, and its binary frame. Raises a failure or a silence."""
        patience = self._running_s(idle=True) + (0 if self._absent else self._network.lease_s)
        cutoff = math.inf
        while True:
            now = self._running_s()  # before the poll, so that a stall after it is not a silence
            if ready := self._socket.poll(_POLL_MS):
                reply, frame = self._read()
                ours = (reply.session, reply.id) == (self._session, self._id)
                if reply.failure and (ours or not reply.session):
                    error = reply.failure.error(self.endpoint.where)
                    raise type(error)(f"{error}{self._own_pause()}")
                if ours:
                    return reply, frame
                if reply.working:
                    self._deadline, cutoff = now + self._network.timeout_s, math.inf
            if self._follow_connection():
                patience = self._running_s() + self._network.lease_s
            if now >= self._deadline:
                cutoff = min(cutoff, now + _GRACE_S)
            until = self._deadline if self._connected else min(self._deadline, patience)
            if self._refusal == _DENIED or now >= (cutoff if ready else until):
                self._absent = not self._connected
                raise NodeError(self.endpoint.where + self._silence() + self._own_pause())

    def close(self) -> None:
        """Stop pinging, and disconnect."""
        self._closing.set()
        if self._pinger.ident:
            self._pinger.join()
        self._disconnect()

    def _running_s(self, idle: bool = False) -> float:
        """A clock that stands still while this process is paused.

        It was if no thread has asked for too long. While `idle`, only the pings ask, if any.
        """
        pinging_s = ping_interval_s(self._network.lease_s) if self._pinger.ident else math.inf
        with self._waking:
            last_s, self._awake_s = self._awake_s, time.monotonic()
            if (gap_s := self._awake_s - last_s) > _PAUSE_S + (pinging_s if idle else 0):
                self._paused_s += gap_s
                self._pause = gap_s, self._awake_s - self._paused_s
            return self._awake_s - self._paused_s

    def _own_pause(self) -> str:
        """What to add to a failure that follows a pause."""
        now_s, (paused_s, ended_s) = self._running_s(), self._pause
        if paused_s < min(self._network.lease_s, self._network.timeout_s):
            return ""
        if now_s - ended_s > 2 * self._network.timeout_s + _GRACE_S:
            return ""
        return (
            f". This controller was itself paused for {paused_s:.0f} s just before, as by Ctrl-Z, "
            "a debugger or a host that swaps; try again"
        )

    def _connect(self) -> None:
        self._socket = self.endpoint.socket(self._network.lease_s)
        self._monitor = Monitor(self._socket, _EVENTS) if self.endpoint.name else None
        self._socket.connect(self.endpoint.address)

    def _disconnect(self) -> None:
        if self._monitor:
            self._monitor.close()
        self._socket.close()

    def _read(self) -> tuple[m.Reply, bytes]:
        self._torn = True
        frames = self._socket.recv_multipart()
        self._torn = False
        try:
            return m.unpack(m.Reply, frames)
        except NodeError as error:
            raise NodeError(f"{self.endpoint.where}{error}") from None

    def _transmit(self) -> None:
        self._torn = True
        with suppress(zmq.Again):  # the queue to a dead node is full; the deadline reports it
            self._socket.send_multipart(self._request, zmq.NOBLOCK, copy=False)
        self._torn = False

    def _follow_connection(self) -> bool:
        """Take in the connection's events. True if it has been lost since the last call."""
        lost = False
        for event in self._monitor.take() if self._monitor else ():
            if event == zmq.EVENT_HANDSHAKE_SUCCEEDED:
                if self._dropped:
                    self._transmit()
                self._connected, self._refusal = True, 0
                self._dropped = self._absent = False
            elif event == zmq.EVENT_DISCONNECTED:
                lost |= self._connected
                self._connected, self._dropped = False, True
            elif self._refusal != _DENIED:
                self._refusal = event
        return lost

    def _silence(self) -> str:
        if self._connected:
            return f"no reply within {self._network.timeout_s:g} s (network.timeout_s)"
        if self._refusal == _DENIED:
            return "it refused this controller's key; give the node that .key file with --allow"
        if self._refusal and self.endpoint.curve:
            return (
                "it refused the connection; check that `public_key` is that node's key, and that "
                "the node was started with --key"
            )
        if self._refusal:
            return (
                "it refused the connection; if it was started with --key, set its `public_key` "
                "and network.secret_key"
            )
        return "it does not answer; check the network, and that `testbed node` is running there"

    def _ping(self) -> None:
        ping = m.pack(m.Request(session=self._session, id=0, body=m.Order(op="ping")))
        with self.endpoint.socket(self._network.lease_s) as socket:
            socket.connect(self.endpoint.address)
            while not self._closing.wait(ping_interval_s(self._network.lease_s)):
                self._running_s(idle=True)
                with suppress(zmq.Again):
                    socket.send_multipart(ping, zmq.NOBLOCK)
