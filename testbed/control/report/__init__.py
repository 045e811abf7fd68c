"""The record of a run: its document, and what writes into it."""

from testbed.control.report.document import (
    FORMAT_VERSION,
    AntennaReport,
    Finding,
    Measured,
    Outcome,
    Report,
    Trace,
    Views,
    timestamp,
)

__all__ = [
    "FORMAT_VERSION",
    "AntennaReport",
    "Finding",
    "Measured",
    "Outcome",
    "Report",
    "Trace",
    "Views",
    "timestamp",
]
