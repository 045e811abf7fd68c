"""Amplifier models, each with a small-signal gain near 1 and cyclic input."""

import csv
from collections.abc import Callable
from functools import cache, reduce
from importlib.resources import files

import numpy as np

from testbed.base.arrays import Array
from testbed.config import Simulator
from testbed.sim.signals import phasor

Model = Callable[[Array], Array]

GAN_BETA = -0.330 + 0.031j  # the GaN amplifier's third-order fit at 10 dB back-off


@cache
def _gan_terms(model: str) -> dict[tuple[int, int], Array]:
    """Polynomial coefficients in |x|², by (signal delay, envelope delay).

    Fitted to a measured 2.1 GHz GaN amplifier in 3GPP R4-165901, and taken from public
    transcriptions of that document.
    """
    terms: dict[tuple[int, int], Array] = {}
    text = files("testbed.sim").joinpath("data/gan_2ghz.csv").read_text()
    for row in csv.DictReader(text.splitlines()):
        if row["model"] == model:
            tap = int(row["signal_delay"]), int(row["envelope_delay"])
            coefficients = terms.setdefault(tap, np.zeros(5, complex))
            coefficients[int(row["k"])] = complex(float(row["real"]), float(row["imag"]))
    return terms


def _clip(x: Array, limit: float) -> Array:
    size = np.abs(x)
    return x if size.max(initial=0) <= limit else x * (limit / np.maximum(size, limit))


def _polynomial(coefficients: Array, envelope: Array) -> Array:
    """Horner's rule on the real and imaginary parts, in the envelope's precision."""
    out = np.empty(envelope.shape, np.result_type(envelope, np.complex64))
    for part, terms in ((out.real, coefficients.real), (out.imag, coefficients.imag)):
        total = envelope * float(terms[-1])
        for term in terms[-2:0:-1].tolist():
            total += term
            total *= envelope
        np.add(total, float(terms[0]), out=part)
    return out


def _delayed(x: Array, samples: int) -> Array:
    return np.roll(x, samples, -1) if samples else x


def gan(x: Array, model: str = "memoryless") -> Array:
    """y[n] = Σ a x[n − s] |x[n − e]|^(2k), with |x| clipped at 1 first.

    The form is that of Morgan, Ma, Kim, Zierdt and Pastalan, "A generalized memory polynomial
    model for digital predistortion of RF power amplifiers", 2006.
    """
    x = _clip(x, 1.0)
    envelope = np.abs(x) ** 2
    terms = (
        _delayed(x, signal_delay) * _delayed(_polynomial(coefficients, envelope), envelope_delay)
        for (signal_delay, envelope_delay), coefficients in _gan_terms(model).items()
    )
    return reduce(np.add, terms)


def class_ab(x: Array) -> Array:
    """The GaN curve behind a gain of 1 − 0.12 exp(−|x / 0.15|²), which first rises by 1.1 dB.

    The form and the sizes are ours.
    """
    return gan(x * (1 - 0.12 * np.exp(-(np.abs(x / 0.15) ** 2))))


def cubic(x: Array, beta: complex = GAN_BETA) -> Array:
    """y = x + β x |x|², held at its peak beyond it."""
    x = _clip(x, (-3 * beta.real) ** -0.5)
    return x * (1 + beta * np.abs(x) ** 2)


def rapp(x: Array, smoothness: float, saturation: float = 0.7) -> Array:
    """y = x / (1 + (|x| / saturation)^(2p))^(1 / 2p), where p is the smoothness.

    The source is Rapp, "Effects of HPA-nonlinearity on a 4-DPSK/OFDM-signal for a digital sound
    broadcasting system", 1991.
    """
    return x / (1 + (np.abs(x) / saturation) ** (2 * smoothness)) ** (0.5 / smoothness)


def draw_amplifiers(sim: Simulator, count: int, rng: np.random.Generator) -> list[Model]:
    """One amplifier per antenna, differing in compression point and in AM/PM by our own spreads."""
    fitted = _fitted(sim) if sim.amplifier_file else None

    def draw() -> Model:
        scale = 10 ** (rng.uniform(-0.4, 0.4) / 20)
        twist, smoothness = rng.uniform(-0.08, 0.08), rng.uniform(1.8, 3.0)
        if sim.amplifier == "linear" and not fitted:
            return lambda x: x
        models: dict[str, Model] = {
            "gan": gan,
            "gan_memory": lambda x: gan(x, "memory"),
            "class_ab": class_ab,
            "cubic": cubic,
            "rapp": lambda x: rapp(x, smoothness),
        }
        model = fitted or models[sim.amplifier]

        def amplify(x: Array) -> Array:
            y = model(scale * x) * (1 / scale)
            y *= phasor(twist * np.minimum(abs(x), 1) ** 2)
            return y

        return amplify

    return [draw() for _ in range(count)]


def _fitted(sim: Simulator) -> Model:
    """A model from `testbed fit`, scaled so that DAC full scale is the peak it was fitted to."""
    from testbed.base.text import read_text
    from testbed.fit.amplifier import Amplifier

    assert sim.amplifier_file
    model = Amplifier.from_json(read_text(sim.amplifier_file, 2**24), str(sim.amplifier_file))
    return lambda x: model(_clip(x, 1.0) * model.peak, cyclic=True) / (model.gain * model.peak)
