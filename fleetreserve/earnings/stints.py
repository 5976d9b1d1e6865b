"""Who earns what a session earns.

A stint is the part of a session in which it is taken for one vehicle, or for none. The table `stints` has
those with a vehicle, which keeps them for good. One without goes to the session's next vehicle, or else to
the connector, and stays there once its day is settled.
"""

import sqlite3
from collections.abc import Iterable
from typing import NamedTuple

from fleetreserve.record.reading import Record


class Stint(NamedTuple):
    charger: str
    connector: int
    plug_in_ms: int
    since_ms: int
    """The plug-in time, for a session's first."""


_SESSION = "charger = ?1 AND connector = ?2 AND plug_in_ms = ?3"
_CONNECTOR = "?1 || '/' || ?2"
_NEXT_VEHICLE = f"SELECT vehicle FROM stints WHERE {_SESSION} AND since_ms >= ?4 ORDER BY since_ms LIMIT 1"
EARNER = f"coalesce(({_NEXT_VEHICLE}), {_CONNECTOR})"
"""SQL for a day that is not settled. The first four parameters are the `Stint`."""
_SETTLED_EARNER = f"""
    SELECT vehicle FROM shares JOIN days ON start_ms = day_ms
    WHERE day_ms = ?5 AND {_SESSION} AND since_ms = ?4 AND settled
"""
_CLAIM = f"""
    UPDATE shares INDEXED BY shares_by_session SET vehicle = ?5
    WHERE {_SESSION} AND since_ms < ?4 AND vehicle = {_CONNECTOR}
    AND NOT (SELECT settled FROM days WHERE start_ms = day_ms)
"""


def enter_stint(database: sqlite3.Connection, stint: Stint, vehicle: str) -> None:
    database.execute("INSERT OR IGNORE INTO stints VALUES (?, ?, ?, ?, ?)", (*stint, vehicle))
    database.execute(_CLAIM, (*stint, vehicle))


def earners(record: Record, day_ms: int, stints: Iterable[Stint]) -> list[str]:
    """Each one's on the day that starts at this time."""
    query = f"SELECT coalesce(({_SETTLED_EARNER}), {EARNER})"
    return [record.database.execute(query, (*stint, day_ms)).fetchone()[0] for stint in stints]
