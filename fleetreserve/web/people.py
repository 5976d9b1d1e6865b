"""The operator's routes for registered drivers. All of them need a token."""

import asyncio
from dataclasses import asdict
from typing import Annotated, Any

import orjson
from fastapi import APIRouter, Depends, Query, Request, Response

from fleetreserve.operations.operations import Receipt
from fleetreserve.people.changes import DriverChange, TripChange
from fleetreserve.web.guard import Who, needs
from fleetreserve.web.inputs import nothing_ignored
from fleetreserve.web.models import Done, Problem
from fleetreserve.web.people_models import DriverAdded, DriverList, DriverShown, LinkMade, shown
from fleetreserve.web.phone.site import PhoneSite

_PER_SLICE = 500
_QR_MODULE_PX = 6


def _qr_code(url: str) -> dict[str, Any]:
    import segno

    code = segno.make_qr(url, error="m")
    svg = code.svg_inline(scale=_QR_MODULE_PX, light="#fff")
    return {
        "qr_svg": svg.replace("<svg ", '<svg xmlns="http://www.w3.org/2000/svg" ', 1),
        "qr": ["".join(map(str, row)) for row in code.matrix_iter()],
    }


def driver_routes(phone: PhoneSite) -> APIRouter:
    service, drivers = phone.service, phone.drivers
    router = APIRouter(
        tags=["Drivers"],
        dependencies=[needs("administer"), Depends(nothing_ignored)],
        responses={
            403: {"model": Problem, "description": "The token's role is too weak, or none is configured"},
            404: {"model": Problem, "description": "There is no such driver"},
            503: {"model": Problem, "description": "In force, but not yet saved"},
        },
    )

    @router.get("/drivers", response_model=list[DriverShown], dependencies=[needs("read")])
    async def list_drivers(
        search: Annotated[str, Query(max_length=200, description="Words of name or vehicle.")] = "",
        offset: Annotated[int, Query(ge=0)] = 0,
        limit: Annotated[int | None, Query(ge=0)] = None,
    ) -> Response:
        """By name. The header `X-Total-Count` says how many match."""
        everyone = sorted(drivers.people.directory, key=lambda driver: driver.name.casefold())
        for word in set(search.casefold().split()):
            everyone = [driver for driver in everyone if word in f"{driver.name} {driver.vehicle}".casefold()]
        listed = []
        for number, driver in enumerate(everyone[offset:][:limit], 1):
            listed.append(shown(drivers, driver))
            if number % _PER_SLICE == 0:
                await asyncio.sleep(0)
        headers = {"X-Total-Count": str(len(everyone))}
        return Response(orjson.dumps(listed), headers=headers, media_type="application/json")

    @router.post("/drivers", response_model=DriverAdded)
    async def add_driver(body: DriverChange, who: Who) -> dict[str, Any]:
        """A driver with their car. Only `name` is required."""
        driver_id, receipt = await drivers.add(body, who=who)
        return {**asdict(receipt), "id": driver_id}

    @router.post("/drivers/import", response_model=Done)
    async def import_drivers(body: DriverList, who: Who) -> Receipt:
        """All or none. A name that is known changes that driver, and any other adds one."""
        return await drivers.take_list(body.drivers, who=who)

    @router.get("/drivers/{id}", response_model=DriverShown, dependencies=[needs("read")])
    async def show_driver(id: str) -> dict[str, Any]:
        """One driver, and where their car is."""
        return shown(drivers, drivers.find(id))

    @router.patch("/drivers/{id}", response_model=Done)
    async def change_driver(id: str, body: DriverChange, who: Who) -> Receipt:
        """It also applies to a car that is plugged in already."""
        return await drivers.change(id, body, who=who)

    @router.delete("/drivers/{id}", response_model=Done)
    async def erase_driver(id: str, who: Who) -> Receipt:
        """For good. The sessions and their earnings stay, under no name."""
        return await drivers.erase(id, who=who)

    @router.get("/drivers/{id}/export")
    async def export_driver(id: str, who: Who) -> dict[str, Any]:
        """All that is held of the driver."""
        driver = shown(drivers, drivers.find(id))
        held = await drivers.export(id, who=who)
        return {"driver": driver, **held, "earnings": await phone.earnings_of(id)}

    @router.patch("/drivers/{id}/trip", response_model=Done, dependencies=[needs("operate")])
    async def set_trip(id: str, body: TripChange, who: Who) -> Receipt:
        """The needs of one trip, as if the driver had said it."""
        return await drivers.set_trip(id, body, service.settings().zone, who=who)

    @router.delete("/drivers/{id}/trip", response_model=Done, dependencies=[needs("operate")])
    async def clear_trip(id: str, who: Who) -> Receipt:
        """Goes back to the weekly plan."""
        return await drivers.clear_trip(id, who=who)

    @router.post("/drivers/{id}/link", response_model=LinkMade)
    async def make_link(id: str, who: Who, request: Request) -> dict[str, Any]:
        """A new link to the driver's phone page. An earlier one stops working."""
        page, doubts = phone.page_address(request)
        secret, receipt = await drivers.make_link(id, who=who)
        url = f"{page}#{secret}"
        code = await asyncio.to_thread(_qr_code, url)
        return {**asdict(receipt), "warnings": [*receipt.warnings, *doubts], "url": url, **code}

    @router.delete("/drivers/{id}/link", response_model=Done)
    async def revoke_link(id: str, who: Who) -> Receipt:
        """The driver's link stops working at once."""
        return await drivers.revoke_link(id, who=who)

    return router
