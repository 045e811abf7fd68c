"""Reads a connected board back, and writes nothing."""

from collections.abc import Iterable

from testbed.base.epochs import UNMARKED, is_unmarked
from testbed.config import Board
from testbed.radio import fir, power_save, targets
from testbed.radio.hardware import Hardware
from testbed.radio.limits import GAIN_TABLES, read_ranges, stream_rate_hz
from testbed.radio.protocol import Abilities, Settings, Status
from testbed.radio.tdd import Engine

# A stock board calibrates its TX quadrature as it boots, and again after a retune this large.
_TX_QUADRATURE_SPAN_HZ = 100e6


def read_status(hardware: Hardware, board: Board, engine: Engine, epoch: str) -> Status:
    """Read the board as it is now. It gets the `epoch` unless it shows that phase was lost."""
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
    losing = _missed([*targets.awake(hardware), *targets.powered(hardware)])
    losing += _missed(targets.ports(hardware))
    if max(los) - min(los) > 2 * targets.LO_TOLERANCE_HZ:
        losing.append("its TX and RX LOs differ")
    deviations = _missed([*targets.quiet(hardware), *targets.plain_paths(hardware)]) + losing
    # Without a marker, only its modes show that a board has not rebooted since it was set up.
    lost = deviations if epoch == UNMARKED else losing
    notes = _notes(hardware, board, settings, los[1], is_unmarked(epoch))
    epoch = "" if lost else epoch
    if engine.enabled and not engine.frame:
        deviations.append("its TDD engine gates its buffers")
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
        notes=notes,
        origin="emulated"
        if facts.get("fw_version", "").startswith("emulated") or "emulator" in facts
        else "",
        fir=fir.read(hardware),
        abilities=Abilities(
            bands=GAIN_TABLES,
            count="stream",
            trigger=engine.usable,
            receives=True,
            stream_rate_hz=stream_rate_hz(hardware),
        ),
    )


def _missed(modes: Iterable[targets.Target]) -> list[str]:
    return [mode.deviation for mode in modes if not mode.met()]


def _notes(
    hardware: Hardware, board: Board, settings: Settings, tx_lo_hz: float, unmarked: bool
) -> tuple[str, ...]:
    first = hardware.chips[0]
    held = first.phy.own("calib_mode").present and targets.can_hold_tx_quadrature(first)
    retuned = abs(tx_lo_hz - targets.BOOT_TX_LO_HZ) > _TX_QUADRATURE_SPAN_HZ
    retimed = abs(settings.sample_rate_hz - targets.BOOT_RATE_HZ) > targets.RATE_TOLERANCE_HZ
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
        "its chip's own TX quadrature calibration was made at boot, for another carrier or rate; "
        "if the TX image or carrier is too large to correct, make the outputs safe for a burst "
        "near full power and set `tx_quadrature_calibration = true` for the board": (
            held and (retuned or retimed) and not board.tx_quadrature_calibration
        ),
        'a "usb:" `uri` changes when the board reboots, so a daemon would not find it again; '
        'use "ip:", which is no faster, with a subnet for each Pluto (`ipaddr` and `ipaddr_host` '
        "in its config.txt)": (board.uri.startswith("usb:")),
        "its firmware has no `xo_correction`, so `xo_correction_hz` is ignored; remove the key "
        "or update the firmware": (
            board.xo_correction_hz is not None and settings.xo_correction_hz is None
        ),
        f"{power_save.CAUSE}; {power_save.REMEDY}": power_save.suspected(hardware),
        "its firmware has no DDS to keep testbed's marker in, so only a check over the air shows "
        "that its phases hold; use `open_array` or `testbed daemon`, which make that check before "
        "they transmit": unmarked,
    }
    return tuple(remark for remark, applies in remarks.items() if applies)
