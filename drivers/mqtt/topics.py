"""Topic names. An id becomes exactly one level, and never a wildcard."""

from urllib.parse import quote

VERSION = "v1"


def level(name: str) -> str:
    """Percent-encodes all but ASCII letters, digits and `_.-~`."""
    return quote(name, safe="")
