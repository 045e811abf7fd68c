"""The state folder's boresights: for each carrier, one look at a source and the links then."""

import io
import json
from dataclasses import asdict
from pathlib import Path

import numpy as np
from pydantic import TypeAdapter

from testbed.base.errors import StoreError
from testbed.base.files import storing, when_free, write_atomically
from testbed.calibration import BoardRecord
from testbed.calibration.codec import DAMAGE
from testbed.calibration.sighting import Sighting

FORMAT_VERSION = 1
_ARRAYS = ("response", "variance", "spurs_hz", "links")
_BOARDS = TypeAdapter(tuple[BoardRecord, ...])


def sighting_path(folder: Path, carrier_hz: float) -> Path:
    """Where a state folder keeps the sighting of a carrier."""
    return folder / "boresights" / f"{round(carrier_hz / 1e3)}kHz.npz"


def save_sighting(path: Path, sighting: Sighting) -> None:
    """Replace the file as a whole. Raises `StoreError` and leaves the old one if it cannot."""
    header = {name: getattr(sighting, name) for name in ("azimuth_deg", "elevation_deg", "created")}
    header |= {"version": FORMAT_VERSION, "boards": [asdict(board) for board in sighting.boards]}
    file, text = io.BytesIO(), np.frombuffer(json.dumps(header).encode(), np.uint8)
    np.savez(file, header=text, **{name: getattr(sighting, name) for name in _ARRAYS})
    with storing(f"write in {path.parent}"):
        path.parent.mkdir(parents=True, exist_ok=True)
    write_atomically(path, file.getvalue())


def load_sighting(path: Path) -> Sighting | None:
    """The sighting in a file, or None if there is no file. Raises `StoreError` for damage."""
    with storing(f"read {path}"):
        if not path.exists():
            return None
        data = when_free(path.read_bytes)
    try:
        with np.load(io.BytesIO(data), allow_pickle=False) as file:
            header = json.loads(file["header"].tobytes())
            if (version := header.pop("version")) > FORMAT_VERSION:
                raise StoreError(f"{path} has format {version}; upgrade testbed")
            header["boards"] = _BOARDS.validate_python(header["boards"])
            return Sighting(**{name: file[name] for name in _ARRAYS}, **header)
    except DAMAGE as error:
        raise StoreError(f"{path} is damaged: {error}") from None
