"""Loads SoapySDR's Python binding, which is optional and does not come from pip."""

import importlib
import importlib.util
import sys
import threading
from importlib.machinery import PathFinder
from types import ModuleType

from testbed.base.errors import RadioError

TX, RX = 0, 1
END_BURST, HAS_TIME = 2, 4
TIMEOUT, STREAM_ERROR, CORRUPTION, OVERFLOW, NOT_SUPPORTED, TIME_ERROR, UNDERFLOW = range(
    -1, -8, -1
)

_VERSION = f"{sys.version_info.major}.{sys.version_info.minor}"
# Where distributions, and a build from source, put it. A virtual environment sees none of them.
SYSTEM_FOLDERS = [
    "/usr/lib/python3/dist-packages",
    *(
        f"{prefix}/python{_VERSION}/{packages}"
        for prefix in ("/usr/local/lib", "/usr/lib", "/usr/lib64", "/opt/homebrew/lib")
        for packages in ("dist-packages", "site-packages")
    ),
]
_CONDA = "`conda install -c conda-forge soapysdr` and your radio's module"
_INSTALLING = {
    "linux": (
        "On Debian or Ubuntu: `sudo apt-get install python3-soapysdr soapysdr-module-uhd` (or your "
        "radio's module), and run testbed on the system's version of Python; with conda, install "
        "`soapysdr`"
    ),
    "darwin": (
        "With Homebrew: `brew install soapysdr` and your radio's module, and run testbed on "
        f"Homebrew's version of Python; with conda: {_CONDA}"
    ),
}
_lock = threading.Lock()


def load() -> ModuleType:
    """The `SoapySDR` module, from this environment or else the system's.

    Raises RadioError, with the way to install it, if there is none for this Python.
    """
    with _lock:
        try:
            return importlib.import_module("SoapySDR")
        except ImportError:
            pass
        why = "is not installed"
        for folder in SYSTEM_FOLDERS:
            if PathFinder.find_spec("SoapySDR", [folder]):
                try:
                    _load_from(folder, "_SoapySDR")
                    return _load_from(folder, "SoapySDR")
                except ImportError as error:
                    why = f"in {folder} does not load in Python {_VERSION} ({error})"
    remedy = _INSTALLING.get(sys.platform, f"Run testbed in a conda environment, after {_CONDA}")
    raise RadioError(f"soapy boards need SoapySDR's Python binding, which {why}. {remedy}")


def _load_from(folder: str, name: str) -> ModuleType:
    """Import one module, without putting the folder's other packages on the path."""
    spec = PathFinder.find_spec(name, [folder])
    if not spec or not spec.loader:
        raise ImportError("it was built for another version")
    module = sys.modules[name] = importlib.util.module_from_spec(spec)
    try:
        spec.loader.exec_module(module)
    except BaseException:
        del sys.modules[name]
        raise
    return module
