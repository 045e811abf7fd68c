"""Margins in standard errors that allow for how many quantities are tested at once.

Each of n tests gets 1 / n of the chance of a false alarm: the Bonferroni correction, as in Dunn,
"Multiple comparisons among means" (1961).
"""

from scipy import special

from testbed.control.thresholds import BOUND_RISK

_FEW = 4  # tests; the thresholds are stated for a desk's worth of antennas


def among(sigmas: float, tests: int) -> float:
    """The threshold that any of `tests` normal variables passes as seldom as a few do `sigmas`."""
    return float(-special.ndtri(special.ndtr(-sigmas) * _FEW / max(tests, _FEW)))


def bound_sigmas(antennas: int, freedom: float) -> float:
    """Standard errors within which all of the antennas lie, but for a chance of `BOUND_RISK`.

    This is a quantile of Student's t, for errors that were estimated from `freedom` repeats.
    """
    return float(-special.stdtrit(max(freedom, 4), BOUND_RISK / 2 / max(antennas, 1)))
