"""Over-the-air predistortion and reciprocity calibration for SDR antenna arrays.

The names in ``__all__`` are the public interface. Submodules are internal and may change.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from testbed.base.errors import (
        InputError,
        StaleCalibrationWarning,
        StillTransmittingWarning,
        TestbedError,
    )
    from testbed.calibration import Calibration
    from testbed.calibration.links import Links
    from testbed.calibration.measurement import Measurement
    from testbed.calibration.method import Method
    from testbed.dsp.crest import reduce_crest
    from testbed.dsp.predistorter import Predistorter
    from testbed.dsp.reciprocity import estimate_reciprocity
    from testbed.fit.fitting import fit_amplifier
    from testbed.radio.protocol import Radio
    from testbed.service.array import open_array
    from testbed.service.remote.array import connect
    from testbed.store.state import load_calibration

__all__ = [
    "Calibration",
    "InputError",
    "Links",
    "Measurement",
    "Method",
    "Predistorter",
    "Radio",
    "StaleCalibrationWarning",
    "StillTransmittingWarning",
    "TestbedError",
    "connect",
    "estimate_reciprocity",
    "fit_amplifier",
    "load_calibration",
    "open_array",
    "reduce_crest",
]

# Loaded on first use, so that `testbed --help` and pytest's start-up do not pay for SciPy.
_HOMES = {
    "Calibration": "calibration",
    "InputError": "base.errors",
    "Links": "calibration.links",
    "Measurement": "calibration.measurement",
    "Method": "calibration.method",
    "Predistorter": "dsp.predistorter",
    "Radio": "radio.protocol",
    "StaleCalibrationWarning": "base.errors",
    "StillTransmittingWarning": "base.errors",
    "TestbedError": "base.errors",
    "connect": "service.remote.array",
    "estimate_reciprocity": "dsp.reciprocity",
    "fit_amplifier": "fit.fitting",
    "load_calibration": "store.state",
    "open_array": "service.array",
    "reduce_crest": "dsp.crest",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'testbed' has no attribute {name!r}")
    return getattr(import_module(f"testbed.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
