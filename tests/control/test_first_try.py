"""Healthy arrays at any size and on any link, and what is kept when reciprocity fails."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from scripts.benchmarks.rig import rig
from testbed.control import setup
from testbed.control.sounding.plan import Planner
from testbed.control.values import ArrayModel, FrontEnd, Survey
from tests.control.test_estimate import configured

ORDINARY = {"bench": "ordinary"}
SHORT = {"length": 1024}
LAB = {"round_trip_s": 0.003, "capture_delay_s": 0.1, "room_db": -52, "reflection_db": -15}


def calibrate(*channels, pilot=SHORT, rf=(), **sim):
    """The report and the truth, which no figure of the report may flatter."""
    with rig(*channels, sim={**ORDINARY, **sim}, pilot=pilot, rf=dict(rf)) as bench:
        report = bench.session.calibrate()
        truth, captures = bench.judge(), max(board.captures for board in bench.air.boards)
    for row in (row for row in report.antennas if row.nmse_after):
        m, error = row.antenna, row.reciprocity_error
        assert truth.nmse_db[m] <= row.nmse_after.db
        assert truth.aclr_db[m] >= row.aclr_after.db
        assert not error or truth.reciprocity_delay_error_db[m] <= error.db
    return report, truth, captures


def codes(report):
    return {found.code: found for found in report.findings}


def planner(channels, duplex="full", reflection=0.3, clock=None):
    config, count = configured(*channels), sum(channels)
    roster = setup.roster(config)
    roster = type(roster)(roster.board, roster.chip, (duplex,) * len(channels), roster.leakage)
    apart = abs(np.arange(count)[:, None] - np.arange(count))
    gain = 0.2 * (apart > 0) / np.maximum(apart, 1) ** 1.3
    clock = np.zeros(count, int) if clock is None else np.array(clock)
    survey = Survey(gain, clock, np.full(count, 2.5e-7), np.full(count, reflection))
    return Planner(
        config, ArrayModel(roster, survey, FrontEnd.ideal(count)), np.random.default_rng(0)
    )


def groups(made, number=0):
    levels = dict.fromkeys(made.model.roster.usable, 0.6)
    return [slot.tx_antennas for slot in made.links("linearised", levels, number, True).slots]


@given(st.lists(st.sampled_from([1, 2, 4]), min_size=2, max_size=10))
def test_full_duplex_antennas_all_send_and_receive_in_one_slot(channels):
    made, everyone = planner(channels), list(range(sum(channels)))
    (slot,) = made.links("linearised", dict.fromkeys(everyone, 0.6), 0, True).slots
    assert sorted(slot.tx_antennas) == slot.rx_antennas == everyone


def test_each_pass_draws_the_antennas_tones_anew():
    made = planner([4, 4])
    assert len({tuple(groups(made, number)[0]) for number in range(4)}) == 4


def test_each_clock_has_a_slot_and_a_huge_array_is_cut_into_patches_of_neighbours():
    found = groups(planner([2, 1, 2], clock=[0, 0, 1, 0, 0]))
    assert sorted(map(sorted, found)) == [[0, 1, 3, 4], [2]]
    patches = groups(planner([4] * 75))
    assert sorted(m for patch in patches for m in patch) == list(range(300))
    assert list(map(len, patches)) == [100] * 3
    assert sum(np.count_nonzero(np.diff(sorted(patch)) > 1) for patch in patches) <= 2


@pytest.mark.parametrize(
    ("duplex", "reflection"), [("channel", 0.3), ("full", 20), ("full", np.inf)]
)
def test_antennas_that_cannot_receive_while_they_send_take_turns_in_alternating_order(
    duplex, reflection
):
    made = planner([1, 1, 1], duplex, reflection)
    orders = [groups(made, number) for number in range(8)]
    assert all(sorted(order) == [[0], [1], [2]] for order in orders)
    assert all(one == other[::-1] for one, other in zip(orders[::2], orders[1::2], strict=True))
    assert len({str(order) for order in orders[::2]}) == 2


def test_four_plutos_on_slow_links_in_a_lively_room():
    report, truth, captures = calibrate(1, 1, 1, 1, pilot={}, **LAB)
    assert report.exit_status == 0
    assert truth.worst_reciprocity_error_db <= -45
    assert report.worst_reciprocity_error.db <= -38
    assert report.worst_nmse.db - truth.worst_nmse_db < 6
    assert captures <= 70


def test_multipath_cancels_between_directions_that_are_sounded_at_once():
    sim = {"room_db": -54, "capture_delay_s": 0.5, "wander_deg": 0}
    at_once, in_turn = (calibrate(1, 1, 1, 1, half_duplex=each, **sim) for each in (False, True))
    assert at_once[1].worst_reciprocity_error_db < min(
        in_turn[1].worst_reciprocity_error_db - 10, -50
    )
    assert at_once[0].slots < in_turn[0].slots / 2


@pytest.mark.parametrize("channels", [(1, 1), (2,), (1, 1, 2, 4)])
def test_slots_of_a_second_are_borne(channels):
    report, truth, _ = calibrate(*channels, capture_delay_s=1, reflection_db=-15)
    assert (report.exit_status, report.excluded) == (0, [])
    assert truth.worst_nmse_db <= -52


def test_sixty_four_antennas_pass_on_the_first_try():
    report, truth, _ = calibrate(*[4] * 16)
    assert (report.exit_status, report.excluded) == (0, [])
    assert report.slots <= 3 * 64
    assert truth.worst_nmse_db <= -52
    assert truth.worst_reciprocity_error_db <= -35


def test_one_boards_bound_follows_leakage_that_is_worse_than_assumed():
    report, truth, _ = calibrate(2, board_leakage_db=-45)
    assert truth.worst_reciprocity_error_db > -21  # beyond the bound for the assumed leakage
    assert "dB more than calibration.board_leakage_db" in codes(report)["leakage"].message


def test_a_bound_past_the_limit_has_a_finding_and_one_within_it_has_none():
    report = calibrate(2)[0]
    assert report.worst_reciprocity_error.db > -30
    assert (codes(report)["bound"].antennas, codes(report)["bound"].severity) == ([1], "warning")
    assert "bound" not in codes(calibrate(1, 1, 1)[0])


def test_weak_links_are_named_as_the_cause_and_the_predistorters_are_kept():
    sim = {"cable_loss_db": 40, "half_duplex": True, "capture_delay_s": 0.5}
    report, truth, _ = calibrate(1, 1, 1, rf={"rx_gain_db": "auto"}, **sim)
    assert (report.exit_status, report.reciprocal) == (3, False)
    assert truth.worst_nmse_db <= -45
    assert truth.worst_carrier_dbc <= -50
    assert "weak (-6" in codes(report)["weak_links"].message
    assert not {"room", "clocks"} & set(codes(report))


def test_less_rx_gain_shows_the_compression_of_a_switched_pairs_only_receiver():
    fault = [{"kind": "compressing_rx", "antenna": 0, "level_db": -6}]
    with rig(1, 1, sim={**ORDINARY, "half_duplex": True, "fault": fault}, pilot=SHORT) as bench:
        report, truth = bench.session.calibrate(), bench.judge()
        assert [board.rx_gain_db[0] for board in bench.air.boards] == [20, 20]
    assert codes(report)["compressing_rx"].antennas == [0]
    assert truth.nmse_db[1] <= min(report.antennas[1].nmse_after.db, -45)


def test_the_rx_gains_are_put_back_when_a_run_is_interrupted_while_they_are_down():
    with rig(1, 1, sim={"half_duplex": True}, pilot=SHORT) as bench:

        def progress(*_):
            if bench.air.boards[0].rx_gain_db[0] < 20:
                raise KeyboardInterrupt

        bench.session.progress = progress
        with pytest.raises(KeyboardInterrupt):
            bench.session.calibrate()
        assert [board.rx_gain_db[0] for board in bench.air.boards] == [20, 20]
        assert bench.air.radiating() == []


def test_leakage_that_nothing_can_show_is_taken_as_a_poor_boards():
    report, truth, _ = calibrate(2, amplifier="linear", board_leakage_db=-47)
    assert report.exit_status == 0
    assert truth.worst_reciprocity_error_db > -23  # beyond the bound for the usual leakage
    assert "poor board" in codes(report)["leakage"].message
