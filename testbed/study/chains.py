"""Linearising the array's transmitters over the air, and sounding its links through them."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from testbed.base.arrays import Array, power
from testbed.config.procedure import Pilot, Procedure
from testbed.dsp.combine import rank_one_weights
from testbed.dsp.paper import fit_cubic
from testbed.dsp.pilots import make_band, make_pilot
from testbed.dsp.polynomial import Curve, fit_curve, invert
from testbed.dsp.predistorter import Predistorter
from testbed.sim.amplifiers import cubic
from testbed.study.array import Truth, gaussian

PAPR_DB = 9.0
_LIVE_PILOT, _LIVE = Pilot(), Procedure()


@dataclass(frozen=True)
class Transmitters:
    """Each antenna's predistorter, if any, followed by the cubic amplifier, unless `linear`."""

    predistorters: tuple[Predistorter, ...] = ()
    linear: bool = False

    def __call__(self, x: Array) -> Array:
        """(M, ...) what the antennas send, before their gains t, for inputs of the same shape."""
        if self.linear:
            return x
        if self.predistorters:
            x = np.array([lut(row) for lut, row in zip(self.predistorters, x, strict=True)])
        return cubic(x)

    def gain(self, x: Array) -> Array:
        """(M,) the least-squares linear gain on (M, N) inputs."""
        return np.vecdot(x, self(x)) / np.vecdot(x, x)


def draw_pilot(length: int, rng: np.random.Generator) -> Array:
    """The pilot of a live calibration, with peak 1."""
    return make_pilot(make_band(length, _LIVE_PILOT.occupancy), rng, PAPR_DB)


def linearise(
    truth: Truth, length: int, snrs_db: Iterable[float], rng: np.random.Generator
) -> dict[tuple[str, float], Transmitters]:
    """The paper's predistorters and the default's, by method and SNR, from the same captures.

    Each antenna sends `length` samples, and all the others capture them. Only the paper's method
    is told the coupling, which it assumes known. The noise is drawn once and scaled to each SNR.
    """
    x = _LIVE_PILOT.max_peak * draw_pilot(length, rng)
    basis = x[:, None] * np.abs(x[:, None]) ** [0, 2, 4]
    spread = {snr_db: np.sqrt(power(x) * truth.noise_variance(snr_db)) for snr_db in snrs_db}
    links, sent = truth.links, cubic(x)
    luts: dict[tuple[str, float], list[Predistorter]] = {}
    for tx in range(len(links)):
        others = np.arange(len(links)) != tx
        clean, noise = links[others, tx, None] * sent, gaussian(rng, len(links) - 1, length)
        for snr_db, deviation in spread.items():
            y = clean + deviation * noise
            curves = {
                "paper": fit_cubic(x, y, truth.coupling[others, tx])[0],
                "default": fit_curve(x, rank_one_weights(y, basis, np.ones(len(y))) @ y),
            }
            for method, curve in curves.items():
                luts.setdefault((method, snr_db), []).append(_lut(curve))
    return {key: Transmitters(tuple(each)) for key, each in luts.items()}


def _lut(curve: Curve) -> Predistorter:
    return invert(curve, _LIVE.headroom_db, _LIVE.lut_size)


def sound(truth: Truth, pilot_gain: Array, noise: Array, snr_db: float, pilots: int) -> Array:
    """(M, M) links y[rx, tx], each the capture of `pilots` samples correlated with the pilot.

    Correlating white noise gives one Gaussian of 1 / `pilots` the variance, so that is drawn in
    place of the samples.

    pilot_gain: (M,) `Transmitters.gain` on the pilot. noise: (M, M) of unit variance.
    """
    return truth.links * pilot_gain + np.sqrt(truth.noise_variance(snr_db) / pilots) * noise
