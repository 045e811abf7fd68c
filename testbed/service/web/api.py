"""The routes under `/api/`."""

import asyncio
import re
import threading
import time
from concurrent.futures import Future
from dataclasses import asdict
from typing import Annotated, Any

from fastapi import APIRouter, HTTPException, Query, Request, Response
from pydantic import BaseModel, ConfigDict, Field, ValidationError

from testbed.base.arrays import Array
from testbed.base.errors import InputError, StoreError
from testbed.calibration import Calibration
from testbed.calibration.codec import checksum, encode
from testbed.report.boards import origin
from testbed.report.runs import parse
from testbed.service.daemon import Daemon
from testbed.service.web.answers import answer
from testbed.store.state import State

ROLLBACK_WAIT_S = 60.0
_IMPAIRMENTS = ("tx_image", "tx_carrier", "rx_image", "rx_dc")
Limit = Annotated[int, Query(ge=1, le=10_000)]


class _Rollback(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True)

    calibration: int | None = Field(None, ge=1)


def api_routes(daemon: Daemon, stopping: threading.Event) -> APIRouter:
    """Routes that read files are plain functions, which FastAPI runs off the event loop."""
    router, state = APIRouter(prefix="/api"), daemon.state

    @router.get("/")
    async def index() -> Response:
        routes: list[Any] = router.routes
        listed = [f"{method} {route.path}" for route in routes for method in route.methods]
        return answer({**daemon.status.model_dump(), "routes": listed})

    @router.get("/status")
    async def status() -> Response:
        return answer(daemon.status.model_dump())

    @router.get("/history")
    def history(limit: Limit = 20) -> Response:
        return answer({"runs": state.history.summaries(limit)})

    @router.get("/history/{run}")
    def one_run(run: int) -> Response:
        return answer(parse(state.history.report(run)).model_dump())

    @router.get("/calibrations")
    def calibrations(limit: Limit = 20) -> Response:
        active, numbers, listed = state.active_id(), state.ids(), []
        for number in numbers[::-1][:limit]:
            try:
                listed.append(_summary(state.load(number), active))
            except StoreError as error:
                listed.append({"id": number, "active": number == active, "error": str(error)})
            except InputError:  # pruned meanwhile
                continue
        return answer({"active": active, "stored": len(numbers), "calibrations": listed})

    @router.get("/calibrations/{id}.npz")
    def download(id: str) -> Response:
        found = _load(state, id)
        name = f'attachment; filename="calibration-{found.id}.npz"'
        return Response(encode(found), 200, {"Content-Disposition": name}, "application/zip")

    @router.get("/calibrations/{id}")
    def one_calibration(id: str) -> Response:
        found = _load(state, id)
        return answer(
            {
                **_summary(found, state.active_id()),
                "checksum": checksum(found),
                "reference": found.reference,
                "reciprocity": _pairs(found.reciprocity),
                "reciprocity_error": found.reciprocity_error.tolist(),
                **{name: _pairs(getattr(found, name)) for name in _IMPAIRMENTS},
                "predistortion": [lut.kind for lut in found.predistorters],
                "boards": [asdict(board) for board in found.boards],
            }
        )

    @router.post("/recalibrate")
    async def recalibrate() -> Response:
        daemon.request_calibration()
        return answer({"queued": True}, 202)

    @router.post("/rollback")
    async def rollback(request: Request) -> Response:
        number = await _wanted(request)
        try:
            # The daemon sounds the array whenever it is woken, so a hopeless request stops here.
            await asyncio.to_thread(lambda: state.load(number or state.earlier()))
        except InputError as error:
            raise HTTPException(404 if number else 409, str(error)) from None
        return answer({"calibration": await _outcome(daemon.request_rollback(number), stopping)})

    return router


def _load(state: State, name: str) -> Calibration:
    if not re.fullmatch(r"active|[0-9]{1,18}", name):
        raise HTTPException(404, 'a calibration is named by its number, or as "active"')
    return state.load(None if name == "active" else int(name))


def _pairs(values: Array) -> list[list[float]]:
    return [[value.real, value.imag] for value in values.tolist()]


def _summary(calibration: Calibration, active: int | None) -> dict[str, Any]:
    shown = ("created", "stale", "method", "antennas", "max_amplitude", "excluded")
    return {
        "id": calibration.id,
        "active": calibration.id == active,
        **{name: getattr(calibration, name) for name in (*shown, "coherent_groups", "reciprocal")},
        "origin": origin(calibration.boards),
    }


async def _wanted(request: Request) -> int | None:
    """JSON whatever its label, as `curl -d` calls it a form. A stray number is never ignored."""
    usage = HTTPException(422, 'a rollback takes no query, and no body or {"calibration": NUMBER}')
    if request.query_params:
        raise usage
    try:
        return _Rollback.model_validate_json((await request.body()).strip() or b"{}").calibration
    except ValidationError:
        raise usage from None


async def _outcome(future: Future[int], stopping: threading.Event) -> int:
    """A rollback that cannot start in time is withdrawn, so it never happens unannounced."""
    deadline_s = time.monotonic() + ROLLBACK_WAIT_S
    while not future.done():
        if stopping.is_set() and not future.cancel():
            raise HTTPException(503, "the daemon stopped during the rollback; see `testbed status`")
        if future.cancelled() or (time.monotonic() > deadline_s and future.cancel()):
            why = "is stopping" if stopping.is_set() else "is still busy with a run"
            raise HTTPException(503, f"the daemon {why}, so nothing was rolled back")
        await asyncio.sleep(0.05)
    try:
        return future.result()
    except InputError as error:
        raise HTTPException(409, str(error)) from None
