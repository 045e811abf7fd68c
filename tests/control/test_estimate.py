"""The estimators on links written down from a known truth, with no radio and no cluster."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from testbed import estimate_reciprocity
from testbed.config import parse_config
from testbed.control import setup
from testbed.control.decide import drift, reciprocity
from testbed.control.decide.linearity import explain_width
from testbed.control.decide.verdict import Commit
from testbed.control.estimate.coupling import unsteady
from testbed.control.estimate.front_end import leftover
from testbed.control.estimate.pairs import find_pairs
from testbed.control.estimate.reciprocity import solve
from testbed.control.sounding.plan import Planner
from testbed.control.values import ArrayModel, FrontEnd, Sounding, Survey, Traits, Uncertainty
from testbed.dsp.pilots import band_grid
from testbed.dsp.separate import RECEIVER, link_type

GRID = band_grid(0.2)


def configured(*channels):
    return parse_config({"board": [{"kind": "sim", "channels": size} for size in channels]})


class Links:
    """y[j, i] = rⱼ hᵢⱼ tᵢ + leakage + noise. Each board transmits in a slot, and all receive."""

    def __init__(self, *channels, seed=0, leakage=0.0):
        self.roster, self.rng = setup.roster(configured(*channels)), np.random.default_rng(seed)
        self.count = count = sum(channels)
        self.t, self.r = np.exp(0.1 * self.normal(2, count) + 7j * self.rng.random((2, count)))
        h = np.triu(0.2 * np.exp(7j * self.rng.random((count, count))), 1)
        self.h, self.c = h + h.T, self.t / self.r / (self.t / self.r)[0]
        same = self.roster.board[:, None] == self.roster.board
        self.leak = leakage * same * np.exp(7j * self.rng.random((count, count)))
        self.alpha, self.beta, self.carrier, self.lag = np.zeros((4, count), complex)
        self.clock = np.zeros(count, int)

    @property
    def model(self):
        survey = Survey(np.abs(self.h), self.clock, np.zeros(self.count))
        return ArrayModel(self.roster, survey, FrontEnd.ideal(self.count))

    def normal(self, *shape):
        return (self.rng.normal(size=shape) + 1j * self.rng.normal(size=shape)) / 2**0.5

    def sound(self, noise=1e-4, wander=0.0, turn=0):
        board, count = self.roster.board, self.count
        rx, tx = np.nonzero(~np.eye(count, dtype=bool))
        phases = wander * self.rng.normal(size=(2, count, count))
        links = np.zeros(len(rx), link_type(0.2))
        gain = self.r[rx] * (self.h + self.leak)[rx, tx] * (self.t * np.exp(1j * turn))[tx]
        gain *= np.exp(1j * (phases[0, 0, board[tx]] + phases[1, board[rx], board[tx]]))
        links["rx"], links["tx"], links["phased"], links["overlap"] = rx, tx, 1, 1
        links["gain"] = gain + noise * self.normal(len(rx))
        links["variance"] = links["mirror_variance"] = noise**2
        links["response"] = links["gain"][:, None]
        starts = self.rng.uniform(0, 8192, (count, count))
        links["delay"] = starts[board[rx], board[tx]] + self.lag.real[tx]
        links["mirror"][:, 0] = gain * self.alpha[tx] + gain.conj() * self.beta[rx]
        captures, row = np.unique(board[tx] * count + rx, return_inverse=True)
        receivers = np.zeros(len(captures), RECEIVER)
        receivers["antenna"], receivers["dc_variance"] = captures % count, noise**2
        np.add.at(receivers["dc"], row, gain * self.carrier[tx])
        slots = captures // count
        return Sounding(0.0, 8192, receivers, slots, links, row, board, FrontEnd.ideal(count))

    def pairs(self, soundings):
        return find_pairs(soundings, self.roster, np.zeros(self.count), 0.2)

    def solve(self, passes=4, prior=None, **options):
        soundings = [self.sound(**options) for _ in range(passes)]
        return solve(self.pairs(soundings), self.roster, self.clock, 0, 0.2, prior=prior)


@given(st.lists(st.sampled_from([1, 2, 4]), min_size=2, max_size=5), st.integers(0, 99))
def test_an_embedded_truth_comes_back(channels, seed):
    links = Links(*channels, seed=seed)
    found = links.solve(noise=1e-6)
    np.testing.assert_allclose(found.c, links.c, rtol=1e-4)
    assert (found.reciprocal, found.groups) == (True, [list(range(links.count))])


@pytest.mark.parametrize("seed", range(4))
def test_a_live_run_and_wls_solve_alike_and_drop_the_same_pairs(seed):
    links = Links(*7 * [1], seed=seed)
    steps = np.abs(np.subtract.outer(range(7), range(7)))
    links.h *= 0.3**steps * np.outer(*2 * [[1, 1, 1, 1, 1, 1, 0.02]])
    sounding, y = links.sound(noise=3e-4), np.full((7, 7), np.nan, complex)
    y[sounding.links["rx"], sounding.links["tx"]] = sounding.links["gain"]
    live = solve(links.pairs([sounding]), links.roster, links.clock, 0, 0.2).c
    assert live[6] == 0  # its links are too weak
    np.testing.assert_allclose(live[:6], links.c[:6], rtol=0.05)
    found = estimate_reciprocity(y, "wls", noise=3e-4**2)
    np.testing.assert_allclose(found, np.where(live == 0, np.nan, live), rtol=1e-5)


@pytest.mark.parametrize(
    ("effect", "options"), [("noise", {"noise": 2e-3}), ("wander", {"wander": 0.01})]
)
def test_the_scatter_is_the_true_error_and_names_its_cause(effect, options):
    pulls = []
    for seed in range(25):
        links = Links(1, 1, 1, 1, 1, seed=seed)
        found = links.solve(8, **options)
        pulls += list(abs(found.c / links.c - 1)[1:] ** 2 / found.uncertainty.scatter[1:])
        assert found.limiter[0] == effect
    assert 0.5 < np.mean(pulls) < 1.3


def test_leakage_is_a_bias_that_loops_measure_and_that_a_pair_must_assume():
    pulls = []
    for seed in range(25):
        links = Links(4, seed=seed, leakage=0.01)
        found = links.solve()
        assert found.uncertainty.scatter.max() < found.uncertainty.measured.max() / 100
        pulls += list(abs(found.c / links.c - 1)[1:] ** 2 / found.uncertainty.bias[1:])
    assert 0.5 < np.mean(pulls) < 2.5
    pair = Links(2).solve().uncertainty
    assert pair.measured[1] == 0
    assert 10 * np.log10(pair.bias[1]) == pytest.approx(-55 + 9 + 14 + 3, abs=1.5)


def test_links_between_boards_outweigh_those_that_leak():
    links = Links(2, 2, 2, leakage=0.02)
    np.testing.assert_allclose(links.solve().c, links.c, rtol=1e-3)


def test_delays_within_a_board_are_found_though_buffers_start_anywhere():
    links = Links(2, 2, 1)
    links.lag[:] = [0.3, -0.2, 0.1, 0.5, 0.4]
    found = links.solve()
    np.testing.assert_allclose(found.delays, [0.25, -0.25, -0.2, 0.2, 0], atol=1e-3)
    np.testing.assert_allclose(found.response[0], np.exp(-2j * np.pi * 0.25 * GRID), atol=1e-3)


def test_crossed_cables_are_told_from_separate_antennas():
    crossed, separate = Links(2, 2, 2, 1), Links(2, 2, 2, 1)
    crossed.h = crossed.h[:, [0, 1, 3, 2, 4, 5, 6]] + 1e-3
    separate.h = 0.2 * np.exp(7j * separate.rng.random((7, 7)))
    found = crossed.solve()
    assert (found.reciprocal, found.miswired) == (True, [2, 3])
    verdict = reciprocity.usable(separate.solve(), separate.model, configured(2, 2, 2, 1), Traits())
    assert verdict.finding.code == "not_reciprocal"


def test_a_board_that_turns_is_a_clock_of_its_own_and_wander_is_not():
    links = Links(1, 2, 1)
    turning = [links.sound(turn=0.4 * n * np.array([0, 1, 1, 0])) for n in range(3)]
    wandering = [links.sound(wander=0.02) for _ in range(3)]
    assert unsteady(links.pairs(turning), links.roster, links.clock)[0].tolist() == [0, 1, 1, 0]
    assert unsteady(links.pairs(wandering), links.roster, links.clock)[0].tolist() == [0] * 4


def test_multipath_that_varies_the_weak_links_moves_no_gain_but_a_step_does():
    links = Links(*8 * [1])
    steps = np.abs(np.subtract.outer(range(8), range(8)))
    still = links.h = links.h / np.maximum(steps, 1) ** 2
    shaken = []
    for _ in range(6):
        links.h = still + 0.007 * links.normal(8, 8)
        shaken.append(links.sound())
    assert not unsteady(links.pairs(shaken), links.roster, links.clock)[1]
    links.t[3] /= 2
    assert unsteady(links.pairs([*shaken, links.sound()]), links.roster, links.clock)[1]


def test_a_bias_that_a_board_nearly_shares_excludes_nobody_but_one_antennas_own_does():
    links = Links(4)
    solved, limit = links.solve(), 1e-3

    def verdict(*bias):
        uncertainty = Uncertainty(np.zeros(4), *2 * [limit * np.array(bias)])
        biased = replace(solved, magnitude=uncertainty, phase=Uncertainty(*np.zeros((3, 4))))
        return reciprocity.usable(biased, links.model, configured(4), Traits())

    assert isinstance(verdict(0, 1.2, 1.8, 2.2), Commit)
    assert list(verdict(0, 0.2, 0.3, 2.2).reasons) == [3]


def test_averaged_checks_show_a_drift_that_one_check_cannot_and_wander_shows_none():
    links = Links(1, 1, 1, 1)
    prior = links.solve(24, wander=0.006).scatter

    def checks(turn):
        found = [
            links.solve(1, prior, wander=0.006, turn=np.array([0, turn, 0, 0])) for _ in range(8)
        ]
        return [replace(each, c=each.c / links.c) for each in found]

    assert not drift.drifted(checks(0), np.zeros(4), -45, 4.5)
    assert not drift.drifted(checks(0.03)[:1], np.zeros(4), -45, 4.5)
    assert drift.drifted(checks(0.03), np.zeros(4), -45, 4.5)


@given(st.integers(0, 99))
def test_every_image_and_carrier_is_told_from_every_other(seed):
    links = Links(1, 2, 1, 1, seed=seed)
    links.alpha, links.beta, links.carrier = 0.01 * links.normal(3, 5)
    found = leftover([links.sound(noise=1e-6)], links.roster, np.zeros(5))
    np.testing.assert_allclose(found.tx_image[:, 0], links.alpha, atol=1e-4)
    np.testing.assert_allclose(found.rx_image[:, 0], links.beta, atol=1e-4)
    np.testing.assert_allclose(found.tx_carrier, links.carrier, atol=1e-4)


def test_a_noisy_pass_does_not_spoil_carriers_that_are_known():
    links = Links(1, 1, 1)
    true = links.carrier = 0.005 * links.normal(3)
    front = FrontEnd.ideal(3)
    for noise in (1e-6, 1e-6, 1e-3):
        links.carrier = true - front.tx_carrier
        sounding = links.sound(noise)
        sounding.receivers["dc"] += noise * links.normal(len(sounding.receivers))
        front = leftover([sounding], links.roster, np.zeros(3)).added_to(front)
    np.testing.assert_allclose(front.tx_carrier, true, atol=3e-5)


def test_an_error_in_the_receivers_dc_is_not_taken_for_a_carrier():
    links = Links(*6 * [1])
    links.carrier = 0.005 * links.normal(6)
    sounding = links.sound(noise=1e-6)
    sounding.receivers["dc"] += 1e-3 * links.normal(6)[sounding.receivers["antenna"]]
    sounding.receivers["noise"] = 1e-3
    found = leftover([sounding], links.roster, np.zeros(6))
    np.testing.assert_allclose(found.tx_carrier, links.carrier, atol=1e-4)


def test_two_antennas_that_cannot_receive_themselves_say_that_their_images_are_unsure():
    links = Links(1, 1)
    links.alpha, links.beta = 0.01 * links.normal(2, 2)
    found = leftover([links.sound()], links.roster, np.zeros(2))
    assert np.all(abs(found.tx_image[:, 0] - links.alpha) ** 2 < 6 * found.tx_image_variance[:, 0])


@given(
    st.lists(st.sampled_from([1, 2, 4]), min_size=2, max_size=40),
    st.booleans(),
    st.floats(0.05, 0.9),
)
def test_a_check_has_four_slots_in_which_all_transmit_and_none_overloads(
    channels, half_duplex, coupling
):
    config, count = configured(*channels), sum(channels)
    roster = replace(
        setup.roster(config), duplex=("board" if half_duplex else "full",) * len(channels)
    )
    apart = abs(np.arange(count)[:, None] - np.arange(count))
    gain = coupling * (apart > 0) / np.maximum(apart, 1) ** 1.3
    survey = Survey(gain, np.zeros(count, int), np.full(count, 2.5e-7), np.full(count, 0.5))
    planner = Planner(
        config, ArrayModel(roster, survey, FrontEnd.ideal(count)), np.random.default_rng(0)
    )
    levels = dict.fromkeys(range(count), 0.7)
    plans = [plan for kind in planner.check(levels, levels) for plan in kind]
    assert sum(len(plan.slots) for plan in plans) <= 4
    assert sorted(m for slot in plans[-1].slots for m in slot.tx_antennas) == list(range(count))
    for slot in plans[-1].slots:
        others = [m for m in slot.rx_antennas if planner.at_once or m not in slot.tx_antennas]
        assert (
            np.sqrt(gain[np.ix_(others, slot.tx_antennas)] ** 2 @ np.var(slot.x, axis=1)).max()
            < 0.33
        )
        assert not half_duplex or not set(roster.board[slot.rx_antennas]) & set(
            roster.board[slot.tx_antennas]
        )


@pytest.mark.parametrize("occupancy", [0.6, 0.8])
def test_the_stated_reach_of_a_predistorter_is_that_of_the_cubed_spectrum(occupancy):
    band = np.ones(int(2000 * occupancy))
    cubed = np.convolve(np.convolve(band, band), band)
    within = cubed[abs(np.arange(len(cubed)) - len(cubed) / 2) < 1000].sum() / cubed.sum()
    assert f"{within:.0%} of" in explain_width(occupancy)[0].message


def test_channels_with_no_neighbour_in_common_are_timed_through_a_chain_of_links():
    links = Links(2, 1, 1, 1)
    links.lag[:2] = [0.3, -0.2]
    soundings, board, line = [], links.roster.board, np.array([0, 4, 1, 2, 3])
    for _ in range(3):
        heard = links.sound(noise=1e-6)
        rx, tx, starts = heard.links["rx"], heard.links["tx"], links.rng.uniform(0, 8192, (2, 4))
        heard.links["delay"] = (
            starts[0, board[rx]] - starts[1, board[tx]] + links.lag.real[tx]
        ) % 8192
        heard.links["phased"] = abs(line[rx] - line[tx]) == 1
        soundings.append(replace(heard, tx_slot=np.zeros(5, int)))
    found = solve(links.pairs(soundings), links.roster, links.clock, 0, 0.2)
    assert found.untimed == []
    np.testing.assert_allclose(found.delays[:2], [0.25, -0.25], atol=1e-3)
