"""Keeps other processes on this host off a board, whichever user runs them."""

import errno
import hashlib
import logging
import os
import socket
import struct
import sys
from contextlib import ExitStack, suppress
from pathlib import Path

from filelock import FileLock, Timeout

from testbed.base.errors import NodeError
from testbed.node.messages import HELD

log = logging.getLogger(__name__)


def claim(uri: str, label: str) -> ExitStack:
    """Hold a board until the result is closed or the process ends.

    The claim is a lock on an empty file, and on Linux also an abstract socket. If neither can be
    made, the board goes unclaimed with a warning, since muting must not depend on a claim.
    """
    path = _shared_folder() / f"{_name(uri + _network(uri))}.lock"
    lock = FileLock(path, timeout=0, mode=0o666, thread_local=False)
    with ExitStack() as held:
        bound = _bind(f"\0{_name(uri)}", label, held)
        try:
            held.enter_context(lock)
        except Timeout:
            raise _taken(label, f"which has locked {path}") from None
        except OSError as error:
            if not bound:
                log.warning(
                    "cannot lock %s (%s), so another testbed could drive %s at the same time",
                    path,
                    error.strerror,
                    label,
                )
        return held.pop_all()


def _shared_folder() -> Path:
    """Where every user may write. The usual temporary folder is often a user's own."""
    if sys.platform == "win32":
        return Path(os.environ.get("PUBLIC", r"C:\Users\Public"))
    # macOS deletes files in /tmp after three days, even one that a daemon has locked.
    return Path("/var/tmp" if sys.platform == "darwin" else "/tmp")


def _name(board: str) -> str:
    return f"testbed-board-{hashlib.sha256(board.encode()).hexdigest()[:32]}"


def _network(uri: str) -> str:
    """Linux's network namespace, if the board has an address: in each it means another board."""
    with suppress(OSError):
        return os.readlink("/proc/self/ns/net") if uri.startswith("ip:") else ""
    return ""


def _taken(label: str, holder: str) -> NodeError:
    return NodeError(f"{label} {HELD} another testbed{holder and f' ({holder})'}; stop it")


def _bind(name: str, label: str, held: ExitStack) -> bool:
    """Hold a name among Linux's abstract sockets. False if that cannot be done here.

    It is the only claim that releases up to 0.3 know. It needs no disk, and tells who holds it.
    """
    if sys.platform == "linux":
        try:
            listener = held.enter_context(socket.socket(socket.AF_UNIX))
            listener.bind(name)
            listener.listen()
            return True
        except OSError as error:
            if error.errno == errno.EADDRINUSE:
                raise _taken(label, _holder(name)) from None
    return False


def _holder(name: str) -> str:
    if sys.platform == "linux":
        with suppress(OSError), socket.socket(socket.AF_UNIX) as asking:
            asking.setblocking(False)
            asking.connect(name)
            credentials = asking.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, 12)
            return f"process {struct.unpack('3i', credentials)[0]}"
    return ""
