"""Reads an RX stream from a fractional count, so that consecutive reads join exactly."""

from collections.abc import Callable
from functools import lru_cache

import numpy as np

from testbed.base.arrays import Array
from testbed.dsp.overlap import convolved
from testbed.dsp.resample import SINC_REACH, fraction_later


def read_shifted(
    receive: Callable[[int, int], Array], starts: Array, index: int, samples: int
) -> Array:
    """(channels, samples) complex64: channel m of a stream from count starts[m] + index on.

    The fraction is shifted by a real, windowed sinc, which leaves the phase at the carrier alone.
    `receive(at, count)` gives the stream's samples, and is asked for some beyond both ends.
    """
    whole = np.rint(starts).astype(int)
    first, length = int(whole.min()), samples + 2 * SINC_REACH
    y = receive(first + index - SINC_REACH, length + int(whole.max()) - first)
    rows = [row[at : at + length] for row, at in zip(y, whole - first, strict=True)]
    return np.array(
        [
            convolved(row, _taps(late)) if late else row[SINC_REACH:-SINC_REACH]
            for row, late in zip(rows, (whole - starts).tolist(), strict=True)
        ]
    )


@lru_cache(maxsize=256)
def _taps(late: float) -> Array:
    impulse = np.arange(-2 * SINC_REACH, 2 * SINC_REACH + 1) == 0
    return fraction_later(impulse.astype(float), late)
