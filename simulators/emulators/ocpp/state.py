"""What an emulated station is at this moment: its outlets, their transactions, its profiles and settings."""

import math
import random
from collections import deque
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Literal, NamedTuple, TypeVar

from controller.clock import Clock
from controller.fleet.interfaces import ConnectorSpec, Source
from simulators.emulators.bank import Bank
from simulators.emulators.ocpp.profiles import Moment, Payload, ProfileStack
from simulators.emulators.ocpp.variables import SAMPLE_INTERVAL, Configuration
from simulators.emulators.settings import FaultKind

State = Literal[
    "Available",
    "Preparing",
    "Charging",
    "SuspendedEVSE",
    "SuspendedEV",
    "Finishing",
    "Unavailable",
    "Faulted",
]
Reason = Literal[
    "EVDisconnected", "Local", "Remote", "Other", "DeAuthorized", "SoftReset", "HardReset", "UnlockCommand"
]
SUSPENDED = ("SuspendedEVSE", "SuspendedEV")
_HOUR_S = 3600
_Quirk = TypeVar("_Quirk")


class Trip(NamedTuple):
    """A fault in the charger's own words."""

    error_code: str
    vendor_code: str
    text: str


@dataclass(kw_only=True)
class Transaction:
    id: int | str
    began_s: float
    """By the station's own clock."""
    sequence: int = 0
    may_discharge: bool = False
    sample_s: float = math.inf
    """The sample interval that was set when it began."""
    limit_kw: float = math.nan
    """What the profiles gave it at the last review, before any quirk."""
    interrupted: bool = False
    """The station has suspended it or been faulted during it."""
    notes: dict[FaultKind, float] = field(default_factory=dict)
    """A number that each quirk may keep until the transaction ends."""


@dataclass(kw_only=True)
class Evse:
    number: int
    row: int
    transaction: Transaction | None = None
    id_tag: str | None = None
    """The tag waiting to be authorised. It is offered once a session."""
    remote_start_id: int | None = None
    start_profile: Payload | None = None
    """The profile that came with a remote start."""
    occupied: bool = False
    finished: bool = False
    """Its transaction is over and the car is still there."""
    operative: bool = True
    trip: Trip | None = None


@dataclass(frozen=True, kw_only=True)
class Ending:
    """The end of a transaction, kept until the central system has confirmed it."""

    evse: Evse
    transaction: Transaction
    reason: Reason
    at_s: float
    import_wh: int


class StationState:
    """The part of a station that quirks may look at and change. It knows none of them."""

    def __init__(self, bank: Bank, rows: Sequence[int], clock: Clock, grid: Source) -> None:
        self.bank, self.clock, self._grid = bank, clock, grid
        self.spec, self.emulation = bank.specs[rows[0]], bank.emulations[rows[0]]
        self.evses = {n: Evse(number=n, row=row) for n, row in enumerate(rows, 1)}
        self.endings: deque[Ending] = deque(maxlen=100)
        self.profiles = ProfileStack()
        self.kinds = bank.kinds(rows[0])
        """The faults in force. Those of the link and the protocol are the first connector's."""
        self.configuration = Configuration(self.spec, self.emulation, len(rows), self.kinds)
        self.notes: dict[str, float] = {}
        """Numbers that quirks keep until the station restarts."""
        self.dice = random.Random(self.spec.id)
        self._offline_since_s: float | None = clock.monotonic()

    def has(self, kind: FaultKind) -> bool:
        return kind in self.kinds

    def active(self, quirks: Mapping[FaultKind, _Quirk]) -> list[_Quirk]:
        """Those in force, in the table's order."""
        return [quirk for kind, quirk in quirks.items() if kind in self.kinds] if self.kinds else []

    @property
    def is_online(self) -> bool:
        return self._offline_since_s is None

    def set_online(self, online: bool) -> None:
        if online:
            offline_s = self.moment().offline_s
            for profile in list(self.profiles.by_id.values()):
                if profile.void_after_offline and offline_s > profile.max_offline_s:
                    self.profiles.clear(profile.id)
        self._offline_since_s = None if online else self.clock.monotonic()

    def utc(self) -> float:
        """The station's own clock, by which it stamps messages and runs schedules."""
        error_s = self.emulation.clock_error_s
        if error_s is None:
            error_s = _HOUR_S * (self.has("clock_ahead") - self.has("clock_behind"))
        return self.clock.utc() + error_s

    def frequency_hz(self) -> float | None:
        reading = self._grid.latest()
        return reading.value if reading and math.isfinite(reading.value) else None

    def moment(self) -> Moment:
        since_s = self._offline_since_s
        return Moment(
            now_s=self.utc(),
            offline_s=0.0 if since_s is None else self.clock.monotonic() - since_s,
            frequency_hz=self.frequency_hz(),
            expires=not self.has("no_watchdog"),
        )

    def wiring(self, evse: Evse) -> ConnectorSpec:
        """The outlet as it really is, which its configuration need not say."""
        spec = self.bank.specs[evse.row]
        if self.has("single_phase"):
            return replace(spec, phases=spec.phases[:1], max_charge_kw=spec.max_charge_kw / len(spec.phases))
        return spec

    @property
    def negative_limits(self) -> bool:
        wanted = self.emulation.negative_limits
        return self.emulation.version != "2.1" and (
            self.spec.max_discharge_kw > 0 if wanted is None else wanted
        )

    def begin(self, evse: Evse, transaction_id: int | str) -> Transaction:
        evse.transaction = Transaction(
            id=transaction_id,
            began_s=self.utc(),
            may_discharge=self.negative_limits,
            sample_s=self.configuration.interval_s(SAMPLE_INTERVAL),
        )
        self.bank.wake(evse.row)
        return evse.transaction

    def end(self, evse: Evse, reason: Reason) -> None:
        if evse.transaction is not None:
            self.queue_ending(evse, evse.transaction, reason)
            evse.transaction, evse.finished = None, evse.occupied
            self.profiles.clear(evse=evse.number, purpose="TxProfile")
            self.bank.halt(evse.row)

    def queue_ending(self, evse: Evse, transaction: Transaction, reason: Reason) -> None:
        import_wh = self.import_wh(evse)
        self.endings.append(
            Ending(evse=evse, transaction=transaction, reason=reason, at_s=self.utc(), import_wh=import_wh)
        )

    def set_trip(self, evse: Evse, trip: Trip | None) -> None:
        if (trip is None) != (evse.trip is None):
            self.bank.inject(evse.row, "error", trip is not None)
        evse.trip = trip

    def evse_of(self, transaction_id: int | str) -> Evse | None:
        running = (o for o in self.evses.values() if o.transaction and o.transaction.id == transaction_id)
        return next(running, None)

    def import_wh(self, evse: Evse) -> int:
        return round(float(self.bank.import_kwh[evse.row]) * 1000)

    def state(self, evse: Evse) -> State:
        if self.bank.has(evse.row, "error"):
            return "Faulted"
        if evse.transaction is None:
            if not evse.operative:
                return "Unavailable"
            return "Finishing" if evse.finished else "Preparing" if evse.occupied else "Available"
        command_kw = self.bank.command_kw[evse.row]
        if command_kw == 0:
            return "SuspendedEVSE"
        full = command_kw > 0 and self.bank.soc[evse.row] >= 1
        return "SuspendedEV" if full or self.bank.declines(evse.row) else "Charging"
