"""Linearity figures of periodic signals, each with a statement of whether it was resolved."""

from dataclasses import dataclass

import numpy as np
from scipy import fft

from testbed.base.arrays import Array, db, power
from testbed.dsp.combine import Observation

_SIGMAS = 3.5  # the margin of a bound, in standard errors
# Another waveform of the same power and PAPR may have so many times the distortion, and so many
# standard errors more.
_OTHER_WAVEFORM, _WAVEFORM_SIGMAS = 1.4, 2.5
_NOISE_KNOWN = 0.03  # how far the noise on a pilot's comb may differ from that beside it


@dataclass(frozen=True)
class Figure:
    """A relative error power, and the `bound` that the truth does not exceed.

    At the floor the estimate is too uncertain to give, so `value` is only an upper bound.
    """

    value: float
    at_floor: bool
    bound: float

    @classmethod
    def resolve(cls, estimate: float, most: float, margin: float = 1.0) -> "Figure":
        """The estimate, if the `most` that it can be is within 3 dB of it; otherwise that.

        The bound is a factor of `margin` higher still.
        """
        resolved = bool(most < 2 * estimate)
        return cls(float(estimate if resolved else most), not resolved, float(most * margin))

    @property
    def db(self) -> float:
        """The figure in decibels."""
        return float(db(self.value))


@dataclass(frozen=True)
class Linearity:
    """The error that repeats with the pilot, so without noise or phase noise, over the signal.

    distortion: the estimated power of the error. most: the most that it can be on this pilot.
    leakage: its power in the worse adjacent channel.
    noise: the power of the noise that was subtracted to give `distortion`.
    margin: how many times more distortion another waveform of the same power and PAPR may have.
    """

    distortion: float
    most: float
    leakage: Figure
    noise: float
    margin: float

    def with_image(self, image: float = 0.0, most: float = 0.0) -> Figure:
        """The distortion as a figure for any like waveform, plus an image's power and its bound."""
        margin = (self.margin * self.most + most) / (self.most + most)
        return Figure.resolve(self.distortion + image, self.most + most, margin)


def channel_powers(x: Array, occupancy: float) -> Array:
    """Power of a cyclic signal in the lower adjacent, main and upper adjacent channels.

    Each is `occupancy` of the sample rate wide, and they touch. Where an adjacent channel reaches
    past half the rate, the part that fits stands for all of it.
    """
    return channel_weights(len(x), occupancy) @ _periodogram(x)


def _periodogram(x: Array) -> Array:
    return np.abs(fft.fft(x) / len(x)).astype(float) ** 2


def channel_weights(length: int, occupancy: float) -> Array:
    """(3, length) the weight of each FFT bin in the three channels of `channel_powers`."""
    edge = int(length * occupancy / 2)
    far = min(3 * edge, length // 2 - 1)
    weights = np.zeros((3, length))
    weights[0, -far:-edge] = weights[2, edge + 1 : far + 1] = 2 * edge / (far - edge)
    weights[1, np.r_[-edge : edge + 1]] = 1
    return weights


def aclr_db(x: Array, occupancy: float = 0.2) -> float:
    """The main channel over the worse adjacent channel, for one period of a cyclic signal."""
    lower, main, upper = channel_powers(x, occupancy)
    return float(db(main) - db(max(lower, upper)))


def linearity(observation: Observation, occupancy: float, rounding: float = 0.0) -> Linearity:
    """The distortion and the leakage: the measured error, less the noise measured beside it.

    Each FFT bin of the error has the power D + S, and each of the noise has S. Periodogram bins
    are independent, so the difference of their sums has the variance 2 Σ (D + S) S: see Stoica and
    Moses, "Spectral analysis of signals" (2005). `rounding` is the power of the DAC's rounding
    over the signal's. It is white and does not repeat, so it is added.
    """
    signal = power(observation.x)
    error, null = (_periodogram(each) / signal for each in (observation.error, observation.noise))
    # Rows: the lower and the upper adjacent channel, and then the whole sample rate.
    adjacent = channel_weights(len(null), occupancy)[::2] * observation.edges[:, None]
    weights = np.vstack([adjacent, np.ones(len(null))])
    noise, white = weights @ null, rounding * np.array([occupancy, occupancy, 1])
    found = np.maximum(weights @ error - noise, 0) + white
    variance = np.maximum(2 * weights**2 @ (error * null), weights**2 @ null**2)
    most = found + _SIGMAS * np.sqrt(variance) + _NOISE_KNOWN * noise
    # What a receiver adds has the shape of the amplifier's distortion, so it may hide some of that.
    most = (np.sqrt(most) + np.sqrt(observation.receiver_distortion / np.array([6, 6, 1]))) ** 2
    # An error that lies in a few peaks is as uncertain as their number, and differs more between
    # waveforms. Its standard error, as a mean over the samples, follows from its fourth moment.
    fourth = [np.mean(np.abs(e).astype(float) ** 4) for e in (observation.error, observation.noise)]
    sampling = np.sqrt(max(fourth[0] - fourth[1], 0) / len(null)) / signal / most[2]
    margin = _OTHER_WAVEFORM + _WAVEFORM_SIGMAS * float(sampling)
    # The adjacent channels are not sounded. Links that are not flat may be as far off again there.
    tilt = 1 + np.abs(np.log(observation.edges)).max() * 3
    leakage = Figure.resolve(found[:2].max(), most[:2].max(), margin * tilt)
    return Linearity(float(found[2]), float(most[2]), leakage, float(noise[2]), margin)


def spectrum_db(x: Array, points: int, occupancy: float) -> Array:
    """Power density from −fs/2 to fs/2 in `points` steps, relative to its mean in the band."""
    density = fft.fftshift(np.abs(fft.fft(x)) ** 2).reshape(points, -1).mean(axis=1)
    return db(density / (density.mean() / occupancy))
