"""A block as the message that GNU Radio's ZMQ SUB Source reads.

The header is that of gr-zeromq's `tag_headers.cc`, version 1, as a little-endian host writes it.
Keys and values are serialised PMTs: a byte for the type, and then big-endian numbers.
"""

import math
import struct

import numpy as np

from testbed.calibration.block import Block

_MAGIC, _VERSION = 0x5FF0, 1
_TRUE, _FALSE, _SYMBOL, _DOUBLE, _UINT64, _TUPLE = 0x00, 0x01, 0x02, 0x04, 0x0B, 0x0C


def items(block: Block) -> bytes:
    """The samples alone: for each instant, one little-endian complex64 for each antenna."""
    return np.asarray(block.samples, "<c8").T.tobytes()


def tag_header(block: Block, carrier_hz: float, rate_hz: float) -> bytes:
    """What precedes the `items` with Pass Tags on. Its tags are all on the first item.

    Every message has them all but `rx_gap`, since a subscriber may begin with any, or miss any.
    """
    fraction, seconds = math.modf(block.time_s)
    tags = {
        "rx_time": struct.pack(">BI", _TUPLE, 2) + _uint64(int(seconds)) + _double(fraction),
        "rx_freq": _double(carrier_hz),
        "rx_rate": _double(rate_hz),
        "rx_index": _uint64(block.index),
        "rx_boresight": bytes([_TRUE if block.phased else _FALSE]),
    }
    if block.gap:
        tags["rx_gap"] = _uint64(block.gap)
    offset, source = struct.pack("<Q", block.index), _symbol("testbed")
    return struct.pack("<HBQQ", _MAGIC, _VERSION, block.index, len(tags)) + b"".join(
        offset + _symbol(key) + value + source for key, value in tags.items()
    )


def _symbol(name: str) -> bytes:
    return struct.pack(">BH", _SYMBOL, len(name)) + name.encode("ascii")


def _double(value: float) -> bytes:
    return struct.pack(">Bd", _DOUBLE, value)


def _uint64(value: int) -> bytes:
    return struct.pack(">BQ", _UINT64, value)
