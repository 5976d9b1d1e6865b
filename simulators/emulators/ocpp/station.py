"""What an emulated station remembers between connections: transactions, profiles and configuration."""

import math
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal

from controller.clock import Clock
from controller.fleet.interfaces import Source
from simulators.emulators.bank import REBOOT_S, Bank
from simulators.emulators.ocpp.profiles import (
    MAX_STACK_LEVEL,
    Moment,
    Payload,
    Profile,
    ProfileStack,
    Refusal,
    check_period,
)
from simulators.emulators.ocpp.variables import MEASURANDS, factory_variables, members_of
from simulators.emulators.settings import FaultKind

State = Literal["Available", "Preparing", "Charging", "SuspendedEVSE", "SuspendedEV", "Faulted"]
Reason = Literal["EVDisconnected", "Remote", "Other"]
_REVIEW_S = 0.2
_MOST_PERIODS = 100
# All that the model with the `boot_loop` quirk really measures.
_SAFE_MEASURANDS = {"Energy.Active.Import.Register", "Power.Active.Import", "Current.Import", "Voltage"}


@dataclass(kw_only=True)
class Transaction:
    id: int | str
    began_s: float
    sequence: int = 0
    may_discharge: bool = False


@dataclass(kw_only=True)
class Evse:
    number: int
    row: int
    transaction: Transaction | None = None
    id_tag: str | None = None
    """The tag waiting to be authorised. It is offered once a session."""
    occupied: bool = False


@dataclass(frozen=True, kw_only=True)
class Ending:
    """The end of a transaction, kept until the central system has confirmed it."""

    evse: Evse
    transaction: Transaction
    reason: Reason
    at_s: float
    import_wh: int


class Station:
    """One charger on `rows` of a bank. Call `tick` after each of the bank's steps."""

    def __init__(self, bank: Bank, rows: Sequence[int], clock: Clock, grid: Source) -> None:
        self.bank, self.clock, self._grid = bank, clock, grid
        self.spec, self.emulation = bank.specs[rows[0]], bank.emulations[rows[0]]
        self.evses = {n: Evse(number=n, row=row) for n, row in enumerate(rows, 1)}
        self.endings: deque[Ending] = deque(maxlen=100)
        self.profiles = ProfileStack()
        self.variables = factory_variables(self.spec, self.emulation, len(rows))
        self.registered = False
        """Its BootNotification has been accepted since it last started."""
        self.profile_writes = 0
        """Accepted `SetChargingProfile` requests, each of which would wear a real station's flash."""
        self.complaints: deque[str] = deque(maxlen=100)
        """The latest requests and replies of the central system that broke the protocol or were refused."""
        self._rows = list(rows)
        self._down_until_s = -math.inf
        self._offline_since_s: float | None = clock.monotonic()
        self._written_s: dict[tuple[int, str], float] = {}
        self._review_s = -math.inf

    def has(self, kind: FaultKind) -> bool:
        """Faults of the link and the protocol are the first connector's."""
        return self.bank.has(self._rows[0], kind)

    @property
    def is_down(self) -> bool:
        return self.has("disconnect") or self.bank.time_s < self._down_until_s

    @property
    def is_online(self) -> bool:
        return self._offline_since_s is None

    def set_online(self, online: bool) -> None:
        if online:
            offline_s = self._moment().offline_s
            for profile in list(self.profiles.by_id.values()):
                if profile.void_after_offline and offline_s > profile.max_offline_s:
                    self.profiles.clear(profile.id)
        self._offline_since_s = None if online else self.clock.monotonic()

    def frequency_hz(self) -> float | None:
        reading = self._grid.latest()
        return reading.value if reading and math.isfinite(reading.value) else None

    def tick(self) -> None:
        if self.has("reboot"):
            for row in self._rows:
                self.bank.inject(row, "reboot", False)
            self.reboot()
        for evse in self.evses.values():
            if self.bank.plugged[evse.row] != evse.occupied:
                evse.occupied = not evse.occupied
                evse.id_tag = self.emulation.id_tag if evse.occupied else None
                self.end(evse, "EVDisconnected")
        if self.clock.utc() >= self._review_s:
            self.review()

    def reboot(self) -> None:
        """The worst kind: settings, profiles and transactions are lost without a word."""
        self.profiles.clear()
        self.variables = factory_variables(self.spec, self.emulation, len(self._rows))
        self.registered = False
        self._down_until_s = self.bank.time_s + REBOOT_S
        for evse in self.evses.values():
            evse.transaction, evse.occupied = None, False
            self.bank.halt(evse.row)

    def begin(self, evse: Evse, transaction_id: int | str) -> Transaction:
        evse.transaction = Transaction(
            id=transaction_id, began_s=self.clock.utc(), may_discharge=self._negative_limits
        )
        return evse.transaction

    def end(self, evse: Evse, reason: Reason) -> None:
        if evse.transaction is not None:
            self.queue_ending(evse, evse.transaction, reason)
            evse.transaction = None
            self.profiles.clear(evse=evse.number, purpose="TxProfile")
            self.bank.halt(evse.row)

    def queue_ending(self, evse: Evse, transaction: Transaction, reason: Reason) -> None:
        self.endings.append(
            Ending(
                evse=evse,
                transaction=transaction,
                reason=reason,
                at_s=self.clock.utc(),
                import_wh=self.import_wh(evse),
            )
        )

    def remote_start(self, number: int | None, id_tag: str) -> bool:
        for evse in self.evses.values():
            if number in (None, evse.number) and evse.occupied and evse.transaction is None:
                evse.id_tag = id_tag
                return True
        return False

    def evse_of(self, transaction_id: int | str) -> Evse | None:
        running = (o for o in self.evses.values() if o.transaction and o.transaction.id == transaction_id)
        return next(running, None)

    def import_wh(self, evse: Evse) -> int:
        return round(float(self.bank.import_kwh[evse.row]) * 1000)

    def state(self, evse: Evse) -> State:
        if self.bank.has(evse.row, "error"):
            return "Faulted"
        if evse.transaction is None:
            return "Preparing" if evse.occupied else "Available"
        command_kw = self.bank.command_kw[evse.row]
        if command_kw == 0:
            return "SuspendedEVSE"
        return "SuspendedEV" if command_kw > 0 and self.bank.soc[evse.row] >= 1 else "Charging"

    def read(self, name: str) -> str:
        if name == MEASURANDS and self.has("boot_loop"):
            self.bank.inject(self._rows[0], "reboot")
        return self.variables[name].value

    def write(self, name: str, text: str) -> bool:
        if name == MEASURANDS and self.has("boot_loop"):
            if not set(members_of(text)) <= _SAFE_MEASURANDS:
                self.bank.inject(self._rows[0], "reboot")
        elif not self.variables[name].accepts(text):
            return False
        self.variables[name].value = text
        return True

    @property
    def _negative_limits(self) -> bool:
        wanted = self.emulation.negative_limits
        return self.emulation.version != "2.1" and (
            self.spec.max_discharge_kw > 0 if wanted is None else wanted
        )

    def set_profile(self, number: int, payload: Payload) -> None:
        """Installs and applies a profile, or raises `Refusal`."""
        legacy, now_s = self.emulation.version == "1.6", self.clock.monotonic()
        profile = Profile(number, payload, self.clock.utc())
        if number and number not in self.evses:
            raise Refusal("UnknownEvse")
        profile.check(
            negative_limits=self._negative_limits, needs_start=not legacy or self.has("refuses_relative")
        )
        if profile.unit not in self.emulation.rate_units:
            raise Refusal("UnsupportedRateUnit")
        if not 0 <= profile.level <= (0 if self.has("refuses_stack_level") else MAX_STACK_LEVEL):
            raise Refusal("InvalidStackLevel")
        if profile.kind == "Dynamic" and self.has("refuses_dynamic"):
            raise Refusal("UnsupportedKind")
        if profile.purpose == "TxProfile":
            running = self.evses[number].transaction if number else None
            if not running or profile.transaction_id not in (running.id, None if legacy else running.id):
                raise Refusal("TxNotFound")
        if now_s - self._written_s.get((number, profile.purpose), -math.inf) < self.emulation.min_interval_s:
            raise Refusal("RateLimitExceeded")
        self.profiles.install(profile, displaces=legacy)
        self._written_s[number, profile.purpose] = now_s
        self.profile_writes += 1
        self._heard(profile)

    def update_profile(self, profile_id: int, values: Payload) -> None:
        """New values for a Dynamic profile, which also revive it if it has expired."""
        profile = self.profiles.by_id.get(profile_id)
        if profile is None or profile.kind != "Dynamic":
            raise Refusal("InvalidProfile")
        period = profile.periods[0] | values
        check_period(period, negative_limits=False)
        profile.periods, profile.updated_s = [period], self.clock.utc()
        self._heard(profile)

    def _heard(self, profile: Profile) -> None:
        for evse in self.evses.values():
            if profile.evse in (0, evse.number):
                self.bank.renew(evse.row)
        self.review()

    def _moment(self) -> Moment:
        since_s = self._offline_since_s
        return Moment(
            now_s=self.clock.utc(),
            offline_s=0.0 if since_s is None else self.clock.monotonic() - since_s,
            frequency_hz=self.frequency_hz(),
            expires=not self.has("no_watchdog"),
        )

    def _wanted_kw(self, evse: Evse, transaction: Transaction, moment: Moment) -> float:
        spec = self.bank.specs[evse.row]
        power_kw = self.profiles.power_kw(spec, transaction.began_s, moment)
        return (
            min(max(power_kw, -spec.max_discharge_kw * transaction.may_discharge), spec.max_charge_kw) + 0.0
        )

    def review(self) -> None:
        """Steers each outlet to what the profiles now say. A cap on the station scales all charging alike."""
        moment = self._moment()
        running = [(evse, evse.transaction) for evse in self.evses.values() if evse.transaction]
        self._review_s = moment.now_s + _REVIEW_S
        if not running:
            return
        wanted_kw = [self._wanted_kw(evse, transaction, moment) for evse, transaction in running]
        charging_kw = sum(max(power_kw, 0.0) for power_kw in wanted_kw)
        cap_kw = max(self.profiles.power_kw(self.spec, running[0][1].began_s, moment, cap=True), 0.0)
        for (evse, transaction), power_kw in zip(running, wanted_kw, strict=True):
            if power_kw > 0 and charging_kw > cap_kw:
                power_kw *= cap_kw / charging_kw
            if power_kw != self.bank.command_kw[evse.row]:
                self.bank.steer(evse.row, power_kw)
            self._review_s = min(self._review_s, self.profiles.next_edge_s(moment.now_s, transaction.began_s))

    def composite(self, evse: Evse, duration_s: int, unit: str) -> list[Payload]:
        """The periods of the outlet's composite schedule from now, as if a transaction were running."""
        first = moment = self._moment()
        transaction = evse.transaction or Transaction(id="", began_s=first.now_s)
        periods: dict[int, float] = {}
        for _ in range(_MOST_PERIODS):
            cap_kw = self.profiles.power_kw(self.spec, transaction.began_s, moment, cap=True)
            power_kw = min(self._wanted_kw(evse, transaction, moment), cap_kw)
            periods[math.ceil(moment.now_s - first.now_s)] = round(
                power_kw * 1000 if unit == "W" else power_kw / self.spec.kw_per_amp, 1
            )
            moment = replace(moment, now_s=self.profiles.next_edge_s(moment.now_s, transaction.began_s))
            if moment.now_s >= first.now_s + duration_s:
                break
        signed = "setpoint" if self.emulation.version == "2.1" else "limit"
        return [{"startPeriod": at, signed if value < 0 else "limit": value} for at, value in periods.items()]
