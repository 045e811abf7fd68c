"""Sources outside the array, each a function of air time, so that all windows of it join exactly.

A tone is one spectral line. Noise is a row of frames, each a sum of evenly spaced lines with
Gaussian amplitudes, which fade into one another at constant power. This model is ours.
"""

import math
from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import fft

from testbed.base.arrays import Array
from testbed.config import Config
from testbed.config.simulator import Source
from testbed.sim.chains import LINK_GAIN_DB
from testbed.sim.coupling import PlaneWaves
from testbed.sim.signals import resample, tone, turn

_FRAME = 16384  # samples at the configured rate; doubled or halved to keep within `_LINES`
_LINES = 256, 32768
_FADE = 1 / 16  # of a frame
_PIECE = 32768  # samples of a tone, for which a receiver's wander stands still
_GOLDEN = (5**0.5 - 1) / 2  # steps of this size keep successive crystals far apart

Responses = tuple[Array, Array | None]  # of a board's receivers to the lines, and their images


class Piece(NamedTuple):
    """Samples `first` to `end` of a window: (K,) the lines' amplitudes at the first, and a fade."""

    first: int
    end: int
    lines: Array
    envelope: Array | float


class OutsideSource:
    """One source. `number` counts those that the air has had, and chooses its random draws.

    frequency_hz: where its centre truly is, with its crystal's error.
    lines_hz: (K,) its lines about that centre, in the order of an FFT's bins.
    """

    def __init__(self, config: Config, keys: Source, number: int) -> None:
        self.keys, self._seed = keys, [config.sim.seed, 20, number]
        place = np.random.default_rng([config.sim.seed, 21]).random() + number * _GOLDEN
        error = (place % 1 * 2 - 1) * keys.oscillator_ppm * 1e-6
        carrier_hz = keys.carrier_hz or config.rf.carrier_hz
        self.frequency_hz: float = (carrier_hz + keys.offset_hz) * (1 + error)
        direction, rng = (keys.azimuth_deg, keys.elevation_deg), np.random.default_rng(self._seed)
        self.paths = PlaneWaves(*direction, keys.scatter_db, keys.level_dbfs - LINK_GAIN_DB, rng)
        self._period_s, count = _FRAME / config.rf.sample_rate_hz, 1
        if keys.kind == "noise":
            wanted = (keys.bandwidth_hz or config.rf.sample_rate_hz / 5) * self._period_s
            scale = 2.0 ** round(math.log2(np.clip(wanted, *_LINES) / wanted))
            self._period_s, count = self._period_s * scale, int(wanted * scale) | 1
        self._bins = fft.ifftshift(np.arange(count) - count // 2)
        self.lines_hz = self._bins / self._period_s
        self._frame = lru_cache(maxsize=64)(self._draw_frame)

    def heard(self, time_s: float, rate_hz: float, samples: int) -> range:
        """Which samples of a window from an air time on fall while the source is on."""
        end_s = math.inf if self.keys.end_s is None else self.keys.end_s
        edges = ((each - time_s) * rate_hz for each in (self.keys.start_s, end_s))
        return range(*(math.ceil(min(max(edge, 0), samples)) for edge in edges))

    def pieces(self, time_s: float, rate_hz: float, heard: range) -> Iterator[Piece]:
        """What adds up to those samples of a window whose sample 0 falls at `time_s`."""
        if self.keys.kind == "tone":
            for first in heard[::_PIECE]:
                yield Piece(first, min(first + _PIECE, heard.stop), np.ones(1, np.complex64), 1.0)
            return
        length, hop_s = self._period_s * rate_hz, self._period_s * (1 - _FADE)
        earliest, latest = ((time_s + n / rate_hz) / hop_s for n in (heard.start, heard.stop))
        for frame in range(math.floor(earliest) - 1, math.floor(latest) + 1):
            begin = (frame * hop_s - time_s) * rate_hz
            first = max(math.ceil(begin), heard.start)
            end = min(math.ceil(begin + length), heard.stop)
            if first < end:
                start = (first - begin) / length
                part = np.arange(end - first, dtype=np.float32) / length + start
                rise = np.minimum(np.minimum(part, 1 - part) / _FADE, 1)
                lines = self._frame(frame % 2**40) * turn(self._bins * start)
                yield Piece(first, end, lines, np.sin(rise * (math.pi / 2)))

    def samples(self, lines: Array, offsets_hz: Array, rate_hz: float, count: int) -> Array:
        """(rows, count) the sum of (rows, K) lines, with each row's centre at its `offsets_hz`."""
        if self.keys.kind == "tone":
            return tone(lines, offsets_hz / rate_hz, count)
        length, step = self._period_s * rate_hz, 1.0
        if abs(length - round(length)) > 1e-6 or not len(self._bins) <= length <= 4 * _FRAME:
            length, step = len(self._bins), len(self._bins) / length  # one FFT will not do
        spectra = np.zeros((len(lines), round(length)), np.complex64)
        spectra[:, self._bins] = lines
        return resample(spectra, step, count) * tone(round(length), offsets_hz / rate_hz, count)

    def _draw_frame(self, frame: int) -> Array:
        count, rng = len(self._bins), np.random.default_rng([*self._seed, 1, frame])
        return rng.standard_normal(2 * count, np.float32).view(np.complex64) / (2 * count) ** 0.5
