"""The part of a session that carries the boresight from one calibration to the next."""

from collections.abc import Sequence

from testbed.calibration import Calibration
from testbed.control.report import Report
from testbed.control.steps.bench import Bench
from testbed.control.values import ArrayModel, Sounding
from testbed.session.holder import Holder


class Pointing(Holder):
    """`soundings` are a run's passes over the links, all from after the last change of phase."""

    def _with_boresight(
        self,
        bench: Bench,
        report: Report,
        calibration: Calibration,
        model: ArrayModel,
        soundings: Sequence[Sounding],
    ) -> Calibration:
        """A verified calibration as it is to be stored."""
        return calibration

    def _check_boresight(
        self, bench: Bench, report: Report, model: ArrayModel, soundings: Sequence[Sounding]
    ) -> None:
        """Take in a check that the active calibration has passed."""
