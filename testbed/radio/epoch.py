"""A name for the present draw of PLL phases, kept on the board until it reboots.

It lives in the 16-bit phase registers of the first four DDS tones, whose amplitude is zero:
three words and a checksum, so that phases set by other programs are not taken for it. Two of the
words are random. The third vouches for what was done to the board and cannot be read back.

Firmware without a DDS has no such place. The name then lasts as long as the connection, and later
ones find the board `UNMARKED`.
"""

import secrets
import zlib

from testbed.base.epochs import UNMARKED, is_unmarked
from testbed.radio.hardware import Hardware
from testbed.radio.link import Attribute, Refused

_MILLIDEGREES = 360_000 / 2**16  # per step of a phase register
_COARSEST = 256  # steps; a register of 8 bits rounds by less


def read(hardware: Hardware) -> str:
    """The marker; "" if the board holds none, and an unmarked epoch if it cannot."""
    return hardware.unmarked_epoch or _marker(hardware) or ("" if _has_dds(hardware) else UNMARKED)


def renew(hardware: Hardware, done: str = "") -> str:
    """Write a new marker, which vouches for `done`."""
    # Odd words are never the 0° or 90° of a board that has just booted.
    words = [secrets.randbits(16) | 1 for _ in range(2)]
    words.append(_checksum(f"{words[0]:04x}{words[1]:04x}{done}"))
    name = "".join(f"{word:04x}" for word in words)
    words.append(_checksum(name))
    before = _words(hardware)
    _write(hardware, words)
    after = _words(hardware)
    # Registers that ignore or round a write cannot keep it. Any other value is another writer's.
    rounded = all(abs(read - word) < _COARSEST for read, word in zip(after, words, strict=True))
    unkept = after != words and (after == before or rounded)
    hardware.unmarked_epoch = f"{name}-{UNMARKED}" if unkept else ""
    return hardware.unmarked_epoch or name


def vouches(name: str, done: str) -> bool:
    """Whether the marker `name` was written for `done`."""
    return name[8:12] == f"{_checksum(name[:8] + done):04x}"


def holds(hardware: Hardware, name: str) -> bool:
    """Whether the marker is still `name`, in one round trip.

    Without a marker, a reboot shows in the RX quadrature tracker, which is on again after it.
    """
    if is_unmarked(name):
        return not any(
            hardware.chips[0].phy.rx("voltage0", "quadrature_tracking_en").peek_numbers()
        )
    return _word(_slots(hardware)[0]) == int(name[:4], 16)


def clear(hardware: Hardware) -> None:
    """Put back the phases that a board boots with."""
    hardware.unmarked_epoch = ""
    _write(hardware, [0x4000, 0x4000, 0, 0])


def _slots(hardware: Hardware) -> list[Attribute]:
    return [hardware.chips[0].dac.tx(f"altvoltage{n}", "phase") for n in range(4)]


def _marker(hardware: Hardware) -> str:
    words = _words(hardware)
    name = "".join(f"{word:04x}" for word in words[:3])
    return name if words[3:] == [_checksum(name)] else ""


def _has_dds(hardware: Hardware) -> bool:
    """Where the FPGA has none, its registers are absent or read as zero. A DDS boots otherwise."""
    slots, frequency = _slots(hardware), hardware.chips[0].dac.tx("altvoltage0", "frequency")
    return slots[0].present and any(any(each.peek_numbers()) for each in (frequency, *slots))


def _words(hardware: Hardware) -> list[int]:
    return [_word(slot) for slot in _slots(hardware)]


def _word(slot: Attribute) -> int:
    return round(sum(slot.peek_numbers()) / _MILLIDEGREES)


def _checksum(name: str) -> int:
    return zlib.crc32(name.encode()) & 0xFFFF | 1


def _write(hardware: Hardware, words: list[int]) -> None:
    for slot, word in zip(_slots(hardware), words, strict=True):
        try:
            slot.write(round(word * _MILLIDEGREES))
        except Refused:
            if _marker(hardware):
                raise  # the old marker would outlive the phases that it names
