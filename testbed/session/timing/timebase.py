"""Chooses how an array is aligned, keeps it aligned, and counts what was lost."""

import logging
import threading
from collections.abc import Callable
from dataclasses import asdict, dataclass
from typing import TypeVar

from testbed.base.arrays import Array
from testbed.base.clock import Clock
from testbed.base.errors import CalibrationError, InputError
from testbed.calibration import Calibration
from testbed.node import timed_messages as t
from testbed.node.cluster import Cluster
from testbed.node.messages import Traffic
from testbed.session.timing.counted import Counted, Losses
from testbed.session.timing.framed import Framed
from testbed.session.timing.members import DROWNED, Faint, Members, Unaligned, Waveform
from testbed.session.timing.monitor import Monitor
from testbed.session.timing.receivers import Receivers
from testbed.session.timing.streams import Flows

log = logging.getLogger(__name__)
Result = TypeVar("Result")
Scheme = Counted | Framed  # a call raises `Unaligned` if aligning again may correct its failure
ATTEMPTS = 4  # alignments in one call; each waits twice as long for the boards as the one before
MARKER_CHECKS = 7  # intervals of `timing.check_s` between markers, where nothing else can tell
RETRY_S = 5.0  # between tries while it cannot align, so that markers do not fill the air
# Standard errors of an offset, on a signal a fifth of the rate wide: the first leaves −43 dB of
# reciprocity error, and the second costs 0.02 dB of array gain.
_GOOD_SAMPLES, _USABLE_SAMPLES = 0.02, 0.2
_FALSE_FLAGS = 3  # in a row, after which the boards' flags no longer call for markers


@dataclass(frozen=True)
class Alignment:
    """The state of an array's time base, with its losses since the array was opened.

    aligned: whether the last check found it so. reason: why not.
    method: "streams", "timestamps", "trigger" or "one board"; "" before the first alignment.
    error_samples: the largest standard error, from noise, of any antenna's TX offset.
    underflows, overflows: breaks in a board's TX stream, and in a capture that was then repeated.
    lost_samples: what those breaks cost, summed over the boards.
    realignments: how often it has had to align again by itself.
    unaligned_s: at most how long antennas were out of step, or silent, for that.
    """

    aligned: bool = False
    reason: str = ""
    method: str = ""
    error_samples: float = 0.0
    underflows: int = 0
    overflows: int = 0
    lost_samples: int = 0
    realignments: int = 0
    unaligned_s: float = 0.0


class TimeBase:
    """An array's shared time base, which lasts from `join` to `drop`.

    One thread at a time uses it, and calls `tend` a few times a second.
    Whoever mutes the cluster, or lets go of it, must `drop` it.

    capture_offset: the index n such that column 0 of the last capture heard x[:, n] of the
        waveform. It is None if no aligned waveform was on the air during that capture, or if on
        one board without timestamps the capture took more than about half of the board's buffer.
    alignments: how many it has begun, for whatever reason.
    receivers: the RX streams, from `receive` until anything else is done with the boards.
    """

    def __init__(self, cluster: Cluster, clock: Clock) -> None:
        self._cluster, self._clock, self._check_s = cluster, clock, cluster.config.timing.check_s
        self.interrupt = threading.Event()  # while set, calls end with `Interrupted`
        self._scheme: Scheme | None = None
        self._waveform: Waveform | None = None
        self._monitor: Monitor | None = None
        self._flows: Flows | None = None
        self.receivers: Receivers | None = None
        self._resumed = 0  # the cluster's interruptions, when the streams were taken up
        self._losses = Losses()
        self.capture_offset: int | None = None
        self._method = self._reason = ""
        self._error = self._unaligned_s = 0.0
        self.alignments = self._realignments = self._false_flags = 0
        self._good_s = self._marked_s = self._looked_s = self._retry_s = self.used_s = 0.0

    @property
    def state(self) -> Alignment:
        """The present state of the alignment. Any thread may read this."""
        scheme = self._scheme
        return Alignment(
            aligned=bool(scheme and (self.receivers or scheme.suits(None)) and not self._reason),
            reason=self._reason,
            method=self._method,
            error_samples=self._error,
            realignments=self._realignments,
            unaligned_s=self._unaligned_s,
            **asdict(self._losses),
        )

    @property
    def checksum(self) -> str | None:
        """The checksum of the calibration that markers pass: "" for none, None once dropped."""
        return self._scheme.members.checksum if self._scheme else None

    @property
    def idle(self) -> bool:
        """Whether boards are streaming zeros only to keep their places, or only receiving."""
        return bool(self.receivers or (self._scheme and self._scheme.slips and not self._waveform))

    def join(self, calibration: Calibration | None, checksum: str, unbroken: bool = False) -> None:
        """Take up boards that are configured and muted. Raises if they cannot be aligned.

        unbroken: raise first if they cannot `receive`.
        """
        self.drop()
        members = Members(self._cluster, calibration, checksum, self.interrupt)
        members.set_unbroken(unbroken)
        alone = len(members.boards) == 1
        clocked = members.abilities[members.boards[0]].count == "timestamps"
        wired = self._cluster.config.timing.trigger_board is not None
        if (alone and not clocked) or (wired and not alone):
            self._scheme = Framed(members)
        else:
            self._scheme = Counted(members, self._clock, self._losses)
        self._method = self._scheme.method

    def join_streams(self, calibration: Calibration, checksum: str) -> None:
        """Take up users' streams that have just been resumed. `tend` then starts them together.

        It aligns once every sender has samples. If it cannot, `state.reason` says why.
        """
        self.drop()
        try:
            members = Members(self._cluster, calibration, checksum, self.interrupt)
            scheme = Counted(members, self._clock, self._losses)
        except (CalibrationError, InputError) as error:
            self._reason = str(error)
            return
        self._scheme, self._method = scheme, scheme.method
        self._flows, self._resumed = Flows(scheme), self._cluster.interruptions
        self.tend()

    def explain(self, traffic: list[Traffic]) -> list[Traffic]:
        """The nodes' stream counters, with the reason if the streams cannot be aligned."""
        if not self._reason:
            return traffic
        return [each.model_copy(update={"error": each.error or self._reason}) for each in traffic]

    def drop(self, reason: str = "") -> None:
        """Forget the offsets, because the boards have stopped counting."""
        self._scheme = self._waveform = self._monitor = self._flows = self.receivers = None
        self._reason = reason

    def transmit(self, x: Array, corrected: bool = True) -> None:
        """Return once every antenna repeats its row of (M, N) samples in step with the others."""
        self._end_receiving()
        self._waveform = self._joined().members.waveform(x, corrected)
        self._persist(lambda _: self._repeat(), resumes=False)

    def capture(self, samples: int, locate: bool = True) -> Array:
        """(M, samples) complex64, each column one instant on every antenna.

        locate: whether `capture_offset` is wanted. Finding it on one board without timestamps
            interrupts the waveform, which a capture there otherwise does not.
        """
        self._end_receiving()
        self.capture_offset = None
        y, self.capture_offset = self._persist(lambda n: self._joined().capture(samples, n, locate))
        return y

    def receive(self) -> Receivers:
        """Begin RX streams, place them in time, and leave the transmitters muted."""
        scheme = self._joined()
        members, self.receivers = scheme.members, None
        members.set_unbroken(True)

        def start(attempt: int) -> Receivers:
            members.ask(t.Call(step="prepare_receiving"))
            return Receivers(members, scheme.start_receiving(attempt), self._clock, self._used)

        self.receivers = self._persist(start, resumes=False)
        return self.receivers

    def hush(self) -> None:
        """Mute, and keep the time base for the next call where the boards can."""
        if self.receivers:
            self.drop()
            self._cluster.mute()
            return
        self._waveform = self._monitor = None
        self._reason, self.used_s = "", self._clock.now()
        self._joined().repeat(None)

    def tend(self) -> None:
        """Read the flags, check from the air when that is due, and align again if need be.

        If that fails, the array stays silent, and a later call tries again.
        """
        if self._flows and self._cluster.interruptions != self._resumed:
            self.drop()
        scheme, now_s = self._scheme, self._clock.now()
        if scheme is None or self.receivers or (self._reason and now_s < self._retry_s):
            return
        if not (self._waveform or self._flows):
            scheme.flagged()
            return
        if self._flows and not self._flows.wanted():
            self._good_s = now_s
            return
        try:
            if self._reason or not scheme.suits(None):
                self._persist(lambda _: None, broken=True)
            elif self._needs_markers(scheme, now_s):
                self._persist(lambda attempt: None if attempt else self._confirm())
            if self._flows:
                self._flows.start()
        except CalibrationError as error:
            log.warning("%s. The array is silent until it can be aligned.", error)
            self._reason, self._retry_s = str(error), self._clock.now() + RETRY_S
            if not self._flows:
                scheme.repeat(None)

    def _needs_markers(self, scheme: Scheme, now_s: float) -> bool:
        if scheme.flagged() and self._false_flags < _FALSE_FLAGS:
            self._false_flags += 1  # until a realignment shows that it was true
            return True
        if now_s - self._looked_s < self._check_s:
            return False
        monitor = self._monitor  # a stream has no period to learn
        blind = scheme.slips and (monitor is None or monitor.blind)
        if (monitor and monitor.changed()) or (
            blind and now_s - self._marked_s > MARKER_CHECKS * self._check_s
        ):
            return True
        self._looked_s = self._clock.now()
        self._good_s = self._good_s if blind else now_s
        return False

    def _persist(
        self, action: Callable[[int], Result], resumes: bool = True, broken: bool = False
    ) -> Result:
        """Do something on an aligned array, aligning first, and again whenever it fails.

        With `resumes`, each alignment is followed by the waveform that was on the air.
        """
        scheme, alignments = self._joined(), 0
        streaming = self._flows and (self._reason or scheme.suits(None))
        on_air = resumes and bool(self._waveform or streaming)
        for attempt in range(ATTEMPTS + 1):
            try:
                if broken or not scheme.suits(self._waveform):
                    if alignments == ATTEMPTS:
                        break
                    alignments += 1
                    self._align(scheme, alignments - 1, on_air)
                result = action(attempt)
            except Unaligned as error:
                log.info("aligning again: %s", error)
                self._reason, broken = str(error), True
                # Markers that the first search has missed may only have been elsewhere.
                if isinstance(error, Faint) and alignments != 1:
                    scheme.members.lengthen()
            else:
                self._reason, self.used_s = "", self._clock.now()
                return result
        raise CalibrationError(f"cannot align: {self._reason}")

    def _align(self, scheme: Scheme, attempt: int, on_air: bool) -> None:
        began_s, self.alignments = self._good_s, self.alignments + 1
        scheme.align(self._waveform, attempt)
        while scheme.offsets.error.max() > _GOOD_SAMPLES and scheme.members.lengthen():
            scheme.align(self._waveform, 0)
        self._error, self._false_flags = float(scheme.offsets.error.max()), 0
        if self._error > _USABLE_SAMPLES:
            raise Unaligned(DROWNED)
        self._good_s = self._marked_s = self._looked_s = self._clock.now()
        if on_air:
            if self._waveform:
                self._repeat()
            self._realignments += 1
            self._unaligned_s += self._clock.now() - began_s
            log.warning("the boards were out of step, and have been aligned again")

    def _repeat(self) -> None:
        self._joined().repeat(self._waveform)
        self._confirm(markers=self._joined().slips)

    def _confirm(self, markers: bool = True) -> None:
        """Learn what the boards hear of the waveform, then check its alignment with markers."""
        scheme = self._joined()
        if self._waveform:
            self._monitor = Monitor(scheme.members, self._waveform, scheme.links)
        if markers:
            scheme.confirm()
        self._good_s = self._marked_s = self._looked_s = self._clock.now()

    def _end_receiving(self) -> None:
        """The boards end their RX streams by themselves, as they are aligned or given samples."""
        self.receivers = None
        self._joined().members.set_unbroken(False)

    def _used(self) -> None:
        self.used_s = self._clock.now()

    def _joined(self) -> Scheme:
        assert self._scheme
        return self._scheme
