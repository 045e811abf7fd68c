"""The quirks of one emulated board, from `[[sim.quirk]]`."""

from collections.abc import Mapping

from testbed.base.errors import InputError
from testbed.config import Config
from testbed.config.quirks import Quirk, QuirkKind

Quirks = Mapping[QuirkKind, Quirk]


def quirks_of(config: Config, index: int) -> Quirks:
    """Those of radio `index`, by kind. Users' radios, which follow the boards, have none."""
    boards = len(config.board)
    for quirk in config.sim.quirk:
        if (quirk.board or 0) >= boards:
            raise InputError(f"{quirk.kind} quirk: board {quirk.board} is not in 0 to {boards - 1}")
    return {q.kind: q for q in config.sim.quirk if index < boards and q.board in (None, index)}
