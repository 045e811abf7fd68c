"""The FPGA's TX core: tone generators, the DMA, and the switch between them."""

import errno
from collections import deque
from functools import partial

import numpy as np
from scipy import signal

from testbed.base.arrays import Array
from testbed.sim.air import Air
from testbed.sim.board import SimBoard
from testbed.sim.iiod.core import Core, fixed_point
from testbed.sim.iiod.phy import Phy
from testbed.sim.iiod.tree import Attribute, Channel, Device, Rejected, integer, number

_TONE_PERIOD = 4096  # the air repeats waveforms, so tones are rounded to fit this many samples
_STATUS_REGISTER, _UNDERFLOW = 0x88, 1


class Dac(Core):
    def __init__(self, air: Air, board: SimBoard, phys: list[Phy], resamples: bool) -> None:
        super().__init__(air, board, phys, resamples)
        self.sending = False
        self._source = ["dds"] * self.lanes  # or "dma", or "zero"
        self._raw = [1] * len(phys)
        # Two tones for each lane; I leads Q by a quarter of a turn.
        self._scale = np.zeros(2 * self.lanes)
        self._turns = np.tile([0.25, 0.25, 0, 0], self.lanes // 2)
        self._tone_hz = np.full(2 * self.lanes, 1_000_000)
        self._cyclic = False
        self._blocks: deque[tuple[float, Array]] = deque()  # when each ends, and its samples
        self._underflow = False
        self._register = 0

    def device(self, name: str, chip: int) -> Device:
        device = Device(name, outputs=self._lane_channels(chip, "le:S16/16>>0"))
        for index in range(4 * len(self._phys[chip].channels)):
            tone = 8 * chip + index
            attributes = {
                key: Attribute(partial(self._read_tone, key, tone), partial(self._tune, key, tone))
                for key in ("frequency", "phase", "raw", "scale")
            }
            label = f"TX{index // 4 + 1}_{'IQ'[index // 2 % 2]}_F{index % 2 + 1}"
            device.outputs[f"altvoltage{index}"] = Channel(attributes, label)
        device.debug["direct_reg_access"] = Attribute(self._read_register, self._access_register)
        return device

    def start_tones(self) -> None:
        self._scale[::2] = 0.25
        self.changed()

    def open(self, owner: object, samples: int, mask: int, cyclic: bool) -> None:
        super().open(owner, samples, mask, cyclic)
        self._cyclic, self._underflow = cyclic, True
        self._source = ["dma" if lane in self.mask else "dds" for lane in range(self.lanes)]
        self.changed()

    def close(self) -> None:
        super().close()
        self._blocks.clear()
        self._source = ["dds"] * self.lanes
        self.changed()

    def check_push(self, size: int) -> None:
        if self._cyclic and self._blocks:
            raise Rejected(errno.EBUSY)
        if not 0 < size <= self.block_bytes or size % (2 * len(self.mask)):
            raise Rejected

    def wait_s(self) -> float:
        """How long until the queue has room for a block."""
        full = len(self._blocks) >= self.kernel_blocks
        return max(self._blocks[0][0] - self._air.time_s, 1e-6) if full else 0.0

    def push(self, data: bytes) -> None:
        block = np.frombuffer(data, "<i2").reshape(-1, len(self.mask)).T
        begins_s = self._blocks[-1][0] if self._blocks else self._air.time_s
        seconds = np.inf if self._cyclic else block.shape[1] / self._rate()
        self._blocks.append((begins_s + seconds, block))
        if len(self._blocks) == 1:
            self.changed()

    def advance(self, time_s: float) -> None:
        """Retire the blocks of a stream that have been sent by now."""
        if self._blocks and self._blocks[0][0] <= time_s:
            while self._blocks and self._blocks[0][0] <= time_s:
                self._blocks.popleft()
            self._underflow |= not self._blocks
            self.changed()

    def changed(self) -> None:
        """Tell the air what each channel sends now."""
        rows = {
            channel: self._output(channel)
            for phy in self._phys
            if phy.ensm_mode == "fdd"
            for channel in phy.channels
        }
        playing = {c: row for c, row in rows.items() if row is not None and row.any()}
        samples = None
        if playing:
            length = max(map(len, playing.values()))
            samples = np.zeros((self.lanes // 2, length), np.complex64)
            for channel, row in playing.items():
                samples[channel] = np.resize(row, length)
        self._board.play(samples)
        self.sending = bool(playing)

    def _output(self, channel: int) -> Array | None:
        lanes = (2 * channel, 2 * channel + 1)
        fed = [lane for lane in lanes if self._source[lane] == "dma" and self._blocks]
        tones = [
            tone
            for tone in range(4 * channel, 4 * channel + 4)
            if self._scale[tone] and self._source[tone // 2] == "dds"
        ]
        if not fed and not tones:
            return None
        block = self._blocks[0][1] if fed else np.empty((0, _TONE_PERIOD))
        length = block.shape[1] * (self._factor if fed else 1)
        pair = np.zeros((2, length), np.int32)
        for lane in fed:
            row = block[self.mask.index(lane)]
            pair[lane % 2] = row if self._factor == 1 else signal.resample(row / 1, length)
        for tone in tones:
            cycles = round(self._tone_hz[tone] / self._phys[0].rate_hz * length)
            angle = 2 * np.pi * (cycles * np.arange(length) / length + self._turns[tone])
            pair[tone // 2 % 2] += (32767 * self._scale[tone] * np.sin(angle)).astype(np.int32)
        kept = self._correct(pair, channel, 16).astype(np.int16) >> 4
        return (kept[0] + 1j * kept[1]) / 2048

    def _read_tone(self, key: str, tone: int) -> object:
        return {
            "frequency": self._tone_hz[tone],
            "phase": round(360_000 * self._turns[tone]),
            "raw": self._raw[tone // 8],
            "scale": f"{self._scale[tone]:.6f}",
        }[key]

    def _tune(self, key: str, tone: int, text: str) -> None:
        if key == "frequency":
            self._tone_hz[tone] = number(text, 0, self._phys[0].rate_hz / 2)
        elif key == "phase":
            self._turns[tone] = round(number(text, 0, 360_000) / 360_000 * 2**16) % 2**16 / 2**16
        elif key == "scale":
            self._scale[tone] = fixed_point(text)
        else:  # switches every lane of the core, those that play a buffer included
            chip = tone // 8
            self._raw[chip] = integer(text, 0, 1)
            for lane in range(4 * chip, min(4 * chip + 4, self.lanes)):
                self._source[lane] = "dds" if self._raw[chip] else "zero"
        if key == "raw" or self._source[tone // 2] == "dds":
            self.changed()

    def _read_register(self) -> str:
        return hex(self._register == _STATUS_REGISTER and self._underflow)

    def _access_register(self, text: str) -> None:
        """An address selects a register; a value after it is written. Flags clear on a one."""
        try:
            address, *values = (int(word, 0) for word in text.split())
        except ValueError:
            raise Rejected from None
        self._register = address & 0xFFFF
        if self._register == _STATUS_REGISTER and values and values[0] & _UNDERFLOW:
            self._underflow = self.owner is not None and not self._blocks
