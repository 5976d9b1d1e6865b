"""Day-ahead prices of the Iberian market operator, whose files number the periods of a local day."""

import re
from collections.abc import Iterator
from datetime import date, datetime, time, timedelta
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np
import polars as pl

from controller.errors import InputError
from drivers.files.prices.series import Prices
from drivers.files.tables.errors import CellError
from drivers.files.tables.layout import SEPARATORS, split
from drivers.files.tables.numbers import parse_numbers
from drivers.files.tables.spelling import day_numbers, words

MAX_BYTES = 16 * 2**20
_ZONE = ZoneInfo("Europe/Madrid")

_Day = tuple[int, date, list[str], float]
"""Line number, delivery day, price cells, and the factor that makes EUR/MWh of them."""


def is_omie(text: bytes) -> bool:
    return re.search(rb"(?im)^\W*(OM(IE|EL) - Mercado|MARGINALPDBC)", text[:1000]) is not None


def read_omie(path: Path, text: bytes, portugal: bool) -> Prices:
    """The daily report with periods as columns, or a `marginalpdbc` file; also several days joined."""
    if len(text) > MAX_BYTES:
        raise InputError(f"{path}: is past the limit of {MAX_BYTES // 2**20} MiB for an OMIE file")
    lines = text.decode().split("\n")
    separator = next((mark for mark in SEPARATORS if text.count(mark.encode(), 0, 4000) > 20), ";")
    rows = [split(line, separator) for line in lines]
    listed = b"MARGINALPDBC" in text[:1000].upper()
    days: dict[date, Prices] = {}
    for line, day, cells, scale in (_listed_days if listed else _reported_days)(path, rows, portugal):
        if day in days or not 1970 < day.year < 2100:
            raise InputError(f"{path}: line {line}: the day {day} is repeated or out of range")
        start_s, end_s = (datetime.combine(day + timedelta(n), time(), _ZONE).timestamp() for n in (0, 1))
        hours = round((end_s - start_s) / 3600)
        if len(cells) not in (hours, 4 * hours):
            raise InputError(f"{path}: line {line}: has {len(cells)} prices, but {day} has {hours} hours")
        try:
            price = parse_numbers(pl.Series(cells).replace("", None), usual="comma") * scale
        except CellError as error:
            raise InputError(f"{path}: line {line}, period {error.row + 1}: {error}") from None
        edges = np.linspace(start_s, end_s, len(cells) + 1)
        days[day] = Prices(start_utc_s=edges[:-1], end_utc_s=edges[1:], price=price)
    if not days:
        raise InputError(f"{path}: is an OMIE file without a row of marginal prices (Precio marginal)")
    ordered = [days[day] for day in sorted(days)]
    return Prices(
        start_utc_s=np.concatenate([day.start_utc_s for day in ordered]),
        end_utc_s=np.concatenate([day.end_utc_s for day in ordered]),
        price=np.concatenate([day.price for day in ordered]),
        unit="EUR/MWh",
        source=str(path),
        notes=(f"Prices are those of {'Portugal' if portugal else 'Spain'}.",),
    )


def _reported_days(path: Path, rows: list[list[str]], portugal: bool) -> Iterator[_Day]:
    day, periods = None, 0
    for line, row in enumerate(rows, 1):
        label = words(row[0]) if row else ""
        if label.startswith(("omie", "omel")):
            found = [day_numbers(cell.removesuffix(" 00:00:00")) for cell in row]
            days = [readings.get("dmy", readings.get("ymd")) for readings in found if readings]
            if not days or days[0] is None:
                raise InputError(f"{path}: line {line}: has no delivery date such as 22/10/2020")
            day = date(1970, 1, 1) + timedelta(days[0])
        elif len(row) > 1 and row[1] in ("1", "H1Q1") and not label.startswith("precio"):
            periods = sum(map(bool, row[1:]))
        # Before the Portuguese market joined there was one row, with no country in its name.
        elif day and label.startswith("precio marginal") and ("portugu" in label) == portugal:
            cells = row[1:] if any(row[periods + 1 :]) else row[1 : periods + 1]
            while not periods and cells and not cells[-1]:
                cells.pop()
            yield line, day, cells, 10.0 if "cent kwh" in label else 1.0


def _listed_days(path: Path, rows: list[list[str]], portugal: bool) -> Iterator[_Day]:
    days: dict[date, _Day] = {}
    for line, row in enumerate(rows, 1):
        if not any(row) or row[0] == "*" or row[0].upper() == "MARGINALPDBC":
            continue
        try:
            day = date(*map(int, row[:3]))
            cells = days.setdefault(day, (line, day, [], 1.0))[2]
            cells.append(row[4 if portugal else 5])
            in_order = int(row[3]) == len(cells)
        except (ValueError, IndexError, TypeError, OverflowError):
            raise InputError(f"{path}: line {line}: is not year;month;day;period;price;price") from None
        if not in_order:
            raise InputError(f"{path}: line {line}: period {row[3]!r} is out of order")
    return iter(days.values())
