"""A state folder keeps the calibration that was last active at each setting."""

import shutil
from dataclasses import replace
from pathlib import Path

import pytest

from testbed import load_calibration
from testbed.base.errors import InputError, StaleCalibrationWarning
from testbed.store import settings
from testbed.store import state as state_module
from testbed.store.state import State
from tests.calibration.samples import BOARD, calibration

SAMPLE = calibration()


def at(megahertz, **board):
    return replace(SAMPLE, boards=(replace(BOARD, carrier_hz=megahertz * 1e6, **board),))


def kept(state):
    return [each.calibration for each in state.settings()]


@pytest.fixture
def state(tmp_path):
    """1 and 3 are at 2410 MHz, 2 and 5 at 2450 MHz, and 4 is there too with another gain."""
    state = State(tmp_path)
    for each in (at(2410), at(2450), at(2410, epoch="2"), at(2450, rx_gain_db=(9.0,)), at(2450)):
        state.commit(each)
    return state


def test_a_setting_is_found_without_reading_the_others(state, monkeypatch):
    read, decode = [], state_module.decode
    monkeypatch.setattr(state_module, "decode", lambda *both: read.append(1) or decode(*both))
    assert kept(state) == [5, 4, 3]
    assert state.kept_for(at(2410.00001, epoch="new").boards).id == 3
    assert state.kept_for(at(2410, serial="other").boards) is None
    assert len(read) == 1


def test_a_calibration_is_loaded_by_its_carrier(state):
    assert load_calibration(state.folder, carrier_hz="2.45 GHz").id == 5
    with pytest.warns(StaleCalibrationWarning, match="carrier_hz"):
        assert load_calibration(state.folder, carrier_hz=2.41e9).id == 3
    with pytest.raises(InputError, match="at 915 MHz, only at 2410, 2450 MHz"):
        load_calibration(state.folder, carrier_hz=915e6)


def test_pruning_spares_each_setting_and_its_runs_up_to_the_limit(state, monkeypatch):
    for number in (1, 2, 3, 4, 5):
        state.history.save({"run": None, "kind": "calibrate", "calibration": number})
    state.prune(1, 1)
    assert state.ids() == [3, 4, 5]
    assert [run["calibration"] for run in state.history.summaries(9)] == [5, 4, 3]
    monkeypatch.setattr(settings, "MOST_SETTINGS", 3)
    state.commit(at(900))
    state.prune(1, 1)
    assert state.ids() == [4, 5, 6]


def test_a_rollback_stays_at_its_setting_and_is_remembered_there(state):
    assert state.rollback().id == 2
    state.commit(at(900))
    assert state.kept_for(at(2450).boards).id == 2


def test_one_that_was_only_stored_or_lacks_a_board_displaces_none(state):
    state.commit(at(2410), activate=False)
    state.commit(at(2410, reachable=False))
    assert state.kept_for(at(2410).boards).id == 3


@pytest.mark.parametrize("left", [None, b"", b'{"version": 2}', b'{"through": 99}', "outdated"])
def test_the_list_is_made_again_if_it_is_lost_or_another_release_has_written(state, left):
    path = state.folder / "settings.json"
    before = path.read_bytes()
    state.commit(at(2410))
    path.unlink()
    if left is not None:
        path.write_bytes(before if left == "outdated" else left)
    assert kept(state) == [6, 5, 4]


@pytest.mark.parametrize("version", ["v1", "v3"])
def test_folders_of_earlier_releases_have_their_setting(version, tmp_path):
    shutil.copytree(Path(__file__).parents[1] / "stored" / version / "state", tmp_path / "state")
    state = State(tmp_path / "state")
    assert state.kept_for(state.load().boards).id == state.active_id()
