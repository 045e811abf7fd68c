"""Every run, in SQLite."""

import json
import sqlite3
import zlib
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import Any

from testbed.base.errors import InputError, StoreError
from testbed.base.files import storing, when_free

FORMAT_VERSION = 1
_SCHEMA = f"""
BEGIN;
CREATE TABLE runs (
    id INTEGER PRIMARY KEY AUTOINCREMENT,
    kind TEXT NOT NULL,
    calibration INTEGER,
    summary TEXT NOT NULL,  -- JSON: the report without its lists
    report BLOB NOT NULL    -- JSON, compressed with zlib
);
PRAGMA user_version = {FORMAT_VERSION};
COMMIT;
"""
Document = dict[str, Any]


class History:
    """Reports are documents of `control.report.Report`. Each call opens its own connection."""

    def __init__(self, path: Path) -> None:
        self._path = path

    def save(self, report: Document) -> int:
        """Add a run, or replace the one with the report's `run` number. Returns that number."""
        summary = {k: v for k, v in report.items() if not isinstance(v, list) and k != "views"}
        row = (report["run"], report["kind"], report["calibration"], json.dumps(summary))
        with self._open(create=True) as database:
            cursor = database.execute(
                "INSERT OR REPLACE INTO runs VALUES (?, ?, ?, ?, ?)",
                (*row, zlib.compress(json.dumps(report).encode())),
            )
            return cursor.lastrowid or 0

    def summaries(self, limit: int) -> list[Document]:
        """Newest first."""
        return self._select("summary", "ORDER BY id DESC LIMIT ?", limit)

    def reports(self, limit: int, until: int = 2**62) -> list[Document]:
        """Newest first, starting from run `until`."""
        return self._select("report", "WHERE id <= ? ORDER BY id DESC LIMIT ?", until, limit)

    def report(self, number: int) -> Document:
        """One run in full. Raises `InputError` if there is no such run."""
        if not (found := self._select("report", "WHERE id = ?", number)):
            raise InputError(f"the history has no run {number}; see `testbed history`")
        return found[0]

    def made_by(self, calibration: int) -> Document | None:
        """The full calibration run that made a calibration, or whose LUTs it still uses."""
        found = self._select("report", _MADE_BY, calibration)
        return found[0] if found else None

    def prune(self, keep: int, active: int | None, others: Sequence[int] = ()) -> None:
        """Keep the newest runs, and those behind the active and the other calibrations."""
        with self._open(create=True) as database:
            database.execute(
                "DELETE FROM runs WHERE id <= (SELECT MAX(id) FROM runs) - ?2 AND id NOT IN "
                f"(SELECT id FROM runs {_COMMITTED} UNION SELECT id FROM runs {_MADE_BY})",
                (json.dumps([active, *others]), keep),
            )

    def recover(self) -> list[str]:
        """Set a damaged file aside, so that runs can be recorded again. Says what it did."""
        if not self._path.exists():
            return []
        with suppress(_Damaged), self._open() as database:
            if database.execute("PRAGMA quick_check(1)").fetchone()[0] == "ok":
                return []
        with storing(f"set {self._path} aside"):
            aside = when_free(self._path.replace, self._path.with_suffix(".sqlite.damaged"))
        return [f"the history was damaged and starts afresh; the old one is {aside}"]

    def _select(self, column: str, clause: str, *values: int) -> list[Document]:
        """The "summary" or the "report" of each run that the SQL `clause` picks."""
        if not self._path.exists():
            return []
        values = tuple(min(max(value, 0), 2**62) for value in values)  # SQLite's are 64 bits
        with self._open() as database:
            if database.execute("PRAGMA user_version").fetchone()[0] == 0:
                return []
            rows = database.execute(f"SELECT id, {column} FROM runs {clause}", values).fetchall()
        try:
            if column == "report":
                rows = [(number, zlib.decompress(blob)) for number, blob in rows]
            return [{**json.loads(text), "run": number} for number, text in rows]
        except (ValueError, TypeError, zlib.error):
            raise StoreError(f"a run in {self._path} is damaged; no calibration is lost") from None

    @contextmanager
    def _open(self, create: bool = False) -> Iterator[sqlite3.Connection]:
        try:
            with closing(sqlite3.connect(self._path, timeout=10)) as database, database:
                version = database.execute("PRAGMA user_version").fetchone()[0]
                if version > FORMAT_VERSION:
                    raise StoreError(f"{self._path} has format {version}; upgrade testbed")
                if version == 0 and create:
                    database.executescript(_SCHEMA)
                elif version:
                    database.execute(f"SELECT {_COLUMNS} FROM runs LIMIT 0")
                elif database.execute(_TABLES_WITHOUT_VERSION).fetchone():
                    raise sqlite3.DatabaseError("it has no format version")
                yield database
        except (sqlite3.DatabaseError, UnicodeDecodeError) as error:
            # A full disk, a lock or a permission says nothing about the file's contents.
            code = getattr(error, "sqlite_errorcode", sqlite3.SQLITE_ERROR) & 0xFF
            if code not in _DAMAGE:
                raise StoreError(f"cannot use {self._path}: {error}") from None
            raise _Damaged(
                f"{self._path} is damaged ({str(error)[:60]!r}); no calibration is lost, "
                "and the next run sets it aside"
            ) from None


# The runs that committed the calibrations ?1, one number or a JSON list; then those that made
# their LUTs.
_COMMITTED = """WHERE kind IN ('calibrate', 'update', 'replay')
    AND calibration IN (SELECT value FROM json_each(?1))"""
_MADE_BY = f"""WHERE kind IN ('calibrate', 'replay') AND calibration IN (
    SELECT COALESCE(json_extract(summary, '$.luts_from'), calibration) FROM runs {_COMMITTED}
)"""
_COLUMNS = "id, kind, calibration, summary, report"
_TABLES_WITHOUT_VERSION = "SELECT 1 FROM sqlite_master, pragma_user_version WHERE user_version = 0"
_DAMAGE = sqlite3.SQLITE_ERROR, sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB


class _Damaged(StoreError):
    pass
