"""What AD9361 boards and the simulator promise beyond the contract of every `Radio`."""

import pytest

from testbed.base.errors import InputError
from tests.radio.bench import KINDS, settings, tone


@pytest.fixture(params=["sim", *KINDS])
def bench(request, build):
    return build(request.param)


def test_opening_reading_and_closing_change_nothing(bench):
    resets = bench.phase_resets
    radio = bench.open()
    status = radio.status()
    radio.close()
    assert radio.channels == bench.channels
    assert status.chips == tuple(c // 2 for c in range(bench.channels))
    assert status.epoch == ""
    assert "its TX and RX LOs differ" in status.deviations
    assert status.temperature_c == pytest.approx(40)
    assert bench.open().status() == status
    assert bench.phase_resets == resets


def test_phase_and_epoch_survive_reconnecting_and_gain_changes(bench):
    first = bench.ready()
    epoch, resets = first.status().epoch, bench.phase_resets
    first.close()
    assert epoch
    assert bench.open().status().epoch == epoch
    assert bench.ready(rx_gain_db=(31,) * bench.channels).status().epoch == epoch
    assert bench.phase_resets == resets


def test_the_reference_trim_is_set_and_starts_an_epoch(bench):
    radio = bench.ready()
    epoch = radio.status().epoch
    status = radio.configure(settings(bench.channels, xo_correction_hz=40_000_100))
    assert (status.settings.xo_correction_hz, status.settings.bandwidth_hz) == (40_000_100, 4e6)
    assert status.epoch not in ("", epoch)


@pytest.mark.parametrize("way", ["mute", "close", "power_down"])
def test_only_power_down_stops_the_los(bench, way):
    getattr(bench.ready(), way)()
    running = way != "power_down"
    assert {bool(on) for los in bench.air.boards[0].lo_on.values() for on in los} == {running}
    assert bench.open().status().deviations == (() if running else ("an LO is powered down",))


def test_a_setting_out_of_range_is_named_before_anything_is_written(bench):
    radio, resets = bench.open(), bench.phase_resets
    for key, value in [("sample_rate_hz", 1e5), ("rx_gain_db", (73,) * bench.channels)]:
        with pytest.raises(InputError, match=f"board 0 .*{key}"):
            radio.configure(settings(bench.channels, **{key: value}))
    assert bench.phase_resets == resets


def test_a_stream_is_paced_and_reports_running_dry(bench):
    radio, last = bench.ready(), bench.channels - 1
    began = bench.clock.now()
    assert not any(radio.write(tone(bench.channels, 0, length=4000)) for _ in range(14))
    assert 9.9e-3 < bench.clock.now() - began < 14.1e-3
    assert bench.air.radiating() == [0]
    assert not any(radio.write(tone(bench.channels, last, length=n)) for n in (9000, *[500] * 5))
    assert bench.air.radiating() == [last]
    assert bench.air.boards[0].tx_gain_db[last] == -10
    bench.clock.sleep(1)
    assert [radio.write(tone(bench.channels, 0)) for _ in range(2)] == [True, False]
    radio.play(tone(bench.channels, last))
    bench.clock.sleep(1)
    assert bench.air.radiating() == [last]
    assert not radio.write(tone(bench.channels, 0))
    radio.mute()
    assert bench.air.radiating() == []


def test_rx_gain_is_judged_in_the_band_being_tuned_to(bench):
    radio = bench.ready(carrier_hz=900e6, rx_gain_db=(73,) * bench.channels)
    assert radio.status().ranges.rx_gain_db == (-1, 73)
    status = radio.configure(settings(bench.channels, rx_gain_db=(-3,) * bench.channels))
    assert status.settings.rx_gain_db[0] == -3


@pytest.mark.parametrize("carrier_hz", [2.4e9, 2.45e9])
def test_both_los_are_equal_at_the_carriers_that_a_board_boots_with(bench, carrier_hz):
    bench.ready(carrier_hz=carrier_hz)
    board = bench.air.boards[0]
    assert len({*board.lo_offset_hz("tx"), *board.lo_offset_hz("rx")}) == 1
