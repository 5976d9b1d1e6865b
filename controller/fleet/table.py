"""The fleet as NumPy columns, one row per connector, and the handle through which a driver fills a row."""

import math
from collections.abc import Iterable
from dataclasses import replace
from datetime import datetime, time, timedelta
from typing import Any, ClassVar

from controller.arrays import Bools, Floats, Ints
from controller.clock import Clock
from controller.fleet.columns import Columns
from controller.fleet.interfaces import Actuator, ConnectorSpec, Device, Vehicle

# The slowest figures measured on a bidirectional charger under remote control (docs/control.md).
DEFAULT_DELAY_S = 7.0
DEFAULT_RAMP_KW_PER_S = 3.0
DEFAULT_EFFICIENT_SHARE = 0.1
FINEST_STEP_KW = 0.001
# A car still there after its daily departure time is kept at its target this long: the driver may be late.
LATE_DRIVER_S = 2 * 3600
# Cars report nonsense such as 0 kWh; outside this range the configured capacity stands.
_PLAUSIBLE_KWH = (5.0, 2000.0)
_NO_VEHICLE = Vehicle()
FLOWING_A = 4.0
"""Above this a vehicle is really charging, as opposed to standing by."""


class Fleet(Columns):
    """Columns are replaced when the fleet grows, so look them up each time. Rows never move."""

    # What drivers report. Code that feeds many rows at once may write the measurements directly.
    online: Bools
    plugged: Bools
    faulted: Bools
    session: Ints
    """Counts plug-ins, so that a quick change of car is seen."""
    power_kw: Floats
    power_at_s: Floats
    soc: Floats
    soc_at_s: Floats
    metered_kwh: Floats
    """Rise of the import register during this session."""
    l1_a: Floats
    l2_a: Floats
    l3_a: Floats
    """Currents on the site's phases; NaN if not measured."""
    resend: Bools
    # What operators say.
    in_service: Bools
    charge_now: Bools
    retired: Bools
    # Spec, device and vehicle merged.
    max_charge_kw: Floats
    max_discharge_kw: Floats
    min_charge_kw: Floats
    min_discharge_kw: Floats
    step_kw: Floats
    efficient_kw: Floats
    efficiency: Floats
    fallback_kw: Floats
    min_interval_s: Floats
    sample_s: Floats
    delay_s: Floats
    ramp_kw_per_s: Floats
    watchdog_s: Floats
    hold_s: Floats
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
    """Minus infinity if unknown, which like any past time means "ready now"."""
    departure_lapses_utc_s: Floats
    goal_kwh: Floats
    """The value of `gained_kwh` at which the car's energy request is met; NaN without one."""
    gained_kwh: Floats
    """Energy into the battery during this session, integrated by the controller."""

    blank: ClassVar[dict[str, Any]] = {
        **dict.fromkeys(
            ("online", "plugged", "faulted", "resend", "charge_now", "retired", "local_droop"), False
        ),
        "in_service": True,
        "session": 0,
        "phase_share": 1.0,
        **dict.fromkeys(("power_kw", "soc", "l1_a", "l2_a", "l3_a", "goal_kwh"), math.nan),
        **dict.fromkeys(("power_at_s", "soc_at_s", "departure_utc_s"), -math.inf),
        **dict.fromkeys(("watchdog_s", "hold_s", "departure_lapses_utc_s"), math.inf),
        **dict.fromkeys(("max_charge_kw", "max_discharge_kw", "min_charge_kw", "min_discharge_kw"), 0.0),
        **dict.fromkeys(("step_kw", "efficient_kw", "efficiency", "fallback_kw", "min_interval_s"), 0.0),
        **dict.fromkeys(("sample_s", "delay_s", "ramp_kw_per_s", "metered_kwh", "gained_kwh"), 0.0),
        **dict.fromkeys(
            ("capacity_kwh", "target_soc", "min_soc", "max_soc", "assumed_soc", "taper_soc"), 0.0
        ),
    }

    def __init__(self, clock: Clock, specs: Iterable[ConnectorSpec] = ()) -> None:
        super().__init__()
        self.clock = clock
        self.connectors: list[Connector] = []
        self.layout = 0
        """Rises whenever a spec is added, changed or retired."""
        self.revision = 0
        """Rises whenever a row's vehicle, limits or needs change."""
        self._by_name: dict[tuple[str, int], Connector] = {}
        self.configure(specs)

    def configure(self, specs: Iterable[ConnectorSpec]) -> list["Connector"]:
        """Adds connectors, and gives those already here their new spec."""
        specs = list(specs)
        self.grow(self.size + len({(spec.id, spec.connector) for spec in specs} - self._by_name.keys()))
        for spec in specs:
            if (spec.id, spec.connector) not in self._by_name:
                self.connectors.append(Connector(self, len(self.connectors), spec))
                self._by_name[spec.id, spec.connector] = self.connectors[-1]
            connector = self._by_name[spec.id, spec.connector]
            connector.spec = spec
            self.retired[connector.row] = False
            connector.merge()
        self.layout += 1
        return [self._by_name[spec.id, spec.connector] for spec in specs]

    def find(self, charger_id: str, number: int = 1) -> "Connector | None":
        connector = self._by_name.get((charger_id, number))
        return None if connector is None or self.retired[connector.row] else connector

    def connector(self, charger_id: str, number: int = 1) -> "Connector":
        """A configured charger's connector. One that is new is set up like the charger's first."""
        found = self.find(charger_id, number)
        return found or self.configure([replace(self._by_name[charger_id, 1].spec, connector=number)])[0]

    def retire(self, connector: "Connector") -> None:
        """Takes a connector out of the configuration. Its row stays, unused, in case it returns."""
        connector.set_plugged(False)
        connector.set_online(False)
        connector.actuator = None
        self.retired[connector.row] = True
        self.layout += 1


def _first(*values: float | None) -> float:
    return next(value for value in values if value is not None)


def _share(value: float | None) -> float | None:
    return value if value is not None and 0 <= value <= 1 else None


def _positive(value: float | None) -> float | None:
    return value if value is not None and 0 < value < math.inf else None


class Connector:
    """One row of the fleet. Call its methods from the event loop's thread only."""

    def __init__(self, fleet: Fleet, row: int, spec: ConnectorSpec) -> None:
        self.fleet = fleet
        self.row = row
        self.spec = spec
        self.actuator: Actuator | None = None
        """Set by the driver."""
        self.device = Device()
        self.vehicle = _NO_VEHICLE
        self.override = _NO_VEHICLE
        self._daily_departure: tuple[object, float] | None = None
        self._register_kwh = math.nan
        self._phases_seen = 0

    @property
    def phase_share(self) -> float:
        """A driver that commands amps divides each setpoint by this."""
        return float(self.fleet.phase_share[self.row])

    def set_online(self, online: bool) -> None:
        """The link is up. Losing it does not end the session."""
        if online and not self.fleet.online[self.row]:
            self.resend()
        self.fleet.online[self.row] = online

    def set_plugged(self, plugged: bool) -> None:
        """A vehicle is there and may take power. Unplugging forgets all that was known of it."""
        fleet, row = self.fleet, self.row
        if plugged == fleet.plugged[row]:
            return
        fleet.plugged[row] = plugged
        self._daily_departure = None
        if plugged:
            fleet.session[row] += 1
        else:
            self.vehicle = self.override = _NO_VEHICLE
            self._register_kwh, self._phases_seen = math.nan, 0
            for name in ("soc", "soc_at_s", "power_kw", "power_at_s", "l1_a", "l2_a", "l3_a"):
                getattr(fleet, name)[row] = fleet.blank[name]
            fleet.metered_kwh[row] = fleet.gained_kwh[row] = 0.0
            fleet.goal_kwh[row], fleet.charge_now[row] = math.nan, False
        self.merge()

    def set_faulted(self, faulted: bool) -> None:
        self.fleet.faulted[self.row] = faulted

    def set_device(self, device: Device) -> None:
        if device != self.device:
            self.device = device
            self.merge()

    def set_vehicle(self, vehicle: Vehicle) -> None:
        """Replaces what the car has reported."""
        if vehicle != self.vehicle:
            fleet, row = self.fleet, self.row
            if vehicle.energy_request_kwh != self.vehicle.energy_request_kwh:
                fleet.goal_kwh[row] = fleet.gained_kwh[row] + _first(vehicle.energy_request_kwh, math.nan)
            self.vehicle = vehicle
            self.merge()

    def set_override(self, override: Vehicle) -> None:
        """An operator's target and departure for this session; they outrank the car's."""
        self.override = override
        self.merge()

    def resend(self) -> None:
        """The device has lost its setpoint: the next tick sends it again."""
        self.fleet.resend[self.row] = True

    def measure(
        self,
        power_kw: float | None = None,
        soc: float | None = None,
        energy_kwh: float | None = None,
        currents_a: tuple[float, float, float] | None = None,
    ) -> None:
        """Fresh measurements, stamped with their arrival. Impossible values are dropped.

        `energy_kwh` is the import register. `currents_a` are the device's own L1 to L3, as magnitudes.
        """
        fleet, row, spec = self.fleet, self.row, self.spec
        if power_kw is not None and abs(power_kw) <= 3 * max(spec.max_charge_kw, spec.max_discharge_kw) + 22:
            fleet.power_kw[row] = power_kw
            fleet.power_at_s[row] = fleet.clock.monotonic()
        if soc is not None and 0 <= soc <= 1:
            fleet.soc[row] = soc
            fleet.soc_at_s[row] = fleet.clock.monotonic()
        if energy_kwh is not None:
            rise = energy_kwh - self._register_kwh
            if 0 < rise < spec.max_charge_kw:  # More than an hour's worth is a changed unit or a glitch.
                fleet.metered_kwh[row] += rise
            self._register_kwh = energy_kwh
        if currents_a is not None and all(abs(current) < 2000 for current in currents_a):
            for phase, current in zip(spec.phases, currents_a, strict=False):
                (fleet.l1_a, fleet.l2_a, fleet.l3_a)[phase - 1][row] = abs(current)
            if self.device.by_current and self._phases_seen < len(spec.phases) and power_kw is not None:
                self._count_phases(power_kw, max(map(abs, currents_a)))

    def _count_phases(self, power_kw: float, current_a: float) -> None:
        """The count only rises: cars start on one phase and wind down unevenly."""
        if current_a > FLOWING_A and power_kw > 0 and self.fleet.plugged[self.row]:
            seen = round(min(1000 * power_kw / (current_a * self.spec.voltage_v), len(self.spec.phases)))
            if seen > self._phases_seen:
                self._phases_seen = seen
                self.merge()

    def merge(self) -> None:
        """Writes the row's limits and needs. Each limit is the tightest that anyone has stated."""
        fleet, row, spec, device = self.fleet, self.row, self.spec, self.device
        car, override, defaults = self.vehicle, self.override, self.spec.vehicle
        wired = len(spec.phases)
        share = min(car.phases or self._phases_seen or wired, wired) / wired if device.by_current else 1.0
        if share != fleet.phase_share[row]:
            fleet.phase_share[row] = share
            self.resend()
        # A car's 0 W charge limit is a known misreport, whereas a 0 W discharge limit means what it says.
        charge_kw = min(
            share * min(spec.max_charge_kw, device.max_charge_kw), _positive(car.max_charge_kw) or math.inf
        )
        discharge_kw = min(
            share * min(spec.max_discharge_kw, device.max_discharge_kw),
            _first(car.max_discharge_kw, math.inf),
        )
        watchdog_s = _first(device.watchdog_s, spec.watchdog_s)
        min_interval_s = _first(spec.min_interval_s, device.min_interval_s)
        unguarded = device.watchdog_s is None and not spec.discharge_without_watchdog
        # A discharge that cannot be renewed in time would lapse and restart for ever.
        if unguarded or min_interval_s > watchdog_s / 2:
            discharge_kw = 0.0
        fleet.max_charge_kw[row] = max(charge_kw, 0.0)
        fleet.max_discharge_kw[row] = max(discharge_kw, 0.0)
        fleet.step_kw[row] = step_kw = max(share * _first(spec.step_kw, device.step_kw), FINEST_STEP_KW)
        # A car whose least power is more than it can be given is still offered the most there is.
        top_kw = math.floor(charge_kw / step_kw + 1e-6) * step_kw
        fleet.min_charge_kw[row] = max(
            share * _first(spec.min_charge_kw, device.min_charge_kw),
            min(_positive(car.min_charge_kw) or 0.0, top_kw),
        )
        fleet.min_discharge_kw[row] = max(
            share * _first(spec.min_discharge_kw, device.min_discharge_kw),
            _positive(car.min_discharge_kw) or 0.0,
        )
        fleet.efficient_kw[row] = _first(spec.efficient_kw, DEFAULT_EFFICIENT_SHARE * spec.max_charge_kw)
        fleet.efficiency[row] = spec.efficiency
        fleet.fallback_kw[row] = share * spec.unattended_kw
        fleet.min_interval_s[row] = min_interval_s
        fleet.sample_s[row] = device.sample_s
        fleet.delay_s[row] = _first(spec.delay_s, device.delay_s, DEFAULT_DELAY_S)
        fleet.ramp_kw_per_s[row] = _first(spec.ramp_kw_per_s, device.ramp_kw_per_s, DEFAULT_RAMP_KW_PER_S)
        fleet.watchdog_s[row] = watchdog_s
        fleet.hold_s[row] = _first(device.hold_s, math.inf)
        fleet.local_droop[row] = device.local_droop

        believable = (
            car.capacity_kwh is not None and _PLAUSIBLE_KWH[0] <= car.capacity_kwh <= _PLAUSIBLE_KWH[1]
        )
        fleet.capacity_kwh[row] = _first(
            override.capacity_kwh, car.capacity_kwh if believable else None, defaults.capacity_kwh
        )
        min_soc = max(_first(override.min_soc, defaults.min_soc), _share(car.min_soc) or 0.0)
        max_soc = min(_first(override.max_soc, defaults.max_soc), _share(car.max_soc) or 1.0)
        target_soc = _first(override.target_soc, _share(car.target_soc), defaults.target_soc)
        fleet.min_soc[row] = min_soc
        fleet.target_soc[row] = target_soc
        fleet.max_soc[row] = max(max_soc, target_soc, min_soc)
        if override.target_soc is not None or _share(car.target_soc) is not None:
            fleet.goal_kwh[row] = math.nan
        fleet.assumed_soc[row] = defaults.assumed_soc
        fleet.taper_soc[row] = defaults.taper_soc
        self._merge_departure()
        fleet.revision += 1

    def _merge_departure(self) -> None:
        fleet, row, defaults = self.fleet, self.row, self.spec.vehicle
        fleet.departure_lapses_utc_s[row] = math.inf
        stated = self.override.departure_utc_s or self.vehicle.departure_utc_s
        if stated is not None or not isinstance(defaults.departure, time):
            fixed = None if isinstance(defaults.departure, time) else defaults.departure
            fleet.departure_utc_s[row] = _first(stated, fixed, -math.inf)
            return
        now_s, rule = fleet.clock.utc(), (defaults.departure, defaults.timezone)
        known = self._daily_departure
        # The upper bound catches a wall clock that has jumped back.
        if known is None or known[0] != rule or not -LATE_DRIVER_S < known[1] - now_s <= 25 * 3600:
            today = datetime.fromtimestamp(now_s, defaults.timezone).date()
            days = (
                datetime.combine(today + timedelta(n), defaults.departure, defaults.timezone)
                for n in range(3)
            )
            known = self._daily_departure = (
                rule,
                next(day.timestamp() for day in days if day.timestamp() > now_s),
            )
        fleet.departure_utc_s[row] = known[1]
        fleet.departure_lapses_utc_s[row] = known[1] + LATE_DRIVER_S
