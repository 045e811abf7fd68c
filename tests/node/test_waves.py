"""Which of a calibration's terms reach the DACs, judged by the equations written out again."""

from dataclasses import replace

import numpy as np
import pytest

from testbed.base.errors import NodeError
from testbed.calibration.neighbours import Neighbours
from testbed.node.timed_messages import Repeat, Timed, Waves
from testbed.sim.radio import SimRadio
from testbed.sim.truth import Truth
from tests.calibration.samples import IMPAIRED, calibration, noise, predistorter
from tests.node.bench import Bench, on_one_node, wait_until
from tests.node.test_stream import BLOCK, Streaming, near, signal

# Antennas 0 and 1 are on one board, and 3 shares the other with 2, which is excluded.
GAINS = np.array([[0, 0.3, 0.3, 0.2j], [-0.3j, 0, 0, 0.25], [0, 0.3, 0, 0.3], [0.2, 0.3j, 0.3, 0]])
OWN_BOARD = np.kron(np.eye(2), np.ones((2, 2)))
CROSSTALK = np.array([0.02, 0.03j, 0.02, -0.02])
IMAGE = np.outer([0.01, 0.02j, 0.01, -0.01], [1, 0, -1])


def coupled(**fields):
    others = np.array([np.delete(np.arange(4), m) for m in range(4)])
    gains, figures = np.take_along_axis(GAINS, others, axis=1), np.zeros((3, 4))
    return calibration(
        predistorters=tuple(predistorter(np.random.default_rng(m)) for m in range(4)),
        neighbours=Neighbours(others, gains, 0 * gains, np.zeros(4), np.ones(4), figures, figures),
        tx_crosstalk=CROSSTALK,
        partners=np.array([1, 0, 3, 2]),
        tx_image_filter=IMAGE,
        **fields,
    )


def wanted(made, x, gains, advances=(0, 0, 0, 0)):
    """DAC samples for cyclic x, with each antenna's signal and wave advanced together."""
    v, f = made.weights[:, None] * x, np.fft.fftfreq(x.shape[1])
    v, e = np.fft.ifft(np.fft.fft([v, gains @ v]) * np.exp(2j * np.pi * np.outer(advances, f)))
    u = np.array([lut(row) for lut, row in zip(made.predistorters, v + e, strict=True)]) - e
    u[:2] = np.linalg.solve([[1, CROSSTALK[0]], [CROSSTALK[1], 1]], u[:2])
    u -= IMAGE[:, :1] * (np.roll(u, -1, axis=1) - np.roll(u, 1, axis=1)).conj()
    u -= made.tx_carrier[:, None]
    alpha = made.tx_image[:, None]
    return (u - alpha * u.conj()) / (1 - np.abs(alpha) ** 2) * (made.weights != 0)[:, None]


class Playing(Bench):
    """Records the waveform that each of two simulated boards was last given."""

    def __init__(self, made, **sections):
        self._played = played = {}

        class Recorded(SimRadio):
            def play(self, dac):
                super().play(dac)
                played[self._board.index] = dac @ [1, 1j]

        super().__init__(on_one_node(**sections), Recorded)
        self.control = self.cluster()
        self.name = self.control.stage(made)
        self.control.activate(self.name)

    @property
    def words(self):
        return np.vstack([self._played[0], self._played[1]])

    def step(self, step, x):
        self.control.timed(Timed(boards=[0, 1], through=self.name, step=step), x)

    def repeat(self, x, waves, advances=(0, 0, 0, 0)):
        self.step(Waves(), waves)
        self.step(Repeat(advances=dict(enumerate(advances)), laps=1), x)


def two_blocks(made, x):
    """The first words of a queued stream."""
    with Streaming(made) as bench:
        bench.sender().send(x, sizes=[x.shape[1]])
        wait_until(lambda: bench.traffic.samples >= 2 * BLOCK)
        return np.vstack([np.hstack(blocks[:2]) for blocks in bench.blocks])


def test_without_a_time_base_a_waveform_gets_only_its_own_boards_terms():
    made, x = coupled(**IMPAIRED), signal(1024)
    with Playing(made) as bench:
        bench.control.transmit(bench.name, x)
        assert near(bench.words, wanted(made, x, GAINS * OWN_BOARD)).all()
        for wrong in (GAINS, 0 * GAINS):
            assert near(bench.words, wanted(made, x, wrong)).mean() < 0.1


def test_without_a_time_base_a_stream_gets_only_its_own_boards_terms():
    made, x = coupled(**IMPAIRED), signal(3 * BLOCK)
    assert near(two_blocks(made, x), wanted(made, x, GAINS * OWN_BOARD)[:, : 2 * BLOCK])[1:].all()


def test_an_aligned_waveform_and_its_waves_are_shifted_together():
    made, x, advances = coupled(**IMPAIRED), signal(1024), (0.3, -0.4, 700, 700.25)
    with Playing(made) as bench:
        bench.repeat(x, made.waves(x), advances)
        assert near(bench.words, wanted(made, x, GAINS, advances)).all()


def test_waves_serve_one_waveform_of_their_own_length():
    made, x = coupled(), signal(1024)
    with Playing(made) as bench:
        bench.repeat(x, made.waves(x))
        bench.step(Repeat(advances=dict.fromkeys(range(4), 0), laps=1), x)
        assert near(bench.words, wanted(made, x, GAINS * OWN_BOARD)).all()
        with pytest.raises(NodeError, match="differ in length"):
            bench.repeat(x, x[:, :512])
        assert Truth(bench.air).unmuted() == []


@pytest.mark.parametrize("aligned", [False, True])
def test_neighbours_do_not_open_a_silent_antennas_attenuator(aligned):
    made, x = coupled(**IMPAIRED), signal(1024) * np.c_[[1, 0, 1, 1]]
    with Playing(made) as bench:
        bench.repeat(x, made.waves(x)) if aligned else bench.control.transmit(bench.name, x)
        assert Truth(bench.air).unmuted() == [0, 3]
        bench.control.mute()
        assert Truth(bench.air).unmuted() == []


def test_nor_do_they_in_a_stream_unless_it_is_open_to_cancel_its_carrier():
    made, x = coupled(tx_carrier=np.array([0, 0, 0, 0.01])), signal(3 * BLOCK)
    x[[1, 3]] = 0
    assert two_blocks(made, x).any(axis=1).tolist() == [True, False, False, True]


def test_no_wave_takes_a_dac_beyond_the_nodes_own_peak():
    made, x = replace(coupled(), tx_image_filter=None), 10 * signal(1024)
    with Playing(made, pilot={"length": 1024, "max_peak": 0.3}) as bench:
        bench.repeat(x, 5 * noise(np.random.default_rng(1), 4, 1024))
        assert 0.29 < np.abs(bench.words).max() / 32768 < 0.3001
        bench.control.transmit(bench.name, x)
        assert 0.29 < np.abs(bench.words).max() / 32768 < 0.3001
