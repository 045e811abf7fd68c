"""The `[sim]` section: the simulated array, its faults and the sources around it."""

import math
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from testbed.config.fields import Choice, Decibels, File, Hertz, Seconds, Section, decibels
from testbed.config.quirks import Quirk
from testbed.config.users import Geometry

OFF_DB = -300.0

_ORDINARY: dict[str, Any] = {
    "neighbour_coupling_db": -14.0,
    "cable_loss_db": 6.0,
    "phase_noise_width_hz": 80e3,
    "wander_deg": 0.3,
    "tx_image_db": -40.0,
    "rx_image_db": -40.0,
    "carrier_dbfs": -45.0,
    "board_leakage_db": -55.0,
    "tx_crosstalk_db": -50.0,
    "room_db": -60.0,
    "analogue_filters": True,
    "spur_dbfs": -55.0,
    "wifi_probability": 0.15,
}
_ROUGH = {
    "wander_deg": 1.0,
    "tx_image_db": -30.0,
    "rx_image_db": -28.0,
    "board_leakage_db": -45.0,
    "room_db": -52.0,
    "spur_dbfs": -45.0,
}
BENCHES = {"quiet": {}, "ordinary": _ORDINARY, "rough": _ORDINARY | _ROUGH}
_SET_BY = {"tx_image_db": "iq_image_db", "rx_image_db": "iq_image_db", "carrier_dbfs": "dc_db"}


def _level(value: Any) -> Any:
    if isinstance(value, str) and value.strip().lower() in ("off", "none"):
        return OFF_DB
    try:
        return decibels(value)
    except ValueError as error:
        raise ValueError(f'{error}, or "off"') from None


_Version = BeforeValidator(lambda value: str(value).strip().lower().removeprefix("v"))
Level = Annotated[float, BeforeValidator(_level)]  # in decibels, or "off"

_Step = Annotated[float, Field(ge=-100, le=100)]

# Each kind of fault, and the keys that it needs.
_NEEDS = {
    "dead_tx": ("antenna",),
    "dead_rx": ("antenna",),
    "clipping_rx": ("antenna",),
    "compressing_rx": ("antenna",),
    "moved_antenna": ("antenna",),
    "interferer": (),
    "dropped_samples": ("board",),
    "split": ("antennas",),
    "swapped_tx": ("antennas",),
    "frequency_offset": ("board", "offset_hz"),
    "xo_correction": ("board", "offset_hz"),
    "phase_jump": ("board",),
    "reboot": ("board",),
    "lost_board": ("board",),
    "stall": ("board", "end_s"),
    "dropped_connection": ("board",),
    "underflow": ("board",),
}
FaultKind = Literal[*_NEEDS]  # type: ignore[valid-type]


class Fault(Section):
    """One fault, in force from `start_s` to `end_s` of the simulator's time."""

    kind: Annotated[FaultKind, Choice]
    antenna: int | None = Field(None, ge=0)
    antennas: tuple[Annotated[int, Field(ge=0)], ...] | None = None
    board: int | None = Field(None, ge=0)
    start_s: Seconds = Field(0.0, ge=0)
    end_s: Seconds | None = None
    level_db: Decibels | None = Field(None, ge=-120, le=80)
    offset_hz: Hertz | None = None
    probability: float = Field(0.2, ge=0, le=1)
    degrees: float = 70.0
    displacement_wavelengths: tuple[_Step, _Step, _Step] = (0.08, 0.0, 0.06)

    @model_validator(mode="after")
    def _complete(self) -> Self:
        for key in _NEEDS[self.kind]:
            if getattr(self, key) is None:
                raise ValueError(f"a {self.kind} fault needs `{key}`")
        if self.kind == "swapped_tx" and len(set(self.antennas or ())) != 2:
            raise ValueError("a swapped_tx fault needs two different `antennas`")
        if self.end_s is not None and self.end_s <= self.start_s:
            raise ValueError("`end_s` must come after `start_s`")
        return self

    def check_fits(self, antennas: int, boards: int) -> None:
        """Raise ValueError if the fault names an antenna or a board that the array lacks."""
        highest = max([self.antenna or 0, *(self.antennas or ())])
        if highest >= antennas:
            raise ValueError(f"{self.kind} fault: antenna {highest} is not in 0 to {antennas - 1}")
        if (self.board or 0) >= boards:
            raise ValueError(f"{self.kind} fault: board {self.board} is not in 0 to {boards - 1}")


class Source(Section):
    """A transmitter far from the array, on from `start_s` to `end_s` of the simulator's time.

    `level_dbfs` is its power at one ADC at an RX gain of 20 dB, and `scatter_db` is scattered over
    direct power.
    """

    azimuth_deg: float = Field(0.0, ge=-180, le=180)
    elevation_deg: float = Field(0.0, ge=-90, le=90)
    level_dbfs: Decibels = Field(-30.0, ge=-200, le=40)
    kind: Annotated[Literal["tone", "noise"], Choice] = "tone"
    carrier_hz: Hertz | None = Field(None, ge=1e6, le=1e11)  # None follows `rf.carrier_hz`
    offset_hz: Hertz = Field(100e3, ge=-1e9, le=1e9)
    bandwidth_hz: Hertz | None = Field(None, ge=1, le=1e9)  # None is a fifth of the sample rate
    oscillator_ppm: float = Field(2.0, ge=0, le=100)
    scatter_db: Level = Field(OFF_DB, le=60)
    start_s: Seconds = Field(0.0, ge=0)
    end_s: Seconds | None = None

    @model_validator(mode="after")
    def _in_order(self) -> Self:
        if self.end_s is not None and self.end_s <= self.start_s:
            raise ValueError("`end_s` must come after `start_s`")
        return self


class Simulator(Section):
    """The simulated array. `bench` chooses defaults for the other keys; "quiet" is those below."""

    seed: int = Field(0, ge=0)
    bench: Annotated[Literal["quiet", "ordinary", "rough"], Choice] = "quiet"

    coupling_file: File | None = None
    columns: int | None = Field(None, ge=1)  # None follows `[geometry]`, as does the next
    spacing_wavelengths: float | None = Field(None, gt=0, le=100)
    neighbour_coupling_db: Decibels = Field(-16.0, ge=-120, le=0)
    coupling_exponent: float = Field(2.6, ge=0, le=8)
    coupling_echo_db: Decibels | None = Field(None, le=-3)
    cable_loss_db: Decibels = Field(0.0, ge=0, le=100)
    separate_antennas: bool = False
    half_duplex: bool = False
    board_leakage_db: Level = Field(OFF_DB, le=-10)
    reflection_db: Level = Field(OFF_DB, le=-3)
    room_db: Level = Field(OFF_DB, le=-20)
    room_doppler_hz: Hertz = Field(1.0, ge=0, le=100)

    amplifier: Annotated[
        Literal["gan", "gan_memory", "class_ab", "cubic", "rapp", "linear"], Choice
    ] = "gan"
    amplifier_file: File | None = None
    drive_db: Decibels = Field(0.0, ge=-60, le=40)
    isolation_db: Decibels | None = Field(None, ge=0, le=100)  # None: perfect isolators
    s22: float = Field(0.0, ge=0, le=0.5)
    gain_spread_db: Decibels = Field(1.0, ge=0, le=10)
    ripple_db: Decibels = Field(0.0, ge=0, le=6)
    ripple_deg: float = Field(0.0, ge=0, le=45)
    ripple_before_amplifier: bool = False
    analogue_filters: bool = False
    filter_spread: float = Field(0.06, ge=0, le=0.5)
    iq_corner_mismatch: float = Field(0.0, ge=0, le=0.2)
    tx_crosstalk_db: Level = Field(OFF_DB, le=-10)

    shared_reference: bool = True
    oscillator_ppm: float = Field(25.0, ge=0, le=100)
    common_trigger: bool = False
    timestamps: bool = True  # false: a simulated board counts samples by its stream, as a Pluto
    phase_noise_deg: float = Field(0.37, ge=0, le=10)
    phase_noise_width_hz: Hertz = Field(50e3, ge=1e3, le=1e6)
    wander_deg: float = Field(0.0, ge=0, le=30)
    iq_image_db: Level = Field(-54.0, le=-15)
    tx_image_db: Level | None = Field(None, le=-15)  # None follows `iq_image_db`
    rx_image_db: Level | None = Field(None, le=-15)
    dc_db: Level = Field(-55.0, le=-15)
    carrier_dbfs: Level | None = Field(None, le=-15)  # None follows `dc_db`
    noise_dbfs: Level = Field(-66.0, le=0)
    spur_dbfs: Level = Field(OFF_DB, le=0)
    spur_offset_hz: Hertz | None = None  # None draws one within a tenth of the sample rate
    wifi_probability: float = Field(0.0, ge=0, le=1)
    wifi_dbfs: Level = Field(-28.0, le=20)

    heating: float = Field(0.0, ge=0, le=0.1)
    thermal_swing_c: float = Field(0.0, ge=0, le=50)
    thermal_period_s: Seconds = Field(6 * 3600.0, gt=0)

    round_trip_s: Seconds = Field(0.0, ge=0, le=1)
    capture_delay_s: Seconds = Field(0.0, ge=0, le=60)
    link_rate_hz: Hertz | None = Field(None, ge=1e4)  # samples of 4 bytes
    unsettled_samples: int = Field(0, ge=0, le=2**16)
    unsettled: Annotated[Literal["zeros", "stale"], Choice] = "zeros"

    # Only emulated boards have what these describe.
    stale_calibration_db: Level = Field(OFF_DB, le=-15)
    pluto_firmware: Annotated[Literal["auto", "0.32", "0.38", "0.39"], _Version] = "auto"
    trigger_board: int | None = Field(None, ge=0)  # None follows `timing.trigger_board`
    unwired_boards: tuple[Annotated[int, Field(ge=0)], ...] = ()
    flag_delay_s: Seconds = Field(0.0, ge=0, le=60)

    source: tuple[Source, ...] = ()
    fault: tuple[Fault, ...] = ()
    quirk: tuple[Quirk, ...] = ()  # of emulated boards only

    def geometry(self, stated: Geometry | None, antennas: int) -> Geometry:
        """Where the antennas truly stand: as `stated`, but for this section's own two keys."""
        if stated and not (self.columns or self.spacing_wavelengths):
            return stated
        square = Geometry(columns=math.ceil(math.sqrt(antennas)))
        grid = stated if stated and stated.columns else square
        return Geometry(
            columns=self.columns or grid.columns,
            spacing_wavelengths=self.spacing_wavelengths or grid.spacing_wavelengths,
        )

    @model_validator(mode="before")
    @classmethod
    def _on_the_bench(cls, given: Any) -> Any:
        if not isinstance(given, dict):
            return given
        preset = BENCHES.get(str(given.get("bench")).strip().lower(), {})
        return {k: v for k, v in preset.items() if _SET_BY.get(k) not in given} | given
