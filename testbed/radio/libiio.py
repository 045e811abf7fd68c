"""Loads libiio and its bindings on first use, and says what to do when they do not fit."""

import re
import sys
from ctypes.util import find_library
from importlib import import_module, metadata
from typing import Any

from testbed.base.errors import RadioError

_BINDINGS = "run `pip install pylibiio==0.25 pyadi-iio==0.0.21`"
_SOURCES = {
    "win32": "Windows: run the installer of Analog Devices' release 0.26",
    "darwin": "macOS: the package of Analog Devices' release 0.26",
}
_PORT = re.compile(r"ip:([^:]+|\[.*\]):\d+")
_PORTS_SINCE = (0, 24)


def load() -> tuple[Any, Any]:
    """The modules `iio` and `adi`."""
    try:
        iio = import_module("iio")
    except ImportError:
        raise RadioError(f"the Python binding of libiio is missing; {_BINDINGS}") from None
    except (OSError, AttributeError, TypeError) as error:
        raise RadioError(_diagnose(error)) from None
    if not hasattr(iio, "Context") or not hasattr(iio, "version"):
        raise RadioError(f"the module `iio` is not libiio's binding; remove it and {_BINDINGS}")
    if iio.version[0] >= 1:
        raise RadioError(_version_1())
    try:
        return iio, import_module("adi")
    except (ImportError, OSError, AttributeError) as error:
        raise RadioError(f"pyadi-iio does not load ({error}); {_BINDINGS}") from None


def check_uri(uri: str, label: str) -> None:
    """Raise `RadioError` if this libiio would take a URI's port for a part of its host name."""
    major, minor = load()[0].version[:2]
    if _PORT.fullmatch(uri) and (major, minor) < _PORTS_SINCE:
        raise RadioError(
            f"{label} has a port in its `uri`, which needs libiio 0.24 or later, and this is "
            f"{major}.{minor}; install a later 0.x, or leave the port out if it is 30431"
        )


def versions() -> dict[str, str]:
    """The versions of libiio, pylibiio and pyadi-iio; raises RadioError if they cannot work."""
    iio, _ = load()
    return {
        "libiio": f"{iio.version[0]}.{iio.version[1]}",
        "pylibiio": _installed("pylibiio"),
        "pyadi-iio": _installed("pyadi-iio"),
    }


def _installed(distribution: str) -> str:
    try:
        return metadata.version(distribution)
    except metadata.PackageNotFoundError:
        return "unknown"


def _install() -> str:
    source = _SOURCES.get(sys.platform, "Debian and Ubuntu: `sudo apt install libiio0`")
    return f"install libiio 0.x ({source})"


def _version_1() -> str:
    return (
        "libiio 1.x is not supported, since it cuts cyclic waveforms short and leaves transmitters "
        f"on; {_install()} in its place and {_BINDINGS}"
    )


def _find() -> str | None:
    """The library as the binding looks for it, or else 1.x under its name on Windows."""
    names = ("libiio.dll", "libiio1.dll") if sys.platform == "win32" else ("iio",)
    return next(filter(None, map(find_library, names)), None)


def _diagnose(error: Exception) -> str:
    """Why the binding did not import. A missing library and a wrong one raise the same error."""
    library, binding = _find(), _installed("pylibiio")
    if library is None:
        return f"libiio is not installed, and real or emulated boards need it; {_install()}"
    if re.search(r"\.so\.[1-9]|\.[1-9]\.dylib|iio1\.dll", library):
        return _version_1()
    if re.match(r"[1-9]", binding):
        return f"pylibiio {binding} cannot load libiio 0.x; {_BINDINGS}"
    return f"pylibiio {binding} cannot load {library} ({error}); {_install()} and {_BINDINGS}"
