"""Keeps an array calibrated: check, then update or recalibrate as the check calls for."""

import logging
import queue
import threading
from concurrent.futures import Future
from typing import Any

from testbed.base.errors import (
    CalibrationError,
    NodeError,
    RadioError,
    StoreError,
    TestbedError,
)
from testbed.calibration.shortfall import Shortfall, uncorrected_waves
from testbed.control.findings import REMEDIES, named
from testbed.control.report import Finding, Report, timestamp
from testbed.service.policy import (
    Backoff,
    Baseline,
    StreamMonitor,
    lacks_phase,
    needs_calibration,
    only_phases_lost,
    stall_s,
)
from testbed.service.progress import Pace
from testbed.service.publisher import Publisher
from testbed.service.remote.clients import Clients
from testbed.service.status import Condition, DaemonStatus
from testbed.session.muting import still_transmitting
from testbed.session.session import Session

log = logging.getLogger(__name__)
FIRST_RETRY_S = 5.0
LOOK_S = 10.0  # between looks for lost boards, which interrupt nothing
POLL_S = 1.0
ALIGNED_POLL_S = 0.25  # a time base has to be tended more often
CALLS_APART_S = 1.0  # aligning for subscribers between closer calls would only slow the client
_WAIT = "Wait for the run to end."
_WITHIN_LIMITS = "The last measurement is within limits."
_ALIGN_STREAMS = "Set timing.align_streams, which corrects the waves within each node."
_ONE_NODE = "Put neighbouring boards on one node, or repeat a waveform with `transmit`, aligned."
_RETRYING = "The daemon keeps trying; `testbed doctor` can say more once it is stopped."


class Daemon:
    """One thread calls `run`, or `step` on a clock of its own. Any thread may use the rest."""

    def __init__(self, session: Session) -> None:
        self._session, self._clock = session, session.clock
        self.config, self.state = session.config, session.state
        self._settings = settings = self.config.daemon
        self._status = DaemonStatus(
            interval_s=settings.interval_s, carrier_hz=self.config.rf.carrier_hz
        )
        self._began_s = self._turned_s = self._looked_s = self._clock.now()
        self._stall_s = stall_s(self.config)
        first_s = min(FIRST_RETRY_S, settings.interval_s)
        self._retry = Backoff(first_s, settings.max_backoff_s)
        self._retry_partial = Backoff(2 * settings.interval_s, settings.max_age_s)
        self._streams = StreamMonitor(Backoff(first_s, settings.max_backoff_s))
        self._pace = Pace(self._clock.now)
        self._answering: set[int] = set()  # excluded antennas that worked in the last check
        self._rejected: set[int] = set()  # those that a calibration has since left out even so
        self._tried: set[int] = set()  # the same, with those whose board dropped out of that run
        self._back: set[int] = set()  # lost boards that answered the last look
        self._errors: list[Finding] = []  # of the last run
        self._baseline: Baseline | None = None
        self._previous: Report | None = None  # the last check
        self._kept: Report | None = None  # a run whose result covered too little to be used
        self._failure = self._store_trouble = ""
        self._wake, self._asked = threading.Event(), threading.Event()
        self._rollbacks: queue.SimpleQueue[tuple[int | None, Future[int]]] = queue.SimpleQueue()
        self.clients = Clients(session, self._wake, self._publish, self._served)
        publish, retry = self.config.publish, Backoff(first_s, settings.max_backoff_s)
        self._publisher = Publisher(session, publish, retry) if publish else None
        session.progress = self._progress

    @property
    def status(self) -> DaemonStatus:
        """As the loop last left it, unless the loop has stopped: then nothing counts as valid."""
        publishing = self._publisher and self._publisher.status
        live = {"clients": self.clients.status, "publishing": publishing}
        status = self._status.model_copy(update=live)
        if self._clock.now() - self._turned_s <= self._stall_s:
            return status
        return status.model_copy(
            update={
                "state": "lost",
                "valid": False,
                "stalled": True,
                "reason": f"The daemon's loop has not turned for over {self._stall_s:g} s.",
                "remedy": "Restart the daemon. If this host is only slow, raise daemon.stall_s.",
            }
        )

    def request_calibration(self) -> None:
        """Calibrate afresh, once the run in hand has ended."""
        self._asked.set()
        self._wake.set()

    def request_rollback(self, number: int | None) -> "Future[int]":
        """Resolves to the calibration made active, once the run in hand has ended."""
        future: Future[int] = Future()
        self._rollbacks.put((number, future))
        self._wake.set()
        return future

    def run(self) -> None:
        """Until a signal interrupts it."""
        try:
            while True:
                with self.clients.set_aside():
                    wait_s = self.step()
                self._wait(self._clock.now() + wait_s)
        except BaseException as error:
            self._session.silence(error)  # first, since a user radio may be slow to answer
            self.clients.close_users()
            raise
        finally:
            if self._publisher:
                self._publisher.close()

    def _wait(self, due_s: float) -> None:
        """Serve clients and subscribers until the next cycle, which a sender puts off."""
        poll_s = ALIGNED_POLL_S if self.config.timing.align_streams else POLL_S
        valid, left_s = self._status.valid, due_s - self._clock.now()
        flowing, polled_s = bool(self._publisher), self._clock.now()
        while True:
            self._wake.wait(0 if flowing else min(left_s, poll_s))
            self._wake.clear()
            self.clients.serve()
            if self._asked.is_set() or not self._rollbacks.empty():
                return
            flowing = self._relay()
            if not flowing or self._clock.now() - polled_s >= poll_s:
                if not self.poll():
                    return
                polled_s = self._clock.now()
            now_s = self._clock.now()
            if self._valid != valid:  # a client's call has changed what the wait was based on
                due_s = min(due_s, now_s)
            left_s = due_s - now_s + self._settings.client_hold_s * bool(self.clients.sender)
            if left_s <= 0:
                return

    def _relay(self) -> bool:
        """Publish one block, unless the calibration or a client forbids it. True if it did."""
        if not self._publisher:
            return False
        before = self._publisher.status.error
        calling = self._clock.now() - self.clients.called_s < CALLS_APART_S
        wait = self.clients.sender or (calling and not self._session.timebase.receivers)
        flowing = self._publisher.relay(self._valid and not wait)
        self._publish(activity=None, steps=None, left_s=None)  # a boresight may have been sounded
        self._withdraw(self._publisher.status.error)
        if self._valid and self._publisher.status.error != before:
            self._conclude()
        return flowing

    def step(self) -> float:
        """One cycle. Returns the seconds until the next is due."""
        began_s, interval_s = self._clock.now(), self._settings.interval_s
        self._publish()
        self._roll_back()
        self._store_trouble = ""
        why = self._check()
        if self._asked.is_set():
            self._asked.clear()
            self._calibrate("it was asked for", may_renew=False)
        elif why and (self._clock.now() >= self._retry.until_s or not self._valid):
            self._calibrate(why)
        elif not why and self._valid:
            self._succeed()
        self._resume()
        self._conclude()
        now_s = self._clock.now()
        if self._valid:
            wait_s = max(began_s + interval_s - now_s, interval_s / 2)
        else:
            wait_s = max(self._retry.until_s - now_s, 0)
            if self._unreachable() or isinstance(self._session.error, RadioError | NodeError):
                wait_s = min(wait_s, interval_s)  # looking for a board costs no air time
        self._turned_s = now_s + wait_s  # a caller need not poll meanwhile
        return wait_s

    def poll(self) -> bool:
        """Look at the nodes and streams between cycles. False if a cycle is due at once."""
        self._publish()
        if not self._valid:
            return True
        try:
            streams = self._session.poll()
        except TestbedError as error:
            self._session.silence(error)
            self._withdraw(str(error))
            return False
        self._withdraw()
        if self.config.timing.align_streams:
            self._publish(alignment=self._session.timebase.state)
        if self.clients.holding:  # the streams are paused, and a sender is left alone
            return self._valid and bool(self.clients.sender or not self._returned())
        before = self._streams.error
        self._publish(traffic=self._streams.read(streams, self._clock.now()))
        if self._valid and self._streams.error != before:
            self._conclude()
        return self._valid and not self._streams.due(self._clock.now()) and not self._returned()

    def _resume(self) -> None:
        """Let users' streams flow, unless they do or have to wait for a client."""
        try:
            if self._valid and not (self.clients.holding or self._session.streaming):
                self._session.resume()
                self._streams.resumed()
        except TestbedError as error:
            self._fail(str(error))

    def _served(self, run: Report | None) -> None:
        """Take up what a client has done, and the run that its call made, if it made one."""
        errors = self._errors
        self.config = self._session.config  # a client may have tuned the array
        self._publish(activity=None, steps=None, left_s=None, carrier_hz=self.config.rf.carrier_hz)
        if run:
            self._count(run)
        made = run and run.outcome in ("committed", "partial")
        if run and made and not run.kept:
            self._answering = set(run.excluded)  # the next check must not undo the client's choice
            self._adopt(run)
            self._succeed()
        else:
            self._errors = errors  # a client's failure says nothing of the calibration in use
        self._resume()
        self._conclude() if self._valid else self._withdraw()

    def _returned(self) -> bool:
        """Whether a lost board has begun to answer. One that goes on answering waits its turn."""
        cluster, before = self._session.cluster, self._back
        if not cluster.lost:
            self._back = set()
        elif self._clock.now() - self._looked_s >= LOOK_S:
            self._back, self._looked_s = set(cluster.answering()), self._clock.now()
        return bool(self._back - before)

    @property
    def _valid(self) -> bool:
        return self._session.trusted

    def _check(self) -> str:
        """Check, and update the coefficients if that is enough. Returns why it is not, or ""."""
        session = self._session
        try:
            if self.state.active_id() is None:
                return "there is no calibration yet"
        except StoreError as error:
            return str(error)
        report, checked = session.check()
        self._count(report)
        if checked is None:
            away = sum(self.config.board[board].size for board in self._unreachable())
            if isinstance(session.error, CalibrationError) and self.config.antennas - away > 1:
                return report.reason
            self._fail(report.reason)
            return ""
        assert session.active
        now_s, calibration = self._clock.now(), session.active
        self._baseline = self._baseline or Baseline.recall(self.state, calibration, now_s)
        why = needs_calibration(
            self._settings, report, calibration, self._baseline, now_s, self._previous
        )
        self._previous = report
        self._answering = set(checked.answering)
        self._rejected &= self._answering
        waiting = now_s < self._retry_partial.until_s
        self._kept = self._kept if why else None
        if returned := self._answering - self._rejected:
            why = f"{named(returned)} answered again"
        elif self._kept and waiting:
            why = ""
        elif (self._answering or lacks_phase(calibration, self._baseline)) and not why:
            why = "" if waiting else "it holds only in part"
        if checked.needs_update and (not why or now_s < self._retry.until_s):
            update = session.update(checked.residual)
            self._count(update)
            return why or (update.reason if session.error else "")
        return why or report.reason

    def _calibrate(self, why: str, may_renew: bool = True) -> None:
        log.info("calibrating: %s", why)
        if not self._valid and self._status.state != "lost":
            self._enter("acquiring", f"Calibrating, because {why.rstrip('.')}.", _WAIT)
        renewing = may_renew and only_phases_lost(self._session)
        report = self._session.renew() if renewing else self._session.calibrate()
        self._count(report)
        if report.calibration is not None:
            self._adopt(report)
        if self._session.error:
            self._fail(f"calibration failed: {self._session.error}")
        else:
            self._succeed()
            if not self._valid:  # the one that was kept has to go on without a board
                self._check()

    def _adopt(self, report: Report) -> None:
        """Judge later checks against what this run has left active, and plan the next try."""
        self._kept = report if report.kept else None
        if not report.kept:
            self._baseline = Baseline.after(report, self._baseline, self._session)
            self._previous = None
        away = {m for found in report.findings if found.code == "board" for m in found.antennas}
        active = self._session.active
        tried = self._answering.intersection(active.excluded if active else ())
        # A board that drops out of its own return gets one more try, and then must wait.
        self._rejected, self._tried = tried - (away - self._tried), tried
        if report.outcome == "committed":
            self._retry_partial.reset()
        else:
            self._retry_partial.extend(self._clock.now())

    def _roll_back(self) -> None:
        while not self._rollbacks.empty():
            number, future = self._rollbacks.get()
            if not future.set_running_or_notify_cancel():
                continue
            try:
                target = self._session.rollback(number)
                self._baseline = self._kept = None
                reason = f"Checking calibration {target.id} after a rollback."
                self._enter("acquiring", reason, "Wait for the check.")
                future.set_result(target.id or 0)
            except TestbedError as error:
                future.set_exception(error)

    def _progress(self, stage: str, done: int, total: int) -> None:
        self.clients.require_caller()
        left_s = self._pace.left_s(stage, done, total)
        self._publish(activity=stage, steps=(done, total), left_s=left_s)
        self._withdraw()

    def _withdraw(self, why: str = "") -> None:
        """Stop calling the calibration valid as soon as anything is known against it."""
        if self._status.valid and not self._valid:
            why = why or self._against()
            self._enter("acquiring", f"The calibration no longer holds: {why.rstrip('.')}.", _WAIT)

    def _against(self) -> str:
        active, lost = self._session.active, self._session.cluster.lost.values()
        return (active and active.stale) or str(next(iter(lost), "the array has changed"))

    def _succeed(self) -> None:
        self._failure = ""
        self._retry.reset()

    def _fail(self, reason: str) -> None:
        self._failure = reason
        self._retry.extend(self._clock.now())

    def _count(self, report: Report) -> None:
        runs = {kind: dict(outcomes) for kind, outcomes in self._status.runs.items()}
        outcomes = runs.setdefault(report.kind, {})
        outcomes[report.outcome] = outcomes.get(report.outcome, 0) + 1
        self._errors = _errors(report)
        air_s = self._status.air_s + report.air_s
        self._publish(runs=runs, air_s=air_s, activity=None, steps=None, left_s=None)
        self._withdraw(report.reason)
        for found in report.findings:
            if found.code == "state":
                self._store_trouble = found.message
                log.warning("%s", found.message)
        if report.kind != "check" or report.reason:
            log.info("%s %s%s", report.kind, report.outcome, report.reason and f": {report.reason}")

    def _conclude(self) -> None:
        active = self._session.active
        if not self._valid or not active:
            self._enter("lost", _sentence(self._failure or self._against()), _RETRYING)
        elif self._failure:
            reason = f"Calibration {active.id} is still in use. {_sentence(self._failure)}"
            self._enter("degraded", reason, _RETRYING)
        elif self._kept:
            faults = " ".join(found.message for found in _errors(self._kept)[:4])
            reason = (
                f"Calibration {active.id} is still in use, since the new calibration "
                f"{self._kept.calibration} covers less. {faults}"
            )
            self._enter("degraded", reason.strip(), REMEDIES["kept"])
        elif self._streams.error:
            reason = f"A stream has stopped: {self._streams.error}."
            self._enter("degraded", reason, _RETRYING)
        elif self._publisher and self._publisher.status.error:
            reason = _sentence(f"subscribers get no samples: {self._publisher.status.error}")
            self._enter("degraded", reason, _RETRYING)
        elif self._store_trouble:
            self._enter("degraded", self._store_trouble, REMEDIES["state"])
        elif active.excluded or len(active.coherent_groups) > 1:
            causes = self._causes()
            reason = " ".join(found.message for found in causes[:4])
            remedy = " ".join(dict.fromkeys(found.remedy for found in causes))
            self._enter("degraded", reason or "The calibration holds in part.", remedy or _RETRYING)
        elif short := self._stream_shortfall():
            limits = self.config.limits
            remedy = _ONE_NODE if self.config.timing.align_streams else _ALIGN_STREAMS
            if short.left.miss(limits.max_nmse_db, limits.min_aclr_db):
                self._enter("degraded", "Streams miss the limits that the array meets.", remedy)
            else:
                self._enter("locked", _WITHIN_LIMITS, remedy)
        else:
            self._enter("locked", _WITHIN_LIMITS, "Nothing to do.")

    def _stream_shortfall(self) -> Shortfall | None:
        """What streams lose: they correct the waves within a board, or if aligned within a node."""
        config, active = self.config, self._session.active
        if not (active and self._valid):
            return None
        nodes = [[config.antennas_of(b) for b in config.boards_of(s.node)] for s in config.stream]
        own = [[antenna for board in node for antenna in board] for node in nodes]
        groups = [*config.antennas_by_board, *(own if config.timing.align_streams else ())]
        return uncorrected_waves(active, groups, [antenna for node in own for antenna in node])

    def _unreachable(self) -> list[int]:
        away = {index for index, board in enumerate(self._session.boards) if not board.reachable}
        return sorted(away.union(self._session.cluster.lost))

    def _causes(self) -> list[Finding]:
        """Why the calibration is partial: as the last run saw it, then as its own run did."""
        told = {m for found in self._errors for m in found.antennas}
        made = self._baseline.report if self._baseline else None
        earlier = [found for found in _errors(made) if told.isdisjoint(found.antennas)]
        return list({found.message: found for found in self._errors + earlier}.values())

    def _enter(self, state: Condition, reason: str, remedy: str) -> None:
        before, active = self._status, self._session.active
        if state != "acquiring" and (unmuted := still_transmitting(self._session.cluster)):
            reason = f"{reason} {_sentence(unmuted)}"
        well = state in ("acquiring", "locked")
        if short := self._stream_shortfall():
            others = "nodes" if self.config.timing.align_streams else "boards"
            cause = f"streams do not correct the waves from other {others}' antennas"
            reason, well = f"{reason} {_sentence(short.sentence(cause))}", False
        if (state, reason) != (before.state, before.reason):
            log.log(logging.INFO if well else logging.WARNING, "%s: %s %s", state, reason, remedy)
        self._publish(
            state=state,
            reason=reason,
            remedy=remedy,
            since=before.since if state == before.state else timestamp(),
            valid=self._valid,
            calibration=active.id if active else None,
            excluded=active.excluded if active else [],
            unreachable=self._unreachable(),
        )

    def _publish(self, **changes: Any) -> None:
        """Whatever the loop says also shows that it is turning."""
        self._turned_s = self._clock.now()
        uptime_s = self._turned_s - self._began_s
        self._status = self._status.model_copy(update={**changes, "uptime_s": uptime_s})


def _errors(report: Report | None) -> list[Finding]:
    return [found for found in report.findings if found.severity == "error"] if report else []


def _sentence(text: str) -> str:
    return text[:1].upper() + text[1:].rstrip(".") + "."
