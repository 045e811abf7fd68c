"""The state folder and commands' files, under the rules of Windows and macOS."""

import errno
import fcntl
import math
import os
from types import SimpleNamespace

import pytest

from testbed.base import files
from testbed.base.errors import InputError, StoreError, TestbedError
from testbed.cli import output
from testbed.store.state import State
from tests.calibration.samples import calibration
from tests.platforms.systems import WindowsDisk, denied, pretend

SAMPLE = calibration(1)


@pytest.fixture
def slept(monkeypatch):
    pauses = []
    monkeypatch.setattr(files, "time", SimpleNamespace(sleep=pauses.append), raising=False)
    return pauses


@pytest.fixture
def disk(monkeypatch, slept):
    pretend(monkeypatch, "win32", files, output)
    return WindowsDisk(monkeypatch)


@pytest.fixture
def state(tmp_path, disk):
    state = State(tmp_path)
    for _ in range(3):
        state.commit(SAMPLE)
    return state


def test_read_only_calibrations_are_pruned_even_while_one_is_being_read(state, disk):
    disk.busy[state.folder / "calibrations/000001.npz"] = 3
    state.prune(1, 10)
    assert os.listdir(state.folder / "calibrations") == ["000003.npz"]
    assert not (state.folder / "calibrations/000003.npz").stat().st_mode & 0o222


def test_a_reader_waits_while_the_index_is_replaced(state, disk):
    disk.busy = {state.folder / "state.json": 3, state.folder / "calibrations/000003.npz": 3}
    assert state.load().id == 3


def test_a_writer_waits_for_a_reader(tmp_path, disk):
    (path := tmp_path / "file").write_bytes(b"old")
    disk.busy[path] = 5
    files.write_atomically(path, b"new")
    assert path.read_bytes() == b"new"


def test_a_commit_that_fails_takes_its_read_only_file_away(state, disk, slept):
    disk.busy[state.folder / ".state.json.new"] = math.inf
    (state.folder / ".state.json.new").touch()
    with pytest.raises(StoreError, match=r"cannot write .*state\.json: Access is denied"):
        state.commit(SAMPLE)
    assert (state.ids(), state.active_id()) == ([1, 2, 3], 3)


def test_a_read_only_file_that_a_crash_left_does_not_block_commits(state):
    (state.folder / "calibrations/.000004.npz.new").touch(0o444)
    assert state.commit(SAMPLE).id == 4


def test_a_folder_is_written_over_read_only_and_busy_files(tmp_path, disk):
    (tmp_path / "a").touch(0o444)
    (tmp_path / "b").touch()
    disk.busy[tmp_path / "b"] = 3
    output.write_folder(tmp_path, {"a": b"1", "b": b"2"})
    assert {p.name: p.read_bytes() for p in tmp_path.iterdir()} == {"a": b"1", "b": b"2"}


def test_a_file_that_stays_open_is_named_after_2_s_and_nothing_changes(tmp_path, disk, slept):
    for name in "ab":
        (tmp_path / name).write_text("old")
    disk.busy[tmp_path / "b"] = math.inf
    with pytest.raises(TestbedError, match=r"cannot write .*/b: Permission denied"):
        output.write_folder(tmp_path, {"a": b"1", "b": b"2"})
    assert {p.name: p.read_text() for p in tmp_path.iterdir()} == {"a": "old", "b": "old"}
    assert sum(slept) == pytest.approx(2)


def test_elsewhere_a_missing_permission_is_not_waited_for(tmp_path, monkeypatch, slept):
    WindowsDisk(monkeypatch).busy[tmp_path / "file"] = 1
    with pytest.raises(StoreError, match="denied"):
        files.write_atomically(tmp_path / "file", b"new")
    assert not slept


@pytest.mark.parametrize(
    "write", [output.check_folder, lambda folder: output.write_folder(folder, {"a": b""})]
)
def test_a_folder_that_refuses_new_files_is_asked_once(write, tmp_path, monkeypatch):
    """On Windows `tempfile` takes that refusal for a clash of names, and tries 2³¹ more."""
    asked = []

    def refuse(path, *rest, **more):
        asked.append(path)
        assert len(asked) < 5
        raise denied(path)

    monkeypatch.setattr("tempfile._os", SimpleNamespace(**vars(os) | {"name": "nt"}))
    for place in ("os", "tempfile._os"):
        monkeypatch.setattr(f"{place}.mkdir", refuse)
        monkeypatch.setattr(f"{place}.open", refuse)
    with pytest.raises(TestbedError, match="Permission denied"):
        write(tmp_path)


@pytest.mark.parametrize("name", ["beam-12:30.png", "what?.png", "aux.png", "COM1.png"])
def test_a_name_that_windows_lacks_is_refused_before_the_work(name, tmp_path, monkeypatch):
    checks = (output.check_picture, output.check_folder)
    for check in checks:
        check(tmp_path / name)
    pretend(monkeypatch, "win32", output)
    for check in checks:
        check(tmp_path / "auxiliary 12.30.png")
        with pytest.raises(InputError, match="Windows allows none"):
            check(tmp_path / name)


@pytest.mark.parametrize("supported", [True, False])
def test_macos_flushes_the_drive_before_and_after_the_move(supported, tmp_path, monkeypatch):
    path, flushed = tmp_path / "file", []

    def control(descriptor, command):
        flushed.append((command, path.exists()))
        if not supported:
            raise OSError(errno.ENOTSUP, "Operation not supported")

    pretend(monkeypatch, "darwin", files)
    monkeypatch.setattr(fcntl, "F_FULLFSYNC", 51, raising=False)
    monkeypatch.setattr(fcntl, "fcntl", control)
    files.write_atomically(path, b"new")
    assert (flushed, path.read_bytes()) == ([(51, False), (51, True)], b"new")
