"""The simulated array, sample by sample: what each board's receivers hear."""

import threading
from typing import Any

import numpy as np
from scipy import fft, signal

from testbed.base.arrays import Array
from testbed.base.clock import Clock
from testbed.config import Config, Fault
from testbed.radio.protocol import MUTED_DB
from testbed.sim.board import XO_HZ, SimBoard, Waveform
from testbed.sim.chains import Chains, quantise
from testbed.sim.coupling import Coupling, level, turn
from testbed.sim.faults import Faults

_SILENCE = Waveform(np.zeros(64, np.complex64), 0.0)


class Air:
    """Boards, chains, coupling and faults, all drawn from `config.sim.seed`.

    Hold `lock` while changing a board. Call `update` first, so that timed faults take effect.
    """

    def __init__(self, config: Config, clock: Clock) -> None:
        self.config, self.clock = config, clock
        self.lock = threading.RLock()
        self._origin = clock.now()
        chains, coupling = np.random.default_rng([config.sim.seed, 0]).spawn(2)
        self.coupling = Coupling(config, coupling)
        self.boards = [SimBoard(config, index) for index in range(len(config.board))]
        partner = [
            b.antennas[np.minimum(np.arange(len(b.chips)) ^ 1, len(b.chips) - 1)]
            for b in self.boards
        ]
        self.chains = Chains(config.sim, np.concatenate(partner), chains)
        rng = np.random.default_rng([config.sim.seed, 2])
        self._spur_hz = config.sim.spur_offset_hz or (
            rng.choice([-1, 1]) * rng.uniform(0.01, 0.09) * config.rf.sample_rate_hz
        )
        self._spur = level(config.sim.spur_dbfs) * turn(rng.random(config.antennas))
        self._sent: dict[int, Any] = {}
        self.faults = Faults(self.boards)
        for fault in config.sim.fault:
            self.faults.add(fault)
        self.update()

    @property
    def time_s(self) -> float:
        return self.clock.now() - self._origin

    def update(self) -> None:
        with self.lock:
            self.faults.advance(self.time_s)

    def inject(self, fault: Fault) -> None:
        """Add a fault whose `start_s` and `end_s` count from now."""
        fault.check_fits(self.config.antennas, len(self.boards))
        now = self.time_s
        end = None if fault.end_s is None else now + fault.end_s
        with self.lock:
            self.faults.add(fault.model_copy(update={"start_s": now + fault.start_s, "end_s": end}))
            self.update()

    def reachable(self, board: SimBoard) -> bool:
        self.update()
        return not self.faults.on("lost_board", board=board.index)

    def radiating(self) -> list[int]:
        """Antennas whose DAC is sending anything but zeros."""
        with self.lock:
            self.update()
            return [int(board.antennas[c]) for board in self.boards for c in board.playing]

    def clock_error(self, board: SimBoard) -> float:
        """The relative error of every frequency that the board synthesises."""
        offset_hz = sum(f.offset_hz or 0 for f in self.faults.on("frequency_offset", board.index))
        trim = (XO_HZ - board.xo_hz) / board.xo_hz
        return board.crystal_error + trim + offset_hz / self.config.rf.carrier_hz

    def lo(self, board: SimBoard, side: str, channels: int | Array) -> tuple[Array, Array]:
        """An LO's offset from the configured carrier, and its phase in radians at this moment."""
        chips = board.chips[channels]
        nominal = board.lo_hz[side][chips]
        offset_hz = nominal - self.config.rf.carrier_hz + nominal * self.clock_error(board)
        return offset_hz, board.phase[side][chips] + 2 * np.pi * (offset_hz * self.time_s % 1)

    def capture(self, board: SimBoard, samples: int) -> Array:
        """(channels, samples) complex ADC codes, −2048 to 2047."""
        with self.lock:
            self.update()
            rng, rx, sim = board.rng, board.antennas, self.config.sim
            start = 0.0 if sim.common_trigger else rng.uniform(0, 2**20)
            lost = self.faults.dropped_samples(board, samples)
            total = samples + len(lost)
            y = np.zeros((len(rx), total), np.complex64)
            for source in self.boards:
                if source.playing or source.tx_gain_db.max() > MUTED_DB:
                    self._add_board(y, board, source, start)
            gain = self.chains.receive_gain(rx, board.rx_gain_db, board.temperature_c(self.time_s))
            gain = gain * self.faults.rx_gain(rx) * board.lo_on["rx"][board.chips]
            if sim.half_duplex:
                gain[list(board.playing)] = 0
            y *= gain[:, None].astype(np.complex64)
            y *= self.phase_noise(rng, board.chips[-1] + 1, total, board)[board.chips]
            if sim.wander_deg:
                y *= self._wander(rng, board.chips[-1] + 1)[board.chips]
            if sim.wifi_probability and rng.random() < sim.wifi_probability:
                length = min(round(rng.uniform(50e-6, 1e-3) * board.sample_rate_hz), total)
                first = rng.integers(total - length + 1)
                burst = rng.standard_normal(2 * length).view(complex) * level(sim.wifi_dbfs)
                heard = turn(rng.random(len(y))) * np.abs(gain) / 10 ** (9 / 20) / 2**0.5
                y[:, first : first + length] += heard[:, None] * burst
            self.faults.disturb(board, y)
            if self._spur[0]:
                at_s = self.time_s + (start + np.arange(total)) / board.sample_rate_hz
                y += self._spur[rx, None] * turn(self._spur_hz * at_s)
            y += self.chains.rx.image[rx, None].astype(np.complex64) * y.conj()
            y += self.chains.rx.dc[rx, None].astype(np.complex64)
            noise = rng.standard_normal((len(rx), 2 * total), np.float32).view(np.complex64)
            y += noise * (self.chains.noise_rms(board.rx_gain_db)[:, None] / 2**0.5).astype("f4")
            return quantise(np.delete(y, lost, axis=1) if len(lost) else y)

    def phase_noise(
        self, rng: np.random.Generator, plls: int, samples: int, board: SimBoard
    ) -> Array:
        """exp(jφ) for several PLLs; φ is Gaussian and flat out to the loop bandwidth."""
        rms = self.config.sim.phase_noise_deg / 360
        if not rms:
            return np.ones((plls, 1), np.complex64)
        pole = np.exp(-2 * np.pi * self.config.sim.phase_noise_width_hz / board.sample_rate_hz)
        drive = rng.standard_normal((plls, samples), np.float32)
        state = pole * rms * rng.standard_normal((plls, 1))
        taps = np.array([[rms * np.sqrt(1 - pole**2), 0], [1, -pole]], np.float32)
        return turn(signal.lfilter(*taps, drive, zi=state.astype(np.float32))[0])

    def _add_board(self, y: Array, board: SimBoard, source: SimBoard, start: float) -> None:
        samples = y.shape[1]
        rx_hz, rx_phase = self.lo(board, "rx", np.arange(len(y)))
        rx_rate = board.sample_rate_hz * (1 + self.clock_error(board))
        step = source.sample_rate_hz * (1 + self.clock_error(source)) / rx_rate
        wander: dict[int, Array] = {}
        waveform = next(iter(source.playing.values()), _SILENCE)
        for channel, (fed, sent) in self._spectra(source, len(waveform.samples)).items():
            chip, tx = source.chips[channel], int(source.antennas[channel])
            tx_hz, tx_phase = self.lo(source, "tx", channel)
            offset = (tx_hz - rx_hz) / rx_rate
            in_band = np.abs(offset) < 0.5
            if not source.lo_on["tx"][chip] or not in_band.any():
                continue
            frequency = fft.fftfreq(len(waveform.samples))
            port = self.faults.port(tx)
            delay = self.chains.tx.delay_samples[tx] + self.chains.rx.delay_samples[board.antennas]
            offsets_hz = frequency * source.sample_rate_hz
            spectrum = (
                sent
                * self.coupling.response(board.antennas, port, offsets_hz, self.time_s)
                * self.faults.link_gain(board.antennas, tx)[:, None]
            )
            if source is board:
                spectrum += fed * self.coupling.leakage[board.antennas, tx, None]
            at_hz = offsets_hz + offset[:, None] * rx_rate
            spectrum *= (
                self.chains.rx.ripple(board.antennas, frequency)
                * self.chains.rx.filter(board.antennas, at_hz / board.bandwidth_hz)
                * turn(frequency * (start - waveform.start_samples - delay[:, None]))
                * (in_band * np.exp(1j * (tx_phase - rx_phase)))[:, None]
            )
            heard = _sample(spectrum, step, samples)
            if offset.any():
                heard *= turn(offset[:, None] * np.arange(samples))
            if chip not in wander:  # boards capture at different moments, so each draws its own
                wander[chip] = self.phase_noise(board.rng, 1, samples, board)
                if self.config.sim.wander_deg:
                    wander[chip] = wander[chip] * self._wander(board.rng, 1)
            y += heard * wander[chip]

    def _wander(self, rng: np.random.Generator, plls: int) -> Array:
        return turn(rng.standard_normal((plls, 1)) * self.config.sim.wander_deg / 360)

    def _spectra(self, source: SimBoard, length: int) -> dict[int, tuple[Array, Array]]:
        temperature_c = source.temperature_c(self.time_s)
        state = source.tx_gain_db.tobytes(), temperature_c, source.bandwidth_hz
        playing, known, spectra = self._sent.get(source.index, (None, None, {}))
        if playing is not source.playing or known != state:
            dac = np.zeros((len(source.antennas), length), np.complex64)
            for channel, waveform in source.playing.items():
                dac[channel] = np.resize(waveform.samples, length)
            bandwidth = source.bandwidth_hz / source.sample_rate_hz
            fed, sent = self.chains.transmit(
                source.antennas, dac, source.tx_gain_db, temperature_c, bandwidth
            )
            live = dac.any(axis=1) | (source.tx_gain_db > MUTED_DB)
            if self.chains.crosstalk.any():
                live = np.isin(source.chips, source.chips[live])
            spectra = {int(c): (fed[c], sent[c]) for c in np.flatnonzero(live)}
            self._sent[source.index] = source.playing, state, spectra
        return spectra


def _sample(spectrum: Array, step: float, samples: int) -> Array:
    """A periodic band-limited signal at times 0, step, 2 step, …, exactly."""
    length = spectrum.shape[1]
    if step == 1:
        period = fft.ifft(spectrum.astype(np.complex64))
        return np.tile(period, -(-samples // length))[:, :samples]
    # Bluestein's identity, kn = (k² + n² − (n − k)²) / 2, turns the sum into a convolution.
    rate = step / length / 2
    k, n = np.arange(length) - length // 2, np.arange(samples)
    lags = np.arange(-k[-1], samples - k[0])
    weighted = (fft.fftshift(spectrum, 1) * turn(rate * k**2) / length).astype(np.complex64)
    return signal.fftconvolve(turn(-rate * lags**2)[None], weighted, axes=1)[
        :, length - 1 : length - 1 + samples
    ] * turn(rate * n**2)
