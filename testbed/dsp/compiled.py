"""Loops that Numba compiles, and how it is to compile them."""

import threading
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numba

# The loops never allocate, so they can do without reference counts.
OPTIONS = {"_nrt": False, "no_cfunc_wrapper": True, "error_model": "numpy"}


class Kernel:
    """Compiles on first use, and keeps the result on disk if there is anywhere to keep it."""

    def __init__(self, function: Callable[..., Any], signature: tuple[Any, ...]) -> None:
        try:
            self.compiled = numba.njit(cache=True, nogil=True, **OPTIONS)(function)
        except RuntimeError:  # no folder can be written
            self.compiled = numba.njit(nogil=True, **OPTIONS)(function)
        self._signature, self._ready, self._lock = signature, False, threading.Lock()

    def __call__(self, *arguments: Any) -> Any:
        """Run the loop, without the GIL."""
        if not self._ready:
            with self._lock:
                with suppress(OSError):  # compiled, but the disk was too full to keep it
                    self.compiled.signatures or self.compiled.compile(self._signature)
                self.compiled.disable_compile()  # other layouts of array convert to this one
                self._ready = True
        return self.compiled(*arguments)
