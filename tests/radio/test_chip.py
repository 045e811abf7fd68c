"""The chip's own calibrations, its FIR, and the state that the next program finds it in."""

import errno

import pytest

from testbed.base.errors import RadioError
from testbed.radio import libiio
from testbed.radio.protocol import MUTED_DB
from tests.radio.bench import LENGTH, settings, tone


def calibrations(bench, mode):
    return [path.split()[0] for path, value in bench.board.writes if value == mode]


def attribute(bench, *path):
    return bench.board.read("ad9361-phy", list(path)).split()[0]


def test_rx_dc_is_calibrated_with_new_phases_and_only_then(build):
    bench = build("fmcomms5")
    bench.ready()
    assert calibrations(bench, "rf_dc_offs") == ["ad9361-phy", "ad9361-phy-B"]
    bench.ready(rx_gain_db=(30,) * 4)
    assert len(calibrations(bench, "rf_dc_offs")) == 2
    bench.ready(carrier_hz=900e6)
    assert len(calibrations(bench, "rf_dc_offs")) == 4
    assert bench.board.blips == 0


def test_tx_quadrature_runs_on_request_once_for_each_rate_and_gain(build):
    bench = build("fmcomms5")
    epochs = [bench.ready().status().epoch]
    assert bench.board.blips == 0
    changes = [
        {},
        {},
        {"tx_gain_db": (-20,) * 4},
        {"tx_gain_db": (-20,) * 4, "sample_rate_hz": 3e6},
    ]
    for change, blips in zip(changes, [2, 2, 4, 6], strict=True):
        status = bench.open(tx_quadrature_calibration=True).configure(settings(4, **change))
        assert bench.board.blips == blips
        assert status.settings.tx_gain_db == (MUTED_DB,) * 4
        assert status.deviations == ()
        assert not any("quadrature" in note for note in status.notes)
        epochs.append(status.epoch)
    assert epochs[1] == epochs[2]
    assert len(set(epochs)) == 4


def test_a_fir_that_another_program_left_is_replaced(build):
    bench = build("pluto")
    before = bench.ready().status()
    assert before.fir == "128 taps, interpolating by 4"
    bench.board.write("ad9361-phy", ["INPUT", "out", "voltage_filter_fir_en"], "0")
    assert bench.open().status().fir == "off"
    after = bench.ready().status()
    assert after.fir == before.fir
    assert after.epoch != before.epoch
    assert bench.ready().status().epoch == after.epoch


def test_a_fir_of_the_usual_size_is_not_trusted_on_a_strange_board(build):
    bench = build("pluto")
    bench.naive()  # the right rate, and taps that nothing can read back
    bench.board.writes.clear()
    bench.ready()
    assert any(path.endswith("filter_fir_config") for path, _ in bench.board.writes)


def test_the_rate_that_a_board_boots_with_gets_its_fir_too(build):
    status = build("pluto").ready(sample_rate_hz=30.72e6).status()
    assert status.fir == "128 taps, interpolating by 2"


@pytest.mark.parametrize("kind", ["pluto", "fmcomms5"])
def test_restoring_gives_the_boot_settings_but_stays_muted(build, kind):
    bench = build(kind)
    booted = bench.open().status()
    radio = bench.ready(sample_rate_hz=1e6, carrier_hz=900e6, xo_correction_hz=40.001e6)
    radio.capture(LENGTH)
    radio.power_down()
    radio.restore()
    now = radio.status()
    kept = {"carrier_hz", "sample_rate_hz", "bandwidth_hz"}
    wanted = booted.settings.model_dump(include=kept)
    assert now.settings.model_dump(include=kept) == pytest.approx(wanted, abs=5)
    assert (now.fir, now.epoch, now.deviations) == ("off", "", booted.deviations)
    assert attribute(bench, "INPUT", "voltage0", "quadrature_tracking_en") == "1"
    assert attribute(bench, "calib_mode") == "auto"
    assert now.settings.tx_gain_db == (MUTED_DB,) * bench.channels
    assert bench.board.adc.kernel_blocks == 4
    assert bench.board.blips == 0


def test_closing_gives_the_kernel_its_buffers_back(build):
    bench = build("pluto")
    radio = bench.ready()
    radio.capture(LENGTH)
    assert bench.board.adc.kernel_blocks == 1
    radio.close()
    assert bench.board.adc.kernel_blocks == 4


def test_another_board_at_the_address_is_refused(build):
    bench = build("pluto")
    assert bench.open(serial="EMULATED-3-0").status().origin == "emulated"
    with pytest.raises(RadioError, match="has the serial emulated-3-0, not 1044"):
        bench.open(serial="1044")


def test_an_fmcomms5_reaches_the_rate_of_its_interface(build):
    assert build("fmcomms5").ready().status().ranges.sample_rate_hz[1] == 61.44e6


def test_the_remedy_for_one_channel_gives_every_step(build):
    with pytest.raises(RadioError) as caught:
        build("pluto").open(kind="ad9361")
    steps = ["attr_name compatible", "attr_val ad9361", "compatible ad9361", "mode 2r2t"]
    assert all(f"fw_setenv {step}" in str(caught.value) for step in steps)


@pytest.mark.parametrize(
    ("uri", "code", "advice"),
    [
        ("local:", errno.EACCES, "needs root"),
        ("usb:1.5.5", errno.EACCES, "udev"),
        ("usb:1.5.5", errno.ENODEV, "changes with a reboot"),
    ],
)
def test_each_sort_of_uri_has_its_remedy(build, monkeypatch, uri, code, advice):
    bench = build("pluto")

    def fail(uri):
        raise OSError(code, "")

    monkeypatch.setattr(libiio.load()[0], "Context", fail)
    with pytest.raises(RadioError, match=advice):
        bench.open(uri=uri)


def test_many_channels_play_a_long_period(build):
    bench = build("fmcomms5")
    bench.ready().play(tone(4, [0, 1, 3], length=2**17))
    assert bench.air.radiating() == [0, 1, 3]
    assert len(bench.sent(3)) == 2**17
