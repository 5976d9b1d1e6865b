"""All that a driver's link can do.

The link's secret follows the `#` of its address, so no browser sends it in a request line or a Referer.
The page's script presents it as a bearer token. It names the driver, so no route takes an id of any kind.
"""

from collections.abc import Awaitable, Callable
from importlib.resources import files
from typing import Annotated, Any, TypeVar

from fastapi import APIRouter, Depends, HTTPException, Request, Response
from fastapi.responses import RedirectResponse
from pydantic import ValidationError

from controller.errors import InputError
from drivers.token_bucket import TokenBucket
from fleetreserve.monitoring.view import ServiceView
from fleetreserve.operations.operations import NotSaved
from fleetreserve.people.changes import Asked, DriverChange, TripChange
from fleetreserve.people.driver import Driver
from fleetreserve.people.operations import DriverOperations
from fleetreserve.web.guard import LINK_PREFIX, needs
from fleetreserve.web.phone.car import car_of

# Kind of request -> how many a second, and how many at once, for each driver.
RATES = {"read": (2.0, 30), "earnings": (0.1, 10), "write": (0.1, 15)}
_WHO = "the driver's link"
_FILES = {"phone.css": "text/css", "phone.js": "text/javascript", "icon.svg": "image/svg+xml"}
_EARNINGS_SHOWN = ("today_eur", "this_month_eur", "last_month_eur", "total_eur", "provisional", "emulated")

_Body = TypeVar("_Body", bound=Asked)


class _Discharge(Asked):
    allow: bool


class _Limits:
    def __init__(self, now: Callable[[], float]) -> None:
        self._now = now
        self._buckets: dict[tuple[str, str], TokenBucket] = {}

    def charge(self, driver: Driver, kind: str) -> None:
        per_s, burst = RATES[kind]
        if not self._buckets.setdefault((driver.id, kind), TokenBucket(self._now, per_s, burst)).take():
            wait = {"Retry-After": str(max(round(1 / per_s), 1))}
            raise HTTPException(429, "That was too much at once. Try again in a few seconds.", wait)


async def _parsed(request: Request, model: type[_Body]) -> _Body:
    try:
        return model.model_validate_json(await request.body())
    except ValidationError:
        raise HTTPException(422, f"The body must be JSON with {', '.join(model.model_fields)}.") from None


def phone_routes(
    service: ServiceView, drivers: DriverOperations, earnings_of: Callable[[str], Awaitable[dict[str, Any]]]
) -> APIRouter:
    router = APIRouter(
        prefix=LINK_PREFIX.rstrip("/"), dependencies=[needs("nothing")], include_in_schema=False
    )
    limits = _Limits(service.clock.monotonic)

    async def holder(request: Request) -> Driver:
        scheme, _, secret = request.headers.get("authorization", "").partition(" ")
        if scheme.lower() != "bearer" or (driver := drivers.holder_of(secret.strip())) is None:
            why = "This link does not work. Ask the operator for a new one."
            raise HTTPException(401, why, {"WWW-Authenticate": "Bearer"})
        return driver

    Holder = Annotated[Driver, Depends(holder)]

    async def after(change: Awaitable[object], request: Request) -> dict[str, Any]:
        """The operator's messages stay with the operator."""
        saved = True
        try:
            await change
        except NotSaved:
            saved = False
        except InputError as error:
            raise HTTPException(422, str(error)) from None
        return {**car_of(service, drivers, await holder(request)), "saved": saved}

    @router.get("/car")
    async def own_car(driver: Holder) -> dict[str, Any]:
        limits.charge(driver, "read")
        return car_of(service, drivers, driver)

    @router.get("/earnings")
    async def own_earnings(driver: Holder) -> dict[str, Any]:
        limits.charge(driver, "earnings")
        try:
            earned = await earnings_of(driver.id)
        except InputError:
            raise HTTPException(503, "Your earnings cannot be shown at present.") from None
        return {name: earned[name] for name in _EARNINGS_SHOWN}

    @router.patch("/trip")
    async def set_own_trip(driver: Holder, request: Request) -> dict[str, Any]:
        limits.charge(driver, "write")
        change = await _parsed(request, TripChange)
        return await after(drivers.set_trip(driver.id, change, service.settings().zone, who=_WHO), request)

    @router.delete("/trip")
    async def clear_own_trip(driver: Holder, request: Request) -> dict[str, Any]:
        limits.charge(driver, "write")
        return await after(drivers.clear_trip(driver.id, who=_WHO), request)

    @router.put("/discharge")
    async def set_own_discharge(driver: Holder, request: Request) -> dict[str, Any]:
        allow = (await _parsed(request, _Discharge)).allow
        if allow or not driver.allow_discharge:  # Opting out is never refused.
            limits.charge(driver, "write")
        return await after(drivers.change(driver.id, DriverChange(allow_discharge=allow), who=_WHO), request)

    _add_files(router)
    return router


def _add_files(router: APIRouter) -> None:
    content = {name: (files(__package__) / name).read_bytes() for name in ("index.html", *_FILES)}

    @router.get("")
    async def to_phone_page() -> Response:
        return RedirectResponse(LINK_PREFIX.lstrip("/"))  # Relative, for a proxy that adds a path.

    @router.get("/")
    async def phone_page() -> Response:
        return Response(content["index.html"], media_type="text/html")

    @router.get("/{name}")
    async def phone_file(name: str) -> Response:
        if name not in _FILES:
            raise HTTPException(404)
        return Response(content[name], media_type=_FILES[name])
