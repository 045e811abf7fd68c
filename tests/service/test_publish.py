"""The daemon's published stream, against the truth and bytes that GNU Radio made."""

import logging
import struct
import time
from contextlib import ExitStack, contextmanager

import numpy as np
import pytest
import zmq

import testbed
from testbed.base.errors import InputError, TestbedError
from testbed.calibration.block import Block
from testbed.config import Fault, parse_config
from testbed.service import gnuradio, outlet
from testbed.service.outlet import Outlet
from testbed.sim.truth import Truth
from tests.report.arrays import PAIR, calibrated, stepped
from tests.service.web import served, turning, wait_for
from tests.tools import free_port

BLOCK = 16384
# From GNU Radio 3.10.5's ZMQ PUB Sink with Pass Tags on: two items of two antennas, and six tags.
GNU_RADIO = bytes.fromhex("""
    f05f01 0000000000000000 0600000000000000
    0000000000000000 02000772785f74696d65 0c000000020b000000006553f100043fd0000000000000
    02000774657374626564
    0000000000000000 02000772785f66726571 0441e1f4b5d0000000 02000774657374626564
    0000000000000000 02000772785f72617465 04412e848000000000 02000774657374626564
    0000000000000000 02000872785f696e646578 0b0000000000000000 02000774657374626564
    0000000000000000 02000c72785f626f72657369676874 00 02000774657374626564
    0000000000000000 02000672785f676170 0b000000012a05f200 02000774657374626564
    0000803f0000004000004040000080400000a0400000c0400000e04000000041
""")


def free_address():
    return f"tcp://127.0.0.1:{free_port()}"


@contextmanager
def subscribed(address, key=b"", **options):
    with zmq.Context() as context, context.socket(zmq.SUB) as socket:
        socket.linger, socket.rcvtimeo = 0, 60_000
        for name, value in options.items():
            setattr(socket, name, value)
        socket.subscribe(key)
        socket.connect(address)
        yield socket


def read(socket):
    """The next message's `rx_index`, its `rx_gap` or 0, and its (2, N) samples."""
    message = socket.recv()
    header, samples = message[: -16 * BLOCK], np.frombuffer(message[-16 * BLOCK :], "<c8")
    values = (header.partition(key + b"\x0b")[2] or bytes(8) for key in (b"rx_index", b"rx_gap"))
    return *(struct.unpack_from(">Q", each)[0] for each in values), samples.reshape(-1, 2).T


def until_a_gap(socket):
    """The gap's length, once every index up to it has agreed with the gaps."""
    index, gap, _ = read(socket)
    while not gap:
        before, (index, gap, _) = index, read(socket)
        assert index == before + BLOCK + gap
    return gap


@contextmanager
def publishing(folder, **keys):
    calibrated(folder)
    section = {"address": free_address(), "block": BLOCK, **keys}
    settings = {**PAIR, "publish": section, "daemon": {"interval_s": 3600}}
    with stepped(folder, settings) as (daemon, air), turning(daemon):
        yield daemon, air, section["address"]


def test_a_message_is_what_gnu_radio_itself_would_send():
    samples = np.array([[1 + 2j, 5 + 6j], [3 + 4j, 7 + 8j]])
    block = Block(samples, 0, 5_000_000_000, 1_700_000_000.25, True)
    assert gnuradio.tag_header(block, 2.41e9, 1e6) + gnuradio.items(block) == GNU_RADIO


def test_subscribers_hear_the_source_and_each_run_is_a_marked_gap(tmp_path):
    with publishing(tmp_path) as (daemon, air, address), served(daemon) as client:
        source = air.add_source(azimuth_deg=20, offset_hz=50e3, level_dbfs=-20)
        assert daemon.status.publishing.samples == 0
        with subscribed(address) as socket:
            indices, gaps, blocks = zip(*(read(socket) for _ in range(3)), strict=True)
            assert (indices, gaps) == ((0, BLOCK, 2 * BLOCK), (0, 0, 0))
            y = np.hstack(blocks)
            assert np.abs(np.angle(y[:, 1:] / y[:, :-1] / np.exp(2j * np.pi / 80))).max() < 0.2
            r = Truth(air).receive_gains([(source.frequency_hz - 2.41e9) / 4e6])[:, 0]
            wanted = r[1] / r[0] * np.exp(1j * np.pi * np.sin(np.radians(20)))
            assert np.vdot(y[0], y[1]) / np.vdot(y[0], y[0]) == pytest.approx(wanted, rel=0.05)

            air.clear_sources()
            daemon.request_calibration()
            gap = until_a_gap(socket)
            assert gap >= 4e6 * daemon.state.history.report(3 + 1)["air_s"] > 0
            wait_for(lambda: daemon.status.publishing.gaps)
            status = client.get("/api/status").json()["publishing"]
            assert (status["subscribers"], status["gaps"], status["lost_samples"]) == (1, 1, gap)
            assert "1 subscribers, 1 gaps" in client.get("/").text
            metrics = client.get("/metrics").text
            assert "testbed_publish_subscribers 1.0" in metrics
            assert "testbed_publish_gaps_total 1.0" in metrics
        wait_for(lambda: not daemon.status.publishing.subscribers)
        wait_for(lambda: not daemon._session.timebase.receivers)
        assert air.radiating() == []


def test_a_clients_waveform_stays_on_the_air_and_subscribers_wait_for_it(tmp_path):
    with (
        publishing(tmp_path) as (daemon, air, address),
        served(daemon) as client,
        subscribed(address) as socket,
    ):
        read(socket)
        with testbed.connect(str(client.base_url)) as array:
            array.transmit(np.full((2, 64), 0.1))
            sent = daemon.status.publishing.samples
            air.clock.sleep(5)
            time.sleep(0.2)
            assert (air.radiating(), daemon.status.publishing.samples) == ([0, 1], sent)
            array.mute()
            time.sleep(0.2)
            assert daemon.status.publishing.samples == sent  # another call may follow at once
            air.clock.sleep(1)
            assert until_a_gap(socket) >= 6 * 4e6


def test_a_failure_to_receive_degrades_the_daemon_until_samples_flow_again(tmp_path):
    with publishing(tmp_path) as (daemon, air, address), subscribed(address) as socket:
        read(socket)
        air.inject(Fault(kind="dropped_samples", board=0, probability=1, end_s=600))
        wait_for(lambda: daemon.status.state == "degraded")
        assert "Subscribers get no samples: cannot receive" in daemon.status.reason
        air.clock.sleep(601)
        assert until_a_gap(socket) >= 600 * 4e6
        wait_for(lambda: daemon.status.state == "locked")


def test_plain_messages_are_whole_items_and_nothing_else(tmp_path):
    with publishing(tmp_path, tags=False) as (_, _, address), subscribed(address) as socket:
        assert len(socket.recv()) == 16 * BLOCK


def test_a_subscriber_that_stops_reading_holds_up_nobody_and_its_queue_is_bounded(monkeypatch):
    monkeypatch.setattr(outlet, "QUEUE_BYTES", 2**22)
    address, size = free_address(), 2**20
    with ExitStack() as stack:
        stack.callback((out := Outlet(address, size)).close)
        quick = stack.enter_context(subscribed(address))
        wait_for(lambda: out.subscribers() == 1)
        slow = stack.enter_context(subscribed(address, rcvhwm=1, rcvbuf=2**16))
        wait_for(lambda: out.subscribers() == 2)
        for number in range(100):
            out.send(bytes([number]) * size)
            assert quick.recv()[0] == number
        kept = []
        while slow.poll(300):
            kept.append(slow.recv()[0])
        assert 4 <= len(kept) <= 16  # with what the system's buffers hold


def test_a_filter_key_does_not_start_the_array_and_is_warned_of(caplog):
    address = free_address()
    with ExitStack() as stack, caplog.at_level(logging.WARNING):
        stack.callback((out := Outlet(address, 1024)).close)
        stack.enter_context(subscribed(address, b"key"))
        wait_for(lambda: out.subscribers() or "Filter Key" in caplog.text)
        assert out.subscribers() == 0
        with pytest.raises(TestbedError, match=r"cannot publish at .* in use; see publish"):
            Outlet(address, 1024)


@pytest.mark.parametrize(
    ("sections", "message"),
    [
        ({"publish": {"address": "tcp://192.0.2.1:5601"}}, "allow_remote"),
        ({"publish": {"address": "127.0.0.1:5601"}}, "not an address like"),
        ({"publish": {}, "stream": [{"address": "tcp://127.0.0.1:5600"}]}, "cannot work together"),
    ],
)
def test_a_section_that_cannot_work_is_refused(sections, message):
    with pytest.raises(InputError, match=message):
        parse_config({**PAIR, **sections})


def test_a_clients_tuning_shows_in_the_tags_after_a_gap(tmp_path):
    with (
        publishing(tmp_path) as (daemon, _, address),
        served(daemon) as client,
        subscribed(address) as socket,
    ):
        assert b"rx_freq\x04" + struct.pack(">d", 2.41e9) in socket.recv()[:300]
        with testbed.connect(str(client.base_url)) as array:
            array.tune(carrier_hz=2.45e9)
        while b"rx_gap" not in (header := socket.recv()[:300]):
            assert struct.pack(">d", 2.41e9) in header
        assert b"rx_freq\x04" + struct.pack(">d", 2.45e9) in header
