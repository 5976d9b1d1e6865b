"""A spreadsheet of chargers: the headings that it may have."""

from collections.abc import Collection

from drivers.files.tables.lists import ListKind, Sheet, read_list, squeezed

MAX_CHARGERS = 10_000
_ALIASES = {
    "id": (
        "charger", "charger id", "charge point", "charge point id", "charge box id", "cp id", "station",
        "station id", "ocpp id", "identity", "charge point identity",
    ),
    "name": ("display name", "label", "charger name", "station name"),
    "max_charge_kw": ("kw", "max kw", "power kw", "max power kw", "charge kw", "rating kw"),
    "max_discharge_kw": ("discharge kw",),
    "password": ("ocpp password", "authorization key", "auth key"),
    "site": ("site id",),
    "upstream": ("backend",),
    "upstream.url": ("backend url",),
    "upstream.password": ("backend password",),
}  # fmt: skip


def charger_list(keys: Collection[str]) -> ListKind:
    """`keys` are the dotted keys of a charger. Those of its vehicle need no prefix in a heading."""
    known = {squeezed(alias): key for key, aliases in _ALIASES.items() for alias in aliases if key in keys}
    known |= {squeezed(key.removeprefix("vehicle.")): key for key in keys if key.startswith("vehicle.")}
    known |= {squeezed(key): key for key in keys}
    return ListKind(noun="charger", identifier="id", known=known, max_rows=MAX_CHARGERS)


def read_chargers(raw: bytes, keys: Collection[str], sheet: str | None = None) -> Sheet:
    """`raw` is the file as saved. Errors lack the file's name."""
    from drivers.files.tables.unpack import unpack  # Brings in polars, which the service does without.

    return read_list(*unpack(raw, sheet), charger_list(keys))
