"""Users are told the figures to expect wherever some neighbours' waves cannot be corrected."""

import logging
import warnings
from dataclasses import replace

import numpy as np
import pytest

import testbed
from testbed.calibration.neighbours import Neighbours
from testbed.store.state import State
from tests.node.bench import free_address
from tests.report.arrays import stepped
from tests.service.test_connect import CONFIG, TONE, running
from tests.service.web import wait_for

# Antennas 0 and 1 share a board. The gains are too small to disturb a check.
NMSE_DB = np.array([[-55, -53.04, -54], [-44, -45, -41.26], [-36, -37, -38]])
WAVES = Neighbours(
    antennas=np.array([[1, -1], [0, 2], [1, -1]]),
    gains=np.array([[1e-3, 0], [1e-3, 1e-3j], [1e-3, 0]]),
    slopes=np.zeros((3, 2), complex),
    delays=np.zeros(3),
    room=np.ones(3),
    nmse_db=NMSE_DB,
    aclr_db=7 - NMSE_DB,
)
FIGURES = "expect NMSE at most -41.2 dB and ACLR at least 48.2 dB, instead of NMSE at most -53.0"
ALL = np.tile(TONE, (3, 1))


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    with testbed.open_array(CONFIG, tmp_path_factory.mktemp("made")) as array:
        return replace(array.calibrate(), neighbours=WAVES, id=None)


@pytest.fixture
def state(made, tmp_path):
    State(tmp_path).commit(made)
    return tmp_path


def said(array, x, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        array.transmit(x, **options)
    return [str(each.message) for each in caught]


def test_transmit_warns_once_and_only_if_it_leaves_a_wave_out(state):
    with testbed.open_array(CONFIG, state) as array:
        for rows in ([0, 0, 0], [0, 0, 1], [1, 1, 0], [1, 0, 1]):
            assert said(array, ALL * np.c_[rows]) == []
        assert said(array, ALL, aligned=True) == said(array, ALL, corrected=False) == []
        (message,) = said(array, ALL)
        assert FIGURES in message
        assert "aligned=True" in message
        assert said(array, ALL) == said(array, ALL * np.c_[[0, 1, 1]]) == []


def test_each_of_a_daemons_clients_is_warned(state):
    with running(state) as site, testbed.connect(site.url) as second:
        wait_for(lambda: site.daemon.status.valid)
        for client in (site.array, second):
            assert FIGURES in said(client, ALL)[0]
            assert said(client, ALL) == []
            client.mute()


@pytest.mark.parametrize(("limit_db", "condition"), [(-30, "locked"), (-42, "degraded")])
def test_the_daemon_says_what_a_stream_gets(state, caplog, limit_db, condition):
    sections = {"stream": [{"address": free_address()}], "limits": {"max_nmse_db": limit_db}}
    with stepped(state, CONFIG | sections) as (daemon, _):
        daemon.step()
        daemon.step()
        status = daemon.status
    assert (status.state, status.valid, status.calibration) == (condition, True, 1)
    assert FIGURES in status.reason
    assert "timing.align_streams" in status.remedy
    assert [r.levelno for r in caplog.records if FIGURES in r.getMessage()] == [logging.WARNING]


@pytest.mark.parametrize("aligned", [False, True])
def test_the_daemon_says_nothing_without_streams_or_if_they_lose_nothing(state, aligned):
    streams = {"stream": [{"address": free_address()}], "timing": {"align_streams": True}}
    with stepped(state, CONFIG | (streams if aligned else {})) as (daemon, _):
        daemon.step()
        assert (daemon.status.state, daemon.status.remedy) == ("locked", "Nothing to do.")
        assert "waves" not in daemon.status.reason
