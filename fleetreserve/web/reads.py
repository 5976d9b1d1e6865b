"""The routes that change nothing."""

import asyncio
from collections.abc import Callable
from functools import partial
from typing import Annotated

import numpy as np
from fastapi import APIRouter, Depends, Query, Response
from fastapi.responses import HTMLResponse

from controller.errors import InputError
from drivers.config.charger import MAX_CONNECTORS
from fleetreserve.monitoring import outlook, reserve_status, status
from fleetreserve.monitoring.view import ServiceView
from fleetreserve.operations.auctions import Entry
from fleetreserve.operations.operations import find_connector
from fleetreserve.operations.submitted_bids import entry_fields
from fleetreserve.runtime.worker import in_worker
from fleetreserve.web import history, models
from fleetreserve.web.guard import needs
from fleetreserve.web.inputs import Edge, From, To, nothing_ignored
from fleetreserve.web.queries import Day, Offset, Queue, as_json, asked_span, encoded, open_span
from fleetreserve.web.reports import delivery_report

MAX_REPORT_DAYS = 8
# The list of a whole fleet would hold up the tick and the relay to backends, which share the event loop.
_ROWS_AT_ONCE = 64
# A report has scripts of its own. The sandbox keeps them from the token that the live page has stored.
_REPORT_POLICY = (
    "sandbox allow-scripts allow-downloads; default-src 'none'; script-src 'unsafe-inline';"
    " style-src 'unsafe-inline'; img-src data: blob:; frame-ancestors 'none'"
)

ConnectorNumber = Annotated[int, Query(ge=1, le=MAX_CONNECTORS)]
_Points = Annotated[int, Query(ge=1, le=history.MAX_POINTS, description="Most points in the answer.")]


def present_routes(service: ServiceView, submitted: Callable[[], list[Entry]]) -> APIRouter:
    router, forecasts = APIRouter(tags=["Now"], dependencies=[needs("view")]), Queue()

    @router.get("/status", response_model=models.Status)
    async def get_status() -> Response:
        """The latest tick and the current alarms."""
        return as_json(status.status(service))

    @router.get("/chargers", response_model=list[models.Charger])
    async def get_chargers(
        search: Annotated[str, Query(max_length=200, description="Words of id, site, vendor or model.")] = "",
        state: models.ConnectorState | None = None,
        reason: models.Reason | None = None,
        at_risk: Annotated[bool, Query(description="Only vehicles likely to miss their target.")] = False,
        offset: Offset = 0,
        limit: Annotated[int | None, Query(ge=1, le=10**9)] = None,
    ) -> Response:
        """One item per connector. The header `X-Total-Count` says how many match."""
        rows = status.matching(service, search, state, at_risk, reason)
        wanted, parts = rows[offset:][:limit], []
        for first in range(0, wanted.size, _ROWS_AT_ONCE):
            parts.append(encoded(status.chargers(service, wanted[first : first + _ROWS_AT_ONCE]))[1:-1])
            await asyncio.sleep(0)
        body, headers = b"[" + b",".join(parts) + b"]", {"X-Total-Count": str(rows.size)}
        return Response(body, headers=headers, media_type="application/json")

    @router.get("/chargers/{id}", response_model=models.Charger)
    async def get_charger(id: str, connector: ConnectorNumber = 1) -> Response:
        """One connector."""
        return as_json(
            status.chargers(service, np.array([find_connector(service.fleet, id, connector).row]))[0]
        )

    @router.get("/periods", response_model=list[models.Period])
    async def get_periods(count: Annotated[int, Query(ge=1, le=96)] = 6) -> Response:
        """The bid and the forecast capacity of the present period and the next ones."""
        async with forecasts.turn():
            return as_json(await outlook.periods(service, count))

    @router.get("/baselines", response_model=list[models.DeclaredBaseline])
    async def get_baselines() -> Response:
        """The declared baselines that have not ended. Empty if the baseline is a moving one."""
        return as_json(reserve_status.baselines(service))

    @router.get("/bids", response_model=list[models.SubmittedBid])
    async def get_bids() -> Response:
        """The submitted bids that have not ended."""
        return as_json([entry_fields(entry) for entry in submitted()])

    return router


def record_routes(service: ServiceView) -> APIRouter:
    router = APIRouter(tags=["Record"], dependencies=[needs("view"), Depends(nothing_ignored)])
    path, readers, reporters = service.record.path, Queue(), Queue()

    def span(
        start: Edge | None, end: Edge | None, day: str | None, usual_s: float, days: int
    ) -> tuple[float, float]:
        start_s, end_s = asked_span(service, start, end, day)
        end_s = end_s or service.clock.utc()
        start_s = start_s or end_s - usual_s
        if not 0 < end_s - start_s <= days * 86400:
            raise InputError(f"to must be later than from, by at most {days} days")
        return start_s, end_s

    @router.get("/history", response_model=models.History)
    async def get_history(
        start: From = None, end: To = None, day: Day = None, points: _Points = 600
    ) -> Response:
        """The fleet over time, by default in the last hour."""
        starts = history.steps(*span(start, end, day, 3600, history.MAX_DAYS), points)
        async with readers.turn():
            return as_json(await asyncio.to_thread(history.fleet_history, path, starts))

    @router.get("/chargers/{id}/history", response_model=models.ChargerHistory)
    async def get_charger_history(
        id: str,
        connector: ConnectorNumber = 1,
        start: From = None,
        end: To = None,
        day: Day = None,
        points: _Points = 600,
    ) -> Response:
        """One connector over time, by default in the last hour."""
        starts = history.steps(*span(start, end, day, 3600, history.MAX_DAYS), points)
        async with readers.turn():
            found = await asyncio.to_thread(history.charger_history, path, starts, id, connector)
        if not any(found["state"]):  # A charger that has been removed still has its past.
            find_connector(service.fleet, id, connector)
        return as_json(found)

    @router.get("/events", response_model=list[models.Event])
    async def get_events(
        kind: Annotated[str | None, Query(description="Such as `audit` or `alarm`.")] = None,
        before: Annotated[int | None, Query(ge=0, le=2**62, description="An id, to page back from.")] = None,
        limit: Annotated[int, Query(ge=1, le=1000)] = 100,
        start: From = None,
        end: To = None,
        day: Day = None,
    ) -> Response:
        """The audit log, alarms and other events, newest first."""
        asked = open_span(*asked_span(service, start, end, day)) if start or end or day else None
        async with readers.turn():
            return as_json(await asyncio.to_thread(history.events, path, kind, before, limit, asked))

    async def report(start: Edge | None, end: Edge | None, day: str | None, *, html: bool) -> bytes:
        job = partial(
            delivery_report, path, service.product, *span(start, end, day, 86400, MAX_REPORT_DAYS), html
        )
        async with reporters.turn():
            return await in_worker(job)

    @router.get("/report", response_model=models.Report)
    async def get_report(start: From = None, end: To = None, day: Day = None) -> Response:
        """Judges the delivery, by default of the last 24 hours."""
        return Response(await report(start, end, day, html=False), media_type="application/json")

    @router.get("/report.html", response_class=HTMLResponse)
    async def get_report_page(start: From = None, end: To = None, day: Day = None) -> Response:
        """The same as a self-contained page with charts."""
        page = await report(start, end, day, html=True)
        return HTMLResponse(page, headers={"Content-Security-Policy": _REPORT_POLICY})

    return router
