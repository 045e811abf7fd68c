"""A `[[board]]` entry, and the gains that it shares with `[rf]`."""

import re
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, field_validator, model_validator

from testbed.config.fields import Choice, Decibels, Hertz, Section, decibels

MAX_ANTENNAS = 1024
CHANNELS = {"pluto": 1, "ad9364": 1, "ad9361": 2, "fmcomms5": 4}


def _rx_gain(value: Any) -> Any:
    """None stands for "auto"."""
    is_auto = isinstance(value, str) and value.strip().lower() == "auto"
    return None if is_auto else decibels(value)


def _listed(value: Any) -> Any:
    return value if isinstance(value, list | tuple) else [value]


TxGain = Annotated[Decibels, Field(ge=-89.75, le=0)]
RxGain = Annotated[Annotated[float, Field(ge=-10, le=73)] | None, BeforeValidator(_rx_gain)]
TxGains = Annotated[tuple[TxGain, ...], BeforeValidator(_listed)]
RxGains = Annotated[tuple[RxGain, ...], BeforeValidator(_listed)]


class Board(Section):
    kind: Annotated[Literal["pluto", "ad9364", "ad9361", "fmcomms5", "sim"], Choice]
    uri: str = ""
    name: str = Field("", max_length=64, pattern=r"^[^\x00-\x1f]*$")
    node: str | None = None
    channels: int | None = Field(None, ge=1, le=MAX_ANTENNAS)
    tx_gain_db: TxGains | None = None
    rx_gain_db: RxGains | None = None
    xo_correction_hz: Hertz | None = Field(None, ge=10e6, le=80e6)

    @field_validator("uri")
    @classmethod
    def _trimmed(cls, uri: str) -> str:
        return re.sub(r"^(?i:ip|usb|local|serial):", lambda m: m[0].lower(), uri.strip())

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.kind != "sim":
            # libiio searches the network or the bus when the part after the colon is empty.
            if not re.fullmatch(r"ip:[^\s:]\S*|(usb|serial):\S+|local:", self.uri):
                raise ValueError(
                    f'a {self.kind} board needs an explicit `uri`, such as "ip:HOST" or '
                    f'"usb:1.5.5", not {self.uri!r}; testbed never scans for boards'
                )
            if self.channels not in (None, CHANNELS[self.kind]):
                raise ValueError(f"a {self.kind} board has {CHANNELS[self.kind]} channel(s)")
        for key in ("tx_gain_db", "rx_gain_db"):
            gains = getattr(self, key)
            if gains is not None and len(gains) not in (1, self.size):
                raise ValueError(f"`{key}` has {len(gains)} values for {self.size} channel(s)")
        return self

    @property
    def size(self) -> int:
        """How many antennas the board drives."""
        return CHANNELS.get(self.kind) or self.channels or 1
