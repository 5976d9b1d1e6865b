"""The tables `days` and `shares`: each local day's money, and each stint's part of it."""

import sqlite3
from dataclasses import dataclass
from typing import NamedTuple

import orjson

from fleetreserve.earnings.figures import FIGURES
from fleetreserve.earnings.holdings import Block, store_block
from fleetreserve.earnings.split import Account, Money, Quarter
from fleetreserve.earnings.stints import EARNER
from fleetreserve.record.reading import Record
from fleetreserve.record.retention import Pruning
from fleetreserve.record.schema import EARNINGS_FORMAT

# The vehicle is looked up only now, since it may have been recognised or erased while the day was worked out.
_INSERT_SHARE = f"INSERT INTO shares VALUES (?5, ?1, ?2, ?3, ?4, {EARNER}{', ?' * len(FIGURES)})"


class Day(NamedTuple):
    start_ms: int
    end_ms: int
    date: str
    settled: bool = False
    """It is over, and its figures will not change."""
    emulated: bool = False
    as_of_ms: int = 0
    """When it was worked out."""
    money: Money = Money()


class Remark(NamedTuple):
    """On a stretch of sold time."""

    start_ms: int
    end_ms: int
    product: str | None
    """None is all that was sold."""
    text: str = ""


@dataclass(frozen=True, kw_only=True)
class Detail:
    quarters: list[Quarter]
    unpriced: list[Remark]
    failed: list[Remark]
    """The periods that failed validation, each with its first reason."""
    gaps: int = 0
    """How many ticks were still to be backfilled."""


@dataclass(frozen=True, kw_only=True)
class WorkedDay:
    day: Day
    detail: Detail
    account: Account


def store_day(database: sqlite3.Connection, worked: WorkedDay) -> None:
    day, account = worked.day, worked.account
    values = (*day[:-1], *day.money, orjson.dumps(worked.detail, default=list).decode())
    database.execute(f"REPLACE INTO days VALUES ({', '.join('?' * len(values))})", values)
    database.execute("DELETE FROM shares WHERE day_ms = ?", (day.start_ms,))
    shares = zip(account.stints, account.figures.tolist(), strict=True)
    database.executemany(_INSERT_SHARE, ((*stint, day.start_ms, *figures) for stint, figures in shares))


def enter_holdings(database: sqlite3.Connection, block: Block) -> None:
    """Ticks in a settled day mean that the clock was wrong, then or now, so that day is opened again.

    One whose ticks have been deleted cannot be judged again, and stays as it is.
    """
    query = "SELECT start_ms, end_ms, settled FROM days WHERE start_ms <= ? ORDER BY start_ms DESC LIMIT 1"
    start_ms, end_ms, settled = database.execute(query, (block.first_ms,)).fetchone() or (0, 0, False)
    if settled and block.first_ms < end_ms:
        if start_ms < Pruning(Record(database)).before_ms(0):
            return
        database.execute("UPDATE days SET settled = 0, as_of_ms = 0 WHERE start_ms = ?", (start_ms,))
    store_block(database, block)


def stored_days(record: Record) -> list[Day]:
    """In order of time."""
    if record.format < EARNINGS_FORMAT:
        return []
    columns = ", ".join(("start_ms, end_ms, day, settled, emulated, as_of_ms", *Money._fields))
    rows = record.database.execute(f"SELECT {columns} FROM days ORDER BY start_ms")
    return [
        Day(start_ms, end_ms, date, bool(settled), bool(emulated), as_of_ms, Money(*money))
        for start_ms, end_ms, date, settled, emulated, as_of_ms, *money in rows
    ]


def stored_detail(record: Record, day: Day) -> Detail:
    (text,) = record.database.execute(
        "SELECT detail FROM days WHERE start_ms = ?", (day.start_ms,)
    ).fetchone()
    stored = orjson.loads(text)
    return Detail(
        quarters=[Quarter(*each) for each in stored["quarters"]],
        unpriced=[Remark(*each) for each in stored["unpriced"]],
        failed=[Remark(*each) for each in stored["failed"]],
        gaps=stored["gaps"],
    )
