"""`testbed init`: a first configuration, from the boards themselves."""

import math
import os
import shlex
import textwrap
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from testbed.base.errors import InputError
from testbed.cli.common import JsonOption, print_json, warn
from testbed.cli.output import check_folder, check_place

if TYPE_CHECKING:
    from testbed.service.init.choices import Choices


def init(
    uris: Annotated[
        list[str],
        typer.Argument(
            metavar="URI",
            help="Each board, in the order of its antennas: a libiio URI such as ip:HOST, or "
            "SoapySDR arguments such as driver=uhd,type=b200,serial=31A2B3C.",
        ),
    ],
    out: Annotated[
        Path, typer.Option(metavar="FILE", help="Where to write it. It must not exist.")
    ] = Path("testbed.toml"),
    carrier: Annotated[
        str | None,
        typer.Option(
            metavar="HZ", help="Such as 915MHz; default: in an ISM band that all the boards have."
        ),
    ] = None,
    as_json: JsonOption = False,
) -> None:
    """Read the boards that are named, and write a commented configuration that calibrates them.

    It never scans, sets nothing on a board, transmits nothing, and overwrites no file. Several
    boards are assumed to share a reference clock.

    Exit status: 0 written; 1 a board cannot be read or is in use, or the file cannot be written;
    2 bad usage or input, or boards that make no array.
    """
    carrier_hz = None if carrier is None else _carrier_hz(carrier)

    from testbed.service.init import text, writing
    from testbed.service.init.choices import choose
    from testbed.service.init.reading import read_boards

    writing.check_new(out)
    check_place("--out", out)
    check_folder(out.parent)
    choices = choose(read_boards(uris), carrier_hz)
    writing.write(out, choices)
    checks, remarks = text.checks(choices), text.remarks(choices)
    name = os.path.join(os.curdir, out) if str(out).startswith("-") else str(out)
    command = shlex.join(["testbed", "calibrate", name])
    if as_json:
        advice = {"checks": checks, "warnings": remarks, "next": command}
        print_json(_document(choices, out) | advice)
        return
    _show(choices)
    warn(*remarks)
    print(f"Wrote {out}. Check before you transmit:")
    for check in checks:
        print(textwrap.fill(check, 100, initial_indent="- ", subsequent_indent="  "))
    print(f"\nNext: {command}")


def _carrier_hz(typed: str) -> float:
    from testbed.config.fields import hertz

    with suppress(ValueError):
        if 0 < (value := float(hertz(typed))) < math.inf:
            return value
    raise InputError(f"--carrier takes a frequency such as 2.41e9 or 915MHz, not {typed[:40]!r}")


def _document(choices: "Choices", out: Path) -> dict[str, Any]:
    read = {"model", "serial", "firmware", "origin", "ranges"}
    return {
        "version": 1,
        "outcome": "written",
        "exit_status": 0,
        "file": str(out),
        "carrier_hz": choices.carrier_hz,
        "sample_rate_hz": choices.sample_rate_hz,
        "tx_gain_db": choices.tx_gain_db,
        "boards": [
            {"kind": each.board.kind, "uri": each.board.uri, "channels": each.board.size}
            | each.status.model_dump(mode="json", include=read)
            for each in choices.found
        ],
    }


def _show(choices: "Choices") -> None:
    from testbed.cli.show import show_table
    from testbed.service.init.choices import quantity
    from testbed.service.init.reading import one_line

    words, rows = ("Board", "Address", "Model", "Serial", "Firmware"), []
    for index, each in enumerate(choices.found):
        told = (each.board.place, each.status.model, each.status.serial, each.status.firmware)
        rows.append([index, *(one_line(cell[:80]) for cell in told), each.board.size])
    show_table([*words, "Channels"], rows, left=words)
    print(
        f"\nCarrier {quantity(choices.carrier_hz)}, {quantity(choices.sample_rate_hz, 'S/s')}, "
        f'TX gain {choices.tx_gain_db:g} dB, RX gain "auto".'
    )
