"""Images that vary across the band: their fit, and whole calibrations against the truth."""

from dataclasses import replace

import numpy as np
import pytest

from scripts.benchmarks.rig import rig
from testbed.config.procedure import Limits
from testbed.control.decide.linearity import beyond_limits
from testbed.control.estimate import figures
from testbed.control.estimate.front_end import leftover
from testbed.control.report import AntennaReport
from testbed.control.report.document import Measured
from testbed.control.values import FrontEnd
from testbed.dsp.image import image_basis, to_terms
from testbed.dsp.pilots import band_grid
from testbed.dsp.wideband import filter_response
from testbed.sim.truth import Truth
from tests.control.test_estimate import Links

GRID, EDGES = band_grid(0.2), np.linspace(-0.1, 0.1, 41)
UNEQUAL = {"bench": "ordinary", "iq_corner_mismatch": 0.04}


def level_db(values):
    return 20 * np.log10(np.abs(values).max(axis=-1))


def echoing(links, alpha, beta, noise=1e-6):
    """A pass in which every link has a strong echo. `alpha` and `beta` give (M, F) at any f."""
    sounding = links.sound(noise)
    rows = sounding.links
    echo, lag = 0.4 * links.normal(len(rows), 1), links.rng.uniform(1, 3, (len(rows), 1))

    def a(f):
        return rows["gain"][:, None] * (1 + echo * np.exp(-2j * np.pi * lag * f))

    mirror = a(GRID) * alpha(GRID)[rows["tx"]] + a(-GRID).conj() * beta(GRID)[rows["rx"]]
    rows["mirror"] = mirror @ to_terms(0.2) + noise * links.normal(len(rows), 6)
    rows["response"] = a(GRID)
    return sounding


def polynomials(coefficients):
    return lambda f: np.polynomial.polynomial.polyval(f / 0.1, coefficients.T)


@pytest.mark.parametrize("sizes", [[1e-2, 5e-3], [1e-2, 0, 3e-3], [1e-2, 5e-3, 1e-3, 1e-3]])
def test_images_of_any_smooth_shape_are_read_under_the_links_echoes(sizes):
    links = Links(1, 2, 1, 1)
    alpha, beta = (polynomials(sizes * links.normal(5, len(sizes))) for _ in range(2))
    found = leftover([echoing(links, alpha, beta)], links.roster, np.zeros(5), likeliest=False)
    front = found.added_to(FrontEnd.ideal(5))
    tx = front.tx_image[:, None] + filter_response(front.tx_image_filter, EDGES)
    rx = front.rx_image[:, None] + filter_response(front.rx_image_filter, EDGES)
    assert max(*level_db(tx - alpha(EDGES)), *level_db(rx - beta(EDGES))) < -62


def test_a_large_array_takes_the_terms_in_turn_and_still_finds_them():
    links = Links(*[2] * 33)
    alpha, beta = (polynomials([1e-2, 5e-3] * links.normal(66, 2)) for _ in range(2))
    found = leftover([echoing(links, alpha, beta)], links.roster, np.zeros(66), carriers=False)
    assert level_db(found.tx_image @ image_basis(EDGES, 0.2).T - alpha(EDGES)).max() < -52


def test_a_slope_that_noise_hides_gets_no_filter_but_is_within_the_bound():
    for seed in range(10):
        links = Links(1, 1, 1, 1, seed=seed)
        alpha, beta = (polynomials([0, 1e-3] * links.normal(4, 2)) for _ in range(2))
        found = leftover([echoing(links, alpha, beta, 4e-4)], links.roster, np.zeros(4))
        assert not found.added_to(FrontEnd.ideal(4)).tx_image_filter.any()
        for m, true in enumerate(abs(alpha(EDGES)).max(axis=1)):
            assert (
                true**2 < figures.worst_image(found.tx_image[m], found.tx_image_variance[m]).bound
            )


def test_a_filter_goes_when_its_image_turns_out_to_be_flat():
    links, slope = Links(1, 1, 1, 1), np.array([[0, 5e-3j]] * 4)
    flat = polynomials(0 * slope)
    first = echoing(links, polynomials(slope), flat)
    front = leftover([first], links.roster, np.zeros(4)).added_to(first.front)
    assert (front.tx_image_filter.any(), front.rx_image_filter.any()) == (True, False)
    second = replace(echoing(links, polynomials(-slope), flat), front=front)
    assert not leftover([second], links.roster, np.zeros(4)).added_to(front).tx_image_filter.any()


def test_a_vague_image_at_the_bands_edge_does_not_excuse_distortion():
    def bound(db):
        return Measured(db=db, at_floor=True)

    row = AntennaReport(
        antenna=0, nmse_after=bound(-38), aclr_after=bound(60), image_after=bound(-39)
    )
    limits = Limits(max_nmse_db=-40)
    row.mean_image_after = bound(-45)
    assert "NMSE" in beyond_limits(row, limits, bounds=True)
    row.mean_image_after = bound(-40)
    assert not beyond_limits(row, limits, bounds=True)


@pytest.mark.parametrize(
    ("channels", "sim", "occupancy", "left_db"),
    [
        ((1, 1, 1, 1), {}, 0.6, -58),
        ((1, 1), {"shared_reference": False}, 0.6, -58),
        ((1, 1), {"half_duplex": True, "seed": 2}, 0.2, -52),
    ],
)
def test_images_are_corrected_across_the_band_and_the_worst_is_reported(
    channels, sim, occupancy, left_db
):
    with rig(*channels, sim=UNEQUAL | sim, pilot={"occupancy": occupancy, "length": 1024}) as bench:
        report = bench.session.calibrate()
        truth, made, band = Truth(bench.air), bench.session.active, EDGES * occupancy / 0.2
        after = truth.judge(made).image_dbc
        before = truth.judge(replace(made, tx_image=None, tx_image_filter=np.zeros(0))).image_dbc
        received = truth.receive_images(band)
    left = received - made.rx_image[:, None] - filter_response(made.rx_image_filter, band)
    assert max(*after, *level_db(left)) < left_db
    for row, *true in zip(report.antennas, after, before, level_db(received), strict=True):
        assert true[0] < row.image_after.db
        for figure, true_db in zip((row.image_before, row.rx_image), true[1:], strict=True):
            assert true_db - 1 < figure.db < true_db + (8 if figure.at_floor else 1)


def test_flat_images_get_no_filter_and_a_slope_that_appears_later_is_reported():
    with rig(1, 1, 2, sim={"bench": "ordinary"}, pilot={"length": 1024}) as bench:
        report = bench.session.calibrate()
        made = bench.session.active
        assert made.tx_image_filter.shape == made.rx_image_filter.shape == (4, 1)
        assert report.worst_image.db < -56
        bench.air.chains.tx.branches = np.outer([0.816, 0.784], np.ones(4)).astype("f4")
        checked, truth = bench.session.check()[0], bench.judge()
    assert -50 < truth.worst_image_dbc < checked.worst_image.db < truth.worst_image_dbc + 8
