"""Epochs of boards that cannot keep one, whose phases only a check over the air can prove.

An epoch names one draw of a board's PLL phases. Such a board's is `UNMARKED` while it is found as
testbed sets boards up. The program that has itself drawn the phases puts a name in front of that.
"""

UNMARKED = "unmarked"


def is_unmarked(epoch: str) -> bool:
    """Whether the board that gave this epoch cannot keep it."""
    return epoch.endswith(UNMARKED)


def differs(then: str, now: str) -> bool:
    """Whether two epochs of one board show that its phases have been drawn anew."""
    return then != now and not (now == UNMARKED and is_unmarked(then))
