"""What `scripts/soapy-trial` runs: testbed's own commands, on emulated SoapySDR devices.

Each command is a process of its own, which reaches the devices through the real library and the
C++ module. This process holds the air, and judges by its truth.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
import tomllib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import tomli_w

from testbed.base.errors import TestbedError
from testbed.config import parse_config
from testbed.radio.soapy import binding
from testbed.sim.iiod import Emulator
from testbed.sim.soapy import SoapyEmulator, SteppedClock, build_module
from testbed.sim.truth import Truth
from testbed.store.state import State

EXAMPLE = Path(__file__).resolve().parents[1] / "hw_configs" / "two_b210s.toml"
ORDINARY = {"bench": "ordinary", "seed": 13}
# The multipath moves between uplink and downlink, for longer on a slower host. Users stand near
# enough that its echo, 60 dB down, stays below the limit on leakage at any phase.
USER_LINK_DB = -26
COMMAND_S = 900
# These limits run on the host's clock. Raised, they let a slow machine reach the same figures.
PATIENT = {"limits": {"time_budget_s": 600}, "network": {"timeout_s": 120, "lease_s": 60}}


@dataclass
class Bench:
    """An array on the air, with its configuration and state in `folder`."""

    folder: Path
    truth: Truth
    misses: list[str] = field(default_factory=list)

    def run(self, command: str, *options: str) -> dict[str, Any] | None:
        """The JSON of `testbed COMMAND`, or None if it failed. It must leave nothing on."""
        words = [sys.executable, "-m", "testbed", command, "array.toml", "--json", *options]
        done = subprocess.run(
            words, cwd=self.folder, capture_output=True, text=True, timeout=COMMAND_S, check=False
        )
        self.check(f"exit status of `testbed {command}`", done.returncode, 0, 0)
        self.check("transmitters left on", len(self.truth.unmuted()), 0, 0)
        if done.returncode:
            print(done.stderr[-2000:])
            return None
        return dict(json.loads(done.stdout))

    def check(self, what: str, value: float | None, low: float | None, high: float | None) -> None:
        """Print a figure beside its limits, and note a miss. None and NaN miss every limit."""
        value = float("nan") if value is None else value
        met = (low is None or value >= low) and (high is None or value <= high)
        limits = " and ".join(f"{s} {v:g}" for s, v in ((">=", low), ("<=", high)) if v is not None)
        wanted = f"{low:g}" if low == high else limits
        shown, verdict = round(value, 1) + 0, "" if met else "MISSED"
        print(f"  {what:<58}{shown:>7g}   {wanted:<16}{verdict}".rstrip())
        if not met:
            self.misses.append(what)

    def judge(self, report: dict[str, Any] | None, nmse_db: float, reciprocity_db: float) -> None:
        """Hold the committed calibration's worst antenna against the truth."""
        if report is None:
            return
        calibration = State(self.folder / "testbed-state").load()
        found = self.truth.judge(calibration)
        true_db = found.worst_reciprocity_error_db
        self.check("antennas excluded", len(calibration.excluded), 0, 0)
        self.check("coherent groups", len(calibration.coherent_groups), 1, 1)
        self.check("NMSE with the image counted, dB", found.worst_nmse_db, None, nmse_db)
        self.check("carrier, dBc", found.worst_carrier_dbc, None, -55)
        self.check("reciprocity error, dB", true_db, None, reciprocity_db)
        excess_db = true_db - report["worst_reciprocity_error"]["db"]
        self.check("reciprocity error above the reported one, dB", excess_db, None, 0)
        self.check("peak below saturation, dB", float(found.backoff_db.min()), None, 3)

    def beamform(self, leakage_db: float | None, sinr_db: float) -> None:
        """Run `testbed beamform`, and hold the worst user's figures against these."""
        if not (document := self.run("beamform", "--no-plot")):
            return

        def figures(case: str, key: str) -> list[float]:
            return [user[key] or float("nan") for user in document["cases"][case]["users"]]

        self.check("beam gain against the ideal, dB", min(figures("full", "gain_db")), -1, 1)
        if leakage_db is not None:
            worst_db = max(figures("full", "leakage_db"))
            self.check("leakage between users, dB", worst_db, None, leakage_db)
        self.check("SINR, dB", min(figures("full", "sinr_db")), sinr_db, None)
        for case, name in (("reciprocity", "reciprocity alone"), ("none", "no calibration")):
            print(f"  {f'SINR with {name}, dB':<58}{min(figures(case, 'sinr_db')):>7.1f}")


@contextmanager
def serving(document: dict[str, Any]) -> Iterator[Bench]:
    """Emulate every board and user of a configuration, on the ordinary bench."""
    config, clock = parse_config(document | {"sim": ORDINARY}), SteppedClock()
    with ExitStack() as stack:
        iiod = stack.enter_context(Emulator(config, clock))
        config = stack.enter_context(SoapyEmulator(iiod.air)).redirect(iiod.config)
        for key, served in (("board", config.board), ("user", config.user)):
            for entry, board in zip(document.get(key, ()), served, strict=True):
                entry["args" if "args" in entry else "uri"] = board.uri
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        (folder / "array.toml").write_text(
            tomli_w.dumps(document | PATIENT | {"calibration": {"seed": 13}}), encoding="utf-8"
        )
        yield Bench(folder, Truth(iiod.air))


def b210s(count: int, users: int = 0, pps: bool = True) -> dict[str, Any]:
    """The example configuration, with so many boards, and users on their own crystals."""
    document = tomllib.loads(EXAMPLE.read_text(encoding="utf-8"))
    first = document["board"][0]
    if not pps:
        del first["time_source"]
    args = [first["args"].replace("EXAMPLE1", f"EXAMPLE{n}") for n in range(count + users)]
    document["board"] = [first | {"args": each} for each in args[:count]]
    document["user"] = [
        {"kind": "soapy", "args": each, "azimuth_deg": 45 * k - 25, "link_db": USER_LINK_DB}
        for k, each in enumerate(args[count:])
    ]
    return document


def eight() -> list[str]:
    """Eight antennas on four B210s with a pulse per second, and two users"""
    with serving(b210s(4, users=2)) as bench:
        bench.judge(bench.run("calibrate"), nmse_db=-50, reciprocity_db=-37)
        bench.beamform(leakage_db=-25, sinr_db=22)
    return bench.misses


def two() -> list[str]:
    """Two B210s with no pulse per second, aligned over the air, and one user"""
    with serving(b210s(2, users=1, pps=False)) as bench:
        bench.beamform(leakage_db=None, sinr_db=22)
    return bench.misses


def one() -> list[str]:
    """One B210"""
    with serving(b210s(1, pps=False)) as bench:
        bench.judge(bench.run("calibrate"), nmse_db=-45, reciprocity_db=-30)
    return bench.misses


def mixed() -> list[str]:
    """Two Plutos, a B210 and a LimeSDR in one array"""
    document = b210s(1, pps=False)
    document["board"] += [
        {"kind": "soapy", "args": "driver=lime", "channels": 2},
        *({"kind": "pluto", "uri": f"ip:127.0.0.1:{port}"} for port in (1, 2)),
    ]
    with serving(document) as bench:
        bench.judge(bench.run("calibrate"), nmse_db=-50, reciprocity_db=-37)
    return bench.misses


def bladerf() -> list[str]:
    """One bladeRF with two channels"""
    document = b210s(1) | {"board": [{"kind": "soapy", "args": "driver=bladerf", "channels": 2}]}
    with serving(document) as bench:
        bench.judge(bench.run("calibrate"), nmse_db=-45, reciprocity_db=-30)
    return bench.misses


USUAL = (eight, two, one, mixed)
BENCHES: dict[str, Callable[[], list[str]]] = {f.__name__: f for f in (*USUAL, bladerf)}


def main(names: list[str]) -> int:
    """Run the named benches, or the usual ones. 0 if every figure was met."""
    if unknown := set(names) - set(BENCHES):
        print(f"no bench {unknown.pop()!r}; there are {', '.join(BENCHES)}", file=sys.stderr)
        return 2
    misses = []
    with tempfile.TemporaryDirectory() as folder:
        try:
            print(f"SoapySDR {binding.load().getLibVersion()}; no physical radio takes part.")
            build_module(Path(folder))
        except TestbedError as error:
            print(error, file=sys.stderr)
            return 1
        os.environ["SOAPY_SDR_PLUGIN_PATH"] = folder
        for name in names or (f.__name__ for f in USUAL):
            began = time.monotonic()
            print(f"\n{BENCHES[name].__doc__}", flush=True)
            misses += [f"{name}: {what}" for what in BENCHES[name]()]
            print(f"  took {time.monotonic() - began:.0f} s", flush=True)
    print("", *(f"MISSED {miss}" for miss in misses), sep="\n")
    print(f"{len(misses)} figure(s) missed." if misses else "Every figure was met.")
    return int(bool(misses))


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
