"""Finds the waves that reach each amplifier from its neighbours, by how it mixes them.

Model, as in `calibration.neighbours`: for its drive u and a wave e, an amplifier sends
f(u + e) − e, and e = Σₙ (gₙ + sₙ ν) ∗ vₙ over its neighbours' signals v, at the frequency ν. A
small change δ of e changes the output by A δ + B δ*, where A and B are the derivatives of f by
u and u*. These are the X-parameters of Verspecht and Root, "Polyharmonic distortion modeling"
(2006). They follow the envelope of u, so they fill the notches of `dsp.notched`, and Gauss-Newton
steps fit g and s to what is received there. That estimator is ours.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage, optimize, sparse

from testbed.base.arrays import Array, power
from testbed.dsp.metrics import channel_weights
from testbed.dsp.notched import Scene
from testbed.dsp.predistorter import Predistorter
from testbed.dsp.spurs import over_mean

SIGNIFICANT = 9.0  # an estimate's power over its variance; noise passes once in 8,000
_POINTS = 96  # in the table of an amplifier's gain
_STEPS = 6
_SETTLED = 1e-3  # the power of a step, over that of the waves, at which they have converged
_SMOOTH = 129  # bins over which the noise is taken to be level
_UNEXPLAINED_SIGMAS = 5.0
_PRODUCTS = 4  # kinds of product, at the least, among which a receiver's distortion is shared
_OWN_DISTORTION = 10 ** (
    -56 / 10
)  # the most third-order distortion that a good predistorter leaves


@dataclass(frozen=True, eq=False)
class Static:
    """The memoryless amplifier that a predistorter undoes, as complex `gains` at input `sizes`."""

    sizes: Array
    gains: Array

    @classmethod
    def undone_by(cls, lut: Predistorter) -> "Static":
        """Above its `limit` the output follows the knee of `invert`, and then its last slope."""
        wanted = lut.span * np.sqrt(np.linspace(0, 1, lut.tables.shape[1]))
        wanted[0] = 1e-6 * lut.span
        drive = wanted * lut.tables.sum(axis=0)
        knee = np.maximum(wanted - lut.limit, 0) ** 2 / max(2 * (lut.span - lut.limit), 1e-9)
        size, output = np.maximum.accumulate(np.abs(drive)), wanted - knee
        gain = output / np.where(drive == 0, 1, drive)
        top, sizes = size[-1], np.linspace(0, 2 * size[-1], 2 * _POINTS + 1)
        near = np.interp([0.9 * top, top], size, output)
        beyond = (near[1] + (sizes - top) * np.diff(near) / (0.1 * top)) / np.maximum(sizes, top)
        beyond = beyond * np.exp(1j * np.angle(gain[-1]))
        return cls(sizes, np.where(sizes > top, beyond, np.interp(sizes, size, gain)))

    def __call__(self, u: Array) -> Array:
        """The output for complex samples of any shape."""
        return u * self._at(self.gains, u)

    def derivatives(self, u: Array) -> tuple[Array, Array]:
        """A = ∂f/∂u and B = ∂f/∂u* at the samples u."""
        half = self.sizes * np.gradient(self.gains, self.sizes) / 2
        turned = u * u / (u.real**2 + u.imag**2 + np.float32(1e-20))
        return self._at(self.gains + half, u), self._at(half, u) * turned

    def _at(self, table: Array, u: Array) -> Array:
        place = np.minimum(np.abs(u) / np.float32(self.sizes[1]), np.float32(len(table) - 1.001))
        index, table = place.astype(np.int32), table.astype(np.complex64)
        return table[index] + (place - np.floor(place)) * np.diff(table)[index]


@dataclass(frozen=True, eq=False)
class Fit:
    """What one scene shows of S amplifiers.

    values, variances: (S, K, 2) the gain and the slope, per cycle a sample, of the wave from each
        neighbour. The variance is infinite for what was not measured.
    unexplained: (S, 2) the distortion that repeats and that the model leaves, over the signal: in
        all, and in the worse adjacent channel. It is 0 unless it stands out of the noise.
    """

    values: Array
    variances: Array
    unexplained: Array


def fit_waves(
    scene: Scene,
    amplifiers: Sequence[Static],
    near: Array,
    leaks: Array,
    kappa: Array,
    occupancy: float,
) -> Fit:
    """Fit the waves at every amplifier that the scene's receivers hear.

    The scene's signals are each antenna's wanted output v, its drive u, and the drive that it
    would have alone. near: (S, K) the places of each one's neighbours, or −1.
    leaks: (R, S) True where a drive leaks into a receiver past its amplifier.
    kappa: (R,) the compression that has been taken out of each capture.
    """
    values, variances = np.zeros((*near.shape, 2), complex), np.full((*near.shape, 2), np.inf)
    if np.count_nonzero(scene.shares) < 2 * _SMOOTH:
        return Fit(values, variances, np.zeros((len(near), 2)))
    (wanted, drive, alone), receivers = scene.signals, _Receivers(scene, leaks, kappa)
    near = np.where((scene.timed[near] == scene.timed[:, None]) & (near >= 0), near, -1)
    near[~scene.gains.any(axis=0)] = -1
    sloped = fft.ifft(fft.fft(wanted) * fft.fftfreq(wanted.shape[1]).astype(np.float32))
    sources, model, inputs = np.stack([wanted, sloped], axis=1), np.zeros_like(values), drive.copy()
    errors = np.zeros((len(near), len(scene.free)), np.complex64)
    changed = np.any(drive != alone, axis=1)
    for _ in range(_STEPS):
        for m in np.flatnonzero(changed).tolist():
            wave = np.einsum("kt,ktn->n", model[m].astype(np.complex64), sources[near[m]])
            inputs[m] = drive[m] + wave
            errors[m] = scene.spectrum(amplifiers[m](inputs[m]) - wave - amplifiers[m](alone[m]))
        left = receivers.left_by(errors)
        for m in np.flatnonzero((near >= 0).any(axis=1)).tolist():
            used, (a, b) = near[m] >= 0, amplifiers[m].derivatives(inputs[m])
            direct = scene.spectrum((a - a.mean()) * sources[near[m, used]])
            mirrored = scene.spectrum(b * sources[near[m, used]].conj())
            change, variance = _regress(direct, mirrored, left.seen[m])
            values[m, used], variances[m, used] = model[m, used] + change, variance * left.doubt[m]
        ratios = np.abs(values) ** 2 / variances
        new = values * (ratios > SIGNIFICANT / 2)
        new[ratios[..., 0].max(axis=1) < SIGNIFICANT] = 0
        moved = np.abs(new - model)[..., 0] ** 2
        if moved.sum() < _SETTLED * np.sum(np.abs(new[..., 0]) ** 2) + 1e-7 * len(near):
            break
        model, changed = new, moved.any(axis=1)
    signal = power(wanted)[:, None] + 1e-30
    return Fit(values, variances, receivers.unexplained(left, occupancy) / signal)


class _Left(NamedTuple):
    """What a model leaves of each amplifier's output, on the free bins.

    seen: (S, F). combiner: (S, R) the weights that gave it. kept: (R, F) False at spurs.
    doubt: (S,) by what factor receivers that compress add to the variance of what is fitted to it.
    """

    seen: Array
    combiner: sparse.csr_array
    kept: Array
    doubt: Array


class _Receivers:
    """A scene's captures on its free bins, and the distortion that is not the amplifiers'."""

    def __init__(self, scene: Scene, leaks: Array, kappa: Array) -> None:
        self._scene, self._kappa, self._links = scene, kappa, sparse.csr_array(scene.gains)
        envelope, alone = np.abs(scene.captures) ** 2, scene.spectrum(scene.signals[2])
        self._received, self._peak = scene.spectrum(scene.captures), envelope.max(axis=1)
        self._cubed = scene.spectrum(scene.captures * (envelope - 2 * envelope.mean(1)[:, None]))
        self._least = _OWN_DISTORTION * envelope.sum(axis=1)
        self._leaked = [_orthonormal(alone[leak]) for leak in leaks]

    def left_by(self, errors: Array) -> _Left:
        """What is left after the (S, F) distortion that a model gives the amplifiers."""
        rest = self._received - self._links @ errors
        for row, basis in zip(rest, self._leaked, strict=True):
            row -= basis.conj() @ row @ basis
        # A receiver that compresses mixes the signals too. A little of that may be an amplifier's.
        energy = np.vecdot(self._cubed, self._cubed).real + 1e-30
        found = np.vecdot(self._cubed, rest) / energy
        found *= np.abs(found) ** 2 * energy > self._least
        rest -= found[:, None] * self._cubed
        kept = ~over_mean(np.abs(rest) ** 2)
        rest *= kept
        # Its fifth order is left, and unlike noise does not average away.
        size = np.abs(self._kappa - found)
        noise = power(rest) + 1e-20
        flawed = noise + (size * (0.03 + 2 * size * self._peak)) ** 2 * energy / _PRODUCTS
        weights = self._scene.gains.conj().T / flawed
        weights /= np.maximum(np.einsum("sr,rs->s", weights, self._scene.gains).real, 1e-30)[
            :, None
        ]
        shares, combiner = np.abs(weights) ** 2, sparse.csr_array(weights.astype(np.complex64))
        return _Left(combiner @ rest, combiner, kept, shares @ flawed / (shares @ noise + 1e-300))

    def unexplained(self, left: _Left, occupancy: float) -> Array:
        """(S, 2) each amplifier's power beyond the noise, as in `Fit.unexplained`."""
        scene, found = self._scene, np.zeros((len(left.seen), 3))
        if scene.nulls is None:
            return found[:, :2]
        length = len(scene.shares)
        channels = np.vstack([np.ones(length), channel_weights(length, occupancy)[::2]])
        weights = (channels * scene.shares)[:, scene.free] / length
        floor = np.abs(left.combiner @ (scene.spectrum(scene.nulls) * left.kept)) ** 2
        excess = (np.abs(left.seen) ** 2 - floor) @ weights.T
        error = np.sqrt(floor**2 @ weights[0] ** 2) + 0.01 * floor @ weights[0]
        if (clear := np.flatnonzero(excess[:, 0] > _UNEXPLAINED_SIGMAS * error)).size:
            # Each amplifier's output also appears in the estimates of its neighbours'.
            mixing = np.abs((left.combiner @ self._links)[clear][:, clear].toarray()) ** 2
            own = optimize.nnls(mixing, excess[clear, 0])[0]
            found[clear] = excess[clear] * (own / excess[clear, 0])[:, None]
        return np.column_stack([found[:, 0], np.maximum(found[:, 1:], 0).max(axis=1)])


def _orthonormal(rows: Array) -> Array:
    """Orthonormal rows that span those given, less any that hold next to nothing."""
    if not len(rows):
        return rows
    _, sizes, basis = np.linalg.svd(rows / (np.linalg.norm(rows, axis=1)[:, None] + 1e-20), False)
    return np.asarray(basis[sizes > 1e-3])


def _regress(direct: Array, mirrored: Array, seen: Array) -> tuple[Array, Array]:
    """The (K, 2) z, and its variance, for which z · direct + z* · mirrored fits (F,) `seen`."""
    shape, count = direct.shape[:-1], direct[..., 0].size
    noise = ndimage.uniform_filter1d(np.abs(seen) ** 2, _SMOOTH, mode="wrap")
    scale = (noise + 1e-4 * noise.mean() + 1e-30) ** -0.5
    terms = np.vstack([direct + mirrored, 1j * (direct - mirrored)]).reshape(2 * count, -1) * scale
    real, target = np.ascontiguousarray(terms).view(np.float32), (seen * scale).view(np.float32)
    # No wave is as strong as its amplifier's own, which bounds those that nothing shows.
    covariance = np.linalg.inv((real @ real.T).astype(float) + np.eye(2 * count))
    found = covariance @ (real @ target)
    # What is left is not white, since much of it repeats. So this is the variance of White (1980).
    left = target - found.astype(np.float32) @ real
    spread = (covariance.astype(np.float32) @ real) ** 2 @ left**2 + (covariance**2).sum(axis=1)
    variance = spread.reshape(2, *shape).sum(axis=0)
    return (found[:count] + 1j * found[count:]).reshape(shape), variance
