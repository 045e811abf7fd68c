"""Margins in standard errors that allow for how many quantities are tested at once.

Each of n tests gets 1 / n of the chance of a false alarm: the Bonferroni correction, as in Dunn,
"Multiple comparisons among means" (1961).
"""

from scipy import special

from testbed.control.thresholds import BOUND_RISK

_FEW = 4  # tests; the thresholds are stated for a desk's worth of antennas


def among(sigmas: float, tests: int, freedom: float = 1e9) -> float:
    """The threshold that any of `tests` passes as seldom as any of a few passes `sigmas`.

    `freedom` is the number of repeats from which their standard errors were estimated.
    """
    return _student(special.ndtr(-sigmas) * _FEW / max(tests, _FEW), freedom)


def bound_sigmas(antennas: int, freedom: float) -> float:
    """Standard errors within which all of the antennas lie, but for a chance of `BOUND_RISK`.

    This is a quantile of Student's t, for errors that were estimated from `freedom` repeats.
    """
    return _student(BOUND_RISK / 2 / max(antennas, 1), freedom)


def most_variance(freedom: float) -> float:
    """How many times its estimate a variance may be, but for a chance of `BOUND_RISK`."""
    return float(max(freedom, 1) / special.chdtri(max(freedom, 1), 1 - BOUND_RISK))


def _student(tail: float, freedom: float) -> float:
    return float(-special.stdtrit(max(freedom, 4), tail))
