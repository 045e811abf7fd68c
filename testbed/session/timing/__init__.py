"""One time base for an array: aligned transmission and capture, kept so without being asked.

`members` says which boards take part, or why they cannot. `counted` and `framed` are the two ways
of placing their samples in time. `timebase` chooses between them, and realigns when `monitor`
or a board reports a slip. `receivers` reads the RX streams that either has placed.
The method is ours, and `dsp.offsets` has its equations.
"""

from testbed.session.timing.framed import untriggered_boards
from testbed.session.timing.members import Interrupted
from testbed.session.timing.timebase import Alignment, TimeBase

__all__ = ["Alignment", "Interrupted", "TimeBase", "untriggered_boards"]
