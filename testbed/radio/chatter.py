"""Takes the lines that libiio prints for itself off the terminal, and logs them at debug level.

libiio 0.x has no switch for them. It writes to C's `stderr` stream, which Python does not use,
so that stream is pointed at a pipe for as long as any thread is inside libiio.
"""

import ctypes
import logging
import os
import sys
import threading
from contextlib import suppress
from functools import cache

log = logging.getLogger(__name__)
_UNBUFFERED = 2


class Diversion:
    """A context manager that any number of threads may be inside. Only glibc allows it."""

    def __init__(self) -> None:
        self._lock, self._inside = threading.Lock(), 0
        self._usual: int | None = None

    def __enter__(self) -> None:
        with self._lock:
            if (pipe := _pipe()) and not self._inside:
                stream, into, _ = pipe
                self._usual, stream.value = stream.value, into
            self._inside += 1

    def __exit__(self, *exception: object) -> None:
        with self._lock:
            self._inside -= 1
            if not (pipe := _pipe()):
                return
            stream, _, descriptor = pipe
            if not self._inside:
                stream.value = self._usual
        with suppress(OSError):  # usually that the pipe is empty
            for line in os.read(descriptor, 2**16).splitlines(keepends=True):
                if line.startswith((b"ERROR: ", b"WARNING: ")):
                    log.debug("libiio: %s", line.decode(errors="replace").strip())
                else:  # another library's
                    os.write(2, line)


diverted = Diversion()


@cache
def _pipe() -> tuple[ctypes.c_void_p, int, int] | None:
    """C's `stderr` variable, a stream into a pipe, and the pipe's other end."""
    if sys.platform != "linux":
        return None
    if not hasattr(libc := ctypes.CDLL(None), "gnu_get_libc_version"):
        return None
    reading, writing = os.pipe2(os.O_NONBLOCK | os.O_CLOEXEC)
    libc.fdopen.restype = ctypes.c_void_p
    if not (into := libc.fdopen(writing, b"w")):
        return None
    libc.setvbuf(ctypes.c_void_p(into), None, _UNBUFFERED, ctypes.c_size_t(0))
    return ctypes.c_void_p.in_dll(libc, "stderr"), into, reading
