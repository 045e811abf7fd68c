"""Passes over the links while a signal from outside the array fills the band."""

from dataclasses import replace

import numpy as np

from testbed.base.arrays import power
from testbed.control.steps.bench import Bench, Staged
from testbed.control.values import ArrayModel, Plan, Sounding

_LEVEL, _MARKERS = 0.75, 0.3  # of `max_amplitude`, and of the pilot's rms
_WANTED_SNR = 3e4  # of each receiver's best link in one pass, which is 0.25° rms


def as_noise(bench: Bench, model: ArrayModel) -> ArrayModel:
    """The model with all that the silent array receives counted as noise within the band."""
    silence, heard = bench.player.capture_silence(2), np.full(model.roster.antennas, np.inf)
    np.minimum.at(heard, silence["antenna"], silence["power"] - np.abs(silence["dc"]) ** 2)
    in_band = np.nan_to_num(heard, posinf=0) / bench.config.pilot.occupancy
    return replace(
        model, survey=replace(model.survey, noise=np.maximum(model.survey.noise, in_band))
    )


def sound_beneath(
    bench: Bench, model: ArrayModel, active: Staged, passes: int, spread_s: float = 0.0
) -> tuple[ArrayModel, list[Sounding]]:
    """Passes through a calibration, so long that the strong links stand above the model's noise.

    They begin at even steps within `spread_s`.
    """
    began_s, soundings = bench.clock.now(), []
    for number in range(passes):
        bench.clock.sleep(began_s + spread_s * number / passes - bench.clock.now())
        model, sounding = bench.sound(plan(bench, active, model, number), model)
        soundings.append(sounding)
    return model, soundings


def plan(bench: Bench, active: Staged, model: ArrayModel, number: int, brief: bool = False) -> Plan:
    """One such pass, which is never `brief`. It shows no linearity, so its markers can be loud."""
    usable, planner = model.roster.usable, bench.planner(model)
    levels = dict.fromkeys(usable, _LEVEL * active.calibration.max_amplitude)
    made = planner.links("coupling", levels, number, False, peaks=active.peaks(usable))
    made = replace(made, combs=replace(made.combs, marker=_MARKERS))
    rms = np.sqrt(power(made.slots[0].x).mean())
    snr = np.min(((rms * model.survey.gain.max(axis=1)) ** 2 / model.survey.noise)[usable])
    for _ in range(2):
        made = made if snr * made.combs.period > _WANTED_SNR else planner.longer(made)
    return active.carrying(made, usable)
