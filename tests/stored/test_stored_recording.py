"""Version 3 of a recording must replay in every release. Never regenerate it.

v3_recording/ comes from `testbed calibrate array.toml --record recording`.
"""

from pathlib import Path

import pytest

import testbed
from testbed.cli.app import run

SAMPLE = Path(__file__).with_name("v3_recording")


def test_version_3_replays_with_its_image_filters(tmp_path):
    assert run(["replay", str(SAMPLE / "recording"), "--out", str(tmp_path / "again")]) == 0
    with pytest.warns(testbed.StaleCalibrationWarning):
        replayed = testbed.load_calibration(tmp_path / "again")
    with testbed.open_array(SAMPLE / "array.toml", tmp_path / "state") as array:
        assert array.simulation.judge(replayed).worst_image_dbc < -55  # −42 without the filters
    assert replayed.rx_image_filter.any(axis=1).all()
