"""Price files as their publishers issue them, and plain tables of time and price."""

import re
from dataclasses import replace
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np

from controller.arrays import Floats, Ints
from controller.clock import iso
from controller.errors import InputError
from drivers.config.table import TableOptions, option
from drivers.files.prices.omie import is_omie, read_omie
from drivers.files.prices.series import Activations, Prices, PriceUnit
from drivers.files.tables.spelling import words
from drivers.files.tables.table import START_NAMES, Table, parse_table, read_table
from drivers.files.tables.unpack import read_content
from drivers.files.tables.zones import events_to_utc

Direction = Literal["up", "down"]
Reserve = Literal["fcr", "afrr", "mfrr", "rr"]

MAX_PRICE = 1e7
_COUNTRIES = {
    "at": "austria",
    "be": "belgium",
    "ch": "switzerland",
    "cz": "czech republic",
    "de": "germany",
    "dk": "denmark",
    "es": "spain",
    "fr": "france",
    "nl": "netherlands",
    "pt": "portugal",
    "si": "slovenia",
}
_RESERVES: dict[str, Reserve] = {"primaire": "fcr", "secondaire": "afrr", "rapide": "mfrr", "mentaire": "rr"}
_DIRECTIONS: dict[str, Direction] = {"hausse": "up", "baisse": "down"}
_PRICE_NAME = r"price|preis|prix|precio|prezzo|prijs|pris|\beur\b|€"
_ENTSOE_TIME = r"mtu|isp|imbalance settlement period"
_SURPLUS_NAME = r"^\+|\b(surplus|long|positive|excess)\b"
_DEFICIT_NAME = r"^[-−–]|\b(deficit|short|negative|shortage)\b"
_OTHER_CURRENCY = r"\b(gbp|usd|chf|dkk|nok|sek|pln|czk|huf|ron|bgn|hrk)\b"


class ImbalancePrices(NamedTuple):
    surplus: Prices
    """Paid to a party that consumed less, or fed in more, than it had scheduled."""
    deficit: Prices
    """Paid by a party that consumed more, or fed in less."""


def read_prices(path: Path, options: TableOptions | None = None, *, country: str | None = None) -> Prices:
    """ENTSO-E, OMIE or regelleistung.net prices, or a plain table of time and price.

    `country`, a name or a two-letter code, chooses among a file's columns, as `options.column` also does.
    The default is Germany for regelleistung.net and Spain for OMIE.
    """
    options = options or TableOptions()
    text, from_workbook = read_content(path, options.sheet)
    if is_omie(text):
        wanted = _country(country or options.column or "spain")
        if wanted not in ("spain", "portugal"):
            raise InputError(f"{path}: has prices for Spain and Portugal, not for {wanted!r}")
        return read_omie(path, text, wanted == "portugal")
    table = parse_table(path, text, from_workbook, options)
    if table.find("date from") is not None and table.find("productname") is not None:
        return _fcr_tenders(table, country)
    if table.find("type de reserve") is not None:
        raise InputError(f"{path}: lists activations by reserve type, not one series of prices")
    return _series(table, _price_column(table, country))


def read_imbalance(path: Path, options: TableOptions | None = None) -> ImbalancePrices:
    """ENTSO-E's + and - prices, or columns named surplus and deficit. A single price serves as both."""
    table = read_table(path, options)
    sides = [
        [
            n
            for n in _value_columns(table)
            if re.search(name, table.names[n].lower().replace("_", " ").strip("'"))
        ]
        for name in (_SURPLUS_NAME, _DEFICIT_NAME)
    ]
    sides = [[n for n in side if _is_price(table, n)] or side for side in sides]
    if table.options.column is None and all(len(side) == 1 for side in sides):
        return ImbalancePrices(*(_series(table, side[0]) for side in sides))
    single = _series(table, _price_column(table, None))
    return ImbalancePrices(single, single)


def read_activations(
    path: Path, options: TableOptions | None = None
) -> dict[tuple[Reserve, Direction], Activations]:
    """RTE's activated balancing energy: primary (fcr), secondary (afrr), rapid (mfrr), complementary (rr)."""
    table = read_table(path, options).assuming("dmy")
    reserves = _labels(table, table.column("Type de réserve"), list(_RESERVES))
    directions = _labels(table, table.column("Sens de l'ajustement"), list(_DIRECTIONS))
    volume = table.column("Quantité de la réserve (en MW)")
    price = table.column("Prix des offres activées (en euros/MWh)")
    found: dict[tuple[Reserve, Direction], Activations] = {}
    for reserve_index, reserve in enumerate(_RESERVES.values()):
        for direction_index, direction in enumerate(_DIRECTIONS.values()):
            part = table.where((reserves == reserve_index) & (directions == direction_index))
            if not len(part):
                continue
            start_s, end_s = part.spans(part.time_column("date"), zone="Europe/Paris")
            prices = part.numbers(price)
            rows = _in_order(part, start_s, end_s, prices)
            found[reserve, direction] = Activations(
                start_utc_s=start_s[rows],
                end_utc_s=end_s[rows],
                price=prices[rows],
                volume_mw=part.numbers(volume)[rows],
                unit="EUR/MWh",
                source=str(path),
                notes=tuple(part.notes),
            )
    return found


def _labels(table: Table, column: int, labels: list[str]) -> Ints:
    """Which of `labels` each cell contains."""
    text = table.raw(column).fill_null("").str.to_lowercase()
    found = np.full(len(table), -1)
    for index, label in enumerate(labels):
        found[text.str.contains(label).to_numpy()] = index
    if (unknown := np.flatnonzero(found < 0)).size:
        raise table.error(unknown[0], "is not one of RTE's reserve types or directions", column)
    return found


def _country(name: str) -> str:
    return _COUNTRIES.get(words(name), words(name))


def _names_country(header: str, country: str) -> bool:
    spellings = [country, *(code for code, name in _COUNTRIES.items() if name == country)]
    return any(f" {spelling} " in f" {words(header)} " for spelling in spellings)


def _value_columns(table: Table) -> list[int]:
    return [n for n, kind in enumerate(table.kinds) if kind in ("number", "empty", "text")]


def _is_price(table: Table, column: int) -> bool:
    return re.search(_PRICE_NAME, table.names[column].lower().replace("_", " ")) is not None


def _price_column(table: Table, country: str | None) -> int:
    if (chosen := table.chosen("column")) is not None:
        return chosen
    named = [n for n in _value_columns(table) if _is_price(table, n)]
    numeric = [n for n, kind in enumerate(table.kinds) if kind == "number"]
    unnamed = [n for n in numeric if not re.search(r"hz|freq|\b[km]wh?\b", words(table.names[n]))]
    fitting = [n for n in named if n in numeric] or named or unnamed
    if country:
        fitting = [n for n in fitting if _names_country(table.names[n], _country(country))] or fitting
    if fitting and all(table.raw(n).equals(table.raw(fitting[0])) for n in fitting):
        return fitting[0]
    problem = "several columns" if fitting else "no column"
    raise InputError(f"{table.path}: {problem} may be the price; give {option('column')}; {table.listing()}")


def _series(table: Table, column: int) -> Prices:
    time = table.time_column(*START_NAMES)
    if re.match(_ENTSOE_TIME, words(table.names[time])):
        table = _first_auction(table.assuming("dmy"))
    price = table.numbers(column, unit="EUR")
    start_s, end_s = table.spans(time, table.end_column(time), blank=np.isnan(price))
    end_s = np.where(np.isnan(end_s), _implied_ends(start_s), end_s)
    name = words(table.names[column]).replace(" per ", " ")
    unit: PriceUnit | None = None
    if re.search(r"\b[mk]w h\b", name):
        unit = "EUR/MW/h"
    elif re.search(r"[mk]wh\b", name):
        unit = "EUR/MWh"
    elif re.search(r"\b[mk]w\b", name):
        unit, price = "EUR/MW/h", price / np.maximum(end_s - start_s, 1) * 3600
        table.notes.append("Prices per MW are taken to pay for the whole of their row's period.")
    if re.search(r"kwh?\b", name):
        price = price * (10 if re.search(r"\b(c|ct|cents?)\b", name) else 1000)
    currency = table.find("currency")
    stated = name if currency is None else f"{name} {table.raw(currency).drop_nulls().first()!r}".lower()
    if other := re.search(_OTHER_CURRENCY, stated):
        table.notes.append(f"Prices are in {other[0].upper()} and are not converted: read EUR as that.")
    return _prices(table, column, start_s, end_s, price, unit)


def _first_auction(table: Table) -> Table:
    """ENTSO-E lists a zone's second day-ahead auction in the same column as its first."""
    if (sequence := table.find("sequence")) is None:
        return table
    second = table.raw(sequence).str.ends_with("2").fill_null(False).to_numpy()
    if second.all() or not second.any():
        return table
    table.notes.append(f"Left out {second.sum():,} rows of sequence 2.")
    return table.where(~second)


def _implied_ends(start_s: Floats) -> Floats:
    """Each price lasts until the next. In a regular series, a long step is a gap instead."""
    starts = np.unique(start_s[~np.isnan(start_s)])
    if starts.size < 2:
        return start_s + 3600
    steps = np.diff(starts)
    if steps.size > 2 and np.mean(steps[1:] == steps[:-1]) >= 0.5:
        # Judged by its neighbours, since a file may change from hours to quarter-hours.
        around = np.pad(steps, 1, mode="reflect")
        usual = np.maximum(around[:-2], around[2:])
        steps = np.where(steps > 1.5 * usual, usual, steps)
    lengths = np.append(steps, steps[-1])
    return start_s + lengths[np.minimum(np.searchsorted(starts, start_s), starts.size - 1)]


def _fcr_tenders(table: Table, country: str | None) -> Prices:
    """regelleistung.net gives EUR/MW for a block of the German clock, which may last 3, 4 or 5 hours."""
    prices = [n for n in range(len(table.names)) if _is_price(table, n)]
    named = table.options.column
    if named and (named.isdigit() or table.find(named) is not None):
        fitting = [table.chosen("column") or 0]
    else:
        wanted = _country(country or named or "germany")
        fitting = [n for n in prices if _names_country(table.names[n], wanted)]
    if not fitting:
        known = ", ".join(repr(words(table.names[n]).split(" settlement")[0]) for n in prices)
        raise InputError(
            f"{table.path}: has no prices for {country or named or 'Germany'!r}, only for {known}"
        )
    column = fitting[0]
    table.notes.append(f"Prices are those of the column {table.names[column]!r}.")
    if (tender := table.find("tender number")) is not None:
        later = table.numbers(tender) > 1
        if later.any() and not later.all():
            table.notes.append(
                f"Left out {later.sum()} rows of second tenders, which only top up a shortfall."
            )
            table = table.where(~later)
    product = table.column("productname")
    hours = table.raw(product).str.extract_groups(r"(?i)^NEGPOS_(\d\d)_(\d\d)$").struct.unnest()
    if len(unknown := hours["1"].is_null().arg_true()):
        raise table.error(unknown[0], "is not a block such as NEGPOS_00_04", product)
    first, last = table.column("date from"), table.column("date to", "date from")
    dates = replace(table, options=table.options.model_copy(update={"timezone": "UTC"}))
    start_s, end_s = (
        events_to_utc(dates.times(date) + 3600 * hours[hour].cast(float).to_numpy(), "Europe/Berlin")
        for date, hour in ((first, "1"), (last, "2"))
    )
    per_hour = table.numbers(column) / np.maximum(end_s - start_s, 1) * 3600
    return _prices(table, column, start_s, end_s, per_hour, "EUR/MW/h")


def _prices(
    table: Table, column: int, start_s: Floats, end_s: Floats, price: Floats, unit: PriceUnit | None
) -> Prices:
    if np.isnan(price).all():
        raise InputError(f"{table.path}: the column {table.names[column]!r} has no prices")
    rows = _in_order(table, start_s, end_s, price)
    if (absurd := np.flatnonzero(np.abs(price) > MAX_PRICE)).size:
        raise table.error(absurd[0], f"is past the limit of {MAX_PRICE:,.0f} for a price", column)
    return Prices(
        start_utc_s=start_s[rows],
        end_utc_s=end_s[rows],
        price=price[rows],
        unit=unit,
        source=str(table.path),
        notes=tuple(table.notes),
    )


def _in_order(table: Table, start_s: Floats, end_s: Floats, price: Floats) -> Ints:
    """The rows by time, without exact repeats and the padding of the spring day. Refuses overlaps."""
    if (empty := np.flatnonzero(~np.isnan(start_s) & ~(end_s > start_s))).size:
        raise table.error(empty[0], "the period must end after it starts")
    rows = np.argsort(start_s, kind="stable")[: np.count_nonzero(~np.isnan(start_s))]
    repeats = np.all([np.diff(values[rows], prepend=np.nan) == 0 for values in (start_s, end_s, price)], 0)
    if repeats.any():
        table.notes.append(
            f"Left out {repeats.sum()} repeated row(s), from line {table.line(rows[repeats][0])}."
        )
        rows = rows[~repeats]
    if (clash := np.flatnonzero(start_s[rows[1:]] < end_s[rows[:-1]])).size:
        earlier, later = rows[clash[0]], rows[clash[0] + 1]
        raise table.error(
            later,
            f"overlaps line {table.line(earlier)} at {iso(start_s[later])}; keep one price per period or, "
            f"if this is a clock change, give {option('timezone')}",
        )
    return rows
