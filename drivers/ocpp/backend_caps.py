"""A billing backend's charging profiles, kept by us and worked out as a station would. They are only caps."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Literal, NamedTuple, Self, TypeAlias

import numpy as np

from controller.arrays import Bools, Floats
from controller.clock import DAY_S
from drivers.ocpp.transport.messages import Payload, number, table, tables, text, timestamp, whole

Purpose = Literal["station", "default", "transaction"]
PURPOSES: dict[str, Purpose] = {
    "ChargePointMaxProfile": "station",
    "ChargingStationMaxProfile": "station",
    "TxDefaultProfile": "default",
    "TxProfile": "transaction",
}
MAX_PERIODS = 1024
"""In all the profiles of one station."""
# So that a time which was worked out as a period's start falls within that period.
_ROUNDING_S = 1e-3
_RECURS_S = {"Daily": DAY_S, "Weekly": 7 * DAY_S}


class Cap(NamedTuple):
    """Amps are for each phase. All are magnitudes."""

    amps: float = math.inf
    watts: float = math.inf
    discharge_amps: float = math.inf
    discharge_watts: float = math.inf
    phases: float = 3

    def within(self, other: "Cap") -> "Cap":
        return Cap(*map(min, self, other))

    def __str__(self) -> str:
        limits = zip(self[:4], ("A", "W", "A of discharge", "W of discharge"), strict=True)
        return " and ".join(f"{limit:g} {unit}" for limit, unit in limits if limit < math.inf)


NO_CAP = Cap()
Steps: TypeAlias = tuple[tuple[float, Cap], ...]
"""Each cap with the time from which it holds. The first holds now, and its time is minus infinity."""
UNCAPPED: Steps = ((-math.inf, NO_CAP),)


class UnattendedCaps(NamedTuple):
    """Those that are to hold on the station if our commands run out."""

    of_any_car: Steps
    by_evse: Mapping[int, Steps]
    """Of the running transactions that have others."""


class Transaction(NamedTuple):
    id: str
    began_utc_s: float | None


def _cap(period: Payload, unit: str) -> Cap:
    """A setpoint is the most that its sender expects, so it caps too."""
    stated = {name: number(value) for name, value in period.items()}
    per_phase = [stated.get(f"limit{suffix}") for suffix in ("", "_L2", "_L3")]
    limits = [value for value in (*per_phase, stated.get("setpoint")) if value is not None]
    if not limits and "operationMode" not in period and "dischargeLimit" not in period:
        raise ValueError("a period has no limit")
    idle = period.get("operationMode") == "Idle"
    charge = 0.0 if idle else max(min(limits, default=math.inf), 0.0)
    if unit == "W" and None not in per_phase and "setpoint" not in period:
        charge *= 3  # With all three given, each is of one phase.
    stated_discharge = stated.get("dischargeLimit")
    discharge = 0.0 if idle else math.inf if stated_discharge is None else abs(stated_discharge)
    phases = min(max(whole(period.get("numberPhases")) or 3, 1), 3)
    if unit == "A":
        return Cap(amps=charge, discharge_amps=discharge, phases=phases)
    return Cap(watts=charge, discharge_watts=discharge, phases=phases)


def _time(values: Payload, name: str) -> float | None:
    if (utc_s := timestamp(values.get(name))) is None and values.get(name) is not None:
        raise ValueError(f"{name} is not a time")
    return utc_s


@dataclass(frozen=True, kw_only=True, eq=False)
class Profile:
    written: Payload
    """As the backend has sent it."""
    evse: int
    """Zero is the station, or any of its EVSEs."""
    received_utc_s: float
    transaction: str | None
    """None, for a transaction's profile, until the transaction that it came to start has begun."""
    id: int
    purpose: Purpose
    level: int
    valid_utc_s: tuple[float, float]
    start_utc_s: float | None
    """None counts from the start of the transaction."""
    recurs_s: float | None
    duration_s: float
    starts_s: Floats
    caps: Floats
    """A row for each period, and a column for each field of `Cap`."""

    @classmethod
    def read(cls, written: Payload, evse: int, received_utc_s: float, transaction: str | None) -> Self:
        """Raises ValueError for one that we could not keep to."""
        schedule = next(iter(tables(written.get("chargingSchedule"))), {})
        unit, kind = text(schedule.get("chargingRateUnit")), text(written.get("chargingProfileKind"))
        purpose = PURPOSES.get(text(written.get("chargingProfilePurpose")))
        profile_id = whole(written.get("chargingProfileId", written.get("id")))
        periods = tables(schedule.get("chargingSchedulePeriod"))
        if purpose is None or profile_id is None or unit not in ("A", "W"):
            raise ValueError("its purpose, id or unit is not one that can be kept as a cap")
        if not 0 < len(periods) <= MAX_PERIODS or whole(written.get("dynUpdateInterval")):
            raise ValueError("it has no periods or too many, or its updates would have to be pulled")
        start_utc_s = None if kind == "Relative" else _time(schedule, "startSchedule")
        if kind == "Dynamic" or (start_utc_s is None and purpose == "station"):
            start_utc_s = received_utc_s
        recurs_s = _RECURS_S.get(text(written.get("recurrencyKind")), DAY_S) if kind == "Recurring" else None
        duration_s = number(schedule.get("duration"))
        starts_s, caps = zip(
            *sorted((number(p.get("startPeriod")) or 0.0, _cap(p, unit)) for p in periods), strict=True
        )
        return cls(
            written=written,
            evse=evse,
            received_utc_s=received_utc_s,
            transaction=transaction,
            id=profile_id,
            purpose=purpose,
            level=whole(written.get("stackLevel")) or 0,
            valid_utc_s=(_time(written, "validFrom") or -math.inf, _time(written, "validTo") or math.inf),
            start_utc_s=start_utc_s,
            recurs_s=recurs_s,
            duration_s=math.inf if duration_s is None else duration_s,
            starts_s=np.array(starts_s, float),
            caps=np.array(caps, float),
        )

    def updated(self, update: Payload, utc_s: float) -> Self:
        """A Dynamic profile with new values, from which its duration counts again."""
        schedule = tables(self.written["chargingSchedule"])[0]
        period = tables(schedule["chargingSchedulePeriod"])[0] | table(update)
        written = self.written | {"chargingSchedule": [schedule | {"chargingSchedulePeriod": [period]}]}
        return self.read(written, self.evse, utc_s, self.transaction)

    def is_over(self, utc_s: float) -> bool:
        once = self.start_utc_s is not None and self.recurs_s is None
        return utc_s >= self.valid_utc_s[1] or (once and utc_s >= (self.start_utc_s or 0) + self.duration_s)

    def during(self, times_s: Floats, transaction: Transaction | None) -> tuple[Bools, Floats]:
        """When it applies, and its caps at these times. A car that is yet to come gets the first period."""
        start_s = self._start_s(transaction)
        offsets_s = np.zeros_like(times_s) if start_s is None else times_s - start_s + _ROUNDING_S
        if self.recurs_s is not None:
            offsets_s = np.where(offsets_s < 0, offsets_s, offsets_s % self.recurs_s)
        periods = np.searchsorted(self.starts_s, offsets_s, side="right") - 1
        valid = (self.valid_utc_s[0] <= times_s) & (times_s < self.valid_utc_s[1])
        return valid & (periods >= 0) & (offsets_s >= 0) & (offsets_s < self.duration_s), self.caps[periods]

    def changes_s(self, utc_s: float, transaction: Transaction | None) -> Floats:
        """Every time in the coming day at which it may change, among others."""
        if (start_s := self._start_s(transaction)) is None:
            return np.array(self.valid_utc_s)
        starts_s = [start_s]
        if self.recurs_s is not None:
            start_s += max(utc_s - start_s, 0.0) // self.recurs_s * self.recurs_s
            starts_s = [start_s, start_s + self.recurs_s]
        offsets_s = np.append(self.starts_s, (0.0, self.duration_s))
        return np.append(np.add.outer(starts_s, offsets_s), self.valid_utc_s)

    def _start_s(self, transaction: Transaction | None) -> float | None:
        if self.start_utc_s is not None or transaction is None:
            return self.start_utc_s
        return transaction.began_utc_s or self.received_utc_s


def _stacked(profiles: Iterable[Profile], times_s: Floats, transaction: Transaction | None) -> Floats:
    """The highest stack level that applies wins, and an EVSE's own before the station's.

    A transaction's profile takes the place of the default.
    """
    caps = np.tile(np.array(NO_CAP, float), (times_s.size, 1))
    for profile in sorted(profiles, key=lambda p: (p.purpose == "transaction", p.level, p.evse)):
        applies, own = profile.during(times_s, transaction)
        caps[applies] = own[applies]
    return caps


def of_station(profiles: Iterable[Profile], times_s: Floats) -> Floats:
    return _stacked((profile for profile in profiles if profile.purpose == "station"), times_s, None)


def of_evse(profiles: list[Profile], times_s: Floats, evse: int, transaction: Transaction | None) -> Floats:
    """The station's maximum is not in this."""
    own = [p for p in profiles if transaction and p.evse == evse and p.transaction == transaction.id]
    defaults = [p for p in profiles if p.purpose == "default" and p.evse in (0, evse)]
    return _stacked([*defaults, *own], times_s, transaction)


def as_steps(times_s: Floats, caps: Floats) -> Steps:
    changed = np.append(True, (caps[1:] != caps[:-1]).any(axis=1))
    starts_s = [-math.inf, *times_s[changed][1:].tolist()]
    return tuple(zip(starts_s, map(Cap._make, caps[changed].tolist()), strict=True))
