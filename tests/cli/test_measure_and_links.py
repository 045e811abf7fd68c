"""`testbed measure` and `testbed links`, against the simulator's truth and scikit-rf."""

import json
from pathlib import Path

import numpy as np
import pytest
import skrf
from matplotlib.image import imread

import testbed
from scripts.benchmarks.measure import true_channels
from testbed.cli.app import run
from testbed.sim.truth import ofdm, true_aclr_db

X = ofdm(np.random.default_rng(0), 2048)
CONFIG = '[[board]]\nkind = "sim"\nchannels = 1\ncount = 3\n[sim]\nbench = "ordinary"\n'
DEAD = '[[sim.fault]]\nkind = "dead_tx"\nantenna = 1\n'
RAW = ["measure", "x.npy", "array.toml", "--uncorrected"]


@pytest.fixture(autouse=True)
def _files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("x.npy", 3000 * X)
    Path("array.toml").write_text(CONFIG)
    Path("dead.toml").write_text(CONFIG + DEAD)


def true_aclrs(x):
    with testbed.open_array("array.toml", "other") as array:
        return [true_aclr_db(y) for y in array.simulation.radiate(x)]


def test_measure_prints_and_draws(capsys):
    assert run([*RAW, "--peak", "0.7", "--antennas", "0,2"]) == 0
    lines = capsys.readouterr().out.splitlines()
    rows = {
        int(row[0]): float(row[1])
        for row in map(str.split, lines)
        if row[:1] in (["0"], ["1"], ["2"])
    }
    truth = true_aclrs(np.tile(0.7 * X, (3, 1)))
    assert rows == pytest.approx({0: truth[0], 2: truth[2]}, abs=0.3)
    assert lines[0].startswith("x.npy, uncorrected, at a peak of 0.7")
    assert imread("measure.png").std() > 0.05


def test_measure_takes_a_channel_in_hertz(capsys):
    command = [*RAW, "--peak", "0.7", "--antennas", "1", "--no-plot"]
    assert run([*command, "--channel-width-hz", "0.8MHz", "--channel-spacing-hz", "1e6"]) == 0
    lines = capsys.readouterr().out.splitlines()
    row = next(row for row in map(str.split, lines) if row[:1] == ["1"])
    with testbed.open_array("array.toml", "other") as array:
        x = np.outer([0, 0.7, 0], X)
        truth = true_channels(array.simulation, x, x, 0.2, 0.25)[0][:2, 1]
    assert [float(row[2]), float(row[4])] == pytest.approx(truth, abs=0.4)
    assert lines[0].endswith("in channels of 0.8 MHz at a spacing of 1 MHz")
    assert run([*command, "--occupancy", "0.4"]) == 0
    assert "reach past half the sample rate" in capsys.readouterr().out


def test_a_row_for_each_antenna_keeps_its_level(capsys):
    x = np.outer([0.8, 0, 0.5], X)
    np.savez("rows.npz", x=x, sample_rate_hz=1e6)
    assert run(["measure", "rows.npz", "array.toml", "--uncorrected", "--json", "--no-plot"]) == 0
    document = json.loads(capsys.readouterr().out)
    assert [row["antenna"] for row in document["antennas"]] == [0, 2]
    assert [row["aclr_db"] for row in document["antennas"]] == pytest.approx(
        true_aclrs(x)[::2], abs=0.3
    )
    assert "made for 1 MS/s" in document["warnings"][0]
    assert not Path("measure.png").exists()


def test_corrected_needs_a_calibration_and_is_not_clipped(capsys):
    command = ["measure", "x.npy", "array.toml", "--antennas", "1", "--json", "--no-plot"]
    assert run(command) == 1
    assert "Calibrate first" in capsys.readouterr().err
    with testbed.open_array("array.toml") as array:
        most = array.calibrate().max_amplitude
    assert run(command) == 0
    document = json.loads(capsys.readouterr().out)
    assert document["peak"] == pytest.approx(most)
    assert document["antennas"][0]["aclr_db"] > 58


def test_a_dead_antenna_gives_status_3_or_1(capsys):
    dead = ["measure", "x.npy", "dead.toml", "--uncorrected", "--no-plot", "--json"]
    assert run(dead) == 3
    out, err = capsys.readouterr()
    assert json.loads(out)["antennas"][1]["aclr_db"] is None
    assert "testbed: warning: antenna 1 could not be measured" in err
    assert run([*dead, "--antennas", "1"]) == 1
    assert run(["links", "dead.toml", "--no-plot"]) == 3
    assert "2 of the 6 links" in capsys.readouterr().out


def test_links_saves_what_it_prints(capsys):
    assert run(["links", "array.toml", "--out", "a.s3p", "--json"]) == 0
    document = json.loads(capsys.readouterr().out)
    saved = skrf.Network("a.s3p").s[16]
    assert np.array(document["gain_db"], float)[1:, 0] == pytest.approx(
        20 * np.log10(np.abs(saved[1:, 0])), abs=0.1
    )
    assert document["antennas"][0]["strongest"] == np.abs(saved[:, 0]).argmax()
    assert document["gain_db"][0][0] is None
    assert imread("links.png").std() > 0.05


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["links", "array.toml", "--out", "a.s4p"], ".s3p"),
        (["links", "array.toml", "--out", "nowhere/a.npz"], "folder that exists"),
        (["links", "array.toml", "--plot", "a.gif"], "--plot takes"),
        ([*RAW, "--plot", "nowhere/a.png"], "folder that exists"),
        ([*RAW, "--antennas", "3"], "from 0 to 2"),
        ([*RAW, "--antennas", "2-1"], "from 0 to 2"),
        ([*RAW, "--channel-width-hz", "4.5MHz"], "do not fit in 4 MS/s"),
        ([*RAW, "--channel-spacing-hz", "far"], "--channel-spacing-hz takes"),
        ([*RAW, "--peak", "nan"], "--peak is"),
        ([*RAW, "--input-signal", "y"], "--input-signal"),
        (["measure", "missing.npy"], "missing.npy"),
        (["measure", "zeros.npy"], "only zeros"),
        (["measure", "nan.npy"], "NaN"),
        (["measure", "two.npy"], "choose one"),
        (["measure", "real.npy"], "could be"),
    ],
)
def test_bad_usage_is_refused_before_the_array_is_opened(arguments, message, capsys):
    for name, x in {"zeros": 0 * X, "nan": X * np.nan, "two": [X, X], "real": X.real}.items():
        np.save(f"{name}.npy", x)
    assert run(arguments) == 2
    assert message in capsys.readouterr().err
    assert not Path("testbed-state").exists()
