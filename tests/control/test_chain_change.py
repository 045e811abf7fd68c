"""The rank-one fit of new links to old, against gains that the test chose."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from testbed.control.estimate.chain_change import ROW, chain_change, mean_links
from testbed.control.thresholds import MOVED_MISFIT


def gains(rng, *shape):
    return np.exp(rng.normal(0, 0.3, shape) + 2j * np.pi * rng.random(shape))


def coupling(rng, count):
    """A line whose links are not reciprocal, as with separate antennas."""
    apart = np.abs(np.subtract.outer(*[np.arange(count)] * 2))
    return 0.1 * gains(rng, count, count) / np.maximum(apart, 1) ** 1.3


def rows(rng, h, r, t, noise=1e-4, passes=3, own=True):
    rx, tx = np.nonzero(np.ones(h.shape) - (not own) * np.eye(len(h)))
    table = np.zeros((passes, len(rx)), ROW)
    table["rx"], table["tx"], table["sweep"] = rx, tx, np.arange(passes)[:, None]
    error = noise * rng.standard_normal((passes, 2 * len(rx))).view(complex) / 2**0.5
    table["gain"] = r[rx] * h[rx, tx] * t[tx] + error
    table["variance"] = noise**2 / np.abs(table["gain"]) ** 2
    return table.ravel()


def errors(change, true):
    ratio = change.rx / true
    logs = np.log(ratio / ratio[0])
    return logs - logs.mean()


@settings(max_examples=25, deadline=None)
@given(st.integers(2, 12), st.integers(0, 2**32))
def test_any_new_gains_are_found_without_reciprocity(count, seed):
    rng = np.random.default_rng(seed)
    h, (r, t, new_r, new_t) = coupling(rng, count), gains(rng, 4, count)
    old = mean_links(rows(rng, h, r, t))
    change = chain_change(old, rows(rng, h, new_r, new_t), np.zeros((count, count)))
    assert np.abs(errors(change, new_r / r)).max() < 0.01
    assert set(change.part) == {0}
    assert change.misfit.max() < MOVED_MISFIT / 30


def test_the_variance_covers_echoes_that_no_repeat_shows():
    rng, squares, variances = np.random.default_rng(0), [], []
    for _ in range(60):
        h, (r, t, new_r, new_t) = coupling(rng, 5), gains(rng, 4, 5)
        old, echoes = mean_links(rows(rng, h, r, t)), 2e-3 * gains(rng, 5, 5)
        change = chain_change(old, rows(rng, h + echoes, new_r, new_t), np.zeros((5, 5)))
        squares.append(np.abs(errors(change, new_r / r)) ** 2)
        variances.append(change.variance)
    assert np.mean(squares) / np.mean(variances) == pytest.approx(1, abs=0.35)


def test_two_antennas_are_tied_only_by_their_own_echoes():
    rng = np.random.default_rng(1)
    h, (r, t, new_r, new_t) = coupling(rng, 2), gains(rng, 4, 2)
    old = mean_links(rows(rng, h, r, t, own=False))
    change = chain_change(old, rows(rng, h, new_r, new_t, own=False), np.zeros((2, 2)))
    assert sorted(change.part) == [0, 1]
    assert not chain_change(old, old[:0].astype(ROW), np.zeros((2, 2))).rx.any()


def test_links_that_turn_by_their_direction_are_a_move():
    rng = np.random.default_rng(2)
    h, (r, t, new_r, new_t) = coupling(rng, 8), gains(rng, 4, 8)
    old, moved = mean_links(rows(rng, h, r, t)), h.copy()
    turn = np.exp(2j * np.pi * 0.05 * np.sign(np.arange(8) - 3))
    moved[3], moved[:, 3] = h[3] * turn, h[:, 3] * turn
    change = chain_change(old, rows(rng, moved, new_r, new_t), np.zeros((8, 8)))
    assert change.misfit[3] > 3 * MOVED_MISFIT > 3 * change.misfit[[0, 6, 7]].max()
