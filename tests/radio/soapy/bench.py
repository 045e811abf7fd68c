"""A SoapySDR device under test and a second beside it, through the real library."""

import functools
import shutil
import sys
import tempfile
from contextlib import ExitStack, closing, suppress
from pathlib import Path

import numpy as np
import pytest

from testbed.base.errors import RadioError
from testbed.config import Fault, parse_config
from testbed.radio.opening import open_radio
from testbed.radio.soapy import binding
from testbed.sim.air import Air
from testbed.sim.soapy import B210, SoapyEmulator, SteppedClock, build_module
from tests.radio.bench import BIN, LENGTH, line, settings
from tests.tools import need

ENTRY = {"kind": "soapy", "args": "driver=uhd,master_clock_rate=16e6", "clock_source": "external"}
SLOW = {"sample_rate_hz": 1e6}


def purity(y):
    """The share of a capture's power that is in the tone. A gap or a slip lowers it."""
    y = y - y.mean()
    return abs(line(y, BIN * len(y) // LENGTH)) ** 2 / np.mean(np.abs(y) ** 2)


def marker(channels, on=0, length=2048):
    dac = np.zeros((channels, length, 2), np.int16)
    dac[on] = np.random.default_rng(1).choice([-4096, 4096], (length, 2))
    return dac


def arrival(y, dac):
    return int(np.abs(np.correlate(y - y.mean(), dac[:, 0] + 1j * dac[:, 1])).argmax())


@functools.cache
def library():
    """The binding with the test module loaded, and the folder that holds the module."""
    if sys.platform == "win32":
        pytest.skip("the SoapySDR test module does not build on Windows")
    soapy = None
    with suppress(RadioError):
        soapy = binding.load()
    need(soapy, "python3-soapysdr")
    need(Path("/usr/include/SoapySDR").is_dir(), "libsoapysdr-dev")
    need(shutil.which("g++"), "g++")
    folder = tempfile.TemporaryDirectory()
    assert not soapy.loadModule(str(build_module(Path(folder.name))))
    return soapy, folder


class SoapyBench(ExitStack):
    """Board 0 has `channels`, behaves as `model` and takes `keys`. Board 1 has one channel."""

    def __init__(self, model=B210, channels=2, sim=None, both=None, **keys):
        super().__init__()
        self.soapy, self.channels, self.clock = library()[0], channels, SteppedClock()
        first = (ENTRY if model.usrp else {"kind": "soapy", "args": "driver=other"}) | keys
        boards = [first | {"channels": channels}, ENTRY | {"args": ENTRY["args"] + ",serial=2"}]
        config = parse_config(
            {
                "board": [board | (both or {}) for board in boards],
                "sim": {"amplifier": "linear", "seed": 3} | (sim or {}),
            }
        )
        self.air = Air(config, self.clock)
        self.emulator = self.enter_context(SoapyEmulator(self.air, {0: model}))
        self.config = self.emulator.redirect(config)
        self.device = self.emulator.devices[0]

    def open(self, index=0):
        return self.enter_context(closing(open_radio(self.config, index)))

    def ready(self, index=0, **changes):
        radio = self.open(index)
        radio.configure(settings(radio.channels, **changes))
        return radio

    def naive(self, index=0):
        """The binding's own device, tuned as its examples do."""
        sdr = self.enter_context(closing(self.soapy.Device(self.config.board[index].uri)))
        sdr.setClockSource("external")
        for side in (binding.TX, binding.RX):
            for channel in range(self.config.board[index].size):
                sdr.setSampleRate(side, channel, 4e6)
                sdr.setFrequency(side, channel, 2.41e9)
                sdr.setGain(side, channel, 79.75 if side == binding.TX else 20)
        return sdr

    def inject(self, kind, **keys):
        self.air.inject(Fault(kind=kind, board=0, **keys))

    @property
    def phase_resets(self):
        return self.air.boards[0].phase_resets
