"""The proof that an RX stream had no gap, against a model of the kernel's queue, and its shifts."""

from collections import deque
from types import SimpleNamespace
from unittest.mock import patch

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from testbed.base.clock import ManualClock
from testbed.node.shifting import read_shifted
from testbed.radio import buffer_inflow, inflow
from testbed.radio.buffer_inflow import BufferInflow, OverflowFlag
from testbed.radio.timed import Overrun, SamplesLost

RATE_HZ, BLOCK, QUEUED = 1000.0, 64, 16


class Board:
    """Each sample is its own true count. A block starts when it is queued or when the last ends.

    flag: how many seconds late it rises, or "missing" or "stuck".
    """

    def __init__(self, flag, ppm=0):
        self.clock, self.flag, self.rate_hz = ManualClock(), flag, RATE_HZ * (1 + ppm * 1e-6)
        self.blocks, self.raised_s, self.held, self.delay_s = deque(), 0.0, False, 0.0
        self.time = SimpleNamespace(perf_counter=self.clock.now, sleep=self.clock.sleep)

    def receiving(self):
        flag = OverflowFlag(self.take, "it")
        flag.rehearse()
        keys = {"refill": self.refill, "queued": QUEUED, "flag": flag, "check": lambda: None}
        stream, self.origin_s = BufferInflow(0, 1, RATE_HZ, "it", **keys), self.clock.now()
        self.blocks.extend(BLOCK * np.arange(QUEUED))
        stream._begin()
        return stream

    def take(self, clear=True):
        if isinstance(self.flag, str):
            return self.flag == "stuck"
        shows = self.clock.now() >= self.raised_s + self.flag
        if shows and clear:
            self.raised_s = np.inf if self.blocks else self.clock.now()
        return shows

    def drop(self, samples):
        self.blocks = deque(first + samples for first in self.blocks)
        self.raised_s = min(self.raised_s, self.clock.now())

    def refill(self):
        self.clock.sleep(self.delay_s)
        now = int((self.clock.now() - self.origin_s) * self.rate_hz)
        if self.held:
            self.blocks.append(max(self.blocks[-1] + BLOCK, now))
        first, self.held = self.blocks.popleft(), True
        self.clock.sleep((first + BLOCK - now) / self.rate_hz)
        return first + np.arange(BLOCK)[None]


def given_out(board, events):
    """Every sample that could be read, and whether the stream broke."""
    taken = []
    with patch.object(inflow, "time", board.time), patch.object(buffer_inflow, "time", board.time):
        stream = board.receiving()
        try:
            for board.delay_s, dropped in events:
                board.drop(dropped) if dropped else None
                stream._step()
                if count := stream._sound - len(taken):
                    taken += stream.receive(len(taken), count)[0].tolist()
        except SamplesLost:
            return taken, True, stream
    return taken, False, stream


DELAYS = st.sampled_from([0, 0, 0, 0.05, 0.1, 0.3, 0.8, 0.9, 1, 1.1])


@settings(max_examples=60, deadline=None)
@given(st.sampled_from([0, 1.5, "missing", "stuck"]), st.lists(DELAYS, max_size=30))
def test_the_clock_alone_finds_every_overflow_of_the_queue(flag, delays):
    taken, _, _ = given_out(Board(flag), [(delay_s, 0) for delay_s in delays + [0] * 60])
    assert taken == list(range(len(taken)))


def test_a_link_that_is_slightly_too_slow_is_not_taken_for_drift():
    taken, broke, _ = given_out(Board("missing"), [(1.02 * BLOCK / RATE_HZ, 0)] * 900)
    assert (broke, taken) == (True, list(range(len(taken))))


@pytest.mark.parametrize("flag", [0, 0.3, 1.9])
def test_samples_that_the_board_drops_are_never_given_out(flag):
    taken, broke, _ = given_out(Board(flag), [(0, 0)] * 40 + [(0, 1)] + [(0, 0)] * 40)
    assert (broke, len(taken) > 0, taken) == (True, True, list(range(len(taken))))


@pytest.mark.parametrize(
    ("flag", "doubt"), [(0, ""), ("missing", "not answer"), (3e3, "not answer"), ("stuck", "clear")]
)
def test_stalls_that_the_queue_rides_out_and_a_slow_crystal_break_nothing(flag, doubt):
    events = ([(0.7, 0)] + [(0, 0)] * 99) * 20
    taken, broke, stream = given_out(Board(flag, ppm=-100), events)
    assert (broke, len(taken)) == (False, BLOCK * len(events))
    assert doubt in stream.arrival().doubt
    assert bool(doubt) == bool(stream.arrival().doubt)
    assert len(stream._pieces) <= 2 * RATE_HZ / BLOCK + 2
    with pytest.raises(Overrun):
        stream.receive(0, 1)


@settings(max_examples=20, deadline=None)
@given(st.lists(st.integers(1, 3000), min_size=2, max_size=4), st.floats(-40, 40))
def test_shifted_reads_join_into_the_signal_at_the_fractional_counts(lengths, start):
    def signal(n):
        return sum(np.exp(2j * np.pi * cycles * n) for cycles in (-0.41, 0, 0.137))

    def receive(at, count):
        return np.tile(signal(at + np.arange(count)), (2, 1)).astype(np.complex64)

    starts, ends = np.array([7, start]), np.cumsum(lengths).tolist()
    y = np.hstack(
        [read_shifted(receive, starts, e - n, n) for e, n in zip(ends, lengths, strict=True)]
    )
    np.testing.assert_allclose(y, signal(starts[:, None] + np.arange(ends[-1])), atol=1e-4)
