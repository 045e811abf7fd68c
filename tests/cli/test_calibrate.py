"""`calibrate`, `status`, `history`, `rollback`, `doctor` and `off`, as a user runs them."""

import json
import os
import pty
import subprocess
import sys
from ctypes.util import find_library

import pytest

import testbed
from scripts.benchmarks.accuracy import MIXED, emulated
from testbed.cli.app import run
from testbed.config import parse_config
from testbed.sim.iiod import Emulator
from tests.tools import command, free_port, need, run_cli

PAIR = '[[board]]\nkind = "sim"\nchannels = 3\n[pilot]\nlength = 1024\n'


@pytest.fixture
def cli(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "array.toml").write_text(PAIR)

    def call(*arguments, status=0):
        code = run(list(arguments))
        out, err = capsys.readouterr()
        assert code == status, out + err
        return json.loads(out) if "--json" in arguments else out + err

    return call


def test_eight_antennas_on_mixed_boards_are_right_in_few_captures():
    need(find_library("iio"), "libiio")
    found = emulated(*MIXED, step=True)
    truth = found.truth
    assert found.unmuted == []
    assert found.captures <= 50
    assert found.check_captures <= 4
    assert found.stepped.worst_reciprocity_error_db <= -45
    assert truth.worst_nmse_db <= -50
    assert truth.worst_reciprocity_error_db <= -50
    assert truth.backoff_db.min() <= 3


def test_the_simulator_needs_no_libiio_and_a_terminal_gets_a_bar_and_a_table(tmp_path):
    (tmp_path / "iio.py").write_text("raise OSError('libiio.so.0: no such file')")
    (tmp_path / "array.toml").write_text(PAIR)
    ours, theirs = pty.openpty()
    environment = {**os.environ, "TERM": "xterm", "COLUMNS": "80"}
    with subprocess.Popen(
        command("calibrate", "array.toml"),
        cwd=tmp_path,
        stdout=theirs,
        stderr=theirs,
        env=environment,
    ) as process:
        os.close(theirs)
        shown = b""
        with pytest.raises(OSError, match="Input/output"):  # noqa: PT012 - the terminal closes
            while True:
                shown += os.read(ours, 4096)
    os.close(ours)
    assert process.returncode == 0
    for words in ("━", "NMSE", "ACLR", "±", "Committed as calibration 1"):
        assert words in shown.decode()


def test_calibrate_status_history_and_rollback(cli):
    assert "no active calibration" in cli("status", status=1)
    assert "no runs" in cli("history")
    assert "no calibration" in cli("rollback", status=2)
    first, second = (cli("calibrate", "array.toml", "--json") for _ in range(2))
    assert (first["calibration"], second["calibration"], second["exit_status"]) == (1, 2, 0)
    assert "Calibration 2" in cli("status", "array.toml")
    assert cli("rollback", "--json")["calibration"] == testbed.load_calibration("testbed-state").id
    assert cli("status", "--json")["calibration"] == 1
    assert "no earlier" in cli("rollback", status=2)
    assert "no calibration 9" in cli("rollback", "9", status=2)
    runs = cli("history", "--json")["runs"]
    assert [each["kind"] for each in runs] == ["rollback", "calibrate", "calibrate"]
    assert cli("history", "1", "--json") == first
    assert "no run 9" in cli("history", "9", status=2)


def test_status_says_when_the_configuration_has_moved_on(cli, tmp_path):
    cli("calibrate", "array.toml")
    (tmp_path / "array.toml").write_text(PAIR + '[rf]\ncarrier_hz = "2.45 GHz"\n')
    assert "with this configuration, carrier_hz" in cli("status", "array.toml", status=1)
    assert cli("status", "--json")["stale"] == ""


def test_free_running_single_antennas_show_no_phase(cli, tmp_path):
    boards = '[[board]]\nkind = "sim"\ncount = 2\n[sim]\nshared_reference = false\n'
    (tmp_path / "array.toml").write_text(boards)
    shown = cli("calibrate", "array.toml", status=3)
    assert "Phase holds only within [0] [1]" in shown
    assert "arg c" not in shown
    assert "only within [0] [1]" in (cli("report") and (tmp_path / "report.html").read_text())


def test_a_partial_calibration_exits_3_and_explains(cli, tmp_path):
    (tmp_path / "array.toml").write_text(PAIR + '[[sim.fault]]\nkind = "dead_tx"\nantenna = 1\n')
    shown = cli("calibrate", "array.toml", status=3)
    assert "Antenna 1 is excluded" in shown
    assert "TX cable" in shown
    assert "no other antenna hears it" in cli("doctor", "array.toml", status=1)


def test_boards_keep_a_calibration_until_they_reboot_or_go_off(cli, tmp_path):
    need(find_library("iio"), "libiio")
    with Emulator(parse_config({"board": [{"kind": "sim", "count": 2}]})) as emulator:
        entries = (f'[[board]]\nkind = "pluto"\nuri = "{uri}"\n' for uri in emulator.uris)
        (tmp_path / "array.toml").write_text("".join(entries))
        cli("calibrate", "array.toml")
        assert "this array is simulated" in cli("calibrate", status=2)
        (tmp_path / "other.toml").write_text(PAIR)
        assert "other boards" in cli("status", "other.toml", status=1)
        assert cli("status", "--json")["stale"] == ""
        resets = [board.phase_resets for board in emulator.air.boards]
        assert cli("doctor", "array.toml", "--json")["coherent_groups"] == [[0, 1]]
        assert "as it left them" in cli("status", "array.toml")
        assert [board.phase_resets for board in emulator.air.boards] == resets
        emulator.air.boards[1].boot()
        assert "board 1 has rebooted" in cli("status", "array.toml", status=1)
        cli("calibrate", "array.toml")
        cli("off", "array.toml")
        assert not any(board.lo_on["tx"].any() for board in emulator.air.boards)
    assert "switched off" in cli("status", status=1)


@pytest.mark.parametrize(
    ("text", "status", "words"),
    [
        (PAIR + "[rf]\ncarier_hz = 1e9\n", 2, "did you mean `carrier_hz`"),
        (PAIR + '[sim]\ncoupling_file = "nowhere.s3p"\n', 2, "nowhere.s3p"),
        (PAIR + "[rf]\ncarrier_hz = 5e9\nrx_gain_db = 70\n", 2, "rx_gain_db"),
        ('[[board]]\nkind = "ad9361"\nuri = "ip:127.0.0.1:PORT"\n', 1, "127.0.0.1"),
    ],
)
def test_bad_input_or_an_unreachable_board_is_one_line(text, status, words, tmp_path):
    (tmp_path / "array.toml").write_text(text.replace("PORT", str(free_port())))
    done = run_cli("calibrate", "array.toml", "--json", cwd=tmp_path)
    (line,) = done.stderr.splitlines()
    assert (done.returncode, json.loads(done.stdout)["exit_status"]) == (status, status)
    assert words in line


def test_loading_a_calibration_needs_no_radio(cli):
    cli("calibrate", "array.toml")
    script = (
        "import sys, numpy, testbed; cal = testbed.load_calibration('testbed-state');"
        "assert cal.apply(numpy.ones((3, 8))).shape == (3, 8);"
        "assert not {'iio', 'adi', 'zmq', 'testbed.radio'} & set(sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", script], check=False).returncode == 0
