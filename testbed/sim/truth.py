"""What the simulated array really does with a calibration. Only tests and benchmarks may look.

The waveform and the figures here share no code with `testbed.dsp`, which they judge.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, fields
from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike
from scipy import fft

from testbed.base.arrays import Array, db, power
from testbed.sim.air import Air
from testbed.sim.signals import add_phase_noise, frequencies, turn

_BATCH = 64  # antennas judged at a time, which bounds the memory


class Correction(Protocol):
    """What the judge needs of a calibration."""

    @property
    def max_amplitude(self) -> float:
        """The peak that it claims to send linearly."""

    @property
    def excluded(self) -> list[int]:
        """Antennas that it leaves out."""

    @property
    def coherent_groups(self) -> list[list[int]]:
        """Lists of antennas within which it claims that phase holds."""

    def apply(self, x: ArrayLike, *, cyclic: bool = False) -> Array:
        """(M, N) wanted samples → (M, N) DAC samples."""


@dataclass(frozen=True)
class Judgement:
    """(M,) figures in dB, NaN for excluded antennas. A broken antenna has errors of 0 dB.

    PLLs are taken at their mean phase, so no figure counts wander. By default every antenna sends
    the same signal, so TX crosstalk counts as an error of gain and phase, not as distortion.
    `judge(independent=True)` gives each a signal of its own, and crosstalk then counts in NMSE.

    nmse_db: against the best short filter, with the IQ image counted and the carrier left out.
    evm_db: the same with the transmitter's phase noise included.
    aclr_db: NaN where the adjacent channels do not fit, above an occupancy of one third.
    reciprocity_error_db: of t / r across the band, against the first antenna of the same group.
        Each chain's delay is set aside, unless `calibration.common_trigger` is set.
    magnitude_error_db: of |t / r| across the band, against the first usable antenna.
    backoff_db: of the output's peak from the amplifier's saturated output.
    carrier_dbc: the carrier, against the signal's power.
    image_dbc: the worst IQ image of any tone in the band, against that tone.
    nmse_with_carrier_db: NMSE with everything that repeats counted.
    reciprocity_delay_error_db: the reciprocity error with each chain's delay counted. Without a
        time base, one delay common to each board is set aside.
    """

    nmse_db: Array
    evm_db: Array
    aclr_db: Array
    reciprocity_error_db: Array
    magnitude_error_db: Array
    backoff_db: Array
    carrier_dbc: Array = field(default_factory=lambda: np.array([np.nan]))
    image_dbc: Array = field(default_factory=lambda: np.array([np.nan]))
    nmse_with_carrier_db: Array = field(default_factory=lambda: np.array([np.nan]))
    reciprocity_delay_error_db: Array = field(default_factory=lambda: np.array([np.nan]))

    @property
    def worst_nmse_db(self) -> float:
        """The highest `nmse_db` of any antenna in use."""
        return float(np.fmax.reduce(self.nmse_db))

    @property
    def worst_aclr_db(self) -> float:
        """The lowest `aclr_db` of any antenna in use."""
        return float(np.fmin.reduce(self.aclr_db))

    @property
    def worst_reciprocity_error_db(self) -> float:
        """The highest `reciprocity_error_db` of any antenna in use."""
        return float(np.fmax.reduce(self.reciprocity_error_db))

    @property
    def worst_magnitude_error_db(self) -> float:
        """The highest `magnitude_error_db` of any antenna in use."""
        return float(np.fmax.reduce(self.magnitude_error_db))

    @property
    def worst_carrier_dbc(self) -> float:
        """The highest `carrier_dbc` of any antenna in use."""
        return float(np.fmax.reduce(self.carrier_dbc))

    @property
    def worst_image_dbc(self) -> float:
        """The highest `image_dbc` of any antenna in use."""
        return float(np.fmax.reduce(self.image_dbc))

    @property
    def worst_nmse_with_carrier_db(self) -> float:
        """The highest `nmse_with_carrier_db` of any antenna in use."""
        return float(np.fmax.reduce(self.nmse_with_carrier_db))

    @property
    def worst_reciprocity_delay_error_db(self) -> float:
        """The highest `reciprocity_delay_error_db` of any antenna in use."""
        return float(np.fmax.reduce(self.reciprocity_delay_error_db))


def ofdm(
    rng: np.random.Generator, length: int = 8192, occupancy: float = 0.2, papr_db: float = 9.0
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


def _tones(length: int, occupancy: float) -> Array:
    edge = int(length * occupancy / 2)
    return np.r_[-edge:0, 1 : edge + 1]


class Truth:
    """Transmitters are taken at their configured gains, whether or not they are muted now."""

    def __init__(self, air: Air) -> None:
        self._air = air
        self._boards = air.boards[: len(air.config.board)]  # the users' radios follow these
        self._board_of = [board for board in self._boards for _ in board.antennas]

    def radiate(self, dac: Array) -> Array:
        """(M, N) → (M, N): what each antenna sends for cyclic DAC samples, without its delay."""
        with self._air.lock:
            self._air.update()
            batches = self._radiated(dac, self._air.time_s)
            return np.vstack([fft.ifft(spectra) for _, spectra in batches])

    def receive_gains(self, frequency: ArrayLike = (0.0,)) -> Array:
        """(M, F) r, without its delay; `frequency` is in cycles per sample."""
        return self._receive_gains(np.asarray(frequency), self._air.time_s)

    def _receive_gains(self, frequency: Array, at_s: float) -> Array:
        air, rows = self._air, []
        with air.lock:
            air.update()
            for board in self._boards:
                rx, temperature_c = board.antennas, board.temperature_c(at_s)
                gain = air.chains.receive_gain(rx, board.rx_gain_db, temperature_c)
                gain *= air.faults.now.gain(rx, "dead_rx", "clipping_rx")
                gain *= np.exp(-1j * board.lo_phase("rx", at_s))
                gain *= board.trim["rx_gain"]
                widths = frequency * board.sample_rate_hz / board.bandwidth_hz
                shape = air.chains.rx.ripple(rx, frequency) * air.chains.rx.filter(rx, widths)
                rows.append(gain[:, None] * shape * np.ones(len(frequency)))
        return np.vstack(rows)

    def receive_images(self, frequency: ArrayLike = (0.0,)) -> Array:
        """(M, F) g in Y(f) + g(f) Y*(−f), each receiver's IQ image; f in cycles per sample."""
        side, rows = self._air.chains.rx, []
        for board in self._boards:
            widths = np.asarray(frequency) * board.sample_rate_hz / board.bandwidth_hz
            rows.append(side.image[board.antennas, None] + side.imbalance(board.antennas, widths))
        return np.vstack(rows)

    def user_channels(self, offsets_hz: ArrayLike = (0.0,)) -> Array:
        """(K, M, F) the propagation between each user and each antenna now, with the multipath."""
        air, antennas = self._air, np.arange(len(self._board_of))
        offsets_hz = np.atleast_1d(offsets_hz)
        users = [board.antennas[0] for board in air.boards[len(self._boards) :]]
        return np.array([air.coupling.response(antennas, u, offsets_hz, air.time_s) for u in users])

    def radiating(self) -> list[int]:
        """Antennas whose DAC is sending anything but zeros."""
        return self._air.radiating()

    def unmuted(self) -> list[int]:
        """Antennas whose attenuator is open and whose LO runs: they leak a carrier at the least."""
        with self._air.lock:
            self._air.update()
            return [int(m) for board in self._air.boards for m in board.antennas[board.unmuted]]

    def judge(
        self,
        calibration: Correction,
        peak: float | None = None,
        seed: int = 0,
        *,
        occupancy: float | None = None,
        time_base: bool | None = None,
        independent: bool = False,
    ) -> Judgement:
        """Send OFDM of 9 dB PAPR through `apply`, peaking by default at `max_amplitude`.

        occupancy: the signal's share of the sample rate; by default `pilot.occupancy`.
        time_base: whether delays between boards count; by default `calibration.common_trigger`.
        independent: whether each antenna sends a signal of its own, as with several users' beams.
        """
        air, sim, rng = self._air, self._air.config.sim, np.random.default_rng([seed, 9])
        count, occupancy = len(self._board_of), occupancy or air.config.pilot.occupancy
        x = np.array([ofdm(rng, occupancy=occupancy) for _ in range(count if independent else 1)])
        x *= peak or calibration.max_amplitude
        fit, signal_of = _LinearFit(x, occupancy), np.arange(count) % len(x)
        dac = calibration.apply(x.astype(np.complex64)[signal_of], cyclic=True)
        turned = calibration.apply(1j * x.astype(np.complex64)[signal_of], cyclic=True)
        found = {each.name: np.full(count, np.nan) for each in fields(Judgement)}
        t = np.empty((count, len(fit.frequency)), np.complex64)
        with air.lock, np.errstate(all="ignore"):
            at_s = air.time_s  # read once: free-running LOs turn while the antennas are judged
            r = self._receive_gains(fit.frequency, at_s)
            both = zip(self._radiated(dac, at_s), self._radiated(turned, at_s), strict=True)
            for (rows, spectra), (_, quadrature) in both:
                y = fft.ifft(spectra)
                t[rows], rest, carrier = fit(spectra, signal_of[rows])
                # A signal that is turned by 90° takes its distortion along, but not its image.
                image = fit.image((spectra + 1j * quadrature) / 2, signal_of[rows])
                found["image_dbc"][rows] = db(np.abs(image / t[rows, ::-1]).max(axis=1) ** 2)
                found["nmse_db"][rows] = db(rest)
                found["carrier_dbc"][rows] = db(carrier)
                found["nmse_with_carrier_db"][rows] = db(rest + carrier)
                found["aclr_db"][rows] = _aclr_db(spectra, occupancy)
                found["backoff_db"][rows] = list(map(self._backoff_db, rows, y))
                width = sim.phase_noise_width_hz / air.config.rf.sample_rate_hz
                add_phase_noise(y, rows, sim.phase_noise_deg, width, rng)
                found["evm_db"][rows] = db(fit(fft.fft(y), signal_of[rows])[1])
            used = ~np.isin(np.arange(count), calibration.excluded)
            c = t / r
            for group in calibration.coherent_groups:
                aside, counted = self._reciprocity(c, group, fit.frequency, time_base)
                found["reciprocity_error_db"][group] = aside
                found["reciprocity_delay_error_db"][group] = counted
            found["magnitude_error_db"][:] = db(power(np.abs(c / c[used.argmax()]) - 1))
            # A chain that is dead, or cabled to another antenna, is wholly wrong unless excluded.
            crossed = np.array([air.faults.now.port(m) != m for m in range(count)])
        broken = crossed | ~t.any(axis=1) | ~r.any(axis=1)
        for name, figures in found.items():
            if name not in ("aclr_db", "backoff_db"):
                figures[broken | ~np.isfinite(figures)] = 0
            figures[~used] = np.nan
        return Judgement(**found)

    def _radiated(self, dac: Array, at_s: float) -> Iterator[tuple[Array, Array]]:
        """Antennas and the spectra that they send, a batch at a time."""
        air = self._air
        for board in self._boards:
            gains_db = np.array(air.config.tx_gains(board.index))
            bandwidth = board.bandwidth_hz / board.sample_rate_hz
            for first in range(0, len(board.antennas), _BATCH):
                channels = np.arange(len(board.antennas))[first : first + _BATCH]
                rows, temperature_c = board.antennas[channels], board.temperature_c(at_s)
                gain_db, trim = gains_db[channels], board.trim[channels]
                fed = air.chains.feed(rows, dac[rows], gain_db, temperature_c, bandwidth, trim)
                spectra = fft.fft(air.chains.amplify(rows, fed))
                spectra *= air.chains.tx.gain(rows, temperature_c)[:, None]
                spectra *= air.chains.after_amplifier(rows, frequencies(dac.shape[1]))
                gain = np.exp(1j * board.lo_phase("tx", at_s)[channels])
                yield rows, spectra * (gain * air.faults.now.gain(rows, "dead_tx"))[:, None]

    def _reciprocity(
        self, c: Array, group: list[int], frequency: Array, time_base: bool | None
    ) -> tuple[Array, Array]:
        """A group's errors in dB: with each chain's delay aside, and with it counted."""
        air, config = self._air, self._air.config
        if config.sim.separate_antennas:  # t / r says nothing about links that are not reciprocal
            wrong = db(np.arange(len(group)) > 0)
            return wrong, wrong
        delays = (air.chains.tx.delay_samples - air.chains.rx.delay_samples)[group]
        ratio = c[group] / c[group[0]] * turn(-(delays - delays[0])[:, None] * frequency)
        phase = np.unwrap(np.angle(ratio))
        slope = np.nan_to_num(phase @ frequency / (frequency @ frequency) / (2 * np.pi))
        boards = np.unique([self._board_of[m].index for m in group], return_inverse=True)[1]
        common = (np.bincount(boards, slope) / np.bincount(boards))[boards] * (boards != boards[0])
        triggered = config.calibration.common_trigger
        timed = triggered if time_base is None else time_base
        aside, counted = (
            db(power(ratio * turn(-removed[:, None] * frequency) - 1))
            for removed in (slope * (not triggered), common * (not timed))
        )
        return aside, counted

    def _backoff_db(self, antenna: int, y: Array) -> float:
        chains, board = self._air.chains, self._board_of[antenna]
        sweep = 10 * np.sin(np.linspace(0, np.pi, 4096)) ** 4 + 0j
        saturated = np.abs(chains.amplifiers[antenna](sweep)).max()
        gain = abs(chains.tx.gain(antenna, board.temperature_c(self._air.time_s)))
        return float(db((saturated * gain) ** 2) - db(np.abs(y).max() ** 2))


class _LinearFit:
    """Splits a spectrum into one of the signals `x` through a smooth response, and the rest.

    The response is a least-squares fit of Legendre polynomials in frequency. The method is ours.
    """

    def __init__(self, x: Array, occupancy: float) -> None:
        self._tones = _tones(x.shape[1], occupancy)
        self.frequency = self._tones / x.shape[1]
        self._sent = fft.fft(x)[:, self._tones]
        degree = round(8 + 40 * occupancy)  # follows ripple and delays of up to about 8 samples
        terms = np.polynomial.legendre.legvander(self.frequency / self.frequency[-1], degree)
        self._basis = np.linalg.qr(terms)[0].astype(complex)

    def __call__(self, spectra: Array, signals: Array) -> tuple[Array, Array, Array]:
        """The response at the tones, then the rest and the carrier over the signal's power.

        `signals` says which row of `x` each row of `spectra` carries.
        """
        basis, sent, rest = self._basis, self._sent[signals], spectra.astype(complex)
        response = rest[:, self._tones] / sent @ basis @ basis.T
        rest[:, self._tones] -= response * sent
        signal = np.maximum(_energy(response * sent), 1e-300)
        return response, _energy(rest[:, 1:]) / signal, _energy(rest[:, :1]) / signal

    def image(self, spectra: Array, signals: Array) -> Array:
        """The response to the signals' conjugates, at the tones."""
        mirrored = self._sent[signals, ::-1].conj()
        return np.asarray(spectra[:, self._tones] / mirrored @ self._basis @ self._basis.T)


def _energy(rows: Array) -> Array:
    return np.asarray(np.vecdot(rows, rows).real)


def _aclr_db(spectra: Array, occupancy: float) -> Array:
    if occupancy > 1 / 3:
        return np.full(len(spectra), np.nan)
    place = np.rint(fft.fftfreq(spectra.shape[1]) / occupancy)
    lower, main, upper = (_energy(spectra[:, place == channel]) for channel in (-1, 0, 1))
    return np.asarray(db(main) - db(np.maximum(lower, upper)))


def true_aclr_db(y: Array, occupancy: float = 0.2) -> float:
    """The main channel over the worse adjacent one, for a cyclic signal; NaN if they do not fit."""
    return float(_aclr_db(fft.fft(y)[None], occupancy)[0])
