"""Commands and `open_array` on emulated boards that differ from stock."""

import json
from contextlib import ExitStack, closing
from ctypes.util import find_library
from pathlib import Path

import numpy as np
import pytest
import tomli_w

import testbed
from testbed.base.clock import ManualClock
from testbed.cli.app import run
from testbed.config import Fault, parse_config
from testbed.radio import power_save
from testbed.radio.opening import open_radio
from testbed.service import opening
from testbed.service.daemon import Daemon
from testbed.sim.iiod import Emulator
from testbed.sim.truth import Truth
from tests.radio.bench import settings
from tests.tools import need

QUICK = {
    "rf": {"rx_gain_db": 20},
    "pilot": {"length": 1024},
    "calibration": {"seed": 1, "separate_antennas": False},
}


@pytest.fixture
def desk(tmp_path, monkeypatch):
    """Serves boards of these sizes, and writes the way to them in desk.toml."""
    need(find_library("iio"), "libiio")
    monkeypatch.chdir(tmp_path)
    clock = ManualClock()
    monkeypatch.setattr(power_save, "WATCH_S", 0.0)
    monkeypatch.setattr(opening, "WallClock", lambda: clock)

    def serve(sizes, *quirks):
        boards = [{"kind": "sim", "channels": size} for size in sizes]
        config = parse_config({"board": boards, "sim": {"quirk": quirks}, **QUICK})
        emulator = stack.enter_context(Emulator(config, clock))
        write([(board.kind, board.uri) for board in emulator.config.board])
        return emulator

    with ExitStack() as stack:
        yield serve


def write(boards):
    entries = [{"kind": kind, "uri": uri} for kind, uri in boards]
    Path("desk.toml").write_text(tomli_w.dumps({"board": entries, **QUICK}))


@pytest.fixture
def cli(capsys):
    def call(*arguments, status=0):
        code = run([*arguments, "desk.toml"])
        out, err = capsys.readouterr()
        assert code == status, out + err
        return json.loads(out) if "--json" in arguments else " ".join((out + err).split())

    return call


def test_an_lo_that_was_powered_down_leaves_the_calibration_stale(desk, cli):
    emulator, lo = desk([1, 1]), ["OUTPUT", "altvoltage1", "powerdown"]
    cli("calibrate")
    assert cli("status", "--json")["stale"] == ""
    for down in "10":  # powering it up again draws a new phase
        emulator.boards[1].write("ad9361-phy", lo, down)
        assert "STALE: board 1 has rebooted or been switched off, or an LO" in cli(
            "status", status=1
        )


def test_without_a_dds_the_air_proves_the_phases(desk, cli):
    emulator, x = desk([1, 1], {"kind": "no_dds"}), np.full((2, 64), 0.1)
    cli("calibrate")
    assert "phases of boards 0-1 are not proved" in cli("status")
    with testbed.open_array("desk.toml") as array:
        array.transmit(x)
        assert (array.report["kind"], array.calibration.id) == ("check", 1)
        assert Truth(emulator.air).judge(array.calibration).worst_reciprocity_error_db < -40

    emulator.air.boards[1].jump(1.0, 0.0)  # as if another program had retuned it and tuned it back
    with testbed.open_array("desk.toml") as array:
        with pytest.raises(testbed.TestbedError, match="stale"):
            array.transmit(x)
        assert emulator.air.radiating() == []
    with opening.open_session(emulator.config, Path("testbed-state")) as session:
        (daemon := Daemon(session)).step()
        assert (daemon.status.state, session.report.kind) == ("locked", "update")
        assert Truth(emulator.air).judge(session.active).worst_reciprocity_error_db < -40
    assert cli("status", "--json")["unmarked_boards"] == [0, 1]

    emulator.air.inject(Fault(kind="reboot", board=0))
    with testbed.open_array("desk.toml") as array:  # which sets it up as it was
        assert "board 0 has rebooted" in array.calibration.stale
    assert "STALE: board 0 has rebooted" in cli("status", status=1)


def test_boards_with_one_serial_are_told_apart_by_uri(desk, cli):
    emulator = desk([1, 1], {"kind": "same_serial"})
    for command in (["doctor", "--passive"], ["calibrate"]):
        assert "info: Boards 0-1 have one serial, so they are told apart" in cli(*command)
    cli("status")
    write([("pluto", uri) for uri in emulator.uris[::-1]])
    assert "board 0 has another URI" in cli("status", status=1)


def test_two_uris_of_one_board_are_refused(desk, cli):
    emulator = desk([1, 1])
    uri = emulator.uris[0]
    with closing(open_radio(emulator.config, 0)) as radio:
        radio.configure(settings(1))
    write([("pluto", uri), ("pluto", uri.replace("127.0.0.1", "localhost"))])
    assert "two URIs reach one board" in cli("doctor", "--passive", status=1)
    assert "two URIs reach one board" in cli("calibrate", status=2)


def test_one_board_that_exchanges_its_tx_ports_commits_nothing(desk, cli):
    desk([2], {"kind": "exchanges_tx"})
    assert "TX ports of antennas 0 and 1" in cli("calibrate", status=1)
    assert "no active calibration" in cli("status", status=1)


def test_among_several_it_is_left_out(desk, cli):
    emulator = desk([2, 2, 1], {"kind": "exchanges_tx", "board": 1})
    report = cli("calibrate", "--json", status=3)
    errors = [(f["code"], f["antennas"]) for f in report["findings"] if f["severity"] == "error"]
    assert errors == [("exchanged_tx", [2]), ("exchanged_tx", [3])]
    calibration = testbed.load_calibration("testbed-state")
    assert calibration.excluded == [2, 3]
    assert Truth(emulator.air).judge(calibration).worst_reciprocity_error_db < -35


def test_one_antenna_is_pointed_to_fit(desk, cli):
    write([("pluto", "ip:127.0.0.1:1")])
    said = cli("calibrate", status=2)
    assert "loopback cable" in said
    assert "`testbed fit`" in said
