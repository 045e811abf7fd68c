"""One Monte Carlo trial: an array, its calibration by every method, and its users' rates."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from testbed.base.arrays import Array
from testbed.dsp.reciprocity import estimate_reciprocity
from testbed.study.array import REFERENCE, Truth, central_antenna, draw_array, gaussian
from testbed.study.chains import Transmitters, draw_pilot, linearise, sound
from testbed.study.downlink import downlink_rates
from testbed.study.scenario import Scenario


class Method(NamedTuple):
    """predistortion: paper, default, ideal or none. estimator: of `estimate_reciprocity`.

    central: whether the reference, against which errors count too, is in the middle of the array
    and not at a corner.
    """

    predistortion: str
    estimator: str
    central: bool = False

    def reference(self, scenario: Scenario) -> int:
        """The antenna whose coefficient is 1."""
        return central_antenna(scenario) if self.central else REFERENCE


class Point(NamedTuple):
    """A place in the MSE figure. `n_dpd` is 0 where no predistorter is learnt."""

    curve: str
    n_dpd: int
    n_cal: int
    snr_db: float


METHODS = {
    "paper": Method("paper", "paper"),
    "paper_central": Method("paper", "paper", central=True),
    "ideal_dpd": Method("ideal", "paper"),
    "gmm": Method("paper", "gmm"),
    "em": Method("paper", "em"),
    "default": Method("default", "ml"),
    "default_central": Method("default", "ml", central=True),
    "no_dpd": Method("none", "paper"),
}
# The default's estimate is the same for any reference, up to a factor that no rate depends on.
RATE_CURVES = (
    "perfect_csi",
    *(name for name in METHODS if name != "default_central"),
    "no_calibration",
)
_FIXED = {"ideal": Transmitters(linear=True), "none": Transmitters()}
_PROBE = 2048  # samples of the waveform on which a chain's true gain is taken


@dataclass(frozen=True)
class Outcome:
    """errors: mean square relative errors of c. rates: (RATE_CURVES, READINGS, samples)."""

    errors: dict[Point, float]
    rates: Array


def run_trial(scenario: Scenario, seed: int, index: int, channels: int) -> Outcome:
    """Depends on its arguments alone, so it gives the same wherever and whenever it runs."""
    rng = np.random.default_rng([seed, index])
    with threadpool_limits(1):  # the order of a sum depends on the number of threads
        truth = draw_array(scenario, rng)
        snrs_db = {*scenario.snr_db, scenario.rate_snr_db}
        learnt = {
            n_dpd: linearise(truth, n_dpd, snrs_db, rng)
            for n_dpd in sorted({*scenario.n_dpd, scenario.rate_n_dpd})
        }
        errors = _errors(scenario, truth, learnt, rng)
        return Outcome(errors, _rates(scenario, truth, learnt[scenario.rate_n_dpd], channels, rng))


Learnt = dict[tuple[str, float], Transmitters]


def _transmitters(learnt: Learnt, method: Method, snr_db: float) -> Transmitters:
    return _FIXED.get(method.predistortion) or learnt[method.predistortion, snr_db]


def _waveform(scenario: Scenario, length: int, rng: np.random.Generator) -> Array:
    return np.broadcast_to(scenario.peak * draw_pilot(length, rng), (scenario.antennas, length))


def _errors(
    scenario: Scenario, truth: Truth, learnt: dict[int, Learnt], rng: np.random.Generator
) -> dict[Point, float]:
    """At each N_cal and SNR, every method gets the same pilot and the same noise."""
    count, fewest = scenario.antennas, scenario.n_dpd[:1]
    curves = [("paper", n) for n in scenario.n_dpd] + [("ideal_dpd", 0)]
    curves += [(name, n) for name in ("gmm", "em") for n in fewest]
    curves += [("default", n) for n in scenario.n_dpd]
    curves += [(name, n) for name in ("paper_central", "default_central") for n in fewest]
    probe = _waveform(scenario, _PROBE, rng)
    pilots = {n_cal: _waveform(scenario, n_cal, rng) for n_cal in scenario.n_cal}
    errors = {}
    for snr_db in scenario.snr_db:
        noises = {n_cal: gaussian(rng, scenario.soundings, count, count) for n_cal in pilots}
        for name, n_dpd in curves:
            method = METHODS[name]
            transmitters = _transmitters(learnt.get(n_dpd, {}), method, snr_db)
            true_gain, reference = transmitters.gain(probe), method.reference(scenario)
            for n_cal, pilot in pilots.items():
                soundings = sound(truth, transmitters.gain(pilot), noises[n_cal], snr_db, n_cal)
                estimates = (
                    estimate_reciprocity(y, method.estimator, reference) for y in soundings
                )
                error = np.mean([truth.error(c, true_gain, reference) for c in estimates])
                errors[Point(name, n_dpd, n_cal, snr_db)] = float(error)
        for n_cal in pilots:
            errors[Point("bound", 0, n_cal, snr_db)] = truth.bound(snr_db, n_cal)
        errors[Point("bound_one_pilot", 0, 1, snr_db)] = truth.bound(snr_db, 1)
    return errors


def _rates(
    scenario: Scenario, truth: Truth, learnt: Learnt, channels: int, rng: np.random.Generator
) -> Array:
    count, snr_db, n_cal = scenario.antennas, scenario.rate_snr_db, scenario.rate_n_cal
    pilot, noise = _waveform(scenario, n_cal, rng), gaussian(rng, count, count)
    systems = {
        "perfect_csi": (_FIXED["ideal"], truth.transmit / truth.receive),
        "no_calibration": (_FIXED["ideal"], np.ones(count)),
    }
    for name, method in METHODS.items():
        transmitters = _transmitters(learnt, method, snr_db)
        y = sound(truth, transmitters.gain(pilot), noise, snr_db, n_cal)
        systems[name] = (
            transmitters,
            estimate_reciprocity(y, method.estimator, method.reference(scenario)),
        )
    return downlink_rates(scenario, truth, [systems[name] for name in RATE_CURVES], channels, rng)
