"""Version 1 of the boresight and of `settings.json` must open in every release. Never regenerate.

v1_boresight/ is the state folder of three simulated antennas in a line, after a boresight at 10°.
"""

import shutil
from pathlib import Path

import numpy as np

import testbed
from testbed.store.sightings import load_sighting, sighting_path

FOLDER = Path(__file__).with_name("v1_boresight")
TRUE_DEG = np.array([0, 39.90, 35.51])  # the simulator's receivers, against the first


def test_the_calibration_steers(tmp_path):
    folder = shutil.copytree(FOLDER, tmp_path / "state")
    weights = testbed.load_calibration(folder, carrier_hz=2.41e9).steering(30)
    radiated = weights * np.exp(1j * np.radians(TRUE_DEG + 90 * np.arange(3)))
    np.testing.assert_allclose(np.angle(radiated, deg=True), 0, atol=0.5)


def test_the_sighting_has_the_look_and_every_link():
    sighting = load_sighting(sighting_path(FOLDER, 2.41e9))
    assert (sighting.azimuth_deg, len(sighting.boards), len(sighting.links)) == (10, 3, 9)
    seen_deg = np.angle(sighting.response / sighting.response[0], deg=True)
    path_deg = 180 * np.sin(np.radians(10)) * np.arange(3)
    np.testing.assert_allclose(seen_deg, TRUE_DEG + path_deg, atol=0.5)
