"""What the ledger has on one vehicle, and on single sessions."""

from datetime import datetime, timedelta, tzinfo
from typing import Any

from controller.clock import iso
from fleetreserve.earnings.answers import line_fields, vehicle_fields
from fleetreserve.earnings.figures import Figures
from fleetreserve.earnings.statement import SUMS, by_month, days_of_vehicle, summed
from fleetreserve.record.reading import Record
from fleetreserve.record.schema import EARNINGS_FORMAT, earner

_MATCHING = """
    FROM stays WHERE plug_in_ms < :end_ms AND (seen_ms >= :start_ms OR NOT ended)
    AND (:charger IS NULL OR charger = :charger)
    AND (:vehicle IS NULL OR coalesce(vehicle_id, charger || '/' || connector) = :vehicle)
"""
_PAGE = f"""
    SELECT charger, connector, plug_in_ms, seen_ms, ended, energy_kwh, vehicle_id {_MATCHING}
    ORDER BY plug_in_ms DESC, charger, connector LIMIT :limit OFFSET :offset
"""
_OF_SESSION = f"""
    SELECT min(settled), {SUMS} FROM (
        SELECT *, (SELECT settled FROM days WHERE start_ms = day_ms) AS settled
        FROM shares INDEXED BY shares_by_session WHERE charger = ? AND connector = ? AND plug_in_ms = ?
    )
"""
_SHOWN_OF_A_SESSION = ("charged_kwh", "discharged_kwh", "held_kw_h", "earned_eur")


def of_vehicle(
    record: Record, vehicle_id: str, now_utc_s: float, zone: tzinfo | None = None
) -> dict[str, Any]:
    """It holds nothing of other vehicles or of the fleet, so the driver may see it all."""
    days = days_of_vehicle(record, vehicle_id)
    total = summed("", days)
    today = datetime.fromtimestamp(now_utc_s, zone).date()
    earned_eur = {line.name: line.figures.earned_ct / 100 for line in (*days, *by_month(days))}
    return {
        "today_eur": earned_eur.get(today.isoformat(), 0.0),
        "this_month_eur": earned_eur.get(f"{today:%Y-%m}", 0.0),
        "last_month_eur": earned_eur.get(f"{today - timedelta(today.day):%Y-%m}", 0.0),
        "total_eur": total.figures.earned_ct / 100,
        "provisional": total.provisional,
        "emulated": total.emulated,
        "days": [{"day": line.name, **line_fields(line, of_a_vehicle=True)} for line in days],
    }


def has_earned(record: Record, vehicle: str) -> bool:
    """Whether the ledger has ever heard of it."""
    query = "SELECT 1 FROM shares WHERE vehicle = ? LIMIT 1"
    return record.format >= EARNINGS_FORMAT and bool(record.database.execute(query, (vehicle,)).fetchone())


def sessions(
    record: Record,
    span_utc_s: tuple[float, float],
    *,
    vehicle: str | None,
    charger: str | None,
    offset: int,
    limit: int,
) -> tuple[int, list[dict[str, Any]]]:
    """How many have a part in the span, and a page of them, newest first. Each has its whole figures."""
    start_ms, end_ms = (1000 * utc_s for utc_s in span_utc_s)
    asked = {"start_ms": start_ms, "end_ms": end_ms, "vehicle": vehicle, "charger": charger}
    (count,) = record.database.execute(f"SELECT count(*) {_MATCHING}", asked).fetchone()
    rows = record.database.execute(_PAGE, asked | {"limit": limit, "offset": offset}).fetchall()
    found = []
    for name, connector, plug_in_ms, seen_ms, ended, energy_kwh, vehicle_id in rows:
        settled, *sums = record.database.execute(_OF_SESSION, (name, connector, plug_in_ms)).fetchone()
        figures = {} if settled is None else vehicle_fields(Figures(*sums))
        found.append(
            {
                "charger": name,
                "connector": connector,
                "vehicle": earner(name, connector, vehicle_id),
                "plug_in": iso(plug_in_ms / 1000),
                "plug_out": iso(seen_ms / 1000) if ended else None,
                "energy_kwh": energy_kwh,
                **{key: figures.get(key) for key in _SHOWN_OF_A_SESSION},
                "provisional": not ended or settled == 0,
            }
        )
    return count, found
