"""What the checks of one calibration have shown of its drift so far."""

from dataclasses import dataclass, field

from testbed.config import Config
from testbed.control import thresholds
from testbed.control.decide import drift
from testbed.control.values import Coefficients


@dataclass
class Drift:
    """checks: the residuals since calibration `number` was solved, at `solved_s` on the clock.

    per_s: the rate at which log c drifts, as closer looks have found it. It outlasts calibrations.
    """

    solved_s: float
    number: int | None = None
    checks: list[Coefficients] = field(default_factory=list)
    per_s: float = 0.0

    def checks_of(self, number: int | None) -> list[Coefficients]:
        """The residuals of this calibration. Those of any other are forgotten."""
        if number != self.number:
            self.number, self.checks = number, []
        return self.checks

    def overdue_after(self, residual: Coefficients, now_s: float, config: Config) -> bool:
        """Take in a check. True if the drift expected by the next one calls for a closer look."""
        self.checks = [*self.checks, residual][-max(thresholds.DRIFT_WINDOWS) :]
        age_s = now_s + config.daemon.interval_s - self.solved_s
        return drift.overdue(residual, self.per_s * age_s, config.limits)

    def looked_closer(self, residual: Coefficients, now_s: float, config: Config) -> None:
        """Take in a closer look, which replaces the checks before it."""
        self.per_s = drift.drift_per_s(residual, now_s - self.solved_s, self.per_s, config)
        self.checks = [residual]
