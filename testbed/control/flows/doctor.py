"""Looks an array over, from the boards' settings to which antennas are coherent."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from pydantic import BaseModel

from testbed.base.arrays import db
from testbed.base.errors import CalibrationError, TestbedError
from testbed.control import setup
from testbed.control.decide import drift, health, reciprocity, wiring
from testbed.control.estimate import coupling
from testbed.control.findings import finding, named
from testbed.control.flows.links import small_signals
from testbed.control.flows.ranging import range_receivers
from testbed.control.report import FORMAT_VERSION, Finding
from testbed.control.steps import passes
from testbed.control.steps.bench import Bench
from testbed.control.steps.drive import full_drive
from testbed.control.steps.multipath import is_two_paths
from testbed.control.steps.passes import after_a_move, settle
from testbed.control.steps.survey import survey, with_front_end
from testbed.control.thresholds import GOOD_SNR_DB, NOISIER_DB, NOISY_DBFS
from testbed.control.values import ArrayModel
from testbed.dsp.image import ACROSS_BAND
from testbed.node.cluster import Cluster
from testbed.radio.protocol import Settings, Status


class BoardHealth(BaseModel):
    """`status` is as the board was found. `offset_hz` is its oscillator's, from the reference's."""

    label: str
    status: Status | None = None
    offset_hz: float | None = None


class AntennaHealth(BaseModel):
    """Link and SNR are to the antenna's best receiver. `peak_dbfs` is the loudest that it hears."""

    antenna: int
    noise_dbfs: float | None = None
    link_db: float | None = None
    snr_db: float | None = None
    peak_dbfs: float | None = None
    tx_image_dbc: float | None = None
    rx_image_dbc: float | None = None
    carrier_dbfs: float | None = None  # of the DAC
    excluded: str | None = None


class Diagnosis(BaseModel):
    """What `testbed doctor --json` prints."""

    version: int = FORMAT_VERSION
    versions: dict[str, str] = {}
    boards: list[BoardHealth] = []
    antennas: list[AntennaHealth] = []
    coherent_groups: list[list[int]] = []
    findings: list[Finding] = []

    @property
    def healthy(self) -> bool:
        """Whether no finding is an error."""
        return all(found.severity != "error" for found in self.findings)


def examine_boards(
    bench: Bench, diagnosis: Diagnosis, auto_gain_db: float | None, passive: bool
) -> bool:
    """Read the boards and change nothing. True if enough of them can be set up as configured."""
    config, found, trims = bench.config, [], {}
    wanted = setup.settings(config, auto_gain_db, statuses := bench.cluster.inspect())
    for index, status in enumerate(statuses):
        diagnosis.boards.append(BoardHealth(label=config.label(index)))
        if isinstance(status, TestbedError):
            found.append(finding("board", f"{status}.", config.antennas_of(index), "error"))
            continue
        diagnosis.boards[-1].status = status
        found += _examine_board(bench, index, status, wanted[index])
        trims[index] = wanted[index].xo_correction_hz or status.settings.xo_correction_hz
    found += setup.shared_serials(config, statuses)
    modes = [board.status.deviations if board.status else () for board in diagnosis.boards]
    ready = all(each.severity != "error" for each in found)
    for mode in filter(None, dict.fromkeys(modes) if passive or not ready else ()):
        boards = named((index for index, other in enumerate(modes) if other == mode), "board")
        found.append(
            finding("mode", f"Not yet set up, {boards}: {'; '.join(mode)}.", severity="info")
        )
    if len(values := {trim for trim in trims.values() if trim}) > 1:
        shown = ", ".join(f"{trim:.0f} on board {b}" for b, trim in trims.items() if trim)
        apart_hz = (max(values) / min(values) - 1) * config.rf.carrier_hz
        message = (
            f"xo_correction differs: {shown}. On a shared reference that puts the carriers "
            f"{apart_hz:.0f} Hz apart."
        )
        found.append(finding("xo_correction", message))
    bench.journal.note(found)
    return ready


def _examine_board(bench: Bench, index: int, status: Status, wanted: Settings) -> list[Finding]:
    label, antennas = f"B{bench.config.label(index)[1:]}", bench.config.antennas_of(index)
    problems = status.ranges_at(wanted.carrier_hz).violations(wanted)
    found = [finding("settings", f"{label}: {each}.", antennas, "error") for each in problems]
    for note in status.notes:
        cause, _, remedy = note.partition("; ")
        found.append(finding("mode", f"{label}: {cause}.", antennas, "info"))
        found[-1].remedy = f"{remedy[0].upper()}{remedy[1:]}." if remedy else "Nothing to do."
    return found


def examine_air(
    bench: Bench,
    diagnosis: Diagnosis,
    auto_gain_db: float | None,
    examine_trigger: Callable[[Cluster], list[Finding]],
) -> None:
    """Set the boards up and sound them, as a calibration would, but without predistortion."""
    journal, cluster = bench.journal, bench.cluster
    diagnosis.antennas = [AntennaHealth(antenna=m) for m in range(bench.config.antennas)]
    stopped = ""
    try:
        cluster.acquire()
        if setup.is_automatic(bench.config) and auto_gain_db is None:
            auto_gain_db = range_receivers(bench)
        found = setup.configure(cluster, auto_gain_db)
        journal.note(examine_trigger(cluster) + health.explain_volatile(setup.volatile(found)))
        _sound(bench, diagnosis, found)
    except CalibrationError as error:
        stopped = str(error)
        journal.note([finding("unusable", f"The array cannot be calibrated: {error}", (), "error")])
    except TestbedError as error:
        stopped = str(error)
        journal.note([finding("board", f"{error}.", severity="error")])
    journal.note(health.explain_troubles(bench.player.captures, bench.player.troubles))
    for antenna, reason in journal.excluded.items():
        diagnosis.antennas[antenna].excluded = reason
    for row in diagnosis.antennas if stopped else ():
        row.excluded = row.excluded or f"it could not be measured: {stopped}"


def _sound(bench: Bench, diagnosis: Diagnosis, boards: setup.Found) -> None:
    config = bench.config
    model, levels, surveyed = survey(bench, setup.roster(config, boards))
    _noise(bench, diagnosis, model)
    model = bench.journal.obey(model, health.unheard(surveyed, model))
    model, drives, _ = full_drive(bench, with_front_end(model, surveyed), levels)
    plan = small_signals(bench, drives, 1 / 3)
    model, found = passes.steady_measurement(bench, model, plan)
    _levels(bench, diagnosis, model, found, drives)
    model, solved, denial = settle(bench, model, found)
    moved = None
    for _ in range(3 if model.coefficients else 0):  # as in a calibration: does the phase hold?
        bench.clock.sleep(drift.drift_wait_s(solved, model.roster, config.limits))
        model, later = passes.measure(bench, model, plan, 2, prior=solved.scatter)
        change = replace(later.solved, c=later.solved.c / np.where(solved.c == 0, 1, solved.c))
        redo = drift.held(
            solved, change, model.roster, config.limits, later.time_s - found.time_s, True
        )
        if not redo or redo.moved is None:
            break
        model, moved = after_a_move(model, moved, redo)
        found = passes.solve_passes(bench, model, later.soundings)
        model, solved, denial = settle(bench, model, found)
    if model.coefficients and (pair := wiring.unchecked_pair(config, bench.traits, model)):
        model, two_paths = is_two_paths(bench, model, pair, plan)
        if two_paths:
            model, denial = replace(model, coefficients=None), reciprocity.NOT_RECIPROCAL.finding
    bench.journal.note(filter(None, [denial]))
    diagnosis.coherent_groups = solved.groups if model.coefficients else []
    offsets_hz = passes.offsets_hz(bench, model, surveyed)
    bench.journal.note(reciprocity.explain(config, bench.traits, model, solved, offsets_hz))
    offset, weight, _ = coupling.board_offsets(surveyed, model.roster)
    own = model.roster.board[solved.reference]
    for index, board in enumerate(diagnosis.boards):
        if index == own or weight[own, index]:
            board.offset_hz = round(float(offset[own, index] * config.rf.sample_rate_hz))


def _noise(bench: Bench, diagnosis: Diagnosis, model: ArrayModel) -> None:
    noise_db = db(model.survey.noise)
    for m in model.roster.usable:
        diagnosis.antennas[m].noise_dbfs = round(float(noise_db[m]), 1)
    noisy = (noise_db > min(NOISY_DBFS, np.median(noise_db) + NOISIER_DB)) & model.roster.present
    if len(antennas := np.flatnonzero(noisy)):
        message = (
            f"With every transmitter muted, noise or interference at {named(antennas)} "
            f"reaches {noise_db[antennas].max():.0f} dBFS."
        )
        bench.journal.note([finding("noise", message, antennas)])


def _levels(
    bench: Bench,
    diagnosis: Diagnosis,
    model: ArrayModel,
    found: passes.Measurement,
    drives: dict[int, float],
) -> None:
    gain, front = model.survey.gain, model.front
    peaks = (gain[:, list(drives)] * list(drives.values())).max(axis=1)
    snr = coupling.best_snr(found.soundings, len(gain))
    images = np.abs(np.array(front.images(bench.config.pilot.occupancy)) @ ACROSS_BAND.T)
    for m in model.roster.usable:
        row = diagnosis.antennas[m]
        sizes = (
            gain[:, m].max(),
            np.sqrt(snr[m]),
            peaks[m],
            *images[:, m].max(axis=1),
            front.tx_carrier[m],
        )
        (
            row.link_db,
            row.snr_db,
            row.peak_dbfs,
            row.tx_image_dbc,
            row.rx_image_dbc,
            row.carrier_dbfs,
        ) = (round(float(db(abs(size) ** 2)), 1) if size else None for size in sizes)
    if weak := [
        row.antenna for row in diagnosis.antennas if row.snr_db and row.snr_db < GOOD_SNR_DB
    ]:
        message = (
            f"The SNR from {named(weak)} is under {GOOD_SNR_DB:.0f} dB at a third "
            "of full drive, which limits predistortion and what can be verified."
        )
        bench.journal.note([finding("weak_links", message, weak)])
