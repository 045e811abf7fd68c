"""A device's limits, ports, references, tuning and gains: what they are, and setting them."""

import math
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from functools import partial
from typing import Any

from testbed.base.errors import InputError, RadioError
from testbed.config import Board
from testbed.radio.protocol import MUTED_DB, Ranges, Settings
from testbed.radio.soapy.binding import RX, TX
from testbed.radio.soapy.device import Device

SIDES = {RX: "RX", TX: "TX"}
LO_TOLERANCE_HZ = 50.0  # synthesisers step by up to some tens of hertz
_SAME_LO_HZ = 0.01  # a B200's finest step is 0.07 Hz
_DETOUR_HZ = 1e3
_RATE_TOLERANCE = 1e-6
_LOCKING_S = 2.0
_SWITCHED_PORT = "TX/RX"
_OWN_SOURCES = ("", "internal", "none")
_ANY = (0.0, 1e12)  # the limits of a setting for which the device states none


class Frontend:
    """Everything but the streams. Every setter reads back, since a missing one does nothing.

    testbed's TX gain is the attenuation from the device's highest gain, so 0 dB is the most.
    """

    def __init__(self, device: Device, board: Board) -> None:
        self._device, self._board, self._label = device, board, device.label

    def gains(self, side: int) -> Any:
        """The `SoapySDR.Range` of `TX` or `RX` as tuned, in its own dB. Its step may be 0."""
        return self._device("getGainRange", side, 0)

    def ranges(self) -> Ranges:
        """What both directions can do."""
        device, tx, rx = self._device, self.gains(TX), self.gains(RX)
        rates = self._span("getSampleRateRange")
        if (
            clock_hz := device.quirks.shared_clock_hz
        ) and "master_clock_rate" not in device.arguments:
            # It lists the rates of its present master clock, which it will change to suit.
            rates = rates[0], clock_hz / len(device.channels)
        return Ranges(
            carrier_hz=self._span("getFrequencyRange"),
            sample_rate_hz=rates,
            bandwidth_hz=(0, self._span("getBandwidthRange")[1]),  # its narrowest will do
            tx_gain_db=(tx.minimum() - tx.maximum(), 0),
            rx_gain_db=(rx.minimum(), rx.maximum()),
        )

    def settings(self) -> Settings:
        """As read back, with `MUTED_DB` within 1 dB of the lowest TX gain: a bladeRF rounds."""
        device, tx = self._device, self.gains(TX)
        low_db, high_db = tx.minimum(), tx.maximum()
        gains = [device("getGain", TX, channel) for channel in device.channels]
        return Settings(
            carrier_hz=device("getFrequency", RX, 0),
            sample_rate_hz=device("getSampleRate", RX, 0),
            bandwidth_hz=device("getBandwidth", RX, 0),
            tx_gain_db=tuple(MUTED_DB if g < low_db + 1 else g - high_db for g in gains),
            rx_gain_db=tuple(device("getGain", RX, channel) for channel in device.channels),
        )

    def port(self, side: int) -> str:
        """The name of the connector that `TX` or `RX` is to use; "" if the device names none."""
        key = "tx_antenna" if side == TX else "rx_antenna"
        offered = list(self._device("listAntennas", side, 0))
        if wanted := getattr(self._board, key):
            return self._choose(key, wanted, offered)
        return _SWITCHED_PORT if _SWITCHED_PORT in offered else self._device("getAntenna", side, 0)

    def source(self, key: str) -> str:
        """The device's name for the configured "clock_source" or "time_source"; "" leaves it."""
        offered = list(self._device(f"list{key.title().replace('_', '')}s"))
        wanted = getattr(self._board, key)
        if not offered:  # a module may take a source that it does not list
            return "" if wanted.lower() in _OWN_SOURCES else wanted
        return wanted and self._choose(key, wanted, offered)

    @property
    def expects_pps(self) -> bool:
        """Whether its time source is a pulse per second from outside."""
        outside = self._board.time_source.lower() not in _OWN_SOURCES
        return outside and bool(self._device("hasHardwareTime", "PPS"))

    def reference_locked(self) -> bool:
        """False only if it is set to an outside reference and says that it is not locked."""
        source = self._device("getClockSource") or self._board.clock_source
        # A B210 on its own oscillator reads "false".
        return source.lower() in _OWN_SOURCES or _true(self._ref_locked() or "true")

    def temperature_c(self) -> float | None:
        """From the first temperature sensor of the receiver or the board that gives a number."""
        for place in ((RX, 0), ()):
            for name in self._device("listSensors", *place):
                try:
                    if "temp" in name.lower():
                        found = float(self._device("readSensor", *place, name))
                        return found if math.isfinite(found) else None
                except (RadioError, ValueError):  # a B210's sensor can time out
                    continue
        return None

    def deviations(self) -> tuple[str, ...]:
        """How it differs from the mode that calibration needs."""
        found = {
            "its TX and RX LOs differ": bool(self._los_apart_hz()),
            "its automatic gain control is on": self._tracks("GainMode"),
            "its DC or quadrature tracking is on": (
                self._tracks("DCOffsetMode") or self._tracks("IQBalanceMode")
            ),
            "it is not locked to its reference": not self.reference_locked(),
        }
        return tuple(text for text, applies in found.items() if applies)

    def set_references(self) -> None:
        """Select the clock and time sources, and wait for lock."""
        for key, name in (("clock_source", "ClockSource"), ("time_source", "TimeSource")):
            wanted = self.source(key)
            if wanted and self._device(f"get{name}") != wanted:
                self._device(f"set{name}", wanted)
                found = self._device(f"get{name}")
                # Where it cannot be read back, the lock sensor or the pulse itself will tell.
                if found or (key == "clock_source" and not self._ref_locked()):
                    self._confirm(key, wanted, found)
        if not _soon(self.reference_locked):
            raise RadioError(
                f"{self._label} does not lock to its outside reference; "
                'check the 10 MHz at its reference input, or set `clock_source` to "internal"'
            )

    def set_rate(self, rate_hz: float) -> None:
        """Set every chain's sample rate. Opening streams can change it: see `rate_hz`."""
        for chain in self._chains():
            self._device("setSampleRate", *chain, float(rate_hz))

    def rate_hz(self, wanted_hz: float) -> float:
        """The exact sample rate. Raises `InputError` unless every chain has the wanted one."""
        rates = [self._device("getSampleRate", *chain) for chain in self._chains()]
        for rate in rates:
            if not math.isclose(rate, wanted_hz, rel_tol=_RATE_TOLERANCE):
                raise InputError(
                    f"{self._label}: sample_rate_hz = {wanted_hz:.10g} became {rate:.10g}; choose "
                    "a rate that it can make. On a USRP it must divide `master_clock_rate`"
                )
        return float(rates[0])

    def tune(self, carrier_hz: float, bandwidth_hz: float) -> None:
        """Select the ports, stop the trackers, and set the analogue filters and then the LOs."""
        device, ports = self._device, {side: self.port(side) for side in SIDES}
        for side, channel in self._chains():
            if offered := device("getBandwidthRange", side, channel):
                device("setBandwidth", side, channel, _at_least(bandwidth_hz, offered))
            if ports[side]:
                device("setAntenna", side, channel, ports[side])
        for channel in device.channels:
            # A B210 tracks its quadrature although `hasIQBalanceMode` denies it.
            device("setIQBalanceMode", RX, channel, False)
            for mode in ("DCOffsetMode", "GainMode"):
                if device(f"has{mode}", RX, channel):
                    device(f"set{mode}", RX, channel, False)
        # The TX LO comes last: UHD borrows it to calibrate the receiver, when the tracker stops and
        # when the RX LO moves far, and may put it back a step lower.
        for chain in self._chains():
            self._set_lo(*chain, float(carrier_hz))
        for side, channel in self._chains():
            if port := ports[side]:
                self._confirm(f"{SIDES[side]} port", port, device("getAntenna", side, channel))
            found = device("getFrequency", side, channel)
            self._confirm(f"{SIDES[side]} LO", carrier_hz, found, LO_TOLERANCE_HZ)
            if not _soon(partial(self._lo_locked, side, channel)):
                raise RadioError(
                    f"{self._label}: its {SIDES[side]} LO does not lock at {carrier_hz:.10g} Hz; "
                    "check its reference and its power"
                )
        if apart_hz := self._los_apart_hz():
            raise RadioError(
                f"{self._label}: its TX and RX LOs are {apart_hz:.3g} Hz apart, so no phase would "
                "hold; use a `carrier_hz` that is a multiple of 40 MHz, or update UHD"
            )

    def set_rx_gains(self, gains_db: Iterable[float]) -> None:
        """Set each receiver's gain, in the device's own decibels."""
        scale = self.gains(RX)
        for channel, gain_db in enumerate(gains_db):
            self._set_gain(RX, channel, gain_db, scale.step())

    def set_tx_gain(self, channel: int, gain_db: float | None) -> None:
        """Set a transmitter `gain_db` (at most 0) from its highest gain; None is its lowest."""
        scale = self.gains(TX)
        own_db = scale.minimum() if gain_db is None else scale.maximum() + gain_db
        self._set_gain(TX, channel, own_db, scale.step())

    def _set_lo(self, side: int, channel: int, carrier_hz: float) -> None:
        """Tune by way of another carrier, since UHD ignores a request within 1 Hz of its last."""
        # A USRP makes up its LO's last hertz with a digital mixer, whose phase restarts with
        # every burst. So that mixer is held at zero, and the carrier is the LO's own.
        held = {"BB": "0"} if "BB" in self._device("listFrequencies", side, channel) else {}
        inwards = sum(self._span("getFrequencyRange")) / 2 - carrier_hz
        for hertz in (carrier_hz + math.copysign(_DETOUR_HZ, inwards), carrier_hz):
            self._device("setFrequency", side, channel, hertz, held)

    def _los_apart_hz(self) -> float:
        """The spread of its LOs as read back, or 0 if they are as near as they can be set."""
        los = [self._device("getFrequency", *each) for each in self._chains()]
        most_hz = _SAME_LO_HZ if self._device.quirks.twin_los else 2 * LO_TOLERANCE_HZ
        return spread_hz if (spread_hz := float(max(los) - min(los))) > most_hz else 0.0

    def _set_gain(self, side: int, channel: int, gain_db: float, step_db: float) -> None:
        self._device("setGain", side, channel, float(gain_db))
        found = self._device("getGain", side, channel)
        self._confirm(f"{SIDES[side]} gain", gain_db, found, max(step_db, 1.0))

    def _ref_locked(self) -> str:
        """What that sensor reads; "" if there is none."""
        if listed := self._device("listSensors"):
            return str(self._device("readSensor", "ref_locked")) if "ref_locked" in listed else ""
        with suppress(RadioError):
            return str(self._device("readSensor", "ref_locked"))
        return ""

    def _lo_locked(self, *chain: int) -> bool:
        sensed = "lo_locked" in self._device("listSensors", *chain)
        return not sensed or _true(self._device("readSensor", *chain, "lo_locked"))

    def _chains(self) -> Iterator[tuple[int, int]]:
        return ((side, channel) for side in SIDES for channel in self._device.channels)

    def _span(self, method: str) -> tuple[float, float]:
        lists = [self._device(method, side, 0) for side in SIDES]
        spans = [
            (min(r.minimum() for r in found), max(r.maximum() for r in found)) if found else _ANY
            for found in lists
        ]
        return max(low for low, _ in spans), min(high for _, high in spans)

    def _tracks(self, mode: str) -> bool:
        device = self._device
        return any(
            device(f"has{mode}", RX, c) and device(f"get{mode}", RX, c) for c in device.channels
        )

    def _choose(self, key: str, wanted: str, offered: list[str]) -> str:
        for name in offered:
            if name.lower() == wanted.lower():
                return name
        remedy = f"it has {', '.join(map(repr, offered))}" if offered else "remove the key"
        raise InputError(f"{self._label} has no {key} {wanted!r}; {remedy}")

    def _confirm(self, what: str, wanted: Any, found: Any, tolerance: float = 0.0) -> None:
        if not (abs(found - wanted) <= tolerance if tolerance else found == wanted):
            raise RadioError(
                f"{self._label} did not take {what} = {wanted!r}, and reads {found!r}; its "
                "SoapySDR module may lack that setting"
            )


def _at_least(wanted: float, offered: Iterable[Any]) -> float:
    """The lowest value in the offered ranges that is not below `wanted`."""
    return float(
        min((max(wanted, r.minimum()) for r in offered if r.maximum() >= wanted), default=wanted)
    )


def _true(text: str) -> bool:
    return text.strip().lower() in ("true", "1", "locked")


def _soon(condition: Callable[[], bool]) -> bool:
    deadline = time.perf_counter() + _LOCKING_S
    while not condition():
        if time.perf_counter() > deadline:
            return False
        time.sleep(0.02)
    return True
