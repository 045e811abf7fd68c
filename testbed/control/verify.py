"""Measures a calibration over the air, through the nodes' own TX paths, with a fresh waveform."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from testbed.base.arrays import Array, db
from testbed.calibration import Calibration
from testbed.config.procedure import Limits
from testbed.control.report import AntennaReport, Measured, Report, Trace
from testbed.control.run import Run
from testbed.control.slots import Links, Slot
from testbed.control.solve import Solution
from testbed.dsp.metrics import Figure, Linearity, linearity, spectrum_db

EQUAL_POWER_DB = 0.05
_WORSE_DB = 1.0


@dataclass
class Comparison:
    """One chain at one output power: calibrated, uncorrected, and under the calibration in use."""

    after: Linearity
    before: Linearity
    previous: Linearity | None
    power_change_db: float

    @property
    def harmful(self) -> bool:
        """Whether predistortion is measurably worse than none."""
        pairs = (self.after.nmse, self.before.nmse), (self.after.leakage, self.before.leakage)
        return any(not new.at_floor and new.db > old.db + _WORSE_DB for new, old in pairs)


def sound_through(
    run: Run,
    stage: str,
    calibration: Calibration,
    checksum: str,
    also: Callable[[Slot], None] | None = None,
) -> tuple[Links, dict[int, Linearity]]:
    """One pass at `max_amplitude`. If the calibration is right, the links are symmetric.

    `also` sees each slot, with the listeners that it takes to find a compressing receiver.
    """
    x = calibration.max_amplitude * run.pilot()
    figures = {}

    def play(tx: int, scale: float, listeners: Sequence[int]) -> Slot:
        listeners = sorted({*listeners, *run.own(tx)}) if also else listeners
        return run.slot(tx, scale * x, listeners, through=checksum, quieter=scale < 1)

    def watch(slot: Slot) -> None:
        figures[slot.tx] = linearity(slot.observation, calibration.occupancy)
        if also:
            also(slot)

    return run.sweep(stage, play, watch), figures


def compare(
    run: Run, report: Report, calibration: Calibration, checksum: str, previous: Calibration | None
) -> dict[int, Comparison]:
    """Linearity with and without the calibration, at output powers measured to be equal."""
    assert report.views
    x = calibration.max_amplitude * run.pilot()
    comparisons = {}
    for tx in run.each("compare", run.usable):
        predistorter, weight = calibration.predistorters[tx], calibration.weights[tx]
        taps = calibration.equalisers[tx]
        wanted = weight * np.convolve(np.pad(x, len(taps) // 2, "wrap"), taps, "valid")
        listeners = run.listeners(tx, predistorter.ceiling)
        after = run.slot(tx, x, listeners, through=checksum)
        before = _at_equal_power(run, after, wanted, listeners, predistorter.ceiling)
        if before is None:
            continue
        old = None
        if previous and tx not in previous.excluded:
            sent = previous.predistorters[tx](wanted)
            if np.abs(sent).max() <= run.config.pilot.max_peak:
                old = run.slot(tx, x, listeners, sent=sent)
        figures = [
            linearity(slot.observation, calibration.occupancy) if slot and slot.heard else None
            for slot in (after, before, old)
        ]
        assert figures[0] and figures[1]  # noqa: PT018
        change_db = float(db(after.power_over(before)))
        comparisons[tx] = Comparison(figures[0], figures[1], figures[2], change_db)
        report.views.after[tx] = _trace(after, abs(weight), calibration.occupancy)
        report.views.before[tx] = _trace(before, abs(weight), calibration.occupancy)
    return comparisons


def _at_equal_power(
    run: Run, after: Slot, wanted: Array, listeners: list[int], ceiling: float
) -> Slot | None:
    """The same waveform uncorrected, turned up until it is heard as loud. None if unheard."""
    scale, most = 1.0, ceiling / np.abs(wanted).max()
    for _ in range(4):
        before = run.slot(after.tx, after.x, listeners, sent=min(scale, most) * wanted)
        ratio = after.power_over(before)
        if np.isnan(ratio):
            return None
        if abs(db(ratio)) < EQUAL_POWER_DB or (scale >= most and ratio > 1):
            break
        scale = min(scale, most) * ratio**0.55  # a little over ½, since the amplifier compresses
    return before


def _trace(slot: Slot, weight: float, occupancy: float) -> Trace:
    seen = slot.observation
    size = np.abs(seen.x)
    bins = np.minimum((size / size.max() * 20).astype(int), 19)
    energy, error = np.bincount(bins, size**2), seen.error * seen.x.conj()
    used = np.flatnonzero(energy)[1:]
    gain = (
        1
        + (np.bincount(bins, error.real) + 1j * np.bincount(bins, error.imag))[used] / energy[used]
    )
    return Trace(
        amplitude=(weight * np.sqrt(energy[used] / np.bincount(bins)[used])).round(4).tolist(),
        gain_db=db(np.abs(gain) ** 2).round(3).tolist(),
        phase_deg=np.angle(gain, deg=True).round(2).tolist(),
        spectrum_db=spectrum_db(seen.x + seen.error, 64, occupancy).round(1).tolist(),
    )


def reciprocity_errors(residual: Solution, c: Array | None = None) -> dict[int, Figure]:
    """How far each t / r is from its reference's across the band, less the measurement's noise."""
    values = residual.c if c is None else c
    errors = np.mean(np.abs(values[:, None] * residual.response - 1) ** 2, axis=1)
    bounds = (np.sqrt(errors) + 2.5 * np.sqrt(residual.variance)) ** 2 + residual.unresolved
    return {
        m: Figure.resolve(errors[m] - noise, bounds[m])
        for m, noise in enumerate(residual.variance)
        if noise > 0
    }


def record_pass(
    report: Report, links: Links, figures: dict[int, Linearity], residual: Solution
) -> None:
    errors = reciprocity_errors(residual)
    for row in report.antennas:
        m = row.antenna
        if m in figures:
            row.snr_db = round(float(db(links.snr[:, m].max())), 1)
            row.nmse_after = Measured.of(figures[m].nmse)
            row.aclr_after = Measured.of(figures[m].leakage, negate=True)
        if residual.c[m]:
            row.reciprocity_error = Measured.of(errors[m]) if m in errors else None
            row.drift_db = float(db(abs(residual.c[m]) ** 2))
            if row.phase_deg is not None:
                row.drift_deg = float(np.angle(residual.c[m], deg=True))
    report.summarise()


def beyond_limits(row: AntennaReport, limits: Limits) -> str:
    """Which limit an antenna misses, or "". A bound at the floor has to meet the limit too."""
    if not row.nmse_after or not row.aclr_after:
        return "no receiver could measure it"
    for name, figure, key, sign in (
        ("NMSE", row.nmse_after, "max_nmse_db", 1),
        ("ACLR", row.aclr_after, "min_aclr_db", -1),
        ("reciprocity error", row.reciprocity_error, "max_reciprocity_error_db", 1),
    ):
        if figure and sign * figure.db > sign * getattr(limits, key):
            floor = " at the measurement floor" if figure.at_floor else ""
            return f"its {name} is {figure} dB{floor}, and limits.{key} is {getattr(limits, key):g}"
    return ""
