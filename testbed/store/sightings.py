"""The state folder's boresights: for each carrier, one look at a source and the links then."""

import io
import json
import zipfile
import zlib
from dataclasses import asdict, dataclass
from pathlib import Path

import numpy as np
from pydantic import TypeAdapter

from testbed.base.arrays import Array
from testbed.base.errors import StoreError
from testbed.base.files import storing, when_free, write_atomically
from testbed.calibration import BoardRecord

FORMAT_VERSION = 1
# One row for each link. `gain` is from DAC to ADC full scale, through the linearised transmitter.
# `variance` is that of its logarithm, and `scatter` is how far that moved from pass to pass.
LINK = np.dtype(
    [("rx", "<i4"), ("tx", "<i4"), ("gain", "<c16"), ("variance", "<f8"), ("scatter", "<f8")]
)
_ARRAYS = ("response", "variance", "spurs_hz", "links")
_BOARDS = TypeAdapter(tuple[BoardRecord, ...])


@dataclass(frozen=True, eq=False)
class Sighting:
    """What the array received from a source at a known bearing, and how its links were then.

    response: (M,) complex, up to a factor; 0 for antennas that were left out.
    variance: (M,) of its logarithm, with that of the receivers' phases in `links`.
    spurs_hz: the receivers' own tones, as offsets from the carrier. links: rows of `LINK`.
    """

    response: Array
    variance: Array
    spurs_hz: Array
    links: Array
    azimuth_deg: float
    elevation_deg: float
    boards: tuple[BoardRecord, ...]
    created: str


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
    except (
        ValueError,
        LookupError,
        TypeError,
        OSError,
        EOFError,
        RuntimeError,
        zipfile.BadZipFile,
        zlib.error,
    ) as error:
        raise StoreError(f"{path} is damaged: {error}") from None
