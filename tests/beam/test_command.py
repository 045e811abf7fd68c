"""`testbed beamform` and `array.users`, on small arrays, judged against the simulator's truth."""

import json
import subprocess
import sys
from ctypes.util import find_library
from pathlib import Path

import numpy as np
import pytest
import tomli_w

import testbed
from scripts.benchmarks.beamform import recording_truth
from testbed.base.errors import RadioError, StillTransmittingWarning
from testbed.beam.compare import Trial, builtin_bench, compare
from testbed.beam.precoding import zero_forcing
from testbed.cli.app import run
from testbed.config import load_config, parse_config
from testbed.report.beam import beam_figure
from testbed.sim.iiod import Emulator
from testbed.sim.radio import SimRadio
from tests.tools import need

ROOT = Path(__file__).parents[2]
ORDINARY = {"bench": "ordinary"}


def bench(channels=(2, 2), users=(-25, 30), user=None, sim=None, **sections):
    return {
        "board": [{"kind": "sim", "channels": count} for count in channels],
        "user": [{"kind": "sim", "azimuth_deg": angle, **(user or {})} for angle in users],
        "sim": {"columns": sum(channels), **(sim or {})},
        **sections,
    }


@pytest.fixture(scope="module")
def measured(tmp_path_factory):
    """Four antennas on the ordinary bench, and two users whose noise leaves them about 23 dB."""
    config = parse_config(bench(user={"rx_gain_db": 6}, sim=ORDINARY))
    with (
        testbed.open_array(config, tmp_path_factory.mktemp("state")) as array,
        recording_truth(array, config) as truth,
    ):
        comparison = compare(array, config, Trial())
        yield array, config, comparison, dict(truth)


@pytest.fixture
def cli(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def call(document, *arguments, command="beamform", status=0):
        Path("bench.toml").write_text(tomli_w.dumps(document))
        code = run([command, "bench.toml", *arguments])
        out, err = capsys.readouterr()
        assert code == status, out + err
        return json.loads(out) if "--json" in arguments else " ".join((out + err).split())

    return call


def test_zero_forcing_is_within_a_decibel_of_true_downlink_knowledge(measured):
    _, _, comparison, truth = measured
    full, best_db = comparison.cases["full"], truth["full"].best_sinr_db
    assert best_db == pytest.approx(23, abs=3)
    assert (full.sinr_db > best_db - 1).all()
    assert (full.sinr_db < best_db + 0.4).all()
    assert full.ideal_sinr_db == pytest.approx(best_db, abs=0.6)
    assert full.gain_db == pytest.approx(0, abs=0.4)
    assert comparison.cases["none"].sinr_db.max() < 12


def test_the_cases_radiate_the_same_power(measured):
    radiated_db = {name: sent.radiated_db for name, sent in measured[3].items()}
    assert radiated_db["reciprocity"] == pytest.approx(radiated_db["full"], abs=0.1)
    assert radiated_db["none"] == pytest.approx(radiated_db["full"], abs=0.5)


def test_the_users_clocks_are_measured(measured):
    array, config, comparison, _ = measured
    true_hz = [board.lo_offset_hz("rx")[0] for board in array.simulation._air.boards[2:]]
    assert np.abs(true_hz).min() > 1e3
    assert comparison.offsets_hz == pytest.approx(true_hz, abs=5)
    assert config.antennas == array.antennas == 4


def test_the_pattern_points_at_the_users_only_with_a_calibration(measured):
    pattern = measured[2].pattern
    peaks = pattern.azimuth_deg[pattern.gain_db["full"].argmax(axis=1)]
    assert peaks == pytest.approx([-25, 30], abs=4)
    at_users = np.searchsorted(pattern.azimuth_deg, [-25, 30])
    lost_db = (pattern.gain_db["none"] - pattern.gain_db["full"])[[0, 1], at_users]
    assert lost_db == pytest.approx(measured[2].cases["none"].gain_db, abs=3)


def test_the_picture_has_every_case_and_user(measured):
    figure = beam_figure(measured[2])
    titles = [axes.get_title() for axes in figure.axes]
    assert len(titles) == 3 * (1 + 2)
    assert f"SINR {measured[2].cases['full'].sinr_db[1]:.1f} dB" in titles[-1]


def test_predistortion_shows_where_noise_does_not_hide_it(tmp_path):
    config = parse_config(bench((2,), (10,), sim={"amplifier": "cubic", "drive_db": 3}))
    with testbed.open_array(config, tmp_path) as array:
        cases = compare(array, config, Trial("mr")).cases
    assert cases["full"].sinr_db > cases["reciprocity"].sinr_db + 3
    assert cases["reciprocity"].gain_db == pytest.approx(0, abs=0.4)


def test_a_beam_that_misses_is_measured_as_missing(measured):
    users = measured[0].users
    beams = zero_forcing(users.uplink())
    swapped = users.downlink(beams[..., ::-1])
    assert (swapped.sinr_db < -20).all()
    assert (swapped.leakage_db > 20).all()
    assert measured[0].simulation.unmuted() == []


def test_a_link_that_fades_after_the_uplink_is_not_blamed_on_the_beam(measured):
    array = measured[0]
    beams = zero_forcing(array.users.uplink())
    before = array.users.downlink(beams)
    for antenna in range(4):
        array.simulation.inject("dead_tx", antenna=antenna, level_db=-3)
    after = array.users.downlink(beams)
    array.simulation.clear_faults()
    assert after.snr_db == pytest.approx(before.snr_db - 3, abs=0.5)
    assert after.gain_db == pytest.approx(0, abs=0.3)


@pytest.mark.parametrize(
    ("beams", "options", "words"),
    [
        (np.ones((2, 4)), {}, "shape"),
        (np.zeros((4, 2)), {}, "not zero"),
        (np.full((4, 2), np.nan), {}, "finite"),
        ("zf", {}, "numbers"),
        (np.ones((4, 2)), {"correction": "dpd"}, "one of none"),
        (np.ones((4, 2)), {"power_dbfs": 10}, "power_dbfs"),
    ],
)
def test_bad_beams_are_refused(measured, beams, options, words):
    with pytest.raises(testbed.InputError, match=words):
        measured[0].users.downlink(beams, **options)


@pytest.mark.parametrize("error", [KeyboardInterrupt, RadioError])
def test_users_are_muted_when_the_capture_of_their_pilots_fails(measured, monkeypatch, error):
    array, on_air = measured[0], []

    def capture(samples, aligned):
        on_air.extend(array.simulation.radiating())
        raise error

    monkeypatch.setattr(array, "capture", capture)
    with pytest.raises(error):
        array.users.uplink()
    assert on_air == [4, 5]
    assert array.simulation.unmuted() == []


def test_a_user_that_cannot_be_muted_is_named(tmp_path, monkeypatch):
    array = testbed.open_array(bench((2,), (0,)), tmp_path)
    array.calibrate()
    array.users.uplink()
    play = SimRadio.play

    def play_and_vanish(radio, dac):
        play(radio, dac)
        if radio._board.index == 1:
            array.simulation.inject("lost_board", board=1)

    monkeypatch.setattr(SimRadio, "play", play_and_vanish)
    with pytest.raises(RadioError, match="user 0"):
        array.users.uplink()
    with pytest.warns(StillTransmittingWarning, match="user 0"):
        array.close()


def test_two_plutos_and_one_user_print_a_table_and_draw(cli):
    said = cli(bench((1, 1), (20,), {"name": "$desk [b]"}, ORDINARY), "--plot", "b.svg")
    assert "ZF from 2 simulated antennas to 1 user" in said
    assert "Reciprocity and predistortion 0 $desk [b]" in said
    assert "$desk [b]" in Path("b.svg").read_text()


def test_one_board_gives_json_and_says_why_there_is_no_pattern(cli):
    document = bench((2,), (-20, 40, 70), geometry={"positions_m": [[0, 0, 0], [0, 0.06, 0]]})
    got = cli(document, "--json", "--precoder", "MR", "--modulation", "QPSK", "--no-plot")
    assert (got["precoder"], got["modulation"], got["pattern"]) == ("mr", "qpsk", None)
    assert "Check [geometry]" in got["notes"][0]
    for user in got["cases"]["full"]["users"]:
        assert user["gain_db"] == pytest.approx(0, abs=0.5)
        assert user["sinr_db"] == pytest.approx(user["ideal_sinr_db"], abs=1)
    assert not Path("beam.png").exists()


def test_an_excluded_antenna_is_left_out_of_the_beams(cli):
    got = cli(bench(sim={"fault": [{"kind": "dead_tx", "antenna": 3}]}), "--json", "--no-plot")
    assert got["antennas"] == 3
    assert min(user["sinr_db"] for user in got["cases"]["full"]["users"]) > 20


@pytest.mark.parametrize(
    ("document", "options", "status", "words"),
    [
        (bench(users=()), (), 2, "has no users"),
        (bench((2,), (0, 10, 20)), (), 2, "3 users and 2 usable antennas"),
        (bench(), ("--precoder", "mmse"), 2, "zf or mr"),
        (bench(), ("--modulation", "8psk"), 2, "one of qpsk"),
        (bench(), ("--backoff-db", "nan"), 2, "back-off"),
        (bench(), ("--plot", "nowhere/b.png"), 2, "folder that exists"),
        (bench(), ("--plot", "bench.toml"), 2, "ends in .png"),
        (bench(user={"node": "far"}), (), 2, "takes no `node`"),
        (bench(user={"kind": "pluto", "uri": "ip:192.0.2.1"}), (), 2, "share no air"),
        (bench(geometry={"positions_m": [[0, 0, 0]]}), (), 2, "1 places for 4 antennas"),
        (bench((1, 1), (0,), sim={"shared_reference": False}), (), 1, "one reference"),
        (bench((1, 1, 1), (0,), sim={"separate_antennas": True}), (), 1, "separate TX and RX"),
        (bench((2,), (0,), {"link_db": -150}), (), 1, "not receive the array's beacon"),
        (
            bench((2,), (0,), {"tx_gain_db": -85}),
            (),
            1,
            "array does not receive the pilot of user 0",
        ),
        (bench((2,), (0,), {"rx_gain_db": 70}), (), 1, "lower its rx_gain_db"),
        (bench((2,), (0,), {"link_db": 0}), (), 1, "pilots clip"),
    ],
)
def test_what_cannot_work_is_refused_with_its_cause(cli, document, options, status, words):
    assert words in cli(document, *options, status=status)
    assert not Path("beam.png").exists()


def test_a_radio_cannot_be_a_user_and_a_board():
    plutos = [{"kind": "pluto", "uri": f"ip:192.0.2.{n}"} for n in (1, 2)]
    with pytest.raises(testbed.InputError, match="user 0 is the same radio as board 1"):
        parse_config({"board": plutos, "user": plutos[1:]})


def test_other_commands_leave_the_users_out(cli):
    report = cli(bench((2,), (0, 10, 20)), "--json", command="calibrate")
    assert len(report["antennas"]) == 2


def test_the_example_configuration_is_the_built_in_bench():
    example = load_config(ROOT / "hw_configs/sim_beamform.toml")
    assert example.model_dump() == builtin_bench().model_dump()


def test_the_example_forms_beams_only_with_a_calibration(tmp_path):
    (tmp_path / "small.toml").write_text(tomli_w.dumps(bench()))
    script = [sys.executable, ROOT / "examples/zf_beamforming.py", tmp_path / "small.toml"]
    lines = subprocess.run(script, capture_output=True, text=True, check=True).stdout.splitlines()
    full, _, none = ([float(db) for db in line.split(":")[1].split()] for line in lines)
    assert min(full) > 25 > 12 > max(none)


def test_an_emulated_board_beams_to_an_emulated_pluto_and_all_fall_silent(tmp_path):
    need(find_library("iio"), "libiio")
    with Emulator(parse_config(bench((2,), (20,))), boot_tone=True) as emulator:
        with testbed.open_array(emulator.config, tmp_path) as array:
            cases = compare(array, emulator.config, Trial()).cases
        assert emulator.air.radiating() == []
    assert cases["full"].gain_db == pytest.approx(0, abs=0.4)
    assert cases["full"].sinr_db > 30


def test_no_burst_of_a_millisecond_hides_the_data(measured, monkeypatch):
    users, rng = measured[0].users, np.random.default_rng(0)
    beams, capture = zero_forcing(users.uplink()), users._radios.capture
    clean = users.downlink(beams)

    def interfered(samples):
        y = capture(samples)
        y[0, 5000:9000] += 0.1 * rng.normal(size=(4000, 2)) @ [1, 1j]
        y[1, 11000:15000] += 0.1 * rng.normal(size=(4000, 2)) @ [1, 1j]
        return y

    monkeypatch.setattr(users._radios, "capture", interfered)
    beams = zero_forcing(users.uplink())  # the multipath has changed meanwhile
    assert users.downlink(beams).sinr_db == pytest.approx(clean.sinr_db, abs=1)
