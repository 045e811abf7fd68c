"""Receives for as long as someone subscribes, and publishes each block for GNU Radio."""

import logging

from testbed.base.errors import TestbedError
from testbed.calibration.block import Block
from testbed.config.publish import Publish
from testbed.service import gnuradio
from testbed.service.outlet import Outlet
from testbed.service.policy import Backoff
from testbed.service.status import Publishing
from testbed.session.receiving import Reception
from testbed.session.session import Session

log = logging.getLogger(__name__)
_MOST_IN_ALL = 2**21  # samples in a message, over all antennas


class Publisher:
    """The daemon's own thread calls it between its other work, so no block falls within a run.

    One reception lasts from the first subscriber's arrival until the last has left. So whatever
    else has the array meanwhile, and any failure, shows in it as a gap.
    """

    def __init__(self, session: Session, settings: Publish, retry: Backoff) -> None:
        self._session, self._settings, self._retry = session, settings, retry
        antennas = session.config.antennas
        self._samples = min(settings.block, _MOST_IN_ALL // antennas)
        self._outlet = Outlet(settings.address, 8 * antennas * self._samples)
        self._blocks: Reception | None = None
        self.status = Publishing()

    def relay(self, allowed: bool) -> bool:
        """Publish one block, if that is `allowed` and wanted. Returns whether it did."""
        session, subscribers = self._session, self._outlet.subscribers()
        if subscribers != self.status.subscribers:
            log.info("subscribers to %s: %d", self._settings.address, subscribers)
            self._note(subscribers=subscribers)
        try:
            if not subscribers:
                self._stop()
            if not (subscribers and allowed and session.clock.now() >= self._retry.until_s):
                return False
            self._blocks = self._blocks or Reception(
                session, self._samples, True, self._settings.boresight, log.warning
            )
            block = next(self._blocks)
        except TestbedError as error:
            log.warning("cannot receive for subscribers: %s", error)
            self._note(error=str(error))
            self._retry.extend(session.clock.now())
            return False
        self._send(block)
        return True

    def close(self) -> None:
        """Free the address. The session's end stops the boards."""
        self._outlet.close()

    def _stop(self) -> None:
        blocks, self._blocks = self._blocks, None
        self._recovered()
        if blocks:
            blocks.close()

    def _send(self, block: Block) -> None:
        rf, status = self._session.config.rf, self.status
        header = gnuradio.tag_header(block, rf.carrier_hz, rf.sample_rate_hz)
        self._outlet.send((header if self._settings.tags else b"") + gnuradio.items(block))
        self._note(
            samples=status.samples + block.shape[1],
            gaps=status.gaps + bool(block.gap),
            lost_samples=status.lost_samples + block.gap,
        )
        self._recovered()

    def _recovered(self) -> None:
        self._retry.reset()
        self._note(error="")

    def _note(self, **changes: object) -> None:
        self.status = self.status.model_copy(update=changes)
