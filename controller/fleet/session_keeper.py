"""The life of one connector's sessions: they begin, go out of sight, are confirmed or replaced, and end."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from controller.arrays import between
from controller.battery import to_battery, to_grid
from controller.clock import Clock
from controller.fleet.columns import MEASUREMENTS, WritableColumns
from controller.fleet.habits import Expectation, Forecaster
from controller.fleet.interfaces import ConnectorSpec, Vehicle
from controller.fleet.memory import Memory
from controller.fleet.merging import first_known
from controller.fleet.session import (
    NO_VEHICLE,
    NO_WISHES,
    Found,
    GivenSoc,
    Identity,
    Override,
    Session,
    Sighting,
    Wishes,
    arrival_of,
    as_past,
    departure_of,
    is_identified,
    same_vehicle,
)

# A charger that has just connected takes a moment to say whether it has a vehicle, and how full that is.
_REPORTS_WITHIN_S = 10.0
_SAVE_EVERY_S = 60.0


class SessionKeeper:
    """The inside of a `Connector`, and the only writer of its `Session`."""

    def __init__(
        self,
        columns: WritableColumns,
        row: int,
        spec: ConnectorSpec,
        clock: Clock,
        memory: Memory | None,
        habits: Forecaster | None,
        on_change: Callable[[], None],
    ) -> None:
        self.spec = spec
        self.session: Session | None = None
        self._columns, self._row, self._clock, self._memory = columns, row, clock, memory
        self._habits, self._on_change = habits if spec.vehicle.learns else None, on_change
        self._announced = NO_VEHICLE
        """What a car has reported before its session began."""
        self._identity: Identity | None = None
        self._last_id = 0
        self._seen_empty = self._from_last_run = False
        self._back_at_s = self._back_utc_s = 0.0
        self._report_when_lost = self._report_since_back = NO_VEHICLE
        if memory and (session := memory.load_session(spec)):
            self._restore(session)

    @property
    def vehicle(self) -> Vehicle:
        return self.session.reported if self.session else self._announced

    @property
    def unseen_h(self) -> float:
        """How long an unconfirmed session was out of sight."""
        if self.session is None or not self._unconfirmed:
            return 0.0
        return abs(self._back_utc_s - self.session.last_seen.utc_s) / 3600

    @property
    def _unconfirmed(self) -> bool:
        return bool(self._columns.unconfirmed[self._row])

    def set_plugged(self, plugged: bool, identity: Identity | None) -> None:
        if self.session is not None and (not plugged or is_identified(self.session, identity) is False):
            self._end(self.session)
        self._identity = identity
        if not plugged:
            self._seen_empty = True
        elif self.session is None:
            self._begin()
        elif identity not in (None, self.session.identity) and not self._unconfirmed:
            self.session.identity = identity
            self.save()

    def expect_new_name(self) -> None:
        self._identity = None
        if self.session is not None:
            self.session.identity = None
            self.save()

    def set_vehicle(self, vehicle: Vehicle) -> None:
        self._report_since_back = vehicle
        if vehicle == self.vehicle:
            return
        if (session := self.session) is None:
            self._announced = vehicle
        else:
            if vehicle.energy_request_kwh != session.reported.energy_request_kwh:
                session.request_from_kwh = float(self._columns.gained_kwh[self._row])
            session.reported = vehicle
        self._changed()

    def set_outside(self, vehicle: Vehicle, *, renew: bool) -> None:
        if (session := self.session) is not None and (renew or vehicle != session.outside):
            if renew or vehicle.energy_request_kwh != session.outside.energy_request_kwh:
                session.outside_from_kwh = float(self._columns.gained_kwh[self._row])
            session.outside = vehicle
            self._changed()

    def give_soc(self, soc: float | None) -> None:
        if self.session is not None:
            gained_kwh = float(self._columns.gained_kwh[self._row])
            self.session.given_soc = None if soc is None else GivenSoc(soc, gained_kwh)

    def assume_soc(self, arrival_soc: float | None) -> None:
        if self.session is not None:
            self.session.assumed_soc = arrival_soc
            self._changed()

    def set_driver(self, driver: str | None) -> None:
        if (session := self.session) is not None and driver != session.driver and not session.anonymous:
            session.driver, self._columns.renamed[self._row] = driver, True
            self._consult_habits(session)
            self._changed()

    def set_tokens(self, tokens: tuple[str, ...], tags: tuple[str, ...]) -> None:
        if (session := self.session) is not None and not session.anonymous:
            session.tags = tags
            if tokens != session.tokens:
                session.tokens, self._columns.renamed[self._row] = tokens, True
                self.save()

    def set_car(self, car: str | None) -> None:
        if (session := self.session) is not None and car != session.car and not session.anonymous:
            session.car, self._columns.renamed[self._row] = car, True
            self.save()

    def recognise(
        self, vehicle_id: str | None, wishes: Wishes, *, known_by: str | None, visitor: bool
    ) -> bool:
        session, found = self.session, (vehicle_id, wishes, known_by, visitor)
        if (
            session is None
            or session.anonymous
            or found == (session.vehicle_id, session.wishes, session.known_by, session.visitor)
        ):
            return False
        session.vehicle_id, session.wishes, session.known_by, session.visitor = found
        self._changed()
        return True

    def anonymise(self, stand_in: str) -> None:
        if (session := self.session) is not None:
            # Of the wishes, it keeps what its next departure needs.
            columns, row = self._columns, self._row
            departure = departure_of(session, self.spec.vehicle, self._clock.utc())
            trip = replace(
                session.wishes.trip,
                departure_utc_s=departure.utc_s if departure.utc_s > 0 else None,
                target_soc=departure.trip_soc,
            )
            session.wishes = replace(
                session.wishes, trip=trip, week=(), target_soc=float(columns.target_soc[row])
            )
            session.driver = session.car = session.known_by = None
            session.tokens = session.tags = ()
            session.vehicle_id = session.vehicle_id and stand_in
            session.anonymous = columns.renamed[row] = True
            self._changed()

    def forget_usual_energy(self) -> None:
        if self.session is not None and not self.session.unusual:
            self.session.unusual = True
            self.session.expected = self.session.expected._replace(energy_kwh=math.inf)
            self._changed()

    def note_finished(self) -> None:
        if self.session is not None:
            self.session.finished = True

    def set_override(self, override: Override) -> None:
        if self.session is not None and override != self.session.override:
            self.session.override = override
            self._changed()

    def see_phases(self, count: int) -> None:
        """The count only rises: cars start on one phase and wind down unevenly."""
        if self.session is not None and count > self.session.phases_seen:
            self.session.phases_seen = count
            self._changed()

    def lose_sight(self) -> None:
        self._seen_empty = False
        if self.session is None:
            return
        self.save()
        if not self._unconfirmed:
            self._columns.unconfirmed[self._row], self._report_when_lost = True, self.session.reported
        if not is_identified(self.session, self._identity):
            self._columns.soc_at_s[self._row] = -math.inf  # It may be another car's once the link is back.

    def regain_sight(self) -> None:
        self._back_at_s, self._back_utc_s = self._clock.monotonic(), self._clock.utc()
        self._report_since_back = NO_VEHICLE

    def confirm(self) -> None:
        """Settles an unconfirmed session, once the device is back and has had its say."""
        columns, row, spec, session = self._columns, self._row, self.spec, self.session
        assert session is not None
        soc = float(columns.soc[row]) if columns.soc_at_s[row] > -math.inf else math.nan
        rating_kw, capacity_kwh = max(spec.max_charge_kw, spec.max_discharge_kw), columns.capacity_kwh[row]
        found = Found(self._back_utc_s, self._identity, soc, self._report_since_back)
        same = same_vehicle(replace(session, reported=self._report_when_lost), found, rating_kw, capacity_kwh)
        if not same:
            self._replace(session, most_likely_the_same=same is None and not self._from_last_run)
            self._inherit(session, may_be_the_same=same is None)
            return
        soc_is_due = math.isnan(soc) and not math.isnan(session.last_seen.soc) and not session.given_soc
        has_reported = columns.power_at_s[row] >= self._back_at_s and not soc_is_due
        waited_s = self._clock.monotonic() - self._back_at_s
        if has_reported or waited_s >= _REPORTS_WITHIN_S + 2 * columns.sample_s[row]:
            self._add_unseen_energy(session, soc)
            if session.given_soc is not None:
                carried = session.given_soc.after(columns.gained_kwh[row], capacity_kwh)
                columns.soc[row], columns.soc_at_s[row] = between(carried, 0.0, 1.0), -math.inf
            session.identity = self._identity or session.identity
            columns.unconfirmed[row] = self._from_last_run = False
            self.save()

    def save(self) -> None:
        if (session := self.session) is None:
            return
        self._note_sighting(session)
        # Most of what identifies a car, its SOC above all, is heard in its first seconds.
        wait_s = min(max(self._clock.utc() - session.arrival_utc_s, 1.0), _SAVE_EVERY_S)
        self._columns.save_due_s[self._row] = self._clock.monotonic() + wait_s
        if self._memory is not None:
            self._memory.save_session(self.spec, session)

    def _changed(self) -> None:
        self._on_change()
        self.save()

    def _consult_habits(self, session: Session) -> None:
        """A car that was found plugged in may have been there for any time, so it does not wait."""
        if self._habits is not None:
            expected = self._habits.expect(arrival_of(self.spec, session))
            if session.unusual:
                expected = expected._replace(energy_kwh=math.inf)
            session.expected = expected if session.arrival_seen else Expectation(expected.kept_share)

    def _restore(self, session: Session) -> None:
        """A session from before a restart is one that has been out of sight since."""
        self._show(session, unconfirmed=True)
        self._from_last_run = True
        for name in ("register_kwh", "metered_kwh", "gained_kwh", "grid_kwh", "peak_kw"):
            getattr(self._columns, name)[self._row] = getattr(session.last_seen, name)

    def _begin(self) -> None:
        utc_s = self._clock.utc()
        # What a charger says as it comes back may have waited in its queue.
        queued = self._clock.monotonic() - self._back_at_s < _REPORTS_WITHIN_S
        session = Session(
            # Keeping up with the clock avoids a repeat after a restart.
            id=max(self._last_id + 1, int(utc_s)),
            arrival_utc_s=utc_s,
            arrival_seen=self._seen_empty and not queued,
            last_seen=Sighting(utc_s),
            identity=self._identity,
            reported=self._announced,
        )
        self._announced = NO_VEHICLE
        self._consult_habits(session)
        self._show(session, unconfirmed=not self._columns.online[self._row])
        self._changed()

    def _show(self, session: Session, *, unconfirmed: bool) -> None:
        columns, row = self._columns, self._row
        self.session, self._last_id, self._report_when_lost = session, session.id, session.reported
        columns.plugged[row], columns.session[row], columns.unconfirmed[row] = True, session.id, unconfirmed
        columns.renamed[row] = True

    def _end(self, session: Session) -> None:
        """Forgets all that was known of the vehicle."""
        columns, row, unseen = self._columns, self._row, self._unconfirmed
        self._note_sighting(session)
        if self._memory is not None:
            self._memory.end_session(self.spec, session, unseen=unseen)
        if self._habits is not None and session.arrival_seen and not unseen:
            self._habits.learn(as_past(self.spec, session))
        self.session, self._seen_empty, self._from_last_run = None, not unseen, False
        columns.plugged[row], columns.session[row], columns.unconfirmed[row] = False, 0, False
        columns.renamed[row] = True
        for name, blank in MEASUREMENTS.items():
            getattr(columns, name)[row] = blank
        self._on_change()

    def _replace(self, session: Session, *, most_likely_the_same: bool) -> None:
        """The vehicle that is there gets a session of its own, with what has been heard of it since."""
        columns, row = self._columns, self._row
        fresh = {
            name: getattr(columns, name)[row]
            for value, time in (("power_kw", "power_at_s"), ("soc", "soc_at_s"))
            for name in (value, time)
            if getattr(columns, time)[row] >= self._back_at_s
        }
        self._end(session)
        self._announced = self._report_since_back
        self._begin()
        for name, value in fresh.items():
            getattr(columns, name)[row] = value
        if most_likely_the_same:  # Only the link was lost, so its trip must not be forgotten.
            if self.vehicle == NO_VEHICLE:
                self.set_vehicle(Vehicle(**self._more_urgent(session.reported)))
            self.set_outside(Vehicle(**self._more_urgent(session.outside)), renew=False)
            self.set_override(
                Override(**self._more_urgent(session.override), charge_now=session.override.charge_now)
            )

    def _inherit(self, before: Session, *, may_be_the_same: bool) -> None:
        """A registered driver's opt-out and pressing needs, but no name: it may be somebody else's car."""
        session = self.session
        if session is None or before.wishes == NO_WISHES:
            return
        # It is a tick until the new session is recognised, so the opt-out holds that long in any case.
        session.wishes = Wishes(allows_discharge=before.wishes.allows_discharge)
        if may_be_the_same:
            departure = departure_of(before, self.spec.vehicle, self._clock.utc())
            needs = Override(
                departure_utc_s=departure.utc_s if departure.utc_s > 0 else None,
                target_soc=first_known(departure.trip_soc, departure.usual_soc),
            )
            trip = Override(**self._more_urgent(needs), charge_now=before.wishes.trip.charge_now)
            session.wishes = session.inherited = replace(session.wishes, trip=trip)
        self._changed()

    def _more_urgent(self, word: Vehicle | Override) -> dict[str, Any]:
        """What asks for more than the present session has, and so can strand no other driver."""
        columns, row, kept = self._columns, self._row, {}
        if word.departure_utc_s is not None and word.departure_utc_s < columns.departure_utc_s[row]:
            kept["departure_utc_s"] = word.departure_utc_s
        if word.target_soc is not None and word.target_soc > columns.target_soc[row]:
            kept["target_soc"] = word.target_soc
        return kept

    def _note_sighting(self, session: Session) -> None:
        if not self._unconfirmed:
            measured = (float(getattr(self._columns, name)[self._row]) for name in Sighting._fields[1:])
            session.last_seen = Sighting(self._clock.utc(), *measured)

    def _add_unseen_energy(self, session: Session, soc: float) -> None:
        """What has flowed meanwhile counts towards the energy request that the car had then."""
        columns, row, spec, before = self._columns, self._row, self.spec, session.last_seen
        grid_kwh = to_grid((soc - before.soc) * columns.capacity_kwh[row], spec.efficiency)
        # The register is finer than a SOC, but does not show a discharge.
        if not (math.isnan(before.register_kwh) or grid_kwh < 0):
            grid_kwh = columns.metered_kwh[row] - before.metered_kwh
        least_kwh, most_kwh = -spec.max_discharge_kw * self.unseen_h, spec.max_charge_kw * self.unseen_h
        grid_kwh = between(np.nan_to_num(grid_kwh), least_kwh, most_kwh)
        gained_kwh = float(to_battery(grid_kwh, spec.efficiency))
        columns.grid_kwh[row] += grid_kwh
        columns.gained_kwh[row] += gained_kwh
        if session.reported.energy_request_kwh != self._report_when_lost.energy_request_kwh:
            session.request_from_kwh += gained_kwh
            self._on_change()
