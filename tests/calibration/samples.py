"""Calibrations and signals made up for tests, with no array behind them."""

import numpy as np

from testbed.calibration import BoardRecord, Calibration
from testbed.calibration.neighbours import Neighbours
from testbed.dsp.predistorter import Predistorter

MEMORY_TAPS = [(d, d) for d in range(-6, 7)] + [(0, d) for d in (-3, -2, -1, 1, 2, 3)]
BOARD = BoardRecord(
    "sim", "sim:0", "0001", "boot-1", 2.41e9, 4e6, 3e6, (-10.0,), (20.0,), None, 41.5
)
IMPAIRED = {
    "tx_image": np.array([0.02 - 0.01j, -0.03j, 0.01, -0.05 + 0.04j]),
    "tx_carrier": np.array([0.004 + 0.002j, -0.02, 0.01j, 0.001 - 0.03j]),
    "rx_image": np.array([0.01j, 0.02, -0.01 + 0.01j, 0]),
    "rx_dc": np.array([0.001, 0.002j, -0.003, 0.001 + 0.001j]),
    "rx_compression": np.array([0.05, 0.04 + 0.01j, 0, 0.1]),
}


def noise(rng, *shape):
    return rng.normal(size=shape) + 1j * rng.normal(size=shape)


def predistorter(rng, taps=((0, 0),), entries=256, span=0.7, ceiling=0.8):
    """Smooth random tables, the first of which expands enough to meet the ceiling."""
    terms = 0.03 * noise(rng, len(taps), 3)
    terms[0] += [1, 0.2, 0.1]
    tables = terms @ np.linspace(0, 1, entries) ** np.arange(3)[:, None]
    return Predistorter(np.array(taps), tables.astype(np.complex64), span, 0.9 * span, ceiling)


def calibration(seed=0, *, memory=False, equaliser=1, paper=False, **fields):
    """Four antennas: 0 is the reference, 1 may have memory, 2 is excluded, and 3 is linear.

    With `paper`, the predistorters' inputs are scaled by gains far from 1, and so is the signal.
    """
    rng = np.random.default_rng(seed)
    c = np.exp(0.2 * rng.normal(size=4) + 2j * np.pi * rng.random(4))
    c[0], c[2] = 1, 0
    gains = 300 * np.exp(0.5 * noise(rng, 4)) if paper else np.ones(4, complex)
    luts = (
        predistorter(rng, entries=1024),
        predistorter(rng, [(0, 0), (1, 1), (-2, -2), (0, 1)] if memory else [(0, 0)]),
        Predistorter.unit(0.5),
        Predistorter.unit(0.6),
    )
    equalisers = 0.04 * noise(rng, 4, equaliser)
    equalisers[:, equaliser // 2] += 1 - equalisers.sum(axis=1)
    made = {
        "reciprocity": c,
        "reciprocity_error": np.array([0, 1e-3, np.nan, 2e-3]),
        "max_amplitude": float(min(luts[m].limit * abs(c[m] / gains[m]) for m in (0, 1, 3))),
        "excluded": [2],
        "coherent_groups": [[0, 1], [3]],
        "predistorters": luts,
        "lut_gains": gains,
        "equalisers": equalisers,
        "method": "paper" if paper else "default",
        "sample_rate_hz": 4e6,
        "boards": (BOARD,),
        "created": "2026-01-01T00:00:00+00:00",
    }
    return Calibration(**{**made, **fields})


def neighbours(rng, antennas=4, each=3, level=0.1, late=0.8):
    """Waves from the nearest antennas of a row, each 6 dB weaker than the one before."""
    distance = np.abs(np.arange(antennas) - np.arange(antennas)[:, None])
    nearest = np.argsort(distance, axis=1, kind="stable")[:, 1 : each + 1]
    gains = level * 0.5 ** np.arange(each) * np.exp(2j * np.pi * rng.random(nearest.shape))
    slopes, delays = gains * noise(rng, *nearest.shape), rng.uniform(-late, late, antennas)
    bounds = np.ones((3, antennas)) * [[55], [48], [40]]
    return Neighbours(nearest, gains, slopes, delays, np.full(antennas, 1.2), -bounds, bounds + 5)


def terms(seed=0, late=0.8):
    """What version 3 adds to `calibration`. Antenna 3's partner is the excluded one."""
    rng = np.random.default_rng(seed)
    return {
        "neighbours": neighbours(rng, late=late),
        "partners": np.array([1, 0, 3, 2]),
        "tx_crosstalk": 0.03 * noise(rng, 4),
        "tx_image_filter": 0.01 * noise(rng, 4, 5),
        "rx_image_filter": 0.01 * noise(rng, 4, 3),
    }
