"""Standard output and error that cannot change a command's outcome.

A calibration that is committed stays committed, whether or not its table can be printed.
"""

import codecs
import errno
import io
import sys
import unicodedata
from typing import Any

_ASCII = {
    "≤": "<=", "≥": ">=", "±": "+/-", "−": "-", "–": "-", "—": "-", "×": "x", "°": "deg",
    "→": "->", "…": "...", "“": '"', "”": '"', "‘": "'", "’": "'", "·": "*", "µ": "u",
    "─": "-", "━": "-", "≈": "~",
}  # fmt: skip
_HANDLER = "testbed-spell"


def _spelt(character: str) -> str:
    if character in _ASCII:
        return _ASCII[character]
    name = unicodedata.name(character, "")
    if name.startswith("GREEK"):
        return name.split()[-1].lower()
    plain = unicodedata.normalize("NFKD", character).encode("ascii", "ignore").decode()
    return ("^" if name.startswith("SUPERSCRIPT") else "") + plain or ascii(character)[1:-1]


def _spell(error: Any) -> tuple[str, int]:
    return "".join(map(_spelt, error.object[error.start : error.end])), error.end


codecs.register_error(_HANDLER, _spell)


def printable(text: str) -> str:
    """`text` as standard output will show it, for whoever must count its columns."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    return text.encode(encoding, _HANDLER).decode(encoding)


class _Forgiving:
    """A text stream that drops what it cannot write, and remembers why."""

    def __init__(self, stream: io.TextIOWrapper) -> None:
        stream.reconfigure(errors=_HANDLER)
        self._stream = stream
        self.failure: OSError | None = None

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    def write(self, text: str) -> int:
        self._attempt(self._stream.write, text)
        return len(text)

    def flush(self) -> None:
        self._attempt(self._stream.flush)

    def _attempt(self, call: Any, *arguments: str) -> None:
        try:
            if self.failure is None:
                call(*arguments)
        except OSError as error:
            self.failure = error


def protect() -> None:
    """From now on, spell out what the terminal cannot show, and drop what it cannot take."""
    for name in ("stdout", "stderr"):
        if isinstance(stream := getattr(sys, name), io.TextIOWrapper):
            setattr(sys, name, _Forgiving(stream))


def lost_output() -> OSError | None:
    """Why standard output is incomplete. A reader that has left, like `head`, is no failure."""
    if sys.stdout:
        sys.stdout.flush()
    failure: OSError | None = getattr(sys.stdout, "failure", None)
    left = (errno.EPIPE, errno.EINVAL) if sys.platform == "win32" else (errno.EPIPE,)
    return failure if failure and failure.errno not in left else None
