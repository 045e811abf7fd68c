"""A ZMQ publishing socket that knows who listens, and never waits for them."""

import logging
import sys

import zmq

from testbed.base.errors import os_failure
from testbed.node.sockets import bindable

log = logging.getLogger(__name__)
QUEUE_BYTES = 32 * 2**20  # for each subscriber, or two messages if that is more
_MOST_KEY_BYTES = 1024
_SUBSCRIBE, _UNSUBSCRIBE = b"\x01", b"\x00"  # to everything; a filter key would follow


class Outlet:
    """A subscriber whose queue is full misses whole messages. One thread may use it.

    message_bytes: about how large each message will be.
    """

    def __init__(self, address: str, message_bytes: int) -> None:
        address = bindable(address.strip(), secured=True)  # the configuration has allowed the host
        self._context = zmq.Context()
        self._socket = socket = self._context.socket(zmq.XPUB)
        socket.sndhwm, socket.maxmsgsize = max(QUEUE_BYTES // message_bytes, 2), _MOST_KEY_BYTES
        socket.ipv6 = "[" in address
        # ZMQ's own heartbeats would drop a subscriber that is only slow.
        socket.tcp_keepalive, socket.tcp_keepalive_idle, socket.tcp_keepalive_intvl = 1, 10, 5
        socket.monitor("inproc://peers", zmq.EVENT_ACCEPTED | zmq.EVENT_DISCONNECTED)
        self._events = self._context.socket(zmq.PAIR)
        self._events.rcvhwm = 0  # a full queue of events would block the socket
        self._events.connect("inproc://peers")
        self._peers, self._wanted = 0, False
        try:
            socket.bind(address)
        except zmq.ZMQError as error:
            self.close()
            cause = OSError(error.errno, error.strerror)
            raise os_failure(f"cannot publish at {address}", cause, "see publish.address") from None

    def subscribers(self) -> int:
        """How many are connected, or 0 if none of them asks for the stream."""
        while self._events.poll(0):
            event = int.from_bytes(self._events.recv_multipart()[0][:2], sys.byteorder)
            self._peers += 1 if event == zmq.EVENT_ACCEPTED else -1
        while self._socket.poll(0):  # ZMQ tells of the first to subscribe, and the last to leave
            request = self._socket.recv()
            if request in (_SUBSCRIBE, _UNSUBSCRIBE):
                self._wanted = request == _SUBSCRIBE
            elif request.startswith(_SUBSCRIBE):
                log.warning("a subscriber has a Filter Key, and so gets nothing; leave it empty")
        return self._peers * self._wanted

    def send(self, message: bytes) -> None:
        """Queue a message for each subscriber that has room for it."""
        self._socket.poll(0)  # `send` alone may not yet have learnt that a queue has emptied
        self._socket.send(message)

    def close(self) -> None:
        """Free the address, and drop what has not been sent."""
        if not self._context.closed:
            self._socket.disable_monitor()
            self._context.destroy(linger=0)
