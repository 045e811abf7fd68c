"""The one pump of a node: users' samples, from the intake through the TX path to the boards."""

import logging
import math
import threading
import time
from collections import Counter
from contextlib import suppress

import numpy as np
import zmq

from testbed.base.arrays import Array
from testbed.base.errors import TestbedError
from testbed.calibration import Calibration
from testbed.config.models import Stream
from testbed.dsp import crest_pulses
from testbed.node.backlog import HISTORY, Backlog
from testbed.node.boards import Boards
from testbed.node.intake import Intake
from testbed.node.messages import Traffic
from testbed.node.outlets import POLL_MS, Queued, Scheduled
from testbed.node.timed_messages import Flow, Flowing
from testbed.radio.timed import SamplesLost

log = logging.getLogger(__name__)
STARVED_S = 0.25  # of silence from its sender, which ends a stream that is not aligned


class Pump:
    """Reads about one block ahead of the boards, so they hold the sender back.

    Each block is corrected together with the samples on both sides of it. So no state passes from
    one calibration to the next, and no sample is lost or repeated where their delays differ.
    Crest factor reduction only looks further to each side, so it moves no item in time.

    Items are numbered from when the sender connects, so item k of every node's aligned stream can
    leave at the same instant. Such a stream waits for a `Flow`, and again after it falls behind.
    """

    def __init__(
        self, context: zmq.Context, settings: Stream, boards: Boards, rate_hz: float
    ) -> None:
        self._boards, self._block, self._rate_hz = boards, settings.block, rate_hz
        self._intake = Intake(context, settings.address, len(boards.antennas))
        occupancy = settings.crest_occupancy
        self._crest = crest_pulses.StreamCanceller(occupancy) if occupancy else None
        self._reach = self._crest.reach if self._crest else 0
        self._level = math.inf  # of the peaks: the latest calibration's `max_amplitude`
        self._calibration: Calibration | None = None  # None while paused
        self._outlet: Queued | Scheduled | None = None  # None while paused or held
        self._counts: Counter[str] = Counter()
        self._error = ""
        self._paused: tuple[float, float] = (0.0, math.inf)  # seconds past; start of this pause
        self._start_anew()
        self._lock, self._closed = threading.Lock(), False
        self._thread = threading.Thread(target=self._run, name="pump", daemon=True)
        self._thread.start()

    def _start_anew(self) -> None:
        self._backlog = Backlog(len(self._boards.antennas), HISTORY + self._reach)
        self._index = 0  # of the first item that waits
        self._skip_to: float = 0  # items before this one are dropped
        self._hung_up = False  # the sender has gone, and what it sent is all in the backlog
        self._idle_ms = 0  # spent waiting for the sender since its last message

    @property
    def traffic(self) -> Traffic:
        """The counters since the node started."""
        past_s, since_s = self._paused
        return Traffic(
            **dict(self._counts),
            malformed=self._intake.refused,
            refusal=self._intake.refusal,
            paused_s=past_s + max(time.monotonic() - since_s, 0),
            error=self._error,
        )

    def resume(self, calibration: Calibration, aligned: bool) -> None:
        """Go on from the next item through this calibration: at once, or on a `Flow`."""
        with self._lock:
            self._calibration, self._error = calibration, ""
            self._level = calibration.max_amplitude
            if not aligned:
                self._skip_to = 0
                self._connect(Queued(self._boards, calibration, self._block, self._rate_hz))

    def obey(self, step: Flow, boards: list[int]) -> Flowing:
        """Start, hold or abandon an aligned stream as the step says, and tell where it stands."""
        with self._lock:
            if step.action == "start" and self._calibration:
                self._skip_to = max(self._skip_to, step.index)
                self._connect(
                    Scheduled(self._boards, self._calibration, step, boards, self._rate_hz)
                )
            elif step.action != "report":
                self._hold()
            if step.action == "abandon" and self._index:
                self._skip_to = math.inf
            ready = bool(self._calibration and self._backlog.waiting) and self._skip_to < math.inf
            return Flowing(index=self._index, ready=ready, flowing=self._outlet is not None)

    def pause(self, finish: bool = True) -> None:
        """The caller then mutes. With `finish`, the boards first send the blocks that they hold."""
        self._calibration = None  # which makes a busy pump give up the lock
        with self._lock:
            try:
                if finish and self._outlet:
                    self._outlet.drain()
            except Exception as error:
                self._fail(error)
            self._hold()

    def close(self) -> None:
        """Stop for good. The caller then mutes."""
        self._calibration, self._closed = None, True
        self._thread.join()
        self._intake.close()

    def _run(self) -> None:
        busy = False
        if self._crest:  # an aligned stream cannot wait for the compiler once it has started
            with suppress(Exception):  # the first block fails likewise, and that is reported
                crest_pulses.warm_up()
        while not self._closed:
            try:
                self._read(may_wait=not busy)
                with self._lock:
                    busy = self._send()
            except Exception as error:
                busy = False
                with self._lock:
                    self._fail(error)

    def _read(self, may_wait: bool) -> None:
        """Read until a block is waiting, or the sender has nothing more."""
        outlet = self._outlet
        wait_ms = may_wait * (outlet.patience_ms() if outlet else POLL_MS)
        enough = (outlet.block if outlet else self._block) + HISTORY + self._reach
        while self._backlog.waiting < enough and not (self._hung_up or self._closed):
            if (items := self._intake.read(wait_ms)) is None:
                # Not by the clock: one stall of this thread must not pass for the sender's silence.
                self._idle_ms = self._idle_ms + wait_ms if outlet else 0
                self._hung_up = self._intake.next_sender()
                return
            self._backlog.append(items)
            self._idle_ms = wait_ms = 0
        if wait_ms:
            time.sleep(wait_ms / 1000)

    def _send(self) -> bool:
        """Drop what is to be skipped, or send a block if one is due. True if it did either."""
        backlog, outlet = self._backlog, self._outlet if self._calibration else None
        if skipped := int(min(max(self._skip_to - self._index, 0), backlog.waiting)):
            self._advance(skipped, "dropped")
            return True
        starved = isinstance(outlet, Queued) and self._idle_ms >= 1000 * STARVED_S
        ended = self._hung_up or starved
        busy = bool(outlet and self._index >= self._skip_to and self._send_block(outlet, ended))
        if ended and not backlog.waiting:
            self._end()
        return busy

    def _send_block(self, outlet: Queued | Scheduled, ended: bool) -> bool:
        path, waiting, idle = outlet.path, self._backlog.waiting, self._idle_ms > 0
        try:
            if count := outlet.due(self._index, waiting, path.delay + self._reach, ended, idle):
                past, blocks = self._inputs(path.delay, path.delay + count)
                dac = path.stream(int16=True, past=past).join(blocks)
                if outlet.send(dac, self._index) and not ended:  # the end is counted by itself
                    self._counts["underruns"] += 1
                self._advance(count, "samples")
            return count > 0
        except SamplesLost:
            self._outlet = None
            self._counts["underruns"] += 1
            return False

    def _inputs(self, start: int, stop: int) -> tuple[Array, list[Array]]:
        """What the TX path takes: the samples before item `start`, then blocks up to `stop`."""
        backlog, reach = self._backlog, self._reach
        if not self._crest:
            return np.hstack(backlog.blocks(-HISTORY, start)), backlog.blocks(start, stop)
        x = self._crest(backlog.blocks(-HISTORY - reach, stop + reach), self._level)
        return x[:, : HISTORY + start], [x[:, HISTORY + start :]]

    def _end(self) -> None:
        """Everything that the sender had has been given to the boards, which now fall silent."""
        if isinstance(self._outlet, Scheduled):
            self._outlet = None  # each driver closes its attenuators behind the last sample
        elif self._outlet and self._index:
            self._outlet.end()
            self._counts["underruns"] += 1
        self._connect(self._outlet)
        self._start_anew()

    def _connect(self, outlet: Queued | Scheduled | None) -> None:
        self._outlet, self._paused = outlet, (self.traffic.paused_s, math.inf)

    def _hold(self) -> None:
        if self._outlet and self._index:
            self._paused = self._paused[0], time.monotonic()
        self._outlet = None

    def _advance(self, items: int, counter: str) -> None:
        self._backlog.drop(items)
        self._index += items
        self._counts[counter] += items

    def _fail(self, error: Exception) -> None:
        """Whatever stopped the stream, the boards must go quiet."""
        outlet, self._outlet, self._calibration = self._outlet, None, None
        if isinstance(outlet, Queued):
            with suppress(TestbedError):
                self._boards.mute()
        self._error = str(error) or repr(error)
        log.warning("the stream has stopped: %s", self._error)
