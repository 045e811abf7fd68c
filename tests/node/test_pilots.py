"""What a node's corrected pilots put into the amplifiers, by the chain's closed form."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

from testbed.calibration import Calibration
from testbed.config import parse_config
from testbed.control.estimate.assemble import assemble, front_end
from testbed.control.setup import roster
from testbed.control.values import ArrayModel, Chain, FrontEnd, Survey, Traits
from testbed.dsp.combs import Combs
from testbed.dsp.pilots import make_pilot
from testbed.dsp.predistorter import Predistorter
from testbed.node import messages as m
from testbed.node import pilots

COMBS = Combs(256, 8, 0.4, 0.01)
CONFIG = parse_config({"board": [{"kind": "sim", "channels": 2}] * 2})
FRONT = replace(
    FrontEnd.ideal(4),
    tx_image=np.array([0.01, -0.01j, 0, 0]),
    tx_carrier=np.array([0.004j, 0.002, 0, 0]),
    tx_image_filter=np.outer([1, -1, 0, 0], [0.005, 0, -0.005]) + 0j,
    tx_crosstalk=np.array([0.03j, -0.02, 0, 0]),
)


def assembled(front=FRONT, excluded=()) -> Calibration:
    chains = dict.fromkeys(range(4), Chain(None, Predistorter.unit(0.9), 0.9))
    survey = Survey(np.ones((4, 4)), np.zeros(4, int), np.zeros(4))
    model = ArrayModel(roster(CONFIG).without(dict.fromkeys(excluded, "")), survey, front, chains)
    return assemble(CONFIG, model, "default", Traits())


def played(antennas, through):
    """What the amplifiers of the first chip get, less the pilots that they should get."""
    rng, dac, wanted = np.random.default_rng(0), *np.zeros((2, 2, COMBS.period), complex)
    x = np.array([0.5 * make_pilot(COMBS.band, rng) for _ in antennas])

    def pairs(values):
        return np.stack([values.real, values.imag], -1).tolist()

    def play(words, chosen):
        for antenna in chosen:
            dac[antenna] = words(antenna)

    transmitters = []
    for place, a in enumerate(antennas):
        names = "image", "image_filter", "carrier", "crosstalk"
        own = {name: pairs(getattr(FRONT, f"tx_{name}")[a]) for name in names}
        own = {"through": True} if through else {**own, "partner": 1 - a}
        transmitters.append(m.Transmitter(antenna=a, place=place, rms=0.2, **own))
        wanted[a] = COMBS.spread(x[place], place, 0.2)
    boards = SimpleNamespace(play=play, words=lambda antennas, u, path: u)
    body = m.Sound(combs=COMBS, transmitters=transmitters)
    pilots.play(boards, body, m.to_frame(x), assembled() if through else None, 0.9)
    slope = [[0.005], [-0.005]] * (np.roll(dac, -1, 1) - np.roll(dac, 1, 1)).conj()
    z = dac + FRONT.tx_image[:2, None] * dac.conj() + slope + FRONT.tx_carrier[:2, None]
    z *= np.isin([0, 1], antennas)[:, None]
    return (z + FRONT.tx_crosstalk[:2, None] * z[::-1] - wanted)[antennas]


@pytest.mark.parametrize("through", [False, True])
@pytest.mark.parametrize("antennas", [[1, 0], [1]])
def test_pilots_reach_the_amplifiers_without_image_carrier_or_crosstalk(antennas, through):
    assert abs(played(antennas, through)).max() < 1.5e-4


def test_crosstalk_is_kept_only_between_usable_siblings_that_have_some():
    made = assembled()
    assert made.partners.tolist() == [1, 0, -1, -1]
    np.testing.assert_array_equal(front_end(made).tx_crosstalk, [0.03j, -0.02, 0, 0])
    one_way = assembled(replace(FRONT, tx_crosstalk=np.array([0, 0, 0.01j, 0])))
    assert one_way.partners.tolist() == [-1, -1, 3, 2]
    alone = assembled(excluded=[1])
    assert (alone.partners.tolist(), alone.tx_crosstalk.any()) == ([-1] * 4, False)
