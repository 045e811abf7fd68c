"""The TX side of a connected board: cyclic waveforms, streams and muting."""

import errno
import threading
import time
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from testbed.base.arrays import Array
from testbed.base.errors import RadioError
from testbed.radio.feeder import QUEUED_BLOCKS, Feeder
from testbed.radio.flags import UNDERFLOW, Flag
from testbed.radio.hardware import KERNEL_BLOCKS, Hardware
from testbed.radio.link import LinkLost, Refused
from testbed.radio.protocol import MUTED_DB
from testbed.radio.schedule import Schedule
from testbed.radio.timed import Count

_SHORTEST_BLOCK = 4096
_SETTLING_S = 1e-3  # longer than the chip's filters at the lowest sample rate


def to_12_bits(dac: Array) -> Array:
    """Round to the 12 bits that the FPGA keeps. It would truncate, and rounding up could wrap."""
    words = np.minimum(dac, 32759)
    words += 8
    words &= -16
    return words


class Transmitter:
    """Gain rises only after the right samples flow, and falls before they stop."""

    def __init__(self, hardware: Hardware) -> None:
        self._hardware, self._link, self._sdr = hardware, hardware.link, hardware.sdr
        self._gains = [chip.phy.tx(port, "hardwaregain") for chip, port in hardware.ports]
        self._raised: set[int] = set()
        self._known = False  # whether the tones, and the gains outside `_raised`, are down
        self._dry_at_s = 0.0
        self._underflow = Flag(hardware.link, hardware.chips[0].dac, UNDERFLOW)
        self._feeder: Feeder | None = None
        self._gains_db: Sequence[float] = ()
        self._counting = threading.Lock()  # held by whoever changes the gains of a fed stream
        self.ran_dry = False  # whether the host fell behind the last stream that it fed

    @property
    def active(self) -> bool:
        """Whether a buffer is open."""
        return self._sdr._txbuf is not None

    def play(self, dac: Array, gains_db: Sequence[float], wait_s: float = 0.0) -> None:
        """Repeat (channels, N, 2) words, whose start may have to wait `wait_s` for a gate."""
        dac = to_12_bits(dac)
        if self.active or not self._known:
            self.mute()
        if not dac.any():
            return
        self._open(dac.shape[1], cyclic=True)
        self._push(dac)
        self._raise(dac, gains_db)
        time.sleep(_SETTLING_S + wait_s)

    def write(self, dac: Array, gains_db: Sequence[float], rate_hz: float) -> bool:
        """Queue a block of a stream. True if the DAC ran dry before it."""
        dac = to_12_bits(dac)
        starting = not self.active or self._sdr.tx_cyclic_buffer or self._feeder is not None
        if starting:
            self._open_stream(max(dac.shape[1], _SHORTEST_BLOCK), KERNEL_BLOCKS, rate_hz)
        self._raise(dac, gains_db)
        began = time.monotonic()
        self._push(dac)
        overdue = began > self._dry_at_s
        self._dry_at_s = max(self._dry_at_s, began) + dac.shape[1] / rate_hz
        flagged = self._underflow.take()  # always set while a new stream waits for its first block
        return not starting and (overdue if flagged is None else flagged)

    def start_count(self, block: int, gains_db: Sequence[float], rate_hz: float) -> None:
        """Begin an unbroken stream of zeros, in blocks of this many samples."""
        self._open_stream(block, QUEUED_BLOCKS, rate_hz)
        schedule = Schedule(len(self._hardware.used), self._link.label)
        self._gains_db, self._feeder = gains_db, Feeder(schedule, self._push, block, rate_hz)
        self._feeder.start()
        self._underflow.take()  # it was set while the DAC waited for its first block

    def count(self) -> Count:
        """Where the stream is. Also mutes each channel that has nothing more to send."""
        with self._counting:
            feeder = self._fed()
            count = feeder.count(bool(self._underflow.take()))
            # The count is the host's estimate, so a block's length is left to spare.
            sounding = feeder.schedule.sounding(count.now - self._sdr._tx_buffer_size)
            for channel in [channel for channel in self._raised if not sounding[channel]]:
                self._lower(channel)
                self._raised.discard(channel)
            return count

    def schedule(self, dac: Array | None, at: int | None) -> None:
        """Put words into the stream: once at count `at`, or repeating if that is None."""
        dac = None if dac is None else to_12_bits(dac)
        with self._counting:
            schedule = self._fed().schedule
            if dac is None or at is None:
                schedule.repeat(dac)
            else:
                schedule.send(dac, at)
            if dac is not None:
                self._raise(dac, self._gains_db)

    def mute(self, thorough: bool = False) -> None:
        """Try every step, then raise the first failure. Unless `thorough`, undo only our own."""
        with self._counting:
            feeder, self._feeder = self._feeder, None
        if self._known and not (thorough or self.active or self._raised):
            # One read shows that the board is there and has not rebooted to its default gain.
            self._known = False
            if self._gains[0].peek_numbers() == [MUTED_DB]:
                self._known = True
                return
        everything = thorough or not self._known
        chips = self._hardware.chips
        channels = range(len(self._gains)) if everything else sorted(self._raised)
        steps: list[Callable[[], None]] = [partial(self._lower, channel) for channel in channels]
        if everything:  # destroying a buffer hands its channels back to the tone generators
            steps += [partial(scale.write, 0) for chip in chips for scale in chip.tones("scale")]
        steps.append(partial(self._destroy_buffer, feeder))
        # One `raw` switches a whole core, and silences another program's buffer too.
        steps += [partial(raw.write, 0) for chip in chips for raw in chip.tones("raw")[:1]]
        self._known, self._raised = False, set()
        failures = []
        for step in steps:
            try:
                step()
            except RadioError as error:
                failures.append(error)
        if failures:
            raise next((f for f in failures if isinstance(f, LinkLost)), failures[0])
        self._known = True

    def abandon(self) -> None:
        """Stop feeding a stream, ahead of disconnecting."""
        with self._counting:
            feeder, self._feeder = self._feeder, None
        if feeder:
            feeder.stop()

    def _fed(self) -> Feeder:
        if self._feeder is None:
            raise RadioError(f"{self._link.label} is not keeping a time base")
        return self._feeder

    def _open_stream(self, size: int, blocks: int, rate_hz: float) -> None:
        self.mute()
        self._hardware.queue_depth(self._hardware.chips[0].dac, blocks)
        self._link.allow(size / rate_hz)
        self._open(size, cyclic=False)
        self._dry_at_s = 0.0

    def _open(self, size: int, cyclic: bool) -> None:
        with self._link.doing("start transmitting"):
            self._sdr.tx_cyclic_buffer, self._sdr._tx_buffer_size = cyclic, size
            self._sdr._tx_init_channels()

    def _push(self, dac: Array) -> None:
        """A new buffer would drop the queued blocks, so other lengths go through this one."""
        buffer, size = self._sdr._txbuf, self._sdr._tx_buffer_size
        frames = np.ascontiguousarray(np.ascontiguousarray(dac).view(np.int32)[..., 0].T)
        with self._link.doing("take a block of samples"):
            for first in range(0, len(frames), size):
                piece = frames[first : first + size]
                buffer.write(piece.view(np.uint8).ravel())
                buffer.push(len(piece))

    def _destroy_buffer(self, feeder: Feeder | None) -> None:
        if feeder:
            feeder.stop()
            self.ran_dry = feeder.ran_dry
        self._link.release(self._sdr._txbuf)
        self._sdr.tx_destroy_buffer()

    def _raise(self, dac: Array, gains_db: Sequence[float]) -> None:
        for channel, row in enumerate(dac):
            if channel not in self._raised and row.any():
                self._raised.add(channel)
                gain, wanted_db = self._gains[channel], round(4 * gains_db[channel]) / 4
                gain.write(wanted_db)
                if abs((found_db := gain.number()) - wanted_db) > 0.1:
                    raise RadioError(
                        f"{self._link.label} did not take `{gain.path}` = {wanted_db:g}, and "
                        f"reads {found_db:g}; stop other programs that use it, or reboot it"
                    )

    def _lower(self, channel: int) -> None:
        try:
            self._gains[channel].write(MUTED_DB)
        except Refused as error:
            # A sleeping chip rejects the write, and transmits nothing.
            state = self._hardware.ports[channel][0].phy.own("ensm_mode")
            if error.code != errno.EINVAL or state.peek() != "sleep":
                raise
