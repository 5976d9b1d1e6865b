"""A charger's billing backend under edits. It is never lost in silence, nor given another's password."""

from collections.abc import Mapping
from typing import Any

from controller.errors import InputError

SWITCH, URL = "upstream", "upstream.url"
_FORMER_URL = "upstream.former_url"
LOGIN = ("upstream.password", "upstream.forward_password")


def _table(values: Mapping[str, object]) -> set[str]:
    return {key for key, value in values.items() if key.startswith(f"{SWITCH}.") and value is not None}


def _same(one: object, other: object) -> bool:
    """By host and path, as held messages are filed."""
    first, second = (str(url).partition("://")[2].partition("?")[0].rstrip("/") for url in (one, other))
    return first == second


def settled(values: Mapping[str, object]) -> dict[str, object]:
    """What one row or command says, with an address only ever under `URL`."""
    said, switch = dict(values), values.get(SWITCH)
    if isinstance(switch, str):
        if said.get(URL) not in (None, switch):
            raise InputError("gives two addresses of a backend")
        return said | {SWITCH: None, URL: switch}
    if switch is False and any(said[key] for key in _table(said)):
        raise InputError("says no to a backend, and yet gives its address or login")
    return {URL: None, **said} if SWITCH in said and switch is None else said


def fitting(defaults: Mapping[str, object], own: Mapping[str, object]) -> dict[str, object]:
    """Without what the defaults say of another backend than the one that `own`, all filled, asks for."""
    elsewhere = URL in own and URL in defaults and not _same(own[URL], defaults[URL])
    unfit = _table(defaults) if elsewhere or own.get(SWITCH) is False else set()
    if any(own[key] for key in _table(own)):
        unfit.add(SWITCH)
    return {key: value for key, value in defaults.items() if key not in unfit}


def left_behind(old: Mapping[str, Any], changes: Mapping[str, object], common_url: str | None) -> list[str]:
    """The stored keys that were meant for a backend which `changes` move the charger away from."""
    before, after = (flat.get(URL) or common_url for flat in (old, {**old, **changes}))
    if _same(before, after) or _same(before, changes.get(_FORMER_URL)):
        return []
    return [key for key in (*LOGIN, _FORMER_URL) if old.get(key) and key not in changes]
