"""Owns the backend's profiles for one station, and hands each EVSE its caps of the coming day."""

import math
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial

from controller.clock import DAY_S
from controller.fleet.interfaces import LEAST_PILOT_A
from drivers.ocpp import backend_caps
from drivers.ocpp.backend_caps import NOTHING, Cap, Profile, Steps, Transaction, lowest
from drivers.ocpp.evse import Evse
from drivers.ocpp.station import Station
from drivers.ocpp.upstream.store import Done, UpstreamStore

MAX_PROFILES = 64
_TOPIC = "profiles"
# A profile that comes with a remote start waits this long for its transaction.
_STARTS_WITHIN_S = 600.0
_REVIEW_S = 3600.0
_CLOCK_ERROR_S = 10.0
# Working out more would hold up the tick. Later ones come into view as time passes.
_MAX_CHANGES = 100


def transaction_of(evse: Evse) -> Transaction | None:
    """On 1.6 one may be known to run before its id is."""
    if evse.transaction_id is None and not evse.active:
        return None
    return Transaction("" if evse.transaction_id is None else str(evse.transaction_id), evse.began_utc_s)


def _steps(times_s: Iterable[float], cap_at: Callable[[float], Cap]) -> Steps:
    steps: list[tuple[float, Cap]] = []
    for utc_s in times_s:
        cap = cap_at(utc_s)
        if not steps or cap != steps[-1][1]:
            steps.append((utc_s if steps else -math.inf, cap))
    return tuple(steps)


class Capping:
    def __init__(self, station: Station, store: UpstreamStore) -> None:
        self._station, self._store = station, store
        self.profiles = [Profile.read(*saved) for saved in store.noted(station.id, _TOPIC) or ()]
        self.due_utc_s = -math.inf if self.profiles else math.inf
        """When a cap may next change by itself."""

    def add(self, profile: Profile, done: Done) -> bool:
        """It replaces one with its id, or with its place in the stack. False if there are too many."""
        place = (profile.evse, profile.purpose, profile.level)
        others = [p for p in self.profiles if p.id != profile.id and (p.evse, p.purpose, p.level) != place]
        if len(others) >= MAX_PROFILES:
            return False
        self._keep([*others, profile], done)
        self.review()
        return True

    def remove(self, profiles: list[Profile], done: Done | None = None) -> None:
        self._keep([profile for profile in self.profiles if profile not in profiles], done)
        self.review()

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
        starts_s = {None, *(transaction.began_utc_s for transaction in running.values())}
        until_s = utc_s + DAY_S
        changes_s = {s for p in current for began_s in starts_s for s in p.changes(utc_s, until_s, began_s)}
        times_s = [utc_s, *sorted(s for s in changes_s if utc_s < s < until_s)[:_MAX_CHANGES]]
        self.due_utc_s = min([*times_s[1:2], utc_s + _REVIEW_S]) if current else math.inf
        own = {number: _steps(times_s, partial(self._own, number, running)) for number in station.evses}
        station.set_caps(own, _steps(times_s, partial(self._unattended, running)))

    def _keep(self, profiles: list[Profile], done: Done | None = None) -> None:
        self.profiles = profiles
        saved = [(p.written, p.evse, p.received_utc_s, p.transaction) for p in profiles]
        self._store.note(self._station.id, _TOPIC, saved, done)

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
            return replace(profile, transaction="") if evse and evse.starter.resuming else None
        return (
            replace(profile, transaction=transaction.id)
            if profile.transaction in ("", transaction.id)
            else None
        )

    def _awaiting_its_start(
        self, profile: Profile, running: dict[int, Transaction], utc_s: float
    ) -> Profile | None:
        """A remote start need not name the EVSE. Then it is the one whose transaction is new."""
        for number, transaction in running.items():
            is_new = (transaction.began_utc_s or -math.inf) > profile.received_utc_s - _CLOCK_ERROR_S
            if profile.evse == number or (profile.evse == 0 and is_new):
                return replace(profile, evse=number, transaction=transaction.id)
        return profile if utc_s < profile.received_utc_s + _STARTS_WITHIN_S else None

    def _own(self, number: int, running: dict[int, Transaction], utc_s: float) -> Cap:
        """The cars share the station's maximum equally. If that is too little for each, the first ones do."""
        maximum = backend_caps.of_station(self.profiles, utc_s)
        least_w = LEAST_PILOT_A * self._station.evses[number].connector.spec.kw_per_amp * 1000
        room_for = max(min(maximum.amps / LEAST_PILOT_A, maximum.watts / least_w, len(running) + 1) // 1, 1)
        queue = sorted(running, key=lambda each: (running[each].began_utc_s or 0.0, each))
        served = [*queue, *([] if number in running else [number])][: int(room_for)]
        share = maximum.shared_by(len(served)) if number in served else NOTHING
        return share.within(backend_caps.of_evse(self.profiles, utc_s, number, running.get(number)))

    def _unattended(self, running: dict[int, Transaction], utc_s: float) -> Cap:
        """The fallback profile is one for all EVSEs and for any car that may come."""
        evses = self._station.evses
        caps = [backend_caps.of_station(self.profiles, utc_s).shared_by(len(evses))]
        caps += [backend_caps.of_evse(self.profiles, utc_s, number, None) for number in evses]
        for number, transaction in running.items():
            cap = backend_caps.of_evse(self.profiles, utc_s, number, transaction)
            if len(evses) > 1:  # One car's pause must not strand its neighbour.
                least_w = LEAST_PILOT_A * evses[number].connector.spec.kw_per_amp * 1000
                cap = cap._replace(amps=max(cap.amps, LEAST_PILOT_A), watts=max(cap.watts, least_w), phases=3)
            caps.append(cap)
        return lowest(caps)._replace(discharge_amps=math.inf, discharge_watts=math.inf)
