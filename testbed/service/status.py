"""What the daemon says about itself."""

from typing import Literal

from pydantic import BaseModel, ConfigDict, Field

from testbed.control.report import FORMAT_VERSION, timestamp
from testbed.node.messages import Traffic
from testbed.session.timing import Alignment

Condition = Literal["acquiring", "locked", "degraded", "lost"]


class ClientStatus(BaseModel):
    """A program that uses the array through `testbed.connect`."""

    address: str
    call: str | None  # the one in hand
    sending: bool  # its waveform is on the air, so checks are put off


class Publishing(BaseModel):
    """The stream of received samples, with `[publish]`. Counts are since the daemon's start."""

    model_config = ConfigDict(frozen=True)

    subscribers: int = 0
    samples: int = 0  # of each antenna
    gaps: int = 0  # the array's own, and not what a slow subscriber misses
    lost_samples: int = 0
    error: str = ""  # why subscribers get nothing, until they do again


class DaemonStatus(BaseModel):
    """acquiring: no calibration has been verified yet. locked: the whole array is calibrated.

    degraded: a valid calibration is in use, but something is wrong. lost: none is valid.
    """

    model_config = ConfigDict(frozen=True)

    version: int = FORMAT_VERSION
    state: Condition = "acquiring"
    reason: str = "The daemon has just started."
    remedy: str = "Wait for the first check."
    since: str = Field(default_factory=timestamp)
    valid: bool = False  # a verified calibration is active on every node
    calibration: int | None = None
    carrier_hz: float | None = None  # the configured one, unless a client has tuned the array
    activity: str | None = None  # the stage in hand, while the array is being sounded
    steps: tuple[int, int] | None = None  # of that stage: those done, and all
    left_s: float | None = None  # until that stage ends, at its pace so far
    stalled: bool = False  # the loop has stopped turning, so nothing checks the calibration
    excluded: list[int] = []  # antennas that the active calibration leaves out
    unreachable: list[int] = []  # boards that do not answer
    interval_s: float
    runs: dict[str, dict[str, int]] = {}  # by kind, then by outcome, since the start
    uptime_s: float = 0.0
    air_s: float = 0.0  # spent sounding, when users cannot transmit
    traffic: Traffic = Traffic()  # summed over the nodes' streams
    alignment: Alignment | None = None  # of the streams, with timing.align_streams
    clients: list[ClientStatus] = []
    publishing: Publishing | None = None
