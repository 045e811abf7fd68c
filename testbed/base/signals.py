"""Turns the signals that end a program into an exception, so that transmitters are muted first."""

import _thread
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from types import FrameType

# Only Windows has SIGBREAK, for Ctrl-Break and a closed console, and it has no SIGHUP.
ENDING = [getattr(signal, n) for n in ("SIGTERM", "SIGHUP", "SIGBREAK") if hasattr(signal, n)]
_CONSOLE_ENDS = 2, 6  # Windows' CTRL_CLOSE_EVENT and CTRL_SHUTDOWN_EVENT
_GRACE_S = 30.0


class Unwinder:
    """A signal handler that raises `exception(number)`, and then ignores signals for 30 s.

    Muting runs while that exception unwinds, and a second signal must not cut it short. A much
    later one is obeyed, since Python drops an exception that is raised inside a finaliser.
    """

    def __init__(self, exception: Callable[[int], BaseException]) -> None:
        self._exception, self._ignored_until_s = exception, float("-inf")

    def __call__(self, number: int, frame: FrameType | None) -> None:
        """Handle a signal."""
        if not self.unwinding:
            self._ignored_until_s = time.monotonic() + _GRACE_S
            raise self._exception(number)

    @property
    def unwinding(self) -> bool:
        """Whether it has raised within the last 30 s."""
        return time.monotonic() < self._ignored_until_s


_exit = Unwinder(lambda number: SystemExit(128 + number))
_guarded: set[object] = set()
_mutes: list[Callable[[], object]] = []


@contextmanager
def exit_by_exception() -> Iterator[None]:
    """While any such block is open, the `ENDING` signals raise `SystemExit` in the main thread.

    Python would otherwise die without unwinding. A program's own handlers are left alone, and
    only the main thread can set a handler.
    """
    _guarded.add(token := object())
    _replace_handlers(signal.SIG_DFL, _exit)
    watch_console()
    try:
        yield
    finally:
        _guarded.discard(token)
        if not _guarded and not _exit.unwinding:
            _replace_handlers(_exit, signal.SIG_DFL)


@contextmanager
def uninterrupted() -> Iterator[None]:
    """Hold SIGINT and the `ENDING` signals back until the block has ended, then deliver them."""
    arrived: dict[int, None] = {}
    numbers = [
        n for n in (signal.SIGINT, *ENDING) if _in_main() and signal.getsignal(n) is not None
    ]
    handlers = {n: signal.signal(n, lambda number, _: arrived.setdefault(number)) for n in numbers}
    try:
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
        for number in arrived:
            signal.raise_signal(number)


@cache
def watch_console() -> None:
    """From now on, a Windows console that closes sends SIGBREAK and waits for it to be obeyed.

    Windows would otherwise end the process before Python had run its handler.
    """
    if sys.platform == "win32":
        import win32api

        win32api.SetConsoleCtrlHandler(_console_event, True)


@contextmanager
def muting_with_console(mute: Callable[[], object]) -> Iterator[None]:
    """If a Windows console closes during the block, call `mute` from another thread.

    The signal alone would not do, since there it wakes no main thread that sleeps or waits.
    """
    watch_console()
    _mutes.append(mute)
    try:
        yield
    finally:
        _mutes.remove(mute)


def _console_event(event: int) -> bool:
    """Runs in a thread of its own. The process ends when it returns, or 5 s after it began."""
    if sys.platform == "win32" and event in _CONSOLE_ENDS:
        handled = callable(signal.getsignal(signal.SIGBREAK))
        _thread.interrupt_main(signal.SIGBREAK)
        for mute in list(_mutes):
            mute()
        time.sleep(_GRACE_S if handled else 0)
    return False


def _replace_handlers(old: Unwinder | signal.Handlers, new: Unwinder | signal.Handlers) -> None:
    for number in ENDING:
        if _in_main() and signal.getsignal(number) is old:
            signal.signal(number, new)


def _in_main() -> bool:
    return threading.current_thread() is threading.main_thread()
