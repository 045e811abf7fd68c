"""`testbed history`: past runs."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Annotated

import typer

from testbed.base.errors import StoreError
from testbed.cli.common import DEFAULT_STATE, AllOption, JsonOption, StateOption, print_json


def history(
    run: Annotated[
        int | None, typer.Argument(metavar="RUN", min=1, help="Show this run in full.")
    ] = None,
    state: StateOption = DEFAULT_STATE,
    limit: Annotated[int, typer.Option(metavar="N", min=1, max=10**6, help="Runs to list.")] = 20,
    as_json: JsonOption = False,
    everything: AllOption = False,
) -> None:
    """List the newest runs, or show one."""
    from testbed.cli.show import settings_document, show_report, show_settings, show_table, summary
    from testbed.report.runs import parse
    from testbed.store.settings import Setting
    from testbed.store.state import State

    folder = State(state)
    past = folder.history
    if run is not None:
        report = parse(past.report(run))
        show_report(report, as_json, everything)
        if not as_json:
            outcome = f"{report.outcome}: {report.reason}" if report.reason else report.outcome
            what = f"{report.kind} with the {report.method} method"
            print(f"{summary(report)}\nRun {run}, {what} at {report.started}, {outcome}")
        return
    runs, active = past.summaries(limit), None
    settings: Sequence[Setting] = ()
    with suppress(StoreError):  # the history is of most use when the index is damaged
        settings, active = folder.settings(), folder.active_id()
    if as_json:
        print_json({"version": 1, "runs": runs, "settings": settings_document(settings)})
        return
    if not runs:
        print(f"There are no runs in {state} yet; try `testbed calibrate`.")
        return
    words = ("Started (UTC)", "Kind", "Method", "Outcome")
    reports, rows = [parse(document) for document in runs], []
    for each in reports:
        figures = (each.calibration, each.worst_nmse, each.worst_aclr, each.worst_reciprocity_error)
        started = each.started[:16].replace("T", " ")
        rows.append([each.run, started, each.kind, each.method, each.outcome, *figures])
    show_table(["Run", *words, "Cal", "NMSE", "ACLR", "c error"], rows, left=words)
    for each in reports:
        if each.reason:
            print(f"Run {each.run}: {each.reason}")
    show_settings(settings, active)
