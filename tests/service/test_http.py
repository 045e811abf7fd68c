import numpy as np
import pytest
from prometheus_client.parser import text_string_to_metric_families

from testbed.calibration.codec import checksum, decode
from testbed.config import Fault
from testbed.node.messages import Traffic
from testbed.service.web import api
from tests.report.arrays import add_run, damage_run, stepped
from tests.service.web import calls_to, in_background, served, site, wait_for


@pytest.fixture(scope="module")
def partial(tmp_path_factory):
    """For tests that change nothing."""
    with site(tmp_path_factory.mktemp("state"), broken=True) as made:
        yield made


@pytest.fixture
def pair(tmp_path):
    with site(tmp_path) as made:
        yield made


def metrics(client):
    families = text_string_to_metric_families(client.get("/metrics").text)
    return {(s.name, *s.labels.values()): s.value for family in families for s in family.samples}


def test_the_index_gives_the_status_and_routes_that_answer(partial):
    index = partial.client.get("/api/").json()
    routes = index.pop("routes")
    assert index == partial.client.get("/api/status").json()
    assert index == partial.daemon.status.model_dump(mode="json")
    assert {"POST /api/recalibrate", "POST /api/rollback", "GET /api/history"} <= set(routes)
    for path in (route[4:] for route in routes if route.startswith("GET")):
        reply = partial.client.get(path.format(run=1, id=1))
        assert reply.status_code == 200
        assert path.endswith(".npz") or reply.json()["version"] == 1


def test_history_is_newest_first_and_a_run_is_whole(partial):
    runs = partial.client.get("/api/history?limit=1").json()["runs"]
    assert [(run["run"], run["outcome"]) for run in runs] == [(2, "passed")]
    assert partial.client.get("/api/history/1").json() == partial.state.history.report(1)


def test_a_calibration_comes_as_json_and_as_its_file(partial):
    stored, client = partial.state.load(), partial.client
    (listed,) = client.get("/api/calibrations").json()["calibrations"]
    assert (listed["id"], listed["active"], listed["excluded"]) == (1, True, [3])
    one = client.get("/api/calibrations/active").json()
    assert np.array_equal(np.array(one["reciprocity"]) @ [1, 1j], stored.reciprocity)
    assert one["coherent_groups"] == stored.coherent_groups
    downloaded = decode(client.get("/api/calibrations/1.npz").content, "the download")
    assert checksum(downloaded) == checksum(stored) == one["checksum"]


def test_metrics_are_the_last_measurement_and_skip_what_was_not_measured(partial):
    found, run = metrics(partial.client), partial.state.history.report(2)
    assert [found["testbed_state", state] for state in ("degraded", "locked")] == [1, 0]
    assert found["testbed_calibration_valid",] == 1
    assert found["testbed_runs_total", "check", "passed"] == 1
    assert found["testbed_runs_total", "calibrate", "failed"] == 0
    assert found["testbed_air_seconds_total",] == partial.daemon.status.air_s > run["air_s"]
    assert found["testbed_board_temperature_celsius", "1"] == run["temperatures_c"][1]
    row = run["antennas"][1]
    for name in ("nmse_after", "aclr_after", "reciprocity_error"):
        metric = f"testbed_antenna_{name.removesuffix('_after')}"
        assert found[f"{metric}_db", "1"] == row[name]["db"]
        assert found[f"{metric}_at_floor", "1"] == row[name]["at_floor"]
    about_3 = {key[0]: v for key, v in found.items() if "antenna" in key[0] and key[1] == "3"}
    assert about_3 == {"testbed_antenna_excluded": 1}
    assert ("testbed_antenna_reciprocity_error_db", "0") not in found


def test_stream_counters_reach_the_metrics(partial, monkeypatch):
    traffic = Traffic(samples=4096, underruns=3, malformed=2, paused_s=1.5)
    status = partial.daemon.status.model_copy(update={"traffic": traffic})
    monkeypatch.setattr(partial.daemon, "_status", status)
    found = metrics(partial.client)
    names = ("samples", "underruns", "malformed", "paused_seconds")
    assert [found[f"testbed_stream_{name}_total",] for name in names] == [4096, 3, 2, 1.5]


@pytest.mark.parametrize(
    ("path", "status"),
    [
        ("/api/history?limit=0", 422),
        ("/api/history?limit=many", 422),
        (f"/api/history?limit={10**30}", 422),
        ("/api/history/99", 404),
        ("/api/history/-1", 404),
        (f"/api/history/{10**30}", 404),
        ("/api/calibrations/0", 404),
        ("/api/calibrations/99.npz", 404),
        ("/api/calibrations/newest", 404),
        ("/api/recalibrate", 405),
        ("/docs", 404),
        ("/openapi.json", 404),
    ],
)
def test_a_bad_request_gets_a_reason(partial, path, status):
    reply = partial.client.get(path)
    assert reply.status_code == status
    assert reply.json().keys() == {"version", "error"}


@pytest.mark.parametrize(
    ("query", "body", "status"),
    [
        ("", "", 409),
        ("", '{"calibration": 7}', 404),
        ("", '{"id": 1}', 422),
        ("", '{"calibration": true}', 422),
        ("", "calibration=1", 422),
        ("?calibration=1", "", 422),
    ],
)
def test_a_hopeless_rollback_does_not_wake_the_daemon(partial, monkeypatch, query, body, status):
    calls = calls_to(monkeypatch, partial.daemon, "request_rollback")
    assert partial.client.post(f"/api/rollback{query}", content=body).status_code == status
    assert calls == []


def test_health_follows_the_calibration(tmp_path):
    with stepped(tmp_path) as (daemon, air), served(daemon) as client:
        assert client.get("/healthz").status_code == 503
        assert client.get("/api/calibrations/active").status_code == 404
        assert "There are no runs" in client.get("/").text
        assert metrics(client)["testbed_calibration_valid",] == 0
        daemon.step()
        assert client.get("/healthz").status_code == client.head("/healthz").status_code == 200
        air.inject(Fault(kind="lost_board", board=0))
        daemon.step()
        reply = client.get("/healthz")
        assert (reply.status_code, reply.json()["state"]) == (503, "lost")
        assert "No valid calibration is in use" in client.get("/").text


def test_recalibrate_then_roll_back(pair, monkeypatch):
    assert pair.client.post("/api/recalibrate").status_code == 202
    pair.daemon.step()
    assert pair.client.get("/api/status").json()["calibration"] == 2

    with monkeypatch.context() as patch:
        patch.setattr(api, "ROLLBACK_WAIT_S", 0)
        late = pair.client.post("/api/rollback")
    pair.daemon.step()
    assert (late.status_code, pair.state.active_id()) == (503, 2)

    calls = calls_to(monkeypatch, pair.daemon, "request_rollback")
    with in_background(pair.client.post, "/api/rollback") as reply:
        wait_for(lambda: calls)
        pair.daemon.step()
    assert reply.result().json() == {"version": 1, "calibration": 1}
    assert pair.state.active_id() == 1


def test_a_rollback_to_boards_that_have_rebooted_is_refused(pair, monkeypatch):
    pair.air.inject(Fault(kind="reboot", board=0))
    pair.daemon.step()
    calls = calls_to(monkeypatch, pair.daemon, "request_rollback")
    with in_background(pair.client.post, "/api/rollback", json={"calibration": 1}) as reply:
        wait_for(lambda: calls)
        pair.daemon.step()
    assert reply.result().status_code == 409
    assert "stale" in reply.result().json()["error"]
    assert pair.state.active_id() == 2


@pytest.mark.parametrize(
    ("file", "path"),
    [
        ("state.json", "/api/calibrations"),
        ("history.sqlite", "/api/history"),
        ("calibrations/000001.npz", "/api/calibrations/1.npz"),
    ],
)
def test_a_damaged_file_is_named_and_the_rest_still_answers(pair, file, path):
    (pair.state.folder / file).unlink()
    (pair.state.folder / file).write_bytes(b"damaged " * 100)
    reply = pair.client.get(path)
    assert reply.status_code == 503
    assert file in reply.json()["error"]
    page = pair.client.get("/")
    assert page.status_code == 200
    if file.endswith(".npz"):
        assert file in pair.client.get("/api/calibrations").json()["calibrations"][0]["error"]
    else:
        assert file in page.text
        assert metrics(pair.client)["testbed_state_folder_ok",] == 0


def test_a_damaged_or_malformed_run_is_an_error_of_its_own(pair):
    damage_run(pair.state, 2)
    malformed = add_run(pair.state, 3, antennas="none")
    for path in ("/api/history/2", f"/api/history/{malformed}", "/?run=2"):
        reply = pair.client.get(path)
        assert (reply.status_code, "damaged" in reply.text) == (503, True)
    assert 'id="spectra"' in pair.client.get("/").text


def test_polling_reads_no_run_and_sends_no_plot_until_something_changes(pair, monkeypatch):
    page = pair.client.get("/").text
    revision = page.partition('data-revision="')[2].partition('"')[0]
    reads = [calls_to(monkeypatch, pair.daemon.state.history, n) for n in ("report", "reports")]
    assert "<svg" not in pair.client.get("/", params={"seen": revision}).text
    pair.client.get("/metrics")
    assert reads == [[], []]
    pair.daemon.step()
    assert "run 4 (check)" in pair.client.get("/", params={"seen": revision}).text
