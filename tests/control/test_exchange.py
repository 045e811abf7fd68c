"""TX ports that change places, against links made in closed form."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from testbed.control.decide.exchange import Buffer, exchanged

# [rx, tx]: reflections as strong as the coupling, so that only phase tells the ports apart.
ONE_BOARD = 0.2 * np.exp(1j * np.array([[0.3, 0.9], [0.9, -0.1]]))
UNREFLECTED = np.array([[0, 0.2], [0.2j, 0]])
SEVERAL = np.array([[0.05, 0.2j], [0.2j, -0.04], [0.03, 0.18], [-0.01j, 0.03]])
ARRAYS = [ONE_BOARD, UNREFLECTED, SEVERAL]


def buffer(gain, sent=(1, 1)):
    gain = np.asarray(gain * np.array(sent), complex)
    rx = np.flatnonzero(gain.any(axis=1))
    snr = 1e6 * np.abs(gain[rx]) ** 2
    return Buffer(np.array(sent), frozenset(range(len(gain))), rx, gain[rx], snr, rx >= 0)


def excluded(*buffers):
    return sorted(exchanged({}, {(0, 1): list(buffers)}).reasons)


def gains(count, most_db):
    parts = st.tuples(st.floats(-most_db, most_db), st.floats(0, 7))
    each = parts.map(lambda part: 10 ** (part[0] / 20) * np.exp(1j * part[1]))
    return st.lists(each, min_size=count, max_size=count).map(np.array)


@pytest.mark.parametrize("links", ARRAYS)
@given(tx=gains(2, 0.5), rx=gains(4, 6))
def test_an_exchange_shows_whatever_the_phases_and_rx_gains(links, tx, rx):
    later = (rx[: len(links), None] * links * tx)[:, ::-1]
    assert excluded(buffer(links), buffer(later)) == [0, 1]


@pytest.mark.parametrize("links", ARRAYS)
@given(tx=gains(2, 30), rx=gains(4, 6))
def test_no_change_of_the_chains_is_taken_for_one(links, tx, rx):
    assert excluded(buffer(links), buffer(rx[: len(links), None] * links * tx)) == []


@pytest.mark.parametrize(
    ("history", "antennas"),
    [("h-h-", [0, 1]), ("--h", [0, 1]), ("h-hh", []), ("h---", []), ("ffh", [])],
)
def test_only_silences_that_come_and_go_count(history, antennas):
    """Heard, silent, or too faint to be heard."""
    kinds = {
        "h": buffer(SEVERAL, (1, 0)),
        "-": buffer(0 * SEVERAL, (1, 0)),
        "f": buffer(0 * SEVERAL, (1e-4, 0)),
    }
    assert excluded(*map(kinds.get, history)) == antennas
