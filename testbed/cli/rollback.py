"""`testbed rollback`: return to a stored calibration."""

from typing import Annotated

import typer

from testbed.base.errors import InputError
from testbed.cli.common import DEFAULT_STATE, JsonOption, StateOption, print_json, warn


def rollback(
    number: Annotated[
        int | None,
        typer.Argument(metavar="ID", min=1, help="Default: the one before, at the same setting."),
    ] = None,
    state: StateOption = DEFAULT_STATE,
    as_json: JsonOption = False,
) -> None:
    """Make a stored calibration the active one. No radio is touched."""
    from testbed.control.flows.rollback import roll_back
    from testbed.store.state import State

    folder = State(state)
    if not folder.ids():
        raise InputError(f"{folder.folder} has no calibration; run `testbed calibrate` first")
    with folder.writing():
        calibration = roll_back(folder, number)
    if calibration.stale:
        warn(f"it is stale: {calibration.stale}")
    if as_json:
        print_json({"version": 1, "calibration": calibration.id, "stale": calibration.stale})
    else:
        print(f"Calibration {calibration.id} of {calibration.created} is active.")
