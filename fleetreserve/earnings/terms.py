"""The product and the shares that applied at each time, so that a later change leaves the past as it was."""

import math
import sqlite3
from bisect import bisect_right
from itertools import groupby

from pydantic import ValidationError

from drivers.config.base import Settings
from drivers.config.product import ProductSettings
from fleetreserve.earnings.settings import EarningsSettings
from fleetreserve.record.reading import Record
from fleetreserve.record.schema import EARNINGS_FORMAT


class Terms(Settings):
    earnings: EarningsSettings = EarningsSettings()
    product: ProductSettings = ProductSettings()


def enter_terms(database: sqlite3.Connection, utc_ms: int, terms: Terms) -> None:
    body = terms.model_dump_json(exclude_unset=True)
    last = database.execute("SELECT body FROM terms ORDER BY id DESC LIMIT 1").fetchone()
    if last != (body,):
        database.execute("INSERT INTO terms VALUES (NULL, ?, ?)", (utc_ms, body))


class TermsHistory:
    """The first terms also hold for the time before them."""

    def __init__(self, record: Record, otherwise: Terms) -> None:
        """`otherwise` is for a record that has no terms yet."""
        entered: list[tuple[float, Terms]] = []
        query = "SELECT utc_ms / 1000.0, body FROM terms ORDER BY id"
        for utc_s, body in record.database.execute(query) if record.format >= EARNINGS_FORMAT else ():
            while entered and entered[-1][0] >= utc_s:  # It was entered while the clock was ahead.
                entered.pop()
            try:
                entered.append((utc_s, Terms.model_validate_json(body)))
            except ValidationError:
                raise sqlite3.DataError("the table of terms is damaged") from None
        self.changes_utc_s = [utc_s for utc_s, _ in entered[1:]]
        self.terms = [terms for _, terms in entered] or [otherwise]
        """Before the first change, and after each."""

    def at(self, utc_s: float) -> Terms:
        return self.terms[bisect_right(self.changes_utc_s, utc_s)]

    def products(self, start_utc_s: float, end_utc_s: float) -> list[tuple[float, float, ProductSettings]]:
        """Each product that applied in this span, with all the time for which it did."""
        begins = zip([-math.inf, *self.changes_utc_s], self.terms, strict=True)
        runs = [(next(same)[0], product) for product, same in groupby(begins, lambda each: each[1].product)]
        ends_s = [*(from_s for from_s, _ in runs[1:]), math.inf]
        return [
            (from_s, to_s, product)
            for (from_s, product), to_s in zip(runs, ends_s, strict=True)
            if from_s < end_utc_s and to_s > start_utc_s
        ]
