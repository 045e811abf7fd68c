"""The figures of a transmit chain, in the order in which every table shows them."""

from dataclasses import dataclass

import numpy as np

from testbed.control.report import AntennaReport, Measured, Report


@dataclass(frozen=True)
class ChainFigure:
    """A figure that an antenna's report has as `KEY_before` and `KEY_after` its calibration."""

    key: str
    name: str
    unit: str
    higher_is_better: bool = False

    @property
    def bound(self) -> str:
        """The sign before a bound."""
        return "≥" if self.higher_is_better else "≤"

    def before(self, row: AntennaReport) -> Measured | None:
        """The antenna's figure without the calibration."""
        return getattr(row, f"{self.key}_before")

    def after(self, row: AntennaReport) -> Measured | None:
        """The antenna's figure with the calibration applied."""
        return getattr(row, f"{self.key}_after")

    def worst(self, run: Report) -> Measured | None:
        """The worst figure with the calibration applied, of the antennas that are in use."""
        return getattr(run, f"worst_{self.key}")


CHAIN_FIGURES = (
    ChainFigure("nmse", "NMSE", "dB"),
    ChainFigure("aclr", "ACLR", "dB", higher_is_better=True),
    ChainFigure("image", "image", "dBc"),
    ChainFigure("carrier", "carrier", "dBc"),
)


def measured_in(run: Report) -> list[ChainFigure]:
    """The figures that the run has for any antenna. Old runs have no image and no carrier."""
    return [f for f in CHAIN_FIGURES if any(f.after(row) or f.before(row) for row in run.antennas)]


def completed(run: Report, made: Report | None) -> Report:
    """The run with the carriers and RX images of `made` added, since a check measures neither."""
    if not made or not run.worst_nmse or len(made.antennas) != len(run.antennas):
        return run
    rows = [
        now.model_copy(
            update={k: getattr(now, k) or getattr(then, k) for k in ("carrier_after", "rx_image")}
        )
        if now.excluded is None
        else now
        for now, then in zip(run.antennas, made.antennas, strict=True)
    ]
    whole = run.model_copy(update={"antennas": rows})
    whole.summarise()
    return whole


def worst_first(run: Report) -> list[int]:
    """The antennas in use, sorted by their worst rank in any of the figures."""
    rows = [row for row in run.antennas if row.excluded is None]
    columns = [([f.after(row) for row in rows], f.higher_is_better) for f in CHAIN_FIGURES]
    columns.append(([row.reciprocity_error for row in rows], False))
    rank = np.full(len(rows), len(rows))
    for figures, higher_is_better in columns:
        values = np.array([figure and figure.db for figure in figures], float)
        order = np.argsort(values if higher_is_better else -values, kind="stable")
        rank = np.where(np.isfinite(values), np.minimum(rank, np.argsort(order)), rank)
    return [rows[index].antenna for index in np.argsort(rank, kind="stable")]
