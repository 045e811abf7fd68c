"""A node mutes when its controller is lost, and only then."""

import threading
import time

from testbed.node import messages as m
from testbed.node.lease import Lease
from testbed.sim.radio import SimRadio
from tests.node.bench import PATIENCE_S, TONE, Bench, on_one_node, pilot, sound, wait_until

SHORT_S = 0.3


def steps_until_lapse(lease, step_s, connected):
    return next(n for n in range(1, 1000) if lease.lapses(step_s, lambda: connected))


def test_silence_ends_the_lease_and_a_live_connection_only_delays_that():
    assert steps_until_lapse(Lease("s", "h", 3, 20), 0.25, connected=False) == 13
    assert steps_until_lapse(Lease("s", "h", 3, 20), 0.25, connected=True) == 81


def test_time_in_which_the_node_was_held_up_is_not_silence():
    lease = Lease("s", "h", 3, 20)
    assert not lease.lapses(600, lambda: False)
    lease.renew()
    assert steps_until_lapse(lease, 600, connected=False) == 7


def playing(bench):
    caller = bench.caller()
    caller.take(SHORT_S)
    caller.ask(pilot(1), m.to_frame(TONE))
    assert bench.air.radiating() == [1]
    return caller


def test_a_node_mutes_and_is_free_when_its_controller_vanishes():
    with Bench(on_one_node(network={"timeout_s": 3600, "lease_s": 60})) as bench:
        playing(bench).socket.close()
        wait_until(lambda: not bench.air.radiating())
        assert not bench.caller("next").acquire().failure


def test_a_controller_whose_interpreter_is_held_up_keeps_its_lease():
    with Bench() as bench:
        caller = playing(bench)
        time.sleep(3 * SHORT_S)
        assert not caller.ask(m.Order(op="poll")).failure
        assert bench.air.radiating() == [1]


def test_a_connected_controller_that_says_nothing_loses_the_lease_in_the_end():
    with Bench(on_one_node(network={"timeout_s": 0.5, "lease_s": 60})) as bench:
        first, second = bench.caller(), bench.caller("next")
        assert not first.acquire(SHORT_S).failure
        wait_until(lambda: not second.acquire().failure)
        assert "muted after losing" in first.ask(m.Order(op="poll")).failure.message


def test_a_pilot_left_playing_is_muted_though_the_lease_holds():
    with Bench(on_one_node(network={"timeout_s": 0.2, "lease_s": 60})) as bench:
        caller = bench.caller()
        caller.take()
        assert not caller.ask(pilot(1), m.to_frame(TONE)).failure
        wait_until(lambda: not bench.air.radiating())
        assert not caller.ask(m.Order(op="poll")).failure


def test_a_slow_board_does_not_cost_the_controller_its_lease():
    slow = threading.Event()

    class Slow(SimRadio):
        def status(self):
            time.sleep(2.5 * slow.is_set())
            return super().status()

    with Bench(on_one_node(network={"timeout_s": PATIENCE_S, "lease_s": 2}), Slow) as bench:
        cluster, onlooker = bench.cluster(), bench.caller()
        sound(cluster, 1)
        slow.set()
        assert len(onlooker.ask(m.Inspect()).boards) == 2
        assert cluster.traffic() == []
        assert bench.air.radiating() == [1]
