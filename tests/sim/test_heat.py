"""Heating, against a first-order lag."""

import numpy as np
import pytest

from testbed.sim.truth import Truth
from tests.sim.rig import Rig, line, tone, words

X = tone(101, 0.045**0.5)


def test_gain_and_phase_follow_the_power_sent_with_a_lag_of_three_seconds():
    rig = Rig(heating=0.05)
    cold = line(Rig().hear(0, X)[2], 101)

    def change():
        return np.log(line(rig.capture()[2], 101) / cold)

    rig.play(0, X)
    rig.clock.sleep(3)
    early = change()
    rig.clock.sleep(60)
    final = change()
    assert (final.real, final.imag) == pytest.approx((-0.05, -0.05), rel=0.21)
    assert early / final == pytest.approx(1 - 1 / np.e, abs=0.02)
    warm, never = (Truth(each.air).radiate(np.tile(X, (4, 1)))[0] for each in (rig, Rig()))
    assert np.log(line(warm, 101) / line(never, 101)) == pytest.approx(final, abs=1e-3)
    rig.radios[0].mute()
    rig.clock.sleep(6)
    rig.play(0, X)
    assert change() / final == pytest.approx(np.exp(-2), abs=0.02)


def test_a_stream_heats_only_the_amplifier_that_sends_it():
    rig = Rig(heating=0.05, common_trigger=False)
    rig.radios[0].start_count()
    rig.radios[0].repeat(words(np.array([2 * X, 0 * X])))
    for _ in range(30):
        rig.clock.sleep(1)
        rig.air.update()
    change = np.log(rig.air.heat.gain(np.arange(2), rig.air.time_s))
    np.testing.assert_allclose(change.real, [-0.2, 0], rtol=0.21)
