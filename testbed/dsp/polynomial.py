"""Memoryless amplifier curves: fitting them, and inverting them into a LUT."""

from dataclasses import dataclass

import numpy as np
from numpy.polynomial import chebyshev

from testbed.base.arrays import Array
from testbed.dsp.predistorter import Predistorter

SATURATED_SLOPE = 0.2  # of the AM/AM curve, relative to small signals
_FOLDS = 4


@dataclass(frozen=True)
class Curve:
    """y = x · g(|x|), with g a Chebyshev series in (|x| / peak)^exponent and g(0) = 1.

    Exponent 2 gives the usual odd polynomial. `peak` is the largest input that was fitted.
    """

    coefficients: Array
    peak: float
    exponent: int = 2

    def gain(self, size: Array) -> Array:
        """The complex gain at input magnitudes `size`, held beyond `peak`."""
        position = np.minimum(size / self.peak, 1) ** self.exponent
        return chebyshev.chebval(2 * position - 1, self.coefficients)

    def __call__(self, x: Array) -> Array:
        """The output for complex samples of any shape."""
        return x * self.gain(np.abs(x))

    def image_gain(self, x: Array) -> complex:
        """The mean gain for a faint α x* beside the samples `x`, over that for `x` itself.

        The image meets ∂y/∂x = g + |x| g′ / 2, so it is compressed about twice as much.
        """
        size = np.abs(x).astype(float)
        gain, weights = self.gain(size), size**2
        slope = (gain - self.gain(0.999 * size)) / 0.001
        return complex(1 + weights @ slope / (2 * weights @ gain))

    def saturation(self) -> float:
        """The input at which the output has all but stopped rising, or else `peak`."""
        size = np.linspace(0, self.peak, 1025)
        gain = np.abs(self.gain(size))
        flat = (np.gradient(size * gain, size) < SATURATED_SLOPE) & (gain < 0.95)
        return float(size[flat.argmax()]) if flat.any() else self.peak


def terms(x: Array, peak: float, count: int, exponent: int = 2) -> Array:
    """(N, count): x times each Chebyshev polynomial of its envelope."""
    position = np.minimum(np.abs(x) / peak, 1) ** exponent
    return x[:, None] * chebyshev.chebvander(2 * position - 1, count - 1)


def folds(length: int) -> Array:
    """A fold for each sample. Runs of 64 stay together, since neighbours share their errors."""
    return np.arange(length) // 64 % _FOLDS


def normalised(coefficients: Array, peak: float, exponent: int = 2) -> Curve:
    """The curve with these coefficients, scaled to unit small-signal gain."""
    return Curve(coefficients / chebyshev.chebval(-1, coefficients), peak, exponent)


def fit_curve(
    x: Array,
    y: Array,
    nuisance: Array | None = None,
    most: int = 12,
    exponents: tuple[int, ...] = (2, 1),
) -> Curve:
    """Least squares, with the number of terms chosen on held-out samples.

    The fewest terms within 2 % of the best held-out error win. A series in |x| rather than
    |x|² is used only if it is 1 dB better, as it is for an amplifier with crossover distortion.

    x, y: (N,). nuisance: (N, K) orthonormal columns that are fitted too, and then discarded.
    """
    x = np.asarray(x, complex)
    peak = float(np.abs(x).max())
    found = []
    for exponent in exponents:
        data = np.column_stack([terms(x, peak, most, exponent), y])
        if nuisance is not None:
            data -= nuisance @ (nuisance.conj().T @ data)
        errors = _held_out_errors(data)
        count = int(np.argmax(errors <= 1.02 * errors.min())) + 1
        coefficients = np.linalg.lstsq(data[:, :count], data[:, -1])[0]
        found.append((errors[count - 1], normalised(coefficients, peak, exponent)))
    return found[-1 if found[-1][0] < 0.8 * found[0][0] else 0][1]


def _held_out_errors(data: Array) -> Array:
    """For each count of leading columns, the error in predicting the last column."""
    fold, count = folds(len(data)), data.shape[1] - 1
    grams = [part.conj().T @ part for part in (data[fold == k] for k in range(_FOLDS))]
    total = np.sum(grams, axis=0)
    errors = np.full(count, 1e-12 * total[-1, -1].real)
    for test in grams:
        train = total - test
        ridge = 1e-12 * train[0, 0].real * np.eye(count)
        inverse = np.linalg.inv(np.linalg.cholesky(train[:-1, :-1] + ridge))
        nested = np.cumsum(inverse.conj().T * (inverse @ train[:-1, -1]), axis=1)
        residual = np.vstack([nested, -np.ones(count)])
        errors += np.einsum("ik,ij,jk->k", residual.conj(), test, residual).real
    return errors


def invert(curve: Curve, headroom_db: float, size: int) -> Predistorter:
    """The LUT that makes the curve linear with unit gain.

    Only the rising part is inverted. The chain is linear up to `headroom_db` below the highest
    output on that part, and a parabola joins the two levels, so overdrive saturates smoothly.
    """
    top = curve.saturation()
    drive = np.linspace(0, top, 8193)
    output = np.maximum.accumulate(drive * np.abs(curve.gain(drive)))
    limit = output[-1] * 10 ** (-headroom_db / 20)
    knee = output[-1] - limit
    span = limit + 2 * knee
    wanted = span * np.sqrt(np.linspace(0, 1, size))[1:]
    needed = np.interp(wanted - np.maximum(wanted - limit, 0) ** 2 / (4 * knee), output, drive)
    table = np.r_[1, needed / wanted * np.exp(-1j * np.angle(curve.gain(needed)))]
    tables = table[None].astype(np.complex64)
    return Predistorter(np.zeros((1, 2), int), tables, float(span), float(limit), top)
