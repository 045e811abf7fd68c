"""The judge with all antennas sending, against closed forms and against captures."""

from dataclasses import dataclass

import numpy as np
import pytest

from testbed.base.errors import InputError
from testbed.sim.probes import beams
from testbed.sim.timeline import Loop, Span, Spans
from testbed.sim.truth import Truth
from tests.sim.rig import Rig, level_db, line, power_db, tone
from tests.sim.test_truth import FLOOR_DB, Correction, delayed

OPEN = {"isolation_db": 0, "s22": 0.15, "common_trigger": False}
BETA = -0.3
PLAIN = Correction(np.ones(4))


def soft(x):
    return x + BETA * x * np.abs(x) ** 2


def inverse(v):
    u = v
    for _ in range(30):
        u = u + v - soft(u)
    return u


def softened(*shape, **sim):
    rig = Rig(*shape, **OPEN | sim)
    rig.air.chains.amplifiers[:] = [soft] * rig.count
    return rig


def waves(truth, v):
    """What adds to each drive if the amplifiers send `v`, with every reflection between them."""
    s22 = truth._air.waves.s22[:, None]
    gains, delays = truth.wave_gains(), truth.transmit_delays()
    gains = np.linalg.solve(np.eye(len(v)) - gains * (s22 / (1 + s22)).T, gains)
    return delayed(-delays)(gains @ delayed(delays)(v))


@dataclass
class DualInput(Correction):
    neighbours: object = None

    def apply(self, x, *, cyclic=False):
        v = x / self.c[:, None]
        e = waves(self.neighbours, v) if self.neighbours else 0
        return inverse(v + e) - e


@pytest.mark.parametrize(("antennas", "users", "occupancy"), [(8, 2, 0.2), (200, 4, 0.6)])
def test_beams_drive_every_antenna_as_hard_as_one_signal_does(antennas, users, occupancy):
    weights, streams = beams(np.random.default_rng(0), antennas, users, occupancy)
    x = weights @ streams
    assert np.abs(x).max() == pytest.approx(1)
    np.testing.assert_allclose(power_db(x), -9, atol=0.25)
    assert np.median(np.abs(x).max(axis=1)) > 0.95
    assert np.abs(np.fft.fft(x[0])[np.abs(np.fft.fftfreq(8192)) > occupancy / 2]).max() < 1e-9


@pytest.mark.parametrize("free", [False, True])
def test_what_linear_amplifiers_reflect_is_no_distortion(free):
    truth = Truth(Rig(**OPEN, shared_reference=not free).air)
    assert truth.judge(PLAIN).worst_nmse_db < FLOOR_DB + 3
    assert truth.judge(PLAIN, independent=True).nmse_db.min() > -40


@pytest.mark.parametrize("free", [False, True])
def test_an_independent_neighbour_distorts_as_a_cubics_products_say(free):
    """To first order the error is β (2 |x|² e + x² e*), less its linear part: 6 β² Pₓ² Pₑ."""
    truth = Truth(softened(2, 1, s22=0, shared_reference=not free, drive_db=-4).air)
    rng = np.random.default_rng(3)
    spectra = rng.standard_normal((2, 2**17)).view(complex) * (abs(np.fft.fftfreq(2**16)) < 0.1)
    x = np.fft.ifft(spectra)
    x *= 0.12 / x.std()
    found = truth.judge_samples(inverse(x) * 10 ** (4 / 20), x)
    gains = np.abs(truth.wave_gains()).sum(axis=1)
    expected = 6 * BETA**2 * 0.12**4 * gains**2 + 2 / 12 / 2048**2 / 0.19**2
    np.testing.assert_allclose(found.nmse_db, 10 * np.log10(expected), atol=0.7)


def test_the_true_waves_taken_back_leave_no_distortion_and_reciprocity_as_it_was():
    rig = softened(sections={"calibration": {"common_trigger": True}}, cable_loss_db=3)
    truth, c = Truth(rig.air), np.ones(4)
    alone = truth.judge(DualInput(c, max_amplitude=0.45))
    both = truth.judge(DualInput(c, max_amplitude=0.45, neighbours=truth))
    assert alone.worst_nmse_db > -48
    assert both.worst_nmse_db < FLOOR_DB + 1
    np.testing.assert_array_equal(both.reciprocity_error_db, alone.reciprocity_error_db)


def test_coefficients_from_the_links_are_right_among_reflecting_amplifiers():
    sim = OPEN | {"s22": 0.4, "reflection_db": -10}
    c = Rig(**sim | {"common_trigger": True}).reciprocity()
    assert Truth(Rig(**sim).air).judge(Correction(c)).worst_reciprocity_error_db < -55


def test_radiate_gives_the_waves_that_captures_show():
    rig = Rig(**OPEN | {"common_trigger": True}, amplifier="gan")
    truth, x = Truth(rig.air), tone(1, 0.6)
    sent = line(truth.radiate(np.outer([1, 0, 0, 0], x)), 1)
    each = np.arange(4)
    h = rig.air.coupling.response(each[:, None], each, np.zeros(1))[..., 0]
    r = truth.receive_gains()[:, 0] / (1 + h.diagonal() * rig.air.waves.idle_reflection(each))
    np.testing.assert_allclose(line(rig.hear(0, x), 1), r * (h @ sent), rtol=4e-3)
    assert np.abs(sent[1:]).min() > 3e-3


@pytest.mark.parametrize("streamed", [False, True])
def test_what_is_on_the_air_is_linear_only_while_the_boards_are_aligned(streamed):
    rig = softened(common_trigger=True, cable_loss_db=3)
    truth, (weights, streams) = Truth(rig.air), beams(np.random.default_rng(1), 4, 2, 0.2)
    dac = DualInput(np.ones(4), neighbours=truth).apply(0.45 * weights @ streams)

    def judged(slip):
        for board, late in zip(rig.air.boards, (0, slip), strict=True):
            x, start = dac[board.antennas].astype(np.complex64), board.now + 777 + late
            span = Span(-(2**40), np.inf, start, lambda x=x: x, np.ones(2, bool))
            board.tx_gain_db[:] = -10
            board.send(Spans(2, spans=[span]) if streamed else Loop(x, start))
        return truth.judge_air(streams)

    assert np.isnan(truth.judge_air(streams).nmse_db).all()
    assert judged(0).worst_nmse_db < FLOOR_DB + 1
    assert -52 < judged(2).worst_nmse_db < -38
    assert -52 < judged(3000).worst_nmse_db < -38


def test_crosstalk_has_a_figure_and_is_an_error_of_gain_until_it_is_undone():
    c = Rig().reciprocity()
    truth = Truth(Rig(common_trigger=False, tx_crosstalk_db=-35).air)
    partners, gains = truth.crosstalk()
    left = truth.judge(Correction(c))
    np.testing.assert_allclose(left.crosstalk_db, -35 + level_db(c / c[[1, 0, 3, 2]]), atol=0.05)
    assert left.worst_reciprocity_error_db > -40
    undone = truth.judge(Correction(c, lambda u: u - gains[:, None] * u[partners]))
    assert max(undone.worst_crosstalk_db, undone.worst_reciprocity_error_db) < -60


def test_bad_streams_are_refused():
    truth = Truth(Rig().air)
    with pytest.raises(InputError, match="users must be"):
        truth.judge(PLAIN, users=0)
    with pytest.raises(InputError, match="2000 samples"):
        truth.judge_air(np.ones(100))
    with pytest.raises(InputError, match="shape"):
        truth.judge_samples(np.ones((3, 4096)), np.ones(4096))
