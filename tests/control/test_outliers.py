"""Gross errors among many links, and margins that allow for how many there are."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from testbed.control.confidence import among, bound_sigmas
from testbed.control.estimate.coupling import unsteady
from testbed.control.estimate.outliers import without_outliers
from testbed.control.estimate.reciprocity import pool, solve
from testbed.control.thresholds import BOUND_RISK
from tests.control.test_estimate import Links


def solved(links, pairs):
    return solve(pairs, links.roster, links.clock, 0, 0.2)


@given(st.integers(0, 99))
def test_a_few_links_that_are_half_a_turn_off_change_nothing(seed):
    links = Links(*8 * [1], seed=seed)
    pairs = links.pairs([links.sound() for _ in range(4)])
    spoilt = links.rng.choice(28, 3, replace=False) + 28 * np.arange(3)
    pairs = replace(pairs, ratio=pairs.ratio + 1j * np.pi * np.isin(range(len(pairs)), spoilt))
    kept = without_outliers(pairs, links.clock)
    assert len(kept) == len(pairs) - 3
    found = solved(links, kept)
    np.testing.assert_allclose(found.c, links.c, rtol=1e-3)
    assert (found.miswired, len(found.odd)) == ([], 0)
    assert unsteady(kept, links.roster, links.clock)[0].tolist() == [0] * 8


def test_a_phase_jump_and_crossed_cables_are_no_outliers():
    links = Links(2, 2, 2, 1)
    jump = np.array([0, 0, 2, 2, 0, 0, 0])
    jumped = links.pairs([links.sound(turn=jump * (n == 3)) for n in range(4)])
    links.h = links.h[:, [0, 1, 3, 2, 4, 5, 6]] + 1e-2
    for pairs in (jumped, links.pairs([links.sound() for _ in range(4)])):
        assert len(without_outliers(pairs, links.clock)) == len(pairs)


def test_a_delay_that_is_a_period_off_does_not_reach_the_equalisers():
    links = Links(2, 2, 1)
    links.lag[:] = [0.3, -0.2, 0.1, 0.5, 0.4]
    soundings = [links.sound() for _ in range(4)]
    soundings[1].links["delay"][
        (soundings[1].links["rx"] == 4) & (soundings[1].links["tx"] == 0)
    ] += 128
    found = solved(links, links.pairs(soundings))
    np.testing.assert_allclose(found.delays, [0.25, -0.25, -0.2, 0.2, 0], atol=1e-3)


@pytest.mark.parametrize("tests", [4, 100, 5000])
def test_false_alarms_are_as_rare_at_any_size(tests):
    assert tests * stats.norm.sf(among(4.5, tests)) == pytest.approx(
        4 * stats.norm.sf(4.5), rel=1e-3
    )
    assert 2 * tests * stats.t.sf(bound_sigmas(tests, 30), 30) == pytest.approx(BOUND_RISK)


def test_pooling_two_measurements_halves_the_error_and_says_so():
    alone, pooled, stated = [], [], []
    for seed in range(150):
        links = Links(1, 1, 1, 1, seed=seed)
        first, second = (links.solve(8, wander=0.01) for _ in range(2))
        step, _ = pool(first, replace(second, c=second.c / first.c))
        alone += list(abs(first.c / links.c - 1) ** 2)
        pooled += list(abs(first.c * step.c / links.c - 1) ** 2)
        stated += list(step.uncertainty.scatter)
    assert np.mean(pooled) / np.mean(alone) == pytest.approx(0.5, abs=0.15)
    assert 0.6 < np.mean(pooled) / np.mean(stated) < 1.3
