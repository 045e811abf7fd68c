"""The dashboard in headless Chromium."""

import threading
from contextlib import contextmanager
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import pytest

from tests.report.arrays import MARKUP, calibrated, stepped
from tests.report.browser import (
    CHARTS,
    DRIFT_CHARTS,
    chromium,
    cut_off,
    expect,
    fetched,
    overflows,
    visit,
)
from tests.service.web import TOKEN, calls_to, served, site, wait_for


@pytest.fixture(scope="module")
def browser():
    with chromium() as started:
        yield started


@pytest.fixture(scope="module")
def degraded(tmp_path_factory):
    with site(tmp_path_factory.mktemp("state"), broken=True) as made:
        yield made


@pytest.mark.parametrize("width", [1400, 360])
def test_it_shows_every_view_and_needs_no_other_host(browser, degraded, width):
    status = degraded.daemon.status
    with visit(browser, degraded.url, width) as page:
        assert page.inner_text("#status .state").lower() == "degraded"
        assert page.inner_text("#reason") == status.reason.replace("`", "")
        assert page.inner_text("#remedy") == status.remedy.replace("`", "")
        for name in (*CHARTS, *DRIFT_CHARTS):
            assert page.locator(f"#{name} .plot").bounding_box()["width"] > 250
        assert "no other antenna hears it" in page.inner_text('tr[data-antenna="3"]').lower()
        assert page.is_disabled("#rollback")
        assert not overflows(page)
        assert cut_off(page) == []
        page.click('#history a:text-is("1")')
        expect(page.locator("h1")).to_contain_text("report of run 1")
        assert page.errors == []
        assert all(url.startswith(degraded.url) for url in fetched(page))


def test_its_buttons_work_and_it_follows_without_a_reload(browser, tmp_path, monkeypatch):
    with site(tmp_path) as pair, visit(browser, pair.url) as page:
        page.click('button[data-antenna="1"]')
        page.click("#recalibrate")
        expect(page.locator("#answer")).to_contain_text("queued")
        pair.daemon.step()
        expect(page.locator("#active")).to_have_text("2")
        expect(page.locator("#views h2")).to_contain_text("run 5")
        assert page.locator("#am-am path.chosen").count() == 2

        calls = calls_to(monkeypatch, pair.daemon, "request_rollback")
        page.click("#rollback")
        wait_for(lambda: calls)
        pair.daemon.step()
        expect(page.locator("#answer")).to_contain_text("Rolled back to calibration 1")
        expect(page.locator("#active")).to_have_text("1")
        assert page.errors == []
        assert page.urls.count(pair.url) == 1


def test_users_text_stays_text_in_an_update(browser, degraded, monkeypatch):
    with visit(browser, degraded.url) as page:
        status = degraded.daemon.status.model_copy(update={"reason": MARKUP, "activity": MARKUP})
        monkeypatch.setattr(degraded.daemon, "_status", status)
        expect(page.locator("#reason")).to_have_text(MARKUP)
        assert page.locator("img").count() == 0
        assert page.errors == []


def test_it_works_with_a_token_and_says_when_the_daemon_goes(browser, tmp_path):
    login = {"username": "anyone", "password": TOKEN}
    with (
        stepped(calibrated(tmp_path).folder) as (daemon, _),
        visit(browser, "about:blank", http_credentials=login) as page,
    ):
        with served(daemon, TOKEN) as client:
            page.goto(str(client.base_url))
            daemon.step()
            expect(page.locator("#status .state")).to_have_text("locked")
            page.click("#recalibrate")
            expect(page.locator("#answer")).to_contain_text("queued")
        expect(page.locator("#offline")).to_contain_text("The daemon is not answering")
        assert page.is_disabled("#recalibrate")


def test_it_recovers_when_the_daemon_answers_again(browser, degraded):
    with visit(browser, degraded.url) as page:
        page.context.set_offline(True)
        expect(page.locator("#offline")).to_be_visible()
        page.context.set_offline(False)
        expect(page.locator("#offline")).to_be_hidden()
        assert page.is_enabled("#recalibrate")


@contextmanager
def another_site(folder):
    handler = partial(SimpleHTTPRequestHandler, directory=folder)
    with ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.05,), daemon=True).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}/"
        finally:
            server.shutdown()


def test_a_page_on_another_port_cannot_post_or_frame(browser, degraded, tmp_path, monkeypatch):
    asked = calls_to(monkeypatch, degraded.daemon, "request_calibration")
    target = f"{degraded.url}api/recalibrate"
    (tmp_path / "index.html").write_text(
        f'<iframe src="{degraded.url}"></iframe>'
        f'<form method="post" action="{target}"><button>Send</button></form>'
    )
    with another_site(tmp_path) as url, visit(browser, url) as page:
        wait_for(lambda: page.wait_for_timeout(20) or "frame-ancestors" in str(page.errors))
        page.evaluate("url => fetch(url, {method: 'POST', mode: 'no-cors'}).catch(() => 0)", target)
        with page.expect_response(target) as reply:
            page.click("button")
        assert reply.value.status == 403
    assert asked == []
