"""Ctrl-Break and a closed console mute the array, and a closed pipe is no failure."""

import errno
import io
import json
import os
import signal
import subprocess
import sys
import time
from contextlib import contextmanager
from ctypes.util import find_library
from pathlib import Path
from types import SimpleNamespace

import pytest

from testbed.base import clock
from testbed.cli import streams
from testbed.config import parse_config
from testbed.sim.iiod import Emulator
from tests.platforms.systems import pretend
from tests.tools import need

SIGBREAK = signal.SIGUSR1  # in console.py


@contextmanager
def on_air(folder, waiting_s):
    """The script, and whether the gains are down. A mere lost connection would leave them up."""
    need(find_library("iio"), "libiio")
    with Emulator(parse_config({"board": [{"kind": "sim", "channels": 2}]})) as emulator:
        config = json.dumps({"board": [{"kind": "ad9361", "uri": emulator.uris[0]}]})
        with subprocess.Popen(
            [sys.executable, "-m", "tests.platforms.console", config, str(waiting_s)],
            cwd=folder,
            env=os.environ | {"PYTHONPATH": str(Path(__file__).parents[2])},
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
        ) as script:
            try:
                assert script.stdout.readline() == b"on air\n"
                assert (emulator.air.boards[0].tx_gain_db > -89).all()
                yield script, lambda: (emulator.air.boards[0].tx_gain_db == -89.75).all()
            finally:
                script.kill()


def test_a_closed_console_lets_the_script_unwind(tmp_path):
    with on_air(tmp_path, 0.05) as (script, muted):
        script.stdin.close()
        assert (script.wait(25), script.stdout.read()) == (128 + SIGBREAK, b"unwound\n")
        assert muted()


def test_a_closed_console_mutes_a_script_that_sleeps_through_it(tmp_path):
    with on_air(tmp_path, 3600) as (script, muted):
        time.sleep(0.1)  # for it to fall asleep
        script.stdin.close()
        deadline_s = time.monotonic() + 25
        while not muted() and script.poll() is None and time.monotonic() < deadline_s:
            time.sleep(0.01)
        assert muted()


def test_a_long_sleep_lets_signals_in_four_times_a_second(monkeypatch):
    steps = []
    times = SimpleNamespace(sleep=steps.append, perf_counter=lambda: sum(steps))
    monkeypatch.setattr(clock, "time", times)
    clock.WallClock().sleep(10.1)
    assert (max(steps), sum(steps)) == (0.25, pytest.approx(10.1))


@pytest.mark.parametrize(
    ("platform", "number", "lost"),
    [("win32", errno.EINVAL, False), ("win32", errno.ENOSPC, True), ("linux", errno.EINVAL, True)],
)
def test_a_reader_that_has_left_is_no_failure(platform, number, lost, monkeypatch):
    class Refusing(io.BytesIO):
        def write(self, data):
            raise OSError(number, os.strerror(number))

    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(Refusing(), write_through=True))
    monkeypatch.setattr(sys, "stderr", io.StringIO())
    streams.protect()
    pretend(monkeypatch, platform, streams)
    print("a table")
    assert bool(streams.lost_output()) == lost
