"""A key's value as people type it. No error quotes what was typed, since it may be a password."""

import re
from typing import Final, TypeAlias

from controller.errors import InputError
from drivers.files.tables.spelling import MISSING
from fleetreserve.onboarding.keys import charger_keys

Typed: TypeAlias = str | bool | int | float | None
"""A cell, a flag's text or a JSON value. It is never a table, so it cannot name a secret's file."""
UNSET: Final = object()
"""Takes a key away even where an empty cell would keep it or be given a default."""

_SWITCHES = {
    **dict.fromkeys(("true", "yes", "y", "on", "1", "x", "ja", "wahr", "oui", "vrai"), True),
    **dict.fromkeys(("false", "no", "n", "off", "0", "nein", "falsch", "non", "faux"), False),
}
_UNITS = {"_kw_per_s": "kW/s", "_kwh": "kWh", "_kw": "kW", "_s": "s", "_v": "V", "_a": "A", "_hz": "Hz"}
_NUMBER = re.compile(r"'?([+-]?(?:\d{1,15}(?:[.,]\d*)?|[.,]\d+)(?:e[+-]?\d\d?)?)\s*([a-z/%]{0,4})", re.I)
_EITHER_MARK = re.compile(r"[1-9]\d{0,2},\d{3}")
_ROUNDED = re.compile(r"\d([.,]\d+)?E\+\d\d", re.I)
_MASK = re.compile(r"[*•●·.#?]+|x{3,}|[(\[<]?(hidden|redacted|masked|unchanged)[)\]>]?|tbd", re.I)


def value_of(key: str, typed: Typed) -> object:
    """As TOML would hold it, and None for an empty cell. `upstream` may also be an address."""
    if not isinstance(typed, str):
        return typed
    kind, text = charger_keys()[key], typed.strip()
    if text in ("", "-", "–", "—"):
        return None
    if kind in ("number", "share"):
        return _number(text, "%" if kind == "share" else _unit_of(key))
    if kind == "switch":
        return text if key == "upstream" and "://" in text else _switch(key, text)
    if kind == "phases":
        return _phases(text)
    if _ROUNDED.fullmatch(text):
        raise InputError("has been rounded by the spreadsheet; format the column as text, and type it again")
    return _secret(key, text) if kind == "secret" else _text(key, text)


def _unit_of(key: str) -> str:
    return next((unit for suffix, unit in _UNITS.items() if key.endswith(suffix)), "")


def _number(text: str, unit: str) -> float:
    if not (found := _NUMBER.fullmatch(text.replace("−", "-"))):
        raise InputError("is not a number")
    digits, stated = found.groups()
    if stated and stated.lower() != unit.lower():
        raise InputError(f"has another unit than {unit}" if unit else "takes no unit")
    if _EITHER_MARK.fullmatch(digits):
        raise InputError("may have a decimal comma or a thousands mark; write it with a point, or without")
    number = float(digits.replace(",", ".")) / (100 if stated == "%" else 1)
    return int(number) if number.is_integer() else number


def _switch(key: str, text: str) -> bool:
    if text.lower() in _SWITCHES:
        return _SWITCHES[text.lower()]
    if any(other.startswith(f"{key}.") for other in charger_keys()):
        raise InputError("is neither yes nor no; the keys of its table have columns of their own")
    raise InputError("is neither yes nor no")


def _phases(text: str) -> list[int]:
    phases = [int(digit) for digit in re.findall("[123]", text)]
    if not phases or re.search(r"[^123Ll\s,;.+/\[\]–-]", text):
        raise InputError('is not a list of phases such as "L1" or "L2 L3 L1"')
    if text in ("2", "3"):
        raise InputError('may be a count or one phase; name each phase, as in "L1 L2 L3" or "L3"')
    if sorted(phases) == [1, 3] and re.search(r"[–-]|\.\.", text):
        raise InputError('may be a range or two phases; name each phase, as in "L1 L2 L3" or "L1 L3"')
    return phases


def _secret(key: str, text: str) -> object:
    if key == "auto_start" and text.lower() in _SWITCHES:
        if _SWITCHES[text.lower()]:
            raise InputError("takes the id tag that starts a transaction, or no")
        return UNSET
    if _MASK.fullmatch(text) or text.lower() in MISSING or text.lower() in ("yes", "no"):
        raise InputError("is a mask or a placeholder; give the real one, or leave it out to keep it")
    return text


def _text(key: str, text: str) -> str:
    if key in ("id", "site"):
        # The two ways to keep a spreadsheet from dropping leading zeros.
        return re.sub(r"""^(?:'(\d+)|="(.*)")$""", r"\1\2", text)
    if key == "driver":
        return text.lower()
    if key == "vehicle.departure":  # A spreadsheet keeps a time of day on its calendar's day zero.
        return re.sub(r"^1899-12-3[01][ T]", "", text)
    return " ".join(text.split()) if key == "name" else text
