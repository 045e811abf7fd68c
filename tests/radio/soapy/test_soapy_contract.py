"""The `Radio` contract on SoapySDR devices.

Its tests are run as they stand, except those that state facts of libiio's boards: a phase that
outlives the connection, `xo_correction`, LOs that power down, the AD9361's gain tables and a
queue of four blocks. Their counterparts are below.
"""

import numpy as np
import pytest

from testbed.base.errors import InputError, RadioError
from testbed.radio.protocol import MAX_SAMPLES, MUTED_DB
from testbed.sim.soapy import B210, BARE, LIME
from tests.radio import test_contract as contract
from tests.radio.bench import BIN, LENGTH, line, settings, tone


@pytest.fixture(params=[B210, LIME, BARE], ids=["b210", "lime", "bare"])
def bench(request, build):
    return build(request.param)


test_each_channel_plays_alone = contract.test_each_channel_plays_alone_at_its_own_gain
test_captures_are_fresh_and_to_scale = contract.test_captures_are_fresh_and_to_scale
test_a_reboot_gives_an_error = contract.test_a_reboot_gives_an_error_until_configured_again


def test_reading_and_closing_write_nothing(bench):
    radio = bench.open()
    status = radio.status()
    radio.close()
    assert (status.epoch, status.chips, status.origin) == ("", (0, 0), "emulated")
    assert status.serial == bench.device.serial
    assert not [call for call in bench.device.calls if call.startswith(("set", "write"))]
    assert bench.device.holder is None
    with pytest.raises(RadioError, match="closed"):
        radio.status()


def test_configure_reads_back_and_leaves_the_board_muted(bench):
    radio = bench.open()
    status = radio.configure(settings(2, carrier_hz=915e6, rx_gain_db=(10, 11)))
    assert status == radio.status()
    assert status.settings.carrier_hz == pytest.approx(915e6, abs=5)
    assert status.settings.sample_rate_hz == 4e6
    assert status.settings.rx_gain_db == (10, 11)
    assert status.settings.tx_gain_db == (MUTED_DB, MUTED_DB)
    assert (status.deviations, status.notes) == ((), ())
    assert bench.air.radiating() == []


def test_the_epoch_changes_exactly_when_the_phases_do(bench):
    radio, changes = bench.ready(), {}
    epochs, resets = [radio.status().epoch], bench.phase_resets
    assert radio.configure(settings(2, rx_gain_db=(31, 31), tx_gain_db=(-3, -4))).epoch == epochs[0]
    assert bench.phase_resets == resets
    for key, value in [("carrier_hz", 2.42e9), ("sample_rate_hz", 1e6), ("bandwidth_hz", 2e6)]:
        changes[key] = value
        epochs.append(radio.configure(settings(2, **changes)).epoch)
    radio.close()
    resets = bench.phase_resets
    again = bench.open()
    assert bench.phase_resets > resets
    assert again.status().epoch == ""
    epochs.append(again.configure(settings(2, **changes)).epoch)
    assert len(set(epochs) - {""}) == 5


@pytest.mark.parametrize("way", ["mute", "close", "power_down", "configure"])
def test_every_way_out_mutes(bench, way):
    radio = bench.ready()
    radio.play(tone(2, slice(None)))
    assert bench.air.radiating() == [0, 1]
    getattr(radio, way)(*[settings(2)] * (way == "configure"))
    assert bench.air.radiating() == []
    assert (bench.air.boards[0].tx_gain_db == MUTED_DB).all()
    assert not bench.device.transmitter.running(bench.air.boards[0].now + 1, 10**5).any()


def test_power_down_ends_the_epoch(bench):
    radio = bench.ready()
    epoch = radio.status().epoch
    radio.power_down()
    assert radio.status().epoch == ""
    with pytest.raises(RadioError, match="not been configured"):
        radio.play(tone(2, 0))
    assert radio.configure(settings(2)).epoch not in ("", epoch)


def test_a_stream_is_whole_and_paced_and_reports_running_dry(build):
    bench = build()
    radio, board = bench.ready(sample_rate_hz=1e6), bench.air.boards[0]
    dac = np.random.default_rng(0).integers(1, 2000, (2, 300_000, 2), np.int16) << 4
    first = board.now
    assert not any(
        radio.write(block)
        for block in np.split(dac, [4000, 4500, *range(20_000, 300_000, 20_000)], 1)
    )
    assert board.now - first > 150_000
    bench.clock.sleep(0.3)
    sent = bench.device.transmitter.read(first, board.now - first)[0] * 32768
    begin = np.flatnonzero(sent[0])[0]
    assert np.array_equal(sent[:, begin:][:, :300_000], dac[..., 0] + 1j * dac[..., 1])
    assert not board.unmuted.any()
    assert [radio.write(dac[:, :20_000]) for _ in range(2)] == [True, False]
    radio.play(tone(2, 1))
    bench.clock.sleep(0.2)
    assert bench.air.radiating() == [1]
    assert not radio.write(tone(2, 0))


def test_a_stream_plays_without_timestamps(build):
    bench = build(LIME)
    radio, listener = bench.ready(sample_rate_hz=1e6), bench.ready(1, sample_rate_hz=1e6)
    board = bench.air.boards[0]
    first = board.now
    for _ in range(8):
        radio.write(tone(2, 1, 32 * BIN, 32 * LENGTH))
    bench.clock.sleep(0.2)
    sent = bench.device.transmitter.read(first, board.now - first)[0]
    assert not sent[0].any()
    assert np.count_nonzero(sent[1]) > 4 * 32 * LENGTH
    radio.mute()
    assert np.abs(line(listener.capture(LENGTH))).max() < 1e-3


def test_bad_input_is_refused_before_anything_is_written(bench):
    radio = bench.open()
    for changes, complaint in [
        ({"carrier_hz": 9e9}, "carrier_hz"),
        ({"sample_rate_hz": 1e4}, "sample_rate_hz"),
        ({"tx_gain_db": (3, 3)}, "tx_gain_db"),
        ({"rx_gain_db": (77, 77)}, "rx_gain_db"),
        ({"rx_gain_db": (20,) * 5}, "for each of"),
    ]:
        with pytest.raises(InputError, match=f"board 0 .*{complaint}"):
            radio.configure(settings(2, **changes))
    good = tone(2, 0)
    for send in (radio.play, radio.write):
        for bad in (good[:, :-1], good.astype(float), np.concatenate([good, good])):
            with pytest.raises(InputError):
                send(bad)
        with pytest.raises(RadioError, match="not been configured"):
            send(good)
    for samples in (0, MAX_SAMPLES + 1):
        with pytest.raises(InputError):
            radio.capture(samples)
    assert not [call for call in bench.device.calls if call.startswith(("set", "write"))]


def test_a_lost_board_falls_silent_and_comes_back_with_a_new_epoch(bench):
    radio = bench.ready()
    epoch = radio.status().epoch
    radio.play(tone(2, 0))
    bench.inject("lost_board", end_s=5)
    for call in (lambda: radio.capture(LENGTH), radio.status, radio.mute, bench.open):
        with pytest.raises(RadioError, match=r"board 0 .* does not answer"):
            call()
    assert bench.air.radiating() == []
    bench.clock.sleep(6)
    assert radio.configure(settings(2)).epoch not in ("", epoch)
    radio.play(tone(2, 0))
    assert bench.air.radiating() == [0]
    bench.inject("lost_board")
    radio.close()
