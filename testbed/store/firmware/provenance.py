"""Which board and channel each antenna of an export is, and whether the boards were real."""

from collections.abc import Sequence
from dataclasses import dataclass

from testbed.calibration import BoardRecord, Calibration


@dataclass(frozen=True)
class Antenna:
    """One antenna's hardware and settings when it was calibrated; `name` is its board's."""

    antenna: int
    excluded: bool
    board: int
    name: str
    channel: int
    kind: str
    model: str
    uri: str
    serial: str
    firmware: str
    origin: str
    reachable: bool
    carrier_hz: float
    sample_rate_hz: float
    tx_gain_db: float
    rx_gain_db: float


def antennas_of(calibration: Calibration) -> tuple[Antenna, ...]:
    """A record for each antenna, or none if the calibration's boards do not add up to them."""
    ports = [
        (index, board, channel, gains)
        for index, board in enumerate(calibration.boards)
        for channel, gains in enumerate(zip(board.tx_gain_db, board.rx_gain_db, strict=False))
    ]
    if len(ports) != calibration.antennas:
        return ()
    return tuple(
        Antenna(
            antenna=m,
            excluded=m in calibration.excluded,
            board=index,
            name=board.name,
            channel=channel,
            kind=board.kind,
            model=board.model,
            uri=board.uri,
            serial=board.serial,
            firmware=board.firmware,
            origin=_origin(board),
            reachable=board.reachable,
            carrier_hz=board.carrier_hz,
            sample_rate_hz=board.sample_rate_hz,
            tx_gain_db=tx_gain_db,
            rx_gain_db=rx_gain_db,
        )
        for m, (index, board, channel, (tx_gain_db, rx_gain_db)) in enumerate(ports)
    )


def origin_notice(boards: Sequence[BoardRecord]) -> str:
    """A sentence that says so if any board was simulated or emulated; otherwise ""."""
    origins = [_origin(board) for board in boards]
    kinds = " and ".join(kind for kind in ("simulated", "emulated") if kind in origins)
    if not kinds:
        return ""
    share = "" if all(origins) else " in part"
    return f"Calibrated{share} on {kinds} boards, not on hardware."


def _origin(board: BoardRecord) -> str:
    """Records of version 1 have no `origin`, but their kind and serial tell."""
    if board.origin:
        return board.origin
    if board.kind == "sim":
        return "simulated"
    return "emulated" if board.serial.startswith("emulated-") else ""
