"""The `testbed` command."""

import signal
import sys
import time
from types import FrameType

from testbed.cli.streams import protect

_GRACE_S = 30.0
_deaf_until = float("-inf")


def _interrupt(number: int, frame: FrameType | None) -> None:
    # Muting runs while this exception unwinds, and a second signal must not cut it short. A much
    # later one is obeyed, since Python drops an exception that is raised inside a finaliser.
    global _deaf_until
    if time.monotonic() >= _deaf_until:
        _deaf_until = time.monotonic() + _GRACE_S
        raise Interrupted(signal.Signals(number).name)


class Interrupted(BaseException):
    """A signal asked the command to stop."""


_SIGNALS = [getattr(signal, n) for n in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, n)]


def main() -> None:
    """Run the command in `sys.argv`, and exit with its status."""
    protect()
    for each in _SIGNALS:
        if signal.getsignal(each) != signal.SIG_IGN or each == signal.SIGINT:
            signal.signal(each, _interrupt)
    try:
        from testbed.cli.app import run

        sys.exit(run(sys.argv[1:]))
    except Interrupted as stop:
        print(f"testbed: stopped by {stop}", file=sys.stderr)
        sys.exit(1)
