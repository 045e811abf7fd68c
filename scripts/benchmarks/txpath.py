"""The compiled TX path against the first release, a memory copy and the best plain NumPy.

One antenna on one core, from complex64 to DAC words, in processor time. Today's path and NumPy also
correct the image and the carrier, which the first release cannot. The terms that join antennas are
timed on an array, against the same array without them. These are rates of the path alone; `stream`
measures a node.
"""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import numba
import numpy as np

from scripts.benchmarks.released import COMMIT, released_tree
from testbed.base.arrays import Array
from testbed.calibration import Calibration, codec
from testbed.calibration.neighbours import Neighbours
from testbed.dsp.predistorter import Predistorter

Row = tuple[str, str, str, bool | None]

SAMPLES = 2**20
LONG = 2**24  # samples that fit no cache
NUMPY_BLOCK = 2**13  # NumPy is quickest when its temporaries stay in the cache
ROUNDS = 9
ARRAY = 10  # antennas, enough for eight neighbours each
NO_LOSS = 0.95  # two timings of one path differ by about this ratio
MEMORY_TAPS = [(d, d) for d in range(-6, 7)] + [(0, d) for d in (-3, -2, -1, 1, 2, 3)]


class Case(NamedTuple):
    """A kind of calibration, and how many times faster than the first release it must run."""

    name: str
    taps: list[tuple[int, int]]
    lags: int
    target: float | None = None


CASES = {
    "memoryless": Case("Memoryless", [(0, 0)], 1),
    "equaliser": Case("9-tap equaliser", [(0, 0)], 9),
    "some memory": Case("11 memory taps", MEMORY_TAPS[4:9] + MEMORY_TAPS[13:], 1, 2),
    "memory": Case("19 memory taps", MEMORY_TAPS, 1, 2),
    "both": Case("19 memory taps, 9-tap equaliser", MEMORY_TAPS, 9),
}

# Answers each line, a calibration's file, with the processor time of one run of its path.
_TIMER = """
import sys, time
from functools import cache
from pathlib import Path
import numpy as np
from testbed.calibration import codec, txpath
x, load = np.load(sys.argv[1]), cache(lambda name: codec.decode(Path(name).read_bytes(), name))
for line in sys.stdin:
    path = load(line.strip()).path
    began = time.thread_time()
    path.run(x, int16=True)
    print(time.thread_time() - began, flush=True)
"""


@cache
def signal() -> Array:
    """Noise over a fifth of the band, like OFDM, peaking at 0.6."""
    rng = np.random.default_rng(0)
    spectrum = rng.normal(size=SAMPLES) + 1j * rng.normal(size=SAMPLES)
    x = np.fft.ifft(spectrum * (np.abs(np.fft.fftfreq(SAMPLES)) < 0.1))
    return (0.6 * x / np.abs(x).max()).astype(np.complex64)


def made_up(case: str, antennas: int = 1) -> Calibration:
    """A calibration of the usual sizes, with image and carrier correction."""
    rng, (_, taps, lags, _) = np.random.default_rng(1), CASES[case]
    terms = 0.02 * (rng.normal(size=(len(taps), 3)) + 1j * rng.normal(size=(len(taps), 3)))
    terms[taps.index((0, 0))] += [1, 0.2, 0.1]
    tables = terms @ np.linspace(0, 1, 1024 if len(taps) == 1 else 256) ** np.arange(3)[:, None]
    lut = Predistorter(np.array(taps), tables.astype(np.complex64), 0.7, 0.6, 0.9)
    ones = np.ones(antennas, complex)
    return Calibration(
        reciprocity=1.1 * np.exp(0.7j) * ones,
        reciprocity_error=np.zeros(antennas),
        max_amplitude=0.6,
        excluded=[],
        coherent_groups=[list(range(antennas))],
        predistorters=(lut,) * antennas,
        lut_gains=ones,
        equalisers=np.outer(ones, (np.arange(lags) == lags // 2) + 0.02 * rng.normal(size=lags)),
        tx_image=0.01j * ones,
        tx_carrier=0.005 * ones,
    )


def with_terms(
    case: str, neighbours: int = 0, crosstalk: bool = False, image_taps: int = 0
) -> Calibration:
    """`made_up` for an array, with these terms.

    Two waves are at −20 dB, the next two at −26 dB, and so on as the inverse of the distance.
    Each takes up to half a sample to arrive, and the chains' delays differ by as much.
    """
    rng, rows, terms = np.random.default_rng(2), np.arange(ARRAY), {}
    if neighbours:
        k = np.arange(neighbours)
        antennas = (rows[:, None] + (k // 2 + 1) * (-1) ** k) % ARRAY
        gains = 0.1 / (k // 2 + 1) * np.exp(2j * np.pi * rng.random(antennas.shape))
        slopes = -2j * np.pi * gains * rng.uniform(0, 0.5, antennas.shape)
        delays, bounds = rng.uniform(-0.25, 0.25, ARRAY), np.zeros((3, ARRAY))
        terms["neighbours"] = Neighbours(
            antennas, gains, slopes, delays, np.ones(ARRAY), bounds, bounds
        )
    if crosstalk:
        terms |= {"partners": rows ^ 1, "tx_crosstalk": np.full(ARRAY, 0.003j)}
    if image_taps:
        terms["tx_image_filter"] = 0.005 * rng.normal(size=(ARRAY, image_taps))
    return replace(made_up(case, ARRAY), **terms)


def _numpy_path(x: Array, calibration: Calibration) -> Array:
    """The same work in blocks and in single precision, indexing the tables directly."""
    (lut,), fir = calibration.predistorters, calibration.weights * calibration.equalisers[0]
    image, carrier = complex(calibration.tx_image[0]), complex(calibration.tx_carrier[0])
    fir, reach = fir.astype(np.complex64), int(np.abs(lut.taps).max())
    edge, steps = reach + len(fir) // 2, lut.tables.shape[1] - 1
    padded = np.pad(x, edge) if edge else x
    slopes = np.diff(lut.tables, append=lut.tables[:, -1:])
    gain = 32768 / (1 - abs(image) ** 2)
    out = np.empty((len(x), 2), np.int16)
    for start in range(0, len(x), NUMPY_BLOCK):
        block = padded[start : start + NUMPY_BLOCK + 2 * edge]
        if not np.isfinite(block.view(np.float32)).all():
            block = np.where(np.isfinite(block), block, 0)
        length = len(block) - len(fir) + 1
        v = fir[-1] * block[:length]
        for k in range(1, len(fir)):  # quicker than np.convolve at these lengths
            v += fir[-1 - k] * block[k : k + length]
        place = _limit(v, lut.span) * (steps / lut.span**2)
        whole = np.floor(place)
        index, part = whole.astype(np.intp), (place - whole).astype(np.complex64)
        count = len(v) - 2 * reach
        u = np.zeros(count, np.complex64)
        for (s, e), table, slope in zip(reach - lut.taps, lut.tables, slopes, strict=True):
            at = index[e : e + count]
            term = slope.take(at, mode="clip")
            term *= part[e : e + count]
            term += table.take(at, mode="clip")
            term *= v[s : s + count]
            u += term
        _limit(u, lut.ceiling)
        u -= carrier
        u = gain * u - gain * image * u.conj()
        out[start : start + count] = np.rint(u.view(np.float32)).reshape(-1, 2)
    return out


def _limit(z: Array, limit: float) -> Array:
    """Limits the magnitude of `z` in place, and returns its power."""
    power = np.square(np.abs(z))
    if power.max() > limit**2:
        z *= limit / np.sqrt(np.maximum(power, limit**2))
        np.minimum(power, limit**2, out=power)
    return power


@contextmanager
def _timer(tree: Path, folder: Path) -> Iterator[Callable[[Path], float]]:
    """Times calibrations in a Python that imports `tree`, and starts with nothing compiled."""
    cache_folder = tempfile.mkdtemp(dir=folder)
    environment = {**os.environ, "PYTHONPATH": str(tree), "NUMBA_CACHE_DIR": cache_folder}
    command, pipe = [sys.executable, "-c", _TIMER, str(folder / "x.npy")], subprocess.PIPE
    with subprocess.Popen(command, cwd=tree, env=environment, stdin=pipe, stdout=pipe) as child:

        def seconds(file: Path) -> float:
            child.stdin.write(f"{file}\n".encode())
            child.stdin.flush()
            return float(child.stdout.readline())

        yield seconds


def _timed(job: Callable[[], object], clock: Callable[[], float] = time.thread_time) -> float:
    began = clock()
    job()
    return clock() - began


def _best(*timings: Callable[[], float]) -> Array:
    """Each one's shortest time. They take turns, twice each, to meet the same load."""
    return np.min([[min(timing(), timing()) for timing in timings] for _ in range(ROUNDS)], axis=0)


def _ratio(
    what: str, ours_s: float, other_s: float, target: float | None, samples: int = SAMPLES
) -> Row:
    ratio, ours, other = other_s / ours_s, samples / ours_s / 1e6, samples / other_s / 1e6
    measured = f"{ratio:.2f}× ({ours:.0f} against {other:.0f} MS/s)"
    return (
        (what, measured, f"≥ {target:g}×", ratio >= target)
        if target
        else (what, measured, "", None)
    )


def _against_baselines(folder: Path) -> list[Row]:
    x, rows = signal()[None], []
    np.save(folder / "x.npy", x)
    files = {}
    for case in CASES:
        files[case] = folder / f"{case}.npz", folder / f"{case} without IQ.npz"
        plain = replace(made_up(case), tx_image=None, tx_carrier=None)
        for file, calibration in zip(files[case], (made_up(case), plain), strict=True):
            file.write_bytes(codec.encode(calibration))
    with _timer(Path(__file__).parents[2], folder) as now, _timer(released_tree(), folder) as then:
        first = [
            sum(timer(pair[n]) for pair in files.values()) for n, timer in enumerate((now, then))
        ]
        for case, (name, _, _, target) in CASES.items():
            calibration, (corrected, plain) = made_up(case), files[case]
            in_numpy = partial(_numpy_path, x[0], calibration)
            error = np.abs(calibration.path.run(x, int16=True)[0].astype(int) - in_numpy()).max()
            if error > 1:
                raise AssertionError(f"the compiled path and NumPy differ by {error} DAC steps")
            ours_s, released_s, numpy_s = _best(
                partial(now, corrected), partial(then, plain), partial(_timed, in_numpy)
            )
            rows.append(_ratio(f"{name}, against {COMMIT}", ours_s, released_s, target))
            rows.append(_ratio(f"{name}, against NumPy", ours_s, numpy_s, None))
    measured = f"{first[0]:.1f} s ({first[1]:.1f} s at {COMMIT})"
    return [*rows, ("Compiling for every kind of calibration", measured, "", None)]


def _against_copy(samples: int) -> Row:
    x = np.tile(signal(), (1, samples // SAMPLES))
    jobs = partial(made_up("memoryless").path.run, x, int16=True), partial(np.copyto, x.copy(), x)
    ours_s, copy_s = _best(*(partial(_timed, job) for job in jobs))
    return _ratio(
        f"Memoryless, against a copy of its {x.nbytes >> 20} MiB", ours_s, copy_s, 0.5, samples
    )


def _threads() -> Row:
    path, x = made_up("both", 8).path, np.tile(signal(), (8, 1))
    single = [partial(path.select([m]).run, x[:1], int16=True) for m in range(8)]
    jobs = partial(path.run, x, int16=True), lambda: [job() for job in single]
    together_s, apart_s = _best(*(partial(_timed, job, time.perf_counter) for job in jobs))
    what = f"8 antennas on {os.cpu_count()} cores, against one core, by the clock"
    return _ratio(what, together_s, apart_s, None, x.size)


def _terms() -> list[Row]:
    """Each term's speed on one core, against the path without it."""
    x = 0.8 * np.array([np.roll(signal(), 1000 * m)[: SAMPLES // 4] for m in range(ARRAY)])
    cases = {
        "Crosstalk alone, as with isolators": ("memoryless", {"crosstalk": True}, NO_LOSS),
        "Crosstalk, 9-tap equaliser": ("equaliser", {"crosstalk": True}, NO_LOSS),
        "Crosstalk, 19 memory taps": ("memory", {"crosstalk": True}, NO_LOSS),
        "5-tap image filter": ("memoryless", {"image_taps": 5}, None),
        "Four neighbours": ("memoryless", {"neighbours": 4}, 0.25),
        "Four neighbours and crosstalk": ("memoryless", {"neighbours": 4, "crosstalk": True}, 0.25),
        "Four neighbours, 9-tap equaliser": ("equaliser", {"neighbours": 4}, 0.25),
        "Eight neighbours": ("memoryless", {"neighbours": 8}, None),
    }
    rows = []
    with mock.patch.object(numba.config, "NUMBA_NUM_THREADS", 1):
        for name, (case, terms, target) in cases.items():
            paths = with_terms(case, **terms).path, with_terms(case).path
            jobs = (partial(_timed, partial(path.run, x, int16=True)) for path in paths)
            rows.append(_ratio(f"{name}, against none", *_best(*jobs), target, x.size))
    return rows


def run() -> list[Row]:
    """Rows of what, measured, target, and whether it is met."""
    with tempfile.TemporaryDirectory() as folder:
        rows = _against_baselines(Path(folder))
    return [*rows, _against_copy(SAMPLES), _against_copy(LONG), *_terms(), _threads()]
