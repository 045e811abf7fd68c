"""Calibrations and exports as each version wrote them give the same samples. Never regenerate them.

Each folder has two made-up calibrations, their exports, and in samples.npz what that version's
`apply` and fixed-point model made of some noise. v1_export was written by the first release.
"""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from llvmlite.binding import get_host_cpu_features
from numpy.testing import assert_allclose, assert_array_equal

from testbed.calibration import codec
from testbed.store.firmware import Layout, export, read_export, run_datapath
from tests.store.test_firmware_datapath import icarus

STORED = Path(__file__).parents[1] / "stored"
KINDS = ["memoryless", "memory"]


@pytest.fixture(params=["v1_export", "v2/export"])
def stored(request, tmp_path):
    folder = shutil.copytree(STORED / request.param, tmp_path / "stored")
    with np.load(folder / "samples.npz") as samples:
        return folder, dict(samples)


def calibration(folder, kind):
    return codec.decode((folder / f"{kind}.npz").read_bytes(), kind)


@pytest.mark.parametrize("kind", KINDS)
def test_a_calibration_keeps_its_checksum_and_its_samples(stored, kind):
    folder, samples = stored
    cal, manifest = calibration(folder, kind), (folder / kind / "manifest.json").read_text()
    assert codec.checksum(cal) == json.loads(manifest)["calibration"]["checksum"]
    fused = get_host_cpu_features().get("fma")  # as on the processor that made the samples
    assert_allclose(cal.apply(samples["x"]), samples[kind], rtol=0, atol=0 if fused else 1e-6)


@pytest.mark.parametrize("name", ["npz", "mat", "csv", "header", "memh", "coe"])
def test_each_format_of_an_export_gives_its_samples(stored, name):
    folder, samples = stored
    path = folder / "memoryless/manifest.json"
    manifest = json.loads(path.read_text())
    path.write_text(json.dumps({**manifest, "formats": {name: manifest["formats"][name]}}))
    assert_array_equal(run_datapath(read_export(path.parent), samples["words"]), samples["dac"])


def test_the_verilog_gives_an_exports_samples(stored):
    folder, samples = stored
    image = read_export(folder / "memoryless")
    for correct_iq in {1, int(image.offsets.any())}:
        options = {"LAGS": image.coefficients.shape[1], "CORRECT_IQ": correct_iq}
        found = icarus(folder / "memoryless", image.layout, samples["words"], 1, **options)
        assert_array_equal(found, samples["dac"][1])


@pytest.mark.parametrize("kind", KINDS)
def test_a_new_export_replaces_a_stored_one_with_the_same_numbers(stored, kind):
    folder, _ = stored
    old = read_export(folder / kind)
    new = export(calibration(folder, kind), folder / kind, layout=Layout(old.layout.depth)).image
    for name in ("coefficients", "taps", "luts", "ceilings", "tx_images", "offsets"):
        assert_array_equal(getattr(new, name), getattr(old, name), strict=True)
