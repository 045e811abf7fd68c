"""`testbed record`, judged by the `sigmf` package and the simulator's truth."""

import json
import shutil
import signal
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import sigmf

from testbed.base.clock import ManualClock
from testbed.cli.app import run
from testbed.config import Fault, load_config
from testbed.sim.air import Air
from testbed.store.reception import ReceptionWriter
from tests.report.arrays import calibrated
from tests.service.web import wait_for
from tests.tools import command

CONFIG = """
[[board]]
kind = "sim"
channels = 2
[pilot]
length = 1024
[geometry]
columns = 2
[[sim.source]]
level_dbfs = -20
offset_hz = 50e3
"""
posix = pytest.mark.skipif(sys.platform == "win32", reason="it needs POSIX limits and signals")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "array.toml").write_text(CONFIG)
    return tmp_path


def record(capsys, *options, name="run"):
    status = run(["record", "array.toml", name, "--json", *options])
    document = json.loads(capsys.readouterr().out)
    assert document["exit_status"] == status
    return document


def opened():
    recording = sigmf.fromfile("run.sigmf-meta", skip_checksum=True)
    recording.validate()
    return recording


def test_it_records_the_time_asked_for_and_says_what_made_the_samples(folder, capsys):
    calibrated(folder / "testbed-state")
    said, recording = record(capsys, "--seconds", "50 ms"), opened()
    assert (said["exit_status"], said["samples"], said["gaps"]) == (0, 200_000, 0)
    assert ["no boresight" in each for each in said["warnings"]] == [True]
    y = recording.read_samples()
    assert y.shape == (200_000, 2)
    assert np.abs(np.angle(y[1:] / y[:-1] / np.exp(2j * np.pi / 80))).max() < 0.2
    fields = recording.get_global_info()
    assert (fields["testbed_rx:origin"], fields["core:sample_rate"]) == ("simulated", 4e6)
    assert fields["testbed_rx:calibration"]["id"] == 1
    assert fields["testbed_rx:rx_gain_db"] == [20, 20]
    assert fields["testbed_rx:positions_wavelengths"] == [[0, 0, 0], [0.5, 0, 0]]


def test_a_stalled_disk_is_a_gap_of_its_own_length(capsys, monkeypatch):
    clock, write = ManualClock(), ReceptionWriter.write
    monkeypatch.setattr("testbed.service.opening.clock_for", lambda _: clock)

    def stalling(writer, block):
        write(writer, block)
        clock.sleep(20.0 * (block.index == 0))

    monkeypatch.setattr(ReceptionWriter, "write", stalling)
    said, recording = record(capsys, "--seconds", "0.04", "--datatype", "ci16_le"), opened()
    assert (said["exit_status"], said["outcome"], said["gaps"]) == (3, "partial", 1)
    assert "no calibration corrects" in said["warnings"][0]
    assert recording.get_global_field("testbed_rx:calibration") is None
    _, second = recording.get_captures()
    assert second["core:sample_start"] == 65536
    assert second["core:global_index"] - 65536 == said["lost_samples"]
    assert said["lost_samples"] == pytest.approx(20 * 4e6, rel=0.01)


@pytest.mark.parametrize(("fault_s", "outcome"), [(30, "partial"), (3600, "cut_short")])
def test_it_outlasts_a_spell_in_which_nothing_can_be_received(
    capsys, monkeypatch, fault_s, outcome
):
    clock, write = ManualClock(), ReceptionWriter.write
    air = Air(load_config(Path("array.toml")), clock)
    monkeypatch.setattr("testbed.service.opening.clock_for", lambda _: clock)
    monkeypatch.setattr("testbed.service.opening.Air", lambda *_: air)
    monkeypatch.setattr("testbed.cli.record._PAUSE_S", 60)

    def failing(writer, block):
        write(writer, block)
        if block.index == 0:
            air.inject(Fault(kind="dropped_samples", board=0, probability=1, end_s=fault_s))

    monkeypatch.setattr(ReceptionWriter, "write", failing)
    said = record(capsys, "--seconds", "0.03")
    assert (said["outcome"], opened().sample_count) == (outcome, said["samples"])
    if outcome == "partial":
        assert said["lost_samples"] >= 30 * 4e6
    else:
        assert (said["samples"], said["exit_status"]) == (65536, 1)


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("earlier", [], "earlier.sigmf-data exists; choose another name, or pass --overwrite"),
        ("earlier.sigmf-meta", [], "exists"),
        ("nowhere/run", [], "a folder that exists"),
        (".", [], "is a folder"),
        ("x" * 300, [], "cannot write"),
        ("run", ["--seconds", "0"], "above 0"),
        ("run", ["--seconds", "1e999"], "above 0"),
        ("run", ["--seconds", "soon"], "cannot read 'soon'"),
    ],
    ids=range(8),
)
def test_bad_input_is_refused_before_the_boards_are_touched(folder, capsys, name, options, message):
    (folder / "earlier.sigmf-data").write_text("precious")
    said = record(capsys, *options, name=name)
    assert said["exit_status"] == 2
    assert message in said["reason"]
    assert sorted(each.name for each in folder.iterdir()) == ["array.toml", "earlier.sigmf-data"]
    assert (folder / "earlier.sigmf-data").read_text() == "precious"


def test_a_disk_that_is_too_small_is_told_of_at_once(folder, capsys, monkeypatch):
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=640e6))
    said = record(capsys, "--seconds", "1 min")
    assert said["exit_status"] == 1
    assert "has room for 10.00 s (639.9 MB), and 60 s would take 3.8 GB" in said["reason"]
    assert not (folder / "testbed-state").exists()


@posix
def test_a_disk_that_fills_leaves_a_valid_recording(capsys):
    import resource

    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (1_500_007, before[1]))
    try:
        said = record(capsys, "--seconds", "1")
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)
    assert (said["exit_status"], said["outcome"]) == (1, "cut_short")
    assert "cannot write run.sigmf-data" in said["reason"]
    assert opened().sample_count == said["samples"] == 1_500_000 // 16


def test_ctrl_c_before_the_time_is_up_is_told_and_overwrite_replaces(folder, capsys, monkeypatch):
    (folder / "run.sigmf-meta").write_text("earlier")
    write = ReceptionWriter.write

    def interrupted(writer, block):
        write(writer, block)
        raise KeyboardInterrupt

    monkeypatch.setattr(ReceptionWriter, "write", interrupted)
    said = record(capsys, "--seconds", "1", "--overwrite")
    assert (said["exit_status"], said["reason"]) == (1, "stopped by SIGINT")
    assert opened().sample_count == 65536


@posix
def test_a_signal_is_the_ordinary_end_of_a_recording_with_no_time(folder):
    data = folder / "run.sigmf-data"
    arguments = command("record", "array.toml", "run", "--json")
    with subprocess.Popen(arguments, stdout=subprocess.PIPE) as process:
        try:
            wait_for(lambda: process.poll() is not None or (data.exists() and data.stat().st_size))
        finally:
            process.send_signal(signal.SIGTERM)
        said = json.load(process.stdout)
    assert (process.returncode, said["reason"]) == (3 if said["gaps"] else 0, "")
    assert opened().sample_count == said["samples"] > 0
