"""The price columns of a bid file or a delivery. Only a price in EUR/MW/h is used; another is reported."""

import re

import numpy as np

from controller.arrays import Floats
from controller.errors import InputError
from controller.reserve.bids import MAX_PRICE, PRICES
from drivers.files.tables.spelling import MISSING, words
from drivers.files.tables.table import Table

_PRICE_WORD = r"\b(?:price|prices|preis|leistungspreis|prix|precio|prezzo|prijs|pris|hinta)\b"
_FILLER = r"\b(?:bid|capacity|clearing|fcr n|in|per)\b"
# "MWh" as one word is the unit of an energy price, so the space counts.
_UNIT = r"(?:eur|euro|euros) mw (?:h|hr|hour)"
_MONEY = rf"{_PRICE_WORD}|\beur [km]wh?\b"
_STACKED = {"fcr d up": PRICES[1], "fcr d down": PRICES[2]}
_OTHER_SIGNS = "$£¥"


def price_columns(table: Table, *, bare_counts: bool) -> tuple[dict[str, Floats], list[str]]:
    """Prices by their name in a `Bid`, NaN in an empty cell, and warnings of what was assumed or left out.

    With `bare_counts`, a column that is just called `price` is read too. What cannot be used of such a
    column or of one in another unit is no error, so that the bids themselves are still delivered.
    """
    named: dict[str, int] = {}
    bare: dict[str, int] = {}
    warnings = []
    for column, header in enumerate(table.names):
        text = words(header.replace("€", " eur "))
        if not re.search(_MONEY, text) or text == "price unit" or not table.raw(column).count():
            continue
        name, unit = _name_and_unit(text)
        if re.fullmatch(_UNIT, unit):
            if name in named and not table.raw(column).equals(table.raw(named[name])):
                raise InputError(f"{table.path}: has two columns for {name}; {table.listing()}")
            named[name] = column
        elif bare_counts and not unit and not set(header) & set(_OTHER_SIGNS) and name not in bare:
            bare[name] = column
        else:
            warnings.append(_unused(table, column, f"a price must be in EUR/MW/h, in a column {name}"))
    if (named or bare) and (foreign := _other_unit(table)) is not None:
        return {}, [*warnings, *(_unused(table, n, foreign) for n in (*named.values(), *bare.values()))]
    prices = {name: _prices(table, column) for name, column in named.items()}
    for name, column in bare.items():
        if name in prices:
            warnings.append(_unused(table, column, f"{table.names[named[name]]!r} holds the price"))
            continue
        try:
            prices[name] = _prices(table, column)
        except InputError as error:
            warnings.append(_unused(table, column, str(error).removeprefix(f"{table.path}: ")))
        else:
            header = table.names[column][:60]
            warnings.append(f"the column {header!r} has no unit and is taken as EUR/MW/h; name it {name}")
    return prices, warnings


def _name_and_unit(text: str) -> tuple[str, str]:
    """The price that a header stands for, and the words that are left of it."""
    product = next((product for product in _STACKED if product in text), "")
    rest = re.sub(f"{_PRICE_WORD}|{_FILLER}", "", text.replace(product, "", 1))
    return _STACKED.get(product, PRICES[0]), " ".join(rest.split())


def _other_unit(table: Table) -> str | None:
    """Why no price can be used, if a column of currencies or of units says so."""
    stating = [
        table.find(*names) for names in (("currency", "währung", "valuta"), ("price unit",), ("unit",))
    ]
    for column in (column for column in stating if column is not None):
        for text in filter(None, table.raw(column).unique(maintain_order=True)):
            unit = _name_and_unit(words(text.replace("€", " eur ")))[1]
            # A column `unit` may just as well name the reserve unit, or that of the power.
            of_money = column in stating[:2] or "/" in text
            if of_money and text.lower() not in MISSING and not re.fullmatch(f"eur|euro|{_UNIT}", unit):
                return f"the file gives it in {text[:20]!r}, and a price must be in EUR/MW/h"
    return None


def _prices(table: Table, column: int) -> Floats:
    prices = table.numbers(column, unit="EUR")
    if (outside := np.flatnonzero((prices < 0) | (prices > MAX_PRICE))).size:
        raise table.error(outside[0], f"is not a price from 0 to {MAX_PRICE:,.0f} EUR/MW/h", column)
    return prices


def _unused(table: Table, column: int, cause: str) -> str:
    return f"the column {table.names[column][:60]!r} is not used: {cause}"
