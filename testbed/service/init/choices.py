"""Settings that all the boards and their links allow, and that are safe on an unknown bench."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from testbed.base.errors import InputError
from testbed.config.boards import device_arguments
from testbed.control.setup import FIRST_AUTO_GAIN_DB
from testbed.radio.identify import Identity
from testbed.service.init.reading import label

Span = tuple[float, float]

# In ISM bands, best first. Exactly 2.4 GHz has a PLL spur.
_CARRIERS_HZ = (2.41e9, 2.42e9, 5.8e9, 915e6, 920e6)
B200_EXACT_HZ = 20e6  # a B200's LO is exact at multiples of this, and up to 2.4 Hz low elsewhere
_RATES_HZ = (4e6, 2e6, 1e6)
# An AD9361 board then peaks near −2.5 dBm, and its receiver survives +2.5 dBm. A B210 gives over
# +10 dBm at 0 dB and survives only −15 dBm, so it counts on 10 dB of loss between antennas as well.
# Any lower, and Wi-Fi leaves little margin to the limits.
_AD9361_TX_GAIN_DB, _SOAPY_TX_GAIN_DB = -10.0, -20.0
_ABOVE_MUTED_DB = 2  # a TX gain nearer than this to a device's lowest would read back as muted
_REFERENCE_STEP_HZ = 20e3  # nominal references are multiples of it, and trims are under half of it
_B200_FRAMES = {"num_send_frames": "128", "num_recv_frames": "128"}  # 30 ms of USB buffers
_LONGEST_OPTION = 64


@dataclass(frozen=True)
class Choices:
    """What to configure, and the limits that it was chosen within.

    link_rate_hz: the highest sample rate at which every link could stream both ways at once.
    entries: the keys of each `[[board]]`.
    """

    found: Sequence[Identity]
    carrier_hz: float
    carrier_given: bool
    carriers_hz: Span
    sample_rate_hz: float
    link_rate_hz: float
    tx_gain_db: float
    entries: Sequence[dict[str, Any]]


def choose(found: Sequence[Identity], carrier_hz: float | None = None) -> Choices:
    """Settings for these boards. Raises `InputError` if they have none in common."""
    carriers_hz = _common(found, "carrier_hz", "carrier", "Hz")
    chosen_hz = _carrier(found, carriers_hz, carrier_hz)
    # Both directions share a link.
    link_hz = min(each.status.abilities.stream_rate_hz or math.inf for each in found) / 2
    soapy = any(each.board.kind == "soapy" for each in found)
    tx_gain_db = _SOAPY_TX_GAIN_DB if soapy else _AD9361_TX_GAIN_DB
    return Choices(
        found=found,
        carrier_hz=chosen_hz,
        carrier_given=carrier_hz is not None,
        carriers_hz=carriers_hz,
        sample_rate_hz=_sample_rate(found, link_hz),
        link_rate_hz=link_hz,
        tx_gain_db=tx_gain_db,
        entries=[
            _identity(each) | _gains(each, chosen_hz, tx_gain_db) | _wiring(each, found)
            for each in found
        ],
    )


def quantity(value: float, unit: str = "Hz") -> str:
    """2.41e9 as "2.41 GHz", in the form that the configuration reads."""
    prefixes = (("G", 1e9), ("M", 1e6), ("k", 1e3))
    prefix, scale = next((each for each in prefixes if value >= each[1]), ("", 1))
    return f"{value / scale:.12g} {prefix}{unit}"


def between(span: Span, unit: str = "Hz") -> str:
    """A range in words."""
    return " to ".join(quantity(round(end), unit) for end in span)


def _common(found: Sequence[Identity], key: str, what: str, unit: str) -> Span:
    spans: list[Span] = [getattr(each.status.ranges, key) for each in found]
    lows, highs = zip(*spans, strict=True)
    if max(lows) > min(highs):
        apart = sorted({lows.index(max(lows)), highs.index(min(highs))})
        each = (f"{label(b, found[b].board)} has {between(spans[b], unit)}" for b in apart)
        raise InputError(f"the boards have no {what} in common: {', and '.join(each)}")
    return max(lows), min(highs)


def _carrier(found: Sequence[Identity], common_hz: Span, wanted_hz: float | None) -> float:
    if wanted_hz is not None:
        for index, each in enumerate(found):
            low, high = span = each.status.ranges.carrier_hz
            if not low <= wanted_hz <= high:
                raise InputError(
                    f"--carrier {quantity(wanted_hz)} is outside the {between(span)} of "
                    f"{label(index, each.board)}; all the boards tune from {between(common_hz)}"
                )
        return wanted_hz
    usable = [hertz for hertz in _CARRIERS_HZ if common_hz[0] <= hertz <= common_hz[1]]
    if not usable:
        raise InputError(
            f"the boards tune from {between(common_hz)} together, which leaves out the ISM bands "
            "at 915 MHz, 2.4 GHz and 5.8 GHz; give --carrier, in a band that you may transmit in"
        )
    b200 = any(each.b200 for each in found)
    return min(usable, key=lambda hertz: b200 and hertz % B200_EXACT_HZ != 0)


def _sample_rate(found: Sequence[Identity], link_hz: float) -> float:
    """A usual rate that the links carry; or else the best that the boards' own clocks offer."""
    _common(found, "sample_rate_hz", "sample rate", "S/s")
    edges = {round(end) for each in found for span in each.rates_hz for end in span}
    usable = [
        float(hertz)
        for hertz in {*_RATES_HZ, *edges}
        if hertz > 0
        and all(any(low <= hertz <= high for low, high in each.rates_hz) for each in found)
    ]
    if not usable:
        raise InputError(
            "the boards' clocks divide to no sample rate in common; give every USRP the same "
            "`master_clock_rate`, or none"
        )
    slow = [hertz for hertz in usable if hertz <= min(link_hz, _RATES_HZ[0])]
    return max(slow, key=lambda hertz: (hertz in _RATES_HZ, hertz), default=min(usable))


def _identity(found: Identity) -> dict[str, Any]:
    board, serial = found.board, found.status.serial
    entry: dict[str, Any] = {"kind": board.kind}
    if board.kind == "soapy":
        given = device_arguments(board.uri)
        # Without a serial, UHD opens whichever B200 it comes to first.
        added = _B200_FRAMES | ({"serial": serial} if serial.isalnum() else {})
        more = [f"{key}={value}" for key, value in added.items() if found.b200 and key not in given]
        entry |= {"args": ",".join([board.uri.rstrip(", "), *more]), "channels": board.size}
    else:
        entry["uri"] = board.uri
    return entry | ({"serial": serial} if _fits(serial) else {})


def _gains(found: Identity, carrier_hz: float, tx_gain_db: float) -> dict[str, Any]:
    """Gains of its own, for a board whose range lacks those of `[rf]`."""
    ranges, own = found.status.ranges_at(carrier_hz), {}
    (low, high), (rx_low, rx_high) = ranges.tx_gain_db, ranges.rx_gain_db
    if (nearest := min(max(tx_gain_db, math.ceil(low) + _ABOVE_MUTED_DB), high)) != tx_gain_db:
        own["tx_gain_db"] = nearest
    if not rx_low <= FIRST_AUTO_GAIN_DB <= rx_high:
        own["rx_gain_db"] = min(max(FIRST_AUTO_GAIN_DB, rx_low), rx_high)
    return own


def _wiring(found: Identity, everyone: Sequence[Identity]) -> dict[str, Any]:
    """Its ports; and, since phase between boards needs one, what a shared reference takes."""
    entry: dict[str, Any] = {
        key: selector.default
        for key, selector in found.selectors.items()
        if key.endswith("_antenna") and selector.default in selector.offered
        if _fits(selector.default)
    }
    if len(everyone) == 1:
        return entry
    for key in ("clock_source", "time_source"):
        selector = found.selectors.get(key)
        if selector and selector.default.lower() not in ("", "internal", "none"):
            entry |= {key: selector.default} if _fits(selector.default) else {}
        elif selector and "external" in map(str.lower, selector.offered):
            entry[key] = "external"
    if trim_hz := found.status.settings.xo_correction_hz:
        # Boards that agree may have been told their reference's true frequency. The key is
        # written for them too, because a reboot brings back each one's factory trim.
        agreed = {each.status.settings.xo_correction_hz for each in everyone} == {trim_hz}
        nominal_hz = round(trim_hz / _REFERENCE_STEP_HZ) * _REFERENCE_STEP_HZ
        entry["xo_correction_hz"] = quantity(trim_hz if agreed else nominal_hz)
    return entry


def _fits(text: str) -> bool:
    """Whether a key of `Board` would hold a board's own text unchanged."""
    return 0 < len(text) <= _LONGEST_OPTION and text.isprintable() and text == text.strip()
