from dataclasses import replace

import pytest

from testbed.calibration.staleness import staleness
from tests.calibration.samples import BOARD

FILTERED = replace(BOARD, fir="lte5")
TWIN, DRAWN = replace(BOARD, uri="sim:9"), replace(BOARD, epoch="12-unmarked")
MOVED = "board 0 has another URI, and its serial does not tell it from the rest"
REDRAWN = "board 0 has rebooted or been retuned, which draws new phases"
AWAY = replace(BOARD, reachable=False, serial="", epoch="", tx_gain_db=(), rx_gain_db=())


@pytest.mark.parametrize(
    ("then", "now", "why"),
    [
        ([FILTERED], [replace(BOARD, fir="off")], "the FIR filter of board 0 has changed"),
        ([BOARD], [FILTERED], ""),
        ([BOARD], [replace(BOARD, uri="sim:7", name="left", firmware="v0.39")], ""),
        ([BOARD], [replace(BOARD, serial="0002")], "board 0 is a different board"),
        ([BOARD, BOARD], [AWAY, BOARD], ""),
        ([AWAY, BOARD], [BOARD, BOARD], ""),
        ([BOARD, BOARD], [AWAY, replace(BOARD, serial="9")], "board 1 is a different board"),
        ([BOARD, TWIN], [BOARD, TWIN], ""),
        ([BOARD, TWIN], [TWIN, AWAY], MOVED),
        ([DRAWN], [replace(BOARD, epoch="unmarked")], ""),
        ([DRAWN], [replace(BOARD, epoch="77-unmarked")], REDRAWN),
        ([BOARD], [replace(BOARD, epoch="unmarked")], REDRAWN),
        ([BOARD], [BOARD, AWAY], "the array has different boards"),
    ],
)
def test_what_voids_a_calibration(then, now, why):
    assert staleness(then, now) == why
