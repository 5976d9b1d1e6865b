"""Decides whether the published values are those of the car at a connector, and which of them are news."""

import math
from dataclasses import replace
from datetime import time, tzinfo
from typing import cast

from controller.clock import DAY_S
from controller.fleet.connector import Connector
from controller.fleet.interfaces import Store, VehicleDefaults
from controller.fleet.outside import Quantity, Statement
from controller.fleet.session import NO_OVERRIDE, NO_VEHICLE, NO_WISHES, Session, departure_of
from controller.fleet.table import Fleet
from drivers.id_tags import DriverNames, bare
from drivers.mqtt.vehicle_settings import VehicleData
from drivers.mqtt.vehicle_topics import Heard, VehicleTopics

MAX_AGE_S = 600.0
GRACE_S = 60.0
"""A source often says that the car has left just before its charger does."""
_OF_ONE_TRIP: tuple[Quantity, ...] = ("soc", "energy_kwh")
_FARTHEST_DEPARTURE_S = 90 * DAY_S


class VehicleFeed:
    def __init__(
        self, settings: VehicleData, topics: VehicleTopics, fleet: Fleet, store: Store, zone: tzinfo | None
    ) -> None:
        self.settings, self.topics, self.zone = settings, topics, zone
        self._fleet, self._store, self._published = fleet, store, settings.values()
        source = settings.topic_of(settings.plugged or next(iter(self._published.values())))
        self._key = f"vehicle-data/{settings.charger}/{settings.connector}/{source}"
        """Holds the session that is known to be this car's, since after a restart nothing would show it."""
        self._session: Session | None = None
        self._earlier_until_s = self._here_at_s = -math.inf
        """When the session before this one was last there, and when the car was last found to be here."""
        self._told: dict[Quantity, Heard] = {}
        self._offered: dict[Quantity, Heard] = {}
        self._names = DriverNames(fleet, store)
        self._told_car = self._offered_car = ""
        """The hash of the entry's id. It changes when a gateway takes its controller's key."""
        self._withdrawing = False

    def news(self) -> tuple[Connector, Statement] | None:
        """Call it every second or so. It gives the same again until `delivered` is called."""
        connector, now_s = self.connector(), self._fleet.clock.monotonic()
        if connector is None or (session := connector.session) is None:
            return None
        if self._fleet.unconfirmed[connector.row]:
            return None
        if self._is_here(session):
            self._here_at_s = now_s
            self._offered = {n: heard for n, heard in self.topics.values.items() if self._is_news(n, heard)}
            self._offered_car = self._names.of(bare(self.settings.id)) if self.settings.id else ""
            self._withdrawing = False
            is_news = self._offered or self._offered_car != self._told_car
            return (connector, self._statement(session)) if is_news else None
        if self.topics.plugged is None or self.topics.at_site is None:
            return None
        # It was another car's word after all.
        if (self._told or self._told_car) and now_s - self._here_at_s > GRACE_S:
            self._withdrawing = True
            return connector, Statement(values=dict.fromkeys(self._told), car="" if self._told_car else None)
        return None

    def delivered(self) -> None:
        if self._withdrawing:
            self._told, self._told_car = {}, ""
            self._store.put(self._key, None)
        else:
            self._told |= self._offered
            self._told_car = self._offered_car

    def connector(self) -> Connector | None:
        """Also notes a change of session. A gateway's connector is missing until it has been announced."""
        connector = self._fleet.find(self.settings.charger, self.settings.connector)
        if (session := connector.session if connector else None) is not self._session:
            if self._session is not None:
                self._earlier_until_s = self._fleet.clock.monotonic()
                self._store.put(self._key, None)
            self._session, self._told, self._told_car = session, {}, ""
        return connector

    def _is_here(self, session: Session) -> bool:
        topics, clock = self.topics, self._fleet.clock
        if not (topics.plugged and topics.at_site):
            return False
        if self.settings.follows == "connector" or self._store.get(self._key) == session.id:
            return True
        arrived_s = clock.monotonic() - (clock.utc() - session.arrival_utc_s)
        if abs(topics.plugged_at_s - arrived_s) > self.settings.plug_within_s:
            return False
        self._store.put(self._key, session.id)
        return True

    def _is_news(self, name: Quantity, heard: Heard) -> bool:
        """A repeated SOC is news, since it renews the trust. Other repeats would undo an operator's word."""
        if (told := self._told.get(name)) is None:
            return heard.value is not None
        if name == "soc":  # One that is no longer published is still carried forward.
            return heard != told and heard.value is not None
        return heard.value != told.value or (heard != told and not self._is_dated(name, told))

    def _is_dated(self, name: Quantity, heard: Heard) -> bool:
        of_one_trip = name in _OF_ONE_TRIP
        max_age_s = self._published[name].max_age_s or (MAX_AGE_S if of_one_trip else math.inf)
        # At a shared connector the rest was said of the last car, too. A daily departure is a standing rule.
        of_one_car = self.settings.follows == "connector" and not isinstance(heard.value, time)
        if heard.at_s == -math.inf or ((of_one_trip or of_one_car) and heard.at_s <= self._earlier_until_s):
            return False
        return self._fleet.clock.monotonic() - heard.at_s <= max_age_s

    def _statement(self, session: Session) -> Statement:
        values: dict[Quantity, float | None] = {}
        for name, (value, _) in self._offered.items():
            is_a_time = name == "departure_utc_s" or isinstance(value, time)
            values[name] = self._departure(value, session) if is_a_time else cast("float | None", value)
        return Statement(
            values=values,
            undated=frozenset(n for n, heard in self._offered.items() if not self._is_dated(n, heard)),
            allows_discharge=self.settings.allows_discharge,
            car=self._offered_car or None,
        )

    def _departure(self, value: float | time | None, session: Session) -> float | None:
        """One from before the arrival was that of an earlier trip."""
        utc_s = self._fleet.clock.utc()
        if isinstance(value, time):
            unstated = replace(
                session, override=NO_OVERRIDE, outside=NO_VEHICLE, reported=NO_VEHICLE, wishes=NO_WISHES
            )
            return departure_of(unstated, VehicleDefaults(departure=value, timezone=self.zone), utc_s).utc_s
        return value if value and session.arrival_utc_s < value < utc_s + _FARTHEST_DEPARTURE_S else None
