"""Whole calibrations against the simulator's truth, on the worst antenna, with OFDM of 9 dB PAPR.

NMSE counts the image. It leaves out the carrier, which stands beside it, and phase noise.
It is given with one signal on all antennas, and with a signal each, which counts TX crosstalk too.
Reciprocity counts each chain's delay within its board, at the PLLs' mean phase.
$PARTS chooses among "ordinary rough small quiet wide".
"""

import os
import tempfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from scripts.benchmarks.rig import Row, rig
from testbed.base.arrays import Array
from testbed.config import Fault, parse_config
from testbed.control.report import Report
from testbed.service.opening import open_session, radios
from testbed.sim.iiod import Emulator
from testbed.sim.truth import Judgement, Truth, ofdm, true_aclr_db

SILENT = {"phase_noise_deg": 0, "iq_image_db": -200}
RIPPLE = {"ripple_db": 1, "ripple_deg": 10, "coupling_echo_db": -15}
MIXED = ("pluto", "ad9364", "ad9361", "fmcomms5")
ORDINARY = {"bench": "ordinary"}
ROUGH = {
    "wander of 1°": {"wander_deg": 1},
    "TX image −30 dB": {"tx_image_db": -30},
    "RX image −28 dB": {"rx_image_db": -28},
    "board leakage −45 dB": {"board_leakage_db": -45},
    "multipath −52 dB": {"room_db": -52},
    "spur −45 dBFS": {"spur_dbfs": -45},
}


@dataclass
class Outcome:
    """A run on emulated boards. `captures` are the most that one board took.

    `truth` has beams to two users, and `independent` a different signal on each antenna.
    `beams` has more pairs of beams, and `without_terms` has no dual-input predistortion.
    """

    report: Report
    truth: Judgement
    independent: Judgement
    unmuted: list[int]
    captures: int
    beams: list[Judgement]
    without_terms: Judgement
    check_captures: int = 0
    stepped: Judgement | None = None


def emulated(
    *kinds: str,
    step: bool = False,
    faults: dict[str, Fault] | None = None,
    occupancy: float = 0.2,
    beams: int = 0,
    **sim: Any,
) -> Outcome:
    """Calibrate through pyadi-iio with default settings; with `step`, then a 0.1 rad step too.

    `faults` begin with the stages that they are listed under.
    """
    boards = [{"kind": k, "uri": f"ip:127.0.0.1:{n + 1}"} for n, k in enumerate(kinds)]
    pilot = {"pilot": {"occupancy": occupancy}}
    with Emulator(parse_config({"board": boards, "sim": sim, **pilot})) as emulator:
        served = [{"kind": board.kind, "uri": board.uri} for board in emulator.config.board]
        config = parse_config({"board": served, **pilot})
        truth = Truth(emulator.air)

        def captures() -> Array:
            return np.array([board.captures for board in emulator.air.boards])

        with (
            tempfile.TemporaryDirectory() as folder,
            open_session(
                config, Path(folder), open_radio=radios(config, emulator.air.clock)
            ) as session,
        ):
            waiting = dict(faults or {})
            session.progress = lambda stage, *_: (
                stage in waiting and emulator.air.inject(waiting.pop(stage))
            )
            report = session.calibrate()
            if session.error:
                raise session.error
            same, own = (truth.judge(session.active, independent=each) for each in (False, True))
            more = [truth.judge(session.active, seed=seed) for seed in range(beams)]
            plain = truth.judge(session.active.narrowed([]))
            found = Outcome(report, same, own, [], int(captures().max()), more, plain)
            if step:
                emulator.air.inject(Fault(kind="phase_jump", board=1, degrees=np.degrees(0.1)))
                before = captures()
                checked = session.check()[1]
                found.check_captures = int((captures() - before).max())
                session.update(checked.residual)
                found.stepped = truth.judge(session.active)
        found.unmuted = truth.unmuted()
    return found


def simulated(*channels: int, pilot: dict[str, Any] | None = None, **sim: Any) -> Judgement:
    """The truth after a calibration in this process."""
    with rig(*channels, sim=sim, pilot=pilot or {}) as bench:
        bench.session.calibrate()
        return bench.judge()


def at_most(what: str, value: float, target: float | None, unit: str = "dB") -> Row:
    met = None if target is None else bool(value <= target)
    return what, f"{value:.1f} {unit}", f"≤ {target} {unit}", met


def _rows(
    name: str,
    found: Outcome,
    status: int,
    targets: tuple[Any, Any, Any],
    excluded: tuple[int, ...] = (),
) -> list[Row]:
    """`targets` are for NMSE, the carrier and reciprocity."""
    report, truth = found.report, found.truth
    seen = report.exit_status, report.excluded, found.unmuted
    rows = [
        (f"{name}: status, excluded, unmuted", str(seen), str((status, list(excluded), [])),
         seen == (status, list(excluded), [])),
        at_most("  NMSE, with beams to two users", truth.worst_nmse_db, targets[0]),
        at_most("  NMSE, with a different signal on each", found.independent.worst_nmse_db, None),
        at_most("  carrier", truth.worst_carrier_dbc, targets[1], "dBc"),
    ]  # fmt: skip
    if figures := [
        (row.antenna, row.reciprocity_error.db) for row in report.antennas if row.reciprocity_error
    ]:
        flattery = max(truth.reciprocity_delay_error_db[m] - claimed for m, claimed in figures)
        what = f"  reciprocity error, reported as {report.worst_reciprocity_error}"
        rows.append(at_most(what, truth.worst_reciprocity_delay_error_db, targets[2]))
        rows.append(at_most("  truth over the reported figure", flattery, 0))
    return rows


def ordinary() -> list[Row]:
    """Eight antennas on mixed boards: healthy, with a dead chain, and with separate antennas."""
    found = emulated(*MIXED, **ORDINARY)
    dead = [{"kind": "dead_tx", "antenna": 5}]
    free = emulated(*MIXED, **ORDINARY, shared_reference=False, fault=dead)
    groups = [[0], [1], [2, 3], [4, 6, 7]]
    return [
        *_rows("Ordinary bench", found, 0, (-50, -55, -37)),
        at_most("  strongest peak below saturation", np.nanmin(found.truth.backoff_db), 3),
        at_most("  NMSE counting the carrier", found.truth.worst_nmse_with_carrier_db, None),
        at_most("  NMSE counting phase noise", np.nanmax(found.truth.evm_db), None),
        ("  ACLR; slots", f"{found.truth.worst_aclr_db:.1f} dB; {found.report.slots}", "", None),
        *_rows("Dead chain, free-running", free, 3, (-45, None, None), (5,)),
        (
            "  groups",
            str(free.report.coherent_groups),
            "by board",
            free.report.coherent_groups == groups,
        ),
        *_rows(
            "Separate antennas",
            emulated(*MIXED, **ORDINARY, separate_antennas=True),
            3,
            (-45, None, None),
        ),
    ]


def rough() -> list[Row]:
    """The ordinary bench with one effect at its rough size."""
    found = {name: emulated(*MIXED, **ORDINARY, **effect) for name, effect in ROUGH.items()}
    return [
        row
        for name, each in found.items()
        for row in _rows(f"With {name}", each, 0, (-45, None, -32))
    ]


def small() -> list[Row]:
    """The benches that most people own."""
    apart = {"shared_reference": False, "separate_antennas": True}
    return [
        row
        for name, kinds, sim, status in (
            ("Two Plutos", ["pluto"] * 2, {}, 0),
            ("Four Plutos", ["pluto"] * 4, {}, 0),
            ("Two free-running Plutos, separate antennas", ["pluto"] * 2, apart, 3),
            ("Two Plutos, separate antennas", ["pluto"] * 2, {"separate_antennas": True}, 3),
            ("One AD9361", ["ad9361"], {}, 0),
            ("One FMComms5", ["fmcomms5"], {}, 0),
        )
        for row in _rows(name, emulated(*kinds, **ORDINARY, **sim), status, (-45, -55, None))
    ]


def quiet() -> list[Row]:
    """The quiet bench. Each target is 1 dB short of the first release, delays aside."""
    boards = emulated(*MIXED, step=True)
    assert boards.stepped
    rows = [
        at_most("8 antennas on quiet boards: captures on a board", boards.captures, 50, ""),
        at_most("  in a check", boards.check_captures, 4, ""),
        at_most(
            "  reciprocity after a 0.1 rad step", boards.stepped.worst_reciprocity_error_db, -45
        ),
    ]
    dipoles = {"coupling_file": "dipoles_4x4.s16p"}
    for name, truth, nmse_db, error_db in (
        ("8 antennas on quiet boards", boards.truth, -51.8, -55.1),
        ("  without phase noise and image", emulated(*MIXED, **SILENT).truth, -57.8, -77.5),
        ("16 dipoles", simulated(*[2] * 8, **dipoles), -51.6, -63.0),
        ("  without phase noise and image", simulated(*[2] * 8, **dipoles, **SILENT), -56.7, -68.3),
        (
            "One dead antenna of 8",
            simulated(2, 2, 2, 2, fault=[{"kind": "dead_tx", "antenna": 3}]),
            -52.0,
            -59.3,
        ),
        ("1 dB and 10° of ripple", simulated(2, 2, 2, 2, **RIPPLE), None, -53.9),
    ):
        rows.append(at_most(f"{name}: NMSE", truth.worst_nmse_db, nmse_db))
        rows.append(
            at_most("  reciprocity error, delays aside", truth.worst_reciprocity_error_db, error_db)
        )
    free = simulated(2, 2, 2, 2, shared_reference=False)
    return [
        *rows,
        at_most("Free-running boards: NMSE", free.worst_nmse_db, -51.8),
        at_most("  magnitude error", free.worst_magnitude_error_db, -67.1),
        *memory("GaN with memory, peak 0.6: ACLR at equal output power", 59.8),
        *memory("  through that ripple", 60.0, **RIPPLE),
    ]


def wide() -> list[Row]:
    """OFDM as wide as the pilots, on the ordinary bench. Delays between boards are left out."""
    rows = []
    for occupancy in (0.6, 0.8):
        truth = simulated(1, 1, 2, 4, pilot={"occupancy": occupancy}, **ORDINARY)
        rows += [
            at_most(
                f"{occupancy} of the rate: reciprocity error",
                truth.worst_reciprocity_delay_error_db,
                -35,
            ),
            at_most("  NMSE", truth.worst_nmse_db, None),
            at_most("  image", truth.worst_image_dbc, None, "dBc"),
            at_most("  carrier", truth.worst_carrier_dbc, None, "dBc"),
        ]
    return rows


def memory(what: str, target_db: float, **sim: object) -> list[Row]:
    """The uncorrected waveform peaks at 0.6; the corrected one is set to the same output power."""
    with rig(2, 2, 2, 2, sim={"amplifier": "gan_memory", **sim}) as bench:
        bench.session.calibrate()
        calibration, truth = bench.session.state.load(), Truth(bench.air)
    x = np.tile(ofdm(np.random.default_rng(0)), (8, 1))
    before, peaks = truth.radiate(0.6 * x), np.full((8, 1), 0.6)
    for _ in range(8):
        after = truth.radiate(calibration.predistort(peaks * x, cyclic=True))
        peaks *= np.std(before, axis=1, keepdims=True) / np.std(after, axis=1, keepdims=True)
    was, now = (min(map(true_aclr_db, y)) for y in (before, after))
    return [(what, f"{was:.1f} → {now:.1f} dB", f"≥ {target_db} dB", now >= target_db)]


def run() -> list[Row]:
    """Every part, or those that $PARTS names."""
    parts = {part.__name__: part for part in (ordinary, rough, small, quiet, wide)}
    return [
        row for name in os.environ.get("PARTS", " ".join(parts)).split() for row in parts[name]()
    ]
