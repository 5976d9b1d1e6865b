"""What the routes that read share: spans of time, taking turns, and answers in JSON."""

import asyncio
import math
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from datetime import date, timedelta
from typing import Annotated

import orjson
from fastapi import HTTPException, Query, Response

from controller.errors import InputError
from fleetreserve.monitoring.view import ServiceView
from fleetreserve.runtime.spans import is_name, midnight_utc_s
from fleetreserve.web.inputs import Edge, utc_span

_MOST_WAITING = 8
_YEARS = range(1971, 2200)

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


def asked_span(
    service: ServiceView, start: Edge | None, end: Edge | None, day: str | None, month: str | None = None
) -> tuple[float | None, float | None]:
    """Days and months are those of the service's calendar. A side that is not given is None."""
    if (start is not None or end is not None) + (day is not None) + (month is not None) > 1:
        raise InputError("give the time in one way only: from and to, a day, or a month")
    zone = service.settings().zone
    if month is not None:
        start = end = name = f"{month}-month" if month in ("this", "last") else month
        if not (is_name(name) and (name.endswith("-month") or name[:4].isdecimal())):
            raise InputError("month: must be a month such as 2030-01, this or last")
    elif day in ("today", "yesterday"):
        start = end = day
    elif day is not None:
        first = _date(day)
        start, end = midnight_utc_s(first, zone), midnight_utc_s(first + timedelta(1), zone)
    return utc_span(start, end, service.clock.utc(), zone)


def _date(text: str) -> date:
    with suppress(ValueError):
        if (day := date.fromisoformat(text)).year in _YEARS:
            return day
    raise InputError("day: must be a date such as 2030-01-31, today or yesterday")


def open_span(start_utc_s: float | None, end_utc_s: float | None) -> tuple[float, float]:
    """A side that is not given has no limit."""
    span = start_utc_s or -math.inf, end_utc_s or math.inf
    if span[0] >= span[1]:
        raise InputError("to must be later than from")
    return span
