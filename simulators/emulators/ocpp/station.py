"""What an emulated station does, between connections too: with cars, with commands and with profiles."""

import math
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import replace

from controller.clock import Clock
from controller.fleet.interfaces import Source
from simulators.emulators.bank import REBOOT_S, Bank
from simulators.emulators.ocpp.profiles import (
    MAX_STACK_LEVEL,
    Moment,
    Payload,
    Profile,
    Refusal,
    check_period,
)
from simulators.emulators.ocpp.quirks import commands, history, limits
from simulators.emulators.ocpp.sampling import Sampler
from simulators.emulators.ocpp.state import Evse, Reason, StationState, Transaction, Trip
from simulators.emulators.ocpp.variables import MEASURANDS, Outcome, members_of

_REVIEW_S = 0.2
_MOST_PERIODS = 100
# All that the model with the `boot_loop` quirk really measures.
_SAFE_MEASURANDS = {"Energy.Active.Import.Register", "Power.Active.Import", "Current.Import", "Voltage"}
# A reset leaves this long to answer, and to report the transactions that it has ended.
_FAREWELL_S = 0.5
# `replays_backlog` brings the outages that it needs to show.
_OUTAGE_EVERY_S, _OUTAGE_FROM_S, _OUTAGE_UNTIL_S = 600, 85, 107
_RCD = Trip("GroundFailure", "E17", "RCD tripped")


class Station(StationState):
    """One charger on `rows` of a bank. Call `tick` after each of the bank's steps."""

    def __init__(self, bank: Bank, rows: Sequence[int], clock: Clock, grid: Source) -> None:
        super().__init__(bank, rows, clock, grid)
        self.sampler = Sampler(self)
        self.firmware = self.emulation.firmware
        self.boot_reason = "PowerUp"
        self.registered = False
        """Its BootNotification has been accepted since it last started."""
        self.profile_writes = 0
        """Accepted `SetChargingProfile` requests, each of which would wear a real station's flash."""
        self.complaints: deque[str] = deque(maxlen=100)
        """The latest requests and replies of the central system that broke the protocol or were refused."""
        self.tap: Callable[[bool, str], None] | None = None
        """Is shown each message, and whether the station received it."""
        self.validates_samples = True
        """Checking its own meter values against the schema takes most of a station's time."""
        self._down_until_s = -math.inf
        self._restart_s = math.inf
        self._resets_when_idle = False
        self._written_s: dict[tuple[int, str], float] = {}
        self._review_s = -math.inf
        history.begin(self, self.kinds)
        bank.watchers[rows[0]] = self._follow_faults

    @property
    def is_down(self) -> bool:
        time_s = self.bank.time_s
        outage = self.has("replays_backlog") and _OUTAGE_FROM_S <= time_s % _OUTAGE_EVERY_S < _OUTAGE_UNTIL_S
        return outage or self.has("disconnect") or time_s < self._down_until_s

    @property
    def is_restarting(self) -> bool:
        return self._restart_s < math.inf

    def tick(self) -> None:
        if self.bank.has(self.evses[1].row, "reboot"):
            for evse in self.evses.values():
                self.bank.inject(evse.row, "reboot", False)
            self.reboot()
        if self._resets_when_idle and not any(evse.transaction for evse in self.evses.values()):
            self.reset("SoftReset", "ScheduledReset")
        if self.bank.time_s >= self._restart_s:
            self._restart()
        for evse in self.evses.values():
            self._watch(evse)
        if not self.is_online and self.has("replays_backlog"):
            self.sampler.take_due()
        if self.utc() >= self._review_s:
            self.review()

    def _follow_faults(self) -> None:
        before, self.kinds = self.kinds, self.bank.kinds(self.evses[1].row)
        self.configuration.refit(self.kinds)
        history.begin(self, self.kinds - before)
        self._review_s = -math.inf

    def _watch(self, evse: Evse) -> None:
        if self.bank.plugged[evse.row] != evse.occupied:
            evse.occupied = not evse.occupied
            self.end(evse, "EVDisconnected")
            self._await_driver(evse)
        if self.bank.has(evse.row, "rcd_tripped") != (evse.trip is _RCD):
            self.set_trip(evse, None if evse.trip is _RCD else _RCD)

    def _await_driver(self, evse: Evse) -> None:
        """Forgets the last stay. A driver who is there shows the tag."""
        starts = evse.occupied and not self.has("waits_for_remote_start")
        evse.id_tag = self.emulation.id_tag if starts else None
        evse.finished, evse.remote_start_id, evse.start_profile = False, None, None
        if evse.trip is limits.OVERCURRENT:
            self.set_trip(evse, None)

    def reboot(self) -> None:
        """The worst kind: settings, profiles and transactions are lost without a word."""
        self.profiles.clear()
        self.configuration.forget()
        self.boot_reason = "PowerUp"
        for evse in self.evses.values():
            evse.operative = True
        self._restart()

    def reset(self, reason: Reason, boot_reason: str = "RemoteReset") -> None:
        """The orderly kind: transactions are ended and reported, and all that is stored stays."""
        for evse in self.evses.values():
            self.end(evse, reason)
        self.boot_reason, self._resets_when_idle = boot_reason, False
        self._restart_s = self.bank.time_s + _FAREWELL_S

    def reset_when_idle(self) -> bool:
        """False if it has to wait for a transaction to end."""
        self._resets_when_idle = True
        return not any(evse.transaction for evse in self.evses.values())

    def update_firmware(self, version: str) -> None:
        self.firmware = version
        self.reset("SoftReset", "FirmwareUpdate")

    def _restart(self) -> None:
        self.configuration.restart()
        self.notes.clear()
        self.registered, self._restart_s = False, math.inf
        self._down_until_s = self.bank.time_s + REBOOT_S
        for evse in self.evses.values():
            evse.transaction, evse.occupied = None, False
            self._await_driver(evse)
            self.bank.halt(evse.row)
            self.bank.wake(evse.row)

    def remote_start(
        self, number: int | None, id_tag: str, profile: Payload | None = None, request_id: int | None = None
    ) -> bool:
        if profile is not None and profile["charging_profile_purpose"] != "TxProfile":
            return False
        ready = ("Preparing",) if self.has("finishing_until_reset") else ("Preparing", "Finishing")
        for evse in self.evses.values():
            if number in (None, evse.number) and self.state(evse) in ready and not self.is_restarting:
                evse.id_tag, evse.finished = id_tag, False
                evse.start_profile, evse.remote_start_id = profile, request_id
                return True
        return False

    def set_availability(self, number: int | None, *, operative: bool) -> str:
        """The status to answer with. A running transaction may finish first."""
        if number and number not in self.evses:
            return "Rejected"
        evses = [self.evses[number]] if number else list(self.evses.values())
        for evse in evses:
            if operative and not evse.operative:
                self.bank.wake(evse.row)
            evse.operative = operative
        return "Scheduled" if not operative and any(evse.transaction for evse in evses) else "Accepted"

    def read(self, name: str) -> str:
        if name == MEASURANDS and self.has("boot_loop"):
            self.bank.inject(self.evses[1].row, "reboot")
        return self.configuration.variables[name].value

    def write(self, name: str, text: str) -> Outcome:
        if name == MEASURANDS and self.has("boot_loop"):
            if not set(members_of(text)) <= _SAFE_MEASURANDS:
                self.bank.inject(self.evses[1].row, "reboot")
            self.configuration.store(name, text)
            return "Accepted"
        return self.configuration.write(name, text)

    def set_profile(self, number: int, payload: Payload) -> None:
        """Installs and applies a profile, or raises `Refusal`."""
        legacy, now_s = self.emulation.version == "1.6", self.clock.monotonic()
        profile = Profile(number, payload, self.utc())
        if number and number not in self.evses:
            raise Refusal("UnknownEvse")
        commands.vet(self, profile)
        profile.check(
            negative_limits=self.negative_limits, needs_start=not legacy or self.has("refuses_relative")
        )
        if profile.unit not in self.configuration.rate_units:
            raise Refusal("UnsupportedRateUnit")
        if not 0 <= profile.level <= MAX_STACK_LEVEL:
            raise Refusal("InvalidStackLevel")
        if profile.purpose == "TxProfile":
            running = self.evses[number].transaction if number else None
            if not running or profile.transaction_id not in (running.id, None if legacy else running.id):
                raise Refusal("TxNotFound")
        if now_s - self._written_s.get((number, profile.purpose), -math.inf) < self.emulation.min_interval_s:
            raise Refusal("RateLimitExceeded")
        if commands.loses(self, profile):
            return
        commands.misread(self, profile)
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
        if not commands.loses(self, profile):
            profile.periods, profile.updated_s = [period], self.utc()
            self._heard(profile)

    def clear_profiles(
        self, profile_id: int | None, number: int | None, purpose: str | None, level: int | None
    ) -> bool:
        found = self.profiles.find(profile_id, number, purpose, level)
        cleared = [self.profiles.clear(old.id) for old in found if not commands.is_stuck(self, old)]
        self.review()
        return any(cleared)

    def _heard(self, profile: Profile) -> None:
        for evse in self.evses.values():
            if profile.evse in (0, evse.number):
                self.bank.renew(evse.row)
        self.review(profile)

    def _wanted_kw(self, evse: Evse, transaction: Transaction, moment: Moment) -> float:
        spec = self.wiring(evse)
        power_kw = self.profiles.power_kw(spec, transaction.began_s, moment)
        return (
            min(max(power_kw, -spec.max_discharge_kw * transaction.may_discharge), spec.max_charge_kw) + 0.0
        )

    def _cap_kw(self, began_s: float, moment: Moment) -> float:
        return max(self.profiles.power_kw(self.wiring(self.evses[1]), began_s, moment, cap=True), 0.0)

    def review(self, heard: Profile | None = None) -> None:
        """Steers each outlet to what the profiles now say. A cap on the station scales all charging alike."""
        moment = self.moment()
        running = [(evse, evse.transaction) for evse in self.evses.values() if evse.transaction]
        self._review_s = moment.now_s + _REVIEW_S
        if not running:
            return
        wanted_kw = [self._wanted_kw(evse, transaction, moment) for evse, transaction in running]
        charging_kw = sum(max(power_kw, 0.0) for power_kw in wanted_kw)
        cap_kw = self._cap_kw(running[0][1].began_s, moment)
        for (evse, transaction), limit_kw in zip(running, wanted_kw, strict=True):
            if limit_kw > 0 and charging_kw > cap_kw:
                limit_kw *= cap_kw / charging_kw
            leader = self.profiles.leader(evse.number, transaction.began_s, moment) if heard else None
            outlet = limits.Outlet(
                self, evse, transaction, commanded=leader is not None and leader[0] is heard
            )
            power_kw = limits.offer_kw(outlet, limit_kw)
            transaction.limit_kw = limit_kw
            transaction.interrupted |= limit_kw == 0 or self.bank.has(evse.row, "error")
            if evse.transaction and power_kw != self.bank.command_kw[evse.row]:
                self.bank.steer(evse.row, power_kw)
            self._review_s = min(self._review_s, self.profiles.next_edge_s(moment.now_s, transaction.began_s))

    def composite(self, evse: Evse | None, duration_s: int, unit: str) -> list[Payload]:
        """The periods of an outlet's composite schedule from now, as if a transaction were running.

        With no outlet, they are those of the whole station.
        """
        first = moment = self.moment()
        evses = [evse] if evse else list(self.evses.values())
        stays = [(each, each.transaction or Transaction(id="", began_s=first.now_s)) for each in evses]
        periods: dict[int, float] = {}
        for _ in range(_MOST_PERIODS):
            wanted_kw = sum(self._wanted_kw(each, transaction, moment) for each, transaction in stays)
            power_kw = min(wanted_kw, self._cap_kw(stays[0][1].began_s, moment))
            periods[math.ceil(moment.now_s - first.now_s)] = round(
                power_kw * 1000 if unit == "W" else power_kw / self.wiring(evses[0]).kw_per_amp, 1
            )
            edges = [self.profiles.next_edge_s(moment.now_s, transaction.began_s) for _, transaction in stays]
            moment = replace(moment, now_s=min(edges))
            if moment.now_s >= first.now_s + duration_s:
                break
        signed = "setpoint" if self.emulation.version == "2.1" else "limit"
        return [{"startPeriod": at, signed if value < 0 else "limit": value} for at, value in periods.items()]
