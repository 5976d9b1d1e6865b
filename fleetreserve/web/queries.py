"""What the routes that read share: spans of time, taking turns, and answers in JSON."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from datetime import date, datetime, timedelta
from typing import Annotated

import orjson
from fastapi import HTTPException, Query, Response

from controller.errors import InputError
from fleetreserve.monitoring.view import ServiceView
from fleetreserve.runtime.spans import is_name, midnight_utc_s, named_span
from fleetreserve.web.inputs import Moment

_MOST_WAITING = 8
_YEARS = range(1971, 2200)

From = Annotated[Moment | None, Query(alias="from", description="First time, with its zone.")]
To = Annotated[Moment | None, Query(alias="to", description="End, not included.")]
Day = Annotated[
    str | None,
    Query(max_length=10, description="A local day in their place: 2030-01-31, `today` or `yesterday`."),
]
Month = Annotated[
    str | None, Query(max_length=10, description="A local month in their place: 2030-01, `this` or `last`.")
]
Offset = Annotated[int, Query(ge=0, le=10**9)]


class Queue:
    """Lets one request work at a time, and turns away a crowd."""

    def __init__(self) -> None:
        self._lock = asyncio.Lock()
        self._waiting = 0

    @asynccontextmanager
    async def turn(self) -> AsyncIterator[None]:
        if self._waiting >= _MOST_WAITING:
            raise HTTPException(429, "too many such requests are waiting; try again shortly")
        self._waiting += 1
        try:
            async with self._lock:
                yield
        finally:
            self._waiting -= 1


def encoded(content: object) -> bytes:
    return orjson.dumps(content, option=orjson.OPT_SERIALIZE_NUMPY)


def as_json(content: object, headers: dict[str, str] | None = None) -> Response:
    return Response(encoded(content), headers=headers, media_type="application/json")


def local_span(
    service: ServiceView,
    start: datetime | None,
    end: datetime | None,
    day: str | None,
    month: str | None = None,
) -> tuple[float, float] | None:
    """The day or month that is asked for, on the service's calendar. None if it is neither."""
    if (start is not None or end is not None) + (day is not None) + (month is not None) > 1:
        raise InputError("give the time in one way only: from and to, a day, or a month")
    now_utc_s, zone = service.clock.utc(), service.settings().zone
    if month is not None:
        name = f"{month}-month" if month in ("this", "last") else month
        if not (is_name(name) and (name.endswith("-month") or name[:4].isdecimal())):
            raise InputError("month: must be a month such as 2030-01, this or last")
        return named_span(name, now_utc_s, zone)
    if day is None:
        return None
    if day in ("today", "yesterday"):
        return named_span(day, now_utc_s, zone)
    try:
        first = date.fromisoformat(day)
    except ValueError:
        first = date.min
    if first.year not in _YEARS:
        raise InputError("day: must be a date such as 2030-01-31, today or yesterday")
    return midnight_utc_s(first, zone), midnight_utc_s(first + timedelta(1), zone)


def open_span(start: datetime | None, end: datetime | None) -> tuple[float, float]:
    """A side that is not given has no limit."""
    span = start.timestamp() if start else float("-inf"), end.timestamp() if end else float("inf")
    if span[0] >= span[1]:
        raise InputError("to must be later than from")
    return span
