"""Measure the project's figures. Exit status 1 means that a target was missed."""

import argparse
import os
import platform
import sys
from importlib import import_module
from pathlib import Path

USUAL = ("accuracy", "txpath", "export", "reciprocity", "study", "scale")
LONG = tuple(
    sorted(
        path.stem
        for path in Path(__file__).parent.glob("[a-z]*.py")
        if "\ndef run(" in path.read_text() and path.stem not in (*USUAL, "opendpd")
    )
)


def main() -> int:
    parser = argparse.ArgumentParser("scripts/bench", description=__doc__)
    parser.add_argument(
        "names",
        nargs="*",
        metavar="NAME",
        help=f"default: {' '.join(USUAL)}; also: {' '.join(LONG)}",
    )
    parser.add_argument(
        "--opendpd", type=Path, metavar="DIR", help="fit the data in OpenDPD's datasets folder"
    )
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - {*USUAL, *LONG}:
        parser.error(f"no benchmark is called {unknown.pop()}")
    if arguments.opendpd and not (arguments.opendpd / "APA_200MHz").is_dir():
        parser.error(f"{arguments.opendpd} has no APA_200MHz folder")
    names = arguments.names or (() if arguments.opendpd else USUAL)
    jobs: list[tuple[str, tuple[Path, ...]]] = [(name, ()) for name in names]
    if arguments.opendpd:
        jobs.append(("opendpd", (arguments.opendpd,)))

    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    print(f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}")
    missed = False
    for name, inputs in jobs:
        print(f"\n{name}", flush=True)
        for what, measured, target, met in import_module(f"scripts.benchmarks.{name}").run(*inputs):
            verdict = "" if met is None else f"  [{target}: {'met' if met else 'MISSED'}]"
            print(f"  {what:<66} {measured}{verdict}", flush=True)
            missed |= met is not None and not met
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())
