"""One connector's actuator: a slot with the newest command, and the search for a form the station takes."""

import logging
import math
from dataclasses import replace
from typing import NamedTuple, Protocol

import orjson

from controller.fleet.connector import Connector
from controller.fleet.interfaces import Device
from controller.sites.reservation import borrows, loan_life_s
from drivers.ocpp import charging_profiles
from drivers.ocpp.charging_profiles import Form
from drivers.ocpp.pacing import RATE_LIMIT_EXCEEDED
from drivers.ocpp.station_state import StationState
from drivers.ocpp.transport import counters
from drivers.ocpp.transport.messages import Payload
from drivers.ocpp.transport.rpc import CLOSED, TIMEOUT, Answer, Link, is_accepted, reason_code

log = logging.getLogger(__name__)
# A form that has worked is given up only after this many refusals in a row: one may be a passing state.
_REFUSALS_OF_A_PROVEN_FORM = 3
_FAILED_UPDATES = 2
_PAUSE_S = (2.0, 60.0)
# Stations also refuse for a while, as at a transaction's start, so a form that can discharge is tried again.
_RETRY_S = (15.0, 3600.0)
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

    def publish(self) -> None: ...


class SmartCharging:
    def __init__(self, station: StationState, evse: CommandedEvse) -> None:
        self._station, self._evse = station, evse
        self._counters, self._clock = self._station.shared.counters, self._station.shared.clock
        self._forms: tuple[Form, ...] = ()
        self.form = Form(mode="limit", dynamic=False, unit="W", stack_level=0)
        self.used = False
        """The station may hold a profile of ours."""
        self.paused_until_s = 0.0
        """Not zero while the station is left alone after refusing every form."""
        self._pause_s = _PAUSE_S[0]
        self._retry_s, self._retry_at_s = _RETRY_S[0], math.inf
        self._proven = self._updates_proven = False
        self._failures = self._failed_updates = 0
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
        self._epoch = 0

    @property
    def profile_id(self) -> int:
        return self.form.first_id + self._evse.number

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

    def choose_forms(self, *, afresh: bool) -> None:
        """`afresh` forgets what was refused: a new car or new firmware may take it."""
        forms = self._station.forms()
        if afresh:
            self._power_kw, self.paused_until_s, self._pause_s = None, 0.0, _PAUSE_S[0]
            self._curve_kinds, self._failed_updates, self._retry_s = [True, False], 0, _RETRY_S[0]
        changed, self._forms = forms != self._forms, forms
        if afresh or (changed and not (self._proven and self.form in forms)):
            if afresh or self.form != forms[0]:
                self._use(forms[0])
            self.forget_profile()

    def forget_profile(self) -> None:
        """The station may have lost our profile, so the next command installs it again."""
        self._installed = None
        self._evse.connector.resend()

    def renegotiated(self) -> None:
        """The station now waits for a whole profile, and may take a setpoint that it refused before."""
        if self.form.mode != self._forms[0].mode:
            self.choose_forms(afresh=True)
            self._evse.publish()
        self.forget_profile()

    def repeat(self) -> None:
        """Sends the last command again now, for a station that lets its newest profile win."""
        self.forget_profile()
        if self.used:
            self._queue()

    def sweep(self, now_s: float) -> None:
        if 0 < self.paused_until_s <= now_s:
            self.paused_until_s = 0.0
            self._evse.connector.resend()
            self._evse.publish()
        if now_s >= self._retry_at_s:
            self._retry_s = min(4 * self._retry_s, _RETRY_S[1])
            self._use(self._forms[0])
            self.forget_profile()
            self._evse.publish()
        self._station.wake_at(self._retry_at_s)
        if now_s >= self._held_until_s:
            self._queue()
        self._station.wake_at(self.paused_until_s or self._held_until_s)

    def pulled(self, profile_id: int | None) -> Payload | None:
        """The update for a station that asks for one. Never a discharge or a loan: it would renew them."""
        if borrows(self._evse.connector, self._power_kw or 0):
            return None
        if profile_id != self.profile_id or self._installed is not _POWER or (self._power_kw or 0) < 0:
            return None
        if self._power_kw is None or self._clock.monotonic() - self._commanded_s > self._watchdog_s():
            return None
        return {"setpoint" if self.form.mode == "setpoint" else "limit": self._value(self._power_kw)}

    def describe(self, device: Device) -> Device:
        """`device` with what follows from the present form."""
        station, spec, form = self._station, self._evse.connector.spec, self.form
        profile, watchdog_s = station.profile, self._watchdog_s()
        interval_s = 0.0 if form.dynamic else self._stored_interval_s()
        paced_s = interval_s if spec.min_interval_s is None else spec.min_interval_s
        renewable = paced_s <= watchdog_s / 2
        least_kw = charging_profiles.least_current_a(form.unit, profile) * spec.kw_per_amp
        return replace(
            device,
            max_discharge_kw=math.inf if form.mode != "limit" and renewable else 0.0,
            min_charge_kw=least_kw,
            min_discharge_kw=least_kw,
            step_kw=profile.step_a * spec.kw_per_amp if form.unit == "A" else 0.0,
            min_interval_s=interval_s,
            watchdog_s=watchdog_s if profile.expires else None,
            hold_s=(watchdog_s if form.dynamic else self._hold_s()) if profile.expires else None,
            loan_s=math.ceil(loan_life_s(spec, paced_s)) if profile.expires else None,
            fallback_kw=station.fallback_kw,
            by_current=form.unit == "A",
            local_droop=self._follows_curves() and renewable,
        )

    def _watchdog_s(self) -> int:
        return int(self._evse.connector.spec.watchdog_s)

    def _stored_interval_s(self) -> float:
        station, spec = self._station, self._evse.connector.spec
        interval_s = station.profile.min_interval_s
        if spec.max_discharge_kw and "min_interval_s" not in station.profile.model_fields_set:
            interval_s = min(interval_s, self._watchdog_s() / 2)  # A mere default gives way to the watchdog.
        return max(interval_s, station.pacing.round_s)

    def _interval_s(self) -> float:
        connector = self._evse.connector
        return float(connector.fleet.min_interval_s[connector.row])

    def _hold_s(self) -> int:
        interval_s = max(self._stored_interval_s(), self._evse.connector.spec.min_interval_s or 0)
        return max(self._station.profile.hold_s, math.ceil(4 * interval_s))

    def _follows_curves(self) -> bool:
        station = self._station
        stated = station.profile.local_frequency
        supported = station.capabilities.local_frequency if stated is None else stated
        return supported and station.version == "ocpp2.1" and bool(self._curve_kinds)

    def _use(self, form: Form) -> None:
        self.form, self._installed = form, None
        self._proven = self._updates_proven = False
        self._failures, self._retry_at_s = 0, math.inf
        self._epoch += 1

    def _value(self, power_kw: float) -> float:
        spec = self._evse.connector.spec
        power_kw /= self._evse.connector.phase_share
        least_kw = 0.0 if self.form.mode == "limit" else -spec.max_discharge_kw
        power_kw = min(max(power_kw, least_kw), spec.max_charge_kw)
        return charging_profiles.in_unit(power_kw, self.form.unit, spec, self._station.profile)

    def _queue(self) -> None:
        link = self._station.link
        self._held_until_s = math.inf
        if link is not None and self._queued_on is not link:
            self._queued_on = link
            link.offer(self._write)

    def _write(self) -> None:
        link, self._queued_on = self._queued_on, None
        power_kw, curve, form = self._power_kw, self._curve, self.form
        if link is None or power_kw is None or self.paused_until_s or not self._evse.active:
            return
        now_s = self._clock.monotonic()
        age_s = now_s - self._commanded_s
        expiring = power_kw < 0 or bool(curve)
        if expiring and age_s > min(_STALE_S, self._watchdog_s() - 1):
            self._evse.connector.resend()
            return
        if curve:
            form = replace(form, unit="W", dynamic=form.dynamic and self._curve_kinds[0])
        self._sent = (form, curve, self._epoch)
        life_s = self._watchdog_s() if expiring or form.dynamic else self._hold_s()
        if not curve and borrows(self._evse.connector, power_kw):
            life_s = min(life_s, math.ceil(loan_life_s(self._evse.connector.spec, self._interval_s())))
        if curve == self._installed and life_s == self._life_s:
            self._update(link, None if curve else power_kw)
        elif self._station.leaving and self._profile_to_update():
            self._update(link, power_kw)  # A whole profile may be refused as too soon.
        elif (turn_s := self._turn_s(curve)) > now_s and not self._station.leaving:
            self._held_until_s = turn_s
            self._station.wake_at(turn_s)
            if not curve:
                self._update_meanwhile(link, power_kw, life_s)
        else:
            self._station.pacing.sent(form.purpose)
            link.call(b"SetChargingProfile", self._profile(link, power_kw, life_s, age_s), self._set_answered)
            self.used, self._installed, self._life_s = True, None, life_s
            self._counters[counters.SETPOINTS_WRITTEN] += 1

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
        field = b"setpoint" if self.form.mode == "setpoint" else b"limit"
        update = b"" if power_kw is None else b'"%b":%a' % (field, self._value(power_kw))
        payload = b'{"chargingProfileId":%d,"scheduleUpdate":{%b}}' % (self.profile_id, update)
        link.call(b"UpdateDynamicSchedule", payload, self._update_answered)
        self._counters[counters.SETPOINTS_WRITTEN] += 1

    def _profile(self, link: Link, power_kw: float, life_s: int, age_s: float) -> bytes:
        form, curve, _ = self._sent
        spec, profile = self._evse.connector.spec, self._station.profile
        late_s, loan = min(age_s, _STALE_S), not curve and borrows(self._evse.connector, power_kw)
        if power_kw < 0 or curve or loan:
            # On a clock that is behind, all of the duration is still to come, so it may not be padded.
            backdate_s, duration_s = self._strict_backdate_s(life_s, late_s, loan=loan), life_s
        else:
            backdate_s = max(late_s, profile.backdate_s)
            duration_s = life_s if form.dynamic else life_s + profile.backdate_s
        request = charging_profiles.set_charging_profile(
            link.version,
            form,
            self._evse.number,
            curve or charging_profiles.power_period(form, self._value(power_kw), spec, profile),
            start_utc_s=int(self._clock.utc() - backdate_s),
            duration_s=duration_s,
            transaction_id=self._evse.transaction_id,
        )
        return orjson.dumps(request)

    def _strict_backdate_s(self, life_s: int, late_s: float, *, loan: bool) -> float:
        """Puts the start of a command that must expire on time at the station's own "now"."""
        profile, behind_s = self._station.profile, self._station.clock.behind_s()
        if behind_s is None:
            # A mere default must leave the command enough of its life to be renewed in.
            stated = "backdate_s" in profile.model_fields_set
            behind_s = profile.backdate_s if stated else min(profile.backdate_s, life_s // 3)
        # A discharge never starts in our future: it would come late if the clock were then put right.
        if loan and -self._hold_s() < behind_s < 0:
            return behind_s + late_s
        return max(behind_s, late_s)

    def _judge(self, payload: Payload, error: str) -> bool | None:
        """Whether the command was accepted; None if the answer says nothing about the present form."""
        if is_accepted(payload):
            self._counters[counters.SETPOINTS_ACKNOWLEDGED] += 1
            return True if self._sent[2] == self._epoch else None
        if error not in (TIMEOUT, CLOSED):
            self._counters[counters.SETPOINTS_REFUSED] += 1
        if error == CLOSED or self._sent[2] != self._epoch or self._station.leaving:
            return None
        self._evse.connector.resend()
        return False

    def _update_answered(self, payload: Payload, error: str) -> None:
        accepted = self._judge(payload, error)
        if accepted:
            self._updates_proven, self._failed_updates = True, 0
        elif accepted is False:
            expected = self._installed is None or (error == TIMEOUT and self._updates_proven)
            self._installed = self._updatable = None
            self._failed_updates += not expected
            if self._failed_updates >= _FAILED_UPDATES:
                self._failed_updates = 0
                if self._sent[1]:
                    self._curve_kinds = [False]
                else:
                    self._step_down(f"updates: {error or 'Rejected'}", dynamic=False)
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
            self._failures, self._pause_s = 0, _PAUSE_S[0]
            if curve:
                self._next_curve_s = self._clock.monotonic() + self._stored_interval_s()
            else:
                self._proven = True
        elif accepted is False and reason == RATE_LIMIT_EXCEEDED:
            self._queue()
        elif accepted is False and form.omits_phases != self._station.refuses_phases:
            self.choose_forms(afresh=False)
            self._queue()
        elif accepted is False and curve:
            if error != TIMEOUT:
                self._curve_kinds = [False] if form.dynamic else []
                if not self._curve_kinds:
                    self._curve = _POWER
                    self._evse.publish()
                self._queue()
        elif accepted is False and not (error == TIMEOUT and self._proven):
            self._failures += 1
            if self._failures >= (_REFUSALS_OF_A_PROVEN_FORM if self._proven else 1 + (error == TIMEOUT)):
                self._step_down(error or reason or "Rejected")
                self._queue()

    def _step_down(self, why: str, *, dynamic: bool = True) -> None:
        rest = [
            form for form in self._forms[self._forms.index(self.form) + 1 :] if dynamic or not form.dynamic
        ]
        name = (self._station.id, self._evse.number)
        log.info("Charger %r connector %d refused a %s: %r", *name, self.form, why)
        if not rest:
            log.warning("Charger %r connector %d refuses every kind of charging profile", *name)
            self.paused_until_s = self._clock.monotonic() + self._pause_s
            self._pause_s = min(2 * self._pause_s, _PAUSE_S[1])
            self._station.wake_at(self.paused_until_s)
        self._use(rest[0] if rest else self._forms[0])
        if self.form.mode != self._forms[0].mode and self._evse.connector.spec.max_discharge_kw:
            self._retry_at_s = self._clock.monotonic() + self._retry_s
            self._station.wake_at(self._retry_at_s)
        self._evse.publish()
