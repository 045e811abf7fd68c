"""Moved to `testbed.base.text`."""

from testbed.base.text import read_text

__all__ = ["read_text"]
