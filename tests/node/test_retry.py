"""Boards that stall or drop their connection, behind a node: simulated, and through libiio."""

import time
from contextlib import ExitStack, contextmanager
from ctypes.util import find_library
from functools import partial
from itertools import cycle

import numpy as np
import pytest

from scripts.benchmarks.observer import LENGTH, scene
from testbed.base.clock import ManualClock, WallClock
from testbed.base.errors import RadioError
from testbed.config import Fault, parse_config
from testbed.node import messages as m
from testbed.node.cluster import Cluster
from testbed.node.server import NodeServer
from testbed.node.steady import SteadyRadio
from testbed.radio.opening import open_radio
from testbed.sim.air import Air
from testbed.sim.iiod import Emulator
from testbed.sim.radio import SimRadio
from testbed.sim.truth import Truth
from tests.node.bench import TONE, Bench, free_address, on_one_node, pilot, sound, take, wait_until
from tests.tools import need

KINDS = ["simulated", "emulated"]
BRISK = {"board_timeout_s": 0.5, "retry_s": 30}


@contextmanager
def held(kind, network=BRISK, remote=False, **sim):
    """Three boards of one antenna. With `remote`, board 0 is behind a node of its own."""
    boards = [{"kind": "sim", "channels": 1} for _ in range(3)]
    document = {"board": boards, "sim": {"amplifier": "linear"} | sim, "network": network}
    with ExitStack() as stack:
        if kind == "simulated":
            config = parse_config(document)
            air = Air(config, ManualClock())
            opener = partial(SimRadio, air)
        else:
            need(find_library("iio"), "libiio")
            emulator = stack.enter_context(Emulator(parse_config(document), WallClock()))
            air, boards[:] = emulator.air, [{"kind": "pluto", "uri": u} for u in emulator.uris]
            if remote:
                boards[0]["node"], document["node"] = (
                    "a",
                    [{"name": "a", "address": free_address()}],
                )
            config = parse_config(document)
            opener = partial(open_radio, config)
        if remote:
            stack.enter_context(NodeServer(config, "a", opener, config.node[0].address))
        cluster = stack.enter_context(Cluster(config, opener))
        take(cluster)
        cluster.whole = False
        yield air, cluster


def send(cluster, antenna):
    cluster.transmit("", TONE[None], corrected=False, antennas=[antenna])


def level(cluster, antenna):
    return abs(np.vdot(TONE, cluster.receive(len(TONE), [antenna])[0]))


@pytest.mark.parametrize(
    ("kind", "remote"), [("simulated", False), ("emulated", False), ("emulated", True)]
)
def test_a_transmitter_that_dropped_out_is_back_in_the_capture_of_another_board(kind, remote):
    with held(kind, remote=remote) as (air, cluster):
        send(cluster, 0)
        before, resets = level(cluster, 1), air.boards[0].phase_resets
        air.inject(Fault(kind="dropped_connection", board=0, end_s=0.3))
        assert level(cluster, 1) == pytest.approx(before, rel=0.05)
        assert (cluster.retried, cluster.lost) == ({0: 1}, {})
        assert air.boards[0].phase_resets == resets


@pytest.mark.parametrize("kind", KINDS)
def test_a_slot_begins_only_when_a_stalled_board_has_stopped_its_old_pilot(kind):
    with held(kind) as (air, cluster):
        sound(cluster, 0)
        air.inject(Fault(kind="stall", board=0, end_s=1))
        sound(cluster, 1)
        assert (air.radiating(), Truth(air).unmuted()) == ([1], [1])
        assert (cluster.retried, cluster.lost) == ({0: 1}, {})


@pytest.mark.parametrize("kind", KINDS)
def test_a_board_that_rebooted_while_it_was_away_is_not_taken_for_the_same(kind):
    with held(kind) as (air, cluster):
        send(cluster, 0)
        air.inject(Fault(kind="dropped_connection", board=0, end_s=0.3))
        air.inject(Fault(kind="reboot", board=0, start_s=0.1))
        cluster.receive(64, [1])
        assert "rebooted" in str(cluster.lost[0])
        assert (cluster.retried, air.radiating()) == ({}, [])


@pytest.mark.parametrize("fault", ["stall", "dropped_connection", "lost_board"])
@pytest.mark.parametrize("away_s", [5.9, 20])
def test_a_board_is_kept_for_retry_s_then_given_up_and_muted_when_it_answers(fault, away_s):
    with held("simulated", network={}) as (air, cluster):
        send(cluster, 0)
        began_s = air.time_s
        air.inject(Fault(kind=fault, board=0, end_s=away_s))
        cluster.mute()
        assert list(cluster.lost) == list(cluster.unmuted) == [0] * (away_s > 6)
        assert air.time_s - began_s < 11
        air.clock.sleep(20)
        cluster.traffic()
        assert Truth(air).unmuted() == []


def test_a_board_that_drops_out_of_every_capture_is_given_up():
    drops = cycle([True, False])

    class Loose(SimRadio):
        def ping(self):
            if next(drops):
                bench.air.inject(Fault(kind="dropped_connection", board=0))
            super().ping()

    with Bench(on_one_node(channels=[1, 1]), Loose) as bench:
        cluster = bench.cluster()
        send(cluster, 0)
        with pytest.raises(RadioError, match=r"board 0 .* again and again"):
            cluster.receive(64, [1])
        assert Truth(bench.air).unmuted() == []


def test_a_waveform_that_nobody_asks_about_is_put_back():
    with held("emulated") as (air, cluster):
        send(cluster, 0)
        air.inject(Fault(kind="dropped_connection", board=0))
        assert air.radiating() == []
        wait_until(lambda: air.radiating() == [0])


def test_timeouts_and_deadlines_follow_a_slow_link():
    """Each capture outlasts both the board's timeout and the request's."""
    network = BRISK | {"timeout_s": 1}
    with held("emulated", network, capture_delay_s=1.2) as (_, cluster):
        assert cluster.receive(4096, [1]).any()
        cluster.retried.clear()
        assert cluster.receive(4096, [1]).any()
        assert (cluster.retried, cluster.lost) == ({}, {})


@pytest.mark.parametrize("open_timeout_s", [60, 0])
def test_opening_has_a_deadline_of_its_own(open_timeout_s):
    class Loading(SimRadio):
        def __init__(self, *arguments):
            time.sleep(1.3)
            super().__init__(*arguments)

    network = {"timeout_s": 0.8, "open_timeout_s": open_timeout_s}
    with Bench(on_one_node(network=network), Loading) as bench:
        found = bench.cluster(hold=False).inspect()[0]
        assert ("no reply within 0.8 s" in str(found)) == (not open_timeout_s)


def test_a_pilot_that_timed_out_is_not_measured():
    with Bench(on_one_node(network={"timeout_s": 1})) as bench:
        caller = bench.caller()
        caller.take()
        caller.ask(pilot(0), m.to_frame(TONE))
        wait_until(lambda: caller.send(m.Order(op="ping")) or not bench.air.radiating())
        assert "muted its pilot" in caller.ask(m.Order(op="confirm")).failure.message


@pytest.mark.parametrize(
    "options",
    [
        {"sim": {"timestamps": False}},
        {"emulator": {}, "rate_hz": 30.72e6, "timing": {"trigger_board": 0}},
    ],
    ids=["streams", "trigger"],
)
def test_an_aligned_beam_is_aligned_again_after_a_drop_and_despite_unsettled_samples(options):
    if "emulator" in options:
        need(find_library("iio"), "libiio")
    sim = options.get("sim", {}) | {"unsettled_samples": 1000, "unsettled": "stale"}
    with scene(1, 1, pilot={"length": 1024}, **options | {"sim": sim}) as found:
        found.radio = SteadyRadio(found.radio, found.config, "", lambda: None, lambda: 0)
        found.array.calibrate()
        found.array.transmit(found.beam(), aligned=True)
        found.inject("dropped_connection", board=1)
        y = found.array.capture(2 * LENGTH, aligned=True)
        assert abs(found.loss_db()) < 0.1
        assert found.array.alignment.realignments == ("emulator" not in options)  # it triggers anew
        assert np.abs(y[:, :LENGTH] - y[:, LENGTH:]).max() < 0.2 * np.abs(y).max()
