"""A node's part in the time base: it sends markers, finds them, and shifts samples.

Captures stay on the node, and only the delays found in them go to the controller.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np

from testbed.base.arrays import Array
from testbed.base.errors import NodeError
from testbed.calibration.txpath import TxPath
from testbed.config import Config
from testbed.dsp import resample
from testbed.dsp.markers import Search
from testbed.dsp.signature import Signature
from testbed.node import timed_messages as t
from testbed.node.boards import Boards
from testbed.node.messages import check_size, from_frame, to_frame
from testbed.node.shifting import read_shifted
from testbed.node.steady import SteadyRadio
from testbed.radio.protocol import MAX_SAMPLES
from testbed.radio.timed import Overrun, SamplesLost, TimedRadio

Result = TypeVar("Result")
Answer = tuple[t.Outcome, bytes]
_DONE: Answer = (t.Outcome(), b"")
_NEIGHBOURS = 8  # boards, or antennas, that a receiver searches for before it has enough
_SETTLING = 64  # samples of silence either side of a train


class Timekeeper:
    """Carries out the steps of `timed_messages` on a node's boards."""

    def __init__(self, config: Config, boards: Boards) -> None:
        self._config, self._boards = config, boards
        self._kept: dict[int, Array] = {}
        self._signatures: dict[int, Signature] = {}
        self._waves = b""  # the frame of the step before, if that was `Waves`

    def serve(self, request: t.Timed, frame: bytes, path: TxPath | None) -> Answer:
        """Carry out a step. `path` corrects the whole array; None sends samples uncorrected."""
        boards = [board for board in self._boards.indices if board in request.boards]
        step = request.step
        waves, self._waves = self._waves, frame if isinstance(step, t.Waves) else b""
        if step.step in ("start_count", "arm", "mark", "repeat"):
            self._boards.live.update(boards)
        try:
            match step:
                case t.Call():
                    return self._call(step, boards)
                case t.Arm(unbroken=True):
                    self._boards.receiving.update(boards)
                    self._each(lambda b, r: r.arm_receiving(step.frame, b == step.leader), boards)
                case t.Arm():
                    self._each(
                        lambda b, r: r.arm(step.frame, b == step.leader, step.samples), boards
                    )
                case t.Mark():
                    self._mark(step, boards, path)
                case t.Hear():
                    return self._hear(step, boards)
                case t.Cut():
                    return self._cut(step, boards)
                case t.Read():
                    return self._read(step, boards)
                case t.Repeat():
                    self._repeat(step, boards, frame, waves, path)
                case t.Look():
                    return self._look(step, boards)
        except SamplesLost as error:
            return t.Outcome(lost=str(error)), b""
        return _DONE  # also for `Waves`, and for a `Flow` on a node without a stream

    def forget(self) -> None:
        """Drop the captures and the waves that it holds."""
        self._kept, self._signatures, self._waves = {}, {}, b""

    def _call(self, step: t.Call, boards: list[int]) -> Answer:
        found = self._each(lambda _, radio: getattr(radio, step.step)(), boards)
        if step.step == "stop_sending":
            self._boards.live.difference_update(found)
        field = {"count": "counts", "triggered": "triggered", "arrival": "arrivals"}.get(step.step)
        return t.Outcome.model_validate({field: found} if field else {}), b""

    def _mark(self, step: t.Mark, boards: list[int], path: TxPath | None) -> None:
        if not path and step.peak > self._config.pilot.max_peak:
            raise NodeError(f"a marker exceeds its pilot.max_peak of {self._config.pilot.max_peak}")

        def bursts(board: int, train: t.Train) -> list[tuple[int, Array]]:
            """Each antenna's count, and its burst in an otherwise empty block of its board."""
            markers, own = train.markers, self._boards.antennas_of(board)
            blocks = []
            for place, antenna in enumerate(train.antennas):
                if antenna in own:
                    x = np.zeros((len(own), markers.slot), np.complex64)
                    x[antenna - own.start] = step.peak * markers.burst(antenna)
                    blocks.append(
                        (train.at[board] + place * train.spacing, self._boards.words(own, x, path))
                    )
            return blocks

        def play(board: int, radio: TimedRadio) -> None:
            dac = np.zeros((radio.channels, step.frame or 0, 2), np.int16)
            for at, block in bursts(board, step.trains[0]):
                dac[:, at : at + block.shape[1]] = block
            radio.play(dac)

        def send(board: int, radio: TimedRadio) -> None:
            for train in step.trains:
                for at, block in bursts(board, train):
                    radio.send(block, at)
                length = len(train.antennas) * train.spacing + 2 * _SETTLING
                if step.blank:
                    zeros = np.zeros((radio.channels, min(length, MAX_SAMPLES), 2), np.int16)
                    radio.send(zeros, train.at[board] - _SETTLING)

        self._each(play if step.frame else send, boards)

    def _hear(self, step: t.Hear, boards: list[int]) -> Answer:
        def begin(board: int, radio: SteadyRadio) -> None:
            """Markers place a stream only if any gap after them would be seen."""
            radio.start_receiving(None if step.at is None else step.at[board])
            if any(radio.count().now > train.at[board] for train in step.trains):
                raise SamplesLost(f"{self._config.label(board)} began to receive late")

        def capture(board: int, radio: SteadyRadio) -> Array:
            at = None if step.at is None else step.at[board]
            if step.stream:
                return radio.receive(at or 0, step.samples)
            if at is None:
                return radio.capture_frame(step.samples)
            return radio.record(at, step.samples)

        if step.stream == "begin":
            self._boards.receiving.update(boards)
            self._each(begin, boards)
        # Every capture is in before any is searched, so that none starts late for want of a core.
        heard = self._each(capture, boards)
        if step.keep:
            self._kept = heard
        if not step.trains:
            return _DONE
        found = [self._find(board, heard[board], step) for board in boards]
        return t.Outcome(), np.concatenate(found, axis=2).astype("<f8").tobytes()

    def _find(self, board: int, y: Array, step: t.Hear) -> Array:
        """(trains, 3, channels, antennas): what `Markers.measure` gives for each train."""
        period = y.shape[1]
        y = np.tile(y, 2) if step.cyclic else y
        search = Search(y, step.trains[0].markers)
        found = np.full((len(step.trains), 3, len(y), self._config.antennas), np.nan)
        for train, out in zip(step.trains, found, strict=True):
            markers = train.markers
            places = {antenna: k * train.spacing for k, antenna in enumerate(train.antennas)}
            located = 0
            for group in self._groups(board, train.antennas, step.apart):
                for antenna in group[:_NEIGHBOURS]:
                    if (start := search.find(markers.period(antenna))) is not None:
                        lag = start - places[antenna]
                        lag = lag % period if step.cyclic else lag
                        out[:, :, group] = markers.measure(
                            y, group, [lag + places[m] for m in group]
                        )
                        located += 1
                        break
                if located == _NEIGHBOURS:
                    break
        return found

    def _groups(self, board: int, antennas: Sequence[int], apart: bool) -> list[list[int]]:
        """Antennas whose markers arrive in step, the nearest in the configuration first."""
        groups: dict[int, list[int]] = {}
        for antenna in sorted(antennas, key=lambda m: abs(self._config.board_of(m) - board)):
            groups.setdefault(self._config.board_of(antenna) if apart else 0, []).append(antenna)
        return list(groups.values())

    def _cut(self, step: t.Cut, boards: list[int]) -> Answer:
        kept, self._kept = self._kept, {}
        if set(boards) - set(kept):
            raise NodeError("it has kept no capture")
        check_size(8 * step.samples * sum(len(kept[board]) for board in boards))
        rows = []
        for board in boards:
            starts = np.array([step.starts[m] for m in self._boards.antennas_of(board)])
            try:
                rows.append(resample.cut(kept[board], starts, step.samples))
            except IndexError:
                raise SamplesLost(f"{self._config.label(board)} began to capture late") from None
        return t.Outcome(), to_frame(np.vstack(rows))

    def _read(self, step: t.Read, boards: list[int]) -> Answer:
        def job(board: int, radio: SteadyRadio) -> Array | None:
            starts = np.array([step.starts[m] for m in self._boards.antennas_of(board)])
            try:
                return read_shifted(radio.receive, starts, step.index, step.samples)
            except Overrun:
                return None

        check_size(8 * step.samples * sum(len(self._boards.antennas_of(b)) for b in boards))
        rows = [y for y in self._each(job, boards).values() if y is not None]
        outcome, _ = self._call(t.Call(step="arrival"), boards)
        return outcome, b"".join(map(to_frame, rows)) if len(rows) == len(boards) else b""

    def _repeat(
        self, step: t.Repeat, boards: list[int], frame: bytes, waves: bytes, path: TxPath | None
    ) -> None:
        """An antenna's wave is shifted with its samples, since both pass its DAC together."""
        waveforms: dict[int, Array | None] = dict.fromkeys(boards)
        if frame:
            if waves and len(waves) != len(frame):
                raise NodeError("the waves and the samples differ in length")
            own = [self._boards.antennas_of(board) for board in boards]
            ends = np.cumsum([len(antennas) for antennas in own])
            x = from_frame(frame, ends[-1])
            e = from_frame(waves, ends[-1]) if waves else None
            for board, antennas, end in zip(boards, own, ends, strict=True):
                rows = slice(end - len(antennas), end)
                by = np.array([step.advances[m] for m in antennas])
                waveforms[board] = self._boards.words(
                    antennas,
                    resample.advance(x[rows], by),
                    path,
                    cyclic=True,
                    waves=None if e is None else resample.advance(e[rows], by),
                )

        def job(board: int, radio: TimedRadio) -> None:
            if (dac := waveforms[board]) is not None and step.laps:
                radio.play(np.tile(dac, (1, step.laps, 1)))
            else:
                radio.repeat(dac)

        self._each(job, boards)

    def _look(self, step: t.Look, boards: list[int]) -> Answer:
        def job(board: int, radio: TimedRadio) -> t.Sight:
            if step.learn or board not in self._signatures:
                self._signatures[board] = Signature(radio.capture(step.period))
            signature = self._signatures[board]
            return t.Sight(
                misfit=signature.misfit(radio.capture(step.period)), tones=signature.tones
            )

        return t.Outcome(sights=self._each(job, boards)), b""

    def _each(self, job: Callable[[int, Any], Result], boards: list[int]) -> dict[int, Result]:
        """Raises any board's failure, since the others' offsets would then mean something else."""
        results = self._boards.each(job, boards)
        if missing := [board for board in boards if board not in results]:
            raise self._boards.lost[missing[0]]
        return results
