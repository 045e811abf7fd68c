"""The receivers' own spurs, and the response to a steady signal, against closed forms."""

import numpy as np
import pytest

from testbed.base.errors import InputError
from testbed.dsp.covariance import own_spurs, steady_response
from tests.dsp.arrivals import SPUR, Bench, Source, line

SPURS = [0, SPUR]


def errors(look, bench, source):
    """log(response / truth), without the factor that is common to the antennas."""
    ratio = look.response / bench.response(source)
    logs = np.log(ratio / ratio[0])
    return logs - logs.mean()


@pytest.mark.parametrize("source", [Source(0), Source(0, dbfs=-55), Source(0, width=0.3, dbfs=-40)])
def test_only_lines_that_do_not_fall_with_the_gain_are_spurs(source):
    bench = Bench(line(4), bursts=0.5)
    normal, reduced = (bench.captures(source, count=3, gain_db=gain) for gain in (0, -8))
    found = own_spurs(normal, reduced, 8)
    assert found[found != 0] == pytest.approx([SPUR], abs=0.02 / bench.samples)
    assert 0 in found or source.width


def test_the_noise_of_bursts_on_one_antenna_is_no_spur():
    rng = np.random.default_rng(0)
    for _ in range(4):
        y = rng.standard_normal((3, 2, 2 * 16384)).view(complex)
        y[:2, 0] *= 30
        assert not len(own_spurs(y, y, 8))


@pytest.mark.parametrize(
    "source",
    [
        Source(10),
        Source(10, frequency=SPUR + 0.002),
        Source(10, frequency=0, dbfs=-20),
        Source(10, frequency=SPUR, width=0.3),
        Source(10, frequency=0, width=1),
    ],
)
def test_the_response_is_the_sources_despite_a_spur_and_bursts(source):
    bench = Bench(line(4), bursts=1)
    look = steady_response(bench.captures(source), [SPUR], 0)
    assert np.degrees(np.abs(errors(look, bench, source))).max() < 0.7
    truth = source.dbfs + 10 * np.log10(np.mean(np.abs(bench.gain) ** 2))
    assert look.level_dbfs == pytest.approx(truth, abs=0.5)
    assert (look.centre, look.width) == pytest.approx((source.frequency, source.width), abs=0.03)
    assert look.next_db > 25


@pytest.mark.parametrize(
    ("source", "faults"),
    [
        (Source(0, dbfs=-75), {}),
        (Source(0), {"wander_deg": 1}),
        (Source(0, frequency=0.3), {"timing": 0.03}),
    ],
)
def test_the_variance_is_that_of_the_errors(source, faults):
    ratios = []
    for seed in range(25):
        bench = Bench(line(4), seed, **faults)
        look = steady_response(bench.captures(source), SPURS, faults.get("timing", 0))
        ratios.append(errors(look, bench, source).imag ** 2 / (look.variance / 2 * 3 / 4))
    assert 0.6 < np.sqrt(np.mean(ratios)) < 1.25


def test_noise_spurs_and_bursts_are_no_signal():
    for seed in range(10):
        bench = Bench(line(2 + seed % 3), seed, bursts=0.7)
        assert not steady_response(bench.captures(), SPURS, 0).found
    assert steady_response(bench.captures(), [0], 0).centre == pytest.approx(SPUR, abs=1e-3)


@pytest.mark.parametrize("faint", [Source(0, dbfs=-85), Source(0, dbfs=-70, frequency=0.5)])
def test_a_line_too_faint_for_the_search_for_spurs_or_at_the_band_edge_is_no_signal(faint):
    assert not steady_response(Bench(line(4), samples=32768).captures(faint), SPURS, 0).found


def test_a_source_that_is_mostly_off_is_not_steady():
    bench = Bench(line(4))
    look = steady_response(bench.captures(Source(0), count=2) + bench.captures(count=2), SPURS, 0)
    assert not look.found


def test_a_tone_at_the_carrier_is_left_out_if_the_receivers_may_have_made_it():
    bench = Bench(line(4))
    captures = bench.captures(Source(0, frequency=0))
    assert steady_response(captures, [SPUR], 0).found
    assert not steady_response(captures, SPURS, 0).found
    assert not steady_response(bench.captures(Source(0, frequency=0, dbfs=-55)), [SPUR], 0).found


@pytest.mark.parametrize(("frequency", "in_band"), [(0.1, 10), (-0.3, np.inf)])
def test_a_second_signal_is_measured(frequency, in_band):
    bench = Bench(line(4))
    second = Source(30, dbfs=-40, width=0.1, frequency=frequency)  # in a null of the first's beam
    look = steady_response(bench.captures(Source(0, width=0.1), second), SPURS, 0)
    assert (look.next_db, look.next_in_band_db) == pytest.approx((10, in_band), abs=1)


def test_unsteady_phases_clipping_and_silent_rows_are_told():
    captures = Bench(line(8), wander_deg=8).captures(Source(0), count=8)
    for y in captures:
        y[1] = 0
        y[2] = np.clip(50 * y[2].view(np.float32), -1, 1).view(np.complex64)
    look = steady_response(captures, SPURS, 0)
    assert look.scatter_deg == pytest.approx(8, rel=0.35)
    assert np.flatnonzero(look.clipped > 0.1).tolist() == [2]
    assert (look.response[1], look.variance[1]) == (0, np.inf)


@pytest.mark.parametrize(
    "captures", [[], [np.ones(4096)], [np.ones((2, 100))], [np.full((2, 4096), np.nan)]]
)
def test_bad_captures_are_refused(captures):
    with pytest.raises(InputError, match="capture"):
        steady_response(captures, [], 0)
