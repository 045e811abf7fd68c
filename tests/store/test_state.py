"""The state folder never changes a calibration, and never loses one without saying so."""

import json
import shutil
import subprocess
import sys
import threading
from dataclasses import replace

import numpy as np
import pytest

from testbed import load_calibration
from testbed.base.errors import InputError, StaleCalibrationWarning, StoreError
from testbed.calibration import codec
from testbed.store.state import State
from tests.calibration.samples import BOARD, calibration
from tests.store.disk import failing_from, files_limited_to

SAMPLES = {number: calibration(number) for number in range(1, 9)}
REBOOTED = replace(BOARD, epoch="boot-2")


def which(found):
    """The sample that a loaded calibration equals, coefficients and tables both."""
    (number,) = (n for n, each in SAMPLES.items() if (each.reciprocity == found.reciprocity).all())
    for ours, theirs in zip(SAMPLES[number].predistorters, found.predistorters, strict=True):
        np.testing.assert_array_equal(ours.tables, theirs.tables)
    return number


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def overwrite(path, data):
    path.unlink()
    if data is not None:
        path.write_bytes(data)


def file_of(state, number):
    return state.folder / f"calibrations/{number:06d}.npz"


@pytest.fixture
def state(tmp_path):
    """Calibrations 1 to 3, the last of them active."""
    state = State(tmp_path / "state")
    for number in (1, 2, 3):
        state.commit(SAMPLES[number])
    return state


def test_an_empty_folder_says_what_to_do_and_is_not_created(tmp_path):
    with pytest.raises(InputError, match="run `testbed calibrate` first"):
        load_calibration(tmp_path / "none")
    assert not (tmp_path / "none").exists()


def test_a_file_is_no_state_folder(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(InputError, match="is a file"):
        State(tmp_path / "file")


def test_calibrations_are_numbered_and_never_rewritten(state):
    before = contents(state.folder / "calibrations")
    state.rollback(1)
    state.mark(2, "drifted")
    state.observe([REBOOTED])
    assert state.commit(SAMPLES[4]).id == 4
    assert before.items() < contents(state.folder / "calibrations").items()
    assert all(path.stat().st_mode & 0o222 == 0 for path in before)
    assert [which(state.load(number)) for number in state.ids()] == [1, 2, 3, 4]
    active = load_calibration(str(state.folder))
    assert (active.id, which(active)) == (4, 4)


def test_rollback_steps_back_or_goes_to_an_id(state):
    assert [which(state.rollback()), which(state.rollback())] == [2, 1]
    with pytest.raises(InputError, match="no earlier calibration"):
        state.rollback()
    with pytest.raises(InputError, match="no calibration 7"):
        state.rollback(7)
    assert which(load_calibration(state.folder)) == 1
    state.rollback(3)
    assert which(load_calibration(state.folder)) == 3


def test_a_reader_always_finds_a_whole_calibration(state):
    seen, done = [], threading.Event()

    def read():
        while not done.is_set() or not seen:
            try:
                found = load_calibration(state.folder)
                seen.append(which(found) == (found.id - 1) % 8 + 1)
            except Exception as error:
                seen.append(error)

    reader = threading.Thread(target=read)
    reader.start()
    try:
        for number in range(4, 30):
            state.commit(SAMPLES[(number - 1) % 8 + 1])
            state.prune(calibrations=1, runs=10)
    finally:
        done.set()
        reader.join()
    assert set(seen) == {True}


def test_a_failed_check_marks_one_calibration_until_a_check_passes(state):
    state.mark(3, "phase has drifted")
    with pytest.warns(StaleCalibrationWarning, match="calibration 3 is stale: phase has drifted"):
        load_calibration(state.folder)
    assert state.rollback().stale == ""
    assert state.rollback(3).stale == "phase has drifted"
    state.mark(3, "")
    assert state.load().stale == ""


def test_a_reboot_makes_every_earlier_calibration_stale(state):
    state.observe([replace(BOARD, temperature_c=60)])
    assert state.load().stale == ""
    state.observe([REBOOTED])
    assert "rebooted" in state.load().stale
    state.commit(replace(SAMPLES[4], boards=(REBOOTED,)))
    assert state.load().stale == ""
    assert "rebooted" in state.rollback().stale


def test_retention_keeps_the_newest_and_the_active(state):
    for number in (4, 5, 6):
        state.commit(SAMPLES[number])
    state.mark(3, "a mark that goes with its calibration")
    state.rollback(2)
    (state.folder / "calibrations/1.npz").write_text("a user's own file")
    state.prune(calibrations=2, runs=10)
    assert (state.ids(), which(state.load()), state.recover()) == ([2, 5, 6], 2, [])
    assert "a mark" not in (state.folder / "state.json").read_text()
    assert (state.folder / "calibrations/1.npz").exists()
    with pytest.raises(InputError, match="no calibration 3"):
        state.load(3)


def test_a_second_writer_is_refused_while_readers_go_on(state):
    with state.writing():
        second = State(state.folder)
        with pytest.raises(StoreError, match="in use by another testbed"), second.writing():
            pass
        assert which(second.load()) == 3
    with second.writing():
        assert second.commit(SAMPLES[4]).id == 4


def test_a_writer_that_is_killed_leaves_no_lock(state):
    script = (
        "import pathlib, sys; from testbed.store.state import State\n"
        "with State(pathlib.Path(sys.argv[1])).writing(): print(flush=True); input()"
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", script, state.folder], **pipes) as writer:
        try:
            assert writer.stdout.readline()
            with pytest.raises(StoreError, match="in use"), state.writing():
                pass
        finally:
            writer.kill()
            writer.wait()
    with state.writing():
        assert state.commit(SAMPLES[4]).id == 4


def test_a_newer_index_is_refused_and_left_alone(state):
    (state.folder / "state.json").write_text(json.dumps({"version": 4, "current": "a-3"}))
    before = contents(state.folder)
    for use in (state.load, state.recover, state.rollback, lambda: state.commit(SAMPLES[4])):
        with pytest.raises(StoreError, match=r"state\.json has format 4; upgrade testbed"):
            use()
    assert contents(state.folder) == before


def test_a_newer_calibration_is_refused(state, monkeypatch):
    state.commit(SAMPLES[4])
    monkeypatch.setattr(codec, "FORMAT_VERSION", 0)
    with pytest.raises(StoreError, match=r"000004\.npz has format \d; upgrade testbed"):
        state.load()


DAMAGE = {
    "deleted": lambda data: None,
    "emptied": lambda data: b"",
    "cut short": lambda data: data[: len(data) // 2],
    "overwritten": lambda data: data[: len(data) // 2] + bytes(64) + data[len(data) // 2 + 64 :],
}
damages = pytest.mark.parametrize("damage", DAMAGE.values(), ids=DAMAGE)


@damages
def test_a_damaged_index_is_told_and_every_calibration_survives(state, damage):
    index = state.folder / "state.json"
    overwrite(index, damaged := damage(index.read_bytes()))
    for use in (state.load, lambda: state.commit(SAMPLES[4]), lambda: state.prune(1, 10)):
        with pytest.raises(StoreError, match=r"damaged or missing.*testbed rollback ID"):
            use()
    (note,) = state.recover()
    assert "all 3 are kept" in note
    assert damaged is None or index.with_suffix(".json.damaged").read_bytes() == damaged
    assert state.active_id() is None
    assert "not been checked" in state.rollback(3).stale  # the stale marks went with the index
    assert [which(state.rollback()), which(state.rollback())] == [2, 1]
    assert state.commit(SAMPLES[4]).id == 4


def test_no_flipped_bit_in_the_index_passes_unnoticed(state):
    state.mark(3, "drifted")
    index = state.folder / "state.json"
    whole = index.read_bytes()
    for place in range(len(whole)):
        index.write_bytes(whole[:place] + bytes([whole[place] ^ 1]) + whole[place + 1 :])
        with pytest.raises(StoreError):
            state.load()


@damages
def test_a_damaged_active_calibration_is_told_and_never_swapped_for_another(state, damage):
    overwrite(file_of(state, 3), damage(file_of(state, 3).read_bytes()))
    state.recover()
    with pytest.raises(StoreError, match=r"000003\.npz"):
        load_calibration(state.folder)
    assert which(state.rollback()) == 2
    assert state.commit(SAMPLES[4]).id == 4  # the id of a lost calibration is not given again


@damages
def test_rollback_to_a_damaged_calibration_is_refused(state, damage):
    overwrite(file_of(state, 2), damage(file_of(state, 2).read_bytes()))
    with pytest.raises(StoreError, match=r"000002\.npz"):
        state.rollback()
    assert which(state.load()) == 3


def test_a_deleted_calibration_is_reported_once(state):
    file_of(state, 1).unlink()
    (note,) = state.recover()
    assert "has lost 000001.npz" in note
    assert state.recover() == []


@damages
def test_a_damaged_history_costs_no_calibration(state, damage):
    state.history.save({"run": None, "kind": "calibrate", "calibration": 3})
    path = state.folder / "history.sqlite"
    overwrite(path, damage(path.read_bytes()))
    assert which(load_calibration(state.folder)) == 3
    state.recover()
    state.prune(calibrations=5, runs=10)
    assert [which(state.load(number)) for number in state.ids()] == [1, 2, 3]


@pytest.mark.parametrize("size", [0, 100, 5000])
def test_a_commit_that_does_not_fit_changes_nothing(state, size):
    before = contents(state.folder)
    with pytest.raises(StoreError, match="cannot write"), files_limited_to(size):
        state.commit(SAMPLES[4])
    assert contents(state.folder) == before
    assert state.commit(SAMPLES[4]).id == 4


def test_recovery_on_a_full_disk_hides_nothing(state):
    (state.folder / "state.json").write_text("{")
    with pytest.raises(StoreError, match="cannot write"), files_limited_to(10):
        state.recover()
    assert "all 3 are kept" in state.recover()[0]


@pytest.mark.parametrize("crash", [False, True], ids=["full disk", "crash"])
@pytest.mark.parametrize("first", [False, True], ids=["fourth", "first"])
def test_a_commit_stopped_at_any_step_leaves_the_old_or_the_new(state, tmp_path, crash, first):
    old, outcomes = None if first else 3, set()
    for step in range(24):
        copy = State(tmp_path / f"step-{step}")
        if not first:
            shutil.copytree(state.folder, copy.folder)
        try:
            with failing_from(step, SystemExit() if crash else None):
                copy.commit(SAMPLES[4])
            allowed = {4}
        except StoreError:
            allowed = {old}
        except SystemExit:
            allowed = {old, 4}
        active = copy.active_id() and which(copy.load())
        assert active in allowed
        assert copy.recover() == []
        outcomes.add(active)
        copy.commit(SAMPLES[5])
        if active:  # and never to a calibration whose commit did not finish
            assert which(copy.rollback()) == active
    assert outcomes == {old, 4}


def test_a_reboot_is_remembered_while_its_board_is_out_of_reach(state):
    first, *rest = state.commit(SAMPLES[4]).boards
    state.observe([replace(first, epoch="another"), *rest])
    number = state.active_id()
    state.commit(replace(SAMPLES[4], boards=(replace(first, reachable=False), *rest)))
    assert state.load().stale == ""
    assert "rebooted" in state.load(number).stale


@pytest.mark.parametrize("name", ["active.npz", "MINE.NPZ", "no suffix"])
def test_a_calibration_is_loaded_from_its_own_file(tmp_path, name):
    (tmp_path / name).write_bytes(codec.encode(SAMPLES[5]))
    assert which(load_calibration(str(tmp_path / name))) == 5


def test_a_state_folder_may_be_named_like_a_file(state):
    assert which(load_calibration(state.folder.rename(state.folder.with_suffix(".npz")))) == 3


def test_a_file_that_holds_no_calibration_is_refused_with_the_cause(state, tmp_path):
    np.savez(tmp_path / "links.npz", gain=np.eye(4))
    (tmp_path / "empty.npz").touch()
    (tmp_path / "short.npz").write_bytes(codec.encode(SAMPLES[1])[:-500])
    with (tmp_path / "huge.npz").open("wb") as file:
        file.truncate(codec.MAX_BYTES + 1)
    for name, kind, cause in [
        ("links.npz", InputError, "links.npz is not a calibration; give a state folder"),
        ("empty.npz", InputError, "empty.npz is not a calibration"),
        ("state/state.json", InputError, "state.json is not a calibration"),
        ("missing.npz", InputError, "cannot read .*missing.npz: No such file"),
        ("huge.npz", InputError, "larger than the limit of 512 MiB"),
        ("short.npz", StoreError, "short.npz is damaged"),
    ]:
        with pytest.raises(kind, match=cause):
            load_calibration(tmp_path / name)
