"""Sending and capturing at stated times: three small protocols beside `Radio`.

Times are whole samples on a board's own count. Boards on one reference count at one speed, from
origins that differ by an unknown amount, which the time base measures over the air.
`Status.abilities` says which of these protocols a radio has. `mute`, `configure`, `power_down`
and `close` end them all, and so do `play` and `write` on a radio that is counting.
"""

from dataclasses import dataclass
from typing import Protocol

from testbed.base.arrays import Array
from testbed.base.errors import RadioError
from testbed.radio.protocol import Radio

MAX_RECORD = 2**22  # samples per channel, in one `record`


class SamplesLost(RadioError):
    """A timed call came too late, or its samples have a gap. The board is well: try again."""


class Overrun(SamplesLost):
    """Samples of an RX stream are gone, but it goes on, and its count still holds."""


@dataclass(frozen=True)
class Arrival:
    """Where an RX stream is."""

    now: int  # the sample that is reaching the antenna, as well as the host can tell
    doubt: str = ""  # why a gap in it could go unseen, if one could


@dataclass(frozen=True)
class Count:
    """Where a board is on its count, and what has gone wrong since the count began."""

    now: int  # the sample that is leaving the antenna, as well as the host can tell
    earliest: int  # samples before this one are already on their way, and cannot be changed
    underflows: int = 0  # how often the DAC ran dry, or a burst was late
    lost: int = 0  # about how many samples that cost


class TimedRadio(Radio, Protocol):
    """A radio whose `abilities.count` is not empty.

    With "timestamps", the count is a clock: it holds through an underflow, and `record` begins
    at exactly the count asked for. With "stream", an underflow delays all that follows, and each
    `record` begins only near that count, by the host's clock.

    `count`, `repeat` and `send` return at once, and may be called from a second thread while
    `record` waits. A channel's attenuator is open only while it has something to send.
    """

    def await_pps(self) -> None:
        """Return just after an edge of the pulse per second; at once without `abilities.pps`."""

    def start_count(self) -> None:
        """Mute, and begin counting. With `abilities.pps`, return after the next edge, which is 0.

        The radio sends nothing, or zeros, until it is given samples.
        """

    def count(self) -> Count:
        """Where the board is. Raises `RadioError` if the count has ended or its feeder failed."""

    def repeat(self, dac: Array | None) -> None:
        """From `earliest` on, send `dac[:, k % N]` at every count k. None stops that."""

    def send(self, dac: Array, at: int) -> None:
        """Send `dac` once from count `at`, in place of the repeated waveform.

        Blocks that touch join without a gap. Where two overlap, the one given first is sent.
        Raises `SamplesLost`, and sends nothing, if `at` is before `earliest`.
        """

    def record(self, at: int, samples: int) -> Array:
        """(channels, samples) complex64 from count `at` on, ADC full scale 1, without a gap.

        Waits for them. Raises `SamplesLost` if it knows that it was late or lost some.
        """


class TriggeredRadio(Radio, Protocol):
    """A radio with `abilities.trigger`: frames of equal length that start on a wired edge."""

    def arm(self, frame: int, leads: bool, samples: int = 0) -> None:
        """Mute, and wait for an edge. The board that `leads` drives the others' trigger inputs.

        From then on `play`, of exactly `frame` samples, and `capture` start on a frame's first
        sample. With `samples`, the next `capture` returns that many from the very first frame.
        """

    def fire(self) -> None:
        """On the board that leads: start its frames, and so send the edge."""

    def triggered(self) -> bool:
        """Whether its frames are running."""


class ReceivingRadio(Radio, Protocol):
    """A radio with `abilities.receives`: one RX stream without a break, read by its count.

    The stream goes on through `status`, `count`, `repeat` and `send`, and on an armed board through
    `fire`, `triggered` and `play`. Any other call of the other protocols ends it.
    """

    def prepare_receiving(self) -> None:
        """End any RX stream, and do what would delay the start of the next one."""

    def start_receiving(self, at: int | None) -> None:
        """Begin where `record` would, and call that sample `at`. None begins now, with sample 0.

        A gap may go unseen until this returns.
        """

    def arm_receiving(self, frame: int, leads: bool) -> None:
        """With `abilities.trigger`: `arm`, and begin with the first frame, which is sample 0.

        A gap may go unseen until the first `receive` has returned.
        """

    def stop_sending(self) -> None:
        """Mute and stop counting TX samples, but go on receiving."""

    def arrival(self) -> Arrival:
        """Where the stream is. Raises `SamplesLost` if there is none."""

    def receive(self, at: int, samples: int) -> Array:
        """(channels, samples) complex64 from sample `at` on, ADC full scale 1.

        Waits until it is known that they have no gap, and that none before them has moved their
        count. Raises `SamplesLost` if that cannot be known, and `Overrun` if only these are gone.
        Samples may be read more than once.
        """
