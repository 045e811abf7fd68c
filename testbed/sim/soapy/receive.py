"""An emulated device's receiver: stream commands, and the ways in which they fail."""

from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from testbed.base.arrays import Array
from testbed.radio.soapy.binding import (
    END_BURST,
    HAS_TIME,
    NOT_SUPPORTED,
    OVERFLOW,
    RX,
    STREAM_ERROR,
    TIMEOUT,
    TX,
)
from testbed.sim.drops import dropped
from testbed.sim.signals import turn
from testbed.sim.soapy.transmit import MTU, Transmitter

_LONGEST_READ = 24 * MTU
_AHEAD = 2**18  # samples rendered at a time
_STALL_S = 0.05  # the most that a read which times out takes on the clock
_FILLING = 24  # samples that its filters take to fill when a command starts


class Packet(NamedTuple):
    """What one `readStream` gives: an error `code`, or (channels, N) samples from count `at`."""

    code: int
    flags: int = 0
    at: int = 0
    samples: Array | None = None


@dataclass(eq=False)
class Command:
    """Counts `start` to `end`, of which those before `done` have been rendered."""

    start: int
    done: int
    end: int | None
    last: bool  # it ends the burst; otherwise another must follow it


class RxStream:
    """An RX streamer of the device with this transmitter. Only one thread may use it."""

    def __init__(self, transmitter: Transmitter, channels: list[int]) -> None:
        self._transmitter, self.device, self.channels = transmitter, transmitter.device, channels
        self.commands: list[Command] = []
        self.queue: list[Packet] = []
        self._dropped = False  # whether the fault `dropped_samples` has hit what was last heard

    def activate(self, flags: int, at: int, count: int) -> int:
        """Queue a command, and give SoapySDR's code. Lateness shows only when reading."""
        device, model = self.device, self.device.model
        if flags & HAS_TIME and not model.timestamps:
            return NOT_SUPPORTED
        if not flags & HAS_TIME:
            if model.usrp and len(self.channels) > 1:
                raise RuntimeError(
                    "RuntimeError: Invalid recv stream command - stream now on multiple channels "
                    "in a single streamer will fail to time align."
                )
            at = device.board.now + 1
        elif at <= device.host_count() or device.happens("late capture"):
            self.queue += [Packet(STREAM_ERROR)] * len(self.channels)
            return 0
        at += device.next_lag()
        self.commands.append(
            Command(at, at, at + count if count else None, bool(flags & END_BURST))
        )
        return 0

    def deactivate(self) -> None:
        """Stop an endless command. On a USRP, the others run on and nothing queued is dropped."""
        if self.device.model.usrp:
            self.commands = [command for command in self.commands if command.end is not None]
        else:
            self.commands, self.queue = [], []

    def read(self, count: int, timeout_s: float) -> Packet:
        """At most `count` samples, or an error."""
        device = self.device
        if device.happens("read timeout"):
            device.clock.advance_to(device.clock.now() + min(timeout_s, _STALL_S))
            return Packet(TIMEOUT)
        if not self.queue and self.commands:
            until_s = device.clock.now() + timeout_s
            if device.time_s(self.commands[0].done) > until_s:
                device.clock.advance_to(until_s)
            else:
                self._render(self.commands[0], count)
        if not self.queue:
            return Packet(TIMEOUT)
        packet = self.queue.pop(0)
        if packet.samples is None:
            return packet
        taken = min(count, _LONGEST_READ, packet.samples.shape[1])
        if taken < packet.samples.shape[1]:
            rest = packet._replace(at=packet.at + taken, samples=packet.samples[:, taken:])
            self.queue.insert(0, rest)
            packet = packet._replace(flags=packet.flags & ~END_BURST)
        return packet._replace(code=taken, samples=packet.samples[:, :taken])  # type: ignore[index]

    def _render(self, command: Command, wanted: int) -> None:
        device, first = self.device, command.done
        count = min(_AHEAD, max(wanted, MTU) if command.end is None else command.end - first)
        behind = device.count_at(device.clock.slept_to_s) - first > device.queue_samples
        self._dropped = False
        y = self._hear(first, count, command.start)
        command.done += count
        flags = HAS_TIME * ("readStreamStatus" not in device.model.without)
        if self._dropped and command.end is None:
            self.queue.append(Packet(OVERFLOW))
            self.commands.remove(command)
            return
        if (behind and count > device.queue_samples) or device.happens("overflow"):
            # A B210 does not restart after an overflow.
            self.queue += [Packet(0, flags, first, y[:, : count // 2 + 1]), Packet(OVERFLOW)]
            self.commands.remove(command)
            return
        if count > 2 * MTU and device.happens("lost packet"):
            cut = count - 2 * MTU
            self.queue.append(Packet(0, flags, first, y[:, :cut]))
            first, y = first + cut + MTU, y[:, cut + MTU :]
        finished = command.done == command.end
        self.queue.append(Packet(0, flags | END_BURST * (finished and command.last), first, y))
        if finished:
            self.commands.remove(command)
            if device.model.usrp and not command.last and not self.commands:
                self.queue.append(Packet(STREAM_ERROR))  # a broken chain

    def _hear(self, first: int, count: int, start: int) -> Array:
        """(channels, count) complex64 of full scale 1, for a command that began at `start`."""
        device = self.device
        device.clock.advance_to(device.time_s(first + count + 2048) + 5e-3)  # the air looks ahead
        # A burst takes the antenna from a receiver whose port is also a TX port.
        ports = np.array(device.ports[RX])[:, None]
        switched = np.isin(ports, device.model.ports[TX]) & (ports != "")
        with device.clock.changed:
            deaf = self._transmitter.running(first, count) & switched
        deaf |= ~np.isin(ports, device.model.wired)
        edges = np.flatnonzero((deaf[:, 1:] != deaf[:, :-1]).any(axis=0)) + 1
        parts = [
            self._capture(first + low, high - low, deaf[:, low])
            for low, high in pairwise([0, *edges.tolist(), count])
        ]
        y = np.concatenate(parts, axis=1)[self.channels] / np.float32(2048)
        for row, channel in zip(y, self.channels, strict=True):
            if mixer := device.mixer(RX, channel):
                row *= turn(-mixer * (first - start + np.arange(count)))
        if first == start:
            y[:, :_FILLING] = 0
        return np.asarray(y, np.complex64)

    def _capture(self, first: int, count: int, deaf: Array) -> Array:
        """(channels, count) ADC codes from a count that has passed."""
        air, board = self.device.air, self.device.board
        with air.lock:
            air.update()
            board.deaf[:] = deaf
            first_s = board.clock.time_s(first)
            take = air.take(board, count, first_s, air.state(board, first_s))
        self._dropped |= dropped(take) > 0
        return take.render()
