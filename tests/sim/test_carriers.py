"""The simulated array at other carriers, with a moved antenna, and the true gain of its beams."""

from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from testbed.base.clock import ManualClock
from testbed.base.errors import InputError
from testbed.config import Fault, parse_config
from testbed.sim.handle import Simulation
from testbed.sim.iiod import Emulator
from testbed.sim.truth import Truth
from testbed.touchstone import read_touchstone
from tests.sim.rig import CARRIER_HZ, Rig, level_db, line, tone
from tests.sim.test_outside import LINE, ON_A_LINE, at_the_antennas, plane_wave

OTHER_HZ = CARRIER_HZ + 80e6
DIPOLES = Path(__file__).parents[2] / "hw_configs" / "dipoles_4x4.s16p"
APART = np.abs(np.subtract.outer(*[ON_A_LINE[:, 0]] * 2))
LINKS = APART > 0


def tune(rig, carrier_hz, **changes):
    for board in range(len(rig.radios)):
        rig.configure(board, carrier_hz=carrier_hz, **changes)


def coupling(air):
    each = np.arange(air.config.antennas)
    return air.coupling.response(each[:, None], each, np.zeros(1))[..., 0]


def weighting(factors):
    """A calibration that only multiplies each antenna's samples."""
    factors = factors / np.abs(factors).max()
    return SimpleNamespace(
        max_amplitude=0.5,
        excluded=[],
        coherent_groups=[list(range(len(factors)))],
        apply=lambda x, cyclic: factors[:, None] * x,
    )


def transmit_gains(air):
    dac = np.tile(tone(3, 0.2) + tone(211, 0.1), (air.config.antennas, 1))
    return line(Truth(air).radiate(dac), 3) / 0.2


def test_links_turn_with_their_paths_stay_reciprocal_and_come_back():
    rig = Rig(sections=LINE)
    first = coupling(rig.air)
    tune(rig, OTHER_HZ)
    ratio = coupling(rig.air) / first
    np.testing.assert_allclose(ratio, ratio.T, rtol=1e-6)
    turned = np.exp(-2j * np.pi * APART * (OTHER_HZ / CARRIER_HZ - 1))
    np.testing.assert_allclose(ratio / np.abs(ratio), turned, atol=1e-5)
    assert 0.3 < np.abs(level_db(ratio)).max() < 2.5
    tune(rig, CARRIER_HZ + 1e5)
    np.testing.assert_allclose(coupling(rig.air), first, rtol=2e-3)
    tune(rig, CARRIER_HZ)
    np.testing.assert_array_equal(coupling(rig.air), first)


def test_a_touchstone_file_is_read_at_the_tuned_carrier():
    rig, (hertz, s) = Rig(8, coupling_file=str(DIPOLES)), read_touchstone(DIPOLES, 16)
    tune(rig, hertz[-1])
    np.testing.assert_allclose(coupling(rig.air), (s[-1] + s[-1].T) / 2, atol=1e-5)


@pytest.mark.parametrize("sim", [{}, {"room_db": -30, "room_doppler_hz": 0, "isolation_db": 10}])
def test_captures_and_the_truth_agree_at_another_carrier(sim):
    rig = Rig(sections=LINE, **sim)
    tune(rig, OTHER_HZ)
    truth = Truth(rig.air)
    assert truth.judge(weighting(1 / rig.reciprocity())).worst_reciprocity_error_db < -45
    if not sim:
        wanted = truth.rx_gains()[:, None] * coupling(rig.air) * transmit_gains(rig.air)
        np.testing.assert_allclose(np.abs(rig.links() / wanted), 1, atol=0.01)


def test_a_retune_draws_new_phases_and_changes_the_chains_beneath_them():
    rig = Rig(tx_image_db=-30, board_leakage_db=-50)
    calibration, images = weighting(1 / rig.reciprocity()), rig.air.chains.tx.image
    phases = [{side: each.copy() for side, each in b.phase.items()} for b in rig.air.boards]
    leakage = rig.air.coupling.leakage
    tune(rig, OTHER_HZ)
    for board, before in zip(rig.air.boards, phases, strict=True):
        assert all((board.phase[side] != before[side]).all() for side in before)
        board.phase = before
    assert Truth(rig.air).judge(calibration).worst_reciprocity_error_db > -15
    assert np.abs(rig.air.chains.tx.image / images - 1).max() > 0.3
    assert np.abs(rig.air.coupling.leakage / leakage - 1).max() > 0.3


def test_the_truth_follows_a_new_tx_gain():
    rig = Rig()
    before = transmit_gains(rig.air)
    tune(rig, CARRIER_HZ, tx_gain_db=-16)
    np.testing.assert_allclose(level_db(transmit_gains(rig.air) / before), -6, atol=0.01)


def test_steering_scales_with_the_carrier():
    user = {"kind": "sim", "azimuth_deg": 40, "scatter_db": -120}
    rig = Rig(sections=LINE | {"user": [user]})
    tune(rig, OTHER_HZ)
    source = rig.air.add_source(azimuth_deg=40, carrier_hz=OTHER_HZ, level_dbfs=-12)
    wanted = plane_wave(ON_A_LINE * OTHER_HZ / CARRIER_HZ, 40)
    found = at_the_antennas(rig, source.frequency_hz - OTHER_HZ)
    np.testing.assert_allclose(found, wanted, atol=1e-3)
    h = Truth(rig.air).user_channels()[0, :, 0]
    np.testing.assert_allclose(h / h[0], wanted, atol=1e-3)


def test_a_moved_antenna_changes_its_links_and_its_steering_until_it_is_put_back():
    rig = Rig(sections=LINE)
    first, places = rig.links(), ON_A_LINE.copy()
    Simulation(rig.air).inject("moved_antenna", antenna=2)
    places[2] += [0.08, 0, 0.06]
    apart = np.linalg.norm(places[:, None] - places, axis=2)[LINKS]
    wanted = (APART[LINKS] / apart) ** 1.3 * np.exp(-2j * np.pi * (apart - APART[LINKS]))
    np.testing.assert_allclose((rig.links() / first)[LINKS], wanted, atol=0.01)
    rig.radios[1].mute()
    source = rig.air.add_source(azimuth_deg=30, level_dbfs=-12)
    found = at_the_antennas(rig, source.frequency_hz - CARRIER_HZ)
    np.testing.assert_allclose(found, plane_wave(places, 30), atol=1e-3)
    rig.air.clear_sources()
    Simulation(rig.air).clear_faults()
    np.testing.assert_allclose(rig.links(), first, rtol=0.01)


@pytest.mark.parametrize("carrier_hz", [CARRIER_HZ, OTHER_HZ])
def test_a_beams_gain_is_the_array_factor(carrier_hz):
    rig = Rig(sections=LINE)
    tune(rig, carrier_hz)
    truth, places = Truth(rig.air), ON_A_LINE * carrier_hz / CARRIER_HZ
    exact, weights = weighting(1 / transmit_gains(rig.air)), plane_wave(places, 25).conj()
    for azimuth_deg in (25, 10, -20):
        wanted = 10 * np.log10(abs(weights @ plane_wave(places, azimuth_deg)) ** 2 / 4)
        found = truth.beam_gain_db(exact, weights, azimuth_deg)
        assert found == pytest.approx(wanted, abs=0.1)
    assert truth.beam_gain_db(exact, [0, 3, 0, 0], 70) == pytest.approx(0, abs=0.01)
    rig.inject("dead_tx", antenna=1)
    assert truth.beam_gain_db(exact, weights, 25) == pytest.approx(10 * np.log10(3), abs=0.02)
    with pytest.raises(InputError, match="4 finite numbers"):
        truth.beam_gain_db(exact, [1, 1], 0)


def test_another_program_retunes_emulated_boards(serve):
    served, clients = serve(2, 2, columns=4, source=[{"carrier_hz": OTHER_HZ, "azimuth_deg": -35}])
    air, first = served.air, coupling(served.air)
    assert not clients[0].capture(1024, 2).any()
    for client in clients:
        lo = {f"OUTPUT altvoltage{n} frequency": round(OTHER_HZ) for n in (0, 1)}
        client.set("ad9361-phy", lo | {f"OUTPUT voltage{n} hardwaregain": -89.75 for n in (0, 1)})
    assert np.abs(coupling(air) / first - 1).max() > 0.2
    y = clients[1].capture(4096, 2) / Truth(air).rx_gains()[2:, None]
    late = np.diff(air.chains.rx.delay_samples[2:])[0] * (air.sources[0].frequency_hz - OTHER_HZ)
    wanted = plane_wave(ON_A_LINE * OTHER_HZ / CARRIER_HZ, -35)[1] * np.exp(
        -2j * np.pi * late / 4e6
    )
    assert np.vdot(y[0], y[1]) / np.vdot(y[0], y[0]) == pytest.approx(wanted, abs=5e-3)


@pytest.mark.parametrize(("kind", "boards", "plls"), [("fmcomms5", 1, 4), ("pluto", 4, 8)])
def test_a_reboot_gives_every_emulated_pll_a_new_phase(kind, boards, plls):
    entries = [{"kind": kind, "uri": f"ip:127.0.0.1:{k + 1}"} for k in range(boards)]
    with Emulator(parse_config({"board": entries}), ManualClock(), ports=[0] * boards) as served:
        air = served.air

        def phases():
            return np.concatenate([each for board in air.boards for each in board.phase.values()])

        before = phases()
        for board in range(boards):
            air.inject(Fault(kind="reboot", board=board))
        assert len(set((phases() - before).round(6)) - {0}) == plls
