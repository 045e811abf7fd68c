"""Timeouts that follow the link, and the error numbers and remedies of other systems."""

import ctypes
import sys

import pytest

from testbed.radio import link
from testbed.radio.pace import Pace
from tests.radio.bench import Bench


def test_the_pace_follows_the_rate_and_ignores_one_stall():
    pace = Pace()
    assert pace.expected_s(10**7) == 10
    pace.note(64, 0.02)  # a round trip, which says nothing of the rate
    assert pace.expected_s(10**7) == 10
    pace.note(10**5, 0.01)
    pace.note(10**5, 1.9)
    assert [pace.expected_s(size) for size in (10, 10**7)] == [0.01, 1]
    pace.note(10**5, 2, finished=False)
    assert pace.expected_s(10**5) == 2


@pytest.mark.parametrize(
    ("platform", "given", "left", "words"),
    [
        ("linux", 110, 0, "timed out"),
        ("win32", 0, 16, "another program"),
        ("linux", 0, 16, "answer"),
    ],
)
def test_an_error_number_is_read_where_libiio_left_it(monkeypatch, platform, given, left, words):
    with Bench("pluto") as bench, monkeypatch.context() as patch:
        connection = bench.open()._hardware.link
        patch.setattr(sys, "platform", platform)
        patch.setattr(ctypes, "get_errno", lambda: left)
        with pytest.raises(link.RadioError, match=words), connection.doing("capture"):
            raise OSError(given, "")


@pytest.mark.parametrize("platform", ["linux", "darwin", "win32"])
def test_only_linux_is_told_of_udev(monkeypatch, platform):
    monkeypatch.setattr(sys, "platform", platform)
    assert ("udev" in link._reason("usb:1.2.5", 13)) == (platform == "linux")
