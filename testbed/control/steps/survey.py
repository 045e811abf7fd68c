"""The first look at an array: its links' magnitudes, its clocks and its receivers' noise."""

from collections.abc import Container, Mapping, Sequence
from dataclasses import replace

import numpy as np

from testbed.calibration import Calibration
from testbed.control.decide import health
from testbed.control.estimate import coupling
from testbed.control.estimate.assemble import as_it_leaked, front_end
from testbed.control.estimate.front_end import leftover
from testbed.control.sounding.groups import SMALL
from testbed.control.sounding.plan import HEADROOM
from testbed.control.steps.bench import Bench
from testbed.control.values import (
    ArrayModel,
    FrontEnd,
    Roster,
    Sounding,
    Survey,
)

FIRST_LEVEL = 1 / 16  # of the ceiling
_FRUITLESS_PROBES = 2


def survey(
    bench: Bench, roster: Roster, only: Container[int] | None = None
) -> tuple[ArrayModel, dict[int, float], list[Sounding]]:
    """Measure the links' magnitudes and the clocks. Also returns each antenna's pilot peak.

    Every antenna transmits at a low level, which rises only while no receiver hears it clearly.
    With `only`, all other antennas just receive.
    """
    count, ceiling = roster.antennas, HEADROOM * bench.config.pilot.max_peak
    dc, noise = coupling.silence(bench.player.capture_silence(2), count)
    unknown = Survey(np.zeros((count, count)), roster.board.copy(), noise)
    model = ArrayModel(roster, unknown, replace(FrontEnd.ideal(count), rx_dc=dc))
    model = bench.journal.obey(model, health.lost(roster, bench.player.lost))
    levels = {m: FIRST_LEVEL * ceiling for m in model.roster.usable if only is None or m in only}
    model, soundings = _probe_clocks(bench, model, levels)
    tx_antennas, passes = levels, len(soundings) + 2
    while tx_antennas:
        split = len(soundings) == passes - 1
        model, sounding = bench.sound(bench.planner(model).survey(tx_antennas, split), model)
        soundings.append(sounding)
        gain, reflection = coupling.link_gains(soundings, count)
        clock = coupling.clocks_by_offset(soundings, roster)
        model = replace(model, survey=Survey(gain, clock, noise, reflection))
        if len(soundings) >= passes:
            faint = health.faint(coupling.best_snr(soundings, count), model, tx_antennas)
            louder = {m: min(4 * levels[m], ceiling) for m in faint if levels[m] < ceiling}
            tx_antennas, levels = louder, levels | louder
        tx_antennas = {m: level for m, level in tx_antennas.items() if model.roster.present[m]}
    return model, levels, soundings


def _probe_clocks(
    bench: Bench, model: ArrayModel, levels: Mapping[int, float]
) -> tuple[ArrayModel, list[Sounding]]:
    """Before boards may share a slot, one transmits alone, so that the rest can compare clocks."""
    roster, soundings, fruitless = model.roster, [], 0
    untied = sorted({roster.board[m] for m in levels})
    if len(untied) <= SMALL or not bench.traits.shares_slots:
        return model, []
    while len(untied) > 1 and fruitless < _FRUITLESS_PROBES:
        board = untied[len(untied) // 2]
        own = [m for m in model.roster.usable if m in levels and roster.board[m] == board][:SMALL]
        if own:
            model, sounding = bench.sound(
                bench.planner(model).probe({m: levels[m] for m in own}), model
            )
            soundings.append(sounding)
            clock = coupling.clocks_by_offset(soundings, roster)
            model = replace(model, survey=replace(model.survey, clock=clock))
        tied = set(roster.board[np.isin(model.survey.clock, model.survey.clock[own])]) | {board}
        fruitless += len(tied & set(untied)) == 1
        untied = [other for other in untied if other not in tied]
    return model, soundings


def with_front_end(model: ArrayModel, soundings: Sequence[Sounding]) -> ArrayModel:
    """The model with the images and carriers that these soundings still show.

    Those from before the receivers' DC last changed would show that change as a carrier.
    """
    soundings = [s for s in soundings if np.array_equal(s.front.rx_dc, model.front.rx_dc)]
    if not soundings:
        return model
    kappa = model.front.rx_compression
    front = leftover(soundings, model.roster, kappa, likeliest=True).added_to(soundings[0].front)
    return replace(model, front=replace(front, rx_compression=kappa))


def resurvey(bench: Bench, roster: Roster, calibration: Calibration) -> ArrayModel:
    """A fresh survey with a calibration's corrections. Its coherent groups stand for the clocks."""
    model = survey(bench, as_it_leaked(calibration, roster))[0]
    clock = len(roster.board) + roster.board
    for number, group in enumerate(calibration.coherent_groups):
        clock[group] = number
    front = replace(front_end(calibration), rx_dc=model.front.rx_dc)
    return replace(model, survey=replace(model.survey, clock=clock), front=front)
