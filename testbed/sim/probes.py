"""The judge's signals, and the figures that it takes from what the antennas send.

They share no code with `testbed.dsp`, which they judge.
"""

import numpy as np
from scipy import fft

from testbed.base.arrays import Array, amplitude, db, power

PAPR_DB = 9.0


def ofdm(
    rng: np.random.Generator, length: int = 8192, occupancy: float = 0.2, papr_db: float = PAPR_DB
) -> Array:
    """One cyclic QPSK symbol with DC empty and peak 1, drawn until its PAPR is within 0.1 dB."""
    tones = _tones(length, occupancy)
    while True:
        spectrum = np.zeros(length, complex)
        spectrum[tones] = 1j ** rng.integers(4, size=len(tones))
        x = fft.ifft(spectrum)
        x /= np.abs(x).max()
        if abs(db(power(x)) + papr_db) < 0.1:
            return x


def beams(
    rng: np.random.Generator, antennas: int, users: int, occupancy: float
) -> tuple[Array, Array]:
    """(antennas, users) weights W of random phase, and (users, N) cyclic OFDM streams s.

    The largest sample of W s is 1, and 9 dB above the mean power. Higher peaks are cancelled with
    pulses within the band, in the streams, so that every row stays a sum of them.
    """
    weights = np.exp(2j * np.pi * rng.random((antennas, users))) / users**0.5
    streams = np.array([ofdm(rng, occupancy=occupancy) for _ in range(users)])
    length = streams.shape[1]
    pulse = fft.ifft(np.isin(np.arange(length), _tones(length, occupancy) % length))
    limit = float(amplitude(PAPR_DB) * power(streams).mean() ** 0.5)
    while True:
        high = np.flatnonzero(np.abs(streams).sum(axis=0) > limit * users**0.5)
        x = weights @ streams[:, high]
        if np.abs(x).max(initial=0) <= 1.005 * limit:
            return weights, streams / np.abs(weights @ streams).max()
        row, column = np.unravel_index(np.abs(x).argmax(), x.shape)
        excess = x[row, column] * (1 - limit / abs(x[row, column])) / pulse[0]
        streams -= np.outer(excess * weights[row].conj(), np.roll(pulse, high[column]))


def _tones(length: int, occupancy: float) -> Array:
    edge = min(int(length * occupancy / 2), (length - 1) // 2)
    return np.r_[-edge:0, 1 : edge + 1]


class _Band:
    """Smooth responses at the tones of a signal: Legendre polynomials in frequency."""

    def __init__(self, length: int, occupancy: float) -> None:
        self.tones = _tones(length, occupancy)
        self.frequency = self.tones / length
        degree = round(8 + 40 * occupancy)  # follows ripple and delays of up to about 8 samples
        terms = np.polynomial.legendre.legvander(self.frequency / self.frequency[-1], degree)
        self._basis = np.linalg.qr(terms)[0]


class OwnSignals(_Band):
    """Fits each antenna's spectrum to its row of `x`, from `ofdm`, or all to its only row."""

    def __init__(self, x: Array, occupancy: float) -> None:
        super().__init__(x.shape[1], occupancy)
        self._sent = fft.fft(x)[:, self.tones]

    def response(self, spectra: Array, rows: Array, mirrored: bool = False) -> Array:
        """The smooth response of these antennas to their signals, or to the conjugates."""
        sent = self._sent[rows % len(self._sent)]
        ratio = spectra[:, self.tones] / (sent[:, ::-1].conj() if mirrored else sent)
        return np.asarray(ratio @ self._basis @ self._basis.T)

    def linear(self, spectra: Array, rows: Array) -> Array:
        """At the tones, the part of these antennas' spectra that is linear in their signals."""
        return np.asarray(self.response(spectra, rows) * self._sent[rows % len(self._sent)])


class UsersStreams(_Band):
    """Fits every antenna's spectrum to all of (users, N) streams, each by a smooth response."""

    def __init__(self, streams: Array, occupancy: float) -> None:
        super().__init__(streams.shape[1], occupancy)
        terms = fft.fft(streams).T[self.tones, :, None] * self._basis[:, None]
        span, sizes, _ = np.linalg.svd(terms.reshape(len(self.tones), -1), full_matrices=False)
        self._span = span[:, sizes > 1e-6 * sizes[0]]

    def linear(self, spectra: Array, rows: Array) -> Array:
        """At the tones, the part of these antennas' spectra that is linear in the streams."""
        return np.asarray(spectra[:, self.tones] @ self._span.conj() @ self._span.T)


def errors(
    fit: OwnSignals | UsersStreams, spectra: Array, rows: Array, strays: Array | None
) -> tuple[Array, Array]:
    """The distortion and the carrier of each spectrum, over the power of its linear part.

    strays: for each, the spectrum of one more signal, any multiple of which is no distortion.
    """
    rest, linear = spectra.astype(complex), fit.linear(spectra, rows)
    rest[:, fit.tones] -= linear
    if strays is not None:
        strays = strays.astype(complex)
        strays[:, fit.tones] -= fit.linear(strays, rows)
        share = np.vecdot(strays[:, 1:], rest[:, 1:]) / np.maximum(_energy(strays), 1e-300)
        rest -= share[:, None] * strays
    signal = np.maximum(_energy(linear), 1e-300)
    return _energy(rest[:, 1:]) / signal, _energy(rest[:, :1]) / signal


def _energy(rows: Array) -> Array:
    return np.asarray(np.vecdot(rows, rows).real)


def aclr_db(spectra: Array, occupancy: float) -> Array:
    """For each spectrum, the main channel over the worse adjacent one; NaN if they do not fit."""
    if occupancy > 1 / 3:
        return np.full(len(spectra), np.nan)
    place = np.rint(fft.fftfreq(spectra.shape[1]) / occupancy)
    lower, main, upper = (_energy(spectra[:, place == channel]) for channel in (-1, 0, 1))
    return np.asarray(db(main) - db(np.maximum(lower, upper)))


def true_aclr_db(y: Array, occupancy: float = 0.2) -> float:
    """The main channel over the worse adjacent one, for a cyclic signal; NaN if they do not fit."""
    return float(aclr_db(fft.fft(y)[None], occupancy)[0])
