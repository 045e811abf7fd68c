"""The test module has a B210's traps. Each is shown here with the bare binding."""

import sys

import numpy as np
import pytest

from testbed.base import errors
from testbed.radio.soapy import binding
from testbed.radio.soapy.binding import END_BURST, HAS_TIME, RX, TX
from testbed.sim.soapy import build_module
from tests.radio.bench import LENGTH, line, wave

MS = 1_000_000
TONE = (np.tile(wave(), 8) / 32768).astype(np.complex64)
SILENCE = np.zeros_like(TONE)


def streams(sdr, channels=(0, 1), port="TX/RX"):
    for channel in channels:
        sdr.setAntenna(RX, channel, port)
    return [sdr.setupStream(side, "CF32", list(channels)) for side in (TX, RX)]


def heard(sdr, rx, at_ns, channels=2):
    y = np.zeros((channels, LENGTH), np.complex64)
    sdr.activateStream(rx, HAS_TIME | END_BURST, at_ns, LENGTH)
    result = sdr.readStream(rx, list(y), LENGTH, timeoutUs=10**6)
    assert result.ret == LENGTH
    lag = (result.timeNs - at_ns) // 250
    assert 13 <= lag <= 48
    return line(np.roll(y, lag, axis=1))


def codes(sdr, tx):
    found = []
    while (code := sdr.readStreamStatus(tx, 10**5).ret) != -1:
        found.append(code)
    return found


def test_the_bindings_constants_are_the_drivers(bench):
    names = [name for name in dir(binding) if hasattr(bench.soapy, f"SOAPY_SDR_{name}")]
    assert len(names) == 11
    assert all(getattr(binding, n) == getattr(bench.soapy, f"SOAPY_SDR_{n}") for n in names)


@pytest.mark.parametrize(
    ("platform", "words"),
    [("linux", "apt-get"), ("darwin", "brew install"), ("win32", "cannot be emulated on Windows")],
)
def test_a_module_that_cannot_be_built_has_a_remedy_for_the_system(
    monkeypatch, tmp_path, platform, words
):
    monkeypatch.setattr("shutil.which", lambda _: None)
    monkeypatch.setattr(sys, "platform", platform)
    with pytest.raises(errors.TestbedError, match=words):
        build_module(tmp_path)


def test_zeros_in_a_shared_burst_deafen_the_sibling_and_rx2_hears_nothing(bench):
    sdr, other = bench.naive(), bench.naive(1)
    (tx, rx), (other_tx, _) = streams(sdr), streams(other, [0])
    levels = []
    for port, sending in [("TX/RX", False), ("TX/RX", True), ("RX2", False)]:
        sdr.setAntenna(RX, 1, port)
        now, others_now = sdr.getHardwareTime(), other.getHardwareTime()
        other.writeStream(other_tx, [TONE], len(TONE), HAS_TIME | END_BURST, others_now + MS)
        if sending:
            sdr.writeStream(tx, [SILENCE] * 2, len(TONE), HAS_TIME | END_BURST, now + MS)
        levels.append(abs(heard(sdr, rx, now + 3 * MS // 2)[1]))
    assert levels[0] > 5e-3
    assert max(levels[1:]) < 1e-3


def test_streams_refuse_what_uhd_refuses(build):
    bench = build(args="driver=uhd,master_clock_rate=32e6")
    with pytest.raises(RuntimeError, match="exceeds maximum possible master clock rate"):
        bench.naive().setupStream(RX, "CF32", [0, 1])
    sdr = build().naive()
    sdr.setHardwareTime(0)
    rx = sdr.setupStream(RX, "CF32", [0, 1])
    assert sdr.getHardwareTime() < 0
    with pytest.raises(RuntimeError, match="2 RX 1 TX"):
        sdr.setupStream(TX, "CF32", [0])
    with pytest.raises(RuntimeError, match="stream now on multiple channels"):
        sdr.activateStream(rx)


def test_lateness_and_underflow_show_only_afterwards(bench):
    sdr = bench.naive()
    (tx, rx), y = streams(sdr), list(np.zeros((2, LENGTH), np.complex64))
    now = sdr.getHardwareTime()
    assert sdr.activateStream(rx, HAS_TIME | END_BURST, now - MS, LENGTH) == 0
    assert [sdr.readStream(rx, y, LENGTH).ret for _ in range(3)] == [-2, -2, -1]
    assert sdr.writeStream(tx, [TONE] * 2, LENGTH, HAS_TIME | END_BURST, now - MS).ret == LENGTH
    assert codes(sdr, tx) == [-6, -6]
    sdr.writeStream(tx, [TONE] * 2, LENGTH, HAS_TIME, sdr.getHardwareTime() + MS)
    assert codes(sdr, tx) == [-7, -7]
    sdr.writeStream(tx, [TONE] * 2, LENGTH, HAS_TIME | END_BURST, sdr.getHardwareTime() + MS)
    assert codes(sdr, tx) == [0, 0]
    sdr.activateStream(rx, HAS_TIME, sdr.getHardwareTime() + MS, LENGTH)  # without END_BURST
    assert [sdr.readStream(rx, y, LENGTH).ret for _ in range(2)] == [LENGTH, -2]


def test_calls_come_back_short(bench):
    sdr = bench.naive()
    (tx, rx), y = streams(sdr), list(np.zeros((2, 10**5), np.complex64))
    at = sdr.getHardwareTime() + 500 * MS
    assert 0 < sdr.writeStream(tx, y, 10**5, HAS_TIME, at, 1000).ret < 10**5
    assert sdr.writeStream(tx, y, 10**5, 0, 0, 1000).ret == -1
    assert sdr.writeStream(tx, y, 1, END_BURST, 0, 10**6).ret == 1
    sdr.activateStream(rx, HAS_TIME | END_BURST, at + 250 * MS, 10**5)
    assert sdr.readStream(rx, y, 10**5).ret == -1  # the default timeout ends before the start
    assert 0 < sdr.readStream(rx, y, 10**5, timeoutUs=10**6).ret < 10**5


def test_the_digital_mixer_turns_the_phase_with_the_time_since_a_burst_began(bench):
    sdr, other = bench.naive(), bench.naive(1)
    (_, rx), (tx, _) = streams(sdr), streams(other, [0])
    laps = np.tile(TONE, 32)
    ahead = other.getHardwareTime() - sdr.getHardwareTime()

    def phase_after(laps_sent):
        now = sdr.getHardwareTime()
        other.writeStream(tx, [laps], laps_sent * LENGTH, HAS_TIME, now + ahead + MS, 10**6)
        other.writeStream(tx, [laps], 4 * LENGTH, END_BURST, 0, 10**6)
        found = heard(sdr, rx, now + MS + laps_sent * LENGTH * 250)[0]
        codes(other, tx)
        return found

    # At 2.41 GHz the LO is 1.19 Hz low, and 250 laps last 64 ms.
    turned = np.angle(phase_after(251) / phase_after(1))
    assert turned == pytest.approx(2 * np.pi * 1.19 * 0.064, abs=0.03)


def test_time_is_set_now_or_on_an_edge(bench):
    sdr, other = bench.naive(), bench.naive(1)
    for each in (sdr, other):
        each.setTimeSource("external")
        each.setHardwareTime(0, "UNKNOWN_PPS")
    assert sdr.getHardwareTime() - other.getHardwareTime() == pytest.approx(2000 * MS, abs=30 * MS)
    for each in (sdr, other):
        each.setHardwareTime(5000 * MS, "PPS")
    bench.clock.sleep(1.01)
    assert sdr.getHardwareTime("PPS") == other.getHardwareTime("PPS") == 5000 * MS
    sdr.setHardwareTime(77 * MS, "pps")
    assert sdr.getHardwareTime() == 77 * MS
    assert sdr.readSensor("ref_locked") == "true"
    sdr.setClockSource("internal")
    assert sdr.readSensor("ref_locked") == "false"
