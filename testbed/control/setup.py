"""From the configuration to boards that are set up, and a record of how they are."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import Any

import numpy as np

from testbed.base.epochs import is_unmarked
from testbed.base.errors import InputError, TestbedError
from testbed.calibration import BoardRecord
from testbed.config import Config
from testbed.config.kinds import CHANNELS
from testbed.control.findings import finding, named
from testbed.control.report import Finding
from testbed.control.values import Roster
from testbed.node.cluster import Cluster
from testbed.radio.opening import board_settings
from testbed.radio.protocol import MUTED_DB, Abilities, Settings, Status

FIRST_AUTO_GAIN_DB = 10.0
# From DAC to ADC full scale through a coupling of 0 dB, less the TX and RX gains. An AD9361 sends
# 7.5 dBm at full scale, and its ADC is full at about 8.5 dBm less the RX gain.
_LOOP_GAIN_DB = -1.0
_KEEP_URIS = "Keep each board at its URI, and calibrate again if one moves."
Found = Sequence[Status | TestbedError]  # each board as it was read, or why it could not be


def is_automatic(config: Config) -> bool:
    """Whether any receiver's gain is "auto"."""
    return any(None in config.rx_gains(board) for board in range(len(config.board)))


def held_gain(config: Config, boards: Sequence[BoardRecord]) -> float | None:
    """The gain in dB that these boards have where the configuration says "auto", if it is one."""
    if [len(board.rx_gain_db) for board in boards] != [board.size for board in config.board]:
        return None
    gains = {
        gain
        for index, board in enumerate(boards)
        for wanted, gain in zip(config.rx_gains(index), board.rx_gain_db, strict=True)
        if wanted is None and board.reachable
    }
    return gains.pop() if len(gains) == 1 else None


def settings(config: Config, auto_gain_db: float | None, found: Found = ()) -> list[Settings]:
    """What to set on each board, with `auto_gain_db` wherever the gain is "auto".

    Boards that were `found` get a default bandwidth that they can take.
    """
    auto = FIRST_AUTO_GAIN_DB if auto_gain_db is None else auto_gain_db
    known = {index: status for index, status in enumerate(found) if isinstance(status, Status)}
    return [board_settings(config, b, auto, known.get(b)) for b in range(len(config.board))]


def read_boards(cluster: Cluster) -> list[Status | TestbedError]:
    """Every board's status, or why it has none. Raises that if the array must be whole."""
    found = cluster.inspect()
    failures = [status for status in found if isinstance(status, TestbedError)]
    if failures and (cluster.whole or len(failures) == len(found)):
        raise failures[0]
    return found


def configure(cluster: Cluster, auto_gain_db: float | None, found: Found | None = None) -> Found:
    """Set up the boards that were `found`. All must accept the carrier before any is retuned."""
    config, found = cluster.config, read_boards(cluster) if found is None else found
    wanted: list[Settings | TestbedError] = list(settings(config, auto_gain_db, found))
    for index, status in enumerate(found):
        asked = wanted[index]
        if isinstance(status, TestbedError):
            wanted[index] = status
        elif isinstance(asked, Settings):
            for problem in status.ranges.violations(asked):
                if problem.startswith("carrier_hz"):  # the other ranges depend on how it is tuned
                    raise InputError(f"{config.label(index)}: {problem}")
    ready = cluster.configure(wanted)
    if shared_serials(config, ready):  # only now does each board have a marker to be known by
        for twins in shared_serials(config, cluster.inspect(), set_up=True):
            if twins.severity == "error":
                raise InputError(f"{twins.message} {twins.remedy}")
    return ready


def shared_serials(config: Config, found: Found, set_up: bool = False) -> list[Finding]:
    """A note for boards with one serial, as clones have; an error if they are one board.

    They are if they show one epoch marker. Once all are `set_up`, having none shows that too,
    since only two writers at once can have spoilt it.
    """
    epochs: dict[str, dict[int, str]] = {}
    for index, status in enumerate(found):
        if isinstance(status, Status) and status.serial:
            epochs.setdefault(status.serial, {})[index] = status.epoch
    findings = []
    for boards in (each for each in epochs.values() if len(each) > 1):
        markers = [
            epoch
            for index, epoch in boards.items()
            if config.board[index].kind in CHANNELS and (epoch or set_up) and not is_unmarked(epoch)
        ]
        antennas = [m for index in boards for m in config.antennas_of(index)]
        subject = f"{named(boards, 'board').capitalize()} have one serial"
        if len(set(markers)) < len(markers):
            message = f"{subject} and one epoch marker, so two URIs reach one board."
            findings.append(finding("serial", message, antennas, "error"))
        else:
            message = f"{subject}, so they are told apart by their URIs."
            note = finding("serial", message, antennas, "info")
            findings.append(note.model_copy(update={"remedy": _KEEP_URIS}))
    return findings


@contextmanager
def less_rx_gain(cluster: Cluster, step_db: float) -> Iterator[bool]:
    """Turn every RX gain down for a while. Gives False, and does nothing, if a board cannot."""
    found = [] if cluster.lost else cluster.inspect()
    boards = [status for status in found if isinstance(status, Status)]
    if len(boards) < len(cluster.config.board) or any(
        min(board.settings.rx_gain_db) - step_db < board.ranges.rx_gain_db[0] for board in boards
    ):
        yield False
        return

    def turn_down(by_db: float) -> None:
        wanted: list[Settings | TestbedError] = []
        for index, asked in enumerate(settings(cluster.config, None, boards)):
            gains = tuple(gain - by_db for gain in boards[index].settings.rx_gain_db)
            wanted.append(cluster.lost.get(index) or asked.model_copy(update={"rx_gain_db": gains}))
        cluster.configure(wanted)

    try:
        turn_down(step_db)
        yield True
    except BaseException:
        with suppress(TestbedError):  # the next run sets the gains again in any case
            turn_down(0)
        raise
    turn_down(0)


def records(config: Config, found: Found) -> tuple[BoardRecord, ...]:
    """A muted channel's TX gain is the configured one, which it gets back when it plays."""
    made = []
    for board, status, asked in zip(config.board, found, settings(config, None), strict=True):
        if isinstance(status, TestbedError):
            numbers = asked.model_dump()
            own: dict[str, Any] = {
                "serial": "",
                "epoch": "",
                "temperature_c": None,
                "reachable": False,
            }
        else:
            wanted = status.abilities.rounded(asked).tx_gain_db
            pairs = zip(wanted, status.settings.tx_gain_db, strict=True)
            gains = tuple(new if old == MUTED_DB else old for new, old in pairs)
            numbers = status.settings.model_dump() | {"tx_gain_db": gains}
            own = status.model_dump(include=_AS_READ)
        made.append(BoardRecord(kind=board.kind, uri=board.uri, name=board.name, **numbers, **own))
    return tuple(made)


_AS_READ = {"serial", "epoch", "temperature_c", "model", "firmware", "fir", "origin"}


def roster(config: Config, found: Found | None = None) -> Roster:
    """Every antenna, on boards as they were `found`, or else as they are configured."""
    sizes = [board.size for board in config.board]
    board, asked = np.repeat(np.arange(len(sizes)), sizes), settings(config, None)
    statuses = [s if isinstance(s, Status) else None for s in found or sizes]
    tx_db = np.concatenate([each.tx_gain_db for each in asked])
    rx_db = np.concatenate(
        [(s.settings if s else a).rx_gain_db for s, a in zip(statuses, asked, strict=True)]
    )
    loop_gain = 10 ** ((_LOOP_GAIN_DB + rx_db[:, None] + tx_db) / 10)
    leakage = 10 ** (config.calibration.board_leakage_db / 10) * loop_gain
    duplex = tuple((status.abilities if status else Abilities()).duplex for status in statuses)
    chips = [s.chips if s else np.arange(n) // 2 for s, n in zip(statuses, sizes, strict=True)]
    chip = np.unique(board * config.antennas + np.concatenate(chips), return_inverse=True)[1]
    return Roster(board, chip, duplex, leakage * (board[:, None] == board), loop_gain=loop_gain)


def volatile(found: Found) -> list[int]:
    """The boards whose phases do not outlast the program that opened them."""
    return [n for n, s in enumerate(found) if isinstance(s, Status) and not s.abilities.keeps_phase]


def as_configured(
    config: Config, boards: Sequence[BoardRecord], auto_gain_db: float | None
) -> list[BoardRecord]:
    """The same boards as they would be after `configure`. A gain within half a step stays."""
    return [
        replace(
            board,
            carrier_hz=wanted.carrier_hz,
            sample_rate_hz=wanted.sample_rate_hz,
            rx_gain_db=tuple(
                old if abs(new - old) <= 0.5 else float(round(new))
                for new, old in zip(wanted.rx_gain_db, board.rx_gain_db, strict=True)
            ),
            xo_correction_hz=wanted.xo_correction_hz or board.xo_correction_hz,
        )
        for board, wanted in zip(boards, settings(config, auto_gain_db), strict=True)
    ]
