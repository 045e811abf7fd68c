"""Brings a muted board to its settings, or back to those it boots with, writing what differs."""

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from testbed.base.errors import InputError
from testbed.radio import epoch, fir, power_save, targets
from testbed.radio.hardware import KERNEL_BLOCKS, Hardware
from testbed.radio.limits import span
from testbed.radio.link import Refused
from testbed.radio.protocol import Settings, Status
from testbed.radio.targets import met, reach
from testbed.radio.transmitter import Transmitter


def check(hardware: Hardware, settings: Settings, status: Status) -> None:
    """Raise `InputError` for settings that the board cannot take."""
    status.check(settings, hardware.label)
    board, phy = hardware.board, hardware.chips[0].phy
    for key, side, port in ("rx", phy.rx, board.rx_port), ("tx", phy.tx, board.tx_port):
        known = side("voltage0", "rf_port_select_available").peek().split() if port else []
        if port and port not in known:
            raise InputError(
                f"{hardware.label} has no port {port}; remove `{key}_antenna`, or choose from: "
                f"{', '.join(known) or 'none'}"
            )
    window = span(hardware.chips[0].phy.own("xo_correction_available"))
    wanted = settings.xo_correction_hz
    if window and wanted is not None and not window[0] <= round(wanted) <= window[1]:
        raise InputError(
            f"{hardware.label}: xo_correction_hz = {wanted:.0f} is outside its range of "
            f"{window[0]:.0f} to {window[1]:.0f}"
        )


def apply(
    hardware: Hardware,
    tx: Transmitter,
    settings: Settings,
    before: Status,
    tx_quadrature: bool,
    renew: Callable[[str], None],
) -> None:
    """Write and verify the settings. `renew` begins an epoch that vouches for what it is given.

    Whenever phases are drawn anew, the chip's RX DC calibration is run, and with `tx_quadrature`
    its TX quadrature calibration. That one also goes stale with the TX gain.
    """
    tx.attenuators.gains_db = before.abilities.rounded(settings).tx_gain_db
    gains_db = tx.attenuators.gains_db if tx_quadrature else ()
    awake, powered = list(targets.awake(hardware)), list(targets.powered(hardware))
    reference = list(targets.reference(hardware, settings))
    rate = list(targets.rate(hardware, settings))
    carriers = list(targets.carriers(hardware, settings))
    tuning = [*targets.bandwidths(hardware, settings), *carriers]
    watch_s = power_save.WATCH_S * power_save.suspected(hardware)
    clocks_restart = not before.epoch or not met(awake + reference)
    as_left = epoch.vouches(before.epoch, f"{before.fir}{gains_db}")
    foreign_fir = not before.epoch or not (
        as_left or fir.suits(before.fir, settings.sample_rate_hz)
    )
    stale_quadrature = tx_quadrature and not as_left
    redraw = clocks_restart or foreign_fir or stale_quadrature or not met(powered + rate + tuning)
    if redraw:
        renew("")  # before the writes, so that a crash among them cannot leave the old name

    done = reach(awake)
    tx.confirm_muted()
    done += reach(targets.quiet(hardware)) + reach(powered + reference)
    done += reach(targets.ports(hardware))
    if (foreign_fir or (clocks_restart and len(hardware.chips) > 1)) and met(rate):
        rate[0].write()  # for the FIR and the multichip sync that come with it
    # An LO that is near enough, as one may be from booting, could lie hertz from those just set.
    near = [each for each in carriers if each.met()] if redraw else []
    done += reach(rate + tuning)
    for target in near if clocks_restart or len(near) < len(carriers) else ():
        target.write()
    done += reach(targets.plain_paths(hardware))
    done += reach(targets.rx_gains(hardware, settings))
    if redraw:
        _calibrate_chips(hardware, tx, tx_quadrature)
    tx.confirm_muted()
    power_save.require_tx_lo(hardware, watch_s)
    for target in done:
        target.verify(hardware.label)
    if redraw:
        renew(f"{fir.read(hardware)}{gains_db}")


def restore(hardware: Hardware, tx: Transmitter) -> None:
    """Write the stock firmware's settings, for the owner's next program. It stays muted."""
    reach(targets.awake(hardware))
    tx.confirm_muted()
    reach(targets.ports(hardware, as_booted=True))
    for step in (targets.quiet, targets.powered, targets.boot_clocks, targets.automatic):
        reach(step(hardware))
    for core in (hardware.chips[0].adc, hardware.chips[0].dac):
        hardware.queue_depth(core, KERNEL_BLOCKS)


def _calibrate_chips(hardware: Hardware, tx: Transmitter, tx_quadrature: bool) -> None:
    """With the trackers off, nothing else renews the RX DC correction."""
    modes = [chip.phy.own("calib_mode") for chip in hardware.chips]
    for mode in modes:
        with suppress(Refused):  # what is left of the DC is measured in any case
            mode.write("rf_dc_offs")
    if tx_quadrature:
        try:  # the chip observes its own output behind the attenuator
            tx.attenuators.open(np.ones(len(hardware.used), bool))
            for mode in modes:
                mode.write("tx_quad")
        finally:
            tx.attenuators.close()
    reach(targets.quiet(hardware))
