"""`testbed measure`: what each amplifier makes of a user's waveform."""

import math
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
from testbed.cli.waveform import (
    AntennasOption,
    FormatOption,
    SignalOption,
    SpacingOption,
    WidthOption,
    channel_hz,
    chosen_antennas,
    paragraph,
    read_waveform,
)

if TYPE_CHECKING:
    from testbed.calibration.measurement import Measurement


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
    antennas: AntennasOption = None,
    channel_width_hz: WidthOption = None,
    channel_spacing_hz: SpacingOption = None,
    occupancy: Annotated[
        float | None,
        typer.Option(
            metavar="SHARE",
            help="The channel's width over the sample rate, in place of Hz.",
        ),
    ] = None,
    input_format: FormatOption = None,
    input_signal: SignalOption = None,
    plot: PlotOption = Path("measure.png"),
    no_plot: NoPlotOption = False,
    state: StateOption = DEFAULT_STATE,
    as_json: JsonOption = False,
    everything: AllOption = False,
) -> None:
    """Send a waveform from each antenna in turn, and measure its amplifier's output over the air.

    It gives ACLR on both sides, NMSE, EVM, AM/AM and AM/PM, and changes no calibration.

    Exit status: 0 measured; 1 failed; 2 bad usage or input; 3 some antennas were left out.
    """
    from testbed.cli.progress import progress_bar
    from testbed.config import load_config
    from testbed.control.estimate.channel import Channel
    from testbed.control.flows.measure import neighbours_left_out
    from testbed.report.measure import measure_document, measure_figure, sentence
    from testbed.service.opening import open_session

    settings = load_config(config)
    chosen = chosen_antennas(antennas, settings.antennas)
    hertz = channel_hz(channel_width_hz, channel_spacing_hz)
    channel = Channel.checked(settings, occupancy, *hertz)
    if peak is not None and not 0 < peak < math.inf:
        raise InputError(f"--peak is a magnitude above 0, of DAC full scale 1, not {peak}")
    if not no_plot:
        check_picture(plot)
    x, warnings = read_waveform(file, input_format, input_signal, settings, chosen)
    chosen = [m for m in chosen if x[m].any()]
    with progress_bar() as progress, open_session(settings, state) as session:
        session.progress, most = progress, settings.pilot.max_peak
        if not uncorrected:
            most = session.require_calibration(sound=False).calibration.max_amplitude
        peak = peak or min(float(abs(x).max()), most)
        x *= peak / abs(x).max()
        seen = session.measure(x, not uncorrected, occupancy, warnings.append, *hertz)
        alone = neighbours_left_out(session.active)
    notes = [alone] if alone in warnings else []
    if not channel.fits:
        notes.append(
            "the adjacent channels reach past half the sample rate, so in ACLR the part that fits "
            "stands for all of each"
        )

    measured = [m for m in chosen if math.isfinite(seen.nmse_db[m])]
    if not measured:
        raise TestbedError(warnings[-1])
    how = "uncorrected" if uncorrected else "corrected"
    title = f"{printable(file.name)}, {how}, at a peak of {peak:.3g}"
    if not as_json:  # ahead of the picture, so that a full disk does not cost the figures
        _show(f"{title}, in {channel.in_words(seen.sample_rate_hz)}", seen, chosen, everything)
        for note in notes:
            paragraph(sentence(note))
    warn(*(each for each in warnings if as_json or each not in notes))
    if not no_plot:
        draw(measure_figure(title, x, seen, notes), plot)
    if as_json:
        sent = {"corrected": not uncorrected, "peak": peak, "warnings": warnings, "notes": notes}
        print_json(measure_document(seen, chosen) | sent | {"plot": None if no_plot else str(plot)})
    elif not no_plot:
        print(f"Drew {plot}.")
    raise typer.Exit(0 if measured == chosen else 3)


def _show(title: str, seen: "Measurement", chosen: list[int], everything: bool) -> None:
    from testbed.cli.show import FEW_ROWS, MOST_ROWS, show_table

    print(f"{title}\n")
    if len(chosen) > MOST_ROWS and not everything:
        print(f"The {FEW_ROWS} worst of {len(chosen)} antennas; --all lists every one.")
        chosen = sorted(chosen, key=lambda m: max(-math.inf, seen.aclr_db[m]))[:FEW_ROWS]
    lower = seen.aclr_lower_db, seen.aclr_lower_floor_db, seen.aclr_lower_is_bound
    upper = seen.aclr_upper_db, seen.aclr_upper_floor_db, seen.aclr_upper_is_bound
    columns = (
        ("ACLR\ndB", seen.aclr_db, None, seen.aclr_is_bound, "≥ ", 1),
        ("Lower\ndB", *lower, "≥ ", 1),
        ("Upper\ndB", *upper, "≥ ", 1),
        ("NMSE\ndB", seen.nmse_db, seen.nmse_floor_db, seen.nmse_is_bound, "≤ ", 1),
        ("EVM\n%", seen.evm_percent, seen.evm_floor_percent, seen.evm_is_bound, "≤ ", 2),
    )
    headings, rows = ["Antenna"], [[str(m)] for m in chosen]
    for heading, value, floor, is_bound, sign, digits in columns:
        headings += [heading] if floor is None else [heading, "Floor"]
        for m, cells in zip(chosen, rows, strict=True):
            shown = [f"{sign * int(is_bound[m])}{value[m]:.{digits}f}"]
            shown += [] if floor is None else [f"{floor[m]:.{digits}f}"]
            cells += shown if math.isfinite(value[m]) else ["-"] * len(shown)
    show_table(headings, rows)
    paragraph(
        "ACLR is that of the worse side. The figures leave out noise and phase noise. NMSE and EVM "
        "count the TX image but not the carrier, and EVM only what is in the channel. A floor is "
        "what the measurement itself would read as, and a figure with a sign is only a bound."
    )
