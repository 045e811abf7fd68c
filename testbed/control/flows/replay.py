"""Solves again from a recording, with any method and no radio.

The links were recorded through the LUTs of that run. New LUTs have a slightly different gain,
so each transmitter's links are rescaled by what its measured curve predicts.
"""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import fft

from testbed.base.arrays import Array, power
from testbed.base.errors import InputError
from testbed.calibration import Calibration
from testbed.config import Config
from testbed.control import setup
from testbed.control.decide import reciprocity
from testbed.control.decide.verdict import Exclude
from testbed.control.estimate import coupling
from testbed.control.estimate.amplifier import Training, fit_chain, observe_one
from testbed.control.estimate.assemble import assemble
from testbed.control.estimate.links import estimate_links
from testbed.control.findings import partial_reason
from testbed.control.methods import Procedure
from testbed.control.report import Report, tables, timestamp
from testbed.control.steps import passes
from testbed.control.steps.bench import Desk
from testbed.control.values import ArrayModel, Chain, FrontEnd, Reception, Sounding, Survey
from testbed.dsp.combine import link_shapes
from testbed.dsp.pilots import band_grid, make_band
from testbed.dsp.polynomial import Curve
from testbed.dsp.separate import RECEIVER, Trouble, link_type
from testbed.store.recording import Captured, Recording

UNVERIFIED = "it was solved from a recording, and has not been verified over the air"


def replay(recording: Recording, method: Procedure) -> tuple[Calibration, Report]:
    """The calibration that a method makes of a recording.

    Images, carriers and crosstalk stay as recorded.
    """
    config = recording.config
    desk, count, kept = Desk(config, method.traits), config.antennas, recording.outcome
    chains, curves = _chains(recording, method)
    soundings = [_links(recording.slots(path), config, chains, curves) for path in recording.links]
    roster = setup.roster(config)
    left_out = [m for m in range(count) if m not in chains or soundings[-1].tx_slot[m] < 0]
    reason = "recorded", "it was left out when the recording was made"
    roster = desk.journal.exclude(roster, Exclude(dict.fromkeys(left_out + kept.excluded, reason)))
    clock = coupling.clocks_by_offset(soundings, roster) if kept.clock is None else kept.clock
    survey = Survey(coupling.link_gains(soundings, count)[0], clock, np.zeros(count))
    model = ArrayModel(roster, survey, replace(FrontEnd.ideal(count), **kept.front), chains)

    found = passes.solve_passes(desk, model, soundings)
    if found.moving is not None:
        model = replace(model, survey=replace(survey, clock=found.moving))
        found = passes.solve_passes(desk, model, soundings)
    model, solved, denial = passes.settle(desk, model, found)
    if model.coefficients and not kept.reciprocal:
        model, denial = replace(model, coefficients=None), reciprocity.NOT_RECIPROCAL.finding
    desk.journal.note(filter(None, [denial]))
    if model.coefficients:
        own = method.coefficients(solved, partial(estimate_links, config, model, soundings))
        model = replace(model, coefficients=own)
    calibration = replace(
        assemble(config, model, method.name, method.traits),
        created=timestamp(),
        stale=UNVERIFIED,
        survey={},
    )
    why = partial_reason(calibration)
    report = Report(kind="replay", outcome="solved", exit_status=3 if why else 0, reason=why)
    tables.describe(report, calibration, model.coefficients)
    for antenna, cause in model.roster.excluded.items():
        report.antennas[antenna].excluded = cause
    offsets_hz = passes.offsets_hz(desk, model, soundings)
    report.findings = desk.journal.findings + reciprocity.explain(
        config, desk.traits, model, solved, offsets_hz
    )
    return calibration, report


def _reception(captured: Captured, occupancy: float) -> Reception:
    """A recorded pilot as the player would have given it, with any compression undone."""
    rows = (captured.trouble & Trouble.UNHEARD == 0) & captured.mean.any(axis=1)
    y = fft.ifft(captured.mean[rows], norm="ortho")
    mean = fft.fft(y * (1 + captured.kappa[rows, None] * np.abs(y) ** 2), norm="ortho")
    band, period = make_band(len(captured.x), occupancy), captured.period or len(captured.x)
    shape, tones = link_shapes(band, captured.x, mean), fft.fft(captured.x, norm="ortho")[band.bins]
    misfit = power(mean[:, band.bins] / tones - shape @ band.basis.T) / (len(tones) - band.terms)
    links, receivers = np.zeros(len(mean), link_type(occupancy)), np.zeros(len(mean), RECEIVER)
    links["rx"], links["tx"], links["phased"] = captured.rx[rows], captured.tx, 1
    links["gain"], links["variance"] = shape[:, 0], misfit + 1e-11 * np.abs(shape[:, 0]) ** 2
    links["delay"], links["offset"] = captured.delay[rows], captured.offset[rows]
    links["offset_variance"] = 2 * links["variance"] / np.abs(shape[:, 0]) ** 2 / period**2
    links["response"] = shape @ band.basis_at(band_grid(occupancy)).T
    receivers["antenna"], receivers["trouble"] = captured.rx[rows], captured.trouble[rows]
    receivers["peak"] = captured.peak[rows]
    spectra = np.stack([mean, captured.null[rows], 0 * mean], axis=1)
    return Reception(captured.tx, captured.x, captured.sent, links, receivers, spectra)


def _chains(recording: Recording, method: Procedure) -> tuple[dict[int, Chain], dict[int, Curve]]:
    """Each antenna's chain by the chosen method, and the best fit of its curve."""
    settings, occupancy = recording.config.calibration, recording.config.pilot.occupancy
    kappa, chains, curves = np.zeros(recording.config.antennas), {}, {}
    for captured in (each for path in recording.passes["raw"] for each in recording.slots(path)):
        reception = _reception(captured, occupancy)
        if heard := observe_one(reception, kappa, occupancy):
            fitted = fit_chain(heard, settings)[0]
            curves[captured.tx] = fitted.curve
            if chain := method.refit(reception, heard, fitted):
                chains[captured.tx] = chain
    if not chains:
        raise InputError("no antenna was heard in this recording")
    if not method.adapts or settings.predistortion == "none":
        return chains, curves
    trainings: dict[int, Training] = {}
    for captured in (each for path in recording.refinements for each in recording.slots(path)):
        heard, m = observe_one(_reception(captured, occupancy), kappa, occupancy), captured.tx
        if heard and m in chains:
            known_so_far = trainings.get(m) or Training.begin(chains[m], settings.predistortion)
            trainings[m] = known_so_far.recalling(heard)
    for m, training in trainings.items():
        better, remaining = training.refined()
        # One round means that the run found nothing to refine, unless this fit disagrees.
        if len(training.rounds) > 1 or remaining < 0.5:
            chains[m] = replace(chains[m], predistorter=better)
    return chains, curves


def _links(
    slots: Iterable[Captured],
    config: Config,
    chains: Mapping[int, Chain],
    curves: Mapping[int, Curve],
) -> Sounding:
    """One pass, as it would have been heard through the new LUTs."""
    tx_slot, found, time_s, period = np.full(config.antennas, -1), {}, 0.0, config.pilot.length
    for captured in slots:
        heard, tx = _reception(captured, config.pilot.occupancy), captured.tx
        if tx in chains:
            sent = chains[tx].predistorter(captured.x), captured.sent
            new, old = (np.vdot(captured.x, curves[tx](u)) for u in sent)
            heard.links["gain"] *= new / old
            heard.links["response"] *= new / old
        tx_slot[tx] = tx if captured.slot is None else captured.slot
        time_s, period = captured.time_s, captured.period or period
        # A quieter repeat takes the place of a link that overloaded its receiver.
        found.update(
            {
                (tx, int(link["rx"])): (link, own)
                for link, own in zip(heard.links, heard.receivers, strict=True)
            }
        )
    if not found:
        raise InputError("no antenna was heard in a pass of this recording")
    links, receivers = (np.array(part) for part in zip(*found.values(), strict=True))
    rows: Array = np.arange(len(links))
    parts = receivers, tx_slot[links["tx"]], links, rows, tx_slot, FrontEnd.ideal(config.antennas)
    return Sounding(time_s, period, *parts, occupancy=config.pilot.occupancy)
