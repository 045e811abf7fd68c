"""`testbed sweep`, against the simulator's truth."""

import json
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from matplotlib.image import imread

import testbed
from scripts.benchmarks.measure import swept
from testbed.calibration.neighbours import Neighbours
from testbed.cli.app import run
from testbed.control.flows import measure
from testbed.sim.truth import Truth, ofdm
from testbed.store.state import State

X = ofdm(np.random.default_rng(0), 2048)
BOARDS = '[[board]]\nkind = "sim"\nchannels = 1\ncount = 2\n[sim]\nbench = "ordinary"\n'
SWEEP = ["sweep", "array.toml", "--waveform", "x.npy"]
ONE = [*SWEEP, "--antennas", "0", "--no-plot"]


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sweep")
    (folder / "array.toml").write_text(BOARDS)
    np.save(folder / "x.npy", 3000 * X)
    with testbed.open_array(folder / "array.toml", folder / "testbed-state") as array:
        return folder, array.calibrate(), array.simulation


@pytest.fixture(autouse=True)
def _files(made, tmp_path, monkeypatch):
    shutil.copytree(made[0], tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)


def document(capsys, *arguments, status=0):
    assert run([*arguments, "--json"]) == status
    return json.loads(capsys.readouterr().out)


def text(capsys, *arguments, status=0):
    assert run(list(arguments)) == status
    return " ".join("".join(capsys.readouterr()).split())


def assert_true(found, made, x=X, curves=2, unused_db=0.5):
    errors = swept(found, made[2], made[1], x, X)
    assert len(errors) == curves
    for margin, error, unused in errors.values():
        assert margin > 0
        assert abs(error) < 0.2
        assert unused < unused_db


def test_the_named_powers_are_true_and_the_links_are_sounded_once(made, capsys, monkeypatch):
    soundings, find = [], measure.find_observers
    monkeypatch.setattr(measure, "find_observers", lambda *a: soundings.append(1) or find(*a))
    found = document(capsys, *SWEEP, "--channel-spacing-hz", "0.9MHz")
    assert_true(found, made)
    assert len(soundings) == 1
    powers = [found[name]["highest"]["output_db"] for name in ("uncorrected", "corrected")]
    assert found["gain_db"] == pytest.approx(powers[1] - powers[0], abs=1e-3)
    assert found["gain_db"] > 2
    assert found["corrected"]["limited_by"]["figure"].startswith("aclr")
    top = found["uncorrected"]["levels"][-1]
    assert top["output_db"] < top["input_dbfs"] - 0.4  # the compression shows
    assert imread("sweep.png").std() > 0.05


def test_evm_counts_what_crest_factor_reduction_costs(made, capsys):
    limits = ["--min-aclr-db=30", "--max-evm-percent=5"]
    found = document(capsys, *SWEEP, "--uncorrected", "--no-plot", "--papr-db=7.5", *limits)
    x = testbed.reduce_crest(X, papr_db=7.5, occupancy=0.2)
    assert found["papr_db"] < 7.7
    assert_true(found, made, x / np.abs(x).max(), curves=1, unused_db=1)  # EVM rises slowly
    assert found["uncorrected"]["limited_by"]["figure"] == "evm"


def test_a_power_that_the_floor_hides_is_not_named(capsys):
    Path("array.toml").write_text(BOARDS + 'amplifier = "linear"\nnoise_dbfs = -42\n')
    out = text(capsys, *ONE, "--uncorrected", "--state", "new", "--min-aclr-db", "65", status=3)
    assert "no level was shown" in out
    assert "lost in the measurement's floor" in out
    assert " yes" not in out


def test_without_a_calibration_and_with_limits_that_are_never_exceeded(capsys):
    lax = ["--min-aclr-db", "20", "--max-evm-percent", "20"]
    out = text(capsys, "sweep", "array.toml", "--antennas", "0", *lax, "--state", "new", status=3)
    assert "no curve with correction, since no calibration holds" in out
    assert "is at least" in out
    assert "(a peak of 0.95)" in out
    assert "never exceeded" in out


def test_a_stale_calibration_is_not_used(capsys):
    Path("array.toml").write_text(BOARDS + "[rf]\ncarrier_hz = 2.42e9\n")
    found = document(capsys, *ONE, "--min-aclr-db", "20", "--max-evm-percent", "20", status=3)
    assert (found["corrected"], found["gain_db"]) == (None, None)
    assert "the calibration is stale" in found["warnings"][0]


def test_neighbours_and_the_room_that_beams_need_are_stated(made, capsys):
    bounds, gains = np.array([[-53.0, -52], [-45, -44], [-39, -38]]), np.full((2, 1), 0.1 + 0j)
    others, room = np.array([[1], [0]]), np.full(2, 1.2)
    waves = Neighbours(others, gains, 0 * gains, np.zeros(2), room, bounds, 7 - bounds)
    State(Path("testbed-state")).commit(replace(made[1], neighbours=waves, id=None).at_its_limit())
    out = text(capsys, *ONE)
    assert f"above max_amplitude, {made[1].max_amplitude / 1.2:.3g}" in out
    assert "Beams need that room" in out
    measured = text(capsys, "measure", "x.npy", "array.toml", "--antennas", "0")
    for each in (out, measured):
        assert each.count("NMSE at most -52.0 dB and ACLR at least 59.0 dB") == 1


def test_a_dead_antenna_is_left_out(capsys):
    dead = BOARDS.replace("2", "3") + '[[sim.fault]]\nkind = "dead_tx"\nantenna = 1\n'
    Path("array.toml").write_text(dead)
    raw = [*SWEEP, "--uncorrected", "--no-plot", "--state", "new", "--antennas"]
    found = document(capsys, *raw, "0-1", "--min-aclr-db", "20", status=3)
    assert (found["antennas"], found["left_out"]) == ([0], [1])
    assert "antenna 1 could not be measured" in text(capsys, *raw, "1", status=1)


def test_an_interruption_mutes(monkeypatch):
    airs, init, on = [], testbed.sim.air.Air.__init__, []
    monkeypatch.setattr("testbed.sim.air.Air.__init__", lambda s, *a: airs.append(s) or init(s, *a))

    def interrupt(*_):
        on.extend(Truth(airs[0]).unmuted())
        raise KeyboardInterrupt

    monkeypatch.setattr(measure, "align", interrupt)
    assert run(ONE)
    assert (on, Truth(airs[0]).unmuted()) == ([0], [])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--channel-width-hz", "4.5e6", "--channel-spacing-hz", "5e6"], "at least 14.5 MS/s"),
        (["--min-aclr-db", "-45"], "--min-aclr-db is above 0"),
        (["--max-evm-percent", "nan"], "--max-evm-percent"),
        (["--papr-db", "-1"], "papr_db"),
        (["--input-format", "cs16"], "--waveform"),
        (["--waveform", "missing.npy"], "missing.npy"),
        (["--plot", "a.gif"], "--plot takes"),
    ],
)
def test_bad_usage_is_refused_before_the_array_is_opened(arguments, message, capsys):
    assert message in text(capsys, "sweep", "array.toml", "--state", "new", *arguments, status=2)
    assert not Path("new").exists()
