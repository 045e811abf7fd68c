"""The choices as a TOML file, whose comments tell what was read from what was assumed."""

import math
import textwrap
from collections.abc import Iterator
from typing import Any

import tomli_w

from testbed.control.findings import named
from testbed.radio.identify import Identity
from testbed.service.init.choices import B200_EXACT_HZ, Choices, between, quantity
from testbed.service.init.reading import label, one_line

_WIDTH = 98


def checks(choices: Choices) -> list[str]:
    """What no board can tell, and the user must see to before anything transmits."""
    found = choices.found
    soapy = any(each.board.kind == "soapy" for each in found)
    switched = [each.status.abilities.duplex != "full" for each in found]
    antennas = "Antennas: each channel must send and receive through one antenna. "
    if any(switched):
        antennas += "A board with a T/R switch needs only the port that its entry names. "
    if not all(switched):
        antennas += (
            f"{'On the others, join' if any(switched) else 'Join'} TX and RX with a circulator or "
            "a splitter. If they have an antenna each, set `separate_antennas = true`, or a wrong "
            "reciprocity may be committed."
        )
    survives = "an AD9361's receiver survives +2.5 dBm"
    if soapy:
        survives = "a B210's receiver survives only −15 dBm, so keep 10 dB of loss between antennas"
    listed = [
        f"Licence: calibration transmits at {quantity(choices.carrier_hz)}. You must be allowed "
        "to, at your power.",
        antennas.strip(),
        f"Levels: {survives}. The TX gain assumes no external amplifier; with one, pad each "
        "receiver. With cables for antennas, put 30 dB in each link.",
    ]
    if len(found) > 1:
        keys = {key for entry in choices.entries for key in entry}
        shared = [
            f"`{k}`" for k in ("xo_correction_hz", "clock_source", "time_source") if k in keys
        ]
        remedy = f"delete {' and '.join(shared)}; " if shared else ""
        listed.append(
            f"Reference clock: the boards are assumed to be locked to one. If each runs "
            f"on its own crystal, {remedy}calibration then gives no phase between boards, and "
            "exits with status 3."
        )
    return listed


def remarks(choices: Choices) -> list[str]:
    """What is amiss with these boards or choices, each with its remedy."""
    found, listed = choices.found, []
    serials: dict[str, int] = {}
    for index, each in enumerate(found):
        name, serial = label(index, each.board), each.status.serial
        listed += [f"{name}: {note}" for note in each.status.notes]
        if serial and (first := serials.setdefault(serial, index)) != index:
            listed.append(
                f"{name} has the serial number of board {first}; if both addresses reach one "
                "board, delete one entry"
            )
    if len({each.b200 for each in found}) > 1 and choices.carrier_hz % B200_EXACT_HZ:
        listed.append(
            "at this carrier a B200's LO can be some hertz from the other radios'; use a multiple "
            f"of {quantity(B200_EXACT_HZ)}"
        )
    if choices.sample_rate_hz > choices.link_rate_hz:
        listed.append(
            "the slowest link cannot stream at any sample rate that all the boards have, so "
            "beams and streams across them may break off; use a faster link"
        )
    return [one_line(remark) for remark in listed]


def as_toml(choices: Choices) -> str:
    """The whole file."""
    lines = [*_heading(choices), "", "version = 1", "", *_rf(choices)]
    first = 0
    for index, found in enumerate(choices.found):
        antennas = range(first, first := first + found.board.size)
        lines += ["", *_board(index, antennas, found, choices.entries[index])]
    return "\n".join([*lines, "", *_procedure()]) + "\n"


def _comment(text: str, indent: str = "") -> list[str]:
    """The only way in for text that is not a value, so that none of it can become a key."""
    wrapped = textwrap.wrap(
        one_line(text), _WIDTH, subsequent_indent=indent, break_on_hyphens=False
    )
    return [f"# {line}" for line in wrapped]


def _key(key: str, value: Any, why: str = "") -> list[str]:
    whole = isinstance(value, float) and value.is_integer()
    return [*_comment(why), tomli_w.dumps({key: int(value) if whole else value}).rstrip("\n")]


def _heading(choices: Choices) -> Iterator[str]:
    yield from _comment(
        'Written by `testbed init`. "Read" marks what a board told, "Chosen" what suits all of '
        'them, and "Assumed" what only you can know. The keys are explained in '
        "docs/reference/configuration.md."
    )
    sections = {"Check before you transmit:": checks(choices), "Note:": remarks(choices)}
    for title, items in sections.items():
        yield from ["#", f"# {title}"] if items else []
        for item in items:
            yield from _comment(f"- {item[0].upper()}{item[1:].rstrip('.')}.", "  ")


def _rf(choices: Choices) -> Iterator[str]:
    origin = "Given with --carrier." if choices.carrier_given else "Chosen: in an ISM band."
    origin += f" Read: together the boards tune from {between(choices.carriers_hz)}."
    if any(each.b200 for each in choices.found):
        origin += f" A B200's LO is exact at multiples of {quantity(B200_EXACT_HZ)}."
    rate, link = quantity(choices.sample_rate_hz, "S/s"), ""
    if math.isfinite(choices.link_rate_hz):
        most = quantity(float(f"{choices.link_rate_hz:.3g}"), "S/s")
        link = f" Assumed: the slowest link streams at most {most} both ways at once."
    yield "[rf]"
    yield from _key("carrier_hz", quantity(choices.carrier_hz), origin)
    yield from _key("sample_rate_hz", rate, f"Chosen: a rate that every board makes.{link}")
    yield from _comment(
        "Chosen: left out, the analogue filters follow the sample rate, within each board's range. "
        "They must pass the distortion as well as the signal."
    )
    yield f'# bandwidth_hz = "{quantity(choices.sample_rate_hz)}"'
    yield from _key(
        "tx_gain_db",
        choices.tx_gain_db,
        "Chosen: this far below each board's highest gain, to protect the receivers. Raise it if "
        "`testbed doctor` finds the links weak. To linearise an external amplifier, set it so that "
        "DAC full scale just saturates that.",
    )
    yield from _key(
        "rx_gain_db",
        "auto",
        "Chosen: the first calibration finds the gain that suits the coupling, and later ones "
        "keep it. It is no AGC.",
    )


def _board(index: int, antennas: range, found: Identity, entry: dict[str, Any]) -> Iterator[str]:
    status, ranges = found.status, found.status.ranges
    told = (
        status.model[:200],
        status.firmware and f"firmware {status.firmware[:200]}",
        "" if "serial" in entry else f"serial number {status.serial[:200] or 'not given'}",
        status.origin and f"not physical but {status.origin}",
    )
    yield from _comment(f"Board {index}, {named(antennas)}. Read: {', '.join(filter(None, told))}.")
    yield from _comment(
        f"Read: carrier {between(ranges.carrier_hz)}, sample rate "
        f"{between(ranges.sample_rate_hz, 'S/s')}, bandwidth {between(ranges.bandwidth_hz)}, "
        "TX gain {:g} to {:g} dB, RX gain {:g} to {:g} dB as it is tuned now.".format(
            *ranges.tx_gain_db, *ranges.rx_gain_db
        )
    )
    if not status.abilities.keeps_phase:
        yield from _comment(
            "Opening it draws new phases, so a calibration holds only while one program keeps it "
            "open, as `testbed daemon`, `testbed beamform` and `testbed.open_array` do."
        )
    yield "[[board]]"
    for key, value in entry.items():
        yield from _key(key, value, _why(key, found))


def _why(key: str, found: Identity) -> str:
    selector = found.selectors.get(key)
    offered = f" Read: it has {', '.join(selector.offered)}." if selector else ""
    match key:
        case "args" if found.b200:
            return "As given. Where absent, its serial and 30 ms of USB buffers (frames) are added."
        case "channels":
            return "Read: all that can both transmit and receive. Each needs an antenna."
        case "serial":
            return "Read. Any other board at this address is refused."
        case "tx_gain_db" | "rx_gain_db":
            return "Chosen: the nearest to the gain of [rf] that this board has."
        case "tx_antenna" | "rx_antenna":
            return f"Assumed: the port that you cabled.{offered}"
        case "clock_source":
            return f"Assumed: a shared reference, usually 10 MHz. It must lock.{offered}"
        case "time_source":
            return f"Assumed: a shared PPS. Without one, time is aligned over the air.{offered}"
        case "xo_correction_hz":
            return (
                "Assumed: a shared reference, so no trim for a crystal of its own. "
                f"Read: {found.status.settings.xo_correction_hz:.0f} Hz."
            )
    return ""


def _procedure() -> Iterator[str]:
    yield "[calibration]"
    yield from _comment("Assumed: TX and RX share each antenna. If not, remove the next line's #.")
    yield "# separate_antennas = true"
