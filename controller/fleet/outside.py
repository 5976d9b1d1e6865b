"""What an app or a home system says of the car at a connector, and how far that is believed."""

import math
from dataclasses import dataclass, replace
from typing import Literal, TypeAlias, get_args

from controller.fleet.connector import Connector
from controller.fleet.interfaces import Outcome
from controller.fleet.session import Session

Quantity: TypeAlias = Literal["capacity_kwh", "soc", "target_soc", "energy_kwh", "departure_utc_s"]
QUANTITIES: tuple[Quantity, ...] = get_args(Quantity)
"""In the order in which they are applied, since the later ones are judged by the earlier."""
MAX_KWH = 2000.0
MIN_CAPACITY_KWH = 5.0
_VEHICLE_FIELDS = {"energy_kwh": "energy_request_kwh"}


@dataclass(frozen=True, kw_only=True)
class Statement:
    values: dict[Quantity, float | None]
    """None withdraws what was said before. `energy_kwh` is wanted in the battery from now on."""
    undated: frozenset[Quantity] = frozenset()
    """These may be from before the last trip, so they count only where they ask for more, or sooner."""
    allows_discharge: bool = True
    renews: bool = False
    """An energy counts from now even if it is the one that was said before."""
    car: str | None = None
    """The name under which the source knows the car. An empty one withdraws it."""


def take_statement(connector: Connector, statement: Statement) -> Outcome:
    """A refusal has changed nothing. The text of an accepted one is a warning, or empty."""
    if (session := connector.session) is None:
        return Outcome(False, "No vehicle is plugged in.")
    # It may be another car by now, and the energy that has flowed unseen has yet to be counted.
    if connector.fleet.unconfirmed[connector.row]:
        return Outcome(False, "The vehicle is out of sight. Try again when its charger is back.")
    if statement.car is not None:
        connector.set_car(statement.car or None)
    warning = ""
    for name in (name for name in QUANTITIES if name in statement.values):
        value = statement.values[name]
        # Even a word that is too doubtful to go by is more than a habit.
        if value is not None and name in ("soc", "target_soc", "energy_kwh"):
            connector.forget_usual_energy()
        if name in statement.undated and not (value and _asks_for_more(connector, session, name, value)):
            continue
        if name != "soc":
            outside = replace(session.outside, **{_VEHICLE_FIELDS.get(name, name): value})  # type: ignore[arg-type]
            connector.set_outside(outside, renew=statement.renews and name == "energy_kwh")
        elif value is None:
            connector.withdraw_soc()
        elif name in statement.undated:
            connector.assume_soc(value)
        elif not connector.report_soc(value, fresh=statement.allows_discharge):
            warning = "the charger reports the SOC itself, so the one given is not used"
    connector.save_session()
    return Outcome(True, warning)


def _asks_for_more(connector: Connector, session: Session, name: Quantity, value: float) -> bool:
    fleet, row = connector.fleet, connector.row
    soc, capacity_kwh = connector.likely_soc, float(fleet.capacity_kwh[row])
    lacking_kwh = (fleet.target_soc[row] - soc) * capacity_kwh
    if not math.isnan(fleet.goal_kwh[row]):
        lacking_kwh = max(lacking_kwh, fleet.goal_kwh[row] - fleet.gained_kwh[row])
    match name:
        case "capacity_kwh":
            return value > capacity_kwh
        case "soc":
            return connector.soc_source == "assumed" and value < soc
        case "target_soc":
            return bool((value - soc) * capacity_kwh > lacking_kwh)
        case "energy_kwh":
            return bool(value > lacking_kwh)
        case "departure_utc_s":
            due_s = float(fleet.departure_utc_s[row])
            if math.isinf(due_s) and fleet.waits_until_utc_s[row] > -math.inf:
                due_s = session.arrival_utc_s + session.expected.stay_s
            return value < due_s
