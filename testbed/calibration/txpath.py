"""The TX path: a filter, a predistorter, then image and carrier correction, for each antenna.

`Terms` add neighbours' waves around the predistorter, and crosstalk and an image filter after it.
"""

import copy
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from numbers import Number

import numba
import numpy as np
from numpy.typing import ArrayLike

from testbed.base.arrays import Array
from testbed.base.errors import InputError
from testbed.calibration import coupled, kernels
from testbed.calibration.coupling import Coupling, couple, extent
from testbed.calibration.plan import lay_out, workspace
from testbed.calibration.simd import LANES
from testbed.calibration.terms import Terms, Waves
from testbed.dsp.predistorter import Predistorter

_THREAD_WORK = 2**19  # in memoryless samples, the least that repays starting a thread
_TILE_SAMPLES = 2**14  # of all antennas together; they stay in the second-level cache

# A (M, N) body, with the samples before and after it that its outputs depend on.
_Signal = tuple[Array, Array, Array]


class TxPath:
    """Corrects the samples of M antennas. Several threads may run one path at once.

    filters: (M, L) centred FIR filters, with L odd.

    `delay` is the look-ahead that a stream must wait for: half the filter and the earliest tap of
    any antenna, and what the `terms` add.

    image, carrier: (M,) or scalars, the α and d that `correct_iq` undoes. An antenna whose filter
    is all zeros gets zeros, with no carrier correction, and feeds no other.

    terms: neighbours' waves, crosstalk and image filters. A path with any, and each selection from
    it, runs the kernel of `coupled.py`.
    """

    def __init__(
        self,
        filters: Array,
        predistorters: Sequence[Predistorter],
        *,
        image: ArrayLike = 0,
        carrier: ArrayLike = 0,
        terms: Terms | None = None,
    ) -> None:
        filters = np.asarray(filters)
        if filters.ndim != 2 or len(filters) != len(predistorters) or filters.shape[1] % 2 == 0:
            raise InputError(
                f"filters must have shape ({len(predistorters)}, L), L odd, not {filters.shape}"
            )
        if not {np.shape(image), np.shape(carrier)} <= {(), (len(filters),)}:
            raise InputError(f"image and carrier must be scalars or have shape ({len(filters)},)")
        iq = (np.broadcast_to(term, len(filters)) for term in (image, carrier))
        self._plan = lay_out(filters, predistorters, *iq)
        self._work = (4 if self._plan.memory else 1) + filters.shape[1] / 12  # memoryless is 1
        self._behind = int(self._plan.chains[:, kernels.BEHIND].max(initial=0))
        self.delay = int(self._plan.chains[:, kernels.AHEAD].max(initial=0))
        self._terms, self._coupling = Terms.none(len(filters)), None
        if terms:
            terms.check(len(filters))
            terms = terms.among(self._plan.sending)
            behind, ahead = extent(terms)
            self._behind, self.delay = self._behind + behind, self.delay + ahead
            self._terms, self._coupling = terms, self._couple(terms)

    @property
    def antennas(self) -> int:
        """The number of antennas, M."""
        return len(self._plan.chains)

    @property
    def cancels_carrier(self) -> bool:
        """Whether zeros come out as something other than zeros on any antenna."""
        levels = self._plan.levels[self._plan.sending]
        return bool(levels[:, [kernels.TO_I + 2, kernels.TO_Q + 2]].any())

    def select(self, antennas: Sequence[int]) -> "TxPath":
        """The path of some antennas, with the tables and the delay of the whole array.

        It keeps only the waves and the crosstalk among them, so a single antenna has none.
        """
        for antenna in antennas:
            if not 0 <= antenna < self.antennas:
                raise InputError(f"there is no antenna {antenna} among {self.antennas}")
        part, plan, rows = copy.copy(self), self._plan, list(antennas)
        part._plan = plan._replace(
            firs=plan.firs[rows], levels=plan.levels[rows], chains=plan.chains[rows]
        )
        if self._coupling:
            part._terms = self._terms.select(rows)
            part._coupling = part._couple(part._terms)
        else:
            part._terms = Terms.none(len(rows))
        return part

    def waves(self, x: ArrayLike) -> Array:
        """(M, N) → (M, N) complex64: each antenna's wave ahead of its filter, for cyclic `x`."""
        return self._terms.waves(self._accept(x))

    def run(
        self,
        x: ArrayLike,
        *,
        cyclic: bool = False,
        int16: bool = False,
        waves: ArrayLike | None = None,
    ) -> Array:
        """(M, N) → (M, N) complex64, or (M, N, 2) DAC words, with no delay.

        Samples before and after `x` count as zero, or with `cyclic` as repeats of it.
        waves: (M, N) rows like those of `waves`, which take the place of this path's own.
        """
        body, coupling = self._accept(x), self._coupling
        if waves is not None:
            given = _complex64(waves)
            if given.shape != body.shape:
                raise InputError(f"waves must have shape {body.shape}, not {given.shape}")
            body = np.vstack([body, given])
            coupling = self._couple(replace(self._terms, waves=Waves.given(self.antennas)))
        around = np.arange(-self._behind, self.delay)
        if cyclic and body.size:
            edges = body.take(around % body.shape[1], axis=1)
        else:
            edges = np.zeros((len(body), len(around)), np.complex64)
        head, tail = edges[:, : self._behind], edges[:, self._behind :]
        return self._process([(head, body, tail)], int16, coupling)

    def stream(self, *, int16: bool = False, past: ArrayLike | None = None) -> "Stream":
        """A stream through this path, of complex64 or with `int16` of DAC words.

        It goes on from the (M, N) samples `past`, or starts from silence.
        """
        return Stream(self, int16, past)

    def _accept(self, x: ArrayLike) -> Array:
        samples = _complex64(x)
        if samples.ndim != 2 or len(samples) != self.antennas:
            raise InputError(f"samples must have shape ({self.antennas}, N), not {samples.shape}")
        return samples

    @property
    def _turn(self) -> int:
        """The samples of each antenna that stay cached while all antennas take their turns."""
        return max(_TILE_SAMPLES // max(self.antennas, 1) // kernels.CHUNK, 1) * kernels.CHUNK

    def _couple(self, terms: Terms) -> Coupling:
        return couple(terms, self._plan, self._behind + self.delay, self._turn)

    def _process(self, signals: Sequence[_Signal], int16: bool, coupling: Coupling | None) -> Array:
        """The outputs for the bodies of `signals`, end to end.

        Threads share out the antennas, or the samples if antennas depend on each other.
        """
        count, length = self.antennas, sum(body.shape[1] for _, body, _ in signals)
        out = np.empty((count, length * (1 if int16 else 2)), np.float32)
        cores, turn = numba.config.NUMBA_NUM_THREADS, self._turn
        effort = self._work * count + (len(coupling.places) / 12 if coupling else 0)
        threads = max(min(cores, count, int(effort * length / _THREAD_WORK)), 1)
        mixing = bool(coupling and len(coupling.feeds))

        def share(number: int) -> None:
            rest: tuple[object, ...]
            if coupling:
                work, fed = coupling.workspace(turn)
                kernel, rest = coupled.kernel, (*self._plan[:-1], fed, *coupling)
            else:
                kernel = kernels.memory if self._plan.memory else kernels.memoryless
                work, rest = workspace(self._behind + self.delay), self._plan
            at = 0
            for head, body, tail in signals:
                whole = body.shape[1] if coupling else count
                part = whole * number // threads, whole * (number + 1) // threads
                # Antennas take turns if they are interleaved in memory, or make waves.
                tile = turn if mixing or body.strides[1] != body.itemsize else max(body.shape[1], 1)
                kernel(
                    head, body, tail, self._behind, out, at, bool(int16), part, tile, work, *rest
                )
                at += body.shape[1]

        _in_parallel(share, threads)
        return out.view(np.int16).reshape(count, length, 2) if int16 else out.view(np.complex64)


class Stream:
    """Corrects consecutive (M, N) blocks, `delay` samples late. It serves one thread at a time."""

    def __init__(self, path: TxPath, int16: bool, past: ArrayLike | None = None) -> None:
        self._path, self._int16 = path, int16
        self._history = np.zeros((path.antennas, path._behind + path.delay), np.complex64)
        if past is not None:
            self._remember(path._accept(past))

    def __call__(self, x: ArrayLike) -> Array:
        """(M, N) → (M, N) complex64, or (M, N, 2) DAC words."""
        return self.join([x])

    def join(self, blocks: Sequence[ArrayLike]) -> Array:
        """The output for several blocks as if they were one, without copying them together."""
        accepted = [self._path._accept(block) for block in blocks]
        signals = [(self._remember(block), block, block[:, :0]) for block in accepted]
        return self._path._process(signals, self._int16, self._path._coupling)

    def _remember(self, block: Array) -> Array:
        """Moves the history on by `block`, and returns what it was."""
        history = self._history
        if fresh := min(block.shape[1], history.shape[1]):
            self._history = np.concatenate([history[:, fresh:], block[:, -fresh:]], axis=1)
        return history


def _in_parallel(job: Callable[[int], None], count: int) -> None:
    """Runs job(0) to job(count − 1). Threads last for one call, so a fork inherits no dead pool."""
    if count == 1:
        return job(0)
    with ThreadPoolExecutor(count - 1, "tx-path") as pool:
        others = []
        for number in range(1, count):
            try:
                others.append(pool.submit(job, number))
            except RuntimeError:  # Python is exiting, or cannot start another thread
                job(number)
        job(0)
    for other in others:
        other.result()


def to_int16(x: ArrayLike) -> Array:
    """(…, N) complex → (…, N, 2) DAC words, I then Q, of full scale 32768.

    A sample with a part beyond full scale is scaled down, keeping its phase. NaN and infinite
    samples give 0.
    """
    samples = _complex64(x)
    padded = np.append(samples, np.zeros(-samples.size % LANES, np.complex64))
    out = np.empty(len(padded), np.float32)
    kernels.words(padded, out)
    return out[: samples.size].view(np.int16).reshape(*samples.shape, 2)


def _complex64(x: ArrayLike) -> Array:
    """Any numbers as aligned complex64; copies only if it must."""
    try:
        given = np.asarray(x)
        if given.dtype == object and all(isinstance(item, Number) for item in given.flat):
            given = given.astype(complex)
    except (ValueError, TypeError, OverflowError):
        raise InputError("samples must be numbers, in rows of equal length") from None
    if given.dtype.kind not in "biufc":
        raise InputError(f"samples must be numbers, not {given.dtype.name}")
    if given.dtype == np.complex64 and given.flags.aligned:
        return given
    try:
        with np.errstate(over="raise", under="ignore", invalid="ignore"):
            return given.astype(np.complex64, order="C")
    except FloatingPointError:  # overdrive beyond float32 must not turn into infinity
        with np.errstate(all="ignore"):
            peak = np.maximum(np.abs(given.real), np.abs(given.imag))
            return np.asarray(given / np.maximum(peak / 1e38, 1), np.complex64, order="C")
