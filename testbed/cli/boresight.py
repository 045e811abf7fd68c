"""`testbed boresight`: each receiver's gain and phase, from a source at a known bearing."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from testbed.base.errors import InputError
from testbed.cli.common import (
    DEFAULT_STATE,
    AllOption,
    CarrierOption,
    ConfigArgument,
    JsonOption,
    StateOption,
    calibrated_carrier,
    print_json,
    renew_at,
    warn,
)
from testbed.cli.waveform import paragraph

if TYPE_CHECKING:
    from testbed.calibration.boresight import Boresight
    from testbed.config import Config
    from testbed.service.array import AntennaArray

UserOption = Annotated[
    int | None,
    typer.Option(metavar="K", help="Let this [[user]], counted from 0, send the signal."),
]


def boresight(
    config: ConfigArgument,
    azimuth: Annotated[
        float | None,
        typer.Option(
            metavar="DEG",
            help="The source's bearing from broadside, towards the antennas with higher numbers; "
            "default: 0, or the user's own.",
        ),
    ] = None,
    elevation: Annotated[
        float | None,
        typer.Option(metavar="DEG", help="Its angle above the horizon, with the same default."),
    ] = None,
    user: UserOption = None,
    carrier: CarrierOption = None,
    state: StateOption = DEFAULT_STATE,
    as_json: JsonOption = False,
    everything: AllOption = False,
) -> None:
    """Look once at a steady source at a known bearing, so that the array can steer and find.

    A signal generator's tone will do. Later calibrations restore the result with no source.
    It calibrates first, unless the stored calibration still holds.

    Exit status: 0 stored; 1 failed; 2 bad usage or input; 3 some antennas were left out.
    """
    from testbed.config import load_config

    settings = load_config(config)
    for name, degrees, most in (("azimuth", azimuth, 180), ("elevation", elevation, 90)):
        if degrees is not None and not abs(degrees) <= most:
            raise InputError(f"--{name} takes degrees from -{most} to {most}, not {degrees:g}")
    check_bench(settings, user)
    with opened(settings, state, carrier) as (array, _), gathered() as told:
        calibrate_if_needed(array)
        calibration = array.calibrate_boresight(azimuth, elevation_deg=elevation, user=user)
        findings = array.report["findings"] if array.report else []
    taken = calibration.boresight
    assert taken
    rows = _rows(taken)
    notes = [each["message"] for each in findings if "boresight" in each["code"]]
    warn(*told)
    if as_json:
        where = {"azimuth_deg": taken.azimuth_deg, "elevation_deg": taken.elevation_deg}
        rest = {"calibration": calibration.id, "antennas": rows, "notes": notes, "warnings": told}
        print_json({"version": 1} | where | rest)
    else:
        print(
            f"The boresight is stored in calibration {calibration.id}, from a source at an azimuth "
            f"of {taken.azimuth_deg:g}° and an elevation of {taken.elevation_deg:g}°.\n"
        )
        _show(rows, notes, everything)
    raise typer.Exit(0 if taken.response.all() else 3)


def check_bench(config: "Config", user: int | None) -> None:
    """Raise `InputError` for what would otherwise show only after a calibration."""
    if config.geometry is None:
        raise InputError(
            "the configuration does not say where the antennas stand; add [geometry], with "
            "`columns` and `spacing_wavelengths`, or with `positions_m`"
        )
    if user is not None and not 0 <= user < len(config.user):
        raise InputError(
            f"--user counts the configuration's [[user]] entries from 0, and it has "
            f"{len(config.user)}, so {user} is none of them"
        )


@contextmanager
def opened(
    config: "Config", state: Path, carrier: str | None
) -> Iterator[tuple["AntennaArray", Callable[[], None]]]:
    """The array with a progress bar, and what takes that bar away before the block ends."""
    from testbed.cli.progress import progress_bar
    from testbed.service.array import open_array

    carrier_hz = calibrated_carrier(state, carrier)
    with ExitStack() as bar:
        progress = bar.enter_context(progress_bar())
        with open_array(config, state, carrier_hz=carrier_hz) as array:
            array._session.progress = progress
            renew_at(array._session, carrier_hz)
            yield array, bar.close


def calibrate_if_needed(array: "AntennaArray") -> None:
    """Calibrate, unless the stored calibration holds. A source on the air could spoil a check."""
    if not array._session.valid:
        array.calibrate()


@contextmanager
def gathered() -> Iterator[list[str]]:
    """Gives a list that the block's plain warnings go to, in place of standard error."""
    told: list[str] = []
    usual = warnings.showwarning

    def keep(message: Any, category: type[Warning], *rest: Any, **more: Any) -> None:
        if category is UserWarning:
            told.append(str(message))
        else:
            usual(message, category, *rest, **more)

    with warnings.catch_warnings():
        warnings.simplefilter("always", UserWarning)
        warnings.showwarning = keep
        yield told


def _rows(taken: "Boresight") -> list[dict[str, Any]]:
    import numpy as np

    from testbed.report.curves import plain

    gain = np.where(taken.rx_gain == 0, np.nan, taken.rx_gain)
    error = np.where(np.isnan(gain), np.nan, taken.error / 2**0.5)
    columns = {
        "gain_db": plain(20 * np.log10(np.abs(gain))),
        "phase_deg": plain(np.angle(gain, deg=True)),
        "error_deg": plain(np.degrees(error)),
    }
    return [{"antenna": m} | {k: v[m] for k, v in columns.items()} for m in range(len(gain))]


def _show(rows: list[dict[str, Any]], notes: list[str], everything: bool) -> None:
    from testbed.cli.show import FEW_ROWS, MOST_ROWS, show_table

    if len(rows) > MOST_ROWS and not everything:
        print(f"The {FEW_ROWS} least certain of {len(rows)} antennas; --all lists every one.")
        rows = sorted(rows, key=lambda row: -(row["error_deg"] or 999))[:FEW_ROWS]
    headings = ("Antenna", "Gain\ndB", "Phase\ndegrees", "Error\ndegrees")
    show_table(headings, (list(row.values()) for row in rows), digits=2)
    paragraph(
        "Gain is against the receivers' mean, and phase against the first. The error is one "
        "standard error of the phase. It cannot count echoes, nor a source that is not where you "
        "said: every later bearing inherits those."
    )
    for note in notes:
        paragraph(note)
