"""Tries a board again whose link has stalled or dropped."""

import errno
from collections.abc import Callable
from typing import TypeVar

from testbed.radio.link import LinkLost, Refused

Result = TypeVar("Result")
_PAUSE_S = 0.2  # between tries


def retry(call: Callable[[], Result], loss: LinkLost, retry_s: float) -> Result:
    """Repeat `call` until the board answers, or raise `loss` once it has been away for `retry_s`.

    The last try begins after that time, so no shorter absence loses the board. A connection that
    was reset is always made again once, since it may have died long ago.
    """
    clock = loss.clock
    end_s = clock.now() - loss.waited_s + retry_s
    if loss.waited_s >= retry_s and not loss.at_once:
        raise loss
    while True:
        last = clock.now() >= end_s
        try:
            return call()
        except LinkLost:
            if last:
                raise loss from None
        except Refused as error:  # the board may not yet have closed the old connection's buffers
            if last or error.code != errno.EBUSY:
                raise
        clock.sleep(_PAUSE_S)
