"""The boards that share a time base, and the requests that reach them."""

import threading
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.sparse.csgraph import connected_components

from testbed.base.arrays import Array
from testbed.base.errors import CalibrationError, InputError, NodeError, TestbedError
from testbed.calibration import Calibration
from testbed.control.findings import named
from testbed.dsp import offsets
from testbed.dsp.markers import Markers
from testbed.dsp.offsets import Links, Offsets
from testbed.node import timed_messages as t
from testbed.node.cluster import Cluster
from testbed.node.messages import from_frame
from testbed.radio.protocol import Abilities

MAX_ANTENNAS = 256  # the markers take turns, and every receiver measures every one
_RAW_PEAK = 0.3  # of DAC full scale, without a calibration that knows the amplifiers
_PEAK = 0.7  # of the calibration's `max_amplitude`
_SWITCHING = 256  # samples between markers, for a T/R switch to settle
_LONGEST_FACTOR = 16  # times their usual length that markers may grow, which gains 12 dB
_LONGEST_TRAIN = 2**18  # samples, so that a train and its margins fit a board's buffer
_MOVED_SAMPLES = 0.1  # costs under 0.01 dB on a signal a fifth of the rate wide
_STEADY_SAMPLES = 0.003  # how well a link's delay repeats without noise
_COUNTABLE_SAMPLES = 0.1  # the standard error up to which a shift in whole samples is certain
DROWNED = "noise or another signal drowns the timing markers; weaken it, or raise tx_gain_db"
SHARE_A_REFERENCE = "feed every board from one reference clock, with the same xo_correction_hz"


class Unaligned(CalibrationError):
    """One attempt at alignment has failed, or has found that an alignment no longer holds."""


class Faint(Unaligned):
    """It has failed because the markers were too weak, so longer ones may do better."""


class Interrupted(Exception):
    """Another thread wants the array at once."""


@dataclass(frozen=True)
class Waveform:
    """(M, N) samples to repeat, and whether they go through the calibration.

    waves: (M, N) what they cause at each amplifier, if the calibration corrects that.
    """

    x: Array
    corrected: bool = True
    waves: Array | None = None

    @property
    def period(self) -> int:
        """N, the number of samples after which it repeats."""
        return int(self.x.shape[1])


class Members:
    """Every board that answers and has an antenna in use. Raises if they cannot be aligned.

    antennas: those of these boards, in order. Arrays of offsets and links run over them.
    board: each of those antennas' board.
    """

    def __init__(
        self,
        cluster: Cluster,
        calibration: Calibration | None,
        checksum: str,
        interrupt: threading.Event,
    ) -> None:
        self._interrupt, self._calibration = interrupt, calibration
        self.cluster, self.config, self.checksum = cluster, cluster.config, checksum
        config, excluded = self.config, set(calibration.excluded if calibration else ())
        self.abilities: dict[int, Abilities] = {}
        for index, status in enumerate(cluster.inspect()):
            if not excluded.issuperset(config.antennas_of(index)):
                if isinstance(status, TestbedError):
                    raise status
                self.abilities[index] = status.abilities
        self.boards = list(self.abilities)
        self.antennas = [m for index in self.boards for m in config.antennas_of(index)]
        self.board = np.array([config.board_of(m) for m in self.antennas])
        self.tx_antennas = [m for m in self.antennas if m not in excluded]
        self.rate_hz = config.rf.sample_rate_hz
        self.occupancy = calibration.occupancy if calibration else config.pilot.occupancy
        self.half_duplex = any(each.duplex != "full" for each in self.abilities.values())
        self.peak = self.raw_peak = min(_RAW_PEAK, config.pilot.max_peak)
        self._seed, self._length_factor = 0, 1
        self._unbroken = False  # whether the boards are to receive without a break
        if len(self.antennas) > MAX_ANTENNAS:
            raise InputError(f"at most {MAX_ANTENNAS} antennas align, not {len(self.antennas)}")
        if calibration:
            self.peak = min(_PEAK * calibration.max_amplitude, 1.0)
            self._check_coherent(calibration)

    @property
    def spacing(self) -> int:
        """Samples from one antenna's marker to the next one's."""
        return Markers(0, self.occupancy, self._length_factor).slot + _SWITCHING * self.half_duplex

    @property
    def train_length(self) -> int:
        """Samples that every antenna's marker in turn takes."""
        return len(self.tx_antennas) * self.spacing

    def lengthen(self) -> bool:
        """Make markers four times as long, for the next alignment. False if they cannot grow."""
        grows = self._length_factor < _LONGEST_FACTOR and 4 * self.train_length <= _LONGEST_TRAIN
        self._length_factor *= 4 if grows else 1
        return grows

    def set_unbroken(self, unbroken: bool) -> None:
        """Say whether the boards are to receive without a break. Raises if they cannot.

        Markers are then at their longest, since they are sent once and through the user's signals.
        """
        if unbroken:
            refusal = "cannot receive without a break"
            if unable := [board for board, each in self.abilities.items() if not each.receives]:
                raise CalibrationError(
                    f"{refusal}: the driver of {named(unable, 'board')} only takes captures; use "
                    "`capture`"
                )
            self._unbroken = True
            self.require_rate(refusal)
            while self.lengthen():
                pass
        elif self._unbroken:
            self._unbroken, self._length_factor = False, 1

    def ask(
        self,
        step: t.Step,
        boards: Sequence[int] | None = None,
        x: Array | None = None,
        corrected: bool = True,
    ) -> tuple[t.Outcome, list[tuple[list[int], bytes]]]:
        """The nodes' outcomes as one, and each node's antennas and frame. Raises `Unaligned`."""
        if self._interrupt.is_set():
            raise Interrupted
        through = self.checksum if corrected and self.checksum else None
        request = t.Timed(boards=list(boards or self.boards), through=through, step=step)
        answers = self.cluster.timed(request, x)
        outcomes = [outcome for _, outcome, _ in answers]
        for outcome in outcomes:
            if outcome.lost:
                raise Unaligned(f"{outcome.lost}; {self.too_fast()}")
        merged = t.Outcome(
            counts={b: count for each in outcomes for b, count in each.counts.items()},
            arrivals={b: at for each in outcomes for b, at in each.arrivals.items()},
            flows=[flow for each in outcomes for flow in each.flows],
            sights={b: sight for each in outcomes for b, sight in each.sights.items()},
        )
        return merged, [(antennas, frame) for antennas, _, frame in answers]

    def waveform(self, x: Array, corrected: bool) -> Waveform:
        """(M, N) cyclic samples, with their waves from every board and every node."""
        calibration = self._calibration
        if not (corrected and calibration and calibration.neighbours):
            return Waveform(x, corrected)
        waves = calibration.waves(x, aligned=True)
        return Waveform(x, corrected, waves if waves.any() else None)

    def repeat(self, waveform: Waveform, advances: Array, laps: int = 0) -> None:
        """Have every member antenna repeat its row, as `timed_messages.Repeat` says."""
        if waveform.waves is not None:
            self.ask(t.Waves(), x=waveform.waves)
        step = t.Repeat(advances=self.by_antenna(advances), laps=laps)
        self.ask(step, x=waveform.x, corrected=waveform.corrected)

    def train(self, at: Mapping[int, int]) -> t.Train:
        """Markers from every antenna in use, with codes that no earlier train had."""
        self._seed = (self._seed + 1) % 4
        return t.Train(
            seed=self._seed,
            occupancy=self.occupancy,
            length_factor=self._length_factor,
            antennas=self.tx_antennas,
            spacing=self.spacing,
            at=dict(at),
        )

    def hear(self, step: t.Hear) -> list[Links]:
        """For each train, the links' delays from the sender's count to the receiver's."""
        size = self.config.antennas
        found = np.full((len(step.trains), 3, size, size), np.nan)
        replies = self.ask(step)[1]
        if not step.trains:
            return []
        for antennas, frame in replies:
            if len(frame) != 8 * found[:, :, antennas].size:
                raise NodeError("a node sent delays that were not asked for")
            found[:, :, antennas] = np.frombuffer(frame, "<f8").reshape(len(found), 3, -1, size)
        found = found[:, :, self.antennas][:, :, :, self.antennas]
        duplex = np.array([self.abilities[b].duplex for b in self.board])[:, None]
        deaf = (duplex == "board") & (self.board[:, None] == self.board)
        deaf |= (duplex == "channel") & np.eye(len(self.board), dtype=bool)
        found[:, :, deaf] = np.nan
        begun = np.array([step.at[b] if step.at else 0 for b in self.board])
        places = {m: k * self.spacing for k, m in enumerate(self.tx_antennas)}
        for train, (delay, _, _) in zip(step.trains, found, strict=True):
            sent = [train.at[self.config.board_of(m)] + places.get(m, 0) for m in self.antennas]
            delay += begun[:, None] - np.array(sent)
        return [Links(*each) for each in found]

    def solve(self, links: Links, clocked: bool) -> Offsets:
        """The offsets that explain the links. Raises `Unaligned` if they leave a board open."""
        if lost := offsets.unplaced(links, self.board, clocked):
            between = np.isfinite(links.delay) & (self.board[:, None] != self.board)
            if len(self.antennas) == 2 and between.sum() == 2:
                raise Faint(
                    "two streaming antennas align only if one of them hears itself, and neither "
                    "does; raise rx_gain_db, or add a third antenna"
                )
            raise Faint(
                f"the timing markers of {named(lost, 'board')} were not heard both ways; "
                f"{SHARE_A_REFERENCE}, and check the coupling with `testbed doctor`"
            )
        return offsets.solve(links, self.board, clocked)

    def moved(self, change: Links, clocked: bool) -> bool:
        """Whether a change in the links shows that transmitters have moved against each other.

        A step counts if it is five standard errors beyond half of `_MOVED_SAMPLES` from the mean.
        """
        if offsets.unplaced(change, self.board, clocked):
            return True
        found = offsets.solve(change, self.board, clocked)
        heard = np.isfinite(change.delay).any(axis=0)
        steps = np.abs(found.tx - found.tx[heard].mean()) - 5 * found.error
        return bool(steps[heard].max() > _MOVED_SAMPLES / 2)

    def rx_shifts(self, change: Links) -> Array:
        """(antennas,) how much later each one's board hears everything, in samples.

        It is the inverse-variance weighted mean of the changes in that board's links.
        A buffer starts on a whole sample, so a fraction that noise explains is dropped.
        """
        weight = np.nan_to_num(1 / (change.variance + _STEADY_SAMPLES**2))
        together = self.board[:, None] == self.board
        total = together @ weight.sum(axis=1) + 1e-30
        shifts = together @ (weight * np.nan_to_num(change.delay)).sum(axis=1) / total
        if (error := total**-0.5).max() > _COUNTABLE_SAMPLES:
            raise Faint(DROWNED)
        return np.where(np.abs(shifts - np.rint(shifts)) < 5 * error, np.rint(shifts), shifts)

    def cut(self, starts: Array, samples: int) -> Array:
        """(M, samples) from the kept captures; zeros for antennas that are not members."""
        y = np.zeros((self.config.antennas, samples), np.complex64)
        for antennas, frame in self.ask(t.Cut(starts=self.by_antenna(starts), samples=samples))[1]:
            y[antennas] = from_frame(frame, len(antennas))
        return y

    def by_antenna(self, values: Array) -> dict[int, float]:
        """One value for each member antenna, keyed by its number in the array."""
        return dict(zip(self.antennas, values.tolist(), strict=True))

    def too_fast(self) -> str:
        """Why samples get lost, and what to do about it."""
        remedy = " or give each board a USB controller of its own"
        if not self._unbroken:
            remedy = (
                ", give each board a USB controller of its own, or wire the Plutos' trigger and "
                "set timing.trigger_board"
            )
        return (
            f"the link or this host cannot carry {self.rate_hz / 1e6:g} MS/s without a break, so "
            f"lower rf.sample_rate_hz{remedy}"
        )

    def require_rate(self, refusal: str) -> None:
        """Raise, beginning with `refusal`, if a board's link cannot stream the sample rate."""
        for board, abilities in self.abilities.items():
            if self.rate_hz > (most_hz := abilities.stream_rate_hz or np.inf):
                raise CalibrationError(
                    f"{refusal}: {self.config.label(board)} streams at most {most_hz / 1e6:g} "
                    f"MS/s; {self.too_fast()}. If it is a Pluto's clone on Ethernet, set its "
                    '`interface` to "ethernet"'
                )

    def _check_coherent(self, calibration: Calibration) -> None:
        """With separate antennas the groups say nothing of clocks, and only the markers can."""
        joined = np.zeros((len(self.config.board),) * 2, bool)
        for group in calibration.coherent_groups:
            boards = [self.config.board_of(m) for m in group]
            joined[boards[:1], boards] = True
        subarray = connected_components(joined, directed=False)[1][self.boards]
        if calibration.reciprocal and len(set(subarray)) > 1:
            apart = [
                b for b, each in zip(self.boards, subarray, strict=True) if each != subarray[0]
            ]
            raise CalibrationError(
                f"cannot align free-running clocks: the calibration found {named(apart, 'board')} "
                f"not coherent with board {self.boards[0]}; {SHARE_A_REFERENCE}"
            )
