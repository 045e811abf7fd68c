"""A stream with `crest_occupancy`: its peaks are cancelled, and every item keeps its place."""

from contextlib import closing
from types import SimpleNamespace

import numpy as np
import pytest
import zmq

from scripts.benchmarks.crest import gaussian
from testbed.config.models import Stream
from testbed.dsp.crest_pulses import StreamCanceller
from testbed.node.pump import Pump
from testbed.node.timed_messages import Flow
from tests.calibration.samples import calibration
from tests.node.bench import free_address, wait_until
from tests.node.test_stream import Sender, near

LENGTH, START = 9001, 500


class Board:
    """One board of four antennas, which keeps what it is given, and whose count the test sets."""

    antennas = (0, 1, 2, 3)

    def __init__(self):
        self.words, self.counts, self.earliest = [], [], 0
        self.antennas_of = self.rows_of = lambda _: list(self.antennas)
        self.each = lambda job, used: {0: job(0, SimpleNamespace(driver=self))}

    def write(self, dac):
        self.words.append(dac[..., 0] + 1j * dac[..., 1])

    def send(self, dac, count):
        self.counts.append((count, dac.shape[1]))
        self.write(dac)

    def count(self):
        """Time runs on as soon as the pump asks, but never past what it has scheduled."""
        self.earliest = min(self.earliest + 1000, sum(self.counts[-1]) if self.counts else 0)
        return SimpleNamespace(earliest=self.earliest, now=self.earliest)

    def mute(self):
        pass


def pumped(made, x, aligned, block=1024, **keys):
    """The DAC words for x, from a sender that has given all of it before the stream starts."""
    board, settings = Board(), Stream(address=free_address(), block=block, **keys)
    with (
        zmq.Context() as context,
        closing(Pump(context, settings, board, 10.0 * block)) as pump,
        Sender(settings.address) as sender,
    ):
        sender.send(x, sizes=(1, 700, 0, 3000, 17) if block > 256 else (LENGTH,))
        wait_until(lambda: pump._backlog.waiting >= min(block, LENGTH))
        pump.resume(made, aligned)
        if aligned:
            pump.obey(Flow(action="start", index=0, at=dict.fromkeys(range(4), START)), [0])
        wait_until(lambda: pump.traffic.samples == x.shape[1] or pump.traffic.error)
        assert (pump.traffic.error, pump.traffic.dropped) == ("", 0)
    return np.hstack(board.words)[:, : x.shape[1]], board.counts


def loud(made):
    x = np.array([gaussian(seed, LENGTH) for seed in range(4)]) * 10 ** (-6.5 / 20)
    x = np.array([np.roll(row, -20 - np.abs(row).argmax()) for row in x])  # peaks near the end
    return (made.max_amplitude * x).astype(np.complex64)


def reduced(made, x):
    canceller = StreamCanceller(0.3)
    y = canceller([np.pad(x, [(0, 0), (2 * canceller.reach,) * 2])], made.max_amplitude)
    assert np.abs(y).max() < 1.005 * made.max_amplitude < np.abs(x).max() / 1.2
    return y, np.s_[:, canceller.reach : -canceller.reach]


@pytest.mark.parametrize("block", [256, 4096])
def test_a_queued_stream_is_reduced_to_its_last_sample_in_blocks_of_any_size(block):
    made = calibration(memory=True, equaliser=9)
    y, own = reduced(made, x := loud(made))
    words, _ = pumped(made, x, False, block, crest_occupancy=0.3)
    assert near(words, made.apply(y)[own]).all()


def test_an_aligned_stream_keeps_each_item_at_its_count():
    """It must be what a stream without the key makes of samples that were reduced beforehand."""
    made = calibration(memory=True, equaliser=9)
    y, own = reduced(made, x := loud(made))
    words, counts = pumped(made, x, True, 256, crest_occupancy=0.3)
    wanted, _ = pumped(made, y[own], True, 256)
    assert np.array_equal(words[:, 64:-64], wanted[:, 64:-64])
    starts, lengths = np.transpose(counts)
    assert np.array_equal(starts, START + np.cumsum(lengths) - lengths)
    assert lengths.sum() == LENGTH + 1
