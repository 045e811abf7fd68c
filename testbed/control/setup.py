"""From the configuration to boards that are set up, and a record of how they are."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from testbed.base.arrays import db
from testbed.base.errors import InputError, TestbedError
from testbed.calibration import BoardRecord
from testbed.config import Config
from testbed.control.findings import finding
from testbed.control.run import Run
from testbed.control.survey import survey
from testbed.node.cluster import Cluster
from testbed.radio.protocol import MUTED_DB, Settings, Status

FIRST_AUTO_GAIN_DB = 10.0
_TARGET_PEAK = 0.6  # of ADC full scale, on the loudest link, if no amplifier compressed


def is_automatic(config: Config) -> bool:
    return any(None in config.rx_gains(board) for board in range(len(config.board)))


def held_gain(config: Config, boards: Sequence[BoardRecord]) -> float | None:
    """The gain that "auto" settled on for these boards, if they fit the configuration."""
    if [len(board.rx_gain_db) for board in boards] != [board.size for board in config.board]:
        return None
    gains = {
        gain
        for index, board in enumerate(boards)
        for wanted, gain in zip(config.rx_gains(index), board.rx_gain_db, strict=True)
        if wanted is None
    }
    return gains.pop() if len(gains) == 1 else None


def settings(config: Config, auto_gain_db: float | None) -> list[Settings]:
    auto = FIRST_AUTO_GAIN_DB if auto_gain_db is None else auto_gain_db
    return [
        Settings(
            carrier_hz=config.rf.carrier_hz,
            sample_rate_hz=config.rf.sample_rate_hz,
            bandwidth_hz=config.rf.filter_hz,
            tx_gain_db=config.tx_gains(index),
            rx_gain_db=tuple(auto if gain is None else gain for gain in config.rx_gains(index)),
            xo_correction_hz=board.xo_correction_hz,
        )
        for index, board in enumerate(config.board)
    ]


def read_boards(cluster: Cluster) -> list[Status]:
    """Every board's status. Raises the first failure."""
    found = cluster.inspect()
    for status in found:
        if isinstance(status, TestbedError):
            raise status
    return [status for status in found if isinstance(status, Status)]


def configure(cluster: Cluster, auto_gain_db: float | None) -> tuple[BoardRecord, ...]:
    """Every board must answer and accept the carrier before any is retuned and loses its phase."""
    config = cluster.config
    wanted = settings(config, auto_gain_db)
    for index, status in enumerate(read_boards(cluster)):
        for problem in status.ranges.violations(wanted[index]):
            if problem.startswith("carrier_hz"):  # the other ranges depend on how it is tuned
                raise InputError(f"{config.label(index)}: {problem}")
    return records(config, [s for s in cluster.configure(wanted) if isinstance(s, Status)])


def records(config: Config, statuses: Sequence[Status]) -> tuple[BoardRecord, ...]:
    """A muted channel's TX gain is the configured one, which it gets back when it plays."""
    return tuple(
        BoardRecord(
            kind=config.board[index].kind,
            uri=config.board[index].uri,
            serial=status.serial,
            epoch=status.epoch,
            carrier_hz=status.settings.carrier_hz,
            sample_rate_hz=status.settings.sample_rate_hz,
            bandwidth_hz=status.settings.bandwidth_hz,
            tx_gain_db=tuple(
                round(4 * wanted) / 4 if gain == MUTED_DB else gain
                for wanted, gain in zip(
                    config.tx_gains(index), status.settings.tx_gain_db, strict=True
                )
            ),
            rx_gain_db=status.settings.rx_gain_db,
            xo_correction_hz=status.settings.xo_correction_hz,
            temperature_c=status.temperature_c,
            name=config.board[index].name,
            model=status.model,
            firmware=status.firmware,
            fir=status.fir,
            origin=status.origin,
        )
        for index, status in enumerate(statuses)
    )


def as_configured(
    config: Config, boards: Sequence[BoardRecord], auto_gain_db: float | None
) -> list[BoardRecord]:
    """The same boards as they would be after `configure`."""
    return [
        replace(
            board,
            carrier_hz=wanted.carrier_hz,
            sample_rate_hz=wanted.sample_rate_hz,
            rx_gain_db=tuple(float(round(gain)) for gain in wanted.rx_gain_db),
            xo_correction_hz=wanted.xo_correction_hz or board.xo_correction_hz,
        )
        for board, wanted in zip(boards, settings(config, auto_gain_db), strict=True)
    ]


def range_receivers(run: Run) -> float:
    """One gain for all "auto" receivers, at which the loudest ordinary link just fits.

    They share a gain because `apply` makes each antenna's output proportional to its RX gain.
    """
    config, gain = run.config, FIRST_AUTO_GAIN_DB
    automatic = np.array([g is None for b in range(len(config.board)) for g in config.rx_gains(b)])
    ranges = [status.ranges.rx_gain_db for status in read_boards(run.cluster)]
    low, high = max(r[0] for r in ranges), min(r[1] for r in ranges)
    for _ in range(4):
        survey(run)
        peaks = run.reach.max(axis=1)[automatic] * config.pilot.max_peak
        peaks = peaks[peaks > 0]
        loudest = peaks[peaks <= 3 * np.median(peaks)].max() if len(peaks) else _TARGET_PEAK / 10
        wanted = float(np.clip(np.floor(gain + db((_TARGET_PEAK / loudest) ** 2)), low, high))
        if 0 <= wanted - gain <= 1:
            break
        gain = wanted
        configure(run.cluster, gain)
    run.reset_counts()
    run.note(finding("gain", f'rx_gain_db = "auto" chose {gain:g} dB.', severity="info"))
    return gain
