"""The registry of drivers, so that nothing above this package knows a board's kind."""

import inspect
from collections.abc import Callable
from contextlib import ExitStack

from testbed.base.errors import InputError, RadioError, TestbedError
from testbed.config import Config
from testbed.config.kinds import CHANNELS, plug_in
from testbed.radio.ad9361 import Ad9361Radio
from testbed.radio.protocol import Radio, Settings, Status
from testbed.radio.soapy import SoapyRadio


def open_radio(config: Config, index: int) -> Radio:
    """Connect to board `index`, writing nothing. Raises `RadioError` if it cannot be reached."""
    return _DRIVERS.get(config.board[index].kind, _open_plug_in)(config, index)


def board_settings(
    config: Config, index: int, auto_gain_db: float, status: Status | None
) -> Settings:
    """What to set on a board, with `auto_gain_db` wherever its RX gain is "auto".

    With the board's `status`, a bandwidth that is not configured is kept within its range.
    """
    rf = config.rf
    return Settings(
        carrier_hz=rf.carrier_hz,
        sample_rate_hz=rf.sample_rate_hz,
        bandwidth_hz=rf.filter_within(*status.ranges.bandwidth_hz) if status else rf.filter_hz,
        tx_gain_db=config.tx_gains(index),
        rx_gain_db=tuple(auto_gain_db if g is None else g for g in config.rx_gains(index)),
        xo_correction_hz=config.board[index].xo_correction_hz,
    )


def _open_ad9361(config: Config, index: int) -> Radio:
    own_trigger = config.calibration.common_trigger and config.timing.trigger_board is None
    board, timeout_s = config.board[index], config.network.board_timeout_s
    return Ad9361Radio(board, config.label(index), timeout_s, own_trigger, retries=False)


def _open_soapy(config: Config, index: int) -> Radio:
    return SoapyRadio(config.board[index], config.label(index), alone=len(config.board) == 1)


def _open_plug_in(config: Config, index: int) -> Radio:
    """Another package's driver is called with the board's URI, size, label and `options`."""
    board, label = config.board[index], config.label(index)
    entry, arguments = plug_in(board.kind), (board.uri, board.size, label)
    try:
        driver = entry.load()
        signature = inspect.signature(driver)
    except Exception as error:
        raise RadioError(
            f"{label}: its driver {entry.value} does not load ({error!r}); repair or reinstall "
            "that package"
        ) from error
    try:
        signature.bind(*arguments, **board.options)
    except TypeError as error:
        raise InputError(f"{label}: its `options` do not suit {entry.value}: {error}") from None
    try:
        with ExitStack() as on_failure:
            radio: Radio = driver(*arguments, **board.options)
            on_failure.callback(radio.close)
            if radio.channels != board.size:
                raise InputError(f"{label} has {radio.channels} channel(s); set `channels` to that")
            if board.serial and (serial := radio.status().serial) != board.serial:
                raise RadioError(f"{label} has the serial number {serial!r}, not {board.serial!r}")
            on_failure.pop_all()
    except TestbedError:
        raise
    except Exception as error:
        raise RadioError(f"{label}: its driver {entry.value} failed: {error!r}") from error
    return radio


_DRIVERS: dict[str, Callable[[Config, int], Radio]] = {
    **dict.fromkeys([*CHANNELS, "sim"], _open_ad9361),
    "soapy": _open_soapy,
}
