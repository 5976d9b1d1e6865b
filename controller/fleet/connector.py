"""The handle through which drivers and operators change one row of the fleet."""

import math
from dataclasses import replace
from typing import Literal, TypeAlias

from controller.fleet.causes import Cause, Finding, gravest
from controller.fleet.columns import ReadOnlyColumns, WritableColumns
from controller.fleet.habits import Forecaster
from controller.fleet.interfaces import FLOWING_A, Actuator, ConnectorSpec, Device, RemoteControl, Vehicle
from controller.fleet.memory import Failsafe, Memory
from controller.fleet.merging import merge_pace, merge_power, merge_timing, supplied_share
from controller.fleet.meter_check import NO_CURRENTS, Currents, MeterCheck
from controller.fleet.needs import allow_for, merge_needs
from controller.fleet.session import (
    NO_OVERRIDE,
    Identity,
    Override,
    Session,
    Wishes,
)
from controller.fleet.session_keeper import SessionKeeper
from controller.fleet.traits import TraitKeeper, Traits

SocSource: TypeAlias = Literal["charger", "outside", "assumed"]


class Connector:
    """Others read its attributes and call its methods, on the event loop's thread only."""

    def __init__(
        self,
        fleet: ReadOnlyColumns,
        columns: WritableColumns,
        row: int,
        spec: ConnectorSpec,
        memory: Memory | None,
        habits: Forecaster | None,
    ) -> None:
        self.fleet = fleet
        self.row = row
        self.actuator: Actuator | None = None
        self.remote: RemoteControl | None = None
        """Both are set by the driver."""
        self.fault = ""
        self.finding: Finding | None = None
        """The graver of what the driver and the check of its readings have found."""
        self.device = Device()
        self.site_share = 1.0
        """The part of its configured fallback power that its site has room for."""
        self._columns, self._memory = columns, memory
        self._failsafe = memory.load_failsafe(spec) if memory else Failsafe()
        self._traits = TraitKeeper(memory.load_traits(spec) if memory else None)
        self._meter, self._metered_session = MeterCheck(self.learn), 0
        self._driver_finding: Finding | None = None
        self._keeper = SessionKeeper(columns, row, spec, fleet.clock, memory, habits, self.merge)
        self._soc_from_device = False
        self.merge()

    @property
    def spec(self) -> ConnectorSpec:
        return self._keeper.spec

    @property
    def session(self) -> Session | None:
        return self._keeper.session

    @property
    def vehicle(self) -> Vehicle:
        return self._keeper.vehicle

    @property
    def override(self) -> Override:
        return self.session.override if self.session else NO_OVERRIDE

    @property
    def opted_out(self) -> bool:
        """The driver allows no discharge."""
        return self.session is not None and not self.session.wishes.allows_discharge

    @property
    def soc_source(self) -> SocSource:
        if self.session is not None and self.session.given_soc is not None:
            return "outside"
        return "assumed" if math.isnan(self._columns.soc[self.row]) else "charger"

    @property
    def likely_soc(self) -> float:
        """As reported by the charger, or else carried forward by the session's energy."""
        columns, row = self._columns, self.row
        gained_kwh, capacity_kwh = float(columns.gained_kwh[row]), float(columns.capacity_kwh[row])
        if self.session is not None and self.session.given_soc is not None:
            return self.session.given_soc.after(gained_kwh, capacity_kwh)
        soc = float(columns.soc[row])
        return float(columns.assumed_soc[row]) + gained_kwh / capacity_kwh if math.isnan(soc) else soc

    @property
    def traits(self) -> Traits:
        return self._traits.known

    @property
    def top_command_kw(self) -> float:
        """Its rating, as a command on all the phases that it is wired to."""
        return self.spec.max_charge_kw / supplied_share(self.spec, self.device)

    @property
    def phase_share(self) -> float:
        """A driver that commands amps divides each setpoint by this."""
        return float(self._columns.phase_share[self.row])

    @property
    def share_kw(self) -> float:
        """The fallback power that the driver is to give the device, on all its phases."""
        spec = self.spec
        # A site has shared out its amps by the configured phases.
        return (
            self.site_share * spec.unattended_kw / (1.0 if spec.site else supplied_share(spec, self.device))
        )

    @property
    def vehicle_share_kw(self) -> float:
        """The part of `share_kw` that falls on the phases which the vehicle uses."""
        return self.share_kw * self.phase_share

    def set_spec(self, spec: ConnectorSpec, device: Device | None = None) -> None:
        old, self._keeper.spec = self.spec, spec
        rewired = (spec.site, spec.phases, spec.voltage_v) != (old.site, old.phases, old.voltage_v)
        rerated = (spec.max_charge_kw, spec.unattended_kw) != (old.max_charge_kw, old.unattended_kw)
        if rewired or (spec.site is not None and rerated):
            self._columns.layout += 1
        self._take_device(device or self.device)

    def set_device(self, device: Device) -> None:
        if device != self.device:
            self._take_device(device)

    def set_share(self, site_share: float) -> None:
        if site_share != self.site_share:
            self.site_share = site_share
            self.merge()
            if self.actuator is not None:
                self.actuator.share_changed()

    def set_vehicle(self, vehicle: Vehicle) -> None:
        """Replaces what the car has reported. Repeating an energy request does not renew it."""
        self._keeper.set_vehicle(vehicle)

    def set_outside(self, vehicle: Vehicle, *, renew: bool = False) -> None:
        """Replaces what an app or a home system has said of the present session, if there is one.

        Its energy request counts from now if it has changed, or with `renew`.
        """
        self._keeper.set_outside(vehicle, renew=renew)

    def report_soc(self, soc: float, *, fresh: bool) -> bool:
        """A SOC from outside. Returns False if there is no session, or its charger reports one itself.

        Metered energy carries it forward. Unless it is `fresh` it is planned with, but allows no discharge.
        """
        if self.session is None or self._soc_from_device or not 0 <= soc <= 1:
            return False
        # A repeated value may be an old one, so it does not undo the energy counted since.
        if (before := self.session.given_soc) is None or soc != before.soc:
            self._keeper.give_soc(soc)
            self._columns.soc[self.row] = soc
        if before is None:
            self.merge()
        self._columns.soc_at_s[self.row] = self.fleet.clock.monotonic() if fresh else -math.inf
        return True

    def assume_soc(self, soc: float) -> None:
        """Stands in for the configured `assumed_soc`, as of now. The car still counts as having no SOC."""
        gained_soc = self._columns.gained_kwh[self.row] / self._columns.capacity_kwh[self.row]
        self._keeper.assume_soc(max(float(soc - gained_soc), 0.0))

    def withdraw_soc(self) -> None:
        """Undoes `report_soc` and `assume_soc`."""
        if self.soc_source == "outside":
            self._columns.soc[self.row], self._columns.soc_at_s[self.row] = math.nan, -math.inf
            self._keeper.give_soc(None)
        self._keeper.assume_soc(None)

    def set_driver(self, driver: str | None) -> None:
        """The name under which the present session's habits are learnt."""
        self._keeper.set_driver(driver)

    def set_tokens(self, tokens: tuple[str, ...], tags: tuple[str, ...] = ()) -> None:
        """The names of all that have authorised the present session. They are stored; `tags` are not."""
        self._keeper.set_tokens(tokens, tags)

    def set_car(self, car: str | None) -> None:
        """The name under which a source of vehicle data knows the car."""
        self._keeper.set_car(car)

    def recognise(
        self, vehicle_id: str | None, wishes: Wishes, *, known_by: str | None = None, visitor: bool = False
    ) -> bool:
        """Which registered vehicle this is, and what its driver wants. Returns whether that is news."""
        return self._keeper.recognise(vehicle_id, wishes, known_by=known_by, visitor=visitor)

    def anonymise(self, stand_in: str) -> None:
        """The present session loses its names for good. It keeps its departure, target and opt-out.

        If it has been recognised, it earns for `stand_in` from now on.
        """
        self._keeper.anonymise(stand_in)

    def forget_usual_energy(self) -> None:
        """There is reason to think that the car wants more than its driver usually takes."""
        self._keeper.forget_usual_energy()

    def note_finished(self) -> None:
        """The car is full or at its target, so the session's energy is all that it wanted."""
        self._keeper.note_finished()

    def set_override(self, override: Override) -> None:
        """For the present session, if there is one."""
        self._keeper.set_override(override)

    def set_online(self, online: bool) -> None:
        """The link is up. Losing it does not end the session, but puts it in doubt."""
        if online != self._columns.online[self.row]:
            self._columns.online[self.row] = online
            if online:
                self.resend()
                self._keeper.regain_sight()
            else:
                self._keeper.lose_sight()

    def set_plugged(self, plugged: bool, identity: Identity | None = None) -> None:
        """A vehicle is there and may take power, or there is known to be none."""
        self._keeper.set_plugged(plugged, identity)

    def expect_new_name(self) -> None:
        """The vehicle stays, though the device has ended the transaction that its session is named after."""
        self._keeper.expect_new_name()

    def set_faulted(self, faulted: bool, text: str = "") -> None:
        """`text` is the device's own code and words. Without a fault, it is a warning."""
        self._columns.faulted[self.row], self.fault = faulted, text

    def set_finding(self, finding: Finding | None) -> None:
        self._driver_finding = finding
        self._show_finding()

    def learn(self, traits: Traits, forget: tuple[str, ...] = ()) -> None:
        if self._traits.learn(traits, forget):
            self._save_traits()
            self.merge()

    def forget(self) -> None:
        """Drops all that has been learnt of the charger and its car."""
        self._traits.forget_all()
        self._meter.forget_car()
        self._save_traits()
        self.merge()
        if self.remote is not None:
            self.remote.forget()

    def set_power(self, power_kw: float) -> None:
        if self.actuator is not None:
            self._meter.note_setpoint(power_kw, self.fleet.clock.monotonic())
            self.actuator.set_power(power_kw)

    def set_withholding(self, withholding: bool) -> None:
        """The charger says that it is the one holding power back, not the car."""
        self._columns.withholding[self.row] = withholding

    def resend(self) -> None:
        """The device has lost its setpoint: the next tick sends it again."""
        self._columns.resend[self.row] = True

    def measure(
        self,
        power_kw: float | None = None,
        soc: float | None = None,
        energy_kwh: float | None = None,
        currents_a: tuple[float, float, float] | None = None,
        *,
        at_s: float | None = None,
        by_phase: bool = True,
    ) -> None:
        """Measurements taken at `at_s` on the monotonic clock, by default now. Impossible ones are dropped.

        `energy_kwh` is the import register. `currents_a` are the device's own L1 to L3, as magnitudes.
        Unless they are measured `by_phase`, they are one current that may flow on any number of them.
        """
        columns, row, spec = self._columns, self.row, self.spec
        at_s = self.fleet.clock.monotonic() if at_s is None else at_s
        currents = Currents.of(currents_a, by_phase=by_phase) if currents_a else NO_CURRENTS
        power_kw = self._checked_kw(power_kw, soc, energy_kwh, currents, at_s)
        if power_kw is not None and abs(power_kw) <= 3 * max(spec.max_charge_kw, spec.max_discharge_kw) + 22:
            columns.power_kw[row], columns.power_at_s[row] = power_kw, at_s
        if soc is not None and 0 <= soc <= 1:
            replaces_one_from_outside = not self._soc_from_device and self.soc_source == "outside"
            columns.soc[row], columns.soc_at_s[row], self._soc_from_device = soc, at_s, True
            if replaces_one_from_outside:
                self._keeper.give_soc(None)
                self.merge()
        if energy_kwh is not None:
            rise_kwh = energy_kwh - columns.register_kwh[row]
            # More than an hour's worth, beyond any time unseen, is a changed unit or a glitch.
            if rise_kwh > 0 and rise_kwh < spec.max_charge_kw * (1 + self._keeper.unseen_h):
                columns.metered_kwh[row] += rise_kwh
                # With no power to add up, the register is the only account of the session's energy.
                if math.isnan(columns.power_kw[row]) and not columns.unconfirmed[row]:
                    columns.grid_kwh[row] += rise_kwh
                    columns.gained_kwh[row] += rise_kwh * spec.efficiency
            columns.register_kwh[row] = energy_kwh
        if currents_a is not None and all(abs(current) < 2000 for current in currents_a):
            for phase, current in zip(spec.phases, currents_a, strict=False):
                (columns.l1_a, columns.l2_a, columns.l3_a)[phase - 1][row] = abs(current)
            current_a = max(map(abs, currents_a))
            if self.device.by_current and power_kw is not None and power_kw > 0 and current_a > FLOWING_A:
                by_power = round(1000 * power_kw / (current_a * spec.voltage_v))
                self._keeper.see_phases(min(max(by_power, currents.flowing), len(spec.phases)))

    def confirm_session(self) -> None:
        self._keeper.confirm()

    def save_session(self) -> None:
        self._keeper.save()

    def merge(self) -> None:
        """Writes the row's limits and needs."""
        columns, row, spec, device, car = self._columns, self.row, self.spec, self.device, self.vehicle
        if self.opted_out:
            car = replace(car, max_discharge_kw=0.0)
        session_id = self.session.id if self.session else 0
        if self._traits.follow(device, session_id):
            self._save_traits()
        if session_id != self._metered_session:
            self._metered_session = session_id
            self._meter.forget_car()
            self._soc_from_device = False
        self._show_finding()
        wired, seen = len(spec.phases), self.session.phases_seen if self.session else 0
        car_share = (car.phases or seen or wired) / wired if device.by_current else 1.0
        phase_share = min(car_share, supplied_share(spec, device))
        if phase_share != columns.phase_share[row]:
            columns.phase_share[row] = phase_share
            self.resend()
        merge_timing(columns, row, spec, device, self._failsafe)
        merge_pace(columns, row, spec, device, self.traits)
        merge_power(columns, row, spec, device, car, self.traits)
        utc_s = self.fleet.clock.utc()
        may_wait = columns.may_wait and not device.curtailments
        merge_needs(columns, row, spec.vehicle, car, self.session, utc_s, may_wait=may_wait)
        allow_for(device.curtailments, columns, row, utc_s)
        columns.share_kw[row] = share_kw = phase_share * self.share_kw
        self._meter.fallback_kw = share_kw
        columns.fallback_kw[row] = phase_share * min(self._failsafe.fallback_kw, self.top_command_kw)
        columns.revision += 1

    def _checked_kw(
        self,
        power_kw: float | None,
        soc: float | None,
        energy_kwh: float | None,
        currents: Currents,
        at_s: float,
    ) -> float | None:
        meter, spec, traits = self._meter, self._keeper.spec, self._traits.known
        if power_kw is not None and math.isfinite(power_kw):
            power_kw = meter.power_kw(spec, traits, power_kw, currents, at_s)
        if energy_kwh is not None:
            meter.note_register(spec, traits, energy_kwh)
        if soc is not None:
            meter.note_soc(spec, traits, soc)
        if meter.suspicious or self.finding:
            self._show_finding()
        return power_kw

    def _show_finding(self) -> None:
        finding = gravest(self._driver_finding, self._meter.finding(self.traits))
        if finding != self.finding:
            self.finding = finding
            self._columns.cause[self.row] = finding.cause if finding else Cause.NONE

    def _save_traits(self) -> None:
        if self._memory is not None:
            self._memory.save_traits(self.spec, self._traits.as_json())

    def _take_device(self, device: Device) -> None:
        self.device = device
        if device.fallback_kw is not None:
            failsafe = Failsafe(device.fallback_kw, math.inf if device.loan_s is None else device.loan_s)
            if failsafe != self._failsafe and self._memory is not None:
                self._memory.save_failsafe(self.spec, failsafe)
            self._failsafe = failsafe
        self.merge()
