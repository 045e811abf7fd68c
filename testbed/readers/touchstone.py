"""An array's coupling, from a Touchstone file."""

from pathlib import Path

import numpy as np

from testbed.base.arrays import Array, db
from testbed.base.errors import InputError
from testbed.base.numbers import beside
from testbed.readers.touchstone_file import read_touchstone

MAX_ASYMMETRY_DB = -20.0  # a network analyser's own errors stay well below this
MAX_MAGNITUDE = 1.2  # passive, with room for a poorly calibrated analyser


class Scattering:
    """S-parameters `[rx, tx]` at 50 Ω, interpolated between the file's frequencies and held beyond.

    Antennas are reciprocal, so a small difference between S_ij and S_ji is measurement error,
    and the two are averaged. A file with a large difference is refused.
    """

    def __init__(self, path: Path, antennas: int, carrier_hz: float) -> None:
        from scipy.interpolate import make_interp_spline

        self.frequencies_hz, s = read_touchstone(path, antennas)
        low, high = self.frequencies_hz[[0, -1]]
        if not 0.99 * low <= carrier_hz <= 1.01 * high:
            raise InputError(
                f"{path} covers {low / 1e6:g} to {high / 1e6:g} MHz, "
                f"but the carrier is {beside(carrier_hz / 1e6, low / 1e6, high / 1e6)} MHz"
            )
        _require_antennas(path, s[np.abs(self.frequencies_hz - carrier_hz).argmin()])
        # The matrices become the splines' coefficients in place, so they are never held twice.
        self._degree = min(len(s) - 1, 3)
        for tx in range(antennas):
            mean = (s[:, tx, tx:] + s[:, tx:, tx]) / 2
            spline = make_interp_spline(self.frequencies_hz, mean, k=self._degree)
            s[:, tx, tx:] = s[:, tx:, tx] = spline.c
        self._knots, self._coefficients = spline.t, s

    def column(self, tx: int, frequencies_hz: Array) -> Array:
        """(M, F): what each port receives from port `tx`."""
        from scipy.interpolate import BSpline

        coefficients = np.ascontiguousarray(self._coefficients[:, tx])
        spline = BSpline.construct_fast(self._knots, coefficients, self._degree)
        return spline(np.clip(frequencies_hz, *self.frequencies_hz[[0, -1]])).T

    def at(self, frequency_hz: float) -> Array:
        """(M, M) at one frequency."""
        point = np.array([frequency_hz])
        return np.hstack([self.column(tx, point) for tx in range(self._coefficients.shape[1])])


def _require_antennas(path: Path, s: Array) -> None:
    """Refuse a matrix that no array of antennas has."""
    if (largest := np.abs(s).max()) > MAX_MAGNITUDE:
        raise InputError(
            f"{path} has a gain of {db(largest**2):.1f} dB at the carrier, but antennas are "
            "passive; check that its # line gives the right one of DB, MA and RI"
        )
    coupling = np.linalg.norm(s - np.diag(np.diag(s)))
    if not coupling:
        raise InputError(f"{path} has no coupling between its ports at the carrier")
    if db((np.linalg.norm(s - s.T) / coupling) ** 2) > MAX_ASYMMETRY_DB:
        i, j = np.add(np.unravel_index(np.abs(s - s.T).argmax(), s.shape), 1)
        raise InputError(
            f"{path} is not reciprocal: S({i},{j}) and S({j},{i}) differ at the carrier; "
            "measure both directions, with no amplifier or isolator in the path"
        )
