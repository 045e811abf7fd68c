"""Gains, the pilots' ceiling, muting and staleness."""

import numpy as np
import pytest

import testbed
from scripts.benchmarks.rig import rig
from testbed.sim.board import SimBoard

SHORT = {"length": 1024}


@pytest.fixture
def peaks(monkeypatch):
    """The peak of everything that antenna 0's DAC plays."""
    seen, play = [], SimBoard.play

    def observed(board, samples):
        if board.index == 0 and samples is not None and samples[0].any():
            seen.append(np.abs(samples[0]).max())
        play(board, samples)

    monkeypatch.setattr(SimBoard, "play", observed)
    return seen


def test_pilots_ramp_up_under_the_ceiling(peaks):
    with rig(1, 1, pilot={"max_peak": 0.4, **SHORT}) as bench:
        assert bench.session.calibrate().exit_status == 0
    assert peaks[0] < 0.03
    assert 0.39 < max(peaks) < 0.401
    assert np.max(peaks[1:] / np.maximum.accumulate(peaks)[:-1]) < 2.01


@pytest.mark.parametrize("coupling_db", [-3, -40])
def test_auto_gain_ranges_once_and_then_holds(coupling_db, tmp_path):
    sections = {"rf": {"rx_gain_db": "auto"}, "sim": {"neighbour_coupling_db": coupling_db}}
    with rig(2, 1, state=tmp_path, **sections) as bench:
        report = bench.session.calibrate()
        assert [found.code for found in report.findings] == ["gain"]
        assert bench.judge().worst_nmse_db <= -48
        chosen = bench.air.boards[0].rx_gain_db[0]
        assert chosen == pytest.approx(20 - 16 - coupling_db, abs=5)
    with rig(2, 1, state=tmp_path, **sections) as bench:
        assert bench.session.calibrate().findings == []
        assert bench.air.boards[0].rx_gain_db[0] == chosen


def test_too_much_tx_gain_and_too_little_signal_get_their_remedies():
    with rig(1, 1, rf={"tx_gain_db": 0}, pilot=SHORT) as bench:
        found = bench.session.calibrate().findings[0]
        assert (found.code, found.antennas) == ("overdrive", [0, 1])
    with rig(2, 1, sim={"neighbour_coupling_db": -64}, pilot=SHORT) as bench:
        assert "Raise rx_gain_db" in bench.session.calibrate().reason


def test_gains_can_differ_from_antenna_to_antenna():
    with rig(2, 1, rf={"rx_gain_db": [20, 17, 15], "tx_gain_db": [-10, -12, -14.5]}) as bench:
        assert bench.session.calibrate().exit_status == 0
        assert [g for board in bench.air.boards for g in board.rx_gain_db] == [20, 17, 15]
        assert bench.judge().worst_reciprocity_error_db <= -50


@pytest.mark.parametrize("error", [KeyboardInterrupt, ZeroDivisionError])
def test_any_exception_mutes(error):
    with rig(1, 1, pilot=SHORT) as bench:

        def progress(stage, done, total):
            if bench.air.radiating():
                raise error

        bench.session.progress = progress
        with pytest.raises(error):
            bench.session.calibrate()
        assert bench.air.radiating() == []
        assert bench.session.state.history.summaries(1)[0]["outcome"] == "interrupted"


@pytest.mark.parametrize(
    ("rf", "why"),
    [
        ({"carrier_hz": 2.45e9}, "carrier_hz"),
        ({"rx_gain_db": 15}, "rx_gain_db"),
        ({"tx_gain_db": -12}, "tx_gain_db"),
        ({}, "rebooted"),
    ],
)
def test_a_retune_a_gain_change_or_a_reboot_makes_a_calibration_stale(rf, why, tmp_path):
    with rig(1, 1, state=tmp_path, pilot=SHORT) as bench:
        bench.session.calibrate()
    with rig(1, 1, state=tmp_path, pilot=SHORT, rf=rf) as bench:
        if not rf:
            bench.inject("reboot", board=1)
        with pytest.raises(testbed.TestbedError, match=why):
            bench.session.transmit(np.full((2, 64), 0.1), False, True, print)
        assert bench.air.radiating() == []
    with pytest.warns(testbed.StaleCalibrationWarning, match=why):
        assert testbed.load_calibration(tmp_path).stale
