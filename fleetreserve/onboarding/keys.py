"""A charger's keys as flat, dotted names, and the kind of value that each takes."""

from collections.abc import Iterator, Mapping
from functools import cache
from types import NoneType
from typing import Annotated, Any, Literal, get_args, get_origin

from pydantic import BaseModel, SecretStr

from drivers.config.onboarded import Table
from fleetreserve.config import ChargerEntry

Kind = Literal["text", "secret", "number", "share", "switch", "phases"]
HIDDEN = "(hidden)"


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
