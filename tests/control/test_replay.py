import json
import shutil

import pytest
from sigmf import sigmffile

import testbed
from scripts.benchmarks.rig import rig
from testbed.cli.app import run
from testbed.sim.truth import Truth


@pytest.fixture(scope="module")
def recorded(tmp_path_factory):
    folder = tmp_path_factory.mktemp("run") / "recording"
    fault = {"kind": "dead_tx", "antenna": 4}
    with rig(2, 2, 1, sim={"amplifier": "cubic", "fault": [fault]}) as bench:
        assert bench.session.calibrate(folder).excluded == [4]
    return folder, Truth(bench.air)


def replay(folder, out, *options, status=3):
    assert run(["replay", str(folder), "--out", str(out), *options]) == status
    with pytest.warns(testbed.StaleCalibrationWarning, match="recording"):
        return testbed.load_calibration(out)


def test_the_sigmf_library_validates_every_file(recorded):
    paths = list(recorded[0].glob("*.sigmf-meta"))
    assert len(paths) >= 3
    for path in paths:
        sigmffile.fromfile(str(path)).validate()


@pytest.mark.parametrize(
    ("method", "level_db"),
    [("default", -50), ("gmm", -50), ("EM", -50), ("ml", -50), ("paper", -40)],
)
def test_every_method_solves_a_recording(recorded, method, level_db, tmp_path):
    calibration = replay(recorded[0], tmp_path / "out", "--method", method)
    truth = recorded[1].judge(calibration)
    assert calibration.excluded == [4]
    assert max(truth.worst_nmse_db, truth.worst_reciprocity_error_db) <= level_db


@pytest.mark.parametrize("ripple", [{}, {"ripple_db": 1, "ripple_deg": 10, "seed": 22}])
def test_memory_is_recovered_from_a_recording(tmp_path, ripple):
    with rig(2, 1, sim={"amplifier": "gan_memory", "shared_reference": False, **ripple}) as bench:
        report = bench.session.calibrate(tmp_path / "recording")
    truth = Truth(bench.air).judge(replay(tmp_path / "recording", tmp_path / "out"))
    assert truth.worst_aclr_db >= 55
    assert truth.worst_reciprocity_error_db <= -45
    # Between the boards, 69 kHz of offset slides the band along the receivers' ripple.
    assert truth.magnitude_error_db[2] <= (
        report.antennas[2].reciprocity_error.db if ripple else -45
    )
    assert any("slides the band" in found.message for found in report.findings) == bool(ripple)


def test_a_recording_of_one_board_keeps_its_chains_delays(tmp_path):
    with rig(2, sim={"seed": 1}, pilot={"length": 1024}) as bench:
        bench.session.calibrate(tmp_path / "recording")
    truth = Truth(bench.air).judge(replay(tmp_path / "recording", tmp_path / "out", status=0))
    assert truth.worst_reciprocity_delay_error_db <= -50


def flip_a_sample(folder):
    path = next(folder.glob("*raw.sigmf-data"))
    path.write_bytes(b"\x01\x02" + path.read_bytes()[2:])


def shorten_a_filter(folder):
    document = json.loads((folder / "outcome.json").read_text())
    document["tx_image_filter"] = [[[0, 0]] * 2] * 5
    (folder / "outcome.json").write_text(json.dumps(document))


def claim_a_newer_format(folder):
    path = next(folder.glob("*raw.sigmf-meta"))
    document = json.loads(path.read_text())
    document["global"]["testbed:version"] = 4
    path.write_text(json.dumps(document))


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (flip_a_sample, "damaged"),
        (shorten_a_filter, "odd number of taps"),
        (claim_a_newer_format, "upgrade"),
        (lambda folder: next(folder.glob("*linearised.sigmf-data")).unlink(), "damaged"),
        (lambda folder: next(folder.glob("*raw.sigmf-meta")).write_text("{"), "damaged"),
        (shutil.rmtree, "not a whole recording"),
    ],
)
def test_a_spoilt_recording_is_refused_in_one_line(recorded, spoil, words, tmp_path, capsys):
    spoil(shutil.copytree(recorded[0], tmp_path / "copy"))
    assert run(["replay", str(tmp_path / "copy")]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert words in line


def test_nothing_is_overwritten(recorded, tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    assert run(["replay", str(recorded[0]), "--out", str(tmp_path)]) == 2
    assert run(["calibrate", "--record", str(tmp_path), "--state", str(tmp_path / "state")]) == 2
    assert (tmp_path / "notes.txt").read_text() == "mine"
