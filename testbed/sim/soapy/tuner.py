"""An emulated device's settings, under the names of SoapySDR's calls.

Each takes its arguments as text, as they come from the module.
"""

import math
from collections.abc import Mapping
from functools import partialmethod
from itertools import chain
from typing import Any

import numpy as np

from testbed.radio.soapy.binding import RX, TX
from testbed.sim.soapy.models import Span
from testbed.sim.soapy.receive import RxStream
from testbed.sim.soapy.transmit import Transmitter, TxStream

_FASTEST_CLOCK_HZ = 61.44e6  # shared among the channels that stream
_PLL_REFERENCE_HZ, _PLL_MODULUS = 80e6, 8388593
_SAME_REQUEST_HZ = 1.0  # UHD ignores a request that is nearer than this to the one before
_CALIBRATED_HZ = 100e6  # how far UHD lets the RX LO move before it calibrates again
_OWN_CRYSTAL_HZ = 900.0  # the most that a board on its own crystal is off at the carrier
_SOURCES = ("internal", "external", "gpsdo")
_TIME_SOURCES = ("none", *_SOURCES)
_SIDES = {TX: "tx", RX: "rx"}


class Tuner:
    """Constructing it resets the board, as opening a B210 does. Hold the air's lock."""

    def __init__(
        self,
        transmitter: Transmitter,
        streams: Mapping[str, TxStream | RxStream],
        arguments: dict[str, str],
    ) -> None:
        self._transmitter, self._streams, device = transmitter, streams, transmitter.device
        self._device, self._model, self._board = device, device.model, device.board
        self._fixed_clock = "master_clock_rate" in arguments
        self._clock_hz = float(arguments.get("master_clock_rate", 16e6))
        channels = len(device.board.antennas)
        self.ports = device.ports = [[names[0]] * channels for names in self._model.ports]
        self.mixer_hz = device.mixer_hz = np.zeros((2, channels))
        self._gains = np.zeros((2, channels))
        self._modes = {"dc": [True] * channels, "iq": [True] * channels, "agc": [False] * channels}
        self.clock_source = self.time_source = "internal"
        self._bandwidth_hz = self._model.bandwidth_hz[1]
        self._wanted_hz, self._calibrated_hz = {TX: 0.0, RX: 0.0}, 0.0
        self._board.set_bandwidth(self._bandwidth_hz)
        self._board.set_sample_rate(self._clock_hz / 128)
        for side, scale in ((TX, self._model.tx_gain_db), (RX, self._model.rx_gain_db)):
            for channel in range(channels):
                self.setFrequency(side, channel, 100e6, "")
                self.setGain(side, channel, scale[0])
        self.setClockSource("internal")

    def readings(self) -> dict[str, Any]:
        """The answers to the calls that only read, and are the same for every chain."""
        model, serial = self._model, self._device.serial
        return {
            "getDriverKey": model.driver_key,
            "getHardwareKey": model.name,
            # The last pair tells the driver that no hardware is there.
            "getHardwareInfo": f"mboard_serial={serial},fw_version=8.0,testbed_emulator=1",
            "getNumChannels": len(self._board.antennas),
            "getFullDuplex": True,  # even behind a T/R switch, as SoapyUHD says
            "listFrequencies": ["RF", "BB"],  # the LO and the digital mixer
            "getFrequencyRange": model.carrier_hz,
            "getSampleRate": self._board.sample_rate_hz,
            "getMasterClockRate": self._clock_hz,
            "getBandwidthRange": model.bandwidth_hz,
            "getBandwidth": self._bandwidth_hz,
            "listClockSources": _SOURCES,
            "getClockSource": self.clock_source,
            "listTimeSources": _TIME_SOURCES,
            "getTimeSource": self.time_source,
        }

    def fit_clock(self, streamed: int, rate_hz: float | None = None) -> None:
        """Choose or check the master clock for so many channels, and divide a rate from it."""
        rate_hz, most_hz = rate_hz or self._board.sample_rate_hz, _FASTEST_CLOCK_HZ / streamed
        clock_hz = self._clock_hz
        if self._model.usrp:
            if not self._fixed_clock:
                clock_hz = rate_hz * 2 ** min(max(math.floor(math.log2(most_hz / rate_hz)), 0), 9)
            if clock_hz > most_hz + 1:
                raise RuntimeError(
                    f"ValueError: current master clock rate ({clock_hz / 1e6:.6f} MHz) exceeds "
                    f"maximum possible master clock rate ({most_hz / 1e6:.6f} MHz) when using "
                    f"{streamed} channels"
                )
            rate_hz = clock_hz / min(max(round(clock_hz / rate_hz), 1), 512)
        if (clock_hz, rate_hz) != (self._clock_hz, self._board.sample_rate_hz):
            self._clock_hz = clock_hz
            self._board.set_sample_rate(rate_hz)

    def listAntennas(self, side: Any, channel: Any) -> list[str]:
        """The names of a chain's ports."""
        return sorted(self._model.ports[int(side)], reverse=True)

    def getAntenna(self, side: Any, channel: Any) -> str:
        """The port that is chosen."""
        return self.ports[int(side)][int(channel)]

    def setAntenna(self, side: Any, channel: Any, name: str) -> None:
        """Throws for a port that it lacks."""
        if name not in self._model.ports[int(side)]:
            raise RuntimeError(f"ValueError: unknown antenna option: {name}")
        self.ports[int(side)][int(channel)] = name

    def hasDCOffsetMode(self, side: Any, channel: Any) -> bool:
        """Only receivers have trackers and automatic gain."""
        return int(side) == RX

    hasIQBalanceMode = hasGainMode = hasDCOffsetMode

    def _mode(self, name: str, side: Any, channel: Any, on: str | None = None) -> bool:
        """Read or set a tracker or the automatic gain. Only the setting is modelled."""
        if on is not None:
            self._modes[name][int(channel)] = on == "1"
        return self._modes[name][int(channel)]

    getDCOffsetMode = setDCOffsetMode = partialmethod(_mode, "dc")
    getIQBalanceMode = partialmethod(_mode, "iq")
    getGainMode = setGainMode = partialmethod(_mode, "agc")

    def setIQBalanceMode(self, side: Any, channel: Any, on: str) -> None:
        """A USRP calibrates once in place of the tracker that is turned off."""
        if not self._mode("iq", side, channel, on) and self._model.usrp:
            self._calibrate_rx_quadrature()

    def _calibrate_rx_quadrature(self) -> None:
        """UHD before 4.10 borrows the TX LO, then asks for the frequency that it had.

        That is truncated once more, so the LO may come back a step lower.
        """
        self._tune(TX, float(self._board.lo_hz["tx"][0]))

    def getGainRange(self, side: Any, channel: Any) -> Span:
        """In the device's own decibels, which rise from the weakest."""
        return self._model.tx_gain_db if int(side) == TX else self._model.rx_gain_db

    def getGain(self, side: Any, channel: Any) -> float:
        """In the device's own decibels."""
        return float(self._gains[int(side), int(channel)])

    def setGain(self, side: Any, channel: Any, gain_db: Any) -> None:
        """Clips to the range, and rounds down to a step, in silence."""
        side, channel = int(side), int(channel)
        low, high, step = self.getGainRange(side, channel)
        gain = min(max(float(gain_db), low), high)
        gain = self._gains[side, channel] = gain // step * step if step else gain
        if side == RX:
            self._board.rx_gain_db[channel] = gain
        else:
            self._transmitter.set_gain(channel, gain - high if gain > low else None)

    def getFrequency(self, side: Any, channel: Any) -> float:
        """The LO plus the digital mixer, in hertz."""
        lo_hz = self._board.lo_hz[_SIDES[int(side)]][self._board.chips[int(channel)]]
        return float(lo_hz + self.mixer_hz[int(side), int(channel)])

    def setFrequency(self, side: Any, channel: Any, hertz: Any, arguments: str) -> None:
        """Retune the LO that both channels share, with a new phase, unless it is there already."""
        side, (low, high, _) = int(side), self._model.carrier_hz
        wanted_hz = min(max(float(hertz), low), high)
        if abs(wanted_hz - self._wanted_hz[side]) >= _SAME_REQUEST_HZ:
            self._tune(side, wanted_hz)
        if not self._model.usrp:
            return
        # A digital mixer makes up what the synthesiser truncates, unless told not to.
        rest_hz = wanted_hz - self._board.lo_hz[_SIDES[side]][0]
        self.mixer_hz[side, int(channel)] = float(keywords(arguments).get("BB", rest_hz))
        if side == RX and abs(wanted_hz - self._calibrated_hz) > _CALIBRATED_HZ:
            self._calibrated_hz = wanted_hz
            if not all(self._modes["iq"]):
                self._calibrate_rx_quadrature()

    def _tune(self, side: int, wanted_hz: float) -> None:
        self._wanted_hz[side] = wanted_hz
        lo_hz = _truncated(wanted_hz) if self._model.usrp else wanted_hz
        for chip in set(self._board.chips.tolist()):
            self._board.set_lo(_SIDES[side], chip, lo_hz)

    def getSampleRateRange(self, side: Any, channel: Any) -> list[float]:
        """A USRP lists only the rates of its present master clock."""
        if not self._model.usrp:
            return [0.2e6, _FASTEST_CLOCK_HZ, 0]
        rates = (self._clock_hz / divider for divider in (512, *range(128, 0, -1)))
        return list(chain.from_iterable((rate, rate, 0) for rate in rates))

    def setSampleRate(self, side: Any, channel: Any, hertz: str) -> None:
        """Takes the nearest rate that it can make, in silence."""
        streamed = max((len(stream.channels) for stream in self._streams.values()), default=1)
        self.fit_clock(streamed, float(hertz))

    def setBandwidth(self, side: Any, channel: Any, hertz: str) -> None:
        """Clips to the range, and draws new phases."""
        low, high, _ = self._model.bandwidth_hz
        self._bandwidth_hz = min(max(float(hertz), low), high)
        self._board.set_bandwidth(self._bandwidth_hz)

    def setClockSource(self, name: str) -> None:
        """Run from the array's reference or else from its own crystal, with new phases."""
        self.clock_source = _known(name, _SOURCES)
        own_hz = _OWN_CRYSTAL_HZ * math.sin(1 + 2 * self._board.index)
        self._board.detune(0.0 if self._locked or not self._model.usrp else own_hz)
        self._board.relock_all()

    def setTimeSource(self, name: str) -> None:
        """Succeeds whether or not a pulse arrives."""
        self.time_source = _known(name, _TIME_SOURCES)

    def listSensors(self, *chain: Any) -> list[str]:
        """The board's, or those of a direction and channel."""
        return ["temp", "lo_locked"] if chain else ["ref_locked" if self._model.usrp else "temp"]

    def readSensor(self, *place: str) -> str:
        """As text. "ref_locked" is "false" on its own crystal."""
        readings = {
            "ref_locked": self._locked,
            "lo_locked": True,
            "temp": self._board.temperature_c(self._device.air.time_s),
        }
        if place[-1] not in self.listSensors(*place[:-1]):
            raise RuntimeError(f"LookupError: Path not found in tree: sensors/{place[-1]}")
        return str(readings[place[-1]]).lower()

    @property
    def _locked(self) -> bool:
        return self.clock_source == "external" and self._device.reference_wired


def keywords(arguments: str) -> dict[str, str]:
    """A call's "key=value, key=value" as a dictionary."""
    return dict(pair.strip().split("=") for pair in arguments.split(",") if pair)


def _truncated(hertz: float) -> float:
    """The LO that UHD's fractional-N words give. Its rounding errors decide where an LO slips."""
    divider = 2.0 ** max(math.ceil(math.log2(6e9 / hertz)), 1)
    whole, part = divmod(hertz * divider / _PLL_REFERENCE_HZ, 1)
    return _PLL_REFERENCE_HZ * (whole + int(part * _PLL_MODULUS) / _PLL_MODULUS) / divider


def _known(name: str, options: tuple[str, ...]) -> str:
    if name not in options or name == "gpsdo":  # it lists the GPSDO that it could be fitted with
        raise RuntimeError(f"LookupError: KeyError: unknown or absent source: {name}")
    return name
