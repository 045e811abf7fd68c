"""Holds an array and its state folder, and keeps the two in step.

The state folder decides what is active. A calibration is committed there first and activated on
the nodes after, and nodes transmit only a calibration that the controller names. So a crash at
any point leaves the old calibration or the new one, whole.
"""

import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from testbed.base.arrays import Array
from testbed.base.clock import Clock
from testbed.base.errors import CalibrationError, InputError, StoreError, TestbedError
from testbed.calibration import BoardRecord, Calibration
from testbed.calibration.staleness import staleness
from testbed.control import check, procedure, setup
from testbed.control.findings import finding, partial_reason
from testbed.control.linearise import known_coupling
from testbed.control.report import AntennaReport, Report
from testbed.control.rollback import roll_back
from testbed.control.run import Progress, Run
from testbed.control.solve import Solution
from testbed.node.cluster import Cluster
from testbed.store.recording import Recorder
from testbed.store.state import State


def silent(stage: str, done: int, total: int) -> None:
    """Progress that shows nothing."""


class Controller:
    """Runs return a report whatever happens. `error` is then what stopped the last one, if any."""

    def __init__(
        self, cluster: Cluster, state: State, clock: Clock, rng: np.random.Generator
    ) -> None:
        self.config, self.cluster, self.state = cluster.config, cluster, state
        self.clock, self._rng = clock, rng
        self.progress: Progress = silent
        self.error: TestbedError | None = None
        self.active: Calibration | None = None  # as of the last `connect`
        self.checksum = ""  # of `active`, once it is on every node
        self.boards: tuple[BoardRecord, ...] = ()
        self._auto_gain_db: float | None = None
        self._kappa = np.zeros(self.config.antennas, complex)
        self._notes: list[str] = []

    def connect(self) -> None:
        """Take the array, set it up, and bring every node to the active calibration if it holds."""
        self._notes += self.state.recover()
        if not self.cluster.held:
            self.cluster.release()
            self.cluster.acquire()
            self.checksum = ""
        self.cluster.mute()
        stored = self._stored()
        if self._auto_gain_db is None and stored and self._same_transmitters(stored):
            self._auto_gain_db = setup.held_gain(self.config, stored.boards)
        self.boards = setup.configure(self.cluster, self._auto_gain_db)
        self.state.observe(self.boards)
        if stored and (changed := staleness(stored.boards, self.boards)):
            stored = replace(stored, stale=changed)
        elif stored:
            stored = self.state.load()
        if not stored or not self.active or stored.id != self.active.id or stored.stale:
            self.checksum = ""
        self.active = stored
        if stored and not self.checksum and not staleness(stored.boards, self.boards):
            self._activate(stored, self.cluster.stage(stored))

    def calibrate(self, record: Path | None = None) -> Report:
        known_coupling(self.config)  # a bad file is refused before anything transmits
        recorder = Recorder(record, self.config) if record else None
        report = Report(kind="calibrate", method=self.config.calibration.method)
        with self._running(report, recorder) as run:
            self.connect()
            if self.active and self.active.stale:
                message = f"Calibration {self.active.id} was stale: {self.active.stale}."
                run.note(finding("stale", message, severity="info"))
            if setup.is_automatic(self.config) and self._auto_gain_db is None:
                self._auto_gain_db = setup.range_receivers(run)
                self.connect()
            previous = self.active if self.active and not self.active.stale else None
            calibration, checksum = procedure.calibrate(run, report, self.boards, previous)
            self._kappa = run.kappa
            self._commit(report, calibration, checksum)
        return report

    def check(self) -> tuple[Report, check.Checked | None]:
        """Sound the active calibration once. "drifted" means that it misses the limits."""
        report, checked = Report(kind="check"), None
        with self._running(report) as run:
            self.connect()
            if not self.active:
                raise CalibrationError("there is no calibration yet")
            number = report.calibration = self.active.id or 0
            if not self.checksum:
                raise CalibrationError(self.active.stale)
            try:
                checked = check.check(run, report, self.active, self.checksum)
            except CalibrationError as error:
                self._mark(number, str(error))
                raise
            report.reason = check.failures(run, report)
            self._mark(number, report.reason)
            report.outcome, report.exit_status = ("drifted", 1) if report.reason else ("passed", 0)
        return report, checked

    def update(self, residual: Solution) -> Report:
        """Fold a check's residual into the coefficients, verify that, and commit it."""
        report = Report(kind="update")
        with self._running(report) as run:
            assert self.active
            with suppress(StoreError):
                made = self.state.history.made_by(self.active.id or 0)
                report.luts_from = made["calibration"] if made else None
            calibration = check.updated(run, self.active, residual)
            checksum = self.cluster.stage(calibration)
            after = check.check(run, report, calibration, checksum, probe=False).residual
            usable = run.usable
            if reason := check.failures(run, report):
                raise CalibrationError(f"new coefficients were not enough for {reason}")
            if np.abs(after.c[usable] - 1).max() > np.abs(residual.c[usable] - 1).max():
                raise CalibrationError("new coefficients were no better than the old")
            self._commit(report, calibration, checksum)
        return report

    def rollback(self, number: int | None) -> Calibration:
        """Users' traffic stops until the next `check` has passed the calibration."""
        calibration = roll_back(self.state, number)
        self.active, self.checksum = calibration, ""
        if self.cluster.held:
            self.cluster.mute()
        return calibration

    def differences(self, calibration: Calibration) -> str:
        """How the boards, as last seen, differ from those that a calibration holds for."""
        return staleness(calibration.boards, self.boards) if self.boards else ""

    @property
    def valid(self) -> bool:
        """Whether every node holds the active calibration, and nothing is known against it."""
        return bool(self.checksum and self.active and not self.active.stale)

    def resume(self) -> None:
        """Let users' streams flow, if the active calibration holds."""
        if self.config.stream and self.valid:
            self.cluster.resume(self.checksum)

    def transmit(self, x: Array) -> None:
        """Repeat (M, N) samples through the active calibration, once the boards are read again."""
        self.connect()
        if not self.valid:
            why = f"it is stale: {self.active.stale}" if self.active else "there is none yet"
            raise CalibrationError(
                f"cannot transmit without a calibration; {why}. Calibrate first."
            )
        self.cluster.transmit(self.checksum, x)

    def let_go(self) -> None:
        """Mute, and give up the nodes; the next `connect` brings them back in step."""
        self.checksum = ""
        self.cluster.release()

    def _stored(self) -> Calibration | None:
        if self.state.active_id() is None:
            return None
        try:
            return self.state.load()
        except StoreError as error:
            self._notes.append(str(error))
            return None

    def _same_transmitters(self, stored: Calibration) -> bool:
        """Whether levels are as when "auto" last ranged, so that its gain can be held."""
        wanted = setup.settings(self.config, None)
        return len(wanted) == len(stored.boards) and all(
            np.allclose(new.tx_gain_db, old.tx_gain_db, atol=0.13)
            and abs(new.carrier_hz - old.carrier_hz) < 100
            for new, old in zip(wanted, stored.boards, strict=True)
            if len(new.tx_gain_db) == len(old.tx_gain_db)
        )

    def _mark(self, number: int, stale: str) -> None:
        assert self.active
        self.active = replace(self.active, stale=stale)
        self.state.mark(number, stale)

    def _activate(self, calibration: Calibration, checksum: str) -> None:
        self.active, self.checksum = calibration, ""
        self.cluster.activate(checksum)
        self.checksum = checksum

    def _commit(self, report: Report, calibration: Calibration, checksum: str) -> None:
        now = setup.records(self.config, setup.read_boards(self.cluster))
        if changed := staleness(self.boards, now):
            self.state.observe(now)
            raise CalibrationError(f"{changed}, during the run. Calibrate again.")
        stored = self.state.commit(calibration)
        report.calibration = stored.id
        report.reason = partial_reason(stored.excluded, stored.coherent_groups)
        report.outcome, report.exit_status = ("partial", 3) if report.reason else ("committed", 0)
        self._activate(stored, checksum)

    @contextmanager
    def _running(self, report: Report, recorder: Recorder | None = None) -> Iterator[Run]:
        """Mutes on every way out, turns errors into the report's outcome, and files the report."""
        run = Run(self.config, self.cluster, self.clock, self._rng, self.progress, recorder)
        if report.kind != "calibrate":
            run.kappa = self._kappa
        began, wall, spent = self.clock.now(), time.perf_counter(), replace(self.cluster.spent)
        self.error, report.simulated = None, self.config.simulated
        self._file(report)
        try:
            # The matrices are small, and BLAS threads only get in the way of the boards' workers.
            with threadpool_limits(1):
                yield run
        except TestbedError as error:
            self.error = error
            if report.outcome in ("committed", "partial"):
                message = f"The calibration is stored, but a node did not take it up: {error}"
                run.note(finding("board", message))
            else:
                report.fail(str(error), 2 if isinstance(error, InputError) else 1)
        finally:
            self._settle(clean=report.outcome != "interrupted")
            if recorder:
                recorder.close()
            run.note_troubles()
            report.findings = run.findings
            _show_exclusions(report, run)
            report.boards = list(self.boards)
            report.temperatures_c = [board.temperature_c for board in self.boards]
            report.slots, report.air_s = run.slots, self.clock.now() - began
            report.seconds = self.cluster.spent.split(spent, time.perf_counter() - wall)
            self._file(report)

    def _settle(self, clean: bool) -> None:
        """Leave the nodes silent with nothing staged. If that is in doubt, let go of them."""
        if (
            clean
            and self.cluster.held
            and isinstance(self.error, CalibrationError | StoreError | None)
        ):
            with suppress(TestbedError):
                self.cluster.discard()
                return
        self.let_go()

    def _file(self, report: Report) -> None:
        """The history is a record, not the calibration: losing it fails no run, but is said."""
        retention = self.config.retention
        try:
            self._notes += self.state.history.recover() if report.run is None else []
            if report.outcome != "interrupted":
                self._tell_notes(report)
            report.run = self.state.history.save(report.model_dump(mode="json"))
            if report.outcome != "interrupted":
                self.state.prune(retention.calibrations, retention.runs)
        except StoreError as error:
            self._notes.append(str(error))
            if report.outcome != "interrupted":
                self._tell_notes(report)

    def _tell_notes(self, report: Report) -> None:
        notes, self._notes = dict.fromkeys(self._notes), []
        report.findings += [finding("state", f"State folder: {note}.") for note in notes]


def _show_exclusions(report: Report, run: Run) -> None:
    if run.excluded and not report.antennas:
        report.antennas = [AntennaReport(antenna=m) for m in range(run.config.antennas)]
    for antenna, reason in run.excluded.items():
        report.antennas[antenna].excluded = reason
    report.excluded = sorted(run.excluded)
