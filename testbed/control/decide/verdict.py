"""What a run may do next."""

from collections.abc import Mapping
from dataclasses import dataclass

from testbed.base.arrays import Array
from testbed.control.report import Finding


@dataclass(frozen=True)
class Commit:
    """Nothing stands against the calibration."""


@dataclass(frozen=True, eq=False)
class Redo:
    """Something moved, so the array is sounded again.

    moved: (M,) labels of the antennas that moved together, if it was phase that moved.
    jumped: by more than the limit.
    """

    moved: Array | None = None
    jumped: bool = False


@dataclass(frozen=True)
class Exclude:
    """Go on without some antennas. `reasons` gives each one's finding code and cause."""

    reasons: Mapping[int, tuple[str, str]]


@dataclass(frozen=True)
class Forgo:
    """Go on without reciprocity, for predistortion and the other corrections hold without it."""

    finding: Finding


@dataclass(frozen=True)
class Fail:
    """Nothing can be committed."""

    reason: str


Verdict = Commit | Redo | Exclude | Forgo | Fail
