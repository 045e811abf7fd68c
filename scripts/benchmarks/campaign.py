"""Seeded random arrays on the ordinary bench, with random faults, judged against the truth.

A calibration is wrong if, on an antenna that it includes, the truth
- is worse than a reported figure, by however little, or
- misses a limit within `limits.hold_s` that the report said it would meet.
Delay within a board counts, unless the report warns that it could not be measured.
A healthy array is cut down if it loses an antenna, its reciprocity or a clock that it shares. Slow
links, hiccups, reflections and unsettled samples leave an array healthy.

$FIRST_SEED and $ARRAYS choose the arrays.
"""

import multiprocessing
import os
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from scripts.benchmarks.rig import Rig, Row, rig
from testbed.control.report import Report
from testbed.sim.truth import Truth

STAGES = ("survey", "ramp", "raw", "linearised", "compare", "verify", "verify")
# The last three have no diagnosis of their own: only the error model stands against them.
KINDS = [
    "dead_tx",
    "dead_rx",
    "clipping_rx",
    "compressing_rx",
    "interferer",
    "dropped_samples",
    "split",
    "swapped_tx",
    "drift",
    "xo_correction",
    "phase_jump",
    "reboot",
    "lost_board",
    "tx_gain_step",
    "rx_gain_step",
    "small_jump",
]
HICCUPS = {"stall": (3, 5), "dropped_connection": (0, 1)}  # and how many seconds each lasts
# Each effect's size lies between these, whatever the simulator's benches use.
EFFECTS = {
    "wander_deg": (0.05, 0.45, 1.2),
    "tx_image_db": (-50, -36, -28),
    "rx_image_db": (-50, -36, -26),
    "carrier_dbfs": (-55, -42, -35),
    "board_leakage_db": (-62, -54, -45),
    "tx_crosstalk_db": (-60, -48, -44),
    "room_db": (-70, -57, -50),
    "spur_dbfs": (-65, -52, -42),
    "wifi_probability": (0.0, 0.2, 0.5),
    "phase_noise_deg": (0.1, 0.45, 0.8),
}


@dataclass
class Trial:
    """`healthy` arrays have no fault. `warned`: the truth misses a limit, as the report allowed.

    margins_db: by figure, how far the worst that was reported lies above the worst truth.
    """

    seed: int
    setup: str
    healthy: bool
    exit_status: int
    reason: str
    wrong: str
    warned: bool
    refused: bool
    radiating: int
    margins_db: dict[str, float] = field(default_factory=dict)


def draw(seed: int) -> tuple[list[int], dict[str, Any], list[tuple[Any, dict[str, Any]]]]:
    """The boards' channels, the configuration's sections, and each fault with when it begins."""
    rng = np.random.default_rng([seed, 78])
    boards = rng.choice([1, 2, 3, 4, 6], p=[0.2, 0.45, 0.2, 0.13, 0.02])
    channels = rng.choice([1, 1, 1, 2, 2, 4] if boards > 1 else [2, 2, 4], boards).tolist()
    lab = np.random.default_rng([seed, 79])
    if lab.random() < 0.03:
        size, antennas = int(lab.choice([2, 4])), lab.choice([24, 32, 48, 64, 100])
        channels = [size] * (antennas // size)
    count = sum(channels)
    sim: dict[str, Any] = {
        "seed": seed,
        "bench": "ordinary",
        "amplifier": str(
            rng.choice(["gan", "gan", "gan", "rapp", "cubic", "linear", "gan_memory"])
        ),
        "neighbour_coupling_db": round(rng.uniform(-19, -10)),
        "drive_db": round(rng.uniform(-4, 3)),
        "noise_dbfs": round(rng.uniform(-70, -60)),
        "gain_spread_db": round(rng.uniform(0.5, 2), 1),
        "shared_reference": bool(rng.random() > 0.15),
        "half_duplex": bool(rng.random() < 0.1),
        **{key: round(rng.uniform(low, high), 2) for key, (low, high, _) in EFFECTS.items()},
    }
    if rng.random() < 0.4:
        rough = str(rng.choice(list(EFFECTS)))
        sim[rough] = round(rng.uniform(*sorted(EFFECTS[rough][1:])), 2)
    if rng.random() < 0.15:
        sim |= {"ripple_db": round(rng.uniform(0, 1), 2), "ripple_deg": round(rng.uniform(0, 10))}
        sim["coupling_echo_db"] = round(rng.uniform(-25, -15))
    # In a pair only time-varying multipath shows these, which the benchmark `wiring` counts.
    sim["separate_antennas"] = bool(count > 2 and rng.random() < 0.1)
    kinds = [k for k in KINDS if count > 2 or k != "swapped_tx"]
    kinds = rng.choice(kinds, rng.choice([0, 0, 1, 1, 2]), replace=False).tolist()
    rf = {"rx_gain_db": "auto" if rng.random() < 0.2 else 20}
    pilot = {"length": 1024, "occupancy": float(rng.choice([0.2] * 8 + [0.3, 0.6]))}
    faults = [_fault(k, rng, channels) for k in kinds] + _hiccups(lab, len(channels))
    sim |= _lab_effects(lab) | _amplifier_effects(np.random.default_rng([seed, 80]))
    if count > 16 and not sim["shared_reference"]:  # their waves take too long to simulate
        sim.pop("isolation_db", None)
    return channels, {"sim": sim, "rf": rf, "pilot": pilot}, faults


def _amplifier_effects(rng: np.random.Generator) -> dict[str, Any]:
    """The `[sim]` keys of poor or no isolators, class AB, unequal I and Q filters, and heating."""
    found: dict[str, Any] = {}
    if rng.random() < 0.25:
        found["isolation_db"] = int(rng.choice([0, 0, 10, 20]))
        found["s22"] = round(rng.uniform(0, 0.15), 2)
    if rng.random() < 0.1:
        found["amplifier"] = "class_ab"
    if rng.random() < 0.2:
        found["iq_corner_mismatch"] = round(rng.uniform(0.005, 0.04), 3)
    if rng.random() < 0.1:
        found["heating"] = 0.01
    return found


def _lab_effects(rng: np.random.Generator) -> dict[str, Any]:
    """The `[sim]` keys of a slow link, of antennas' own reflections and of unsettled samples."""
    found: dict[str, Any] = {}
    if rng.random() < 0.3:
        found["round_trip_s"] = round(rng.uniform(0.001, 0.02), 3)
        found["capture_delay_s"] = round(rng.uniform(0.05, 0.7), 2)
        found["link_rate_hz"] = 5e6
    if rng.random() < 0.3:
        found["reflection_db"] = round(rng.uniform(-22, -15))
    if rng.random() < 0.2:
        found["unsettled_samples"] = int(rng.integers(100, 1001))
        found["unsettled"] = str(rng.choice(["zeros", "stale"]))
    return found


def _hiccups(rng: np.random.Generator, boards: int) -> list[tuple[Any, dict[str, Any]]]:
    """A board that stalls for 3 to 5 s, and one that drops its connection, each now and then."""
    return [
        (
            (str(rng.choice(STAGES)), int(rng.integers(5))),
            {"kind": kind, "board": int(rng.integers(boards)), "end_s": rng.uniform(*lasts_s)},
        )
        for kind, lasts_s in HICCUPS.items()
        if rng.random() < 0.08
    ]


def trial(seed: int) -> Trial:
    """Calibrate the array that a seed draws, and judge what it committed."""
    return try_array(*draw(seed))


def try_array(
    channels: list[int], sections: dict[str, Any], faults: list[tuple[Any, dict[str, Any]]]
) -> Trial:
    """Calibrate one array, described as `draw` does, and judge what it committed."""
    with rig(*channels, **sections) as bench:
        for when, fault in faults:
            if when:
                bench.inject_at(*when, **fault)
            else:
                bench.inject(**fault)
        report = bench.session.calibrate()
        bench.session.cluster.close()
        committed = bench.session.state.active_id()
        wrong, warned, margins_db = _judge(bench, report) if committed else ("", False, {})
        # A board that cannot be reached cannot be muted either; the user must then be told.
        told = {m for b in bench.session.cluster.unmuted for m in bench.air.config.antennas_of(b)}
        radiating = {*bench.air.radiating(), *(set(Truth(bench.air).unmuted()) - told)}
    rebooted = [f["board"] for _, f in faults if f["kind"] == "reboot"]  # it boots at −10 dB
    radiating -= {m for b in rebooted for m in bench.air.config.antennas_of(b)} - {
        *bench.air.radiating()
    }
    sim, groups = sections["sim"], len(report.coherent_groups)
    expected = (
        sum(channels)
        if sim["separate_antennas"]
        else 1
        if sim["shared_reference"]
        else len(channels)
    )
    healthy = all(fault["kind"] in HICCUPS for _, fault in faults)
    refused = healthy and (report.exit_status == 1 or bool(report.excluded) or groups > expected)
    setup = f"{channels} {sections} {faults}"
    reason = f"{report.reason} {[found.code for found in report.findings]}"
    outcome = report.exit_status, reason, wrong, warned, refused, len(radiating), margins_db
    return Trial(sim["seed"], setup, healthy, *outcome)


def _fault(
    kind: str, rng: np.random.Generator, channels: list[int]
) -> tuple[tuple[str, int] | None, dict[str, Any]]:
    """When it begins, None for before the run, and the fault."""
    count = sum(channels)
    antenna, board = int(rng.integers(count)), int(rng.integers(len(channels)))
    step_db = round(-(10 ** rng.uniform(-1, 0.8)), 2)
    fields = {
        "clipping_rx": {"antenna": antenna, "level_db": round(rng.uniform(5, 30))},
        "compressing_rx": {"antenna": antenna, "level_db": round(rng.uniform(-15, 8))},
        "interferer": {
            "level_db": round(rng.uniform(-45, -5)),
            "probability": round(rng.uniform(0.05, 0.6), 2),
        },
        "dropped_samples": {"board": board, "probability": round(rng.uniform(0.05, 0.7), 2)},
        "split": {"antennas": list(range(max(count // 2, 1)))},
        "swapped_tx": {"antennas": rng.choice(count, 2, replace=False).tolist()},
        "drift": {
            "kind": "frequency_offset",
            "board": board,
            "offset_hz": round(10 ** rng.uniform(-3, 1), 4),
        },
        "xo_correction": {"board": board, "offset_hz": round(rng.uniform(5, 300))},
        "phase_jump": {"board": board, "degrees": round(rng.uniform(5, 180))},
        "small_jump": {
            "kind": "phase_jump",
            "board": board,
            "degrees": round(rng.uniform(0.3, 5), 1),
        },
        "tx_gain_step": {"kind": "dead_tx", "antenna": antenna, "level_db": step_db},
        "rx_gain_step": {"kind": "dead_rx", "antenna": antenna, "level_db": step_db},
    }.get(kind, {"antenna": antenna} if kind.startswith("dead") else {"board": board})
    event = kind.endswith(("jump", "step")) or kind in ("reboot", "lost_board")
    midway = event or rng.random() < 0.35
    return (str(rng.choice(STAGES)), int(rng.integers(5))) if midway else None, {
        "kind": kind,
        **fields,
    }


def _judge(bench: Rig, report: Report) -> tuple[str, bool, dict[str, float]]:
    """Why the calibration is wrong, or ""; whether it misses a limit as it said it might; and
    `Trial.margins_db`."""
    calibration, limits = bench.session.state.load(), bench.session.config.limits
    if report.exit_status not in (0, 3):
        return "a failed run committed", False, {}
    if not calibration.reciprocal:  # with crossed cables each chain still has its own amplifier
        bench.air.faults.clear() if bench.air.faults.on("swapped_tx") else None
    truth, limit_db, warned = Truth(bench.air), limits.max_reciprocity_error_db, False
    now = bench.judge()
    bench.air.clock.sleep(limits.hold_s)
    later = truth.judge(calibration)
    parts = [set(f.antennas or ()) for f in bench.air.faults.on("split")]
    first = min(set(range(calibration.antennas)) - set(calibration.excluded))
    wrong, worst = "", {}
    for row in (row for row in report.antennas if row.antenna not in calibration.excluded):
        m, error = row.antenna, row.reciprocity_error
        untimed = any(found.code == "delay" and m in found.antennas for found in report.findings)
        joined = error and not any((m in part) != (first in part) for part in parts)
        leakage_db = np.nan_to_num(-now.aclr_db[m], nan=-300)
        claims = [
            ("NMSE", now.nmse_db[m], limits.max_nmse_db, row.nmse_after, 1),
            ("ACLR", leakage_db, -limits.min_aclr_db, row.aclr_after, -1),
            ("image", now.image_dbc[m], 0, row.image_after, 1),
            ("carrier", now.carrier_dbc[m], 0, row.carrier_after, 1),
        ]
        if "alone" in {found.code for found in report.findings} and bench.air.waves:
            claims, warned = claims[2:3], True  # it says that its figures leave out the waves
        if calibration.reciprocal:
            # The truth is against each group's first antenna, which is the reference here.
            errors = [
                t.reciprocity_error_db if untimed else t.reciprocity_delay_error_db
                for t in (now, later)
            ]
            warned |= now.reciprocity_delay_error_db[m] > limit_db and untimed
            claims += [
                ("reciprocity", errors[0][m], limit_db, error, 1),
                ("magnitude", now.magnitude_error_db[m] if joined else -300, limit_db, error, 1),
            ]
            if not error or error.db <= limit_db:
                claims.append(("held phase", errors[1][m], limit_db, None, 1))
        for name, true, limit, figure, sign in claims:
            claimed = sign * figure.db if figure else limit
            if not true <= claimed:
                wrong = (
                    wrong or f"{name} of antenna {m} is {sign * true:.1f} dB, reported as {figure}"
                )
            warned |= true > limit
            if figure and true > -200:
                worst[name] = np.maximum(worst.get(name, -np.inf), (claimed, true))
    return wrong, warned, {name: float(claimed - true) for name, (claimed, true) in worst.items()}


def run(arrays: int = 0, first: int = -1) -> list[Row]:
    """The counts over `arrays` seeds from `first` on, on every core."""
    arrays = arrays or int(os.environ.get("ARRAYS", 200))
    first = int(os.environ.get("FIRST_SEED", 0)) if first < 0 else first
    trials = []
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        for found in pool.map(trial, range(first, first + arrays)):
            trials.append(found)
            if found.wrong or found.refused or found.radiating:
                print(found, flush=True)
    statuses = Counter(each.exit_status for each in trials)
    healthy, refused = (
        sum(getattr(each, key) for each in trials) for key in ("healthy", "refused")
    )
    wrong = Counter(each.exit_status for each in trials if each.wrong)
    left_on = sum(each.radiating for each in trials)
    margins_db = {
        name: [each.margins_db[name] for each in trials if name in each.margins_db]
        for name in ("NMSE", "ACLR", "reciprocity")
    }
    margins_db["the three together"] = [x for each in margins_db.values() for x in each]
    outcomes = ", ".join(f"{count} exit {status}" for status, count in sorted(statuses.items()))
    return [
        (f"{arrays} random arrays from seed {first}, {healthy} healthy", outcomes, "", None),
        ("Wrong calibrations committed with status 0", str(wrong[0]), "0", not wrong[0]),
        ("Wrong calibrations committed as partial", str(wrong.total() - wrong[0]), "", None),
        *(
            (f"Median bound above the truth: {name}", f"{margin:.1f} dB", "≤ 8 dB", margin <= 8)
            for name, margin in ((name, float(np.median(x))) for name, x in margins_db.items())
        ),
        ("Beyond a limit, as the report warned", str(sum(t.warned for t in trials)), "", None),
        ("Healthy arrays refused or cut down", str(refused), "≤ 1%", refused <= healthy / 100),
        ("Antennas left transmitting", str(left_on), "0", not left_on),
    ]
