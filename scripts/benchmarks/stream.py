"""How fast a node passes a stream on, against its kernel alone.

A sender in another process pushes over TCP as fast as it is allowed to. The boards take every block
at once, so the figure is the node's own limit: socket, correction and hand-over to the boards'
workers. It leaves out the driver and the link to a board. Rates count the samples of all antennas,
in a second of the node's processor time with all its threads, ZMQ's among them. The kernel alone
gets the same number of antennas and the same block, already in rows.
"""

import multiprocessing
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import zmq

from scripts.benchmarks.txpath import CASES, Row, made_up, signal
from testbed.base.arrays import Array
from testbed.base.clock import ManualClock
from testbed.calibration import Calibration
from testbed.config import parse_config
from testbed.node.cluster import Cluster
from testbed.sim.air import Air
from testbed.sim.radio import SimRadio
from tests.node.bench import free_address, take, wait_until

BLOCK = 65536
ROUNDS, ROUND_S = 5, 0.2
TARGET = 0.5


class Bottomless(SimRadio):
    """A board that is never full."""

    def write(self, dac: Array) -> bool:
        """Drops the block."""
        return False


def _push(address: str, message: bytes) -> None:
    socket = zmq.Context().socket(zmq.PUSH)
    socket.sndhwm = max(2**22 // len(message), 8)
    socket.bind(address)
    while True:
        socket.send(message, copy=False)


@contextmanager
def _sender(address: str, message: bytes) -> Iterator[None]:
    process = multiprocessing.get_context("spawn").Process(target=_push, args=(address, message))
    process.start()
    try:
        yield
    finally:
        process.kill()
        process.join()


def socket_alone() -> float:
    """Samples in a second of processor time that ZMQ can receive, with nothing done to them."""
    with (
        _sender(address := free_address(), bytes(2**20)),
        zmq.Context() as context,
        context.socket(zmq.PULL) as socket,
    ):
        socket.linger, socket.rcvhwm = 0, 16
        socket.connect(address)
        rates = []
        for _ in range(ROUNDS):
            began = time.process_time()
            size = sum(len(socket.recv(copy=False)) for _ in range(200))
            rates.append(size / 8 / (time.process_time() - began))
    return max(rates)


def measure(calibration: Calibration, message_bytes: int) -> tuple[float, float, float]:
    """Samples a second: kernel and stream in processor time, then the stream by the clock."""
    antennas = calibration.antennas
    document = {
        "board": [{"kind": "sim", "channels": 2, "count": antennas // 2}],
        "stream": [{"address": free_address(), "block": BLOCK}],
    }
    config = parse_config(document, Path())
    x = signal()[: antennas * BLOCK].reshape(antennas, BLOCK)
    message = x[:, : message_bytes // 8 // antennas].T.tobytes()
    air = Air(config, ManualClock())
    with (
        _sender(config.stream[0].address, message),
        Cluster(config, lambda index: Bottomless(air, index)) as cluster,
    ):
        take(cluster)
        name = cluster.stage(calibration)
        cluster.activate(name)
        kernel, rates = calibration.stream(int16=True), []
        for _ in range(ROUNDS):
            began = time.process_time()
            for _ in range(20):
                kernel(x)
            alone = 20 * x.size / (time.process_time() - began)
            cluster.resume(name)
            first = cluster.traffic()[0].samples
            wait_until(lambda first=first: cluster.traffic()[0].samples > first + 8 * BLOCK)
            before, wall, began = (
                cluster.traffic()[0].samples,
                time.monotonic(),
                time.process_time(),
            )
            time.sleep(ROUND_S)
            sent = antennas * (cluster.traffic()[0].samples - before)
            rates.append(
                (alone, sent / (time.process_time() - began), sent / (time.monotonic() - wall))
            )
            cluster.mute()
    return tuple(np.max(rates, axis=0))


def run() -> list[Row]:
    """Rows of what, measured, target, and whether it is met."""
    rows: list[Row] = [
        ("ZMQ alone, 1024 KiB messages", f"{socket_alone() / 1e6:.0f} MS/s", "", None)
    ]
    for case, antennas, message_bytes in [
        *(
            (case, antennas, 2**20)
            for case in ("memoryless", "equaliser", "memory")
            for antennas in (2, 8)
        ),
        ("equaliser", 2, 2**15),  # GNU Radio's usual message
    ]:
        kernel, stream, wall = measure(made_up(case, antennas), message_bytes)
        rows.append(
            (
                f"{CASES[case].name}, {antennas} antennas, {message_bytes // 1024} KiB messages",
                f"{stream / kernel:.0%} of the kernel ({stream / 1e6:.0f} of "
                f"{kernel / 1e6:.0f} MS/s; {wall / 1e6:.0f} by the clock)",
                f"≥ {TARGET:.0%}",
                stream >= TARGET * kernel,
            )
        )
    return rows
