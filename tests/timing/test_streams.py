"""Users' ZMQ streams on two nodes, aligned, and judged by a radio outside the array."""

import threading
from contextlib import ExitStack, suppress

import numpy as np
import pytest
import zmq

from scripts.benchmarks.observer import LENGTH, scene
from testbed.config import Node
from testbed.config.models import Network, Stream, Timing
from testbed.control.setup import settings
from testbed.node.cluster import Cluster
from testbed.node.server import NodeServer
from testbed.service.opening import simulated
from testbed.session.timing import TimeBase
from tests.node.bench import PATIENCE_S, free_address, wait_until

LAPS = 32
# Signs that differ from lap to lap, so that only equal item numbers add up.
SIGNS = np.random.default_rng(0).choice([-1, 1], 10**4)


class Flowgraph(ExitStack):
    """Sends rows of a waveform for as long as it is taken, or until `pause` is set."""

    def __init__(self, address, x):
        super().__init__()
        self.socket = self.enter_context(self.enter_context(zmq.Context()).socket(zmq.PUSH))
        self.socket.linger, self.socket.sndhwm, self.socket.sndtimeo = 0, 1, 20
        self.socket.bind(address)
        self.paused, self._ended = False, threading.Event()
        thread = threading.Thread(target=self._run, args=[np.tile(x, LAPS).T.astype("<c8")])
        thread.start()
        self.callback(thread.join)
        self.callback(self._ended.set)

    def _run(self, items):
        sent = 0
        while not self._ended.wait(0.02 * self.paused):
            with suppress(zmq.Again):
                if not self.paused:
                    self.socket.send((np.complex64(SIGNS[sent]) * items).tobytes())
                    sent += 1


class Nodes(ExitStack):
    """The scene's boards behind the nodes that `names` gives them, with their streams resumed."""

    def __init__(self, found, calibration, x, names="ab"):
        super().__init__()
        self.found, self.x = found, x
        boards, names = zip(found.config.board, names, strict=True), dict.fromkeys(names)
        self.config = config = found.config.model_copy(
            update={
                "board": tuple(board.model_copy(update={"node": name}) for board, name in boards),
                "node": tuple(Node(name=name, address=free_address()) for name in names),
                "stream": tuple(Stream(node=name, address=free_address()) for name in names),
                "network": Network(timeout_s=PATIENCE_S, lease_s=60),
                "timing": Timing(align_streams=True),
            }
        )
        for node in config.node:
            self.enter_context(NodeServer(config, node.name, simulated(found.air), node.address))
        self.cluster = cluster = self.enter_context(Cluster(config, simulated(found.air)))
        cluster.acquire()
        cluster.configure(settings(config, None))
        self.calibration, self.checksum = calibration, cluster.stage(calibration)
        cluster.activate(self.checksum)
        self.timebase = TimeBase(cluster, found.air.clock)
        self.resume()

    def resume(self):
        self.cluster.resume(self.checksum)
        self.timebase.join_streams(self.calibration, self.checksum)

    def flowgraph(self, node):
        boards = self.config.boards_of(self.config.node[node].name)
        rows = np.vstack([self.x[self.config.antennas_of(board)] for board in boards])
        return self.enter_context(Flowgraph(self.config.stream[node].address, rows))

    def sent(self):
        return np.array([traffic.samples for traffic in self.cluster.traffic()])

    def flowing(self):
        return all(flow.flowing for flow in self.timebase._flows._ask("report"))

    def keeps_up(self, step_s):
        """Move the clock, and tell whether both streams are fed or one has fallen behind."""
        before = self.sent()
        self.found.air.clock.sleep(step_s)
        wait_until(lambda: (self.sent() > before).all() or not self.flowing())
        return self.flowing()

    def loss_db(self):
        return self.least(self.found.loss_db)

    def least(self, measure):
        """Tend until all streams are on the air, moving the clock no faster than they are fed.

        Tending moves the clock too, and a stream that this leaves behind is started again.
        """
        clock, steps_s = self.found.air.clock, [0.27] + 5 * [0.1]
        wait_until(
            lambda: self.timebase.tend() or (self.flowing() and all(map(self.keeps_up, steps_s)))
        )
        first = measure()
        clock.sleep(0.015)  # one of two looks may have straddled a change of sign
        return np.minimum(first, measure())


@pytest.fixture
def nodes():
    with scene(2, 1, sim={"timestamps": False}, pilot={"length": 1024}) as found:
        calibration, x = found.array.calibrate(), found.beam()
        found.array.close()
        assert x.shape[1] == LENGTH
        with Nodes(found, calibration, x) as running:
            yield running
        assert found.air.radiating() == []


def test_streams_on_two_nodes_stay_in_step_whatever_happens(nodes):
    air, timebase = nodes.found.air, nodes.timebase
    first = nodes.flowgraph(0)
    wait_until(lambda: timebase._flows._ask("report")[0].ready)
    timebase.tend()
    assert (air.radiating(), timebase.state.aligned) == ([], False)  # it waits for the other
    second = nodes.flowgraph(1)
    assert abs(nodes.loss_db()) < 0.1

    nodes.found.inject("underflow", board=0)
    assert abs(nodes.loss_db()) < 0.1
    assert (timebase.state.underflows, timebase.state.realignments) == (1, 1)

    nodes.cluster.mute()  # as a check of the calibration does
    timebase.tend()
    nodes.resume()
    assert abs(nodes.loss_db()) < 0.1

    # The clock leaps while markers are heard, so a stream may have fallen behind once already.
    earlier = nodes.cluster.traffic()[1].underruns
    second.paused = True
    wait_until(lambda: air.clock.sleep(0.05) or nodes.cluster.traffic()[1].underruns > earlier)
    second.paused = False
    assert abs(nodes.loss_db()) < 0.1

    first.close()
    second.close()
    nodes.flowgraph(0), nodes.flowgraph(1)
    flows = timebase._flows
    wait_until(
        lambda: (
            air.clock.sleep(0.05)
            or timebase.tend()
            or all(flow.index < 4 * LAPS * LENGTH for flow in flows._ask("report"))
        )
    )
    assert abs(nodes.loss_db()) < 0.1
