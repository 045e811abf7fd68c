"""The files in hw_configs/ load, and describe what they say. No board is contacted."""

import re
import tomllib
from pathlib import Path

import pytest

from testbed.base.clock import ManualClock
from testbed.config import builtin_config, load_config, parse_config
from testbed.sim.air import Air

FOLDER = Path(__file__).parents[2] / "hw_configs"


@pytest.mark.parametrize("path", sorted(FOLDER.glob("*.toml")), ids=lambda path: path.name)
def test_every_example_loads_and_reaches_nobodys_board(path):
    config = load_config(path)
    if config.simulated:  # this reads the files that it names
        assert len(Air(config, ManualClock()).boards) == len(config.with_users().board)
    else:
        placeholder = r"ip:(192\.0\.2\.\d+|192\.168\.\d\.1|127\.0\.0\.1)(:\d+)?|usb:[\d.]+|local:"
        placeholder += r"|driver=uhd,type=b200,serial=EXAMPLE\d,\S+"
        assert all(re.fullmatch(placeholder, board.uri) for board in config.board + config.user)


@pytest.mark.parametrize(
    ("name", "antennas", "kind"),
    [
        ("sim_8", 8, "sim"),
        ("sim_100", 100, "sim"),
        ("sim_dipoles_16", 16, "sim"),
        ("four_plutos", 4, "pluto"),
        ("fmcomms5", 4, "fmcomms5"),
    ],
)
def test_examples_are_what_their_names_say(name, antennas, kind):
    config = load_config(FOLDER / f"{name}.toml")
    assert (config.antennas, {board.kind for board in config.board}) == (antennas, {kind})


def test_sim_8_is_the_built_in_array():
    assert load_config(FOLDER / "sim_8.toml").model_dump() == builtin_config().model_dump()


@pytest.mark.parametrize("name", ["sim_8.toml", "sim_dipoles_16.toml"])
def test_lines_that_are_commented_out_work_too(name):
    text = re.sub(r"(?m)^# (\[.*\]|\w+ = .*)$", r"\1", (FOLDER / name).read_text())
    config = parse_config(tomllib.loads(text), FOLDER)
    assert config.sim.fault or config.calibration.coupling_file.is_file()
