"""`testbed bearings`: the directions from which signals arrive, once or continuously."""

import gc
import json
import math
import re
import sys
import time
from collections import deque
from collections.abc import Callable
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from testbed.base.errors import CalibrationError, InputError, NoSignalError
from testbed.cli import Interrupted
from testbed.cli.boresight import UserOption, calibrate_if_needed, check_bench, gathered, opened
from testbed.cli.common import (
    DEFAULT_STATE,
    ConfigArgument,
    JsonOption,
    StateOption,
    console,
    print_json,
    warn,
)
from testbed.cli.output import NoPlotOption, PlotOption, check_picture, draw
from testbed.cli.streams import printable

if TYPE_CHECKING:
    from testbed.base.arrays import Array
    from testbed.calibration.bearings import Bearings

_LOOK_S, _DRAW_S = 0.25, 2.0  # the least time between a watch's looks, and between its pictures
_LOOKS_DRAWN = 1200


def bearings(
    config: ConfigArgument,
    sources: Annotated[
        int, typer.Option(metavar="COUNT", help="How many to find: fewer than there are antennas.")
    ] = 1,
    band: Annotated[
        str | None,
        typer.Option(
            metavar="LOW,HIGH",
            help="Look only between these offsets from the carrier, such as -50kHz,200kHz.",
        ),
    ] = None,
    user: UserOption = None,
    watch: Annotated[
        bool,
        typer.Option(
            "--watch", help="Look again and again until Ctrl-C. With --json, each look is one line."
        ),
    ] = False,
    plot: PlotOption = Path("bearings.png"),
    no_plot: NoPlotOption = False,
    state: StateOption = DEFAULT_STATE,
    as_json: JsonOption = False,
) -> None:
    """Find the directions of steady signals, with error bars, and plot the spatial spectrum.

    It needs [geometry], and a boresight from `testbed boresight`.
    It calibrates first, unless the stored calibration still holds.

    Exit status: 0 found, or watched until stopped; 1 failed; 2 bad usage or input.
    """
    from testbed.calibration.bearings import check_request
    from testbed.calibration.boresight import why_unusable
    from testbed.config import load_config

    settings, band_hz = load_config(config), _band_hz(band)
    check_bench(settings, user)
    check_request(sources, settings.antennas, settings.rf.sample_rate_hz, band_hz)
    if not no_plot:
        check_picture(plot)
    picture = None if no_plot else plot
    title = (
        f"Bearings at {settings.rf.carrier_hz / 1e6:.10g} MHz" + ", simulated" * settings.simulated
    )
    with opened(settings, state) as (array, end_progress):
        if not array._session._sighting_path.exists():  # no calibration would bring one
            raise CalibrationError(f"cannot find bearings: {why_unusable(None)}")
        with gathered() as told:
            calibrate_if_needed(array)
        end_progress()
        warn(*told)

        def look() -> "Bearings":
            return array.bearings(sources, band_hz=band_hz, user=user, details=True)

        if watch:
            return _Watch(title, picture, as_json).run(look)
        found, told = _with_warnings(look)
    return _report(title, found, told, picture, as_json)


def _band_hz(typed: str | None) -> tuple[float, float] | None:
    from testbed.config.fields import hertz

    if typed is None:
        return None
    try:
        low, high = (float(hertz(each)) for each in re.split("[,:]", typed))
    except ValueError:
        raise InputError(
            f"--band takes two offsets from the carrier, such as -50kHz,200kHz, not {typed!r:.40}"
        ) from None
    return low, high


def _with_warnings(look: Callable[[], "Bearings"]) -> tuple["Bearings", list[str]]:
    with gathered() as told:
        found = look()
    return found, told


def _report(
    title: str, found: "Bearings", told: list[str], plot: Path | None, as_json: bool
) -> None:
    from testbed.cli.show import show_table
    from testbed.report.bearings import bearings_document, bearings_figure, text_plot, with_error

    if not as_json:  # ahead of the picture, so that a full disk does not cost the figures
        columns = {"Azimuth": map(with_error, found.azimuth_deg, found.error_deg)}
        if math.isfinite(found.elevation_deg[0]):
            columns["Elevation"] = map(with_error, found.elevation_deg, found.elevation_error_deg)
        show_table([*columns, "Level, dBFS"], zip(*columns.values(), found.level_dbfs, strict=True))
        print(f"\n{text_plot(found)}\n")
        print("The MUSIC spectrum against azimuth, in degrees. Each ± is one standard error.")
    warn(*told)
    if plot:
        draw(bearings_figure(title, found, told), plot)
    if as_json:
        rest = {"warnings": told, "plot": plot and str(plot)}
        print_json({"version": 1} | bearings_document(found) | rest)
    elif plot:
        print(f"Drew {plot}.")


class _Watch:
    """Tells each look in a line. A terminal also has the newest spectrum below those lines."""

    def __init__(self, title: str, plot: Path | None, as_json: bool) -> None:
        self._title, self._plot, self._as_json = title, plot, as_json
        self._track: deque[tuple[float, Array, Array]] = deque(maxlen=_LOOKS_DRAWN)
        self._found: Bearings | None = None
        self._told: list[str] = []
        self._drawn_s = -math.inf

    def run(self, look: Callable[[], "Bearings"]) -> None:
        """Until a signal stops the command, or nobody reads its output."""
        from rich.live import Live

        from testbed.report.bearings import text_plot

        began_s, terminal, live = time.monotonic(), console(), None
        with suppress(Interrupted, KeyboardInterrupt), ExitStack() as stack:
            if terminal.is_terminal and not self._as_json:
                live = stack.enter_context(Live(console=terminal, auto_refresh=False))
            while not getattr(terminal.file, "failure", None):
                now_s = time.monotonic()
                self._look(look, now_s - began_s)
                if live:
                    live.update(text_plot(self._found) if self._found else "", refresh=True)
                if time.monotonic() - self._drawn_s >= _DRAW_S:
                    self._draw()
                time.sleep(max(now_s + _LOOK_S - time.monotonic(), 0))
        self._draw()

    def _look(self, look: Callable[[], "Bearings"], elapsed_s: float) -> None:
        import numpy as np

        from testbed.report.bearings import bearings_document, with_error

        document: dict[str, Any] = {"version": 1, "time_s": round(time.time(), 3)}
        before = {_kind(each) for each in self._told}
        try:
            found, self._told = _with_warnings(look)
        except NoSignalError as error:
            self._found, self._told = None, [str(error)]
            self._track.append((elapsed_s, np.zeros(0), np.zeros(0)))
            document |= {"sources": [], "spectrum": None, "warnings": [], "reason": str(error)}
            line = "too few steady signals"
        else:
            self._found = found
            self._track.append((elapsed_s, found.azimuth_deg, found.error_deg))
            document |= bearings_document(found) | {"warnings": self._told, "reason": None}
            line = "   ".join(map(with_error, found.azimuth_deg, found.error_deg))
            line += "   (doubtful)" * bool(found.remarks)
        warn(*(each for each in self._told if _kind(each) not in before))
        if self._as_json:
            print(json.dumps(document, allow_nan=False, separators=(",", ":")))
        else:
            print(printable(f"{elapsed_s:8.1f} s   {line}"))
        sys.stdout.flush()

    def _draw(self) -> None:
        from testbed.base.signals import uninterrupted
        from testbed.report.bearings import bearings_figure

        if self._plot and self._track:
            with uninterrupted():
                draw(bearings_figure(self._title, self._found, self._told, self._track), self._plot)
            gc.collect()  # A figure's cycles hold megabytes, and would wait long for a collection.
        self._drawn_s = time.monotonic()


def _kind(warning: str) -> str:
    """A warning without its numbers, so that a watch does not repeat it for every look."""
    return re.sub(r"[-\d.]+", "", warning)
