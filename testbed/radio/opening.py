"""Chooses the driver for a board, so that nothing above this package knows its kind."""

from testbed.config import Config
from testbed.radio.ad9361 import Ad9361Radio
from testbed.radio.protocol import Radio
from testbed.radio.soapy import SoapyRadio


def open_radio(config: Config, index: int) -> Radio:
    """Connect to board `index`, writing nothing. Raises `RadioError` if it cannot be reached."""
    board, label = config.board[index], config.label(index)
    if board.kind == "soapy":
        return SoapyRadio(board, label, alone=len(config.board) == 1)
    own_trigger = config.calibration.common_trigger and config.timing.trigger_board is None
    return Ad9361Radio(board, label, own_trigger=own_trigger)
