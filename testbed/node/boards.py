"""A node's boards, each with its own worker so that they capture in parallel."""

import socket
import time
from collections.abc import Callable, Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

import numpy as np

from testbed.base.arrays import Array, power
from testbed.base.errors import NodeError, RadioError, TestbedError
from testbed.config import Config
from testbed.dsp.align import Aligned, Aligner, Trouble, is_clipped
from testbed.node.claim import claim
from testbed.node.messages import Hearing
from testbed.radio.protocol import Radio

Result = TypeVar("Result")
OpenRadio = Callable[[int], Radio]


def describe(config: Config, node: str | None) -> dict[int, str]:
    """What a controller and a node must agree on about the node's boards."""
    return {
        b: f"{config.label(b)}, antennas {config.antennas_of(b)}" for b in config.boards_of(node)
    }


class Boards:
    """Radios open on first use, and again after a failure, so a board that returns is found.

    A board that fails is `lost`, and `each` passes over it until it is configured again.
    """

    def __init__(self, config: Config, node: str | None, open_radio: OpenRadio) -> None:
        self._config, self._open = config, open_radio
        self.indices = config.boards_of(node)
        self.board_of = {m: b for b in self.indices for m in config.antennas_of(b)}
        self.antennas = list(self.board_of)
        self.live: set[int] = set()  # boards that may be transmitting
        self.lost: dict[int, RadioError] = {}
        self.radio_s = dict.fromkeys(self.indices, 0.0)
        self.aligning_s = dict.fromkeys(self.indices, 0.0)
        self._radios: dict[int, Radio] = {}
        self._dc = {b: np.zeros((config.board[b].size, 1), np.complex64) for b in self.indices}
        self._workers = {b: ThreadPoolExecutor(1, f"board-{b}") for b in self.indices}
        self._locks: list[socket.socket] = []
        self._errands: dict[int, Future[None]] = {}

    def antennas_of(self, board: int) -> range:
        """The antennas that a board drives."""
        return self._config.antennas_of(board)

    def claim(self) -> None:
        """Keep other processes on this host off these boards."""
        try:
            for board in [] if self._config.simulated or self._locks else self.indices:
                held = claim(self._config.board[board].uri, self._config.label(board))
                self._locks += [held] if held else []
        except NodeError:
            self.disconnect(mute=False)
            raise

    def count_reducing(self, board: int, seconds: float) -> None:
        """Book processor time of a board's worker as signal processing, and not as the radio's."""
        self.aligning_s[board] += seconds
        self.radio_s[board] -= seconds

    def attempt(
        self, job: Callable[[int, Radio], Result], boards: Iterable[int]
    ) -> dict[int, Result | TestbedError]:
        """Run a job on several boards at once, and wait for all of them."""
        futures = {board: self._submit(board, job) for board in boards}
        return {board: future.result() for board, future in futures.items()}

    def each(self, job: Callable[[int, Radio], Result], boards: Iterable[int]) -> dict[int, Result]:
        """As `attempt`, on the boards that are not lost. Any error but a board's own is raised."""
        results = {}
        for board, result in self.attempt(job, [b for b in boards if b not in self.lost]).items():
            if isinstance(result, RadioError):
                self.lost[board] = result
            elif isinstance(result, TestbedError):
                raise result
            else:
                results[board] = result
        return results

    def mute(self, keep: int | None = None) -> None:
        """Mute every board that may be transmitting. `look_after` goes on with those that fail."""
        self.each(self._mute, self.live - {keep})

    def play(self, words: Callable[[int], Array], boards: set[int]) -> None:
        """Repeat `words(board)`, (channels, N, 2), on some boards, and mute the rest meanwhile."""

        def job(board: int, radio: Radio) -> None:
            radio.play(words(board)) if board in boards else self._mute(board, radio)

        self.live.update(boards - set(self.lost))
        self.each(job, list(self.live))

    def look_after(self, boards: Iterable[int] = ()) -> None:
        """Without waiting: try again to mute lost boards, and see that `boards` still answer."""

        def visit(board: int, radio: Radio) -> None:
            if board in self.lost:
                return self._mute(board, radio) if board in self.live else None
            try:
                radio.status()
            except RadioError as error:
                self.lost[board] = error
                raise

        for board in (self.live & set(self.lost)) | (set(boards) - set(self.lost)):
            if board not in self._errands or self._errands[board].done():
                self._errands[board] = self._submit(board, visit)  # type: ignore[assignment]

    def play_one(self, antenna: int, dac: Array) -> None:
        """Silence the rest, and repeat (N, 2) DAC words on one antenna."""
        board = self.board_of[antenna]
        words = np.zeros((self._config.board[board].size, *dac.shape), np.int16)
        words[antenna - self._config.antennas_of(board).start] = dac
        self.mute(keep=board)
        self.live.add(board)
        self.each(lambda _, radio: radio.play(words), [board])

    def send(self, dac: Array, cyclic: bool) -> bool:
        """(antennas, N, 2) DAC words to every board. True if a stream ran dry."""

        def job(board: int, radio: Radio) -> bool:
            first = self.antennas.index(self._config.antennas_of(board).start)
            words = dac[first : first + radio.channels]
            if cyclic:
                radio.play(words)
            return not cyclic and radio.write(words)

        self.live.update(set(self.indices) - set(self.lost))
        late = self.each(job, self.indices)
        if not late:
            raise next(iter(self.lost.values()))
        return any(late.values())

    def listen(self) -> list[Hearing]:
        """Measure each silent receiver's noise, and remember its DC.

        DC cannot be taken from a pilot's capture: a frequency offset moves tones onto it.
        """

        def job(board: int, radio: Radio) -> list[Hearing]:
            y = radio.capture(16384)
            blocks = y.reshape(len(y), 64, -1)
            means = blocks.mean(axis=2)
            dc = np.median(means.real, axis=1) + 1j * np.median(means.imag, axis=1)
            self._dc[board] = dc[:, None].astype(np.complex64)
            noise = np.median(power(blocks - dc[:, None, None]), axis=1)
            return [
                Hearing(antenna=m, trouble=_clipping(row), peak=_peak(row), power=level)
                for m, row, level in zip(self._config.antennas_of(board), y, noise, strict=True)
            ]

        return [hearing for part in self.each(job, self.indices).values() for hearing in part]

    def capture(
        self, antennas: list[int], aligner: Aligner, samples: int
    ) -> list[tuple[Hearing, Aligned]]:
        wanted = set(antennas)

        def job(board: int, radio: Radio) -> list[tuple[Hearing, Aligned]]:
            y = radio.capture(samples)
            began = time.thread_time()
            rows = zip(self._config.antennas_of(board), y, y - self._dc[board], strict=True)
            heard = [(m, raw, aligner(row)) for m, raw, row in rows if m in wanted]
            # A board's channels share one buffer, so they lose the same samples.
            slipped = any(Trouble.SLIPPED in aligned.trouble for _, _, aligned in heard)
            result = [(_hearing(m, raw, aligned, slipped), aligned) for m, raw, aligned in heard]
            spent = time.thread_time() - began
            self.aligning_s[board] += spent
            self.radio_s[board] -= spent
            return result

        parts = self.each(job, sorted({self.board_of[m] for m in wanted}))
        return [pair for part in parts.values() for pair in part]

    def disconnect(self, mute: bool = True) -> None:
        """Mute what can be reached, close every radio and let others have the boards."""
        try:
            if mute:
                self.attempt(self._mute, list(self.live))
        finally:
            self.attempt(lambda board, _: self._radios.pop(board).close(), list(self._radios))
            while self._locks:
                self._locks.pop().close()

    def close(self) -> None:
        """Disconnect, and stop the workers."""
        self.disconnect()
        for worker in self._workers.values():
            worker.shutdown()

    def _mute(self, board: int, radio: Radio) -> None:
        radio.mute()
        self.live.discard(board)

    def _submit(
        self, board: int, job: Callable[[int, Radio], Result]
    ) -> "Future[Result | TestbedError]":
        def work() -> Result | TestbedError:
            began = time.thread_time()
            try:
                if board not in self._radios:
                    self._radios[board] = self._open(board)
                return job(board, self._radios[board])
            except TestbedError as error:
                if isinstance(error, RadioError) and board in self._radios:
                    self._radios.pop(board).close()
                return error
            finally:
                self.radio_s[board] += time.thread_time() - began

        try:
            return self._workers[board].submit(work)
        except RuntimeError:  # Python is exiting and its pools are shut, but muting must happen
            done: Future[Result | TestbedError] = Future()
            done.set_result(work())
            return done


def _peak(y: Array) -> float:
    return float(np.abs(y).max())


def _clipping(y: Array) -> Trouble:
    return Trouble.CLIPPED if is_clipped(y) else Trouble.NONE


def _hearing(antenna: int, raw: Array, aligned: Aligned, slipped: bool) -> Hearing:
    trouble = aligned.trouble | _clipping(raw)
    if slipped and Trouble.UNHEARD not in trouble:
        trouble |= Trouble.SLIPPED
    return Hearing(
        antenna=antenna,
        trouble=trouble,
        peak=_peak(raw),
        power=float(power(raw)),
        offset=aligned.offset,
        delay=aligned.delay,
    )
