"""Writes a new configuration, whole or not at all, and never in the place of another file."""

import os
import tomllib
from contextlib import suppress
from pathlib import Path

from testbed.base.errors import InputError, os_failure
from testbed.base.signals import uninterrupted
from testbed.config import parse_config
from testbed.control import setup
from testbed.service.init.choices import Choices
from testbed.service.init.text import as_toml


def check_new(path: Path) -> None:
    """Raise `InputError` if anything has this name, even a link that leads nowhere."""
    if os.path.lexists(path):
        raise _taken(path)


def write(path: Path, choices: Choices) -> None:
    """Create the file, once the reader and each board's own limits have accepted its text."""
    text = as_toml(choices)
    config = parse_config(tomllib.loads(text), source="these boards cannot be configured")
    statuses = [each.status for each in choices.found]
    for index, settings in enumerate(setup.settings(config, None, statuses)):
        statuses[index].check(settings, config.label(index))
    try:
        with uninterrupted():
            _create(path, text.encode())
    except FileExistsError:
        raise _taken(path) from None
    except OSError as error:
        raise os_failure(f"cannot write {path}", error) from None


def _create(path: Path, data: bytes) -> None:
    file = path.open("xb")
    try:
        with file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
    except BaseException:
        with suppress(OSError):
            path.unlink()
        raise


def _taken(path: Path) -> InputError:
    return InputError(f"{path} exists, and is never overwritten; name another file with --out")
