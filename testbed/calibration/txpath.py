"""The TX path: a filter, a predistorter, then image and carrier correction, for each antenna."""

import copy
from collections.abc import Sequence
from numbers import Number

import numpy as np
from numpy.typing import ArrayLike

from testbed.base.arrays import Array
from testbed.base.errors import InputError
from testbed.calibration import kernels
from testbed.calibration.chain import Chain, Workspace
from testbed.dsp.predistorter import Predistorter


class TxPath:
    """filters: (M, L) centred, L odd. Several threads may run one path at once.

    `delay` is the look-ahead that a stream must wait for: half the filter and the earliest tap of
    any antenna. A longer one may be given, to match another path.

    image, carrier: (M,) or scalars, the α and d that `correct_iq` undoes. An antenna whose filter
    is all zeros gets zeros, with no carrier correction.
    """

    def __init__(
        self,
        filters: Array,
        predistorters: Sequence[Predistorter],
        delay: int | None = None,
        *,
        image: ArrayLike = 0,
        carrier: ArrayLike = 0,
    ) -> None:
        filters = np.asarray(filters)
        if filters.ndim != 2 or len(filters) != len(predistorters) or filters.shape[1] % 2 == 0:
            raise InputError(
                f"filters must have shape ({len(predistorters)}, L), L odd, not {filters.shape}"
            )
        if not {np.shape(image), np.shape(carrier)} <= {(), (len(filters),)}:
            raise InputError(f"image and carrier must be scalars or have shape ({len(filters)},)")
        iq = (np.broadcast_to(term, len(filters)).tolist() for term in (image, carrier))
        self._chains = [Chain(*parts) for parts in zip(filters, predistorters, *iq, strict=True)]
        self._behind = max((chain.behind for chain in self._chains), default=0)
        ahead = max((chain.ahead for chain in self._chains), default=0)
        if delay is not None and delay < ahead:
            raise InputError(f"this path needs a delay of at least {ahead} samples, not {delay}")
        self.delay = ahead if delay is None else int(delay)

    def select(self, antennas: Sequence[int]) -> "TxPath":
        """The path of some antennas, with the delay of the whole array."""
        for antenna in antennas:
            if not 0 <= antenna < len(self._chains):
                raise InputError(f"there is no antenna {antenna} among {len(self._chains)}")
        part = copy.copy(self)
        part._chains = [self._chains[antenna] for antenna in antennas]
        return part

    def run(self, x: ArrayLike, *, cyclic: bool = False, int16: bool = False) -> Array:
        """(M, N) → (M, N) complex64, or (M, N, 2) DAC words, with no delay.

        Samples before and after `x` count as zero, or with `cyclic` as repeats of it.
        """
        body = self._accept(x)
        around = np.arange(-self._behind, self.delay)
        if cyclic and body.size:
            edges = body.take(around % body.shape[1], axis=1)
        else:
            edges = np.zeros((len(body), len(around)), np.complex64)
        head, tail = edges[:, : self._behind], edges[:, self._behind :]
        return self._process(head, body, tail, int16, Workspace(len(around)))

    def stream(self, *, int16: bool = False) -> "Stream":
        """A fresh stream through this path, of complex64 or with `int16` of DAC words."""
        return Stream(self, int16)

    def _accept(self, x: ArrayLike) -> Array:
        samples = _complex64(x)
        if samples.ndim != 2 or len(samples) != len(self._chains):
            raise InputError(
                f"samples must have shape ({len(self._chains)}, N), not {samples.shape}"
            )
        return samples

    def _process(
        self, head: Array, body: Array, tail: Array, int16: bool, work: Workspace
    ) -> Array:
        """As many outputs as `body` has samples; `head` and `tail` add what the edges need."""
        count, length = body.shape
        out = np.empty((count, length * (1 if int16 else 2)), np.float32)
        parts = zip(_floats(head), _floats(body), _floats(tail), strict=True)
        for chain, signal, row in zip(self._chains, parts, out, strict=True):
            chain(signal, self._behind, row, bool(int16), work)
        return out.view(np.int16).reshape(count, length, 2) if int16 else out.view(np.complex64)


class Stream:
    """Corrects consecutive (M, N) blocks, `delay` samples late. It serves one thread at a time."""

    def __init__(self, path: TxPath, int16: bool) -> None:
        self._path, self._int16 = path, int16
        self._history = np.zeros((len(path._chains), path._behind + path.delay), np.complex64)
        self._work = Workspace(self._history.shape[1])

    def __call__(self, x: ArrayLike) -> Array:
        block, history = self._path._accept(x), self._history
        out = self._path._process(history, block, history[:, :0], self._int16, self._work)
        fresh = min(block.shape[1], history.shape[1])
        if fresh:
            self._history = np.concatenate([history[:, fresh:], block[:, -fresh:]], axis=1)
        return out


def to_int16(x: ArrayLike) -> Array:
    """(…, N) complex → (…, N, 2) DAC words, I then Q, of full scale 32768.

    A sample with a part beyond full scale is scaled down, keeping its phase. NaN and infinite
    samples give 0.
    """
    samples = _complex64(x)
    out = np.empty(samples.size, np.float32)
    kernels.words(_floats(samples.ravel()), out)
    return out.view(np.int16).reshape(*samples.shape, 2)


def _complex64(x: ArrayLike) -> Array:
    """Any numbers as aligned complex64, contiguous along time; copies only if it must."""
    try:
        given = np.asarray(x)
        if given.dtype == object and all(isinstance(item, Number) for item in given.flat):
            given = given.astype(complex)
    except (ValueError, TypeError, OverflowError):
        raise InputError("samples must be numbers, in rows of equal length") from None
    if given.dtype.kind not in "biufc":
        raise InputError(f"samples must be numbers, not {given.dtype.name}")
    if given.dtype == np.complex64 and given.flags.aligned and given.strides[-1:] == (8,):
        return given
    try:
        with np.errstate(over="raise", under="ignore", invalid="ignore"):
            return given.astype(np.complex64, order="C")
    except FloatingPointError:  # overdrive beyond float32 must not turn into infinity
        with np.errstate(all="ignore"):
            peak = np.maximum(np.abs(given.real), np.abs(given.imag))
            return np.asarray(given / np.maximum(peak / 1e38, 1), np.complex64, order="C")


def _floats(samples: Array) -> Array:
    """Always read-only, so that each kernel is compiled for one type of input."""
    view = samples.view(np.float32)
    view.flags.writeable = False
    return view
