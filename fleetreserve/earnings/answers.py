"""A statement as plain data, in euros and kWh. The command, the API and the documents all show this."""

import math
from collections.abc import Mapping
from typing import Any

from controller.clock import iso
from fleetreserve.earnings.figures import Figures
from fleetreserve.earnings.ledger import Remark
from fleetreserve.earnings.split import PARTS, Money
from fleetreserve.earnings.statement import Line, Statement
from markets.reports.origin import EMULATED
from markets.reports.times import local, local_time

_NAMED_IN_A_NOTE = 3
_ALL = slice(None)


def money_fields(money: Money) -> dict[str, float]:
    euros = {f"{part}_eur": money.eur(part) for part in PARTS}
    return euros | {"sold_s": money.sold_ms / 1000, "unpriced_s": money.unpriced_ms / 1000}


def vehicle_fields(figures: Figures) -> dict[str, Any]:
    """Energy is unknown, and not zero, for a vehicle that was there but was never measured."""
    energy = {
        "charged_kwh": figures.charged_wh / 1000,
        "discharged_kwh": figures.discharged_wh / 1000,
        "losses_kwh": figures.losses_wh / 1000,
        "cycles": figures.microcycles / 1e6,
    }
    plugged_ms, measured_ms = figures.plugged_ms, figures.measured_ms
    return {
        "earned_eur": figures.earned_ct / 100,
        "held_kw_h": figures.held_wh / 1000,
        **(dict.fromkeys(energy) if plugged_ms and not measured_ms else energy),
        "plugged_h": round(plugged_ms / 3_600_000, 4),
        "measured_share": round(measured_ms / plugged_ms, 4) if plugged_ms else None,
        "sessions": figures.sessions,
    }


def line_fields(line: Line, *, of_a_vehicle: bool) -> dict[str, Any]:
    figures = vehicle_fields(line.figures) if of_a_vehicle else money_fields(line.money)
    return figures | {"provisional": line.provisional, "emulated": line.emulated}


def to_json(statement: Statement, names: Mapping[str, str], listed: slice = _ALL) -> dict[str, Any]:
    """One for a vehicle has nothing of the fleet's money. `names` are by vehicle."""
    single = statement.vehicle is not None
    return {
        "from": _time(statement.start_utc_s),
        "to": _time(statement.end_utc_s),
        "timezone": zone_name(statement),
        "as_of": _time(statement.as_of_utc_s),
        "vehicle": statement.vehicle,
        **line_fields(statement.total, of_a_vehicle=single),
        "unpriced": [_stretch(each) for each in statement.unpriced],
        "failed": [] if single else [_stretch(each) | {"reason": each.text} for each in statement.failed],
        "notes": notes(statement),
        "months": [
            {"month": line.name, **line_fields(line, of_a_vehicle=single)} for line in statement.months
        ],
        "days": [{"day": line.name, **line_fields(line, of_a_vehicle=single)} for line in statement.days],
        "vehicle_count": len(statement.vehicles),
        "vehicles": [
            {"id": vehicle, "name": names.get(vehicle), **vehicle_fields(figures)}
            for vehicle, figures in list(statement.vehicles.items())[listed]
        ],
    }


def zone_name(statement: Statement) -> str:
    """The machine's zone is known only by its abbreviation."""
    start_utc_s = statement.start_utc_s if math.isfinite(statement.start_utc_s) else statement.as_of_utc_s
    return str(statement.zone or local(start_utc_s or 0, None).tzname())


def local_stretch(statement: Statement, remark: Remark) -> tuple[str, str]:
    return local_time(remark.start_ms / 1000, statement.zone), local_time(
        remark.end_ms / 1000, statement.zone
    )


def notes(statement: Statement) -> list[str]:
    """All that a reader of the bare figures would miss."""
    found, total = [], statement.total
    if not statement.days:
        found.append("Nothing was sold or recorded in this time.")
    if open_days := [line.name for line in statement.days if line.provisional]:
        found.append(f"Not yet settled, so the figures may change: {_some(open_days)}.")
    if statement.awaiting_backfill:
        found.append(f"A gateway's measurements are still missing for {_some(statement.awaiting_backfill)}.")
    if emulated := [line.name for line in statement.days if line.emulated]:
        found.append(f"{EMULATED} This concerns {_some(emulated)}.")
    if statement.unpriced:
        stretches = [
            " to ".join(local_stretch(statement, each)) + (f" ({each.product})" if each.product else "")
            for each in statement.unpriced
        ]
        found.append(f"Sold without a price, and so not in these figures: {_some(stretches)}.")
    if total.money.unassigned_ct and statement.vehicle is None:
        found.append(
            f"{total.money.unassigned_ct / 100:,.2f} EUR are unassigned and stay with the operator, "
            "as no vehicle is known to have held capacity at that time."
        )
    return found


def _some(texts: list[str]) -> str:
    more = len(texts) - _NAMED_IN_A_NOTE
    return ", ".join(texts[:_NAMED_IN_A_NOTE]) + (f" and {more:,} more" if more > 0 else "")


def _time(utc_s: float | None) -> str | None:
    return iso(utc_s) if utc_s is not None and math.isfinite(utc_s) else None


def _stretch(remark: Remark) -> dict[str, str | None]:
    return {"product": remark.product, "start": iso(remark.start_ms / 1000), "end": iso(remark.end_ms / 1000)}
