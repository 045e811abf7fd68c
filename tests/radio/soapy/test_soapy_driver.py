"""What the SoapySDR driver does about a device's traps, and its timed calls."""

import os
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from dataclasses import replace
from functools import partial

import numpy as np
import pytest

from testbed.base.errors import InputError, RadioError
from testbed.config import parse_config
from testbed.node.boards import Boards
from testbed.radio.opening import open_radio
from testbed.radio.soapy import SoapyRadio, binding
from testbed.radio.timed import SamplesLost
from testbed.sim.soapy import B210, BARE, LIME
from tests.radio.bench import LENGTH, line, settings, tone
from tests.radio.soapy.bench import ENTRY, SLOW, arrival, library, marker, purity


def together(job, *radios):
    with ThreadPoolExecutor() as pool:
        return list(pool.map(job, radios))


@pytest.mark.parametrize(
    ("model", "keys", "duplex", "count"),
    [
        (B210, {}, "board", "timestamps"),
        (B210, {"tx_streams": "separate"}, "channel", "timestamps"),
        (replace(B210, wired=("RX2",)), {"rx_antenna": "rx2"}, "full", "timestamps"),
        (LIME, {"rx_antenna": "LNAH"}, "full", "stream"),
        (BARE, {}, "full", "stream"),
    ],
)
def test_abilities_say_truly_who_receives_a_channel_that_plays(build, model, keys, duplex, count):
    radio = build(model, **keys).ready()
    abilities = radio.status().abilities
    assert (abilities.duplex, abilities.count, abilities.pps) == (duplex, count, False)
    radio.play(tone(2, 0))
    assert (abs(line(radio.capture(LENGTH))[1]) > 5e-3) == (duplex != "board")


def test_the_only_board_of_an_array_gets_a_stream_for_each_channel(bench):
    config = bench.config.model_copy(update={"board": bench.config.board[:1]})
    with closing(open_radio(config, 0)) as radio:
        radio.configure(settings(2))
        for channel in (0, 1):
            radio.play(tone(2, channel))
            levels = np.abs(line(radio.capture(LENGTH)))
            assert levels[channel] < 1e-3 < 5e-3 < levels[1 - channel]
        radio.play(tone(2, slice(None)))
        assert bench.air.radiating() == [0, 1]


def test_gains_are_mapped_to_the_devices_own(build):
    for model, wanted in [(B210, 79.5), (LIME, 53.75)]:
        bench = build(model)
        bench.ready(tx_gain_db=(-10.25, -10.25)).play(tone(2, 1))
        gains = [bench.device.tuner.getGain(binding.TX, channel) for channel in (0, 1)]
        assert gains == [model.tx_gain_db[0], wanted]


def test_trackers_and_digital_mixers_are_off_though_the_device_hides_them(bench):
    radio, tuner = bench.open(), bench.device.tuner
    assert "its DC or quadrature tracking is on" in radio.status().deviations
    radio.configure(settings(2))
    assert not any(
        get(1, c) for get in (tuner.getIQBalanceMode, tuner.getDCOffsetMode) for c in (0, 1)
    )
    assert not tuner.mixer_hz.any()


def test_an_automatic_master_clock_may_change_while_the_streams_open(build):
    radio = build(args="driver=uhd").open()
    for rate_hz in (4e6, 30.72e6):
        status = radio.configure(settings(2, sample_rate_hz=rate_hz))
        assert status.settings.sample_rate_hz == rate_hz


@pytest.mark.parametrize(
    ("model", "keys", "changes", "error", "words"),
    [
        (B210, {}, {"sample_rate_hz": 3e6}, InputError, "became 3200000.*master_clock_rate"),
        (B210, {"args": "driver=x,master_clock_rate=32e6"}, {}, RadioError, "maximum possible"),
        (B210, {"rx_antenna": "RX1"}, {}, InputError, "no rx_antenna 'RX1'; it has 'TX/RX', 'RX2'"),
        (B210, {"clock_source": "extern"}, {}, InputError, "no clock_source 'extern'; it has"),
        (B210, {"clock_source": "gpsdo"}, {}, RadioError, "absent source"),
        (LIME, {"clock_source": "external"}, {}, RadioError, "did not take clock_source"),
        (replace(B210, without={"setAntenna"}), {}, {}, RadioError, "did not take RX port"),
        (replace(B210, without={"setGain"}), {}, {}, RadioError, "did not take RX gain"),
        (replace(B210, without={"setFrequency"}), {}, {}, RadioError, "did not take RX LO"),
    ],
)
def test_a_setting_that_does_not_take_is_named(build, model, keys, changes, error, words):
    bench = build(model, **keys)
    with pytest.raises(error, match=f"board 0 .*{words}"):
        bench.ready(**changes)


def test_the_wrong_device_is_refused(bench):
    entry = bench.config.board[1]
    for changes, words in [
        ({"channels": 2}, "has 1 channel"),
        ({"serial": "31A2B3C"}, "serial number 'SIM0001', not '31A2B3C'"),
        ({"uri": "driver=absent"}, "has no driver 'absent'; install its module"),
        ({"uri": entry.uri.replace("SIM0001", "SIM0009")}, "does not answer .*No devices found"),
    ]:
        with pytest.raises(RadioError, match=words):
            SoapyRadio(entry.model_copy(update=changes), "board 1")
    bench.open(1)
    with pytest.raises(InputError, match="are one device"):
        SoapyRadio(entry.model_copy(update={"uri": entry.uri + ",label=other"}), "board 2")


def test_the_reference_is_checked_when_configuring_and_in_use(bench, monkeypatch):
    monkeypatch.setattr("testbed.radio.soapy.frontend._LOCKING_S", 0.05)
    radio = bench.ready()
    radio.play(tone(2, 0))
    bench.device.reference_wired = False
    status = radio.status()
    assert (status.epoch, status.deviations) == ("", ("it is not locked to its reference",))
    with pytest.raises(RadioError, match="lost lock to its reference"):
        radio.capture(LENGTH)
    assert bench.air.radiating() == []
    with pytest.raises(RadioError, match="does not lock to its outside reference"):
        radio.configure(settings(2))


@pytest.mark.parametrize("trouble", ["late capture", "overflow", "lost packet"])
def test_a_capture_is_whole_or_refused(bench, trouble):
    radio = bench.ready(**SLOW)
    bench.ready(1, **SLOW).play(tone(1, 0))
    bench.device.troubles[trouble] = 2
    assert purity(radio.capture(64 * LENGTH)[0]) > 0.98
    assert not bench.device.troubles[trouble]
    bench.device.troubles[trouble] = 99
    with pytest.raises(RadioError, match=r"lost a capture.*6 times running"):
        radio.capture(8 * LENGTH)


@pytest.mark.parametrize("trouble", ["late burst", "underflow", "short write", "write timeout"])
def test_a_waveform_recovers_in_step_on_both_channels(bench, trouble):
    radio, dac = bench.ready(**SLOW), marker(2, slice(None), 1000)
    board, sent = bench.air.boards[0], []
    for times in (0, 2):
        bench.device.troubles[trouble] = times
        radio.play(dac)
        bench.clock.sleep(0.1 * times)
        assert not bench.device.troubles[trouble]
        bench.clock.sleep(0.002)
        sent.append(bench.device.transmitter.read(board.now // 1000 * 1000 - 1000, 1000)[0])
    assert sent[0].all()
    assert np.array_equal(sent[1], sent[0])
    assert np.array_equal(sent[1][0], sent[1][1])


@pytest.mark.parametrize("model", [B210, LIME], ids=["b210", "lime"])
def test_a_read_that_times_out_is_tried_again_and_then_the_capture(build, model):
    bench = build(model)
    radio = bench.ready(**SLOW)
    bench.ready(1, **SLOW).play(tone(1, 0))
    for timeouts, commands in [(1, 1), (3, 2)]:
        before = bench.device.calls["activateStream"]
        bench.device.troubles["read timeout"] = timeouts
        assert purity(radio.capture(8 * LENGTH)[0]) > 0.98
        assert bench.device.calls["activateStream"] - before == commands


def test_a_device_that_takes_no_samples_is_not_said_to_play(bench):
    radio = bench.ready(sample_rate_hz=0.25e6)
    bench.device.troubles["write timeout"] = 10**9
    with pytest.raises(RadioError, match="cannot be kept supplied"):
        radio.play(tone(2, 0))
    assert not bench.air.boards[0].unmuted.any()


def test_a_host_that_is_always_late_is_told_so_and_nothing_radiates(bench):
    radio = bench.ready(sample_rate_hz=0.25e6)
    bench.device.troubles["late burst"] = 99
    with pytest.raises(RadioError, match=r"cannot be kept supplied.*num_send_frames"):
        radio.play(tone(2, 0))
    assert not bench.air.boards[0].unmuted.any()


def test_a_pulse_per_second_gives_two_devices_one_count(build):
    bench = build(both={"time_source": "external"})
    first, second = together(lambda index: bench.ready(index, **SLOW), 0, 1)
    assert first.status().abilities.pps
    first.await_pps()
    together(lambda radio: radio.start_count(), first, second)
    at = max(radio.count().earliest for radio in (first, second)) + 50_000
    first.send(marker(2), at + 1000)
    second.send(marker(1), at + 5000)
    heard = together(lambda radio: radio.record(at, 8000)[0], first, second)
    places = [arrival(y, marker(1)[0]) for y in heard]
    assert places == pytest.approx([5000, 1000], abs=2)
    assert [radio.count().underflows for radio in (first, second)] == [0, 0]


def test_a_missing_pulse_is_noted_and_the_count_still_runs(build):
    bench = build(time_source="external")
    bench.device.pps_wired = False
    radio = bench.ready()
    status = radio.status()
    assert (status.abilities.count, status.abilities.pps) == ("timestamps", False)
    assert "no pulse per second reaches it" in status.notes[0]


def test_timed_blocks_and_waveforms_keep_their_place(bench):
    radio, receiver = bench.ready(**SLOW), bench.ready(1, **SLOW)
    with pytest.raises(RadioError, match="not counting"):
        radio.count()
    together(lambda each: each.start_count(), radio, receiver)
    dac = marker(2, 1)
    at, near = (each.count().earliest + 60_000 for each in (radio, receiver))
    for block, offset in zip(np.split(dac, 2, 1), (0, 1024), strict=True):
        radio.send(block, at + offset)
    y = receiver.record(near - 40_000, 80_000)[0]
    offset = near - 40_000 + arrival(y, dac[1]) - at
    with pytest.raises(SamplesLost):
        radio.send(dac, at)
    with pytest.raises(SamplesLost, match="too late"):
        receiver.record(receiver.count().now - 1000, 100)
    radio.repeat(dac)
    for underflows in (0, 1):
        bench.device.troubles["underflow"] = underflows
        bench.clock.sleep(0.25)
        lap = (receiver.count().earliest // 2048 + 1) * 2048
        assert arrival(receiver.record(lap + offset % 2048 - 100, 4000)[0], dac[1]) == 100
        assert radio.count().underflows == underflows
    assert radio.count().lost > 0
    radio.repeat(None)
    bench.clock.sleep(0.25)
    assert not bench.air.boards[0].unmuted.any()
    assert not bench.device.transmitter.running(bench.air.boards[0].now, 1).any()


KILLED = """
import sys, time, numpy as np
from testbed.config import Board
from testbed.radio.soapy import SoapyRadio
from testbed.radio.protocol import Settings
radio = SoapyRadio(Board(kind="soapy", uri=sys.argv[1]), "board")
radio.configure(Settings(carrier_hz=2.4e9, sample_rate_hz=1e6, bandwidth_hz=1e6,
                         tx_gain_db=[-10], rx_gain_db=[20]))
radio.play(np.full((1, 64, 2), 4096, np.int16))
print("playing", flush=True)
sys.stdin.read()
"""


@pytest.mark.parametrize("killed", [False, True])
def test_a_program_that_never_closes_leaves_nothing_on(bench, killed):
    environment = os.environ | {"SOAPY_SDR_PLUGIN_PATH": library()[1].name}
    command = [sys.executable, "-c", KILLED, bench.config.board[0].uri]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen(command, env=environment, **pipes) as child:
        assert child.stdout.readline() == b"playing\n"
        assert bench.air.radiating() == [0]
        if killed:
            child.send_signal(signal.SIGKILL)
    assert child.returncode == (-9 if killed else 0)
    bench.clock.sleep(0.1)
    assert not bench.air.boards[0].unmuted.any()
    bench.ready()


def test_without_the_emulators_module_the_error_names_the_variable_that_finds_it(bench):
    environment = {key: value for key, value in os.environ.items() if "SOAPY_SDR" not in key}
    command = [sys.executable, "-c", KILLED, bench.config.board[0].uri]
    child = subprocess.run(command, env=environment, input="", capture_output=True, text=True)
    assert "no driver 'testbed'; set SOAPY_SDR_PLUGIN_PATH to" in child.stderr
    assert "soapysdr-module-uhd" not in child.stderr


@pytest.mark.parametrize(
    ("platform", "remedy"),
    [
        ("linux", "apt-get install python3-soapysdr"),
        ("darwin", "brew install soapysdr"),
        ("win32", "conda install -c conda-forge soapysdr"),
    ],
)
def test_without_the_binding_the_error_says_how_to_install_it(monkeypatch, platform, remedy):
    monkeypatch.setitem(sys.modules, "SoapySDR", None)
    monkeypatch.setattr(binding, "SYSTEM_FOLDERS", [])
    config = parse_config({"board": [ENTRY | {"args": "driver=testbed", "channels": 2}]})
    monkeypatch.setattr(sys, "platform", platform)
    with pytest.raises(RadioError, match=remedy) as caught:
        open_radio(config, 0)
    assert ("apt-get" in str(caught.value)) == (platform == "linux")


def test_a_gap_in_a_waveform_is_told_once_and_gaps_that_go_on_are_an_error(bench):
    radio, receiver = bench.ready(**SLOW), bench.ready(1, **SLOW)
    assert not radio.had_gap()
    radio.play(tone(2, 0))
    assert not radio.had_gap()

    def starve():
        bench.device.troubles["underflow"] = 1
        while bench.device.troubles["underflow"]:
            bench.clock.sleep(0.02)
        bench.clock.sleep(0.06)

    starve()
    assert [radio.had_gap(), radio.had_gap()] == [True, False]
    assert purity(receiver.capture(LENGTH)[0]) > 0.98
    for _ in range(5):
        starve()
        assert radio.had_gap()
    starve()
    with pytest.raises(RadioError, match="cannot be kept supplied"):
        radio.had_gap()
    assert not bench.air.boards[0].unmuted.any()


def test_a_module_need_not_list_what_it_can_do(build):
    unlisted = {"listClockSources", "getClockSource", "listSensors", "hasHardwareTime"}
    bench = build(replace(B210, without=unlisted))
    radio = bench.ready()
    assert bench.device.tuner.clock_source == "external"
    assert radio.status().abilities.count == "timestamps"
    bench.device.reference_wired = False
    with pytest.raises(RadioError, match="lost lock"):
        radio.capture(LENGTH)


def test_a_node_captures_again_after_a_gap_in_the_pilot(bench):
    levels = []

    def capture(board, radio):
        if not levels:
            bench.device.troubles["underflow"] = 1
            while bench.device.troubles["underflow"]:
                bench.clock.sleep(0.02)
            bench.clock.sleep(0.06)
        levels.append(purity(radio.capture(LENGTH)[0]))
        return levels[-1]

    with closing(Boards(bench.config, None, partial(open_radio, bench.config))) as boards:
        boards.each(lambda _, radio: radio.configure(settings(radio.channels, **SLOW)), [0, 1])
        boards.play(lambda _: tone(1, 0)[0], [0])
        assert boards.capture(capture, [1])[1] > 0.98
    assert len(levels) == 2


def test_the_switch_interval_is_restored_when_the_last_feeder_stops(bench):
    usual_s, first, second = sys.getswitchinterval(), bench.ready(), bench.ready(1)
    first.play(tone(2, 0))
    second.play(tone(1, 0))
    first.mute()
    assert sys.getswitchinterval() < 1e-3 < usual_s
    second.close()
    assert sys.getswitchinterval() == usual_s
