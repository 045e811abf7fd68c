"""The Pluto's TDD engine: a frame counter that starts on an edge, and gates both DMAs.

Every DMA transfer waits for its gate, so a board whose gates are shut looks dead. Disabling the
engine leaves them shut, and no attribute shows it.
"""

import re
import time

from testbed.base.errors import RadioError
from testbed.radio.hardware import Hardware

_PIN, _RX_GATE, _TX_GATE = "channel0", "channel1", "channel2"
_IDLE, _ARMED, _RUNNING = 0, 1, 3
_PULSE_TICKS = 10
_NEVER = 2**32 - 1  # a tick that no frame reaches
_STOPPING_S = 3.0  # it stops at a frame's end, and the longest frame lasts 2 s


class Engine:
    """All but `arm`, `fire` and `running` also work on a board that has no engine."""

    def __init__(self, hardware: Hardware) -> None:
        self._hardware, self._device = hardware, hardware.link.device("iio-axi-tdd-0")
        self._present = bool(self._device.handle and self._device.channel(_TX_GATE, True))
        version = re.match(r"v?0\.(\d+)", hardware.facts.get("fw_version", ""))
        # Before firmware 0.39, the third channel holds the TX path in reset while it is high.
        self._gates_tx = not version or int(version[1]) >= 39
        self.frame = 0  # in samples, while this object has the engine armed

    @property
    def usable(self) -> bool:
        """Whether the board can wait for a trigger."""
        return self._present and self._gates_tx

    @property
    def enabled(self) -> bool:
        """Whether the engine is armed or running, whoever started it."""
        return self._present and self._device.own("enable").peek_numbers() == [1]

    def arm(self, frame: int, leads: bool, unbroken: bool = False) -> None:
        """Open both gates briefly at the start of every `frame` samples, once an edge has come.

        A waveform as long as the frame then repeats without a gap, and one that replaces it
        starts at the same place in the frame. With `unbroken`, the RX gate opens and stays open.
        """
        if not self.usable:
            raise RadioError(
                f"{self._hardware.label} cannot wait for a trigger, which needs a Pluto rev C or "
                "D with firmware 0.39 or later; update it, or remove timing.trigger_board"
            )
        self.frame = frame
        self._stop()
        self._route_pins(1)
        own = self._device.own
        ticks = frame * len(self._hardware.chips[0].ports)  # a tick is half a sample in 2R2T
        wanted = [(own(name), 0) for name in ("startup_delay_raw", "burst_count", "sync_reset")]
        wanted += [(own("frame_length_raw"), ticks - 1), (own("sync_external"), int(not leads))]
        for channel in (_PIN, _RX_GATE, _TX_GATE):
            off = _NEVER if unbroken and channel == _RX_GATE else _PULSE_TICKS
            pulse = {"polarity": 0, "on_raw": 0, "off_raw": off}
            pulse["enable"] = int(leads or channel != _PIN)
            wanted += [(self._device.tx(channel, name), value) for name, value in pulse.items()]
        for attribute, value in wanted:
            attribute.write(value)
            if attribute.number() != value:
                raise RadioError(f"{self._hardware.label} did not take `{attribute.path}`")
        own("enable").write(1)
        if own("state").number() != _ARMED:
            raise RadioError(
                f"{self._hardware.label} was triggered before its time; check that nothing but "
                "timing.trigger_board drives its pin L12N"
            )

    def fire(self) -> None:
        """Start this board's frames, and with them the pulses on its pin L10P."""
        self._device.own("sync_soft").write(1)

    def running(self) -> bool:
        """Whether the edge has come."""
        return self._device.own("state").number() == _RUNNING

    def free(self) -> None:
        """Leave both gates open, whatever state the engine is in."""
        if not self._present:
            return
        self._stop()
        for channel, level in ((_PIN, 0), (_RX_GATE, 1), (_TX_GATE, int(self._gates_tx))):
            self._device.tx(channel, "polarity").write(level)
            self._device.tx(channel, "enable").write(0)
        self._device.own("sync_external").write(0)
        self._device.own("enable").write(1)  # polarities reach the gates only while enabled
        self._stop()
        if self.frame:
            self._route_pins(0)
        self.frame = 0

    def _stop(self) -> None:
        self._device.own("enable").write(0)
        deadline_s = time.monotonic() + _STOPPING_S
        while self._device.own("state").number() != _IDLE:
            if time.monotonic() > deadline_s:
                raise RadioError(
                    f"{self._hardware.label} has a TDD engine that does not stop; reboot it"
                )
            time.sleep(0.005)
        if (timer := self._device.own("sync_internal")).present:  # it would start frames itself
            timer.write(0)

    def _route_pins(self, on: int) -> None:
        """L12N and L10P reach the engine only while this output is set."""
        pins = self._hardware.link.device("one-bit-adc-dac")
        outputs = [each.id for each in pins.handle.channels if each.output] if pins.handle else []
        for name in outputs:
            if pins.tx(name, "label").peek().lower() == "phaser_enable":
                pins.tx(name, "raw").write(on)
