"""SigMF recordings, of any datatype and any number of channels.

The `sigmf` package checks the keys that place the samples, and writes the metadata. It does not
read the samples, because it takes a segment's header for samples, rounds 64-bit floats and 32-bit
integers to single precision, and fails on a last sample that is incomplete. Nor does it open
archives, because it finds only their first recording and sets no limit on what it unpacks.
"""

import hashlib
import json
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from testbed.base.arrays import Array
from testbed.base.errors import InputError
from testbed.fit.readers.binary import Layout
from testbed.fit.readers.signals import Files, Signal, positive
from testbed.fit.readers.source import Source

_MAX_META_BYTES = 64 * 2**20
_MAX_CHANNELS = 64
_START, _HEADER = "core:sample_start", "core:header_bytes"
_PLACING = ("core:datatype", "core:num_channels", "core:trailing_bytes")


def json_object(source: Source, max_bytes: int = _MAX_META_BYTES) -> dict[str, Any]:
    """The JSON object that a file holds."""
    text = source.text(max_bytes)
    try:
        document = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise source.error(f"is not valid JSON: {error}") from None
    if not isinstance(document, dict):
        raise source.error("does not hold a JSON object")
    return document


def read_sigmf(meta: Source) -> list[Signal]:
    """The channels of the recording that a .sigmf-meta file describes. Integers span ±1."""
    from sigmf import SigMFFile

    document, stem = json_object(meta), meta.name.rpartition(".")[0]
    overall, captures = document.get("global"), document.get("captures") or [{}]
    if not isinstance(overall, dict) or not isinstance(captures, list):
        raise meta.error('needs a "global" object and a list of "captures", as SigMF has')
    if not all(isinstance(each, dict) for each in captures):
        raise meta.error('has "captures" that are not objects')
    stated_rate = overall.get("core:sample_rate")
    if not (rate_hz := positive(stated_rate)) and stated_rate is not None:
        raise meta.error(f"cannot be right: its core:sample_rate is {str(stated_rate)[:30]}")
    centre_hz = positive(captures[0].get("core:frequency"))
    recording = _checked(meta, overall, captures)
    layout = _layout(meta, recording.datatype, int(recording.num_channels))
    stored = _dataset(meta, overall, f"{stem}.sigmf-data")
    segments = _segments(recording, stored.data, layout.frame_bytes)

    def load(channel: int, count: int) -> Array:
        parts = []
        for segment in segments:
            parts.append(layout.decode(segment, count, channel))
            count -= len(parts[-1])
        return np.concatenate(parts)

    def save(samples: Array, rate_hz: float | None) -> Files:
        rate = {"core:sample_rate": rate_hz} if rate_hz else {}
        datatype = ("r" if np.isrealobj(samples) else "c") + recording.datatype[1:]
        new = SigMFFile(global_info={"core:datatype": datatype} | rate)
        new.add_capture(0, {"core:frequency": centre_hz} if centre_hz else {})
        return {".sigmf-meta": f"{new.dumps()}\n".encode(), ".sigmf-data": layout.encode(samples)}

    names = [f"channel {k + 1}" for k in range(layout.channels)] if layout.channels > 1 else [stem]
    return [Signal(n, partial(load, k), save, rate_hz, centre_hz) for k, n in enumerate(names)]


def read_collection(source: Source) -> list[Signal]:
    """The signals of every recording that a .sigmf-collection file lists."""
    collection = json_object(source).get("collection")
    streams = collection.get("core:streams") if isinstance(collection, dict) else None
    if not isinstance(streams, list) or not 0 < len(streams) <= _MAX_CHANNELS:
        raise source.error(f"does not list 1 to {_MAX_CHANNELS} recordings in core:streams")
    signals = []
    for stream in streams:
        # The specification has both {"name": …, "hash": …} and the older [name, hash].
        pair = stream if isinstance(stream, list) and stream else [None]
        name = stream.get("name") if isinstance(stream, dict) else pair[0]
        if not (meta := source.beside(f"{name}.sigmf-meta")):
            raise source.error(f"lists {str(name)[:60]!r}, which is not beside it")
        signals += read_sigmf(meta)
    return signals


def _checked(meta: Source, overall: dict[str, Any], captures: list[dict[str, Any]]) -> Any:
    """A valid `SigMFFile` of the keys that place the samples. Faults in other keys do no harm."""
    from sigmf import SigMFFile

    if not any(each.get(_HEADER) for each in captures[1:]):  # the samples are then in one piece
        captures = [captures[0] | {_START: 0}]
    placed = [{name: each.get(name, 0) for name in (_START, _HEADER)} for each in captures]
    fields = {name: overall[name] for name in _PLACING if name in overall}
    recording = SigMFFile({"global": fields, "captures": placed, "annotations": []})
    try:
        recording.validate()
    except Exception as error:  # jsonschema's, which the package passes on
        place = getattr(error, "path", None)
        cause = f"{place[-1]} " if place else ""
        cause += str(error).partition("\n")[0].partition(" does not match")[0][:120]
        raise meta.error(f"is not valid SigMF: see {cause}") from None
    return recording


def _layout(meta: Source, datatype: str, channels: int) -> Layout:
    if channels > _MAX_CHANNELS:
        raise meta.error(f"has {channels} channels, but 1 to {_MAX_CHANNELS} can be read")
    try:
        layout = Layout.named(f"c{datatype[1:]}")
    except InputError:  # the package checks only how a datatype begins
        raise meta.error(f"has the core:datatype {datatype[:30]!r}, not one like cf32_le") from None
    scale = 1.0 if layout.dtype.kind == "f" else 2.0 ** (1 - 8 * layout.dtype.itemsize)
    form: Any = "real" if datatype.startswith("r") else "complex"
    return Layout(layout.dtype, form, channels=channels, scale=scale)


def _dataset(meta: Source, overall: dict[str, Any], usual: str) -> Source:
    name = str(overall.get("core:dataset") or usual)
    if "/" in name or "\\" in name:
        raise meta.error(f"has the core:dataset {name[:60]!r}, but it must be a bare file name")
    if not (stored := meta.beside(name) or meta.beside(usual)):
        raise meta.error(f"needs {name[:200]} beside it")
    digest = overall.get("core:sha512")
    if digest and hashlib.sha512(stored.data).hexdigest() != str(digest).lower():
        raise stored.error("does not match the hash in its metadata; copy it again")
    return stored


def _segments(recording: Any, data: memoryview, frame_bytes: int) -> list[memoryview]:
    """The samples' bytes, without the headers and the trailer of another tool's file."""
    data = data[: max(len(data) - int(recording.get_global_field("core:trailing_bytes", 0)), 0)]
    segments, captures = [], recording.get_captures()
    for capture, following in pairwise(captures):
        data, size = data[int(capture[_HEADER]) :], int(following[_START] - capture[_START])
        segments.append(data[: size * frame_bytes])
        data = data[size * frame_bytes :]
    return [*segments, data[int(captures[-1][_HEADER]) :]]
