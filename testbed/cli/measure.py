"""`testbed measure`: what each amplifier makes of a user's waveform."""

import math
import re
import textwrap
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from testbed.base.errors import InputError, TestbedError
from testbed.cli.common import (
    DEFAULT_STATE,
    AllOption,
    JsonOption,
    OptionalConfig,
    StateOption,
    print_json,
    warn,
)
from testbed.cli.output import NoPlotOption, PlotOption, check_picture, draw
from testbed.cli.streams import printable

if TYPE_CHECKING:
    from testbed.base.arrays import Array
    from testbed.calibration.measurement import Measurement
    from testbed.config import Config


def measure(
    file: Annotated[
        Path,
        typer.Argument(
            metavar="FILE",
            help="One period of the waveform, or one for each antenna: CSV, MATLAB, NumPy, SigMF, "
            "R&S, Keysight or bare samples.",
        ),
    ],
    config: OptionalConfig = None,
    uncorrected: Annotated[
        bool, typer.Option("--uncorrected", help="Send it as it is. This needs no calibration.")
    ] = False,
    peak: Annotated[
        float | None,
        typer.Option(
            metavar="LEVEL",
            help="Scale it to this peak, of DAC full scale 1; default: its own, but no more than "
            "is sent without clipping.",
        ),
    ] = None,
    antennas: Annotated[
        str | None,
        typer.Option(metavar="LIST", help="Which to measure, such as 0,2-3; default: all."),
    ] = None,
    occupancy: Annotated[
        float | None,
        typer.Option(
            metavar="SHARE",
            help="The channel for ACLR and EVM, over the sample rate; default: pilot.occupancy.",
        ),
    ] = None,
    input_format: Annotated[
        str | None,
        typer.Option(metavar="TYPE", help="Read FILE as bare cf32, cs16, cs16-be, cf32-planar…"),
    ] = None,
    input_signal: Annotated[
        str | None,
        typer.Option(metavar="NAME", help="FILE's variable or channel, by name or from 1."),
    ] = None,
    plot: PlotOption = Path("measure.png"),
    no_plot: NoPlotOption = False,
    state: StateOption = DEFAULT_STATE,
    as_json: JsonOption = False,
    everything: AllOption = False,
) -> None:
    """Send a waveform from each antenna in turn, and measure its amplifier's output over the air.

    It gives ACLR, NMSE, EVM, AM/AM and AM/PM, and changes no calibration.

    Exit status: 0 measured; 1 failed; 2 bad usage or input; 3 some antennas were left out.
    """
    from testbed.cli.progress import progress_bar
    from testbed.config import load_config
    from testbed.report.measure import measure_document, measure_figure
    from testbed.service.opening import open_session

    settings = load_config(config)
    chosen = _chosen(antennas, settings.antennas)
    if peak is not None and not 0 < peak < math.inf:
        raise InputError(f"--peak is a magnitude above 0, of DAC full scale 1, not {peak}")
    if not no_plot:
        check_picture(plot)
    x, warnings = _waveform(file, input_format, input_signal, settings, chosen)
    chosen = [m for m in chosen if x[m].any()]
    with progress_bar() as progress, open_session(settings, state) as session:
        session.progress, most = progress, settings.pilot.max_peak
        if not uncorrected:
            most = session.require_calibration(sound=False).calibration.max_amplitude
        peak = peak or min(float(abs(x).max()), most)
        x *= peak / abs(x).max()
        seen = session.measure(x, not uncorrected, occupancy, warnings.append)

    measured = [m for m in chosen if math.isfinite(seen.nmse_db[m])]
    if not measured:
        raise TestbedError(warnings[-1])
    how = "uncorrected" if uncorrected else "corrected"
    title = f"{printable(file.name)}, {how}, at a peak of {peak:.3g}"
    if not as_json:  # ahead of the picture, so that a full disk does not cost the figures
        _show(title, seen, chosen, everything)
    warn(*warnings)
    if not no_plot:
        draw(measure_figure(title, x, seen), plot)
    if as_json:
        sent = {"corrected": not uncorrected, "peak": peak, "warnings": warnings}
        print_json(measure_document(seen, chosen) | sent | {"plot": None if no_plot else str(plot)})
    elif not no_plot:
        print(f"Drew {plot}.")
    raise typer.Exit(0 if measured == chosen else 3)


def _chosen(text: str | None, count: int) -> list[int]:
    chosen: set[int] = set()
    for part in (f"0-{count - 1}" if text is None else text).split(","):
        span = re.fullmatch(r"\s*([0-9]{1,6})(?:-([0-9]{1,6}))?\s*", part)
        if not span or not int(span[1]) <= int(span[2] or span[1]) < count:
            raise InputError(
                f"--antennas takes numbers from 0 to {count - 1}, such as 0,2-3, not {text!r:.40}"
            )
        chosen.update(range(int(span[1]), int(span[2] or span[1]) + 1))
    return sorted(chosen)


def _waveform(
    path: Path, sample_format: str | None, name: str | None, config: "Config", chosen: list[int]
) -> tuple["Array", list[str]]:
    """(M, N) samples in the file's units, with zeros but for the `chosen`, and warnings."""
    import numpy as np

    from testbed.control.flows.measure import LONGEST
    from testbed.fit.readers.captures import read_signals
    from testbed.fit.readers.columns import role_of
    from testbed.fit.readers.words import readings

    signals = read_signals(path, sample_format)
    names = list(dict.fromkeys(each.name for each in signals))
    if name is None:
        signals = [each for each in signals if role_of(each.name) == "input"] or signals
    else:
        name = name if name in names else {str(k): n for k, n in enumerate(names, 1)}.get(name)
        signals = [each for each in signals if each.name == name]
    if len(signals) > 1 and (guesses := sorted({each.guess for each in signals} - {""})):
        raise InputError(
            f"{path} could be {' or '.join(guesses)}; save it as complex samples, or for bare "
            "samples give --input-format"
        )
    if len(signals) not in (1, config.antennas):
        raise InputError(
            f"{path} holds {', '.join(map(repr, names)):.200}; choose one with --input-signal"
        )
    rows = [each.load(LONGEST + 1) for each in signals]
    if len({len(row) for row in rows}) > 1:
        raise InputError(f"the signals of {path} differ in length; choose one with --input-signal")
    if (length := len(rows[0]) * (1 + len(rows[0]) % 2)) > LONGEST:
        raise InputError(f"{path} is too long: at most {LONGEST} samples, or half as many if odd")
    x = np.zeros((config.antennas, length), complex)
    for m in chosen:  # a period of odd length is sent twice, since buffers are even
        x[m] = np.resize(rows[m % len(rows)], length)
    if not np.isfinite(x).all() or not x.any():
        raise InputError(f"{path} holds {'NaN or infinity' if x.any() else 'only zeros'}")
    warnings = []
    if rows[0].real.min() >= 0 and (coding := readings(signals[0], rows[0], str(path))[0].coding):
        warnings.append(
            f"{path} is sent as its numbers stand, but looks like {coding}; "
            "give --input-format plain, or a word such as twos12 or offset12"
        )
    own, rate = signals[0].sample_rate_hz, config.rf.sample_rate_hz
    if own and not math.isclose(own, rate, rel_tol=1e-3):
        warnings.append(
            f"{path} was made for {own / 1e6:g} MS/s, but is sent at {rate / 1e6:g} MS/s"
        )
    return x, warnings


def _show(title: str, seen: "Measurement", chosen: list[int], everything: bool) -> None:
    from testbed.cli.show import FEW_ROWS, MOST_ROWS, show_table

    print(f"{title}, in channels of {seen.occupancy * seen.sample_rate_hz / 1e6:.4g} MHz\n")
    if len(chosen) > MOST_ROWS and not everything:
        print(f"The {FEW_ROWS} worst of {len(chosen)} antennas; --all lists every one.")
        chosen = sorted(chosen, key=lambda m: max(-math.inf, seen.aclr_db[m]))[:FEW_ROWS]
    columns = (
        (seen.aclr_db, seen.aclr_floor_db, seen.aclr_is_bound, "≥ ", 1),
        (seen.nmse_db, seen.nmse_floor_db, seen.nmse_is_bound, "≤ ", 1),
        (seen.evm_percent, seen.evm_floor_percent, seen.evm_is_bound, "≤ ", 2),
    )
    rows = [[str(m)] for m in chosen]
    for m, cells in zip(chosen, rows, strict=True):
        for value, floor, is_bound, sign, digits in columns:
            both = [f"{sign * int(is_bound[m])}{value[m]:.{digits}f}", f"{floor[m]:.{digits}f}"]
            cells += both if math.isfinite(value[m]) else ["-", "-"]
    show_table(["Antenna", "ACLR\ndB", "Floor", "NMSE\ndB", "Floor", "EVM\n%", "Floor"], rows)
    meaning = (
        "The figures leave out noise and phase noise. NMSE and EVM count the TX image but not the "
        "carrier, and EVM only what is in the channel. A floor is what the measurement itself "
        "would read as, and a figure with a sign is only a bound."
    )
    print(f"\n{textwrap.fill(meaning, 100)}")
