"""Captures of plane waves on a bench with known faults, from closed forms alone."""

from dataclasses import dataclass

import numpy as np

from testbed.calibration.boresight import Boresight

RATE, SPUR = 1e6, 0.0437


@dataclass
class Source:
    """A tone, or noise `width` wide. Tones of one frequency are coherent."""

    azimuth: float
    elevation: float = 0.0
    dbfs: float = -30.0
    frequency: float = 0.1
    width: float = 0.0
    phase: float = 0.0


def line(antennas, spacing=0.5):
    return grid(antennas, antennas, spacing)


def grid(antennas, columns, spacing=0.5):
    row, column = np.divmod(np.arange(antennas), columns)
    return np.stack([column, row, 0 * row], axis=1) * spacing


def circle(antennas, radius=0.4):
    angle = 2 * np.pi * np.arange(antennas) / antennas
    return radius * np.stack([np.cos(angle), 0 * angle, np.sin(angle)], axis=1)


class Bench:
    """Receivers with gains, noise, a spur, DC, images, wander, delays and bursts of their own."""

    def __init__(self, places, seed=0, *, wander_deg=0.3, timing=0.0, bursts=0.15, samples=4096):
        self.places, self.rng = np.asarray(places, float), np.random.default_rng(seed)
        self.wander, self.bursts, self.samples = np.radians(wander_deg), bursts, samples
        count = len(places)
        self.gain = self._phasors() * 10 ** (self.rng.uniform(-2, 2, count) / 20)
        self.noise = 10 ** ((-60 + self.rng.uniform(-2, 2, count)) / 20)
        self.spur, self.dc = 10 ** (-45 / 20) * self._phasors(), 10 ** (-65 / 20) * self._phasors()
        self.image, self.delay = 1e-3 * self._phasors(), timing * self.rng.standard_normal(count)

    def _phasors(self):
        return np.exp(2j * np.pi * self.rng.random(len(self.places)))

    def _normal(self, *shape):
        return self.rng.standard_normal((*shape, 2)).view(complex)[..., 0] / 2**0.5

    def response(self, source):
        az, el = np.radians([source.azimuth, source.elevation])
        towards = [np.sin(az) * np.cos(el), np.sin(el), np.cos(az) * np.cos(el)]
        return self.gain * np.exp(2j * np.pi * self.places @ towards)

    def _wave(self, source):
        if not source.width:
            time = np.arange(self.samples) - self.delay[:, None]
            return np.exp(2j * np.pi * source.frequency * time + 1j * source.phase)
        f = np.fft.fftfreq(self.samples)
        inside = np.abs(f - source.frequency) <= source.width / 2
        spectrum = self._normal(self.samples) * inside * self.samples / inside.sum() ** 0.5
        return np.fft.ifft(spectrum * np.exp(-2j * np.pi * f * self.delay[:, None]))

    def capture(self, sources, gain_db=0.0):
        count, samples, rng = len(self.places), self.samples, self.rng
        y = np.zeros((count, samples), complex)
        for source in sources:
            y += 10 ** (source.dbfs / 20) * self.response(source)[:, None] * self._wave(source)
        y *= np.exp(1j * self.wander * rng.standard_normal((count, 1)))
        if rng.random() < self.bursts:
            length = rng.integers(50, 1000)
            first = rng.integers(samples - length)
            y[:, first : first + length] += np.outer(0.04 * self._phasors(), self._normal(length))
        y *= 10 ** (gain_db / 20)
        y += np.outer(self.spur, np.exp(2j * np.pi * (SPUR * np.arange(samples) + rng.random())))
        y += self.image[:, None] * y.conj() + self.dc[:, None]
        return (y + self.noise[:, None] * self._normal(count, samples)).astype(np.complex64)

    def captures(self, *sources, count=4, gain_db=0.0):
        return [self.capture(sources, gain_db) for _ in range(count)]

    def boresight(self, error_deg=0.3, told_deg=None, azimuth=0.0):
        """With `error_deg` rms in phase and as much in gain, of which it admits `told_deg`."""
        error = 2**0.5 * np.radians(error_deg) * self._normal(len(self.places))
        told = np.full(len(error), 2**0.5 * np.radians(error_deg if told_deg is None else told_deg))
        response = self.response(Source(azimuth)) * np.exp(error)
        return Boresight(response, told, self.places, azimuth, 0.0, np.array([0, SPUR * RATE]))
