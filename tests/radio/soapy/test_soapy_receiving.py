"""Unbroken RX streams through the real library, judged by a tone from outside."""

import numpy as np
import pytest

from testbed.radio.timed import Overrun, SamplesLost
from testbed.sim.soapy import B210, models
from tests.radio.soapy.bench import SLOW

N = 20000


def started(bench):
    """A radio that receives, and a call that gives the tone's phase at sample 0 for any read."""
    radio = bench.ready(**SLOW)
    source = bench.air.add_source(offset_hz=123_457, level_dbfs=-20, oscillator_ppm=0)
    cycles = (source.frequency_hz - bench.air.boards[0].lo_hz["rx"][0]) / 1e6

    def phasor(at):
        return (
            np.vdot(np.exp(2j * np.pi * cycles * (at + np.arange(N))), radio.receive(at, N)[0]) / N
        )

    radio.prepare_receiving()
    radio.start_receiving(None)
    return radio, phasor


def until_it_fails(phasor, first, kind):
    with pytest.raises(kind) as failure:  # noqa: PT012
        for at in range(N, 400 * N, N):
            assert abs(phasor(at) / first - 1) < 0.05
    return failure.value


@pytest.mark.parametrize(
    ("model", "trouble"), [(B210, "overflow"), (models.BLADERF, "lost packet")]
)
def test_with_a_clock_the_count_holds_across_a_gap(build, model, trouble):
    bench = build(model)
    radio, phasor = started(bench)
    first = phasor(0)
    bench.device.troubles[trouble] = 1
    until_it_fails(phasor, first, Overrun)
    assert abs(phasor(radio.arrival().now + 100_000) / first - 1) < 0.05
    assert (bench.device.troubles[trouble], radio.arrival().doubt) == (0, "")
    assert radio.capture(100).shape == (2, 100)
    with pytest.raises(SamplesLost, match="used for something else"):
        radio.receive(0, 1)


@pytest.mark.parametrize(("model", "doubts"), [(models.LIME, False), (models.BARE, True)])
def test_without_one_a_gap_ends_the_stream(build, model, doubts):
    bench = build(model, channels=1)
    radio, phasor = started(bench)
    first = phasor(0)
    assert ("no timestamps" in radio.arrival().doubt) == doubts
    bench.inject("dropped_samples", probability=1)
    assert not isinstance(until_it_fails(phasor, first, SamplesLost), Overrun)
