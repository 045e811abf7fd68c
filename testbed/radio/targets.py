"""Every attribute that `configure` and `restore` care about, with the value that it should have."""

import errno
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial

from testbed.base.errors import InputError, RadioError
from testbed.radio import fir
from testbed.radio.hardware import Chip, Hardware
from testbed.radio.link import Attribute, Refused, numbers
from testbed.radio.protocol import Settings

# What a PLL's rounding can put between the value written and the value read.
LO_TOLERANCE_HZ = 10.0
RATE_TOLERANCE_HZ = 5.0
# What the stock firmware boots with.
BOOT_RATE_HZ, _BOOT_BANDWIDTH_HZ = 30_720_000, 18_000_000
_BOOT_RX_LO_HZ, BOOT_TX_LO_HZ = 2_400_000_000, 2_450_000_000
_TRACKERS = ("quadrature", "rf_dc_offset", "bb_dc_offset")


@dataclass(frozen=True)
class Target:
    """An attribute and the value that it should have.

    deviation: for a mode, what to report while it differs. Firmware may lack a mode, which is then
        skipped. A setting has no deviation, and must exist.
    """

    attribute: Attribute
    value: str | float
    deviation: str = ""
    tolerance: float = 1e-5
    writer: Callable[[], None] | None = None

    def met(self) -> bool:
        """Whether the board reads back the value."""
        if not self.deviation:
            return abs(self.attribute.number() - float(self.value)) <= self.tolerance
        text = self.attribute.peek()
        if isinstance(self.value, str):
            # `calib_mode` reads back with a number after the mode.
            return text.split()[:1] in ([], ["ERROR"], self.value.split()[:1])
        return all(abs(found - self.value) <= self.tolerance for found in numbers(text)[:1])

    def write(self) -> None:
        """Set it. A setting that the board rejects is an `InputError`."""
        try:
            self.writer() if self.writer else self.attribute.write(self.value)
        except Refused as error:
            if error.code == errno.EINVAL and not self.deviation:
                raise InputError(str(error)) from None
            raise

    def verify(self, label: str) -> None:
        """Raise `RadioError` unless it is met."""
        if not self.met():
            wanted = self.value if isinstance(self.value, str) else f"{self.value:.12g}"
            raise RadioError(
                f"{label} did not take `{self.attribute.path}` = {wanted}, and reads "
                f"{self.attribute.peek()[:40]}; stop other programs that use it, or reboot it"
            )


def met(wanted: Iterable[Target]) -> bool:
    """Whether the board already has them all."""
    return all(target.met() for target in wanted)


def reach(wanted: Iterable[Target]) -> list[Target]:
    """Write those that differ, in order, and return them all."""
    wanted = list(wanted)
    for target in wanted:
        if not target.met():
            target.write()
    return wanted


def awake(hardware: Hardware) -> Iterator[Target]:
    """FDD mode, which comes first, as a sleeping chip rejects other writes. Waking loses phase."""
    for chip in hardware.chips:
        yield Target(chip.phy.own("ensm_mode"), "fdd", "it is not in FDD mode")


def quiet(hardware: Hardware) -> Iterator[Target]:
    """No DDS tones, and no automatic TX calibration, with which tuning would make it transmit."""
    for chip in hardware.chips:
        mode = "manual_tx_quad" if can_hold_tx_quadrature(chip) else "manual"
        yield Target(chip.phy.own("calib_mode"), mode, "TX quadrature calibration is automatic")
        for scale in chip.tones("scale"):
            yield Target(scale, 0, "a DDS tone is set")


def powered(hardware: Hardware) -> Iterator[Target]:
    """Running LOs. Powering one up draws a new phase."""
    for chip in hardware.chips:
        for powerdown in chip.los("powerdown"):
            yield Target(powerdown, 0, "an LO is powered down")


def ports(hardware: Hardware, as_booted: bool = False) -> Iterator[Target]:
    """The configured RF ports, or else those of the board's device tree. Each has its own phase."""
    board = hardware.board
    for chip in hardware.chips:
        phy = chip.phy
        for name, side, asked in ("rx", phy.rx, board.rx_port), ("tx", phy.tx, board.tx_port):
            known = side("voltage0", "rf_port_select_available").peek().split()
            at_boot = phy.debug(f"adi,{name}-rf-port-input-select").peek_numbers()
            booted = next((port for n, port in enumerate(known) if [n] == at_boot), "")
            if port := booted if as_booted else asked or booted:
                deviation = f"its {name.upper()} is on another port than {port}"
                yield Target(side("voltage0", "rf_port_select"), port, deviation)


def reference(hardware: Hardware, settings: Settings) -> Iterator[Target]:
    """The configured `xo_correction`. Writing it draws new phases."""
    for chip in hardware.chips:
        attribute = chip.phy.own("xo_correction")
        if settings.xo_correction_hz is not None and attribute.peek_numbers():
            yield Target(attribute, round(settings.xo_correction_hz))


def rate(hardware: Hardware, settings: Settings) -> Iterator[Target]:
    """The sample rate. pyadi-iio writes it to all chips, with a FIR to suit, and phase is lost."""
    hertz = round(settings.sample_rate_hz)
    for chip in hardware.chips:
        attribute = chip.phy.rx("voltage0", "sampling_frequency")
        yield Target(attribute, hertz, "", RATE_TOLERANCE_HZ, partial(_set_rate, hardware, hertz))


def bandwidths(hardware: Hardware, settings: Settings) -> Iterator[Target]:
    """The analogue filters' widths. Writing them draws new phases."""
    for chip in hardware.chips:
        for side in (chip.phy.rx, chip.phy.tx):
            yield Target(side("voltage0", "rf_bandwidth"), round(settings.bandwidth_hz))


def carriers(hardware: Hardware, settings: Settings) -> Iterator[Target]:
    """The LO frequencies. Writing them draws new phases."""
    for chip in hardware.chips:
        for lo in chip.los("frequency"):
            yield Target(lo, round(settings.carrier_hz), tolerance=LO_TOLERANCE_HZ)


def plain_paths(hardware: Hardware) -> Iterator[Target]:
    """Nothing between the buffers and the antennas adapts, filters, scales or injects."""
    for chip, port in hardware.used:
        yield Target(chip.phy.rx(port, "gain_control_mode"), "manual", "its RX gain is automatic")
    for chip in hardware.chips:
        for tracker in _TRACKERS:
            attribute = chip.phy.rx("voltage0", f"{tracker}_tracking_en")
            yield Target(attribute, 0, "its RX trackers are on")
        yield Target(chip.phy.debug("loopback"), 0, "loopback is on")
        for name, off in (("bist_prbs", "0"), ("bist_tone", "0 0 0 0")):
            yield Target(chip.phy.debug(name), off, "a built-in test signal is on")
        for side in (chip.dac.tx, chip.adc.rx):
            for lane in range(2 * len(chip.ports)):
                for name, unit in (("calibscale", 1), ("calibphase", 0)):
                    yield Target(side(f"voltage{lane}", name), unit, "the FPGA applies a gain")
            rates = side("voltage0", "sampling_frequency_available").peek_numbers()
            if len(rates) == 2:  # the chip's rate, and an eighth of it
                attribute, full = side("voltage0", "sampling_frequency"), max(rates)
                yield Target(attribute, full, "the FPGA resamples by eight", full / 2)


def rx_gains(hardware: Hardware, settings: Settings) -> Iterator[Target]:
    """The RX gains, which come last, since they need manual mode and the band's gain table."""
    for (chip, port), gain_db in zip(hardware.used, settings.rx_gain_db, strict=True):
        yield Target(chip.phy.rx(port, "hardwaregain"), round(gain_db), tolerance=0.5)


def boot_clocks(hardware: Hardware) -> Iterator[Target]:
    """The reference, rate, filters and LOs that a board boots with. Phase is lost."""
    for chip in hardware.chips:
        phy = chip.phy
        trim_hz = numbers(hardware.facts.get(f"{phy.name},xo_correction", ""))
        if trim_hz and phy.own("xo_correction").present:
            yield Target(phy.own("xo_correction"), trim_hz[0])
        # The rate comes first: the lowest rates cannot do without the FIR.
        yield Target(phy.rx("voltage0", "sampling_frequency"), BOOT_RATE_HZ, "", RATE_TOLERANCE_HZ)
        yield Target(phy.rx("out", "voltage_filter_fir_en"), 0, "a FIR is on")
        for side in (phy.rx, phy.tx):
            yield Target(side("voltage0", "rf_bandwidth"), _BOOT_BANDWIDTH_HZ)
        for lo, hertz in zip(chip.los("frequency"), (_BOOT_RX_LO_HZ, BOOT_TX_LO_HZ), strict=True):
            yield Target(lo, hertz, tolerance=LO_TOLERANCE_HZ)


def automatic(hardware: Hardware) -> Iterator[Target]:
    """The automatic modes come last, or earlier writes would start a calibration that transmits."""
    for chip, port in hardware.ports:
        yield Target(chip.phy.rx(port, "gain_control_mode"), "slow_attack", "its gain is manual")
    for chip in hardware.chips:
        for tracker in _TRACKERS:
            yield Target(chip.phy.rx("voltage0", f"{tracker}_tracking_en"), 1, "a tracker is off")
        yield Target(chip.phy.own("calib_mode"), "auto", "its calibrations are manual")


def can_hold_tx_quadrature(chip: Chip) -> bool:
    """Plain `manual` stops the calibration after a retune, but not after a filter change."""
    modes = chip.phy.own("calib_mode_available").peek().split()
    return "manual_tx_quad" in modes or "manual" not in modes


def _set_rate(hardware: Hardware, hertz: int) -> None:
    rate = f"{hertz / 1e6:.9g} MS/s"
    try:
        with hardware.link.doing(f"load the FIR filter for {rate} ({fir.for_rate(hertz)})"):
            _set_rate_and_fir(hardware, hertz)
    except Refused as error:
        # pyadi-iio has switched the old FIR off, so the board now publishes its own highest rate.
        rates = hardware.chips[0].phy.rx("voltage0", "sampling_frequency_available").peek_numbers()
        if rates and hertz > rates[-1]:
            highest = f"{rates[-1] / 1e6:.9g} MS/s"
            raise InputError(
                f"{hardware.label} rejected {rate}; lower sample_rate_hz to its limit of {highest}"
            ) from None
        remedy = "try another sample_rate_hz, or reboot it with the stock firmware"
        raise Refused(f"{error}; {remedy}", error.code) from None


def _set_rate_and_fir(hardware: Hardware, hertz: int) -> None:
    try:
        hardware.sdr.sample_rate = hertz
    except OSError:
        raise
    except Exception:
        # pyadi-iio raises anything from KeyError to Exception on firmware without the FIR.
        for chip in hardware.chips:
            chip.phy.rx("voltage0", "sampling_frequency").write(hertz)
