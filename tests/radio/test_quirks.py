"""Boards whose firmware or state differs from stock, through the driver."""

import time

import pytest

from testbed.base.errors import InputError, RadioError
from testbed.config import parse_config
from testbed.radio import libiio, power_save
from testbed.sim.iiod import Emulator
from tests.radio.bench import LENGTH, line, settings, tone

TX_LO_DOWN = ["OUTPUT", "altvoltage1", "powerdown"]
RX_PORT = ["INPUT", "voltage0", "rf_port_select"]


def having(*kinds, **sim):
    return {"quirk": [{"kind": kind, "board": 0} for kind in kinds], **sim}


@pytest.fixture(autouse=True)
def brief_watch(monkeypatch):
    monkeypatch.setattr(power_save, "WATCH_S", 0.0)


@pytest.mark.parametrize(
    ("path", "value"),
    [
        (TX_LO_DOWN, "1"),
        (["OUTPUT", "altvoltage0", "powerdown"], "1"),
        (["OUTPUT", "altvoltage1", "frequency"], "2420000000"),
        (["ensm_mode"], "alert"),
        (RX_PORT, "C_BALANCED"),
        (["OUTPUT", "voltage0", "rf_port_select"], "B"),
    ],
)
def test_what_loses_phase_ends_the_epoch(build, path, value):
    bench = build("ad9361")
    before = bench.ready().status().epoch
    bench.board.write("ad9361-phy", path, value)
    found = bench.open().status()
    assert (found.epoch, len(found.deviations)) == ("", 1)
    after = bench.ready().status()
    assert after.epoch not in ("", before)
    assert after.deviations == ()


@pytest.mark.parametrize("options", [{"sim": having("no_dds")}, {"without": ["phase"]}])
def test_a_board_without_a_dds_keeps_its_phases_from_one_program_to_the_next(build, options):
    bench = build("pluto", **options)
    assert bench.open().status().epoch == ""
    first = bench.ready()
    resets = bench.phase_resets
    assert "over the air" in first.status().notes[-1]
    radio = bench.ready()
    radio.play(tone(1, 0))
    assert (bench.phase_resets, bench.air.radiating()) == (resets, [0])
    radio.mute()
    bench.inject("reboot")
    with pytest.raises(RadioError, match="rebooted"):
        radio.play(tone(1, 0))
    assert bench.open().status().epoch == ""


def test_firmware_that_saves_power_is_named_on_setting_up(build, monkeypatch):
    bench = build("pluto", having("tx_power_save"))
    assert "fw_setenv tx_power_save no" in bench.open().status().notes[-1]
    monkeypatch.setattr(power_save, "WATCH_S", 30.0)
    monkeypatch.setattr(time, "sleep", bench.clock.sleep)
    with pytest.raises(RadioError, match=r"TX LO.*`fw_setenv tx_power_save no`"):
        bench.ready()


def test_a_tx_lo_that_goes_down_between_buffers_stops_the_next(build):
    bench = build("pluto", having("tx_power_save"))
    radio = bench.ready()
    radio.play(tone(1, 0))
    radio.mute()
    bench.clock.sleep(3)
    with pytest.raises(RadioError, match="tx_power_save"):
        radio.play(tone(1, 0))
    assert bench.air.radiating() == []


@pytest.mark.parametrize("rate_before_hz", [None, 4e6, 25e6])
def test_a_clone_reaches_the_rate_that_it_publishes(build, rate_before_hz):
    bench = build("ad9361", having("pluto_clone"))
    if rate_before_hz:
        bench.ready(sample_rate_hz=rate_before_hz)
    status = bench.ready(sample_rate_hz=61.44e6).status()
    assert "PlutoSDR" in status.model
    assert status.settings.sample_rate_hz == pytest.approx(61.44e6, abs=5)


@pytest.mark.parametrize("rate_before_hz", [None, 4e6, 25e6])
def test_a_pluto_in_2r2t_is_told_its_own_limit(build, rate_before_hz):
    bench = build("ad9361", {"pluto_firmware": "0.39"})
    if rate_before_hz:
        bench.ready(sample_rate_hz=rate_before_hz)
    with pytest.raises(InputError, match=r"to 30720000|limit of 30\.72 MS/s"):
        bench.ready(sample_rate_hz=61.44e6)


def test_a_gain_range_in_millidecibels_of_attenuation(build):
    bench = build("pluto", having("gain_range_in_mdb"))
    assert bench.ready().status().ranges.tx_gain_db == (-89.75, 0)


def test_a_rejected_fir_is_named_with_its_rate(build):
    with pytest.raises(InputError, match=r"FIR filter for 4 MS/s \(128 taps, interpolating by 4\)"):
        build("pluto", having("rejects_fir")).ready()


def test_a_receiver_that_was_left_on_port_b_hears_again(build):
    bench = build("ad9361", having("rx_port_b"))
    assert "its RX is on another port than A_BALANCED" in bench.open().status().deviations
    radio = bench.ready()
    radio.play(tone(2, 0))
    assert abs(line(radio.capture(LENGTH)[1])) > 0.01


def test_a_port_can_be_chosen_and_is_given_back(build):
    bench = build("ad9364")
    radio = bench.open(rx_antenna="b")
    assert radio.configure(settings(1)).deviations == ()
    assert bench.board.read("ad9361-phy", RX_PORT) == "B_BALANCED"
    radio.restore()
    assert bench.board.read("ad9361-phy", RX_PORT) == "A_BALANCED"
    bench.board.writes.clear()
    with pytest.raises(InputError, match=r"no port TX/RX; remove `tx_antenna`.*: A, B"):
        bench.open(tx_antenna="TX/RX").configure(settings(1))
    assert not bench.board.writes


@pytest.mark.parametrize(
    ("kind", "sim", "interface", "rate_hz"),
    [
        ("pluto", {}, "auto", 7.5e6),
        ("ad9364", {}, "auto", 25e6),
        ("ad9364", {}, "usb", 7.5e6),
        ("ad9361", having("pluto_clone"), "auto", 3.75e6),
        ("ad9361", having("pluto_clone"), "ethernet", 12.5e6),
    ],
)
def test_a_plutos_network_is_its_usb_port(build, kind, sim, interface, rate_hz):
    assert build(kind, sim).open(interface=interface).status().abilities.stream_rate_hz == rate_hz


def test_a_port_in_a_uri_needs_libiio_0_24(build, monkeypatch):
    bench = build("pluto")
    monkeypatch.setattr(libiio.load()[0], "version", (0, 23, ""))
    with pytest.raises(RadioError, match=r"needs libiio 0\.24 or later, and this is 0\.23"):
        bench.open()
    for uri in ("ip:127.0.0.1", "ip:fe80::1", "usb:1.5.5"):
        libiio.check_uri(uri, "board 0")


def test_a_quirk_of_a_board_that_the_array_lacks_is_refused():
    sim = {"quirk": [{"kind": "no_dds", "board": 2}]}
    with pytest.raises(InputError, match="no_dds quirk: board 2 is not in 0 to 1"):
        Emulator(parse_config({"board": [{"kind": "sim", "count": 2}], "sim": sim}))
