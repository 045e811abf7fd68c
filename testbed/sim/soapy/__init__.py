"""Simulated boards as SoapySDR devices, behind the real library and a module in C++."""

from testbed.sim.clocks import SteppedClock
from testbed.sim.soapy.models import B210, BARE, BLADERF, LIME, Model
from testbed.sim.soapy.server import SoapyEmulator, build_module

__all__ = [
    "B210",
    "BARE",
    "BLADERF",
    "LIME",
    "Model",
    "SoapyEmulator",
    "SteppedClock",
    "build_module",
]
