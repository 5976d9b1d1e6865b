"""The price columns of a bid file or a delivery. Only a price in EUR/MW/h is used; another is reported."""

import re

import numpy as np

from controller.arrays import Floats
from controller.errors import InputError
from controller.reserve.bids import MAX_PRICE, PRICES
from drivers.files.tables.spelling import MISSING, words
from drivers.files.tables.table import Table

# The Germanic languages and some programs join it to other words, as in "Zuschlagspreis" and "priceeur".
_PRICE_WORD = r"prices?|preise?|prijs|pris\b|hinta\b|\b(?:prix|precio|prezzo|cena)\b"
_FILLER = (
    r"\b(?:price|bid|offer|capacity|clearing|awarded|accepted|fcr n|in|per|pro"
    r"|leistungs|kapazitae?ts|angebots|gebots|zuschlags|kapa[cs]itets|bud|kapasiteetti|tarjous)\b"
)
# "MWh" as one word is the unit of an energy price, so the space counts.
_UNIT = r"(?:eur|euro|euros) mw (?:h|hr|hour)"
_CURRENCY = "(?:euros?|eur|sek|nok|dkk|gbp|usd|chf|pln|czk|kr|yen)"
# A sum such as `revenue_eur` is no price.
_MONEY = rf"\bprice\b|^{_CURRENCY}$|\b{_CURRENCY} (?:per |pro )?[km]wh?\b"
_SIGNS = str.maketrans({"€": " eur ", "£": " gbp ", "$": " usd ", "¥": " yen "})
_STACKED = {"fcr d up": PRICES[1], "fcr d down": PRICES[2]}


def price_columns(table: Table, *, bare_counts: bool) -> tuple[dict[str, Floats], list[str]]:
    """Prices by their name in a `Bid`, NaN in an empty cell, and warnings of what was assumed or left out.

    With `bare_counts`, a price that names no more of its unit than the euro is read too. What cannot be used
    of such a column or of one in another unit is no error, so that the bids themselves are still delivered.
    """
    named: dict[str, list[int]] = {}
    bare: dict[str, list[int]] = {}
    warnings = []
    for column, header in enumerate(table.names):
        text = _spelt_out(header)
        if not re.search(_MONEY, text) or text == "price unit" or not table.raw(column).count():
            continue
        table.sought.add(column)
        name, unit = _name_and_unit(text)
        if re.fullmatch(_UNIT, unit):
            named.setdefault(name, []).append(column)
        elif bare_counts and "price" in text and unit in ("", "eur", "euro"):
            bare.setdefault(name, []).append(column)
        else:
            warnings.append(_unused(table, column, f"a price must be in EUR/MW/h, in a column {name}"))
    if (named or bare) and (foreign := _other_unit(table)) is not None:
        columns = [column for rivals in (*named.values(), *bare.values()) for column in rivals]
        return {}, [*warnings, *(_unused(table, column, foreign) for column in columns)]
    prices = {}
    for name in named | bare:
        rivals = [*named.get(name, ()), *bare.get(name, ())]
        chosen = _choice(table, name, named.get(name) or bare[name])
        if chosen is None:
            cause = f"several columns give a price; name the one that is paid {name}"
            warnings += [_unused(table, column, cause) for column in rivals]
            continue
        header = table.names[chosen][:60]
        warnings += [_unused(table, n, f"{header!r} holds the price") for n in rivals if n != chosen]
        try:
            prices[name] = _prices(table, chosen)
        except InputError as error:
            if name in named:
                raise
            warnings.append(_unused(table, chosen, str(error).removeprefix(f"{table.path}: ")))
        else:
            if name not in named:
                warnings.append(f"the column {header!r} has no unit and is taken as EUR/MW/h; name it {name}")
    return prices, warnings


def _spelt_out(text: str) -> str:
    """In separate words, with "price" for that of any language: "bidPreis (€)" is "bid price eur"."""
    spaced = words(re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", text[:200]).translate(_SIGNS))
    return " ".join(re.sub(_PRICE_WORD, " price ", spaced).split())


def _choice(table: Table, name: str, rivals: list[int]) -> int | None:
    """The column with the price's own name, or with none to outrank it. None if that leaves a doubt."""
    first, *others = [n for n in rivals if words(table.names[n]) == words(name)] or rivals
    return first if all(table.raw(n).equals(table.raw(first)) for n in others) else None


def _name_and_unit(text: str) -> tuple[str, str]:
    """The price that a header stands for, and the words that are left of it."""
    product = next((product for product in _STACKED if product in text), "")
    rest = re.sub(_FILLER, "", text.replace(product, "", 1))
    return _STACKED.get(product, PRICES[0]), " ".join(rest.split())


def _other_unit(table: Table) -> str | None:
    """Why no price can be used, if a column of currencies or of units says so."""
    stating = [
        table.find(*names) for names in (("currency", "währung", "valuta"), ("price unit",), ("unit",))
    ]
    for column in (column for column in stating if column is not None):
        for text in filter(None, table.raw(column).unique(maintain_order=True)):
            unit = _name_and_unit(_spelt_out(text))[1]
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
