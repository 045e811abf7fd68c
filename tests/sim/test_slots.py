"""Many antennas in one slot, against the sum over links written out in double precision."""

from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

from testbed.sim.truth import Truth
from tests.sim.rig import RATE_HZ, N, Rig, line, noise_like, power_db, tone, words

DIPOLES = str(Path(__file__).parents[2] / "hw_configs/dipoles_4x4.s16p")
SELECTIVE = {"room_db": -45, "analogue_filters": True, "ripple_db": 1, "amplifier": "gan"}


def play_all(rig, x):
    for radio, rows in zip(rig.radios, np.split(x, len(rig.radios)), strict=True):
        if rows.any():
            radio.play(words(rows))


@pytest.mark.parametrize(
    ("boards", "sim"),
    [
        (4, SELECTIVE),
        (8, {"coupling_file": DIPOLES}),
        (20, SELECTIVE),
        (20, {"coupling_echo_db": -6, "separate_antennas": True}),
        (75, SELECTIVE),
    ],
)
def test_each_receiver_hears_the_sum_over_its_links(boards, sim):
    rig, frequency = Rig(boards, **sim), np.fft.fftfreq(N)
    x = noise_like(np.random.default_rng(0), rig.count)
    x[rig.count // 2 :] = 0
    play_all(rig, x)
    air, truth, rx = rig.air, Truth(rig.air), np.array([1, rig.count - 2, rig.count - 1])
    sent = np.fft.fft(truth.radiate(words(x) @ [1, 1j] / 32768))
    sent *= np.exp(-2j * np.pi * air.chains.tx.delay_samples[:, None] * frequency)
    links = air.coupling.response(
        rx[:, None], np.arange(rig.count), frequency * RATE_HZ, air.time_s
    )
    gains = truth.receive_gains(frequency)[rx]
    gains *= np.exp(-2j * np.pi * air.chains.rx.delay_samples[rx, None] * frequency)
    expected = np.fft.ifft(gains * (links * sent).sum(axis=1))
    error = rig.capture()[rx] - expected
    np.testing.assert_allclose(power_db(error), 10 * np.log10(2 / 12 / 2048**2), atol=0.4)


def test_a_slot_takes_as_long_with_many_boards_as_with_one():
    rig = Rig(6)
    for boards in (1, 6, 3):
        began = rig.clock.now()
        for radio in rig.radios[:boards]:
            radio.play(words(np.tile(tone(5, 0.1), (2, 1))))
        rig.capture()
        assert rig.clock.now() - began == pytest.approx(0.02)


def test_a_large_array_has_new_phase_noise_in_each_lap_and_each_capture():
    rig = Rig(10, phase_noise_deg=2, coupling_exponent=0)
    rig.play(0, tone(101))
    first, second = (rig.capture(32 * N)[[4, 18]] for _ in range(2))
    phase = np.angle(first[0] / np.tile(tone(101, line(first[0], 101)), 32), deg=True)
    assert phase.std() == pytest.approx(2 * np.sqrt(2), rel=0.06)
    assert (phase[N:] - phase[:-N]).std() == pytest.approx(4, rel=0.06)
    assert np.angle(first[1] / second[1], deg=True).std() == pytest.approx(4, rel=0.06)


def test_threads_get_what_a_loop_gets():
    def captures(mapping):
        rig = Rig(20, bench="ordinary", noise_dbfs=-60, phase_noise_deg=1, common_trigger=False)
        play_all(rig, noise_like(np.random.default_rng(0), 40, 16384) * 0.3)
        return list(mapping(lambda radio: radio.capture(16384), rig.radios))

    with ThreadPoolExecutor(8) as pool:
        np.testing.assert_array_equal(captures(pool.map), captures(map))
