"""Whole calibrations on the ordinary bench, at the sizes that most people own."""

import tomllib
from pathlib import Path

import numpy as np
import pytest

from scripts.benchmarks.campaign import try_array
from scripts.benchmarks.rig import rig

ORDINARY = {"bench": "ordinary"}
SHORT = {"length": 1024}
RATE_HZ = 4e6  # the default


def hard_array(name):
    """The channels, sections and faults of an entry of hard_arrays.toml."""
    sections = tomllib.loads(Path(__file__).with_name("hard_arrays.toml").read_text())[name]
    faults = [(fault.pop("at", None), fault) for fault in sections.pop("faults", [])]
    return sections.pop("channels"), sections, faults


def calibrate(*channels, sim=(), pilot=SHORT, **sections):
    with rig(*channels, sim={**ORDINARY, **dict(sim)}, pilot=pilot, **sections) as bench:
        report = bench.session.calibrate()
        truth, calibration = bench.judge(), bench.session.active
    assert truth.worst_nmse_db <= (-50 if pilot is SHORT else -30)
    assert truth.worst_carrier_dbc <= -55
    for row in (row for row in report.antennas if row.reciprocity_error):
        assert truth.reciprocity_delay_error_db[row.antenna] <= row.reciprocity_error.db
    return report, truth, calibration


@pytest.mark.parametrize("channels", [(1, 1), (1, 1, 2, 4)])
def test_boards_on_one_reference_are_calibrated_and_their_images_and_carriers_measured(channels):
    report, truth, _ = calibrate(*channels)
    assert report.exit_status == 0
    assert truth.worst_reciprocity_delay_error_db <= -37
    assert truth.backoff_db.min() <= 3
    for row in report.antennas:
        for image in (row.image_before, row.rx_image):
            assert -42 < image.db < (-30 if image.at_floor else -38)
        assert -36 < row.carrier_before.db < (0 if row.carrier_before.at_floor else -28)
        assert truth.carrier_dbc[row.antenna] <= row.carrier_after.db


@pytest.mark.parametrize(("channels", "words"), [(2, "assumed"), (4, "measured")])
def test_one_board_says_what_its_leakage_may_leave(channels, words):
    report, _, _ = calibrate(channels)
    assert report.exit_status == 0
    assert words in next(found for found in report.findings if found.code == "leakage").message


@pytest.mark.parametrize(
    ("channels", "untimed"), [((2,), [[0, 1]]), ((4,), []), ((2, 1), []), ((1, 1), [])]
)
def test_a_delay_that_t_r_switches_hide_is_said_to_be_left_out(channels, untimed):
    with rig(*channels, sim={"half_duplex": True, "seed": 1}, pilot=SHORT) as bench:
        report, truth = bench.session.calibrate(), bench.judge()
    assert [found.antennas for found in report.findings if found.code == "delay"] == untimed
    assert (truth.worst_reciprocity_delay_error_db > -45) == bool(untimed)
    assert ("one_listener" in [found.code for found in report.findings]) == (sum(channels) == 2)


@pytest.mark.parametrize("number", [1, 2, 3, 4])
def test_a_few_miswired_antennas_that_seem_to_agree_give_no_reciprocity(number):
    found = try_array(*hard_array(f"miswired_agree_{number}"))
    assert (found.wrong, found.refused, "not_reciprocal" in found.reason) == ("", False, True)


def test_two_switched_antennas_are_not_refused_for_an_image_that_they_cannot_resolve():
    found = try_array(*hard_array("switched_pair_with_unresolved_image"))
    assert (found.exit_status, found.wrong, "'image'" in found.reason) == (0, "", True)


@pytest.mark.parametrize(
    ("channels", "amplifier"), [((2,), "gan"), ((1, 1), "gan"), ((2,), "gan_memory")]
)
def test_two_switched_antennas_part_their_images_by_the_amplifiers_compression(channels, amplifier):
    sim = {**ORDINARY, "half_duplex": True, "amplifier": amplifier, "wander_deg": 0, "seed": 3}
    with rig(*channels, sim=sim) as bench:
        report, truth = bench.session.calibrate(), bench.judge()
        checked = bench.session.check()[0]
    assert truth.worst_image_dbc < min(-50, report.worst_image.db)
    assert report.worst_nmse.db < -40
    assert checked.exit_status == 0
    assert checked.worst_image.at_floor  # a check has one drive, so it cannot part them


def test_tx_and_rx_images_that_cancel_on_every_link_are_not_taken_for_none():
    found = try_array(*hard_array("images_that_cancel"))
    assert (found.exit_status, found.wrong) == (0, "")


def test_a_board_that_hears_only_its_own_leakage_does_not_vouch_for_its_predistortion():
    with rig(2, sim={**ORDINARY, "half_duplex": True}, rf={"rx_gain_db": "auto"}) as bench:
        bench.inject("split", antennas=[0])
        report = bench.session.calibrate()
    assert report.exit_status == 3
    assert "figures are uncertain" in next(
        f.message for f in report.findings if f.code == "leakage"
    )


def test_four_channels_with_two_receivers_outside_their_board_keep_their_carriers_apart():
    channels, sections, _ = hard_array("four_channels_between_two_plutos")
    with rig(*channels, **sections) as bench:
        report, truth = bench.session.calibrate(), bench.judge()
    assert channels == [1, 4, 1]
    assert truth.worst_carrier_dbc < report.worst_carrier.db < -55


def test_one_part_of_a_split_array_does_not_vouch_for_the_cables_of_another():
    found = try_array(*hard_array("split_with_crossed_cables"))
    assert "swapped_tx" in found.setup
    assert (found.exit_status, found.wrong) == (3, "")


def test_a_delay_that_was_measured_through_a_detuned_board_is_in_the_reported_error():
    sim = hard_array("switched_free_running_boards")[1]["sim"]
    assert (sim["half_duplex"], sim["shared_reference"]) == (True, False)
    report, truth, _ = calibrate(2, 2, sim=sim)
    assert -30 < truth.reciprocity_delay_error_db[1] < report.antennas[1].reciprocity_error.db
    assert any(1 in found.antennas for found in report.findings if "slides" in found.message)


@pytest.mark.parametrize(
    ("channels", "place"),
    [((1, 2), 321), ((1, 2), 321.02), ((1, 2), 321.06), ((1, 1), 10.003)],
    ids=["on a tone", "near a tone", "beside a tone", "on a marker"],
)
def test_a_spur_on_a_pilots_own_bin_is_blamed_on_no_chain(channels, place):
    spur = {"spur_dbfs": -45, "spur_offset_hz": place * RATE_HZ / (8 * SHORT["length"])}
    report, _, _ = calibrate(*channels, sim=spur)
    assert report.exit_status == 0
    assert {found.code for found in report.findings} <= {"interferer", "unchecked"}


def test_three_separate_antennas_that_agree_by_chance_do_not_convict_the_fourth():
    found = try_array(*hard_array("separate_antennas_agree_by_chance"))
    assert "'separate_antennas': True" in found.setup
    assert (found.exit_status, found.wrong, found.refused) == (3, "", False)


def test_crosstalk_from_a_much_louder_channel_is_in_the_reported_error():
    loud = {"kind": "clipping_rx", "antenna": 1, "level_db": 20}
    sim = {"board_leakage_db": -80, "neighbour_coupling_db": -11, "fault": [loud]}
    with rig(2, sim=ORDINARY | sim, pilot=SHORT) as bench:
        report, truth = bench.session.calibrate(), bench.judge()
    assert -35 < truth.worst_reciprocity_error_db < report.worst_reciprocity_error.db + 4


@pytest.mark.parametrize(
    ("channels", "sections"),
    [((2, 1, 1), {}), ((4,), {}), ((1, 1), {"calibration": {"separate_antennas": True}})],
)
def test_separate_antennas_get_all_but_reciprocity(channels, sections):
    report, _, calibration = calibrate(*channels, sim={"separate_antennas": True}, **sections)
    assert (report.exit_status, report.excluded, report.worst_reciprocity_error) == (3, [], None)
    assert report.coherent_groups == [[m] for m in range(sum(channels))]
    assert np.all(calibration.weights == 1)
    assert "circulator" in next(f for f in report.findings if f.severity == "error").remedy


def test_a_dead_chain_is_not_taken_for_alive_by_its_leakage_and_free_boards_are_groups():
    sim = {"shared_reference": False, "fault": [{"kind": "dead_tx", "antenna": 3}]}
    report, truth, _ = calibrate(2, 2, 1, sim=sim)
    assert (report.excluded, report.coherent_groups) == ([3], [[0, 1], [2], [4]])
    assert "no other antenna hears it" in report.antennas[3].excluded
    assert max(truth.worst_reciprocity_delay_error_db, truth.worst_magnitude_error_db) <= -37


def test_a_wide_signal_is_reciprocal_across_its_band():
    report, truth, _ = calibrate(1, 2, pilot={"length": 1024, "occupancy": 0.6})
    assert truth.worst_reciprocity_delay_error_db <= -35
    assert "wide" in [found.code for found in report.findings]


def test_a_limit_that_cannot_be_met_says_what_was_reached_and_what_limits_it():
    limits = {"max_reciprocity_error_db": -55, "time_budget_s": 0.5}
    with rig(1, 1, sim=ORDINARY, pilot=SHORT, limits=limits) as bench:
        report = bench.session.calibrate()
        assert bench.judge().worst_nmse_db <= -50
    assert (report.exit_status, report.reciprocal) == (3, False)
    found = next(found for found in report.findings if found.code == "wander")
    assert "uncertain by -" in found.message
    assert "time_budget_s" in found.remedy


def test_a_pair_on_one_clock_finds_a_compressing_receiver_by_the_products_of_both():
    found = try_array(*hard_array("pair_with_compressing_receiver"))
    assert "'compressing_rx'" in found.setup
    assert "compressing_rx" in found.reason
    assert (found.exit_status, found.wrong) == (0, "")


@pytest.mark.parametrize(("channels", "seed", "shared"), [((2,), 14, True), ((1, 1), 1, False)])
def test_rough_leakage_into_an_antennas_own_receiver_is_not_taken_for_compression(
    channels, seed, shared
):
    sim = {"board_leakage_db": -45, "seed": seed, "shared_reference": shared}
    report, _, _ = calibrate(*channels, sim=sim)
    assert "compressing_rx" not in {found.code for found in report.findings}


def test_amplifiers_that_are_heard_faintly_are_sounded_for_longer():
    report, truth, _ = calibrate(1, 1, 1, sim={"neighbour_coupling_db": -30, "noise_dbfs": -55})
    assert report.exit_status == 0
    assert truth.worst_nmse_db <= -54


def test_the_carrier_is_not_reported_below_the_distortion_of_a_wide_signal():
    found = try_array(*hard_array("wide_signal_with_low_carrier"))
    assert "wide" in found.reason
    assert (found.exit_status, found.wrong) == (0, "")
