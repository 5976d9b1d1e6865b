"""The routes for money, statements and sessions. Whatever is about one vehicle takes a token."""

import tempfile
from datetime import tzinfo
from functools import partial
from pathlib import Path
from typing import Annotated, Any

from fastapi import APIRouter, Depends, HTTPException, Query, Response
from fastapi.responses import HTMLResponse

from fleetreserve.earnings import answers, documents, reading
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

_Span = tuple[float, float]
_Vehicle = Annotated[str | None, Query(max_length=300, description="A driver's id, or `<charger>/<n>`.")]


def _document(
    path: Path, span: _Span, zone: tzinfo | None, vehicle: str | None, table: documents.TableName | None
) -> bytes:
    """For the worker process. With no `table` it is the HTML page."""
    with open_record(path) as record:
        statement, names = read_statement(record, span, zone, vehicle=vehicle), names_in(record)
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder) / "statement"
        if table is None:
            documents.write_page(file, statement, names, path)
        else:
            documents.write_table(file, table, statement, names)
        return file.read_bytes()


def _check_known(record: Record, vehicle: str | None) -> None:
    if not (vehicle is None or reading.has_earned(record, vehicle) or vehicle in names_in(record)):
        raise HTTPException(404, f"vehicle: {vehicle!r} is not known")


def earnings_routes(service: ServiceView) -> APIRouter:
    router = APIRouter(tags=["Earnings"], dependencies=[needs("read"), Depends(nothing_ignored)])
    books, readers, printers = service.earnings, Queue(), Queue()

    def span(start: Edge | None, end: Edge | None, day: str | None, month: str | None, usual: str) -> _Span:
        if start is None and end is None and day is None and month is None:
            start = end = usual
        return open_span(*asked_span(service, start, end, day, month))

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
            _check_known(record, vehicle)
            statement = read_statement(record, asked, books.zone, vehicle=vehicle)
            found = answers.to_json(statement, names_in(record), slice(offset, offset + limit))
            return found if has_token else found | {"vehicles": None}

        async with readers.turn():
            found = await books.read(answer)
        return as_json(found | {"notes": [*shortcomings(), *found["notes"]]})

    async def document(asked: _Span, vehicle: str | None, table: documents.TableName | None) -> bytes:
        async with printers.turn():
            await books.read(partial(_check_known, vehicle=vehicle))
            if lacking := shortcomings():  # A statement leaves the house, so it is whole or not at all.
                raise WorkerFailed(" ".join(lacking))
            return await in_worker(partial(_document, service.record.path, asked, books.zone, vehicle, table))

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
            count, found = reading.sessions(
                record, asked, vehicle=vehicle, charger=charger, offset=offset, limit=limit
            )
            names = names_in(record)
            for session in found:
                session["name"] = names.get(session["vehicle"])
                session["charger_name"] = service.drivers.names.get(session["charger"])
            return as_json(found, {"X-Total-Count": str(count)})

        async with readers.turn():
            return await books.read(answer)

    return router
