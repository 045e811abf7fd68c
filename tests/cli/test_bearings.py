"""`testbed boresight` and `testbed bearings`, against where the simulator's sources stand."""

import io
import json
import shutil
from contextlib import redirect_stdout
from itertools import count
from pathlib import Path

import numpy as np
import pytest
from matplotlib.image import imread

from testbed.cli import Interrupted
from testbed.cli import bearings as command
from testbed.cli.app import run
from testbed.service.array import AntennaArray

BOARDS = '[[board]]\nkind = "sim"\nchannels = 1\ncount = 3\n'
ARRAY = BOARDS + "[geometry]\ncolumns = 3\n"
SOURCE = "[[sim.source]]\nlevel_dbfs = -45\noffset_hz = 1e6\nazimuth_deg = {}\n"


@pytest.fixture(scope="module")
def taken(tmp_path_factory):
    """A state folder with a boresight, the command's JSON, and the gains in a plain capture."""
    folder, seen = tmp_path_factory.mktemp("boresight"), []
    take = AntennaArray.calibrate_boresight

    def take_and_listen(array, *arguments, **options):
        calibration = take(array, *arguments, **options)
        y = array.capture(8192, aligned=True)
        seen.append(y @ y[0].conj() * np.exp(0.5j * np.pi * np.arange(3)))  # from -30°
        return calibration

    (folder / "known.toml").write_text(ARRAY + SOURCE.format(-30))
    arguments = [folder / "known.toml", "--azimuth", "-30", "--state", folder / "state", "--json"]
    with pytest.MonkeyPatch.context() as patch, redirect_stdout(io.StringIO()) as out:
        patch.setattr(AntennaArray, "calibrate_boresight", take_and_listen)
        assert run(["boresight", *map(str, arguments)]) == 0
    return folder / "state", json.loads(out.getvalue()), seen[0]


@pytest.fixture(autouse=True)
def _files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("array.toml").write_text(ARRAY + SOURCE.format(30))
    Path("nowhere.toml").write_text(BOARDS)


@pytest.fixture
def _stored(taken):
    shutil.copytree(taken[0], "testbed-state")


def test_the_boresight_gives_each_receivers_gain_and_phase(taken):
    _, document, seen = taken
    gains, phases = ([row[k] for row in document["antennas"]] for k in ("gain_db", "phase_deg"))
    assert np.angle(seen / np.exp(1j * np.radians(phases)), deg=True) == pytest.approx(0, abs=2)
    assert np.diff(gains) == pytest.approx(np.diff(20 * np.log10(abs(seen))), abs=0.3)
    assert "taken at -30°" in document["notes"][0]


@pytest.mark.usefixtures("_stored")
def test_a_new_process_finds_the_source_and_draws_it(capsys):
    assert run(["bearings", "array.toml", "--band", "-0.5MHz,1.5e6"]) == 0
    lines = capsys.readouterr().out.splitlines()
    assert float(lines[2].split("°")[0]) == pytest.approx(30, abs=1)
    top, axis, labels = lines[4], lines[12], lines[13]
    assert top[axis.index("^")] == "#"
    assert axis.index("^") - labels.index(" 30") in (1, 2)
    assert imread("bearings.png").std() > 0.05


@pytest.mark.usefixtures("_stored")
def test_a_watch_tells_each_look_and_outlasts_its_source(capsys, monkeypatch):
    numbers, find = count(), AntennaArray.bearings

    def move_and_find(array, *arguments, **options):
        array.simulation.clear_sources()
        if (number := next(numbers)) == 4:
            raise Interrupted("SIGINT")
        if number in (0, 3):
            array.simulation.add_source(azimuth_deg=10 * number, level_dbfs=-45)
        return find(array, *arguments, **options)

    monkeypatch.setattr(AntennaArray, "bearings", move_and_find)
    monkeypatch.setattr(command, "_LOOK_S", 0)
    assert run(["bearings", "array.toml", "--watch", "--json", "--plot", "watch.svg"]) == 0
    out, err = capsys.readouterr()
    looks = [json.loads(line) for line in out.splitlines()]
    found = [[round(each["azimuth_deg"]) for each in look["sources"]] for look in looks]
    assert found == [[0], [], [], [30]]
    assert "no steady signal" in looks[1]["reason"]
    assert err.count("no steady signal") == 1
    assert "too few signals" in Path("watch.svg").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("arguments", "status", "why"),
    [
        ("bearings array.toml", 1, "there is no boresight"),
        ("bearings nowhere.toml", 2, "add [geometry]"),
        ("boresight nowhere.toml", 2, "add [geometry]"),
        ("bearings array.toml --sources 3", 2, "at least 4 antennas"),
        ("bearings array.toml --band 5", 2, "--band takes two"),
        ("bearings array.toml --band 0,9MHz", 2, "within ±2000000 Hz"),
        ("bearings array.toml --plot x.doc", 2, "--plot takes"),
        ("bearings array.toml --user 0", 2, "it has 0"),
        ("boresight array.toml --azimuth nan", 2, "--azimuth takes"),
        ("boresight array.toml --elevation 91", 2, "--elevation takes"),
    ],
)
def test_refusals_come_before_any_calibration(arguments, status, why, capsys, monkeypatch):
    monkeypatch.delattr(AntennaArray, "calibrate")
    assert run(arguments.split()) == status
    assert why in capsys.readouterr().err
