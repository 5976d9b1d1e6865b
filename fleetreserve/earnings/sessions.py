"""The sessions of a span, each with its part of that span's earnings."""

from datetime import tzinfo
from typing import Any

import orjson

from controller.clock import iso
from fleetreserve.earnings.answers import vehicle_fields
from fleetreserve.earnings.calendar import Calendar, Edges
from fleetreserve.earnings.figures import FIGURES, Figures
from fleetreserve.earnings.ledger import stored_days, stored_detail
from fleetreserve.earnings.statement import IN_DAYS, SUMS, part_of_day
from fleetreserve.record.reading import Record

_COLUMNS = ("day_ms", "charger", "connector", "plug_in_ms", "vehicle", *FIGURES)
_FROM_JSON = ", ".join(f"json_extract(value, '$[{place}]')" for place in range(len(_COLUMNS)))
# Whole days are in `shares`, and `:parts` has such rows for the days that the span cuts.
_MATCHING = f"""
    WITH inside AS (
        SELECT {", ".join(_COLUMNS)} FROM shares WHERE {IN_DAYS}
        UNION ALL SELECT {_FROM_JSON} FROM json_each(:parts)
    ), earned (charger, connector, plug_in_ms, vehicle, settled, {", ".join(FIGURES)}) AS (
        SELECT charger, connector, plug_in_ms, vehicle, min(settled), {SUMS}
        FROM inside JOIN days ON start_ms = day_ms GROUP BY 1, 2, 3, 4
    )
    SELECT charger, connector, plug_in_ms, seen_ms, ended, energy_kwh,
        coalesce(vehicle, vehicle_id, charger || '/' || connector) AS earner, settled, {", ".join(FIGURES)}
    FROM stays LEFT JOIN earned USING (charger, connector, plug_in_ms)
    WHERE charger = coalesce(:charger, charger) AND earner = coalesce(:vehicle, earner) AND (
        vehicle IS NOT NULL
        OR (plug_in_ms < :end_ms AND (seen_ms >= :start_ms OR (NOT ended AND :now_ms >= :start_ms)))
    )
"""
_PAGE = f"{_MATCHING} ORDER BY plug_in_ms DESC, charger, connector, earner LIMIT :limit OFFSET :offset"
_SHOWN = ("charged_kwh", "discharged_kwh", "held_kw_h", "earned_eur")


def read_sessions(
    record: Record,
    edges: Edges,
    zone: tzinfo | None,
    now_utc_s: float,
    *,
    vehicle: str | None,
    charger: str | None,
    offset: int,
    limit: int,
) -> tuple[int, list[dict[str, Any]]]:
    """How many there are, and a page of them, newest first. A session comes once for each of its earners."""
    asked = _in_span(record, edges, zone)
    asked |= {"now_ms": 1000 * now_utc_s, "vehicle": vehicle, "charger": charger}
    (count,) = record.database.execute(f"SELECT count(*) FROM ({_MATCHING})", asked).fetchone()
    rows = record.database.execute(_PAGE, asked | {"limit": limit, "offset": offset})
    found = []
    for name, connector, plug_in_ms, seen_ms, ended, energy_kwh, earner, settled, *sums in rows:
        figures = {} if settled is None else vehicle_fields(Figures(*sums))
        found.append(
            {
                "charger": name,
                "connector": connector,
                "vehicle": earner,
                "plug_in": iso(plug_in_ms / 1000),
                "plug_out": iso(seen_ms / 1000) if ended else None,
                "energy_kwh": energy_kwh,
                **{key: figures.get(key) for key in _SHOWN},
                "provisional": not (ended if settled is None else settled),
            }
        )
    return count, found


def _in_span(record: Record, edges: Edges, zone: tzinfo | None) -> dict[str, Any]:
    days, whole, parts = stored_days(record), [], []
    start_ms, end_ms = (1000 * utc_s for utc_s in Calendar(days, zone).span(edges))
    for day in days:
        if start_ms <= day.start_ms and day.end_ms <= end_ms:
            whole.append(day.start_ms)
        elif start_ms < day.end_ms and day.start_ms < end_ms:
            _, shares = part_of_day(record, day, stored_detail(record, day), start_ms, end_ms)
            parts += [
                (day.start_ms, *stint[:3], vehicle, *own[: len(FIGURES)]) for stint, vehicle, own in shares
            ]
    listed = {"days": orjson.dumps(whole).decode(), "parts": orjson.dumps(parts).decode()}
    return listed | {"start_ms": start_ms, "end_ms": end_ms}
