"""The service's time zone, kept in the record for readers that do not have the configuration."""

from datetime import tzinfo
from pathlib import Path
from zoneinfo import ZoneInfo

from controller.errors import InputError
from controller.fleet.interfaces import Store
from drivers.config.base import known_timezone
from fleetreserve.record.reading import open_record

_KEY = "service/timezone"


def keep_zone(store: Store, timezone: str | None) -> None:
    if store.get(_KEY) != timezone:
        store.put(_KEY, timezone)


def recorded_zone(path: Path) -> tzinfo | None:
    """None if the service had none configured."""
    with open_record(path) as record:
        timezone = record.state(_KEY)
    try:
        return None if timezone is None else ZoneInfo(known_timezone(str(timezone)))
    except InputError as error:
        raise InputError(f"{path}: {error}, with --timezone") from None
