"""The fleet's state as NumPy columns, one row per connector, in three groups."""

import math
from typing import Any, ClassVar

from controller.arrays import Bools, Floats, Ints
from controller.clock import Clock
from controller.columns import Columns
from controller.fleet.causes import Cause

MEASUREMENTS: dict[str, Any] = {
    **dict.fromkeys(("power_kw", "soc", "register_kwh", "l1_a", "l2_a", "l3_a"), math.nan),
    **dict.fromkeys(("power_at_s", "soc_at_s"), -math.inf),
    **dict.fromkeys(("metered_kwh", "gained_kwh", "grid_kwh", "peak_kw"), 0.0),
}
"""The columns that belong to one vehicle, each with its value when there is none."""
MOVES = ("release", "charge", "discharge")
"""Power moves towards zero, or away from it in either direction. Each has a delay and a ramp of its own."""


class FleetColumns(Columns):
    """Columns are replaced when the fleet grows, so look them up each time. Rows never move."""

    # Measurements. Doors: `Connector.set_online`, `set_plugged`, `set_faulted`, `set_withholding`,
    # `set_finding`, `resend`, `measure` and `report_soc`; `Fleet.measure_rows`, `add_energy`,
    # `discard_before`, `take_resends` and `take_renamed`.
    online: Bools
    plugged: Bools
    faulted: Bools
    withholding: Bools
    """The charger says that it is the one holding power back, not the car."""
    cause: Ints
    """The `Cause` of `Connector.finding`."""
    resend: Bools
    """The device has lost its setpoint."""
    session: Ints
    """The id of the present session, so that a quick change of car is seen; zero without one."""
    unconfirmed: Bools
    """The session has been out of sight, and it is not yet known whether its vehicle is still there."""
    renamed: Bools
    """Its session has begun or ended, or the names that tell whose it is have changed."""
    save_due_s: Floats
    power_kw: Floats
    power_at_s: Floats
    soc: Floats
    soc_at_s: Floats
    l1_a: Floats
    l2_a: Floats
    l3_a: Floats
    """Currents on the site's phases; NaN if not measured."""
    register_kwh: Floats
    metered_kwh: Floats
    """Rise of the import register during this session."""
    gained_kwh: Floats
    grid_kwh: Floats
    """Net energy into the battery, and from the grid, during this session."""
    peak_kw: Floats

    # The operator's word. Doors: `Fleet.set_out_of_service` and `Connector.set_override`.
    in_service: Bools
    charge_now: Bools

    # Limits and needs, merged from spec, device, traits and session. Doors: `Connector.set_spec`,
    # `set_device`, `set_vehicle`, `set_outside`, `set_driver`, `recognise`, `set_share` and `learn`;
    # `Fleet.configure`, `allow_waiting` and `retire`.
    retired: Bools
    rated_charge_kw: Floats
    rated_discharge_kw: Floats
    """As configured."""
    max_charge_kw: Floats
    max_discharge_kw: Floats
    min_charge_kw: Floats
    min_discharge_kw: Floats
    usual_least_kw: Floats
    """`min_charge_kw` without what has been learnt."""
    start_kw: Floats
    """The least offer that any car which wants to charge is sure to take up."""
    shown_charge_kw: Floats
    shown_discharge_kw: Floats
    """The most that the car has been found to take and to give; infinity if no limit has shown."""
    hold_kw: Floats
    """What it gets in place of a pause; zero if it may be paused."""
    unpaused_kw: Floats
    """The same once it has used up its `max_pauses`."""
    max_pauses: Floats
    min_on_s: Floats
    min_off_s: Floats
    stated_kw: Floats
    """The most that the car says it takes; infinity if it does not say."""
    step_kw: Floats
    efficient_kw: Floats
    efficiency: Floats
    share_kw: Floats
    """What it should fall back to. Behind a site, a command above this borrows its neighbours' room."""
    fallback_kw: Floats
    """What it really falls back to."""
    min_interval_s: Floats
    sample_s: Floats
    delay_s: Floats
    ramp_kw_per_s: Floats
    rise_delay_s: Floats
    rise_ramp_kw_per_s: Floats
    """What it is given time for when its power is to fall, and to rise."""
    repeat_s: Floats
    """A command with no effect by then is sent again. Were this learnt, it would grow with each repeat."""
    release_delay_s: Floats
    release_ramp_kw_per_s: Floats
    charge_delay_s: Floats
    charge_ramp_kw_per_s: Floats
    discharge_delay_s: Floats
    discharge_ramp_kw_per_s: Floats
    """As far as they are known; else NaN."""
    pace_configured: Bools
    grid_side: Bools
    watchdog_s: Floats
    """A discharge must be renewed well within this time."""
    discharge_life_s: Floats
    hold_s: Floats
    loan_s: Floats
    """The lives on the device of a discharge, of any other command, and of one above `share_kw`."""
    local_droop: Bools
    phase_share: Floats
    """The share of a command in amps that the vehicle turns into power: a third on one phase of three."""
    capacity_kwh: Floats
    target_soc: Floats
    min_soc: Floats
    max_soc: Floats
    assumed_soc: Floats
    taper_soc: Floats
    departure_utc_s: Floats
    """As stated or configured; minus infinity if unknown."""
    ready_utc_s: Floats
    """The target is to be reached by then. Minus infinity, like any past time, means at once."""
    waits_until_utc_s: Floats
    """Until then `ready_utc_s` and `goal_kwh` rest on learnt habits."""
    departure_lapses_utc_s: Floats
    """When these are next to be worked out again."""
    guaranteed_soc: Floats
    """It is charged to this, or to its target if that is lower, before anything else."""
    room_share: Floats
    """The part of its power that a car with no SOC can be counted on to keep taking."""
    planned_without_soc: Bools
    """Its first SOC would change these."""
    goal_kwh: Floats
    """The value of `gained_kwh` at which the car's energy request is met; NaN without one."""

    blank: ClassVar[dict[str, Any]] = {
        **MEASUREMENTS,
        **dict.fromkeys(("online", "plugged", "faulted", "withholding", "resend", "unconfirmed"), False),
        **dict.fromkeys(("charge_now", "retired", "local_droop", "renamed"), False),
        **dict.fromkeys(("pace_configured", "planned_without_soc"), False),
        **dict.fromkeys(("unpaused_kw", "min_on_s", "min_off_s", "guaranteed_soc"), 0.0),
        "max_pauses": math.inf,
        **dict.fromkeys(("in_service", "grid_side"), True),
        "cause": int(Cause.NONE),
        **{f"{move}_{figure}": math.nan for move in MOVES for figure in ("delay_s", "ramp_kw_per_s")},
        **dict.fromkeys(("rated_charge_kw", "rated_discharge_kw", "hold_kw", "usual_least_kw"), 0.0),
        **dict.fromkeys(("rise_delay_s", "rise_ramp_kw_per_s", "repeat_s"), 0.0),
        "session": 0,
        **dict.fromkeys(("phase_share", "room_share"), 1.0),
        "goal_kwh": math.nan,
        **dict.fromkeys(("save_due_s", "departure_utc_s", "ready_utc_s", "waits_until_utc_s"), -math.inf),
        **dict.fromkeys(("watchdog_s", "discharge_life_s", "hold_s", "loan_s"), math.inf),
        **dict.fromkeys(
            ("stated_kw", "shown_charge_kw", "shown_discharge_kw", "departure_lapses_utc_s"), math.inf
        ),
        **dict.fromkeys(("max_charge_kw", "max_discharge_kw", "min_charge_kw", "min_discharge_kw"), 0.0),
        **dict.fromkeys(
            ("start_kw", "step_kw", "efficient_kw", "efficiency", "share_kw", "fallback_kw"), 0.0
        ),
        **dict.fromkeys(("min_interval_s", "sample_s", "delay_s", "ramp_kw_per_s", "capacity_kwh"), 0.0),
        **dict.fromkeys(("target_soc", "min_soc", "max_soc", "assumed_soc", "taper_soc"), 0.0),
    }


class WritableColumns(FleetColumns):
    """The arrays themselves. They never leave this package."""

    def __init__(self) -> None:
        super().__init__()
        self.layout = self.revision = 0
        self.may_wait = True


class ReadOnlyColumns(FleetColumns):
    """The same memory as everyone else sees it: NumPy refuses any write."""

    def __init__(self, clock: Clock) -> None:
        super().__init__()
        self.clock = clock
        self._columns = WritableColumns()

    @property
    def layout(self) -> int:
        """Rises whenever a connector is added, retired, configured anew, or takes another part of a site."""
        return self._columns.layout

    @property
    def revision(self) -> int:
        """Rises whenever a row's session, limits or needs change."""
        return self._columns.revision

    def grow(self, size: int) -> None:
        if size > self.size:
            self._columns.grow(size)
            self.size = size
            for name in self.blank:
                view = getattr(self._columns, name).view()
                view.flags.writeable = False
                setattr(self, name, view)
