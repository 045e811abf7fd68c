"""`testbed fit`: model an amplifier from captures of its input and output, and predistort it."""

import math
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from testbed.base.errors import InputError
from testbed.cli.common import JsonOption, console, print_json
from testbed.cli.output import check_folder, picture, write_folder

if TYPE_CHECKING:
    from testbed.fit.job import Result


def _option(metavar: str, text: str) -> Any:
    return typer.Option(metavar=metavar, help=text)


def fit(
    input_file: Annotated[
        Path,
        typer.Argument(
            metavar="INPUT",
            help="What went in: CSV, MATLAB, NumPy, SigMF, R&S, Keysight or bare samples. "
            "Or one file with both signals, or an OpenDPD folder.",
        ),
    ],
    output_file: Annotated[
        Path | None, typer.Argument(metavar="OUTPUT", help="What came out; it need not be aligned.")
    ] = None,
    more_files: Annotated[
        list[Path] | None,
        typer.Argument(
            metavar="MORE",
            help="With I and Q in separate files, give all: in_i.csv in_q.csv out_i.csv out_q.csv.",
        ),
    ] = None,
    model: Annotated[str, _option("NAME", "gmp, polynomial or cubic.")] = "gmp",
    sample_rate: Annotated[
        str | None, _option("RATE", 'Of both captures, such as "200 MHz".')
    ] = None,
    input_rate: Annotated[
        str | None, _option("RATE", "Of INPUT alone, whatever its file says.")
    ] = None,
    output_rate: Annotated[
        str | None, _option("RATE", "Of OUTPUT alone, whatever its file says.")
    ] = None,
    input_format: Annotated[
        str | None,
        _option(
            "TYPE", "Read INPUT as bare cf32, cs16-be, cs16-2ch…, or as twos12, offset12 or plain."
        ),
    ] = None,
    output_format: Annotated[str | None, _option("TYPE", "Likewise for OUTPUT.")] = None,
    input_signal: Annotated[
        str | None, _option("NAME", "INPUT's variable or channel, by name or from 1.")
    ] = None,
    output_signal: Annotated[str | None, _option("NAME", "Likewise for OUTPUT.")] = None,
    bandwidth: Annotated[
        str | None, _option("WIDTH", "The channel for ACLR and EVM; default: what INPUT fills.")
    ] = None,
    out: Annotated[
        Path, _option("DIR", "The folder for the model, the predistorter and the report.")
    ] = Path("testbed-fit"),
    as_json: JsonOption = False,
) -> None:
    """Model an amplifier from captures of its input and output, and predistort it."""
    from testbed.fit.fitting import model_named
    from testbed.fit.job import run
    from testbed.fit.readers.halves import grouped
    from testbed.fit.selection import Side
    from testbed.report.fit import measured_rows, predicted_rows

    model, paths = model_named(model), [input_file, output_file or input_file, *(more_files or ())]
    (x, x_q), (y, y_q), remarks = grouped(paths)
    sent = Side("input", x, input_format, input_signal, _hz("--input-rate", input_rate), x_q)
    received = Side(
        "output", y, output_format, output_signal, _hz("--output-rate", output_rate), y_q
    )
    rate_hz, bandwidth_hz = _hz("--sample-rate", sample_rate), _hz("--bandwidth", bandwidth)
    check_folder(out)

    result = run(sent, received, model, rate_hz, bandwidth_hz)
    result.notes[:0] = remarks
    title = " → ".join(dict.fromkeys(each.resolve().name for each in (x, y)))
    files = _files(result, title)
    for name in files:
        if (out / name).resolve() in (each.resolve() for each in paths):
            raise InputError(
                f"{out / name} is a capture, and would be replaced; give another --out"
            )
    # An earlier predistorter goes even if there is no new one, since it is another model's.
    written = write_folder(out, files, outdated=["predistorter.json"])

    summary = result.summary() | {"files": written}
    if as_json:
        print_json(summary)
        return
    notes = [("Note", note) for note in summary["notes"]]
    wrote = ("Wrote", ", ".join(written))
    for label, text in (*measured_rows(summary), *predicted_rows(summary), *notes, wrote):
        console().print(f"{label:<19}{text}", soft_wrap=True)


def _hz(option: str, text: str | None) -> float | None:
    from testbed.config.fields import hertz

    if text is None:
        return None
    try:
        value = float(hertz(text))
    except ValueError as error:
        raise InputError(f"{option}: {error}") from None
    if not 0 < value < math.inf:
        raise InputError(f'{option}: {text!r} is out of range; write it like "200 MHz"')
    return value


def _files(result: "Result", title: str) -> dict[str, bytes]:
    from testbed.fit.predistortion import predistorter_json
    from testbed.report.amplifier import amplifier_figures, predistortion_figure
    from testbed.report.fit import fit_page

    files = {"model.json": result.fit.amplifier.to_json().encode()}
    figures = amplifier_figures(result.fit, title, result.rate_hz)
    if found := result.predistortion:
        files["predistorter.json"] = predistorter_json(found).encode()
        saved = result.sent.signal.save(found.waveform, result.rate_hz)
        files |= {f"predistorted{suffix}": content for suffix, content in saved.items()}
        figures["predistortion"] = predistortion_figure(
            found, result.channel, title, result.rate_hz
        )
    pictures = {name: picture(figure) for name, figure in figures.items()}
    files |= {f"{name}.png": png for name, png in pictures.items()}
    page = fit_page(result.summary(), title, pictures)
    return files | {"report.html": page.encode(errors="replace")}
