"""Separate antennas and crossed cables where no loop of links shows them, but the room does."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import testbed
from scripts.benchmarks.rig import rig
from testbed.cli.app import run
from testbed.control.decide.wiring import excess
from testbed.control.estimate.multipath import Track, compare
from testbed.control.thresholds import MULTIPATH_SHARE

APART = {"bench": "ordinary", "separate_antennas": True}
SHORT = {"length": 1024}
NOISE = 3e-4


def observed(seed, forward, back, switch_s=0.0):
    """48 captures about 60 ms apart, of two functions of time in nepers."""
    rng = np.random.default_rng(seed)
    way = np.repeat(np.arange(48) % 2, rng.integers(2, 5, 48))[:48] == 0
    time_s = np.cumsum(0.06 + switch_s * (way != np.roll(way, 1))) + rng.uniform(0, 0.02, 48)
    size = np.where(way, forward(time_s) - 2, back(time_s) - 3) + rng.normal(0, NOISE, 48)
    return compare(Track(time_s, way, size, np.full(48, NOISE**2)))


def two_paths(found):
    return excess(found, MULTIPATH_SHARE) > 1


def echo(size, hertz, turn=0.0):
    return lambda time_s: np.log(np.abs(1 + size * np.exp(2j * np.pi * (hertz * time_s + turn))))


@given(st.integers(0, 999), st.floats(0, 0.1), st.floats(0, 40), st.floats(-0.01, 0.01))
def test_one_path_never_differs_however_multipath_varies_or_a_chain_warms(seed, size, hertz, droop):
    room = echo(size, hertz, seed / 1000)
    found = observed(seed, lambda time_s: room(time_s) + droop * np.exp(-time_s / 5), room)
    assert not found or not two_paths(found)


@pytest.mark.parametrize("hertz", [0.7, 1, 1.5])
def test_one_path_does_not_differ_on_a_host_that_is_slow_to_change_the_direction(hertz):
    found = [observed(seed, *2 * [echo(0.03, hertz)], switch_s=0.1) for seed in range(30)]
    found = list(filter(None, found))
    assert len(found) >= 25
    assert not any(map(two_paths, found))


def test_two_paths_part_by_the_rms_of_their_echoes():
    found = [observed(seed, echo(0.01, 0.9), echo(0.01, 0.6, seed / 20)) for seed in range(20)]
    found = list(filter(None, found))
    assert len(found) >= 15
    assert all(map(two_paths, found))
    assert np.mean([each.apart for each in found]) == pytest.approx(0.01, rel=0.3)


def calibrate(*channels, record=None, fault=None, **sections):
    with rig(*channels, pilot=SHORT, **sections) as bench:
        if fault:
            bench.inject_at(*fault[:2], **fault[2])
        report = bench.session.calibrate(record)
        assert bench.air.radiating() == []
        return report, {found.code for found in report.findings}, bench


@pytest.mark.parametrize("channels", [(1, 1), (2,)])
def test_a_pair_with_separate_antennas_gets_no_reciprocity(channels, tmp_path):
    report, codes, _ = calibrate(*channels, record=tmp_path / "run", sim=APART)
    assert (report.exit_status, report.excluded, report.coherent_groups) == (3, [], [[0], [1]])
    assert {"two_paths", "not_reciprocal"} <= codes
    assert run(["replay", str(tmp_path / "run"), "--out", str(tmp_path / "out")]) == 3
    with pytest.warns(testbed.StaleCalibrationWarning):
        assert not testbed.load_calibration(tmp_path / "out").reciprocal


def test_one_board_is_tracked_though_its_link_is_near_the_leakage_that_is_assumed():
    assumed = {"board_leakage_db": -42}
    assert "two_paths" in calibrate(2, sim=APART, calibration=assumed)[1]
    leaky = {"bench": "ordinary", "board_leakage_db": -36, "room_db": -50}
    assert "two_paths" not in calibrate(2, sim=leaky, calibration=assumed)[1]


def test_a_pair_with_crossed_cables_gets_no_reciprocity():
    crossed = {"bench": "ordinary", "fault": [{"kind": "swapped_tx", "antennas": [0, 1]}]}
    report, codes, _ = calibrate(1, 1, sim=crossed)
    assert report.exit_status == 3
    assert "two_paths" in codes


def test_a_step_in_gain_during_the_tracking_is_not_taken_for_two_paths():
    step = "room", 24, {"kind": "dead_rx", "antenna": 1, "level_db": -1}
    report, codes, _ = calibrate(1, 1, fault=step, sim={"bench": "ordinary"})
    assert report.exit_status == 0
    assert "two_paths" not in codes


@pytest.mark.parametrize(
    "sections",
    [
        {"sim": APART | {"room_db": "off"}},
        {"sim": {"bench": "ordinary"}, "calibration": {"separate_antennas": False}},
    ],
    ids=["a still room", "the user's word"],
)
def test_a_pair_that_nothing_checks_is_said_to_be_unchecked(sections):
    report, codes, _ = calibrate(1, 1, **sections)
    assert report.exit_status == 0
    assert "unchecked" in codes


@pytest.mark.parametrize(
    ("sim", "reciprocal"), [(APART | {"room_db": "off"}, False), ({"bench": "ordinary"}, True)]
)
def test_what_multipath_showed_stands_until_it_shows_otherwise(sim, reciprocal, tmp_path):
    assert "two_paths" in calibrate(1, 1, sim=APART, state=tmp_path)[1]
    for _ in range(2):
        report, codes, _ = calibrate(1, 1, sim=sim, state=tmp_path)
        assert (report.exit_status == 0, "two_paths" not in codes) == (reciprocal, reciprocal)


@pytest.mark.parametrize("separate", [False, True])
def test_on_slow_links_a_pair_sends_at_once_and_still_shows_its_wiring(separate):
    sim = {"bench": "ordinary", "capture_delay_s": 1, "separate_antennas": separate}
    report, codes, _ = calibrate(1, 1, sim=sim)
    assert (report.exit_status, "two_paths" in codes) == (3 * separate, separate)
