"""Trials averaged into the data of the two figures, and that data as text."""

from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from testbed.base.arrays import Array, db
from testbed.study.downlink import READINGS
from testbed.study.scenario import Scenario
from testbed.study.trial import RATE_CURVES, Outcome, Point

PROBABILITIES = np.arange(1, 1000, 2) / 1000
LABELS = {
    "perfect_csi": "Perfect CSI",
    "paper": "Paper, OTA DPD",
    "paper_central": "Paper, central reference",
    "ideal_dpd": "Paper, perfect DPD",
    "no_dpd": "Paper, no DPD",
    "gmm": "GMM",
    "em": "EM",
    "default": "Default",
    "default_central": "Default, central reference",
    "no_calibration": "No calibration",
    "bound": "Cramér-Rao bound, equal pilots",
    "bound_one_pilot": "Cramér-Rao bound, one pilot",
}


@dataclass(frozen=True)
class Results:
    """mse_db: the mean over trials. standard_error_db: of that mean; empty for a single trial.

    rates: by curve, (READINGS, channels · K) in bit/s/Hz.
    """

    scenario: Scenario
    trials: int
    seed: int
    mse_db: dict[Point, float]
    standard_error_db: dict[Point, float]
    rates: dict[str, Array]

    def quantiles(self, curve: str) -> Array:
        """(READINGS, PROBABILITIES) the inverse of the rate's CDF."""
        return np.quantile(self.rates[curve], PROBABILITIES, axis=1).T

    def mse_csv(self) -> str:
        """A row for each point of each curve of the calibration error, in dB."""
        lines = ["curve,n_dpd,n_cal,snr_db,mse_db,standard_error_db"]
        for point, mse_db in sorted(self.mse_db.items()):
            doubt = f"{self.standard_error_db[point]:.3f}" if self.standard_error_db else ""
            place = f"{point.curve},{point.n_dpd or ''},{point.n_cal},{point.snr_db:g}"
            lines.append(f"{place},{mse_db:.3f},{doubt}")
        return "\n".join(lines) + "\n"

    def rate_csv(self) -> str:
        """A row for each quantile of each curve of the rate, in bit/s/Hz."""
        lines = ["curve,snr_taken,probability,rate_bit_s_hz"]
        for curve in self.rates:
            for reading, rates in zip(READINGS, self.quantiles(curve), strict=True):
                pairs = zip(PROBABILITIES, rates, strict=True)
                lines += [f"{curve},{reading},{p:g},{rate:.4f}" for p, rate in pairs]
        return "\n".join(lines) + "\n"

    def summary(self) -> dict[str, Any]:
        """The parameters, and each curve at the calibration that the rates are drawn for."""
        scenario, curves = self.scenario, {}
        for curve in LABELS:
            places = [(scenario.rate_n_dpd, scenario.rate_n_cal), (0, scenario.rate_n_cal), (0, 1)]
            points = (Point(curve, *place, scenario.rate_snr_db) for place in places)
            means = self.rates[curve].mean(axis=1).tolist() if curve in self.rates else None
            curves[curve] = {
                "mse_db": next((self.mse_db[p] for p in points if p in self.mse_db), None),
                "mean_rate": means and dict(zip(READINGS, means, strict=True)),
            }
        return {
            "version": 1,
            "trials": self.trials,
            "seed": self.seed,
            "scenario": asdict(scenario),
            "curves": curves,
        }


def gather(scenario: Scenario, seed: int, outcomes: list[Outcome]) -> Results:
    """Averages the trials' errors as powers, and pools their rates."""
    mse_db, standard_error_db = {}, {}
    for point in outcomes[0].errors:
        errors = np.array([outcome.errors[point] for outcome in outcomes])
        mse_db[point] = float(db(errors.mean()))
        if len(errors) > 1:
            relative = errors.std(ddof=1) / errors.mean() / np.sqrt(len(errors))
            standard_error_db[point] = float(db(1 + relative))
    pooled = np.concatenate([outcome.rates for outcome in outcomes], axis=-1)
    rates = dict(zip(RATE_CURVES, pooled, strict=True))
    return Results(scenario, len(outcomes), seed, mse_db, standard_error_db, rates)
