"""The route of the site view."""

from typing import Annotated, Any, Literal

from fastapi import APIRouter, Depends, Query
from pydantic import BaseModel, ConfigDict

from fleetreserve.monitoring.sites import sites
from fleetreserve.monitoring.view import ServiceView
from fleetreserve.web.guard import needs
from fleetreserve.web.inputs import nothing_ignored


class _Answer(BaseModel):
    model_config = ConfigDict(use_attribute_docstrings=True)


class SiteLimit(_Answer):
    """Its figures count in the limit's own direction, so a load is negative for an export limit."""

    name: str
    """`import`, `export`, or either on one phase, such as `L1 import`."""
    unit: Literal["kW", "A"]
    limit: float
    other_load: float | None
    room: float | None
    """What is left for the chargers, after the other load and what unheard chargers may draw."""
    chargers: float | None
    """What they are measured to use."""
    wanted: float | None
    """What their cars could use."""
    binds: bool
    """They could use more than the room, and for some of them no other limit is tighter."""


class HeldBack(_Answer):
    id: str
    connector: int
    name: str | None
    power_kw: float | None
    could_take_kw: float | None
    by: list[str]
    """Its tightest limits; empty if it only waits for room that others may still be using."""


class SiteStatus(_Answer):
    id: str
    meter: Literal["ok", "stale"] | None
    connectors: int
    offline: int
    limits: list[SiteLimit]
    held_back_count: int
    held_back: list[HeldBack]
    """The first few."""


class SiteStatuses(_Answer):
    total: int
    limiting: int
    """How many sites hold a connector back."""
    sites: list[SiteStatus]


def site_routes(service: ServiceView) -> APIRouter:
    router = APIRouter(tags=["Now"], dependencies=[needs("view"), Depends(nothing_ignored)])

    @router.get("/sites", response_model=SiteStatuses)
    async def get_sites(
        offset: Annotated[int, Query(ge=0, le=10**9)] = 0, limit: Annotated[int, Query(ge=1, le=50)] = 50
    ) -> dict[str, Any]:
        """Each site's limits, what uses them up, and the connectors that they hold back."""
        return sites(service, offset, limit)

    return router
