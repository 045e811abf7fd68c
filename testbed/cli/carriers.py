"""`testbed calibrate --carrier`: a calibration at each of several carriers."""

import sys
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass

from testbed.base.errors import InputError, TestbedError
from testbed.cli.common import print_json
from testbed.cli.show import megahertz, show_findings, show_table
from testbed.config import Config
from testbed.config.tuning import tuned
from testbed.control.report import Report
from testbed.session.session import Session
from testbed.session.tuning import tune
from testbed.store.settings import MOST_SETTINGS

_WORST_FIRST = (2, 1, 3, 0)  # exit statuses


@dataclass(frozen=True)
class Tour:
    """runs: by carrier in Hz, as they were listed. left_at_hz: that of the `active` calibration.

    Both of those are None if the array is left with no valid calibration.
    """

    runs: dict[float, Report]
    left_at_hz: float | None
    active: int | None

    @property
    def exit_status(self) -> int:
        """That of the worst run, and 1 if no calibration is left valid."""
        statuses = [run.exit_status for run in self.runs.values()] + [int(self.active is None)]
        return min(statuses, key=_WORST_FIRST.index)


def settings(config: Config, carriers_hz: Sequence[float]) -> dict[float, Config]:
    """The configuration at each carrier. Raises `InputError` for any that it does not allow."""
    if len(carriers_hz) > MOST_SETTINGS:
        raise InputError(f"a state folder keeps {MOST_SETTINGS} settings, not {len(carriers_hz)}")
    return {hertz: tuned(config, hertz) for hertz in carriers_hz}


def visit(session: Session, wanted: dict[float, Config], run: Callable[[], Report]) -> Tour:
    """`run` at each carrier, once the boards have accepted all of them.

    The array ends at the configured carrier if that is listed, or else at the first; if that one
    fails, at the next that did not. It comes last, so that it needs no renewal.
    """
    for config in wanted.values():
        session.require_fit(config)
    order = sorted(wanted, key=lambda hertz: hertz != session.config.rf.carrier_hz)
    runs = {}
    for hertz in (*order[1:], order[0]):
        try:
            session.retune(wanted[hertz])
            runs[hertz] = run()
        except TestbedError as error:
            runs[hertz] = Report(kind="calibrate", simulated=session.config.simulated)
            runs[hertz].fail(str(error), 2 if isinstance(error, InputError) else 1)
    for hertz in (each for each in order if runs[each].outcome != "failed"):
        with suppress(TestbedError):
            if hertz == order[0] or tune(session, wanted[hertz]):
                break
    active = session.active if session.valid else None
    left_at_hz = session.config.rf.carrier_hz if active else None
    return Tour({hertz: runs[hertz] for hertz in wanted}, left_at_hz, active.id if active else None)


def show_tour(tour: Tour, exit_status: int, as_json: bool, everything: bool) -> None:
    """A row for each carrier, then what went wrong at any, and where the array is left."""
    if as_json:
        runs = [
            {"carrier_hz": hertz, **run.model_dump(mode="json", exclude={"views"})}
            for hertz, run in tour.runs.items()
        ]
        left = {"carrier_hz": tour.left_at_hz, "calibration": tour.active}
        print_json({"version": 1, "exit_status": exit_status, **left, "runs": runs})
    else:
        rows = []
        for hertz, run in tour.runs.items():
            figures = run.worst_nmse, run.worst_aclr, run.worst_reciprocity_error
            how = "renewed" if run.kind == "update" else "whole"
            rows.append([megahertz(hertz), how, run.outcome, run.calibration, run.slots, *figures])
        headings = "Carrier MHz", "Run", "Outcome", "Cal", "Slots", "NMSE", "ACLR", "c error"
        show_table(headings, rows, left=("Run", "Outcome"))
        for hertz, run in tour.runs.items():
            if notable := [each for each in run.findings if each.severity != "info" or everything]:
                print(f"At {megahertz(hertz)} MHz:")
                show_findings(notable, everything)
        if tour.left_at_hz:
            print(
                f"The array is at {megahertz(tour.left_at_hz)} MHz, with calibration {tour.active}."
            )
        else:
            print("The array has no valid calibration.")
    for hertz, run in tour.runs.items():
        if run.reason:
            print(f"testbed: at {megahertz(hertz)} MHz: {run.reason}", file=sys.stderr)
