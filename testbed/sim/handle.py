"""What users' tests and examples may do to a simulated array, and learn from it."""

from typing import Any

from pydantic import ValidationError

from testbed.base.errors import InputError
from testbed.config import Fault
from testbed.config.reader import explain
from testbed.config.simulator import Source
from testbed.sim.truth import Truth


class Simulation(Truth):
    """The truth about a simulated array, and the means to break it or to age it."""

    def inject(self, kind: str, **fields: Any) -> None:
        """Add a fault, with the keys of `[[sim.fault]]`. Its times count from now."""
        try:
            self._air.inject(Fault.model_validate({"kind": kind, **fields}))
        except ValidationError as error:
            raise InputError(explain(error, Fault)) from None
        except ValueError as error:
            raise InputError(str(error)) from None

    def clear_faults(self) -> None:
        """End every lasting fault. A reboot or a phase jump stays done."""
        with self._air.lock:
            self._air.faults.clear()

    def add_source(self, **keys: Any) -> float:
        """Add an outside source, with the keys of `[[sim.source]]`. Its times count from now.

        Returns its true frequency in Hz, with its crystal's error.
        """
        try:
            return self._air.add_source(**keys).frequency_hz
        except ValidationError as error:
            raise InputError(explain(error, Source)) from None

    def clear_sources(self) -> None:
        """Remove every outside source, those of the configuration too."""
        self._air.clear_sources()

    def wait(self, seconds: float) -> None:
        """Let simulated time pass, which takes no real time."""
        self._air.clock.sleep(seconds)
