"""Finds a TX LO that is powered down behind the driver's back, which loses its phase.

With `tx_power_save = yes` in its boot environment, the Tezuka firmware looks at the TX DMA once a
second, and powers the TX LO up or down to follow it (its script `watchconsoletx.sh`). No attribute
shows that setting. `adi,tx-lo-powerdown-managed-enable` is not it: stock boards have that too.
"""

import time

from testbed.base.errors import RadioError
from testbed.radio.hardware import Hardware

CAUSE = "its TX LO has been powered down, by another program or by firmware that saves power"
REMEDY = (
    "stop that program, or on Tezuka firmware run `fw_setenv tx_power_save no` on the board and "
    "reboot it"
)
WATCH_S = 1.5  # longer than that firmware takes to act
_POLL_S = 0.1


def suspected(hardware: Hardware) -> bool:
    """Whether a TX LO is down while its RX LO runs, which is not how testbed leaves a board."""
    states = ([lo.peek_numbers() for lo in chip.los("powerdown")] for chip in hardware.chips)
    return any(state == [[0], [1]] for state in states)


def require_tx_lo(hardware: Hardware, watch_s: float = 0.0) -> None:
    """Raise `RadioError` if a TX LO is down, or goes down within `watch_s` seconds."""
    until_s = time.monotonic() + watch_s
    while all(chip.los("powerdown")[1].peek_numbers() != [1] for chip in hardware.chips):
        if time.monotonic() >= until_s:
            return
        time.sleep(_POLL_S)
    raise RadioError(f"{hardware.label} cannot hold its phase: {CAUSE}; {REMEDY}")
