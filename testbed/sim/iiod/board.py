"""One emulated board: its devices, its clients, and what a reboot or a lost link does to them."""

import errno
import socket
from collections import deque
from collections.abc import Collection, Sequence
from contextlib import suppress

from testbed.sim.air import Air
from testbed.sim.iiod.adc import Adc
from testbed.sim.iiod.core import Core
from testbed.sim.iiod.dac import Dac
from testbed.sim.iiod.phy import Phy
from testbed.sim.iiod.tree import Device, Rejected, describe

_MODELS = {
    "pluto": "Emulated PlutoSDR",
    "ad9364": "Emulated AD9364",
    "ad9361": "Emulated AD9361",
    "fmcomms5": "Emulated FMComms5",
}


class EmulatedBoard:
    """Hold the air's lock for every call.

    `writes` holds the latest attribute writes as (path, value), and `blips` counts the TX
    quadrature calibrations, each of which would have transmitted near full power.
    """

    def __init__(
        self, air: Air, index: int, kind: str, hang: bool, boot_tone: bool, without: Collection[str]
    ) -> None:
        self.air, self.kind, self.hangs = air, kind, hang
        self._board, self._boot_tone, self._without = air.boards[index], boot_tone, without
        self.writes: deque[tuple[str, str]] = deque(maxlen=10_000)
        self.blips = 0
        self.lost = False
        self.clients: set[socket.socket] = set()
        self._boot()

    def sync(self, time_s: float) -> None:
        """Catch up with the clock, and with what faults have done to the simulated board."""
        if self._boots != self._board.boots:
            self.drop_clients()
            self._boot()
        lost = bool(self.air.faults.on("lost_board", self._board.index))
        # A loss that began and ended since the last call shows only as a stopped DAC.
        if lost != self.lost or (self.dac.sending and self._board.source is None):
            if not (lost and self.hangs):
                self.drop_clients()
            self.dac.close()
            self.adc.close()
        self.lost = lost
        self.dac.advance(time_s)

    def drop_clients(self) -> None:
        for client in self.clients:
            with suppress(OSError):
                client.shutdown(socket.SHUT_RDWR)
        self.clients.clear()

    def release(self, client: socket.socket) -> None:
        """Close the buffers of a client that has gone."""
        self.clients.discard(client)
        for core in (self.dac, self.adc):
            if core.owner is client:
                core.close()

    def read(self, device: str, path: Sequence[str]) -> str:
        attribute = self._device(device).find(path)
        if attribute.read is None:
            raise Rejected(errno.EACCES)
        return str(attribute.read())

    def write(self, device: str, path: Sequence[str], value: str) -> None:
        found = self._device(device)
        attribute = found.find(path)
        if attribute.write is None:
            raise Rejected(errno.EACCES)
        self.writes.append((" ".join([found.name, *path]), value[:80]))
        attribute.write(value)
        if path[-1] == "ensm_mode":
            self.dac.changed()

    def core(self, device: str) -> Core:
        """The core behind a device that has a buffer."""
        if core := self._buffered.get(self._device(device).name):
            return core
        raise Rejected

    def _device(self, name: str) -> Device:
        if found := self._devices.get(name):
            return found
        raise Rejected(errno.ENODEV)

    def _blip(self) -> None:
        self.blips += 1

    def _boot(self) -> None:
        air, board, kind = self.air, self._board, self.kind
        self._boots = board.boots
        phys = [Phy(air, board, chip, kind, self._blip) for chip in range(board.chips[-1] + 1)]
        self.dac = Dac(air, board, phys, resamples=kind == "pluto")
        self.adc = Adc(air, board, phys, resamples=kind == "pluto")
        devices = [
            phys[0].device("ad9361-phy"),
            self.dac.device("cf-ad9361-dds-core-lpc", 0),
            self.adc.device("cf-ad9361-A" if kind == "fmcomms5" else "cf-ad9361-lpc", 0),
        ]
        self._buffered = {devices[1].name: self.dac, devices[2].name: self.adc}
        if kind == "fmcomms5":
            devices += [
                phys[1].device("ad9361-phy-B"),
                self.dac.device("cf-ad9361-dds-core-B", 1),
                self.adc.device("cf-ad9361-B", 1),
            ]
        for device in devices:
            device.remove(self._without)
        facts = {
            "hw_model": _MODELS[kind],
            "hw_serial": f"emulated-{air.config.sim.seed}-{board.index}",
            "fw_version": "emulated",
        } | ({"ad9361-phy,model": "ad9363a"} if kind == "pluto" else {})
        numbered = {f"iio:device{n}": device for n, device in enumerate(devices)}
        self.xml = describe({k: v for k, v in facts.items() if k not in self._without}, numbered)
        self._devices = numbered | {device.name: device for device in devices}
        if self._boot_tone:
            self.dac.start_tones()
