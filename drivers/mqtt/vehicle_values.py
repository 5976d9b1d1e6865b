"""Reads one value of a car from a message, in the many forms that other programs publish it in."""

import math
import re
from datetime import datetime, time, tzinfo
from enum import Enum, auto

import orjson

from controller.fleet.outside import MAX_KWH, MIN_CAPACITY_KWH, Quantity
from drivers.mqtt.meters import value_at
from drivers.mqtt.vehicle_settings import Published, PublishedFlag, PublishedValue

_MAX_TEXT = 100
_YES = ("true", "on", "yes", "1", "connected", "plugged")
_NO = ("false", "off", "no", "0", "disconnected", "unplugged")
# Programs write "no time" as the first moment of the year 1 or of 1970, in any zone.
_ZERO_TIMES_UNTIL_S = 2 * 86400
_LAST_UTC_S = 2**36
_RANGES: dict[Quantity, tuple[float, float]] = {
    "capacity_kwh": (MIN_CAPACITY_KWH, MAX_KWH),
    "soc": (0, 1),
    "target_soc": (0, 1),
    "energy_kwh": (0, MAX_KWH),
    "departure_utc_s": (0, _LAST_UTC_S),
}


class Blank(Enum):
    NONE = auto()
    """The sender says that there is no such value."""
    UNKNOWN = auto()
    """The sender cannot tell at present."""


def _text(payload: bytes, published: Published) -> str | Blank:
    """No error quotes the message, which may say where a car is."""
    try:
        body = orjson.loads(payload)
    except orjson.JSONDecodeError:
        body = payload.decode(errors="replace")
        if published.field and body.strip().casefold() not in ("", "unknown", "unavailable"):
            raise ValueError("it is not JSON") from None
    if published.field and isinstance(body, dict | list):
        parent, _, key = published.field.rpartition(".")
        holder = value_at(body, parent) if parent else body
        if holder is None or (isinstance(holder, dict) and key not in holder):
            return Blank.UNKNOWN  # Some senders publish only the keys that have changed.
        body = value_at(body, published.field)
    if isinstance(body, dict | list):
        raise ValueError("it is not a single value; name its key with field")
    text = "" if body is None else str(body).strip()
    if len(text) > _MAX_TEXT:
        raise ValueError(f"the value is longer than the limit of {_MAX_TEXT} characters")
    if text.casefold() in ("unknown", "unavailable", "nan"):
        return Blank.UNKNOWN
    return Blank.NONE if text.casefold() in ("", "null", "none", "nil") else text


def read_flag(payload: bytes, published: PublishedFlag) -> bool | None:
    """None if the sender cannot tell."""
    if isinstance(text := _text(payload, published), Blank):
        return False if text is Blank.NONE else None
    if published.one_of is not None:
        return text.casefold() in (word.casefold() for word in published.one_of)
    if text.casefold() not in _YES + _NO:
        raise ValueError("it is neither true nor false; list the texts that mean yes in one_of")
    return text.casefold() in _YES


def read_value(
    payload: bytes, published: PublishedValue, name: Quantity, zone: tzinfo | None
) -> float | time | Blank:
    """Only a departure can be a time of day. Zero is none, since many programs send it for that."""
    if isinstance(text := _text(payload, published), Blank):
        return text
    try:
        value: float | time = float(text) * published.scale
    except ValueError:
        if name != "departure_utc_s":
            raise ValueError("it is not a number") from None
        value = _moment(text, zone)
    if isinstance(value, time):
        return Blank.NONE if value == time() else value
    if value == 0 or (name == "departure_utc_s" and -math.inf < value < _ZERO_TIMES_UNTIL_S):
        return Blank.NONE
    least, most = _RANGES[name]
    if not least <= value <= most:
        raise ValueError(f"after scale it does not lie from {least:g} to {most:g}")
    return value


def _moment(text: str, zone: tzinfo | None) -> float | time:
    try:
        if found := re.fullmatch(r"(\d\d?):(\d\d)(?::(\d\d))?", text):
            return time(int(found[1]), int(found[2]), int(found[3] or 0))
        moment = datetime.fromisoformat(text)
        return 0.0 if moment.year <= 1970 else moment.replace(tzinfo=moment.tzinfo or zone).timestamp()
    except (ValueError, OverflowError):
        raise ValueError("it is neither seconds since 1970, an ISO time nor a time of day") from None
