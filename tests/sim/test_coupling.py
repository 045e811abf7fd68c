"""Coupling, as captures show it."""

from pathlib import Path

import numpy as np
import pytest
import skrf

from testbed.base.errors import InputError
from testbed.sim.coupling import Coupling
from tests.sim.rig import Rig, level_db, line, tone

DIPOLES = str(Path(__file__).parents[2] / "hw_configs/dipoles_4x4.s16p")


@pytest.mark.parametrize("sim", [{}, {"coupling_echo_db": -10}, {"coupling_file": DIPOLES}])
def test_coupling_is_symmetric_at_every_frequency(sim):
    coupling = Coupling(Rig(8, **sim).config, np.random.default_rng(0))
    offsets_hz = np.linspace(-2e6, 2e6, 9)
    h = np.stack([coupling.response(np.arange(16), tx, offsets_hz) for tx in range(16)], axis=1)
    np.testing.assert_allclose(h, h.transpose(1, 0, 2), rtol=1e-6)


def test_links_are_unequal_but_the_same_both_ways_round_a_triangle():
    y = Rig().links()
    assert np.abs(y / y.T - 1).max() > 1
    assert y[0, 1] * y[1, 2] * y[2, 0] / (y[1, 0] * y[2, 1] * y[0, 2]) == pytest.approx(1, abs=2e-3)


def test_the_distance_law():
    law = {"neighbour_coupling_db": -12, "coupling_exponent": 2, "gain_spread_db": 0}
    found_db = level_db(Rig(1, 12, columns=4, **law).links()) - 9  # the receivers' gain
    places = np.array([m % 4 + 1j * (m // 4) for m in range(12)])
    distance = np.abs(places[:, None] - places)
    scatter_db = found_db[distance > 0] - (-12 - 20 * np.log10(distance[distance > 0]))
    assert 1.2 < np.abs(scatter_db).max() < 1.55
    assert abs(scatter_db.mean()) < 0.35
    np.testing.assert_allclose(np.diag(found_db), -22, atol=1.55)


def test_links_follow_the_touchstone_file_in_level_and_phase():
    network = skrf.Network()
    network.read_touchstone(DIPOLES)
    gains = Rig(1, 16, coupling_file=DIPOLES, gain_spread_db=0).links() / network.s[1]
    np.testing.assert_allclose(level_db(gains), 9, atol=0.05)
    # What is left is r[rx] t[tx], a matrix of rank one.
    np.testing.assert_allclose(gains, np.outer(gains[:, 0], gains[0]) / gains[0, 0], rtol=0.01)


def test_a_file_for_another_array_is_refused():
    with pytest.raises(InputError, match="16 ports, but the array has 4 antennas"):
        Rig(coupling_file=DIPOLES)


def test_an_echo_ripples_between_one_plus_and_one_minus_its_level():
    config = Rig(coupling_echo_db=-20).config
    offsets_hz = np.linspace(-2e6, 2e6, 2001)
    h = np.abs(Coupling(config, np.random.default_rng(0)).response(np.arange(4), 0, offsets_hz))
    np.testing.assert_allclose(h.max(axis=1) / h.min(axis=1), 1.1 / 0.9, rtol=1e-3)


def test_transmitters_add_in_the_air():
    rig, x = Rig(), tone(101, 0.3)
    apart = [line(rig.hear(tx, x), 101) for tx in (0, 2)]
    dac = np.zeros((2, len(x), 2), np.int16)
    dac[0] = np.rint(32768 * np.c_[x.real, x.imag])
    rig.radios[0].play(dac)
    np.testing.assert_allclose(line(rig.capture(), 101), sum(apart), atol=1e-4)


def test_a_reflection_adds_to_each_antennas_own_link_and_to_no_other():
    plain, reflecting = (
        Coupling(Rig(1, 4, **sim).config, np.random.default_rng(0))
        for sim in ({}, {"reflection_db": -15})
    )
    links = np.arange(4)[:, None], np.arange(4), np.zeros(1)
    added = (reflecting.response(*links) - plain.response(*links))[..., 0]
    np.testing.assert_allclose(np.abs(added), 10 ** (-15 / 20) * np.eye(4), atol=1e-6)
