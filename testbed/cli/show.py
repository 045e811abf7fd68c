"""A run on the terminal: its boards, its tables and its findings."""

import math
import textwrap
from collections.abc import Callable, Iterable, Sequence
from typing import Literal

import numpy as np
from rich import box
from rich.table import Table

from testbed.calibration import BoardRecord
from testbed.cli.common import console, print_json
from testbed.cli.streams import printable
from testbed.control.findings import listing, named
from testbed.control.report import AntennaReport, Finding, Measured, Report
from testbed.report.boards import antennas_on, gains, origin, places, tuning
from testbed.report.figures import CHAIN_FIGURES, worst_first
from testbed.store.settings import Setting

MOST_ROWS = 64  # a longer list is cut down to FEW_ROWS, unless the user asks for all
FEW_ROWS = 16
_LIKE_FINDINGS = 8  # that share a remedy
_MORE = "--all lists every one"
NO_RECIPROCITY = "There is no reciprocity. Each chain is corrected on its own."
Column = Callable[[AntennaReport], object]


def show_table(
    headings: Sequence[str],
    rows: Iterable[Sequence[object]],
    left: Sequence[str] = (),
    digits: int = 1,
) -> None:
    """Print a table, with a gap for each empty row. A float shows `digits` decimals.

    Columns are right-aligned unless named in `left`. A cell of None or NaN shows a dash.
    """
    made = Table(box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True, show_edge=False)
    for heading in headings:
        side: Literal["left", "right"] = "left" if heading in left else "right"
        made.add_column(printable(heading), justify=side, overflow="fold")
    for row in rows:
        if row:
            made.add_row(*(_cell(value, digits) for value in row))
        else:
            made.add_section()
    console().print(made)


def _cell(value: object, digits: int) -> str:
    if isinstance(value, float | np.floating):
        return f"{value:z.{digits}f}" if math.isfinite(value) else "-"
    return "-" if value is None else printable(str(value))


def megahertz(hertz: float) -> str:
    """A carrier in MHz to 100 Hz, which hides the PLLs' rounding."""
    return f"{round(hertz / 1e6, 4):.10g}"


def show_settings(settings: Sequence[Setting], active: int | None) -> None:
    """A table of the calibration that each setting has, unless the active one is all there is."""
    if all(each.calibration == active for each in settings):
        return
    rows = []
    for each in sorted(settings, key=lambda each: each.carrier_hz):
        boards = [board for board in each.boards if board.reachable] or each.boards
        tx, rx = ([g for b in boards for g in getattr(b, f"{way}_gain_db")] for way in ("tx", "rx"))
        tuned = (
            megahertz(each.carrier_hz),
            megahertz(boards[0].sample_rate_hz),
            gains(tx),
            gains(rx),
        )
        made, used = each.created[:16].replace("T", " "), "active" * (each.calibration == active)
        rows.append([*tuned, len(tx), each.calibration, made, used])
    headings = "Carrier MHz", "MS/s", "TX dB", "RX dB", "Antennas", "Cal", "Made (UTC)", ""
    print()
    show_table(headings, rows, left=headings[-2:])
    print("`testbed calibrate --renew --carrier` or `array.tune` comes back to one of these.")


def settings_document(settings: Sequence[Setting]) -> list[dict[str, object]]:
    """The same for `--json`, with a gain for each antenna."""
    return [
        {
            "calibration": each.calibration,
            "created": each.created,
            "carrier_hz": each.carrier_hz,
            "sample_rate_hz": each.boards[0].sample_rate_hz,
            "bandwidth_hz": each.boards[0].bandwidth_hz,
            "tx_gain_db": [gain for board in each.boards for gain in board.tx_gain_db],
            "rx_gain_db": [gain for board in each.boards for gain in board.rx_gain_db],
        }
        for each in settings
    ]


def show_report(report: Report, as_json: bool, everything: bool = False) -> None:
    """Print a run as one JSON document, or as its boards, tables and findings."""
    if as_json:
        print_json(report.model_dump(mode="json", exclude={"views"}))
        return
    if any(row.gain_db is not None or row.nmse_after for row in report.antennas):
        show_boards(report.boards, report.simulated, everything)
        show_antennas(report, everything)
    show_findings(report.findings, everything)


def show_boards(
    boards: Sequence[BoardRecord], simulated: bool = False, everything: bool = False
) -> None:
    """One line for the settings that boards share, and one for each board."""
    if not boards:
        return
    kind = origin(boards, simulated)
    count = f"{len(boards)} {kind}{kind and ' '}board{'s' * (len(boards) > 1)}"
    print(f"{count}: {tuning(boards) or 'none answered'}.")
    most = len(boards) if everything or len(boards) <= FEW_ROWS else FEW_ROWS // 4
    for index, (board, own) in enumerate(zip(boards[:most], antennas_on(boards), strict=False)):
        facts = [f"{board.kind} at {board.uri}" if board.uri else board.kind]
        facts += [
            f"{key} {text}" for key in ("serial", "firmware") if (text := getattr(board, key))
        ]
        settings = f"TX {gains(board.tx_gain_db)} dB, RX {gains(board.rx_gain_db)} dB"
        facts.append(settings if board.reachable else "UNREACHABLE")
        line = f"Board {index}{board.name and f' ({board.name})'}, {named(own)}: {', '.join(facts)}"
        print("  " + "".join(filter(str.isprintable, line)))
    if most < len(boards):
        print(f"  and {len(boards) - most} more; {_MORE}")
    print()


def show_antennas(report: Report, everything: bool = False) -> None:
    """A table of the transmit chains, and one of the receivers and reciprocity."""
    rows, where = report.antennas, places(report.boards)
    if len(rows) > MOST_ROWS and not everything:
        worst = set(worst_first(report)[:FEW_ROWS])
        rows = [row for row in rows if row.antenna in worst]
        print(f"The {len(rows)} worst of {len(report.antennas)} antennas; {_MORE}.")
    chains: dict[str, Column] = {
        "Board": lambda row: row.antenna in where and where[row.antenna].board,
        "Ch": lambda row: row.antenna in where and str(where[row.antenna].channel),
    }
    for figure in CHAIN_FIGURES:
        name = figure.name[0].upper() + figure.name[1:]
        chains |= {f"{name}\nbefore": figure.before, f"{name}\nafter": figure.after}
    _show_columns(rows, chains)
    links: dict[str, Column] = {
        "SNR\ndB": lambda row: _number(row.snr_db, None, 0),
        "RX image\ndBc": lambda row: row.rx_image,
    }
    if report.reciprocal:
        links |= {
            "|c|\ndB": lambda row: _number(row.gain_db, row.error_bar_db, 3),
            "arg c\ndegrees": lambda row: _number(row.phase_deg, row.error_bar_deg, 2),
            "c error\ndB": lambda row: row.reciprocity_error,
        }
    _show_columns([row for row in rows if not row.excluded], links)
    print("\n".join(_legend(report)) + "\n")


def _legend(report: Report) -> list[str]:
    corrected = any(row.image_after or row.carrier_after for row in report.antennas)
    lines = [f"NMSE and ACLR are in dB{', the image and the carrier in dBc' * corrected}."]
    if any(isinstance(f, Measured) and f.is_bound for row in report.antennas for _, f in row):
        lines.append("≤ and ≥ mark bounds: the truth is at least as good.")
    if report.reciprocal and len(report.coherent_groups) > 1:
        lines.append("c = t/r ± one standard error. Each coherent group has its own zero of phase.")
    elif report.reciprocal:
        lines.append(f"c = t/r ± one standard error, relative to antenna {report.reference}.")
    if report.method == "paper":
        lines.append(
            "The paper's LUTs keep an arbitrary gain 1/θ₁, which is part of c and scales |x|."
        )
    return lines


def _number(value: float | None, error: float | None, digits: int) -> str:
    return "±".join(f"{each:.{digits}f}" for each in (value, error) if None not in (value, each))


def _show_columns(rows: Sequence[AntennaReport], columns: dict[str, Column]) -> None:
    """Columns with nothing in them are left out."""
    kept = {name: cell for name, cell in columns.items() if any(map(cell, rows))}
    place, lines = sum(name in kept for name in ("Board", "Ch")), []
    for row in rows:
        cells = [cell(row) or None for cell in kept.values()]
        lines.append([row.antenna, *([*cells[:place], "excluded"] if row.excluded else cells)])
    if kept:
        show_table(["Ant", *kept], lines, left=("Ant", "Board"))
        print()


def show_findings(findings: Sequence[Finding], everything: bool = False) -> None:
    """Findings that share a remedy come together, and the remedy once after them."""
    out = console()
    alike: dict[str, dict[str, Finding]] = {}
    for found in findings:
        alike.setdefault(found.remedy, {}).setdefault(found.message, found)
    for remedy, group in alike.items():
        shown = list(group.values())[: None if everything else _LIKE_FINDINGS]
        for found in shown:
            style = {"error": "red", "warning": "yellow", "info": None}[found.severity]
            out.print(
                f"{found.severity}: {found.message} [{found.code}]", style=style, soft_wrap=True
            )
        if len(shown) < len(group):
            out.print(f"and {len(group) - len(shown)} more like these; {_MORE}")
        if remedy:
            out.print(textwrap.indent(remedy, "    "), soft_wrap=True)


def summary(report: Report) -> str:
    """The worst antenna's figures, and what the calibration does not cover."""
    parts = [f"{f.name} {worst} {f.unit}" for f in CHAIN_FIGURES if (worst := f.worst(report))]
    lines = [f"Worst antenna: {', '.join(parts)}."] if parts else []
    if report.reciprocal and (error := report.worst_reciprocity_error):
        lines.append(
            f"Worst reciprocity error: {error} dB {report.reciprocity_scope}".strip() + "."
        )
    if report.max_amplitude:
        lines.append(f"Linear up to |x| = {report.max_amplitude:.3f}.")
    return "\n".join(lines + limits(report.excluded, report.coherent_groups, report.reciprocal))


def limits(excluded: list[int], groups: list[list[int]], reciprocal: bool = True) -> list[str]:
    """What a calibration does not cover, as sentences."""
    lines = [f"Excluded: {named(excluded)}."] if excluded else []
    if not reciprocal:
        return [*lines, NO_RECIPROCITY]
    return lines + ([f"Phase holds only within {listing(groups)}."] if len(groups) > 1 else [])
