"""Works out one row's limits and needs from all that has been stated. It changes none of its sources."""

import math

from controller.fleet.columns import FleetColumns
from controller.fleet.interfaces import LEAST_PILOT_A, ConnectorSpec, Device, Vehicle, VehicleDefaults
from controller.fleet.memory import Failsafe
from controller.fleet.session import NO_OVERRIDE, Session, departure_of

# The slowest figures measured on a bidirectional charger under remote control (docs/control.md).
DEFAULT_DELAY_S = 7.0
DEFAULT_RAMP_KW_PER_S = 3.0
DEFAULT_EFFICIENT_SHARE = 0.1
FINEST_STEP_KW = 0.001
# Cars report nonsense such as 0 kWh; outside this range the configured capacity stands.
_PLAUSIBLE_KWH = (5.0, 2000.0)


def _first(*values: float | None) -> float:
    return next(value for value in values if value is not None)


def _share(value: float | None) -> float | None:
    return value if value is not None and 0 <= value <= 1 else None


def _positive(value: float | None) -> float | None:
    return value if value is not None and 0 < value < math.inf else None


def merge_timing(
    columns: FleetColumns, row: int, spec: ConnectorSpec, device: Device, failsafe: Failsafe
) -> None:
    columns.min_interval_s[row] = _first(spec.min_interval_s, device.min_interval_s)
    columns.sample_s[row] = device.sample_s
    columns.delay_s[row] = _first(spec.delay_s, device.delay_s, DEFAULT_DELAY_S)
    columns.ramp_kw_per_s[row] = _first(spec.ramp_kw_per_s, device.ramp_kw_per_s, DEFAULT_RAMP_KW_PER_S)
    columns.watchdog_s[row] = min(_first(device.watchdog_s, math.inf), spec.watchdog_s)
    unguarded_s = math.inf if spec.discharge_without_watchdog else spec.watchdog_s
    columns.discharge_life_s[row] = _first(device.watchdog_s, unguarded_s)
    columns.hold_s[row] = hold_s = _first(device.hold_s, math.inf)
    columns.loan_s[row] = hold_s if spec.site is None else failsafe.loan_s
    columns.local_droop[row] = device.local_droop


def merge_power(columns: FleetColumns, row: int, spec: ConnectorSpec, device: Device, car: Vehicle) -> None:
    """Each limit is the tightest that anyone has stated. Timing and phase share must be merged already."""
    share = float(columns.phase_share[row])
    step_kw = max(share * _first(spec.step_kw, device.step_kw), FINEST_STEP_KW)
    least_kw = share * _first(spec.min_charge_kw, device.min_charge_kw)
    # A car's 0 W charge limit is a known misreport, whereas a 0 W discharge limit means what it says.
    stated_kw = _positive(car.max_charge_kw) or math.inf
    # A car that takes less than the charger's least power is offered that, and limits itself.
    offered_kw = max(stated_kw, math.ceil(least_kw / step_kw - 1e-6) * step_kw)
    charge_kw = max(min(share * min(spec.max_charge_kw, device.max_charge_kw), offered_kw), 0.0)
    # Likewise, one whose least power is more than it can be given is offered the most there is.
    top_kw = math.floor(charge_kw / step_kw + 1e-6) * step_kw
    least_kw = max(least_kw, min(_positive(car.min_charge_kw) or 0.0, top_kw))
    columns.max_charge_kw[row], columns.min_charge_kw[row] = charge_kw, least_kw
    columns.start_kw[row] = min(max(least_kw, share * LEAST_PILOT_A * spec.kw_per_amp), top_kw)
    columns.stated_kw[row], columns.step_kw[row] = stated_kw, step_kw

    discharge_kw = min(
        share * min(spec.max_discharge_kw, device.max_discharge_kw), _first(car.max_discharge_kw, math.inf)
    )
    unguarded = device.watchdog_s is None and not spec.discharge_without_watchdog
    # A discharge that cannot be renewed in time would lapse and restart for ever.
    renewable = columns.min_interval_s[row] <= columns.watchdog_s[row] / 2
    columns.max_discharge_kw[row] = max(discharge_kw, 0.0) if renewable and not unguarded else 0.0
    columns.min_discharge_kw[row] = max(
        share * _first(spec.min_discharge_kw, device.min_discharge_kw), _positive(car.min_discharge_kw) or 0.0
    )
    columns.efficient_kw[row] = _first(spec.efficient_kw, DEFAULT_EFFICIENT_SHARE * spec.max_charge_kw)
    columns.efficiency[row] = spec.efficiency


def merge_needs(
    columns: FleetColumns,
    row: int,
    defaults: VehicleDefaults,
    car: Vehicle,
    session: Session | None,
    utc_s: float,
) -> None:
    """The operator's word outranks the car's, which outranks the configuration."""
    override = session.override if session else NO_OVERRIDE
    believable = car.capacity_kwh is not None and _PLAUSIBLE_KWH[0] <= car.capacity_kwh <= _PLAUSIBLE_KWH[1]
    columns.capacity_kwh[row] = _first(car.capacity_kwh if believable else None, defaults.capacity_kwh)
    stated_soc = _share(car.target_soc) if override.target_soc is None else override.target_soc
    columns.min_soc[row] = min_soc = max(defaults.min_soc, _share(car.min_soc) or 0.0)
    columns.target_soc[row] = target_soc = _first(stated_soc, defaults.target_soc)
    columns.max_soc[row] = max(min(defaults.max_soc, _share(car.max_soc) or 1.0), target_soc, min_soc)
    request_kwh = _first(car.energy_request_kwh, math.nan) if stated_soc is None else math.nan
    columns.goal_kwh[row] = request_kwh + (session.request_from_kwh if session else 0.0)
    columns.assumed_soc[row], columns.taper_soc[row] = defaults.assumed_soc, defaults.taper_soc
    columns.charge_now[row] = override.charge_now
    columns.departure_utc_s[row], columns.departure_lapses_utc_s[row] = departure_of(session, defaults, utc_s)
