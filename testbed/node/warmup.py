"""Numba compiles the TX path on first use. That must not happen within a request's deadline."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache

import numpy as np

from testbed.calibration.terms import Terms
from testbed.calibration.txpath import TxPath, to_int16
from testbed.dsp.predistorter import Predistorter


@cache
def warm_up_pilots() -> None:
    """Compile the conversion to DAC words."""
    _aside(lambda: to_int16(np.zeros((1, 2), np.complex64)))


def warm_up_path(path: TxPath, antennas: int) -> None:
    """Compile what this path of so many antennas needs, and so its selections and aligned forms."""
    _aside(lambda: path.run(np.zeros((antennas, 2), np.complex64)))


def warm_up_all() -> None:
    """Compile what any calibration may need."""
    memory = Predistorter(np.array([(0, 0), (1, 1)]), np.ones((2, 2), np.complex64), 1, 1, 1)
    warm_up_pilots()
    for lut, terms in ((Predistorter.unit(1), None), (memory, None), (memory, Terms.none(1))):
        warm_up_path(TxPath(np.ones((1, 1)), [lut], terms=terms), 1)


def _aside(job: Callable[[], object]) -> None:
    """Not on this thread: the compiler's finalisers would swallow a signal's exception."""
    pool = ThreadPoolExecutor(1, "compiler")
    compiled = pool.submit(job)
    pool.shutdown(wait=False)  # muting must not wait for it
    compiled.result()
