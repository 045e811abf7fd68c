"""A node's answers, judged by what the simulated boards then do."""

import threading
from contextlib import closing
from dataclasses import replace

import numpy as np
import pytest
import zmq

from testbed.base.clock import ManualClock
from testbed.base.errors import InputError, NodeError, RadioError
from testbed.calibration.codec import checksum
from testbed.config import Fault
from testbed.node import messages as m
from testbed.node.boards import Boards
from testbed.node.cluster import Cluster
from testbed.sim.air import Air
from testbed.sim.radio import SimRadio
from tests.calibration.samples import calibration
from tests.node.bench import (
    COMBS,
    PATIENCE_S,
    TONE,
    Bench,
    on_one_node,
    pilot,
    sound,
    take,
    wait_until,
)

FOUR_TONES = np.tile(TONE, (4, 1))


def receivers(*antennas):
    return [m.Receiver(antenna=antenna) for antenna in antennas]


def on_air(air):
    samples = np.zeros(FOUR_TONES.shape, complex)
    for board in air.boards:
        for channel, waveform in board.playing.items():
            samples[board.antennas[channel]] = waveform
    return samples


def sends(air, made):
    return np.abs(on_air(air) - made.apply(FOUR_TONES, cyclic=True)).max() < 2 / 32768


def test_a_node_answers_nonsense_and_goes_on():
    with Bench() as bench:
        caller = bench.caller()
        for frames in ([b"hello"], [b"{", b""], [b'{"version": 7}', b""], [bytes(2**21 + 1), b""]):
            caller.socket.send_multipart(frames)
            assert caller.read()[0].failure.kind == "node"
        assert set(caller.ask(m.Inspect()).boards) == {0, 1}


def test_a_node_drops_the_sender_of_an_oversized_frame_and_goes_on(monkeypatch):
    monkeypatch.setattr("testbed.node.sockets.MAX_FRAME_BYTES", 2**16)
    with Bench() as bench:
        caller = bench.caller()
        with caller.socket.get_monitor_socket(zmq.EVENT_DISCONNECTED) as events:
            caller.send(m.Stage(), bytes(2**17))
            assert events.poll(1000 * PATIENCE_S)
            caller.socket.disable_monitor()
        assert set(bench.caller("next").ask(m.Inspect()).boards) == {0, 1}


@pytest.mark.parametrize(
    ("body", "frame", "complaint"),
    [
        (pilot(4), m.to_frame(TONE), "not on this node"),
        (pilot(0), m.to_frame(5 * TONE), "max_peak"),
        (pilot(0), m.to_frame(TONE * np.nan), "not finite"),
        (pilot(0), m.to_frame(TONE[:-1]), "has 1024 samples"),
        (pilot(0, through=True), m.to_frame(TONE), "does not hold"),
        (
            m.Measure(combs=COMBS, tx_antennas=[0], rx_antennas=[]),
            m.to_frame(TONE),
            "not on this node",
        ),
        (
            m.Measure(combs=COMBS, tx_antennas=[0], rx_antennas=receivers(1)),
            m.to_frame(0 * TONE),
            "not all zero",
        ),
        (m.Configure(settings={}), b"", "exactly this node's boards"),
        (m.Stage(), b"not an archive", "damaged"),
        (m.Use(op="activate", checksum="f00"), b"", "does not hold"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_request_is_refused_and_mutes(body, frame, complaint):
    with Bench() as bench:
        caller = bench.caller()
        caller.take()
        caller.ask(pilot(2), m.to_frame(TONE))
        assert bench.air.radiating() == [2]
        assert complaint in caller.ask(body, frame).failure.message
        assert bench.air.radiating() == []


def test_a_reply_that_would_be_too_large_is_refused():
    with Bench(on_one_node(channels=[33])) as bench:
        cluster = bench.cluster()
        with pytest.raises(NodeError, match="at most 256 MiB"):
            cluster.receive(2**20)
        assert cluster.receive(16).shape == (33, 16)


def test_a_bug_in_a_driver_mutes_and_is_reported():
    class Buggy(SimRadio):
        def capture(self, samples):
            raise ZeroDivisionError

    with Bench(radio=Buggy) as bench:
        cluster = bench.cluster()
        sound(cluster, 0)
        with pytest.raises(NodeError, match="internal error: ZeroDivisionError"):
            cluster.measure(COMBS, [0], TONE[None], receivers(2))
        assert bench.air.radiating() == []


def test_a_repeated_request_acts_once_and_a_late_one_not_at_all():
    with Bench() as bench:
        caller = bench.caller()
        caller.take()
        caller.send(m.Receive(samples=64))
        caller.send(m.Receive(samples=64), number=caller.id)
        caller.send(m.Receive(samples=64))
        first, repeat, fresh = (caller.read()[1] for _ in range(3))
        assert first == repeat != fresh
        caller.send(pilot(0), m.to_frame(TONE), number=caller.id - 1)
        assert caller.ask(m.Order(op="poll")).id == caller.id
        assert bench.air.radiating() == []


def test_boards_capture_in_parallel():
    together = threading.Barrier(3, timeout=PATIENCE_S)

    class Meeting(SimRadio):
        def capture(self, samples):
            together.wait()
            return super().capture(samples)

    with Bench(on_one_node(channels=[2, 1, 1]), Meeting) as bench:
        cluster = bench.cluster()
        sound(cluster, 0)
        heard = cluster.measure(COMBS, [0], TONE[None], receivers(1, 2, 3))
        assert heard.receivers["antenna"].tolist() == [1, 2, 3]


def test_a_board_may_be_muted_while_others_are_asked_about_gaps():
    """`look_after` mutes lost boards from their workers at any moment, as this one does."""

    class Late(SimRadio):
        @property
        def had_gap(self):
            boards.live.discard(1)
            return lambda: False

    config = on_one_node(channels=[1, 1, 1])
    air = Air(config, ManualClock())
    with closing(Boards(config, "a", lambda index: Late(air, index))) as boards:
        boards.each(lambda _, radio: None, boards.indices)
        boards.live.update(boards.indices)
        assert boards.capture(lambda board, _: board, [2]) == {2: 2}


def test_one_controller_holds_the_array_at_a_time():
    with Bench() as bench:
        first, second = bench.cluster(), bench.cluster(hold=False)
        sound(first, 1)
        with pytest.raises(NodeError, match=r"held by process \d+ on .*; stop that controller"):
            second.acquire()
        with pytest.raises(NodeError):
            second.mute()
        assert second.inspect()[0].settings.tx_gain_db[1] == -10
        assert bench.air.radiating() == [1]
        first.release()
        assert bench.air.radiating() == []
        take(second)
        sound(second, 3)
        assert bench.air.radiating() == [3]


def test_a_controller_with_other_boards_is_refused():
    with Bench() as bench:
        other = bench.config.model_copy(update={"board": on_one_node(channels=[3, 1]).board})
        with pytest.raises(InputError, match="same configuration"):
            bench.cluster(config=other)


def test_only_the_active_calibration_transmits():
    old, new = calibration(1), calibration(2)
    with Bench() as bench:
        cluster = bench.cluster()
        cluster.activate(cluster.stage(old))
        cluster.stage(new)
        with pytest.raises(NodeError, match="staged, but not active"):
            cluster.transmit(checksum(new), FOUR_TONES)
        cluster.transmit(checksum(old), FOUR_TONES)
        assert sends(bench.air, old)
        cluster.activate(checksum(new))
        assert bench.air.radiating() == []
        with pytest.raises(NodeError, match="does not hold"):
            cluster.transmit(checksum(old), FOUR_TONES)
        cluster.transmit(checksum(new), FOUR_TONES)
        assert sends(bench.air, new)


@pytest.mark.parametrize("restarts", [True, False])
def test_a_node_that_restarted_or_missed_a_commit_is_silent_until_it_has_caught_up(restarts):
    old, new = calibration(1), calibration(2)
    with Bench() as bench:
        cluster = bench.cluster()
        cluster.activate(cluster.stage(old))
        cluster.transmit(checksum(old), FOUR_TONES)
        cluster.stage(new)
        if restarts:
            bench.restart()
            with pytest.raises(NodeError, match="it has restarted"):
                cluster.transmit(checksum(old), FOUR_TONES)
        cluster.release()
        take(cluster)
        for made in (old, new):
            with pytest.raises(NodeError, match="does not hold"):
                cluster.transmit(checksum(made), FOUR_TONES)
        assert bench.air.radiating() == []
        cluster.activate(cluster.stage(new))
        cluster.transmit(checksum(new), FOUR_TONES)
        assert sends(bench.air, new)


def test_only_the_chosen_antennas_transmit_and_a_row_of_zeros_stays_muted():
    made = replace(calibration(1), tx_carrier=np.full(4, 0.01))
    with Bench(on_one_node(channels=[2, 1, 1])) as bench:
        cluster = bench.cluster()
        cluster.activate(name := cluster.stage(made))
        cluster.transmit(name, FOUR_TONES)
        cluster.transmit(name, np.array([TONE, 0 * TONE, TONE / 2]), antennas=[3, 2, 1])
        gains_db = np.concatenate([board.tx_gain_db for board in bench.air.boards])
        assert gains_db.tolist() == [-89.75, -10, -89.75, -10]
        wanted = made.apply(FOUR_TONES * [[0], [0.5], [0], [1]], cyclic=True)
        assert np.abs(on_air(bench.air) - wanted)[[1, 3]].max() < 2 / 32768
        with pytest.raises(InputError, match="4 rows of samples were given for 1 antennas"):
            cluster.transmit(name, FOUR_TONES, antennas=[0])
        with pytest.raises(InputError, match="numbered 0 to 3"):
            cluster.transmit(name, TONE[None], antennas=[4])


def test_only_the_boards_of_the_chosen_antennas_capture():
    captured = []

    class Numbered(SimRadio):
        def capture(self, samples):
            captured.append(self._board.index)
            return np.outer(self._board.antennas, np.ones(samples, np.complex64))

    with Bench(on_one_node(channels=[2, 1, 1]), Numbered) as bench:
        assert bench.cluster().receive(2, antennas=[3, 1]).tolist() == [[3, 3], [1, 1]]
        assert sorted(captured) == [0, 2]


def test_a_calibration_that_arrives_changed_is_not_accepted(monkeypatch):
    from testbed.calibration.codec import encode

    changed = encode(replace(calibration(1), max_amplitude=0.01))
    monkeypatch.setattr("testbed.node.cluster.encode", lambda _: changed)
    with Bench() as bench, pytest.raises(NodeError, match="node a read back a wrong checksum"):
        bench.cluster().stage(calibration(1))


def test_a_board_lost_while_playing_has_its_gain_lowered_when_it_returns(monkeypatch):
    monkeypatch.setattr("testbed.node.agent._RETRY_S", 0.05)
    with Bench() as bench:
        cluster, board = bench.cluster(), bench.air.boards[0]
        sound(cluster, 0)
        bench.air.inject(Fault(kind="lost_board", board=0))
        with pytest.raises(RadioError, match=r"board 0 .* does not answer"):
            cluster.mute()
        cluster.release()
        assert board.tx_gain_db[0] == -10
        with bench.air.lock:
            bench.air.faults.clear()
        wait_until(lambda: board.tx_gain_db[0] < -89)


def test_an_exception_in_the_controller_mutes():
    def fail(bench):
        with Cluster(bench.config, bench.open_radio) as cluster:
            take(cluster)
            sound(cluster, 0)
            raise KeyboardInterrupt(bench.air.radiating())

    with Bench() as bench:
        with pytest.raises(KeyboardInterrupt, match=r"\[0\]"):
            fail(bench)
        assert bench.air.radiating() == []


def test_a_poll_finds_a_reboot_and_lost_boards_are_asked_if_they_are_back():
    with Bench(on_one_node(channels=[1, 1, 1])) as bench:
        cluster = bench.cluster()
        cluster.whole = False
        bench.air.inject(Fault(kind="reboot", board=0))
        bench.air.inject(Fault(kind="lost_board", board=2, end_s=15))
        cluster.traffic()
        assert "rebooted" in str(cluster.lost[0])
        assert cluster.answering() == [0]
        bench.air.clock.sleep(16)
        assert cluster.answering() == sorted(cluster.lost) == [0, 2]
