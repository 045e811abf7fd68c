"""A bladeRF 2.0 behind SoapyBladeRF 0.4.2: what that module and libbladeRF do to streams."""

from typing import Any

from testbed.base.arrays import Array
from testbed.radio.schedule import NEVER
from testbed.radio.soapy.binding import (
    END_BURST,
    HAS_TIME,
    RX,
    STREAM_ERROR,
    TIME_ERROR,
    TIMEOUT,
    TX,
)
from testbed.sim.soapy.device import EmulatedDevice
from testbed.sim.soapy.receive import RxStream
from testbed.sim.soapy.transmit import WAITING_S, TxStream
from testbed.sim.soapy.tuner import keywords

BUFFER = 4096  # samples in a USB buffer, and the most that one call moves for each channel
_BUFFERS = 32
_GLANCE_S = 0.005


class EmulatedBladeRf(EmulatedDevice):
    """It has one stream in each direction. Opening one retunes that LO, with a new phase.

    Two channels have timestamps only with the stream argument `meta=meta`. Without them, start
    times are ignored, and every read bears the time that was asked for.
    """

    @property
    def turn_s(self) -> float:
        """Less than one write lasts, or no host could keep up."""
        return min(super().turn_s, BUFFER / 2 / self.board.sample_rate_hz)

    def hasHardwareTime(self, what: str) -> bool:
        """It has no input for a pulse per second."""
        return what == ""

    def setupStream(self, side: str, listed: str, arguments: str = "") -> str:
        """The name of a new stream."""
        if (channels := listed.split()) not in (["0"], ["0", "1"]):
            raise RuntimeError("setupStream invalid channel selection")
        told = keywords(arguments)
        mode = told.get("meta", "auto")
        stamped = mode == "meta" or (mode == "auto" and len(channels) == 1)
        if int(side) == RX:
            self._rx_stamped, self._asked_ns = stamped, 0
        else:
            self._tx_stamped, self._padded_to = stamped, -NEVER
            # The module and the library each keep their own note of an open burst.
            self._module_open = self._library_open = False
            self.queue_samples = int(told.get("buffers", _BUFFERS)) * BUFFER
        self.board.relock("tx" if int(side) == TX else "rx", 0)
        return super().setupStream(side, listed, arguments)

    def getStreamMTU(self, name: str) -> int:
        """Samples in a buffer."""
        return BUFFER

    def activateStream(self, name: str, flags: str, time_ns: str, count: str) -> int:
        """It accepts a time even if it will ignore it."""
        if isinstance(self._streams[name], RxStream) and not self._rx_stamped:
            self._asked_ns, flags = int(time_ns), str(int(flags) & ~HAS_TIME)
        return super().activateStream(name, flags, time_ns, count)

    def readStream(self, name: str, count: str, timeout_us: str) -> tuple[Any, ...]:
        """The result, flags and time, then any samples."""
        most = str(min(int(count), BUFFER))
        code, flags, time_ns, *samples = super().readStream(name, most, timeout_us)
        return code, flags, time_ns if self._rx_stamped else self._asked_ns, *samples

    def writeStream(self, name: str, flags: str, time_ns: str, timeout_us: str, x: Array) -> int:
        """A buffer's worth of (channels, N) samples at most, or `TIMEOUT` with a part queued."""
        stream, bits, at = self._streams[name], int(flags), self._count(time_ns)
        assert isinstance(stream, TxStream)
        if x.shape[1] > BUFFER:
            x, bits = x[:, :BUFFER], bits & ~END_BURST
        if not self._tx_stamped:
            bits &= ~HAS_TIME
        elif not self._module_open:
            if self._library_open:
                return STREAM_ERROR
            if bits & HAS_TIME and at < self._padded_to:
                return TIME_ERROR
            self._library_open = True
        with self.clock.changed:
            if not self._queue(stream, x, bits, at, int(timeout_us) / 1e6):
                stream.open &= self._module_open  # time does not wait for a burst that cannot go on
                return TIMEOUT
        self._module_open = self._library_open = not bits & END_BURST
        if bits & END_BURST:  # zeros fill the last buffer, and the next burst must start after them
            self._padded_to = stream.end + (stream.start - stream.end) % BUFFER
        return int(x.shape[1])

    def readStreamStatus(self, name: str, timeout_us: str) -> tuple[int, ...]:
        """Only the end of a burst is reported, and never that it was late or ran dry."""
        event = super().readStreamStatus(name, timeout_us)
        return event if event[0] == 0 else (TIMEOUT, 0, 0, 0)

    def _queue(self, stream: TxStream, x: Array, flags: int, at: int, timeout_s: float) -> bool:
        """Whether all of the samples found room in time."""
        write = self.transmitter.write
        if stream.open and self.happens("underflow"):  # the host is held up until the queue is dry
            stream.open = False
            self.transmitter.pass_to(self.time_s(stream.end + BUFFER))
        if self.happens("write timeout"):
            write(stream, x[:, : x.shape[1] // 2], flags & ~END_BURST, at, 0)
            return False
        # Others may move the clock first. A feeder that always did so itself would make time race.
        done = max(write(stream, x, flags, at, min(timeout_s, _GLANCE_S)), 0)
        if done < x.shape[1] and timeout_s >= WAITING_S:
            done += max(write(stream, x[:, done:], flags, at, timeout_s), 0)
        return bool(done == x.shape[1])
