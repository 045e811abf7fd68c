"""Gathers the commands, and turns errors into one line and an exit status.

Each command is a function in the module of the same name. It imports what it needs when it
runs, so that `--help` and bad usage answer at once.
"""

import sys
from importlib import import_module
from importlib.metadata import version
from importlib.util import find_spec
from typing import Annotated

import typer

from testbed.base.errors import InputError, TestbedError
from testbed.cli.common import print_json

COMMANDS: tuple[str, ...]
COMMANDS = ("calibrate", "doctor", "status", "history", "rollback", "off", "daemon", "report",
            "export", "node", "keygen", "emulate", "replay", "fit", "study")  # fmt: skip
if find_spec("testbed.cli.beamform"):
    COMMANDS = (*COMMANDS[:1], "beamform", *COMMANDS[1:])

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)


def _version(asked: bool) -> None:
    if asked:
        print(f"testbed {version('ota-testbed')}")
        raise typer.Exit


@app.callback()
def _testbed(
    show_version: Annotated[
        bool, typer.Option("--version", callback=_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """Linearise and calibrate an SDR antenna array over the air."""


for _name in COMMANDS:
    app.command()(getattr(import_module(f"testbed.cli.{_name}"), _name))


def run(arguments: list[str]) -> int:
    try:
        app(arguments, prog_name="testbed")
    except SystemExit as stop:
        return int(stop.code or 0)
    except (TestbedError, OSError) as error:
        status = 2 if isinstance(error, InputError) else 1
        print(f"testbed: {error}", file=sys.stderr)
        if "--json" in arguments:
            print_json(
                {"version": 1, "outcome": "failed", "exit_status": status, "reason": str(error)}
            )
        return status
    return 0
