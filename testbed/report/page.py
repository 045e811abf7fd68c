"""Writes pages as HTML. Styles, scripts and pictures are inside, so a page fetches nothing."""

import base64
import hashlib
import math
import re
from functools import cache
from importlib.metadata import version
from importlib.resources import files
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup, escape

from testbed.control.findings import listing, spans
from testbed.control.report import Measured
from testbed.report import boards
from testbed.report.figures import measured_in
from testbed.report.runs import unfinished

MISSING = "–"


def render(template: str, **context: Any) -> str:
    """Fill in a template. Everything in `context` is escaped."""
    return _environment().get_template(template).render(context)


@cache
def content_policy() -> str:
    """A Content-Security-Policy that admits our own style and scripts, by their hashes."""
    return (
        f"default-src 'none'; style-src {_hash('page.css')}; "
        f"script-src {_hash('page.js')} {_hash('live.js')}; "
        "img-src data:; connect-src 'self'; base-uri 'none'; form-action 'none'"
    )


@cache
def _static(name: str) -> str:
    return (files("testbed.report") / "static" / name).read_text(encoding="utf-8")


def _hash(name: str) -> str:
    return f"'sha256-{base64.b64encode(hashlib.sha256(_static(name).encode()).digest()).decode()}'"


@cache
def _environment() -> Environment:
    environment = Environment(
        loader=PackageLoader("testbed.report"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        auto_reload=False,
    )
    environment.globals.update(
        static=_static,
        policy=content_policy(),
        version=version("ota-testbed"),
        bench=boards,
        measured_in=measured_in,
    )
    environment.filters.update(
        number=_number,
        figure=_figure,
        when=_when,
        sentence=_sentence,
        spans=spans,
        groups=listing,
        prose=_prose,
        capital=_capital,
    )
    environment.tests["unfinished"] = unfinished
    return environment


def _number(value: float | None, digits: int = 1) -> str:
    if value is None or not math.isfinite(value):
        return MISSING
    return f"{round(value, digits) + 0.0:.{digits}f}".replace("-", "−")


def _figure(figure: Measured | None, bound: str = "≤") -> str:
    if figure is None:
        return MISSING
    return (f"{bound}\u202f" if figure.is_bound else "") + _number(figure.db)


def _prose(text: str) -> Markup:
    """The text escaped for HTML, with anything between `backticks` set as code."""
    return Markup(re.sub("`([^`]+)`", r"<code>\1</code>", str(escape(text))))


def _when(stamp: str) -> str:
    return stamp[:19].replace("T", " ")


def _sentence(text: str) -> str:
    return text and _capital(text).rstrip(".") + "."


def _capital(text: str) -> str:
    return text[:1].upper() + text[1:]
