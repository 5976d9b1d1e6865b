"""What settles a file that cannot speak for itself. The commands have the same options as flags."""

from collections.abc import Sequence
from typing import Literal

from controller.errors import InputError
from drivers.config.base import Settings, Timezone

DateOrder = Literal["dmy", "mdy", "ymd"]
DecimalMark = Literal["point", "comma"]


class TableOptions(Settings):
    timezone: Timezone | None = None
    """Zone of times that name none, such as "Europe/Berlin". Default: the header's, else UTC."""
    date_order: DateOrder | None = None
    """Order of day, month and year in a date such as 01/02/2025, where the file does not show it."""
    decimal: DecimalMark | None = None
    """The decimal mark in a number such as 1,234, where the file does not show it."""
    sheet: str | None = None
    """The sheet of a workbook, or the file in a zip archive, that has several."""
    time_column: str | None = None
    """Name or number (from 1) of the column that holds the time, where it is not recognised."""
    column: str | None = None
    """Name or number (from 1) of the column that holds the values, where it is not recognised."""


def option(key: str) -> str:
    """How a message names an option, since the reader serves both flags and TOML."""
    return f"--{key.replace('_', '-')} ({key} in TOML)"


def choose_sheet(names: Sequence[str], wanted: str | None, kind: str) -> str:
    """The one sheet of a workbook or file of an archive, or the one that is wanted."""
    fitting = [name for name in names if wanted is None or name.casefold() == wanted.casefold()]
    if len(fitting) == 1:
        return fitting[0]
    if not names:
        raise InputError("is empty, or holds no table")
    problem = f"has several {kind}s" if wanted is None else f"has no {kind} {wanted!r}"
    raise InputError(f"{problem}; give {option('sheet')} one of {', '.join(map(repr, names[:12]))}")
