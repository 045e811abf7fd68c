"""What a run found. This document is `--json`, the history's rows and the HTTP API's answers."""

from collections.abc import Iterable
from dataclasses import replace
from datetime import UTC, datetime
from typing import Literal

from pydantic import BaseModel, Field

from testbed.calibration import BoardRecord
from testbed.dsp.metrics import Figure

FORMAT_VERSION = 1
Outcome = Literal["committed", "partial", "passed", "drifted", "solved", "failed", "interrupted"]


def timestamp() -> str:
    """Now, in UTC, as ISO 8601."""
    return datetime.now(UTC).isoformat(timespec="seconds")


class Measured(BaseModel):
    """A figure in dB. At the measurement floor it is a bound, and the truth is at least as good.

    A figure of the calibrated array is always a bound. It is at the floor unless it lies within
    2 dB of its `estimate_db`, the value that was measured, which is None if noise hid that.
    """

    db: float
    at_floor: bool
    estimate_db: float | None = Field(None, exclude_if=lambda value: value is None)

    @classmethod
    def of(cls, figure: Figure, negate: bool = False) -> "Measured":
        """A figure in dB; `negate` turns a leakage into a ratio such as ACLR."""
        return cls(db=round(-figure.db if negate else figure.db, 2), at_floor=figure.at_floor)

    @classmethod
    def bounding(cls, figure: Figure, negate: bool = False) -> "Measured":
        """As `of`, but always with the figure's bound."""
        estimate_db = None if figure.at_floor else cls.of(figure, negate).db
        loose = figure.at_floor or figure.bound > 1.6 * figure.value
        bound = cls.of(replace(figure, value=figure.bound, at_floor=loose), negate)
        return bound.model_copy(update={"estimate_db": estimate_db})

    def figure(self, negate: bool = False) -> Figure:
        """The inverse of `bounding`."""
        value, bound = (10 ** ((-x if negate else x) / 10) for x in (self.measured_db, self.db))
        return Figure(value, not self.resolved, bound)

    @property
    def resolved(self) -> bool:
        """Whether `measured_db` is an estimate."""
        return not self.at_floor or self.estimate_db is not None

    @property
    def measured_db(self) -> float:
        """The estimate, or where there is none the bound."""
        return self.db if self.estimate_db is None else self.estimate_db

    @property
    def is_bound(self) -> bool:
        """Whether the truth is at least as good as `db`."""
        return self.at_floor or self.estimate_db is not None

    def __str__(self) -> str:
        bound = "≤" if self.db < 0 else "≥"
        return f"{bound if self.is_bound else ''}{self.db:.1f}"


class Finding(BaseModel):
    """Something that a run noticed, and what to do about it."""

    code: str
    severity: Literal["info", "warning", "error"]
    message: str
    remedy: str
    antennas: list[int] = []


class AntennaReport(BaseModel):
    """Figures that were not measured are None. `snr_db` is at the antenna's best receiver."""

    antenna: int
    excluded: str | None = None  # the reason
    group: int | None = None
    predistortion: str | None = None
    snr_db: float | None = None
    nmse_before: Measured | None = None
    nmse_after: Measured | None = None
    aclr_before: Measured | None = None
    aclr_after: Measured | None = None
    image_before: Measured | None = None  # the worst TX image in the band, in dBc
    image_after: Measured | None = None
    mean_image_after: Measured | None = None  # over the band, as `nmse_after` counts it
    carrier_before: Measured | None = None  # carrier leakage, in dB against the signal's power
    carrier_after: Measured | None = None
    rx_image: Measured | None = None  # the worst in the band, in dBc, before it is removed
    power_change_db: float | None = None  # output power after, over that at which before was taken
    gain_db: float | None = None
    phase_deg: float | None = None
    error_bar_db: float | None = None  # one standard error of each
    error_bar_deg: float | None = None
    reciprocity_error: Measured | None = None
    drift_db: float | None = None  # of t / r through the calibration, from the reference's
    drift_deg: float | None = None


class Trace(BaseModel):
    """What one chain sent. Gain and phase are relative to their means over the waveform."""

    amplitude: list[float]  # of the input, DAC full scale 1
    gain_db: list[float]
    phase_deg: list[float]
    spectrum_db: list[float]  # from −fs/2 to fs/2, 0 in band; includes the receivers' noise


class Views(BaseModel):
    """What the pages draw: the links, and each chain before and after."""

    sample_rate_hz: float
    occupancy: float
    link_db: list[list[float | None]] = []  # [rx, tx], ADC full scale over DAC full scale
    before: dict[int, Trace] = {}
    after: dict[int, Trace] = {}


class Report(BaseModel):
    """A run that was killed stays "interrupted". A check ends "passed", "drifted" or "failed"."""

    version: int = FORMAT_VERSION
    run: int | None = None
    kind: Literal["calibrate", "check", "update", "rollback", "replay", "verify"]
    started: str = Field(default_factory=timestamp)
    outcome: Outcome = "interrupted"
    exit_status: int = 1
    reason: str = ""
    calibration: int | None = None  # the one that this run committed or checked
    kept: int | None = None  # one that covers more and stays active; `calibration` is only stored
    luts_from: int | None = None  # of an update: the calibration whose LUTs it keeps
    simulated: bool = False
    method: str = "default"
    reference: int | None = None
    max_amplitude: float | None = None
    excluded: list[int] = []
    coherent_groups: list[list[int]] = []
    worst_nmse: Measured | None = None
    worst_aclr: Measured | None = None
    worst_reciprocity_error: Measured | None = None
    worst_image: Measured | None = None
    worst_carrier: Measured | None = None
    reciprocal: bool = True  # False where the links allow no reciprocity, as with separate antennas
    boards: list[BoardRecord] = []
    temperatures_c: list[float | None] = []
    slots: int = 0
    air_s: float = 0.0  # for how long users could not transmit, on the array's clock
    seconds: dict[str, float] = {}  # total, and its split into radio, transport and solving
    findings: list[Finding] = []
    antennas: list[AntennaReport] = []
    views: Views | None = None

    @property
    def reciprocity_scope(self) -> str:
        """What the reciprocity error covers, if it is not the whole array."""
        if len(self.coherent_groups) < 2 or not self.reciprocal:
            return ""
        phased = any(len(group) > 1 for group in self.coherent_groups)
        return "with phase only within groups" if phased else "in magnitude only"

    def summarise(self) -> None:
        """Set the worst figures from the table."""
        used = [row for row in self.antennas if row.excluded is None]
        self.worst_nmse = _worst((row.nmse_after for row in used), 1)
        self.worst_aclr = _worst((row.aclr_after for row in used), -1)
        self.worst_reciprocity_error = _worst((row.reciprocity_error for row in used), 1)
        self.worst_image = _worst((row.image_after for row in used), 1)
        self.worst_carrier = _worst((row.carrier_after for row in used), 1)

    def fail(self, reason: str, exit_status: int = 1) -> None:
        """End the run as failed."""
        self.outcome, self.reason, self.exit_status = "failed", reason, exit_status


def _worst(figures: Iterable[Measured | None], sign: int) -> Measured | None:
    return max(filter(None, figures), key=lambda figure: sign * figure.db, default=None)
