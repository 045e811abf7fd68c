"""From the addresses that a user typed to the boards there. Nothing is searched for."""

import re
from collections.abc import Sequence
from contextlib import ExitStack

from pydantic import ValidationError

from testbed.base.errors import InputError, RadioError
from testbed.config import Board
from testbed.config.boards import device_arguments
from testbed.config.reader import explain
from testbed.node.claim import claim
from testbed.radio.identify import Identity, identified

_LIBIIO = re.compile(r"\s*(ip|usb|serial|local):", re.IGNORECASE)
_IIOD_PORT = 30431
# Modules that search the network or the bus themselves unless they get one of these arguments.
_SEARCHING = {
    "uhd": ("type=b200", "addr=", "resource="),
    "plutosdr": ("uri=", "hostname="),
    "remote": ("remote=",),
}


def label(index: int, board: Board) -> str:
    """What messages call a board whose kind may not be known yet."""
    return f"board {index} ({board.place})"


def read_boards(addresses: Sequence[str]) -> list[Identity]:
    """The boards at these libiio URIs or SoapySDR arguments, in order.

    Every address is checked, and claimed against other testbeds on this host, before any board
    is contacted. A `RadioError` names all the boards that could not be read.
    """
    places = [_place(text) for text in addresses]
    _refuse_repeats(places, [""] * len(places))
    found, failures = [], []
    with ExitStack() as stack:
        for index, place in enumerate(places):
            # Even a reader sets iiod's timeout, which the holder's captures depend on.
            if held := claim(place.uri, label(index, place)):
                stack.callback(held.close)
        for index, place in enumerate(places):
            try:
                found.append(stack.enter_context(identified(place, label(index, place))))
            except RadioError as error:
                failures.append(one_line(str(error)))
    if failures:
        raise RadioError(". ".join(failures))
    _refuse_repeats(places, [each.address for each in found])
    if sum(each.board.size for each in found) < 2:
        second = "switch a Pluto rev C or D to 2R2T, " * (found[0].board.kind == "pluto")
        raise InputError(
            f"{label(0, places[0])} has one channel, and calibration over the air needs two "
            f"antennas; {second}name a second board, or linearise this one's amplifier alone: "
            "record it through a loopback cable with an attenuator, and give that to `testbed fit`"
        )
    return found


def one_line(text: str) -> str:
    """A board's or a user's text, with line breaks and control characters spelt out."""
    return "".join(each if each.isprintable() else ascii(each)[1:-1] for each in text)


def _place(text: str) -> Board:
    """An entry that is good for its address alone. The configuration's own rules judge it."""
    libiio = _LIBIIO.match(text)
    if not text.strip().isprintable() or not (libiio or "=" in text):
        raise InputError(
            f"{text[:80]!r} is neither a libiio URI, such as ip:HOST or usb:1.5.5, nor SoapySDR "
            "arguments, such as driver=uhd,type=b200,serial=31A2B3C; testbed never scans for boards"
        )
    try:
        place = Board(kind="pluto" if libiio else "soapy", uri=text)
    except ValidationError as error:
        raise InputError(re.sub(r"^a \w+ board", "a board", explain(error, Board))) from None
    if not libiio:
        given = device_arguments(place.uri)
        said = {form for key, value in given.items() if value for form in _forms(key, value)}
        needed = _SEARCHING.get(given["driver"], ())
        if needed and said.isdisjoint(needed):
            raise InputError(
                f"with {text[:80]!r} that driver would search for devices, and testbed never "
                f"scans; add {' or '.join(f'`{each}`' for each in needed)}"
            )
    return place


def _forms(key: str, value: str) -> tuple[str, str]:
    return f"{key}=", f"{key}={value}"


def _refuse_repeats(places: Sequence[Board], resolved: Sequence[str]) -> None:
    """`resolved` has each board's IP address, or "" where it is not known."""
    seen: dict[object, int] = {}
    for index, (place, address) in enumerate(zip(places, resolved, strict=True)):
        where: object = place.uri
        if place.kind == "soapy":
            where = frozenset(device_arguments(place.uri).items())
        elif host := re.fullmatch(r"ip:([^:]+)(?::([0-9]{1,5}))?", place.uri):
            where = address or host[1].lower(), int(host[2] or _IIOD_PORT)
        if (first := seen.setdefault(where, index)) != index:
            remedy = ""
            if isinstance(where, tuple):
                remedy = (
                    ". Every Pluto ships with the same address, so give each a subnet of its own "
                    "(`ipaddr` and `ipaddr_host` in its config.txt)"
                )
            raise InputError(
                f"{label(first, places[first])} and {label(index, place)} are one board; name "
                f"each board once{remedy}"
            )
