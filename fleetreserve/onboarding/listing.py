"""The configured chargers as plain data, without their secrets."""

from typing import Any

from fleetreserve.config import ChargerEntry, Config
from fleetreserve.onboarding.keys import shown


def matching(config: Config, search: str = "") -> list[ChargerEntry]:
    """Those with every word of `search` in their id, name or site."""
    found = config.charger
    for word in set(search.casefold().split()):
        found = [c for c in found if word in f"{c.id} {c.name or ''} {c.site or ''}".casefold()]
    return found


def described(charger: ChargerEntry, config: Config) -> dict[str, Any]:
    settings = shown(charger)
    del settings["id"]
    return {"id": charger.id, "onboarded": charger.id in config.onboarded, "settings": settings}
