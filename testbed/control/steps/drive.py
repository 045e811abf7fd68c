"""How hard each amplifier can be driven, and how far each receiver compresses."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from testbed.base.arrays import Array
from testbed.control import setup, thresholds
from testbed.control.decide import health
from testbed.control.decide.verdict import Exclude
from testbed.control.estimate import amplifier, third_order
from testbed.control.sounding.plan import HEADROOM, TRAINING_PAPR_DB
from testbed.control.sounding.player import Tap
from testbed.control.steps.bench import Bench
from testbed.control.steps.survey import with_front_end
from testbed.control.steps.waves import look
from testbed.control.values import (
    ArrayModel,
    Plan,
    Sounding,
)


def full_drive(
    bench: Bench, model: ArrayModel, levels: Mapping[int, float], tap: Tap | None = None
) -> tuple[ArrayModel, dict[int, float], Sounding]:
    """Each antenna's highest useful pilot peak, and a pass there without predistortion.

    With a `tap`, that pass has a PAPR of 9 dB and the tap sees it from every receiver.
    A compressing receiver can end a ramp early, so the ramps are run again once it is known. So can
    neighbours' waves.
    """
    for _ in range(4):
        model, drives, limited = _ramp(bench, model, levels)
        everyone = bool(tap or bench.recorder)
        plan = bench.planner(model).amplifiers(
            "raw", drives, 9 if tap else TRAINING_PAPR_DB, everyone
        )
        model, raw = bench.sound(plan, model, tap)
        soundings, left = [raw], {m: drives[m] for m in model.roster.usable}
        if bench.traits.shares_slots and (together := bench.planner(model).mixing(left)):
            model, mixed = bench.sound(together, model)
            soundings.append(mixed)
        quieter = _with_less_gain(bench, model, plan) if model.roster.unchecked_receivers else None
        if aware := blaming_waves(bench, model, soundings, drives, quieter):
            model = aware
            continue
        model, changed = with_compression(bench, model, soundings, drives, quieter)
        if not changed:
            break
    model = _with_leakage(bench, model, raw)
    drives = {m: drives[m] for m in model.roster.usable}
    limited = [m for m in limited if m in drives]
    bench.journal.note(health.explain_drives(bench.config, model, drives, limited))
    return with_front_end(model, [raw]), drives, raw


def blaming_waves(
    bench: Bench,
    model: ArrayModel,
    soundings: Sequence[Sounding],
    drives: Mapping[int, float],
    quieter: Sounding | None = None,
) -> ArrayModel | None:
    """The model with waves or crosstalk, if that is why receivers seem to compress; else None.

    An amplifier mixes its neighbours' pilots with its own, much as a receiver mixes them.
    """
    if model.survey.waves.any() or np.any([model.front.rx_compression, model.front.tx_crosstalk]):
        return None
    kappa, beyond, _ = _compression(bench, model, soundings, drives, quieter)
    if not (kappa.any() or beyond) or not bench.traits.shares_slots:
        return None
    # Waves count only if they remain once that compression is undone, where it can be.
    for undone in kappa, 0 * kappa:
        seen = amplifier.observe_all(soundings[0], undone, bench.config.pilot.occupancy)
        if len(seen.keys() & set(model.roster.usable)) > 1:
            break
    else:
        return None
    chains = {m: amplifier.fit_chain(each, bench.config.calibration)[0] for m, each in seen.items()}
    roster = model.roster.without({m: "" for m in model.roster.usable if m not in chains})
    front = replace(model.front, rx_compression=undone)
    found = look(bench, replace(model, roster=roster, front=front, chains=chains))[0]
    crosstalk = found.front.tx_crosstalk
    if not found.survey.waves.any() and np.abs(crosstalk).max() ** 2 < thresholds.STRONG_CROSSTALK:
        return None
    front = replace(model.front, tx_crosstalk=crosstalk)
    return replace(bench.without_lost(model), survey=found.survey, front=front)


def _with_less_gain(bench: Bench, model: ArrayModel, plan: Plan) -> Sounding | None:
    """The same pass with less RX gain, which draws no new phase; None if a board has no less."""
    with setup.less_rx_gain(bench.cluster, thresholds.GAIN_STEP_DB) as lowered:
        return bench.player.play(replace(plan, stage="ramp"), model) if lowered else None


def _with_leakage(bench: Bench, model: ArrayModel, raw: Sounding) -> ArrayModel:
    """The model with the leakage that the amplifiers show, if that is more than was assumed.

    Where nothing can show it and the user has not stated it, it is taken to be a poor board's.
    """
    roster, config = model.roster, bench.config
    factor = third_order.leakage_factor(
        raw, model.front.rx_compression, roster.leakage, config.pilot.occupancy
    )
    if factor is not None:
        return replace(model, roster=roster.leaking(factor))
    pair = len(roster.usable) == 2 and len(set(roster.board[roster.usable])) == 1
    stated = "board_leakage_db" in config.calibration.model_fields_set
    if pair and not stated and not roster.leakage_guessed:
        roster = replace(roster.leaking(thresholds.POOR_LEAKAGE), leakage_guessed=True)
    return replace(model, roster=roster)


def with_compression(
    bench: Bench,
    model: ArrayModel,
    soundings: Sequence[Sounding],
    peaks: Mapping[int, float],
    quieter: Sounding | None = None,
) -> tuple[ArrayModel, bool]:
    """The model with the receivers' compression that passes show, and whether that is news."""
    kappa, beyond, news = _compression(bench, model, soundings, peaks, quieter)
    model = replace(model, front=replace(model.front, rx_compression=kappa))
    reason = "compressing_rx", "its receiver compresses too much for that to be undone"
    return bench.journal.obey(model, Exclude(dict.fromkeys(beyond, reason))), news


def _compression(
    bench: Bench,
    model: ArrayModel,
    soundings: Sequence[Sounding],
    peaks: Mapping[int, float],
    quieter: Sounding | None,
) -> tuple[Array, list[int], bool]:
    """(M,) κ, the receivers that compress beyond what it undoes, and whether either is news."""
    kappa, roster = model.front.rx_compression, model.roster
    waves, other = float(model.survey.waves.sum(axis=1).max()), roster.sibling
    # Crosstalk leaves through the chip's other amplifier, and so bypasses this one as leakage does.
    crosstalk = np.abs(model.survey.gain * model.front.tx_crosstalk)[:, other] ** 2
    bypass = roster.leakage + crosstalk * (other >= 0)
    added, saturated = third_order.receiver_compression(
        soundings, kappa, bypass, bench.config.pilot.occupancy, quieter, waves
    )
    depth = health.compression_depth(model, added, peaks) * roster.present
    loudest = depth.copy()  # many antennas at once, or its own reflection, are louder than one link
    for rows in (each.receivers[each.sound(kappa)] for each in soundings):
        np.maximum.at(loudest, rows["antenna"], np.abs(added[rows["antenna"]]) * rows["peak"] ** 2)
    added = added * (loudest > thresholds.COMPRESSION_UNDONE) * roster.present
    beyond = [m for m in roster.usable if saturated[m]]
    news = bool(beyond) or bool(np.any((depth > thresholds.COMPRESSION_NOTED) & (kappa == 0)))
    return kappa + added, beyond, news


def _ramp(
    bench: Bench, model: ArrayModel, heard_at: Mapping[int, float]
) -> tuple[ArrayModel, dict[int, float], list[int]]:
    """Step up until each amplifier saturates or meets the ceiling, or its receivers would clip.

    Returns the drives, and the antennas whose receivers set theirs.
    """
    config, ceiling = bench.config, HEADROOM * bench.config.pilot.max_peak
    most = np.minimum(bench.planner(model).reach(), ceiling)
    rising = {m: min(2 * heard_at[m], ceiling / 4, most[m]) for m in model.roster.usable}
    drives: dict[int, float] = {}
    saturated, missed = set(), set()
    for _ in range(16):
        if not (rising := {m: level for m, level in rising.items() if model.roster.present[m]}):
            break
        model, sounding = bench.sound(bench.planner(model).ramp(rising), model)
        seen = amplifier.observe_all(sounding, model.front.rx_compression, config.pilot.occupancy)
        curves = {m: amplifier.rough_curve(heard) for m, heard in seen.items()}
        levels, rising = rising, {}
        for m, level in levels.items():
            if m not in curves:  # once may be a disturbance; twice is an overload or a fault
                if m not in missed or (m not in drives and level < most[m]):
                    rising[m] = level if m not in missed else min(2 * level, most[m])
                missed.add(m)
            elif (top := curves[m].saturation()) < level / 2 and m not in drives:
                rising[m] = top / 2  # already far into saturation
            elif top < curves[m].peak:
                drives[m] = top
                saturated.add(m)
            else:
                drives[m] = level
                # 6 dB steps while the amplifier is linear, 3 dB once it is not.
                step = 2.0 if curves[m].compression() > 0.97 else 1.42
                if level < most[m]:
                    rising[m] = most[m] if level * min(1.1 * step, 2) >= most[m] else level * step
        if dead := {m for m in levels if m not in drives and m not in rising}:
            model = bench.journal.obey(model, health.unobserved(dead, sounding, model))
    drives = {m: float(drives.get(m, most[m] / 8)) for m in model.roster.usable}
    return (
        model,
        drives,
        [m for m, top in drives.items() if m not in saturated and top < 0.99 * ceiling],
    )
