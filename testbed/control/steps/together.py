"""Slots in which the antennas send different signals together, as they do in use."""

from collections.abc import Callable, Iterator
from contextlib import nullcontext
from dataclasses import replace

import numpy as np
from scipy import fft

from testbed.base.arrays import Array, db, power
from testbed.calibration import Calibration
from testbed.control import setup
from testbed.control.estimate.waves import Waves
from testbed.control.steps.bench import Bench
from testbed.control.thresholds import MOST_COMPRESSION
from testbed.control.values import ArrayModel
from testbed.dsp import notched
from testbed.dsp.pilots import Band, make_pilot
from testbed.dsp.separate import is_clipped
from testbed.dsp.waves import Static, fit_waves
from testbed.dsp.wideband import filter_response

_LENGTH = 4096  # samples of a pilot
_WIDEST = 0.3  # of the sample rate, so that the third-order products fit within it
_LINKS = 16  # of each receiver
_LARGE = 32  # antennas; a larger array has receivers enough for half as long a capture


def sound_together(
    bench: Bench,
    model: ArrayModel,
    calibration: Calibration,
    stage: str,
    levels: Array,
    papr_db: float,
    enough: Callable[[Waves, int], bool],
) -> tuple[ArrayModel, Waves]:
    """Measure the waves at every amplifier, through a calibration, at the (M,) peak `levels`.

    It goes on until `enough(waves, rounds)`. A round is one slot, or two where T/R switches make
    antennas take turns to receive. No time base is needed, so only the waves from an antenna's own
    board are corrected meanwhile.
    """
    calibration = calibration.narrowed(bench.config.antennas_by_board)
    planner = bench.planner(model)
    peaks = dict(enumerate(levels * np.abs(calibration.weights)))
    waves, rounds = Waves.unknown(model), 0
    for turns in planner.everyone():
        for tx, rx in turns:
            tx, rx = ([m for m in each if model.roster.present[m]] for each in (tx, rx))
            tx = [m for m in tx if peaks[m]]
            if len(tx) < 2 or not rx:
                continue
            over = float(np.quantile(planner.overload(tx, peaks, papr_db)[rx], 0.7))
            quieter = setup.less_rx_gain(bench.cluster, np.ceil(db(over**2))) if over > 1 else None
            with quieter or nullcontext(True) as bearable:
                sent = levels / (1 if bearable else over)
                waves = _slot(bench, model, calibration, stage, tx, rx, sent, papr_db, waves)
            model = bench.without_lost(model)
        rounds += 1
        if enough(waves, rounds):
            break
    return model, waves


def _slot(
    bench: Bench,
    model: ArrayModel,
    calibration: Calibration,
    stage: str,
    tx: list[int],
    rx: list[int],
    levels: Array,
    papr_db: float,
    waves: Waves,
) -> Waves:
    """The `waves` so far, with those that one more slot shows."""
    band = notched.notched_band(_LENGTH, min(calibration.occupancy, _WIDEST), bench.rng)
    x = np.zeros((calibration.antennas, _LENGTH), np.complex64)
    x[tx] = [levels[m] * make_pilot(band, bench.rng, papr_db) for m in tx]
    one_clock = len(set(model.survey.clock[tx + rx])) == 1
    periods = 16 if one_clock and len(tx) <= _LARGE else 8
    dac = calibration.apply(x, cyclic=True)[tx]
    captures = _usable(model, bench.player.capture(stage, dac, tx, rx, periods * _LENGTH))
    signals = _signals(calibration, x, tx)
    for found in _scenes(bench, model, band, signals, tx, captures, one_clock):
        waves = waves.adding(_shown(model, calibration, waves.blank(), *found))
    return waves


def _shown(
    model: ArrayModel,
    calibration: Calibration,
    waves: Waves,
    scene: notched.Scene,
    tx: list[int],
    rx: list[int],
) -> Waves:
    """Blank `waves`, filled in with what a scene of these antennas shows."""
    place = np.full(calibration.antennas + 1, -1)  # the last is for a neighbour of −1
    place[tx] = np.arange(len(tx))
    near, steady = place[waves.near[tx]], waves.coherent[tx]
    amplifiers = [Static.undone_by(calibration.predistorters[m]) for m in tx]
    leaks = (model.roster.leakage[np.ix_(rx, tx)] > 0) & (scene.gains != 0)
    kappa = model.front.rx_compression[rx]
    fit = fit_waves(scene, amplifiers, near, leaks, kappa, calibration.occupancy)
    waves.values[tx] = np.where(steady[..., None], fit.values, np.abs(fit.values))
    waves.variances[tx], waves.unexplained[tx] = fit.variances, fit.unexplained
    lags = (scene.delays[near] - scene.delays[:, None] + _LENGTH / 2) % _LENGTH - _LENGTH / 2
    waves.lags[tx] = np.where(waves.measured[tx] & steady, lags, np.nan)
    waves.offsets[tx] = np.abs(scene.offsets[near] - scene.offsets[:, None]) * waves.measured[tx]
    return waves


def _signals(calibration: Calibration, x: Array, tx: list[int]) -> Array:
    """(3, S, N) what each amplifier should send, its drive, and the drive that it has alone.

    The drives are as they reach it, if the image, the carrier and crosstalk are undone rightly.
    """
    filters = calibration.weights[tx, None] * calibration.equalisers[tx]
    wanted = fft.ifft(fft.fft(x[tx]) * filter_response(filters, fft.fftfreq(x.shape[1])))
    undone = ("tx_image", "tx_image_filter", "tx_carrier", "tx_crosstalk", "partners")
    ideal = replace(calibration, **dict.fromkeys(undone, np.zeros(0)))  # type: ignore[arg-type]
    drives = [each.apply(x, cyclic=True)[tx] for each in (ideal, ideal.narrowed([]))]
    return np.array([wanted, *drives], np.complex64)


def _usable(
    model: ArrayModel, captures: Iterator[tuple[int, Array]]
) -> Iterator[tuple[int, Array]]:
    """The captures that did not overload, without their receivers' compression."""
    for antenna, y in captures:
        lost = np.complex64(model.front.rx_compression[antenna]) * (y.real**2 + y.imag**2)
        if y.any() and not is_clipped(y) and np.abs(lost).max() <= MOST_COMPRESSION:
            yield antenna, y * (1 + lost)


def _scenes(
    bench: Bench,
    model: ArrayModel,
    band: Band,
    signals: Array,
    tx: list[int],
    captures: Iterator[tuple[int, Array]],
    one_clock: bool,
) -> Iterator[tuple[notched.Scene, list[int], list[int]]]:
    """Each scene, with who sends and who receives in it.

    On one clock there is one for the whole array. Otherwise each board's captures are one.
    """
    survey, board, rf = model.survey, model.roster.board, bench.config.rf
    own = np.minimum(np.broadcast_to(survey.reflection, len(board)), survey.gain.max(axis=1))
    heard = (survey.gain + np.diag(own))[:, tx] ** 2 * power(signals[0])
    if one_clock:
        folded = {m: (notched.fold(y, band.length), len(y) / band.length) for m, y in captures}
        # Periods that disagree have lost samples, or were drowned for most of the capture.
        rx = [
            m
            for m, ((mean, null), periods) in folded.items()
            if periods * power(null) < 8 * survey.noise[m] + 0.01 * power(mean)
        ]
        if rx:
            links = np.argsort(-heard[rx], axis=1)[:, :_LINKS]
            means = np.array([folded[m][0] for m in rx])
            yield notched.on_one_clock(band, signals, means, links), tx, rx
        return
    rows = dict(captures)
    for index in np.unique(board[list(rows)]):
        rx = [m for m in rows if board[m] == index]
        links = np.argsort(-heard[rx].sum(axis=0))[: _LINKS // 2 + len(rx)]
        near = [tx[place] for place in links]
        foreign = (survey.clock[near] + 1) * (survey.clock[near] != survey.clock[rx[0]])
        y, rate = np.array([rows[m] for m in rx]), rf.sample_rate_hz / rf.carrier_hz
        yield notched.across_clocks(band, signals[:, links], y, foreign, rate), near, rx
