"""Reads a connected board back, and writes nothing."""

from itertools import chain

from testbed.config import Board
from testbed.radio import targets
from testbed.radio.hardware import Hardware
from testbed.radio.limits import GAIN_TABLES, read_ranges
from testbed.radio.protocol import Abilities, Settings, Status

# A stock board calibrates its TX quadrature here as it boots, and again beyond this distance.
_BOOT_TX_LO_HZ, _TX_QUADRATURE_SPAN_HZ = 2.45e9, 100e6


def read_status(hardware: Hardware, board: Board, epoch: str) -> Status:
    first, facts = hardware.chips[0], hardware.facts
    los = [lo.number() for chip in hardware.chips for lo in chip.los("frequency")]
    xo = first.phy.own("xo_correction").peek_numbers()
    millidegrees = first.phy.rx("temp0", "input").peek_numbers()
    settings = Settings(
        carrier_hz=los[0],
        sample_rate_hz=first.phy.rx("voltage0", "sampling_frequency").number(),
        bandwidth_hz=first.phy.rx("voltage0", "rf_bandwidth").number(),
        tx_gain_db=tuple(c.phy.tx(port, "hardwaregain").number() for c, port in hardware.used),
        rx_gain_db=tuple(c.phy.rx(port, "hardwaregain").number() for c, port in hardware.used),
        xo_correction_hz=xo[0] if xo else None,
    )
    modes = (targets.awake, targets.quiet, targets.powered, targets.plain_paths)
    deviations = [
        target.deviation
        for target in chain.from_iterable(mode(hardware) for mode in modes)
        if target.deviation and not target.met()
    ]
    if max(los) - min(los) > 2 * targets.LO_TOLERANCE_HZ:
        deviations.append("its TX and RX LOs differ")
    return Status(
        model=facts.get("hw_model", board.kind),
        serial=facts.get("hw_serial", ""),
        firmware=facts.get("fw_version", facts.get("local,kernel", "")),
        chips=tuple(hardware.chips.index(chip) for chip, _ in hardware.used),
        ranges=read_ranges(hardware, settings.carrier_hz),
        settings=settings,
        temperature_c=millidegrees[0] / 1000 if millidegrees else None,
        epoch=epoch,
        deviations=tuple(dict.fromkeys(deviations)),
        notes=_notes(hardware, board, settings, tx_lo_hz=los[1]),
        origin="emulated"
        if facts.get("fw_version", "").startswith("emulated") or "emulator" in facts
        else "",
        abilities=Abilities(bands=GAIN_TABLES),
    )


def _notes(
    hardware: Hardware, board: Board, settings: Settings, tx_lo_hz: float
) -> tuple[str, ...]:
    first = hardware.chips[0]
    held = first.phy.own("calib_mode").present and targets.can_hold_tx_quadrature(first)
    remarks = {
        "its two chips' sample clocks are not aligned, because the multichip sync needs "
        "libad9361; install it and `pylibad9361`, then reboot the board": (
            len(hardware.chips) > 1 and not hardware.can_synchronise
        ),
        'it has a second channel, which stays muted; set `kind` to "ad9361" to use it': (
            len(hardware.ports) > len(hardware.used)
        ),
        "its firmware cannot hold back the TX quadrature calibration, so a change of sample rate "
        "or bandwidth transmits a burst near full power; update the firmware": not held,
        "testbed never runs the TX quadrature calibration, which transmits near full power, and "
        "the one from boot is for 2.45 GHz; if the TX image limits the results, make the outputs "
        f"safe and run `iio_attr -u {board.uri} -d ad9361-phy calib_mode tx_quad`": (
            held and abs(tx_lo_hz - _BOOT_TX_LO_HZ) > _TX_QUADRATURE_SPAN_HZ
        ),
        "its firmware has no `xo_correction`, so `xo_correction_hz` is ignored; remove the key "
        "or update the firmware": (
            board.xo_correction_hz is not None and settings.xo_correction_hz is None
        ),
    }
    return tuple(remark for remark, applies in remarks.items() if applies)
