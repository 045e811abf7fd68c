"""The part of a session that carries the boresight from one calibration to the next.

The state folder keeps the sighting from which a carrier's boresight comes. Every run restores it
from that run's own passes over the links, so errors do not add up from one run to the next.
"""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from testbed.base.errors import StoreError
from testbed.calibration import Calibration
from testbed.calibration.boresight import Boresight
from testbed.control.decide import boresight as decide
from testbed.control.estimate.chain_change import link_rows
from testbed.control.findings import finding, partial_reason
from testbed.control.flows.check import EARLIER
from testbed.control.report import Finding, Report, tables, timestamp
from testbed.control.steps import restore
from testbed.control.steps.bench import Bench, Staged
from testbed.control.values import ArrayModel, Sounding
from testbed.session.history import file_report, show_exclusions
from testbed.session.holder import Holder
from testbed.store.sightings import load_sighting, sighting_path

RESTORED = "restored from the coupling"


class Pointing(Holder):
    """`soundings` are a run's passes over the links, all from after the last change of phase."""

    def connect(self) -> None:
        """As `Holder.connect`. A boresight then follows the configuration's `[geometry]`."""
        with self.turn(silencing=True):
            super().connect()
            old = self.active.boresight if self.active and self.valid else None
            if old and not old.stale and self.config.geometry:
                places = self.config.geometry.places(len(old.places), self.config.rf.carrier_hz)
                if not np.allclose(old.places, places):
                    message = "The boresight now takes the antennas' places from a new [geometry]."
                    note = finding("boresight", message, severity="info")
                    self._adopt(replace(old, places=places), [note])

    @property
    def _sighting_path(self) -> Path:
        return sighting_path(self.state.folder, self.config.rf.carrier_hz)

    def _restored(self, model: ArrayModel, soundings: Sequence[Sounding]) -> Boresight | None:
        """The boresight as these passes show it; None if none was taken at this carrier."""
        try:
            sighting = load_sighting(self._sighting_path)
        except StoreError as error:
            return restore.lost_boresight(self.config, str(error))
        if sighting is None:
            return None
        rows = link_rows(model, soundings)
        return restore.restored(self.config, sighting, self.boards, model, rows)

    def _with_boresight(
        self,
        bench: Bench,
        report: Report,
        calibration: Calibration,
        model: ArrayModel,
        soundings: Sequence[Sounding],
    ) -> Calibration:
        """A verified calibration as it is to be stored."""
        if boresight := self._restored(model, soundings):
            bench.journal.note(decide.explain(boresight, model.roster.usable, RESTORED))
        changes = boresight or calibration.boresight
        return calibration.with_boresight(boresight) if changes else calibration

    def _check_boresight(
        self, bench: Bench, report: Report | None, model: ArrayModel, soundings: Sequence[Sounding]
    ) -> Boresight | None:
        """Take in passes through the active calibration. Returns the boresight that they show."""
        assert self.active
        seen = self._restored(model, soundings)
        findings = decide.explain(seen, model.roster.usable, RESTORED) if seen else []
        bench.journal.note(each for each in findings if each.severity != "info")
        if decide.differs(self.active.boresight, seen):
            self._adopt(seen, findings)
        return seen

    def _adopt(self, boresight: Boresight | None, findings: Iterable[Finding]) -> Report:
        assert self.active
        return self._amend(self.active.with_boresight(boresight), findings)

    def _amend(
        self,
        changed: Calibration,
        findings: Iterable[Finding],
        excluded: dict[int, str] | None = None,
    ) -> Report:
        """Commit the active calibration with a change that no amplifier or coefficient has seen.

        It is filed as an update that sounds nothing. `excluded` has the reasons for new exclusions.
        """
        changed = replace(changed, id=None, created=timestamp(), stale="")
        report = Report(kind="update", luts_from=self._luts_from(), simulated=self.config.simulated)
        checksum = self.cluster.stage(changed)
        stored = self.state.commit(changed)
        report.calibration, report.reason = stored.id, partial_reason(stored)
        report.outcome, report.exit_status = ("partial", 3) if report.reason else ("committed", 0)
        self._active.activate(Staged(stored, checksum))
        tables.describe(report, stored)
        report.findings, report.boards = list(findings), list(self.boards)
        show_exclusions(
            report, dict.fromkeys(stored.excluded, EARLIER) | (excluded or {}), stored.antennas
        )
        file_report(self.state, self.config.retention, report, self._active.notes)
        return report

    def _luts_from(self, calibration: Calibration | None = None) -> int | None:
        calibration = calibration or self.active
        with suppress(StoreError):
            made = self.state.history.made_by(calibration.id or 0) if calibration else None
            return made["calibration"] if made else None
        return None
