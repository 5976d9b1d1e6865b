"""Works out one row's limits from all that has been stated. It changes none of its sources."""

import math
from typing import cast

from controller.fleet.columns import MOVES, FleetColumns
from controller.fleet.interfaces import LEAST_PILOT_A, ConnectorSpec, Device, Vehicle
from controller.fleet.memory import Failsafe
from controller.fleet.traits import Traits

DEFAULT_EFFICIENT_SHARE = 0.1
FINEST_STEP_KW = 0.001
WEAKEST_KW = 1.38
"""6 A on one phase: what any car is taken to manage until it has shown more."""
PAUSE_HARMS = ("pause_ends_transaction", "quits_in_a_pause", "sleeps_in_a_pause", "ignores_a_pause")
AC_PAUSES = 20
"""The pauses a day of a car that only charges, and has a least power, unless configured."""
# A unit is not as quick every time as it was when it was timed.
_SPARE_TIME = 1.25


def first_known(*values: float | None) -> float:
    return next(value for value in values if value is not None)


def _positive(value: float | None) -> float | None:
    return value if value is not None and 0 < value < math.inf else None


def merge_pace(columns: FleetColumns, row: int, spec: ConnectorSpec, device: Device, traits: Traits) -> None:
    """What is learnt may lengthen the time that a unit is given, but not shorten it: sites rely on it."""
    shown = cast(dict[str, float], traits)
    delays_s, ramps = {}, {}
    for move in MOVES:
        # A unit is no quicker to take up power than to let go of it.
        delay_s = shown.get(f"{move}_delay_s", shown.get("release_delay_s"))
        ramp = shown.get(f"{move}_ramp_kw_per_s", shown.get("release_ramp_kw_per_s"))
        getattr(columns, f"{move}_delay_s")[row] = first_known(
            spec.delay_s, delay_s, device.delay_s, math.nan
        )
        getattr(columns, f"{move}_ramp_kw_per_s")[row] = first_known(
            spec.ramp_kw_per_s, ramp, device.ramp_kw_per_s, math.nan
        )
        longest_s = max(first_known(device.delay_s, device.allowed_delay_s), _SPARE_TIME * (delay_s or 0.0))
        slowest = min(device.ramp_kw_per_s or device.allowed_ramp_kw_per_s, (ramp or math.inf) / _SPARE_TIME)
        delays_s[move], ramps[move] = first_known(spec.delay_s, longest_s), spec.ramp_kw_per_s or slowest
    columns.delay_s[row] = max(delays_s["release"], delays_s["discharge"])
    columns.ramp_kw_per_s[row] = min(ramps["release"], ramps["discharge"])
    columns.rise_delay_s[row] = max(delays_s["release"], delays_s["charge"])
    columns.rise_ramp_kw_per_s[row] = min(ramps["release"], ramps["charge"])
    columns.repeat_s[row] = (
        first_known(spec.delay_s, device.delay_s, device.allowed_delay_s) + device.sample_s + 1
    )
    columns.pace_configured[row] = spec.delay_s is not None and spec.ramp_kw_per_s is not None


def merge_timing(
    columns: FleetColumns, row: int, spec: ConnectorSpec, device: Device, failsafe: Failsafe
) -> None:
    columns.min_interval_s[row] = first_known(spec.min_interval_s, device.min_interval_s)
    columns.min_on_s[row], columns.min_off_s[row] = spec.min_on_s, spec.min_off_s
    columns.sample_s[row] = device.sample_s
    columns.watchdog_s[row] = min(first_known(device.watchdog_s, math.inf), spec.watchdog_s)
    unguarded_s = math.inf if spec.discharge_without_watchdog else spec.watchdog_s
    columns.discharge_life_s[row] = first_known(device.watchdog_s, unguarded_s)
    columns.hold_s[row] = hold_s = first_known(device.hold_s, math.inf)
    columns.loan_s[row] = hold_s if spec.site is None else failsafe.loan_s
    columns.local_droop[row], columns.grid_side[row] = device.local_droop, device.grid_side


def may_pause(spec: ConnectorSpec, device: Device, traits: Traits) -> bool:
    learnt = device.may_pause and not any(map(traits.get, PAUSE_HARMS))
    return learnt if spec.may_pause is None else spec.may_pause


def supplied_share(spec: ConnectorSpec, device: Device) -> float:
    """The share of a command in amps that the charger can turn into power. Its rating is for those phases."""
    wired = len(spec.phases)
    return min(device.phases or wired, wired) / wired if device.by_current else 1.0


def merge_power(
    columns: FleetColumns, row: int, spec: ConnectorSpec, device: Device, car: Vehicle, traits: Traits
) -> None:
    """Each limit is the tightest that anyone has stated. Timing and phase share must be merged already."""
    share = float(columns.phase_share[row])
    rated = share / supplied_share(spec, device)
    columns.rated_charge_kw[row], columns.rated_discharge_kw[row] = spec.max_charge_kw, spec.max_discharge_kw
    step_kw = max(share * device.step_kw if spec.step_kw is None else rated * spec.step_kw, FINEST_STEP_KW)
    least_kw = share * device.min_charge_kw if spec.min_charge_kw is None else rated * spec.min_charge_kw
    # A car's 0 W charge limit is a known misreport, whereas a 0 W discharge limit means what it says.
    stated_kw = _positive(car.max_charge_kw) or math.inf
    # A car that takes less than the charger's least power is offered that, and limits itself.
    offered_kw = max(stated_kw, math.ceil(least_kw / step_kw - 1e-6) * step_kw)
    charge_kw = max(min(rated * min(spec.max_charge_kw, device.max_charge_kw), offered_kw), 0.0)
    # Likewise, one whose least power is more than it can be given is offered the most there is.
    top_kw = math.floor(charge_kw / step_kw + 1e-6) * step_kw
    shown_kw = traits.get("least_charge_kw", 0.0) if spec.min_charge_kw is None else 0.0
    columns.usual_least_kw[row] = least_kw = max(least_kw, min(_positive(car.min_charge_kw) or 0.0, top_kw))
    least_kw = max(least_kw, min(shown_kw, top_kw))
    columns.max_charge_kw[row], columns.min_charge_kw[row] = charge_kw, least_kw
    columns.start_kw[row] = min(max(least_kw, share * LEAST_PILOT_A * spec.kw_per_amp), top_kw)
    columns.unpaused_kw[row] = unpaused_kw = least_kw or min(WEAKEST_KW, top_kw)
    columns.hold_kw[row] = 0.0 if may_pause(spec, device, traits) else unpaused_kw
    on_ac = least_kw > 0 and not spec.max_discharge_kw
    columns.max_pauses[row] = first_known(spec.max_pauses, AC_PAUSES if on_ac else math.inf)
    columns.stated_kw[row], columns.step_kw[row] = stated_kw, step_kw

    discharge_kw = min(
        rated * min(spec.max_discharge_kw, device.max_discharge_kw),
        first_known(car.max_discharge_kw, math.inf),
    )
    unguarded = device.watchdog_s is None and not spec.discharge_without_watchdog
    # A discharge that cannot be renewed in time would lapse and restart for ever.
    renewable = columns.min_interval_s[row] <= columns.watchdog_s[row] / 2
    measurable = not traits.get("unsigned_discharge")
    columns.max_discharge_kw[row] = max(discharge_kw, 0.0) * (renewable and measurable and not unguarded)
    least_kw = max(share * device.min_discharge_kw, traits.get("least_discharge_kw", 0.0))
    least_kw = least_kw if spec.min_discharge_kw is None else rated * spec.min_discharge_kw
    columns.min_discharge_kw[row] = max(least_kw, _positive(car.min_discharge_kw) or 0.0)
    columns.shown_charge_kw[row] = traits.get("most_charge_kw", math.inf)
    columns.shown_discharge_kw[row] = traits.get("most_discharge_kw", math.inf)
    columns.efficient_kw[row] = first_known(spec.efficient_kw, DEFAULT_EFFICIENT_SHARE * spec.max_charge_kw)
    columns.efficiency[row] = spec.efficiency
