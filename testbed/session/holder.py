"""The part of a session that holds the boards, hands out turns, and has the one way to mute."""

from contextlib import suppress

from testbed.base.arrays import Array
from testbed.base.clock import Clock
from testbed.base.errors import CalibrationError, InputError, StoreError, TestbedError
from testbed.base.signals import uninterrupted
from testbed.calibration import BoardRecord, Calibration
from testbed.node.cluster import Cluster
from testbed.session.active import Active
from testbed.session.timing import Interrupted, TimeBase
from testbed.session.turns import Turns
from testbed.store.state import State

# After these the boards are kept, and only muted, since some radios lose phase when closed.
_REFUSALS = InputError | CalibrationError | StoreError | Interrupted | Warning | None


class Holder:
    """The boards, the state folder, the active calibration and the time base of one array."""

    def __init__(self, cluster: Cluster, state: State, clock: Clock) -> None:
        self.config, self.cluster, self.state = cluster.config, cluster, state
        self.clock = clock
        cluster.whole = self.config.calibration.whole_array
        self.timebase = TimeBase(cluster, clock)
        self._active = Active(cluster, state)
        self._turns = Turns(self.timebase, clock, self.silence)
        self.turn = self._turns.take
        self.sending = False  # whether the waveform of a `transmit` is on the air
        self._unaligned: tuple[Array, bool] | None = None  # that waveform, if it is not in step

    @property
    def active(self) -> Calibration | None:
        """The active calibration, as of the last `connect`."""
        return self._active.calibration

    @property
    def boards(self) -> tuple[BoardRecord, ...]:
        """The boards as they were last read."""
        return self._active.boards

    @property
    def valid(self) -> bool:
        """Whether every node holds the active calibration, and nothing is known against it."""
        return self._active.valid

    @property
    def holds(self) -> bool:
        """Whether it is `valid` for the boards that answer."""
        return self._active.holds

    @property
    def trusted(self) -> bool:
        """Whether it is `valid`, and this session has also measured that over the air."""
        return self._active.valid and self._active.verified

    @property
    def closed(self) -> bool:
        """Whether `close` has been called."""
        return self._turns.closed

    @property
    def streaming(self) -> bool:
        """Whether users' streams have been resumed, and not stopped since."""
        return self._turns.streaming

    def connect(self) -> None:
        """Mute, read the boards and set them up, and activate the calibration if it holds."""
        with self.turn(silencing=True):
            self._forget()
            self._active.connect()

    def silence(self, error: BaseException | None = None) -> None:
        """Mute every transmitter and drop what is staged, because of `error` if there is one.

        If the boards may be in trouble, or the mute fails, it lets go of the nodes, which then
        mute by themselves. It never raises.
        """
        with self._turns.lock, uninterrupted():
            self._forget("" if isinstance(error, InputError | None) else str(error))
            if self.closed:
                return None
            if self.cluster.held and isinstance(error, _REFUSALS):
                with suppress(TestbedError):
                    return self.cluster.discard()
            self._active.let_go()

    def close(self) -> None:
        """Mute, and give up the boards for good. `still_transmitting` tells where that failed."""
        with uninterrupted():
            try:
                self._turns.close()
            finally:
                self.cluster.close()

    def _forget(self, reason: str = "") -> None:
        """The nodes are about to be muted, which ends the time base too."""
        self.timebase.drop(reason)
        self._unaligned, self.sending, self._turns.streaming = None, False, False
