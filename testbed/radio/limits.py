"""A board's limits. Two of those that it publishes depend on its present settings."""

from testbed.radio import fir
from testbed.radio.hardware import Hardware
from testbed.radio.link import Attribute
from testbed.radio.protocol import MUTED_DB, Band, Ranges

LOWEST_RATE_HZ = 521e3  # with the decimate-by-four FIR that pyadi-iio loads for low rates
HIGHEST_RATE_HZ = 61.44e6
_USB_BYTES_PER_S, _ETHERNET_BYTES_PER_S = 30e6, 100e6
GAIN_TABLES = (
    Band(up_to_hz=1.3e9, rx_gain_db=(-1, 73)),
    Band(up_to_hz=4e9, rx_gain_db=(-3, 71)),
    Band(up_to_hz=6e9, rx_gain_db=(-10, 62)),
)


def rx_gain_range(carrier_hz: float) -> tuple[float, float]:
    """The ends of the chip's gain table for a band, in dB."""
    return next((b for b in GAIN_TABLES if carrier_hz <= b.up_to_hz), GAIN_TABLES[-1]).rx_gain_db


def read_ranges(hardware: Hardware, carrier_hz: float) -> Ranges:
    """From the `*_available` attributes, or the data sheet where there are none."""
    chip = hardware.chips[0]
    phy = chip.phy
    # An AD9363 publishes the AD9361's bandwidths, and clamps what is written to 20 MHz.
    widest_hz = 20e6 if hardware.facts.get("ad9361-phy,model") == "ad9363a" else 40e6
    bandwidths = [side("voltage0", "rf_bandwidth_available") for side in (phy.rx, phy.tx)]
    narrowest_hz, published_hz = _common(bandwidths, (0.2e6, widest_hz))
    return Ranges(
        carrier_hz=_common(chip.los("frequency_available"), (70e6, 6e9)),
        sample_rate_hz=(LOWEST_RATE_HZ, _highest_rate(hardware)),
        bandwidth_hz=(narrowest_hz, min(published_hz, widest_hz)),
        tx_gain_db=_tx_gains_db(phy.tx("voltage0", "hardwaregain_available")),
        rx_gain_db=_common(
            [phy.rx("voltage0", "hardwaregain_available")], rx_gain_range(carrier_hz)
        ),
    )


def span(attribute: Attribute) -> tuple[float, float] | None:
    """The ends of a range published as "[lowest step highest]"."""
    found = attribute.peek_numbers()
    return (found[0], found[2]) if len(found) == 3 and found[0] <= found[2] else None


def _common(attributes: list[Attribute], default: tuple[float, float]) -> tuple[float, float]:
    spans = [span(attribute) or default for attribute in attributes]
    return max(low for low, _ in spans), min(high for _, high in spans)


def _tx_gains_db(published: Attribute) -> tuple[float, float]:
    """Pluto firmware 0.29 publishes the attenuation in mdB, as "[0 250 89750]"."""
    low, high = span(published) or (MUTED_DB, 0)
    return (-high / 1000, -low / 1000 or 0.0) if high > 1000 else (low, high)


def _highest_rate(hardware: Hardware) -> float:
    published = hardware.chips[0].phy.rx("voltage0", "sampling_frequency_available")
    _, high = span(published) or (HIGHEST_RATE_HZ, HIGHEST_RATE_HZ)
    # A new rate replaces the FIR, so that FIR's limit does not count.
    own = len(hardware.chips) == 1 and not fir.may_limit_rate(fir.read(hardware))
    return high if own else HIGHEST_RATE_HZ


def stream_rate_hz(hardware: Hardware) -> float:
    """The sample rate above which no link of this sort carries all the board's channels.

    A Pluto's "ip:" is a network over its USB 2 port, unless `interface` says otherwise.
    """
    board = hardware.board
    pluto = "pluto" in hardware.facts.get("hw_model", "").lower() and board.uri.startswith("ip:")
    usb = board.uri.startswith("usb:") or pluto
    if board.interface != "auto":
        usb = board.interface == "usb"
    bytes_per_s = _USB_BYTES_PER_S if usb else _ETHERNET_BYTES_PER_S
    return bytes_per_s / (4 * board.size)
