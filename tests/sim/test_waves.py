"""The returning wave in captures, against network theory and the products of a cubic."""

import numpy as np
import pytest

from testbed.base.errors import InputError
from testbed.sim.timeline import Loop, Span, Spans
from tests.sim.rig import RATE_HZ, N, Rig, level_db, noise_like, overheard, power_db, tone

OPEN = {"isolation_db": 0, "s22": 0.3, "neighbour_coupling_db": -12}


def coupling(air, count, offset_hz=0.0):
    each = np.arange(count)
    return air.coupling.response(each[:, None], each, np.array([offset_hz]), air.time_s)[..., 0]


@pytest.mark.parametrize("isolation_db", [0, 6])
def test_linear_amplifiers_load_the_links_as_a_network_of_reflections(isolation_db):
    rig, isolated = Rig(**OPEN | {"isolation_db": isolation_db}), Rig(neighbour_coupling_db=-12)
    h = coupling(rig.air, 4)
    np.testing.assert_allclose(np.abs(rig.air.waves.s22), 0.3, rtol=1e-6)
    loop = 10 ** (-isolation_db / 20) * rig.air.waves.s22[:, None] * (h - np.diag(h.diagonal()))
    expected = isolated.links() / h * (h @ np.linalg.inv(np.eye(4) - loop))
    np.testing.assert_allclose(rig.links(), expected, atol=3e-4)
    assert np.abs(expected - isolated.links()).max() > 1e-2


def test_separate_antennas_have_a_mutual_coupling_of_their_own():
    air = Rig(**OPEN, separate_antennas=True, cable_loss_db=6).air
    h = air.waves.links(4, air.faults.now, RATE_HZ, 0)[0]
    np.testing.assert_array_equal(h, h.T)
    assert np.abs(level_db(h[0, 1:3]) + 18).max() < 1.5
    assert np.abs(h - coupling(air, 4))[0, 1:].min() > 0.01


def test_a_loose_cable_lets_no_wave_in_or_out():
    rig = Rig(**OPEN)
    rig.inject("dead_tx", antenna=1)
    h = rig.air.waves.links(4, rig.air.faults.now, RATE_HZ, 0)[0]
    assert not np.r_[h[1], h[:, 1]].any()
    assert h[0, 2]


def send(board, x, kind):
    x = x[None].astype(np.complex64)
    start = 100.37 + 511 * board.index
    if kind == "stream":
        start = int(start)
        board.send(Spans(1, spans=[Span(-(2**40), np.inf, start, lambda: x, np.ones(1, bool))]))
    else:
        start = None if kind == "triggered" else start
        board.send(Loop(x, start))
    return start


def cubic(x):
    return x - 0.5 * x * np.abs(x) ** 2


@pytest.mark.parametrize(
    ("kinds", "free", "lengths"),
    [
        (("loop", "loop"), False, (N, N)),
        (("loop", "loop"), False, (N, 1500)),
        (("triggered", "triggered"), False, (N, N)),
        (("triggered", "triggered"), True, (N, N)),
        (("stream", "stream"), False, (N, N)),
        (("loop", "loop"), True, (N, N)),
        (("stream", "loop"), True, (N, N)),
        (("loop", "stream"), True, (N, N)),
    ],
)
def test_a_wave_meets_the_neighbours_samples_at_their_true_time_and_frequency(kinds, free, lengths):
    """Two boards send and a third listens. The model is solved here in continuous time."""
    triggered = kinds[0] == "triggered"
    rig = Rig(3, 1, **OPEN, common_trigger=triggered, shared_reference=not free)
    air, rng, samples = rig.air, np.random.default_rng(1), 40_000
    air.chains.amplifiers[:] = [cubic] * 3
    at_s = air.time_s + 0.0123
    picked = np.r_[0:samples:97]
    listener = air.boards[2]
    time_s = at_s + (picked - air.chains.rx.delay_samples[2]) / listener.clock.rate_hz
    x, t = np.zeros((3, len(picked)), complex), air.chains.tx.gain(np.arange(3), 40)[:, None]
    for m, board in enumerate(air.boards[:2]):
        sent = noise_like(rng, 1, lengths[m], 0.1, 0.2)[0]
        board.tx_gain_db[:] = -10
        start = send(board, sent, kinds[m])
        count = (time_s - at_s) * board.clock.rate_hz - air.chains.tx.delay_samples[m]
        count += 0 if triggered else board.clock.index(at_s) - start
        turns = np.outer(count % lengths[m], np.fft.fftfreq(lengths[m]))
        x[m] = np.exp(2j * np.pi * turns) @ np.fft.fft(sent, norm="forward")
        x[m] *= np.exp(1j * board.phase["tx"] + 2j * np.pi * board.lo_offset_hz("tx") * time_s)
    h, b = coupling(air, 3), cubic(x)
    for _ in range(20):
        a = (h - np.diag(h.diagonal())) @ (t * b) / t
        b = cubic(x + (1 + air.waves.s22[:, None]) * a) - a
    r = air.chains.receive_gain(np.array([2]), 20, 40)
    r = r / np.exp(1j * listener.phase["rx"] + 2j * np.pi * listener.lo_offset_hz("rx") * time_s)
    expected, isolated = r * (h[2] @ (t * b)), r * (h[2] @ (t * cubic(x)))
    heard = overheard(air, listener, samples, at_s)[0, picked] / 2048
    assert power_db(isolated - expected) - power_db(expected) > -30
    assert power_db(heard - expected) - power_db(expected) < -54


@pytest.mark.parametrize("kinds", [("loop", "loop"), ("loop", "stream")])
def test_untimed_captures_hold_the_same_waves_as_timed_ones(kinds):
    rig = Rig(3, 1, **OPEN, common_trigger=False, amplifier="cubic")
    air, rng = rig.air, np.random.default_rng(2)
    for board, kind in zip(air.boards, kinds, strict=False):
        board.tx_gain_db[:] = -10
        send(board, noise_like(rng, 1, rms=0.2)[0], kind)
    timed, untimed = (
        np.abs(np.fft.fft(overheard(air, air.boards[2], N, at_s)[0])) for at_s in (0.5, None)
    )
    assert power_db(timed - untimed) - power_db(timed) < -50


def test_waves_that_cannot_settle_are_an_error():
    rig = Rig(8, isolation_db=0, s22=0.5, neighbour_coupling_db=0, coupling_exponent=0)
    with pytest.raises(InputError, match="isolation_db"):
        rig.hear(0, tone(5))
