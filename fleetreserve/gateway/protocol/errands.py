"""An operator's command on its way to a gateway's charger, and the answer.

Each order repeats the errands that have no answer yet. An errand names one run of the gateway, and that run
begins each number at most once, so neither a repeat nor a restart of either side carries one out twice.
"""

from typing import Annotated, Self

from pydantic import Field

from controller.fleet.outside import MAX_KWH, QUANTITIES, Statement
from drivers.config.charger import Name
from fleetreserve.gateway.protocol.channel import Wire
from fleetreserve.gateway.protocol.notes import Number, Word
from fleetreserve.operations.remote import MAX_TAG

MAX_ERRANDS = 32
MAX_ANSWER = 400
VEHICLE_DATA = "vehicle-data"
"""The command of an errand that carries a `Told`."""

_Share = Annotated[float, Field(ge=0, le=1)]
_Kwh = Annotated[float, Field(ge=0, le=MAX_KWH)]


class Told(Wire):
    """A `Statement` on the car of one of the gateway's sessions."""

    session: int
    capacity_kwh: _Kwh | None = None
    soc: _Share | None = None
    target_soc: _Share | None = None
    energy_kwh: _Kwh | None = None
    departure_utc_s: Annotated[float, Field(ge=0, le=2**37)] | None = None
    said: list[Word] = Field(max_length=32)
    """One of these that has no value is withdrawn."""
    undated: list[Word] = Field(max_length=32)
    allows_discharge: bool
    renews: bool
    car: Word | None = None

    @classmethod
    def of(cls, session: int, statement: Statement) -> Self:
        names = {"said": list(statement.values), "undated": list(statement.undated)}
        flags = {
            "allows_discharge": statement.allows_discharge,
            "renews": statement.renews,
            "car": statement.car,
        }
        return cls.model_validate({"session": session, **names, **flags} | dict(statement.values.items()))

    def statement(self) -> Statement:
        return Statement(
            values={name: getattr(self, name) for name in QUANTITIES if name in self.said},
            undated=frozenset(name for name in QUANTITIES if name in self.undated),
            allows_discharge=self.allows_discharge,
            renews=self.renews,
            car=self.car,
        )


class Errand(Wire):
    origin: Word
    """The controller's session."""
    number: Number
    """It rises within `origin`."""
    run: Word
    """The gateway's session."""
    charger: Name
    connector: Annotated[int, Field(ge=1, le=1000)]
    command: Word
    tag: str | None = Field(default=None, max_length=MAX_TAG, repr=False)
    told: Told | None = None


class Answer(Wire):
    origin: Word
    number: Number
    accepted: bool | None = None
    """None while the charger is being asked."""
    text: str = Field(default="", max_length=MAX_ANSWER)
