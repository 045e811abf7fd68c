"""One block of an array's unbroken reception."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from testbed.base.arrays import Array


@dataclass(frozen=True, eq=False)
class Block:
    """Consecutive samples of every receiver. NumPy takes it as its `samples`.

    samples: (M, N) complex64 with ADC full scale 1. Each column is one instant on every antenna,
        and there is no gap within a block. Antennas that are excluded have zeros.
    index: the number of column 0 since the reception began, with lost samples counted too.
    gap: how many samples were lost just before this block; 0 if it joins the one before.
    time_s: the host's Unix time at column 0.
    phased: whether the boresight's receiver gains are divided out, so that a plane wave shows the
        phases of the geometry alone.
    """

    samples: Array
    index: int
    gap: int
    time_s: float
    phased: bool

    @property
    def shape(self) -> tuple[int, ...]:
        """(M, N)."""
        return self.samples.shape

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.array(self.samples, dtype, copy=copy)
