"""`testbed fit`: model an amplifier from captures of its input and output."""

import cmath
import math
import tempfile
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from testbed.base.errors import InputError
from testbed.cli.common import JsonOption, console, print_json

if TYPE_CHECKING:
    from testbed.dsp.amplifier import Fit


def fit(
    input_file: Annotated[
        Path, typer.Argument(metavar="INPUT", help="What went in: CSV, NPY or SigMF.")
    ],
    output_file: Annotated[
        Path, typer.Argument(metavar="OUTPUT", help="What came out; it need not be aligned.")
    ],
    model: Annotated[
        str, typer.Option("--model", metavar="NAME", help="gmp, polynomial or cubic.")
    ] = "gmp",
    sample_rate: Annotated[
        str | None,
        typer.Option("--sample-rate", metavar="RATE", help='Such as "200 MHz"; labels the plots.'),
    ] = None,
    out: Annotated[
        Path, typer.Option("--out", metavar="DIR", help="The folder for model.json and the plots.")
    ] = Path("testbed-fit"),
    as_json: JsonOption = False,
) -> None:
    """Model an amplifier from captures of its input and output."""
    from testbed.dsp.amplifier import fit_captures, model_named
    from testbed.dsp.wired import MAX_SAMPLES
    from testbed.readers.captures import read_capture

    model, rate_hz = model_named(model), _rate_hz(sample_rate)
    if any(each.exists() and not each.is_dir() for each in (out, *out.parents)):
        raise InputError(f"--out {out} is not a folder")
    x = read_capture(input_file, "input", MAX_SAMPLES)
    y = read_capture(output_file, "output", MAX_SAMPLES)
    if input_file == output_file and (x.samples == y.samples).all():
        raise InputError(f"{input_file} is both INPUT and OUTPUT, but holds only one signal")
    rate_hz = _agreed_rate_hz(
        [
            ("--sample-rate", rate_hz),
            (str(input_file), x.sample_rate_hz),
            (str(output_file), y.sample_rate_hz),
        ]
    )
    result = fit_captures(x.samples, y.samples, model, (str(input_file), str(output_file)))

    from testbed.report.amplifier import amplifier_figures, png

    figures = amplifier_figures(result, f"{input_file.name} → {output_file.name}", rate_hz)
    files = {"model.json": result.amplifier.to_json().encode()}
    files |= {f"{name}.png": png(figure) for name, figure in figures.items()}
    _write(out, files)

    notes = [
        f"only the first {MAX_SAMPLES} samples of {path} were used"
        for path, capture in ((input_file, x), (output_file, y))
        if capture.truncated
    ]
    summary = _summary(result, rate_hz) | {
        "notes": notes + _doubts(result),
        "files": [str(out / name) for name in files],
    }
    if as_json:
        print_json(summary)
    else:
        _show(summary)


def _rate_hz(text: str | None) -> float | None:
    from testbed.config.fields import hertz

    if text is None:
        return None
    try:
        rate_hz = float(hertz(text))
    except ValueError as error:
        raise InputError(f"--sample-rate: {error}") from None
    if not 0 < rate_hz < math.inf:
        raise InputError(f'--sample-rate: {text!r} is out of range; write it like "200 MHz"')
    return rate_hz


def _agreed_rate_hz(claims: list[tuple[str, float | None]]) -> float | None:
    known = [(source, rate_hz) for source, rate_hz in claims if rate_hz]
    for source, rate_hz in known[1:]:
        if not math.isclose(rate_hz, known[0][1], rel_tol=1e-6):
            raise InputError(
                f"sample rates differ: {known[0][1] / 1e6:.9g} MHz from {known[0][0]} and "
                f"{rate_hz / 1e6:.9g} MHz from {source}; both captures must be at one rate"
            )
    return known[0][1] if known else None


def _write(folder: Path, files: dict[str, bytes]) -> None:
    """Write everything before replacing anything, so that a full disk spares an earlier fit."""
    folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=folder, prefix=".fit-") as staging:
        for name, content in files.items():
            Path(staging, name).write_bytes(content)
        for name in files:
            Path(staging, name).replace(folder / name)


def _summary(result: "Fit", rate_hz: float | None) -> dict[str, Any]:
    amplifier = result.amplifier
    return {
        "version": 1,
        "outcome": "fitted",
        "model": result.model,
        "terms": len(result.terms),
        "memory": bool(result.terms[:, :2].any()),
        "ridge": result.ridge,
        "nmse_db": amplifier.nmse_db,
        "samples": len(result.x),
        "sample_rate_hz": rate_hz,
        "delay_samples": result.delay_samples,
        "delay_in_model": amplifier.delay_samples == 0,
        "gain_db": 20 * math.log10(abs(amplifier.gain)),
        "phase_deg": math.degrees(cmath.phase(amplifier.gain)),
        "peak": amplifier.peak,
    }


def _doubts(result: "Fit") -> list[str]:
    """What in the captures, rather than in the amplifier, may be limiting the fit."""
    from testbed.base.arrays import power

    error = result.y - result.predicted()
    if result.amplifier.nmse_db > -70 and abs(error.mean()) ** 2 > 0.25 * power(error):
        return ["much of the error is a DC offset; subtract each capture's mean and fit again"]
    if abs(result.y.mean()) ** 2 > 0.5 * power(result.y):
        return ["the output is mostly DC; if it is in unsigned counts, subtract mid-scale first"]
    if result.amplifier.nmse_db > -15:
        return ["the fit is poor; look for noise, a frequency offset or dropped samples"]
    return []


def _show(summary: dict[str, Any]) -> None:
    delay, terms = summary["delay_samples"], summary["terms"]
    alignment = "aligned"
    if delay:
        alignment = f"output {abs(delay):.3f} samples {'late' if delay > 0 else 'early'}"
        if summary["sample_rate_hz"]:
            alignment += f" ({abs(delay) / summary['sample_rate_hz'] * 1e9:.6g} ns)"
        alignment += ", kept in the model" if summary["delay_in_model"] else ", taken out"
    kind = f"with memory, ridge {summary['ridge']:.0e}" if summary["memory"] else "memoryless"
    rows = [
        ("Alignment", f"{alignment}; {summary['samples']} samples in common"),
        ("Small-signal gain", f"{summary['gain_db']:.2f} dB at {summary['phase_deg']:.1f}°"),
        ("Model", f"{summary['model']}, {terms} term{'s' * (terms > 1)}, {kind}"),
        ("Input peak", f"{summary['peak']:.4g}"),
        ("Held-out NMSE", f"{summary['nmse_db']:.1f} dB"),
        *(("Note", note) for note in summary["notes"]),
        ("Wrote", ", ".join(summary["files"])),
    ]
    for label, text in rows:
        console().print(f"{label:<19}{text}", soft_wrap=True)
