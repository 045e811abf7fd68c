"""Headless Chromium, and a page that remembers its errors and its requests."""

import shutil
from contextlib import contextmanager
from importlib.util import find_spec

from tests.tools import need, need_program

PATIENCE_MS = 120_000
CHARTS = ("coupling", "am-am", "am-pm", "spectra")
DRIFT_CHARTS = ("drift-phase", "drift-gain", "drift-error", "temperature")
_QUIET = "gpu quic background-networking component-update sync"


@contextmanager
def chromium():
    need(find_spec("playwright"), "playwright")
    path = shutil.which("chromium-browser") or need_program("chromium")
    from playwright.sync_api import expect, sync_playwright

    expect.set_options(timeout=PATIENCE_MS)
    with sync_playwright() as playwright:
        flags = [f"--disable-{name}" for name in _QUIET.split()]
        browser = playwright.chromium.launch(executable_path=path, args=flags)
        yield browser
        browser.close()


def expect(locator):
    from playwright import sync_api

    return sync_api.expect(locator)


@contextmanager
def visit(browser, url, width=1400, **options):
    with browser.new_context(viewport={"width": width, "height": 900}, **options) as context:
        context.set_default_timeout(PATIENCE_MS)
        page = context.new_page()
        page.errors, page.urls = [], []
        page.on("console", lambda m: m.type in ("error", "warning") and page.errors.append(m.text))
        page.on("pageerror", lambda error: page.errors.append(str(error)))
        page.on("request", lambda request: page.urls.append(request.url))
        page.goto(url)
        yield page


def fetched(page):
    return [url for url in page.urls if not url.startswith("data:")]


def overflows(page):
    return page.evaluate("document.documentElement.scrollWidth > innerWidth")


def cut_off(page):
    """The sections whose table is wider than the box that shows it."""
    return page.locator("section:has(table)").evaluate_all(
        """parts => parts.filter(part => {
            const box = part.querySelector(".scroll");
            return box.scrollWidth > box.clientWidth;
        }).map(part => part.id)"""
    )
