"""Outside sources, against the geometry and the true receivers."""

from ctypes.util import find_library
from itertools import pairwise

import numpy as np
import pytest

from testbed.base.clock import ManualClock
from testbed.base.errors import InputError
from testbed.config import parse_config
from testbed.sim.handle import Simulation
from testbed.sim.iiod import Emulator
from testbed.sim.truth import Truth
from tests.sim.client import Client
from tests.sim.rig import CARRIER_HZ, QUIET, RATE_HZ, Rig, frequency_hz, overheard, power_db
from tests.tools import need

LINE = {"geometry": {"columns": 4}}
WAVELENGTH_M = 299_792_458 / CARRIER_HZ
SCATTERED = np.array([[0, 0, 0], [0.4, 0.1, 0], [0.9, -0.3, 0.2], [0.2, 0.8, -0.1]])
ON_A_LINE = np.outer(np.arange(4), [0.5, 0, 0])


def together(rig, samples=4096, at_s=None):
    """(M, samples) from one air time on, with full scale 1."""
    boards, at_s = rig.air.boards[: len(rig.radios)], at_s or rig.air.time_s + 0.01
    return np.vstack([overheard(rig.air, board, samples, at_s) for board in boards]) / 2048


def plane_wave(places, azimuth_deg, elevation_deg=0):
    a, e = np.radians([azimuth_deg, elevation_deg])
    return np.exp(2j * np.pi * places @ [np.cos(e) * np.sin(a), np.sin(e), np.cos(e) * np.cos(a)])


def at_the_antennas(rig, offset_hz):
    """A tone's amplitudes over antenna 0's, with the true receivers taken out."""
    y, cycles = together(rig), offset_hz / RATE_HZ
    r = Truth(rig.air).receive_gains([cycles])[:, 0]
    r *= np.exp(-2j * np.pi * cycles * rig.air.chains.rx.delay_samples[: len(y)])
    found = y @ np.exp(-2j * np.pi * cycles * np.arange(y.shape[1])) / r
    return found / found[0]


@pytest.mark.parametrize(
    ("geometry", "sim", "places"),
    [
        ({"columns": 4}, {}, ON_A_LINE),
        ({"columns": 4}, {"separate_antennas": True}, ON_A_LINE),
        ({"columns": 4}, {"spacing_wavelengths": 0.6}, 1.2 * ON_A_LINE),
        ({"columns": 4}, {"columns": 1}, ON_A_LINE[:, [1, 0, 2]]),
        ({"positions_m": (SCATTERED * WAVELENGTH_M).tolist()}, {}, SCATTERED),
        (None, {}, np.array([[0, 0, 0], [0.5, 0, 0], [0, 0.5, 0], [0.5, 0.5, 0]])),
    ],
)
def test_a_tone_arrives_as_a_plane_wave_through_the_true_receivers(geometry, sim, places):
    rig = Rig(sections={"geometry": geometry}, analogue_filters=True, ripple_db=1, **sim)
    source = rig.air.add_source(azimuth_deg=20, elevation_deg=-15, offset_hz=7e5, level_dbfs=-12)
    found = at_the_antennas(rig, source.frequency_hz - CARRIER_HZ)
    np.testing.assert_allclose(found, plane_wave(places, 20, -15), atol=1e-3)


def test_scattered_paths_bend_the_wavefront():
    rig = Rig(sections=LINE, source=[{"scatter_db": -10, "oscillator_ppm": 0}])
    assert 0.05 < np.abs(at_the_antennas(rig, 100e3) - 1).max() < 1.5


@pytest.mark.parametrize("kind", ["tone", "noise"])
def test_the_level_is_that_at_an_adc_and_follows_the_rx_gain(kind):
    rig = Rig(gain_spread_db=0, source=[{"kind": kind, "level_dbfs": -30}])
    np.testing.assert_allclose(power_db(together(rig, 2**16)), -30, atol=0.15)
    rig.configure(1, rx_gain_db=30)
    rig.inject("dead_rx", antenna=0)
    levels = power_db(together(rig, 2**16))
    assert levels[0] < -100
    np.testing.assert_allclose(levels[1:], [-30, -20, -20], atol=0.15)


@pytest.mark.parametrize("shared_reference", [True, False])
@pytest.mark.parametrize("keys", [{}, {"kind": "noise"}, {"kind": "noise", "bandwidth_hz": 5e3}])
def test_consecutive_windows_join(keys, shared_reference):
    rig = Rig(shared_reference=shared_reference, analogue_filters=True, iq_corner_mismatch=0.05)
    rig.air.add_source(level_dbfs=-15, **keys)
    board, edges = rig.air.boards[0], [0, 1, 700, 16000, 40000]
    parts = [
        overheard(rig.air, board, end - first, 50 + first / board.clock.rate_hz)
        for first, end in pairwise(edges)
    ]
    whole = overheard(rig.air, board, 40000, 50)
    assert power_db(whole).min() > 40
    assert np.abs(np.hstack(parts) - whole).max() < 1.5  # one code in each of I and Q


def test_noise_fills_its_band_steadily_and_is_gaussian():
    keys = {"kind": "noise", "offset_hz": -5e5, "bandwidth_hz": 4e5, "level_dbfs": -15}
    y = together(Rig(1, source=[keys]), 2**18)[0]
    spectrum = np.abs(np.fft.fft(y)) ** 2
    aside = np.abs(np.fft.fftfreq(len(y), 1 / RATE_HZ) + 5e5)
    assert spectrum[aside > 2.1e5].sum() < 1e-4 * spectrum.sum()
    assert spectrum[aside < 1e5].sum() / spectrum.sum() == pytest.approx(0.5, abs=0.02)
    assert np.mean(np.abs(y) ** 4) / np.mean(np.abs(y) ** 2) ** 2 == pytest.approx(2, abs=0.06)
    assert np.ptp(power_db(y.reshape(-1, 4096))) < 1.5
    repeats = np.abs(np.fft.ifft(spectrum))
    assert repeats[100:-100].max() < 0.05 * repeats[0]


def test_boards_at_different_rates_hear_the_same_noise():
    rig = Rig(sections=LINE, source=[{"kind": "noise", "azimuth_deg": -35, "level_dbfs": -15}])
    rig.configure(1, sample_rate_hz=RATE_HZ * 0.75)
    late = rig.air.chains.rx.delay_samples
    y = [
        overheard(rig.air, board, 40000, 1 + late[m] / board.clock.rate_hz)[0]
        for board, m in zip(rig.air.boards, (0, 2), strict=True)
    ]
    r = Truth(rig.air).receive_gains()[:, 0] * plane_wave(ON_A_LINE, -35)
    first, second = y[0][::4] / r[0], y[1][:30000:3] / r[2]
    assert power_db(first - second) < power_db(first) - 45


def test_an_untimed_capture_shows_an_arbitrary_piece():
    rig = Rig(source=[{"kind": "noise"}])
    a, b = (overheard(rig.air, rig.air.boards[0], 4096)[0] for _ in range(2))
    assert abs(np.vdot(a, b)) < 0.2 * np.linalg.norm(a) * np.linalg.norm(b)


def test_each_source_has_its_own_crystal_and_each_board_its_own_lo():
    rig, found = Rig(shared_reference=False), []
    simulation, error = Simulation(rig.air), rig.air.boards[0].clock_error
    for _ in range(2):
        true_hz = simulation.add_source(offset_hz=3e5)
        found.append(frequency_hz(together(rig)[0]))
        assert found[-1] == pytest.approx(true_hz / (1 + error) - CARRIER_HZ, abs=2)
        simulation.clear_sources()
    assert 2e3 < abs(found[0] - found[1]) < 1e4
    assert not together(rig).any()


def test_a_source_is_heard_only_while_it_is_on_and_near_the_carrier():
    rig = Rig()
    rig.clock.sleep(5)
    now = rig.air.time_s
    rig.air.add_source(start_s=999.5 / RATE_HZ, end_s=2999.5 / RATE_HZ)
    rig.air.add_source(kind="noise", carrier_hz=CARRIER_HZ + 50e6)
    assert np.flatnonzero(together(rig, at_s=now)[0]).tolist() == list(range(1000, 3000))
    rig.configure(1, carrier_hz=CARRIER_HZ + 50e6)
    assert together(rig, at_s=now + 1).any(axis=1).tolist() == [False, False, True, True]
    rig.air.boards[1].deaf[0] = True
    assert together(rig, at_s=now + 1).any(axis=1).tolist() == [False, False, False, True]


@pytest.mark.parametrize(
    ("keys", "named"),
    [({"azimuth": 3}, "azimuth"), ({"kind": "chirp"}, "kind"), ({"end_s": 0}, "end_s")],
)
def test_a_wrong_key_is_named(keys, named):
    with pytest.raises(InputError, match=named):
        Simulation(Rig().air).add_source(**keys)


def test_an_emulated_user_is_a_signal_generator_for_plain_pyadi():
    need(find_library("iio"), "libiio")
    import adi

    user = {"kind": "sim", "azimuth_deg": 20, "scatter_db": -120, "link_db": -20}
    sections = {"board": [{"kind": "sim", "channels": 2}], "user": [user], "sim": QUIET}
    with Emulator(parse_config(sections), ManualClock()) as served, Client(served.uris[0]) as array:
        array.tune(2).set("ad9361-phy", {"OUTPUT altvoltage1 powerdown": 1})
        generator = adi.Pluto(served.config.user[0].uri)
        generator.sample_rate, generator.tx_lo = round(RATE_HZ), round(CARRIER_HZ)
        generator.dds_single_tone(200_000, 0.5)
        y = array.capture(4096, 2) / Truth(served.air).rx_gains()[:, None]
        late = np.diff(served.air.chains.rx.delay_samples[:2])[0] / RATE_HZ
        wanted = plane_wave(ON_A_LINE, 20)[1] * np.exp(-2j * np.pi * late * frequency_hz(y[0]))
        assert np.vdot(y[0], y[1]) / np.vdot(y[0], y[0]) == pytest.approx(wanted, abs=5e-3)
        generator.disable_dds()
        assert not array.capture(4096, 2).any()
