"""Fits plane waves to the signal subspace of an array of any shape.

The criterion is weighted subspace fitting, from Viberg, Ottersten and Kailath, "Detection and
estimation in sensor arrays using weighted subspace fitting" (1991), which also holds for coherent
sources. Its minimum is sought on a grid by the alternating projection of Ziskind and Wax, "Maximum
likelihood localization of multiple sources by alternating projection" (1988), and then refined.
The weights and the errors count the receivers' uncertain gains as well as noise.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from testbed.base.arrays import Array, db, power
from testbed.dsp.covariance import Signals
from testbed.dsp.sky import Sky, wrapped
from testbed.dsp.steering import steering

VAGUE_DEG = 20.0  # a standard error at which a bearing says little
_CANCELLED = 100.0  # waves with so many times the power that was received are an artefact
_UNASKED = 3  # so many more waves than were asked for are fitted, so that they bias no bearing
_LEAST_ECHO = 10**-2.6  # a smaller misfit is put down to the receivers' gains, not to another wave
_FAINT_ECHO = 0.01  # of the strongest wave; gains that are a few degrees off feign fainter ones
_CHANCE_ASKED, _CHANCE_UNASKED = 1e-2, 1e-5  # that errors in the gains pass for a coherent wave
_AS_GOOD = 16.0  # a fit that is worse by fewer variances than this cannot be ruled out
_LOBES = 8  # that are tried for each wave
_SHARED = 1.25  # on variances, because receivers on one chip or board share their errors


@dataclass(frozen=True, eq=False)
class Waves:
    """K plane waves, strongest first. Angles are in degrees, with azimuth ahead of elevation.

    angles, errors: (2, K) bearings and their standard errors.
    powers: (K,) at an antenna whose gain is 1.
    aliases: for each, the (2, A) other bearings that fit as well.
    misfit, expected: the share of the signals' power that the waves leave unexplained, and the
        share that the known errors would.
    azimuths, spectrum_db: the MUSIC spectrum, whose peak is 0.
    """

    angles: Array
    errors: Array
    powers: Array
    aliases: list[Array]
    misfit: float
    expected: float
    azimuths: Array
    spectrum_db: Array


def find_waves(
    signals: Signals, sky: Sky, gain: Array, gain_variance: Array, phase_variance: Array, asked: int
) -> Waves:
    """The waves that make up the signals: as many as there are, which may not be as `asked`.

    gain: (M,) each receiver's complex gain.
    gain_variance, phase_variance: (M,) of the real and the imaginary part of its logarithm.
    """
    most = min(asked + _UNASKED, len(gain) - 1)
    while True:
        fit = _Fit(signals, sky, gain, gain_variance, phase_variance, most)
        points = fit.search(asked)
        if len(points) == 1 or fit.parts(points):
            break
        most = len(points) - 1
    aliases = []
    for k in range(len(points)):
        points, others = fit.choose_lobe(points, k)
        aliases.append(sky.angles(others))
    powers = fit.powers(points)
    order, bearings = np.argsort(-powers), sky.angles(points)
    return Waves(
        bearings[:, order],
        fit.errors(points)[:, order],
        powers[order],
        [aliases[k] for k in order],
        fit.misfit(points),
        fit.expected(points) / fit.energy,
        *fit.music(points),
    )


class _Fit:
    """The weighted subspace `target`, (M, D), and how well the waves from some points span it."""

    def __init__(
        self,
        signals: Signals,
        sky: Sky,
        gain: Array,
        gain_variance: Array,
        phase_variance: Array,
        most: int,
    ) -> None:
        self.signals, self.sky, self.most = signals, sky, most
        self.gain_variance, self.phase_variance = gain_variance, phase_variance
        vectors, powers = signals.vectors[:, :most], signals.powers[:most]
        # Without the gains, each antenna is weighted by how well it knows the signals.
        undo = np.sqrt(signals.noise) / gain
        self.systematic = gain_variance + phase_variance + signals.wander_variance
        noise = signals.noise_variance[0] * np.abs(undo) ** 2
        levels = power(undo[:, None] * vectors)  # a gain's error matters less where waves cancel
        self.taper = (self.systematic * (levels + levels.mean() / 5) + noise) ** -0.5
        self.taper /= np.sqrt(np.mean(self.taper**2))
        rows = undo * self.taper
        self.amplitudes = rows[:, None] * vectors * np.sqrt(powers)
        # What the receivers scatter of the strongest signal disturbs the weaker ones as noise does.
        leak = (signals.smear * powers[0] / powers) ** 2 * (np.arange(len(powers)) > 0)
        random = signals.noise_variance[:most] + leak / len(gain)
        columns = (random + np.median(self.systematic) / len(gain)) ** -0.5
        self.scale = np.outer(rows, columns) / np.sqrt(np.mean(np.abs(rows) ** 2))
        self.target, self.random = self.scale * vectors, np.abs(self.scale) ** 2 * random
        self.energy, self.grid = float(np.sum(np.abs(self.target) ** 2)), sky.grid()
        pieces = np.array_split(self.grid, len(self.grid) // 4096 + 1)
        self._on_grid = np.hstack([self.responses(each).astype(np.complex64) for each in pieces])

    def search(self, asked: int) -> Array:
        """A wave for each eigenvector, and then as many coherent ones as the misfit calls for."""
        points = self.grid[:0]
        for _ in range(self.target.shape[1]):
            points = np.vstack([points, self.grid[self.scores(points).argmax()]])
        points = fewer = self.settle(points)
        # Of three coherent waves, the second need not help much until the third is there too.
        while len(fewer) < self.most and (more := self._with_another(fewer)) is not None:
            if self._is_real(fewer, more, len(more) <= asked):
                points = more
            fewer = more
        return points

    def parts(self, points: Array) -> bool:
        """Whether the geometry fixes these waves. A 2 × 2 grid does not fix two at one elevation.

        Such a fit either leaves its waves free to move, or merges them into a pair that cancels.
        """
        received = power(self.amplitudes.T / self.taper).sum()
        cancel = self.powers(points).sum() > _CANCELLED * received
        return not cancel and np.count_nonzero(self.errors(points)[0] > VAGUE_DEG) < 2

    def powers(self, points: Array) -> Array:
        waves = np.linalg.pinv(self.responses(points)) @ self.amplitudes
        return np.asarray(np.sum(np.abs(waves) ** 2, axis=1))

    def responses(self, points: Array) -> Array:
        return np.asarray(self.taper[:, None] * self.sky.steering(points))

    def _basis(self, points: Array) -> Array:
        return np.asarray(np.linalg.qr(self.responses(points))[0])

    def cost(self, points: Array) -> float:
        """The energy of the target that these waves cannot explain."""
        return float(np.sum(np.abs(_outside(self._basis(points), self.target)) ** 2))

    def scores(self, fixed: Array) -> Array:
        """By how much a wave from each point of the grid would lower the cost of the `fixed`."""
        basis = self._basis(fixed)
        both = np.hstack([basis, _outside(basis, self.target)]).conj().T.astype(np.complex64)
        squares = np.abs(both @ self._on_grid) ** 2
        left = len(basis) - squares[: len(fixed)].sum(axis=0)
        return np.asarray(squares[len(fixed) :].sum(axis=0) / np.maximum(left, 1e-3 * len(basis)))

    def _linearised(self, points: Array) -> tuple[Array, Array]:
        """(K P, M, D) G such that an error E in the target moves the points by Re Σ G* E.

        Also the residual. The Jacobian is that of Kaufman, "A variable projection method for
        solving separable nonlinear least squares problems" (1975).
        """
        responses, basis = self.responses(points), self._basis(points)
        waves = np.linalg.pinv(responses) @ self.target
        turns = 1j * self.sky.slopes(points) * responses.T[:, None]
        turns = turns - turns @ basis.conj() @ basis.T
        jacobian = (turns[..., None] * waves[:, None, None]).reshape(points.size, -1)
        normal = (jacobian.conj() @ jacobian.T).real
        normal += (1e-12 * normal.trace() + 1e-30) * np.eye(points.size)
        gains = np.linalg.solve(normal, jacobian).reshape(-1, *self.target.shape)
        return gains, _outside(basis, self.target)

    def refine(self, points: Array) -> Array:
        """The nearest minimum, by Gauss-Newton steps that are halved until they descend."""
        cost = self.cost(points)
        for _ in range(40):
            gains, residual = self._linearised(points)
            step = np.tensordot(gains.conj(), residual, 2).real.reshape(points.shape)
            step *= min(1, self.sky.beam / 3 / (np.abs(step).max() + 1e-30))
            for _ in range(8):
                if (lower := self.cost(points + step)) < cost:
                    break
                step /= 2
            else:
                break
            points, gained, cost = points + step, cost - lower, lower
            if gained < 1e-4:
                break
        return points

    def settle(self, points: Array) -> Array:
        """Refine, and move one wave at a time to the best place on the grid, while that helps."""
        points = self.sky.visible(self.refine(points))
        for _ in range(6 if len(points) > 1 else 0):
            moved = points.copy()
            for k in range(len(points)):
                best = self.grid[self.scores(np.delete(moved, k, axis=0)).argmax()]
                moved[k] = best
            moved = self.sky.visible(self.refine(moved))
            if self.cost(moved) > 0.99 * self.cost(points):
                break
            points = moved
        return points

    def _freedom(self, waves: int) -> tuple[int, int]:
        """The real numbers in the residual, before and after the points are fitted."""
        antennas, signals = self.target.shape
        before = 2 * signals * (antennas - waves)
        return before, before - waves * self.grid.shape[1]

    def _left(self, points: Array, variances: Array) -> float:
        """The mean cost that errors of these (M, D) variances in the target leave."""
        before, after = self._freedom(len(points))
        outside = 1 - np.sum(np.abs(self._basis(points)) ** 2, axis=1)
        return float(outside @ variances.sum(axis=1)) * max(after, 0.5) / before

    def expected(self, points: Array) -> float:
        """The mean cost of the true waves, from the errors that are known."""
        from_gains = self.systematic[:, None] * np.abs(self.target) ** 2
        return self._left(points, self.random + from_gains)

    def _unit(self, points: Array) -> float:
        """The variance of each real number in the residual."""
        after = max(self._freedom(len(points))[1], 0.5)
        return max(self.cost(points), self.expected(points)) / after

    def misfit(self, points: Array) -> float:
        """The cost as a share of the target's energy."""
        return self.cost(points) / self.energy

    def _with_another(self, points: Array) -> Array | None:
        """The best fit with one wave more, or None if there is no call for it, or no room."""
        if self._freedom(len(points) + 1)[1] < 1 or self.misfit(points) < _LEAST_ECHO:
            return None
        if self.cost(points) < 4 * self.expected(points):
            return None
        # The last wave may be in a sidelobe of two, so it is tried in its other lobes too.
        firsts = [points, *(np.vstack([points[:-1], p]) for p in self._lobes(points[:-1], 0.2))]
        starts = [np.vstack([each, self.grid[self.scores(each).argmax()]]) for each in firsts]
        for k in range(min(len(points), _LOBES)):  # One wave may stand between two close ones.
            for step in self.sky.beam / 4 * np.eye(points.shape[1]):
                starts.append(np.vstack([np.delete(points, k, 0), points[k] + [-step, step]]))
        return self.settle(min((self.sky.visible(self.refine(s)) for s in starts), key=self.cost))

    def _is_real(self, fewer: Array, more: Array, is_asked: bool) -> bool:
        """Whether one wave more explains more of the misfit than chance would, by an F test."""
        freedom = self._freedom(len(more))[1]
        added = self._freedom(len(fewer))[1] - freedom
        ratio = (self.cost(fewer) - self.cost(more)) / added / self._unit(more)
        chance = special.fdtrc(added, freedom, max(ratio, 0))
        if not is_asked:
            return bool(chance < _CHANCE_UNASKED)
        explained = self.cost(more) < 3 * self.expected(more) and ratio > _AS_GOOD
        faint = [np.sum(p < _FAINT_ECHO * p.max()) for p in map(self.powers, (fewer, more))]
        return bool((explained or chance < _CHANCE_ASKED) and faint[1] <= faint[0])

    def _lobes(self, fixed: Array, share: float) -> list[Array]:
        """Points, half a beam apart, at which a wave scores at least this share of the best."""
        scores = self.scores(fixed)
        high = scores > share * scores.max()
        nearness = self.sky.known @ self.sky.directions(self.grid[high])
        left = self.grid[high][np.argsort(-scores[high] / scores.max() - 0.1 * nearness)]
        lobes: list[Array] = []
        while len(left) and len(lobes) < _LOBES:
            lobes.append(left[0])
            left = left[self.sky.apart(left, left[0]) > self.sky.beam / 2]
        return lobes

    def choose_lobe(self, points: Array, k: int) -> tuple[Array, Array]:
        """The points with wave k in its best lobe, and the other lobes that fit as well.

        Of lobes that fit equally, the one nearest to the known direction is taken.
        """
        sky, lobes = self.sky, [points]
        for start in self._lobes(np.delete(points, k, axis=0), 0.7):
            if sky.apart(points[[k]], start)[0] < sky.beam / 2:
                continue
            moved = points.copy()
            moved[k] = start
            moved = sky.visible(self.refine(moved))
            taken = np.vstack([points, *(lobe[k] for lobe in lobes)])
            if sky.apart(taken, moved[k]).min() > sky.beam / 4:
                lobes.append(moved)
        costs = np.array([self.cost(lobe) for lobe in lobes])
        excess = (costs - costs.min()) / self._unit(lobes[costs.argmin()])
        places = np.array([lobe[k] for lobe in lobes])
        best = int(np.argmin(excess - 0.1 * sky.known @ sky.directions(places)))
        return lobes[best], places[(excess < _AS_GOOD) & (np.arange(len(lobes)) != best)]

    def errors(self, points: Array) -> Array:
        """(2, K) the standard errors of the azimuths and the elevations, in degrees."""
        gains, _ = self._linearised(points)
        by_gain = np.sum(gains.conj() * self.target, axis=2)
        # A misfit beyond the known errors may be all in phase, as a wrong geometry's is, or half
        # of it in gain, which moves close coherent waves. Both are counted.
        excess = max(self.cost(points) - self.expected(points), 0)
        unknown = excess / self._left(points, np.abs(self.target) ** 2)
        powers = self.signals.powers
        unknown += powers[self.most :].sum() / powers[0]  # of signals that no wave was fitted to
        fixed = np.hstack([
            by_gain.real * np.sqrt(self.gain_variance + unknown / 2),
            by_gain.imag * np.sqrt(self.phase_variance + unknown),
        ])  # fmt: skip
        noise = (gains * np.sqrt(self.random / 2)).reshape(len(gains), -1)
        wander = by_gain.imag * np.sqrt(self.signals.wander_variance)
        modelled = np.hstack([noise.real, noise.imag, wander])
        each = self.scale * self.signals.by_capture[:, :, : self.target.shape[1]]
        seen = self.signals.scatter(np.tensordot(each, gains.conj(), ([1, 2], [1, 2])).real).T
        errors = []
        for k, own in enumerate(np.arange(points.size).reshape(points.shape)):
            random = max(modelled[own], seen[own], key=np.linalg.norm)
            covariance = _SHARED * fixed[own] @ fixed[own].T + random @ random.T
            errors.append(_angle_errors(self.sky, points[k], covariance))
        return np.transpose(errors)

    def music(self, points: Array) -> tuple[Array, Array]:
        """Azimuths, and the highest that the spectrum is at any of the waves' elevations, in dB.

        See Schmidt, "Multiple emitter location and signal parameter estimation" (1986). Coherent
        waves share an eigenvector, so their fitted responses complete the signal subspace.
        """
        basis = np.linalg.qr(self.target)[0]
        missing = np.linalg.svd(_outside(basis, self.responses(points)), full_matrices=False)[0]
        basis = np.hstack([basis, missing[:, : len(points) - basis.shape[1]]])
        azimuths, nearest = self.sky.azimuths(), np.inf
        for elevation in np.unique(self.sky.angles(points)[1].round(1)):
            responses = self.taper[:, None] * steering(self.sky.places, azimuths, elevation)
            nearest = np.minimum(nearest, np.mean(np.abs(_outside(basis, responses)) ** 2, axis=0))
        # Nulls that are deeper than the errors allow are luck, and would make peaks unequal.
        distance = nearest + np.median(self.systematic)
        return azimuths, db(distance.min() / distance)


def _outside(basis: Array, x: Array) -> Array:
    """The part of the columns of x that the orthonormal `basis` does not span."""
    return np.asarray(x - basis @ (basis.conj().T @ x))


def _angle_errors(sky: Sky, point: Array, covariance: Array) -> Array:
    """(2,) the rms change of the angles for a normal error in the point, by quadrature.

    A derivative would not do: it is infinite at end-fire.
    """
    ticks = special.ndtri((np.arange(32) + 0.5) / 32)
    nodes = np.stack(np.meshgrid(*[ticks / ticks.std()] * len(point)), -1).reshape(-1, len(point))
    variances, axes = np.linalg.eigh(covariance)
    around = point + nodes * np.sqrt(np.abs(variances)) @ axes.T
    return np.asarray(
        np.sqrt(np.mean(wrapped(sky.angles(around) - sky.angles(point[None])) ** 2, 1))
    )
