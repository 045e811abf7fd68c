"""The AD9361's programmable FIR, whose gain sets the drive level.

pyadi-iio loads a FIR with every sample rate. Its TX gain is −6 dB up to 20 MS/s and 0 dB above.
A board tells the FIR's size but not its taps, so only one that testbed has loaded is trusted.
"""

import re

from testbed.radio.hardware import Hardware

# The highest sample rate for each of pyadi-iio's filters, its taps, and its interpolation.
_FILTERS = ((20e6, 128, 4), (40e6, 128, 2), (53_333_333, 96, 2), (float("inf"), 64, 2))


def read(hardware: Hardware) -> str:
    """The FIR in words: "off", its size, "on" if it gives no size, or "" if nothing is told."""
    states = []
    for chip in hardware.chips:
        enabled = chip.phy.rx("out", "voltage_filter_fir_en").peek_numbers()
        size = re.search(r"Tx: ([1-9]\d*),(\d)", chip.phy.own("filter_fir_config").peek())
        on = _name(int(size[1]), int(size[2])) if size else "on"
        states.append("" if not enabled else on if enabled[0] else "off")
    return " and ".join(dict.fromkeys(states))


def suits(state: str, rate_hz: float) -> bool:
    """Whether nothing in `state` differs from the FIR that pyadi-iio loads for this rate."""
    return state in ("", "on", for_rate(rate_hz))


def for_rate(rate_hz: float) -> str:
    """In words, the FIR that pyadi-iio loads for this rate."""
    taps, factor = next(size for highest_hz, *size in _FILTERS if round(rate_hz) <= highest_hz)
    return _name(taps, factor)


def may_limit_rate(state: str) -> bool:
    """Whether the highest rate that a board publishes may be this FIR's, and not its own."""
    return not state.endswith(("off", "by 1", "by 2"))


def _name(taps: int, factor: int) -> str:
    return f"{taps} taps, interpolating by {factor}"
