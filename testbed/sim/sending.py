"""What the array's antennas send for cyclic DAC samples, worked out without any receiver."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import fft

from testbed.base.arrays import Array
from testbed.sim.air import Air
from testbed.sim.mixing import Spectra
from testbed.sim.signals import advance, frequencies
from testbed.sim.timeline import Loop

_BATCH = 64  # antennas worked on at a time, which bounds the memory
_IN_STEP = 4  # samples, within which a smooth response follows the delay between two boards


class Sent(NamedTuple):
    """(M, N) spectra, each on its own chain's samples and carrier.

    strays: the waves from boards that are out of step with an antenna's own, in time or in
        frequency; None if there are none.
    """

    spectra: Array
    strays: Array | None = None


def batches(count: int) -> Iterator[Array]:
    """The numbers of `count` antennas, a few at a time."""
    return (np.arange(first, min(first + _BATCH, count)) for first in range(0, count, _BATCH))


class Transmitters:
    """The array's TX chains at one air time, with their PLLs' mean phases. Hold the air's lock.

    live: whether gains and heat are those of this moment. Otherwise gains are the working ones,
        muted or not, and each amplifier is as warm as its signal makes it in the end.
    """

    def __init__(self, air: Air, live: bool = False) -> None:
        air.update()
        self._air, self._live = air, live
        self.time_s = at_s = air.time_s  # read once: free-running LOs turn meanwhile
        self._boards = boards = air.boards[: len(air.config.board)]  # the users' radios follow
        self._antennas = np.arange(air.config.antennas)
        self.board_of = np.array([board.index for board in boards for _ in board.antennas])
        self._temperature_c = np.array([board.temperature_c(at_s) for board in boards])
        self.gain = air.chains.tx.gain(self._antennas, self._temperature_c[self.board_of])
        carrier_hz = air.carrier_hz
        phases = [board.lo_phase("tx", at_s, carrier_hz) for board in boards]
        self.gain *= np.exp(1j * np.concatenate(phases))
        if live:
            self.gain *= air.heat.gain(self._antennas, at_s)

    def delays(self) -> Array:
        """(M,) samples from each DAC to its antenna, with the analogue filter's at band centre."""
        side = self._air.chains.tx
        delays = side.delay_samples[self._antennas]
        if (
            side.corner is not None
        ):  # a third-order Butterworth filter delays by 2 / ω of its corner
            widths = np.array([board.bandwidth_hz / board.sample_rate_hz for board in self._boards])
            delays += 1 / (np.pi * side.corner[self._antennas] * widths[self.board_of])
        return np.asarray(delays)

    def aligned(self) -> Array:
        """(M,) how many samples late each DAC is, once its board's mean delay is set aside."""
        means = np.bincount(self.board_of, self.delays()) / np.bincount(self.board_of)
        return np.asarray(-means[self.board_of])

    def playing(self, length: int) -> tuple[Array, Array]:
        """(M, length) DAC samples that have just been sent, and (M,) how late each row is."""
        dac, late = np.zeros((len(self._antennas), length), np.complex64), []
        for board in self._boards:
            source, count = board.source, board.clock.index(self.time_s)
            if isinstance(source, Loop):
                count = 0.0 if source.start is None else count - source.start
                places = np.arange(-length, 0) + int(count // 1) % source.samples.shape[1]
                dac[board.antennas] = source.samples.take(places, axis=1, mode="wrap")
            elif source is not None:
                dac[board.antennas] = source.read(int(count // 1) - length, length)[0]
            dac[board.antennas[~board.unmuted]] = 0
            late.append(-(count % 1))
        return dac, np.array(late)[self.board_of]

    def alone(self, dac: Array) -> Array:
        """(M, N) spectra as they would be behind perfect isolators."""
        chains, (spectra, gain) = self._air.chains, self._feed(dac)
        gain *= self._air.faults.now.gain(self._antennas, "dead_tx")
        for rows in batches(len(dac)):
            ripple = chains.after_amplifier(rows, frequencies(dac.shape[1]))
            spectra[rows] = fft.fft(chains.amplify(rows, spectra[rows])) * ripple * gain[rows, None]
        return spectra

    def together(self, dac: Array, late: Array) -> Sent:
        """What is sent with the returning waves, if each DAC is `late` by so many samples.

        Carriers are apart by the nearest whole number of cycles in N samples. Sample clocks do
        not drift within them.
        """
        air, length = self._air, dac.shape[1]
        if not air.waves:
            return Sent(self.alone(dac))
        rate_hz = air.config.rf.sample_rate_hz
        offsets_hz = np.concatenate([each.lo_offset_hz("tx")[each.chips] for each in self._boards])
        bins = np.rint((offsets_hz - offsets_hz[0]) / rate_hz * length).astype(int)
        links = air.waves.links(len(dac), air.faults.now, rate_hz, self.time_s)

        def through(spectra: Array, links: Array = links) -> Array:
            return _shifted(Spectra(_shifted(spectra, bins), len(links)).through(links), -bins)

        fed, gain = self._feed(dac)
        t = advance(gain, -late - air.chains.tx.delay_samples[self._antennas], length)
        spectra, added = air.waves.solve(fed, t, through)
        spectra += added
        back = gain.astype(np.complex64)[:, None] / t  # onto each chain's own samples
        apart = np.abs((late[:, None] - late + length / 2) % length - length / 2) > _IN_STEP
        apart |= bins[:, None] != bins
        twice = air.chains.after_amplifier(self._antennas, frequencies(length)) ** 2  # in and out
        strays = through(spectra, links * apart) * back * twice if apart.any() else None
        spectra *= back
        spectra *= air.faults.now.gain(self._antennas, "dead_tx")[:, None]
        return Sent(spectra, strays)

    def _feed(self, dac: Array) -> tuple[Array, Array]:
        """(M, N) what enters the amplifiers, and (M,) the chains' gains with their heat."""
        air, fed, gain = self._air, np.empty(dac.shape, np.complex64), self.gain.copy()
        chains = air.chains
        for board, temperature_c in zip(self._boards, self._temperature_c, strict=True):
            gains_db = np.array(board.tx_gain_db if self._live else board.working_gain_db)
            bandwidth = board.bandwidth_hz / board.sample_rate_hz
            for channels in batches(len(board.antennas)):
                rows, gain_db = board.antennas[channels], gains_db[channels]
                fed[rows] = chains.feed(
                    rows, dac[rows], gain_db, temperature_c, bandwidth, board.trim[channels]
                )
                if not self._live:
                    gain[rows] *= air.heat.settled_gain(rows, fed[rows])
        return fed, gain


def _shifted(spectra: Array, bins: Array) -> Array:
    if not bins.any():
        return spectra
    return np.array([np.roll(row, by) for row, by in zip(spectra, bins, strict=True)])
