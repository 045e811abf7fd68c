"""Memoryless amplifier curves: fitting them as splines, and inverting them into a LUT.

The LUT holds complex gains at equal steps of input power, as in Cavers, "Amplifier linearization
using a digital predistorter with fast adaptation and low memory requirements" (1990).
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import fft

from testbed.base.arrays import Array
from testbed.dsp import gmp
from testbed.dsp.fourier import signed_bins
from testbed.dsp.least_squares import NormalEquations
from testbed.dsp.predistorter import Predistorter

SATURATED_SLOPE = 0.2  # of the AM/AM curve, relative to the highest gain
# The knots that a fit may use, as shares of its peak. Crossover distortion lies among the lowest.
KNOTS = (0.0625, 0.09, 0.125, 0.18, 0.25, 0.35, 0.5, 0.625, 0.75, 0.875)
_BY_CHANCE = 10.0  # a term must lower the held-out error by so many samples' worth
_RIDGE = 1e-12


@dataclass(frozen=True)
class Curve:
    """y = x · g(|x|), with g a spline in the power |x|², and g(0) = 1.

    coefficients: of `gmp.spline_envelopes`. peak: the largest input that was fitted.
    knots: as shares of `peak`. With none, this is the usual odd polynomial.
    """

    coefficients: Array
    peak: float
    knots: tuple[float, ...] = ()

    def gain(self, size: Array) -> Array:
        """The complex gain at input magnitudes `size`, held beyond `peak`."""
        return gmp.spline(np.minimum(size / self.peak, 1), self.coefficients, self.knots)

    def __call__(self, x: Array) -> Array:
        """The output for complex samples of any shape."""
        return x * self.gain(np.abs(x))

    def expansion(self) -> float:
        """The highest gain, over that for small signals."""
        return float(np.abs(self.gain(np.linspace(0, self.peak, 65))).max())

    def compression(self) -> float:
        """The gain's magnitude at `peak`, over the highest that it has at any input."""
        gain = np.abs(self.gain(np.linspace(0, self.peak, 129)))
        return float(gain[-1] / gain.max())

    def saturation(self) -> float:
        """The input at which the output has all but stopped rising, or else `peak`."""
        size = np.linspace(0, self.peak, 1025)
        gain = np.abs(self.gain(size))
        highest = np.maximum.accumulate(gain)
        slope = np.gradient(size * gain, size)
        flat = (slope < SATURATED_SLOPE * highest) & (gain < 0.95 * highest)
        return float(size[flat.argmax()]) if flat.any() else self.peak

    def output_knots(self) -> Array:
        """The output magnitudes at the knots, which is where the inverse needs its own."""
        return np.abs(self(self.peak * np.array(self.knots)))


def normalised(coefficients: Array, peak: float, knots: tuple[float, ...] = ()) -> Curve:
    """The curve with these coefficients, scaled to unit small-signal gain."""
    curve = Curve(coefficients, peak, knots)
    return replace(curve, coefficients=coefficients / curve.gain(np.zeros(())))


def fit_curve(
    x: Array,
    y: Array,
    nuisance: Array | None = None,
    most: int = gmp.SPLINE_DEGREE + 1,
    knots: Sequence[float] = KNOTS,
    cyclic: bool = False,
) -> Curve:
    """Fit y = x · g(|x|) by least squares, with the terms chosen by cross-validation.

    The most useful of `knots` is added for as long as that lowers the held-out error. Then the
    fewest polynomial terms that come near the best error win, of `most`. So an amplifier that
    only compresses gets a polynomial, and one whose gain first rises gets knots where it does.

    x, y: (N,). nuisance: (N, K) orthonormal columns that are fitted too, and then discarded.
    cyclic: x is one period of a band-limited waveform. Distortion beyond half the sample rate
        folds back into g(|x[n]|), but need not reach y so, and expecting it there would flatten
        the curve's sharp features. So the terms are also tried without it, and the better fit wins.
    """
    x = np.asarray(x, complex)
    peak = float(np.abs(x).max())
    v = _resampled(x, 2 * len(x)) if cyclic else x
    fine = v * gmp.spline_envelopes(np.abs(v) / peak, most, knots)
    found = []
    for rows in (fine[:, ::2], _resampled(fine, len(x))) if cyclic else (fine,):
        data = np.vstack([rows, y])
        if nuisance is not None:
            data -= data @ nuisance.conj() @ nuisance.T
        found.append((*_select(NormalEquations.folds(data[:-1], data[-1]), most), data))
    _, terms, data = min(found, key=lambda each: each[0])
    coefficients = np.linalg.lstsq(data[terms].T, data[-1])[0]
    return normalised(coefficients, peak, tuple(knots[k - most] for k in terms if k >= most))


def _resampled(x: Array, length: int) -> Array:
    """(…, length) cyclic signals at another rate, without what does not fit in it."""
    bins = signed_bins(min(length, x.shape[-1]))
    spectra = np.zeros((*x.shape[:-1], length), complex)
    spectra[..., bins] = fft.fft(x, norm="forward")[..., bins]
    return fft.ifft(spectra, norm="forward")


def _select(folds: list[NormalEquations], polynomials: int) -> tuple[float, list[int]]:
    """The held-out error, and the terms to keep: the first few `polynomials`, and some knots."""
    total = sum(folds[1:], folds[0])
    training, worth = [total - fold for fold in folds], 1 + _BY_CHANCE / total.count

    def held_out(knots: list[int]) -> Array:
        """The error with these knots, for each number of polynomial terms."""
        terms = np.array([*knots, *range(polynomials)])
        pairs = zip(training, folds, strict=True)
        errors = sum(fold[terms].residual(rest[terms].nested(_RIDGE)) for rest, fold in pairs)
        return np.asarray(errors)[len(knots) :] + _RIDGE * total.energy

    def misfit(knot: int) -> float:
        equations = total[np.array([*range(polynomials), *chosen, knot])]
        return float(equations.residual(equations.solve(_RIDGE)))

    chosen: list[int] = []
    errors = held_out(chosen)
    while spare := [k for k in range(polynomials, len(total.cross)) if k not in chosen]:
        more = [*chosen, min(spare, key=misfit)]
        if worth * (trial := held_out(more)).min() > errors.min():
            break
        chosen, errors = more, trial
    count = int(np.argmax(errors <= worth * errors.min())) + 1
    return float(errors[count - 1]), [*range(count), *sorted(chosen)]


def invert(curve: Curve, headroom_db: float, size: int) -> Predistorter:
    """The LUT that makes the curve linear with unit gain.

    Only the rising part is inverted. The chain is linear up to `headroom_db` below the highest
    output on that part, and a parabola joins the two levels, so overdrive saturates smoothly.
    That knee is ours. `size` is the number of entries.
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
