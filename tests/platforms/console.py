"""A user's script in a Windows console, which closes when a line arrives on standard input.

As on Windows, handlers run in a new thread, the signal does not wake a main thread that waits, and
the process ends when they return. The limit of 5 s is left to the test.
"""

import atexit
import json
import os
import signal
import sys
import threading
import time
from types import SimpleNamespace

import numpy as np

from tests.platforms.systems import Sys

CTRL_C_EVENT, CTRL_CLOSE_EVENT, ENDED_BY_WINDOWS = 0, 2, 77


def main(config, waiting):
    handlers = []
    signal.SIGBREAK = signal.SIGUSR1
    sys.modules["win32api"] = SimpleNamespace(SetConsoleCtrlHandler=lambda h, _: handlers.append(h))

    import testbed
    from testbed.base import signals

    def console():
        os.read(0, 1)
        if not any(handler(CTRL_C_EVENT) for handler in handlers):  # which Python must get
            any(handler(CTRL_CLOSE_EVENT) for handler in handlers)
        os._exit(ENDED_BY_WINDOWS)

    signals.sys = Sys("win32")
    atexit.register(print, "unwound", flush=True)
    array = testbed.open_array(json.loads(config))
    array.transmit(np.full((2, 64), 0.1), corrected=False)
    threading.Thread(target=console, daemon=True).start()
    print("on air", flush=True)
    while True:
        time.sleep(float(waiting))


if __name__ == "__main__":
    main(*sys.argv[1:])
