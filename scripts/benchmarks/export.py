"""What a fixed-point export costs in ACLR, judged by the simulator's truth.

Each array is calibrated over the simulated air and exported. The same OFDM waveforms, peaking at
`max_amplitude`, then pass through `Calibration.apply` and through the exported numbers, and on
through the true amplifiers. A cost is the largest loss of any antenna on any waveform.
"""

import tempfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.ndimage import convolve1d

from testbed.base.arrays import Array
from testbed.base.clock import ManualClock
from testbed.base.errors import CalibrationError
from testbed.calibration import Calibration
from testbed.config import parse_config
from testbed.dsp.predistorter import limit_magnitude
from testbed.service.opening import open_session, simulated
from testbed.sim.air import Air
from testbed.sim.truth import Truth
from testbed.store.firmware import Image, Layout, chain_by_chain, quantise, run_datapath
from testbed.store.firmware.image import FULL_SCALE

Row = tuple[str, str, str, bool | None]

TARGET_DB = 1.0
WAVEFORMS = 4
SMALLER = [Layout(256, 16), Layout(64, 16), Layout(1024, 12), Layout(1024, 10)]


@dataclass(frozen=True)
class Firmware:
    """Stands in for a calibration, with the exported numbers in place of its TX path."""

    image: Image
    max_amplitude: float
    excluded: list[int]
    coherent_groups: list[list[int]]

    def apply(self, x: ArrayLike, *, cyclic: bool = True) -> Array:
        """(M, N) one period of a signal → what a 12-bit DAC gets, of full scale 1."""
        words = _words(np.asarray(x) / self.image.input_scale)
        if self.image.needs:
            return np.rint(_with_memory(self.image, words) / 16) @ [1, 1j] / 2048
        delay = self.image.delay_samples
        wrapped = np.pad(words, ((0, 0), (delay, delay), (0, 0)), "wrap")
        return run_datapath(self.image, wrapped, dac_bits=12)[:, 2 * delay :] @ [1, 1j] / FULL_SCALE


def _words(z: Array) -> Array:
    parts = np.rint(np.stack([z.real, z.imag], -1) * FULL_SCALE)
    return parts.clip(-FULL_SCALE, FULL_SCALE - 1).astype(np.int16)


def _with_memory(image: Image, words: Array) -> Array:
    """The equations of firmware_luts/README.md on one period, with exact arithmetic."""
    one, depth = 2**image.layout.fraction_bits, image.layout.depth
    power = 2 * np.arange(depth) / depth
    rows = []
    for m, x in enumerate(words @ [1, 1j] / FULL_SCALE):
        fir = image.coefficients[m] @ [1, 1j] / one
        w = limit_magnitude(convolve1d(x, fir, mode="wrap"), np.sqrt(power[-1]))
        u = np.zeros_like(w)
        for (s, e), table in zip(image.taps, image.luts[m] @ [1, 1j] / one, strict=True):
            u += np.roll(w, s) * np.interp(np.roll(np.abs(w) ** 2, e), power, table)
        u = limit_magnitude(u, max(image.ceilings[m], 1) / FULL_SCALE)
        alpha, offset = np.array([image.tx_images[m], image.offsets[m]]) @ [1, 1j] / FULL_SCALE
        rows.append(u - alpha * u.conj() + offset)
    return _words(np.array(rows))


def calibrated(boards: int = 4, **sections: dict[str, Any]) -> tuple[Calibration, Truth]:
    """A simulated array of two-channel boards, with every impairment on."""
    config = parse_config({"board": [{"kind": "sim", "channels": 2, "count": boards}], **sections})
    clock = ManualClock()
    air = Air(config, clock)
    with (
        tempfile.TemporaryDirectory() as state,
        open_session(config, Path(state), clock, simulated(air)) as session,
    ):
        report = session.calibrate()
        if report.exit_status or session.active is None:
            raise CalibrationError(f"the benchmark's array did not calibrate: {report.reason}")
        return session.active, Truth(air)


def aclr_db(calibration: Calibration, truth: Truth, layout: Layout) -> tuple[Array, Array]:
    """(waveforms, M) ACLR with the terms that an export holds: in floating point, and exported."""
    firmware = Firmware(
        quantise(calibration, layout),
        calibration.max_amplitude,
        calibration.excluded,
        calibration.coherent_groups,
    )
    exact, fixed = (
        np.array([truth.judge(path, seed=seed).aclr_db for seed in range(WAVEFORMS)])
        for path in (chain_by_chain(calibration), firmware)
    )
    return exact, fixed


def _row(name: str, calibration: Calibration, truth: Truth, layout: Layout) -> Row:
    exact, fixed = aclr_db(calibration, truth, layout)
    cost_db = float((exact - fixed).max())
    what = f"ACLR cost of a {layout.depth:,}-entry, {layout.width}-bit export, {name}"
    measured = f"{cost_db:.2f} dB (lowest ACLR {exact.min():.1f} → {fixed.min():.1f} dB)"
    if layout != Layout():
        return what, measured, "", None
    return what, measured, f"< {TARGET_DB:g} dB", cost_db < TARGET_DB


def run() -> list[Row]:
    """Rows of what, measured, target, and whether it is met."""
    arrays = {
        "memoryless": calibrated(),
        "the paper's method": calibrated(calibration={"method": "paper"}),
        "with memory": calibrated(sim={"amplifier": "gan_memory"}),
        "with equalisers": calibrated(sim={"ripple_db": 1, "ripple_deg": 10}),
    }
    rows = [_row(name, *array, Layout()) for name, array in arrays.items()]
    return rows + [_row("memoryless", *arrays["memoryless"], layout) for layout in SMALLER]


if __name__ == "__main__":
    for what, measured, target, met in run():
        verdict = "" if met is None else f"  [{target}: {'met' if met else 'MISSED'}]"
        print(f"{what}: {measured}{verdict}")
