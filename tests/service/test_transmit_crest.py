"""`transmit(x, papr_db=...)`, judged by the words that reach the DACs and by the truth."""

import warnings

import numpy as np
import pytest

import testbed
from scripts.benchmarks.crest import OCCUPANCY, evm_percent, gaussian, output_at
from testbed.sim.radio import SimRadio
from testbed.sim.truth import true_aclr_db
from tests.service.test_connect import running

X = gaussian(7, 16384)  # 10.6 dB of PAPR
PILOT = {"length": 1024, "occupancy": OCCUPANCY}


@pytest.fixture(scope="module")
def array(tmp_path_factory):
    config = {"board": [{"kind": "sim", "channels": 2}, {"kind": "sim"}], "pilot": PILOT}
    with testbed.open_array(config, tmp_path_factory.mktemp("state")) as opened:
        opened.calibrate()
        yield opened


@pytest.fixture
def played(monkeypatch):
    """The latest waveform that each simulated board was told to repeat."""
    words, play = {}, SimRadio.play

    def recorded(radio, dac):
        words[radio._board.index] = (dac[..., 0] + 1j * dac[..., 1]) / 32768
        play(radio, dac)

    monkeypatch.setattr(SimRadio, "play", recorded)
    return lambda: np.vstack([words[board] for board in sorted(words)])


def loud(array):
    """As loud as the docstring allows for 7.5 dB."""
    return np.tile(array.calibration.max_amplitude * 10 ** (-7.5 / 20) * X, (3, 1))


def check_gain(array, truth, played):
    x = loud(array)
    with pytest.warns(UserWarning, match="saturate"):
        array.transmit(x)
    clipped = truth.radiate(played())
    with warnings.catch_warnings(action="error"):
        array.transmit(x, papr_db=7.5)
    for y, before in zip(truth.radiate(played()), clipped, strict=True):
        assert true_aclr_db(y, OCCUPANCY) > true_aclr_db(before, OCCUPANCY) + 5
        assert evm_percent(y, before) < 4
    with warnings.catch_warnings(action="error"):
        array.transmit(x, aligned=True, papr_db=7.5)
    assert array.alignment.aligned
    with pytest.warns(UserWarning, match="saturate"):
        array.transmit(1.05 * x, papr_db=7.5)
    with pytest.raises(testbed.InputError, match="papr_db"):
        array.transmit(x, papr_db="low")
    assert truth.radiating() == []


def test_a_waveform_may_be_louder_by_what_its_peaks_lose(array, played):
    check_gain(array, array.simulation, played)


def test_a_client_of_a_daemon_has_the_same_option(tmp_path, played):
    with running(tmp_path, pilot=PILOT) as site:
        check_gain(site.array, site.truth, played)


def test_a_costly_target_warns_the_caller(array):
    with pytest.warns(UserWarning, match="EVM") as caught:
        array.transmit(loud(array), papr_db=4)
    assert caught[0].filename == __file__


def test_the_true_output_is_higher_at_the_same_aclr(array):
    y = testbed.reduce_crest(X, 7.5, OCCUPANCY)
    plain, reduced = (output_at(array, each.__mul__, 55) for each in (X, y))
    assert reduced - plain > 0.8
