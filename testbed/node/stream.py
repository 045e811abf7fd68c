"""Users' samples, from the intake through the TX path to the boards."""

import logging
import math
import threading
import time
from collections.abc import Callable
from contextlib import suppress

import numpy as np
import zmq

from testbed.base.arrays import Array
from testbed.base.errors import TestbedError
from testbed.calibration.txpath import TxPath
from testbed.config.models import Stream
from testbed.node.backlog import HISTORY, Backlog
from testbed.node.boards import Boards
from testbed.node.intake import Intake
from testbed.node.messages import Traffic

log = logging.getLogger(__name__)
STARVED_S = 0.25
_POLL_MS = 20
_SHORTEST_POLL_MS = 2  # for a message that is already on its way
_CONTROL_S = 0.005  # about how long a board takes to obey
_QUEUED_BLOCKS = 5  # a board's four buffers, and one on its way to them


class UserStream:
    """Nothing is read while paused or while the boards are full, so the sender is held back.

    Each block is corrected together with the samples on both sides of it. So no state passes from
    one calibration to the next, and no sample is lost or repeated where their delays differ.

    With a carrier correction, zeros at the DAC radiate the raw carrier, and a DAC that runs dry
    sends zeros. So every filler is the word that cancels the carrier, and the boards are muted
    when a gap is about to drain them. Only `rate_hz` can tell when that is.
    """

    def __init__(
        self, context: zmq.Context, settings: Stream, boards: Boards, rate_hz: float
    ) -> None:
        self._boards, self._block, self._width = boards, settings.block, len(boards.antennas)
        self._intake = Intake(context, settings.address, self._width)
        self._backlog, self._rate_hz = Backlog(self._width), rate_hz
        self._path: TxPath | None = None
        self._flowing = False  # a sender is in the middle of a stream, paused or not
        self._queued = False  # the boards may hold samples that they have yet to send
        self._mute_at_s = math.inf  # when to mute, unless another block has come
        self._interrupted = False  # a gap has muted the boards since the last block
        self._samples = self._underruns = 0
        self._error = ""
        self._pauses: tuple[float, float | None] = (0.0, None)  # seconds past; start of this one
        self._running, self._lock = threading.Event(), threading.Lock()
        self._closed = False
        self._thread = threading.Thread(target=self._run, name="user-stream", daemon=True)
        self._thread.start()

    @property
    def traffic(self) -> Traffic:
        """The counters since the node started."""
        past_s, since_s = self._pauses
        return Traffic(
            samples=self._samples,
            underruns=self._underruns,
            malformed=self._intake.refused,
            refusal=self._intake.refusal,
            paused_s=past_s + (0 if since_s is None else time.monotonic() - since_s),
            error=self._error,
        )

    def pause(self, finish: bool = True) -> None:
        """The caller then mutes. With `finish`, the boards first send the blocks that they hold."""
        self._running.clear()
        with self._lock:
            if finish:
                try:
                    self._flush()
                except Exception as error:
                    self._fail(error)
            self._queued = False
            if self._flowing and self._pauses[1] is None:
                self._pauses = self._pauses[0], time.monotonic()

    def resume(self, path: TxPath) -> None:
        """Go on from the next block, through `path`."""
        with self._lock:
            self._path, self._error, self._pauses = path, "", (self.traffic.paused_s, None)
            self._running.set()

    def close(self) -> None:
        """Stop for good. The caller then mutes."""
        self._running.clear()
        self._closed = True
        self._thread.join()
        self._intake.close()

    def _run(self) -> None:
        while not self._closed:
            try:
                self._pump()
            except Exception as error:
                with self._lock:
                    self._fail(error)

    def _pump(self) -> None:
        idle_ms = 0  # not by the clock: one stall of this thread must not pass for the sender's end
        while not self._closed:
            if not (self._running.is_set() or self._running.wait(0.05)) or not self._path:
                idle_ms = 0
            elif self._backlog.waiting >= self._block + self._path.delay:
                self._step(self._go_on)
            elif (items := self._intake.read(wait_ms := self._patience_ms())) is not None:
                self._backlog.append(items)
                idle_ms = 0
            elif self._queued and time.monotonic() >= self._mute_at_s:
                self._step(self._interrupt)
            elif idle_ms < 1000 * STARVED_S:
                idle_ms += wait_ms
            elif self._flowing or self._backlog.waiting:
                self._step(self._end)

    def _patience_ms(self) -> int:
        left_ms = 1000 * (self._mute_at_s - time.monotonic()) if self._queued else math.inf
        return int(min(max(left_ms, _SHORTEST_POLL_MS), _POLL_MS))

    def _step(self, action: Callable[[TxPath], None]) -> None:
        with self._lock:
            if not self._running.is_set() or not self._path:
                return
            try:
                action(self._path)
            except Exception as error:
                self._fail(error)

    def _go_on(self, path: TxPath) -> None:
        if self._backlog.waiting >= self._block + path.delay:
            self._underruns += self._write(path)

    def _write(self, path: TxPath) -> bool:
        """Send one block, filled up with silence. True if a board ran dry before it."""
        backlog, delay = self._backlog, path.delay
        count = min(backlog.waiting, self._block)
        stream = path.stream(int16=True, past=np.hstack(backlog.blocks(-HISTORY, delay)))
        dac = stream.join(backlog.blocks(delay, delay + count))
        if count < self._block:
            dac = np.hstack([dac, _silence(path, self._block - count)])
        started, self._flowing, self._queued = self._queued, True, True
        late = self._boards.send(dac, cyclic=False) or self._interrupted
        self._foresee_gap(path, started)
        backlog.drop(count)
        self._samples, self._interrupted = self._samples + count, False
        return late

    def _foresee_gap(self, path: TxPath, started: bool) -> None:
        """The block just sent plays after those before it, of which a board holds only so many."""
        now_s, block_s = time.monotonic(), self._block / self._rate_hz
        if not (block_s and path.cancels_carrier):
            self._mute_at_s = math.inf
            return
        earliest_s = now_s + block_s - min(_CONTROL_S, block_s / 4)
        queued_s = self._mute_at_s + block_s if started else earliest_s
        self._mute_at_s = min(max(queued_s, earliest_s), now_s + _QUEUED_BLOCKS * block_s)

    def _interrupt(self, path: TxPath) -> None:
        """The sender is late: mute until it has another block."""
        self._flush()
        self._boards.mute()
        self._interrupted = True

    def _end(self, path: TxPath) -> None:
        """The sender has stopped: send what is left, and mute."""
        while self._backlog.waiting:
            self._write(path)
        self._flush()
        self._boards.mute()
        self._backlog = Backlog(self._width)
        self._flowing = self._interrupted = False
        self._underruns += 1

    def _flush(self) -> None:
        """Muting drops a board's queue. When this silence fills it, the rest has been sent.

        A carrier must stay cancelled until the mute takes effect, so then the silence lasts longer.
        """
        if self._queued and self._path:
            cover = _CONTROL_S * self._rate_hz if self._path.cancels_carrier else 0
            silence = _silence(self._path, int(min(max(cover, 256), self._block)) // 2 * 2)
            for _ in range(_QUEUED_BLOCKS):
                self._boards.send(silence, cyclic=False)
            self._queued = False

    def _fail(self, error: Exception) -> None:
        """Whatever stopped the stream, the boards must go quiet."""
        self._running.clear()
        self._flowing = self._queued = False
        with suppress(TestbedError):
            self._boards.mute()
        self._error = str(error) or repr(error)
        log.warning("the stream has stopped: %s", self._error)


def _silence(path: TxPath, length: int) -> Array:
    """(antennas, length, 2) DAC words that radiate nothing while the attenuators are open."""
    return path.run(np.zeros((path.antennas, 1), np.complex64), int16=True).repeat(length, axis=1)
