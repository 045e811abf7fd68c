"""The two ways in which the pump's blocks reach the boards: queued, or at stated counts.

An outlet says how many items are `due`, and then `send`s their DAC words. It lasts for as long as
its calibration and its timing do.
"""

import math
import time
from contextlib import suppress
from typing import cast

import numpy as np

from testbed.base.arrays import Array
from testbed.base.errors import TestbedError
from testbed.calibration import Calibration
from testbed.calibration.txpath import TxPath
from testbed.node.boards import Boards
from testbed.node.timed_messages import STREAM_AHEAD_S, Flow
from testbed.radio.protocol import MAX_SAMPLES
from testbed.radio.timed import SamplesLost, TimedRadio

POLL_MS = 20
_SHORTEST_POLL_MS = 2  # for a message that is already on its way
_CONTROL_S = 0.005  # about how long a board takes to obey
_QUEUED_BLOCKS = 5  # a board's four buffers, and one on its way to them
_BLOCKS_AHEAD = 4  # in `STREAM_AHEAD_S`


class Queued:
    """Each board sends a block when it has sent those before it, so boards are not in step.

    With a carrier correction, zeros at the DAC radiate the raw carrier, and a DAC that runs dry
    sends zeros. So every filler is the word that cancels the carrier, and the boards are muted
    when a gap is about to drain them. Only `rate_hz` can tell when that is.
    """

    def __init__(
        self, boards: Boards, calibration: Calibration, block: int, rate_hz: float
    ) -> None:
        self.path, self.block = calibration.path.select(boards.antennas), block
        self.closable = _closable(boards, calibration, self.path)
        self._boards, self._rate_hz = boards, rate_hz
        self._queued = False  # the boards may hold samples that they have yet to send
        self._mute_at_s = math.inf  # when to mute, unless another block has come
        self._interrupted = False  # a gap has muted the boards since the last block

    def patience_ms(self) -> int:
        """How long the pump may wait for its sender before it asks again what is due."""
        left_ms = 1000 * (self._mute_at_s - time.perf_counter())
        return int(min(max(left_ms, _SHORTEST_POLL_MS), POLL_MS))

    def due(self, index: int, waiting: int, ended: bool, idle: bool) -> int:
        """How many of the `waiting` items to send now. It mutes if an `idle` sender is too late."""
        if ended or waiting >= self.block + self.path.delay:
            return min(waiting, self.block)
        if idle and time.perf_counter() >= self._mute_at_s:
            self.end()
            self._interrupted = True
        return 0

    def send(self, dac: Array, index: int) -> bool:
        """Queue (antennas, N, 2) words as one block. True if a board ran dry before it."""
        started, self._queued = self._queued, True
        late = self._boards.write(_padded(dac, self.path, self.block)) or self._interrupted
        self._interrupted = False
        if self.path.cancels_carrier:
            # This block plays after those before it, of which a board holds only so many.
            now_s, block_s = time.perf_counter(), self.block / self._rate_hz
            earliest_s = now_s + block_s - min(_CONTROL_S, block_s / 4)
            queued_s = self._mute_at_s + block_s if started else earliest_s
            self._mute_at_s = min(max(queued_s, earliest_s), now_s + _QUEUED_BLOCKS * block_s)
        return late

    def drain(self) -> None:
        """Muting drops a board's queue. When this silence has filled it, the rest has been sent.

        A carrier must stay cancelled until the mute takes effect, so then the silence lasts longer.
        """
        if self._queued:
            cover = _CONTROL_S * self._rate_hz if self.path.cancels_carrier else 0
            silence = _silence(self.path, int(min(max(cover, 256), self.block)) // 2 * 2)
            for _ in range(_QUEUED_BLOCKS):
                self._boards.write(silence)
        self._queued, self._mute_at_s = False, math.inf

    def end(self) -> None:
        """Let the boards send what they hold, and mute them."""
        self.drain()
        self._boards.mute()
        self._interrupted = False


class Scheduled:
    """Item `step.index` leaves each antenna at the count that `step` gives, and the rest follow.

    A board's own offset sets its counts. The fraction that is left joins each antenna's equaliser.
    A node has only its own antennas' samples, so it corrects only the waves among those.
    """

    def __init__(
        self, boards: Boards, calibration: Calibration, step: Flow, used: list[int], rate_hz: float
    ) -> None:
        self._boards, self._rate_hz, self._ahead = boards, rate_hz, round(STREAM_AHEAD_S * rate_hz)
        self.block = min(self._ahead // _BLOCKS_AHEAD, MAX_SAMPLES) // 2 * 2
        self._origins, advances = {}, np.zeros(calibration.antennas)  # origins: counts of item 0
        for board in used:
            antennas = boards.antennas_of(board)
            at = np.array([step.at[antenna] for antenna in antennas])
            self._origins[board] = round(at[0]) - step.index
            advances[antennas] = round(at[0]) - at
        self.path = calibration.aligned_path(advances).select(boards.antennas)
        self.closable = _closable(boards, calibration, self.path)
        self._radios = boards.each(lambda _, radio: cast(TimedRadio, radio.driver), used)
        self._end = step.index  # the first item that has not been sent

    def patience_ms(self) -> int:
        """How long the pump may wait for its sender before it asks again what is due."""
        return POLL_MS

    def due(self, index: int, waiting: int, ended: bool, idle: bool) -> int:
        """How many of the `waiting` items to send now. Raises `SamplesLost` if it is too late."""
        lead = index + min(self._origins[b] - r.count().earliest for b, r in self._radios.items())
        if lead < 0:
            raise SamplesLost("the sender has fallen behind")
        count = min(waiting - self.path.delay, self.block) // 2 * 2
        may_wait = count < self.block < lead and not ended
        if may_wait or lead + self.block > self._ahead:
            return 0
        return count if count > 0 else waiting  # the last items go only when time has run out

    def send(self, dac: Array, index: int) -> bool:
        """Schedule (antennas, N, 2) words as the items from `index` on. It never runs dry."""
        self._end = index + dac.shape[1]
        dac = _padded(dac, self.path, dac.shape[1] + dac.shape[1] % 2)
        for board, radio in self._radios.items():
            radio.send(dac[self._boards.rows_of(board)], self._origins[board] + index)
        return False

    def drain(self) -> None:
        """Wait until the boards have sent what they were given."""
        board, radio = next(iter(self._radios.items()))
        with suppress(TestbedError):
            left = self._origins[board] + self._end - radio.count().now
            time.sleep(max(left, 0) / self._rate_hz)


def keep_closed(dac: Array, rows: list[int], blocks: list[Array]) -> None:
    """Zero those of an outlet's `closable` rows of `dac` that are zeros in all of its `blocks`."""
    for row in rows:
        if not any(block[row].any() for block in blocks):
            dac[row] = 0


def _closable(boards: Boards, calibration: Calibration, path: TxPath) -> list[int]:
    """The rows whose attenuator only a neighbour's samples would open, while they are silent.

    One that cancels its carrier is open throughout a stream, and so cancels crosstalk too.
    """
    if not (calibration.neighbours or calibration.tx_crosstalk.any()):
        return []
    used = calibration.weights[boards.antennas] != 0
    return np.flatnonzero(used & ~_silence(path, 1).any(axis=(1, 2))).tolist()


def _silence(path: TxPath, length: int) -> Array:
    """(antennas, length, 2) DAC words that radiate nothing while the attenuators are open."""
    return path.run(np.zeros((path.antennas, 1), np.complex64), int16=True).repeat(length, axis=1)


def _padded(dac: Array, path: TxPath, length: int) -> Array:
    missing = length - dac.shape[1]
    return np.hstack([dac, _silence(path, missing)]) if missing else dac
