"""The driver's streams and trigger, through libiio, judged by a radio outside the array."""

import subprocess
import sys
from ctypes.util import find_library

import numpy as np
import pytest

import testbed
from scripts.benchmarks.observer import SIGNAL, scene
from testbed.control.setup import settings
from testbed.radio import libiio
from testbed.radio.opening import open_radio
from testbed.service.opening import open_cluster
from testbed.session.timing import untriggered_boards
from testbed.sim.truth import Truth
from tests.node.bench import wait_until
from tests.timing.test_simulated import QUICK, delays
from tests.tools import need

WIRED = {"rate_hz": 30.72e6, "emulator": {}, "timing": {"trigger_board": 0}, **QUICK}


@pytest.fixture(autouse=True)
def _libiio():
    need(find_library("iio"), "libiio")


def runs_free(uri):
    """Whether plain pyadi-iio gets samples, as it cannot while the RX gate is shut."""
    sdr = libiio.load()[1].Pluto(uri)
    sdr.ctx.set_timeout(400)
    try:
        return len(sdr.rx()) > 0
    except OSError:
        return False
    finally:
        sdr.rx_destroy_buffer()


def test_two_plutos_stream_in_step_and_realign_with_no_call():
    options = {"patience_s": 20, "without": ["direct_reg_access"]}
    with scene(1, 1, rate_hz=600e3, emulator=options, timing={"check_s": 0.1}, **QUICK) as found:
        found.array.calibrate()
        found.array.transmit(found.beam(), aligned=True)
        assert abs(found.loss_db()) < 0.1
        found.inject("underflow", board=1)
        wait_until(lambda: found.array.alignment.realignments and found.array.alignment.aligned)
        assert abs(found.loss_db()) < 0.1
        assert found.array.alignment.lost_samples >= 600
    assert (found.air.radiating(), Truth(found.air).unmuted()) == ([], [])


def test_the_trigger_aligns_at_the_full_rate_and_leaves_the_boards_free():
    with scene(2, 1, **WIRED) as found:
        array = found.array
        array.calibrate()
        x = found.beam()
        array.transmit(x, aligned=True)
        assert abs(found.loss_db()) < 0.05
        array.transmit(np.tile(x, 3), aligned=True)  # other frames
        array.capture(100, aligned=True)
        assert abs(found.loss_db()) < 0.05
        assert array.alignment.method == "trigger"
        array.mute()
        assert np.abs(delays(found.uplink(aligned=True))).max() < 0.15
        assert Truth(found.air).unmuted() == []
        array.transmit(x, aligned=True)
        array.close()
        assert Truth(found.air).unmuted() == []
        assert runs_free(found.config.board[1].uri)


def test_a_board_that_was_killed_while_armed_is_freed_on_connecting():
    with scene(1, 1, **WIRED) as found:
        found.array.close()
        script = (
            "import os, signal, sys\n"
            "from testbed.config import Config\n"
            "from testbed.radio.ad9361 import Ad9361Radio\n"
            "radio = Ad9361Radio(Config.model_validate_json(sys.argv[1]).board[1], 'board 1')\n"
            "radio.configure(radio.status().settings)\n"
            "radio.arm(4096, False)\n"
            "os.kill(os.getpid(), signal.SIGKILL)\n"
        )
        subprocess.run([sys.executable, "-c", script, found.config.model_dump_json()], check=False)
        assert not runs_free(found.config.board[1].uri)
        with testbed.open_array(found.config, found.state) as array:
            assert array.capture(64).any(axis=1).all()


def test_gates_that_another_program_left_shut_are_opened():
    with scene(1, 1, **WIRED) as found:
        found.array.close()
        board = found.config.board[0]
        engine = libiio.load()[0].Context(board.uri).find_device("iio-axi-tdd-0")
        engine.find_channel("channel1", True).attrs["polarity"].value = "0"
        for state in "10":
            engine.attrs["enable"].value = state
        assert not runs_free(board.uri)
        radio = open_radio(found.config, 0)
        radio.mute()
        radio.close()
        assert runs_free(board.uri)


def test_a_missing_wire_is_named():
    with scene(1, 1, 1, sim={"unwired_boards": [2]}, **WIRED) as found:
        with pytest.raises(testbed.TestbedError, match=r"does not reach board 2; wire pin L10P"):
            found.array.capture(100, aligned=True)
        assert found.array.capture(100).any(axis=1).all()
        found.array.close()
        with open_cluster(found.config) as cluster:
            cluster.acquire()
            cluster.configure(settings(found.config, None))
            assert untriggered_boards(cluster, [0, 1, 2]) == [2]


@pytest.mark.parametrize("firmware", ["0.32", "0.38"])
def test_older_firmware_refuses_the_trigger_and_still_transmits(firmware):
    with scene(1, 1, sim={"pluto_firmware": firmware}, **WIRED) as found:
        with pytest.raises(testbed.TestbedError, match=r"firmware 0\.39"):
            found.array.capture(100, aligned=True)
        found.radio.play(np.rint(8000 * SIGNAL.view(float).reshape(1, -1, 2)).astype(np.int16))
        assert np.std(found.array.capture(4096)) > 0.01


@pytest.mark.parametrize(
    ("rate_hz", "sim", "cause"),
    [(30.72e6, {}, "streams at most 7.5 MS/s"), (1e6, {"link_rate_hz": 6e5}, "ran dry")],
)
def test_a_rate_that_the_link_cannot_carry_is_refused(rate_hz, sim, cause, monkeypatch):
    monkeypatch.setattr("testbed.session.timing.timebase.ATTEMPTS", 1)
    with scene(1, 1, rate_hz=rate_hz, emulator={}, sim=sim) as found:
        with pytest.raises(testbed.TestbedError, match=f"{cause}.*lower rf.sample_rate_hz"):
            found.array.capture(100, aligned=True)
        assert Truth(found.air).unmuted() == []


def test_one_board_aligns_at_any_rate():
    with scene(4, rate_hz=30.72e6, emulator={}) as found:
        found.array.capture(100, aligned=True)
        assert (found.array.alignment.method, found.air.radiating()) == ("one board", [])
