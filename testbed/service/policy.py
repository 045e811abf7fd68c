"""When the daemon calibrates afresh, how long it waits to try again, and when it has stalled."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime

from testbed.base.errors import StoreError
from testbed.calibration import Calibration
from testbed.calibration.staleness import staleness
from testbed.config.models import Config, Daemon
from testbed.control.findings import partial_reason
from testbed.control.report import Report
from testbed.node.messages import Traffic
from testbed.session.holder import Holder
from testbed.store.state import State

_STEADY_POLLS = 5  # a stream that has run through this many counts as repaired
_FORGIVEN_POLLS = 60  # and after this many, its next break is again looked into at once


def stall_s(config: Config) -> float:
    """For how many seconds the loop may give no sign: by default, its longest healthy wait."""
    return config.daemon.stall_s or 60 + 3 * config.network.timeout_s + config.limits.hold_s


@dataclass(frozen=True)
class Baseline:
    """The run that made the LUTs in use, if the history still has it, and when, on the clock."""

    report: Report | None
    made_s: float

    @classmethod
    def recall(cls, state: State, calibration: Calibration, now_s: float) -> "Baseline":
        """The baseline of a stored calibration, from the history."""
        report = None
        with suppress(StoreError):
            if found := state.history.made_by(calibration.id or 0):
                report = Report.model_validate(found)
        made = datetime.fromisoformat(report.started if report else calibration.created)
        return cls(report, now_s - max((datetime.now(UTC) - made).total_seconds(), 0))

    @classmethod
    def after(cls, run: Report, earlier: "Baseline | None", session: Holder) -> "Baseline":
        """The baseline once a run has committed. A renewal leaves the LUTs as old as they are."""
        if run.kind == "calibrate" or not session.active:
            return cls(run, session.clock.now())
        if earlier and earlier.report and earlier.report.calibration == run.luts_from:
            return earlier
        return cls.recall(session.state, session.active, session.clock.now())


def only_phases_lost(session: Holder) -> bool:
    """Whether a renewal is worth trying: the boards have drawn new phases, as after a reboot.

    Not if a check has refuted the calibration, nor if it holds only in part, since whoever rebooted
    the boards may have mended that.
    """
    kept = session.kept()
    if not kept or partial_reason(kept) or not all(board.reachable for board in session.boards):
        return False
    return bool(staleness(kept.boards, session.boards)) and not session.state.why_luts_are_stale(
        kept
    )


def linearity_losses_db(check: Report, baseline: Baseline) -> dict[tuple[str, int], float]:
    """By figure and antenna: how much worse a check measured it than when the LUTs were made."""
    rows = zip(check.antennas, baseline.report.antennas if baseline.report else [], strict=False)
    return {
        (name, now.antenna): sign * (new.measured_db - old.measured_db)
        for now, then in rows
        for name, new, old, sign in (
            ("NMSE", now.nmse_after, then.nmse_after, 1),
            ("ACLR", now.aclr_after, then.aclr_after, -1),
        )
        if new and old and new.resolved
    }


def needs_calibration(
    settings: Daemon,
    check: Report,
    calibration: Calibration,
    baseline: Baseline,
    now_s: float,
    previous: Report | None = None,
) -> str:
    """Why the LUTs should be made again, or "".

    A burst of interference can spoil one check. So a loss of linearity counts if the `previous`
    check showed it too, or if it is twice `linearity_loss_db`.
    """
    before = linearity_losses_db(previous, baseline) if previous else {}
    for (name, antenna), loss_db in linearity_losses_db(check, baseline).items():
        lasting_db = min(loss_db, before.get((name, antenna), 0))
        if max(lasting_db, loss_db / 2) > settings.linearity_loss_db:
            return f"the {name} of antenna {antenna} has worsened by {loss_db:.1f} dB"
    for index, (now_c, board) in enumerate(
        zip(check.temperatures_c, calibration.boards, strict=True)
    ):
        if now_c is not None and board.temperature_c is not None:
            change_c = now_c - board.temperature_c
            if abs(change_c) > settings.temperature_change_c:
                return f"the temperature of board {index} has moved by {change_c:+.1f} °C"
    if now_s - baseline.made_s > settings.max_age_s:
        return f"the LUTs are more than {settings.max_age_s:g} s old"
    return ""


def lacks_phase(calibration: Calibration, baseline: Baseline) -> bool:
    """Whether phase does not hold across the array, for a cause that may pass.

    Links that are not reciprocal, as with separate TX and RX antennas, are no such cause.
    """
    if calibration.reciprocal:
        return len(calibration.coherent_groups) > 1
    made = baseline.report
    return made is not None and all(found.code != "not_reciprocal" for found in made.findings)


class Backoff:
    """Waits that double from `first_s` to `most_s`."""

    def __init__(self, first_s: float, most_s: float) -> None:
        self._first_s, self._most_s = min(first_s, most_s), most_s
        self.reset()

    def reset(self) -> None:
        """Start again from the shortest wait, with none pending."""
        self._wait_s, self.until_s = self._first_s, float("-inf")

    def extend(self, now_s: float) -> None:
        """Wait from now, and for twice as long the next time."""
        self.until_s = now_s + self._wait_s
        self._wait_s = min(2 * self._wait_s, self._most_s)


class StreamMonitor:
    """Sums the nodes' stream counters, and says when a stream that broke is to be restarted.

    error: what stopped a stream, until it has run steadily again.
    """

    def __init__(self, backoff: Backoff) -> None:
        self.error, self._backoff = "", backoff
        self._restart_s, self._steady_polls = math.inf, 0

    def resumed(self) -> None:
        """Note that the streams have just been started."""
        self._restart_s = math.inf

    def read(self, streams: Sequence[Traffic], now_s: float) -> Traffic:
        """Take in each node's counters, and return those of the array."""
        broken = next((stream.error for stream in streams if stream.error), "")
        self._steady_polls = 0 if broken else self._steady_polls + 1
        if broken and self._restart_s == math.inf:
            # The first break may be a lost board, which only a check can go on without.
            first = self._backoff.until_s == -math.inf
            self._backoff.extend(now_s)
            self.error, self._restart_s = broken, now_s if first else self._backoff.until_s
        elif self._steady_polls >= _STEADY_POLLS:
            self.error = ""
            if self._steady_polls >= _FORGIVEN_POLLS:
                self._backoff.reset()
        counts = {
            key: sum(getattr(stream, key) for stream in streams)
            for key in ("samples", "underruns", "dropped", "malformed")
        }
        paused_s = max((stream.paused_s for stream in streams), default=0)
        refusal = next((stream.refusal for stream in streams if stream.refusal), "")
        return Traffic(**counts, refusal=refusal, paused_s=paused_s, error=broken)

    def due(self, now_s: float) -> bool:
        """Whether a broken stream has waited long enough."""
        return now_s >= self._restart_s
