"""What the simulated array really does with a calibration. Only tests and benchmarks may look."""

from dataclasses import fields, replace
from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike
from scipy import fft

from testbed.base.arrays import Array, db, power
from testbed.base.errors import InputError
from testbed.dsp.steering import steering
from testbed.sim.air import Air
from testbed.sim.judgement import Judgement
from testbed.sim.probes import OwnSignals, UsersStreams, aclr_db, beams, errors, ofdm, true_aclr_db
from testbed.sim.sending import Sent, Transmitters, batches
from testbed.sim.signals import add_phase_noise, advance, turn

__all__ = ["Correction", "Judgement", "Truth", "ofdm", "true_aclr_db"]

_MOST_USERS = 8  # the fit to more streams would take up a noticeable part of the distortion
_LEAST_TONES = 400
_NARROW = 0.02  # of the sample rate

Figures = dict[str, Array]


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


class Truth:
    """The array is taken at the carrier and the TX gains that it was last set to, muted or not."""

    def __init__(self, air: Air) -> None:
        self._air = air
        self._boards = air.boards[: len(air.config.board)]  # the users' radios follow these
        self._board_of = [board for board in self._boards for _ in board.antennas]

    def radiate(self, dac: Array) -> Array:
        """(M, N) → (M, N): what each antenna sends for cyclic DAC samples, without its delay.

        The returning waves are included, with the boards aligned as in `judge`.
        """
        with self._air.lock:
            tx = Transmitters(self._air)
            return np.asarray(fft.ifft(tx.together(dac, self._late(tx)).spectra.astype(complex)))

    def transmit_delays(self) -> Array:
        """(M,) how many samples each chain delays by, from its DAC to its antenna."""
        with self._air.lock:
            return Transmitters(self._air).delays()

    def wave_gains(self) -> Array:
        """(M, M) (1 + S22ₘ) hₘₙ (tₙ / tₘ) · isolation, now and at band centre.

        It leads from amplifier n's output to what adds to amplifier m's drive. The diagonal is
        zero, and so is all of it with perfect isolators.
        """
        air, count = self._air, len(self._board_of)
        if not air.waves:
            return np.zeros((count, count), complex)
        with air.lock:
            tx = Transmitters(air, live=True)
            links = air.waves.links(count, air.faults.now, air.config.rf.sample_rate_hz, tx.time_s)
        ripple = np.ravel(air.chains.after_amplifier(np.arange(count), np.zeros(1)))
        inwards = (1 + air.waves.s22[:count]) * ripple / tx.gain
        h = np.polynomial.legendre.legval(0, links)
        return np.asarray(inwards[:, None] * h * tx.gain * ripple)

    def crosstalk(self) -> tuple[Array, Array]:
        """(M,) each chip's other transmitter or −1, and the gain from its drive to this one's."""
        chains, antennas = self._air.chains, np.arange(len(self._board_of))
        partners = chains.partner[antennas]
        return np.where(partners == antennas, -1, partners), chains.crosstalk[antennas]

    def receive_gains(self, frequency: ArrayLike = (0.0,)) -> Array:
        """(M, F) r, without its delay; `frequency` is in cycles per sample."""
        return self._receive_gains(np.asarray(frequency), self._air.time_s)

    def rx_gains(self) -> Array:
        """(M,) r at band centre, now and at the PLLs' mean phase."""
        return self.receive_gains()[:, 0]

    def _receive_gains(self, frequency: Array, at_s: float) -> Array:
        air, rows = self._air, []
        with air.lock:
            air.update()
            chains, waves, carrier_hz = air.chains, air.waves, air.carrier_hz
            for board in self._boards:
                rx, temperature_c = board.antennas, board.temperature_c(at_s)
                gain = chains.receive_gain(rx, board.rx_gain_db, temperature_c)
                gain *= air.faults.now.gain(rx, "dead_rx", "clipping_rx")
                gain *= np.exp(-1j * board.lo_phase("rx", at_s, carrier_hz))
                gain *= board.trim["rx_gain"]
                if waves:  # what the amplifier reflects is heard through the antenna's echo
                    echo = air.coupling.response(rx, rx, np.zeros(1), at_s)[:, 0]
                    gain *= 1 + echo * waves.idle_reflection(rx)
                widths = frequency * board.sample_rate_hz / board.bandwidth_hz
                shape = chains.rx.ripple(rx, frequency) * chains.rx.filter(rx, widths)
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
        users: int = 2,
    ) -> Judgement:
        """Send beams of OFDM with 9 dB PAPR through `apply`, peaking by default at `max_amplitude`.

        occupancy: the signal's share of the sample rate; by default `pilot.occupancy`.
        time_base: whether delays between boards count; by default `calibration.common_trigger`.
        independent: whether each antenna sends a signal of its own instead. All that it sends of
            the others' signals then counts as an error, linear or not.
        users: how many streams there are, 1 to 8. Each has a beam of random phases.
        """
        if not 1 <= users <= _MOST_USERS:
            raise InputError(f"users must be 1 to {_MOST_USERS}, not {users}")
        air, rng = self._air, np.random.default_rng([seed, 9])
        count, occupancy = len(self._board_of), occupancy or air.config.pilot.occupancy
        peak = peak or calibration.max_amplitude
        same = peak * ofdm(rng, occupancy=occupancy)[None]
        fit: OwnSignals | UsersStreams
        if independent:
            x = peak * np.array([ofdm(rng, occupancy=occupancy) for _ in range(count)])
            fit = OwnSignals(x, occupancy)
        else:
            weights, streams = beams(rng.spawn(1)[0], count, users, occupancy)
            x, fit = peak * weights @ streams, UsersStreams(streams, occupancy)
        x = calibration.apply(x.astype(np.complex64), cyclic=True)
        with air.lock, np.errstate(all="ignore"):
            tx = Transmitters(air)
            found = self._distortion(tx.together(x, self._late(tx, time_base)), fit, occupancy, rng)
            own, broken = self._chains(tx, calibration, same, occupancy, time_base)
        found |= own
        for name, figures in found.items():
            if name not in ("aclr_db", "backoff_db"):
                figures[broken | ~np.isfinite(figures)] = 0
            figures[np.isin(np.arange(count), calibration.excluded)] = np.nan
        return Judgement(**found)

    def beam_gain_db(
        self,
        calibration: Correction,
        weights: ArrayLike,
        azimuth_deg: float,
        elevation_deg: float = 0.0,
    ) -> float:
        """A beam's far-field gain over one antenna that radiates the same total power.

        Narrowband OFDM goes with (M,) weights through `apply` and the true chains, peaking at
        `max_amplitude`, with the boards aligned as in `judge`. The gain is |Σ aₘ yₘ|² / Σ |yₘ|²,
        with a the true steering vector and y what is radiated. It is 10 log10 M at the most.
        """
        air, weights, count = self._air, np.asarray(weights, complex), len(self._board_of)
        if weights.shape != (count,) or not (np.isfinite(weights).all() and weights.any()):
            raise InputError(f"weights must be {count} finite numbers, and not all zeros")
        x = calibration.max_amplitude * ofdm(np.random.default_rng(9), occupancy=_NARROW)
        x = np.outer(weights / np.abs(weights).max(), x).astype(np.complex64)
        dac = calibration.apply(x, cyclic=True)
        with air.lock:
            tx = Transmitters(air)
            late = self._late(tx)
            sent = tx.together(dac, late).spectra
            sent *= advance(1, -late - air.chains.tx.delay_samples[:count], sent.shape[1])
            ports = [air.faults.now.port(m) for m in range(count)]
            towards = steering(air.coupling.places[ports], azimuth_deg, elevation_deg)
        total = power(sent).sum()
        return float(db(power(towards @ sent) / total)) if total else -np.inf

    def judge_samples(
        self,
        dac: ArrayLike,
        streams: ArrayLike,
        *,
        occupancy: float | None = None,
        late: ArrayLike | None = None,
    ) -> Judgement:
        """NMSE, EVM, ACLR and the carrier for (M, N) cyclic DAC samples. The rest is NaN.

        streams: (users, N) the cyclic signals that the samples are meant to be linear in.
        late: (M,) by how many samples each DAC is late; by default as in `judge`.
        """
        dac, (streams, occupancy) = np.array(dac, np.complex64), self._checked(streams, occupancy)
        if dac.shape != (shape := (len(self._board_of), streams.shape[1])):
            raise InputError(f"the DAC samples must have the shape {shape}, not {dac.shape}")
        with self._air.lock:
            tx = Transmitters(self._air)
            late = self._late(tx) if late is None else np.broadcast_to(late, len(dac))
            return self._judged(tx, dac, late, streams, occupancy)

    def judge_air(self, streams: ArrayLike, *, occupancy: float | None = None) -> Judgement:
        """`judge_samples` for what the boards send now, with their true timing and gains.

        Each must be repeating N samples, as a waveform or within a stream, of which the last N
        count. They may have begun at any moment. Silent antennas get NaN.
        """
        streams, occupancy = self._checked(streams, occupancy)
        wanted = fft.fft(streams).conj()
        with self._air.lock:
            tx = Transmitters(self._air, live=True)
            dac, late = tx.playing(streams.shape[1])
            for board in self._boards:
                rows = board.antennas
                match = sum(np.abs(fft.ifft(fft.fft(dac[m]) * wanted)) ** 2 for m in rows)
                lag = np.sum(match, axis=0).argmax()
                dac[rows], late[rows] = np.roll(dac[rows], -lag, axis=1), late[rows] + lag
            return self._judged(tx, dac, late, streams, occupancy)

    def _checked(self, streams: ArrayLike, occupancy: float | None) -> tuple[Array, float]:
        streams = np.atleast_2d(np.asarray(streams, complex))
        occupancy = occupancy or self._air.config.pilot.occupancy
        if streams.ndim > 2 or len(streams) > _MOST_USERS:
            raise InputError(f"streams must be 1 to {_MOST_USERS} rows, not {streams.shape}")
        if streams.shape[1] * occupancy < _LEAST_TONES:
            raise InputError(f"streams need {_LEAST_TONES / occupancy:.0f} samples at the least")
        if not (np.isfinite(streams).all() and streams.any()):
            raise InputError("streams must be finite, and not all zeros")
        return streams, occupancy

    def _late(self, tx: Transmitters, time_base: bool | None = None) -> Array:
        timed = self._air.config.calibration.common_trigger if time_base is None else time_base
        return np.zeros(len(self._board_of)) if timed else tx.aligned()

    def _judged(
        self, tx: Transmitters, dac: Array, late: Array, streams: Array, occupancy: float
    ) -> Judgement:
        found = {each.name: np.full(len(dac), np.nan) for each in fields(Judgement)}
        fit, rng = UsersStreams(streams, occupancy), np.random.default_rng(9)
        with np.errstate(all="ignore"):
            sent = tx.together(dac, late)
            found |= self._distortion(sent, fit, occupancy, rng)
        for name in ("nmse_db", "evm_db", "nmse_with_carrier_db"):
            found[name][~sent.spectra.any(axis=1)] = 0
        for figures in found.values():
            figures[(dac == dac[:, :1]).all(axis=1)] = np.nan
        return Judgement(**found)

    def _distortion(
        self, sent: Sent, fit: OwnSignals | UsersStreams, occupancy: float, rng: np.random.Generator
    ) -> Figures:
        """The figures of the array as it is used."""
        config = self._air.config
        width = config.sim.phase_noise_width_hz / config.rf.sample_rate_hz
        rest, carrier, noisy, aclr = np.empty((4, len(sent.spectra)))
        for rows in batches(len(rest)):
            spectra, strays = sent.spectra[rows], None if sent.strays is None else sent.strays[rows]
            rest[rows], carrier[rows] = errors(fit, spectra, rows, strays)
            aclr[rows], y = aclr_db(spectra, occupancy), fft.ifft(spectra)
            add_phase_noise(y, rows, config.sim.phase_noise_deg, width, rng)
            noisy[rows] = errors(fit, fft.fft(y), rows, strays)[0]
        return {
            "nmse_db": db(rest),
            "evm_db": db(noisy),
            "aclr_db": aclr,
            "carrier_dbc": db(carrier),
            "nmse_with_carrier_db": db(rest + carrier),
        }

    def _chains(
        self, tx: Transmitters, calibration: Any, x: Array, occupancy: float, timed: bool | None
    ) -> tuple[Figures, Array]:
        """Each chain's own figures for the (1, N) signal `x`, and which chains are broken."""
        if getattr(calibration, "neighbours", None) is not None:  # no waves, so none to correct
            calibration = replace(calibration, neighbours=None)
        fit, antennas = OwnSignals(x, occupancy), np.arange(len(self._board_of))

        def send(weights: Array) -> Array:
            rows = weights.astype(np.complex64)[:, None] * x.astype(np.complex64)
            return tx.alone(calibration.apply(rows, cyclic=True))

        ones, partners = np.ones(len(antennas)), self.crosstalk()[0]
        spectra = send(ones)
        t = fit.response(spectra, antennas)
        backoff = [self._backoff_db(m, fft.ifft(row)) for m, row in enumerate(spectra)]
        # A signal that is turned by 90° takes its distortion along, but not its image.
        spectra += 1j * send(1j * ones)
        image = np.abs(fit.response(spectra, antennas, mirrored=True) / 2 / t[:, ::-1]).max(axis=1)
        crosstalk = np.full(len(antennas), -300.0)
        if (paired := partners >= 0).any():  # with one of each pair inverted, only the leak turns
            signs = np.where(partners > antennas, -1, 1)
            leak = (t - signs[:, None] * fit.response(send(signs), antennas)) / 2
            crosstalk[paired] = db(power(leak) / power(t - leak))[paired]
        r = self._receive_gains(fit.frequency, tx.time_s)
        c, (aside, counted) = t / r, np.full((2, len(antennas)), np.nan)
        for group in calibration.coherent_groups:
            aside[group], counted[group] = self._reciprocity(c, group, fit.frequency, timed)
        first = np.isin(antennas, calibration.excluded).argmin()
        found = {
            "reciprocity_error_db": aside,
            "reciprocity_delay_error_db": counted,
            "magnitude_error_db": db(power(np.abs(c / c[first]) - 1)),
            "backoff_db": np.array(backoff),
            "image_dbc": db(image**2),
            "crosstalk_db": crosstalk,
        }
        # A chain that is dead, or cabled to another antenna, is wholly wrong unless excluded.
        crossed = np.array([self._air.faults.now.port(m) != m for m in range(len(t))])
        return found, crossed | ~t.any(axis=1) | ~r.any(axis=1)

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
