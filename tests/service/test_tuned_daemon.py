"""A daemon keeps the setting calibrated to which a client has tuned it."""

import pytest

from testbed.base.errors import InputError
from tests.service.test_connect import no_token, running, settle  # noqa: F401


def test_the_daemon_follows_a_client_that_tunes(tmp_path):
    with running(tmp_path) as site:
        array, status = site.array, lambda: site.http.get("/api/status").json()
        with pytest.raises(InputError, match="2 values for 3 antennas"):
            array.tune(tx_gain_db=[-10, -12])
        assert array.tune("2.45 GHz", tx_gain_db=(-11, -11, -11)) is None
        settle(array)
        assert (status()["state"], status()["carrier_hz"]) == ("locked", 2.45e9)
        assert array.calibration.boards[1].tx_gain_db == (-11,)
        assert "2450 MHz" in site.http.get("/").text

        back = array.tune(2.41e9, tx_gain_db=-10)
        settle(array)
        assert (array.report["kind"], array.report["luts_from"]) == ("update", 1)
        assert (status()["state"], status()["calibration"]) == ("locked", back.id)
        assert site.runs("calibrate") == 2
        assert site.truth.judge(back).worst_reciprocity_error_db < -45
