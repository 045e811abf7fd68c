"""`array.tune`: other carriers and gains, and the way back to a calibration, against the truth."""

import shutil

import numpy as np
import pytest

import testbed
from scripts.benchmarks.tune import Trip, flattery_db
from testbed.base.errors import CalibrationError, InputError
from testbed.config import parse_config
from testbed.config.tuning import tuned
from testbed.control.report import Report

HOME, AWAY = 2.41e9, 2.6e9
CONFIG = {
    "board": [{"kind": "sim", "count": 4}],
    "pilot": {"length": 1024},
    "sim": {"bench": "ordinary"},
}


@pytest.fixture(scope="module")
def master(tmp_path_factory):
    folder = tmp_path_factory.mktemp("state")
    with testbed.open_array(CONFIG, folder) as array:
        return folder, array.calibrate(), Report.model_validate(array.report)


@pytest.fixture
def array(master, tmp_path):
    shutil.copytree(master[0], tmp_path, dirs_exist_ok=True)
    with testbed.open_array(CONFIG, tmp_path) as array:
        yield array
        assert array.simulation.unmuted() == []


def boards(array):
    return array.simulation._air.boards


def resets(array):
    return [board.phase_resets for board in boards(array)]


def whole_runs(array, monkeypatch):
    """The reasons for the whole calibrations that are asked for, none of which is made."""
    reasons = []
    monkeypatch.setattr(array._session, "calibrate", lambda because: reasons.append(because))
    return reasons


def test_coming_back_renews_the_phases_in_a_quarter_of_the_slots(array, master):
    _, first, whole = master
    assert array.tune("2.6 GHz") is None
    assert array.links().frequencies_hz.mean() == pytest.approx(AWAY)
    with pytest.raises(CalibrationError, match="carrier_hz of board 0 has changed"):
        array.transmit(np.zeros((4, 64)))

    back = array.tune(HOME)
    report, truth = Report.model_validate(array.report), array.simulation.judge(back)
    assert array.simulation.judge(first).worst_reciprocity_error_db > -10
    assert (back.id, back.stale, report.kind, report.luts_from) == (2, "", "update", 1)
    assert report.slots <= whole.slots / 4
    np.testing.assert_array_equal(back.predistorters[1].tables, first.predistorters[1].tables)
    assert truth.worst_reciprocity_error_db < -38
    assert truth.worst_nmse_db < -52
    assert report.worst_reciprocity_error.db < -30
    assert flattery_db(Trip(whole, report, truth, truth)) < 0

    before = resets(array)
    assert array.tune(HOME, tx_gain_db=[-10] * 4, rx_gain_db="20 dB").id == 2
    assert (resets(array), array.report["run"]) == (before, report.run)


def test_images_and_carriers_that_a_chip_has_drawn_anew_are_renewed_too(array):
    array.tune(AWAY)
    for name in ("tx_image", "carrier", "rx_dc"):
        boards(array)[2].set_trim(name, [0], 0.01j)
    truth = array.simulation.judge(array.tune(HOME))
    assert array.report["kind"] == "update"
    assert max(truth.worst_image_dbc, truth.worst_carrier_dbc) < -62


def test_a_gain_changed_and_put_back_is_renewed_although_no_pll_has_moved(array):
    assert array.tune(tx_gain_db=np.array([-10, -13, -10, -10])) is None
    assert "tx_gain_db of board 1" in array.calibration.stale
    array.simulation.inject("phase_jump", board=1, degrees=4)
    assert array.simulation.judge(array.tune(tx_gain_db=-10)).worst_reciprocity_error_db < -38


@pytest.mark.parametrize(
    ("asked", "words"),
    [
        ({"carrier_hz": 7e9}, "70 MHz to 6 GHz"),
        ({"carrier_hz": "2,45 GHz"}, "comma"),
        ({"carrier_hz": float("nan")}, "carrier_hz"),
        ({"carrier_hz": AWAY, "tx_gain_db": 3}, "tx_gain_db"),
        ({"rx_gain_db": [20, 20]}, "2 values for 4 antennas"),
        ({"carrier_hz": 5e9, "rx_gain_db": 70}, "board 0 .* outside its range of -10 to 62"),
    ],
)
def test_a_refusal_leaves_the_array_as_it_was(array, asked, words):
    before = resets(array), array._session.config, array.calibration.stale
    with pytest.raises(InputError, match=words):
        array.tune(**asked)
    assert (resets(array), array._session.config, array.calibration.stale) == before


@pytest.mark.parametrize(
    ("trims", "words"),
    [
        ({"rx_gain": 0.8}, "ratio of TX to RX gain of antenna 1 has changed by +1.9 dB"),
        ({"rx_gain": 0.6, "tx_gain": 0.6}, "the coupling"),
    ],
)
def test_other_cables_are_no_case_for_a_renewal(array, monkeypatch, trims, words):
    reasons = whole_runs(array, monkeypatch)
    for name, value in trims.items():
        boards(array)[1].set_trim(name, [0], value)
    array._session.renew()
    assert words in reasons[0]


def test_predistorters_that_miss_the_limits_are_not_renewed(master, tmp_path, monkeypatch):
    shutil.copytree(master[0], tmp_path, dirs_exist_ok=True)
    driven = {"sim": {"bench": "ordinary", "drive_db": 0.8}, "limits": {"max_nmse_db": -45}}
    with testbed.open_array(CONFIG | driven, tmp_path) as array:
        reasons = whole_runs(array, monkeypatch)
        assert array.simulation.judge(master[1]).worst_nmse_db > -45
        array._session.renew()
        assert "limits.max_nmse_db is -45" in reasons[0]
        assert array._session.state.ids() == [1]


def test_user_radios_follow_the_array_or_keep_it_from_going(tmp_path):
    with testbed.open_array(
        CONFIG | {"user": [{"kind": "sim", "rx_gain_db": 70}]}, tmp_path
    ) as array:
        users = array.users
        with pytest.raises(InputError, match=r"user 0 .* -10 to 62"):
            array.tune(5e9)
        assert boards(array)[0].lo_hz["rx"][0] == HOME
        array.tune(AWAY)
        users._radios.capture(64)
        assert boards(array)[4].lo_hz["rx"][0] == AWAY


def test_a_pair_keeps_its_auto_gain_and_is_calibrated_anew_once_it_has_changed(tmp_path):
    pair = {"board": [{"kind": "sim", "count": 2, "rx_gain_db": "auto"}], "pilot": CONFIG["pilot"]}
    pair["calibration"] = {"separate_antennas": False}
    with testbed.open_array(pair, tmp_path) as array:
        found = array.calibrate().boards[0].rx_gain_db
        assert array.tune(rx_gain_db=found[0] - 6) is None
        assert boards(array)[0].rx_gain_db[0] == found[0] - 6
        assert array.tune(AWAY, rx_gain_db="auto") is None
        assert array.tune(HOME).boards[0].rx_gain_db == found != (10.0,)
        assert array.report["kind"] == "update"

        array.tune(AWAY)
        boards(array)[1].set_trim("rx_gain", [0], 0.8)
        with pytest.warns(UserWarning, match="Calibration 2 could not be renewed"):
            anew = array.tune(HOME)
        assert array.report["kind"] == "calibrate"
        assert array.simulation.judge(anew).worst_reciprocity_error_db < -45


def test_the_antennas_keep_their_places():
    config = parse_config(CONFIG | {"geometry": {"columns": 4}})
    for carrier_hz in (4.82e9, 1.205e9):
        config = tuned(config, carrier_hz)
        places = config.geometry.places(4, config.rf.carrier_hz)
        assert places[:, 0] / carrier_hz == pytest.approx(np.arange(4) / 2 / HOME)
