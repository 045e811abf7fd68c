"""Finds and characterises the receivers that can observe each amplifier's own waveform."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from scipy import fft, interpolate

from testbed.base.arrays import Array
from testbed.calibration import Calibration
from testbed.control.estimate.assemble import front_end
from testbed.control.estimate.front_end import leftover
from testbed.control.sounding.plan import HEADROOM, TRAINING_PAPR_DB
from testbed.control.steps.bench import Bench
from testbed.control.steps.drive import blaming_waves, with_compression
from testbed.control.steps.survey import survey, with_front_end
from testbed.control.values import ArrayModel, Roster
from testbed.dsp.pilots import band_grid

SOUNDED = 0.9  # of the sample rate: the widest pilots, which cover the adjacent channels
_LEAST_SNR = 100.0  # of a link at full scale and 9 dB PAPR; a dead chain's crosstalk is below it
_MIXING_PASSES = 2  # in an array so small that only mixing shows a receiver's compression
_OWN_BOARD, _OVERLOADED = 0.003, 1e-4  # how much less such a receiver is worth


@dataclass(frozen=True, eq=False)
class Observer:
    """A receiver, and its link from one transmitting antenna.

    merit: its SNR, less penalties. gain: the link's magnitude, from DAC to ADC full scale.
    link: its row of `link_type`. image_variance: of what is left of its IQ image.
    """

    antenna: int
    merit: float
    gain: float
    link: Array
    image_variance: float

    @property
    def response_error(self) -> float:
        """The rms error of `response`, which has about 40 terms."""
        return float(np.sqrt(40 * self.link["variance"]) / self.gain)

    def response(self, length: int) -> Array:
        """(length,) the link at each FFT bin, held at the edges, with no notch below −20 dB."""
        grid = band_grid(SOUNDED)
        spline = interpolate.CubicSpline(grid, self.link["response"])
        response = spline(np.clip(fft.fftfreq(length), grid[0], grid[-1]))
        return np.asarray(response * np.maximum(0.1 * self.gain / np.abs(response), 1), "c8")


def find_observers(
    bench: Bench, roster: Roster, peaks: Mapping[int, float], calibration: Calibration | None
) -> tuple[ArrayModel, dict[int, list[Observer]]]:
    """The array with its receivers' flaws, and by antenna its observers, the best first.

    peaks: by antenna, the DAC peak of its waveform. No other antenna transmits.
    calibration: one that holds, whose corrections are then the first guess.
    """
    model, levels, surveyed = survey(bench, roster, peaks)
    if calibration:
        front = replace(front_end(calibration), rx_dc=model.front.rx_dc)
        known = replace(model.survey, returning=calibration.survey.get("returning", 0.0))
        model = replace(model, front=front, survey=known)
    else:
        model = with_front_end(model, surveyed)
    most = np.minimum(bench.planner(model).reach(), HEADROOM * bench.config.pilot.max_peak)
    heard = [m for m in peaks if model.roster.present[m] and most[m] > 0]
    if not heard:
        return model, {}
    drives = {m: max(min(peaks[m], most[m]), levels[m]) for m in heard}
    model, image_variance = _receivers_flaws(bench, model, drives)
    model, links = _wide_links(bench, model, {m: max(drives[m] / 3, levels[m]) for m in heard})

    found: dict[int, list[Observer]] = {}
    kappa, board = np.abs(model.front.rx_compression), model.roster.board
    for link in links:
        rx, tx = int(link["rx"]), int(link["tx"])
        gain = float(np.abs(link["response"]).mean())
        snr, peak = gain**2 / 8 / model.survey.noise[rx], gain * peaks[tx]
        merit = snr * (_OWN_BOARD if board[rx] == board[tx] else 1)
        merit *= _OVERLOADED if peak > 1 else 1 / (1 + (100 * kappa[rx] * peak**2) ** 2)
        if snr > _LEAST_SNR and model.roster.present[rx]:
            found.setdefault(tx, []).append(Observer(rx, merit, gain, link, image_variance[rx]))
    return model, {m: sorted(own, key=lambda each: -each.merit) for m, own in found.items()}


def _receivers_flaws(
    bench: Bench, model: ArrayModel, drives: Mapping[int, float]
) -> tuple[ArrayModel, Array]:
    """The model with the receivers' compression and images, and the (M,) variance of the images."""
    planner = bench.planner(model)
    plans = [planner.mixing(drives) for _ in range(_MIXING_PASSES)]
    soundings = []
    for plan in (planner.amplifiers("raw", drives, TRAINING_PAPR_DB), *filter(None, plans)):
        model, sounding = bench.sound(plan, model)
        soundings.append(sounding)
    if aware := blaming_waves(bench, model, soundings, drives):
        return _receivers_flaws(bench, aware, drives)
    model, _ = with_compression(bench, model, soundings, drives)
    left = leftover(soundings[:1], model.roster, model.front.rx_compression, carriers=False)
    found = left.added_to(model.front)
    front = replace(model.front, rx_image=found.rx_image, rx_image_filter=found.rx_image_filter)
    return replace(model, front=front), left.rx_image_variance.sum(axis=1)


def _wide_links(
    bench: Bench, model: ArrayModel, levels: Mapping[int, float]
) -> tuple[ArrayModel, Array]:
    """Rows of `link_type` across nearly the whole sample rate. An antenna with none tries again.

    The model gets the noise that these captures show, which unlike the survey's has no spurs.
    """
    pilot = bench.config.pilot.model_copy(update={"occupancy": SOUNDED})
    wide = replace(bench, config=bench.config.model_copy(update={"pilot": pilot}))
    parts = []
    for number in range(2):
        model, sounding = wide.sound(
            wide.planner(model).links("survey", levels, number, False), model
        )
        links = sounding.links[sounding.sound(model.front.rx_compression)[sounding.row]]
        noise = model.survey.noise.copy()
        np.minimum.at(noise, sounding.receivers["antenna"], sounding.receivers["noise"] + 1e-12)
        model = replace(model, survey=replace(model.survey, noise=noise))
        parts.append(links[links["rx"] != links["tx"]])
        if not (levels := {m: level for m, level in levels.items() if m not in parts[-1]["tx"]}):
            break
    return model, np.concatenate(parts)
