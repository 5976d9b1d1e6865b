"""The ticks that lack a gateway, and their completion from that gateway's own record.

A gap is deleted in the transaction that fills it, so an answer that comes twice counts once.
"""

import sqlite3
from collections.abc import Iterable, Sequence
from typing import TypeAlias

Answers: TypeAlias = Sequence[tuple[int, tuple[float | None, ...] | None]]
"""For each time in ms, a gateway's frequency, signal, baseline, power and shortfall; None if it was down."""

GAP_RETENTION_MS = 30 * 86_400_000
_ASKED_AT_ONCE = 600
# A tick of the time in which the controller was down has no frequency of its own, and gets the gateway's.
_FILL = """
    UPDATE ticks SET
        frequency_hz = CASE WHEN available IS NULL THEN coalesce(frequency_hz, ?1) ELSE frequency_hz END,
        signal = CASE WHEN available IS NULL THEN coalesce(signal, ?2) ELSE signal END,
        baseline_kw = round(coalesce(baseline_kw, 0) + ?3, 3),
        power_kw = round(coalesce(power_kw + ?4, power_kw, ?4), 3),
        shortfall_kw = round(shortfall_kw + ?5, 3),
        gateways_missing = gateways_missing - 1
    WHERE id = ?6
"""


def open_gaps(
    database: sqlite3.Connection, gateways: Iterable[str], utc_ms: float, tick_id: int | None
) -> None:
    database.executemany("INSERT INTO gaps VALUES (?, ?, ?)", [(name, utc_ms, tick_id) for name in gateways])


def fill_gaps(database: sqlite3.Connection, gateway: str, answers: Answers) -> None:
    for utc_ms, measured in answers:
        gap = "FROM gaps WHERE gateway = ? AND utc_ms = ?"
        if measured is not None:
            ticks = database.execute(f"SELECT tick_id {gap}", (gateway, utc_ms)).fetchall()
            database.executemany(_FILL, [(*measured, tick_id) for (tick_id,) in ticks])
        database.execute(f"DELETE {gap}", (gateway, utc_ms))


def oldest_gaps(database: sqlite3.Connection) -> dict[str, list[int]]:
    """By gateway. It hops along the primary key, as a long outage leaves many rows."""
    found, name = {}, ""
    while name := database.execute("SELECT min(gateway) FROM gaps WHERE gateway > ?", (name,)).fetchone()[0]:
        query = "SELECT utc_ms FROM gaps WHERE gateway = ? ORDER BY utc_ms LIMIT ?"
        found[name] = [utc_ms for (utc_ms,) in database.execute(query, (name, _ASKED_AT_ONCE))]
    return found
