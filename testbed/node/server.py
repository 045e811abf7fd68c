"""A node's socket: who may connect, and the loop that serves them."""

import threading
from contextlib import ExitStack, suppress
from typing import Self

import zmq
from zmq.auth.thread import ThreadAuthenticator

from testbed.base.errors import NodeError
from testbed.config import Config
from testbed.node import messages as m
from testbed.node.agent import Agent
from testbed.node.boards import OpenRadio
from testbed.node.keys import Keys
from testbed.node.sockets import bindable, tune

OWN_ADDRESS = "inproc://node"
_PROBE = m.pack(m.Reply())  # answers no request, so a controller drops it
_WORKING = m.pack(m.Reply(working=True))


class NodeServer:
    """Serves from its own thread between `with` and the end of the block, and mutes as it ends.

    With `mute_first` it silences its boards before it serves, whatever they were left doing.
    """

    def __init__(
        self,
        config: Config,
        name: str | None,
        open_radio: OpenRadio,
        address: str = OWN_ADDRESS,
        keys: Keys | None = None,
        mute_first: bool = False,
    ) -> None:
        if address != OWN_ADDRESS:
            address = bindable(address, secured=bool(keys))
        self._holder = b""  # the route to the controller that holds the lease
        self._asking = b""  # the route to the one whose request is in hand
        self._stopping = threading.Event()
        self._thread = threading.Thread(target=self._serve, name="node", daemon=True)
        with ExitStack() as stack:
            self.context = zmq.Context()
            stack.callback(self.context.destroy, linger=0)
            self._socket = self.context.socket(zmq.ROUTER)
            self._socket.router_mandatory = True
            tune(self._socket, address, config.network.lease_s)
            if keys:
                gate = ThreadAuthenticator(self.context)
                gate.start()
                stack.callback(gate.stop)
                gate.configure_curve_callback(credentials_provider=keys)
                self._socket.curve_publickey = keys.public
                self._socket.curve_secretkey = keys.secret
                self._socket.curve_server = True
            stack.callback(self._socket.close)  # before the gate: without it ZMQ admits anyone
            try:
                self._socket.bind(address)
            except zmq.ZMQError as error:
                raise NodeError(
                    f"cannot listen at {address}: {zmq.strerror(error.errno or 0)}"
                ) from None
            self._agent = Agent(config, name, open_radio, self.context, self._working)
            stack.callback(self._agent.close)
            if mute_first:
                self._agent.silence_boards()
            self._resources = stack.pop_all()

    def __enter__(self) -> Self:
        self._thread.start()
        return self

    def __exit__(self, *exception: object) -> None:
        self._stopping.set()
        self._thread.join()
        self._resources.close()

    def wait(self) -> None:
        """Block until a signal interrupts."""
        while not self._stopping.wait(0.2):
            if not self._thread.is_alive():
                raise NodeError("the node stopped unexpectedly")

    def _serve(self) -> None:
        try:
            while not self._stopping.is_set():
                if self._socket.poll(25):
                    self._answer(*self._socket.recv_multipart())
                self._agent.supervise(self._holder_connected)
        finally:
            self._agent.close()

    def _answer(self, sender: bytes, *frames: bytes) -> None:
        self._asking = sender
        reply, from_holder = self._agent.handle(frames)
        self._asking = b""
        if reply:
            if from_holder:
                self._holder = sender
            with suppress(zmq.ZMQError):  # it has gone, or reads nothing; its deadline tells it
                self._socket.send_multipart([sender, *reply], zmq.NOBLOCK, copy=False)

    def _working(self) -> None:
        """Put off the deadline of the request in hand. A stream's thread waits for boards too."""
        if self._asking and threading.current_thread() is self._thread:
            with suppress(zmq.ZMQError):
                self._socket.send_multipart([self._asking, *_WORKING], zmq.NOBLOCK)

    def _holder_connected(self) -> bool:
        """ZMQ forgets the route to a peer that has closed, or that has missed its heartbeats."""
        try:
            self._socket.send_multipart([self._holder, *_PROBE], zmq.NOBLOCK)
        except zmq.ZMQError as error:
            return error.errno == zmq.EAGAIN
        return True
