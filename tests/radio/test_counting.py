"""What a counting board sends at each count, and what it makes of a host that stalls."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from testbed.radio import buffer_feeder
from testbed.radio.attenuators import Attenuators
from testbed.radio.schedule import Schedule
from testbed.radio.timed import SamplesLost


def filled(value, length):
    return np.full((1, length, 2), value, np.int16)


@given(
    st.integers(1, 40),
    st.lists(st.tuples(st.integers(0, 150), st.integers(1, 40)), max_size=5),
    st.lists(st.integers(1, 70), min_size=1, max_size=5),
)
def test_blocks_replace_the_waveform_and_the_first_given_wins(period, blocks, takes):
    schedule = Schedule(1, "board 0")
    schedule.repeat(filled(1, period) * np.arange(1, period + 1, dtype=np.int16)[:, None])
    for number, (at, length) in enumerate(blocks):
        schedule.send(filled(-1 - number, length), at)

    def wanted(count):
        covering = (-1 - k for k, (at, length) in enumerate(blocks) if at <= count < at + length)
        return next(covering, count % period + 1)

    sent = np.hstack([schedule.take(samples) for samples in takes])[0, :, 0]
    assert sent.tolist() == [wanted(count) for count in range(sum(takes))]
    with pytest.raises(SamplesLost, match="1 samples late"):
        schedule.send(filled(1, 2), sum(takes) - 1)


class Dac:
    """Four blocks of queue, on a clock that moves only while a push waits or the host stalls."""

    def __init__(self, block, rate_hz, stalls):
        self.block_s, self.stalls = block / rate_hz, stalls
        self.now_s = self.dry_at_s = self.dry_s = 0.0
        self.pushes = 0

    def perf_counter(self):
        return self.now_s

    def push(self, dac):
        self.now_s += self.stalls.get(self.pushes, 0)
        self.dry_s += max(self.now_s - self.dry_at_s, 0)
        self.dry_at_s = max(self.dry_at_s, self.now_s) + self.block_s
        self.now_s = max(self.now_s, self.dry_at_s - 4 * self.block_s)
        self.pushes += 1
        if self.pushes == 20_000:
            self.feeder.halt()


@pytest.mark.parametrize(("stalls", "underflows"), [({500: 0.2}, 0), ({500: 0.9}, 1)])
def test_the_count_follows_a_board_whose_clock_differs_from_the_hosts(
    stalls, underflows, monkeypatch
):
    block, rate_hz = 64, 1000.0
    dac = Dac(block, rate_hz * (1 + 100e-6), stalls)  # two blocks ahead of the host by the end
    monkeypatch.setattr(buffer_feeder, "time", dac)
    attenuators = Attenuators(lambda channel, gain_db: None, 1)
    dac.feeder = buffer_feeder.BufferFeeder(attenuators, 1, "board 0", dac.push, block, rate_hz)
    dac.feeder.start()
    dac.feeder._thread.join()
    count = dac.feeder.count(flagged=False)
    assert count.now == pytest.approx((dac.pushes - 4) * block, abs=2)
    assert (count.underflows, count.lost) == (underflows, pytest.approx(dac.dry_s * rate_hz, abs=2))
