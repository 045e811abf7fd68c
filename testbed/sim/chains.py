"""The analogue TX and RX chains of every antenna.

IQ imbalance is the widely linear model y = x + g x* of Valkama, Renfors and Koivunen, "Advanced
methods for I/Q imbalance compensation in communication receivers", 2001. The sizes of all
impairments are ours, and none was measured on a board.
"""

import copy
from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Self

import numpy as np

from testbed.base.arrays import Array, amplitude
from testbed.config import Simulator
from testbed.sim.amplifiers import draw_amplifiers
from testbed.sim.dispersion import retuned
from testbed.sim.signals import frequencies, level, phasor, quantise, transform, turn

NOMINAL_TX_DB = -10.0  # here DAC full scale is the amplifier model's |x| = 1
NOMINAL_RX_DB = 20.0
LINK_GAIN_DB = 9.0  # from amplifier output to ADC full scale at nominal gains, before coupling
NOMINAL_C = 40.0  # the chip temperature at which gains and phases are as drawn
_CORNERS = 0.8, 0.7  # the AD9361 tunes its TX and RX filters to 1.6 and 1.4 half bandwidths
_RX_STAGES_DB = (3, 15, 25, 30, 32, 50, 61)  # the mixer or the LNA switches, and phase with it

# What a chip's own filter and calibrations make of each channel: the digital gain after the DAC
# words and before the ADC words, and what stale calibrations add to the image and the offsets.
TRIM = np.dtype([(name, "c8") for name in ("tx_gain", "rx_gain", "tx_image", "carrier", "rx_dc")])

# The array and its users draw from generators of their own, so users do not change the array.
Populations = Sequence[tuple[np.random.Generator, int]]


def _draw(populations: Populations, draw: Callable[[np.random.Generator, int], Array]) -> Array:
    return np.concatenate([draw(rng, count) for rng, count in populations], axis=-1)


def _phasors(populations: Populations) -> Array:
    return np.exp(2j * np.pi * _draw(populations, lambda rng, n: rng.random(n)))


def _butterworth(frequency: Array) -> Array:
    w = np.asarray(frequency, np.float32)
    square = w * w
    scale = 1 / (1 + square * square * square)
    out = np.empty(w.shape, np.complex64)
    out.real, out.imag = (1 - 2 * square) * scale, (square - 2) * w * scale
    return out


def _at_bins(length: int, rate: float, offset: float) -> Array:
    return _butterworth(frequencies(length) * float(rate) + float(offset))


_short, _long = (lru_cache(maxsize=size)(_at_bins) for size in (256, 64))


class Side:
    """What TX and RX chains have in common: gain, ripple, delay, image, DC and thermal drift."""

    def __init__(
        self, sim: Simulator, everyone: Populations, image_db: float | None, dc_db: float | None
    ) -> None:
        def uniform(limit: float) -> Array:
            return _draw(everyone, lambda rng, n: rng.uniform(-limit, limit, n))

        self._gain = amplitude(uniform(1) * sim.gain_spread_db) * _phasors(everyone)
        image = level(sim.iq_image_db if image_db is None else image_db)
        self.image = (image * _phasors(everyone)).astype(np.complex64)
        dc = level(sim.dc_db if dc_db is None else dc_db)
        self.dc = (dc * _phasors(everyone)).astype(np.complex64)
        self.delay_samples = uniform(0.5)
        self._per_degree = uniform(5e-4) + 1j * np.radians(
            _draw(everyone, lambda rng, n: rng.normal(0, 0.3, n))
        )
        self._ripple = float(np.log(amplitude(sim.ripple_db))), float(np.radians(sim.ripple_deg))
        self.rippled = any(self._ripple)
        self._ripple_lag = _draw(everyone, lambda rng, n: rng.integers(3, 7, (2, n)))
        self._ripple_phase = _draw(everyone, lambda rng, n: rng.random((2, n)))
        self.corner: Array | None = None  # of the analogue filter, in RF bandwidths
        self.branches: Array | None = None  # (2, antennas) the corners for I and Q, if they differ

    def at(self, shift_hz: float, draws: Array) -> Self:
        """These chains at a carrier so far from the configured one; `draws` is (3, antennas, 2)."""
        side = copy.copy(self)
        side._gain = self._gain * retuned(draws[0], shift_hz, 0.5, (0, 3e-9))
        side.image = self.image * retuned(draws[1], shift_hz, 2.0, (-2e-9, 2e-9))
        side.dc = self.dc * retuned(draws[2], shift_hz, 2.0, (-2e-9, 2e-9))
        return side

    def gain(self, antenna: int | Array, temperature_c: float | Array) -> Array:
        """The chain's complex gain at band centre, without its LO's phase."""
        return self._gain[antenna] * np.exp(self._per_degree[antenna] * (temperature_c - NOMINAL_C))

    def filter(self, antennas: Array, frequency: Array) -> Array | float:
        """(antennas, F) third-order Butterworth response; `frequency` is in RF bandwidths."""
        if self.corner is None:
            return 1.0
        return _butterworth(frequency / self.corner[antennas, None])

    def pass_filter(self, spectra: Array, antennas: Array, rate: float, offsets: Array) -> None:
        """Filter (antennas, N) spectra in place; `rate` and `offsets` are in RF bandwidths."""
        if self.corner is not None:
            for row, corner, offset in zip(spectra, self.corner[antennas], offsets, strict=True):
                shape = _short if len(row) <= 2**15 else _long if len(row) <= 2**18 else _at_bins
                row *= shape(len(row), round(rate / corner, 6), round(offset / corner, 6))

    def imbalance(self, antennas: Array, frequency: Array) -> Array:
        """(antennas, F) g in y + g ∗ y*, from unequal I and Q filters; `frequency` as in `filter`.

        The model is that of Anttila, Valkama and Renfors, "Frequency-selective I/Q mismatch
        calibration of wideband direct-conversion transmitters", 2008.
        """
        if self.branches is None:
            return np.zeros((len(antennas), np.shape(frequency)[-1]), np.complex64)
        i, q = (_butterworth(frequency / corner[antennas, None]) for corner in self.branches)
        return np.asarray((i - q) / (i + q))

    def ripple(self, antenna: int | Array, frequency: Array) -> Array | float:
        """Sinusoidal ripple in gain and in phase; `frequency` is in cycles per sample."""
        if not self.rippled:
            return 1.0
        lag, start = (
            (2 * np.pi * each[:, antenna, None]).astype(np.float32)
            for each in (self._ripple_lag, self._ripple_phase)
        )
        gain, phase = np.cos(lag * np.asarray(frequency, np.float32) + start)
        return np.asarray(np.exp(self._ripple[0] * gain) * phasor(self._ripple[1] * phase))


class Chains:
    """DAC, filter, IQ mixer, attenuator, crosstalk and amplifier; and the receiver's gain.

    partner: the other channel of each antenna's chip, or the antenna itself.
    """

    def __init__(self, sim: Simulator, partner: Array, everyone: Populations) -> None:
        self._sim, self.partner = sim, partner
        self.tx = Side(sim, everyone, sim.tx_image_db, sim.carrier_dbfs)
        self.rx = Side(sim, everyone, sim.rx_image_db, None)
        self.amplifiers = [pa for rng, n in everyone for pa in draw_amplifiers(sim, n, rng)]
        stages = len(_RX_STAGES_DB) + 1
        self._stage_phase = _draw(everyone, lambda rng, n: rng.normal(0, 0.2, (n, stages)).T).T
        # The chip tunes each filter with a bank of capacitors, so the corners lie on steps.
        steps = _draw(everyone, lambda rng, n: np.rint(rng.uniform(-12, 12, (2, n))))
        corners = np.array(_CORNERS)[:, None] * (1 + sim.filter_spread * steps / 12)
        if sim.analogue_filters:
            self.tx.corner, self.rx.corner = corners
        self.crosstalk = (level(sim.tx_crosstalk_db) * _phasors(everyone)).astype(np.complex64)
        self.crosstalk[partner == np.arange(len(partner))] = 0
        self.spur = level(sim.spur_dbfs) * turn(_draw(everyone, lambda rng, n: rng.random(n)))
        apart = sim.iq_corner_mismatch * _draw(everyone, lambda rng, n: rng.choice([-1, 1], (2, n)))
        if sim.iq_corner_mismatch:
            both = np.stack([corners * (1 + apart / 2), corners * (1 - apart / 2)], axis=1)
            self.tx.branches, self.rx.branches = both.astype(np.float32)
        self._drive = np.ones(len(partner), np.float32)  # what the carrier makes of it

    def at(self, shift_hz: float) -> Self:
        """These chains, with their cables, at a carrier so far from the configured one."""
        chains, rng = copy.copy(self), np.random.default_rng([self._sim.seed, 22])
        draws = rng.random((len(self.partner), 9, 2)).swapaxes(0, 1)
        chains.tx, chains.rx = self.tx.at(shift_hz, draws[:3]), self.rx.at(shift_hz, draws[3:6])
        cable = retuned(draws[6], shift_hz, 0.0, (1e-9, 5e-9))
        chains.tx._gain *= cable
        chains.rx._gain *= cable
        chains.crosstalk = self.crosstalk * retuned(draws[7], shift_hz, 1.0, (0, 1e-9))
        chains._drive = np.abs(retuned(draws[8], shift_hz, 0.5))
        return chains

    def drive(self, gain_db: float | Array, temperature_c: float) -> Array:
        """From DAC full scale to amplifier input. A warm driver stage has less gain."""
        warmth_db = -0.005 * (temperature_c - NOMINAL_C)
        gain_db = gain_db - NOMINAL_TX_DB + self._sim.drive_db + warmth_db
        return np.asarray(amplitude(gain_db), np.float32)

    def feed(
        self,
        antennas: Array,
        dac: Array,
        gain_db: Array,
        temperature_c: float,
        bandwidth: float,
        trim: Array,
        keyed: Array | None = None,
    ) -> Array:
        """(antennas, N) what enters the amplifiers, for one period of cyclic DAC samples.

        With crosstalk, `antennas` rise and hold whole chips. `bandwidth` is the RF bandwidth
        over the sample rate, `trim` has the type `TRIM`, and `keyed` is false where a channel
        is switched off.
        """
        frequency, x = frequencies(dac.shape[1]), quantise(dac)
        if self.tx.corner is not None and (rows := np.flatnonzero(x.any(axis=1))).size:
            spectra = transform(x[rows])
            self.tx.pass_filter(spectra, antennas[rows], 1 / bandwidth, 0 * rows)
            x[rows] = transform(spectra, inverse=True)
        if self.tx.branches is not None and (rows := np.flatnonzero(x.any(axis=1))).size:
            image = self.tx.imbalance(antennas[rows], frequency / bandwidth)
            x[rows] += transform(transform(x[rows].conj()) * image, inverse=True)
        drive = self.drive(gain_db, temperature_c) * self._drive[antennas]
        x *= (trim["tx_gain"] * drive / 2048)[:, None]
        mirrored = x.conj()
        mirrored *= (self.tx.image[antennas] + trim["tx_image"])[:, None]
        x += mirrored
        x += ((self.tx.dc[antennas] + trim["carrier"]) * drive)[:, None]
        if keyed is not None:
            x *= keyed
        if self._sim.ripple_before_amplifier:
            x = transform(transform(x) * self.tx.ripple(antennas, frequency), inverse=True)
        if (crosstalk := self.crosstalk[antennas, None]).any():
            x += crosstalk * x[antennas.searchsorted(self.partner[antennas])]
        return x

    def amplify(self, antennas: Array, x: Array) -> Array:
        """(antennas, N) what leaves the amplifiers, written over what entered them."""
        for antenna, row in zip(antennas, x, strict=True):
            row[:] = self.amplifiers[antenna](row)
        return x

    def after_amplifier(self, antennas: Array, frequency: Array) -> Array | float:
        """(antennas, F) the ripple that follows the amplifiers."""
        return 1.0 if self._sim.ripple_before_amplifier else self.tx.ripple(antennas, frequency)

    def receive_gain(self, antennas: Array, gain_db: Array, temperature_c: float) -> Array:
        """From the antenna port to ADC full scale at band centre, without the LO's phase."""
        stage = np.searchsorted(_RX_STAGES_DB, gain_db, side="right")
        return (
            self.rx.gain(antennas, temperature_c)
            * amplitude(gain_db - NOMINAL_RX_DB + LINK_GAIN_DB)
            * np.exp(1j * self._stage_phase[antennas, stage])
        )

    def noise_rms(self, gain_db: Array) -> Array:
        """At nominal gain, a fifth of the noise comes from before the gain stages."""
        return level(self._sim.noise_dbfs) * np.sqrt(
            0.8 + 0.2 * amplitude(gain_db - NOMINAL_RX_DB) ** 2
        )
