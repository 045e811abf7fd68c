"""NMSE of `fit_amplifier` on the measured amplifiers of lab-emi/OpenDPD.

    python scripts/benchmarks/opendpd.py FOLDER [val]

FOLDER holds OpenDPD's APA_200MHz and DPA_200MHz data sets. Each model is fitted to the train
split alone and scored on every sample of the test split. While changing the fit, score it on
`val`, so that nothing is tuned to the test split.
"""

import sys
import time
from pathlib import Path

from testbed import InputError, fit_amplifier
from testbed.base.arrays import Array, db, power
from testbed.dsp.wired import MAX_SAMPLES
from testbed.readers.captures import read_capture

TARGETS_DB = {"APA_200MHz": -38.7, "DPA_200MHz": -35.0}


def _captures(folder: Path, split: str) -> tuple[Array, Array]:
    return (
        read_capture(folder / f"{split}_input.csv", "input", MAX_SAMPLES).samples,
        read_capture(folder / f"{split}_output.csv", "output", MAX_SAMPLES).samples,
    )


def run(folder: Path, split: str = "test") -> list[tuple[str, str, str, bool | None]]:
    """Rows of what, measured, target, and whether it was met (None where there is no target)."""
    rows: list[tuple[str, str, str, bool | None]] = []
    for name, target_db in TARGETS_DB.items():
        train_x, train_y = _captures(folder / name, "train")
        x, y = _captures(folder / name, split)
        started = time.perf_counter()
        amplifier = fit_amplifier(train_x, train_y)
        seconds = time.perf_counter() - started
        memoryless = fit_amplifier(train_x, train_y, "polynomial")
        nmse_db, plain_db = (float(db(power(m(x) - y) / power(y))) for m in (amplifier, memoryless))
        what = f"OpenDPD {name}, {split} NMSE"
        rows += [
            (f"{what}, gmp", f"{nmse_db:.2f} dB", f"≤ {target_db:g} dB", nmse_db <= target_db),
            (f"{what}, polynomial", f"{plain_db:.2f} dB", "", None),
            (f"OpenDPD {name}, gmp fit of {len(train_x)} samples", f"{seconds:.1f} s", "", None),
        ]
    return rows


def main(arguments: list[str]) -> int:
    if not arguments or arguments[1:] not in ([], ["val"]) or arguments[0].startswith("-"):
        print(__doc__, file=sys.stderr)
        return 2
    try:
        rows = run(Path(arguments[0]), *arguments[1:])
    except InputError as error:
        print(error, file=sys.stderr)
        return 2
    verdicts = {True: "met", False: "MISSED", None: ""}
    for what, measured, target, met in rows:
        print(f"{what:<48}{measured:>10}  {target:<12}{verdicts[met]}".rstrip())
    return int(any(met is False for *_, met in rows))


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
