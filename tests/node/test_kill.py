"""A sample of `scripts/kill-trial`: every kind of blow, at the stages where it matters most."""

import signal
from functools import partial

import pytest

from tests.node.bench import wait_until
from tests.node.processes import FORKS, Rack
from tests.node.trial import Trial, set_trap


@pytest.fixture(scope="module")
def trial(tmp_path_factory):
    with Trial(tmp_path_factory.mktemp("trial"), ["a", None]) as running:
        yield running


@pytest.mark.parametrize(
    ("stage", "blow", "stands"),
    [
        ("survey", "kill-controller", "old"),
        ("ramp", "sigint", "old"),
        ("raw", "exception", "old"),
        ("refine", "sigterm-node", "old"),
        ("verify", "lose-board", "old"),
        ("npz", "kill-controller", "old"),
        ("commit", "kill-node", "new"),
        ("activate", "kill-controller", "new"),
        ("stream", "sigterm", "new"),
    ],
)
def test_a_blow_leaves_one_calibration_whole_and_the_air_silent(trial, stage, blow, stands):
    assert trial.strike(stage, blow)[0] == stands


def test_a_node_mutes_when_its_controller_freezes(tmp_path):
    """The connection stays open, so only the missing heartbeats can tell."""
    pipe, theirs = FORKS.Pipe()
    with Rack(tmp_path, ["a", "a"], network={"timeout_s": 3600}) as rack, pipe:
        rack.start_nodes()
        controller = rack.calibrate(partial(set_trap, "survey", theirs))
        theirs.close()
        assert pipe.recv() == "ready"
        pipe.send("go")
        assert pipe.recv() == "survey"
        assert rack.air.radiating()
        controller.signal(signal.SIGSTOP)
        wait_until(lambda: not rack.air.radiating())
        assert "fell silent" in rack.nodes["a"].output
