"""Tells systemd that the daemon is ready and alive, by the protocol of sd_notify(3)."""

import os
import socket
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from testbed.service.daemon import Daemon

_STATUS_S = 5.0  # between status lines, where no watchdog asks for more


@contextmanager
def supervised(daemon: Daemon) -> Iterator[None]:
    """Feeds the watchdog for as long as the daemon's loop turns. Does nothing outside systemd.

    A daemon that has lost its boards is still fed, since a restart would not bring them back.
    """
    address = os.environ.get("NOTIFY_SOCKET", "")
    if sys.platform != "linux" or not address.startswith(("/", "@")):
        yield
        return
    target = "\0" + address[1:] if address[0] == "@" else address
    period_s, done = _watchdog_s(), threading.Event()

    def notify(*lines: str) -> None:
        with suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as sender:
            sender.sendto("\n".join(lines).encode(errors="replace"), socket.MSG_DONTWAIT, target)

    def feed() -> None:
        while not done.wait(min(period_s / 3 or _STATUS_S, _STATUS_S)):
            status = daemon.status
            said = " ".join(f"{status.state}: {status.reason}".split())[:300]
            notify(f"STATUS={said}", *["WATCHDOG=1"] * bool(period_s and not status.stalled))

    thread = threading.Thread(target=feed, name="watchdog", daemon=True)
    notify("READY=1")
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()
        notify("STOPPING=1")


def _watchdog_s() -> float:
    """The unit's WatchdogSec, or 0 if it has none or it is meant for another process."""
    microseconds, process = os.environ.get("WATCHDOG_USEC", ""), str(os.getpid())
    ours = os.environ.get("WATCHDOG_PID", process) == process
    return int(microseconds) / 1e6 if ours and microseconds.isdecimal() else 0.0
