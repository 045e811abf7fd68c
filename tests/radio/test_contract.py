"""Our own drivers run the public contract, with the simulator's truth as the instrument."""

import numpy as np
import pytest

from testbed.base.errors import RadioError
from testbed.driver import MUTED_DB, RadioContract
from testbed.sim.soapy import B210, BARE, BLADERF, LIME
from tests.radio.bench import KINDS, LENGTH, Bench, line, settings, tone
from tests.radio.soapy.bench import SoapyBench
from tests.sim.rig import overheard

SOAPY = {"b210": B210, "lime": LIME, "bare": BARE, "bladerf": BLADERF}


class TestOurDrivers(RadioContract):
    @pytest.fixture(autouse=True, params=["sim", *KINDS, *SOAPY])
    def bench(self, request):
        kind = request.param
        with SoapyBench(SOAPY[kind]) if kind in SOAPY else Bench(kind) as bench:
            self.config, self.open, self.air = bench.config, bench.open, bench.air
            yield bench

    def check_transmitting(self, channels):
        assert self.air.radiating() == channels
        assert np.flatnonzero(self.air.boards[0].tx_gain_db != MUTED_DB).tolist() == channels

    def test_captures_are_to_scale(self, bench):
        radio = bench.ready()
        bench.ready(1).play(tone(1, 0))
        y = radio.capture(LENGTH)
        truth = overheard(bench.air, bench.air.boards[0], LENGTH) / 2048
        assert np.abs(line(y)).min() > 5e-3
        assert np.abs(line(y)) == pytest.approx(np.abs(line(truth)), rel=0.02)

    def test_each_setting_that_draws_new_phases_starts_an_epoch_and_no_other_does(self, bench):
        radio, changes = bench.ready(), {}
        epochs, resets = [radio.status().epoch], bench.phase_resets
        gains = tuple(10.0 + channel for channel in range(bench.channels))
        status = radio.configure(settings(bench.channels, rx_gain_db=gains))
        assert (status.epoch, status.settings.rx_gain_db) == (epochs[0], gains)
        assert bench.phase_resets == resets
        for key, value in [("carrier_hz", 915e6), ("sample_rate_hz", 1e6), ("bandwidth_hz", 2e6)]:
            changes[key] = value
            epochs.append(radio.configure(settings(bench.channels, **changes)).epoch)
        assert radio.status().settings.carrier_hz == pytest.approx(915e6, abs=5)
        assert radio.status().settings.sample_rate_hz == pytest.approx(1e6, abs=2)
        assert len(set(epochs) - {""}) == 4

    @pytest.mark.parametrize("call", ["play", "write", "capture"])
    def test_a_reboot_gives_an_error_until_configured_again(self, bench, call):
        radio = bench.ready()
        epoch = radio.status().epoch
        argument = LENGTH if call == "capture" else tone(bench.channels, 0)
        bench.inject("reboot")
        for _ in range(2):
            with pytest.raises(RadioError, match=r"board 0 .* has rebooted"):
                getattr(radio, call)(argument)
        assert bench.air.radiating() == []
        assert radio.status().epoch == ""
        assert radio.configure(settings(bench.channels)).epoch not in ("", epoch)
        assert radio.capture(LENGTH).shape == (bench.channels, LENGTH)

    def test_a_lost_board_falls_silent_and_comes_back(self, bench):
        radio = bench.ready()
        before = radio.status()
        radio.play(tone(bench.channels, 0))
        bench.inject("lost_board", end_s=5)
        for call in (lambda: radio.capture(LENGTH), radio.status, radio.mute, bench.open):
            with pytest.raises(RadioError, match=r"board 0 .* does not answer"):
                call()
        assert bench.air.radiating() == []
        bench.clock.sleep(6)
        if before.abilities.keeps_phase:
            assert radio.status().epoch == before.epoch
        else:
            assert radio.configure(settings(bench.channels)).epoch not in ("", before.epoch)
        radio.play(tone(bench.channels, 0))
        assert bench.air.radiating() == [0]
        bench.inject("lost_board")
        radio.close()
