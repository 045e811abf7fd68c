"""The RX side of a connected board. Each capture or stream has a new buffer, so none is stale."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from testbed.base.arrays import Array
from testbed.base.errors import RadioError
from testbed.radio.buffer_inflow import QUEUED_BLOCKS, BufferInflow, OverflowFlag, block_samples
from testbed.radio.hardware import KERNEL_BLOCKS, Hardware
from testbed.radio.inflow import Inflow, ended
from testbed.radio.link import OVERFLOW
from testbed.radio.protocol import MAX_SAMPLES
from testbed.radio.timed import SamplesLost


class Receiver:
    """The DMA starts on `open`, or at its gate, and `read` fetches what it has taken."""

    def __init__(self, hardware: Hardware) -> None:
        self._hardware, self._link, self._sdr = hardware, hardware.link, hardware.sdr
        self._overflowed = partial(hardware.chips[0].adc.take_flag, OVERFLOW)
        self._blocks = 0
        self.samples = 0  # that the open buffer is for
        self._flag = OverflowFlag(self._overflowed, self._link.label)
        self._inflow: Inflow | None = None

    @property
    def inflow(self) -> Inflow:
        """What empties the stream that `start_stream` began."""
        if not self._inflow:
            raise ended(self._link.label)
        return self._inflow

    def prepare_stream(self) -> None:
        """Close any buffer, and see how the overflow flag answers to that."""
        self.close()
        self._flag.rehearse()

    def start_stream(
        self,
        first: int,
        rate_hz: float,
        check: Callable[[], None],
        gate_open: Callable[[], bool] | None = None,
    ) -> None:
        """Begin an unbroken stream. The arguments are those of `BufferInflow`."""
        self.close()
        hardware, block = self._hardware, block_samples(rate_hz, len(self._hardware.used))
        self._link.allow(block / rate_hz)
        deep = hardware.queue_depth(hardware.chips[0].adc, QUEUED_BLOCKS)
        self._sdr.rx_buffer_size = block
        inflow = BufferInflow(
            first,
            len(hardware.used),
            rate_hz,
            self._link.label,
            refill=lambda: self._block(self._sdr._rxbuf),
            queued=QUEUED_BLOCKS if deep else KERNEL_BLOCKS,
            flag=self._flag,
            check=check,
            gate_open=gate_open,
        )
        with self._link.doing("receive"):
            self._sdr._rx_init_channels()
        inflow.start()
        self._inflow = inflow

    def stop_stream(self) -> None:
        """Wait for the stream's thread, if there is one, to leave libiio."""
        if self._inflow:
            self._inflow.stop()
            self._inflow = None

    def open(self, samples: int, rate_hz: float, wait_s: float = 0.0) -> None:
        """Queue a capture, which may have to wait `wait_s` for its gate."""
        self.close()
        self._blocks = blocks = -(-samples // MAX_SAMPLES)
        self._link.allow(wait_s + samples / blocks / rate_hz)
        # With one more block queued, the overflow flag stays clear past the last that counts.
        self._hardware.queue_depth(self._hardware.chips[0].adc, blocks + (blocks > 1))
        self._sdr.rx_buffer_size = 2 * -(-samples // (2 * blocks))  # the DMA moves 8 bytes at once
        with self._link.doing("capture"):
            self._sdr._rx_init_channels()
        self.samples = samples

    def read(self) -> Array:
        """(channels, samples) complex64, ADC full scale 1. Closes the buffer."""
        samples, pieces, done = self.samples, [], False
        try:
            # The flag is set whenever no buffer is open. One that will not clear tells nothing.
            monitored = self._blocks > 1 and not (self._overflowed() and self._overflowed())
            for block in range(self._blocks):
                if block and monitored and self._overflowed():
                    raise SamplesLost(f"{self._link.label} overflowed during a capture")
                pieces.append(self._block(self._sdr._rxbuf))
            done = True
        finally:
            self.close(abort=not done)
        rows = pieces[0] if len(pieces) == 1 else np.hstack(pieces)
        if rows.shape[1] < samples:
            raise RadioError(
                f"{self._link.label} sent {rows.shape[1]} of {samples} samples; try again"
            )
        return rows[:, :samples]

    def close(self, abort: bool = False) -> None:
        """Destroy the buffer, if one is open."""
        self.stop_stream()
        self.samples = 0
        self._link.release(self._sdr._rxbuf, abort)
        self._sdr.rx_destroy_buffer()

    def _block(self, buffer: Any) -> Array:
        with self._link.doing("capture"):
            buffer.refill()
        words = np.frombuffer(buffer.read(), np.int32).reshape(-1, buffer.step // 4)
        codes = np.ascontiguousarray(words.T[: len(self._hardware.used)]).view("<i2")
        # The shift takes the sign from bit 11, whatever the FPGA put above it.
        return np.multiply(codes << 4, 1 / 32768, dtype=np.float32).view(np.complex64)
