"""Finds out what is at one address, through the drivers, and writes nothing to it."""

from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass, field

from testbed.base.errors import RadioError
from testbed.config import Board
from testbed.radio.ad9361 import Ad9361Radio
from testbed.radio.link import Link, LinkLost
from testbed.radio.protocol import Status
from testbed.radio.soapy import SoapyRadio
from testbed.radio.soapy.binding import RX, TX
from testbed.radio.soapy.device import Device
from testbed.radio.soapy.frontend import Frontend

_TIMEOUT_S = 2.0


@dataclass(frozen=True)
class Selector:
    """A port or a source: what the driver takes if the key is left out, and what there is."""

    default: str
    offered: tuple[str, ...]


@dataclass(frozen=True)
class Identity:
    """A board as it was found. `board` is the least entry that opens it with all its channels.

    rates_hz: the spans of sample rate that it can make, as (lowest, highest). Those of a fixed
        master clock are single rates.
    address: the IP address that answered, as libiio gives it; "" on other links.
    b200: it is a USRP of the B200 series.
    selectors: a SoapySDR device's ports and sources, by their keys in `Board`.
    """

    board: Board
    status: Status
    rates_hz: tuple[tuple[float, float], ...]
    address: str = ""
    b200: bool = False
    selectors: dict[str, Selector] = field(default_factory=dict)


@contextmanager
def identified(place: Board, label: str) -> Iterator[Identity]:
    """Read the board at `place.uri`. Of `place.kind`, only whether it is "soapy" counts.

    A SoapySDR device stays open during the block, so that other arguments which reach the same
    device are refused. Opening resets most such devices, which keep no phase between programs.
    """
    if place.kind != "soapy":
        yield _ad9361(place.uri, label)
        return
    with closing(Device(place, label)) as device:
        yield _soapy(device, place.uri, label)


def _ad9361(uri: str, label: str) -> Identity:
    with closing(Link(uri, label, _TIMEOUT_S)) as link:
        facts = dict(link.context.attrs)
        names = [device.name or device.id for device in link.context.devices]
    if "ad9361-phy" not in names:
        raise RadioError(
            f"{label} has no AD9361, AD9363 or AD9364, which are the transceivers that testbed "
            f"drives through libiio; it has {', '.join(names)[:200] or 'no devices'}. A Pluto "
            "also looks like this while it lacks its external reference clock"
        )
    single = "pluto" if "pluto" in facts.get("hw_model", "").lower() else "ad9364"
    kinds = ["fmcomms5"] if "ad9361-phy-B" in names else ["ad9361", single]
    board, radio = _first_that_fits(kinds, uri, label)
    with closing(radio):
        status = radio.status()
    return Identity(board, status, (status.ranges.sample_rate_hz,), facts.get("ip,ip-addr", ""))


def _first_that_fits(kinds: list[str], uri: str, label: str) -> tuple[Board, Ad9361Radio]:
    """The driver refuses a kind that has more channels than the board."""
    board = Board(kind=kinds[0], uri=uri)
    try:
        return board, Ad9361Radio(board, label)
    except RadioError as error:
        if isinstance(error, LinkLost) or not kinds[1:]:
            raise
    return _first_that_fits(kinds[1:], uri, label)


def _soapy(device: Device, uri: str, label: str) -> Identity:
    board = Board(kind="soapy", uri=uri, channels=device.available)
    with closing(SoapyRadio(board, label)) as radio:  # SoapySDR hands it the open device
        status = radio.status()
    frontend = Frontend(device, board)
    selectors = {
        "tx_antenna": Selector(frontend.port(TX), tuple(device("listAntennas", TX, 0))),
        "rx_antenna": Selector(frontend.port(RX), tuple(device("listAntennas", RX, 0))),
        "clock_source": Selector(device("getClockSource"), tuple(device("listClockSources"))),
        "time_source": Selector(device("getTimeSource"), tuple(device("listTimeSources"))),
    }
    b200, (low, high) = device.driver_key == "b200", status.ranges.sample_rate_hz
    spans = [(low, high)]
    if not b200 or "master_clock_rate" in device.arguments:  # or it changes its clock to suit
        listed = device("getSampleRateRange", RX, 0)
        spans = [(max(r.minimum(), low), min(r.maximum(), high)) for r in listed] or spans
    return Identity(board, status, tuple(spans), b200=b200, selectors=selectors)
