"""The distortion that neighbours' waves add while the array sends beams to two users.

The waves were measured over the air, but how they add up depends on the beams. So each amplifier's
curve is driven here with the measured waves, less those that a calibration corrects, for beams
drawn at random. The bound is that of nearly the worst. The method is ours.
"""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from testbed.base.arrays import Array, amplitude, power
from testbed.calibration import Calibration
from testbed.control import thresholds
from testbed.control.estimate.waves import Waves
from testbed.control.values import Survey
from testbed.dsp.fourier import turn
from testbed.dsp.metrics import Figure, channel_powers
from testbed.dsp.pilots import make_band, make_pilot
from testbed.dsp.predistorter import Predistorter, limit_magnitude
from testbed.dsp.waves import Static

_BEAMS = 400
_BAD = [-2, -3, -5]  # the ranks of the beams that stand for the worst
# How many times more distortion another waveform may have, and the truth more than was measured.
_OTHER_WAVEFORM, _SAMPLED = 1.4, 1.35
_WITH_MEMORY = 2.4  # and an amplifier with memory more than its memoryless curve
_TONES = 400  # among which a waveform's distortion is shared, as in a pilot
_DRIFT = 10 ** (-26 / 10)  # of a corrected wave: the time base, the PLLs' wander and the room
_REFLECTED = 0.3**2  # of a wave's power, as is assumed: an amplifier's S22 and its compression
_SATURATING = 1.03  # the growth of an amplifier's rms from which on its peaks matter


@dataclass(frozen=True, eq=False)
class Added:
    """(M, 2) distortion over the signal, in all and in the worse adjacent channel.

    usual: for a typical pair of beams. most: for nearly the worst.
    unexplained: what was received beyond the model, which includes an amplifier's own.
    growth: (M,) the rms at each amplifier for nearly the worst beams, over that without waves.
    """

    usual: Array
    most: Array
    unexplained: Array
    growth: Array

    def to(self, antenna: int, column: int, alone: Figure) -> Figure:
        """An antenna's NMSE (0), leakage (1) or carrier (2) in use, from that of it `alone`."""
        if column == 2:  # an instrument takes the distortion at 0 Hz for the carrier
            return replace(alone, bound=alone.bound + self.most[antenna, 0] / _TONES)
        usual, most, rest = (a[antenna, column] for a in (self.usual, self.most, self.unexplained))
        bound = max(alone.bound, _SAMPLED * _OTHER_WAVEFORM * rest) + most
        # What its predistorter leaves is of the third order and higher, so it grows with the drive.
        bound += alone.value * (self.growth[antenna] ** 6 - 1)
        at_floor = alone.at_floor and alone.value > most + rest
        return Figure(max(alone.value, rest) + usual, bool(at_floor), bound)


def added(waves: Waves, calibration: Calibration) -> Added:
    """What the waves add through a calibration, for waveforms of 9 dB PAPR at `max_amplitude`."""
    usual, most = np.zeros((2, calibration.antennas, 2))
    streams, weights = _streams(calibration.occupancy), calibration.weights
    grown = np.ones(calibration.antennas)
    for m, (undone, left) in _beams(waves, calibration).items():
        by_left = np.argsort(power(left))
        chosen = [by_left[_BEAMS // 2], *by_left[_BAD]]
        if (growth := _growth(undone + left, weights[m])).max() > _SATURATING:
            chosen += [*np.argsort(growth)[_BAD]]
            grown[m] = growth[chosen[-1]] if waves.clear[m].any() else 1
        x = calibration.max_amplitude * streams[: len(chosen)]
        lut = _static(calibration.predistorters[m])
        wanted, amplifier = abs(weights[m]) * x[:, 0], Static.undone_by(lut)
        known, rest = (np.einsum("bs,bsn->bn", each[chosen], x) for each in (undone, left))
        alone = lut(wanted)
        drive = limit_magnitude(lut(wanted + known) - known, lut.ceiling) if known.any() else alone
        error = amplifier(drive + known + rest) - amplifier(alone)
        for stream in x.swapaxes(0, 1):
            error -= stream * (np.vecdot(stream, error) / np.vecdot(stream, stream))[:, None]
        beside = [channel_powers(each, calibration.occupancy)[::2].max() for each in error]
        found = np.column_stack([power(error), beside]) / power(wanted)[:, None]
        usual[m], most[m] = found[0], _OTHER_WAVEFORM * found.max(axis=0)
        most[m] *= _WITH_MEMORY if calibration.predistorters[m].kind == "memory" else 1
        # A neighbour on another clock reaches into the adjacent channel, and is reflected there.
        beyond = np.minimum(waves.offsets[m] / calibration.occupancy, 1)
        levels = abs(weights[waves.near[m]] / weights[m]) ** 2
        most[m, 1] += _REFLECTED * beyond @ (waves.likely[m] * levels)
    return Added(usual, most, waves.unexplained, grown)


def room(waves: Waves, calibration: Calibration) -> Array:
    """(M,) by what factor to lower each chain's peak, so that its waves seldom saturate it."""
    factors, reach = np.ones(calibration.antennas), np.full(calibration.antennas, np.inf)
    for m, (undone, _) in _beams(waves, calibration).items():
        lut = calibration.predistorters[m]
        growth = np.sort(_growth(undone, calibration.weights[m]))[_BAD[0]]
        factors[m] = growth * 2 * lut.limit / (lut.limit + lut.span)
        reach[m] = lut.limit / abs(calibration.weights[m])
    return np.clip(factors, 1, reach / reach.min() * amplitude(thresholds.MOST_ROOM_DB))


def pulling(survey: Survey, calibration: Calibration) -> Array:
    """(M,) how far waves may move log t / r while all antennas sound their links at once.

    They compress an amplifier. And its reflection, which reaches its own receiver through the
    antenna's echo, differs while it is driven from what it is while it only receives.
    """
    sizes, found = np.abs(calibration.weights), np.zeros(calibration.antennas)
    own, other = survey.quiet_scale * calibration.max_amplitude * _streams(calibration.occupancy)[0]
    echo = np.sqrt(survey.returning) * np.nan_to_num(survey.reflection, posinf=0) + found
    for m in np.flatnonzero(sizes * survey.waves.any(axis=1)):
        lut, wanted = _static(calibration.predistorters[m]), sizes[m] * own
        amplifier, drive = Static.undone_by(lut), lut(wanted)
        change = amplifier(drive + np.sqrt(survey.waves[m] @ sizes**2) * other) - amplifier(drive)
        driven = amplifier.derivatives(drive)[0].mean() / amplifier.gains[0] - 1
        found[m] = abs(np.vdot(wanted, change) / np.vdot(wanted, wanted)) + echo[m] * abs(driven)
        found[m] *= _WITH_MEMORY if calibration.predistorters[m].kind == "memory" else 1
    return found


def _static(lut: Predistorter) -> Predistorter:
    """The predistorter without its memory."""
    return replace(lut, taps=np.zeros((1, 2), int), tables=lut.tables.sum(axis=0)[None])


def _growth(waves: Array, weight: complex) -> Array:
    """(B,) the rms at an amplifier with (B, 2) waves, over that without."""
    return np.asarray(np.hypot(np.abs(1 + waves[:, 0] / abs(weight)), abs(waves[:, 1] / weight)))


def _beams(waves: Waves, calibration: Calibration) -> dict[int, tuple[Array, Array]]:
    """By antenna, the (B, 2) wave that is corrected and the one that is left, for B beam pairs.

    The two columns are the gains of the antenna's own signal, and of one orthogonal to it.
    """
    rng, sizes = np.random.default_rng(0), np.abs(calibration.weights)
    first, second = turn(rng.random((2, waves.near.shape[1], _BEAMS)))
    shares = np.stack([first + second, first - second], axis=-1) / 2
    random = rng.standard_normal((_BEAMS, 4)).view(complex) / 2
    spread = np.array([1, calibration.occupancy**2 / 12])  # the mean square of 1 and of frequency
    ratio, terms, found = np.nan_to_num(waves.ratio()), calibration.neighbours, {}
    for m in np.flatnonzero(sizes).tolist():
        near, seen = waves.near[m], waves.measured[m]
        applied, level = np.zeros((len(near), 2), complex), sizes[near] * (near >= 0)
        if terms:
            same = (near[:, None] == terms.antennas[m]) & (near[:, None] >= 0)
            applied = same @ np.column_stack([terms.gains[m], terms.slopes[m]])
        left, known = (waves.values[m] - applied) * seen[:, None], applied[:, 0] != 0
        doubt = np.where(seen, waves.variances[m] @ spread, ratio[m] * waves.links[m])
        doubt += abs(left[:, 1]) ** 2 * spread[1] + _DRIFT * abs(applied[:, 0]) ** 2
        # A wave that is lost in the noise is as strong as that, unless its link is too weak.
        lost = (waves.clear[m] == 0) & ~known
        doubt = np.minimum(doubt + lost * abs(left[:, 0]) ** 2, waves.most[m])
        left[lost] = 0
        far = min(ratio[m], waves.most[m].sum() / max(waves.links[m].sum(), 1e-30)) * waves.far[m]
        vague = np.sqrt(doubt @ level**2 + far * np.mean(sizes**2))
        undone, rest = (np.tensordot(each[:, 0] * level, shares, 1) for each in (applied, left))
        found[m] = undone, rest + vague * random
    return found


@cache
def _streams(occupancy: float) -> Array:
    """(7, 2, N) orthogonal waveforms with a peak of 1, one pair for each beam that is tried."""
    band, rng = make_band(4096, occupancy), np.random.default_rng(0)
    own, other = (np.array([make_pilot(band, rng) for _ in range(7)]) for _ in range(2))
    other -= own * (np.vecdot(own, other) / np.vecdot(own, own))[:, None]
    return np.stack([own, other], axis=1).astype(np.complex64)
