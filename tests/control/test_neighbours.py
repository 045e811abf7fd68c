"""Arrays whose amplifiers have no isolators, judged by the truth with beams to two users."""

from collections import Counter
from dataclasses import replace

import numpy as np
import pytest

import testbed
from scripts.benchmarks.rig import rig
from testbed.sim.truth import Truth, ofdm, true_aclr_db

ORDINARY = {"bench": "ordinary"}
BARE = {**ORDINARY, "isolation_db": 0, "s22": 0.15}
SHORT = {"length": 1024}


def codes(report):
    return {found.code: found for found in report.findings}


def honest(bench, report, calibration=None):
    """The worst true NMSE of three pairs of beams, none of which the report may flatter."""
    judged = [Truth(bench.air).judge(calibration or bench.session.active, seed=k) for k in range(3)]
    for truth in judged:
        for row in report.antennas:
            assert truth.nmse_db[row.antenna] <= row.nmse_after.db
            assert truth.aclr_db[row.antenna] >= row.aclr_after.db
    return max(truth.worst_nmse_db for truth in judged)


@pytest.fixture(scope="module")
def bare():
    with rig(2, 1, 1, sim={**BARE, "cable_loss_db": 3}, pilot=SHORT) as bench:
        yield bench, bench.session.calibrate()


def test_dual_input_predistortion_takes_back_what_the_waves_cost(bare):
    bench, report = bare
    calibration, truth = bench.session.active, Truth(bench.air)
    assert report.exit_status == 0
    assert honest(bench, report) < -52
    assert np.nanmin(bench.judge().backoff_db) < 3.5
    assert truth.judge(calibration.narrowed([])).worst_nmse_db > -42
    terms = calibration.neighbours
    true = np.take_along_axis(truth.wave_gains(), terms.antennas, 1) * (terms.antennas >= 0)
    assert np.linalg.norm(terms.gains - true) < 0.1 * np.linalg.norm(true)


def test_the_finding_names_the_neighbours_and_the_figure_of_each_use(bare):
    bench, report = bare
    calibration, found = bench.session.active, codes(report)
    assert found["neighbours"].antennas == [0, 1, 2, 3]
    assert "compressing_rx" not in found
    assert not calibration.rx_compression.any()
    for use, groups in ((1, [[0, 1]]), (2, [])):
        bounds = calibration.neighbours.nmse_db[use]
        assert np.all(Truth(bench.air).judge(calibration.narrowed(groups)).nmse_db <= bounds)
        assert f"NMSE ≤ {bounds.max():.1f} dB" in found["neighbours"].message


def test_a_calibration_without_the_terms_is_verified_as_what_it_is(bare):
    bench, _ = bare
    plain = replace(bench.session.active, neighbours=None)
    report = bench.session.verify(plain)
    assert honest(bench, report, plain) > -42
    assert "is not applied" in codes(report)["neighbours"].message


def test_a_check_sees_waves_that_have_turned_and_an_update_learns_them_again(bare):
    bench, _ = bare
    report, _ = bench.session.check()
    assert report.outcome == "passed"
    assert honest(bench, report) < -52
    bench.inject("phase_jump", board=1, degrees=40)
    report, checked = bench.session.check()
    assert honest(bench, report) > -48
    report = bench.session.update(checked.residual)
    assert report.outcome == "committed"
    assert honest(bench, report) < -52


@pytest.mark.parametrize(
    ("channels", "sim"),
    [((1, 1), {}), ((2,), {}), ((1, 1, 1), {"half_duplex": True})],
    ids=["two Plutos", "one board", "T/R switches"],
)
def test_small_arrays_are_corrected_too(channels, sim):
    wired = {"separate_antennas": False}
    with rig(*channels, sim={**BARE, **sim}, pilot=SHORT, calibration=wired) as bench:
        report = bench.session.calibrate()
        assert report.exit_status == 0
        assert honest(bench, report) < -52


def test_free_running_boards_get_no_terms_and_the_figure_that_they_really_have():
    sim = {**BARE, "shared_reference": False, "separate_antennas": True, "seed": 3}
    with rig(1, 1, sim=sim, pilot=SHORT, calibration={"separate_antennas": True}) as bench:
        report = bench.session.calibrate()
        true_db = honest(bench, report)
        assert (bench.session.active.neighbours.antennas < 0).all()
    assert -46 < true_db < report.worst_nmse.db < true_db + 6
    assert "is not applied" in codes(report)["neighbours"].message


@pytest.mark.parametrize("sim", [{}, {"isolation_db": 25, "s22": 0.15}, {"half_duplex": True}])
def test_isolators_cost_at_most_four_slots_and_no_terms(sim):
    with rig(1, 1, 1, 1, sim={**ORDINARY, **sim}, pilot=SHORT) as bench:
        stages = Counter()
        bench.session.progress = lambda stage, done, total: stages.update([stage] * (done < total))
        report = bench.session.calibrate()
        assert honest(bench, report) < -52
        assert bench.session.active.neighbours is None
    assert 2 <= stages["together"] <= 4
    assert not stages["waves"]


def test_a_receiver_that_compresses_is_not_blamed_on_the_neighbours():
    with rig(1, 1, 1, 1, sim=ORDINARY, pilot=SHORT) as bench:
        bench.inject("compressing_rx", antenna=1, level_db=-6)
        found = codes(bench.session.calibrate())
    assert found["compressing_rx"].antennas == [1]
    assert "neighbours" not in found


@pytest.mark.parametrize(("channels", "crosstalk_db"), [((2, 2), -32), ((2, 2), -50), ((2,), -42)])
def test_crosstalk_between_a_chips_transmitters_is_undone(channels, crosstalk_db):
    sim, wired = {**ORDINARY, "tx_crosstalk_db": crosstalk_db}, {"separate_antennas": False}
    with rig(*channels, sim=sim, pilot=SHORT, calibration=wired) as bench:
        report = bench.session.calibrate()
        assert bench.judge().crosstalk_db.max() < -56
    assert not {"neighbours", "compressing_rx"} & codes(report).keys()


def test_two_antennas_with_switches_are_told_what_their_figures_leave_out():
    wired = {"separate_antennas": False}
    with rig(1, 1, sim={**BARE, "half_duplex": True}, pilot=SHORT, calibration=wired) as bench:
        assert codes(bench.session.calibrate())["alone"].antennas == [0, 1]


def test_measuring_two_antennas_does_not_take_their_waves_for_the_receivers_compression(tmp_path):
    config = {"board": [{"kind": "sim", "count": 2}], "sim": {**BARE, "cable_loss_db": 0}}
    config["calibration"] = {"separate_antennas": False}
    w, alone = ofdm(np.random.default_rng(0), 4096), np.eye(2)[:, :, None]

    def true_db(array, dac):
        return [true_aclr_db(array.simulation.radiate(dac * alone[m])[m]) for m in range(2)]

    with testbed.open_array(config, tmp_path) as array:
        x = 0.8 * np.array([w, w])
        assert array.measure(x, corrected=False).aclr_db == pytest.approx(
            true_db(array, x), abs=0.3
        )
        calibration = array.calibrate()
        x *= 1.4 * calibration.max_amplitude / 0.8
        with pytest.warns(UserWarning, match="each antenna sent alone|saturate"):
            seen = array.measure(x)
        dac = calibration.narrowed([]).apply(x, cyclic=True)
        assert seen.aclr_db == pytest.approx(true_db(array, dac), abs=1)
