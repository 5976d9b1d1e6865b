"""The recorded sessions that habits are learnt from when the service starts."""

import logging
from pathlib import Path

from controller.clock import DAY_S
from controller.errors import InputError
from controller.fleet.habits import Arrival, PastSession
from fleetreserve.record.reading import open_record

PAST_DAYS = 180
MAX_SESSIONS = 150_000
"""This bounds the time that a start takes."""
_LATEST = """
    SELECT charger || '/' || connector, driver, plug_in_ms / 1000.0, (seen_ms - plug_in_ms) / 1000.0,
        energy_kwh, coalesce(nullif(peak_kw, 0), max_charge_kw), (stated_ms - plug_in_ms) / 1000.0, finished
    FROM stays WHERE seen_ms >= ? AND ended AND seen_whole AND NOT instr(charger, ?)
    ORDER BY seen_ms DESC LIMIT ?
"""

log = logging.getLogger(__name__)


def past_sessions(path: Path, utc_s: float, *, not_named_with: str) -> list[PastSession]:
    """In the order in which they ended. Chargers with `not_named_with` in their id are left out."""
    terms = ((utc_s - PAST_DAYS * DAY_S) * 1000, not_named_with, MAX_SESSIONS)
    try:
        with open_record(path) as record:
            rows = record.database.execute(_LATEST, terms)
            past = [PastSession(Arrival(*row[:3]), *row[3:7], bool(row[7])) for row in rows]  # type: ignore[call-arg]
    except InputError as error:  # Without habits cars are charged at once, which is no reason not to start.
        log.error("habits start afresh, since past sessions cannot be read: %s", error)
        return []
    return past[::-1]
