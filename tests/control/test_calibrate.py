"""Whole calibrations of healthy arrays, against the simulator's truth."""

from dataclasses import replace

import numpy as np
import pytest

from scripts.benchmarks.rig import rig
from testbed.control.decide import drift, linearity
from testbed.control.decide.verdict import Exclude
from testbed.control.flows import calibrate as procedure
from testbed.control.methods.default import Default
from testbed.dsp.predistorter import Predistorter
from testbed.sim.truth import Truth, ofdm, true_aclr_db


def assert_reported_as_true(report, truth):
    """No figure is better than the truth, and one above the floor is within 3.5 dB of it."""
    for row in report.antennas:
        for figure, true, sign in (
            (row.nmse_after, truth.nmse_db[row.antenna], 1),
            (row.aclr_after, truth.aclr_db[row.antenna], -1),
            (row.reciprocity_error, truth.reciprocity_error_db[row.antenna], 1),
        ):
            if figure:
                flattery = sign * (true - figure.db)
                assert flattery <= 0, row
                assert figure.at_floor or flattery > -3.5, row


def test_sixteen_dipoles_meet_the_targets_with_every_impairment_on():
    with rig(*[2] * 8, sim={"coupling_file": "dipoles_4x4.s16p"}) as bench:
        report = bench.session.calibrate()
        truth = bench.judge()
        assert bench.air.radiating() == []
    assert (report.exit_status, report.findings) == (0, [])
    assert truth.worst_nmse_db <= -50
    assert truth.worst_reciprocity_error_db <= -50
    assert truth.backoff_db.min() <= 3
    assert_reported_as_true(report, truth)
    assert all(abs(row.power_change_db) < 0.05 for row in report.antennas)


def test_figures_before_and_after_are_measured_when_there_is_room_below_them():
    sim = {"phase_noise_deg": 0, "iq_image_db": -200, "noise_dbfs": -75}
    with rig(2, 2, 2, sim=sim, calibration={"predistortion": "none"}) as bench:
        report = bench.session.calibrate()
        truth = bench.judge()
    for row in report.antennas:
        assert not row.nmse_before.at_floor
        assert -1 <= row.nmse_before.db - truth.nmse_db[row.antenna] <= 3  # waveforms differ
        assert row.aclr_after.estimate_db == pytest.approx(truth.aclr_db[row.antenna], abs=2.5)
        assert row.aclr_after.db <= truth.aclr_db[row.antenna]


def test_error_bars_match_the_scatter_of_the_coefficients():
    pulls = []
    for seed in range(5):
        sim = {"seed": seed, "amplifier": "linear", "noise_dbfs": -45}
        with rig(2, 2, 1, sim=sim, pilot={"length": 1024}) as bench:
            bench.session.calibrate()
            errors = 10 ** (bench.judge().reciprocity_error_db[1:] / 10)
            pulls += list(errors / bench.session.active.survey["error"][1:])
    assert 0.3 < np.mean(pulls) < 3


def test_error_bars_of_phase_allow_for_the_leakage_and_crosstalk_of_one_board():
    pulls, sim = [], {"amplifier": "linear", "tx_crosstalk_db": -50, "board_leakage_db": -55}
    for seed in range(6):
        with rig(4, sim={"seed": seed, **sim}, pilot={"length": 1024}) as bench:
            report, truth = bench.session.calibrate(), Truth(bench.air)
            x = 0.5 * ofdm(np.random.default_rng(0))
            sent = truth.radiate(bench.session.active.apply(np.tile(x, (4, 1)), cyclic=True))
            c = sent @ x.conj() / truth.receive_gains()[:, 0]
        bars = [row.error_bar_deg for row in report.antennas[1:]]
        pulls += list(np.angle(c[1:] / c[0], deg=True) / bars)
    assert 0.5 < np.sqrt(np.mean(np.square(pulls))) < 1.6


def test_the_scatter_allows_for_phase_noise_that_a_board_shares():
    pulls = []
    for seed in range(6):
        with rig(4, sim={"seed": seed, "amplifier": "linear"}, pilot={"length": 1024}) as bench:
            bench.session.calibrate()
            active, truth = bench.session.active, Truth(bench.air)
            x = 0.5 * ofdm(np.random.default_rng(0))
            sent = truth.radiate(active.apply(np.tile(x, (4, 1)), cyclic=True))
            c = sent @ x.conj() / truth.receive_gains()[:, 0]
        pulls += list(np.angle(c[1:] / c[0]) ** 2 / active.survey["error"][1:])
    assert 0.5 < np.sqrt(np.mean(pulls)) < 1.6


@pytest.mark.parametrize("amplifier", ["rapp", "cubic"])
def test_two_antennas_work_and_say_what_cannot_be_checked(amplifier):
    with rig(1, 1, sim={"amplifier": amplifier}) as bench:
        report = bench.session.calibrate()
        truth = bench.judge()
    assert report.exit_status == 0
    assert [found.code for found in report.findings] == ["unchecked"]
    assert max(truth.worst_nmse_db, truth.worst_reciprocity_error_db) <= -50
    assert_reported_as_true(report, truth)


def test_a_linear_chain_keeps_a_unit_lut():
    with rig(2, 1, sim={"amplifier": "linear"}) as bench:
        bench.session.calibrate()
        calibration = bench.session.state.load()
    assert {lut.kind for lut in calibration.predistorters} == {"none"}


@pytest.mark.parametrize("known", [False, True])
def test_the_papers_method_with_h_known_or_not(known, tmp_path):
    import skrf

    with rig(2, 2, sim={"amplifier": "cubic"}) as bench:
        h = np.hstack([bench.air.coupling.response(np.arange(4), m, np.zeros(1)) for m in range(4)])
    skrf.Network(f=[2.4, 2.42], f_unit="GHz", s=[h, h]).write_touchstone(tmp_path / "h")
    settings = {"method": "paper"} | ({"coupling_file": tmp_path / "h.s4p"} if known else {})
    with rig(2, 2, sim={"amplifier": "cubic"}, calibration=settings) as bench:
        report = bench.session.calibrate()
        truth = bench.judge()
    assert (report.exit_status, report.method) == (0, "paper")
    assert max(truth.worst_nmse_db, truth.worst_reciprocity_error_db) <= -42


def test_memory_is_chosen_and_corrected_over_the_air():
    with rig(2, 2, sim={"amplifier": "gan_memory"}) as bench:
        report = bench.session.calibrate()
        truth, calibration = bench.judge(), bench.session.active
        x = np.tile(0.6 * ofdm(np.random.default_rng(0)), (4, 1))
        assert max(map(true_aclr_db, Truth(bench.air).radiate(x))) < 39
    assert {p.kind for p in calibration.predistorters} == {"memory"}
    assert truth.worst_aclr_db >= 55
    assert_reported_as_true(report, truth)


def test_memory_is_corrected_through_links_that_are_not_flat():
    sim = {"amplifier": "gan_memory", "ripple_db": 1, "ripple_deg": 10, "coupling_echo_db": -15}
    with rig(2, 2, sim={**sim, "seed": 22}) as bench:
        report = bench.session.calibrate()
        truth = bench.judge()
    assert truth.worst_aclr_db >= 55
    assert_reported_as_true(report, truth)


@pytest.mark.parametrize("trigger", [False, True])
def test_ripple_is_equalised_across_the_band(trigger):
    sim = {"ripple_db": 1, "ripple_deg": 10, "coupling_echo_db": -15, "common_trigger": trigger}
    with rig(2, 2, sim=sim, calibration={"common_trigger": trigger}) as bench:
        report = bench.session.calibrate()
        calibration = bench.session.active
        flat = replace(calibration, equalisers=np.ones((4, 1), complex))
        assert Truth(bench.air).judge(flat).worst_reciprocity_error_db > -20
        assert bench.judge().worst_reciprocity_error_db <= -45
    assert report.exit_status == 0
    assert calibration.delay_samples >= calibration.equalisers.shape[1] // 2 > 0


def test_a_trigger_that_is_declared_but_absent_costs_reciprocity_alone():
    with rig(2, 1, calibration={"common_trigger": True}, pilot={"length": 1024}) as bench:
        report = bench.session.calibrate()
        assert bench.judge().worst_nmse_db <= -50
    assert (report.exit_status, report.reciprocal) == (3, False)
    assert "trigger" in [found.code for found in report.findings]


def test_limits_refuse_a_calibration_and_the_previous_one_stands(tmp_path):
    with rig(2, 1, state=tmp_path) as bench:
        bench.session.calibrate()
    with rig(2, 1, state=tmp_path, limits={"max_nmse_db": -70}) as bench:
        report = bench.session.calibrate()
        assert (report.exit_status, bench.session.state.ids()) == (1, [1])
        assert "max_nmse_db" in report.reason
        assert bench.session.valid
        assert bench.judge().worst_nmse_db <= -50


def test_a_worse_calibration_does_not_replace_a_better_one(tmp_path):
    with rig(2, 1, state=tmp_path) as bench:
        bench.session.calibrate()
    with rig(2, 1, state=tmp_path, calibration={"predistortion": "none"}) as bench:
        report = bench.session.calibrate()
        assert (report.exit_status, bench.session.state.active_id()) == (1, 1)
    assert "worse than that of calibration 1" in report.reason


def test_backing_off_does_not_pass_for_predistortion(monkeypatch):
    real = Default.linearise

    def attenuate(*arguments):
        half = Predistorter(np.zeros((1, 2), int), np.full((1, 2), 0.5, "c8"), 0.9, 0.9, 0.9)
        model = real(*arguments)
        chains = {m: replace(chain, predistorter=half) for m, chain in model.chains.items()}
        return replace(model, chains=chains)

    monkeypatch.setattr(Default, "linearise", attenuate)
    with rig(2, 1) as bench:
        report = bench.session.calibrate()
    for row in report.antennas:
        assert row.aclr_after.db < row.aclr_before.db + 2  # 6 dB of back-off would give 10 dB
        assert abs(row.power_change_db) < 0.05


def test_wrong_coefficients_are_caught_over_the_air(monkeypatch):
    real = procedure.assemble

    def conjugate(*arguments):
        calibration = real(*arguments)
        return replace(calibration, reciprocity=calibration.reciprocity.conj())

    monkeypatch.setattr(procedure, "assemble", conjugate)
    with rig(2, 1, pilot={"length": 1024}) as bench:
        report = bench.session.calibrate()
        assert (report.exit_status, bench.session.active.reciprocal) == (3, False)
        assert "unsteady" in [found.code for found in report.findings]
        assert bench.judge().worst_nmse_db <= -50


def test_attempts_that_were_lost_to_other_causes_do_not_relax_the_drift_test(monkeypatch):
    held, strict, others = drift.held, [], [Exclude({})] * 3
    judge = linearity.judge
    monkeypatch.setattr(
        linearity, "judge", lambda *given: others.pop() if others else judge(*given)
    )
    monkeypatch.setattr(drift, "held", lambda *given: strict.append(given[-1]) or held(*given))
    with rig(1, 1, pilot={"length": 1024}) as bench:
        assert bench.session.calibrate().exit_status == 0
    assert strict == [True] * 4
