"""One time base on emulated boards in real time, judged by a radio outside the array."""

import signal
import subprocess
import sys
import time
from collections.abc import Iterator

import numpy as np

from scripts.benchmarks.observer import LENGTH, TONES, Scene, scene
from scripts.benchmarks.rig import Row
from testbed.base.arrays import db
from testbed.service.array import open_array
from testbed.sim.truth import Truth

ORDINARY = {"bench": "ordinary"}
PATIENCE_S = 30.0
_KILLED = """
import sys, time, numpy, testbed
from testbed.config import Config
array = testbed.open_array(Config.model_validate_json(sys.argv[1]), sys.argv[2])
array.transmit(numpy.full((array.antennas, 64), 0.05), aligned=True)
print(flush=True)
time.sleep(60)
"""


def run() -> Iterator[Row]:
    """Array gain on streams and on the trigger, and reciprocity with the delays counted."""
    yield from streams("8 antennas on 4 boards", 2, 2, 2, 2)
    yield from streams("the same, with no flags", 2, 2, 2, 2, without=["direct_reg_access"])
    yield from streams("two Plutos", 1, 1)
    yield from trigger()
    for bench in ("quiet", "ordinary"):
        yield from reciprocity(bench)


def streams(name: str, *boards: int, **options: object) -> Iterator[Row]:
    """Untriggered boards of these sizes, before and after an underflow."""
    with scene(*boards, emulator=options, sim=ORDINARY) as found:
        found.array.calibrate()
        yield from _beam(f"{name}, 1 MS/s", found)
        found.inject("underflow", board=1)
        began_s = time.monotonic()
        time.sleep(0.1)
        yield "  just after an underflow on one board", f"{found.loss_db():.2f} dB", "", None
        while not found.array.alignment.realignments and time.monotonic() - began_s < PATIENCE_S:
            time.sleep(0.1)
        took_s, loss_db = time.monotonic() - began_s, found.loss_db()
        yield (
            "  realigned with no call",
            f"{loss_db:.2f} dB after {took_s:.1f} s, {found.array.alignment.lost_samples} lost",
            "≤ 0.2 dB in 30 s",
            loss_db <= 0.2 and took_s < PATIENCE_S,
        )
        yield from _exit(found)


def trigger() -> Iterator[Row]:
    """Triggered boards at the full rate, before and after a program is killed while armed."""
    with scene(
        2, 2, 2, 2, rate_hz=30.72e6, emulator={}, sim=ORDINARY, timing={"trigger_board": 0}
    ) as found:
        found.array.calibrate()
        x = found.beam()
        yield from _beam("8 antennas on 4 triggered boards, 30.72 MS/s", found)
        yield from _exit(found)
        command = [sys.executable, "-c", _KILLED, found.config.model_dump_json(), found.state]
        with subprocess.Popen(command, stdout=subprocess.PIPE) as program:
            armed = bool(program.stdout.readline())
            program.send_signal(signal.SIGKILL)
        with open_array(found.config, found.state) as array:
            array.transmit(x, aligned=True)
            loss_db = found.loss_db()
        yield (
            "  the run after a SIGKILL while armed",
            f"{loss_db:.2f} dB",
            "≤ 0.2 dB",
            armed and loss_db <= 0.2,
        )


def reciprocity(bench: str) -> Iterator[Row]:
    """Downlink over uplink, against its mean over the antennas at each tone."""
    with scene(2, 2, 2, 2, sim={"bench": bench, "timestamps": False}) as found:
        found.array.calibrate()
        ratio = found.downlink(aligned=True, captures=16) / found.uplink(aligned=True, captures=16)
        error = ratio / ratio.mean(axis=0) - 1
        smooth = np.linalg.qr(np.vander(np.linspace(-1, 1, error.shape[1]), 6))[0]
        worst_db = db(np.mean(np.abs(error @ smooth @ smooth.T) ** 2, axis=1).max())
        slopes = np.polyfit(TONES, np.angle(1 + error).T, 1)[0] * LENGTH / (2 * np.pi)
        yield (
            f"reciprocity across the band, delays counted, {bench} bench",
            f"{worst_db:.1f} dB at worst; delays within {np.abs(slopes).max():.3f} samples",
            "≤ −30 dB",
            worst_db <= -30,
        )


def _beam(name: str, found: Scene) -> Iterator[Row]:
    x = found.beam()
    found.array.transmit(x)
    yield f"{name}: below full gain, not aligned", f"{found.loss_db():.2f} dB", "", None
    began_s = time.monotonic()
    found.array.transmit(x, aligned=True)
    took_s, loss_db = time.monotonic() - began_s, found.loss_db()
    yield "  aligned", f"{loss_db:.2f} dB, in {took_s:.1f} s", "≤ 0.2 dB", loss_db <= 0.2


def _exit(found: Scene) -> Iterator[Row]:
    found.array.close()
    on = sorted({*found.air.radiating(), *Truth(found.air).unmuted()})
    yield "  antennas that radiate after exit", str(len(on)), "0", not on
