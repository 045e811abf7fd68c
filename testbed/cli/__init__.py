"""The `testbed` command."""

import atexit
import gc
import signal
import sys

from testbed.base.signals import ENDING, Unwinder, watch_console
from testbed.cli.streams import protect


class Interrupted(BaseException):
    """A signal asked the command to stop."""


def main() -> None:
    """Run the command in `sys.argv`, and exit with its status."""
    protect()
    # Collecting SciPy's and Numba's objects would delay the exit by half a second. This runs after
    # every handler that is registered later, such as those that close boards.
    atexit.register(gc.freeze)
    handler = Unwinder(lambda number: Interrupted(signal.Signals(number).name))
    for each in (signal.SIGINT, *ENDING):
        if signal.getsignal(each) != signal.SIG_IGN or each == signal.SIGINT:
            signal.signal(each, handler)
    watch_console()
    try:
        from testbed.cli.app import run

        sys.exit(run(sys.argv[1:]))
    except Interrupted as stop:
        print(f"testbed: stopped by {stop}", file=sys.stderr)
        sys.exit(1)
