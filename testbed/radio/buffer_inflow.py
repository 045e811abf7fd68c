"""Empties an AD9361's RX buffer without a break, and proves that it had none.

There are no timestamps, so two things have to hold. The host's clock must show that the kernel
never ran out of blocks, and the FPGA's overflow flag must stay clear, which also covers samples
that its DMA was too slow for.
"""

import time
from collections import deque
from collections.abc import Callable

from testbed.base.arrays import Array
from testbed.radio.buffer_feeder import block_length
from testbed.radio.inflow import Inflow, Origin
from testbed.radio.timed import SamplesLost

QUEUED_BLOCKS = 32
# Of the queue, one block is being filled and one is with the host. A third is a margin, for the
# delay of even the promptest block.
_UNAVAILABLE = 3
_BLOCK_WORDS = 2**18  # at most, over all channels, so that the queue takes 32 MiB of the board
_LATEST_FLAG_S = 2.0
_POLL_S = 0.005
_CLEARINGS = 3


def block_samples(rate_hz: float, channels: int) -> int:
    """Samples in a block of an RX stream: about 60 ms, if the board has the memory."""
    return min(block_length(rate_hz, 1), _BLOCK_WORDS // channels)


class OverflowFlag:
    """The FPGA's overflow flag, and how far it can be trusted.

    take: reads it, and clears it unless told `clear=False`; None without register access.
    delay_s: at most how late it rises. doubt: why it cannot be relied on, or "".
    """

    def __init__(self, take: Callable[..., bool | None], label: str) -> None:
        self._take, self._label = take, label
        self.delay_s, self.doubt = 0.0, ""
        self._silent = self._stuck = False

    def rehearse(self) -> None:
        """Time it while no buffer is open, when every sample overflows. It is left raised."""
        self._silent = self._silent or not self._shows()
        if not self._silent:
            cleared_s = time.perf_counter()
            self._take()
            self._silent = not self._shows()
            self.delay_s = 0.0 if self._silent else time.perf_counter() - cleared_s

    def clear(self) -> None:
        """Clear it, now that a buffer is open."""
        self._stuck = all(self._take() for _ in range(_CLEARINGS))
        why = "does not clear" if self._stuck else "does not answer" if self._silent else ""
        self.doubt = why and (
            f"the overflow flag of {self._label} {why}. A host or a link that falls behind is "
            "still seen, but samples that are lost within the board would not be marked"
        )

    def raised(self) -> bool:
        """Whether it has risen since the last call."""
        return not self._stuck and bool(self._take())

    def _shows(self) -> bool:
        """Wait for it to rise, and return whether it did in time."""
        deadline_s = time.perf_counter() + _LATEST_FLAG_S
        while True:
            late, flagged = time.perf_counter() > deadline_s, self._take(clear=False)
            if flagged is not False or late:
                return bool(flagged)
            time.sleep(_POLL_S)


class BufferInflow(Inflow):
    """Make it before the buffer is opened, and start it afterwards.

    refill: hands the last block back to the kernel, and waits for the next.
    queued: how many blocks the kernel has.
    check: raises if the board has rebooted, or has been set up by another program.
    gate_open: whether the stream has begun, if it waits for a trigger.
    """

    def __init__(
        self,
        first: int,
        channels: int,
        rate_hz: float,
        label: str,
        *,
        refill: Callable[[], Array],
        queued: int,
        flag: OverflowFlag,
        check: Callable[[], None],
        gate_open: Callable[[], bool] | None = None,
    ) -> None:
        super().__init__(first, channels, rate_hz, label)
        self._refill, self._queued, self._flag = refill, queued, flag
        self._check, self._gate_open, self._begun = check, gate_open, False
        self._held: deque[tuple[int, float]] = deque()  # each block's end, and when it had come

    def start(self) -> None:
        """Start the thread. Unless it waits for a trigger, any gap from now on will be seen."""
        if not self._gate_open:
            self._begin()
        super().start()

    def _step(self) -> None:
        if not self._begun:
            return self._begin()
        y = self._refill()
        late_s = self._add(self._end, y)
        if late_s > (self._queued - _UNAVAILABLE) * y.shape[1] / self._rate_hz:
            raise SamplesLost(
                f"{self._label} was read {late_s:.2f} s late, so it may have overflowed"
            )
        self._held.append((self._end, asked_s := time.perf_counter()))
        if self._flag.raised():
            raise SamplesLost(f"{self._label} has overflowed")
        self._check()
        while self._held and self._held[0][1] + self._flag.delay_s <= asked_s:
            self._vouch(self._held.popleft()[0])

    def _begin(self) -> None:
        """The origin must not be later than the first sample, or lateness would be missed."""
        asked_s = time.perf_counter()
        if self._gate_open and not self._gate_open():
            self._origin = Origin(self._end, asked_s, self._rate_hz)
            self._stopping.wait(_POLL_S)
            return
        self._flag.clear()
        self._doubt, self._begun = self._flag.doubt, True
