"""`[[board]]` entries of kind "soapy". No device is opened."""

import pytest

from testbed.base.errors import InputError
from testbed.config import parse_config
from testbed.config.boards import device_arguments


def board(**keys):
    return parse_config({"board": [{"kind": "SoapY", "channels": 2} | keys]}).board[0]


@pytest.mark.parametrize(
    "keys",
    [
        {"args": "driver=uhd,serial=31A"},
        {"args": " driver = uhd , serial=31A, "},
        {"args": {"driver": "uhd", "serial": "31A"}},
        {"uri": "driver=uhd,serial=31A"},
    ],
)
def test_arguments_read_alike_however_they_are_written(keys):
    assert device_arguments(board(**keys).uri) == {"driver": "uhd", "serial": "31A"}


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({}, "never scans"),
        ({"args": "serial=31A"}, "never scans"),
        ({"args": "driver=,serial=31A"}, "never scans"),
        ({"args": "Driver=uhd"}, "never scans"),
        ({"uri": "ip:192.0.2.1"}, "never scans"),
        ({"args": "driver=uhd,type=b200 serial=31A"}, "commas between"),
        ({"args": "driver=uhd,driver=lime"}, "each key once"),
        ({"args": "driver=uhd,name=a\nb"}, "one line"),
        ({"args": ["driver=uhd"]}, "text in quotes"),
        ({"args": "driver=uhd", "uri": "driver=uhd"}, "in place of `uri`"),
        ({"args": "driver=uhd", "xo_correction_hz": 40e6}, "clock_source"),
        (
            {"kind": "ad9361", "uri": "ip:192.0.2.1", "clock_source": "external"},
            "soapy boards only",
        ),
        ({"kind": "ad9361", "uri": "ip:192.0.2.1", "rx_gain_db": 76}, "-10 to 73"),
    ],
)
def test_mistakes_are_named(keys, words):
    with pytest.raises(InputError, match=words):
        board(**keys)


def test_the_ad9361s_limits_do_not_bind_other_radios():
    rf = {"carrier_hz": "14 MHz", "sample_rate_hz": 100e6, "rx_gain_db": 76}
    entry = {"kind": "soapy", "args": "driver=uhd", "channels": 2}
    assert parse_config({"rf": rf, "board": [entry]}).rx_gains(0) == (76, 76)
    with pytest.raises(InputError, match="AD9361"):
        parse_config({"rf": rf, "board": [entry, {"kind": "pluto", "uri": "ip:192.0.2.1"}]})


def test_a_board_is_named_by_the_arguments_that_find_it():
    assert board(args="num_send_frames=128,serial=31A,driver=uhd").place == "driver=uhd,serial=31A"


def test_stray_spaces_and_full_width_letters_change_nothing():
    found = board(args="driver=uhd", time_source=" internal ", rx_gain_db="ａｕｔｏ")
    assert (found.time_source, found.rx_gain_db) == ("internal", (None,))
