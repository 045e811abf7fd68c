"""The configuration file, section by section. `docs/reference/configuration.md` lists each key."""

from itertools import accumulate, pairwise
from typing import Any, Literal, Self

from pydantic import Field, field_validator, model_validator

from testbed.base.numbers import beside
from testbed.config.addresses import address_host, is_loopback
from testbed.config.boards import MAX_ANTENNAS, Board, RxGains, TxGains
from testbed.config.fields import Decibels, File, Hertz, Seconds, Section
from testbed.config.procedure import Limits, Pilot, Procedure
from testbed.config.publish import Publish
from testbed.config.simulator import Simulator
from testbed.config.users import Geometry, User, check_users


class Rf(Section):
    """`[rf]`: the carrier, rate and bandwidth of every board, and their default gains."""

    carrier_hz: Hertz = Field(2.41e9, gt=0)
    sample_rate_hz: Hertz = Field(4e6, gt=0)
    bandwidth_hz: Hertz | None = Field(None, gt=0)
    tx_gain_db: TxGains = (-10.0,)
    rx_gain_db: RxGains = (20.0,)

    def check_fits_ad9361(self) -> None:
        """Raise ValueError for a setting that no AD9361 has."""
        for key, unit, limits, words in (
            ("carrier_hz", "Hz", (70e6, 6e9), "range of 70 MHz to 6 GHz"),
            ("sample_rate_hz", "S/s", (521e3, 61.44e6), "521 kS/s to 61.44 MS/s"),
            ("bandwidth_hz", "Hz", (0.2e6, 40e6), "200 kHz to 40 MHz"),
        ):
            value = getattr(self, key)
            if value is not None and not limits[0] <= value <= limits[1]:
                shown = beside(value, *limits)
                raise ValueError(f"rf.{key}: {shown} {unit} is outside the AD9361's {words}")

    @property
    def filter_hz(self) -> float:
        """The analogue filters' width. It must pass the distortion as well as the signal."""
        return self.bandwidth_hz or min(self.sample_rate_hz, 40e6)

    def filter_within(self, narrowest_hz: float, widest_hz: float) -> float:
        """`filter_hz` for a board with this range. A configured `bandwidth_hz` is not changed."""
        return self.bandwidth_hz or min(max(self.filter_hz, narrowest_hz), widest_hz)


class Node(Section):
    """A `[[node]]`: a host that runs `testbed node` beside some of the boards."""

    name: str = Field(pattern=r"^[\w.-]{1,64}$")
    address: str
    public_key: File | None = None

    @field_validator("address")
    @classmethod
    def _tcp(cls, address: str) -> str:
        address_host(address.strip())
        return address.strip()


class Network(Section):
    """`[network]`: the controller's key, and how long it, nodes and boards are waited for."""

    secret_key: File | None = None
    timeout_s: Seconds = Field(20.0, ge=0.2, le=3600)
    lease_s: Seconds = Field(3.0, ge=0.3, le=60)
    board_timeout_s: Seconds = Field(2.0, ge=0.05, le=600)
    retry_s: Seconds = Field(6.0, ge=0, le=60)
    open_timeout_s: Seconds = Field(90.0, ge=0, le=3600)


class Stream(Section):
    """A `[[stream]]`: the ZMQ PUSH socket from which a node takes users' samples."""

    address: str
    node: str | None = None
    block: int = Field(65536, ge=256, le=2**20, multiple_of=2)
    # The channel in which peaks above `max_amplitude` are cancelled. None: they saturate.
    crest_occupancy: float | None = Field(None, ge=0.01, le=0.8)

    @field_validator("address")
    @classmethod
    def _local(cls, address: str) -> str:
        if not is_loopback(address_host(address.strip())):
            raise ValueError(
                "GNU Radio's ZMQ blocks cannot authenticate, so a stream stays on loopback; "
                "run the flowgraph beside the node or tunnel to it"
            )
        return address.strip()


class Timing(Section):
    """`[timing]`: without a trigger, aligned boards stream without a break or use timestamps."""

    # The Pluto whose pin L10P is wired to pin L12N of every other. None: there is no such wire.
    trigger_board: int | None = Field(None, ge=0)
    align_streams: bool = False  # whether the daemon aligns users' ZMQ streams across boards
    check_s: Seconds = Field(2.0, ge=0.1, le=3600)  # between checks from the air
    settling_samples: int = Field(1024, ge=0, le=2**16)  # left out at the start of each capture

    def check_fits(self, boards: int) -> None:
        """Raise `ValueError` unless the section suits an array of this many boards."""
        if self.trigger_board is not None and self.trigger_board >= boards:
            raise ValueError(f"timing.trigger_board must be 0 to {boards - 1}")
        if self.trigger_board is not None and self.align_streams:
            raise ValueError(
                "the trigger aligns repeated waveforms and captures, not streams; "
                "remove timing.trigger_board or timing.align_streams"
            )


class Daemon(Section):
    """`[daemon]`: how often it checks, what makes it recalibrate, and its limits on clients."""

    interval_s: Seconds = Field(60.0, gt=0, le=7 * 86400)
    update_above_db: Decibels = Field(-45.0, lt=0)
    linearity_loss_db: Decibels = Field(6.0, gt=0)
    temperature_change_c: float = Field(10.0, gt=0)
    max_age_s: Seconds = Field(86400.0, gt=0)
    max_backoff_s: Seconds = Field(900.0, gt=0)
    stall_s: Seconds | None = Field(None, ge=2)
    client_hold_s: Seconds = Field(600.0, gt=0, le=7 * 86400)
    client_timeout_s: Seconds = Field(5.0, ge=1, le=3600)


class Retention(Section):
    """`[retention]`: how many runs and calibrations the state folder keeps."""

    runs: int = Field(2000, ge=10)
    calibrations: int = Field(100, ge=2)


class _Layout:
    """Which antennas each board has, and which board each antenna."""

    def __init__(self, boards: tuple[Board, ...]) -> None:
        self.boards = boards
        edges = accumulate((board.size for board in boards), initial=0)
        self.antennas = [range(first, end) for first, end in pairwise(edges)]
        self.owner = [index for index, board in enumerate(boards) for _ in range(board.size)]


class Config(Section):
    """A whole configuration. Antennas are numbered from 0, board by board, in the file's order."""

    version: Literal[1] = 1
    rf: Rf = Rf()
    board: tuple[Board, ...] = Field(min_length=1)
    user: tuple[User, ...] = ()
    geometry: Geometry | None = None
    node: tuple[Node, ...] = ()
    stream: tuple[Stream, ...] = ()
    publish: Publish | None = None
    network: Network = Network()
    calibration: Procedure = Procedure()
    pilot: Pilot = Pilot()
    limits: Limits = Limits()
    timing: Timing = Timing()
    daemon: Daemon = Daemon()
    retention: Retention = Retention()
    sim: Simulator = Simulator()

    @property
    def _layout(self) -> _Layout:
        # `model_copy` carries this along, so it counts only for the boards that it was made from.
        layout = self.__dict__.get("_known_layout")
        if layout is None or layout.boards is not self.board:
            layout = self.__dict__["_known_layout"] = _Layout(self.board)
        return layout

    @property
    def antennas(self) -> int:
        """How many antennas the array has, M."""
        return len(self._layout.owner)

    @property
    def simulated(self) -> bool:
        """Whether the boards are simulated. Emulated boards count as real ones."""
        return self.board[0].kind == "sim"

    @property
    def antennas_by_board(self) -> list[list[int]]:
        """The antennas of each board, whose samples leave together even without a time base."""
        return [list(self.antennas_of(board)) for board in range(len(self.board))]

    def antennas_of(self, board: int) -> range:
        """The antennas on a board, in the order of its channels."""
        return self._layout.antennas[board]

    def board_of(self, antenna: int) -> int:
        """The board that drives an antenna."""
        return self._layout.owner[antenna]

    def boards_of(self, node: str | None) -> list[int]:
        """The boards beside a node; None is the node that the controller starts itself."""
        return [index for index, board in enumerate(self.board) if board.node == node]

    def tx_gains(self, board: int) -> tuple[float, ...]:
        """The TX gain of each of a board's channels, in dB."""
        return self._gains(board, "tx_gain_db")

    def rx_gains(self, board: int) -> tuple[float | None, ...]:
        """The RX gain of each of a board's channels, in dB; None where it is "auto"."""
        return self._gains(board, "rx_gain_db")

    def label(self, board: int) -> str:
        """What messages call a board: its number, its name if it has one, and where it is."""
        entry = self.board[board]
        where = f"{entry.kind} at {entry.place}" if entry.uri else entry.kind
        who = f"board {board}"
        if isinstance(entry, User):
            who = f"user {sum(isinstance(other, User) for other in self.board[:board])}"
        return f"{who} ({', '.join(filter(None, (entry.name, where)))})"

    def with_users(self) -> Self:
        """Every radio as a board: user k is board `len(self.board) + k`, after the array's."""
        extra = sum(user.size for user in self.user)
        listed = {key: getattr(self.rf, key) for key in ("tx_gain_db", "rx_gain_db")}
        gains = {key: each + each[-1:] * extra for key, each in listed.items() if len(each) > 1}
        rf = self.rf.model_copy(update=gains)
        return self.model_copy(update={"board": self.board + self.user, "user": (), "rf": rf})

    def rounded_gains(self) -> list[str]:
        """A remark for each kind of gain that lies between the AD9361's steps."""
        chips = [b for b, entry in enumerate(self.board) if entry.has_ad9361_limits]
        remarks = []
        for key, step_db in (("tx_gain_db", 0.25), ("rx_gain_db", 1.0)):
            asked = {gain for b in chips for gain in self._gains(b, key) if gain is not None}
            used = {gain: round(gain / step_db) * step_db for gain in sorted(asked)}
            changes = [f"{beside(a, u)} is used as {u:g}" for a, u in used.items() if a != u]
            if changes:
                listed = ", ".join(changes[:4]) + (", and so on" if changes[4:] else "")
                remarks.append(f"{key} has steps of {step_db:g} dB on the AD9361, so {listed}")
        return remarks

    def _gains(self, board: int, key: str) -> tuple[Any, ...]:
        own, shared = getattr(self.board[board], key), getattr(self.rf, key)
        gains = own or (
            shared if len(shared) == 1 else [shared[m] for m in self.antennas_of(board)]
        )
        return tuple(gains) * (self.board[board].size // len(gains))

    @model_validator(mode="after")
    def _array_is_whole(self) -> Self:
        if self.antennas == 1:
            raise ValueError(
                "the boards have 1 antenna, and an array needs 2 or more. To linearise "
                "one amplifier, capture its output through a loopback cable and an attenuator, "
                "and give what was sent and received to `testbed fit`"
            )
        if self.antennas > MAX_ANTENNAS:
            raise ValueError(
                f"the boards have {self.antennas} antenna(s); an array needs 2 to {MAX_ANTENNAS}"
            )
        for key in ("tx_gain_db", "rx_gain_db"):
            if (count := len(getattr(self.rf, key))) not in (1, self.antennas):
                raise ValueError(f"rf.{key} has {count} values for {self.antennas} antennas")
        if self.calibration.reference >= self.antennas:
            raise ValueError(f"calibration.reference must be 0 to {self.antennas - 1}")
        if any((board.kind == "sim") != self.simulated for board in self.board):
            raise ValueError("simulated and real boards share no air; use `testbed emulate`")
        for fault in self.sim.fault:
            fault.check_fits(self.antennas, len(self.board))
        check_users(self.user, self.board, self.geometry)
        self.timing.check_fits(len(self.board))
        if self.publish and self.stream:
            raise ValueError(
                "the array is muted while it receives without a break, so [publish] and "
                "[[stream]] cannot work together; keep one of them in this file"
            )
        return self

    @model_validator(mode="after")
    def _boards_can_be_set(self) -> Self:
        if any(board.has_ad9361_limits for board in self.board + self.user):
            self.rf.check_fits_ad9361()
        for index, board in enumerate(self.board):
            board.check_rx_gains(self.rx_gains(index))
        return self

    @model_validator(mode="after")
    def _nodes_are_known(self) -> Self:
        names = [node.name for node in self.node]
        if len(set(names)) < len(names) or len({n.address for n in self.node}) < len(names):
            raise ValueError("two [[node]] entries have the same name or address")
        places = [(board.node, board.uri) for board in self.board if board.kind != "sim"]
        seen: dict[tuple[str | None, str], int] = {}
        for index, place in enumerate(places):
            if seen.setdefault(place, index) != index:
                raise ValueError(f"boards {seen[place]} and {index} are both {place[1]}")
        used = {board.node for board in self.board}
        if unknown := used - {None, *names}:
            raise ValueError(f"a board names the node {unknown.pop()!r}, which has no [[node]]")
        if self.simulated and len(used) > 1:
            raise ValueError("simulated boards must share one node; use `testbed emulate`")
        streamed = [stream.node for stream in self.stream]
        if not set(streamed) <= used or len(set(streamed)) < len(streamed):
            raise ValueError("each [[stream]] must name a different `node` that has boards")
        return self
