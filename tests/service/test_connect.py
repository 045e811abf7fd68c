"""A daemon's array through `connect`, on a clock that the test drives, judged by the truth."""

import inspect
import itertools
import threading
import warnings
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
import zmq

import testbed
from scripts.benchmarks.measure import true_channels
from testbed.base.errors import CalibrationError, RadioError
from testbed.config import Fault
from testbed.service.array import AntennaArray
from testbed.service.remote import clients, wire
from testbed.service.remote.array import RemoteArray
from testbed.sim.truth import Truth, ofdm, true_aclr_db
from tests.report.arrays import stepped
from tests.service.web import in_background, served, turning, wait_for
from tests.tools import free_port

INTERVAL_S, HOLD_S = 1000, 3000
CONFIG = {
    "board": [{"kind": "sim", "channels": 2}, {"kind": "sim"}],
    "pilot": {"length": 1024},
    "limits": {"hold_s": 1},
    "daemon": {"interval_s": INTERVAL_S, "client_hold_s": HOLD_S, "client_timeout_s": 120},
}
TONE = 0.2 * np.exp(2j * np.pi * np.arange(1024) / 32)


def only(antenna):
    return np.outer(np.arange(3) == antenna, TONE)


@pytest.fixture(autouse=True)
def no_token(monkeypatch):
    monkeypatch.delenv("TESTBED_TOKEN", raising=False)


@contextmanager
def running(folder, **sections):
    with (
        stepped(folder, CONFIG | sections) as (daemon, air),
        served(daemon) as http,
        turning(daemon),
        testbed.connect(str(http.base_url)) as array,
    ):
        yield SimpleNamespace(
            daemon=daemon,
            air=air,
            truth=Truth(air),
            http=http,
            url=str(http.base_url),
            array=array,
            runs=lambda kind: sum(daemon.status.runs.get(kind, {}).values()),
        )


@pytest.fixture
def site(tmp_path):
    with running(tmp_path) as made:
        yield made


def settle(array):
    """Between two answers, the daemon has decided whether a cycle is due, and has run it."""
    assert array.alignment
    assert array.alignment


def test_the_client_has_every_public_member_of_a_local_array():
    public = {name for name in dir(AntennaArray) if not name.startswith("_")}
    assert public == {name for name in vars(RemoteArray) if not name.startswith("_")}
    calls = {name for name in public if inspect.isfunction(getattr(AntennaArray, name))}
    assert calls == {*clients.CALLS, "close"}
    for name in calls:
        local, remote = (getattr(kind, name) for kind in (AntennaArray, RemoteArray))
        assert inspect.signature(local) == inspect.signature(remote)


def test_what_a_client_transmits_is_on_the_air_until_it_leaves(site):
    array, levels = site.array, []
    assert (array.antennas, array.simulation, array.report) == (3, None, None)
    assert array.calibration is array.calibration
    assert (array.calibration.id, array.calibration.stale) == (1, "")
    for tx, rx in ((0, 2), (2, 0)):
        array.transmit(only(tx))
        assert site.truth.unmuted() == [tx]
        y = array.capture(np.int64(32768))
        assert (y.shape, y.dtype, y.flags.writeable) == ((3, 32768), np.complex64, True)
        levels.append(abs(np.vdot(np.tile(TONE, 32), y[rx])))
    assert levels[0] == pytest.approx(levels[1], rel=2e-3)
    (listed,) = site.http.get("/api/status").json()["clients"]
    assert (listed["sending"], listed["call"]) == (True, None)
    assert "testbed_client_sending 1" in site.http.get("/metrics").text

    _, offset = array.capture(1024, aligned=True, return_offset=True)
    assert 0 <= offset < 1024
    assert array.alignment.aligned
    with pytest.raises(testbed.InputError, match=r"\[\[user\]\]"):
        assert array.users
    array.close()
    assert site.truth.unmuted() == []
    with pytest.raises(testbed.InputError, match="closed"):
        array.capture(16)
    wait_for(lambda: not site.daemon.status.clients)
    assert site.http.get("/healthz").json()["state"] == "locked"


class Raising(testbed.Method):
    def reciprocity(self, links, reference):
        raise KeyError("no such link")


class Wordy(testbed.Method):
    def reciprocity(self, links, reference):
        return "abc"


class Forgetful(testbed.Method):
    def predistorter(self, x, y, limit):
        return None


def test_bad_input_gets_the_errors_and_warnings_of_a_local_array(site, tmp_path):
    def turned(array):
        return array.calibration.with_reciprocity(array.calibration.reciprocity * [1, 1, 1j])

    calls = [
        lambda array: array.transmit(np.ones(8)),
        lambda array: array.transmit([[1, 2], [3]]),
        lambda array: array.transmit(None),
        lambda array: array.transmit(np.full((3, 8), 2**14)),
        lambda array: array.transmit(5 * only(1)),  # a warning, which is an error here
        lambda array: array.capture(2.5),
        lambda array: array.capture([16]),
        lambda array: array.capture(np.int32(0)),
        lambda array: array.capture(16, return_offset=True),
        lambda array: array.measure(only(0) * np.nan),
        lambda array: array.measure(only(0), occupancy="wide"),
        lambda array: array.measure(only(0), channel_width_hz=4.5e6, channel_spacing_hz=5e6),
        lambda array: array.verify({"$": "array"}),
        lambda array: array.commit(replace(array.calibration, occupancy=0.1)),
        lambda array: array.commit(replace(array.calibration, lut_gains=np.ones(2))),
        lambda array: array.commit(turned(array)),
        lambda array: array.calibrate("best"),
        lambda array: array.calibrate(Raising),
        lambda array: array.calibrate(Raising()),
        lambda array: array.calibrate(Wordy()),
        lambda array: array.calibrate(Forgetful()),
    ]

    def outcome(array, truth, call):
        array.transmit(only(0))
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            with pytest.raises((testbed.TestbedError, UserWarning)) as caught:
                call(array)
        assert (truth.unmuted(), array.calibration.id, array.calibration.stale) == ([], 1, "")
        measured = caught.type is CalibrationError  # its figures have noise
        return caught.type, str(caught.value)[: 40 if measured else None]

    with testbed.open_array(CONFIG, tmp_path / "local") as local:
        local.calibrate()
        for call in calls:
            assert outcome(site.array, site.truth, call) == outcome(local, local.simulation, call)
    assert site.daemon.status.state == "locked"
    with pytest.warns(UserWarning, match="saturate") as caught:
        site.array.transmit(5 * only(1))
    assert (caught[0].filename, site.truth.unmuted()) == (__file__, [1])


def test_a_call_that_is_too_large_is_refused_and_mutes(site, monkeypatch):
    site.array.transmit(only(0))
    monkeypatch.setattr(wire, "MAX_CALL_BYTES", 10_000)
    with pytest.raises(testbed.InputError, match="carries at most"):
        site.array.transmit(only(1))
    assert site.truth.unmuted() == []


class Own(testbed.Method):
    name = "own"

    def __init__(self):
        self.threads = set()

    def predistorter(self, x, y, limit):
        self.threads.add(threading.current_thread())
        basis = np.column_stack([y * abs(y) ** (2 * k) for k in range(5)])
        inside = abs(y) <= limit
        a = np.linalg.lstsq(basis[inside], x[inside])[0]
        return lambda u: u * np.polynomial.polynomial.polyval(abs(u) ** 2, a)

    def reciprocity(self, links, reference):
        self.threads.add(threading.current_thread())
        return list(testbed.estimate_reciprocity(links.gain, reference=reference))


def test_the_daemon_takes_up_a_clients_method_and_commit(site):
    array, daemon, own = site.array, site.daemon, Own()
    made = array.calibrate(own)
    assert own.threads == {threading.current_thread()}
    assert (made.id, made.method, array.report["outcome"]) == (2, "own", "committed")
    assert site.truth.judge(made).worst_reciprocity_error_db < -45
    assert site.truth.judge(made).worst_nmse_db < -38
    assert (daemon.status.calibration, daemon.status.activity) == (2, None)

    assert np.isfinite(array.links().raw_gain).sum() == 6
    assert array.verify(made)["outcome"] == "passed"
    with pytest.warns(UserWarning, match="in part"):
        assert array.commit(made.without([1])).id == 3
    assert (daemon.status.state, daemon.status.excluded) == ("degraded", [1])
    counted = 'testbed_runs_total{kind="calibrate",outcome="partial"} 1'
    assert counted in site.http.get("/metrics").text

    site.air.clock.sleep(INTERVAL_S)
    settle(array)
    assert (daemon.status.runs["check"], array.calibration.id) == ({"passed": 1}, 3)
    assert array.report["kind"] == "calibrate"


def test_a_clients_measurement_has_the_amplifiers_own_distortion(site):
    x = np.array([0.6 * ofdm(np.random.default_rng(m), 2048) for m in range(3)])
    seen = site.array.measure(x, corrected=False)
    assert isinstance(seen, testbed.Measurement)
    assert (seen.output.shape, site.truth.unmuted()) == (x.shape, [])
    true_db = [
        true_aclr_db(site.truth.radiate(x * (np.arange(3) == m)[:, None])[m]) for m in range(3)
    ]
    assert seen.aclr_db == pytest.approx(true_db, abs=1)
    x[1:], rate_hz = 0, seen.sample_rate_hz
    seen = site.array.measure(
        x, corrected=False, channel_width_hz=0.2 * rate_hz, channel_spacing_hz=0.23 * rate_hz
    )
    true_db = true_channels(site.truth, x, x, 0.2, 0.23)[0][:2, 0]
    assert [seen.aclr_lower_db[0], seen.aclr_upper_db[0]] == pytest.approx(true_db, abs=1)


def test_a_client_can_calibrate_an_array_that_the_daemon_has_given_up(tmp_path):
    with running(tmp_path, sim={"fault": [{"kind": "dead_rx", "antenna": m} for m in (1, 2)]}) as s:
        assert (s.daemon.status.state, s.array.calibration) == ("lost", None)
        with pytest.raises(CalibrationError, match="Calibrate first"):
            s.array.transmit(only(0))
        s.air.faults.clear()
        s.array.calibrate()
        assert s.http.get("/healthz").json()["state"] == "locked"


@pytest.mark.parametrize("aligned", [False, True])
def test_checks_wait_for_a_sender_up_to_the_limit_and_then_it_goes_back_on(site, aligned):
    site.array.transmit(only(0), aligned=aligned)
    site.air.clock.sleep(INTERVAL_S + HOLD_S - 100)
    settle(site.array)
    assert (site.runs("check"), site.truth.unmuted()) == (0, [0])
    site.air.inject(Fault(kind="phase_jump", board=1, degrees=20))
    site.air.clock.sleep(200)
    wait_for(lambda: site.runs("update"))
    with pytest.warns(UserWarning, match="off the air for .* back on with calibration 2"):
        site.array.capture(16)
    assert (site.truth.unmuted(), site.array.alignment.aligned) == ([0], aligned)
    assert site.truth.judge(site.array.calibration).worst_reciprocity_error_db < -50


def test_a_check_that_was_put_off_runs_once_the_sender_mutes(site):
    site.array.transmit(only(0))
    site.air.clock.sleep(INTERVAL_S)
    site.array.mute()
    settle(site.array)
    assert (site.runs("check"), site.truth.unmuted()) == (1, [])


def test_a_sender_is_told_when_a_fault_has_muted_it(site):
    site.array.transmit(only(0))
    site.daemon._session.silence(RadioError("board 1 has hung"))  # as the time base's thread does
    with pytest.raises(testbed.TestbedError, match=r"muted this client's .* board 1 has hung"):
        site.array.capture(16)
    settle(site.array)
    assert (site.truth.unmuted(), site.runs("check"), site.daemon.status.valid) == ([], 1, True)
    site.array.transmit(only(0))
    assert site.truth.unmuted() == [0]


def test_leaving_names_a_board_that_could_not_be_muted(site):
    site.array.transmit(only(2))
    site.air.inject(Fault(kind="lost_board", board=1))
    with pytest.warns(testbed.StillTransmittingWarning, match="board 1"):
        site.array.close()
    wait_for(lambda: site.daemon.status.excluded == [2])
    site.air.faults.clear()
    site.air.clock.sleep(INTERVAL_S)
    wait_for(lambda: site.daemon.status.state == "locked")
    assert site.truth.unmuted() == []


def test_a_recalibration_does_not_wait_for_a_sender_and_leaving_tells_of_it(site):
    site.array.transmit(only(0))
    site.air.inject(Fault(kind="dead_tx", antenna=1))
    site.http.post("/api/recalibrate")
    wait_for(lambda: site.runs("calibrate") == 2)
    with pytest.warns(UserWarning, match=r"muted .* excluded antennas are now \[1\]"):
        site.array.close()


def test_a_second_client_cannot_disturb_one_that_sends(site):
    site.array.transmit(only(0))
    with testbed.connect(site.url) as second:
        assert second.calibration.id == 1
        for call in (second.mute, second.links, lambda: second.transmit("abc")):
            with pytest.raises(testbed.TestbedError, match=r"another client, at 127.0.0.1:\d+"):
                call()
        with pytest.raises(testbed.InputError):
            second.calibrate(Raising)
        assert site.truth.unmuted() == [0]
        site.array.mute()
        second.transmit(only(2))
        site.array.close()
        wait_for(lambda: len(site.daemon.status.clients) == 1)
        settle(second)
        assert site.truth.unmuted() == [2]


def test_a_call_waits_for_a_check_and_its_update(site, monkeypatch):
    session, checked = site.daemon._session, threading.Event()
    update = session.update

    def update_once_a_call_waits(residual):
        checked.set()
        wait_for(lambda: not site.daemon.clients._attached[0].inbox.empty())
        return update(residual)

    monkeypatch.setattr(session, "update", update_once_a_call_waits)
    site.air.inject(Fault(kind="phase_jump", board=1, degrees=20))
    site.air.clock.sleep(INTERVAL_S)
    wait_for(checked.is_set)
    site.array.transmit(only(0))
    assert (site.daemon.status.calibration, site.truth.unmuted()) == (2, [0])


def test_a_slow_method_neither_stalls_the_daemon_nor_holds_it_for_ever(site):
    class Slow(testbed.Method):
        def reciprocity(self, links, reference):
            site.air.clock.sleep(HOLD_S - 10)
            wait_for(lambda: not site.daemon.status.stalled)
            assert (site.daemon.status.clients[0].call, site.truth.unmuted()) == ("calibrate", [])
            site.air.clock.sleep(20)
            wait_for(lambda: site.runs("check"))
            return testbed.estimate_reciprocity(links.gain)

    with pytest.raises(testbed.InputError, match=r"more than 3000 s \(daemon.client_hold_s"):
        site.array.calibrate(Slow())
    assert site.array.capture(16).shape == (3, 16)
    assert (site.daemon.status.state, site.daemon.status.calibration) == ("locked", 1)


def test_an_interrupted_call_is_given_up_and_the_array_goes_on_working(site):
    class Interrupted(testbed.Method):
        def reciprocity(self, links, reference):
            with pytest.raises(testbed.InputError, match="while that calibrates"):
                site.array.capture(16)
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        site.array.calibrate(Interrupted())
    assert site.array.calibration.id == 1
    assert "the client left" in site.daemon.state.history.summaries(1)[0]["reason"]
    assert site.daemon.status.state == "locked"


@pytest.mark.parametrize("call", ["calibrate", "transmit"])
def test_a_client_that_dies_in_the_middle_of_a_call_is_muted_at_its_next_step(site, call):
    cluster, steps = site.daemon._session.cluster, itertools.count()
    name, arguments = {
        "calibrate": ("sound", {}),
        "transmit": ("timed", {"x": only(0), "aligned": True}),
    }[call]
    step, (client,) = getattr(cluster, name), site.daemon.clients._attached

    def die_at_the_second(*arguments):
        if client.call and next(steps) == 1:
            site.array._link.close()
            wait_for(lambda: client.gone)
        return step(*arguments)

    setattr(cluster, name, die_at_the_second)
    with pytest.raises(testbed.TestbedError, match="was lost"):
        getattr(site.array, call)(**arguments)
    settle(site.array)
    assert (next(steps), site.truth.unmuted()) == (2, [])
    assert (site.daemon.status.state, site.daemon.status.calibration) == ("locked", 1)
    assert site.runs("check") == 0  # it never stopped trusting the calibration


def test_streams_wait_for_a_client_until_it_leaves_or_has_long_been_idle(tmp_path):
    address, done = f"tcp://127.0.0.1:{free_port()}", threading.Event()
    block = np.ascontiguousarray(only(2).T, np.complex64).tobytes()

    def stream():
        with zmq.Context() as context, context.socket(zmq.PUSH) as sender:
            sender.linger, sender.sndhwm = 0, 10
            sender.bind(address)
            while not done.is_set():
                if sender.poll(20, zmq.POLLOUT):
                    sender.send(block)

    def streaming():
        return site.daemon._session.streaming and 2 in site.truth.unmuted()

    with ExitStack() as stack:
        stack.enter_context(in_background(stream))
        stack.callback(done.set)
        site = stack.enter_context(running(tmp_path, stream=[{"address": address, "block": 1024}]))
        wait_for(streaming)
        site.array.capture(16)
        assert site.daemon._session.streaming
        site.array.transmit(only(0))
        assert site.truth.unmuted() == [0]
        site.array.mute()
        site.air.clock.sleep(INTERVAL_S)
        settle(site.array)
        assert (site.runs("check"), site.truth.unmuted()) == (1, [])
        site.air.clock.sleep(HOLD_S)
        wait_for(streaming)
        site.array.transmit(only(0))
        site.array.close()
        wait_for(streaming)


def test_a_client_forms_a_beam_to_the_daemons_user_radio(tmp_path):
    with running(tmp_path, user=[{"kind": "sim", "azimuth_deg": 20}]) as site:
        users = site.array.users
        beams = users.uplink().conj()
        assert beams.shape == (len(users.frequencies_hz), 3, len(users))
        received = users.downlink(beams)
        assert received.gain_db == pytest.approx([0], abs=0.2)
        assert received.sinr_db > 25
        assert abs(users.offsets_hz) < 1e5
        with pytest.raises(testbed.InputError, match="correction is one of"):
            users.downlink(beams, correction="some")
        assert site.truth.unmuted() == []
