"""`testbed export`."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated

import typer

from testbed.cli.common import DEFAULT_STATE, JsonOption, StateOption, print_json, warn


def export(
    out_dir: Annotated[Path, typer.Argument(metavar="OUT_DIR", help="The folder to write in.")],
    state: StateOption = DEFAULT_STATE,
    number: Annotated[
        int | None,
        typer.Option("--id", metavar="N", help="The calibration; default: the active one."),
    ] = None,
    formats: Annotated[
        list[str] | None,
        typer.Option(
            "--format",
            metavar="NAMES",
            help="Any of memh, coe, header, csv, npz and mat, with commas between them; "
            "default: all that can hold the calibration.",
        ),
    ] = None,
    depth: Annotated[int, typer.Option(help="Entries in a table, a power of two.")] = 1024,
    width: Annotated[int, typer.Option(help="Bits in each of I and Q.")] = 16,
    integer_bits: Annotated[
        int, typer.Option(help="Bits before the binary point, the sign included.")
    ] = 3,
    input_scale: Annotated[
        float | None,
        typer.Option(
            help="The amplitude that a full-scale input word stands for; "
            "default: the smallest power of two that covers max_amplitude."
        ),
    ] = None,
    as_json: JsonOption = False,
) -> None:
    """Write fixed-point LUTs and coefficients for firmware."""
    from testbed.store import firmware
    from testbed.store.firmware.bundle import PHASES_LOST
    from testbed.store.firmware.provenance import origin_notice
    from testbed.store.state import State

    layout = firmware.Layout(depth, width, integer_bits)
    folder = State(state)
    calibration = folder.load(number)
    worse = folder.why_luts_are_stale(calibration)
    calibration = replace(calibration, stale=worse or calibration.stale)
    done = firmware.export(
        calibration, out_dir.expanduser(), formats or (), layout, input_scale, luts_hold=not worse
    )
    if calibration.stale:
        warn(f"{PHASES_LOST} For coherent beams, run `testbed calibrate` and export again.")
    for sentence in done.uncorrected:
        warn(sentence)
    if as_json:
        print_json(done.manifest)
        return

    scaling, error_db = done.manifest["scaling"], done.manifest["datapath"]["peak_error_db"]
    written = ", ".join(done.manifest["formats"])
    print(
        f"Wrote calibration {calibration.id} to {out_dir} as {written}: "
        f"{calibration.antennas} antennas, {depth} entries of {width} bits."
    )
    print(
        f"A full-scale input word stands for {scaling['input_scale']:g}; "
        f"the chains are linear up to a magnitude of {scaling['max_input']} in input words."
    )
    if origin := origin_notice(calibration.boards):
        print(origin)
    if (lags := done.image.coefficients.shape[1]) > 1:
        print(
            f"Each antenna has an equaliser of {lags} coefficients (LAGS in the Verilog); "
            f"the output is {done.image.delay_samples} samples late."
        )
    if done.image.tx_images.any() or done.image.offsets.any():
        print(
            "Image and carrier correction follow the table (CORRECT_IQ in the Verilog); "
            "round the result to the DAC's bits (DAC_BITS), since truncating adds a carrier."
        )
    if error_db is not None:
        print(f"The largest fixed-point error is {error_db:.0f} dB relative to the peak output.")
    if done.left_out:
        print(
            f"Left out {' and '.join(done.left_out)}: they are for the Verilog datapath, "
            f"and this calibration has {' and '.join(done.image.needs)}."
        )
    if calibration.excluded:
        print(f"Excluded antennas get zeros: {', '.join(map(str, calibration.excluded))}.")
    if not calibration.reciprocal:
        print("The links were not reciprocal, so the coefficients correct no reciprocity.")
    elif len(calibration.coherent_groups) > 1:
        print(f"Phase holds only within each of these groups: {calibration.coherent_groups}.")
