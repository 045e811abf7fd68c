"""`testbed record`: what every antenna receives, without a break, as SigMF."""

import math
import sys
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing, contextmanager
from dataclasses import replace
from enum import StrEnum
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from rich import progress
from rich.filesize import decimal

from testbed.base.clock import WallClock
from testbed.base.errors import CalibrationError, InputError, TestbedError, os_failure
from testbed.base.files import new_stage
from testbed.cli import Interrupted
from testbed.cli.common import (
    DEFAULT_STATE,
    CarrierOption,
    ConfigArgument,
    JsonOption,
    StateOption,
    calibrated_carrier,
    console,
    print_json,
    renew_at,
    warn,
)
from testbed.cli.output import check_place

if TYPE_CHECKING:
    from testbed.calibration.block import Block
    from testbed.session.session import Session
    from testbed.store.reception import ReceptionWriter

_BLOCK, _MOST_IN_ALL = 65536, 2**22  # samples of one antenna, and of all
_PATIENCE_S, _PAUSE_S = 60.0, 10.0  # for boards that cannot be aligned again; between tries
_LINE_S = 10.0  # between lines in a log


class Datatype(StrEnum):
    """SigMF's names for the formats that it writes."""

    cf32_le = "cf32_le"
    ci16_le = "ci16_le"


def record(
    config: ConfigArgument,
    file: Annotated[
        Path, typer.Argument(metavar="FILE", help="It writes FILE.sigmf-meta and FILE.sigmf-data.")
    ],
    seconds: Annotated[
        str | None,
        typer.Option(
            metavar="TIME", help='How much to record, such as 60 or "5 min"; default: until Ctrl-C.'
        ),
    ] = None,
    datatype: Annotated[
        Datatype, typer.Option(help="32-bit floats, or 16-bit integers in half the room.")
    ] = Datatype.cf32_le,
    uncorrected: Annotated[
        bool, typer.Option("--uncorrected", help="Only align the samples, and correct nothing.")
    ] = False,
    no_boresight: Annotated[
        bool, typer.Option("--no-boresight", help="Leave each receiver's own gain and phase in.")
    ] = False,
    overwrite: Annotated[
        bool, typer.Option("--overwrite", help="Replace a recording of that name.")
    ] = False,
    carrier: CarrierOption = None,
    state: StateOption = DEFAULT_STATE,
    as_json: JsonOption = False,
) -> None:
    """Record every antenna on one time base, as multi-channel SigMF with each gap marked.

    Boards send short markers to find that time base, and pilots first if a stored calibration's
    phases have to be renewed. However it ends, the files are valid.

    Exit status: 0 recorded without a gap; 1 failed or cut short; 2 bad usage or input; 3 recorded
    with gaps, or with samples that ci16_le clipped.
    """
    from testbed.config import load_config
    from testbed.config.tuning import tuned
    from testbed.service.opening import open_session
    from testbed.session.receiving import Reception
    from testbed.store.reception import SAMPLE_BYTES

    settings = load_config(config)
    rate_hz, frame_bytes = settings.rf.sample_rate_hz, settings.antennas * SAMPLE_BYTES[datatype]
    wanted, carrier_hz = _samples(seconds, rate_hz), calibrated_carrier(state, carrier)
    _check_files(file, overwrite)
    room = _room(file, wanted, frame_bytes, rate_hz)
    warnings: list[str] = []
    writer, reason = None, ""
    clock = None if wanted else WallClock()  # or simulated boards would fill the disk at once

    def tell(message: str) -> None:
        if message not in warnings:
            warnings.append(message)
            warn(message)

    try:
        with (
            _progress(wanted, room, rate_hz) as show,
            open_session(settings, state, clock) as session,
        ):
            if uncorrected:
                session.retune(tuned(settings, carrier_hz))
            else:
                renew_at(session, carrier_hz)
            length = min(_BLOCK, _MOST_IN_ALL // settings.antennas)
            phased = not (uncorrected or no_boresight)
            with Reception(session, length, not uncorrected, phased, tell) as blocks:
                first = next(blocks)  # only now is it known what corrects the samples
                for message in _remarks(session, first, not uncorrected, phased):
                    tell(message)
                with closing(writer := _writer(session, file, datatype, not uncorrected)):
                    for block in _first(wanted, chain([first], _persisting(session, blocks, tell))):
                        writer.write(block)
                        show(writer)
    except (Interrupted, KeyboardInterrupt, TestbedError) as stop:
        if not (writer and writer.samples):
            raise
        if isinstance(stop, TestbedError):
            reason = str(stop)
        elif wanted and writer.samples < wanted:
            reason = f"stopped by {str(stop) or 'SIGINT'}"
    raise typer.Exit(_conclude(writer, settings.antennas, rate_hz, reason, warnings, as_json))


def _samples(given: str | None, rate_hz: float) -> int | None:
    from testbed.config.fields import seconds

    if given is None:
        return None
    try:
        samples = seconds(given) * rate_hz
    except ValueError as error:
        raise InputError(f"--seconds: {error}") from None
    if not 0 < samples < math.inf:
        raise InputError(f"--seconds takes a time above 0, not {given[:40]!r}")
    return max(round(samples), 1)


def _check_files(file: Path, overwrite: bool) -> None:
    from testbed.store.reception import pair

    try:
        if file.is_dir():
            raise InputError(f"{file} is a folder; name a recording in it, as in {file / 'run'}")
        for path in pair(file):
            check_place("FILE", path)
            if (path.exists() or path.is_symlink()) and not overwrite:
                raise InputError(f"{path} exists; choose another name, or pass --overwrite")
        new_stage(file.parent).rmdir()
    except OSError as error:
        raise os_failure(f"cannot write {file}", error) from None


def _room(file: Path, wanted: int | None, frame_bytes: int, rate_hz: float) -> int:
    """How many samples the disk takes. Raises if that is too few."""
    from testbed.store.reception import room_for

    room = room_for(file, frame_bytes)
    if room < (wanted or 1):
        size = decimal((wanted or 0) * frame_bytes)
        asked = f", and {wanted / rate_hz:g} s would take {size}" if wanted else ""
        raise TestbedError(
            f"the disk of {file} has room for {room / rate_hz:.2f} s "
            f"({decimal(room * frame_bytes)}){asked}"
        )
    return room


def _remarks(session: "Session", block: "Block", corrected: bool, phased: bool) -> Iterator[str]:
    """Where the samples fall short of what was asked for."""
    from testbed.control.findings import named

    if corrected and not session.holds:
        why = f"it is stale: {session.active.stale}" if session.active else "there is none yet"
        yield f"no calibration corrects the samples; {why}. Run `testbed calibrate` first."
    elif phased and not block.phased:
        yield "no boresight holds, so the phases between antennas do not tell directions"
    if silent := [m for m, row in enumerate(block.samples) if not row.any()]:
        yield f"the recording has only zeros for {named(silent)}"


def _writer(session: "Session", file: Path, datatype: str, corrected: bool) -> "ReceptionWriter":
    from testbed.report.boards import origin
    from testbed.store.reception import ReceptionWriter, provenance

    config, boards = session.config, session.boards
    calibration = session.active if corrected and session.holds else None
    fields = provenance(config, boards, calibration, origin(boards, config.simulated))
    return ReceptionWriter(file, datatype, config.rf.sample_rate_hz, config.rf.carrier_hz, fields)


def _persisting(
    session: "Session", blocks: "Iterator[Block]", tell: Callable[[str], None]
) -> "Iterator[Block]":
    """A host that is busy for a while can neither read nor align. That is a gap, not the end."""
    clock, failed_s = session.clock, math.inf
    while True:
        try:
            yield next(blocks)
            failed_s = math.inf
        except CalibrationError as error:
            failed_s = min(failed_s, clock.now())
            if clock.now() - failed_s >= _PATIENCE_S:
                raise
            tell(f"{str(error).rstrip('.')}; trying again for {_PATIENCE_S:g} s")
            clock.sleep(_PAUSE_S)


def _first(samples: int | None, blocks: "Iterable[Block]") -> "Iterator[Block]":
    """The blocks that hold the first so many samples, with the last one cut to fit."""
    for block in blocks:
        yield replace(block, samples=block.samples[:, :samples])
        if samples is not None and (samples := samples - block.shape[1]) <= 0:
            return


def _so_far(writer: "ReceptionWriter", rate_hz: float) -> str:
    gaps = f"{writer.gaps} gap{'s' * (writer.gaps != 1)}"
    return f"{writer.samples / rate_hz:.1f} s, {decimal(writer.size_bytes)}, {gaps}"


@contextmanager
def _progress(
    wanted: int | None, room: int, rate_hz: float
) -> "Iterator[Callable[[ReceptionWriter], None]]":
    """A bar on a terminal, or plain lines. With no time given, it shows the disk filling."""
    from testbed.service.progress import duration

    terminal, logged_s = console(stderr=True), -math.inf
    bar = progress.Progress(
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.TextColumn("{task.fields[left]}"),
        console=terminal,
        transient=True,
        disable=not terminal.is_terminal,
    )
    task = bar.add_task("Setting up boards", total=None, left="")

    def show(writer: "ReceptionWriter") -> None:
        nonlocal logged_s
        done, total = f"Recording: {_so_far(writer, rate_hz)}", wanted or room
        left = duration((total - writer.samples) / rate_hz)
        left = f"{left} left" if wanted else f"room for {left}; Ctrl-C ends it"
        bar.update(task, completed=writer.samples, total=total, description=done, left=left)
        if not terminal.is_terminal and time.monotonic() - logged_s >= _LINE_S:
            logged_s = time.monotonic()
            print(f"{done}, {left}", file=sys.stderr, flush=True)

    with bar:
        yield show


def _conclude(
    writer: "ReceptionWriter",
    antennas: int,
    rate_hz: float,
    reason: str,
    warnings: list[str],
    as_json: bool,
) -> int:
    """Print what the files hold, and return the exit status."""
    status = 1 if reason else 3 if writer.gaps or writer.clipped else 0
    if reason:
        print(f"testbed: the recording ends early: {reason}", file=sys.stderr)
    if as_json:
        counts = ("samples", "size_bytes", "gaps", "lost_samples", "clipped")
        print_json(
            {
                "version": 1,
                "outcome": {0: "recorded", 1: "cut_short", 3: "partial"}[status],
                "exit_status": status,
                "reason": reason,
                "meta": str(writer.meta),
                "data": str(writer.data),
                "antennas": antennas,
                "seconds": writer.samples / rate_hz,
                **{name: getattr(writer, name) for name in counts},
                "warnings": warnings,
            }
        )
        return status
    print(f"Recorded {antennas} antennas in {writer.meta}: {_so_far(writer, rate_hz)}.")
    if lost := writer.lost_samples:
        print(
            f"{lost:,} samples ({lost / rate_hz:.3g} s) were lost, and each gap starts a capture "
            "segment. A lower sample rate, a faster disk or a less busy host would lose fewer."
        )
    if writer.clipped:
        print(f"{writer.clipped:,} values were clipped at full scale; cf32_le has no such limit.")
    return status
