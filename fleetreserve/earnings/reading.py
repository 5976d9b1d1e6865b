"""What the ledger has on one vehicle."""

from datetime import datetime, timedelta, tzinfo
from typing import Any

from fleetreserve.earnings.answers import line_fields
from fleetreserve.earnings.statement import by_month, days_of_vehicle, summed
from fleetreserve.record.reading import Record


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
