"""A board's receivers: from what reaches the antennas to ADC codes."""

from dataclasses import dataclass, replace

import numpy as np

from testbed.base.arrays import Array, amplitude
from testbed.sim.board import SimBoard
from testbed.sim.chains import NOMINAL_RX_DB
from testbed.sim.outside import OutsideSource, Responses
from testbed.sim.scene import Scene
from testbed.sim.signals import (
    add_noise,
    add_phase_noise,
    advance,
    frequencies,
    level,
    quantise,
    resample,
    tone,
    turn,
)
from testbed.sim.sources import Source, Window
from testbed.sim.timeline import Loop, SampleClock
from testbed.sim.world import World

_WIFI_S = (50e-6, 1e-3)


class Tuning:
    """A board's receivers, frozen at one moment. Each array has one value for each channel."""

    def __init__(self, board: SimBoard, half_duplex: bool) -> None:
        self.key = self.key_of(board)
        self.clock: SampleClock = board.clock
        self.offset_hz = board.lo_offset_hz("rx")[board.chips]
        self.carrier_hz = float(board.lo_hz["rx"][0])
        self.lo_hz = board.lo_hz["rx"][board.chips] * (1 + board.clock_error)
        self.phase, self.on = board.phase["rx"][board.chips], board.lo_on["rx"][board.chips]
        self.gain_db, self.trim, self.deaf = board.rx_gain_db.copy(), board.trim, board.deaf.copy()
        self.bandwidth_hz = board.bandwidth_hz
        self.switched = half_duplex  # whether a channel is off its antenna while it sends
        if half_duplex and isinstance(board.source, Loop):
            self.deaf |= board.source.sounding

    @staticmethod
    def key_of(board: SimBoard) -> object:
        """A value that stays equal for as long as the board's receivers do not change."""
        return board.changes, board.rx_gain_db.tobytes(), board.deaf.tobytes()


@dataclass(frozen=True, eq=False)
class Take:
    """A capture that has happened, but whose samples are computed only if someone reads them.

    share: the part of a whole capture that it is, which scales the chance of a burst or a loss.
    """

    scene: Scene
    tuning: Tuning
    window: Window
    seed: int
    share: float = 1.0

    def render(self) -> Array:
        """(channels, samples) complex ADC codes, −2048 to 2047. This needs no lock."""
        scene, tuning, window, board = self.scene, self.tuning, self.window, self.window.board
        world, condition, rx = (
            scene.medium.at(tuning.carrier_hz),
            scene.medium.condition,
            board.antennas,
        )
        chains, sim = world.chains, world.sim
        rng = np.random.default_rng(self.seed)
        lost = condition.dropped_samples(board, window.samples, rng, self.share)
        if len(lost):
            window = replace(window, samples=window.samples + len(lost), past=False)
        gain = chains.receive_gain(rx, tuning.gain_db, board.temperature_c(window.time_s))
        health = condition.gain(rx, "dead_rx", "clipping_rx") * tuning.on
        y = np.zeros((len(rx), window.samples), np.complex64)
        for source in scene.sources:
            self._add(y, source, window, gain * health, rng)
        for outside in scene.outside:
            self._add_outside(y, outside, window, gain * health * ~tuning.deaf)
        if scene.sources or scene.outside:
            width = sim.phase_noise_width_hz / window.rate_hz
            add_phase_noise(y, board.chips, sim.phase_noise_deg, width, rng)
        if tuning.switched and (own := window.streams.get(board.index)):
            sent, keyed = own.read(round(tuning.clock.index(window.stream_time_s)), window.samples)
            y *= ~(sent.any(axis=1, keepdims=True) if keyed is None else keyed)
        if rng.random() < sim.wifi_probability * self.share:
            gain = health * amplitude(tuning.gain_db - NOMINAL_RX_DB) * ~tuning.deaf
            _add_wifi(y, level(sim.wifi_dbfs) * gain, window.rate_hz, rng)
        condition.disturb(board, y, rng, self.share)
        if chains.spur[0] and abs(world.spur_hz) < window.rate_hz / 2:
            step = world.spur_hz / window.rate_hz
            cycles = world.spur_hz * window.time_s + step * (window.shift or 0)
            y += tone(chains.spur[rx] * np.exp(2j * np.pi * (cycles % 1)), step, window.samples)
        mirrored = y.conj()
        mirrored *= chains.rx.image[rx, None]
        y += mirrored
        y += (chains.rx.dc[rx] + tuning.trim["rx_dc"])[:, None]
        add_noise(y, chains.noise_rms(tuning.gain_db), rng)
        if (tuning.trim["rx_gain"] != 1).any():  # the ADC clips ahead of the digital filter
            y = quantise(y) * (tuning.trim["rx_gain"][:, None] / 2048)
        return quantise(np.delete(y, lost, axis=1) if len(lost) else y)

    def _add(
        self,
        y: Array,
        source: Source,
        window: Window,
        gain: Array,
        rng: np.random.Generator,
    ) -> None:
        tuning, group, rx = self.tuning, source.group, window.board.antennas
        side, sim = group.world.chains.rx, group.world.sim
        offset_hz = group.offset_hz - tuning.offset_hz
        gain = gain * (np.abs(offset_hz) < window.rate_hz / 2)
        if not gain.any():
            return
        step = group.clock.rate_hz / window.rate_hz
        for first, end, first_s, position, spectra, leakage in source.arrivals(window, rng):
            length, middle_s = spectra.shape[1], first_s + (end - first) / 2 / window.rate_hz
            wander = group.medium.wander("rx", rx, middle_s, window.history)
            late_s = side.delay_samples[rx] / window.rate_hz  # it delays the carrier's offset too
            phase = 2 * np.pi * (offset_hz * (first_s - late_s) % 1) - tuning.phase - wander
            spectra[tuning.deaf] = 0
            if leakage is not None:
                spectra[:, :: length // leakage.shape[1]] += leakage
            late = side.delay_samples[rx] * (group.nominal_rate_hz / window.board.sample_rate_hz)
            spectra *= advance(gain * np.exp(1j * phase), position - late, length)
            widths = group.clock.rate_hz / tuning.bandwidth_hz, offset_hz / tuning.bandwidth_hz
            side.pass_filter(spectra, rx, *widths)
            if side.rippled:
                spectra *= side.ripple(
                    rx, frequencies(length) + offset_hz[:, None] / window.rate_hz
                )
            image = None
            if side.branches is not None:  # the filters are real, so g ∗ y* is (g ∗ y)*
                places = frequencies(length) * widths[0] + widths[1][:, None]
                image = resample(spectra * side.imbalance(rx, places), step, end - first)
            heard = resample(spectra, step, end - first)
            if heard.shape[1] > length and step == 1:  # the transmitters' noise must not repeat
                again, width = heard[:, :-length], sim.phase_noise_width_hz / window.rate_hz
                add_phase_noise(again, 0 * rx, 2**0.5 * sim.phase_noise_deg, width, rng)
            if offset_hz.any():
                turning = tone(1, offset_hz / window.rate_hz, end - first)
                heard *= turning
                image = None if image is None else image * turning
            y[:, first:end] += heard if image is None else heard + image.conj()

    def _add_outside(self, y: Array, source: OutsideSource, window: Window, gain: Array) -> None:
        """As `_add`, for an outside source."""
        tuning, medium, rx = self.tuning, self.scene.medium, window.board.antennas
        offset_hz, rate_hz = source.frequency_hz - tuning.lo_hz, window.rate_hz
        kept = self.scene.responses.get((source, window.board.index))
        if kept is None or kept[0] is not tuning:
            kept = tuning, _responses(source, medium.at(tuning.carrier_hz), tuning, rx)
            self.scene.responses[source, window.board.index] = kept
        response, image = kept[1]
        heard = source.heard(window.time_s, rate_hz, window.samples)
        if not (heard and response.any()):
            return
        start_s = window.time_s + (window.shift or 0) / rate_hz
        for first, end, lines, envelope in source.pieces(start_s, rate_hz, heard):
            middle_s = window.time_s + (first + end) / 2 / rate_hz
            wander = medium.wander("rx", rx, middle_s, window.history)
            turns = offset_hz * (start_s + first / rate_hz) - (tuning.phase + wander) / (2 * np.pi)
            lines = response * lines * (gain * turn(turns)).astype(np.complex64)[:, None]
            samples = source.samples(lines, offset_hz, rate_hz, end - first)
            if image is not None:
                samples += source.samples(lines * image, offset_hz, rate_hz, end - first).conj()
            y[:, first:end] += samples * envelope


def _responses(source: OutsideSource, world: World, tuning: Tuning, rx: Array) -> Responses:
    """(channels, K) from a source's lines to receivers of gain 1, and the filters' imbalance.

    The digital filters remove every line beyond half of the sample rate.
    """
    side, hertz = world.chains.rx, (source.frequency_hz - tuning.lo_hz)[:, None] + source.lines_hz
    passed = np.abs(hertz) < tuning.clock.rate_hz / 2
    cycles, widths = hertz / tuning.clock.rate_hz * passed, hertz / tuning.bandwidth_hz * passed
    links = world.coupling.from_outside(source.paths, rx, source.frequency_hz + source.lines_hz)
    response = links.astype(np.complex64) * turn(-cycles * side.delay_samples[rx, None]) * passed
    response *= side.filter(rx, widths) * side.ripple(rx, cycles)
    return response, None if side.branches is None else side.imbalance(rx, widths)


def _add_wifi(y: Array, rms: Array, rate_hz: float, rng: np.random.Generator) -> None:
    """One burst, which reaches each antenna with a phase of its own."""
    length = min(round(rng.uniform(*_WIFI_S) * rate_hz), y.shape[1])
    first = rng.integers(y.shape[1] - length + 1)
    burst = rng.standard_normal(2 * length, np.float32).view(np.complex64)
    y[:, first : first + length] += (turn(rng.random(len(y))) * rms / 2**0.5)[:, None] * burst
