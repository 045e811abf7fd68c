"""Moved to `testbed.readers.touchstone`."""

from testbed.readers.touchstone import Scattering

__all__ = ["Scattering"]
