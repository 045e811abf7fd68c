"""Alignment in cyclic buffers, at any sample rate: on a wired trigger, or within one board.

Each trigger starts the boards' frames a tick or two apart, so the offsets are measured after every
one. One board needs no trigger: its channels share a buffer, and only their chains differ.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from testbed.base.arrays import Array
from testbed.base.errors import CalibrationError
from testbed.control.findings import named
from testbed.dsp.offsets import Links, Offsets
from testbed.node import timed_messages as t
from testbed.node.cluster import Cluster
from testbed.radio.protocol import MAX_SAMPLES
from testbed.session.timing.members import SHARE_A_REFERENCE, Members, Unaligned, Waveform

MARGIN = 1024  # samples before and after what is wanted, for the filters and the offsets
# A buffer that is opened during the gate's pulse starts late. That is 10 ticks in every frame.
_SHORTEST_FRAME = 2**16
WIRING = (
    "wire pin L10P of timing.trigger_board to pin L12N of every other board, at 1.8 V and with "
    "a common ground"
)


def untriggered_boards(cluster: Cluster, boards: Sequence[int]) -> list[int]:
    """Those of these configured boards that the trigger does not reach. Nothing is sent."""
    try:
        _arm(cluster, boards, _SHORTEST_FRAME)
        return _fire(cluster, boards)
    finally:
        cluster.mute()


class Framed:
    """A `Scheme` for `TriggeredRadio`s, or for any one board."""

    slips = False  # whether a board can lose its place while it stays on one reference
    links: Links
    offsets: Offsets

    def __init__(self, members: Members) -> None:
        self.members, self._wired = members, len(members.boards) > 1
        self.method = "trigger" if self._wired else "one board"
        old = [board for board in members.boards if not members.abilities[board].trigger]
        if self._wired and old:
            raise CalibrationError(
                f"cannot align: {named(old, 'board')} cannot wait for a trigger, which needs a "
                "Pluto rev C or D with firmware 0.39 or later; or remove timing.trigger_board"
            )
        self._frame = 0  # for which the offsets hold
        self._waveform: Waveform | None = None

    def suits(self, waveform: Waveform | None) -> bool:
        """Whether it is aligned in frames that hold a whole number of this waveform's periods."""
        fits = waveform is None or not self._wired or self._frame % waveform.period == 0
        return bool(self._frame) and fits

    def align(self, waveform: Waveform | None, attempt: int) -> None:
        """Trigger, and measure every offset."""
        self._frame, self._waveform, frame = 0, None, self._frame_for(waveform)
        if self._wired:
            _arm(self.members.cluster, self.members.boards, frame)
            self._fire()
        self._place(frame)
        if not self._wired:
            self.repeat(None)

    def repeat(self, waveform: Waveform | None) -> None:
        """Replace the buffers, which start with the next frame. None mutes, and ends the frames."""
        self._waveform = waveform
        if waveform:
            self._play(waveform, self._frame)
        else:
            self.members.cluster.mute()
            self._frame *= not self._wired

    def confirm(self) -> None:
        """Check the offsets with markers, which take the waveform's place for a moment."""
        change = self._measure(self._frame).since(self.links)
        if self.members.moved(change, True):
            raise Unaligned(f"a board has lost its place in the frame; {WIRING}")
        self.repeat(self._waveform)

    def flagged(self) -> bool:
        """A cyclic buffer never runs dry."""
        return False

    def capture(self, samples: int, attempt: int, locate: bool) -> tuple[Array, int | None]:
        """(M, samples), each column one instant, and the waveform's index that column 0 hears.

        The index is None without a waveform, and may be None unless `locate` asks for it.
        """
        if self._wired:
            return self._capture_triggered(samples)
        if locate and self._waveform:
            if not self._waveform.x[self.members.tx_antennas].any():
                return self.capture(samples, attempt, False)[0], 0  # silence has any index
            if (y := self._capture_marked(samples, self._waveform)) is not None:
                return y, 0
        self.members.hear(t.Hear(samples=samples + 2 * MARGIN, keep=True))
        return self._cut(MARGIN, samples), None

    def start_receiving(self, attempt: int) -> Array:
        """Begin the RX streams. Returns each antenna's count in its stream at one instant.

        The boards may still be sending markers. On a trigger, the streams begin with the first
        frame, and the offsets of that trigger are measured in them.
        """
        members = self.members
        if not self._wired:
            members.hear(t.Hear(samples=1, stream="begin"))
            return self.offsets.rx - self.offsets.rx[0]
        self._frame, frame = 0, self._frame_for(None)
        _arm(members.cluster, members.boards, frame, unbroken=True)
        self._fire()
        # Only the second is sure to come after the drivers have begun to watch for gaps.
        earlier, links = (self._measure(frame, unbroken=True) for _ in range(2))
        if members.moved(links.since(earlier), True):
            raise Unaligned(f"the boards drift apart in time; {SHARE_A_REFERENCE}")
        rx = members.solve(links, True).rx
        return rx - rx[0]

    def _capture_triggered(self, samples: int) -> tuple[Array, int | None]:
        """Only the first frame is the same on every board, so the trigger is fired anew.

        The waveform has to be loaded before that, with the previous trigger's offsets. So each
        board sends it a tick or two off, and the index is that of the middle of their range.
        """
        members, length, waveform = self.members, samples + 2 * MARGIN, self._waveform
        frame, loaded_tx = self._frame or self._frame_for(waveform), self.offsets.tx
        self._frame = 0
        _arm(members.cluster, members.boards, frame, length)
        if waveform:
            self._play(waveform, frame)
        self._fire()
        members.hear(t.Hear(samples=length, keep=True))
        self._place(frame)
        start, offset = float(MARGIN), None
        if waveform:
            sends = waveform.x[members.antennas].any(axis=1)
            early = (loaded_tx - self.offsets.tx)[sends].tolist() or [0.0]
            index = MARGIN - self.offsets.rx[0] + (min(early) + max(early)) / 2
            start, offset = start + round(index) - index, round(index) % waveform.period
        y = self._cut(start, samples)
        self.repeat(waveform)
        return y, offset

    def _capture_marked(self, samples: int, waveform: Waveform) -> Array | None:
        """A capture on one board that begins at the waveform's index 0; None if it is too long.

        A board's capture starts anywhere in its cyclic buffer, and correlation cannot place a tone
        or a narrow signal. So for a moment the buffer holds markers and then the waveform.
        """
        members, rx = self.members, self.offsets.rx
        lead = members.train_length + MARGIN
        frame = 2 * -(-(lead + samples + MARGIN) // 2)
        if (length := frame + samples + 2 * MARGIN) > MAX_SAMPLES:
            return None
        x = waveform.x.take(np.arange(-lead, frame - lead), axis=1, mode="wrap")
        x[:, : members.train_length] = 0
        train = members.train(dict.fromkeys(members.boards, 0))
        peak = members.peak if waveform.corrected else members.raw_peak
        sends = waveform.x[train.antennas].any(axis=1)  # a silent antenna stays muted
        for place in np.flatnonzero(sends):
            antenna, at = train.antennas[place], place * train.spacing
            x[antenna, at : at + train.markers.slot] = peak * train.markers.burst(antenna)
        self._play(members.waveform(x, waveform.corrected), frame)
        (links,) = members.hear(t.Hear(trains=[train], samples=length, keep=True))
        self.repeat(waveform)
        # Unlike the markers of `_measure`, these were advanced by the TX offsets.
        change = links.since(replace(self.links, delay=self.links.delay - self.offsets.tx))
        start = rx[0] + members.rx_shifts(change)[0] + lead
        return self._cut(MARGIN + (start - MARGIN) % frame, samples)

    def _cut(self, start: float, samples: int) -> Array:
        """The kept capture from the instant that the first antenna heard at place `start`."""
        return self.members.cut(start + self.offsets.rx - self.offsets.rx[0], samples)

    def _frame_for(self, waveform: Waveform | None) -> int:
        least = self.members.train_length + 2 * MARGIN
        if not self._wired:
            return least
        period = waveform.period if waveform else 2
        return period * -(-max(least, _SHORTEST_FRAME) // period)

    def _fire(self) -> None:
        if missed := _fire(self.members.cluster, self.members.boards):
            raise Unaligned(f"the trigger does not reach {named(missed, 'board')}; {WIRING}")

    def _place(self, frame: int) -> None:
        self.links = self._measure(frame)
        self.offsets = self.members.solve(self.links, True)
        self._frame = frame

    def _measure(self, frame: int, unbroken: bool = False) -> Links:
        members = self.members
        train = members.train(dict.fromkeys(members.boards, MARGIN))
        members.ask(t.Mark(trains=[train], peak=members.peak, frame=frame))
        length = members.train_length + 2 * MARGIN
        if unbroken:  # the next frame of the RX streams
            arrivals = members.ask(t.Call(step="arrival"))[0].arrivals.values()
            first = frame * (max(each.now for each in arrivals) // frame + 1)
            at = dict.fromkeys(members.boards, first)
            (links,) = members.hear(t.Hear(trains=[train], samples=length, at=at, stream="running"))
            return replace(links, delay=links.delay - first)
        (links,) = members.hear(t.Hear(trains=[train], samples=length, cyclic=not self._wired))
        return links

    def _play(self, waveform: Waveform, frame: int) -> None:
        laps = frame // waveform.period if self._wired else 1
        self.members.repeat(waveform, np.array(self.offsets.tx), laps)


def _arm(
    cluster: Cluster, boards: Sequence[int], frame: int, samples: int = 0, unbroken: bool = False
) -> None:
    """The leader first falls still, or its pulses would start the others as they are armed."""
    leader = _leader(cluster)
    step = t.Arm(frame=frame, leader=leader, samples=samples, unbroken=unbroken)
    for turn in ([leader], [board for board in boards if board != leader]):
        cluster.timed(t.Timed(boards=turn, step=step))


def _fire(cluster: Cluster, boards: Sequence[int]) -> list[int]:
    """Returns the boards that are still waiting."""
    cluster.timed(t.Timed(boards=[_leader(cluster)], step=t.Call(step="fire")))
    answers = cluster.timed(t.Timed(boards=list(boards), step=t.Call(step="triggered")))
    return sorted(
        b for _, each, _ in answers for b, started in each.triggered.items() if not started
    )


def _leader(cluster: Cluster) -> int:
    return cluster.config.timing.trigger_board or 0
