"""`[[user]]`, a radio outside the array, and `[geometry]`, where the array's antennas stand.

Seen from behind the array, x runs to the right, y up and z forwards, along broadside. Azimuth
turns from z towards x, and elevation towards y.
"""

from collections.abc import Sequence
from typing import Self

import numpy as np
from pydantic import Field, model_validator

from testbed.base.arrays import Array
from testbed.config.boards import Board, RxGains, TxGains, device_arguments
from testbed.config.fields import Decibels, Section

MAX_USERS = 16
SPEED_OF_LIGHT_M_S = 299_792_458.0


class User(Board):
    """One user of `testbed beamform`: the first channel of a radio on the controller's host.

    It takes no gain from `[rf]`. `link_db` and `scatter_db` only describe a simulated user: the
    mean gain to one antenna, on the scale of the coupling, and scattered over direct power.
    """

    tx_gain_db: TxGains = (-10.0,)
    rx_gain_db: RxGains = (None,)
    azimuth_deg: float | None = Field(None, ge=-180, le=180)
    elevation_deg: float = Field(0.0, ge=-90, le=90)
    link_db: Decibels = Field(-40.0, ge=-200, le=0)
    scatter_db: Decibels = Field(-10.0, ge=-120, le=60)

    @model_validator(mode="after")
    def _local(self) -> Self:
        if self.node is not None:
            raise ValueError("a user takes no `node`; the controller's host must reach it")
        return self


class Geometry(Section):
    """The antennas' places: a grid filled row by row, or [x, y, z] in metres for each antenna."""

    columns: int | None = Field(None, ge=1)
    spacing_wavelengths: float = Field(0.5, gt=0, le=100)
    positions_m: tuple[tuple[float, float, float], ...] | None = None

    @model_validator(mode="after")
    def _one_way(self) -> Self:
        if (self.columns is None) == (self.positions_m is None):
            raise ValueError("give either `columns` or `positions_m`")
        return self

    def places(self, antennas: int, carrier_hz: float) -> Array:
        """(antennas, 3) positions in wavelengths."""
        if self.positions_m is not None:
            return np.array(self.positions_m) * carrier_hz / SPEED_OF_LIGHT_M_S
        row, column = np.divmod(np.arange(antennas), self.columns or 1)
        return np.stack([column, row, 0 * row], axis=1) * self.spacing_wavelengths


def check_users(users: Sequence[User], boards: Sequence[Board], geometry: Geometry | None) -> None:
    """Raises ValueError unless the users and the geometry fit the array's boards."""
    if len(users) > MAX_USERS:
        raise ValueError(f"there are {len(users)} users; the most is {MAX_USERS}")
    taken = {_address(board): f"board {b}" for b, board in enumerate(boards) if board.node is None}
    for index, user in enumerate(users):
        if (user.kind == "sim") != (boards[0].kind == "sim"):
            raise ValueError(
                f"user {index} and the array share no air, since only one is simulated; "
                "make both simulated, and use `testbed emulate`"
            )
        if user.kind != "sim" and _address(user) in taken:
            raise ValueError(
                f"user {index} is the same radio as {taken[_address(user)]}; "
                "a user needs a radio of its own"
            )
        taken[_address(user)] = f"user {index}"
    antennas = sum(board.size for board in boards)
    if geometry and geometry.positions_m is not None and len(geometry.positions_m) != antennas:
        raise ValueError(
            f"geometry.positions_m has {len(geometry.positions_m)} places for {antennas} antennas"
        )


def _address(board: Board) -> str:
    if board.kind == "soapy":
        return str(sorted(device_arguments(board.uri).items()))
    return board.uri
