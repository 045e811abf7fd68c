"""The page at `/`. Its plots are drawn once for each change in the state folder."""

import hashlib
import threading

from testbed.control.report import Finding
from testbed.report.drift import drift_charts
from testbed.report.health import assess
from testbed.report.page import render
from testbed.report.trend import Trend, window
from testbed.report.views import view_charts
from testbed.service.daemon import Daemon
from testbed.service.progress import duration, stage_name
from testbed.service.status import DaemonStatus
from testbed.service.web.latest import Latest, Snapshot


class Dashboard:
    """The live page of one daemon. Any thread may ask for it."""

    def __init__(self, daemon: Daemon, latest: Latest) -> None:
        self._daemon, self._latest, self._lock = daemon, latest, threading.Lock()
        self._trend = Trend(daemon.state.history, window(daemon.config.antennas))
        self._drawn: tuple[Snapshot | None, bool] = (None, False)
        self._measurements = self._revision = ""

    def page(self, seen: str | None) -> str:
        """The whole page; or, for a browser that has revision `seen`, the parts to replace."""
        config = self._daemon.config
        with self._lock:
            status, snapshot = self._daemon.status, self._latest.read()
            if snapshot is not self._drawn[0] or status.valid != self._drawn[1]:
                self._measurements = self._draw(snapshot, status.valid)
                self._revision = hashlib.sha256(self._measurements.encode()).hexdigest()[:16]
                self._drawn = snapshot, status.valid
            measurements, revision = self._measurements, self._revision
        kind = "simulated antennas" if config.simulated else "antennas"
        return render(
            "dashboard.html" if seen is None else "live.html",
            status=status,
            array=f"{config.antennas} {kind} at {config.rf.carrier_hz / 1e6:.10g} MHz",
            activity=_activity(status),
            streaming=bool(config.stream),
            revision=revision,
            measurements="" if seen == revision else measurements,
        )

    def _draw(self, snapshot: Snapshot, valid: bool) -> str:
        limits, made, measured = self._daemon.config.limits, snapshot.made, snapshot.measured
        samples = self._trend.until(snapshot.runs[0]) if snapshot.runs else []
        damaged = [f"run {number} in the history is damaged" for number in self._trend.damaged]
        made_at = {r.calibration: r.started for r in snapshot.runs if r.kind in _COMMITTING}
        others = [number for number in snapshot.stored if number != snapshot.active]
        unused = {run.calibration for run in snapshot.runs if run.kept}
        used = set(others) - unused.difference(r.calibration for r in snapshot.runs if not r.kept)
        return render(
            "measurements.html",
            problems=snapshot.problems or damaged[:3],
            outdated=not valid,
            made=made,
            measured=measured,
            health=assess(measured, made, limits) if measured else [],
            findings=_findings(snapshot),
            views=view_charts(made),
            drift=drift_charts(samples, limits.max_reciprocity_error_db),
            runs=snapshot.runs,
            targets=[(number, made_at.get(number)) for number in reversed(others)],
            earlier=max((n for n in used if n < (snapshot.active or 0)), default=None),
        )


_COMMITTING = ("calibrate", "update")


def _activity(status: DaemonStatus) -> str:
    """The stage in hand, how far it has come, and its time left."""
    if not status.activity:
        return ""
    steps = "{} of {}".format(*status.steps) if status.steps else ""
    left = f"{duration(status.left_s)} left" if status.left_s else ""
    return ", ".join(filter(None, (stage_name(status.activity), steps, left)))


def _findings(snapshot: Snapshot) -> list[Finding]:
    """Those of the newest run, and those that still apply from when the LUTs were made."""
    newest = snapshot.ended.findings if snapshot.ended else []
    made = snapshot.made.findings if snapshot.made else []
    lasting = [found for found in made if found.code not in ("kept", "stale", "state")]
    unique = {found.message: found for found in newest + lasting}
    return sorted(unique.values(), key=lambda f: ("error", "warning", "info").index(f.severity))
