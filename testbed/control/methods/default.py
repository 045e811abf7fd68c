"""The default method: a fitted curve for each amplifier, refined in a closed loop over the air."""

from collections.abc import Mapping
from dataclasses import replace

from testbed.base.arrays import Array
from testbed.config import Config
from testbed.control import thresholds
from testbed.control.decide import health
from testbed.control.estimate.amplifier import (
    Round,
    Training,
    fit_chain,
    fit_noise,
    for_each,
    observe_all,
)
from testbed.control.estimate.front_end import leftover, separated_by_drive
from testbed.control.methods.protocol import Procedure
from testbed.control.sounding.plan import TRAINING_PAPR_DB
from testbed.control.steps.bench import Bench
from testbed.control.steps.drive import full_drive
from testbed.control.steps.survey import with_front_end
from testbed.control.values import ArrayModel, Chain, Plan, Reception, Sounding, Traits
from testbed.dsp.predistorter import Predistorter, limit_magnitude
from testbed.dsp.skirts import make_dither

_DENSE_PAPR_DB = 3.0  # keeps an amplifier near saturation, where it compresses an image most


class Default(Procedure):
    """See docs/method.md."""

    name, traits, adapts = "default", Traits(), True

    def __init__(self, config: Config) -> None:
        self._settings = config.calibration

    def linearise(self, bench: Bench, model: ArrayModel, levels: Mapping[int, float]) -> ArrayModel:
        """Invert a memoryless fit, and refine it where that leaves distortion."""
        model, _, unfinished = fit_amplifiers(bench, model, levels)
        kind = self._settings.predistortion
        return _refine(bench, model, {m: Training.begin(model.chains[m], kind) for m in unfinished})

    def refit(self, reception: Reception, heard: Round, fitted: Chain) -> Chain | None:
        """The memoryless fit is this method's own."""
        return fitted


def fit_amplifiers(
    bench: Bench, model: ArrayModel, levels: Mapping[int, float]
) -> tuple[ArrayModel, dict[int, Round], list[int]]:
    """Sound each amplifier at full drive, and give it the inverse of its memoryless curve.

    Also returns what was observed of each, and the antennas whose fit leaves more to learn.
    """
    settings, occupancy = bench.config.calibration, bench.config.pilot.occupancy
    model, drives, raw = full_drive(bench, model, levels)
    seen = observe_all(raw, model.front.rx_compression, occupancy)
    if missed := {m: drive for m, drive in drives.items() if m not in seen}:
        plan = bench.planner(model).amplifiers("raw", missed, TRAINING_PAPR_DB, everyone=True)
        model, raw = bench.sound(plan, model)
        seen |= observe_all(raw, model.front.rx_compression, occupancy)
    fits = {m: fit_chain(heard, settings) for m, heard in seen.items()}
    noise = {m: fit_noise(seen[m], fits[m][0].curve) for m in model.roster.usable if m in fits}
    if noisy := {m: drives[m] for m in noise if noise[m] > 2 * thresholds.FIT_NOISE}:
        longer = min(round(max(noise.values()) / thresholds.FIT_NOISE), thresholds.MOST_REPEATS)
        plan = bench.planner(model).amplifiers("raw", noisy, TRAINING_PAPR_DB, longer=longer)
        model, again = bench.sound(plan, model)
        for m, heard in observe_all(again, model.front.rx_compression, occupancy).items():
            if fit_noise(heard, fits[m][0].curve) < noise[m]:
                fits[m], seen[m] = fit_chain(heard, settings), heard
    verdict = health.unobserved([m for m in model.roster.usable if m not in fits], raw, model)
    chains = {m: chain for m, (chain, _) in fits.items()}
    model = _separate_images(bench, replace(bench.journal.obey(model, verdict), chains=chains), raw)
    return model, seen, [m for m, (_, more) in fits.items() if more]


def _separate_images(bench: Bench, model: ArrayModel, raw: Sounding) -> ArrayModel:
    """Where the links leave a TX image vague, sound it at two drives."""
    kappa = model.front.rx_compression
    variance = leftover([raw], model.roster, kappa, carriers=False).tx_image_variance
    vague = [m for m in model.roster.usable if variance[m, 0] > thresholds.VAGUE_IMAGE]
    curves = {m: model.chains[m].curve for m in vague}
    for _ in range(2 * bool(vague)):  # the second round corrects what the curves got wrong
        soundings = []
        for share in (1, 0.4, 0.4, 1):
            drives = {m: share * model.chains[m].drive for m in vague if model.roster.present[m]}
            if not drives:
                return model
            plan = bench.planner(model).amplifiers("ramp", drives, _DENSE_PAPR_DB)
            model, sounding = bench.sound(plan, model)
            soundings.append(sounding)
        front = separated_by_drive(soundings, model.roster, kappa, curves)
        model = replace(model, front=replace(front, rx_dc=model.front.rx_dc))
        if not front.separated_variance.any():
            break
    return model


def _refine(bench: Bench, model: ArrayModel, trainings: dict[int, Training]) -> ArrayModel:
    """Sound through the predistorters, learn from what is left, and go round while that helps."""
    occupancy, kappa = bench.config.pilot.occupancy, model.front.rx_compression
    while luts := {
        m: t.current for m, t in trainings.items() if t.current and model.roster.present[m]
    }:
        levels = {m: lut.limit for m, lut in luts.items()}
        peaks = {m: lut.ceiling for m, lut in luts.items()}
        plan = bench.planner(model).amplifiers("refine", levels, TRAINING_PAPR_DB, peaks=peaks)
        plan = plan.sending(lambda m, x: luts[m](x))
        model, sounding = bench.sound(plan, model)
        seen = observe_all(sounding, kappa, occupancy)
        model = with_front_end(model, [sounding])  # the carriers, through the working gain
        heard = {m: (trainings[m], seen.get(m)) for m in luts}
        trainings = trainings | for_each(lambda pair: pair[0].after(pair[1]), heard)
        if new := [m for m in luts if trainings[m].current and trainings[m].skirts is None]:
            model, sounding = bench.sound(_dithered(bench, plan, luts, new), model)
            seen = observe_all(sounding, kappa, occupancy)
            second = {m: (trainings[m], seen[m]) for m in new if m in seen}
            trainings |= for_each(lambda pair: pair[0].dithered(pair[1]), second)
    best = {m: replace(t.chain, predistorter=t.best) for m, t in trainings.items()}
    return replace(model, chains={**model.chains, **best})


def _dithered(bench: Bench, plan: Plan, luts: Mapping[int, Predistorter], some: list[int]) -> Plan:
    """The slots of some antennas again, with faint tones beside the band."""

    def drive(antenna: int, x: Array) -> Array:
        sent = luts[antenna](x) + make_dither(plan.combs.band, x, bench.rng)
        return limit_magnitude(sent, luts[antenna].ceiling)

    slots = tuple(slot for slot in plan.slots if set(slot.tx_antennas) & set(some))
    return replace(plan, slots=slots).sending(drive)
