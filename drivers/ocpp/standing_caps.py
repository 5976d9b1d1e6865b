"""Leaves the backend's caps on the station, under our commands, so that they hold without us too.

Those for any car go into the fallback profile. Those of one transaction go into a profile of that
transaction, which ends with it.
"""

import math
from collections.abc import Mapping
from dataclasses import replace

from controller.clock import DAY_S
from drivers.config.charger import MAX_CONNECTORS
from drivers.ocpp import charging_profiles, requests
from drivers.ocpp.backend_caps import NO_CAP, Steps
from drivers.ocpp.evse import Evse
from drivers.ocpp.forms import Form, fallback_forms
from drivers.ocpp.pacing import RATE_LIMIT_EXCEEDED
from drivers.ocpp.station_state import StationState
from drivers.ocpp.transport.messages import Payload
from drivers.ocpp.transport.rpc import CLOSED, TIMEOUT, Link, reason_code
from drivers.ocpp.variables import Ask

_MOST_PERIODS = 6


class StandingCaps:
    def __init__(self, station: StationState, evses: Mapping[int, Evse]) -> None:
        self._station, self._evses = station, evses
        self.takes_schedules = self._takes_them_by_transaction = True
        self._installed: dict[int, tuple[object, ...]] = {}
        """By EVSE, what its transaction's profile was made from, if it surely holds that."""
        self._key = f"ocpp-standing/{station.id}"

    @property
    def may_be_held(self) -> list[int]:
        """The EVSEs that may hold one, also from before our restart or from a backend that they had."""
        return self._station.shared.store.get(self._key) or []

    def forget(self) -> None:
        self._installed.clear()

    def for_the_fallback(self) -> Steps:
        """Where a transaction cannot have its own, a lone EVSE's fallback profile has to serve."""
        caps = self._station.unattended_caps
        if len(self._evses) == 1 and not self._fits_under_our_commands(self._evses[1]):
            return caps.by_evse.get(1, caps.of_any_car)
        return caps.of_any_car

    def request(
        self, link: Link, form: Form, evse: Evse | None, steps: Steps, start_utc_s: float
    ) -> tuple[Payload, float]:
        """The share of a site within these caps, and the most that this allows. No EVSE is the fallback."""
        station, connector = self._station, (evse or self._evses[1]).connector
        supply, spec = station.supply(connector), connector.spec
        # The form of the commands may be in watts, whereas a share in amps is for all the wired phases.
        on_all_phases = len(spec.phases) / supply.phases if form.unit == "A" and not spec.site else 1.0
        share_kw = connector.site_share * spec.unattended_kw * on_all_phases
        start_s, behind_s = max(int(start_utc_s), 0), station.clock_behind_s()
        most_periods = _MOST_PERIODS if form.kind == "Absolute" and self.takes_schedules else 1
        periods: list[Payload] = []
        for from_utc_s, cap in steps[:most_periods]:
            capped = supply.under(cap)
            allowed_kw = math.inf if cap == NO_CAP else capped.allowed_kw(form, cap.amps, cap.watts)
            period = capped.power_period(form, capped.in_unit(min(share_kw, allowed_kw), form))
            if not periods or period != periods[-1] | {"startPeriod": 0}:
                periods.append(period | {"startPeriod": math.ceil(max(from_utc_s - behind_s - start_s, 0))})
        request = charging_profiles.set_charging_profile(
            link.version,
            form,
            evse.number if evse else 0,
            *periods,
            start_utc_s=start_s,
            duration_s=None,
            transaction_id=evse.transaction_id if evse else None,
        )
        limit = max(period["limit"] for period in periods)
        return request, limit / 1000 if form.unit == "W" else limit * spec.kw_per_amp

    def start_utc_s(self) -> float:
        """A day back covers a station that keeps local time."""
        return self._station.shared.clock.utc() - max(self._station.clock_behind_s(), 0.0) - DAY_S

    async def install(self, link: Link, ask: Ask) -> float:
        """Those of the transactions. Returns when to try again, or infinity."""
        for evse in list(self._evses.values()):
            steps = self._station.unattended_caps.by_evse.get(evse.number)
            form = self._form(evse)
            if steps is None or not self._fits_under_our_commands(evse):
                await self._remove(link, ask, evse, form)
            elif self._installed.get(evse.number) != self._terms(evse, steps):
                if (turn_s := self._station.pacing.turn_s(0, form.purpose)) > link.now():
                    return turn_s
                if not await self._offer(link, ask, evse, form, steps):
                    return link.now()
        return math.inf

    def _fits_under_our_commands(self, evse: Evse) -> bool:
        form = evse.smart_charging.form
        return self._takes_them_by_transaction and form.purpose == "TxProfile" and form.stack_level > 0

    def _form(self, evse: Evse) -> Form:
        form = fallback_forms([evse.smart_charging.form])[0]
        return replace(form, purpose="TxProfile", first_id=form.first_id + MAX_CONNECTORS)

    def _terms(self, evse: Evse, steps: Steps) -> tuple[object, ...]:
        return evse.transaction_id, evse.connector.share_kw, steps[:_MOST_PERIODS]

    async def _offer(self, link: Link, ask: Ask, evse: Evse, form: Form, steps: Steps) -> bool:
        station, limits, terms = self._station, evse.smart_charging.limits, self._terms(evse, steps)
        request, most_kw = self.request(link, form, evse, steps, self.start_utc_s())
        self._installed.pop(evse.number, None)
        self._note_held({*self.may_be_held, evse.number})
        limits.standing_kw = max(limits.standing_kw, most_kw)  # Until it answers, it may hold either.
        evse.publish()
        station.pacing.sent(form.purpose)
        answer = await ask("SetChargingProfile", request)
        station.profile_answered(0, form, answer)
        if answer.accepted:
            self._installed[evse.number], limits.standing_kw = terms, most_kw
            evse.publish()
            evse.smart_charging.repeat()
        elif answer.error == CLOSED or reason_code(answer.payload) == RATE_LIMIT_EXCEEDED:
            pass
        elif self.takes_schedules and len(steps) > 1:
            self.takes_schedules = False
        elif terms[0] == evse.transaction_id and evse.active:
            self._takes_them_by_transaction = False
        return answer.accepted

    async def _remove(self, link: Link, ask: Ask, evse: Evse, form: Form) -> None:
        if evse.number not in self.may_be_held:
            return
        held = self._installed.pop(evse.number, None)
        if held is None or held[0] == evse.transaction_id:  # Otherwise it has ended with its transaction.
            answer = await ask(*requests.clear_profile(link.version, form.first_id + evse.number))
            if answer.error in (CLOSED, TIMEOUT):
                return
        self._note_held(set(self.may_be_held) - {evse.number})
        if evse.smart_charging.limits.standing_kw:
            evse.smart_charging.limits.standing_kw = 0.0
            evse.publish()

    def _note_held(self, numbers: set[int]) -> None:
        if sorted(numbers) != self.may_be_held:
            self._station.shared.store.put(self._key, sorted(numbers) or None)
