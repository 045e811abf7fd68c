"""Which calibration a state folder keeps for each setting of the boards.

A setting is the boards that answered, with their carrier, rate, bandwidth, filters and gains.
`settings.json` only saves reading every calibration: they and `state.json` can give it again.
So earlier releases may go on writing the folder, and a crash or a full disk loses nothing.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Literal, Self

from pydantic import BaseModel, ConfigDict, ValidationError

from testbed.base.errors import StoreError
from testbed.base.files import when_free, write_atomically
from testbed.calibration import BoardRecord, Calibration
from testbed.calibration.staleness import staleness

MOST_SETTINGS = 64  # beyond this, the one that has been out of use for longest is forgotten
RANGED = "ranged"  # the mark of a calibration whose "auto" RX gain was measured for it


def same_setting(one: Sequence[BoardRecord], other: Sequence[BoardRecord]) -> bool:
    """Whether the boards that both reached are the same, and differ in nothing but their phases."""
    return not staleness(*([replace(b, epoch="") for b in each] for each in (one, other)))


class Setting(BaseModel):
    """The calibration that was last active at one setting, and its boards."""

    model_config = ConfigDict(frozen=True, ser_json_inf_nan="constants")

    calibration: int
    created: str
    ranged: bool
    boards: tuple[BoardRecord, ...]

    @property
    def carrier_hz(self) -> float:
        """As the first board that answered read it back."""
        return max(self.boards, key=lambda board: board.reachable).carrier_hz

    def is_at(self, carrier_hz: float) -> bool:
        """Whether this is its carrier, but for the PLLs' rounding."""
        return abs(self.carrier_hz - carrier_hz) < 100

    def is_of(self, boards: Sequence[BoardRecord]) -> bool:
        """Whether it is the setting of these boards, with the same ones in reach."""
        reached = ([board.reachable for board in each] for each in (self.boards, boards))
        return next(reached) == next(reached) and same_setting(self.boards, boards)


class Settings(BaseModel):
    """`settings.json`. settings: the latest first. through: the highest id that it has seen."""

    model_config = ConfigDict(frozen=True, ser_json_inf_nan="constants")

    version: Literal[1] = 1
    through: int = 0
    settings: tuple[Setting, ...] = ()

    @classmethod
    def read(cls, path: Path) -> Self:
        """An empty one, if the file is missing or cannot be understood."""
        try:
            return cls.model_validate_json(when_free(path.read_bytes))
        except (OSError, ValidationError):
            return cls()

    def write(self, path: Path) -> None:
        """If this fails, readers take in the newer calibrations themselves."""
        with suppress(StoreError):
            write_atomically(path, self.model_dump_json().encode())

    @property
    def ids(self) -> list[int]:
        """The calibration of each setting."""
        return [setting.calibration for setting in self.settings]

    def using(self, calibration: Calibration) -> Self:
        """With a stored calibration as the latest, in place of any other of its setting."""
        number, boards = calibration.id or 0, calibration.boards
        settings = [each for each in self.settings if not each.is_of(boards)]
        if boards:
            own = {"created": calibration.created, "ranged": RANGED in calibration.survey}
            settings.insert(0, Setting(calibration=number, boards=boards, **own))
        changes = {
            "settings": tuple(settings[:MOST_SETTINGS]),
            "through": max(self.through, number),
        }
        return self.model_copy(update=changes)
