"""One time base for an array: aligned transmission and capture, kept so without being asked.

`members` says which boards take part, or why they cannot. `counted` and `framed` are the two ways
of placing their samples in time. `timebase` chooses between them, watches and realigns.
"""

from testbed.control.timing.framed import untriggered_boards
from testbed.control.timing.members import Interrupted
from testbed.control.timing.timebase import Alignment, TimeBase

__all__ = ["Alignment", "Interrupted", "TimeBase", "untriggered_boards"]
