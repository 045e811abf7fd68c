"""A name for the present draw of PLL phases, kept on the board until it reboots.

It lives in the 16-bit phase registers of the first four DDS tones, whose amplitude is zero:
three words and a checksum, so that phases set by other programs are not taken for it. Two of the
words are random. The third vouches for what was done to the board and cannot be read back.
"""

import secrets
import zlib

from testbed.radio.hardware import Hardware
from testbed.radio.link import Attribute, Refused

_MILLIDEGREES = 360_000 / 2**16  # per step of a phase register


def read(hardware: Hardware) -> str:
    """The marker, or "" if the board holds none."""
    words = [_word(slot) for slot in _slots(hardware)]
    name = "".join(f"{word:04x}" for word in words[:3])
    return name if words[3:] == [_checksum(name)] else ""


def renew(hardware: Hardware, done: str = "") -> str:
    """Write a new marker, which vouches for `done`. Firmware without DDS phases drops it."""
    # Odd words are never the 0° or 90° of a board that has just booted.
    words = [secrets.randbits(16) | 1 for _ in range(2)]
    words.append(_checksum(f"{words[0]:04x}{words[1]:04x}{done}"))
    name = "".join(f"{word:04x}" for word in words)
    _write(hardware, [*words, _checksum(name)])
    return name


def vouches(name: str, done: str) -> bool:
    """Whether the marker `name` was written for `done`."""
    return name[8:] == f"{_checksum(name[:8] + done):04x}"


def holds(hardware: Hardware, name: str) -> bool:
    """Whether the marker is still `name`, in one round trip."""
    return _word(_slots(hardware)[0]) == int(name[:4], 16)


def clear(hardware: Hardware) -> None:
    """Put back the phases that a board boots with."""
    _write(hardware, [0x4000, 0x4000, 0, 0])


def _slots(hardware: Hardware) -> list[Attribute]:
    return [hardware.chips[0].dac.tx(f"altvoltage{n}", "phase") for n in range(4)]


def _word(slot: Attribute) -> int:
    return round(sum(slot.peek_numbers()) / _MILLIDEGREES)


def _checksum(name: str) -> int:
    return zlib.crc32(name.encode()) & 0xFFFF | 1


def _write(hardware: Hardware, words: list[int]) -> None:
    for slot, word in zip(_slots(hardware), words, strict=True):
        try:
            slot.write(round(word * _MILLIDEGREES))
        except Refused:
            if read(hardware):
                raise  # the old marker would outlive the phases that it names
