"""A charger's keys as flat, dotted names, and their values as people type them."""

import re
from collections.abc import Iterator, Mapping
from functools import cache
from types import NoneType
from typing import Annotated, Any, Literal, TypeAlias, get_args, get_origin

from pydantic import BaseModel, SecretStr

from controller.errors import InputError
from drivers.config.onboarded import Table
from fleetreserve.config import ChargerEntry

Typed: TypeAlias = str | bool | int | float | None
"""A cell, a flag's text or a JSON value. It is never a table, so it cannot name a secret's file."""
Kind = Literal["text", "secret", "number", "share", "switch", "phases"]
HIDDEN = "(hidden)"

_SWITCHES = {
    **dict.fromkeys(("true", "yes", "y", "on", "1", "x", "ja", "wahr", "oui", "vrai"), True),
    **dict.fromkeys(("false", "no", "n", "off", "0", "nein", "falsch", "non", "faux"), False),
}
_UNIT = re.compile(r"\s*(kwh?|s|v|%)$", re.I)
_NUMBER = re.compile(r"[+-]?(\d{1,15}([.,]\d*)?|[.,]\d+)([eE][+-]?\d\d?)?")
_EITHER_MARK = re.compile(r"[1-9]\d{0,2},\d{3}")


def _types(annotation: object) -> Iterator[object]:
    """The alternatives of a field's type. A literal counts as the type of its values."""
    origin, parts = get_origin(annotation), get_args(annotation)
    if origin is Annotated:
        yield from _types(parts[0])
    elif origin is Literal:
        yield from map(type, parts)
    elif origin in (tuple, list, dict):
        yield origin
    elif parts:
        yield from (each for part in parts for each in _types(part))
    elif annotation is not NoneType:
        yield annotation


def _is_table(kind: object) -> bool:
    return isinstance(kind, type) and issubclass(kind, BaseModel)


def _kinds(model: Any, prefix: str = "") -> Iterator[tuple[str, Kind]]:
    for name, field in model.model_fields.items():
        types = set(_types(field.annotation))
        for table in filter(_is_table, types):
            yield from _kinds(table, f"{prefix}{name}.")
        plain = {kind for kind in types if not _is_table(kind)}
        if name == "phases" and tuple in plain:
            yield prefix + name, "phases"
        elif SecretStr in plain or not field.repr:
            yield prefix + name, "secret"
        elif plain == {bool}:
            yield prefix + name, "switch"
        elif plain and plain <= {int, float}:
            yield prefix + name, "share" if name.endswith(("soc", "efficiency")) else "number"
        elif plain - {tuple, list, dict}:
            yield prefix + name, "text"


@cache
def charger_keys() -> dict[str, Kind]:
    """Of all drivers. `unit` is a number for one and a letter for another, and so is left as text."""
    keys: dict[str, Kind] = {}
    for entry in _types(ChargerEntry):
        for key, kind in _kinds(entry):
            keys[key] = kind if keys.get(key, kind) == kind else "text"
    return keys


def values_of(key: str, typed: Typed) -> dict[str, object]:
    """One key's value, except that `upstream` takes an address as well as yes or no."""
    if key != "upstream":
        return {key: _value_of(key, typed)}
    if isinstance(typed, str) and "://" in typed:
        return {"upstream.url": typed.strip()}
    return {key: False} if _value_of(key, typed) is False else {key: None, "upstream.url": None}


def _value_of(key: str, typed: Typed) -> object:
    """As TOML would hold it; None for an empty cell. Errors do not quote it, as it may be a password."""
    kind = charger_keys()[key]
    if not isinstance(typed, str):
        return typed
    text = typed.strip()
    if not text or (text in ("-", "–") and kind != "secret"):
        return None
    if kind in ("number", "share"):
        return _number(text, percent_allowed=kind == "share")
    if kind == "switch":
        if text.lower() in _SWITCHES:
            return _SWITCHES[text.lower()]
        if any(other.startswith(f"{key}.") for other in charger_keys()):
            raise InputError("is neither yes nor no; the keys of its table have columns of their own")
        raise InputError("is neither yes nor no")
    if kind == "phases":
        if re.search(r"[^123Ll\s,;.+/\[\]-]", text):
            raise InputError('is not a list of phases such as "L1" or "L2 L3 L1"')
        return [int(digit) for digit in re.findall("[123]", text)]
    return text if kind == "secret" else _text(key, text)


def _number(text: str, *, percent_allowed: bool) -> float:
    digits = _UNIT.sub("", text.removeprefix("'")).replace("−", "-")
    if not _NUMBER.fullmatch(digits) or (text.endswith("%") and not percent_allowed):
        raise InputError("is not a number")
    if _EITHER_MARK.fullmatch(digits):
        raise InputError("may have a decimal comma or a thousands mark; write it with a point, or without")
    number = float(digits.replace(",", ".")) / (100 if text.endswith("%") else 1)
    return int(number) if number.is_integer() else number


def _text(key: str, text: str) -> str:
    if key == "id" and re.fullmatch(r"\d[.,]\d+E\+\d\d", text):
        raise InputError("has been rounded by the spreadsheet; format the column as text, and type it again")
    if key in ("id", "site"):
        # The two ways to keep a spreadsheet from dropping leading zeros.
        return re.sub(r"""^(?:'(\d+)|="(.*)")$""", r"\1\2", text)
    if key == "driver":
        return text.lower()
    return " ".join(text.split()) if key == "name" else text


def flattened(table: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for name, value in table.items():
        flat |= flattened(value, f"{prefix}{name}.") if isinstance(value, dict) else {prefix + name: value}
    return flat


def nested(flat: Mapping[str, Any]) -> Table:
    """A switch such as `emulate` gives way to the keys of its table, unless it is off."""
    table: Table = {name: value for name, value in flat.items() if "." not in name}
    for name in dict.fromkeys(key.partition(".")[0] for key in flat if "." in key):
        if table.get(name) is not False:
            inner = {key.removeprefix(f"{name}."): flat[key] for key in flat if key.startswith(f"{name}.")}
            table[name] = nested(inner)
    return table


def shown(entry: ChargerEntry) -> dict[str, Any]:
    """The keys that are set, without any secret."""
    flat, kinds = flattened(entry.model_dump(mode="json", exclude_unset=True)), charger_keys()
    return {key: HIDDEN if kinds.get(key) == "secret" else value for key, value in flat.items()}
