"""One simulated board as a SoapySDR device: who holds it, its time and its streams."""

import math
import time
from collections import Counter
from collections.abc import Sequence
from contextlib import nullcontext
from typing import Any

from testbed.base.arrays import Array
from testbed.radio.soapy.binding import HAS_TIME, NOT_SUPPORTED, TIMEOUT, TX
from testbed.sim.air import Air
from testbed.sim.clocks import SteppedClock
from testbed.sim.soapy.hardware import Hardware
from testbed.sim.soapy.models import Model
from testbed.sim.soapy.receive import RxStream
from testbed.sim.soapy.transmit import MTU, Transmitter, TxStream
from testbed.sim.soapy.tuner import Tuner

_GONE = "RuntimeError: USBError: LIBUSB_ERROR_NO_DEVICE"
_EDGE_S = 0.37  # where the pulse per second falls on the clock
_LONGEST_POLL_S = 0.5
_LONGEST_LOADING_S = 600
_QUEUE_FRAMES, _FPGA_FRAMES = 16, 8
# Only these wait for the air's lock, since a capture that holds it may be waiting for a feeder.
_RETUNING = (
    "setFrequency",
    "setSampleRate",
    "setBandwidth",
    "setClockSource",
    "setIQBalanceMode",
    "setupStream",
)


class EmulatedDevice(Hardware):
    """Stream and time calls have SoapySDR's names. `Tuner` answers the rest.

    calls: how often each call has been made.
    """

    def __init__(self, air: Air, clock: SteppedClock, index: int, model: Model) -> None:
        super().__init__(air, clock, index, model)
        self.calls: Counter[str] = Counter()
        self.holder: object | None = None
        self._loaded_at_boot: int | None = None
        self._feeder: str | None = ""  # the thread that feeds it; None until that shows itself
        self._streams: dict[str, TxStream | RxStream] = {}
        self._at_next_edge: int | None = None
        self.transmitter = Transmitter(self)
        clock.holds.append(self.transmitter.hold_s)
        with air.lock:
            self._reset({})

    def open(self, holder: object, arguments: dict[str, str]) -> None:
        """Claim and reset the device, as UHD does.

        The first opening after a boot takes `loading_s` of the arguments, on the host's clock, as
        loading the firmware and the FPGA does.
        """
        if not 0 <= (loading_s := float(arguments.get("loading_s", 0))) <= _LONGEST_LOADING_S:
            raise ValueError(f"loading_s must be from 0 to {_LONGEST_LOADING_S} seconds")
        if self._loaded_at_boot != self.board.boots:
            time.sleep(loading_s)
            self._loaded_at_boot = self.board.boots
        with self.air.lock:
            if self.holder or not self.air.reachable(self.board):
                raise RuntimeError("LookupError: KeyError: No devices found")
            self._reset(arguments)
            self.holder = holder

    def release(self) -> None:
        """The host has closed it or died. Its bursts stop, and its gains stay as they are."""
        with self.clock.changed:
            self.transmitter.stop()
            self.holder = None
            self._streams.clear()

    def call(self, thread: str, name: str, arguments: Sequence[Any]) -> Any:
        """Answer one call of the host's `thread`. Raises RuntimeError where the device throws."""
        self.calls[name] += 1
        self._thread.name = thread
        self._check_present()
        if not self.model.timestamps:
            self._follow_the_wall()
        if name in ("writeStream", "readStreamStatus"):
            self._feeder = thread
        if name != "getHardwareTime" and thread in self._seen:
            self._seen[thread] = self._seen[thread][0], None
        if not (hasattr(self, name) or hasattr(self.tuner, name)):
            return self.tuner.readings()[name]
        target = getattr(self if hasattr(self, name) else self.tuner, name)
        with self.air.lock if name in _RETUNING else nullcontext():
            return target(*arguments)

    def hasHardwareTime(self, what: str) -> bool:
        """A device without usable timestamps may still claim a time."""
        return what == "" or (what == "PPS" and self.model.timestamps)

    def getHardwareTime(self, what: str) -> int:
        """Nanoseconds now, or at the last edge.

        A thread that asks twice running has slept between, so as much time passes.
        """
        if not self.model.timestamps:
            return 0
        clock, thread = self.clock, self._thread.name
        seen_s, polled_s = self._seen.get(thread, (0.0, None))
        if polled_s is not None and seen_s == clock.now():
            slept_s = min(time.perf_counter() - polled_s, _LONGEST_POLL_S)
            if feeds := thread == self._feeder:  # it cannot wait for itself
                with clock.changed:
                    self.transmitter.take_turn(slept_s)
            clock.advance_to(seen_s + slept_s, wait=not feeds and self._feeder is not None)
        with clock.changed:
            self._seen[thread] = clock.now(), time.perf_counter()
            self._latch()
            return self._last_edge_ns if what == "PPS" else self._ns(self.board.now)

    def setHardwareTime(self, time_ns: str, what: str) -> None:
        """As SoapyUHD does: any other word than these means now."""
        clock, count = self.clock, self._samples(time_ns)
        if what == "UNKNOWN_PPS":
            if not self._pulsed:
                raise RuntimeError("RuntimeError: Board 0 may not be getting a PPS signal!")
            clock.advance_to(self._edge_s(clock.now()) + 1)
        with clock.changed:
            self._latch()
            if what in ("PPS", "UNKNOWN_PPS"):
                self._at_next_edge = count
            elif what != "CMD":
                self._origin = self.board.now - count
        if what == "UNKNOWN_PPS":
            clock.advance_to(clock.now() + 1)

    def setupStream(self, side: str, listed: str, arguments: str = "") -> str:
        """The name of a new stream."""
        channels = [int(channel) for channel in listed.split()]
        if max(channels) >= len(self.board.antennas):
            raise RuntimeError("vector::_M_range_check")
        stream = TxStream(channels) if int(side) == TX else RxStream(self.transmitter, channels)
        everyone = [*self._streams.values(), stream]
        if self.model.usrp and len({(type(s), c) for s in everyone for c in s.channels}) == 3:
            raise RuntimeError(
                "RuntimeError: b200: 2 RX 1 TX and 1 RX 2 TX configurations not possible"
            )
        self.tuner.fit_clock(len(channels))
        name = str(self.calls["setupStream"])
        with self.clock.changed:
            self._streams[name] = stream
            if isinstance(stream, TxStream):
                self.transmitter.streams.append(stream)
            if self.model.usrp and len(channels) > 1:
                self._origin += 12345  # it has read the time and written it back, a little later
        return name

    def closeStream(self, name: str) -> None:
        """What a TX stream has queued is still sent."""
        with self.clock.changed:
            if isinstance(stream := self._streams.pop(name), TxStream):
                self.transmitter.streams.remove(stream)

    def getStreamMTU(self, name: str) -> int:
        """Samples in a packet."""
        return MTU

    def activateStream(self, name: str, flags: str, time_ns: str, count: str) -> int:
        """For TX it only tells the clock to wait for the host."""
        if isinstance(stream := self._streams[name], RxStream):
            return stream.activate(int(flags), self._count(time_ns), int(count))
        with self.clock.changed:
            stream.active, self._feeder = True, None
            self.transmitter.take_turn()
        return 0

    def deactivateStream(self, name: str) -> int:
        """For TX it does not end a burst."""
        if isinstance(stream := self._streams[name], RxStream):
            stream.deactivate()
        else:
            with self.clock.changed:
                stream.active, self._feeder = False, ""
                self.transmitter.take_turn()
        return 0

    def readStream(self, name: str, count: str, timeout_us: str) -> tuple[Any, ...]:
        """The result, flags and time, then any samples."""
        if not isinstance(stream := self._streams[name], RxStream):
            return NOT_SUPPORTED, 0, 0
        code, flags, at, samples = stream.read(int(count), int(timeout_us) / 1e6)
        # A USRP stamps in ticks of its master clock. Halfway between two counts is the worst case.
        time_ns = self._ns(at + 0.5 * self.model.usrp)
        return code, flags, time_ns, *([] if samples is None else [samples])

    def writeStream(self, name: str, flags: str, time_ns: str, timeout_us: str, x: Array) -> int:
        """How many of (channels, N) samples it took."""
        if not isinstance(stream := self._streams[name], TxStream):
            return NOT_SUPPORTED
        with self.clock.changed:
            if self.happens("write timeout"):
                self.transmitter.take_turn()
                return TIMEOUT
            at, timeout_s = self._count(time_ns), int(timeout_us) / 1e6
            return self.transmitter.write(stream, x, int(flags), at, timeout_s)

    def readStreamStatus(self, name: str, timeout_us: str) -> tuple[int, ...]:
        """The result, flags, time and channel mask."""
        if isinstance(self._streams[name], RxStream):
            return NOT_SUPPORTED, 0, 0, 0
        with self.clock.changed:
            event = self.transmitter.status(int(timeout_us) / 1e6)
        if event is None:
            return TIMEOUT, 0, 0, 0
        return event.code, event.flags | HAS_TIME, self._ns(event.at), 1 << event.channel

    def _reset(self, arguments: dict[str, str]) -> None:
        self.release()
        frames = int(arguments.get("num_send_frames", _QUEUE_FRAMES))
        self.queue_samples = (frames + _FPGA_FRAMES) * MTU
        self.tuner = Tuner(self.transmitter, self._streams, arguments)
        self.board.send(self.transmitter)
        self._boot, self._unplugged = self.board.boots, False
        self._origin, self._last_edge_ns = self.board.now, 0
        self._at_next_edge = None
        self._latched_s, self._wall_s = self.clock.now(), time.perf_counter()
        self._seen = {}

    def _check_present(self) -> None:
        """A USB device that has rebooted or was unplugged stays gone until it is opened again."""
        if self.air.lock.acquire(blocking=False):
            try:
                # Not `air.update`, which may finish a Pluto's capture, and so wait for this feeder.
                self.air.faults.advance(self.air.time_s)
                lost = bool(self.air.faults.on("lost_board", self.board.index))
                self._unplugged |= lost or self.board.boots != self._boot
            finally:
                self.air.lock.release()
        if self._unplugged or not self.holder:
            self.release()
            raise RuntimeError(_GONE)

    def _follow_the_wall(self) -> None:
        """A host that cannot read the device's time goes by its own, so time must too."""
        with self.clock.changed:
            elapsed_s, self._wall_s = time.perf_counter() - self._wall_s, time.perf_counter()
            if any(stream.active for stream in self.transmitter.streams):
                self.transmitter.take_turn(elapsed_s)
                self.clock.advance_to(self.clock.now() + elapsed_s, wait=False)

    @property
    def _pulsed(self) -> bool:
        source = self.tuner.time_source
        return source == "internal" or (source == "external" and self.pps_wired)

    def _edge_s(self, time_s: float) -> float:
        """The last edge up to that time. Its own pulse falls anywhere in the second."""
        own_s = 0.113 * (1 + self.board.index) * (self.tuner.time_source == "internal")
        return math.floor(time_s - _EDGE_S - own_s) + _EDGE_S + own_s

    def _latch(self) -> None:
        """Act on the edges that have passed since this was last called."""
        now_s = self.clock.now()
        if self._pulsed and (edge_s := self._edge_s(now_s)) > self._latched_s:
            if self._at_next_edge is not None:
                first_s = self._edge_s(self._latched_s) + 1
                self._origin = self.count_at(first_s) - self._at_next_edge
            self._at_next_edge, self._last_edge_ns = None, self._ns(self.count_at(edge_s))
        self._latched_s = now_s

    def _ns(self, count: float) -> int:
        return round((count - self._origin) * 1e9 / self.board.sample_rate_hz)

    def _samples(self, time_ns: str) -> int:
        return round(int(time_ns) * self.board.sample_rate_hz / 1e9)

    def _count(self, time_ns: str) -> int:
        with self.clock.changed:
            self._latch()
        return self._origin + self._samples(time_ns)
