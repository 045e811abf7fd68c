"""A configuration at another carrier, or with other gains."""

import logging
from collections.abc import Sequence
from typing import Any

import numpy as np
from pydantic import ValidationError

from testbed.base.errors import InputError
from testbed.config.models import Config
from testbed.config.reader import explain

log = logging.getLogger(__name__)
Gains = float | str | Sequence[float | str] | np.ndarray


def tuned(
    config: Config,
    carrier_hz: float | str | None = None,
    tx_gain_db: Gains | None = None,
    rx_gain_db: Gains | None = None,
) -> Config:
    """The same array with these keys of `[rf]`, checked as those of a file are. None keeps one.

    A gain replaces the boards' own too. The antennas keep their places, so at another carrier
    they stand another number of wavelengths apart.
    """
    asked = {"carrier_hz": carrier_hz, "tx_gain_db": tx_gain_db, "rx_gain_db": rx_gain_db}
    given = {key: _plain(value) for key, value in asked.items() if value is not None}
    if not given:
        return config
    sections: dict[str, Any] = {name: getattr(config, name) for name in config.model_fields_set}
    sections["rf"] = config.rf.model_dump(exclude_unset=True) | given
    shared = dict.fromkeys(given.keys() - {"carrier_hz"})
    sections["board"] = tuple(board.model_copy(update=shared) for board in config.board)
    try:
        new = Config.model_validate(sections)
    except ValidationError as error:
        raise InputError(f"cannot tune: {explain(error, Config)}") from None
    for remark in new.rounded_gains() if shared else ():
        log.warning("%s", remark)
    if grid := config.geometry:
        spacing = grid.spacing_wavelengths * (new.rf.carrier_hz / config.rf.carrier_hz)
        grid = grid.model_copy(update={"spacing_wavelengths": spacing})
        return new.model_copy(update={"geometry": grid})
    return new


def same_tuning(one: Config, other: Config) -> bool:
    """Whether two configurations of one array ask for the same carrier and the same gains."""
    return one.rf.carrier_hz == other.rf.carrier_hz and all(
        (one.tx_gains(b), one.rx_gains(b)) == (other.tx_gains(b), other.rx_gains(b))
        for b in range(len(one.board))
    )


def _plain(value: Any) -> Any:
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else value
