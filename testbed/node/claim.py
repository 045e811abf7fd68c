"""Keeps other processes on this host off a board, with no file to leave behind."""

import errno
import hashlib
import socket
import struct
import sys
from contextlib import suppress

from testbed.base.errors import NodeError
from testbed.node.messages import HELD


def claim(uri: str, label: str) -> socket.socket | None:
    """Hold a board until the socket is closed or the process ends.

    The claim is a name among Linux's abstract sockets, so it needs no disk. Where there are none,
    the board goes unclaimed: muting must not depend on it.
    """
    if sys.platform != "linux":
        return None
    name = f"\0testbed-board-{hashlib.sha256(uri.encode()).hexdigest()[:32]}"
    held = socket.socket(socket.AF_UNIX)
    try:
        held.bind(name)
        held.listen()
    except OSError as error:
        held.close()
        if error.errno == errno.EADDRINUSE:
            raise NodeError(f"{label} {HELD} another testbed{_holder(name)}; stop it") from None
        return None
    return held


def _holder(name: str) -> str:
    with suppress(OSError), socket.socket(socket.AF_UNIX) as asking:
        asking.setblocking(False)
        asking.connect(name)
        credentials = asking.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, 12)
        return f" (process {struct.unpack('3i', credentials)[0]})"
    return ""
