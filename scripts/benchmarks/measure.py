"""`measure` against the simulator's truth, on four Plutos on the ordinary bench, time after time.

An error is the worst of any antenna in any repeat. A bound counts only as far as it flatters, but
an uncorrected or clipped ACLR counts whole, bound or not.
$REPEATS is the number of waveforms for each seed and case.
"""

import io
import json
import os
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from pathlib import Path
from typing import Any

import numpy as np
from scipy import fft

import testbed
from scripts.benchmarks.rig import Row
from testbed.base.arrays import Array, amplitude, db, power
from testbed.calibration import Calibration
from testbed.cli import app
from testbed.config import parse_config
from testbed.service.array import AntennaArray
from testbed.sim.iiod import Emulator
from testbed.sim.truth import Truth, ofdm, true_aclr_db

# The peak of each case, over `max_amplitude` if it is corrected.
CASES = {
    "uncorrected, peak 0.9": (False, 0.9),
    "uncorrected, peak 0.3": (False, 0.3),
    "corrected, 2 dB into clipping": (True, 1.26),
    "corrected, 6 dB into clipping": (True, 2.0),
    "corrected, not clipped": (True, 1.0),
}


def true_figures(truth: Truth, x: Array, dac: Array, occupancy: float = 0.2) -> Array:
    """(3, M) the leakage, NMSE and EVM in dB of each antenna, when it alone sends its `dac` row.

    The leakage is −ACLR, so that lower is better for all three. The errors are against x through
    a smooth filter, without the carrier.
    """
    figures = np.full((3, len(x)), np.nan)
    frequency = fft.fftfreq(x.shape[1])
    for m in np.flatnonzero(x.any(axis=1)):
        y = truth.radiate(dac * (np.arange(len(x)) == m)[:, None])[m]
        sent, got = fft.fft([x[m], y]) * (frequency != 0)
        used = np.abs(sent) > 1e-4 * np.abs(sent).max()
        place = used * frequency / np.abs(frequency[used]).max()
        terms = (
            np.polynomial.legendre.legvander(place, min(16, used.sum() // 8 + 1)) * sent[:, None]
        )
        linear = terms @ np.linalg.lstsq(terms, got)[0]
        error = np.abs(got - linear) ** 2 / (np.vdot(linear, linear).real + 1e-30)
        inside = error[np.abs(frequency) <= occupancy / 2]
        figures[:, m] = -true_aclr_db(y, occupancy), db(error.sum()), db(inside.sum())
    return figures


def alone(calibration: Calibration | None, x: Array) -> Array:
    """(M, N) what each DAC gets while its antenna sends alone."""
    if not calibration:
        return x
    paths = (calibration.path.select([m]) for m in range(len(x)))
    return np.vstack([path.run(row[None], cyclic=True) for path, row in zip(paths, x, strict=True)])


def true_channels(
    truth: Truth, wanted: Array, dac: Array, width: float, spacing: float
) -> tuple[Array, Array]:
    """(3, M) each side's ACLR in dB and the EVM in percent, and (M,) the channel's power in dB.

    Each antenna sends its `dac` row alone. Channels are shares of the sample rate.
    """
    frequency, powers = fft.fftfreq(dac.shape[1]), np.full((3, len(dac)), np.nan)
    for m in np.flatnonzero(wanted.any(axis=1)):
        y = truth.radiate(dac * (np.arange(len(dac)) == m)[:, None])[m]
        density = np.abs(fft.fft(y, norm="forward")) ** 2 * (frequency != 0)
        powers[:, m] = (abs(frequency - spacing * np.c_[[-1, 0, 1]]) <= width / 2) @ density
    lower, main, upper = db(powers)
    evm = 100 * 10 ** (true_figures(truth, wanted, dac, width)[2] / 20)
    return np.array([main - lower, main - upper, evm]), main


def compare(
    array: AntennaArray, truth: Truth, x: Array, corrected: bool, occupancy: float = 0.2
) -> tuple[Array, Array]:
    """(3, M) how many dB worse than the truth each figure reads, and whether it is a bound."""
    seen = array.measure(x, corrected=corrected, occupancy=occupancy)
    dac = alone(array.calibration if corrected else None, x)
    read = np.array([-seen.aclr_db, seen.nmse_db, db((seen.evm_percent / 100) ** 2)])
    bounds = np.array([seen.aclr_is_bound, seen.nmse_is_bound, seen.evm_is_bound])
    return read - true_figures(truth, x, dac, occupancy), bounds


@contextmanager
def four_plutos(
    emulated: bool, rf: dict[str, Any], **sim: Any
) -> Iterator[tuple[AntennaArray, Truth]]:
    """Through pyadi-iio, or in this process."""
    sections = {"rf": rf, "sim": {"bench": "ordinary", **sim}}
    with tempfile.TemporaryDirectory() as state:
        if not emulated:
            boards = [{"kind": "sim", "channels": 1, "count": 4}]
            with testbed.open_array({"board": boards, **sections}, state) as array:
                assert array.simulation
                yield array, array.simulation
            return
        boards = [{"kind": "pluto", "uri": f"ip:127.0.0.1:{n + 1}"} for n in range(4)]
        with Emulator(parse_config({"board": boards, **sections})) as emulator:
            boards = [{"kind": "pluto", "uri": board.uri} for board in emulator.config.board]
            with testbed.open_array({"board": boards, "rf": rf}, state) as array:
                yield array, Truth(emulator.air)


def trial(name: str, emulated: bool, seeds: range, rf: Any = None, **sim: Any) -> Iterator[Row]:
    """Every case on arrays of these seeds, with a waveform of its own on each antenna."""
    found: dict[str, list[tuple[Array, Array]]] = {case: [] for case in CASES}
    left_on = 0
    for seed in seeds:
        rng = np.random.default_rng(seed)
        with (
            four_plutos(emulated, rf or {}, seed=seed, **sim) as (array, truth),
            warnings.catch_warnings(),
        ):
            warnings.simplefilter("ignore")  # of the clipping, and of free-running boards
            for case, (corrected, peak) in CASES.items():
                if corrected:
                    peak *= (array.calibration or array.calibrate()).max_amplitude
                for _ in range(int(os.environ.get("REPEATS", "3"))):
                    x = peak * np.array([ofdm(rng) for _ in range(4)])
                    found[case].append(compare(array, truth, x, corrected))
                    left_on += len(truth.unmuted())
    yield f"{name}: attenuators left open", str(left_on), "0", not left_on
    for case, results in found.items():
        errors, bounds = np.concatenate(results, axis=2)
        bounds = bounds > 0
        # A bound is wrong only if it flatters. Only an unclipped ACLR may need to be one.
        wrong = np.where(bounds, np.maximum(-errors, 0), np.abs(errors))
        wrong[0] = wrong[0] if "not clipped" in case else np.abs(errors[0])
        aclr, nmse, evm = wrong.max(axis=1)
        counts = "{}, {}, {} of {}".format(*bounds.sum(axis=1), bounds.shape[1])
        yield (
            f"  {case}: errors of ACLR, NMSE, EVM; bounds",
            f"{aclr:.2f}, {nmse:.2f}, {evm:.2f} dB; {counts}",
            "≤ 1 dB",
            bool(wrong.max() <= 1),
        )


def swept(
    document: dict[str, Any], truth: Truth, calibration: Calibration | None, x: Array, wanted: Array
) -> dict[str, tuple[float, float, float]]:
    """The power that `testbed sweep --json` names on each curve, against the truth, in dB.

    That is the true margin to the nearest limit at the input that is named, the true output there
    less the one named, and the true highest output that passes less the one named.
    x, wanted: (N,) what was sent, with a peak of 1, and what EVM counts against.
    """
    rows = np.isin(np.arange(len(truth.receive_gains())), document["antennas"])
    rate_hz = document["sample_rate_hz"]
    shares = [document[f"channel_{each}_hz"] / rate_hz for each in ("width", "spacing")]

    def at(peak: float, through: Calibration | None) -> tuple[float, float]:
        dac = alone(through, np.outer(rows, peak * x))
        figures, powers = true_channels(truth, np.outer(rows, wanted), dac, *shares)
        aclr = np.nanmin(figures[:2]) - document["min_aclr_db"]
        evm = 20 * np.log10(document["max_evm_percent"] / np.nanmax(figures[2]))
        return min(aclr, evm), np.nanmean(powers)

    reference = document["reference_dbfs"]
    zero_db = at(amplitude(reference - db(power(x))), None)[1] - reference
    found = {}
    for name, through in (("uncorrected", None), ("corrected", calibration)):
        if document[name] and (named := document[name]["highest"]):
            margin, output = at(named["peak"], through)
            low, high = named["peak"] / 2, named["peak"] * 2
            for _ in range(10):
                middle = np.sqrt(low * high)
                low, high = (middle, high) if at(middle, through)[0] > 0 else (low, middle)
            named_db = named["output_db"] + zero_db
            found[name] = margin, output - named_db, at(low, through)[1] - named_db
    return found


def sweep_trial(name: str, channels: list[int], seed: int = 0, **sim: Any) -> Iterator[Row]:
    """`testbed sweep` through pyadi-iio, on boards of these channel counts."""
    boards = [
        {"kind": "pluto" if k == 1 else "ad9361", "channels": k, "uri": f"ip:127.0.0.1:{n + 1}"}
        for n, k in enumerate(channels)
    ]
    config = parse_config({"board": boards, "sim": {"bench": "ordinary", "seed": seed, **sim}})
    x = ofdm(np.random.default_rng(seed))
    with tempfile.TemporaryDirectory() as folder, Emulator(config) as emulator:
        toml, file, state = (Path(folder, each) for each in ("array.toml", "x.npy", "state"))
        entry = '[[board]]\nkind = "{0.kind}"\nchannels = {0.channels}\nuri = "{0.uri}"\n'
        toml.write_text("".join(map(entry.format, emulator.config.board)), "utf-8")
        np.save(file, x)
        with testbed.open_array(toml, state) as array:
            calibration = array.calibrate()
        with redirect_stdout(io.StringIO()) as out, redirect_stderr(io.StringIO()):
            files = [str(toml), f"--waveform={file}", f"--state={state}"]
            app.run(["sweep", *files, "--json", "--no-plot"])
        document = json.loads(out.getvalue())
        found = swept(document, Truth(emulator.air), calibration, x, x)
    for curve in ("uncorrected", "corrected"):
        margin, error, missed = found.get(curve, (np.nan,) * 3)
        yield (
            f"Sweep, {name}, {curve}: true margin, error of the power, power left unused",
            f"{margin:.2f}, {error:.2f}, {missed:.2f} dB",
            "≥ 0, ≤ 0.2, ≤ 0.5 dB",
            bool(margin >= 0 and abs(error) <= 0.2 and missed <= 0.5),
        )


def run() -> Iterator[Row]:
    """Emulated boards first, then more seeds and harder benches in this process."""
    yield from trial("Through pyadi-iio", True, range(2))
    yield from trial("In this process", False, range(2, 6))
    wide = {"sample_rate_hz": 23.04e6, "bandwidth_hz": 18e6}
    yield from trial(
        "Wi-Fi in half of the captures, 23 MS/s", False, range(2), wide, wifi_probability=0.5
    )
    yield from trial("Amplifiers with memory", False, range(2), amplifier="gan_memory")
    yield from trial("Free-running boards", False, range(1), shared_reference=False)
    yield from sweep_trial("two Plutos", [1, 1])
    yield from sweep_trial("one two-channel board", [2])
    yield from sweep_trial("four Plutos with memory", [1] * 4, amplifier="gan_memory")
    yield from sweep_trial("eight antennas", [2] * 4)
