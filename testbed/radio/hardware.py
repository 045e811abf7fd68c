"""What a connected board consists of, and whether that is the kind that was configured."""

import weakref
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from testbed.base.errors import RadioError
from testbed.config import Board
from testbed.radio import libiio
from testbed.radio.link import Attribute, Device, Link, Refused

KERNEL_BLOCKS = 4  # that libiio queues unless it is told otherwise
_TO_2R2T = (
    "`fw_setenv attr_name compatible`, `fw_setenv attr_val ad9361`, "
    "`fw_setenv compatible ad9361`, `fw_setenv mode 2r2t`"
)
_ONE_CHIP = [("ad9361-phy", "cf-ad9361-dds-core-lpc", "cf-ad9361-lpc")]
_TWO_CHIPS = [
    ("ad9361-phy", "cf-ad9361-dds-core-lpc", "cf-ad9361-A"),
    ("ad9361-phy-B", "cf-ad9361-dds-core-B", "cf-ad9361-B"),
]


@dataclass(frozen=True)
class Chip:
    """One transceiver and its two FPGA cores."""

    phy: Device
    dac: Device
    adc: Device

    @property
    def ports(self) -> list[str]:
        """Every channel that the chip has in its present mode, used or not."""
        two = self.phy.tx("voltage1", "hardwaregain").present
        return ["voltage0", "voltage1"] if two else ["voltage0"]

    def los(self, name: str) -> list[Attribute]:
        """An attribute of the RX LO, then of the TX LO."""
        return [self.phy.tx(lo, name) for lo in ("altvoltage0", "altvoltage1")]

    def tones(self, name: str) -> list[Attribute]:
        """An attribute of every DDS tone: two for each of I and Q of each port."""
        found = (self.dac.tx(f"altvoltage{n}", name) for n in range(4 * len(self.ports)))
        return [attribute for attribute in found if attribute.present]


class Hardware:
    """A connection, the pyadi-iio object on it, and the chips. Opening writes nothing."""

    def __init__(self, board: Board, label: str, timeout_s: float) -> None:
        self.board, self.label = board, label
        self.unmarked_epoch = ""  # the one that was begun here, if the board cannot keep it
        libiio.check_uri(board.uri, label)
        self.link = link = Link(board.uri, label, timeout_s)
        try:
            names = _TWO_CHIPS if board.kind == "fmcomms5" else _ONE_CHIP
            self.chips = [Chip(*map(link.device, each)) for each in names]
            self._check_kind(board)
            self._check_serial(board.serial)
            self.sdr = _pyadi(board.kind, link.context, self.chips)
        except BaseException:
            link.close()
            raise
        # Also runs for a radio that nobody closed: the collector alone might destroy the context
        # before its buffers. At exit a worker may still be inside libiio, so it is left alone.
        self.close = weakref.finalize(self, _close, link, self.sdr)
        self.close.atexit = False
        self.facts: dict[str, str] = link.context.attrs
        # The chip and port of every channel. Those in use come first.
        self.ports = [(chip, port) for chip in self.chips for port in chip.ports]
        self.used = self.ports[: board.size]
        self._queued: set[Device] = set()  # the cores whose number of kernel buffers was changed

    @property
    def can_synchronise(self) -> bool:
        """Whether pyadi-iio follows a write of the sample rate with a multichip sync."""
        return libiio.load()[1].fmcomms5.libad9361 is not None

    def queue_depth(self, core: Device, blocks: int) -> bool:
        """Set a core's number of kernel buffers, which iiod keeps after the client has gone.

        Returns whether the board took it.
        """
        self._queued.add(core)
        with suppress(Refused), self.link.doing("set its number of kernel buffers"):
            core.handle.set_kernel_buffers_count(blocks)
            return True
        return False

    def restore_queues(self) -> None:
        """Give the next program the number of kernel buffers that it takes for granted."""
        for core in list(self._queued):
            self.queue_depth(core, KERNEL_BLOCKS)
        self._queued.clear()

    def _check_serial(self, wanted: str) -> None:
        found = self.link.context.attrs.get("hw_serial", "")
        if wanted and found.lower() != wanted.lower():
            raise RadioError(
                f"{self.label} has the serial {found or 'unset'}, not {wanted}: another board "
                "has its address; correct `uri` or `serial`"
            )

    def _check_kind(self, board: Board) -> None:
        label, first = self.label, self.chips[0]
        if first.phy.handle is None:
            raise RadioError(
                f"{label} has no AD9361; check its `uri`, and after a change to its clock "
                "settings restore its boot environment"
            )
        if (self.link.device("ad9361-phy-B").handle is not None) != (board.kind == "fmcomms5"):
            fits = 'one chip; set `kind` to "ad9361", "ad9364" or "pluto"'
            if board.kind != "fmcomms5":
                fits = 'two chips; set `kind` to "fmcomms5"'
            raise RadioError(f"{label} has {fits}")
        for core in (core for chip in self.chips for core in (chip.dac, chip.adc)):
            if core.handle is None:
                raise RadioError(f"{label} has no `{core.name}`; load the stock FPGA image")
        last = f"voltage{2 * board.size - 1}"
        if (
            sum(len(chip.ports) for chip in self.chips) < board.size
            or not first.adc.channel(last, False)
            or not first.dac.channel(last, True)
        ):
            raise RadioError(
                f'{label} is in 1R1T mode; set `kind` to "pluto" or "ad9364", or switch the '
                f"board to 2R2T (on a Pluto rev C or D: {_TO_2R2T}, then reboot)"
            )


def _close(link: Link, sdr: Any) -> None:
    for buffer in (sdr._txbuf, sdr._rxbuf):
        link.release(buffer, abort=True)
    sdr._txbuf = sdr._rxbuf = None
    link.close()


def _pyadi(kind: str, context: Any, chips: list[Chip]) -> Any:
    """The pyadi-iio object, with every channel enabled. That mask never changes."""
    _, adi = libiio.load()
    if kind != "fmcomms5":
        return getattr(adi, "Pluto" if kind == "pluto" else kind)(context)
    # FMComms5's constructor takes no context, and ends in a multichip sync that loses phase.
    sdr = adi.FMComms5.__new__(adi.FMComms5)
    sdr._ctx = context
    sdr._ctrl, sdr._ctrl_b = (chip.phy.handle for chip in chips)
    sdr._txdac, sdr._txdac_chip_b = (chip.dac.handle for chip in chips)
    sdr._rxadc, sdr._rxadc_chip_b = (chip.adc.handle for chip in chips)
    adi.rx_tx.rx_tx.__init__(sdr)
    return sdr
