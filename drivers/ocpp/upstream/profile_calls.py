"""Answers the backend's calls about charging profiles in the station's place."""

import contextlib
import logging
from collections.abc import Callable
from functools import partial
from itertools import groupby
from typing import TypeAlias

from drivers.ocpp.backend_caps import PURPOSES, Profile
from drivers.ocpp.station import Station
from drivers.ocpp.transport.messages import Payload, table, text, whole
from drivers.ocpp.upstream.capping import Capping, transaction_of

log = logging.getLogger(__name__)
Answer: TypeAlias = Callable[[Payload], None]


def _once_saved(answer: Answer, _: object) -> None:
    """A cap that could not be saved is in force all the same, and the store's alarm tells of it."""
    answer({"status": "Accepted"})


class ProfileCalls:
    ACTIONS = ("SetChargingProfile", "ClearChargingProfile", "GetChargingProfiles", "UpdateDynamicSchedule")

    def __init__(self, station: Station, capping: Capping, report: Callable[[str, Payload], None]) -> None:
        """`report` makes a call to the backend in the station's name."""
        self._station, self._capping, self._report = station, capping, report

    def take(self, action: str, payload: Payload, answer: Answer) -> bool:
        """False if the call is for the station itself."""
        if action == "ClearChargingProfile":
            return self._clear(payload, answer)
        if action == "GetChargingProfiles":
            self._list(payload, answer)
        elif action in self.ACTIONS:
            try:
                profile = self._new(payload) if action == "SetChargingProfile" else self._updated(payload)
                if not self._capping.add(profile, partial(_once_saved, answer)):
                    raise ValueError("it has too many profiles or periods already")
            except ValueError as error:
                log.info("Charger %r: rejected a profile of its backend: %s", self._station.id, error)
                answer({"status": "Rejected"})
        return action in self.ACTIONS

    def for_next_transaction(self, written: Payload, number: int) -> None:
        """The profile of a remote start that the station has accepted. A bad one is ignored, as OCPP says."""
        with contextlib.suppress(ValueError):
            profile = Profile.read(written, number, self._station.shared.clock.utc(), None)
            if profile.purpose == "transaction":
                self._capping.add(profile, lambda _: None)

    def _new(self, payload: Payload) -> Profile:
        station = self._station
        written = table(payload.get("csChargingProfiles") or payload.get("chargingProfile"))
        number, transaction = whole(payload.get("connectorId", payload.get("evseId"))), None
        purpose = PURPOSES.get(text(written.get("chargingProfilePurpose")))
        if number is None or (number != 0 and (purpose == "station" or station.evse(number) is None)):
            raise ValueError("it names no possible connector")
        if any(evse.smart_charging.search.refusal for n, evse in station.evses.items() if number in (0, n)):
            raise ValueError("the station refuses every profile, so nothing would keep to it")
        if purpose == "transaction":
            running = transaction_of(station.evses[number]) if number else None
            named = text(written.get("transactionId"))
            if running is None or (named and running.id and named != running.id):
                raise ValueError("its transaction is not running")
            transaction = running.id
        return Profile.read(written, number, station.shared.clock.utc(), transaction)

    def _updated(self, payload: Payload) -> Profile:
        for profile in self._capping.profiles:
            is_dynamic = profile.written.get("chargingProfileKind") == "Dynamic"
            if is_dynamic and profile.id == whole(payload.get("chargingProfileId")):
                return profile.updated(table(payload.get("scheduleUpdate")), self._station.shared.clock.utc())
        raise ValueError("it updates no Dynamic profile")

    def _clear(self, payload: Payload, answer: Answer) -> bool:
        """It goes on if it cannot touch ours, since the station may hold profiles from before our time."""
        criteria = table(payload.get("chargingProfileCriteria")) or payload
        profile_id = whole(payload.get("id", payload.get("chargingProfileId")))
        if profile_id is None:
            number = whole(criteria.get("connectorId", criteria.get("evseId")))
            found = self._matching(number, criteria)
            maximum_only = PURPOSES.get(text(criteria.get("chargingProfilePurpose"))) == "station"
            forms = [evse.smart_charging.form for evse in self._station.evses.values()]
            spares_ours = maximum_only and all(form.purpose != "ChargePointMaxProfile" for form in forms)
        else:
            found = [profile for profile in self._capping.profiles if profile.id == profile_id]
            spares_ours = profile_id not in self._station.own_profile_ids()
        if found:
            self._capping.remove(found, partial(_once_saved, answer))
            if spares_ours and (link := self._station.link) is not None:
                link.tell("ClearChargingProfile", payload)
        elif spares_ours:
            return False
        else:
            answer({"status": "Unknown"})
        return True

    def _list(self, payload: Payload, answer: Answer) -> None:
        criteria = table(payload.get("chargingProfile"))
        ids, sources = criteria.get("chargingProfileId"), criteria.get("chargingLimitSource")
        found = self._matching(whole(payload.get("evseId")), criteria)
        found = [profile for profile in found if not isinstance(ids, list) or profile.id in ids]
        if not found or (isinstance(sources, list) and "CSO" not in sources):
            answer({"status": "NoProfiles"})
            return
        answer({"status": "Accepted"})
        found.sort(key=lambda profile: profile.evse)
        for number, profiles in groupby(found, lambda profile: profile.evse):
            report = {"requestId": payload.get("requestId"), "chargingLimitSource": "CSO", "evseId": number}
            rest = {"chargingProfile": [p.written for p in profiles], "tbc": number != found[-1].evse}
            self._report("ReportChargingProfiles", report | rest)

    def _matching(self, number: int | None, criteria: Payload) -> list[Profile]:
        purpose, level = text(criteria.get("chargingProfilePurpose")), whole(criteria.get("stackLevel"))
        return [
            profile
            for profile in self._capping.profiles
            if number in (None, profile.evse)
            and level in (None, profile.level)
            and (not purpose or PURPOSES.get(purpose) == profile.purpose)
        ]
