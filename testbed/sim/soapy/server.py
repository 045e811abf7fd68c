"""Builds the C++ module, and answers its calls on a loopback port."""

import shutil
import socket
import subprocess
import sys
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from testbed.base.errors import InputError, TestbedError
from testbed.config import Board, Config
from testbed.config.boards import device_arguments
from testbed.sim.air import Air
from testbed.sim.clocks import SteppedClock
from testbed.sim.loopback import Server, with_radios
from testbed.sim.soapy.bladerf import EmulatedBladeRf
from testbed.sim.soapy.device import EmulatedDevice
from testbed.sim.soapy.models import BARE, BLADERF, MODELS, Model

SOURCE = Path(__file__).with_name("module.cpp")
_LONGEST_LINE, _MOST_SAMPLES = 4096, 2**24
# The remedy for a failed build, and where else the compiler is to look, on each system.
_BUILDING = {
    "darwin": (
        "with Homebrew: xcode-select --install; brew install soapysdr",
        ["-I/opt/homebrew/include", "-L/opt/homebrew/lib"],
    ),
    "win32": None,
}
_ON_DEBIAN: tuple[str, list[str]] = "on Debian: sudo apt-get install g++ libsoapysdr-dev", []
_DEVICES: dict[str, type[EmulatedDevice]] = {BLADERF.driver_key: EmulatedBladeRf}


def build_module(folder: Path) -> Path:
    """Compile the module into `folder`, which belongs in `SOAPY_SDR_PLUGIN_PATH`."""
    if not (building := _BUILDING.get(sys.platform, _ON_DEBIAN)):
        raise TestbedError(
            "SoapySDR devices cannot be emulated on Windows, since the test module needs POSIX "
            "sockets; run this under WSL, or rehearse with boards of kind `sim`"
        )
    remedy, folders = building
    built, compiler = folder / "libtestbedSupport.so", shutil.which("g++") or shutil.which("c++")
    if not compiler:
        raise TestbedError(f"the SoapySDR test module needs a C++ compiler; {remedy}")
    command = [compiler, "-std=c++17", "-shared", "-fPIC", SOURCE, "-o", built]
    command += [*folders, "-lSoapySDR"]
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, check=False)
    if done.returncode:
        raise TestbedError(f"cannot build the SoapySDR test module ({done.stderr[:300]}); {remedy}")
    return built


class SoapyEmulator(Server):
    """Serves the soapy boards and users of an air until it is closed.

    The air must run on a `SteppedClock`. An `Emulator` may serve its other boards.

    models: what a board is to behave as, by its number. The others follow their `driver`.
    port: the one that all devices share; with 0, the system picks it.
    """

    def __init__(self, air: Air, models: Mapping[int, Model] | None = None, port: int = 0) -> None:
        if not isinstance(air.clock, SteppedClock):
            raise InputError("emulated SoapySDR devices need an air on a `SteppedClock`")
        radios = enumerate((*air.config.board, *air.config.user))
        chosen = {k: MODELS.get(_driver(r), BARE) for k, r in radios if r.kind == "soapy"}
        self.devices = {
            index: _DEVICES.get(model.driver_key, EmulatedDevice)(air, air.clock, index, model)
            for index, model in (chosen | dict(models or {})).items()
        }
        super().__init__({min(chosen, default=0): port})
        (self._port,) = self.ports.values()

    def close(self) -> None:
        """Unplug every device."""
        super().close()
        for device in self.devices.values():
            device.release()

    def redirect(self, config: Config) -> Config:
        """`config` with its soapy boards and users at this emulator. Their other `args` stay."""
        radios = enumerate((*config.board, *config.user))
        return with_radios(config, [self._entry(index, radio) for index, radio in radios])

    def _admit(self, index: int, client: socket.socket) -> Callable[[], None]:
        return _Connection({each.serial: each for each in self.devices.values()}, client).serve

    def _entry(self, index: int, board: Board) -> Board:
        if index not in self.devices:
            return board
        arguments = device_arguments(board.uri) | {
            "driver": "testbed",
            "imitates": _driver(board),
            "port": str(self._port),
            "serial": self.devices[index].serial,
        }
        uri = ",".join(f"{key}={value}" for key, value in arguments.items())
        return board.model_copy(update={"uri": uri, "serial": ""})


def _driver(radio: Board) -> str:
    """The driver of the device that a board is, or that it imitates already."""
    arguments = device_arguments(radio.uri)
    return arguments.get("imitates", arguments["driver"]).lower()


class _Connection:
    """One of the module's connections. `module.cpp` describes what passes over it."""

    def __init__(self, devices: Mapping[str, EmulatedDevice], client: socket.socket) -> None:
        self._devices, self._client, self._reader = devices, client, client.makefile("rb")

    def serve(self) -> None:
        try:
            with self._client, self._reader, suppress(OSError):
                while line := self._reader.readline(_LONGEST_LINE):
                    self._reply(line.decode(errors="replace").removesuffix("\n").split("\t"))
        finally:
            self._let_go()

    def _reply(self, request: list[str]) -> None:
        try:
            fields = self._answer(*request)
        except (RuntimeError, LookupError, ValueError) as error:
            fields = ["error", " ".join(str(error).split())]
        samples = fields.pop() if isinstance(fields[-1], np.ndarray) else np.empty(0)
        words = (str(int(each) if isinstance(each, bool) else each) for each in fields)
        self._client.sendall("\t".join(words).encode() + b"\n" + samples.tobytes())

    def _answer(self, thread: str, serial: str, call: str, *arguments: Any) -> list[Any]:
        if call == "writeStream":
            arguments = (*arguments[:-2], self._samples(*map(int, arguments[-2:])))
        if not (device := self._devices.get(serial)):
            raise RuntimeError("LookupError: KeyError: No devices found")
        result = None
        if call == "open":
            device.open(self, device_arguments(arguments[0]))
        elif call == "close":
            self._let_go()
        elif call in device.model.without:
            return ["default"]
        else:
            result = device.call(thread, call, arguments)
        return ["ok", *(result if isinstance(result, list | tuple) else [result])]

    def _samples(self, channels: int, count: int) -> np.ndarray:
        if not 0 <= channels * count <= _MOST_SAMPLES:
            raise OSError("too many samples for one call")
        data = self._reader.read(8 * channels * count)
        return np.frombuffer(data, np.complex64).reshape(channels, count)

    def _let_go(self) -> None:
        for device in self._devices.values():
            if device.holder is self:
                device.release()
