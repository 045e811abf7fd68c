"""Failures, odd firmware, and the order and number of the driver's writes."""

import errno
import gc
import socket
import time

import numpy as np
import pytest

from testbed.base.errors import InputError, RadioError
from testbed.config import Board
from testbed.radio import libiio
from testbed.radio.ad9361 import Ad9361Radio
from testbed.radio.protocol import MUTED_DB
from testbed.sim.iiod.tree import Rejected
from tests.radio.bench import KINDS, LENGTH, line, settings, tone


def tamper(bench, monkeypatch, ending, error=None):
    """Make the board ignore writes to some attributes, or answer them with an error."""
    write = bench.board.write

    def tampered(device, path, value):
        if not " ".join(path).endswith(ending):
            write(device, path, value)
        elif error:
            raise Rejected(error)

    monkeypatch.setattr(bench.board, "write", tampered)


@pytest.mark.parametrize("kind", KINDS)
def test_opening_and_status_write_nothing(build, kind):
    bench = build(kind)
    radio = bench.open()
    assert radio.status().serial == "emulated-3-0"
    radio.close()
    assert not bench.board.writes
    with pytest.raises(RadioError, match="closed"):
        radio.status()


def test_gain_falls_first_and_muting_again_writes_nothing(build):
    bench = build("fmcomms5")
    radio, writes = bench.ready(), bench.board.writes
    radio.play(tone(4, 3))
    assert writes[-1] == ("ad9361-phy-B OUTPUT voltage1 hardwaregain", "-10")
    writes.clear()
    radio.mute()
    assert writes[0] == ("ad9361-phy-B OUTPUT voltage1 hardwaregain", "-89.75")
    assert len(writes) == 3
    writes.clear()
    radio.mute()
    assert not writes


def test_mute_silences_a_board_that_rebooted_with_a_tone(build):
    bench = build("ad9361", boot_tone=True)
    radio = bench.ready()
    bench.inject("reboot")
    assert bench.air.radiating() == [0, 1]
    radio.mute()
    assert bench.air.radiating() == []


def test_mute_goes_on_after_a_failed_step(build, monkeypatch):
    bench = build("ad9361")
    radio = bench.ready()
    radio.play(tone(2, [0, 1]))
    tamper(bench, monkeypatch, "OUTPUT voltage0 hardwaregain", errno.EIO)
    with pytest.raises(RadioError, match=r"voltage0 hardwaregain.*input/output error"):
        radio.mute()
    assert bench.air.radiating() == []
    assert bench.air.boards[0].tx_gain_db.tolist() == [-10, MUTED_DB]
    monkeypatch.undo()
    radio.mute()
    assert bench.air.boards[0].tx_gain_db[0] == MUTED_DB


@pytest.mark.parametrize(
    "ending", ["altvoltage1 frequency", "INPUT voltage0 hardwaregain", "quadrature_tracking_en"]
)
def test_a_write_that_does_not_take_is_an_error(build, monkeypatch, ending):
    bench = build("pluto")
    tamper(bench, monkeypatch, ending)
    radio = bench.open()
    with pytest.raises(RadioError, match=f"(?i)did not take `.*{ending}`"):
        radio.configure(settings(1))
    with pytest.raises(RadioError, match="not been configured"):
        radio.capture(LENGTH)


def test_a_failed_play_leaves_nothing_on(build, monkeypatch):
    bench = build("ad9361")
    radio = bench.ready()
    tamper(bench, monkeypatch, "OUTPUT voltage1 hardwaregain")
    with pytest.raises(RadioError, match="did not take"):
        radio.play(tone(2, [0, 1]))
    assert bench.air.radiating() == []
    assert (bench.air.boards[0].tx_gain_db == MUTED_DB).all()


@pytest.mark.parametrize(
    ("code", "kind", "words"),
    [(errno.EINVAL, InputError, "rejected"), (errno.ETIMEDOUT, RadioError, "reference clock")],
)
def test_an_interrupted_retune_has_already_ended_the_epoch(build, monkeypatch, code, kind, words):
    bench = build("pluto")
    radio = bench.ready()
    epoch = radio.status().epoch
    tamper(bench, monkeypatch, "altvoltage1 frequency", code)
    with pytest.raises(kind, match=f"board 0 .* to 900000000: .*{words}"):
        radio.configure(settings(1, carrier_hz=900e6))
    assert bench.open().status().epoch != epoch


def test_another_programs_phases_are_not_an_epoch(build):
    bench = build("pluto")
    radio = bench.ready()
    bench.naive(tuned=False).dds_phases = [1000, 2000, 3000, 4000]
    assert radio.status().epoch == ""
    with pytest.raises(RadioError, match="another program"):
        radio.capture(LENGTH)


def test_a_capture_fails_if_its_own_waveform_was_lost(build):
    bench = build("ad9361")
    radio = bench.ready()
    radio.play(tone(2, 0))
    bench.inject("lost_board", start_s=1, end_s=2)
    bench.clock.sleep(3)
    with pytest.raises(RadioError, match="does not answer"):
        radio.capture(LENGTH)


def test_a_stream_keeps_every_sample_as_its_blocks_change_length(build, monkeypatch):
    bench = build("ad9361")
    radio, pushed, push = bench.ready(), [], bench.board.dac.push
    monkeypatch.setattr(bench.board.dac, "push", lambda data: (pushed.append(data), push(data)))
    dac = 16 * np.random.default_rng(0).integers(-2048, 2048, (2, 20_000, 2), np.int16)
    for block in np.split(dac, [2, 5000, 5100, 19_000], axis=1):
        assert not radio.write(block)
    assert b"".join(pushed) == dac.transpose(1, 0, 2).tobytes()


def test_firmware_without_the_optional_parts_works(build):
    missing = """direct_reg_access loopback bist_tone bist_prbs input hw_serial hw_model fw_version
        xo_correction xo_correction_available frequency_available hardwaregain_available
        rf_bandwidth_available sampling_frequency_available calib_mode_available calibscale
        calibphase phase voltage_filter_fir_en filter_fir_config""".split()  # noqa: SIM905
    bench = build("ad9361", without=missing)
    radio = bench.open(xo_correction_hz=40e6)
    status = radio.configure(settings(2, xo_correction_hz=40e6))
    assert (status.temperature_c, status.serial, status.deviations) == (None, "", ())
    assert status.ranges.carrier_hz == (70e6, 6e9)
    assert ["xo_correction" in status.notes[-2], "marker" in status.notes[-1]] == [True, True]
    assert status.epoch
    assert radio.configure(settings(2)).epoch == status.epoch
    assert bench.open().status().epoch == "unmarked"
    assert bench.board.blips == 0

    radio.play(tone(2, 0))
    assert abs(line(radio.capture(LENGTH)[1])) > 0.01
    assert not radio.write(tone(2, 0, length=2))
    time.sleep(0.01)  # without the FPGA's flag, the host's clock tells that the DAC ran dry
    assert radio.write(tone(2, 0, length=2))
    bench.inject("reboot")
    for _ in range(2):
        with pytest.raises(RadioError):
            radio.capture(LENGTH)


@pytest.mark.parametrize(
    ("real", "claimed", "advice"),
    [("fmcomms5", "ad9361", "two chips"), ("ad9361", "fmcomms5", "one chip")],
)
def test_the_wrong_kind_is_named(build, real, claimed, advice):
    with pytest.raises(RadioError, match=f"has {advice}; set `kind`"):
        build(real).open(kind=claimed)


def test_an_unreachable_board_gives_one_line(build, capfd):
    with socket.socket() as deaf:  # bound, so the port is nobody else's, but not listening
        deaf.bind(("127.0.0.1", 0))
        with pytest.raises(RadioError, match=r"not answer \(connection refused\); check [^\n]*$"):
            build("pluto").open(uri=f"ip:127.0.0.1:{deaf.getsockname()[1]}")
    assert capfd.readouterr().err == ""


def test_an_unknown_host_never_reaches_libiio(build, monkeypatch):
    bench, contacted = build("pluto"), []

    def unknown(*arguments):
        raise socket.gaierror

    monkeypatch.setattr(socket, "getaddrinfo", unknown)
    monkeypatch.setattr(libiio.load()[0], "Context", contacted.append)
    with pytest.raises(RadioError, match="host name is unknown"):
        bench.open()
    assert not contacted


@pytest.mark.parametrize("call", ["mute", "capture", "close"])
def test_a_hung_board_is_asked_once_and_given_up(build, monkeypatch, call):
    bench = build("fmcomms5", hang=True)
    radio = bench.ready(timeout_s=0.4)
    radio.play(tone(4, slice(None)))
    bench.inject("lost_board", end_s=1)
    requests, update = [], bench.air.update
    monkeypatch.setattr(bench.air, "update", lambda: (requests.append(1), update()))
    if call == "close":
        radio.close()
    else:
        with pytest.raises(RadioError, match=r"board 0 .* does not answer"):
            radio.mute() if call == "mute" else radio.capture(LENGTH)
    assert len(requests) <= 3  # muting alone has 23 steps
    bench.clock.sleep(2)
    assert bench.air.radiating() == []


def test_connecting_to_a_hung_board_times_out(build):
    bench = build("pluto", hang=True)
    bench.inject("lost_board")
    with pytest.raises(RadioError, match=r"no reply in 0\.2 s"):
        bench.open(timeout_s=0.1)


def test_a_board_that_stays_silent_is_retried_without_libiio(build, monkeypatch):
    bench, iio = build("pluto", hang=True), libiio.load()[0]
    bench.inject("lost_board", end_s=1)
    with pytest.raises(RadioError, match="no reply"):
        bench.open(timeout_s=0.1)
    with monkeypatch.context() as patch:
        patch.setattr(iio, "Context", None)
        with pytest.raises(RadioError, match=r"\(no reply\)"):  # not "in 120 s"
            bench.open(timeout_s=60)
    bench.clock.sleep(2)
    assert bench.open().status().serial


def test_libiios_own_errors_go_to_the_log(build, capfd, caplog):
    bench = build("pluto")
    radio = bench.ready()
    radio.play(tone(1, 0))
    bench.inject("lost_board")
    with caplog.at_level("DEBUG", "testbed.radio"), pytest.raises(RadioError):
        radio.capture(LENGTH)
    radio.close()
    assert capfd.readouterr().err == ""
    assert "libiio: ERROR: " in caplog.text


def test_a_forgotten_radio_destroys_its_buffer_before_its_context(build, monkeypatch):
    bench, order, iio = build("pluto"), [], libiio.load()[0]
    radio = Ad9361Radio(bench.config.board[0], "board 0")
    radio.configure(settings(1))
    radio.play(tone(1, 0))
    gc.collect()
    for name in ("_destroy", "_buffer_destroy"):
        call = getattr(iio, name)
        monkeypatch.setattr(iio, name, lambda it, n=name, f=call: (order.append(n), f(it)))
    radio.cycle = radio
    del radio
    gc.collect()
    assert order == ["_buffer_destroy", "_destroy"]


def test_a_simulated_board_has_no_driver():
    with pytest.raises(InputError, match="testbed emulate"):
        Ad9361Radio(Board(kind="sim"), "board 0")
