"""Normal equations and the memory-polynomial basis, against NumPy's solver and the formula."""

import numpy as np
import pytest

from testbed.dsp import gmp
from testbed.dsp.least_squares import NormalEquations


def noise(seed, *shape):
    return np.random.default_rng(seed).normal(size=(*shape, 2)) @ [1, 1j]


ROWS, Y = noise(0, 5, 600) * np.logspace(0, -4, 5)[:, None], noise(1, 600)
EQUATIONS = NormalEquations.of(ROWS[:, :250], Y[:250]) + NormalEquations.of(ROWS[:, 250:], Y[250:])


@pytest.mark.parametrize("ridge", [0, 0.3, np.arange(5.0)])
def test_the_solution_is_that_of_the_augmented_system(ridge):
    system = np.vstack([ROWS.T, np.diag(ridge**0.5 * np.linalg.norm(ROWS, axis=1))])
    wanted = np.linalg.lstsq(system, np.r_[Y, np.zeros(5)])[0]
    assert EQUATIONS.solve(ridge) == pytest.approx(wanted)
    assert EQUATIONS.residual(wanted) == pytest.approx(np.linalg.norm(Y - wanted @ ROWS) ** 2)


def test_nested_solutions_are_those_of_the_leading_terms():
    order = np.array([3, 0, 4])
    nested = EQUATIONS[order].nested(0)
    for k, residual in enumerate(EQUATIONS[order].residual(nested)):
        wanted, (least,), *_ = np.linalg.lstsq(ROWS[order[: k + 1]].T, Y)
        assert nested[:, k] == pytest.approx(np.pad(wanted, (0, 2 - k)))
        assert residual == pytest.approx(least)


def test_taking_a_fold_away_leaves_the_fit_to_the_other_samples():
    rest, kept = EQUATIONS - NormalEquations.folds(ROWS, Y)[1], np.r_[:64, 128:320, 384:576]
    assert rest.count == len(kept)
    assert rest.solve(0) == pytest.approx(np.linalg.lstsq(ROWS[:, kept].T, Y[kept])[0])


def test_columns_and_evaluation_follow_the_formula_and_a_fit_recovers_the_coefficients():
    v, n = 0.3 * noise(2, 3, 1006), np.arange(3, 1003)
    terms, a = gmp.terms_of([(0, 0, 0), (1, -2, 3), (-1, 0, 4, 3)]), np.array([1, 0.2j, -0.1])
    wanted = np.array(
        [
            v[:, n],
            v[:, n - 1] * abs(v[:, n + 2]) ** 3,
            v[:, n + 1] * abs(v[:, n]) ** 2 * v[:, n] * v[:, n - 3].conj(),
        ]
    )
    y, used = np.tensordot(a, wanted, 1), np.tile(n % 7 > 0, (3, 1))
    np.testing.assert_allclose(gmp.columns(terms, v), wanted)
    np.testing.assert_allclose(gmp.evaluate(terms, a, v), y)
    equations = gmp.equations(terms, v, np.where(used, y, 99), used)
    assert equations.solve(0) == pytest.approx(a)
    assert equations.count == used.sum()


def test_the_first_spline_envelopes_are_cosines():
    v = 0.4 * noise(3, 100)
    size = np.minimum(abs(v) / 0.8, 1)
    angle = np.arccos(2 * size**2 - 1)
    rows = gmp.columns(gmp.terms_of([(1, -1, 5)]), v, gmp.spline_envelopes(size, 6, [0.3]))
    assert rows[0] == pytest.approx(v[:-2] * np.cos(5 * angle[2:]))
