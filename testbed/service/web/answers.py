"""JSON answers. Each carries the format's version."""

from collections.abc import Mapping
from typing import Any

from fastapi import Response
from pydantic_core import to_json

from testbed.control.report import FORMAT_VERSION


def answer(
    document: Mapping[str, Any], status: int = 200, headers: Mapping[str, str] | None = None
) -> Response:
    """A JSON response, with null for numbers that are not finite."""
    body = to_json({"version": FORMAT_VERSION, **document}, inf_nan_mode="null") + b"\n"
    return Response(body, status, headers, media_type="application/json")


def refusal(status: int, message: str, headers: Mapping[str, str] | None = None) -> Response:
    """An error response, as {"error": message}."""
    return answer({"error": message}, status, headers)
