"""An unbroken reception as one multi-channel SigMF recording, which is valid at every moment.

The metadata is on the disk before any sample, with blank room at the end of its two lists. A
segment is written into that room before its samples are, so no way of ending the process leaves a
gap unmarked, and a full disk needs nothing more. `docs/reference/formats.md` has the fields.
"""

import json
import os
import shutil
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import asdict
from datetime import UTC, datetime
from importlib.metadata import version
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from testbed.base.errors import StoreError
from testbed.base.files import remove, storing, write_atomically
from testbed.base.signals import uninterrupted
from testbed.calibration import BoardRecord, Calibration
from testbed.calibration.block import Block
from testbed.config import Config

EXTENSION = {"name": "testbed_rx", "version": "1.0.0", "optional": True}
SAMPLE_BYTES = {"cf32_le": 8, "ci16_le": 4}
_PAGE = 4096  # a write that a kill cuts short ends on a multiple of this
_FIRST_ROOM = 8 * _PAGE  # in each list: about 150 gaps
_LISTS = ("captures", "annotations")
_OF_A_BOARD = ("kind", "name", "model", "serial", "firmware", "origin", "bandwidth_hz")

Fields = dict[str, Any]


def pair(path: Path) -> tuple[Path, Path]:
    """The metadata and data files of a recording, given either of them or their common stem."""
    named = path.suffix.lower() in (".sigmf", ".sigmf-meta", ".sigmf-data")
    stem = path.stem if named else path.name
    return path.parent / f"{stem}.sigmf-meta", path.parent / f"{stem}.sigmf-data"


def room_for(path: Path, frame_bytes: int) -> int:
    """How many samples of all antennas the disk has room for, with an earlier recording gone."""
    earlier = sum(each.stat().st_size for each in pair(path) if each.is_file())
    free = shutil.disk_usage(path.parent).free + earlier
    return max(free - 3 * _FIRST_ROOM, 0) // frame_bytes


def provenance(
    config: Config, boards: Sequence[BoardRecord], calibration: Calibration | None, origin: str
) -> Fields:
    """The global fields that say what received the samples. They hold no address.

    calibration: the one that corrects them, if any. origin: "" for physical boards.
    """
    geometry = config.geometry
    places = geometry.places(config.antennas, config.rf.carrier_hz) if geometry else None
    shown = ("id", "created", "method", "excluded", "coherent_groups")
    own = {
        "origin": origin,
        "boards": [
            {key: asdict(board)[key] for key in _OF_A_BOARD} | {"antennas": antennas}
            for board, antennas in zip(boards, config.antennas_by_board, strict=True)
        ],
        "rx_gain_db": [
            gain if board.reachable else None for board in boards for gain in board.rx_gain_db
        ],
        "positions_wavelengths": None if places is None else places.tolist(),
        "calibration": calibration and {key: getattr(calibration, key) for key in shown},
    }
    kinds = ", ".join(dict.fromkeys(board.model or board.kind for board in boards))
    hardware = " ".join(filter(None, (str(config.antennas), origin, f"antennas on {kinds}")))
    return {"core:hw": hardware} | {f"testbed_rx:{key}": value for key, value in own.items()}


class ReceptionWriter:
    """Appends blocks to a SigMF pair. The first makes the files, and replaces any of their names.

    samples: of each antenna, on the disk. gaps, lost_samples: those between them.
    clipped: I and Q values beyond the range of ci16_le.
    """

    def __init__(
        self, path: Path, datatype: str, rate_hz: float, carrier_hz: float, fields: Fields
    ) -> None:
        self.meta, self.data = pair(path)
        self.samples = self.gaps = self.lost_samples = self.clipped = self.size_bytes = 0
        self._datatype, self._rate_hz, self._carrier_hz = datatype, rate_hz, carrier_hz
        self._fields = fields
        self._open: tuple[_Metadata, BinaryIO] | None = None
        self._next_index, self._phased = 0, False

    def write(self, block: Block) -> None:
        """Append a block. A `StoreError` leaves as many of its samples as the disk had room for."""
        frames, clipped = self._encoded(block)
        with uninterrupted(), storing(f"write {self.data}"):
            metadata, file = self._open = self._open or self._create(len(block.samples))
            start = self.samples
            lost = block.index - self._next_index if start else 0
            if begins := bool(lost or not start or block.phased != self._phased):
                metadata.make_room()
                metadata.add("captures", self._segment(block, lost))
            try:
                self._append(file, frames)
            finally:
                kept = self.samples - start
                self._next_index, self._phased = block.index + kept, block.phased
                self.clipped += int(clipped[:kept].sum())
                if begins and not kept:
                    metadata.withdraw("captures")
                elif lost:
                    self.gaps, self.lost_samples = self.gaps + 1, self.lost_samples + lost
                    metadata.add("annotations", self._annotation(start, kept, lost))

    def close(self) -> None:
        """Finish the files. Without a sample there are none, since such a pair would not open."""
        if not self._open:
            return
        with uninterrupted(), storing(f"write {self.data}"):
            (metadata, file), self._open = self._open, None
            with file:
                os.fsync(file.fileno())
            if self.samples:
                with suppress(StoreError):  # on a full disk the blank room stays, and does no harm
                    metadata.rewrite(room=0)
            else:
                remove(self.meta)
                remove(self.data)

    def _create(self, antennas: int) -> "tuple[_Metadata, BinaryIO]":
        from sigmf import __specification__

        overall = {
            "core:datatype": self._datatype,
            "core:num_channels": antennas,
            "core:sample_rate": self._rate_hz,
            "core:version": __specification__,
            "core:recorder": f"testbed {version('ota-testbed')}",
            "core:extensions": [EXTENSION],
        }
        remove(self.meta)  # first, so that it never describes other samples
        remove(self.data)
        return _Metadata(self.meta, overall | self._fields), self.data.open("xb", buffering=0)

    def _encoded(self, block: Block) -> tuple[np.ndarray, np.ndarray]:
        """(N, bytes) for the disk, and (N,) how many values of each row were clipped."""
        frames = np.ascontiguousarray(block.samples.T, "<c8")
        if self._datatype == "cf32_le":
            return frames.view(np.uint8), np.zeros(0)
        counts = np.rint(frames.view("<f4") * 2**15)
        held = counts.clip(-(2**15), 2**15 - 1)
        return held.astype("<i2").view(np.uint8), (held != counts).sum(axis=1)

    def _append(self, file: BinaryIO, frames: np.ndarray) -> None:
        frame_bytes, data, done = frames.shape[1], frames.reshape(-1).data, 0
        if _PAGE % frame_bytes:  # a kill must not leave part of a frame, which readers refuse
            with suppress(OSError):  # the write then tells why
                file.truncate(self.size_bytes + len(data))
        try:
            while done < len(data):
                done += file.write(data[done:])
        finally:
            self.samples += done // frame_bytes
            self.size_bytes = self.samples * frame_bytes
            if done < len(data):
                file.truncate(self.size_bytes)
                file.seek(self.size_bytes)

    def _segment(self, block: Block, lost: int) -> Fields:
        when = datetime.fromtimestamp(block.time_s, UTC)
        return {
            "core:sample_start": self.samples,
            "core:global_index": int(block.index),
            "core:datetime": when.strftime("%Y-%m-%dT%H:%M:%S.%fZ"),
            "core:frequency": self._carrier_hz,
            "testbed_rx:gap": int(lost),
            "testbed_rx:boresight": bool(block.phased),
        }

    def _annotation(self, start: int, kept: int, lost: int) -> Fields:
        """A box across the band, since viewers draw none without edges, or of one sample."""
        return {
            "core:sample_start": start,
            "core:sample_count": min(kept, 1024),
            "core:freq_lower_edge": self._carrier_hz - self._rate_hz / 2,
            "core:freq_upper_edge": self._carrier_hz + self._rate_hz / 2,
            "core:label": "gap",
            "core:comment": f"{lost} samples were lost before this.",
        }


class _Metadata:
    """A .sigmf-meta file whose lists grow in place, at a cost that does not grow with them."""

    def __init__(self, path: Path, overall: Fields) -> None:
        self._path = path
        self._head = f'{{\n"global": {json.dumps(overall, indent=2, allow_nan=False)}'.encode()
        self._entries: dict[str, list[bytes]] = {name: [] for name in _LISTS}
        self._blank: dict[str, range] = {}  # where in the file each list's room lies
        self.rewrite(_FIRST_ROOM)

    def make_room(self) -> None:
        """Afterwards each list takes one more entry without the file growing."""
        if min(map(len, self._blank.values())) < _PAGE:
            self.rewrite(max(each.stop for each in self._blank.values()))

    def add(self, name: str, fields: Fields) -> None:
        """Append to a list with one write within one page, which happens whole or not at all."""
        entries, blank = self._entries[name], self._blank[name]
        entry = (b",\n  " if entries else b"\n  ") + json.dumps(fields).encode()
        to_next_page = -blank.start % _PAGE
        start = blank.start + (to_next_page if len(entry) > to_next_page else 0)
        self._put(start, entry)
        entries.append(entry)
        self._blank[name] = range(start + len(entry), blank.stop)

    def withdraw(self, name: str) -> None:
        """Take back the entry that has just been added."""
        size = len(self._entries[name].pop())
        self._put(self._blank[name].start - size, b" " * size)

    def rewrite(self, room: int) -> None:
        """Replace the file by one with `room` blank bytes in each list. A failure leaves it."""
        text, blank = self._head, {}
        for name, entries in self._entries.items():
            text += f',\n"{name}": ['.encode() + b"".join(entries)
            blank[name] = range(len(text), len(text) + room)
            text += b" " * room + b"\n]"
        write_atomically(self._path, text + b"\n}\n")
        self._blank = blank

    def _put(self, position: int, data: bytes) -> None:
        with self._path.open("r+b") as file:
            file.seek(position)
            file.write(data)
