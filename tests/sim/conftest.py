from contextlib import ExitStack

import pytest

from testbed.base.clock import ManualClock
from testbed.config import parse_config
from testbed.sim.iiod import Emulator
from tests.sim.client import Client
from tests.sim.rig import QUIET


@pytest.fixture
def serve():
    """Gives an emulator without impairments, and a tuned client for each of its boards."""

    def start(boards=2, channels=1, clock=None, patience_s=None, **sim):
        entry = {"kind": "sim", "channels": channels, "count": boards}
        config = parse_config({"board": [entry], "sim": QUIET | {"common_trigger": False} | sim})
        served = stack.enter_context(
            Emulator(config, clock or ManualClock(), patience_s=patience_s)
        )
        return served, [stack.enter_context(Client(uri)).tune(channels) for uri in served.uris]

    with ExitStack() as stack:
        yield start
