"""The routes for money, statements and sessions. Whatever is about one vehicle takes a token."""

import tempfile
from datetime import date, tzinfo
from functools import partial
from pathlib import Path
from typing import Annotated, Any

from fastapi import APIRouter, Depends, HTTPException, Query, Response
from fastapi.responses import HTMLResponse

from fleetreserve.earnings import answers, documents
from fleetreserve.earnings.calendar import Edges, date_at
from fleetreserve.earnings.names import Names
from fleetreserve.earnings.sessions import read_sessions
from fleetreserve.earnings.statement import read_statement
from fleetreserve.monitoring.view import ServiceView
from fleetreserve.people.archive import names_in
from fleetreserve.record.reading import Record, open_record
from fleetreserve.runtime.worker import WorkerFailed, in_worker
from fleetreserve.web.earnings_models import Earnings, Session, VehicleEarnings
from fleetreserve.web.guard import HasToken, needs
from fleetreserve.web.inputs import Edge, From, To, nothing_ignored
from fleetreserve.web.queries import Day, Month, Offset, Queue, as_json, asked_span, open_span

_PAGE_POLICY = "default-src 'none'; style-src 'unsafe-inline'; img-src data:; frame-ancestors 'none'"
_CATCHING_UP = "Past days are still being worked out, so some are missing."

_Vehicle = Annotated[str | None, Query(max_length=300, description="A driver or a connector, by id or name.")]


def _names(record: Record) -> Names:
    return Names(record, names_in(record))


def _document(
    path: Path, span: Edges, zone: tzinfo | None, vehicle: str | None, table: documents.TableName | None
) -> bytes:
    """For the worker process. With no `table` it is the HTML page."""
    with open_record(path) as record:
        statement, names = read_statement(record, span, zone, vehicle=vehicle), _names(record).vehicles
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder) / "statement"
        if table is None:
            documents.write_page(file, statement, names, path)
        else:
            documents.write_table(file, table, statement, names)
        return file.read_bytes()


def _id_of(vehicle: str | None, names: Names) -> str | None:
    if vehicle is None:
        return None
    if (found := names.find(vehicle, "vehicle")) is None:
        raise HTTPException(404, f"vehicle: {vehicle!r} is not known")
    return found


def earnings_routes(service: ServiceView) -> APIRouter:
    router = APIRouter(tags=["Earnings"], dependencies=[needs("read"), Depends(nothing_ignored)])
    books, readers, printers = service.earnings, Queue(), Queue()

    def span(start: Edge | None, end: Edge | None, day: str | None, month: str | None, usual: str) -> Edges:
        if start is None and end is None and day is None and month is None:
            start = end = usual
        first_s, last_s = open_span(*asked_span(service, start, end, day, month))

        def edge(utc_s: float, given: Edge | None) -> float | date:
            return date_at(utc_s, books.zone) if day or month or isinstance(given, str) else utc_s

        return edge(first_s, start), edge(last_s, end)

    def shortcomings() -> list[str]:
        stale = [f"These figures are not up to date: {books.failure}."] if books.failure else []
        return stale + [_CATCHING_UP] * books.behind

    @router.get("/earnings", response_model=Earnings | VehicleEarnings, dependencies=[needs("view")])
    async def get_earnings(
        has_token: HasToken,
        start: From = None,
        end: To = None,
        day: Day = None,
        month: Month = None,
        vehicle: _Vehicle = None,
        offset: Offset = 0,
        limit: Annotated[int, Query(ge=0, le=100_000, description="Most vehicles in the answer.")] = 100,
    ) -> Response:
        """By day, month and vehicle; by default of this month. Without a token, `vehicles` is null."""
        if vehicle is not None and not has_token:
            raise HTTPException(401, "a vehicle's earnings need a token", {"WWW-Authenticate": "Bearer"})
        asked = span(start, end, day, month, "this-month")

        def answer(record: Record) -> dict[str, Any]:
            names = _names(record)
            statement = read_statement(record, asked, books.zone, vehicle=_id_of(vehicle, names))
            found = answers.to_json(statement, names.vehicles, slice(offset, offset + limit))
            return found if has_token else found | {"vehicles": None}

        async with readers.turn():
            found = await books.read(answer)
        return as_json(found | {"notes": [*shortcomings(), *found["notes"]]})

    async def document(asked: Edges, vehicle: str | None, table: documents.TableName | None) -> bytes:
        async with printers.turn():
            own = await books.read(lambda record: _id_of(vehicle, _names(record)))
            if lacking := shortcomings():  # A statement leaves the house, so it is whole or not at all.
                raise WorkerFailed(" ".join(lacking))
            return await in_worker(partial(_document, service.record.path, asked, books.zone, own, table))

    @router.get("/earnings/statement.html", response_class=HTMLResponse)
    async def get_statement_page(
        start: From = None, end: To = None, day: Day = None, month: Month = None, vehicle: _Vehicle = None
    ) -> Response:
        """The same as a self-contained page to print."""
        page = await document(span(start, end, day, month, "this-month"), vehicle, None)
        return HTMLResponse(page, headers={"Content-Security-Policy": _PAGE_POLICY})

    @router.get("/earnings/statement.csv", response_class=Response)
    async def get_statement_table(
        start: From = None,
        end: To = None,
        day: Day = None,
        month: Month = None,
        vehicle: _Vehicle = None,
        table: documents.TableName = "vehicles",
    ) -> Response:
        """One table of the same as CSV."""
        text = await document(span(start, end, day, month, "this-month"), vehicle, table)
        headers = {"Content-Disposition": f'attachment; filename="earnings-{table}.csv"'}
        return Response(text, headers=headers, media_type="text/csv")

    @router.get("/sessions", response_model=list[Session])
    async def get_sessions(
        start: From = None,
        end: To = None,
        day: Day = None,
        month: Month = None,
        vehicle: _Vehicle = None,
        charger: Annotated[str | None, Query(max_length=300)] = None,
        offset: Offset = 0,
        limit: Annotated[int, Query(ge=1, le=1000)] = 100,
    ) -> Response:
        """Those with a part in the span, by default today; newest first. `X-Total-Count` says how many."""
        asked = span(start, end, day, month, "today")

        def answer(record: Record) -> Response:
            names = _names(record)
            count, found = read_sessions(
                record,
                asked,
                books.zone,
                service.clock.utc(),
                vehicle=vehicle and (names.find(vehicle, "vehicle") or vehicle),
                charger=charger,
                offset=offset,
                limit=limit,
            )
            for session in found:
                session["name"] = names.drivers.get(session["vehicle"])
                session["charger_name"] = names.charger(session["charger"])
            return as_json(found, {"X-Total-Count": str(count)})

        async with readers.turn():
            return await books.read(answer)

    return router
