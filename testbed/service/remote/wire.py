"""The messages between a daemon and its clients: JSON and plain arrays, and never a pickle.

A message is two 64-bit lengths, a JSON object, and the bytes to which that refers. It crosses the
WebSocket in pieces, so that a slow link still shows life. An empty piece is a heartbeat.
"""

import json
import struct
from collections.abc import Collection, Iterator
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from testbed.base.errors import InputError, StoreError
from testbed.beam.results import Downlink
from testbed.calibration import Calibration, codec
from testbed.calibration.bearings import Bearings
from testbed.calibration.links import Links
from testbed.calibration.measurement import Measurement
from testbed.dsp.predistorter import Predistorter
from testbed.session.timing import Alignment

ROUTE, PROTOCOL = "/api/array", 2
HEARTBEAT_S = 0.25
PIECE_BYTES = 2**16
MAX_CALL_BYTES = 2**28 + 2**20  # the longest waveform, and the rest of its call
_MAX_JSON_BYTES = 2**16  # in a call
_LENGTHS = struct.Struct("<QQ")
Message = dict[str, Any]


@dataclass(repr=False)
class Foreign:
    """Stands for an argument that cannot cross, so that the daemon refuses it in the same words."""

    text: str

    def __repr__(self) -> str:
        return self.text


_RECORDS = {
    kind.__name__: kind
    for kind in (Alignment, Bearings, Downlink, Foreign, Measurement, Predistorter)
}
ARGUMENTS = ("array", "Calibration", "Foreign", "Predistorter")  # all that a daemon decodes


def argument(value: object) -> object:
    """The value if it is a scalar or a calibration, and otherwise a stand-in for it."""
    if isinstance(value, np.ndarray) and not value.ndim:
        value = value[()]
    if isinstance(value, Calibration):
        codec.validate(value)  # or it would be called damaged on arrival
    plain = isinstance(value, int | float | np.number | np.bool_ | Calibration | None)
    return value if plain or (isinstance(value, str) and len(value) < 1000) else _foreign(value)


def numbers(value: Any, dtype: type) -> object:
    """The value as an array of this type, or a stand-in if it is no such thing."""
    try:
        return None if value is None else np.asarray(value, dtype)
    except (TypeError, ValueError, OverflowError):
        return _foreign(value)


def _foreign(value: object) -> Foreign:
    return Foreign(repr(value)[:1000])


def encode(message: Message) -> bytes:
    """The bytes of a message, whose values may be JSON, arrays, and the results of calls."""
    blobs: list[bytes] = []

    def placed(blob: bytes) -> list[int]:
        start = sum(map(len, blobs))
        blobs.append(blob)
        return [start, start + len(blob)]

    def described(value: Any) -> Message:
        if isinstance(value, np.ndarray | np.generic):
            form = {"dtype": value.dtype.str, "shape": value.shape}
            return {"$": "array", "at": placed(value.tobytes()), **form}
        if isinstance(value, Calibration):
            stored = {"id": value.id, "stale": value.stale}
            return {"$": "Calibration", "at": placed(codec.encode(value)), **stored}
        if isinstance(value, Links):
            return {"$": "Links", "at": placed(value.encode())}
        return {"$": type(value).__name__} | {f.name: getattr(value, f.name) for f in fields(value)}

    text = json.dumps(message, default=described).encode()
    return b"".join([_LENGTHS.pack(len(text), sum(map(len, blobs))), text, *blobs])


def decode(data: bytes | bytearray, kinds: Collection[str] | None = None) -> Message:
    """The inverse of `encode`. Raises `InputError` for damage, or a value not among `kinds`."""
    end = _LENGTHS.size + _LENGTHS.unpack_from(data)[0]
    blobs, used = memoryview(data)[end:], 0

    def blob(start: int, stop: int) -> memoryview:
        nonlocal used
        if not used == start <= stop:  # bytes that were used twice would defeat the limit of size
            raise ValueError("its arrays overlap")
        used = stop
        return blobs[start:stop]

    def built(found: Message) -> Any:
        if (kind := found.pop("$", None)) is None:
            return found
        if kinds is not None and kind not in kinds:
            raise ValueError(f"it may not hold {kind!r:.40}")
        if kind == "array":
            if np.dtype(found["dtype"]).kind not in "biufc":
                raise ValueError("an array holds only numbers")
            flat = np.frombuffer(blob(*found["at"]), found["dtype"])
            return flat.reshape(found["shape"]).copy()[()]
        if kind == "Calibration":
            calibration = codec.decode(bytes(blob(*found["at"])), "that calibration")
            return replace(calibration, id=found["id"], stale=found["stale"])
        if kind == "Links":
            return Links.decode(bytes(blob(*found["at"])))
        return _RECORDS[kind](**found)

    try:
        return dict(json.loads(data[_LENGTHS.size : end], object_hook=built))
    except StoreError as error:
        raise InputError(str(error)) from None
    except (ValueError, LookupError, TypeError, RecursionError) as error:
        raise InputError(f"a message is malformed: {error!s:.200}") from None


def check_call(start: bytes | bytearray) -> None:
    """Raise `InputError` if the call that starts with these bytes is too large for a daemon."""
    text, blobs = _LENGTHS.unpack_from(start)
    if text > _MAX_JSON_BYTES or text + blobs > MAX_CALL_BYTES:
        raise InputError(
            f"a call to a daemon carries at most {MAX_CALL_BYTES // 2**20} MiB, which is 2²⁵ "
            f"samples over all antennas, and {_MAX_JSON_BYTES // 2**10} KiB of text"
        )


def pieces(data: bytes) -> Iterator[bytes]:
    """A message's bytes, in the pieces that are sent."""
    return (data[start : start + PIECE_BYTES] for start in range(0, len(data), PIECE_BYTES))


class Assembler:
    """Joins pieces into messages. With `calls`, one that is too large is refused as it starts."""

    def __init__(self, calls: bool = False) -> None:
        self._calls, self._data = calls, bytearray()

    def add(self, piece: bytes) -> bytearray | None:
        """The message that this piece completes, if it does."""
        self._data += piece
        if len(self._data) < _LENGTHS.size:
            return None
        if self._calls:
            check_call(self._data)
        if len(self._data) < _LENGTHS.size + sum(_LENGTHS.unpack_from(self._data)):
            return None
        whole, self._data = self._data, bytearray()
        return whole
