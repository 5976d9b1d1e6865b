"""Charging profiles as a station keeps them: which it refuses, and what they add up to at a given time.

Payloads come from the `ocpp` library, so they have passed the schema and their keys are in snake case.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import UTC, datetime
from itertools import pairwise
from typing import Any

import numpy as np

from controller.fleet.interfaces import ConnectorSpec
from simulators.emulators.cars import LEAST_AMPS

Payload = dict[str, Any]

MAX_STACK_LEVEL = 8
MAX_PROFILES = 64
# The values that each operation mode needs, and those it allows beside them.
MODES: dict[str, tuple[set[str], set[str]]] = {
    "ChargingOnly": ({"limit"}, set()),
    "CentralSetpoint": ({"setpoint"}, {"limit", "discharge_limit", "setpoint_reactive"}),
    "CentralFrequency": ({"setpoint"}, {"limit", "discharge_limit"}),
    "LocalFrequency": ({"v2x_baseline", "v2x_freq_watt_curve"}, set()),
    "Idle": (set(), set()),
}
_VALUES = set().union(*(needed | allowed for needed, allowed in MODES.values()))
_CAPS = ("ChargePointMaxProfile", "ChargingStationMaxProfile")
_RECURRENCE_S = {"Daily": 86_400, "Weekly": 7 * 86_400}


class Refusal(Exception):
    """The profile is rejected; the argument is the OCPP reason code."""


def _utc_s(text: str | None, default: float) -> float:
    if text is None:
        return default
    try:
        moment = datetime.fromisoformat(text)
    except ValueError:
        raise Refusal("InvalidValue") from None
    return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()


def check_period(period: Payload, *, negative_limits: bool) -> None:
    mode = period.get("operation_mode", "ChargingOnly")
    if mode not in MODES:
        raise Refusal("UnsupportedParam")
    needed, allowed = MODES[mode]
    if not needed <= _VALUES & period.keys() <= needed | allowed:
        raise Refusal("NoFreqWattCurve" if mode == "LocalFrequency" else "InvalidSchedule")
    if (period.get("limit", 0) < 0 and not negative_limits) or period.get("discharge_limit", 0) > 0:
        raise Refusal("InvalidSchedule")
    if mode == "LocalFrequency" and len(period["v2x_freq_watt_curve"]) < 2:
        raise Refusal("NoFreqWattCurve")


class Profile:
    """One installed profile. `evse` 0 means the whole station."""

    def __init__(self, evse: int, payload: Payload, now_s: float) -> None:
        schedules = payload["charging_schedule"]
        schedule: Payload = schedules[0] if isinstance(schedules, list) else schedules
        self.evse = evse
        self.inert = False
        """It is stored, and has no effect."""
        self._payload, self._schedule = payload, schedule
        self.id: int = payload["id"] if "id" in payload else payload["charging_profile_id"]
        self.level: int = payload["stack_level"]
        self.purpose: str = payload["charging_profile_purpose"]
        self.kind: str = payload["charging_profile_kind"]
        self.transaction_id: int | str | None = payload.get("transaction_id")
        self.valid_from_s = _utc_s(payload.get("valid_from"), -math.inf)
        self.valid_to_s = _utc_s(payload.get("valid_to"), math.inf)
        self.unit: str = schedule["charging_rate_unit"]
        self.periods: list[Payload] = schedule["charging_schedule_period"]
        self.duration_s: float = schedule.get("duration", math.inf)
        self.start_s = _utc_s(schedule.get("start_schedule"), math.nan)
        self.recurs_s = _RECURRENCE_S.get(payload.get("recurrency_kind", ""))
        self.max_offline_s: float = payload.get("max_offline_duration", math.inf)
        self.void_after_offline: bool = payload.get("invalid_after_offline_duration", False)
        self.pull_s: float = payload.get("dyn_update_interval") or math.inf
        self.updated_s = self.pulled_s = now_s
        if self.kind != "Dynamic" and {"dyn_update_interval", "dyn_update_time"} & payload.keys():
            raise Refusal("InvalidProfile")

    @property
    def is_cap(self) -> bool:
        return self.purpose in _CAPS

    @property
    def modes(self) -> set[str]:
        return {period.get("operation_mode", "ChargingOnly") for period in self.periods}

    def as_stored(self) -> Payload:
        """For a 2.x report."""
        schedule = self._schedule | {"charging_schedule_period": self.periods}
        return self._payload | {"charging_schedule": [schedule]}

    def check(self, *, negative_limits: bool, needs_start: bool) -> None:
        """The rules that hold whatever else is installed."""
        starts = [period["start_period"] for period in self.periods]
        if starts[:1] != [0] or any(later <= earlier for earlier, later in pairwise(starts)):
            raise Refusal("InvalidSchedule")
        for period in self.periods:
            check_period(period, negative_limits=negative_limits)
        modes, has_start = self.modes, not math.isnan(self.start_s)
        if not self.is_cap and self.purpose not in ("TxProfile", "TxDefaultProfile"):
            raise Refusal("UnsupportedPurpose")
        if self.is_cap and (self.evse or modes != {"ChargingOnly"}):
            raise Refusal("InvalidProfile")
        if "LocalFrequency" in modes and self.unit != "W":
            raise Refusal("UnsupportedRateUnit")
        if self.kind == "Dynamic" and len(self.periods) > 1:
            raise Refusal("InvalidSchedule")
        if self.kind == "Recurring" and not (has_start and self.recurs_s):
            raise Refusal("InvalidSchedule")
        if needs_start and self.kind == ("Relative" if has_start else "Absolute"):
            raise Refusal("InvalidSchedule")
        if needs_start and self.is_cap and self.kind == "Relative":
            raise Refusal("InvalidProfile")

    def _origin_s(self, now_s: float, began_s: float) -> float:
        if self.kind == "Dynamic":
            return self.updated_s
        if self.kind == "Relative" or math.isnan(self.start_s):
            return began_s
        if self.kind == "Recurring" and self.recurs_s and now_s > self.start_s:
            return now_s - (now_s - self.start_s) % self.recurs_s
        return self.start_s

    def period_at(self, now_s: float, began_s: float, *, expires: bool) -> Payload | None:
        """The period in force for a transaction that began at `began_s`."""
        elapsed_s = now_s - self._origin_s(now_s, began_s)
        if now_s < self.valid_from_s or elapsed_s < 0:
            return None
        if expires and (now_s >= self.valid_to_s or elapsed_s >= self.duration_s):
            return None
        return next(period for period in reversed(self.periods) if period["start_period"] <= elapsed_s)

    def edges(self, now_s: float, began_s: float) -> Iterator[float]:
        """Times at which `period_at` may change."""
        origin_s = self._origin_s(now_s, began_s)
        yield from (self.valid_from_s, self.valid_to_s, origin_s + self.duration_s)
        yield from (origin_s + period["start_period"] for period in self.periods)
        if self.recurs_s:
            yield origin_s + self.recurs_s

    def power_kw(self, period: Payload, spec: ConnectorSpec, frequency_hz: float | None) -> float:
        """What a car that takes all it may does in this period. With no frequency, a curve adds nothing."""
        mode = period.get("operation_mode", "ChargingOnly")
        if mode == "Idle":
            return 0.0
        if mode == "LocalFrequency" and "v2x_freq_watt_curve" in period:
            points = sorted((point["frequency"], point["power"]) for point in period["v2x_freq_watt_curve"])
            added_w = 0.0 if frequency_hz is None else np.interp(frequency_hz, *np.transpose(points))
            return float(period["v2x_baseline"] + added_w) / 1000
        value = float(min(period.get("setpoint", math.inf), period.get("limit", math.inf)))
        value = max(value, period.get("discharge_limit", -math.inf))
        if self.unit == "W":
            return value / 1000
        phases = min(int(period.get("number_phases", 3)), len(spec.phases))
        return 0.0 if 0 < value < LEAST_AMPS else value * spec.voltage_v * phases / 1000


@dataclass(frozen=True, kw_only=True)
class Moment:
    """All that the outcome of a station's profiles depends on, beside the outlet."""

    now_s: float
    offline_s: float = 0.0
    frequency_hz: float | None = None
    expires: bool = True


class ProfileStack:
    def __init__(self) -> None:
        self.by_id: dict[int, Profile] = {}

    def install(self, new: Profile, *, displaces: bool) -> None:
        """A rival at the same level is displaced, as in 1.6, or has the new profile refused, as in 2.x."""
        rivals = [
            old.id
            for old in self.by_id.values()
            if old.id != new.id
            and (old.evse, old.purpose, old.level) == (new.evse, new.purpose, new.level)
            and (displaces or (old.valid_from_s < new.valid_to_s and new.valid_from_s < old.valid_to_s))
        ]
        if rivals and not displaces:
            raise Refusal("DuplicateProfile")
        if len(self.by_id.keys() - {new.id, *rivals}) >= MAX_PROFILES:
            raise Refusal("OutOfStorage")
        for rival in rivals:
            del self.by_id[rival]
        self.by_id[new.id] = new

    def find(
        self,
        profile_id: int | None = None,
        evse: int | None = None,
        purpose: str | None = None,
        level: int | None = None,
    ) -> list[Profile]:
        """The profile with this id, or else all that meet the other criteria."""
        if profile_id is not None:
            return [self.by_id[profile_id]] if profile_id in self.by_id else []
        return [
            old
            for old in self.by_id.values()
            if evse in (None, old.evse) and purpose in (None, old.purpose) and level in (None, old.level)
        ]

    def clear(
        self, profile_id: int | None = None, evse: int | None = None, purpose: str | None = None
    ) -> bool:
        """Removes what `find` finds. False if that is nothing."""
        return bool([self.by_id.pop(old.id) for old in self.find(profile_id, evse, purpose)])

    def leader(
        self, evse: int, began_s: float, moment: Moment, *, cap: bool = False
    ) -> tuple[Profile, Payload] | None:
        """The transaction profile that rules the outlet, or with `cap` the station's, and its period."""
        candidates = [p for p in self.by_id.values() if p.is_cap == cap and p.evse in (0, evse)]
        candidates.sort(key=lambda p: (p.purpose == "TxProfile", p.level, p.evse), reverse=True)
        for profile in candidates:
            if profile.inert or (moment.expires and moment.offline_s > profile.max_offline_s):
                continue
            if period := profile.period_at(moment.now_s, began_s, expires=moment.expires):
                return profile, period
        return None

    def power_kw(self, spec: ConnectorSpec, began_s: float, moment: Moment, *, cap: bool = False) -> float:
        """What the `leader` allows."""
        leader = self.leader(spec.connector, began_s, moment, cap=cap)
        return leader[0].power_kw(leader[1], spec, moment.frequency_hz) if leader else math.inf

    def next_edge_s(self, now_s: float, began_s: float) -> float:
        edges = (edge for profile in self.by_id.values() for edge in profile.edges(now_s, began_s))
        return min((edge for edge in edges if edge > now_s), default=math.inf)
