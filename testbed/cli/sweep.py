"""`testbed sweep`: ACLR and EVM against output power, and the highest power that meets limits."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated
from warnings import catch_warnings

import typer

from testbed.base.errors import CalibrationError, InputError
from testbed.cli.common import (
    DEFAULT_STATE,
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
    from testbed.base.arrays import Array
    from testbed.control.decide.power import Sweep

_OFDM_SAMPLES, _OFDM_PAPR_DB = 8192, 10.0


def sweep(
    config: OptionalConfig = None,
    waveform: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE",
            help="One period, in any file that `measure` reads; default: OFDM of 10 dB PAPR that "
            "fills the channel.",
        ),
    ] = None,
    channel_width_hz: WidthOption = None,
    channel_spacing_hz: SpacingOption = None,
    min_aclr_db: Annotated[
        float, typer.Option(metavar="DB", help="The least ACLR that passes, on either side.")
    ] = 45.0,
    max_evm_percent: Annotated[
        float, typer.Option(metavar="PERCENT", help="The most EVM that passes.")
    ] = 3.5,
    papr_db: Annotated[
        float | None,
        typer.Option(
            metavar="DB",
            help="Reduce the crest factor to this PAPR first, for both curves. EVM then counts "
            "against the original waveform.",
        ),
    ] = None,
    uncorrected: Annotated[
        bool, typer.Option("--uncorrected", help="Leave out the curve with correction.")
    ] = False,
    antennas: AntennasOption = None,
    input_format: FormatOption = None,
    input_signal: SignalOption = None,
    plot: PlotOption = Path("sweep.png"),
    no_plot: NoPlotOption = False,
    state: StateOption = DEFAULT_STATE,
    as_json: JsonOption = False,
) -> None:
    """Measure ACLR and EVM against output power, and name the highest power that meets limits.

    Each antenna sends in turn, without correction and with it. The levels go up to
    `pilot.max_peak`, so they drive the amplifiers into compression. It changes no calibration.

    Exit status: 0 measured; 1 failed; 2 bad usage or input; 3 some antennas were left out, no
    calibration holds, or no level on the last curve passed.
    """
    from testbed.cli.progress import progress_bar
    from testbed.config import load_config
    from testbed.control.decide.power import Limits
    from testbed.control.estimate.channel import Channel
    from testbed.control.flows.measure import Request, neighbours_left_out
    from testbed.control.flows.sweep import own_flaws
    from testbed.report import sweep as report
    from testbed.service.opening import open_session

    settings = load_config(config)
    chosen, rate_hz = chosen_antennas(antennas, settings.antennas), settings.rf.sample_rate_hz
    channel = Channel.checked(settings, None, *channel_hz(channel_width_hz, channel_spacing_hz))
    channel.require_fit(rate_hz)
    if not 0 < min_aclr_db <= 100:
        raise InputError(f"--min-aclr-db is above 0 and at most 100, such as 45, not {min_aclr_db}")
    if not 0.001 <= max_evm_percent <= 100:
        raise InputError(f"--max-evm-percent is from 0.001 to 100, not {max_evm_percent}")
    if not waveform and (input_format or input_signal):
        raise InputError("--input-format and --input-signal say how to read --waveform FILE")
    if not no_plot:
        check_picture(plot)
    if waveform:
        wanted, warnings = read_waveform(waveform, input_format, input_signal, settings, chosen)
    else:
        wanted, warnings = _ofdm(channel.width, settings.antennas, chosen), []
    wanted /= abs(wanted).max()
    x = wanted if papr_db is None else _reduced(wanted, papr_db, channel.width, warnings)
    request = Request.checked(settings, x / abs(x).max(), False, channel)
    limits = Limits(min_aclr_db, max_evm_percent)
    warnings += [*request.remarks(), *own_flaws(request, wanted, limits)]
    warn(*warnings)  # now, since the sweep may take minutes

    calibration = None
    with progress_bar(log=True) as progress, open_session(settings, state) as session:
        session.progress = progress
        try:
            calibration = None if uncorrected else session.require_calibration(False).calibration
        except CalibrationError:
            stale = session.active.stale if session.active else ""
            why = f"the calibration is stale: {stale}" if stale else "no calibration holds"
            warnings.append(f"there is no curve with correction, since {why}. Calibrate first")
            warn(warnings[-1])
        found = session.sweep(request, wanted, limits, calibration is not None)
        alone = neighbours_left_out(session.active if session.holds else None)

    name = printable(waveform.name) if waveform else "OFDM"
    crest = f"{'at' if papr_db is None else 'reduced to'} {report.papr_db(request.x):.1f} dB PAPR"
    title = f"{name} {crest}, in {channel.in_words(rate_hz)}"
    notes = [report.scale(found), *filter(None, [alone]), *report.headroom(found, calibration)]
    later = list(report.cautions(found))
    if not as_json:  # ahead of the picture, so that a full disk does not cost the figures
        _show(title, found, notes)
    warn(*later)
    if not no_plot:
        draw(report.sweep_figure(title, found, notes), plot)
    whole = not found.left_out and (uncorrected or calibration is not None)
    status = 0 if whole and [*found.verdicts.values()][-1].best else 3
    if as_json:
        sent = {
            "exit_status": status,
            "sample_rate_hz": rate_hz,
            "channel_width_hz": round(channel.width * rate_hz, 3),
            "channel_spacing_hz": round(channel.spacing * rate_hz, 3),
            "papr_db": round(report.papr_db(request.x), 4),
            "max_amplitude": calibration.max_amplitude if calibration else None,
            "notes": notes,
            "warnings": warnings + later,
            "plot": None if no_plot else str(plot),
        }
        print_json(report.sweep_document(found) | sent)
    elif not no_plot:
        print(f"\nDrew {plot}.")
    raise typer.Exit(status)


def _ofdm(width: float, antennas: int, chosen: list[int]) -> "Array":
    """(M, N) the same symbol on every run and on each `chosen` antenna."""
    import numpy as np

    from testbed.dsp.pilots import make_band, make_pilot

    symbol = make_pilot(make_band(_OFDM_SAMPLES, width), np.random.default_rng(0), _OFDM_PAPR_DB)
    return np.outer(np.isin(np.arange(antennas), chosen), symbol)


def _reduced(x: "Array", papr_db: float, width: float, warnings: list[str]) -> "Array":
    """The very samples that `testbed.reduce_crest` gives a user. It adds to the `warnings`."""
    from testbed.dsp.crest import reduce_crest

    with catch_warnings(record=True, action="always") as caught:
        y = reduce_crest(x, papr_db=papr_db, occupancy=width)
    warnings += [str(each.message) for each in caught]
    return y


def _show(title: str, found: "Sweep", notes: list[str]) -> None:
    from testbed.cli.show import show_table
    from testbed.report.measure import sentence
    from testbed.report.sweep import HEADINGS, conclusions, table

    print(f"{title}\n")
    show_table(HEADINGS, table(found), left=[HEADINGS[0], HEADINGS[-1]])
    paragraph(
        "Each figure is the worst antenna's, and one with a sign is only a bound. A level passes "
        "if the worst that each figure can be does. EVM counts the TX image, but not the carrier, "
        "linear filtering, noise or phase noise."
    )
    for text in (sentence(notes[0]), *conclusions(found), *map(sentence, notes[1:])):
        paragraph(text)
