"""A client takes a boresight, and the daemon restores it after a reboot."""

import pytest

from testbed.config import Fault
from tests.service.test_connect import INTERVAL_S, no_token, running, settle  # noqa: F401
from tests.session.test_boresight import USER


def test_the_daemon_restores_a_clients_boresight(tmp_path):
    users = [USER | {"azimuth_deg": each} for each in (0, -35)]
    with running(tmp_path, geometry={"columns": 3}, user=users) as site:
        first = site.array.calibrate_boresight(user=0)
        site.air.inject(Fault(kind="reboot", board=1))
        site.air.clock.sleep(INTERVAL_S)
        settle(site.array)
        calibration = site.array.calibration
        assert calibration.boards[1].epoch != first.boards[1].epoch
        assert site.truth.beam_gain_db(calibration, calibration.steering(25), 25) > 4.75
        found = site.array.bearings(user=1, band_hz=(-3e5, 3e5), details=True)
        assert found.azimuth_deg == pytest.approx([-35], abs=0.3)
        assert site.truth.unmuted() == []
