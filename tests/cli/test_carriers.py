"""`testbed calibrate --carrier` and `--renew`, and the commands that list and choose a carrier."""

from pathlib import Path

import pytest

from testbed.base.errors import CalibrationError, InputError
from testbed.cli.boresight import opened
from testbed.config import load_config
from testbed.session import runs
from tests.cli.test_calibrate import cli  # noqa: F401

# ruff: noqa: F811


def test_each_carrier_is_calibrated_past_one_that_fails_and_can_be_come_back_to(cli, monkeypatch):
    whole = runs.calibrate

    def jammed(bench, *rest):
        if bench.config.rf.carrier_hz == 2.41e9:
            raise CalibrationError("it is jammed")
        return whole(bench, *rest)

    monkeypatch.setattr(runs, "calibrate", jammed)
    listed = "--carrier", "2.45GHz, 2.41e9", "--carrier", "2300 MHz"
    told = cli("calibrate", "array.toml", *listed, "--json", status=1)
    assert [(run["carrier_hz"], run["outcome"]) for run in told["runs"]] == [
        (2.45e9, "committed"),
        (2.41e9, "failed"),
        (2.3e9, "committed"),
    ]
    assert (told["carrier_hz"], told["calibration"]) == (2.45e9, 3)
    shown = cli("status", "--json")
    assert (shown["calibration"], shown["stale"]) == (3, "")
    assert [each["carrier_hz"] for each in shown["settings"]] == [2.45e9, 2.3e9]
    assert "2300" in cli("status")
    assert "2300" in cli("history")

    table = cli("calibrate", "array.toml", "--renew", "--carrier", "2.3GHz,2.45GHz")
    assert table.count("renewed") == 2
    assert "The array is at 2300 MHz, with calibration 5." in table

    config, state = load_config(Path("array.toml")), Path("testbed-state")
    with opened(config, state, "2.45 GHz") as (array, _):
        assert array.simulation.judge(array.calibration).worst_reciprocity_error_db < -35
    with pytest.raises(InputError, match="only at 2300, 2450 MHz"):
        opened(config, state, "2.41GHz").__enter__()


@pytest.mark.parametrize(
    ("typed", "words"),
    [
        (["--carrier", "2.41GHz,7GHz"], "70 MHz to 6 GHz"),
        (["--carrier", "2,45GHz"], "decimal point"),
        (["--carrier", "2.41GHz,"], "cannot read"),
        (["--renew", "--record", "captures"], "one whole calibration"),
    ],
)
def test_a_bad_list_is_refused_before_anything_is_calibrated(cli, typed, words):
    assert words in cli("calibrate", "array.toml", *typed, status=2)
    assert not Path("testbed-state/calibrations").exists()


def test_a_carrier_that_a_board_cannot_take_is_refused_first_too(cli):
    Path("loud.toml").write_text("[rf]\nrx_gain_db = 70\n" + Path("array.toml").read_text())
    assert "-10 to 62" in cli("calibrate", "loud.toml", "--carrier", "5GHz,2.45GHz", status=2)
    assert cli("history", "--json")["runs"] == []
