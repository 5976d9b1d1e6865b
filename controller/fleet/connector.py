"""The handle through which drivers and operators change one row of the fleet."""

import math

import numpy as np

from controller.arrays import between
from controller.battery import to_battery, to_grid
from controller.fleet.columns import MEASUREMENTS, ReadOnlyColumns, WritableColumns
from controller.fleet.interfaces import FLOWING_A, Actuator, ConnectorSpec, Device, Vehicle
from controller.fleet.memory import Failsafe, Memory
from controller.fleet.merging import merge_needs, merge_power, merge_timing
from controller.fleet.session import (
    NO_OVERRIDE,
    NO_VEHICLE,
    Identity,
    Override,
    Session,
    Sighting,
    is_identified,
    same_vehicle,
)

# A charger that has just connected takes a moment to say whether it has a vehicle, and how full that is.
_REPORTS_WITHIN_S = 10.0


class Connector:
    """It owns its session. Others read its attributes and call its methods, on the event loop's thread."""

    def __init__(
        self,
        fleet: ReadOnlyColumns,
        columns: WritableColumns,
        row: int,
        spec: ConnectorSpec,
        memory: Memory | None,
    ) -> None:
        self.fleet = fleet
        self.row = row
        self.spec = spec
        self.actuator: Actuator | None = None
        """Set by the driver."""
        self.device = Device()
        self.session: Session | None = None
        self.site_share = 1.0
        """The part of its configured fallback power that its site has room for."""
        self._columns, self._memory = columns, memory
        self._failsafe = memory.load_failsafe(spec) if memory else Failsafe()
        self._announced = NO_VEHICLE
        """What a car has reported before its session began."""
        self._identity: Identity | None = None
        self._last_session_id = 0
        self._seen_empty = self._restored = False
        self._back_at_s = self._back_utc_s = 0.0
        self._reported_at_s = -math.inf
        self._phases_seen = 0
        if memory and (session := memory.load_session(spec)):
            self._restore(session)
        self.merge()

    @property
    def vehicle(self) -> Vehicle:
        return self.session.reported if self.session else self._announced

    @property
    def override(self) -> Override:
        return self.session.override if self.session else NO_OVERRIDE

    @property
    def phase_share(self) -> float:
        """A driver that commands amps divides each setpoint by this."""
        return float(self._columns.phase_share[self.row])

    @property
    def share_kw(self) -> float:
        """The fallback power that the driver is to give the device, on all its phases."""
        return self.site_share * self.spec.unattended_kw

    def set_spec(self, spec: ConnectorSpec, device: Device | None = None) -> None:
        old, self.spec = self.spec, spec
        if (spec.site, spec.phases, spec.voltage_v) != (old.site, old.phases, old.voltage_v):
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
        self._reported_at_s = self.fleet.clock.monotonic()
        if vehicle == self.vehicle:
            return
        if (session := self.session) is None:
            self._announced = vehicle
        else:
            if vehicle.energy_request_kwh != session.reported.energy_request_kwh:
                session.request_from_kwh = float(self._columns.gained_kwh[self.row])
            session.reported = vehicle
        self.merge()
        self.save()

    def set_override(self, override: Override) -> None:
        """For the present session, if there is one."""
        if self.session is not None and override != self.session.override:
            self.session.override = override
            self.merge()
            self.save()

    def set_online(self, online: bool) -> None:
        """The link is up. Losing it does not end the session, but puts it in doubt."""
        columns, row = self._columns, self.row
        if online == columns.online[row]:
            return
        columns.online[row] = online
        if online:
            self.resend()
            self._back_at_s, self._back_utc_s = self.fleet.clock.monotonic(), self.fleet.clock.utc()
            return
        self._seen_empty = False
        if self.session is not None:
            self.save()
            columns.unconfirmed[row] = True
            if not is_identified(self.session, self._identity):
                columns.soc_at_s[row] = -math.inf  # It may be another car's by the time the link is back.

    def set_plugged(self, plugged: bool, identity: Identity | None = None) -> None:
        """A vehicle is there and may take power, or there is known to be none."""
        if self.session is not None and (not plugged or is_identified(self.session, identity) is False):
            self._end()
        self._identity = identity
        if not plugged:
            self._seen_empty = True
        elif self.session is None:
            self._begin()
        elif identity not in (None, self.session.identity) and not self._columns.unconfirmed[self.row]:
            self.session.identity = identity
            self.save()

    def set_faulted(self, faulted: bool) -> None:
        self._columns.faulted[self.row] = faulted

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
    ) -> None:
        """Measurements taken at `at_s` on the monotonic clock, by default now. Impossible ones are dropped.

        `energy_kwh` is the import register. `currents_a` are the device's own L1 to L3, as magnitudes.
        """
        columns, row, spec = self._columns, self.row, self.spec
        at_s = self.fleet.clock.monotonic() if at_s is None else at_s
        if power_kw is not None and abs(power_kw) <= 3 * max(spec.max_charge_kw, spec.max_discharge_kw) + 22:
            columns.power_kw[row], columns.power_at_s[row] = power_kw, at_s
        if soc is not None and 0 <= soc <= 1:
            columns.soc[row], columns.soc_at_s[row] = soc, at_s
        if energy_kwh is not None:
            rise_kwh = energy_kwh - columns.register_kwh[row]
            # More than an hour's worth, beyond any time unseen, is a changed unit or a glitch.
            if rise_kwh > 0 and rise_kwh < spec.max_charge_kw * (1 + self._unseen_h()):
                columns.metered_kwh[row] += rise_kwh
            columns.register_kwh[row] = energy_kwh
        if currents_a is not None and all(abs(current) < 2000 for current in currents_a):
            for phase, current in zip(spec.phases, currents_a, strict=False):
                (columns.l1_a, columns.l2_a, columns.l3_a)[phase - 1][row] = abs(current)
            if self.device.by_current and self._phases_seen < len(spec.phases) and power_kw is not None:
                self._count_phases(power_kw, max(map(abs, currents_a)))

    def confirm(self) -> None:
        """Settles an unconfirmed session, once the device is back and has had its say."""
        columns, row, spec, session = self._columns, self.row, self.spec, self.session
        assert session is not None
        soc = float(columns.soc[row]) if columns.soc_at_s[row] > -math.inf else math.nan
        soc_per_s = max(spec.max_charge_kw, spec.max_discharge_kw) / (3600 * columns.capacity_kwh[row])
        same = same_vehicle(session, self._identity, self._back_utc_s, soc, soc_per_s)
        if not same:
            self._replace_session(disproved=same is False)
            return
        soc_is_due = math.isnan(soc) and not math.isnan(session.last_seen.soc)
        reported = columns.power_at_s[row] >= self._back_at_s and not soc_is_due
        waited_s = self.fleet.clock.monotonic() - self._back_at_s
        if reported or waited_s >= _REPORTS_WITHIN_S + 2 * columns.sample_s[row]:
            self._add_unseen_energy(session.last_seen, soc)
            session.identity = self._identity or session.identity
            columns.unconfirmed[row] = self._restored = False
            self.save()

    def save(self) -> None:
        if self.session is not None:
            self._note_sighting(self.session)
            self._columns.saved_at_s[self.row] = self.fleet.clock.monotonic()
            if self._memory is not None:
                self._memory.save_session(self.spec, self.session)

    def merge(self) -> None:
        """Writes the row's limits and needs."""
        columns, row, spec, device, car = self._columns, self.row, self.spec, self.device, self.vehicle
        wired = len(spec.phases)
        phase_share = (
            min(car.phases or self._phases_seen or wired, wired) / wired if device.by_current else 1.0
        )
        if phase_share != columns.phase_share[row]:
            columns.phase_share[row] = phase_share
            self.resend()
        merge_timing(columns, row, spec, device, self._failsafe)
        merge_power(columns, row, spec, device, car)
        merge_needs(columns, row, spec.vehicle, car, self.session, self.fleet.clock.utc())
        columns.share_kw[row] = phase_share * self.share_kw
        columns.fallback_kw[row] = phase_share * min(self._failsafe.fallback_kw, spec.max_charge_kw)
        columns.revision += 1

    def _take_device(self, device: Device) -> None:
        self.device = device
        if device.fallback_kw is not None:
            failsafe = Failsafe(device.fallback_kw, math.inf if device.loan_s is None else device.loan_s)
            if failsafe != self._failsafe and self._memory is not None:
                self._memory.save_failsafe(self.spec, failsafe)
            self._failsafe = failsafe
        self.merge()

    def _count_phases(self, power_kw: float, current_a: float) -> None:
        """The count only rises: cars start on one phase and wind down unevenly."""
        if current_a > FLOWING_A and power_kw > 0 and self.session is not None:
            seen = round(min(1000 * power_kw / (current_a * self.spec.voltage_v), len(self.spec.phases)))
            if seen > self._phases_seen:
                self._phases_seen = seen
                self.merge()

    def _restore(self, session: Session) -> None:
        """A session from before a restart is one that has been out of sight since."""
        self._show(session, unconfirmed=True)
        self._restored = True
        for name in ("register_kwh", "metered_kwh", "gained_kwh", "grid_kwh"):
            getattr(self._columns, name)[self.row] = getattr(session.last_seen, name)

    def _begin(self) -> None:
        utc_s = self.fleet.clock.utc()
        session = Session(
            # Keeping up with the clock avoids a repeat after a restart.
            id=max(self._last_session_id + 1, int(utc_s)),
            arrival_utc_s=utc_s,
            arrival_seen=self._seen_empty,
            last_seen=Sighting(utc_s),
            identity=self._identity,
            reported=self._announced,
        )
        self._announced = NO_VEHICLE
        self._show(session, unconfirmed=not self._columns.online[self.row])
        self.merge()
        self.save()

    def _end(self) -> None:
        """Forgets all that was known of the vehicle."""
        columns, row, session = self._columns, self.row, self.session
        assert session is not None
        self._note_sighting(session)
        unseen = bool(columns.unconfirmed[row])
        if self._memory is not None:
            self._memory.end_session(self.spec, session, unseen=unseen)
        self._show(None, unconfirmed=False)
        self._seen_empty, self._restored, self._phases_seen = not unseen, False, 0
        for name, blank in MEASUREMENTS.items():
            getattr(columns, name)[row] = blank
        self.merge()

    def _show(self, session: Session | None, *, unconfirmed: bool) -> None:
        columns, row = self._columns, self.row
        self.session, columns.plugged[row], columns.unconfirmed[row] = (
            session,
            session is not None,
            unconfirmed,
        )
        columns.session[row] = session.id if session else 0
        self._last_session_id = session.id if session else self._last_session_id

    def _replace_session(self, *, disproved: bool) -> None:
        """The vehicle that is there gets a session of its own, with what has been heard of it since."""
        columns, row = self._columns, self.row
        fresh = {
            name: getattr(columns, name)[row]
            for value, time in (("power_kw", "power_at_s"), ("soc", "soc_at_s"))
            for name in (value, time)
            if getattr(columns, time)[row] >= self._back_at_s
        }
        # After a mere loss of the link it is most likely the same car, whose trip must not be forgotten.
        doubted = NO_OVERRIDE if disproved or self._restored else self.override
        reported = self.vehicle if self._reported_at_s >= self._back_at_s else NO_VEHICLE
        self._end()
        self._announced = reported
        self._begin()
        for name, value in fresh.items():
            getattr(columns, name)[row] = value
        self.set_override(self._urgent_part(doubted))

    def _urgent_part(self, override: Override) -> Override:
        """What asks for more than the present session has, and so can strand no other driver."""
        departure_s, target_soc = override.departure_utc_s, override.target_soc
        sooner = departure_s is not None and departure_s < self._columns.departure_utc_s[self.row]
        fuller = target_soc is not None and target_soc > self._columns.target_soc[self.row]
        return Override(
            departure_utc_s=departure_s if sooner else None,
            target_soc=target_soc if fuller else None,
            charge_now=override.charge_now,
        )

    def _note_sighting(self, session: Session) -> None:
        columns, row = self._columns, self.row
        if not columns.unconfirmed[row]:
            measured = (float(getattr(columns, name)[row]) for name in Sighting._fields[1:])
            session.last_seen = Sighting(self.fleet.clock.utc(), *measured)

    def _unseen_h(self) -> float:
        if self.session is None or not self._columns.unconfirmed[self.row]:
            return 0.0
        return abs(self._back_utc_s - self.session.last_seen.utc_s) / 3600

    def _add_unseen_energy(self, before: Sighting, soc: float) -> None:
        """What has flowed meanwhile counts towards the car's energy request."""
        columns, row, spec = self._columns, self.row, self.spec
        grid_kwh = to_grid((soc - before.soc) * columns.capacity_kwh[row], spec.efficiency)
        # The register is finer than a SOC, but does not show a discharge.
        if not (math.isnan(before.register_kwh) or grid_kwh < 0):
            grid_kwh = columns.metered_kwh[row] - before.metered_kwh
        hours = self._unseen_h()
        grid_kwh = between(
            np.nan_to_num(grid_kwh), -spec.max_discharge_kw * hours, spec.max_charge_kw * hours
        )
        columns.grid_kwh[row] += grid_kwh
        columns.gained_kwh[row] += to_battery(grid_kwh, spec.efficiency)
