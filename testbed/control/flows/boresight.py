"""The soundings that go with a boresight: the links, and the receivers' own spurs."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from testbed.base.arrays import Array, power
from testbed.control import setup
from testbed.control.estimate.assemble import recall
from testbed.control.flows.check import EARLIER
from testbed.control.steps.bench import Bench, Staged
from testbed.control.steps.survey import resurvey
from testbed.control.values import ArrayModel, Plan, Roster, Sounding
from testbed.dsp.covariance import own_spurs

_LEVEL, _MARKERS = 0.75, 0.3  # of `max_amplitude`, and of the pilot's rms
_WANTED_SNR = 3e4  # of each receiver's best link in one pass, which is 0.25° rms
_GAIN_STEPS_DB = 20.0, 8.0  # the larger shows a spur from beneath a wide source, if there is room
_SPUR_SAMPLES, _SPUR_CAPTURES = 2**14, 3


def sound_links(
    bench: Bench, roster: Roster, active: Staged, passes: int, spread_s: float = 0.0
) -> tuple[ArrayModel, list[Sounding]]:
    """Passes over the links through a calibration, spread over a time in which echoes move.

    An outside source may be on. What the silent array receives therefore counts as noise, and the
    captures grow until the strong links stand well above it.
    """
    calibration, soundings = active.calibration, []
    roster = roster.without(dict.fromkeys(calibration.excluded, EARLIER))
    model, _ = recall(calibration, roster) or (resurvey(bench, roster, calibration), None)
    silence, outside = bench.player.capture_silence(2), np.full(roster.antennas, np.inf)
    np.minimum.at(outside, silence["antenna"], silence["power"] - np.abs(silence["dc"]) ** 2)
    noise = np.maximum(model.survey.noise, np.nan_to_num(outside, posinf=0) / calibration.occupancy)
    model, began_s = replace(model, survey=replace(model.survey, noise=noise)), bench.clock.now()
    for number in range(passes):
        bench.clock.sleep(began_s + spread_s * number / passes - bench.clock.now())
        model, sounding = bench.sound(_plan(bench, model, active, number), model)
        soundings.append(sounding)
    return model, soundings


def _plan(bench: Bench, model: ArrayModel, active: Staged, number: int) -> Plan:
    """Linearity is not measured here, so the markers that resolve each phase can be loud."""
    usable, planner = model.roster.usable, bench.planner(model)
    levels = dict.fromkeys(usable, _LEVEL * active.calibration.max_amplitude)
    plan = planner.links("coupling", levels, number, False, peaks=active.peaks(usable))
    plan = replace(plan, combs=replace(plan.combs, marker=_MARKERS))
    rms = np.sqrt(power(plan.slots[0].x).mean())
    snr = np.min(((rms * model.survey.gain.max(axis=1)) ** 2 / model.survey.noise)[usable])
    for _ in range(2):
        plan = plan if snr * plan.combs.period > _WANTED_SNR else planner.longer(plan)
    return active.carrying(plan, usable)


def receivers_spurs(bench: Bench, correct: Callable[[Array], Array]) -> Array | None:
    """The tones that do not fall with the RX gain, in cycles per sample; None if it cannot fall."""

    def captures() -> list[Array]:
        return [correct(bench.cluster.receive(_SPUR_SAMPLES)) for _ in range(_SPUR_CAPTURES)]

    normal = captures()
    for step_db in _GAIN_STEPS_DB:
        with setup.less_rx_gain(bench.cluster, step_db) as lowered:
            if lowered:
                return np.asarray(own_spurs(normal, captures(), step_db))
    return None
