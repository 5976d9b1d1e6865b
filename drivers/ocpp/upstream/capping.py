"""Owns the backend's profiles for one station, and hands each EVSE its caps of the coming day."""

import math
from dataclasses import replace

import numpy as np

from controller.arrays import Floats
from controller.clock import DAY_S
from controller.fleet.interfaces import LEAST_PILOT_A
from drivers.ocpp import backend_caps
from drivers.ocpp.backend_caps import MAX_PERIODS, Profile, Steps, Transaction, UnattendedCaps, as_steps
from drivers.ocpp.evse import Evse
from drivers.ocpp.station import Station
from drivers.ocpp.upstream.store import Done, Notes

MAX_PROFILES = 64
_TOPIC = "profiles"
# A profile that comes with a remote start waits this long for its transaction.
_STARTS_WITHIN_S = 600.0
_REVIEW_S = 3600.0
_CLOCK_ERROR_S = 10.0
_AMPS, _WATTS, _DISCHARGE, _LIMITS = 0, 1, slice(2, 4), slice(4)


def transaction_of(evse: Evse) -> Transaction | None:
    """On 1.6 one may be known to run before its id is."""
    if evse.transaction_id is None and not evse.active:
        return None
    return Transaction("" if evse.transaction_id is None else str(evse.transaction_id), evse.began_utc_s)


def _tied_to(transaction_id: str, profile: Profile) -> Profile:
    """The same object if nothing changes, since a new one is saved."""
    return profile if profile.transaction == transaction_id else replace(profile, transaction=transaction_id)


def _shared(maximum: Floats, cars: Floats) -> Floats:
    share = maximum.copy()
    share[:, _LIMITS] /= np.maximum(cars, 1)[:, None]
    return share


class Capping:
    def __init__(self, station: Station, notes: Notes) -> None:
        self._station, self._notes = station, notes
        self.profiles = [Profile.read(*saved) for saved in notes.get(_TOPIC) or ()]
        self.due_utc_s = -math.inf if self.profiles else math.inf
        """When the caps have to be worked out again."""

    def add(self, profile: Profile, done: Done) -> bool:
        """It replaces one with its id, or with its place in the stack. False if there are too many."""
        place = (profile.evse, profile.purpose, profile.level)
        others = [p for p in self.profiles if p.id != profile.id and (p.evse, p.purpose, p.level) != place]
        profiles = [*others, profile]
        if len(profiles) > MAX_PROFILES or sum(p.starts_s.size for p in profiles) > MAX_PERIODS:
            return False
        self._keep(profiles, done)
        self.due_utc_s = -math.inf
        return True

    def remove(self, profiles: list[Profile], done: Done | None = None) -> None:
        self._keep([profile for profile in self.profiles if profile not in profiles], done)
        self.due_utc_s = -math.inf

    def review(self) -> None:
        """To be called when a transaction begins or ends, and once `due_utc_s` has passed."""
        station = self._station
        utc_s = station.shared.clock.utc()
        running = {
            n: transaction for n, evse in station.evses.items() if (transaction := transaction_of(evse))
        }
        current = [kept for profile in self.profiles if (kept := self._now(profile, running, utc_s))]
        if current != self.profiles:
            self._keep(current)
        changes_s = [p.changes_s(utc_s, each) for p in current for each in (None, *running.values())]
        times_s = np.unique(np.concatenate([[utc_s], *changes_s]))
        times_s = times_s[(utc_s <= times_s) & (times_s < utc_s + DAY_S)]
        self.due_utc_s = min([*times_s[1:2].tolist(), utc_s + _REVIEW_S]) if current else math.inf
        station.set_caps(*self._work_out(times_s, running))

    def _keep(self, profiles: list[Profile], done: Done | None = None) -> None:
        self.profiles = profiles
        saved = [(p.written, p.evse, p.received_utc_s, p.transaction) for p in profiles]
        self._notes.put(_TOPIC, saved, done)

    def _now(self, profile: Profile, running: dict[int, Transaction], utc_s: float) -> Profile | None:
        """None once it is over. A transaction's profile is tied to its id as soon as that is known."""
        if profile.is_over(utc_s):
            return None
        if profile.purpose != "transaction":
            return profile
        if profile.transaction is None:
            return self._awaiting_its_start(profile, running, utc_s)
        if (transaction := running.get(profile.evse)) is None:
            # A transaction that a pause of ours has ended goes on under another id, and so does its cap.
            evse = self._station.evses.get(profile.evse)
            return _tied_to("", profile) if evse and evse.starter.resuming else None
        return _tied_to(transaction.id, profile) if profile.transaction in ("", transaction.id) else None

    def _awaiting_its_start(
        self, profile: Profile, running: dict[int, Transaction], utc_s: float
    ) -> Profile | None:
        """A remote start need not name the EVSE. Then it is the one whose transaction is new."""
        for number, transaction in running.items():
            is_new = (transaction.began_utc_s or -math.inf) > profile.received_utc_s - _CLOCK_ERROR_S
            if profile.evse == number or (profile.evse == 0 and is_new):
                return replace(profile, evse=number, transaction=transaction.id)
        return profile if utc_s < profile.received_utc_s + _STARTS_WITHIN_S else None

    def _work_out(
        self, times_s: Floats, running: dict[int, Transaction]
    ) -> tuple[dict[int, Steps], UnattendedCaps]:
        """The cars share the station's maximum equally. If that is too little for each, they take turns."""
        evses, maximum = self._station.evses, backend_caps.of_station(self.profiles, times_s)
        for_any_car = {n: backend_caps.of_evse(self.profiles, times_s, n, None) for n in evses}
        own = for_any_car | {
            n: backend_caps.of_evse(self.profiles, times_s, n, t) for n, t in running.items()
        }
        room = np.maximum(np.floor(np.minimum(self._cars_that_fit(maximum), len(evses))), 1)
        served, cars = {}, np.zeros(times_s.size)
        for number in sorted(running, key=lambda n: (evses[n].declined_s, running[n].began_utc_s or 0.0, n)):
            served[number] = (cars < room) & (self._cars_that_fit(own[number]) > 0)
            cars += served[number]

        def capped(number: int, sharers: Floats) -> Floats:
            caps = np.minimum(own[number], _shared(maximum, sharers))
            waits = ~served.get(number, cars < room) & (self._cars_that_fit(own[number]) > 0)
            caps[waits, _AMPS] = 0.0
            return caps

        commanded = {n: as_steps(times_s, capped(n, cars + (n not in running))) for n in evses}
        # Nobody shares anew without us, so each car that may yet come has its part set aside.
        all_evses = np.full(times_s.size, float(len(evses)))
        any_car = np.minimum.reduce([_shared(maximum, all_evses), *for_any_car.values()])
        of_any_car = _charging_steps(times_s, any_car)
        by_evse = {n: _charging_steps(times_s, capped(n, room)) for n in running if running[n].id}
        return commanded, UnattendedCaps(of_any_car, {n: s for n, s in by_evse.items() if s != of_any_car})

    def _cars_that_fit(self, caps: Floats) -> Floats:
        """At their least current, on all the wired phases."""
        least_w = LEAST_PILOT_A * self._station.evses[1].connector.spec.kw_per_amp * 1000
        fit: Floats = np.minimum(caps[:, _AMPS] / LEAST_PILOT_A, caps[:, _WATTS] / least_w)
        return fit


def _charging_steps(times_s: Floats, caps: Floats) -> Steps:
    caps[:, _DISCHARGE] = math.inf
    return as_steps(times_s, caps)
