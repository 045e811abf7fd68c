"""`testbed doctor`: what is wrong with an array, and what to do about it."""

from typing import TYPE_CHECKING, Annotated

import typer

from testbed.cli.common import (
    DEFAULT_STATE,
    AllOption,
    JsonOption,
    OptionalConfig,
    StateOption,
    console,
    print_json,
)

if TYPE_CHECKING:
    from testbed.control.flows.doctor import Diagnosis


def doctor(
    config: OptionalConfig = None,
    state: StateOption = DEFAULT_STATE,
    passive: Annotated[
        bool, typer.Option("--passive", help="Only read the boards: set and transmit nothing.")
    ] = False,
    as_json: JsonOption = False,
    everything: AllOption = False,
) -> None:
    """Check boards, cables, levels and clocks. Exit status 1 means that an error was found."""
    from testbed.config import load_config

    array = load_config(config)

    from testbed.cli.progress import progress_bar
    from testbed.service.doctor import diagnose
    from testbed.store.state import State

    with progress_bar() as progress:
        diagnosis = diagnose(array, State(state), not passive, progress)
    if as_json:
        print_json(diagnosis.model_dump(mode="json"))
    else:
        _show(diagnosis, everything)
    raise typer.Exit(0 if diagnosis.healthy else 1)


def _show(diagnosis: "Diagnosis", everything: bool) -> None:
    from testbed.cli.show import show_findings, table
    from testbed.control.findings import listing

    out = console()
    out.print(", ".join(f"{name} {number}" for name, number in diagnosis.versions.items()) + "\n")
    words = ("Board", "Model", "Serial", "Firmware")
    boards = table(*words, "°C", "Offset Hz", left=words)
    for board in diagnosis.boards:
        found = board.status
        cells = [found.model, found.serial, found.firmware] if found else ["not read", "", ""]
        numbers = (found.temperature_c if found else None, board.offset_hz)
        boards.add_row(board.label.removeprefix("board "), *cells, *map(_number, numbers))
    out.print(boards, "")
    if kinds := {board.status.origin for board in diagnosis.boards if board.status} - {""}:
        out.print(f"Boards here are {' or '.join(sorted(kinds))}, not physical.\n")
    if diagnosis.antennas:
        headings = ("Ant", "Noise dBFS", "Loudest dBFS", "Best link dB", "SNR dB")
        flaws = ("TX image dBc", "RX image dBc", "Carrier dBFS")
        stacked = ("\n".join(heading.rsplit(" ", 1)) for heading in headings + flaws)
        antennas = table(*stacked, "Usable", left=("Ant", "Usable"))
        for row in diagnosis.antennas:
            levels = (
                row.noise_dbfs,
                row.peak_dbfs,
                row.link_db,
                row.snr_db,
                row.tx_image_dbc,
                row.rx_image_dbc,
                row.carrier_dbfs,
            )
            antennas.add_row(
                str(row.antenna), *map(_number, levels), "no" if row.excluded else "yes"
            )
        out.print(antennas, "")
    show_findings(diagnosis.findings, everything)
    if diagnosis.coherent_groups:
        out.print(f"Coherent: {listing(diagnosis.coherent_groups)}.")
    sounded = "" if diagnosis.antennas else " Nothing was transmitted, so the air was not checked."
    out.print(("No errors found." if diagnosis.healthy else "Errors were found.") + sounded)


def _number(value: float | None) -> str:
    return "-" if value is None else f"{value:.0f}"
