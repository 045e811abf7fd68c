"""An open SoapySDR device, whose failures are `RadioError`."""

import threading
from contextlib import nullcontext, suppress
from typing import Any

from testbed.base.errors import InputError, RadioError
from testbed.config import Board
from testbed.config.boards import device_arguments
from testbed.radio.soapy import binding
from testbed.radio.soapy.binding import RX, TX
from testbed.radio.soapy.quirks import QUIRKS, Quirks

_SERIAL_KEYS = ("mboard_serial", "serial", "boardSerialNumber", "hw_serial")
_CONCURRENT_CALLS = ("readStream", "writeStream", "readStreamStatus", "getHardwareTime")
# The binding turns C++ exceptions into these.
_THROWN = (RuntimeError, ValueError, IndexError, SystemError)
# SoapySDR hands out one device for all arguments that find it. This holds who has each.
_holders: dict["Device", tuple[int, str]] = {}
_holders_lock = threading.Lock()


class DeviceFailed(RadioError):
    """A call into the device raised, so its state is not known."""


class Device:
    """Call it with the name of a method of `SoapySDR.Device` and that method's arguments.

    Numbers must be Python's own `int` and `float`. Threads may share it: calls take turns,
    except those that wait for samples or read the time.
    """

    def __init__(self, board: Board, label: str) -> None:
        self.label, self.channels = label, range(board.size)
        self.arguments = device_arguments(board.uri)
        self._lock = threading.Lock()
        self._handle: Any = self._make()
        try:
            self._claim(board.uri)
            self.facts: dict[str, str] = dict(self("getHardwareInfo"))
            self.driver_key: str = self("getDriverKey")
            self.quirks = QUIRKS.get(self.driver_key, Quirks())
            self.available = min(self("getNumChannels", side) for side in (TX, RX))
            self._check(board)
        except BaseException:
            self.close()
            raise

    def __call__(self, method: str, *arguments: Any) -> Any:
        """What the method returns. Raises `DeviceFailed` where it throws."""
        with nullcontext() if method in _CONCURRENT_CALLS else self._lock:
            if self._handle is None:
                raise DeviceFailed(f"{self.label} has been closed")
            try:
                return getattr(self._handle, method)(*arguments)
            except _THROWN as error:
                raise DeviceFailed(
                    f"{self.label} does not answer `{method}` as it should ({_said(error)}); "
                    "check its cable, its power and its `args`"
                ) from None

    @property
    def serial(self) -> str:
        """Its serial number, under whichever name its module gives it; "" if it has none."""
        found = (self.facts[key] for key in _SERIAL_KEYS if self.facts.get(key))
        return next(found, self.arguments.get("serial", ""))

    def close(self) -> None:
        """Let go of the device. No other thread may be waiting in it. Never raises."""
        with self._lock, suppress(*_THROWN):
            handle, self._handle = self._handle, None
            if handle is not None:
                handle.close()
        with _holders_lock:
            _holders.pop(self, None)

    def _make(self) -> Any:
        try:
            return binding.load().Device(self.arguments)
        except _THROWN as error:
            driver = self.arguments["driver"]
            if "make() no match" in str(error):
                remedy = "install its module, such as `soapysdr-module-uhd`"
                if driver == "testbed":
                    remedy = "set SOAPY_SDR_PLUGIN_PATH to the folder that `testbed emulate` prints"
                raise RadioError(
                    f"{self.label}: SoapySDR has no driver {driver!r}; {remedy}. "
                    "`SoapySDRUtil --info` lists those that it has"
                ) from None
            raise RadioError(
                f"{self.label} does not answer ({_said(error)}); check its cable, its power and "
                "its `args`, and that no other program holds it"
            ) from None

    def _claim(self, uri: str) -> None:
        address = int(self._handle.this)
        with _holders_lock:
            for other, held in _holders.items():
                if held[0] == address and held[1] != uri:
                    raise InputError(
                        f"{self.label} and {other.label} are one device; give each its own "
                        "`serial=` in `args`"
                    )
            _holders[self] = address, uri

    def _check(self, board: Board) -> None:
        if self.available < board.size:
            raise RadioError(
                f"{self.label} has {self.available} channel(s) that can both transmit and "
                f"receive, but `channels` is {board.size}"
            )
        if board.tx_streams == "separate" and board.size > 1 and self.quirks.one_tx_stream:
            raise InputError(f"{self.label} has one TX stream; remove `tx_streams`")
        if board.serial and board.serial != self.serial:
            raise RadioError(
                f"{self.label} has the serial number {self.serial!r}, not {board.serial!r}; "
                "correct its `args` or its `serial`"
            )


def _said(error: Exception) -> str:
    return " ".join(str(error).split())[:300]
