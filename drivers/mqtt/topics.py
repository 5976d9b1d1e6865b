"""Topic names. An id becomes exactly one level, and never a wildcard."""

from urllib.parse import quote

VERSION = "v1"


def level(name: str) -> str:
    """Percent-encodes all but ASCII letters, digits and `_.-~`."""
    return quote(name, safe="")


def charger_topic(root: str, charger_id: str, *rest: int | str) -> str:
    return "/".join([root, "chargers", level(charger_id), *map(str, rest)])


def site_meter_topic(root: str, site_id: str) -> str:
    return f"{root}/sites/{level(site_id)}/meter"
