"""Boresights, bearings and steering against the truth, on the ordinary bench.

On emulated boards, each step is a process of its own, as a user's would be. $PARTS chooses among
"emulated resolution movement", and $FIRST_SEED and $SEEDS the seeds of each case.
"""

import multiprocessing
import os
import tempfile
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import numpy as np

import testbed
from scripts.benchmarks.accuracy import ORDINARY, at_most
from scripts.benchmarks.first_try import seeds
from scripts.benchmarks.rig import Row
from testbed.base.errors import CalibrationError
from testbed.config import parse_config
from testbed.dsp.steering import steering
from testbed.sim.handle import Simulation
from testbed.sim.iiod.emulator import Emulator

TONE = {"level_dbfs": -35, "offset_hz": 50e3}
BEARINGS, BEAM = (20, -35), 25
ARRAYS: dict[str, tuple[list[str], int, bool]] = {  # boards, columns, separate antennas
    "One FMComms5": (["fmcomms5"], 4, False),
    "Four Plutos": (["pluto"] * 4, 4, False),
    "Four Plutos in a square": (["pluto"] * 4, 2, False),
    "Four Plutos, separate antennas": (["pluto"] * 4, 4, True),
    "Two Plutos": (["pluto"] * 2, 2, False),
    "One AD9361": (["ad9361"], 2, False),
}


def _call(config: dict[str, Any], state: str, name: str, options: dict[str, Any]) -> Any:
    warnings.filterwarnings("ignore", "calibrated in part")
    with testbed.open_array(config, state) as array:
        result = getattr(array, name)(**options)
        return result if name == "bearings" else None


def _in_new_process(function: Callable[..., Any], *arguments: Any) -> Any:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def trial(kinds: list[str], columns: int, separate: bool, seed: int) -> dict[str, float]:
    """A boresight on a tone, a reboot of every board, a calibration with no source, then use."""
    common = {"rf": {"sample_rate_hz": 1e6}, "geometry": {"columns": columns}}
    boards = [{"kind": kind, "uri": f"ip:127.0.0.1:{n + 1}"} for n, kind in enumerate(kinds)]
    sim = {**ORDINARY, "seed": seed, "separate_antennas": separate}
    with (
        Emulator(parse_config({"board": boards, "sim": sim, **common})) as emulator,
        tempfile.TemporaryDirectory() as state,
    ):
        served = [{"kind": board.kind, "uri": board.uri} for board in emulator.config.board]
        truth, config = Simulation(emulator.air), {"board": served, **common}

        def step(name: str, source_deg: float | None = None, **options: Any) -> Any:
            truth.clear_sources()
            if source_deg is not None:
                truth.add_source(azimuth_deg=source_deg, **TONE)
            return _in_new_process(_call, config, state, name, options)

        step("calibrate")
        step("calibrate_boresight", 0, azimuth_deg=0)
        for board in range(len(kinds)):
            truth.inject("reboot", board=board)
        step("calibrate")
        calibration, figures = testbed.load_calibration(state), {}
        if not separate:
            plain = steering(calibration.boresight.places, BEAM, 0).conj()
            for name, weights in (("beam", calibration.steering(BEAM)), ("plain", plain)):
                gain_db = truth.beam_gain_db(calibration, weights, BEAM)
                figures[name] = 10 * np.log10(calibration.antennas) - gain_db
        found = [step("bearings", each, details=True) for each in BEARINGS]
    errors = np.abs([each.azimuth_deg[0] for each in found] - np.array(BEARINGS))
    bars = [each.error_deg[0] for each in found]
    return figures | {"bearing": errors.max(), "bars": (errors / bars).max()}


def emulated() -> list[Row]:
    """Each of `ARRAYS`, or those that $ARRAYS lists by their places."""
    rows, chosen = [], os.environ.get("ARRAYS", "").split()
    for place, (name, array) in enumerate(ARRAYS.items()):
        if chosen and str(place) not in chosen:
            continue
        runs = [trial(*array, seed) for seed in seeds(3)]
        worst = {key: max(run[key] for run in runs) for key in runs[0]}
        error = worst["bearing"]
        rows.append((f"{name}: error of a bearing", f"{error:.2f}°", "≤ 1°", error <= 1))
        rows.append(("  over its error bar", f"{worst['bars']:.1f}", "", None))
        if "beam" in worst:
            loss, plain = worst["beam"], [run["plain"] for run in runs]
            rows.append(("  beam below the full gain", f"{loss:.3f} dB", "≤ 0.2 dB", loss <= 0.2))
            rows.append(
                ("  by geometry alone", f"{min(plain):.1f} to {max(plain):.1f} dB", "", None)
            )
    return rows


def _simulated(state: str, channels: list[int], **sim: Any) -> Any:
    boards = [{"kind": "sim", "channels": count} for count in channels]
    config = {"board": boards, "geometry": {"columns": sum(channels)}, "sim": sim}
    array = testbed.open_array(config, state)
    array.calibrate()
    array.simulation.add_source(azimuth_deg=0, **TONE)
    array.calibrate_boresight(0)
    array.simulation.clear_sources()
    for board in range(len(channels)):
        array.simulation.inject("reboot", board=board)
    array.calibrate()
    return array


def resolution() -> list[Row]:
    """Eight simulated antennas in a line, with a restored boresight, and two sources 10° apart."""
    noise = {"kind": "noise", "bandwidth_hz": 200e3}
    pairs = {
        "two tones": ({}, {"offset_hz": -120e3}),
        "two tones on one frequency": ({"oscillator_ppm": 0},) * 2,
        "two wide signals in one band": (noise, noise),
        "the same, 10 dB apart": (noise, noise | {"level_dbfs": -45}),
    }
    errors = dict.fromkeys(pairs, 0.0)
    for seed in seeds(5):
        with (
            tempfile.TemporaryDirectory() as state,
            _simulated(state, [1, 1, 2, 4], **ORDINARY, seed=seed) as array,
        ):
            for name, pair in pairs.items():
                for true in ((-5, 5), (25, 35)):
                    for azimuth_deg, keys in zip(true, pair, strict=True):
                        array.simulation.add_source(azimuth_deg=azimuth_deg, **TONE | keys)
                    errors[name] = max(errors[name], np.abs(array.bearings(2) - true).max())
                    array.simulation.clear_sources()
    return [(f"10° apart, {n}", f"{e:.2f}°", "≤ 1°", e <= 1) for n, e in errors.items()]


def movement() -> list[Row]:
    """How often a boresight is called stale, with antennas at rest and moved along their line."""
    stale: dict[float, list[bool]] = {}
    for seed in seeds(3):
        for channels in ([1, 1], [4], [1, 1, 2, 4]):
            with (
                tempfile.TemporaryDirectory() as state,
                _simulated(state, channels, bench="rough", seed=seed) as array,
            ):
                for step in (0, 0, 0, 0, 0.02, 0.05, 0.1):
                    for antenna in (0, 1):
                        shift = {"antenna": antenna, "displacement_wavelengths": (step, 0, 0)}
                        array.simulation.inject("moved_antenna", **shift)
                        array.simulation.wait(17)
                        stale.setdefault(step, []).append(_is_stale(array))
                        array.simulation.clear_faults()
    rows = [at_most("Called stale at rest, rough bench", sum(stale[0]), 0, f"of {len(stale[0])}")]
    return rows + [
        (f"Called stale after a move of {step} λ", f"{sum(told)} of {len(told)}", "", None)
        for step, told in stale.items()
        if step
    ]


def _is_stale(array: Any) -> bool:
    try:
        array.bearings()
    except testbed.TestbedError as error:
        return isinstance(error, CalibrationError) and "stale" in str(error)
    raise AssertionError("a bearing was found with no source")


def run() -> list[Row]:
    """The parts that $PARTS names, or all."""
    parts = {part.__name__: part for part in (emulated, resolution, movement)}
    return [
        row for name in os.environ.get("PARTS", " ".join(parts)).split() for row in parts[name]()
    ]
