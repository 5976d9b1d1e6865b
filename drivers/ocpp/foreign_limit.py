"""Finds out whether something that another system has left on a station holds an EVSE below our commands."""

import math
from collections.abc import Callable
from typing import NamedTuple

from controller.fleet.connector import Connector
from drivers.ocpp import requests
from drivers.ocpp.smart_charging import SmartCharging
from drivers.ocpp.station_state import StationState
from drivers.ocpp.transport.messages import Payload, number, table, tables, text, whole
from drivers.ocpp.transport.rpc import Link

_ASK_EVERY_S = 30.0
_BELOW_KW = 0.5
_MAX_NAMED = 8


class Limit(NamedTuple):
    power_kw: float
    written: str
    """In the station's own unit."""


class ForeignLimit:
    def __init__(
        self,
        station: StationState,
        connector: Connector,
        commands: SmartCharging,
        on_change: Callable[[], None],
    ) -> None:
        self._station, self._connector, self._commands, self._on_change = (
            station,
            connector,
            commands,
            on_change,
        )
        self.limit: Limit | None = None
        self.profiles: dict[int, str] = {}
        """By id, those that are not ours, in words. Only 2.x can list them."""
        self._imposed_from_outside: set[int] = set()
        self._asked_s = -math.inf
        self._suspected = self._listed = False

    @property
    def imposed(self) -> Limit | None:
        """A station that lists no profile but ours is at a limit of its own."""
        return None if self._listed and not self.profiles else self.limit

    @property
    def clearable(self) -> list[int]:
        """The limit of a grid operator or an energy manager is not ours to remove."""
        return [profile_id for profile_id in self.profiles if profile_id not in self._imposed_from_outside]

    def suspect(self, *, at_once: bool = False) -> None:
        self._suspected, self._asked_s = True, -math.inf if at_once else self._asked_s
        self._station.wake_at(-math.inf)

    def forget(self) -> None:
        self.limit, self.profiles, self._asked_s, self._suspected = None, {}, -math.inf, False

    def sweep(self, now_s: float) -> None:
        link = self._station.link
        if link is None or not (self._suspected or self.limit):
            return
        if now_s >= self._asked_s + _ASK_EVERY_S:
            self._asked_s, self._suspected, told_kw = now_s, False, self._commands.accepted_kw
            link.tell(*self.request(link), lambda payload, error: self._judge(link, payload, told_kw))
        self._station.wake_at(self._asked_s + _ASK_EVERY_S)

    def request(self, link: Link) -> tuple[str, Payload]:
        where = {"connectorId" if link.version == "ocpp1.6" else "evseId": self._connector.spec.connector}
        return "GetCompositeSchedule", where | {"duration": 60, "chargingRateUnit": self._commands.form.unit}

    def read(self, answer: Payload) -> Limit | None:
        schedule = table(answer.get("chargingSchedule") or answer.get("schedule"))
        periods, unit = tables(schedule.get("chargingSchedulePeriod")), text(schedule.get("chargingRateUnit"))
        if (
            not periods
            or unit not in ("A", "W")
            or (value := number(periods[0].get("limit"))) is None
            or value < 0
        ):
            return None
        kw_per_unit = self._connector.spec.kw_per_amp * self._connector.phase_share if unit == "A" else 1e-3
        return Limit(value * kw_per_unit, f"{value:g} {unit}")

    def note_profiles(self, report: Payload) -> None:
        ours = self._station.own_profile_ids()
        for profile in tables(report.get("chargingProfile")):
            profile_id = whole(profile.get("id"))
            if profile_id is not None and profile_id not in ours and len(self.profiles) < _MAX_NAMED:
                purpose, level = (
                    text(profile.get("chargingProfilePurpose"), 40),
                    whole(profile.get("stackLevel")),
                )
                self.profiles[profile_id] = f"{purpose} {profile_id} at stack level {level}"
                if "External" in purpose or text(report.get("chargingLimitSource")) not in ("CSO", ""):
                    self._imposed_from_outside.add(profile_id)
        self._on_change()

    def _judge(self, link: Link, answer: Payload, told_kw: float | None) -> None:
        limit = self.read(answer)
        if limit is None or told_kw is None or self._commands.accepted_kw is None:
            return
        told_kw = min(told_kw, self._commands.accepted_kw)
        # Our own fallback shows where the station has not applied the command.
        fallback_kw = (self._station.fallback_kw or 0.0) * self._connector.phase_share
        below = limit.power_kw < told_kw - _BELOW_KW
        if below and not (fallback_kw and abs(limit.power_kw - fallback_kw) < 0.1):
            if self.limit is None and link.version != "ocpp1.6":
                self._listed = True
                link.tell(*requests.list_profiles(), self._listing_answered)
            self.limit = limit
        elif self.limit and limit.power_kw > self.limit.power_kw + _BELOW_KW:
            self.limit, self.profiles = None, {}
        self._on_change()

    def _listing_answered(self, payload: Payload, error: str) -> None:
        self._listed = not error
        self._on_change()
