"""One AD9361 as its Linux driver presents it: the `ad9361-phy` device."""

import re
from collections.abc import Callable
from functools import partial

import numpy as np

from testbed.radio.limits import HIGHEST_RATE_HZ, rx_gain_range
from testbed.radio.protocol import MUTED_DB
from testbed.sim.air import Air
from testbed.sim.board import XO_HZ, SimBoard
from testbed.sim.iiod.calibrations import Calibrations
from testbed.sim.iiod.quirks import Quirks
from testbed.sim.iiod.tree import (
    Attribute,
    Attributes,
    Channel,
    Device,
    Rejected,
    choice,
    constant,
    integer,
    number,
    stored,
)

_GAIN_MODES = "manual fast_attack slow_attack hybrid"
_CALIB_MODES = "auto manual manual_tx_quad tx_quad rf_dc_offs rssi_gain_step"
_ENSM_MODES = "sleep wait alert fdd pinctrl pinctrl_fdd_indep"
_WRITABLE_ASLEEP = ("ensm_mode", "filter_fir_config", "multichip_sync", "gain_control_mode")
_WIDEST_HZ = {"rx": 56_000_000, "tx": 40_000_000}
_PORTS = {
    "rx": "A_BALANCED B_BALANCED C_BALANCED A_N A_P B_N B_P C_N C_P "
    "TX_MONITOR1 TX_MONITOR2 TX_MONITOR1_2",
    "tx": "A B",
}
_XO_WINDOW = 200e-6
_LOW_RATES_HZ = 20e6  # up to here, the FIR that pyadi-iio loads has a TX gain of one half


def lo_as_tuned(hertz: float) -> int:
    """A fractional-N VCO at 6 to 12 GHz on twice the reference, reported in steps of 2 Hz."""
    step = 2 * XO_HZ / 8_388_593 / 2 ** np.floor(np.log2(12e9 / hertz))
    return int(round(hertz / step) * step + 1e-3) // 2 * 2


def rate_as_tuned(hertz: float) -> int:
    """The nearest sample rate that the baseband PLL can make."""
    step = XO_HZ / 2_088_960 / 2 ** np.floor(np.log2(1430e6 / hertz))
    return int(round(hertz / step) * step + 1e-3)


class Phy:
    """Settings that the air knows live in the `SimBoard`; the rest live here."""

    def __init__(
        self,
        air: Air,
        board: SimBoard,
        chip: int,
        kind: str,
        on_blip: Callable[[], None],
        quirks: Quirks,
    ) -> None:
        self._air, self._board, self._chip, self._on_blip = air, board, chip, on_blip
        self._quirks = quirks
        self.channels = [int(c) for c in np.flatnonzero(board.chips == chip)]
        # A Pluto is an AD9363 with narrow limits, until 2R2T makes it an AD9361 at half the rate.
        self._ad9363, self._2r2t = (kind == "pluto" and len(self.channels) == n for n in (1, 2))
        self.ensm_mode = "fdd"
        self.rate_hz = 30_720_000
        self.gain_modes = dict.fromkeys(self.channels, "slow_attack")
        self.tracking = dict.fromkeys(("quadrature", "rf_dc_offset", "bb_dc_offset"), 1)
        self.tests = dict.fromkeys(("loopback", "bist_prbs", "bist_tone"), 0)
        self._lo_hz = {side: int(los[chip]) for side, los in board.lo_hz.items()}
        self._bandwidth_hz = {"rx": 18_000_000, "tx": 18_000_000}
        self._calib_mode, self._calibrated_at_hz = "auto", self._lo_hz["tx"]
        self._fir_on, self._fir_taps, self._fir_factor = 0, 0, 0
        self._fir_gains = {"tx": 1.0, "rx": 1.0}
        self._ports = {"rx": "B_BALANCED" if "rx_port_b" in quirks else "A_BALANCED", "tx": "A"}
        self._ports_locked = kind == "pluto" and "rx_port_b" not in quirks
        entry = (*air.config.board, *air.config.user)[board.index]
        self._cabled = {"rx": entry.rx_port or "A_BALANCED", "tx": entry.tx_port or "A"}
        self._calibrations = Calibrations(air.config.sim, board, chip)
        self._apply_gains()

    @property
    def gain_range_db(self) -> tuple[float, float]:
        """The RX gains that the chip has at its present LO."""
        return rx_gain_range(self._lo_hz["rx"])

    def check_awake(self, name: str) -> None:
        """Call before every write: a sleeping chip rejects all but a few attributes."""
        if self.ensm_mode == "sleep" and name not in (*_WRITABLE_ASLEEP, *self.tests):
            raise Rejected

    def written(self) -> None:
        """Call after every write: any setting may leave the chip's calibrations stale."""
        if self.tracking["rf_dc_offset"]:
            self._calibrations.run("rx")
        self._calibrations.apply()

    def device(self, name: str) -> Device:
        """The chip's attributes."""
        board = self._board
        device = Device(name)
        device.own = {
            "calib_mode": Attribute(self._read_calib_mode, self._set_calib_mode),
            "calib_mode_available": constant(_CALIB_MODES),
            "ensm_mode": Attribute(lambda: self.ensm_mode, self._set_ensm_mode),
            "ensm_mode_available": constant(_ENSM_MODES),
            "filter_fir_config": Attribute(self._read_fir, self._load_fir),
            "multichip_sync": Attribute(None, self._synchronise),
            "tx_path_rates": Attribute(self._read_path_rates),
            "xo_correction": Attribute(lambda: round(board.xo_hz), self._set_xo),
            "xo_correction_available": Attribute(lambda: _span(*self._xo_window())),
        }
        for test in self.tests:
            device.debug[test] = stored(self.tests, test, _test_mode)
        for index, side in enumerate(("rx", "tx")):
            device.outputs[f"altvoltage{index}"] = Channel(self._lo(side), f"{side.upper()}_LO")
            device.debug[f"adi,{side}-rf-port-input-select"] = constant(0)
        for index, channel in enumerate(self.channels):
            device.inputs[f"voltage{index}"] = Channel(self._path("rx") | self._rx(channel))
            device.outputs[f"voltage{index}"] = Channel(self._path("tx") | self._tx(channel))
        warmth = Attribute(lambda: round(1000 * board.temperature_c(self._air.time_s)))
        device.inputs["temp0"] = Channel({"input": warmth})
        fir = Attribute(lambda: self._fir_on, self._enable_fir)
        device.inputs["out"] = Channel({"voltage_filter_fir_en": fir})
        return device

    def _lo(self, side: str) -> Attributes:
        board, chip = self._board, self._chip
        low, high = (46_875_001 if side == "tx" else 70e6, 6e9)
        if self._ad9363:
            low, high = 325e6, 3.8e9

        def tune(text: str) -> None:
            self._lo_hz[side] = hertz = lo_as_tuned(integer(text, low, high))
            # Rounding that all boards share is no offset between them, so the air is spared it.
            carrier_hz = self._air.config.rf.carrier_hz
            on_carrier = hertz == lo_as_tuned(round(carrier_hz))
            board.set_lo(side, chip, carrier_hz if on_carrier else hertz)
            board.rx_gain_db[self.channels] = board.rx_gain_db[self.channels].clip(
                *self.gain_range_db
            )
            if self._calib_mode == "auto" and abs(self._lo_hz["tx"] - self._calibrated_at_hz) > 1e8:
                self._calibrated_at_hz = hertz
                self._calibrate_tx()

        return {
            "frequency": Attribute(lambda: self._lo_hz[side], tune),
            "frequency_available": constant(_span(low, high)),
            "powerdown": Attribute(
                lambda: int(not board.lo_on[side][chip]),
                lambda text: board.power_lo(side, chip, not integer(text, 0, 1)),
            ),
        }

    def _path(self, side: str) -> Attributes:
        """What a chip's two channels share."""

        def set_bandwidth(text: str) -> None:
            hertz = integer(text, 200_000, _WIDEST_HZ[side])
            hertz = min(hertz, 20_000_000) if self._ad9363 else hertz
            if hertz != self._bandwidth_hz[side]:
                self._bandwidth_hz[side] = hertz
                self._board.set_bandwidth(hertz)
                self._filters_changed()

        def select(text: str) -> None:
            if choice(_PORTS[side], text) != self._ports[side] and self._ports_locked:
                raise Rejected
            self._ports[side] = text
            self._apply_gains()

        return {
            "rf_port_select": Attribute(lambda: self._ports[side], select),
            "rf_port_select_available": constant(_PORTS[side]),
            "rf_bandwidth": Attribute(lambda: self._bandwidth_hz[side], set_bandwidth),
            "rf_bandwidth_available": constant(_span(200_000, _WIDEST_HZ[side])),
            "sampling_frequency": Attribute(lambda: self.rate_hz, self._set_rate),
            "sampling_frequency_available": Attribute(lambda: _span(*self._rates(self._fir_on))),
        }

    def _rx(self, channel: int) -> Attributes:
        board = self._board

        def set_gain(text: str) -> None:
            if self.gain_modes[channel] == "manual":
                board.rx_gain_db[channel] = int(number(text, *self.gain_range_db))

        return {
            "hardwaregain": Attribute(lambda: f"{board.rx_gain_db[channel]:.6f} dB", set_gain),
            "hardwaregain_available": Attribute(lambda: _span(*self.gain_range_db)),
            "gain_control_mode": stored(self.gain_modes, channel, partial(choice, _GAIN_MODES)),
            "gain_control_mode_available": constant(_GAIN_MODES),
        } | {
            f"{name}_tracking_en": stored(self.tracking, name, partial(integer, low=0, high=1))
            for name in self.tracking
        }

    def _tx(self, channel: int) -> Attributes:
        board = self._board

        def set_gain(text: str) -> None:
            board.set_tx_gain(channel, int(4 * number(text, MUTED_DB, 0)) / 4, self._air.updated_s)

        gains = f"[{MUTED_DB:.6f} 0.250000 0.000000]"
        if "gain_range_in_mdb" in self._quirks:
            gains = "[0 250 89750]"
        return {
            "hardwaregain": Attribute(lambda: f"{board.tx_gain_db[channel]:.6f} dB", set_gain),
            "hardwaregain_available": constant(gains),
        }

    def _rates(self, fir_on: int) -> tuple[int, float]:
        factor = self._fir_factor if fir_on else 1
        halved = factor == 4 or self._2r2t
        return 25_000_000 // (12 * factor), HIGHEST_RATE_HZ / (2 if halved else 1)

    def _set_rate(self, text: str) -> None:
        self.rate_hz = rate_as_tuned(integer(text, *self._rates(self._fir_on)))
        wanted_hz = self._air.config.rf.sample_rate_hz
        self._board.set_sample_rate(wanted_hz + (self.rate_hz - rate_as_tuned(round(wanted_hz))))
        self._filters_changed()

    def _read_path_rates(self) -> str:
        stages = {"BBPLL": 32, "DAC": 4, "T2": 4, "T1": 2, "TF": 1, "TXSAMP": 1}
        return " ".join(f"{name}:{ratio * self.rate_hz}" for name, ratio in stages.items())

    def _read_fir(self) -> str:
        size = f"{self._fir_taps},{self._fir_factor}"
        return f"FIR Rx: {size} Tx: {size}"

    def _load_fir(self, text: str) -> None:
        heads = re.findall(
            r"^([RT])X \d GAIN (-?\d\d?) (?:DEC|INT) ([124])\s*$", text, re.MULTILINE
        )
        found = {side: (int(gain_db), int(factor)) for side, gain_db, factor in heads}
        taps = re.findall(r"^(-?\d{1,5})(?:, *(-?\d{1,5}))?\s*$", text, re.MULTILINE)
        if len(found) < 2 or len(taps) not in range(16, 129, 16) or "rejects_fir" in self._quirks:
            raise Rejected
        if found["T"][0] not in (-6, 0) or found["R"][0] not in (-12, -6, 0, 6):
            raise Rejected
        tx_sum, rx_sum = np.sum([(int(tx), int(rx or tx)) for tx, rx in taps], axis=0) / 2**15
        self._fir_taps, self._fir_factor = len(taps), found["R"][1]
        # The gain settings are shifts, and interpolation spreads the taps over so many outputs.
        self._fir_gains = {
            "tx": tx_sum * 2 ** (found["T"][0] / 6) / found["T"][1],
            "rx": rx_sum * 2 ** (found["R"][0] / 6),
        }
        self._apply_gains()

    def _apply_gains(self) -> None:
        """The simulator's levels are those with the FIR that pyadi-iio loads for `[rf]`'s rate.

        The antennas are on the configured ports, and nothing is on the others.
        """
        self._board.deaf[self.channels] = self._ports["rx"] != self._cabled["rx"]
        usual = {"tx": 0.5 if self._air.config.rf.sample_rate_hz <= _LOW_RATES_HZ else 1, "rx": 1}
        for side, gain in self._fir_gains.items():
            relative = (gain if self._fir_on else 1) / usual[side]
            relative *= side == "rx" or self._ports["tx"] == self._cabled["tx"]
            self._board.set_trim(f"{side}_gain", self.channels, round(relative, 3))

    def _enable_fir(self, text: str) -> None:
        on = integer(text, 0, 1)
        if on == self._fir_on:
            return
        if not self._fir_taps or self.rate_hz + 1 < self._rates(on)[0]:
            raise Rejected
        self._fir_on = on
        self._apply_gains()
        self._board.relock_all()
        self._filters_changed()

    def _xo_window(self) -> tuple[float, float]:
        middle = self._board.xo_hz
        return round(middle * (1 - _XO_WINDOW)), round(middle * (1 + _XO_WINDOW))

    def _set_xo(self, text: str) -> None:
        self._board.set_xo(integer(text, *self._xo_window()))

    def _set_ensm_mode(self, text: str) -> None:
        if choice(_ENSM_MODES, text) != self.ensm_mode:
            self.ensm_mode = text
            self._board.relock_all()

    def _synchronise(self, text: str) -> None:
        integer(text, 0, 5)
        self._board.relock_all()

    def _read_calib_mode(self) -> str:
        return "manual_tx_quad 0" if self._calib_mode == "manual_tx_quad" else self._calib_mode

    def _set_calib_mode(self, text: str) -> None:
        mode = choice(_CALIB_MODES, text.partition(" ")[0])
        if mode == "tx_quad":
            self._calibrate_tx()
        elif mode == "rf_dc_offs":
            self._calibrations.run("rx")
        elif mode in ("auto", "manual", "manual_tx_quad"):
            self._calib_mode = mode

    def _filters_changed(self) -> None:
        if self._calib_mode != "manual_tx_quad":
            self._calibrate_tx()

    def _calibrate_tx(self) -> None:
        if self._board.lo_on["tx"][self._chip]:
            self._on_blip()
            self._calibrations.run("tx")
            self._board.relock("tx", self._chip)


def _test_mode(text: str) -> int:
    return integer(text.partition(" ")[0], 0, 2)


def _span(low: float, high: float) -> str:
    return f"[{low:.0f} 1 {high:.0f}]"
