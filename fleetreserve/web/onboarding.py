"""The routes that import, adopt, change and remove chargers."""

import base64
from typing import Annotated, Any

from fastapi import APIRouter, Depends, Query
from pydantic import BaseModel, ConfigDict, Field

from controller.clock import iso
from controller.errors import InputError
from drivers.files.chargers import MAX_CHARGERS
from fleetreserve.onboarding import listing
from fleetreserve.onboarding.edits import Named, Spreadsheet
from fleetreserve.onboarding.knocks import Login
from fleetreserve.onboarding.live import LiveOnboarding
from fleetreserve.onboarding.values import Typed
from fleetreserve.runtime.text import printable
from fleetreserve.web import models
from fleetreserve.web.guard import Who, needs
from fleetreserve.web.inputs import nothing_ignored

_Id = Annotated[str, Field(max_length=64)]
_Settings = Annotated[dict[_Id, Typed], Field(max_length=200)]


class _Model(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True, allow_inf_nan=False, use_attribute_docstrings=True)


class ChargerImport(_Model):
    content: str
    """The CSV or .xlsx file in base64. A large one has to be compressed with gzip first."""
    filename: str = Field(default="the file", max_length=300)
    """Only for messages."""
    defaults: _Settings = {}
    """For empty cells and missing columns, by key, such as `vehicle.target_soc`."""
    sheet: str | None = Field(default=None, max_length=300)
    dry_run: bool = False

    def spreadsheet(self) -> Spreadsheet:
        try:
            content = base64.b64decode("".join(self.content.split()), validate=True)
        except ValueError:
            raise InputError("content: is not base64") from None
        name = printable(self.filename)
        return Spreadsheet(filename=name, content=content, defaults=self.defaults, sheet=self.sheet)


class Adoption(_Model):
    id: _Id
    settings: _Settings = {}
    """By key. Without a `password`, the charger keeps the one that it knocked with."""
    knock: _Id | None = None
    """The `key` of the knock, which is needed if several claim the id."""
    no_password: bool = False
    """Accepts a charger that sends none."""


class ChargerRemoval(_Model):
    ids: list[_Id] = Field(min_length=1, max_length=MAX_CHARGERS)


class ChargerChange(ChargerRemoval):
    settings: _Settings = Field(min_length=1)
    """By key. Null goes back to the default."""


class Onboarded(models.Done):
    dry_run: bool
    added: list[str]
    changed: list[str]
    removed: list[str]
    unchanged: int


class KnockingCharger(_Model):
    key: str
    id: str
    """As the peer sent it, cut to 64 characters."""
    address: str
    protocol: str | None
    login: Login
    """`unusable` if the user name is not the id."""
    first: str
    last: str
    count: int


class KnockingChargers(_Model):
    listen: str | None
    """The OCPP address; null while that port is closed."""
    displaced: int
    """How many knocks have had to make room in the full list."""
    knocks: list[KnockingCharger]


class ConfiguredCharger(_Model):
    id: str
    onboarded: bool
    """False for one of the configuration file, which cannot be changed here."""
    settings: dict[str, Any]
    """The keys that are set. A secret reads `(hidden)`."""


class ConfiguredChargers(_Model):
    total: int
    chargers: list[ConfiguredCharger]


def onboarding_reads(live: LiveOnboarding) -> APIRouter:
    router = APIRouter(tags=["Now"], dependencies=[needs("view"), Depends(nothing_ignored)])

    @router.get("/onboarding/knocks")
    async def get_knocks() -> KnockingChargers:
        """The chargers that have tried to log in with an unknown id in the last hour, oldest first."""
        knocks = [
            KnockingCharger(
                key=knock.key,
                id=printable(knock.id),
                address=knock.address,
                protocol=knock.protocol,
                login=knock.login,
                first=iso(knock.first_utc_s),
                last=iso(knock.last_utc_s),
                count=knock.count,
            )
            for knock in live.knocking()
        ]
        address = live.port.ocpp_address
        listen = str(address) if address else None
        return KnockingChargers(listen=listen, displaced=live.knocks.displaced, knocks=knocks)

    @router.get("/onboarding/chargers", dependencies=[needs("read")])
    async def get_configured_chargers(
        search: Annotated[str, Query(max_length=200, description="Words of id, name or site.")] = "",
        offset: Annotated[int, Query(ge=0, le=10**9)] = 0,
        limit: Annotated[int, Query(ge=1, le=500)] = 100,
    ) -> ConfiguredChargers:
        """Each charger's settings, and where they come from."""
        found = listing.matching(live.config, search)
        page = [ConfiguredCharger(**listing.described(c, live.config)) for c in found[offset:][:limit]]
        return ConfiguredChargers(total=len(found), chargers=page)

    return router


def onboarding_writes(live: LiveOnboarding) -> APIRouter:
    router = APIRouter(tags=["Control"], dependencies=[needs("administer"), Depends(nothing_ignored)])

    @router.post("/onboarding/import", response_model=Onboarded)
    async def import_chargers(body: ChargerImport, who: Who) -> dict[str, Any]:
        """Adds and updates the chargers of a spreadsheet, all or none. Other chargers stay as they are."""
        outcome = await live.apply(body.spreadsheet(), "import", who=who, dry_run=body.dry_run)
        return outcome.answer(dry_run=body.dry_run)

    @router.post("/onboarding/adopt", response_model=Onboarded)
    async def adopt_charger(body: Adoption, who: Who) -> dict[str, Any]:
        """Admits a knocking charger at its next try."""
        outcome = await live.adopt(body.id, body.settings, body.knock, no_password=body.no_password, who=who)
        return outcome.answer()

    @router.post("/onboarding/change", response_model=Onboarded)
    async def change_chargers(body: ChargerChange, who: Who) -> dict[str, Any]:
        """Sets keys of imported or adopted chargers."""
        request = Named(ids=body.ids, action="change", settings=body.settings)
        return (await live.apply(request, "change", who=who)).answer()

    @router.post("/onboarding/remove", response_model=Onboarded)
    async def remove_chargers(body: ChargerRemoval, who: Who) -> dict[str, Any]:
        """Releases imported or adopted chargers. Their past stays in the record."""
        return (await live.apply(Named(ids=body.ids, action="remove"), "remove", who=who)).answer()

    @router.delete("/onboarding/knocks", response_model=models.Done)
    async def clear_knocks() -> dict[str, Any]:
        """Empties the list. A charger that still knocks appears again."""
        live.knocks.clear()
        return {"message": "the list of knocking chargers is empty", "warnings": [], "saved": True}

    return router
