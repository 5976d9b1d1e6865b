"""One connector's actuator: a slot with the newest command, and the profile or update that carries it."""

import math
from dataclasses import replace
from typing import NamedTuple, Protocol

import orjson

from controller.fleet.connector import Connector
from controller.fleet.interfaces import MOST_ON_ONE_PHASE_KW, Device, Symptom
from controller.fleet.meter_check import FLOWING_KW
from controller.sites.reservation import borrows, loan_life_s
from drivers.ocpp import charging_profiles, pause_ends, requests, schedule_times
from drivers.ocpp.backend_caps import Steps
from drivers.ocpp.command_limits import CommandLimits
from drivers.ocpp.form_search import FormSearch
from drivers.ocpp.forms import Form, Signs, fallback_forms, instead_of_ignored
from drivers.ocpp.pacing import RATE_LIMIT_EXCEEDED
from drivers.ocpp.station_state import StationState
from drivers.ocpp.transport import counters
from drivers.ocpp.transport.messages import Payload
from drivers.ocpp.transport.rpc import CLOSED, TIMEOUT, Answer, Link, is_accepted, reason_code

_FAILED_UPDATES = 2
# The same limit after this long was a renewal, not a repeat that was asked for.
_RENEWAL_S = 20.0
# A station may take this long to act on a pause, even if it has been lifted meanwhile.
_PAUSE_LINGERS_S = 10.0
# A discharge that has waited this long for the line is not sent: it would outlive its watchdog by as much.
_STALE_S = 2.0
_POWER: Payload = {}
"""In place of a curve: the command is a plain power."""


class _Updatable(NamedTuple):
    """A Dynamic profile that the station probably still holds, even while it is due to be sent again."""

    form: Form
    transaction_id: str | int | None
    life_s: int


class CommandedEvse(Protocol):
    number: int
    connector: Connector
    active: bool
    transaction_id: str | int | None

    @property
    def began_utc_s(self) -> float | None: ...
    def publish(self) -> None: ...


class SmartCharging:
    def __init__(self, station: StationState, evse: CommandedEvse) -> None:
        self._station, self._evse = station, evse
        self._counters, self._clock = self._station.shared.counters, self._station.shared.clock
        self.search = FormSearch(station, evse.number, self._form_changed)
        self.limits = CommandLimits(station, evse.connector, self.search)
        self.used = False
        """The station may hold a profile of ours."""
        self.accepted_kw: float | None = None
        """The latest power that the station has accepted in this transaction."""
        self._updates_proven_in, self._failed_updates = -1, 0
        self._curve_kinds = [True, False]
        self._next_curve_s = -math.inf
        # The slot.
        self._power_kw: float | None = None
        self._curve: Payload = _POWER
        self._commanded_s = 0.0
        self._queued_on: Link | None = None
        self._held_until_s = math.inf
        # The Dynamic profile on the station, and the command in flight.
        self._installed: Payload | None = None
        self._life_s = 0
        self._updatable: _Updatable | None = None
        self._sent: tuple[Form, Payload, int] = (self.form, _POWER, 0)
        self._sent_value, self._sent_kw, self._sent_at_s = math.nan, 0.0, -math.inf
        self._renewed = self._cleared = False
        self._pause = (math.inf, -math.inf)
        """When the latest pause was sent, and when it was lifted."""

    @property
    def form(self) -> Form:
        return self.search.form

    @property
    def wants_power(self) -> bool:
        return bool(self._power_kw)

    @property
    def paused_for_s(self) -> float | None:
        """None unless a pause of ours may be in force."""
        now_s = self._clock.monotonic()
        if self._station.fallback_kw == 0 and not self.accepted_kw and self._pause[1] == -math.inf:
            return 0.0  # Its share of a site is under its least power, so the fallback profile is a pause.
        return now_s - self._pause[0] if now_s < self._pause[1] + _PAUSE_LINGERS_S else None

    @property
    def profile_id(self) -> int:
        return self.search.form.first_id + self._evse.number

    def set_power(self, power_kw: float) -> None:
        if math.isfinite(power_kw):
            self._power_kw, self._curve, self._commanded_s = power_kw, _POWER, self._clock.monotonic()
            self._queue()

    def set_curve(self, baseline_kw: float, points: tuple[tuple[float, float], ...]) -> None:
        if not (self._follows_curves() and 2 <= len(points) <= charging_profiles.MAX_CURVE_POINTS):
            self.set_power(baseline_kw)
            return
        self._power_kw, self._curve = baseline_kw, charging_profiles.curve_period(baseline_kw, points)
        self._commanded_s = self._clock.monotonic()
        self._queue()

    def share_changed(self) -> None:
        self._station.share_changed()

    def set_caps(self, caps: Steps) -> None:
        """The command in force is cut to a new cap at once, without waiting for the next tick."""
        if caps == self.limits.caps:
            return
        before, self.limits.caps = self.limits.cap, caps
        self._evse.publish()
        falls_soon = self.limits.lower_cap_in_s(self._power_kw or 0.0) < self.limits.hold_s()
        if self.limits.cap.within(before) != before or falls_soon:
            self._curve = _POWER
            if self.limits.cap.phases != before.phases:
                self._installed = None
            self._queue()
        elif self.limits.cap.phases != before.phases:
            self.forget_profile()

    def begin_again(self, *, new_car: bool = False) -> None:
        """A new transaction or connection may take what was refused."""
        self._power_kw, self._curve_kinds, self._failed_updates = None, [True, False], 0
        self.search.begin_again(new_car=new_car)
        self.forget_profile()

    def forget_transaction(self) -> None:
        self.accepted_kw, self._sent_value, self._pause = None, math.nan, (math.inf, -math.inf)

    def follow_station(self) -> None:
        if self.search.follow_station():
            self.forget_profile()

    def notice(self, symptom: Symptom, *, foreign_limit: bool) -> None:
        station, form, connector = self._station, self.form, self._evse.connector
        power_kw = float(connector.fleet.power_kw[connector.row])
        too_much = power_kw > max(self._sent_kw, 0.0) + FLOWING_KW
        if symptom == Symptom.FOLLOWS:
            self.search.followed()
        elif symptom == Symptom.WITHDRAWN and self._sent[1]:
            self._curve_kinds = []
            station.note(ignores_curves=too_much or station.lessons.found.ignores_curves)
            self._evse.publish()
        # With whole amps as its next try, the controller's test setpoints show at once whether that helps.
        elif symptom == Symptom.IGNORES or (
            symptom == Symptom.WITHDRAWN and too_much and self._sent_a_fraction()
        ):
            signs = Signs(
                fractional=self._sent_a_fraction(),
                one_phase=FLOWING_KW < power_kw <= MOST_ON_ONE_PHASE_KW and self._may_have_one_phase(),
                clock_is_off=station.clock_behind_s() != 0,
                withholds=not too_much,
                foreign_limit=foreign_limit,
            )
            self.search.ignored(instead_of_ignored(form, station.forms(), station.capabilities, signs))
        elif symptom == Symptom.UNANSWERED and too_much and self._renewed and not form.dynamic:
            self.search.adopt(replace(form, varies=True))

    def forget_profile(self) -> None:
        """The station may have lost our profile, so the next command installs it again."""
        self._installed = None
        self._evse.connector.resend()

    def renegotiated(self) -> None:
        """The station now waits for a whole profile, and may take a setpoint that it refused before."""
        if self.form.mode != self.search.best.mode:
            self.begin_again()
            self._evse.publish()
        self.forget_profile()

    def repeat(self) -> None:
        """Sends the last command again now, for a station that lets its newest profile win."""
        self.forget_profile()
        if self.used:
            self._queue()

    def sweep(self, now_s: float) -> None:
        self.search.sweep(now_s)
        if now_s >= self._held_until_s:
            self._queue()
        self._station.wake_at(self._held_until_s)

    def pulled(self, profile_id: int | None) -> Payload | None:
        """The update for a station that asks for one. Never a discharge or a loan: it would renew them."""
        if borrows(self._evse.connector, self._power_kw or 0):
            return None
        if profile_id != self.profile_id or self._installed is not _POWER or (self._power_kw or 0) < 0:
            return None
        if self._power_kw is None or self._clock.monotonic() - self._commanded_s > self.limits.watchdog_s():
            return None
        return {"setpoint" if self.form.mode == "setpoint" else "limit": self.limits.value(self._power_kw)}

    def describe(self, device: Device) -> Device:
        return self.limits.describe(device, follows_curves=self._follows_curves())

    def _may_have_one_phase(self) -> bool:
        wired = len(self._evse.connector.spec.phases)
        return wired > 1 and self._station.phases() is None and not self.form.omits_phases

    def _sent_a_fraction(self) -> bool:
        return self.form.unit == "A" and self._sent_value % 1 > 0 and not self.form.varies

    def _follows_curves(self) -> bool:
        station = self._station
        stated = station.profile.local_frequency
        supported = station.capabilities.local_frequency if stated is None else stated
        supported &= bool(stated) or not station.lessons.found.ignores_curves
        return supported and station.version == "ocpp2.1" and bool(self._curve_kinds)

    def _form_changed(self) -> None:
        self.forget_profile()
        self._evse.publish()

    def _next_value(self, power_kw: float) -> float:
        """In the form's unit, and noted as sent."""
        value, now_s = self.limits.value(power_kw), self._clock.monotonic()
        same = value == self._sent_value
        if value == 0 and self._pause[1] < math.inf:
            self._pause = (now_s, math.inf)
        elif value != 0 and self._pause[1] == math.inf:
            self._pause = (self._pause[0], now_s)
            pause_ends.note_outlasted(self._station.lessons, now_s - self._pause[0])
        if same and self.form.varies and not self.form.whole_amps:
            value = round(value + (0.1 if self.form.unit == "A" else 1), 1)
        self._renewed = same and now_s - self._sent_at_s >= _RENEWAL_S
        self._sent_value, self._sent_kw, self._sent_at_s = value, power_kw, now_s
        self._counters[counters.SETPOINTS_WRITTEN] += 1
        return value

    def _queue(self) -> None:
        link = self._station.link
        self._held_until_s = math.inf
        if link is not None and self._queued_on is not link:
            self._queued_on = link
            link.offer(self._write)

    def _write(self) -> None:
        link, self._queued_on = self._queued_on, None
        power_kw, curve, form = self._power_kw, self._curve, self.search.form
        if link is None or power_kw is None or self.search.paused_until_s:
            return
        if not self._evse.active:
            if power_kw > 0 and self._station.fallback_kw == 0 and self._evse.connector.session is not None:
                self._write_ahead(link, power_kw)
            return
        now_s = self._clock.monotonic()
        age_s = now_s - self._commanded_s
        expiring = power_kw < 0 or bool(curve)
        if expiring and age_s > min(_STALE_S, self.limits.watchdog_s() - 1):
            self._evse.connector.resend()
            return
        if curve:
            form = replace(
                form, unit="W", kind="Dynamic" if form.dynamic and self._curve_kinds[0] else "Absolute"
            )
        self._sent = (form, curve, self.search.epoch)
        life_s = self.limits.watchdog_s() if expiring or form.dynamic else self.limits.hold_s()
        if not curve and borrows(self._evse.connector, power_kw):
            life_s = min(life_s, math.ceil(loan_life_s(self._evse.connector.spec, self.limits.interval_s())))
        if not form.dynamic and (lower_in_s := self.limits.lower_cap_in_s(power_kw)) < life_s:
            life_s = max(math.ceil(lower_in_s), 1)  # If we die, it must not override that cap.
        if curve == self._installed and life_s == self._life_s:
            self._update(link, None if curve else power_kw)
        elif self._station.leaving and self._profile_to_update():
            self._update(link, power_kw)  # A whole profile may be refused as too soon.
        elif (turn_s := self._turn_s(curve)) > now_s and not self._station.leaving:
            self._held_until_s = turn_s
            self._station.wake_at(turn_s)
            if not curve:
                self._update_meanwhile(link, power_kw, life_s)
        elif form.clears_first and not self._cleared:
            action, request = requests.clear_profile(link.version, self.profile_id)
            link.call(action.encode(), orjson.dumps(request), self._clear_answered)
        else:
            self._station.pacing.sent(form.purpose)
            link.call(b"SetChargingProfile", self._profile(link, power_kw, life_s, age_s), self._set_answered)
            self.used, self._installed, self._life_s = True, None, life_s
            self._cleared = False

    def _write_ahead(self, link: Link, power_kw: float) -> None:
        """The next transaction is not to start under a fallback of zero, which has ended the last."""
        connector, station = self._evse.connector, self._station
        form = replace(fallback_forms([self.form])[0], stack_level=1)
        life_s = math.ceil(loan_life_s(connector.spec, self.limits.interval_s()))
        span = schedule_times.strict(station, form, life_s, 0.0, loan=True)
        period = self.limits.supply().power_period(form, self.limits.value(power_kw))
        request = charging_profiles.set_charging_profile(
            link.version,
            form,
            self._evse.number,
            period,
            start_utc_s=span.start_utc_s,
            duration_s=span.duration_s,
        )
        link.call(b"SetChargingProfile", orjson.dumps(request), lambda payload, error: None)
        self.used = True

    def _clear_answered(self, payload: Payload, error: str) -> None:
        self._cleared = True
        self._queue()

    def _turn_s(self, curve: Payload) -> float:
        """When a whole profile may next be sent."""
        if curve and self._next_curve_s > self._clock.monotonic():
            return self._next_curve_s
        return self._station.pacing.turn_s(self._evse.number, self.form.purpose)

    def _profile_to_update(self) -> _Updatable | None:
        """None if the profile that the station holds is of another form or transaction."""
        held = self._updatable
        current = held and held.form == self.form and held.transaction_id == self._evse.transaction_id
        return held if current else None

    def _update_meanwhile(self, link: Link, power_kw: float, life_s: int) -> None:
        """The installed profile serves, except for a loan that it would make last too long."""
        if held := self._profile_to_update():
            share_kw = self._evse.connector.vehicle_share_kw
            self._update(link, power_kw if held.life_s <= life_s else min(power_kw, share_kw))

    def _update(self, link: Link, power_kw: float | None) -> None:
        """None renews a curve."""
        field = b"setpoint" if self.search.form.mode == "setpoint" else b"limit"
        update = b"" if power_kw is None else b'"%b":%a' % (field, self._next_value(power_kw))
        payload = b'{"chargingProfileId":%d,"scheduleUpdate":{%b}}' % (self.profile_id, update)
        link.call(b"UpdateDynamicSchedule", payload, self._update_answered)
        self._counters[counters.SETPOINTS_WRITTEN] += power_kw is None

    def _profile(self, link: Link, power_kw: float, life_s: int, age_s: float) -> bytes:
        form, curve, _ = self._sent
        station, evse = self._station, self._evse
        late_s, loan = min(age_s, _STALE_S), not curve and borrows(evse.connector, power_kw)
        if (power_kw < 0 or curve or loan) and form.kind != "Relative":
            span = schedule_times.strict(station, form, life_s, late_s, loan=loan)
        else:
            span = schedule_times.lasting(station, form, life_s, late_s, evse.began_utc_s)
        self._counters[counters.SETPOINTS_WRITTEN] += bool(curve)
        request = charging_profiles.set_charging_profile(
            link.version,
            form,
            evse.number,
            curve or self.limits.supply().power_period(form, self._next_value(power_kw)),
            start_utc_s=span.start_utc_s,
            duration_s=span.duration_s,
            transaction_id=evse.transaction_id,
        )
        return orjson.dumps(request)

    def _judge(self, payload: Payload, error: str) -> bool | None:
        """Whether the command was accepted; None if the answer says nothing about the present form."""
        if is_accepted(payload):
            self._counters[counters.SETPOINTS_ACKNOWLEDGED] += 1
            self.accepted_kw = None if self._sent[1] else self._sent_kw
            return True if self._sent[2] == self.search.epoch else None
        if error not in (TIMEOUT, CLOSED):
            self._counters[counters.SETPOINTS_REFUSED] += 1
        if (
            error == CLOSED
            or self._sent[2] != self.search.epoch
            or self._station.leaving
            or not self._evse.active
        ):
            return None
        self._evse.connector.resend()
        return False

    def _update_answered(self, payload: Payload, error: str) -> None:
        accepted = self._judge(payload, error)
        if accepted:
            self._updates_proven_in, self._failed_updates = self.search.epoch, 0
        elif accepted is False:
            expected = self._installed is None or (
                error == TIMEOUT and self._updates_proven_in == self.search.epoch
            )
            self._installed = self._updatable = None
            self._failed_updates += not expected
            if self._failed_updates >= _FAILED_UPDATES:
                self._failed_updates = 0
                if self._sent[1]:
                    self._curve_kinds = [False]
                else:
                    self.search.updates_refused(error or "Rejected")
            self._next_curve_s = -math.inf
            self._queue()

    def _set_answered(self, payload: Payload, error: str) -> None:
        form, curve, _ = self._sent
        accepted, reason = self._judge(payload, error), reason_code(payload)
        self._station.profile_answered(self._evse.number, form, Answer(payload, error))
        if is_accepted(payload) or error:  # Unanswered, it may have replaced the last one too.
            self._updatable = None
        if accepted:
            self._installed = curve if form.dynamic else None
            if form.dynamic and not curve:
                self._updatable = _Updatable(form, self._evse.transaction_id, self._life_s)
            if curve:
                self._next_curve_s = self._clock.monotonic() + self.limits.stored_interval_s()
            else:
                self.search.accepted()
        elif accepted is False and reason == RATE_LIMIT_EXCEEDED:
            self._queue()
        elif accepted is False and form.omits_phases != self._station.forms()[0].omits_phases:
            self.follow_station()
            self._queue()
        elif accepted is False and curve:
            if error != TIMEOUT:
                self._curve_kinds = [False] if form.dynamic else []
                if not self._curve_kinds:
                    self._curve = _POWER
                    self._evse.publish()
                self._queue()
        elif accepted is False:
            why = error or reason or "Rejected"
            if self.search.refused(why, unanswered=error == TIMEOUT, fractional=self._sent_a_fraction()):
                self._queue()
