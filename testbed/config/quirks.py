"""A `[[sim.quirk]]` entry: how an emulated board differs from one with stock firmware."""

from typing import Annotated, Literal

from pydantic import Field

from testbed.config.fields import Choice, Section

QuirkKind = Literal[
    "no_dds",
    "tx_power_save",
    "pluto_clone",
    "gain_range_in_mdb",
    "exchanges_tx",
    "rejects_fir",
    "rx_port_b",
    "same_serial",
]


class Quirk(Section):
    """A lasting trait of one emulated board, or of every board if `board` is not given."""

    kind: Annotated[QuirkKind, Choice]
    board: int | None = Field(None, ge=0)
    probability: float = Field(0.3, ge=0, le=1)
