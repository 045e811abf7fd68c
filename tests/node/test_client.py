"""The controller's end, against a node that is played by hand."""

import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing
from types import SimpleNamespace

import pytest
import zmq

from testbed.base.errors import NodeError, RadioError
from testbed.config.models import Network
from testbed.node import messages as m
from testbed.node.client import Client, Endpoint
from tests.node.bench import PATIENCE_S, free_address, wait_until

POLL = m.Order(op="poll")


class Pair(ExitStack):
    def __init__(self, timeout_s=PATIENCE_S, lease_s=60):
        super().__init__()
        self.context, self.address = self.enter_context(zmq.Context()), free_address()
        self.listen()
        endpoint = Endpoint("a", self.address, self.context)
        network = Network(timeout_s=timeout_s, lease_s=lease_s)
        self.client = self.enter_context(closing(Client(endpoint, network, "mine")))

    def listen(self):
        self.node = self.enter_context(self.context.socket(zmq.ROUTER))
        self.node.linger, self.node.rcvtimeo = 0, 1000 * PATIENCE_S

        def bound():
            try:
                return self.node.bind(self.address)
            except zmq.ZMQError:  # the last socket is still closing
                return None

        wait_until(bound)

    def request(self):
        self.route, *frames = self.node.recv_multipart()
        return m.unpack(m.Request, frames)[0]

    def reply(self, number, frame=b"", session="mine", **fields):
        reply = m.Reply(session=session, id=number, **fields)
        self.node.send_multipart([self.route, *m.pack(reply, frame)])


def test_late_repeated_and_foreign_replies_are_not_credited():
    with Pair() as pair:
        pair.client.send(POLL)
        abandoned = pair.request().id
        pair.client.send(POLL)
        second = pair.request().id
        pair.reply(abandoned, b"late")
        pair.reply(abandoned, failure=m.Failure(kind="radio", message="late"))
        pair.reply(second, b"foreign", session="another")
        pair.reply(second, b"second")
        pair.reply(second, b"repeat")
        assert pair.client.receive()[1] == b"second"
        pair.client.send(POLL)
        pair.reply(pair.request().id, b"third")
        assert pair.client.receive()[1] == b"third"


def test_a_request_without_a_reply_ends_at_its_deadline():
    with Pair(timeout_s=0.2) as pair:
        pair.client.send(POLL)
        pair.request()
        with pytest.raises(NodeError, match=r"node a at .*: no reply within 0.2 s"):
            pair.client.receive()


def test_wrong_replies_do_not_put_off_the_deadline():
    with Pair(timeout_s=0.2) as pair, ThreadPoolExecutor(1) as pool:
        pair.client.send(POLL)
        wrong, done = pair.request().id + 1, threading.Event()

        def babble():
            while not done.wait(0.001):
                pair.reply(wrong)

        pool.submit(babble)
        try:
            with pytest.raises(NodeError, match="no reply"):
                pair.client.receive()
        finally:
            done.set()


def test_a_reply_that_came_in_time_counts_though_it_is_read_late():
    with Pair(timeout_s=0.2) as pair:
        pair.client.send(POLL)
        number = pair.request().id
        pair.reply(number - 1, b"stale")
        pair.reply(number, b"mine")
        threading.Event().wait(0.5)
        assert pair.client.receive()[1] == b"mine"


@pytest.mark.parametrize("answers", [True, False])
def test_a_pause_of_the_controller_puts_off_the_deadline_and_is_named(monkeypatch, answers):
    """The clock jumps by 40 s during the first poll, and a node beside it answers only later."""
    with Pair(timeout_s=0.5) as pair:
        pair.client.send(POLL)
        number, polls = pair.request().id, []

        def follow():
            polls.append(40)
            if answers and len(polls) == 3:
                pair.reply(number, b"in time")

        jumping = SimpleNamespace(monotonic=lambda: time.monotonic() + sum(polls[:1]))
        monkeypatch.setattr("testbed.node.client.time", jumping)
        monkeypatch.setattr(pair.client, "_follow_connection", follow)
        pair.client._connected = True
        if answers:
            assert pair.client.receive()[1] == b"in time"
        else:
            with pytest.raises(NodeError, match=r"controller was itself paused for 4\d s"):
                pair.client.receive()


def test_an_absent_node_is_reported_without_waiting_for_the_timeout():
    with zmq.Context() as context:
        endpoint = Endpoint("a", free_address(), context)
        with closing(Client(endpoint, Network(timeout_s=3600, lease_s=0.3), "mine")) as client:
            client.send(POLL)
            with pytest.raises(NodeError, match="`testbed node` is running there"):
                client.receive()


def test_a_request_is_sent_again_under_its_id_after_a_reconnection():
    with Pair() as pair, ThreadPoolExecutor(1) as pool:
        pair.client.send(POLL)
        answer = pool.submit(pair.client.receive)
        first = pair.request()
        pair.node.close()
        pair.listen()
        assert pair.request() == first
        pair.reply(first.id, b"at last")
        assert answer.result()[1] == b"at last"


def test_failures_keep_their_kind_and_name_the_node():
    with Pair() as pair:
        pair.client.send(POLL)
        pair.reply(pair.request().id, failure=m.Failure(kind="radio", message="board 1 is away"))
        with pytest.raises(RadioError, match=r"node a at tcp.*: board 1 is away"):
            pair.client.receive()
        pair.client.send(POLL)
        pair.reply(pair.request().id, version=99)
        with pytest.raises(NodeError, match=r"node a at tcp.*: protocol version 99"):
            pair.client.receive()
