"""Lenient reading of OCPP-J messages and of the values in them. Nothing here raises."""

import math
import re
from datetime import UTC, datetime
from functools import lru_cache
from typing import Any, NamedTuple

import orjson

Payload = dict[str, Any]
CALL, RESULT, ERROR, RESULT_ERROR, SEND = 2, 3, 4, 5, 6

_OPENING = re.compile(rb'\s*\[\s*([234])\s*,\s*"([ !#-\[\]-~]{1,64})"')
_CONTROL_TO_SPACE = bytes.maketrans(bytes(range(32)), b" " * 32)
_NOT_A_NUMBER = re.compile(r"(?<=:) ?-?(?:nan|inf(?:inity)?)(?= ?[,}])", re.IGNORECASE)


class Message(NamedTuple):
    kind: int
    id: str | int
    name: str
    """The action of a call, or the code of an error."""
    payload: Payload | None
    """None if the message broke off after its id."""
    flawed: bool


def parse(raw: bytes) -> Message | None:
    """None if not even the kind and the id can be made out."""
    flawed = False
    try:
        items = orjson.loads(raw)
    except orjson.JSONDecodeError:
        flawed = True
        try:
            # Firmware sends C strings with their NULs, Latin-1, byte order marks and printf's "nan".
            repaired = raw.translate(_CONTROL_TO_SPACE).decode("utf-8-sig", "replace")
            items = orjson.loads(_NOT_A_NUMBER.sub("null", repaired))
        except orjson.JSONDecodeError:
            opening = _OPENING.match(raw)
            return Message(int(opening[1]), opening[2].decode(), "", None, True) if opening else None
    if type(items) is not list or len(items) < 2 or type(items[0]) is not int:
        return None
    kind, message_id, size = items[0], items[1], len(items)
    if type(message_id) is not str:
        if type(message_id) is not int:
            return None
        flawed = True
    if kind == RESULT:
        name, payload, flawed = "", items[2] if size > 2 else None, flawed or size != 3
    elif kind in (CALL, SEND):
        name, payload = text(items[2]) if size > 2 else "", items[3] if size > 3 else None
        flawed = flawed or size != 4
    elif kind in (ERROR, RESULT_ERROR):
        name, payload = (text(items[2]) if size > 2 else "") or "GenericError", {}
    else:
        return None
    if type(payload) is not dict:
        payload, flawed = {}, True
    return Message(kind, message_id, name, payload, flawed)


def text(value: object, limit: int = 255) -> str:
    """Text or a whole number as text; anything else is empty."""
    if type(value) is str:
        return value[:limit].strip()
    return str(value) if type(value) is int else ""


def number(value: object) -> float | None:
    """A finite number, however it is written."""
    if type(value) is str:
        try:
            value = float(value.replace(",", "."))
        except ValueError:
            return None
    if (type(value) is float and math.isfinite(value)) or type(value) is int:
        return value
    return None


def whole(value: object) -> int | None:
    if type(value) is int:
        return value
    found = number(value)
    return int(found) if found is not None and found == int(found) and abs(found) < 2**53 else None


def table(value: object) -> Payload:
    return value if type(value) is dict else {}


def tables(value: object) -> list[Payload]:
    """The objects of a list. A lone object counts as a list of one."""
    if type(value) is list:
        return [item for item in value if type(item) is dict]
    return [value] if type(value) is dict else []


def timestamp(value: object, *, needs_zone: bool = False) -> float | None:
    """UTC seconds. A time without a zone is taken as UTC, unless it needs one."""
    return _seconds(text(value), needs_zone)


# In any one second, most stations write the same few times.
@lru_cache(maxsize=256)
def _seconds(written: str, needs_zone: bool) -> float | None:
    try:
        moment = datetime.fromisoformat(written.upper())
        if needs_zone and moment.tzinfo is None:
            return None
        return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
    except (ValueError, OverflowError):
        return None
