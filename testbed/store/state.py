"""The state folder: immutable calibrations, and one small file that names the active one."""

import os
import socket
import warnings
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout
from pydantic import BaseModel, ConfigDict, ValidationError

from testbed.base.errors import InputError, StaleCalibrationWarning, StoreError
from testbed.base.files import remove, storing, when_free, write_atomically
from testbed.base.text import reading, require_size
from testbed.calibration import BoardRecord, Calibration
from testbed.calibration.codec import MAX_BYTES, decode, encode, is_version_3
from testbed.calibration.staleness import staleness
from testbed.config.fields import hertz
from testbed.store.history import History
from testbed.store.settings import Setting, Settings, same_setting

# Version 2 adds fields to the boards, which a reader of version 1 would take for damage. Version 3
# has the same fields, and marks a folder that has held a calibration of version 3. A writer of
# version 2 would take that one for lost, replace it, and in time prune it.
FORMAT_VERSION, _PLAIN_VERSION = 3, 2
_UNSAVED = "a change in the boards, such as a reboot or `testbed off`, could not be written down"
_UNSAVED_CHECK = "it failed a check over the air, whose reason could not be written down"


class _Versioned(BaseModel):
    """All that every format of `state.json` has in common."""

    version: int


class _Index(_Versioned):
    """`state.json`. Replacing this file is what commits a calibration."""

    model_config = ConfigDict(extra="forbid", ser_json_inf_nan="constants")

    active: int | None
    kept: tuple[int, ...] = ()  # once active and not pruned, so that a lost file is noticed
    issued: int = 0  # the highest id ever given
    boards: tuple[BoardRecord, ...] = ()  # as last seen
    stale: dict[int, str] = {}  # what a check over the air found
    crc: int | None = None  # one changed digit would otherwise activate another calibration

    def expected_crc(self) -> int:
        return zlib.crc32(self.model_dump_json(exclude={"crc"}, exclude_defaults=True).encode())


def load_calibration(
    state_dir: str | os.PathLike[str], *, carrier_hz: float | str | None = None
) -> Calibration:
    """The active calibration of a state folder, or the calibration in an .npz file.

    The file is one that `Calibration.save` wrote, or a daemon's `active.npz`. No radio is needed.
    A folder gives a warning if its calibration is known to be stale. A file cannot know that.

    carrier_hz: gives the folder's calibration that was last active at this carrier instead. Its
        predistorters hold there, but its phases are stale once the boards have been retuned.
    """
    path = Path(state_dir).expanduser()
    with reading(path):
        if path.is_file() or (path.suffix.lower() == ".npz" and not path.is_dir()):
            if carrier_hz is not None:
                raise InputError(f"carrier_hz chooses within a state folder, and {path} is a file")
            return _read_calibration(path)
    state = State(path)
    calibration = state.load(None if carrier_hz is None else state.at(carrier_hz).calibration)
    if calibration.stale:
        message = f"calibration {calibration.id} is stale: {calibration.stale}"
        warnings.warn(message, StaleCalibrationWarning, stacklevel=2)
    return calibration


def _read_calibration(path: Path) -> Calibration:
    require_size(str(path), path.stat().st_size, MAX_BYTES)
    data = when_free(path.read_bytes)
    # Each member's name stands before its data, so a file that is cut short is still recognised.
    if not data.startswith(b"PK") or b"lut_gains.npy" not in data:
        raise InputError(
            f"{path} is not a calibration; give a state folder, a file that "
            "`Calibration.save` wrote, or a daemon's active.npz"
        )
    return decode(data, str(path))


class State:
    """A state folder. Any process may read it at any time, but a writer must hold `writing`."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder.expanduser().absolute()
        self.history = History(self.folder / "history.sqlite")
        self._index_path = self.folder / "state.json"
        self._settings_path = self.folder / "settings.json"
        if os.path.isfile(self.folder):
            raise InputError(f"the state folder {folder} is a file")

    @contextmanager
    def writing(self) -> Iterator[None]:
        """Hold the folder against other writers. Raises at once, naming one that holds it."""
        lock = FileLock(self.folder / "lock", timeout=0, thread_local=False)
        holder = self.folder / "lock.holder"
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
            lock.acquire()
        except Timeout:
            who = ""
            with suppress(OSError), holder.open(encoding="utf-8", errors="replace") as file:
                who = "".join(filter(str.isprintable, file.read(200)))
            raise InUse(
                f"{self.folder} is in use by another testbed{who and f' ({who})'}; "
                "stop that one first. "
                "A daemon recalibrates and rolls back through its HTTP API."
            ) from None
        except OSError as error:
            raise StoreError(f"cannot write in {self.folder}: {error.strerror}") from None
        try:
            with suppress(OSError):  # a full disk must not keep a daemon from checking
                holder.unlink(missing_ok=True)
                holder.write_text(f"process {os.getpid()} on {socket.gethostname()}", "utf-8")
            yield
        finally:
            with suppress(OSError):
                holder.unlink()
            lock.release()

    def ids(self) -> list[int]:
        """The numbers of the stored calibrations, oldest first."""
        paths = (self.folder / "calibrations").glob("*.npz")
        stems = [path.stem for path in paths if path.stem.isdecimal()]
        return sorted(int(stem) for stem in stems if stem == f"{int(stem):06d}")

    def active_id(self) -> int | None:
        """The number of the active calibration, if there is one."""
        return self._index().active

    def load(self, number: int | None = None) -> Calibration:
        """A calibration by its id; None means the active one."""
        index = self._index()
        wanted = index.active if number is None else number
        if wanted is None:
            raise InputError(f"{self.folder} has no calibration; run `testbed calibrate` first")
        if wanted not in (index.active, *index.kept) and wanted not in self.ids():
            raise InputError(f"{self.folder} has no calibration {number}; see `testbed history`")
        path = self._path(wanted)
        try:
            calibration = decode(when_free(path.read_bytes), str(path))
        except OSError as error:
            if number is None and self.active_id() != wanted:  # replaced and pruned just now
                return self.load()
            remedy = self._remedy(index, wanted) if isinstance(error, FileNotFoundError) else ""
            raise StoreError(f"cannot read {path}: {error.strerror}{remedy}") from None
        except StoreError as error:
            remedy = "" if "upgrade testbed" in str(error) else self._remedy(index, wanted)
            raise StoreError(f"{error}{remedy}") from None
        found = replace(calibration, id=wanted)
        return replace(found, stale=self._why_stale(found, index, index.boards))

    def settings(self) -> tuple[Setting, ...]:
        """Each setting that has a calibration, from the one that was active last."""
        return self._settings(self._index()).settings

    def at(self, carrier_hz: float | str) -> Setting:
        """The latest setting at a carrier. Raises `InputError`, naming those that there are."""
        try:
            wanted_hz = float(hertz(carrier_hz))
        except (TypeError, ValueError) as error:
            raise InputError(f"carrier_hz: {error}") from None
        settings = self.settings()
        if found := next((each for each in settings if each.is_at(wanted_hz)), None):
            return found
        known = sorted({round(each.carrier_hz / 1e6, 4) for each in settings})
        others = f", only at {', '.join(f'{each:.10g}' for each in known)} MHz" if known else ""
        raise InputError(
            f"{self.folder} has no calibration at {wanted_hz / 1e6:.10g} MHz{others}; "
            "`testbed calibrate --carrier` makes one"
        )

    def kept_for(self, boards: Sequence[BoardRecord]) -> Calibration | None:
        """The calibration last active on these boards as they are set, whatever its phases.

        One that had the same boards in reach comes first.
        """
        alike = [each for each in self.settings() if same_setting(each.boards, boards)]
        best = max(alike, key=lambda each: each.is_of(boards), default=None)
        return self.load(best.calibration) if best else None

    def _settings(self, index: _Index) -> Settings:
        """`settings.json`, with whatever has become active since it was written."""
        known, stored = Settings.read(self._settings_path), set(index.kept) & set(self.ids())
        if known.through > max([index.issued, *index.kept]) or not stored.issuperset(known.ids):
            known = Settings()
        for number in (*sorted(n for n in stored if n > known.through), index.active):
            if number is not None and [number] != known.ids[:1]:
                with suppress(StoreError):
                    known = known.using(self.load(number))
        return known

    def why_luts_are_stale(self, calibration: Calibration) -> str:
        """Why a stored calibration is stale apart from its phases; "" if its LUTs still hold.

        Powering an LO down draws new phases, but leaves the amplifiers as they were.
        """
        index, epochs = self._index(), [board.epoch for board in calibration.boards]
        boards = index.boards
        if len(boards) == len(epochs):
            boards = tuple(replace(b, epoch=e) for b, e in zip(boards, epochs, strict=True))
        return self._why_stale(calibration, index, boards)

    def _why_stale(
        self, calibration: Calibration, index: _Index, boards: Sequence[BoardRecord]
    ) -> str:
        reasons = (
            staleness(calibration.boards, boards) if boards else "",
            index.stale.get(calibration.id or 0, ""),
            _UNSAVED if self._flag().exists() else "",
            _UNSAVED_CHECK if self._flag(calibration.id).exists() else "",
        )
        return next(filter(None, reasons), "")

    def commit(self, calibration: Calibration, activate: bool = True) -> Calibration:
        """Store a calibration and make it the active one, or leave that to a `rollback` to it."""
        index = self._index()
        if not self._index_path.exists():  # a calibration with no index would read as damage
            self._save(index)
        number = max([index.issued, index.active or 0, *self.ids()]) + 1
        stored, settings = replace(calibration, id=number), self._settings(index)
        self._make_folder()
        write_atomically(self._path(number), encode(calibration), mode=0o444)
        try:
            kept, boards = (*index.kept, number), _last_seen(index.boards, calibration.boards)
            changes = {"active": number, "kept": kept, "boards": boards} if activate else {}
            version = FORMAT_VERSION if is_version_3(calibration) else index.version
            self._save(index, issued=number, version=version, **changes)
        except StoreError:
            with suppress(OSError):
                remove(self._path(number))
            raise
        if activate:
            self._clear(self._flag())
            settings.using(stored).write(self._settings_path)
        return stored

    def rollback(self, number: int | None = None) -> Calibration:
        """Make an earlier calibration active: by default the one before the active one."""
        calibration = self.load(self.earlier() if number is None else number)
        index = self._index()
        kept = tuple(sorted({*index.kept, calibration.id or 0}))
        settings = self._settings(index).using(calibration)
        self._save(index, active=calibration.id, kept=kept)
        settings.write(self._settings_path)
        return calibration

    def earlier(self) -> int:
        """The calibration before the active one: of its setting, or else of any."""
        index = self._index()
        if not (earlier := [each for each in index.kept if each < (index.active or 0)]):
            raise InputError(f"{self.folder} has no earlier calibration to return to")
        with suppress(StoreError):  # a damaged one is named when it is loaded
            boards = self.load().boards
            for number in reversed(earlier):
                if same_setting(self.load(number).boards, boards):
                    return number
        return earlier[-1]

    def observe(self, boards: Sequence[BoardRecord]) -> None:
        """Note how the boards are now, so that readers without a radio learn what is stale."""
        index = self._index()
        seen = _last_seen(index.boards, boards)
        returned = [board.reachable for board in seen] != [b.reachable for b in index.boards]
        if index.active is not None and (returned or staleness(index.boards, seen)):
            with self._flagging(self._flag()):
                self._save(index, boards=seen)
        self._clear(self._flag())

    def switched_off(self) -> None:
        """Note that the boards' LOs are down, which makes every calibration stale.

        It takes the lock itself. Raises only if readers will not learn of it.
        """
        try:
            with self._flagging(self._flag()), self.writing():
                self.observe([replace(board, epoch="") for board in self._index().boards])
        except StoreError:
            if not os.path.exists(self._flag()):
                raise

    def mark(self, number: int, stale: str) -> None:
        """Record what a check over the air found; "" means that the calibration holds."""
        index = self._index()
        if bool(index.stale.get(number)) != bool(stale):
            marks = {**index.stale, number: stale}
            with self._flagging(self._flag(number)):
                self._save(index, stale={n: why for n, why in marks.items() if why})
        self._clear(self._flag(number))

    def prune(self, calibrations: int, runs: int) -> None:
        """Keep that many of the newest calibrations and runs, and each setting's besides."""
        index = self._index()
        in_use = {index.active or 0, *self._settings(index).ids}
        old = set(self.ids()[:-calibrations]) - in_use
        for path in map(self._path, old):  # first, so that this works on a full disk
            with storing(f"remove {path}"):
                remove(path)
        if old:
            self._forget(index, old)
        self.history.prune(runs, index.active, sorted(in_use))

    def recover(self) -> list[str]:
        """Set damaged index and history files aside, so that work can go on. Says what it did."""
        notes = self.history.recover()
        try:
            index = self._index()
        except _DamagedIndex:
            return [*notes, self._rebuild_index()]
        # The active one is left in the index, so that every attempt to load it says what is wrong.
        if lost := set(index.kept) - {index.active or 0, *self.ids()}:
            self._forget(index, lost)
            names = ", ".join(self._path(number).name for number in sorted(lost))
            notes.append(f"{self.folder / 'calibrations'} has lost {names}")
        return notes

    def _rebuild_index(self) -> str:
        """Write a new index. The damaged one stays until then, so a full disk hides no damage."""
        with suppress(OSError):  # it may be missing
            damaged = self._index_path.read_bytes()
            write_atomically(self._index_path.with_suffix(".json.damaged"), damaged)
        ids = self.ids()
        self._save(
            _Index(version=FORMAT_VERSION, active=None),  # the calibrations may be of any version
            kept=tuple(ids),
            issued=max(ids, default=0),
            stale=dict.fromkeys(ids, "it has not been checked since state.json was damaged"),
        )
        return (
            f"{self._index_path} was damaged, so no calibration was active; all "
            f"{len(ids)} are kept, and `testbed rollback ID` activates one"
        )

    def _forget(self, index: _Index, numbers: set[int]) -> None:
        for number in numbers:
            self._clear(self._flag(number))
        self._save(
            index,
            kept=tuple(n for n in index.kept if n not in numbers),
            stale={n: why for n, why in index.stale.items() if n not in numbers},
        )

    def _flag(self, number: int | None = None) -> Path:
        """An empty file that marks one calibration, or all, as stale even on a full disk."""
        return self.folder / ("stale" if number is None else f"stale-{number:06d}")

    @contextmanager
    def _flagging(self, flag: Path) -> Iterator[None]:
        try:
            yield
        except StoreError:
            with suppress(OSError):
                flag.touch()
            raise

    @staticmethod
    def _clear(flag: Path) -> None:
        with suppress(OSError):
            remove(flag)

    @staticmethod
    def _remedy(index: _Index, number: int) -> str:
        """The remedy for a calibration that cannot be read."""
        if number != index.active:
            return "; choose another from `testbed history`"
        if any(other < number for other in index.kept):
            return "; `testbed rollback` returns to the one before, or calibrate again"
        return "; `testbed calibrate` replaces it"

    def _path(self, number: int) -> Path:
        return self.folder / "calibrations" / f"{number:06d}.npz"

    def _index(self) -> _Index:
        try:
            data = when_free(self._index_path.read_bytes)
            if (version := _Versioned.model_validate_json(data).version) > FORMAT_VERSION:
                raise StoreError(f"{self._index_path} has format {version}; upgrade testbed")
            index = _Index.model_validate_json(data)
            if index.crc in (None, index.expected_crc()):
                return index
        except FileNotFoundError:
            if not self.ids():
                return _Index(version=_PLAIN_VERSION, active=None)
        except ValidationError:
            pass
        except OSError as error:
            raise StoreError(f"cannot read {self._index_path}: {error.strerror}") from None
        raise _DamagedIndex(
            f"{self._index_path} is damaged or missing; the calibrations are kept, "
            "and `testbed rollback ID` activates one"
        )

    def _save(self, index: _Index, **changes: Any) -> None:
        self._make_folder()
        # Through JSON and back, so that the CRC is of exactly what a reader will see.
        changed = index.model_copy(update=changes)
        changed.version = max(changed.version, _PLAIN_VERSION)
        index = _Index.model_validate_json(changed.model_dump_json())
        index.crc = index.expected_crc()
        write_atomically(self._index_path, index.model_dump_json(indent=1).encode())

    def _make_folder(self) -> None:
        with storing(f"write in {self.folder}"):
            (self.folder / "calibrations").mkdir(parents=True, exist_ok=True)


def _last_seen(old: Sequence[BoardRecord], new: Sequence[BoardRecord]) -> tuple[BoardRecord, ...]:
    """A board that is out of reach stays as last seen, so that its reboot is not forgotten."""
    if len(old) != len(new):
        return tuple(new)
    return tuple(now if now.reachable else then for then, now in zip(old, new, strict=True))


class InUse(StoreError):
    """Another process holds the state folder."""


class _DamagedIndex(StoreError):
    pass
