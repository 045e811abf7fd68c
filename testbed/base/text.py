"""The one place that turns a user's file into text."""

import codecs
import io
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from testbed.base.errors import InputError

_MAX_LINE = 2**24


def read_text(path: Path, max_bytes: int) -> str:
    """The `decoded` contents of a file of at most `max_bytes`."""
    with reading(path), path.open("rb") as file:
        data = file.read(max_bytes + 1)
    require_size(str(path), len(data), max_bytes)
    return decoded(data, str(path))


def read_lines(path: Path, max_bytes: int) -> Iterator[str]:
    """The lines of `read_text`, one at a time, so that a large file is never held whole."""
    with reading(path), path.open("rb") as file:
        require_size(str(path), path.stat().st_size, max_bytes)
        text, count = io.TextIOWrapper(file, _wide(file.peek(400)) or "utf-8", "replace"), 0
        while line := text.readline(_MAX_LINE):
            require_size(str(path), count := count + len(line), max_bytes)
            if "\0" in line or len(line) == _MAX_LINE:
                raise InputError(f"{path} is not a text file")
            yield line.lstrip("\ufeff").rstrip("\n\x1a")


def decoded(data: bytes, name: str) -> str:
    """Decode UTF-8, UTF-16 or UTF-32, marked or not, and make every line end a newline.

    Anything else is read as Windows-1252. Keys and numbers are ASCII in every code page,
    so a wrong guess can change only comments and names. An InputError calls the data `name`.
    """
    wide = _wide(data)
    try:
        text = data.decode(wide or "utf-8")
    except UnicodeDecodeError:
        text = "\0" if wide else data.decode("cp1252", errors="replace")
    if "\0" in text:
        raise InputError(f"{name} is not a text file")
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def looks_like_text(head: bytes) -> bool:
    """Whether the first few kilobytes of a file are text, in any encoding that is read."""
    text = head.decode(_wide(head) or "utf-8", errors="replace")
    plain = sum(" " <= each <= "~" or each in "\t\r\n" for each in text)
    return "\0" not in text and plain >= 0.8 * len(text)


def require_size(name: str, size: int, max_bytes: int) -> None:
    """Raise an InputError that states the limit, if `size` bytes exceed it."""
    if size > max_bytes:
        raise InputError(f"{name} is larger than the limit of {max_bytes / 2**20:g} MiB")


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turn the system's refusal to open or read `path` into an InputError that names it."""
    if "\0" in str(path):
        raise InputError(f"{str(path)!r} cannot be a file's name")
    try:
        yield
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    except UnicodeEncodeError:
        raise InputError(f"{str(path)!r} cannot be a file's name") from None


def _wide(data: bytes) -> str | None:
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    head = data[:400]
    if head[1::2].count(0) > len(head) / 4:
        return "utf-16-le"
    if head[0::2].count(0) > len(head) / 4:
        return "utf-16-be"
    return None
