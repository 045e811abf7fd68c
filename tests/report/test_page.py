"""The report of one run, as a file in a browser."""

from contextlib import contextmanager

import pytest

from scripts.benchmarks.rig import rig
from testbed.cli.app import run as main
from testbed.config import Fault
from testbed.control.findings import finding
from testbed.control.report import Report
from testbed.report.runs import parse
from testbed.report.single import run_page
from tests.report.arrays import MARKUP, PAIR, add_run, calibrated, damage_run, enlarged, stepped
from tests.report.browser import CHARTS, DRIFT_CHARTS, chromium, cut_off, fetched, overflows, visit


@pytest.fixture(scope="module")
def browser():
    with chromium() as started:
        yield started


@contextmanager
def opened(browser, state, run, width=1400):
    """The page must load without an error, and fetch nothing."""
    file = state.folder / "report.html"
    file.write_text(run_page(state.history, parse(state.history.report(run))), encoding="utf-8")
    with visit(browser, file.as_uri(), width) as page:
        yield page
        assert page.errors == []
        assert fetched(page) == [file.as_uri()]


def drawn(page):
    return page.locator("figure").evaluate_all("figures => figures.map(f => f.id)")


def test_a_partial_run_shows_every_view_and_what_is_left_out(browser, tmp_path):
    state = calibrated(tmp_path, broken=True)
    run = parse(state.history.report(1))
    with opened(browser, state, 1) as page:
        assert drawn(page) == [*CHARTS, *DRIFT_CHARTS]
        assert page.locator("#am-am path.before").count() == 3
        assert page.locator("#spectra path.after").first.bounding_box()["width"] > 150
        assert "Committed in part as calibration 1" in page.inner_text("#status")
        assert "Phase holds only within [0-1] [2]" in page.inner_text("#antennas")
        assert run.antennas[3].excluded[1:] in page.inner_text('tr[data-antenna="3"]')
        assert all(
            found.remedy.replace("`", "") in page.inner_text("#findings") for found in run.findings
        )
        page.click('button[data-antenna="1"]')
        titles = page.locator("#am-pm path.chosen").all_text_contents()
        assert titles == ["Antenna 1, before", "Antenna 1, after"]


def test_drift_is_not_drawn_from_another_array_in_the_same_folder(browser, tmp_path):
    state = calibrated(tmp_path, broken=True)
    with rig(2, state=tmp_path, pilot={"length": 1024}) as bench:
        run = bench.session.calibrate()
    with opened(browser, state, run.run) as page:
        assert drawn(page) == [*CHARTS]
        assert "unchecked" in page.inner_text("#findings")


def test_a_figure_at_the_floor_is_a_bound_and_no_other_is(browser, tmp_path):
    state = calibrated(tmp_path)
    rows = state.history.report(2)["antennas"]
    for row, at_floor in zip(rows, (True, False), strict=True):
        row["nmse_after"] = {"db": -47.0, "at_floor": at_floor}
        row["aclr_after"] = {"db": 61.0, "at_floor": at_floor}
    with opened(browser, state, add_run(state, 2, antennas=rows)) as page:
        bounds, plain = (
            page.locator(f'tr[data-antenna="{m}"] .now').all_inner_texts() for m in "01"
        )
    assert {"≤\u202f−47.0", "≥\u202f61.0"} <= set(bounds)
    assert {"−47.0", "61.0"} <= set(plain)


def test_a_check_names_the_run_whose_plots_it_borrows_and_fits_a_phone(browser, tmp_path):
    with opened(browser, calibrated(tmp_path), 2, width=360) as page:
        assert "run 1 (calibrate)" in page.inner_text("#views h2")
        assert "run 2 (check)" in page.inner_text("#antennas h2")
        assert not overflows(page)


def test_a_failed_run_shows_as_much_as_it_measured(browser, tmp_path):
    with stepped(tmp_path) as (daemon, air):
        air.inject(Fault(kind="dead_tx", antenna=1))
        daemon.step()
    reason = daemon.state.history.report(1)["reason"]
    with opened(browser, daemon.state, 1) as page:
        assert drawn(page) == ["coupling"]
        assert "Nothing was committed" in page.inner_text("#status")
        assert reason[1:] in page.inner_text("#status")
        assert page.locator("#headline .tile").count() == 0


@pytest.mark.parametrize("width", [360, 1400])
def test_findings_come_first_the_gravest_at_the_top_and_none_is_hidden(browser, tmp_path, width):
    state = calibrated(tmp_path)
    findings = [
        {"code": "board", "severity": severity, "message": f"finding {k}", "remedy": "Look."}
        for k, severity in enumerate(["info", "warning", "error"] * 8)
    ]
    with opened(browser, state, add_run(state, 1, findings=findings), width) as page:
        badges = page.locator("#findings .badge").all_inner_texts()
        assert badges == ["error"] * 8 + ["warning"] * 8 + ["info"] * 8
        assert page.locator("#findings ul").evaluate("e => e.scrollHeight <= e.clientHeight")
        last, figures = (page.locator(part).last for part in ("#findings li", "#headline"))
        assert last.bounding_box()["y"] < figures.bounding_box()["y"]


def test_users_text_stays_text(browser, tmp_path):
    state = calibrated(tmp_path)
    rows = [{"antenna": 0, "excluded": MARKUP}]
    findings = [finding("board", MARKUP, [0]).model_dump()]
    boards = [state.history.report(1)["boards"][0] | {"name": MARKUP, "serial": MARKUP}]
    changes = {"findings": findings, "antennas": rows, "boards": boards}
    run = add_run(state, 2, reason=f"{MARKUP} `{MARKUP}`", method=MARKUP, **changes)
    with opened(browser, state, run) as page:
        assert page.locator("img").count() == 0
        for part in ("#status", "#findings", "#antennas", "#boards", "#history"):
            assert MARKUP in page.inner_text(part)
        assert page.inner_text("#status code") == MARKUP
        assert "`" not in page.inner_text("main")


@pytest.mark.parametrize("width", [360, 800, 1280])
def test_a_large_array_names_its_boards_and_fits_any_width(browser, tmp_path, width):
    state = calibrated(tmp_path)
    run = state.history.save(enlarged(state.history.report(1), 160))
    with opened(browser, state, run, width) as page:
        assert (overflows(page), cut_off(page)) == (False, [])
        assert "The boards are emulated" in page.inner_text("main")
        assert "shelf 79 ch\xa01" in page.inner_text('tr[data-antenna="159"]')
        for fact in ("ip:sdr79.invalid", f"{79:034x}", "v0.38", "158-159", "2410 MHz, 4 MS/s"):
            assert fact in page.inner_text("#boards")
        assert page.locator("#am-am path.after").count() == 128
        assert page.locator('#am-am path.after[data-antenna="159"]').count() == 1


@pytest.mark.parametrize(
    ("fields", "said"),
    [
        ({"kind": "calibrate"}, "has not ended yet"),
        ({"kind": "rollback", "outcome": "committed", "calibration": 1}, "made active again"),
        ({"kind": "replay", "outcome": "solved"}, "not verified over the air"),
    ],
)
def test_runs_that_measured_nothing_say_so(tmp_path, fields, said):
    state = calibrated(tmp_path)
    number = state.history.save(Report(**fields).model_dump(mode="json"))
    page = run_page(state.history, parse(state.history.report(number)))
    assert said in page
    assert "No antenna was measured" in page


def test_damage_to_another_run_is_said_and_spoils_nothing_else(tmp_path):
    state = calibrated(tmp_path)
    damage_run(state, 2)
    page = run_page(state.history, parse(state.history.report(1)))
    assert "run 2 in the history is damaged" in page
    assert 'id="spectra"' in page


def test_a_check_shows_the_carrier_that_its_calibration_left(tmp_path):
    history = calibrated(tmp_path).history
    made, check = (parse(history.report(number)) for number in (1, 2))
    assert f"{-made.worst_carrier.db:.1f} <small>dBc" in run_page(history, check)


def test_separate_antennas_read_as_such_everywhere(tmp_path, capsys):
    with stepped(tmp_path, {**PAIR, "calibration": {"separate_antennas": True}}) as (daemon, _):
        daemon.step()
        daemon.step()
    assert (daemon.status.state, daemon.status.valid) == ("degraded", True)
    assert "circulator" in daemon.status.remedy
    page = run_page(daemon.state.history, parse(daemon.state.history.report(2)))
    assert main(["status", "--state", str(tmp_path)]) == 0
    for shown in (page, capsys.readouterr().out):
        assert "There is no reciprocity" in shown
        assert not any(words in shown for words in ("arg c", "Phase holds", "Phase drift"))
