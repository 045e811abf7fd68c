import subprocess
import sys
import types
from ctypes.util import find_library

import pytest

from testbed.base.errors import RadioError
from testbed.radio import libiio
from tests.tools import need


def test_versions():
    need(find_library("iio"), "libiio")
    found = libiio.versions()
    assert found.pop("libiio").startswith("0.")
    assert found == {"pylibiio": "0.25", "pyadi-iio": "0.0.21"}


def test_without_libiio_everything_imports_and_a_board_says_what_to_install():
    script = """
import ctypes.util, sys
ctypes.util.find_library = lambda name: None
from testbed.base.errors import RadioError
from testbed.config import builtin_config
from testbed.radio.ad9361 import Ad9361Radio
from testbed.sim.iiod import Emulator
with Emulator(builtin_config()) as emulator:
    assert not {"iio", "adi"} & set(sys.modules)
    try:
        Ad9361Radio(emulator.config.board[0], "board 0")
    except RadioError as error:
        print(error)
"""
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert result.stderr == ""
    assert "libiio is not installed" in result.stdout
    assert "apt install libiio0" in result.stdout


@pytest.mark.parametrize(
    ("outcome", "library", "binding", "words"),
    [
        (ModuleNotFoundError(), "libiio.so.0", "unknown", "binding of libiio is missing"),
        (FileNotFoundError(), "libiio.so.0", "1.0", "pylibiio 1.0 cannot load libiio 0.x"),
        (AttributeError(), "libiio.so.1", "0.25", "1.x is not supported"),
        (OSError("damaged"), "libiio.so.0", "0.25", "cannot load libiio.so.0 .damaged"),
        ({"version": (1, 0, ""), "Context": None}, "libiio.so.1", "1.0", "1.x is not supported"),
        ({}, "libiio.so.0", "unknown", "not libiio's binding"),
    ],
)
def test_a_wrong_installation_is_named_with_its_remedy(
    monkeypatch, outcome, library, binding, words
):
    def import_module(name):
        if isinstance(outcome, Exception):
            raise outcome
        return types.SimpleNamespace(**outcome)

    monkeypatch.setattr(libiio, "import_module", import_module)
    monkeypatch.setattr(libiio, "find_library", lambda name: library)
    monkeypatch.setattr(libiio, "_installed", lambda name: binding)
    with pytest.raises(RadioError, match=f"{words}.*pylibiio==0.25"):
        libiio.versions()


@pytest.mark.parametrize(
    ("platform", "installed", "words"),
    [
        ("win32", None, "not installed.*Windows"),
        ("darwin", None, "not installed.*macOS"),
        ("win32", "libiio.dll", "cannot load libiio.dll"),
        ("win32", "libiio1.dll", "1.x is not supported"),
    ],
)
def test_each_system_has_its_own_library_and_remedy(monkeypatch, platform, installed, words):
    def import_module(name):
        raise OSError("damaged")

    monkeypatch.setattr(libiio, "sys", types.SimpleNamespace(platform=platform))
    monkeypatch.setattr(libiio, "import_module", import_module)
    monkeypatch.setattr(libiio, "find_library", {installed: installed}.get)
    with pytest.raises(RadioError, match=words) as caught:
        libiio.load()
    assert "apt" not in str(caught.value)
