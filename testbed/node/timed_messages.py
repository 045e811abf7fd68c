"""The steps of the time base, as they cross ZMQ inside a `timed` request.

Counts are whole samples on each board's own count. Keys are the array's board and antenna numbers,
and each node takes those that are its own.
"""

from typing import Annotated, Literal

from pydantic import BaseModel, ConfigDict, Field

from testbed.dsp.markers import Markers
from testbed.radio.protocol import MAX_SAMPLES
from testbed.radio.timed import MAX_RECORD, Arrival, Count

STREAM_AHEAD_S = 0.4  # how far past `Count.earliest` a node schedules a user's stream
Action = Literal["report", "start", "hold", "abandon"]
Samples = Annotated[int, Field(ge=1, le=MAX_RECORD)]
Period = Annotated[int, Field(ge=2, le=MAX_SAMPLES, multiple_of=2)]


class Message(BaseModel):
    """Any header, or part of one. Unknown fields are refused."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)


class Call(Message):
    """Call the method of that name on each radio. `count`, `triggered` and `arrival` answer."""

    step: Literal[
        "await_pps",
        "start_count",
        "count",
        "fire",
        "triggered",
        "prepare_receiving",
        "stop_sending",
        "arrival",
    ]


class Arm(Message):
    """Wait for the leader's edge. With `samples`, a capture of the first frames is queued."""

    step: Literal["arm"] = "arm"
    frame: Period
    leader: int
    samples: int = Field(0, ge=0, le=MAX_SAMPLES)
    unbroken: bool = False  # an RX stream begins with the first frame


class Train(Message):
    """One marker from each antenna in turn, `spacing` apart, from count `at` of its board."""

    seed: int = Field(ge=0)
    occupancy: float = Field(ge=0.005, le=1)
    length_factor: int = Field(ge=1, le=64)
    antennas: list[int]
    spacing: Samples
    at: dict[int, int]

    @property
    def markers(self) -> Markers:
        """What the antennas send."""
        return Markers(self.seed, self.occupancy, self.length_factor)


class Mark(Message):
    """Send the trains once, with this peak and nothing else meanwhile, or repeat one in a frame."""

    step: Literal["mark"] = "mark"
    trains: list[Train] = Field(min_length=1, max_length=2)
    peak: float = Field(gt=0, le=1)
    frame: Period | None = None
    blank: bool = False  # a waveform is repeating, and is blanked around the train


class Hear(Message):
    """Capture, and find the trains. The reply has (trains, 3, antennas here, antennas) float64.

    Those are each marker's place in the capture, that figure's variance, and the link's power.
    """

    step: Literal["hear"] = "hear"
    trains: list[Train] = Field([], max_length=2)
    samples: Samples
    at: dict[int, int] | None = None  # None takes a plain capture
    cyclic: bool = False  # the capture is one whole frame, and may begin anywhere in it
    apart: bool = False  # the boards' trains may lie anywhere among each other
    keep: bool = False  # for `Cut`
    # The samples are those of an RX stream, which goes on. It begins with them, or is running.
    stream: Literal["", "begin", "running"] = ""


class Cut(Message):
    """Reply with the kept capture, from a fractional place for each antenna."""

    step: Literal["cut"] = "cut"
    starts: dict[int, float]
    samples: Samples


class Read(Message):
    """Reply with samples of the RX streams, from `index` past a fractional count for each antenna.

    The outcome has the streams' `arrivals`. There is no frame if the samples are gone.
    """

    step: Literal["read"] = "read"
    starts: dict[int, float]
    index: int
    samples: Samples


class Waves(Message):
    """Keep the frame for the next step, a `Repeat`: the wave at each antenna from its neighbours.

    Only the controller has the rows of all nodes. A frame has no room for samples and waves both.
    """

    step: Literal["waves"] = "waves"


class Repeat(Message):
    """Repeat the frame, each antenna's row advanced by so many samples. With no frame, stop.

    With `laps`, that many copies fill a cyclic buffer; otherwise it repeats on the count.
    """

    step: Literal["repeat"] = "repeat"
    advances: dict[int, float] = {}
    laps: int = Field(0, ge=0, le=MAX_SAMPLES)


class Look(Message):
    """Capture a period of what is repeating, and compare it with the reference capture."""

    step: Literal["look"] = "look"
    period: Period
    learn: bool = False


class Flow(Message):
    """Start or stop the user's aligned stream, and report on it.

    start: its item `index` leaves at count `at` of each antenna. hold: send no more for now.
    abandon: unless it has yet to begin, drop everything until its sender connects anew.
    """

    step: Literal["flow"] = "flow"
    action: Action
    index: int = Field(0, ge=0)
    at: dict[int, float] = {}


Step = Call | Arm | Mark | Hear | Cut | Read | Waves | Repeat | Look | Flow


class Timed(Message):
    """One step on some boards. Samples go through the calibration with the checksum `through`."""

    op: Literal["timed"] = "timed"
    boards: list[int]
    through: str | None = Field(None, max_length=64)
    step: Annotated[Step, Field(discriminator="step")]


class Sight(Message):
    """The result of a `Look`. With `learn`, `misfit` is that between two captures in a row."""

    misfit: float
    tones: int


class Flowing(Message):
    """A user's stream: its next item, whether that has come, and whether it has a time."""

    index: int
    ready: bool
    flowing: bool


class Outcome(Message):
    """A node's answer to a step, by board. `lost` says why the step must be tried again."""

    counts: dict[int, Count] = {}
    triggered: dict[int, bool] = {}
    arrivals: dict[int, Arrival] = {}
    sights: dict[int, Sight] = {}
    flows: list[Flowing] = []
    lost: str = ""
