"""A B200's late first timestamp, its slipping TX LO and its slow first opening."""

import time
from fractions import Fraction

import numpy as np
import pytest

from testbed.base.errors import RadioError
from testbed.radio.soapy.binding import RX, TX
from testbed.radio.timed import SamplesLost
from tests.radio.bench import settings
from tests.radio.soapy.bench import SLOW, arrival, marker


def los(bench):
    return [bench.air.boards[0].lo_hz[side][0] for side in ("rx", "tx")]


def test_a_record_begins_at_its_count_however_late_the_first_stamp_is(build):
    bench = build(tx_streams="separate")
    radio, dac = bench.ready(**SLOW), marker(2)
    radio.start_count()
    radio.repeat(dac)
    places = set()
    for lag, odd in [(0, 0), (13, 0), (13, 1), (48, 0), (48, 1), (256, 0)]:
        bench.device.rx_lag = lag, lag
        at = (radio.count().earliest // 2048 + 2) * 2048 - 100 - odd
        y = radio.record(at, 3000)[1]
        assert len(y) == 3000
        assert np.count_nonzero(y[:24]) > 12
        places.add(arrival(y, dac[0]) - odd)
    assert len(places) == 1
    assert places.pop() == pytest.approx(100, abs=1)


@pytest.mark.parametrize("lag", [-2, 257])
def test_a_first_stamp_that_is_early_or_far_too_late_is_refused(bench, lag):
    radio = bench.ready()
    radio.start_count()
    bench.device.rx_lag = lag, lag
    with pytest.raises(SamplesLost, match=rf"began \{lag:+} samples from the time asked for"):
        radio.record(radio.count().earliest + 10_000, 100)


def test_turning_the_tracker_off_lets_the_tx_lo_slip(bench):
    sdr = bench.naive()
    for channel in (0, 1):
        sdr.setIQBalanceMode(RX, channel, False)
    rx_hz, tx_hz = los(bench)
    assert rx_hz - tx_hz == pytest.approx(80e6 / 8388593 / 4, abs=1e-3)


def test_both_los_end_on_the_step_below_the_carrier(bench):
    radio = bench.open()
    # Far apart, so that UHD calibrates again, and at the ends of the range. At 371 MHz the slip
    # is under 1 Hz, so that UHD would ignore a second request for the carrier.
    carriers = [2410, 2410, 371, 371, 915, 5800, 6000, 70, *range(2401, 2409)]
    for index, carrier_hz in enumerate(mhz * 10**6 for mhz in carriers):
        status = radio.configure(settings(2, carrier_hz=carrier_hz, bandwidth_hz=3e6 + index))
        divider = next(2**k for k in range(1, 8) if carrier_hz * 2**k >= 6e9)
        step = Fraction(80 * 10**6, 8388593 * divider)
        rx_hz, tx_hz = los(bench)
        assert rx_hz == tx_hz == pytest.approx(float(carrier_hz // step * step), abs=1e-3)
        assert not status.deviations


def test_los_that_are_one_step_apart_are_named_and_tuned_again(bench):
    radio, tuner = bench.ready(carrier_hz=2.41e9), bench.device.tuner
    tuner.setIQBalanceMode(RX, 0, "0")
    assert radio.status().deviations == ("its TX and RX LOs differ",)
    assert not radio.configure(settings(2, carrier_hz=2.41e9)).deviations
    tune = tuner.setFrequency
    tuner.setFrequency = lambda side, c, hz, told: tune(
        side, c, float(hz) - 3 * (int(side) == TX), told
    )
    with pytest.raises(RadioError, match=r"TX and RX LOs are 2.38 Hz apart"):
        radio.configure(settings(2, carrier_hz=2.43e9))


def test_only_the_first_opening_after_a_boot_is_slow(build, monkeypatch):
    bench, waits = build(args="driver=uhd,loading_s=45"), []
    sleep = time.sleep
    monkeypatch.setattr(time, "sleep", lambda s: waits.append(s) if s > 1 else sleep(s))
    for _ in range(2):
        bench.open().close()
    assert waits == [45]
    bench.inject("reboot")
    bench.air.update()
    bench.open()
    assert waits == [45, 45]
    with pytest.raises(RadioError, match="loading_s must be from 0 to 600"):
        build(args="driver=uhd,loading_s=inf").open()
