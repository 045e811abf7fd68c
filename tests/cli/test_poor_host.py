"""Commands with a full or read-only disk, a poor terminal, or nobody reading their output."""

import errno
import json
import os
import subprocess
from contextlib import contextmanager
from ctypes.util import find_library

import pytest

from testbed.base.numbers import beside
from testbed.cli.app import run
from testbed.config import parse_config
from testbed.sim.iiod import Emulator
from testbed.store.state import State
from tests.store.disk import files_limited_to
from tests.tools import command, need

PAIR = '[[board]]\nkind = "sim"\nchannels = 2\n[pilot]\nlength = 1024\n[limits]\nhold_s = 1\n'


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "array.toml").write_text(PAIR)
    return tmp_path


@pytest.fixture
def emulator(folder):
    """One calibrated board, which another program has then left transmitting."""
    need(find_library("iio"), "libiio")
    with Emulator(parse_config({"board": [{"kind": "sim", "channels": 2}]})) as made:
        boards = PAIR.replace('"sim"', f'"ad9361"\nuri = "{made.uris[0]}"')
        (folder / "array.toml").write_text(boards)
        assert run(["calibrate", "array.toml"]) == 0
        made.air.boards[0].tx_gain_db[:] = -10
        yield made


def is_off(emulator):
    board = emulator.air.boards[0]
    return (board.tx_gain_db < -89).all() and not board.lo_on["tx"].any()


@contextmanager
def read_only(folder):
    """Permissions do not bind root, so the refusal is made here."""
    opener = os.open

    def refusing(path, flags, *rest, **more):
        if str(path).startswith(str(folder)) and flags & (os.O_WRONLY | os.O_RDWR):
            raise OSError(errno.EROFS, os.strerror(errno.EROFS))
        return opener(path, flags, *rest, **more)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(os, "open", refusing)
        yield


def test_off_mutes_when_the_state_folder_is_read_only(emulator, folder, capsys):
    with read_only(folder / "testbed-state"):
        assert run(["off", "array.toml"]) == 0
    assert is_off(emulator)
    assert "no calibration was marked stale (cannot write" in capsys.readouterr().out


def test_off_mutes_on_a_full_disk_and_status_knows(emulator, capsys):
    with files_limited_to(0):
        assert run(["off", "array.toml"]) == 0
    assert is_off(emulator)
    assert "Every board is muted" in capsys.readouterr().out
    assert run(["status"]) == 1
    assert run(["calibrate", "array.toml"]) == 0
    assert run(["status"]) == 0


def test_off_mutes_whatever_the_state_folder_is(emulator, folder):
    state = State(folder / "testbed-state")
    (folder / "file").touch()
    assert run(["off", "array.toml", "--state", "file"]) == 0
    assert is_off(emulator)
    with state.writing():
        emulator.air.boards[0].boot()
        assert run(["off", "array.toml"]) == 0
    assert is_off(emulator)
    assert state.load().stale
    (state.folder / "state.json").write_text("{")
    emulator.air.boards[0].boot()
    assert run(["off", "array.toml"]) == 0
    assert is_off(emulator)


def test_off_can_leave_the_boards_as_they_boot(emulator):
    assert run(["off", "array.toml", "--boot-settings"]) == 0
    board = emulator.air.boards[0]
    assert (board.tx_gain_db < -89).all()
    assert (board.sample_rate_hz, board.lo_on["tx"].all()) == (30.72e6, True)
    assert run(["status"]) == 1


def test_a_failed_check_is_known_on_a_full_disk(folder):
    run(["calibrate", "array.toml"])
    state = State(folder / "testbed-state")
    with files_limited_to(0), pytest.raises(Exception, match="cannot write"):
        state.mark(1, "it has drifted")
    assert "failed a check" in state.load().stale
    state.mark(1, "")
    assert state.load().stale == ""


@pytest.mark.parametrize("encoding", ["cp1252", "ascii"])
def test_a_terminal_that_is_not_utf_8_gets_the_same_table(folder, encoding):
    (folder / "array.toml").write_text(PAIR + '[calibration]\nmethod = "paper"\n')
    environment = {**os.environ, "PYTHONIOENCODING": encoding}
    done = subprocess.run(
        command("calibrate", "array.toml"), env=environment, capture_output=True, check=False
    )
    assert (done.returncode, done.stderr) == (0, b"")
    assert "1/theta1" in done.stdout.decode(encoding)


def test_the_status_is_the_calibrations_whatever_becomes_of_the_output(folder):
    reader, writer = os.pipe()
    os.close(reader)
    done = subprocess.run(command("calibrate", "array.toml"), stdout=writer, stderr=writer)
    os.close(writer)
    assert done.returncode == 0
    with open("/dev/full", "w") as full:
        for words, status in ((["rollback", "1"], 0), (["history", "--json"], 1)):
            done = subprocess.run(command(*words), stdout=full, stderr=subprocess.PIPE, text=True)
            assert done.returncode == status
            assert done.stderr == "testbed: cannot write the output: No space left on device\n"


def test_a_damaged_active_calibration_names_the_way_out(folder, capsys):
    for _ in range(2):
        run(["calibrate", "array.toml"])
    path = folder / "testbed-state/calibrations/000002.npz"
    path.chmod(0o644)
    path.write_bytes(b"half")
    assert run(["status"]) == 1
    assert "`testbed rollback`" in capsys.readouterr().err
    assert (run(["rollback"]), run(["status"])) == (0, 0)


def test_a_second_process_is_told_who_holds_the_state_folder(folder, capsys):
    with State(folder / "testbed-state").writing():
        assert run(["calibrate", "array.toml", "--json"]) == 1
    assert f"process {os.getpid()} on" in json.loads(capsys.readouterr().out)["reason"]


def test_a_full_disk_is_a_failure_and_not_bad_input(folder, capsys):
    with files_limited_to(0):
        assert run(["keygen", "rack"]) == 1


def test_gains_between_the_steps_are_told(caplog):
    board = {"kind": "sim", "channels": 2}
    parse_config({"board": [board], "rf": {"tx_gain_db": -10.25, "rx_gain_db": "auto"}})
    assert not caplog.text
    parse_config({"board": [{**board, "rx_gain_db": [20.5, 3]}], "rf": {"tx_gain_db": -10.1}})
    assert "-10.1 is used as -10\n" in caplog.text
    assert "20.5 is used as 20\n" in caplog.text


def test_a_value_just_past_a_limit_is_not_shown_as_the_limit():
    with pytest.raises(ValueError, match="6000000001 Hz is outside"):
        parse_config({"board": [{"kind": "sim", "count": 2}], "rf": {"carrier_hz": 6e9 + 1}})
    assert (beside(0.81249, 0.8124, digits=3), beside(1 / 3, 1)) == ("0.8125", "0.333333")
