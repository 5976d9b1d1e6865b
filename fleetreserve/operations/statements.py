"""Brings word of a car to its connector, which may be on a gateway."""

from abc import ABC, abstractmethod

from controller.fleet.connector import Connector, SocSource
from controller.fleet.interfaces import Outcome
from controller.fleet.outside import Statement, take_statement
from controller.fleet.session import NO_VEHICLE


class StatementRelay(ABC):
    """The `Connector.remote` of a connector whose session is kept by another process."""

    has_outside_data = soc_is_from_outside = False

    @abstractmethod
    async def tell(self, statement: Statement) -> Outcome: ...


async def tell(connector: Connector, statement: Statement) -> Outcome:
    """For the present session. It does not wait unless the connector is a gateway's."""
    if isinstance(connector.remote, StatementRelay):
        return await connector.remote.tell(statement)
    return take_statement(connector, statement)


def has_outside_data(connector: Connector) -> bool:
    if isinstance(connector.remote, StatementRelay):
        return connector.remote.has_outside_data
    if (session := connector.session) is None:
        return False
    said = session.outside is not NO_VEHICLE and session.outside != NO_VEHICLE
    return said or session.given_soc is not None or session.assumed_soc is not None


def soc_source(connector: Connector) -> SocSource | None:
    if connector.session is None:
        return None
    relayed = isinstance(connector.remote, StatementRelay) and connector.remote.soc_is_from_outside
    return "outside" if relayed else connector.soc_source
