"""The stored form of a calibration: an NPZ archive of plain arrays and one JSON header.

Version 2 adds the images, carriers and receivers' terms, `reciprocal`, `survey`, and more about
each board. Version 3 adds the neighbours' waves, crosstalk and the image filters. A calibration is
written as the earliest version that holds it, so it keeps its checksum.
"""

import hashlib
import io
import json
import zipfile
import zlib
from dataclasses import MISSING, asdict, fields
from typing import Any

import numpy as np

from testbed.base.arrays import Array
from testbed.base.errors import InputError, StoreError
from testbed.calibration.neighbours import Neighbours
from testbed.calibration.result import IMPAIRMENTS, BoardRecord, Calibration
from testbed.calibration.terms import Terms, Waves, check_image_filters
from testbed.dsp.predistorter import Predistorter

FORMAT_VERSION = 3
MAX_BYTES = 2**29
# What reading an NPZ archive with a JSON header raises, if either is damaged.
DAMAGE = (
    ValueError,
    LookupError,
    TypeError,
    OSError,
    EOFError,
    MemoryError,
    RuntimeError,
    zipfile.BadZipFile,
    zlib.error,
)
_ARRAYS = ("reciprocity", "reciprocity_error", "lut_gains", "equalisers")
_SCALARS = (
    "max_amplitude",
    "excluded",
    "coherent_groups",
    "reference",
    "method",
    "sample_rate_hz",
    "occupancy",
    "created",
)
_SURVEY, _NEIGHBOURS = "survey.", "neighbours."
_TERMS = {"tx_image_filter": "<c16", "rx_image_filter": "<c16", "tx_crosstalk": "<c16"}
_SINCE_3 = {**_TERMS, "partners": "<i8"}
_OF_NEIGHBOURS = {"antennas": "<i8", "gains": "<c16", "slopes": "<c16"} | dict.fromkeys(
    ("delays", "room", "nmse_db", "aclr_db"), "<f8"
)
_BOARD_SINCE_2 = {f.name: f.default for f in fields(BoardRecord) if f.default is not MISSING}


def checksum(calibration: Calibration) -> str:
    """SHA-256 of the contents, the same before and after storing; without `id` and `stale`."""
    return _digest(_flatten(calibration))


def is_version_3(calibration: Calibration) -> bool:
    """Whether it has a term that a reader of version 2 does not know."""
    return bool(calibration.neighbours) or any(getattr(calibration, name).any() for name in _TERMS)


def encode(calibration: Calibration) -> bytes:
    """The archive's bytes, checksum included; `id` and `stale` are not stored."""
    file, arrays = io.BytesIO(), _flatten(calibration)
    np.savez(file, **arrays, checksum=_text(_digest(arrays)))  # type: ignore[arg-type]
    return file.getvalue()


def decode(data: bytes, source: str) -> Calibration:
    """Reads any version up to this one. Raises `StoreError`, naming `source`, if it is unsound."""
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            if sum(member.file_size for member in archive.infolist()) > MAX_BYTES:
                raise ValueError("it is too large")
        with np.load(io.BytesIO(data), allow_pickle=False) as arrays:
            header = json.loads(arrays["header"].tobytes())
            if header["version"] > FORMAT_VERSION:
                raise StoreError(f"{source} has format {header['version']}; upgrade testbed")
            calibration = _assemble(header, dict(arrays))
            if checksum(calibration).encode() != arrays["checksum"].tobytes():
                raise ValueError("its checksum is wrong")
        validate(calibration)
    except DAMAGE as error:
        raise StoreError(f"{source} is damaged: {error}") from None
    return calibration


def _digest(arrays: dict[str, Array]) -> str:
    digest = hashlib.sha256()
    for name, array in sorted(arrays.items()):
        digest.update(f"{name}{array.shape}".encode())
        digest.update(np.ascontiguousarray(array).data)
        if name.startswith(_SURVEY):  # the others have fixed types
            digest.update(array.dtype.str.encode())
    return digest.hexdigest()


def _text(text: str) -> Array:
    return np.frombuffer(text.encode(), np.uint8)


def _flatten(calibration: Calibration) -> dict[str, Array]:
    luts = calibration.predistorters
    boards = [asdict(board) for board in calibration.boards]
    header = {name: getattr(calibration, name) for name in _SCALARS}
    impairments = {name: getattr(calibration, name).astype("<c16") for name in IMPAIRMENTS}
    terms = _terms(calibration)
    if (
        calibration.reciprocal
        and not terms
        and not calibration.survey
        and not any(values.any() for values in impairments.values())
        and all(board.items() >= _BOARD_SINCE_2.items() for board in boards)
    ):
        boards = [{key: board[key] for key in board.keys() - _BOARD_SINCE_2} for board in boards]
        header, impairments = {**header, "version": 1, "boards": boards}, {}
    else:
        header |= {"boards": boards, "reciprocal": bool(calibration.reciprocal)}
        header["version"] = 3 if terms else 2
    return {
        **impairments,
        **terms,
        **{
            _SURVEY + name: values.astype(values.dtype.newbyteorder("<"), order="C")
            for name, values in calibration.survey.items()
        },
        "header": _text(json.dumps(header, sort_keys=True)),
        "reciprocity": calibration.reciprocity.astype("<c16"),
        "reciprocity_error": calibration.reciprocity_error.astype("<f8"),
        "lut_gains": calibration.lut_gains.astype("<c16"),
        "equalisers": calibration.equalisers.astype("<c16"),
        "shapes": np.array([p.tables.shape for p in luts], "<i8"),
        "levels": np.array([(p.span, p.limit, p.ceiling) for p in luts], "<f8"),
        "taps": np.concatenate([p.taps for p in luts]).astype("<i8"),
        "tables": np.concatenate([p.tables.ravel() for p in luts]).astype("<c8", copy=False),
    }


def _terms(calibration: Calibration) -> dict[str, Array]:
    """The arrays that version 3 adds; none if they would change nothing."""
    neighbours = calibration.neighbours
    if not is_version_3(calibration):
        return {}
    arrays = {name: getattr(calibration, name).astype(kind) for name, kind in _SINCE_3.items()}
    for name, kind in _OF_NEIGHBOURS.items() if neighbours else ():
        arrays[_NEIGHBOURS + name] = getattr(neighbours, name).astype(kind)
    return arrays


def _exactly(arrays: dict[str, Array], kinds: dict[str, str], prefix: str = "") -> dict[str, Any]:
    """These arrays by name, each of which must have its type."""
    for name, kind in kinds.items():
        if arrays[prefix + name].dtype != kind:
            raise ValueError(f"{prefix}{name} holds the wrong type of number")
    return {name: arrays[prefix + name] for name in kinds}


def _assemble(header: dict, arrays: dict[str, Array]) -> Calibration:
    shapes = arrays["shapes"]
    taps = np.split(arrays["taps"], np.cumsum(shapes[:-1, 0]))
    tables = np.split(arrays["tables"], np.cumsum(shapes[:-1].prod(axis=1)))
    boards = [
        BoardRecord(**{**board, **{key: tuple(board[key]) for key in ("tx_gain_db", "rx_gain_db")}})
        for board in header["boards"]
    ]
    terms = _exactly(arrays, _SINCE_3) if header["version"] >= 3 else {}
    if _NEIGHBOURS + "antennas" in arrays:
        terms["neighbours"] = Neighbours(**_exactly(arrays, _OF_NEIGHBOURS, _NEIGHBOURS))
    return Calibration(
        **terms,
        **{name: header[name] for name in _SCALARS},
        **{name: arrays[name] for name in _ARRAYS},  # type: ignore[arg-type]
        **{name: arrays[name] for name in IMPAIRMENTS if name in arrays},  # type: ignore[arg-type]
        survey={k.removeprefix(_SURVEY): v for k, v in arrays.items() if k.startswith(_SURVEY)},
        reciprocal=header.get("reciprocal", True),
        predistorters=tuple(
            Predistorter(tap, table.reshape(shape), *levels.tolist())
            for tap, table, shape, levels in zip(
                taps, tables, shapes, arrays["levels"], strict=True
            )
        ),
        boards=tuple(boards),
    )


def validate(calibration: Calibration) -> None:
    """Raise `InputError` for shapes that the compiled TX path would index unchecked."""
    for predistorter in calibration.predistorters:
        predistorter.checked()
    count, filters = calibration.antennas, calibration.equalisers
    sound = (
        len(calibration.predistorters) == count
        and calibration.reciprocity.shape == calibration.lut_gains.shape == (count,)
        and filters.ndim == 2
        and len(filters) == count
        and filters.shape[1] % 2 == 1
        and np.isfinite(calibration.weights[:, None] * filters).all()
        and all(np.isfinite(getattr(calibration, name)).all() for name in IMPAIRMENTS)
        and np.all(np.abs([calibration.tx_image, calibration.tx_carrier, calibration.rx_image]) < 1)
    )
    if not sound:
        raise InputError("its tables do not fit together")
    check_image_filters(calibration.rx_image_filter, count)
    crosstalk = calibration.partners, calibration.tx_crosstalk
    Terms(Waves.none(), *crosstalk, calibration.tx_image_filter).check(count)
    if calibration.neighbours:
        calibration.neighbours.check(count)
        if not 0 < calibration.occupancy <= 1:
            raise InputError("its occupancy is not a fraction of the sample rate")
