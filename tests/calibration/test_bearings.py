"""Bearings of plane waves whose directions are known."""

from dataclasses import replace
from itertools import product

import numpy as np
import pytest

from testbed.base.errors import InputError, NoSignalError, TestbedError
from testbed.calibration.bearings import find_bearings
from tests.dsp.arrivals import RATE, Bench, Source, circle, grid, line

CUBE = np.array(list(product((0, 0.4), repeat=3)))


def look(places, *sources, asked=None, band_hz=None, seed=0, boresight=(), **faults):
    bench = Bench(places, seed, **faults)
    captures, taken = bench.captures(*sources, count=2), bench.boresight(*boresight)
    asked = len(sources) if asked is None else asked
    return find_bearings(captures, taken, asked, RATE, faults.get("timing", 0), band_hz)


@pytest.mark.parametrize("azimuth", [20, -35])
@pytest.mark.parametrize("places", [line(2), line(4), grid(4, 2), grid(64, 8), line(256)], ids=len)
def test_one_source_within_a_degree(places, azimuth):
    found = look(places, Source(azimuth), bursts=1, samples=2048)
    assert found.azimuth_deg == pytest.approx([azimuth], abs=1)
    assert found.spectrum_azimuth_deg[found.spectrum_db.argmax()] == pytest.approx(azimuth, abs=1.5)
    assert found.level_dbfs == pytest.approx([-30], abs=2)
    assert np.isnan(found.elevation_deg[0]) == (np.ptp(places[:, 1]) == 0)
    assert not found.remarks


@pytest.mark.parametrize(
    "pair",
    [
        (Source(10), Source(20, frequency=0.13)),
        (Source(10), Source(20, frequency=0.13, dbfs=-50)),
        (Source(10, width=0.2), Source(20, width=0.2)),
        *((Source(10), Source(20, phase=phase)) for phase in np.arange(6) * np.pi / 3),
    ],
)
def test_eight_antennas_resolve_ten_degrees_with_a_degree_of_error_that_is_not_admitted(pair):
    found = look(line(8), *pair, boresight=(1, 0.2))
    assert found.azimuth_deg == pytest.approx([10, 20], abs=1)
    assert np.diff(found.level_dbfs) == pytest.approx(pair[1].dbfs - pair[0].dbfs, abs=1.5)
    left, between, right = np.interp([10, 15, 20], found.spectrum_azimuth_deg, found.spectrum_db)
    assert between < min(left, right) - 3
    assert not found.remarks


@pytest.mark.parametrize("phase", [0, 1.7, 3, 4.5])
def test_four_antennas_part_two_coherent_sources(phase):
    found = look(line(4), Source(-10), Source(30, phase=phase), seed=1)
    assert found.azimuth_deg == pytest.approx([-10, 30], abs=0.5)


def test_three_coherent_sources():
    found = look(line(8), Source(-20), Source(10, phase=1), Source(25, phase=2))
    assert found.azimuth_deg == pytest.approx([-20, 10, 25], abs=0.5)


def test_one_source_fewer_than_antennas():
    azimuths = [-60, -35, -15, 0, 17, 33, 55]
    found = look(line(8), *(Source(each, frequency=each / 200 + 0.01) for each in azimuths))
    assert found.azimuth_deg == pytest.approx(azimuths, abs=0.5)


@pytest.mark.parametrize(
    ("places", "azimuth", "elevation"),
    [(grid(4, 2), -35, 40), (circle(5), 140, 30), (circle(3, 0.25), -100, 40), (CUBE, -120, -30)],
)
def test_elevation_and_the_back_are_searched_where_the_geometry_tells(places, azimuth, elevation):
    found = look(places, Source(azimuth, elevation))
    assert [*found.azimuth_deg, *found.elevation_deg] == pytest.approx([azimuth, elevation], abs=1)
    assert found.spectrum_azimuth_deg[found.spectrum_db.argmax()] == pytest.approx(azimuth, abs=1.5)


def test_a_line_looks_to_the_side_where_its_boresight_was_taken():
    found = look(line(4)[:, ::-1], Source(-60), boresight=(0.3, None, -90))
    assert found.azimuth_deg == pytest.approx([-60], abs=0.5)
    assert found.spectrum_azimuth_deg[[0, -1]] == pytest.approx([-180, 0])


@pytest.mark.parametrize(
    ("places", "sources", "faults"),
    [
        (line(4), [Source(20)], {}),
        (line(4), [Source(20, dbfs=-78)], {}),
        (line(4), [Source(20, frequency=0.3)], {"timing": 0.03}),
        (line(4, 0.4), [Source(88)], {}),
        (grid(4, 2), [Source(-35, 20, width=0.3)], {"wander_deg": 1}),
        (line(8), [Source(10), Source(20, phase=1)], {"boresight": (1,)}),
        (line(8), [Source(10), Source(20, frequency=0.2)], {"boresight": (1, 0.2)}),
    ],
)
def test_the_error_bars_are_as_large_as_the_errors(places, sources, faults):
    looks = [look(places, *sources, seed=seed, samples=2048, **faults) for seed in range(30)]
    truth = [each.azimuth for each in sources]
    ratios = [(found.azimuth_deg - truth) / found.error_deg for found in looks]
    assert 0.4 < np.sqrt(np.mean(np.square(ratios))) < 1.2


def test_a_band_picks_a_weak_signal_beside_a_strong_one():
    sources = Source(-20, dbfs=-20), Source(35, dbfs=-60, frequency=-0.2)
    found = look(line(4), *sources, asked=1, band_hz=(-0.25e6, -0.15e6))
    assert found.azimuth_deg == pytest.approx([35], abs=0.5)
    with pytest.raises(NoSignalError, match="from -150000 to -50000 Hz"):  # It holds an image.
        look(line(4), *sources, asked=1, band_hz=(-0.15e6, -0.05e6))


@pytest.mark.parametrize("other", [Source(25, dbfs=-36, frequency=0.2), Source(25, dbfs=-36)])
def test_another_signal_or_an_echo_is_named_and_biases_nothing(other):
    found = look(line(8), Source(10), other, asked=1)
    assert found.azimuth_deg == pytest.approx([10], abs=0.3)
    (remark,) = found.remarks
    assert float(remark.split("left out: ")[1].rstrip("°.")) == pytest.approx(25, abs=0.5)


def test_a_grating_lobe_is_named():
    found = look(line(4, 1), Source(20))
    other = np.degrees(np.arcsin(np.sin(np.radians(20)) - 1))
    assert found.azimuth_deg == pytest.approx([20], abs=0.3)
    (remark,) = found.remarks
    assert float(remark.split("well be at ")[1].split("°")[0]) == pytest.approx(other, abs=0.3)


def test_a_stale_boresight_widens_the_error_bar_and_is_remarked():
    found = look(line(8), Source(20), boresight=(15, 0.3))
    assert abs(found.azimuth_deg[0] - 20) < 3 * found.error_deg[0]
    assert "stale boresight" in found.remarks[-1]


@pytest.mark.parametrize("seed", range(6))
def test_a_small_grid_cannot_part_two_sources_at_one_elevation(seed):
    sources = Source(-20), Source(30, frequency=0.2, dbfs=-36)
    with pytest.raises(NoSignalError, match="cannot part"):
        look(grid(4, 2), *sources, seed=seed)
    found = look(grid(4, 2), *sources, seed=seed, asked=1)
    assert abs(found.azimuth_deg[0] + 20) < 2 * found.error_deg[0]
    assert "too many for this array" in found.remarks[-1]


def test_a_source_overhead_has_no_azimuth():
    assert "cannot fix the azimuth" in look(circle(5), Source(20, 90)).remarks[-1]


def test_clipping_is_remarked():
    assert "clip" in look(line(4), Source(20, dbfs=0)).remarks[-1]


def test_no_bearing_is_made_up():
    for seed in range(8):
        with pytest.raises(NoSignalError, match=r"no steady signal.*43\.7 kHz"):
            look(line(4), asked=1, seed=seed, bursts=0.7)
        with pytest.raises(NoSignalError, match="only 1 can be told apart"):
            look(line(4 + seed), Source(20, width=0.1 * seed), asked=2, seed=seed, timing=0.05)


def test_a_spur_that_the_boresight_missed_gives_no_bearing():
    bench = Bench(line(8))
    blind = replace(bench.boresight(), spurs_hz=np.zeros(0))
    with pytest.raises(NoSignalError, match=r"\+43\.7 kHz .* spur"):
        find_bearings(bench.captures(), blind, 1, RATE, 0)


def test_antennas_without_samples_or_a_boresight_are_left_out():
    bench = Bench(line(5))
    captures, taken = bench.captures(Source(20)), bench.boresight()
    taken.response[0], captures[1][3] = 0, 0
    assert find_bearings(captures, taken, 1, RATE, 0).azimuth_deg == pytest.approx([20], abs=0.5)
    with pytest.raises(TestbedError, match=r"takes 4 antennas .* only 3"):
        find_bearings(captures, taken, 3, RATE, 0)


@pytest.mark.parametrize(
    ("places", "why"), [(grid(4, 1), "one above the other"), (grid(4, 2, 2000), "too wide")]
)
def test_hopeless_geometries_are_refused(places, why):
    with pytest.raises(TestbedError, match=why):
        look(places, Source(20))


@pytest.mark.parametrize(
    "bad",
    [{"asked": each} for each in (0, 4, 1.0, True)]
    + [
        {"band_hz": each}
        for each in (5, (1,), (2, 1), (0, 6e5), (0, np.nan), "ab", [[1, 2], [3, 4]])
    ],
)
def test_bad_requests_are_refused(bad):
    with pytest.raises(InputError):
        look(line(4), Source(20), **bad)
