"""Reception without a break from emulated boards, against the truth: 1 MS/s, the ordinary bench.

`python -m scripts.benchmarks.receive SECONDS [PART …]` chooses how long each array receives
undisturbed, and among the parts "steady" and "faults". The boards are served by another process,
so that each side's processor time is known. Memory is read from /proc, so this needs Linux.
"""

import multiprocessing
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

import numpy as np
from scipy import fft

from scripts.benchmarks.rig import Row
from testbed.base.arrays import Array
from testbed.calibration.block import Block
from testbed.config import Config, Fault, parse_config
from testbed.config.simulator import Source
from testbed.service.array import AntennaArray, open_array
from testbed.sim.iiod import Emulator
from testbed.sim.outside import OutsideSource
from testbed.sim.truth import Truth

RATE_HZ = 1e6
ARRAYS = {"One FMComms5": ["fmcomms5"], "Four Plutos": ["pluto"] * 4}
SOURCES = [
    {"kind": "noise", "offset_hz": 0, "bandwidth_hz": 300e3, "azimuth_deg": 20, "level_dbfs": -36},
    {"kind": "tone", "offset_hz": 230e3, "azimuth_deg": -35, "level_dbfs": -36},
]
_SNIPPET = 2048
_LEAST_COHERENCE, _MOST_DELAY = 0.4, 0.4
_WATCHED, _RECOVERED = 60, 12  # blocks after each fault: at most, or so many in a row after its gap


class Judge:
    """Finds each block in the true waveform of `SOURCES`, which the array knows nothing of.

    It looks for the first block after each gap, and expects every other where its index says.

    unix_s: the Unix time of air time 0, or None to search around the time that `add` is given.
    search_s: how far it searches, either way.
    unmarked: blocks of which some antenna's first or last samples were not where expected.
    spread: the most by which two antennas of a block were apart in time, in samples.
    step_deg: the tone's largest step in phase, between snippets with no marked gap between them.
    turn_deg: the most by which a difference in its phase between antennas has changed.
    starts_s: the true air time of each block that begins a run.
    gap_errors: each marked gap less the true one, in samples. late_s: each run's error of `time_s`.
    """

    def __init__(self, config: Config, unix_s: float | None, search_s: float = 0.4) -> None:
        self._noise, tone = (OutsideSource(config, Source(**k), n) for n, k in enumerate(SOURCES))
        self._rate_hz, self._unix_s = config.rf.sample_rate_hz, unix_s
        self._carrier_hz, self._search_s = config.rf.carrier_hz, search_s
        self._cycles = (tone.frequency_hz - self._carrier_hz) / self._rate_hz
        self.blocks = self.unmarked = 0
        self.spread = self.step_deg = self.turn_deg = 0.0
        self.starts_s: list[float] = []
        self.gap_errors: list[float] = []
        self.late_s: list[float] = []
        self._origin_s = 0.0  # the true air time of index 0, as the present run has it
        self._phasors = self._differences = np.zeros(0)

    def add(self, block: Block, near_s: float = 0.0) -> None:
        """Judge the next block, whose length is a multiple of 2048."""
        y, fresh = block.samples, bool(block.gap or not self.blocks)
        if fresh:
            near_s = near_s if self._unix_s is None else block.time_s - self._unix_s
            start_s = self._find(y[0, :_SNIPPET], near_s)
            origin_s = start_s - block.index / self._rate_hz
            if self.blocks:
                self.gap_errors.append((self._origin_s - origin_s) * self._rate_hz)
            self._origin_s = origin_s
            self.starts_s.append(start_s)
            self.late_s.append(near_s - start_s)
        sound = True
        for first in (0, y.shape[1] - _SNIPPET):
            at_s = self._origin_s + (block.index + first) / self._rate_hz
            coherence, delay = self._compare(y[:, first : first + _SNIPPET], at_s)
            sound &= coherence.min() > _LEAST_COHERENCE and np.abs(delay).max() < _MOST_DELAY
            self.spread = max(self.spread, float(np.ptp(delay)))
        self.blocks, self.unmarked = self.blocks + 1, self.unmarked + (not sound)
        self._follow_tone(block, fresh)

    def _follow_tone(self, block: Block, fresh: bool) -> None:
        snippets = block.samples.reshape(len(block.samples), -1, _SNIPPET)
        within = np.hanning(_SNIPPET) * np.exp(-2j * np.pi * self._cycles * np.arange(_SNIPPET))
        firsts = block.index + _SNIPPET * np.arange(snippets.shape[1])
        phasors = snippets @ within.astype(np.complex64)
        phasors = phasors * np.exp(-2j * np.pi * (self._cycles * firsts % 1))
        differences = (phasors * phasors[0].conj()).sum(axis=1)
        if not fresh:
            phasors = np.hstack([self._phasors, phasors])
        self._phasors = phasors[:, -1:]
        self._differences = self._differences if self._differences.size else differences
        steps = np.angle(phasors[:, 1:] / phasors[:, :-1], deg=True)
        self.step_deg = max(self.step_deg, float(np.abs(steps).max(initial=0)))
        turns = np.angle(differences / self._differences, deg=True)
        self.turn_deg = max(self.turn_deg, float(np.abs(turns).max()))

    def _true(self, time_s: float, samples: int) -> Array:
        """The noise source's samples from an air time on, at an ideal receiver."""
        noise, x = self._noise, np.zeros(samples, np.complex64)
        offset_hz = np.array([noise.frequency_hz - self._carrier_hz])
        for first, end, lines, fade in noise.pieces(time_s, self._rate_hz, range(samples)):
            turned = lines * np.exp(2j * np.pi * offset_hz * (time_s + first / self._rate_hz))
            x[first:end] += (
                noise.samples(turned[None], offset_hz, self._rate_hz, end - first)[0] * fade
            )
        return x

    def _find(self, y: Array, near_s: float) -> float:
        first_s = max(near_s - self._search_s, 0)
        x = self._true(first_s, fft.next_fast_len(round(2 * self._search_s * self._rate_hz)))
        lag = np.abs(fft.ifft(fft.fft(x) * fft.fft(y, len(x)).conj())).argmax()
        time_s = first_s + lag / self._rate_hz
        return float(time_s - self._compare(y[None], time_s)[1][0] / self._rate_hz)

    def _compare(self, y: Array, time_s: float) -> tuple[Array, Array]:
        """Each row's coherence with the truth in its band, and how many samples later it is."""
        frequency = fft.fftfreq(_SNIPPET)
        band = np.abs(frequency) < 140e3 / self._rate_hz
        x, y = fft.fft(self._true(time_s, _SNIPPET))[band], fft.fft(y)[:, band]
        cross, frequency = y * x.conj(), frequency[band]
        halves = frequency < 0, frequency >= 0
        low, high = (cross[:, half].sum(axis=1) for half in halves)
        centres = [np.average(frequency[half], weights=np.abs(x[half]) ** 2) for half in halves]
        delay = np.angle(low * high.conj()) / (2 * np.pi * (centres[1] - centres[0]))
        return np.abs(low + high) / np.linalg.norm(x) / np.linalg.norm(y, axis=1), delay


def configuration(boards: list[dict[str, Any]], **sim: Any) -> dict[str, Any]:
    """These boards on the ordinary bench, with `SOURCES`."""
    rf = {"sample_rate_hz": RATE_HZ, "bandwidth_hz": RATE_HZ}
    return {"board": boards, "rf": rf, "sim": {"bench": "ordinary", "source": SOURCES, **sim}}


def _serve(config: Config, pipe: Connection) -> None:
    with Emulator(config) as emulator:
        air = emulator.air
        pipe.send((emulator.config, time.time() - air.time_s))
        while (order := pipe.recv()) is not None:
            if isinstance(order, Fault):
                air.inject(order)
            elif order == "sources":
                for keys in SOURCES:
                    air.add_source(**keys)
            pipe.send((time.process_time(), Truth(air).unmuted()))


@contextmanager
def _bench(kinds: list[str], **sim: Any) -> Iterator[tuple[AntennaArray, Judge, Callable]]:
    """A calibrated array, and a call that passes an order to its emulator."""
    boards = [{"kind": kind, "uri": f"ip:127.0.0.1:{n + 1}"} for n, kind in enumerate(kinds)]
    config = parse_config(configuration(boards, **sim, source=[]))
    pipe, other = multiprocessing.Pipe()
    process = multiprocessing.get_context("spawn").Process(target=_serve, args=(config, other))
    process.start()

    def ask(order: Fault | str = "") -> tuple[float, list[int]]:
        pipe.send(order)
        return pipe.recv()

    try:
        other.close()
        served, unix_s = pipe.recv()
        with tempfile.TemporaryDirectory() as folder, open_array(served, folder) as array:
            array.calibrate()
            ask("sources")
            yield array, Judge(config, unix_s), ask
    finally:
        process.kill()
        process.join()


def _resident_mib() -> float:
    status = Path("/proc/self/status").read_text()
    return int(status.partition("VmRSS:")[2].split()[0]) / 1024


def _judged(judge: Judge) -> list[Row]:
    return [
        (
            "  blocks with an unmarked gap or slip",
            f"{judge.unmarked} of {judge.blocks}",
            "0",
            not judge.unmarked,
        ),
        _at_most("  antennas apart in time, worst snippet", judge.spread, 0.25, "samples"),
        _at_most("  the tone's largest step in phase", judge.step_deg, 15, "°"),
        _at_most("  change in its phase between antennas", judge.turn_deg, 5, "°"),
        ("  error of time_s, at most", f"{1e3 * np.abs(judge.late_s).max():.0f} ms", "", None),
    ]


def _at_most(what: str, value: float, limit: float, unit: str) -> Row:
    return what, f"{value:.2f} {unit}", f"at most {limit:g}", value <= limit


def steady(seconds: float) -> Iterator[Row]:
    """Each array, undisturbed."""
    for name, kinds in ARRAYS.items():
        with _bench(kinds) as (array, judge, ask), array.receive() as blocks:
            began_s = time.perf_counter()
            judge.add(block := next(blocks))
            first_s, began_s = time.perf_counter() - began_s, time.perf_counter()
            ours_s, theirs_s, memory, unmuted = time.process_time(), ask()[0], [], False
            while block.index < seconds * RATE_HZ:
                block, judging_s = next(blocks), time.thread_time()
                judge.add(block)
                if judge.blocks % 8 == 0:
                    memory.append(_resident_mib())
                    unmuted |= bool(ask()[1])
                ours_s += time.thread_time() - judging_s
            share = 100 / (time.perf_counter() - began_s)
            ours, theirs = (time.process_time() - ours_s) * share, (ask()[0] - theirs_s) * share
        _, early, late = (np.median(part) for part in np.array_split(memory, 3))
        marked = f"{blocks.gaps}, of {blocks.lost_samples} samples"
        yield from [
            (f"{name}, {seconds:g} s: marked gaps", marked, "0 on an idle host", not blocks.gaps),
            *_judged(judge),
            ("  transmitters", "open" if unmuted else "muted", "muted", not unmuted),
            _at_most(f"  growth of {early:.0f} MiB, middle to last third", late - early, 16, "MiB"),
            ("  time to the first block", f"{first_s:.1f} s", "", None),
            ("  share of a core: testbed, the emulator", f"{ours:.0f}%, {theirs:.0f}%", "", None),
        ]


def faults(_: float) -> Iterator[Row]:
    """Each array through one fault after another, with prompt flags and with late ones."""
    for (name, kinds), flag_delay_s in ((each, s) for each in ARRAYS.items() for s in (0, 0.5)):
        board = len(kinds) - 1
        troubles = {
            "dropped samples": Fault(kind="dropped_samples", board=board, probability=1, end_s=0.2),
            "a stall of 1 s": Fault(kind="stall", board=board, end_s=1),
            "a stall of 3 s": Fault(kind="stall", board=board, end_s=3),
            "a dropped connection": Fault(kind="dropped_connection", board=board),
            "a consumer that pauses for 4 s": None,
        }
        yield f"{name}, flags {flag_delay_s:g} s late", "", "", None
        with (
            _bench(kinds, flag_delay_s=flag_delay_s) as (array, judge, ask),
            array.receive() as blocks,
        ):
            for trouble, fault in troubles.items():
                judge.add(next(blocks))
                before, whole = (blocks.gaps, blocks.lost_samples), 0
                ask(fault) if fault else time.sleep(4)
                for _ in range(_WATCHED):
                    judge.add(block := next(blocks))
                    whole = (whole + 1) * (not block.gap)
                    if blocks.gaps > before[0] and whole >= _RECOVERED:
                        break
                gaps, lost = blocks.gaps - before[0], blocks.lost_samples - before[1]
                error = max(judge.gap_errors[before[0] :], key=abs, default=0)
                found = f"{gaps} marked, {lost / RATE_HZ:.1f} s, off by {error:.0f} samples"
                ridden_out = trouble == "a stall of 1 s"  # the kernel's queue holds that
                yield f"  {trouble}", found, "marked", None if ridden_out else gaps > 0
        yield from _judged(judge)


def run(seconds: float = 60, *names: str) -> Iterator[Row]:
    """The parts of these names, or both."""
    parts = {part.__name__: part for part in (steady, faults)}
    return (row for name in names or parts for row in parts[name](seconds))


if __name__ == "__main__":
    missed = False
    for what, measured, target, met in run(*map(float, sys.argv[1:2]), *sys.argv[2:]):
        verdict = "" if met is None else f"  [{target}: {'met' if met else 'MISSED'}]"
        print(f"  {what:<58} {measured}{verdict}", flush=True)
        missed |= met is not None and not met
    sys.exit(missed)
