"""The routes that change something. `Guard` has checked the token."""

import math
from typing import Annotated, Protocol

from fastapi import APIRouter, Depends, Query, Response

from drivers.config.charger import MAX_CONNECTORS
from fleetreserve.monitoring.view import ServiceView
from fleetreserve.operations.operations import Operations, Receipt
from fleetreserve.people.changes import read_departure
from fleetreserve.web import models
from fleetreserve.web.guard import Who as Who
from fleetreserve.web.guard import needs
from fleetreserve.web.inputs import (
    From,
    NewBids,
    Restoration,
    ServiceChange,
    To,
    VehicleChange,
    nothing_ignored,
    utc_span,
)
from fleetreserve.web.reads import ConnectorNumber
from fleetreserve.web.withdrawals import ListedWithdrawal, Withdrawn, listing


class Reloads(Protocol):
    async def reload(self, *, who: str) -> Receipt: ...


_Product = Annotated[
    str | None, Query(max_length=64, description="A product or `all`, if the span holds bids for several.")
]


def control_router() -> APIRouter:
    return APIRouter(
        tags=["Control"],
        dependencies=[needs("operate"), Depends(nothing_ignored)],
        responses={
            403: {
                "model": models.Problem,
                "description": "The token's role is too weak, or none is configured",
            },
            503: {"model": models.Problem, "description": "The record cannot be written"},
        },
    )


def write_routes(service: ServiceView, operations: Operations, reloader: Reloads) -> APIRouter:
    router = control_router()

    @router.post("/bids", response_model=models.Done)
    async def submit_bids(body: NewBids, who: Who) -> Receipt:
        """All or none. For its own products, each outranks configured bids and replaces submitted ones."""
        return await operations.submit_bids(body.entries(service), who=who)

    @router.delete("/bids", response_model=Withdrawn)
    async def withdraw_bids(
        who: Who, start: From = None, end: To = None, product: _Product = None
    ) -> Receipt:
        """Takes a span out of the submitted bids, by default all. The configured bid applies there again."""
        start_s, end_s = utc_span(start, end, service.clock.utc(), service.settings().zone)
        span = start_s or -math.inf, end_s or math.inf
        return await operations.withdraw_bids(*span, product=product, who=who)

    @router.get("/bids/withdrawals", response_model=list[ListedWithdrawal], dependencies=[needs("view")])
    async def get_withdrawals() -> Response:
        """The withdrawals that can be undone, newest first."""
        return Response(await listing(operations.withdrawals()), media_type="application/json")

    @router.post("/bids/restore", response_model=Withdrawn)
    async def restore_bids(who: Who, body: Restoration | None = None) -> Receipt:
        """Undoes a withdrawal, by default the latest, as far as its bids have not ended."""
        body = body or Restoration()
        return await operations.restore_bids(body.withdrawal, newer=body.newer, who=who)

    @router.patch("/chargers/{id}/vehicle", response_model=models.Done)
    async def set_vehicle(id: str, body: VehicleChange, who: Who, connector: ConnectorNumber = 1) -> Receipt:
        """For the vehicle now plugged in, until it leaves."""
        return await operations.set_vehicle(
            id,
            connector,
            departure_utc_s=read_departure(body.departure, service.clock.utc(), service.settings().zone),
            target_soc=body.target_soc,
            charge_now=body.charge_now,
            soc=body.soc,
            energy_kwh=body.energy_kwh,
            capacity_kwh=body.capacity_kwh,
            who=who,
        )

    @router.delete("/chargers/{id}/vehicle", response_model=models.Done)
    async def clear_vehicle(id: str, who: Who, connector: ConnectorNumber = 1) -> Receipt:
        """Goes back to what the car reports and the configuration says."""
        return await operations.clear_vehicle(id, connector, who=who)

    @router.put("/chargers/{id}/service", response_model=models.Done)
    async def set_in_service(
        id: str,
        body: ServiceChange,
        who: Who,
        connector: Annotated[int | None, Query(ge=1, le=MAX_CONNECTORS, description="Default: all.")] = None,
    ) -> Receipt:
        """Out of service, a charger is held at 0 kW."""
        return await operations.set_in_service(id, connector, in_service=body.in_service, who=who)

    @router.post("/pause", response_model=models.Done)
    async def pause(who: Who) -> Receipt:
        """No reserve and no discharge; vehicles still charge for their trips."""
        return await operations.pause(who=who)

    @router.post("/stop", response_model=models.Done, dependencies=[needs("stop")])
    async def emergency_stop(who: Who) -> Receipt:
        """Holds every charger at 0 kW from the next tick on, even if the record cannot be written."""
        return await operations.emergency_stop(who=who)

    @router.post("/resume", response_model=models.Done)
    async def resume(who: Who) -> Receipt:
        """Ends a pause or an emergency stop."""
        return await operations.resume(who=who)

    @router.post("/reload", response_model=models.Done, dependencies=[needs("administer")])
    async def reload(who: Who) -> Receipt:
        """Reads the configuration file again. If it is refused, nothing has changed."""
        return await reloader.reload(who=who)

    return router
