"""Empties a device's RX stream without a break, and follows its timestamps."""

import logging
from dataclasses import replace

from testbed.radio.inflow import Inflow
from testbed.radio.soapy.clock import SampleClock
from testbed.radio.soapy.device import Device
from testbed.radio.soapy.receiver import Receiver
from testbed.radio.timed import Arrival, SamplesLost

log = logging.getLogger(__name__)
_RESTARTS = 6  # in a row, without a sample


class DeviceInflow(Inflow):
    """Making it starts the device, at count `at` or else soon. That sample is `at`, or 0.

    With a clock, a stream that breaks is begun again further along the same count.
    """

    def __init__(
        self, receiver: Receiver, clock: SampleClock, device: Device, at: int | None
    ) -> None:
        start = clock.now() + clock.notice if at is None else at
        self._receiver, self._clock, self._restarts = receiver, clock, 0
        self._behind = start - (at or 0)  # the stream's count is so far behind the device's
        self._next, self._arriving = start, receiver.begin(start)
        super().__init__(at or 0, len(device.channels), clock.rate_hz, device.label)
        # Only an emulated device can be this far ahead of real time. It then waits for its reader.
        self._least_kept_s = self._backlog / clock.rate_hz / 2

    def arrival(self) -> Arrival:
        """See `ReceivingRadio.arrival`."""
        if self._clock.timed:
            return replace(super().arrival(), now=self._clock.now() - self._behind)
        return super().arrival()

    def _step(self) -> None:
        clock, receiver = self._clock, self._receiver
        try:
            y = next(self._arriving)
        except SamplesLost as error:
            if not clock.timed or self._restarts == _RESTARTS:
                raise
            log.info("%s", error)
            if self._restarts:
                clock.was_late()
            receiver.end()
            self._next, self._restarts = clock.now() + clock.notice, self._restarts + 1
            self._arriving = receiver.begin(self._next)
            return
        if not receiver.stamped:
            self._doubt = (
                f"{self._label} gives no timestamps, so a gap is marked only if its SoapySDR "
                "module reports the overflow"
            )
        self._add(self._next - self._behind, y)
        self._next, self._restarts = self._next + y.shape[1], 0
        self._vouch(self._next - self._behind)
