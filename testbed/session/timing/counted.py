"""Alignment of boards that count samples: in an unbroken stream, or with timestamps.

Times are on the air's time line, which `Offsets` ties to each board's count.
"""

from collections import deque
from dataclasses import dataclass

import numpy as np

from testbed.base.arrays import Array
from testbed.base.clock import Clock
from testbed.base.errors import CalibrationError
from testbed.control.findings import named
from testbed.dsp.offsets import Links, Offsets
from testbed.dsp.resample import GUARD
from testbed.node import timed_messages as t
from testbed.radio.timed import MAX_RECORD, Count
from testbed.session.timing.members import SHARE_A_REFERENCE, Members, Unaligned, Waveform

# Each of these three doubles with every attempt that fails.
_NOTICE_S = 0.08  # for a request to reach every board
_STREAM_SLACK_S = 0.07  # how far from its count a streaming board may begin to record
_CLOCK_SLACK_S = 0.005  # how far boards' clocks may be from what the host makes of them
_LATENCY = 2048  # samples that hold any radio's filters, out and back
# Boards whose places are not yet known send up to this many times their own markers' length apart,
# and closer once they would take more samples than that in all.
_STAGGER, _STAGGER_SPAN = 8, 2**17
_OFTEN, _STEADY_S = 4, 30.0  # so many alignments within this time show that queues are too short
_SAME_EDGE_S = 0.4  # counts that are further apart began on different edges of the PPS
_SLIP = 0.5  # samples; a stream slips by whole ones


@dataclass
class Losses:
    """Breaks that the air has confirmed, and the samples that they cost, summed over boards."""

    underflows: int = 0
    overflows: int = 0
    lost_samples: int = 0


class Counted:
    """A `Scheme` for `TimedRadio`s. Raises `CalibrationError` for boards that cannot be one."""

    links: Links
    offsets: Offsets

    def __init__(self, members: Members, clock: Clock, losses: Losses) -> None:
        self.members, self._clock, self._losses = members, clock, losses
        self._boards, abilities = members.boards, members.abilities
        if untimed := [b for b in self._boards if not abilities[b].count]:
            raise CalibrationError(f"cannot align: {named(untimed, 'board')} cannot count samples")
        self._streaming = np.array([abilities[b].count == "stream" for b in self._boards])
        members.require_rate("cannot align")
        self.slips = bool(self._streaming.any())
        self.method = "streams" if self.slips else "timestamps"
        self._index = np.searchsorted(self._boards, members.board)  # of each antenna's board
        self._first = np.searchsorted(members.board, self._boards)  # antenna of each board
        self._rng = np.random.default_rng(0)
        self._tx = np.zeros(len(self._boards), int)  # each board's offset, in whole samples
        self._aligned = False
        self._waveform: Waveform | None = None
        self._underflows = 0
        self._in_step = np.zeros((2, 1), int)  # `_reported`, when last in step
        self._patience = 1
        self._aligned_s = deque([-np.inf] * _OFTEN, _OFTEN)  # when it last aligned
        self.reserved = 0  # samples past `earliest` that users' streams may have filled

    def suits(self, waveform: Waveform | None) -> bool:
        """Whether it is aligned; any waveform will do."""
        return self._aligned

    def align(self, waveform: Waveform | None, attempt: int) -> None:
        """Fall silent, find each board's markers, then measure again with all of them in turn."""
        # Streams that break again and again start afresh, which gives them longer queues.
        often = self._clock.now() - self._aligned_s[0] < _STEADY_S
        unbroken = self._aligned and not attempt and not (often and self.slips)
        before = self.offsets.tx[self._first] if unbroken else None
        reported = self._reported() - self._in_step if self._aligned else np.zeros((2, 1), int)
        self._aligned, self._patience = False, max(2**attempt, self._patience // 2)
        if self.reserved:
            self.members.ask(t.Flow(action="hold"))
        if before is None:
            self._start()
        else:
            self._hush()
        self.flagged()
        try:
            rough = self._measure(apart=True)
            self._place(rough, before)
            self.links = self._measure()
            self._place(self.links, self.offsets.tx[self._first])
            if self.members.moved(self.links.since(rough), not self.slips):
                raise Unaligned(f"the boards drift apart in time; {SHARE_A_REFERENCE}")
        except Unaligned:
            if self.flagged():
                raise Unaligned(f"a stream ran dry: {self.members.too_fast()}") from None
            raise
        finally:
            # The air shows slips that no flag did; the boards tell of those that all have shared.
            slipped = 0.0 if before is None else np.abs(self.offsets.tx[self._first] - before)
            if self.slips:
                self._losses.underflows += int(np.maximum(slipped > _SLIP, reported[0] > 0).sum())
                self._losses.lost_samples += int(max(np.rint(slipped).sum(), reported[1].sum()))
        self._aligned, self._in_step = True, self._reported()
        self._aligned_s.append(self._clock.now())

    def repeat(self, waveform: Waveform | None) -> None:
        """Return once the waveform is on the air, or for None once every antenna is muted."""
        if waveform is None:
            self._hush()
        else:
            self._waveform = waveform
            self.members.repeat(waveform, self.offsets.tx)
        self._wait()

    def confirm(self) -> None:
        """Check the offsets with markers, which take the waveform's place for a moment."""
        paused = self._waveform if self.members.half_duplex else None
        if paused:
            self._hush()
        reported = self._reported()
        self._check(self._measure())
        self._in_step = reported
        if paused:
            self.repeat(paused)

    def flagged(self) -> bool:
        """Whether a board has reported an underflow since last time."""
        before, self._underflows = self._underflows, sum(c.underflows for c in self._counts())
        if not self.slips:  # a late burst is lost, but the clock keeps its place
            self._losses.underflows += max(self._underflows - before, 0)
        return self.slips and self._underflows > before

    def capture(self, samples: int, attempt: int, locate: bool) -> tuple[Array, int | None]:
        """As `Framed.capture`. A stream has no timestamps, so markers before and after place it.

        Sample k mod N of the waveform is on the air at time k, so its index needs no search.
        """
        members, rx = self.members, self.offsets.rx
        self._patience = max(2**attempt, self._patience)
        paused = self._waveform if self.slips and members.half_duplex else None
        if paused:
            self._hush()
        lead = members.train_length + _LATENCY if self.slips else 0
        trains = [0, lead + samples + _LATENCY] if self.slips else []
        start, window, heard = self._sound(trains, 2 * lead + samples + _LATENCY, keep=True)
        if self.slips:
            first, last = (members.rx_shifts(self._check(links)) for links in heard)
            if (gaps := np.abs(last - first)[self._first]).max() > _SLIP:
                self._losses.overflows += int(np.sum(gaps > _SLIP))
                self._losses.lost_samples += round(gaps.sum())
                raise Unaligned(f"a capture lost samples: {members.too_fast()}")
            rx = rx + (first + last) / 2
        y = members.cut(start + lead + rx - window[self._index], samples)
        offset = (start + lead) % self._waveform.period if self._waveform else None
        if self.slips:
            self._settle()
        if paused:
            self.repeat(paused)
        return y, offset

    def start_receiving(self, attempt: int) -> Array:
        """As `Framed.start_receiving`. Streams without timestamps begin with markers."""
        members, rx = self.members, self.offsets.rx
        self._patience = max(2**attempt, self._patience)
        trains = [0] if self.slips else []
        for links in self._sound(trains, members.train_length + _LATENCY, unbroken=True)[2]:
            rx = rx + members.rx_shifts(self._check(links))
        self._aligned = False  # the TX counts are about to end
        return rx

    def soon(self) -> int:
        """The first time on the air for which no board has been given samples yet."""
        earliest = np.array([count.earliest for count in self._counts()])
        return int(np.max(earliest + self._tx)) + self.reserved + self._samples(_NOTICE_S)

    def _start(self) -> None:
        members = self.members
        on_pps = [b for b in self._boards if members.abilities[b].pps]
        self._waveform = None
        if on_pps:  # so that every board is told within one second, and takes the same edge
            members.ask(t.Call(step="await_pps"), on_pps[:1])
        members.ask(t.Call(step="start_count"))
        counts = self._counts()
        if self.slips:  # a link that is too slow shows at once, before anything is sent
            self._clock.sleep(2 * _NOTICE_S)
            earlier, counts = counts, self._counts()
            if any(new.lost > old.lost for old, new in zip(earlier, counts, strict=True)):
                raise Unaligned(f"a stream ran dry: {members.too_fast()}")
        now = np.array([count.now for count in counts])
        if (shared := np.isin(self._boards, on_pps)).any():
            if np.ptp(now[shared]) > _SAME_EDGE_S * members.rate_hz:
                raise Unaligned("the boards took different edges of the PPS; check its cables")
            now[shared] = now[shared][0]
        self._tx = now[0] - now

    def _hush(self) -> None:
        self._waveform = None
        self.members.ask(t.Repeat())

    def _measure(self, apart: bool = False) -> Links:
        members, delays = self.members, np.zeros(len(self._boards), int)
        if apart:  # by chance, so that markers which hide each other do so only once
            own = members.spacing * np.bincount(self._index).max()
            gap = np.clip(_STAGGER_SPAN // len(self._boards), 2 * own, _STAGGER * own)
            delays = gap * self._rng.permutation(len(self._boards))
        length = members.train_length + int(delays.max())
        links = self._sound([0], length, delays if apart else None)[2][0]
        if not apart:
            self._settle()
        return links

    def _sound(
        self,
        trains: list[int],
        length: int,
        stagger: Array | None = None,
        keep: bool = False,
        unbroken: bool = False,
    ) -> tuple[int, Array, list[Links]]:
        """Send trains at these times after a start, and record `length` from it on every board.

        Returns the start, the count at which each board was asked to record, and the links.
        """
        members, counts, tx = self.members, self._counts(), self._tx
        now, earliest = np.array([(count.now, count.earliest) for count in counts]).T
        now_on_air = int(np.median(now + tx))
        slack_s = _STREAM_SLACK_S if self.slips else _CLOCK_SLACK_S * (stagger is not None)
        slack = min(self._samples(slack_s) + _LATENCY + GUARD, (MAX_RECORD - length) // 2)
        if stagger is not None and self.slips:  # a stream may have slipped: the host knows best
            tx = np.where(self._streaming, now_on_air - now, tx)
        start = int(max(np.max(earliest + tx) + self.reserved, now_on_air + slack))
        start += self._samples(_NOTICE_S) + (0 if self.slips else slack)
        window = start - slack + np.where(self._streaming, now - now_on_air, -tx)
        sent = start - tx + (0 if stagger is None else stagger)
        marks = [members.train(self._by_board(sent + delay)) for delay in trains]
        if marks:
            blank = bool(self.reserved) or self._waveform is not None
            members.ask(t.Mark(trains=marks, peak=members.peak, blank=blank))
        hear = t.Hear(
            trains=marks,
            samples=length + 2 * slack,
            at=self._by_board(window),
            apart=stagger is not None,
            keep=keep,
            stream="begin" if unbroken else "",
        )
        return start, window, members.hear(hear)

    def _place(self, links: Links, before: Array | None) -> None:
        """Solve, keeping the first antenna on whole samples and unmoved boards where they were."""
        found = self.members.solve(links, not self.slips)
        before = self._tx if before is None else before
        # A stream only ever slips to later, so the board that has moved least has not moved.
        self.offsets = found.moved(np.rint(np.max(before - found.tx[self._first])))
        self._tx = np.rint(self.offsets.tx[self._first]).astype(int)

    def _check(self, links: Links) -> Links:
        change = links.since(self.links)
        if self.members.moved(change, not self.slips):
            raise Unaligned(f"a board has lost its place: {self.members.too_fast()}")
        return change

    def _wait(self) -> None:
        """Wait until everything that the boards held has been sent."""
        counts = self._counts()
        left = max(count.earliest - count.now for count in counts)
        self._clock.sleep(left / self.members.rate_hz + _NOTICE_S * self.slips)
        self._settle()

    def _settle(self) -> None:
        """Asking for the count lets each board mute the channels that have fallen silent."""
        self._counts()

    def _reported(self) -> Array:
        """(2, boards): underflows, and the samples that they cost, as the boards count them."""
        return np.array([(count.underflows, count.lost) for count in self._counts()]).T

    def _counts(self) -> list[Count]:
        counts = self.members.ask(t.Call(step="count"))[0].counts
        return [counts[board] for board in self._boards]

    def _samples(self, seconds: float) -> int:
        return round(seconds * self._patience * self.members.rate_hz)

    def _by_board(self, counts: Array) -> dict[int, int]:
        return dict(zip(self._boards, counts.tolist(), strict=True))
