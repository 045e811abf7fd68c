"""Version 3 of a calibration must open, whole, in every release. Never regenerate v3/.

v3/state holds a made-up calibration of four antennas with every term: neighbours' waves, crosstalk
and image filters, beside memory taps, equalisers and an excluded antenna. v3/samples.npz has what
it gave when it was written.
"""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import testbed
from testbed.base.errors import StoreError
from testbed.calibration import codec
from testbed.store import state as store

HERE = Path(__file__).parent


def test_version_3_keeps_its_checksum_and_its_samples():
    cal = testbed.load_calibration(HERE / "v3" / "state")
    with np.load(HERE / "v3" / "samples.npz") as then:
        x = then["x"]
        assert (codec.checksum(cal), cal.delay_samples) == (then["checksum"], then["delay"])
        for name in ("apply", "predistort", "correct_rx"):
            assert_allclose(getattr(cal, name)(x), then[name], rtol=0, atol=1e-6)
        assert_allclose(cal.aligned_path().run(x, cyclic=True), then["aligned"], rtol=0, atol=1e-6)


@pytest.mark.parametrize("folder", ["v1/state", "v2/run/state", "v3/state"])
def test_every_version_is_written_back_as_it_was(folder):
    file = HERE / folder / "calibrations" / "000001.npz"
    again = codec.decode(codec.encode(testbed.load_calibration(file)), "file")
    with np.load(file) as stored:
        assert codec.checksum(again).encode() == stored["checksum"].tobytes()


@pytest.mark.parametrize("activate", [True, False])
def test_a_folder_is_closed_to_version_2_once_it_holds_version_3(activate, tmp_path, monkeypatch):
    state = store.State(shutil.copytree(HERE / "v2/run/state", tmp_path / "state"))
    old, versions = state.load(), []
    for cal in (old, testbed.load_calibration(HERE / "v3" / "state"), old):
        state.commit(cal, activate)
        versions.append(json.loads((state.folder / "state.json").read_text())["version"])
    assert versions == [2, 3, 3]
    monkeypatch.setattr(store, "FORMAT_VERSION", 2)
    for use in (state.recover, lambda: state.commit(old), lambda: state.prune(1, 1)):
        with pytest.raises(StoreError, match="format 3; upgrade testbed"):
            use()
    assert state.ids() == [1, 2, 3, 4]
