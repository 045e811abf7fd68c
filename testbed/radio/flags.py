"""The flags that a board's FPGA sets when a DMA runs dry or over."""

from testbed.radio.link import Device, Link, Refused

UNDERFLOW, OVERFLOW = 1, 4
_STATUS_REGISTER = 0x80000088


class Flag:
    """One bit of a core's status register. It stays set until it is written back."""

    def __init__(self, link: Link, core: Device, bit: int) -> None:
        self._link, self._core, self._bit = link, core, bit
        self._readable = core.debug("direct_reg_access").present

    def take(self) -> bool | None:
        """Read and clear it; None on firmware without register access."""
        if not self._readable:
            return None
        try:
            with self._link.doing("read its DMA status"):
                flagged = bool(self._core.handle.reg_read(_STATUS_REGISTER) & self._bit)
                if flagged:
                    self._core.handle.reg_write(_STATUS_REGISTER, self._bit)
        except Refused:
            self._readable = False
            return None
        return flagged
