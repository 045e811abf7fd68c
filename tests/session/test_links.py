"""`array.links()` against the simulator's truth, and its files against outside readers."""

import numpy as np
import pytest
import skrf

import testbed
from scripts.benchmarks.steps import error_db
from tests.session.arrays import opened, true_links


def test_the_links_of_an_uncalibrated_array_give_its_coefficients_and_commit_takes_them(tmp_path):
    with opened(tmp_path, 1, 1, 2, 4, bench="ordinary") as array:
        links = array.links()
        assert (array.calibration, array.report, array.simulation.unmuted()) == (None, None, [])
        c = testbed.estimate_reciprocity(links.gain)
        assert error_db(c, array.simulation) <= -35
        committed = array.commit(array.calibrate().with_reciprocity(c))
        assert array.simulation.judge(committed).worst_reciprocity_error_db <= -35
    board = np.array([0, 1, 2, 2, 3, 3, 3, 3])
    assert np.isnan(links.gain[board[:, None] == board]).all()
    assert np.isfinite(links.raw_gain[2, 3])
    assert links.coherent_groups == [list(range(8))]


@pytest.mark.parametrize("channels", [(1, 1), (2,), (2, 2, 1)])
def test_gain_and_response_are_those_of_the_chains_and_the_coupling(channels, tmp_path):
    with opened(tmp_path, *channels, ripple_db=1, ripple_deg=10, amplifier="linear") as array:
        links = array.links()
        offsets_hz = np.r_[0, links.frequencies_hz - links.frequencies_hz.mean()]
        truth = true_links(array.simulation, offsets_hz)
    others = ~np.eye(sum(channels), dtype=bool)
    assert np.isnan(links.raw_gain.diagonal()).all()
    np.testing.assert_allclose(links.raw_gain[others], truth[others][:, 0], rtol=0.01)
    np.testing.assert_allclose(abs(links.response[others]), abs(truth[others][:, 1:]), rtol=0.01)
    assert np.ptp(abs(truth[others]) / abs(truth[others][:, :1])) > 0.1


def test_the_noise_is_the_scatter_of_repeated_measurements(tmp_path):
    with opened(tmp_path, 1, 1, 1, 1, noise_dbfs=-50, phase_noise_deg=0) as array:
        one, two = array.links(), array.links()
    pulls = np.abs(one.gain - two.gain) ** 2 / (one.noise + two.noise)
    assert 0.3 < np.nanmean(pulls) < 2


def test_a_link_that_is_sounded_once_has_the_wander_in_its_noise_too(tmp_path):
    with opened(tmp_path, 2, 2, 2, wander_deg=0.3, half_duplex=True) as array:
        links = array.links()
        truth = true_links(array.simulation, [0])[..., 0]
    within = [0, 1, 2, 3, 4, 5], [1, 0, 3, 2, 5, 4]
    two_plls = 2 * np.radians(0.3) ** 2
    assert np.all(links.noise[within] / abs(truth[within]) ** 2 > two_plls / 3)


def test_delays_are_those_of_the_chains_among_the_links_between_two_boards(tmp_path):
    with opened(tmp_path, 2, 2, 2) as array:
        links, chains = array.links(), array.simulation._air.chains
    truth = (chains.rx.delay_samples[2:4, None] + chains.tx.delay_samples[:2]) / 4e6
    assert np.ptp(truth) > 2e-8
    np.testing.assert_allclose(links.delay_s[2:4, :2], truth - truth.mean(), atol=4e-9)


def test_free_running_boards_keep_their_own_links_and_a_dead_antenna_is_nan(tmp_path):
    with opened(tmp_path, 2, 2, 1, shared_reference=False) as array:
        array.simulation.inject("dead_tx", antenna=4)
        with pytest.warns(UserWarning, match="no link of antenna 4"):
            links = array.links()
        truth = true_links(array.simulation, [0])[..., 0]
    assert links.coherent_groups == [[0, 1], [2, 3]]
    assert np.isnan(links.gain[:, 4]).all()
    np.testing.assert_allclose(abs(links.gain[:2, 2:4]), abs(truth[:2, 2:4]), rtol=0.03)
    assert np.isfinite(links.gain[[0, 1, 2, 3], [1, 0, 3, 2]]).all()


def test_a_calibration_and_its_automatic_gain_stay_as_they_were(tmp_path):
    with opened(tmp_path, 1, 1, rf={"rx_gain_db": "auto"}) as array:
        array.links()
        made = array.calibrate()
        array.links()
        array.transmit(np.full((2, 64), 0.1))
        assert (array.calibration.id, array.calibration.stale) == (made.id, "")
        assert array.report["kind"] == "calibrate"


@pytest.mark.parametrize("count", [2, 3])
def test_links_are_saved_for_numpy_and_for_scikit_rf(count, tmp_path):
    with opened(tmp_path / "state", *[1] * count) as array:
        links = array.links()
    links.save(tmp_path / "links.npz")
    with np.load(tmp_path / "links.npz") as file:
        assert (file["version"], file["group"].tolist()) == (1, [0] * count)
        np.testing.assert_array_equal(file["gain"], links.gain)
    links.save(tmp_path / f"links.s{count}p")
    network = skrf.Network()
    network.read_touchstone(str(tmp_path / f"links.s{count}p"))
    np.testing.assert_allclose(network.f, links.frequencies_hz)
    np.testing.assert_allclose(network.s[:, 1, 0], links.response[1, 0], rtol=1e-5)
    with pytest.raises(testbed.InputError, match=rf"\.s{count}p, not as 'links.s9p'"):
        links.save(tmp_path / "links.s9p")
