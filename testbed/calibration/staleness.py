"""Whether boards are still as a calibration left them."""

from collections import Counter
from collections.abc import Sequence
from math import isclose

from testbed.base.epochs import differs
from testbed.calibration.result import BoardRecord

# How far a read-back value may differ from the same setting read before.
_SETTINGS = {"carrier_hz": 20.0, "sample_rate_hz": 5.0, "bandwidth_hz": 5.0}


def identity(board: BoardRecord) -> tuple[str, str, int]:
    """Kind, serial and channel count. The URI stands in only for a board that has no serial."""
    return board.kind, board.serial or board.uri, len(board.rx_gain_db)


def staleness(then: Sequence[BoardRecord], now: Sequence[BoardRecord]) -> str:
    """The first difference that voids a calibration, or "" if there is none.

    A board that was or is unreachable is not compared, nor are filters that were not recorded.
    Boards that share a serial are told apart by their URIs.
    """
    pairs = enumerate(zip(then, now, strict=False))
    compared = [(index, old, new) for index, (old, new) in pairs if old.reachable and new.reachable]
    if len(then) != len(now) or any(len(a.rx_gain_db) != len(b.rx_gain_db) for _, a, b in compared):
        return "the array has different boards"
    shared = Counter(board.serial for board in then) | Counter(board.serial for board in now)
    for index, old, new in compared:
        if identity(old) != identity(new):
            return f"board {index} is a different board"
        if shared[old.serial] > 1 and old.uri != new.uri:
            return f"board {index} has another URI, and its serial does not tell it from the rest"
        if old.epoch and not new.epoch:
            return f"board {index} has rebooted or been switched off, or an LO or port has changed"
        for key, tolerance in _SETTINGS.items():
            before, after = getattr(old, key), getattr(new, key)
            if not isclose(before, after, abs_tol=tolerance):
                return f"{key} of board {index} has changed from {before:.10g} to {after:.10g}"
        for key in ("tx_gain_db", "rx_gain_db", "xo_correction_hz"):
            before, after = getattr(old, key), getattr(new, key)
            if before != after:
                return f"{key} of board {index} has changed from {_show(before)} to {_show(after)}"
        if old.fir and new.fir and old.fir != new.fir:
            return f"the FIR filter of board {index} has changed"
        if differs(old.epoch, new.epoch):
            return f"board {index} has rebooted or been retuned, which draws new phases"
    return ""


def _show(value: tuple[float, ...] | float | None) -> str:
    values = value if isinstance(value, tuple) else (value or 0,)
    return "/".join(f"{each:.10g}" for each in values)
