"""The needs that an operator or a driver states for a vehicle: their checks, and what a receipt says."""

from collections.abc import Mapping

from controller.clock import DAY_S, iso
from controller.errors import InputError
from controller.fleet.connector import Connector
from controller.fleet.outside import MAX_KWH, MIN_CAPACITY_KWH, Quantity
from controller.fleet.session import Override

MAX_DEPARTURE_AHEAD_DAYS = 90
_DATA_IN_WORDS = {"soc": "SOC {:.0%}", "energy_kwh": "needs {:g} kWh", "capacity_kwh": "capacity {:g} kWh"}


def check_departure(departure_utc_s: float | None, utc_s: float) -> None:
    if departure_utc_s is not None and not 0 < departure_utc_s - utc_s <= MAX_DEPARTURE_AHEAD_DAYS * DAY_S:
        raise InputError(f"departure: must lie in the next {MAX_DEPARTURE_AHEAD_DAYS} days")


def checked_data(
    *, soc: float | None, energy_kwh: float | None, capacity_kwh: float | None
) -> dict[Quantity, float]:
    if soc is not None and not 0 <= soc <= 1:
        raise InputError("soc: must lie from 0 to 1, such as 0.4 for 40%")
    if energy_kwh is not None and not 0 <= energy_kwh <= MAX_KWH:
        raise InputError(f"energy_kwh: must lie from 0 to {MAX_KWH:,.0f}")
    if capacity_kwh is not None and not MIN_CAPACITY_KWH <= capacity_kwh <= MAX_KWH:
        raise InputError(f"capacity_kwh: must lie from {MIN_CAPACITY_KWH:g} to {MAX_KWH:,.0f}")
    given: dict[Quantity, float | None] = {"soc": soc, "energy_kwh": energy_kwh, "capacity_kwh": capacity_kwh}
    return {name: value for name, value in given.items() if value is not None}


def needs_in_words(override: Override, data: Mapping[Quantity, float]) -> str:
    parts = [f"departure {iso(override.departure_utc_s)}"] if override.departure_utc_s else []
    parts += [f"target {override.target_soc:.0%}"] if override.target_soc is not None else []
    parts += ["charge now"] if override.charge_now else []
    parts += [_DATA_IN_WORDS[name].format(value) for name, value in data.items()]
    return ", ".join(parts)


def shortfall_warning(connector: Connector, *, by_energy: bool) -> str:
    """Nothing, unless the vehicle is known not to reach its target SOC in time."""
    fleet, row = connector.fleet, connector.row
    hours = (fleet.departure_utc_s[row] - fleet.clock.utc()) / 3600
    if by_energy or connector.soc_source == "assumed" or not hours > 0:
        return ""
    gain_soc = fleet.max_charge_kw[row] * fleet.efficiency[row] * hours / fleet.capacity_kwh[row]
    if (reached_soc := connector.likely_soc + gain_soc) < fleet.target_soc[row]:
        return f"even at full power the vehicle reaches at most {reached_soc:.0%} by departure"
    return ""
