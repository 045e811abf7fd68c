"""What an export says of the terms that it cannot hold, judged by closed forms and by samples."""

import json
from dataclasses import replace

import numpy as np
import pytest

from testbed.calibration.neighbours import Neighbours
from testbed.cli.app import run
from testbed.store.firmware import chain_by_chain, export, read_export, run_datapath
from testbed.store.state import State
from tests.calibration.samples import IMPAIRED, calibration, noise

# Antenna 2 is excluded, so none of its figures may show.
NMSE_DB = np.array([[-55, -54, 0, -56], [-45, -44, 0, -46], [-38, -36.94, 0, -39]])
WAVES = Neighbours(
    antennas=np.array([[1], [3], [1], [-1]]),
    gains=np.array([[0.1], [0.1j], [0.1], [0]]),
    slopes=np.zeros((4, 1), complex),
    delays=np.zeros(4),
    room=np.ones(4),
    nmse_db=NMSE_DB,
    aclr_db=7 - NMSE_DB,
)
CROSSTALK = {"tx_crosstalk": np.array([0.01, 0.003j, 0.3, 0]), "partners": np.array([1, 0, 3, -1])}
# The response of a (1, 0, −1) filter is 2 sin 2πf, which is highest at the edge of the band.
IMAGE = {"tx_image_filter": np.outer([0.001, 0.01j, 0.3, 0], [1, 0, -1])}


def uncorrected(folder, **terms):
    return export(calibration(**terms), folder).manifest["uncorrected"]


def test_each_term_has_its_figure(tmp_path):
    nothing = {"waves": None, "crosstalk_dbc": None, "image_dbc": None}
    assert uncorrected(tmp_path) == nothing
    waves = {"nmse_db": -36.9, "aclr_db": 43.9}
    assert uncorrected(tmp_path, neighbours=WAVES) == nothing | {"waves": waves}
    edge_db = 20 * np.log10(0.02 * np.sin(2 * np.pi * 0.1))
    assert 0 <= uncorrected(tmp_path, **IMAGE)["image_dbc"] - edge_db < 0.1
    drive = np.abs(calibration().apply(np.full((4, 1), 1e-3)))[:, 0]
    leak_db = 20 * np.log10(max(0.01 * drive[1] / drive[0], 0.003 * drive[0] / drive[1]))
    assert uncorrected(tmp_path, **CROSSTALK)["crosstalk_dbc"] == pytest.approx(leak_db, abs=0.5)


def test_the_nmse_counts_all_that_is_left(tmp_path):
    quiet = replace(WAVES, nmse_db=NMSE_DB - 60, aclr_db=np.full((3, 4), np.nan))
    found = uncorrected(tmp_path, neighbours=quiet, **IMAGE)["waves"]
    mean_db = 10 * np.log10(0.02**2 / 2 * (1 - np.sinc(0.4)))  # of sin² over the band
    assert found == {"nmse_db": pytest.approx(mean_db, abs=0.2), "aclr_db": None}
    found = uncorrected(tmp_path, neighbours=quiet, **CROSSTALK)
    assert found["waves"]["nmse_db"] == pytest.approx(found["crosstalk_dbc"], abs=0.11)


def test_the_numbers_are_those_of_each_chain_alone(tmp_path):
    plain = calibration(**IMPAIRED)
    whole = calibration(neighbours=WAVES, **IMPAIRED, **CROSSTALK, **IMAGE)
    before, after = (export(c, tmp_path / name) for name, c in (("a", plain), ("b", whole)))
    assert (after.manifest["version"], after.manifest["datapath"]) == (
        2,
        before.manifest["datapath"],
    )
    image = read_export(tmp_path / "b")
    x = 0.15 * whole.max_amplitude * noise(np.random.default_rng(0), 4, 500)
    words = np.rint(32768 * (x / image.input_scale).view(float).reshape(4, -1, 2)).astype(int)
    dac = run_datapath(image, words) @ [1, 1j] / 32768
    assert np.abs(dac - chain_by_chain(whole).apply(x)).max() < 2e-4
    assert np.abs(dac - whole.apply(x)).max() > 2e-3


@pytest.mark.parametrize("options", [[], ["--json"]])
def test_the_command_and_the_files_say_so(tmp_path, capsys, options):
    State(tmp_path / "state").commit(calibration(neighbours=WAVES, **CROSSTALK, **IMAGE))
    out = tmp_path / "out"
    assert run(["export", str(out), "--state", str(tmp_path / "state"), *options]) == 0
    manifest = json.loads((out / "manifest.json").read_text())
    texts = capsys.readouterr().err, manifest["notice"], (out / "testbed_luts.h").read_text()
    for text in texts:
        for words in ("neighbours' waves", "ACLR at least 43.9 dB", "crosstalk", "-38.5 dBc"):
            assert words in text
