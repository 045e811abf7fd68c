"""A run on the terminal: its progress, its table and its findings."""

import textwrap
from collections.abc import Sequence
from typing import Literal

from rich import box
from rich.table import Table

from testbed.cli.common import console, print_json
from testbed.cli.streams import printable
from testbed.control.findings import listing, named
from testbed.control.report import AntennaReport, Finding, Measured, Report

_HEADINGS = ("Ant", "SNR\ndB", "NMSE\nbefore", "NMSE\nafter", "ACLR\nbefore", "ACLR\nafter",
             "|c|\ndB", "arg c\ndegrees", "c error\ndB")  # fmt: skip


def table(*headings: str, left: Sequence[str] = ()) -> Table:
    made = Table(box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True, show_edge=False)
    for heading in headings:
        side: Literal["left", "right"] = "left" if heading in left else "right"
        made.add_column(printable(heading), justify=side, overflow="fold")
    return made


def show_report(report: Report, as_json: bool) -> None:
    if as_json:
        print_json(report.model_dump(mode="json", exclude={"views"}))
        return
    if any(row.gain_db is not None for row in report.antennas):
        show_antennas(report)
    show_findings(report.findings)


def show_antennas(report: Report) -> None:
    cells = [[str(row.antenna), *_cells(row)] for row in report.antennas]
    measured = [k for k in range(len(_HEADINGS)) if any(row[k].strip("-") for row in cells)]
    rows = table(*(_HEADINGS[k] for k in measured), left=["Ant"])
    for line in cells:
        rows.add_row(*(printable(line[k]) for k in measured))
    out = console()
    out.print(rows)
    figures = [f for row in report.antennas for _, f in row if isinstance(f, Measured)]
    if any(figure.at_floor for figure in figures):
        out.print("NMSE and ACLR are in dB. ≤ and ≥ mark bounds at the measurement floor.")
    if len(report.coherent_groups) > 1:
        out.print("c = t/r ± one standard error. Each coherent group has its own zero of phase.")
    else:
        out.print(f"c = t/r ± one standard error, relative to antenna {report.reference}.")
    if report.method == "paper":
        out.print(
            "The paper's LUTs keep an arbitrary gain 1/θ₁, which is part of c and scales |x|."
        )
    out.print()


def _cells(row: AntennaReport) -> list[str]:
    if row.excluded or row.gain_db is None:
        return ["", "", "", "", "", "excluded", "", ""]
    figures = (row.nmse_before, row.nmse_after, row.aclr_before, row.aclr_after)
    return [
        "-" if row.snr_db is None else f"{row.snr_db:.0f}",
        *(str(figure or "-") for figure in figures),
        f"{row.gain_db:.3f}±{row.error_bar_db:.3f}",
        "-" if row.phase_deg is None else f"{row.phase_deg:.2f}±{row.error_bar_deg:.2f}",
        str(row.reciprocity_error or "-"),
    ]


def show_findings(findings: Sequence[Finding]) -> None:
    out = console()
    for found in findings:
        style = {"error": "red", "warning": "yellow", "info": None}[found.severity]
        out.print(f"{found.severity}: {found.message}", style=style, soft_wrap=True)
        out.print(textwrap.indent(found.remedy, "    "), soft_wrap=True)


def summary(report: Report) -> str:
    """The worst antenna's figures, and what the calibration does not cover."""
    parts = [
        f"{name} {figure} dB"
        for name, figure in (
            ("NMSE", report.worst_nmse),
            ("ACLR", report.worst_aclr),
            ("reciprocity error", report.worst_reciprocity_error),
        )
        if figure
    ]
    if report.worst_reciprocity_error and report.reciprocity_scope:
        parts[-1] += f" {report.reciprocity_scope}"
    lines = [f"Worst antenna: {', '.join(parts)}."] if parts else []
    if report.max_amplitude:
        lines.append(f"Linear up to |x| = {report.max_amplitude:.3f}.")
    return "\n".join(lines + limits(report.excluded, report.coherent_groups))


def limits(excluded: list[int], groups: list[list[int]]) -> list[str]:
    lines = [f"Excluded: {named(excluded)}."] if excluded else []
    return lines + ([f"Phase holds only within {listing(groups)}."] if len(groups) > 1 else [])
