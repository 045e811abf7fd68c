"""The analogue TX and RX chains of every antenna."""

import numpy as np
from scipy import fft

from testbed.base.arrays import Array, amplitude
from testbed.config import Simulator
from testbed.sim.amplifiers import draw_amplifiers
from testbed.sim.coupling import level, turn

NOMINAL_TX_DB = -10.0  # here DAC full scale is the amplifier model's |x| = 1
NOMINAL_RX_DB = 20.0
LINK_GAIN_DB = 9.0  # from amplifier output to ADC full scale at nominal gains, before coupling
ROOM_C = 40.0
_RX_STAGES_DB = (3, 15, 25, 30, 32, 50, 61)  # the mixer or the LNA switches, and phase with it


class Side:
    """What TX and RX chains have in common: gain, ripple, delay, image, DC and thermal drift."""

    def __init__(
        self,
        sim: Simulator,
        count: int,
        rng: np.random.Generator,
        image_db: float | None,
        dc_db: float | None,
    ) -> None:
        def phasors() -> Array:
            return np.exp(2j * np.pi * rng.random(count))

        self._gain = amplitude(rng.uniform(-1, 1, count) * sim.gain_spread_db) * phasors()
        self.image = amplitude(sim.iq_image_db if image_db is None else image_db) * phasors()
        self.dc = amplitude(sim.dc_db if dc_db is None else dc_db) * phasors()
        self.delay_samples = rng.uniform(-0.5, 0.5, count)
        self._per_degree = rng.uniform(-5e-4, 5e-4, count) + 1j * np.radians(
            rng.normal(0, 0.3, count)
        )
        self._ripple = np.log(amplitude(sim.ripple_db)), np.radians(sim.ripple_deg)
        self._ripple_lag = rng.integers(3, 7, (2, count))
        self._ripple_phase = rng.random((2, count))
        self.corner: Array | None = None  # of the analogue filter, in RF bandwidths

    def gain(self, antenna: int | Array, temperature_c: float | Array) -> Array:
        """The chain's complex gain at band centre, without its LO's phase."""
        return self._gain[antenna] * np.exp(self._per_degree[antenna] * (temperature_c - ROOM_C))

    def filter(self, antennas: Array, frequency: Array) -> Array | float:
        """(antennas, F) third-order Butterworth response; `frequency` is in RF bandwidths."""
        if self.corner is None:
            return 1.0
        w = (frequency / self.corner[antennas, None]).astype(np.float32)
        return 1 / (1 - 2 * w * w + 1j * (w * (2 - w * w)))

    def ripple(self, antenna: int | Array, frequency: Array) -> Array | float:
        """Sinusoidal ripple in gain and in phase; `frequency` is in cycles per sample."""
        if not any(self._ripple):
            return 1.0
        cycles = (
            self._ripple_lag[:, antenna, None] * frequency + self._ripple_phase[:, antenna, None]
        )
        gain, phase = turn(cycles).real
        return np.exp(self._ripple[0] * gain + 1j * self._ripple[1] * phase)


class Chains:
    """DAC, filter, IQ mixer, attenuator, crosstalk and amplifier; and the receiver's gain.

    partner: (M,) the other channel of each antenna's chip, or the antenna itself.
    """

    def __init__(self, sim: Simulator, partner: Array, rng: np.random.Generator) -> None:
        self._sim, self.partner, count = sim, partner, len(partner)
        self.tx = Side(sim, count, rng, sim.tx_image_db, sim.carrier_dbfs)
        self.rx = Side(sim, count, rng, sim.rx_image_db, None)
        self.amplifiers = draw_amplifiers(sim, count, rng)
        self._stage_phase = rng.normal(0, 0.2, (count, len(_RX_STAGES_DB) + 1))
        corners = 1 + sim.filter_spread * rng.uniform(-1, 1, (2, count))
        if sim.analogue_filters:  # the AD9361 tunes them to 1.6 and 1.4 times half the bandwidth
            self.tx.corner, self.rx.corner = 0.8 * corners[0], 0.7 * corners[1]
        self.crosstalk = level(sim.tx_crosstalk_db) * turn(rng.random(count))
        self.crosstalk[partner == np.arange(count)] = 0

    def drive(self, gain_db: float | Array, temperature_c: float | Array) -> Array:
        """From DAC full scale to amplifier input. A warm driver stage has less gain."""
        warmth_db = -0.005 * (temperature_c - ROOM_C)
        return np.asarray(amplitude(gain_db - NOMINAL_TX_DB + self._sim.drive_db + warmth_db))

    def transmit(
        self, antennas: Array, dac: Array, gain_db: Array, temperature_c: float, bandwidth: float
    ) -> tuple[Array, Array]:
        """What enters and what leaves the amplifiers, for one period of cyclic DAC samples.

        Both are (antennas, N) spectra, with the chain's gain but not its LO phase or delay.
        `antennas` rise and hold whole chips. `bandwidth` is the RF bandwidth over the sample rate.
        """
        frequency = fft.fftfreq(dac.shape[1])
        x = quantise(dac) / 2048
        if self.tx.corner is not None:
            x = fft.ifft(fft.fft(x) * self.tx.filter(antennas, frequency / bandwidth))
        x = x + self.tx.image[antennas, None] * x.conj() + self.tx.dc[antennas, None]
        ripple = self.tx.ripple(antennas, frequency)
        if self._sim.ripple_before_amplifier:
            x, ripple = fft.ifft(fft.fft(x) * ripple), 1.0
        x = x * self.drive(gain_db, temperature_c)[:, None]
        x = x + self.crosstalk[antennas, None] * x[antennas.searchsorted(self.partner[antennas])]
        y = np.array([self.amplifiers[m](row) for m, row in zip(antennas, x, strict=True)])
        gain = self.tx.gain(antennas, temperature_c)[:, None]
        return fft.fft(x) * gain, fft.fft(y) * ripple * gain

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
        return amplitude(self._sim.noise_dbfs) * np.sqrt(
            0.8 + 0.2 * amplitude(gain_db - NOMINAL_RX_DB) ** 2
        )


def quantise(x: Array) -> Array:
    """The codes, −2048 to 2047, of a 12-bit converter that clips. Full scale is 1."""
    x = np.ascontiguousarray(x, np.complex64)
    return np.clip(np.rint(x.view(np.float32) * 2048), -2048, 2047).view(np.complex64)
