"""The RX side: the chip's gain control and trackers, the FPGA's core, and the kernel's queue."""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import numpy as np
from scipy import signal

from testbed.base.arrays import Array, db, power
from testbed.sim.air import Air
from testbed.sim.board import SimBoard
from testbed.sim.drops import dropped
from testbed.sim.iiod.core import Core, correct
from testbed.sim.iiod.phy import Phy
from testbed.sim.iiod.tree import Device
from testbed.sim.receiver import Take, Tuning
from testbed.sim.scene import Scene
from testbed.sim.signals import quantise

_AGC_LEVEL_DBFS = -12.0
_LONGEST_TAKE = 2**20  # well within what a stream remembers


@dataclass
class _Block:
    """A kernel buffer. It has a take for each period during which nothing on the air changed."""

    samples: int
    first: int | None = None  # its first count; None while it waits for a gate
    takes: list[Take] = field(default_factory=list)
    taken: int = 0  # samples in `takes`
    passed: int = 0  # samples that have arrived; those beyond `taken` did so in `state`
    state: tuple[Scene, Tuning] | None = None


class Adc(Core):
    """Queued blocks fill one after another, so all but one of them may be stale when read.

    Samples that find no block are lost, and set the overflow flag. So do those that the fault
    `dropped_samples` takes from within a block. Only blocks that are read are ever computed.
    """

    FLAG = 4

    def __init__(self, air: Air, board: SimBoard, phys: list[Phy], resamples: bool) -> None:
        super().__init__(air, board, phys, resamples)
        self._blocks: deque[_Block] = deque()
        self._reads = 0

    def device(self, name: str, chip: int) -> Device:
        """One chip's RX core."""
        inputs = self._lane_channels(chip, "le:S12/16>>0")
        return Device(name, debug=self._debug_attributes(), inputs=inputs)

    def open(self, owner: object, samples: int, mask: int, cyclic: bool) -> None:
        """Queue every block, which starts the DMA."""
        super().open(owner, samples, mask, False)
        self._reads = 0
        self._board.captures += 1
        self.requeue()

    @property
    def unread(self) -> bool:
        """Whether the open buffer has yet to give its first block."""
        return not self._reads

    def close(self) -> None:
        """Drop every block."""
        super().close()
        self._blocks.clear()

    def requeue(self) -> None:
        """Give the DMA the block that the client last held."""
        if len(self._blocks) < self.kernel_blocks:
            self._settle_gain()
        while len(self._blocks) < self.kernel_blocks:
            self._blocks.append(_Block(self.block_samples * self._factor))
        self._schedule()

    def ready_at(self) -> int | None:
        """The count at which the oldest block is full; None while it waits for a gate."""
        block = self._blocks[0]
        return None if block.first is None else block.first + block.samples

    def full_at(self) -> int | None:
        """The count at which the last block that has a start is full."""
        ends = [block.first + block.samples for block in self._blocks if block.first is not None]
        return max(ends, default=None)

    def breaks_at(self) -> int | None:
        """The count at which a stream will overflow. One block that was read is no stream yet."""
        return self.full_at() if self._reads > 1 and self.kernel_blocks > 1 else None

    def pull(self) -> Callable[[], bytes]:
        """Hand over the oldest block, which must be full. The result is called without the lock."""
        takes, first = self._blocks.popleft().takes, self.unread
        self._reads += 1
        return partial(self._words, takes, self.mask, self._factor, first)

    def advance(self, now: int) -> None:
        """Fill blocks up to this count with the air as it is. Call it before anything changes."""
        received = 0
        for block in self._blocks:
            if block.first is None or block.first >= now:
                break
            if (passed := min(now - block.first, block.samples)) > block.passed:
                received += passed - block.passed
                state = self._air.state(self._board, self._air.updated_s)
                if state != block.state or block.passed - block.taken >= _LONGEST_TAKE:
                    self._take(block)
                block.state, block.passed = state, passed
                if passed == block.samples:
                    self._take(block)
        if received < now - self.now:
            self._raise_flag()
        self.now = now

    def _take(self, block: _Block) -> None:
        if count := block.passed - block.taken:
            assert block.state
            assert block.first is not None
            at_s = block.state[1].clock.time_s(block.first + block.taken)
            share = count / block.samples
            block.takes.append(
                self._air.take(self._board, count, at_s, block.state, block.taken, share)
            )
            block.taken = block.passed
            if lost := dropped(block.takes[-1]):
                self._raise_flag()
                for each in self._blocks:  # all that follows was on the air that much later
                    if each.first is not None and (each is block or not each.passed):
                        each.first += lost

    def _gate_changed(self) -> None:
        for block in self._blocks:
            block.first = block.first if block.passed else None
        self._schedule()

    def _schedule(self) -> None:
        free = self.now
        for block in self._blocks:
            if block.first is None:
                block.first = self._gate.next_high(free)
            if block.first is None:
                return
            free = max(free, block.first + block.samples)

    def _settle_gain(self) -> None:
        board = self._board
        automatic = [
            (channel, phy.gain_range_db)
            for phy in self._phys
            for channel, mode in phy.gain_modes.items()
            if mode != "manual"
        ]
        for _ in range(8 if automatic else 0):  # a clipped level shows only part of the excess
            heard = self._air.take(board, 1024).render()
            error_db = db(power(heard / 2048)) - _AGC_LEVEL_DBFS
            before = board.rx_gain_db.copy()
            for channel, limits in automatic:
                board.rx_gain_db[channel] = np.clip(
                    round(before[channel] - error_db[channel]), *limits
                )
            if np.abs(board.rx_gain_db - before).max() <= 1:
                break

    def _words(self, takes: list[Take], mask: list[int], factor: int, first: bool) -> bytes:
        heard = takes[0].render() if len(takes) == 1 else np.hstack([t.render() for t in takes])
        if first:
            with self._air.lock:
                self._board.link.unsettle(heard)
        frames = np.zeros((heard.shape[1] // factor, self.lanes), "<i2")
        for phy in self._phys:
            for channel in phy.channels if phy.ensm_mode == "fdd" else ():
                y = _track(heard[channel], phy)
                if phy.tests["loopback"] == 1:
                    y = np.resize(2048 * self._board.playing.get(channel, 0j), len(y))
                if factor > 1:
                    y = signal.resample_poly(y, 1, factor)
                pair = quantise(y * (1 / 2048)).view(np.float32).reshape(-1, 2).T
                corrected = correct(pair, self._matrix_of(channel), 12)
                frames[:, 2 * channel], frames[:, 2 * channel + 1] = corrected
        return (frames if len(mask) == self.lanes else frames[:, mask]).tobytes()


def _track(y: Array, phy: Phy) -> Array:
    """Blind trackers take a signal's own DC, and its own asymmetry of I and Q, for the chip's."""
    if phy.tracking["rf_dc_offset"] or phy.tracking["bb_dc_offset"]:
        y = y - y.mean()
    if phy.tracking["quadrature"] and y.any():
        y = y - np.mean(y**2) / (2 * power(y)) * y.conj()
    return y
