"""Which power a sweep names, for curves whose answer is known in closed form."""

import numpy as np
import pytest

from testbed.control.decide.power import Limits, Point, Sweep, judge
from testbed.control.flows.sweep import _curve
from testbed.report.sweep import cautions, conclusions, sweep_document, sweep_figure, table

LIMITS = Limits(45, 3.5)


def cubic(crossing, floor=0.0, overload=np.inf, hump=0.0):
    """Antenna 1's upper leakage reaches the limit at a peak of `crossing`."""

    def at(peak):
        own = (peak / crossing) ** 4 * np.array([[0.5, 0.5, 0.1], [0.5, 1, 0.1]])
        own += hump * (peak < 0.25)
        worst = own + floor / peak**2
        is_bound, level = worst > 1.26 * own, 20 * np.log10(peak)
        powers, errors = np.full(2, level), np.where(is_bound, worst, own) * LIMITS.ratios
        if peak > overload:
            powers[0] = errors[0] = worst[0] = np.nan
        causes = {0: "it overloads"} if peak > overload else {}
        return Point(peak, level, powers, errors, is_bound, worst, causes)

    return _curve(at, at(0.2), 1.0)


def sweep(uncorrected, corrected, drift_db=0.0):
    curves = {"uncorrected": uncorrected, "corrected": corrected}
    return Sweep([0, 1], LIMITS, curves, -14.0, drift_db, {})


@pytest.mark.parametrize("crossing", [0.03, 0.19, 0.5, 0.97])
def test_the_crossing_is_found_from_below(crossing):
    verdict = judge(cubic(crossing))
    assert -0.13 < verdict.best.output_db - 20 * np.log10(crossing) <= 0
    assert (verdict.limit, verdict.row, verdict.column) == ("figure", 1, 1)


@pytest.mark.parametrize(
    ("points", "limit", "named"),
    [
        (cubic(2), "range", True),
        (cubic(0.9, overload=0.5), "unmeasured", True),
        (cubic(0.7, floor=0.13), "floor", True),
        (cubic(0.7, floor=0.4), "floor", False),
        (cubic(0.001), "figure", False),
    ],
)
def test_a_limit_that_was_not_found_is_not_claimed(points, limit, named):
    verdict, both = judge(points), sweep(cubic(0.3), points)
    assert (verdict.limit, verdict.best is not None) == (limit, named)
    said = " ".join(conclusions(both))
    assert ("gain from correction is at least" in said) == named
    assert ("no level was shown" in said) != named
    assert ("is at most" in " ".join(conclusions(sweep(points, cubic(0.3))))) == named
    assert (sweep_document(both)["gain_db"] is not None) == named
    assert sum("highest" in row[-1] for row in table(both) if row) == 1 + named
    assert len(sweep_figure("", both, []).axes) == 2


def test_a_moving_scale_and_a_lower_level_that_fails_get_warnings():
    assert not list(cautions(sweep(cubic(0.3), cubic(0.6))))
    moved, lower = cautions(sweep(cubic(0.3), cubic(0.6, hump=2), drift_db=-0.5))
    assert "-0.50 dB" in moved
    assert "with correction, the limits are missed at a lower input too: -14.0" in lower
