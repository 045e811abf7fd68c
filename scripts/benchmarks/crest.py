"""Crest factor reduction: what it costs, the output that it gains, and its rate in a stream.

The signal is Gaussian OFDM over 0.3 of the sample rate. Peaks between samples are read at eight
times that rate, output and ACLR from the simulator's truth, and rates in processor time on one
core.
"""

import tempfile
from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import fft, optimize, signal

import testbed
from scripts.benchmarks.txpath import Row, _best, _ratio, _timed, made_up
from testbed.base.arrays import Array, amplitude, db, power
from testbed.dsp.crest_pulses import StreamCanceller
from testbed.node.backlog import HISTORY
from testbed.service.array import AntennaArray
from testbed.sim.truth import true_aclr_db

OCCUPANCY, PAPR_DB, BLOCK = 0.3, 7.5, 65536


def gaussian(seed: int, length: int, occupancy: float = OCCUPANCY) -> Array:
    """One cyclic symbol with Gaussian subcarriers, of power 1."""
    rng = np.random.default_rng(seed)
    tones = np.abs(fft.fftfreq(length)) < occupancy / 2
    x = fft.ifft((rng.normal(size=length) + 1j * rng.normal(size=length)) * tones)
    return x / np.sqrt(power(x))


def papr_db(x: Array) -> float:
    """Of (N,) cyclic samples, with the peaks between them."""
    return float(db(np.abs(signal.resample(x, 8 * len(x))).max() ** 2 / power(x)))


def evm_percent(y: Array, x: Array) -> float:
    """The error at all frequencies, with no gain taken out."""
    return float(100 * np.sqrt(power(y - x) / power(x)))


def output_at(array: AntennaArray, shape: Callable[[float], Array], aclr_db: float) -> float:
    """The true output in dB at which the worst antenna has this ACLR.

    shape: the (N,) waveform to send on every antenna, for an rms.
    """

    def radiated(level_db: float) -> Array:
        x = shape(array.calibration.max_amplitude * amplitude(level_db))
        dac = array.calibration.apply(np.tile(x, (array.antennas, 1)), cyclic=True)
        return array.simulation.radiate(dac)

    def margin_db(level_db: float) -> float:
        return min(true_aclr_db(y, OCCUPANCY) for y in radiated(level_db)) - aclr_db

    return float(db(power(radiated(optimize.brentq(margin_db, -13, -3, xtol=0.02))).mean()))


def streamed(x: Array, level: float) -> Array:
    """(N,) cyclic samples as they leave a stream's canceller."""
    canceller = StreamCanceller(OCCUPANCY)
    return canceller([np.pad(x, canceller.reach, "wrap")[None]], level)[0]


def _figures(length: int, seeds: int) -> list[Row]:
    found = []
    for seed in range(seeds):
        x = gaussian(seed, length)
        y = testbed.reduce_crest(x, PAPR_DB, OCCUPANCY)
        figures = db(np.abs(y).max() ** 2 / power(y)), papr_db(y), evm_percent(y, x)
        found.append((papr_db(x), *figures, true_aclr_db(y, OCCUPANCY)))
    before, after, between, evm, aclr = np.transpose(found)
    what = f"{seeds} of {length:,} samples"
    spread = f"{np.median(evm):.2f}%, worst {evm.max():.2f}%, {np.sum(evm > 3)} above 3%"
    # In a short symbol, one high peak may cost more than 3% however it is removed.
    peaks = f"{after.max():.2f} dB, from up to {before.max():.1f}"
    return [
        (f"{what}: highest PAPR", peaks, "≤ 7.7 dB", after.max() <= 7.7),
        (f"{what}: highest between samples", f"{between.max():.2f} dB", "", None),
        (f"{what}: median EVM", spread, "≤ 3%", evm.max() <= 3),
        (f"{what}: lowest ACLR", f"{aclr.min():.1f} dB", "≥ 60 dB", aclr.min() >= 60),
    ]


def _output() -> list[Row]:
    x = gaussian(0, BLOCK)
    y = testbed.reduce_crest(x, PAPR_DB, OCCUPANCY)
    rows: list[Row] = [
        ("Output gained with no sample saturated", f"{papr_db(x) - papr_db(y):.1f} dB", "", None)
    ]
    config = {"board": [{"kind": "sim", "count": 4}], "pilot": {"occupancy": OCCUPANCY}}
    with tempfile.TemporaryDirectory() as state, testbed.open_array(config, state) as array:
        most = array.calibrate().max_amplitude
        for aclr_db in 45, 50, 55:
            plain = output_at(array, lambda rms: rms * x, aclr_db)
            gained = output_at(array, lambda rms: rms * y, aclr_db) - plain
            what = f"Output gained at a true ACLR of {aclr_db} dB"
            rows.append((what, f"{gained:.1f} dB", "", None))
    stream = streamed(most * amplitude(-PAPR_DB) * x, most) / (most * amplitude(-PAPR_DB))
    figures = papr_db(stream), evm_percent(stream, x), true_aclr_db(stream, OCCUPANCY)
    measured = "{:.2f} dB, {:.2f}%, {:.1f} dB".format(*figures)
    return [
        *rows,
        (f"A stream {PAPR_DB} dB below max_amplitude: PAPR, EVM, ACLR", measured, "", None),
    ]


def _rate(back_off_db: float) -> Row:
    """Four antennas, interleaved as in a message, in blocks as the pump takes them."""
    calibration, canceller = made_up("memoryless", 4), StreamCanceller(OCCUPANCY)
    most, length = calibration.max_amplitude, HISTORY + BLOCK + 2 * canceller.reach
    rows = [most * amplitude(-back_off_db) * gaussian(seed, length) for seed in range(4)]
    x, run = np.stack(rows, axis=1).astype(np.complex64).T, calibration.path.run
    jobs = (
        lambda: run(canceller([x], most)[:, HISTORY:], int16=True),
        lambda: run(x[:, :BLOCK], int16=True),
    )
    ours_s, plain_s = _best(*(partial(_timed, job) for job in jobs))
    what = f"A stream {back_off_db:g} dB below, against the memoryless path alone"
    return _ratio(what, ours_s, plain_s, None, 4 * BLOCK)


def run() -> list[Row]:
    """Rows of what, measured, target, and whether it is met."""
    sizes = (4096, 100), (16384, 100), (BLOCK, 20), (2**20, 2)
    figures = [row for size in sizes for row in _figures(*size)]
    return [*figures, *_output(), *map(_rate, (PAPR_DB, 6, 0))]
