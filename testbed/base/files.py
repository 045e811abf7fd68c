"""Writes that leave either the old files or the new ones, whole, on every system."""

import os
import secrets
import stat
import sys
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TypeVar

from testbed.base.errors import StoreError

Result = TypeVar("Result")
_PAUSE_S, _PAUSES = 0.01, 200


@contextmanager
def storing(doing: str) -> Iterator[None]:
    """Turn the system's refusal into a StoreError that reads "cannot <doing>: <cause>"."""
    try:
        yield
    except OSError as error:
        raise StoreError(f"cannot {doing}: {error.strerror}") from None


def when_free(action: Callable[..., Result], *arguments: object) -> Result:
    """Call `action` on a file, and on Windows wait up to 2 s for others to let go of the file.

    Windows refuses to move or delete a file that a reader or a virus scanner has open, and to open
    one that is being replaced. It reports that as a missing permission.
    """
    for _ in range(_PAUSES if sys.platform == "win32" else 0):
        with suppress(PermissionError):
            return action(*arguments)
        time.sleep(_PAUSE_S)
    return action(*arguments)


def remove(path: Path) -> None:
    """Delete a file if it exists, even a read-only one, which Windows would otherwise keep."""
    with suppress(FileNotFoundError):
        if sys.platform == "win32" and not path.is_symlink():
            path.chmod(stat.S_IREAD | stat.S_IWRITE)
        when_free(path.unlink)


def new_stage(folder: Path) -> Path:
    """Make a hidden folder in `folder`, for files that are not ready. `remove_stage` ends it.

    On Windows `tempfile` would try names without end in a folder that refuses them, and files
    moved out of its folders stay unreadable to other users.
    """
    stage = folder / f".testbed-{secrets.token_hex(8)}"
    stage.mkdir()
    return stage


def remove_stage(stage: Path) -> None:
    """Delete a folder from `new_stage` and its files, as far as the system allows."""
    with suppress(OSError):
        for path in list(stage.iterdir()):
            remove(path)
        stage.rmdir()


def write_atomically(path: Path, data: bytes, mode: int = 0o666) -> None:
    """Replace one file. If this raises StoreError, `path` is as it was."""
    temporary = path.parent / f".{path.name}.new"
    with storing(f"write {path}"):
        try:
            remove(temporary)
            _write_synced(temporary, data, mode)
            when_free(temporary.replace, path)
        except OSError:
            with suppress(OSError):
                remove(temporary)
            raise
    # The new file is in place by now. Windows and some network file systems cannot sync a folder.
    with suppress(OSError):
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            _sync(folder)
        finally:
            os.close(folder)


def replace_files(folder: Path, earlier: Sequence[str], files: Mapping[str, bytes]) -> None:
    """Put `files` in the place of those named `earlier`: all of them, or on any failure none.

    The earlier files leave in their order, and then the new ones arrive in theirs. An OSError
    has as its `filename` the file of `folder` that could not be written.
    """
    stage = new_stage(folder)
    moves = [(name, folder / name, stage / f"old-{name}") for name in earlier]
    moves += [(name, stage / name, folder / name) for name in files]
    name, begun = "", []
    try:
        for name, data in files.items():
            _write_synced(stage / name, data)
        for name, source, target in moves:  # noqa: B007 (the handler reads it)
            begun.append((source, target))
            when_free(source.replace, target)
    except BaseException as error:
        for source, target in reversed(begun):
            if not os.path.lexists(source):
                when_free(target.replace, source)
        remove_stage(stage)  # not reached if the earlier files could not be put back
        if isinstance(error, OSError):
            error.filename = folder / name
        raise
    remove_stage(stage)


def _write_synced(path: Path, data: bytes, mode: int = 0o666) -> None:
    with open(path, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
        file.write(data)
        file.flush()
        _sync(file.fileno())


def _sync(descriptor: int) -> None:
    os.fsync(descriptor)
    if sys.platform == "darwin":  # where that leaves the data in the drive's cache
        import fcntl

        with suppress(OSError):  # network file systems lack it
            fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC)
