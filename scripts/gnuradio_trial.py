"""`testbed record` and real GNU Radio, on emulated boards and against the truth.

A boresight is taken on a tone at 0°, and the tone then moves to 20°. So every sample that follows
has a closed form: its phase steps by the tone's frequency, and by π sin 20° from antenna to
antenna. $SECONDS_RECORDED and $SECONDS_READ set the lengths, and $PARTS chooses among
"record read". scripts/gnuradio-trial installs what this needs, and runs it.
"""

import json
import os
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import pairwise
from pathlib import Path
from typing import Any
from urllib.request import ProxyHandler, build_opener

import numpy as np
import sigmf
import tomli_w

import testbed
from scripts.benchmarks.accuracy import at_most
from scripts.benchmarks.rig import Row
from testbed.base.arrays import Array
from testbed.config import parse_config
from testbed.sim.iiod.emulator import Emulator
from tests.tools import command, free_port

BENCHES = {"fmcomms5": ["fmcomms5"], "plutos": ["pluto"] * 4}
FLOWGRAPH = Path(__file__).parents[1] / "examples/gnuradio/receive.grc"
RATE_HZ, AZIMUTH_DEG, TONE = 1e6, 20, {"offset_hz": 61e3, "level_dbfs": -20}
WINDOW = 1024
SYSTEM = {**os.environ, "PATH": "/usr/bin:/bin"}  # GNU Radio's binding is for the system's Python
# The compiled example, with a block that keeps the tags that reach its first antenna.
WITH_TAGS = """
import json, sys, pmt, receive
from gnuradio import blocks
top = receive.receive(sys.argv[1], int(sys.argv[2]))
top.connect((top.antennas, 0), seen := blocks.tag_debug(8, ""))
seen.set_display(False), seen.set_save_all(True)
top.run()
tags = [[t.offset, str(t.key), pmt.to_python(t.value)] for t in seen.current_tags()]
json.dump(tags, open("tags.json", "w"))
"""


def judged(y: Array, starts: list[int]) -> list[Row]:
    """(N, M) samples, which are said to have no gap but at `starts`.

    One lost sample turns the tone by 22°. Phases are means over windows, because of Wi-Fi bursts.
    """
    antenna, sine = np.arange(y.shape[1]), np.sin(np.radians(AZIMUTH_DEG))
    cycles = np.abs(np.fft.fft(y[: 2**16, 0])).argmax() / 2**16  # with the crystals' errors
    tone, jumps, errors = np.exp(-2j * np.pi * cycles * np.arange(WINDOW)), [], []
    for start, end in pairwise([*starts, len(y)]):
        w = np.array([tone @ y[n : n + WINDOW] for n in range(start, end - WINDOW + 1, WINDOW)])
        if len(w) > 2:
            steps = w[2:] * w[:-2].conj()  # a gap may lie within the window between
            jumps.append(abs(np.angle(steps / steps.mean(), deg=True)).max())
            errors.append(np.angle(w[:, 0].conj() @ w * np.exp(-1j * np.pi * sine * antenna)))
    bearings = np.degrees(np.arcsin(sine + np.polyfit(antenna, np.transpose(errors), 1)[0] / np.pi))
    return [
        at_most("largest step in phase between marked gaps", max(jumps), 11, "°"),
        at_most("worst phase against the plane wave", np.degrees(np.abs(errors).max()), None, "°"),
        at_most("worst segment's error of bearing", abs(bearings - AZIMUTH_DEG).max(), 1, "°"),
    ]


def resident_mb(process: subprocess.Popen) -> float:
    return int(Path(f"/proc/{process.pid}/statm").read_text().split()[1]) * 4096 / 1e6


def flat(what: str, memory_mb: list[float]) -> Row:
    """The stream is 32 MB a second, of which the boards' backlog holds up to two seconds."""
    early_mb = max(memory_mb[: len(memory_mb) // 2])
    return at_most(f"{what}, over its early {early_mb:.0f} MB", max(memory_mb) - early_mb, 64, "MB")


def until(holds: Callable[[], Any], *alive: subprocess.Popen) -> None:
    deadline = time.monotonic() + 900
    while not holds():
        if time.monotonic() > deadline or any(each.poll() is not None for each in alive):
            raise RuntimeError("a process has ended early, or made no progress")
        time.sleep(0.2)


@contextmanager
def running(arguments: list[Any], **options: Any) -> Iterator[subprocess.Popen]:
    with subprocess.Popen(list(map(str, arguments)), text=True, **options) as process:
        try:
            yield process
        finally:
            process.send_signal(signal.SIGCONT)
            process.terminate()


def record(folder: Path) -> list[Row]:
    """`testbed record`, read back by the `sigmf` package."""
    seconds, memory = os.environ.get("SECONDS_RECORDED", "60"), []
    arguments = command("record", "array.toml", "run", "--seconds", seconds, "--json")
    data, whole = folder / "run.sigmf-data", float(seconds) * RATE_HZ * 32
    with running(arguments, cwd=folder, stdout=subprocess.PIPE) as process:
        while process.poll() is None:
            if data.exists() and 0 < data.stat().st_size / whole < 0.95:
                memory.append(resident_mb(process))
            time.sleep(0.2)
        said = json.load(process.stdout)
    if said["exit_status"] not in (0, 3):
        raise RuntimeError(said["reason"])
    recording = sigmf.fromfile(folder / "run.sigmf-meta", skip_checksum=True)
    recording.validate()
    starts = [each["core:sample_start"] for each in recording.get_captures()]
    return [
        ("recorded", f"{said['seconds']:g} s with {said['gaps']} marked gaps", "", None),
        *judged(np.memmap(data, "<c8", "r").reshape(-1, 4), starts),
        flat("memory", memory),
    ]


def read(folder: Path) -> list[Row]:
    """The example flowgraph, through a recalibration, beside a copy that is frozen meanwhile."""
    samples, port = round(float(os.environ.get("SECONDS_READ", 40)) * RATE_HZ), free_port()
    address = testbed.config.load_config(folder / "array.toml").publish.address
    subprocess.run(["grcc", FLOWGRAPH], cwd=folder, env=SYSTEM, check=True, capture_output=True)
    (folder / "frozen").mkdir()
    opener, began_s = build_opener(ProxyHandler({})), time.time()

    def ask(route: str, body: bytes | None = None) -> Any:
        return json.load(opener.open(f"http://127.0.0.1:{port}/api/{route}", body))

    def sent() -> int:
        return ask("status")["publishing"]["samples"]

    tagged = ["python3", "-c", WITH_TAGS, address, samples]
    plain = ["python3", folder / "receive.py", "--address", address, "--samples", 10**12]
    with (
        (folder / "daemon.log").open("w") as log,
        running(
            command("daemon", "array.toml", "--http", f"127.0.0.1:{port}"), cwd=folder, stderr=log
        ) as daemon,
    ):
        until(lambda: "locked" in (folder / "daemon.log").read_text(), daemon)
        with (
            running(tagged, cwd=folder, env=SYSTEM, stdout=subprocess.DEVNULL) as main,
            running(plain, cwd=folder / "frozen", env=SYSTEM, stdout=subprocess.PIPE) as frozen,
        ):
            until((folder / "antenna_3.cf32").exists, main)
            until((folder / "frozen/antenna_3.cf32").exists, frozen)
            until(lambda: (folder / "frozen/antenna_3.cf32").stat().st_size, daemon, frozen)
            frozen.send_signal(signal.SIGSTOP)
            last, memory = sent() + 0.7 * samples, []
            until(lambda: memory.append(resident_mb(daemon)) or sent() > last, daemon)
            frozen.send_signal(signal.SIGCONT)
            ask("recalibrate", b"")
            main.wait(900)
            frozen.terminate()
            printed = [int(line.split()[2]) for line in frozen.stdout if "samples lost" in line]
        status = ask("status")["publishing"]

    tags: dict[str, dict[int, Any]] = {}
    for offset, key, value in json.loads((folder / "tags.json").read_text()):
        tags.setdefault(key, {})[offset] = value
    gaps, index = tags.get("rx_gap", {}), tags["rx_index"]
    agree = all(index[b] - index[a] == b - a + gaps.get(b, 0) for a, b in pairwise(sorted(index)))
    same = [set(tags[key].values()) for key in ("rx_freq", "rx_rate", "rx_boresight")]
    times = [sum(each) for _, each in sorted(tags["rx_time"].items())]
    right = same == [{2.41e9}, {RATE_HZ}, {True}] and began_s < times[0] < times[-1] < time.time()
    missed = sum(printed) - status["lost_samples"]
    y = np.stack([np.fromfile(folder / f"antenna_{m}.cf32", "<c8") for m in range(4)], axis=1)
    return [
        ("GNU Radio read", f"{len(y) / RATE_HZ:g} s", "all", len(y) == samples),
        ("gaps tagged, with a recalibration", f"{list(gaps.values())}", "1 or more", bool(gaps)),
        ("rx_index agrees with rx_gap", f"in {len(index)} messages", "all", agree),
        ("rx_time, rx_freq, rx_rate and rx_boresight", "", "right", right),
        *judged(y, sorted({0, *gaps})),
        ("the frozen subscriber's own losses", f"{missed} samples", "seen", missed > 0),
        flat("the daemon's memory meanwhile", memory),
    ]


def bench(kinds: list[str], folder: Path) -> Iterator[Row]:
    """Calibrate and take a boresight, and then run each part in processes of its own."""
    boards = [{"kind": kind, "uri": f"ip:127.0.0.1:{n + 1}"} for n, kind in enumerate(kinds)]
    common = {"rf": {"sample_rate_hz": RATE_HZ}, "geometry": {"columns": 4}}
    config = parse_config({"board": boards, "sim": {"bench": "ordinary"}, **common})
    with Emulator(config, patience_s=2) as emulator:
        document = common | {
            "board": [{"kind": each.kind, "uri": each.uri} for each in emulator.config.board],
            "publish": {"address": f"tcp://127.0.0.1:{free_port()}"},
            "daemon": {"interval_s": 3600},
        }
        (folder / "array.toml").write_text(tomli_w.dumps(document))
        with testbed.open_array(document, folder / "testbed-state") as array:
            array.calibrate()
            emulator.air.add_source(azimuth_deg=0, **TONE)
            array.calibrate_boresight(0)
        emulator.air.clear_sources()
        emulator.air.add_source(azimuth_deg=AZIMUTH_DEG, **TONE)
        for part in (record, read):
            if part.__name__ in os.environ.get("PARTS", "record read"):
                yield from part(folder)


def main(names: list[str]) -> int:
    """Run the named benches, or all. 0 if every figure was met."""
    if unknown := set(names) - set(BENCHES):
        sys.exit(f"no bench {unknown.pop()!r}; there are {', '.join(BENCHES)}")
    verdicts = []
    for name in names or BENCHES:
        print(f"{name}, emulated", flush=True)
        with tempfile.TemporaryDirectory() as folder:
            for what, measured, target, met in bench(BENCHES[name], Path(folder)):
                verdicts.append(met is None or bool(met))
                verdict = f"  [{target}: {'met' if met else 'MISSED'}]" * (met is not None)
                print(f"  {what:<46} {measured}{verdict}", flush=True)
    return int(not all(verdicts))


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
