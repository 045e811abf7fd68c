"""The links between antennas, from a distance law or a Touchstone file, and those to the users.

The time-varying multipath is one reciprocal echo on each link, with its own delay and Doppler
shift. This model is ours.
"""

import copy
from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Self

import numpy as np
from numpy.polynomial import legendre

from testbed.base.arrays import Array, amplitude
from testbed.config import Config, Fault
from testbed.config.users import User
from testbed.dsp.steering import steering
from testbed.sim.dispersion import retuned
from testbed.sim.signals import level, turn
from testbed.touchstone import Scattering

SELF_COUPLING_DB = -22.0
_MULTIPATH_DELAY_S = (20e-9, 100e-9)
SCATTERERS = 12
DELAY_SPREAD_S = 30e-9  # the mean excess delay of an office
_USERS_DELAY_S = 400e-9  # longer than any scattered path that matters
_CLOSEST = 0.05  # in wavelengths; coupling grows no further within it
_TOLERANCE = 1e-5  # of a series' last term, against the strongest link


class PlaneWaves:
    """h[m](f) = Σ_p g_p exp(2πj (place_m · direction_p − f τ_p)), the same in both directions.

    This is a Rician channel, with parameters of our own. Path 0 is the direct one.
    """

    def __init__(
        self,
        azimuth_deg: float,
        elevation_deg: float,
        scatter_db: float,
        gain_db: float,
        rng: np.random.Generator,
    ) -> None:
        self._azimuths_deg = np.r_[azimuth_deg, rng.uniform(-180, 180, SCATTERERS)]
        self._elevations_deg = np.r_[elevation_deg, rng.uniform(-40, 40, SCATTERERS)]
        scattered = rng.standard_normal(2 * SCATTERERS).view(complex)
        scattered *= level(scatter_db) / np.linalg.norm(scattered)
        gains = np.r_[np.exp(2j * np.pi * rng.random()), scattered]
        self._gains = gains * (amplitude(gain_db) / np.linalg.norm(gains))
        self._delays_s = np.r_[0, rng.exponential(DELAY_SPREAD_S, SCATTERERS)]

    def response(self, places: Array, offsets_hz: Array) -> Array:
        """(M, F) at (M, 3) places in wavelengths, and at offsets from the configured carrier."""
        paths = self._gains * steering(places, self._azimuths_deg, self._elevations_deg)
        used = self._gains != 0
        return np.asarray(
            paths[:, used] @ np.exp(-2j * np.pi * np.outer(self._delays_s[used], offsets_hz))
        )


def _user_channel(user: User, rng: np.random.Generator) -> PlaneWaves:
    """A user with no `azimuth_deg` stands somewhere within ±60°."""
    anywhere = rng.uniform(-60, 60)
    azimuth_deg = anywhere if user.azimuth_deg is None else user.azimuth_deg
    return PlaneWaves(azimuth_deg, user.elevation_deg, user.scatter_db, user.link_db, rng)


def _distances(to: Array, start: Array) -> Array:
    """(len(to), len(start)) between two sets of places."""
    x, y, z = (to[:, None, axis] - start[:, axis] for axis in range(3))
    return np.asarray(np.hypot(np.hypot(x, y), z))


class Coupling:
    """h[rx, tx](f, t). The distance law and its parameters are ours; the paper gives none.

    The users' antennas follow the array's.

    places: (M, 3) where the array's TX antennas stand, in wavelengths.
    """

    def __init__(self, config: Config, rng: np.random.Generator) -> None:
        sim, count = config.sim, config.antennas
        self._carrier_hz, self._count = config.rf.carrier_hz, count
        self._sim, self._shift_hz = sim, 0.0
        self._file = (
            Scattering(sim.coupling_file, count, self._carrier_hz) if sim.coupling_file else None
        )
        geometry = sim.geometry(config.geometry, count)
        self.places = geometry.places(count, self._carrier_hz)
        apart = _distances(self.places, self.places)
        pitch = apart[apart > 0].min() if apart.any() else 0.5  # of the nearest neighbours
        # A separate RX antenna stands in the middle of the square beside its TX antenna.
        self._aside = np.array([0.5, 0.5, 0]) * pitch * sim.separate_antennas
        apart = _distances(self.rx_places, self.places)
        steps, self._delay_s = apart / pitch, apart / self._carrier_hz
        loss_db = 10 * sim.coupling_exponent * np.log10(np.maximum(steps, 1))
        level_db = np.where(steps > 0, sim.neighbour_coupling_db - loss_db, SELF_COUPLING_DB)
        first = count + np.cumsum([0, *(user.size for user in config.user)])
        self._size, others = int(first[-1]), np.random.default_rng([sim.seed, 4])
        self._users = {
            int(first[k]): _user_channel(user, np.random.default_rng([sim.seed, 11, k]))
            for k, user in enumerate(config.user)
        }

        def draw(low: float, high: float, size: int = count, mutual: bool = True) -> Array:
            shape = (size, size)
            values = others.uniform(low, high, shape) if size > count else np.empty(shape)
            values[:count, :count] = rng.uniform(low, high, (count, count))
            mutual &= not sim.separate_antennas
            return np.triu(values) + np.triu(values, 1).T if mutual else values

        size_db = level_db + draw(-1.5, 1.5)
        cable = float(amplitude(-sim.cable_loss_db))
        phases = turn(draw(0, 1))
        if self._file:  # a file knows nothing of a second antenna, so its links get new phases
            self._gain = cable * (phases if sim.separate_antennas else np.ones_like(phases))
        else:
            self._gain = (cable * amplitude(size_db) * phases).astype(np.complex64)
        echo, self._echo_s = turn(draw(0, 1)), draw(1, 4) / config.rf.sample_rate_hz
        self._echo = None if sim.coupling_echo_db is None else level(sim.coupling_echo_db) * echo
        self._multipath = level(sim.room_db) * turn(draw(0, 1, self._size))
        self._multipath_s = draw(*_MULTIPATH_DELAY_S, self._size).astype(np.float32)
        self._multipath_hz = draw(-1, 1, self._size) * sim.room_doppler_hz
        self.leakage = level(sim.board_leakage_db) * turn(draw(0, 1, self._size, mutual=False))
        echoes = np.random.default_rng([sim.seed, 12]).random(count)
        self._reflection = level(sim.reflection_db) * turn(echoes)
        self._series = lru_cache(maxsize=2)(self._expand)

    def at(self, shift_hz: float, moves: Sequence[Fault]) -> Self:
        """The links at a carrier so far from the configured one, once antennas have been moved."""
        new, sim, count = copy.copy(self), self._sim, self._count
        new.places = self.places.copy()
        for move in moves:
            if (antenna := move.antenna or 0) < count:
                new.places[antenna] += move.displacement_wavelengths
        before, after = (_distances(each.rx_places, each.places) for each in (self, new))
        scale = 1 + shift_hz / self._carrier_hz
        new.places, new._aside = new.places * scale, self._aside * scale
        new._shift_hz, new._delay_s = shift_hz, after / self._carrier_hz

        rng = np.random.default_rng([sim.seed, 23])
        draws = rng.random((count, count, 2))
        if not sim.separate_antennas:
            draws = (draws + draws.swapaxes(0, 1)) % 1
        after = after * scale
        if self._file:  # it holds what the carrier does to the antennas as they stood
            before = before * scale
        else:
            new._gain = self._gain * retuned(draws, shift_hz, 1.0)
        nearer = np.maximum(before, _CLOSEST) / np.maximum(after, _CLOSEST)
        change = nearer ** (sim.coupling_exponent / 2) * turn(before - after)
        new._gain = (new._gain * change).astype(np.complex64)

        draws = rng.random((self._size, 3, 2)).swapaxes(0, 1)
        new._reflection = self._reflection * retuned(draws[0, :count], shift_hz, 2.0, (0, 4e-9))
        inwards, outwards = retuned(draws[1:], shift_hz, 1.0, (0, 1e-9))
        new.leakage = self.leakage * inwards[:, None] * outwards
        new._multipath = self._multipath * turn(-self._multipath_s.astype(float) * shift_hz)
        new._series = lru_cache(maxsize=2)(new._expand)
        return new

    @property
    def rx_places(self) -> Array:
        """(M, 3) where the array's RX antennas stand, in wavelengths."""
        return np.asarray(self.places + self._aside)

    def from_outside(self, paths: PlaneWaves, rx: Array, hertz: Array) -> Array:
        """(rx, F) an outside source's links at radio frequencies. Users stand at the origin."""
        places = self.rx_places.take(rx, axis=0, mode="clip") * (rx < self._count)[:, None]
        return paths.response(places, hertz - self._carrier_hz)

    def response(self, rx: Array, tx: int | Array, offsets_hz: Array, time_s: float = 0.0) -> Array:
        """(links…, F) at offsets from the carrier; `rx` and `tx` broadcast against each other."""
        rx, tx = np.broadcast_arrays(rx, tx)
        shape, rx, tx = (*rx.shape, len(offsets_hz)), rx.ravel(), tx.ravel()
        cycles = (
            self._multipath_hz[rx, tx, None] * time_s - self._multipath_s[rx, tx, None] * offsets_hz
        )
        multipath = self._multipath[rx, tx, None] * turn(cycles)
        return np.asarray(self._fixed(rx, tx, offsets_hz) + multipath).reshape(shape)

    def terms(self, rate_hz: float) -> int:
        """The length K of `series`."""
        return max(*map(len, self._series(rate_hz)))

    def series(self, rx: Array, tx: Array, rate_hz: float, time_s: float) -> Array:
        """(K, rx, tx) Legendre coefficients in 2 f / rate_hz, to 100 dB below the best link."""
        fixed, multipath = self._series(rate_hz)
        links = rx[:, None] * self._size + tx
        terms = np.zeros((self.terms(rate_hz), *links.shape), np.complex64)
        terms[: len(fixed)] = fixed.take(links, axis=1)
        if len(multipath):
            terms[: len(multipath)] += multipath.take(links, axis=1) * turn(
                self._multipath_hz.take(links) * time_s
            )
        return terms

    def _fixed(self, rx: Array, tx: Array, offsets_hz: Array) -> Array:
        """(links, F) without the time-varying multipath."""
        out = np.zeros((len(rx), len(offsets_hz)), np.complex64)
        within = np.maximum(rx, tx) < self._count
        links, shifted_hz = (rx[within], tx[within], None), offsets_hz + self._shift_hz
        if self._file:
            at = [self._file.at(self._carrier_hz + offset)[links[:2]] for offset in shifted_hz]
            h = self._gain[links] * np.transpose(at)
        else:
            h = self._gain[links] * turn(-self._delay_s[links] * offsets_hz)
        if self._echo is not None:
            h *= 1 + self._echo[links] * turn(-self._echo_s[links] * shifted_hz)
        out[within] = h + self._reflection[links[0], None] * (links[0] == links[1])[:, None]
        for place, channel in self._users.items():
            antennas = np.minimum(rx, tx)
            own = (np.maximum(rx, tx) == place) & (antennas < self._count)
            out[own] = channel.response(self.places[antennas[own]], shifted_hz)
        return out

    def _expand(self, rate_hz: float) -> tuple[Array, Array]:
        longest_s = max(
            self._delay_s.max() + (0 if self._echo is None else self._echo_s.max()),
            _USERS_DELAY_S * bool(self._users),
            3 / rate_hz * bool(self._file),  # a file's delays are not known
        )
        rx, tx = np.divmod(np.arange(self._size**2), self._size)
        fixed = _legendre(lambda hertz: self._fixed(rx, tx, np.array([hertz])), rate_hz, longest_s)
        multipath = fixed[:0]
        if self._multipath[0, 0]:
            multipath = _legendre(
                lambda hertz: self._multipath * turn(-self._multipath_s * hertz),
                rate_hz,
                _MULTIPATH_DELAY_S[1],
            )
        least = _TOLERANCE * np.abs(fixed[0]).max()
        return _trimmed(fixed, least), _trimmed(multipath, least)


def _legendre(response: Callable[[float], Array], rate_hz: float, longest_s: float) -> Array:
    """(K, links) from the response at Gauss's nodes."""
    angle = np.pi * rate_hz * longest_s
    nodes, weights = legendre.leggauss(int(angle + 6 * angle ** (1 / 3)) + 2)
    orders = np.arange(len(nodes))[:, None]
    projection = legendre.legvander(nodes, len(nodes) - 1).T * weights * (orders + 0.5)
    values = np.array([response(float(node) * rate_hz / 2).ravel() for node in nodes])
    return np.asarray(projection.astype(np.float32) @ values.view(np.float32)).view(np.complex64)


def _trimmed(terms: Array, least: float) -> Array:
    count = max((k + 1 for k, term in enumerate(terms) if np.abs(term).max() > least), default=0)
    return terms[:count].copy()
