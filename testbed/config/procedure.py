"""How a calibration is made and judged: `[calibration]`, `[pilot]` and `[limits]`."""

from typing import Annotated, Literal

from pydantic import Field

from testbed.config.fields import Choice, Decibels, File, Seconds, Section

Method = Annotated[Literal["default", "paper"], Choice]


class Procedure(Section):
    """`[calibration]`: the method, and what is known of the array beforehand."""

    method: Method = "default"
    predistortion: Annotated[Literal["auto", "none", "memoryless", "memory"], Choice] = "auto"
    reference: int = Field(0, ge=0)
    coupling_file: File | None = None
    common_trigger: bool = False
    headroom_db: Decibels = Field(1.0, ge=0.3, le=20)
    lut_size: int = Field(1024, ge=16, le=8192)
    separate_antennas: bool | None = None
    board_leakage_db: Decibels = Field(-55.0, ge=-120, le=-20)
    whole_array: bool = False
    seed: int | None = Field(None, ge=0)


class Pilot(Section):
    """`[pilot]`: the waveforms that sound the array."""

    length: int = Field(2048, ge=1024, le=16384, multiple_of=64)
    periods: int = Field(4, ge=4, le=32, multiple_of=2)
    occupancy: float = Field(0.2, ge=0.1, le=0.8)
    max_peak: float = Field(0.95, ge=0.01, le=1)


class Limits(Section):
    """`[limits]`: what a calibration must meet before it is committed."""

    max_nmse_db: Decibels = Field(-30.0, lt=0)
    min_aclr_db: Decibels = Field(30.0, ge=0)
    max_reciprocity_error_db: Decibels = Field(-30.0, le=-10)
    max_regression_db: Decibels = Field(3.0, ge=0)
    max_backoff_db: Decibels = Field(10.0, ge=3)
    time_budget_s: Seconds = Field(60.0, gt=0, le=3600)
    hold_s: Seconds = Field(10.0, ge=1, le=600)
