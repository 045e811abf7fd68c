"""A waveform's ACLR and EVM against the output power, with and without correction."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from testbed.base.arrays import Array, db, power
from testbed.base.errors import TestbedError
from testbed.calibration import Calibration
from testbed.control.decide.power import FIGURES, Limits, Point, Sweep, judge
from testbed.control.estimate.waveform import own_errors
from testbed.control.flows.measure import Meter, Request, UnobservedError, excluded, not_measured
from testbed.control.sounding.player import Progress
from testbed.control.steps.bench import Bench, Staged
from testbed.control.values import Roster

_STEP = 10 ** (2 / 20)  # between the peaks of a curve's first levels
_LEVELS = 7  # that every curve has
_MOST_LEVELS = 16  # while none passes, which is 30 dB
_HALVINGS = 4  # of the step in which the limits are crossed, which leaves 0.125 dB
_CLIPPED_STEPS = 2  # that the corrected curve goes above `max_amplitude`, at the least
_MOST_CORRECTED = 4.0  # the peak that `transmit` accepts


def sweep(
    bench: Bench,
    roster: Roster,
    request: Request,
    wanted: Array,
    limits: Limits,
    calibration: Calibration | None,
    through: Staged | None,
    progress: Progress,
) -> Sweep:
    """Send each row alone at many levels, as it is and `through` a calibration, if one is given.

    The links are sounded once. Both curves have the same antennas: those that are not excluded,
    and can be measured at the lowest of the first levels.

    request: its waveform has a peak of 1. wanted: (M, N) what EVM is counted against.
    calibration: one that holds, if there is one.
    """
    top, left_out = bench.config.pilot.max_peak, excluded(request.antennas, through)
    antennas = [m for m in request.antennas if m not in left_out]
    meter = Meter.sounded(bench, roster, dict.fromkeys(antennas, top), calibration, request)
    planned = (_LEVELS + _HALVINGS) * (2 if through else 1) + 1
    levels = _Levels(meter, request.x, wanted, limits, antennas, progress, planned)

    first = levels.at(top / _STEP ** (_LEVELS - 1), None)
    left_out |= first.causes
    if set(antennas) <= set(left_out):
        raise TestbedError("; ".join(not_measured(left_out)))
    first = levels.refer_to(first)

    curves = {"uncorrected": _curve(lambda peak: levels.at(peak, None), first, top)}
    if through:
        lowest = through.calibration.max_amplitude / _STEP ** (_LEVELS - 1 - _CLIPPED_STEPS)
        start = levels.at(lowest, through)
        curves["corrected"] = _curve(lambda peak: levels.at(peak, through), start, _MOST_CORRECTED)
    drift_db = levels.at(first.peak, None).output_db - first.output_db
    return Sweep(levels.antennas, limits, curves, first.input_dbfs, drift_db, left_out)


def own_flaws(request: Request, wanted: Array, limits: Limits) -> Iterator[str]:
    """A warning if the waveform would miss a limit even through a perfect amplifier."""
    own = [own_errors(wanted[m], request.x[m], request.channel) for m in request.antennas]
    errors = np.max(own, axis=0)
    if np.any(errors > limits.ratios):
        yield (
            f"the waveform misses the limits before it is sent, with an ACLR of "
            f"{-db(errors[:2].max()):.1f} dB and an EVM of {100 * np.sqrt(errors[2]):.2f}%"
        )


def _curve(at: Callable[[float], Point], first: Point, top: float) -> list[Point]:
    """Levels from `first` up to at most `top`, with more around the highest that passes."""
    points = [first]
    while points[-1].peak < 0.999 * top and (len(points) < _LEVELS or points[-1].passes):
        points.append(at(min(points[-1].peak * _STEP, top)))
    while not any(p.passes for p in points) and len(points) < _MOST_LEVELS:
        lowest, above = points[:2]
        if lowest.causes or np.any(lowest.is_bound & (lowest.excess > np.fmax(above.excess, 1))):
            break  # it is sinking into the noise
        points.insert(0, at(lowest.peak / _STEP))
    for _ in range(_HALVINGS):
        verdict = judge(points)
        if verdict.best and verdict.beyond:
            points.append(at(float(np.sqrt(verdict.best.peak * verdict.beyond.peak))))
    return sorted(points, key=lambda p: p.peak)


@dataclass(eq=False)
class _Levels:
    """Measures one level after another, and counts them for `progress`.

    zero_db: by antenna, the meter's reading that counts as 0 dB.
    """

    meter: Meter
    x: Array
    wanted: Array
    limits: Limits
    antennas: list[int]
    progress: Progress
    planned: int
    done: int = 0
    zero_db: Array | float = 0.0

    def at(self, peak: float, through: Staged | None) -> Point:
        """Every antenna in turn, at this peak."""
        count, causes = len(self.antennas), {}
        powers, is_bound = np.full(count, np.nan), np.zeros((count, len(FIGURES)), bool)
        errors, worst = np.full((2, count, len(FIGURES)), np.nan)
        for k, m in enumerate(self.antennas):
            self.progress("sweep", self.done * count + k, max(self.planned, self.done + 2) * count)
            try:
                x = self.x[m] * np.float32(peak)
                row = self.meter.read(m, x, self.wanted[m], through, self.limits.ratios)
            except UnobservedError as error:
                causes[m] = str(error)
                continue
            powers[k], worst[k] = db(row["power"]), row["worst"]
            errors[k, :2] = [10 ** (-row[f"{side}_db"] / 10) for side in FIGURES[:2]]
            errors[k, 2] = (row["evm_percent"] / 100) ** 2
            is_bound[k] = [row[f"{name}_is_bound"] for name in FIGURES]
        self.done += 1
        excess, level = worst / self.limits.ratios, self._input_dbfs(peak)
        return Point(peak, level, powers - self.zero_db, errors, is_bound, excess, causes)

    def refer_to(self, point: Point) -> Point:
        """Keep the antennas of this uncorrected point, and count their gain there as 0 dB."""
        kept = np.isfinite(point.powers_db)
        self.antennas = [m for m in self.antennas if m not in point.causes]
        rows = point.peak * self.x[self.antennas]
        sent_db = db(np.array([self.meter.channel.powers(x - x.mean())[1] for x in rows]))
        self.zero_db = point.powers_db[kept] - sent_db
        return replace(
            point,
            input_dbfs=self._input_dbfs(point.peak),
            powers_db=sent_db,
            errors=point.errors[kept],
            is_bound=point.is_bound[kept],
            excess=point.excess[kept],
            causes={},
        )

    def _input_dbfs(self, peak: float) -> float:
        return float(db(peak**2 * power(self.x[self.antennas])).mean())
