"""Prepares a station after it boots or connects. Control waits for none of it, and any step may fail."""

import asyncio
import logging
import math
from collections import Counter, deque
from collections.abc import Callable, Mapping
from dataclasses import replace

from drivers.ocpp import requests, variables
from drivers.ocpp.backend_caps import Steps
from drivers.ocpp.evse import Evse
from drivers.ocpp.forms import Capabilities, Form, fallback_forms
from drivers.ocpp.pacing import RATE_LIMIT_EXCEEDED
from drivers.ocpp.standing_caps import StandingCaps
from drivers.ocpp.station_state import StationState
from drivers.ocpp.transport.messages import Payload
from drivers.ocpp.transport.rpc import CLOSED, TIMEOUT, Answer, Link, reason_code

log = logging.getLogger(__name__)
# This many boots within the window is a boot loop, perhaps of our making: settings are then left alone.
_LOOP_BOOTS, _LOOP_WINDOW_S = 3, 600.0
_CRASHES_TO_SKIP = 2
# The wait before the fallback profile is tried again doubles from the first to the second.
_RETRY_S = (10.0, 900.0)
_SLOWER_SAMPLES_S = (5, 10, 30)


class Provisioning:
    def __init__(
        self, station: StationState, evses: Mapping[int, Evse], learn: Callable[[Capabilities], None]
    ) -> None:
        self._station, self._evses, self._learn = station, evses, learn
        self._boots_s: deque[float] = deque(maxlen=8)
        self._task: asyncio.Task[None] | None = None
        self._done: set[str] = set()
        self._asking, self._wishes_are_new = "", False
        self._crashes: Counter[str] = Counter()
        self._unanswered: set[str] = set()
        self._resume_s = math.inf
        self._retry_s = _RETRY_S[0]
        self._installed: tuple[float, Steps] | None = None
        """The share and the caps that the station's fallback profile is for."""
        self._standing = StandingCaps(station, evses)
        self._refused_forms: set[Form] = set()
        """Of the fallback profile, in the present round of tries."""
        self._first_choice: Form | None = None
        self._starts_utc_s = -math.inf

    @property
    def fallback_installed(self) -> bool:
        """The station holds a fallback profile for its present share and caps."""
        return self._installed == (self._evses[1].connector.share_kw, self._standing.for_the_fallback())

    @property
    def finished(self) -> bool:
        return self._task is not None and self._task.done()

    def reset(self) -> None:
        """What was set may be lost or out of date."""
        self._done.clear()
        self._refused_forms.clear()
        self._installed, self._retry_s = None, _RETRY_S[0]

    def ask_for_samples_again(self) -> None:
        """The backend's wishes have changed."""
        self._done.discard("sampling")
        self._wishes_are_new = True
        if self._station.ready:
            self.start()

    def lose_fallback(self) -> None:
        self._installed = None
        self._standing.forget()
        self._report_fallback(math.inf)

    def follow_station(self) -> None:
        """A fallback profile is no use in a form that the station ignores, or with a start in its future."""
        station = self._station
        now_utc_s = station.shared.clock.utc() - (station.lessons.found.clock_behind_s or 0.0)
        outdated = (
            self._first_choice != fallback_forms(station.forms()[:1])[0] or self._starts_utc_s > now_utc_s
        )
        if outdated and self._first_choice is not None and station.ready:
            self._installed, self._first_choice = None, None
            self._refused_forms.clear()
            if self.finished:
                self.start()
            else:
                self._resume_at(station.shared.clock.monotonic() + 1)

    def rebooted(self) -> None:
        self._boots_s.append(self._station.shared.clock.monotonic())
        self._wishes_are_new = False
        self.interrupt()
        self.reset()
        self._station.set_fallback(math.inf)  # Not every station keeps its profiles.

    def start(self) -> None:
        self.cancel()
        if self._station.link is not None and not self._station.leaving:
            self._unanswered.clear()
            self._task = asyncio.create_task(self._run(self._station.link))

    def cancel(self) -> None:
        if self._task is not None:
            self._task.cancel()
        self._task, self._asking, self._resume_s = None, "", math.inf

    def interrupt(self) -> None:
        """The station has dropped the link or rebooted, perhaps because of what it was just asked."""
        if self._asking:
            self._crashes[self._asking] += 1
        self._done.discard("recheck")
        self._installed = None  # Some stations restart, and lose their profiles, without a boot message.
        self._standing.forget()
        self.cancel()

    def sweep(self, now_s: float) -> None:
        if now_s >= self._resume_s:
            self.start()
        self._station.wake_at(self._resume_s)

    async def _ask(self, action: str, payload: Payload) -> Answer:
        link = self._station.link
        if link is None or action in self._unanswered:
            return Answer({}, CLOSED)
        # Without its fallback profile a station could overload its site, so that one is always tried.
        if self._crashes[action] >= _CRASHES_TO_SKIP and action != "SetChargingProfile":
            return Answer({}, CLOSED)
        self._asking = action
        answer = await link.ask(action, payload)
        self._asking = ""
        if answer.error in (TIMEOUT, "NotImplemented"):
            self._unanswered.add(action)
        elif answer.error != CLOSED:
            self._crashes.pop(action, None)
        return answer

    async def _run(self, link: Link) -> None:
        station = self._station
        recent = [boot_s for boot_s in self._boots_s if link.now() - boot_s < _LOOP_WINDOW_S]
        looping = len(recent) >= _LOOP_BOOTS
        if looping:
            log.warning("Charger %r keeps rebooting; its settings are left alone for now", station.id)
            self._resume_at(recent[-1] + _LOOP_WINDOW_S)
        for name, step, wanted in (
            ("read", self._read, station.profile.read_configuration and not looping),
            ("fallback", self._install_fallback, not (station.shared.passive or self.fallback_installed)),
            ("caps", self._install_standing_caps, not station.shared.passive),
            (
                "sampling",
                self._ask_for_samples,
                not station.shared.passive and (self._wishes_are_new or not looping),
            ),
            ("recheck", self._recheck, True),
        ):
            if wanted and name not in self._done:
                await step(link)
                if name not in ("fallback", "caps"):  # Those are done only while they are installed.
                    self._done.add(name)

    async def _read(self, link: Link) -> None:
        if values := await variables.read(self._ask, link.version, variables.readable(link.version)):
            self._learn(variables.capabilities(values))
        if (backend := self._station.backend) is None:
            return
        backend.wishes.found(values)
        if not backend.wishes.knows(variables.MEASURANDS):
            # Bills may rest on that list. It is asked for only once, since that crashes some firmware.
            backend.wishes.found({variables.MEASURANDS: ""})
            backend.wishes.found(await variables.read(self._ask, link.version, [variables.MEASURANDS]))

    def fallback_request(self, link: Link, form: Form) -> tuple[Payload, float]:
        """The profile that holds once our commands have expired, and the power that it allows."""
        self._starts_utc_s = self._standing.start_utc_s()
        return self._standing.request(link, form, None, self._standing.for_the_fallback(), self._starts_utc_s)

    async def _install_standing_caps(self, link: Link) -> None:
        self._resume_at(await self._standing.install(link, self._ask))

    async def _install_fallback(self, link: Link) -> None:
        station, self._installed = self._station, None
        self._first_choice = fallback_forms(station.forms()[:1])[0]
        while forms := [form for form in fallback_forms(station.forms()) if form not in self._refused_forms]:
            if (turn_s := station.pacing.turn_s(0, forms[0].purpose)) > link.now():
                self._resume_at(turn_s)
                return
            answer = await self._offer_fallback(link, forms[0])
            if answer.accepted:
                self._refused_forms.clear()
                return
            if reason_code(answer.payload) != RATE_LIMIT_EXCEEDED:
                self._refused_forms.add(forms[0])
                if (
                    len(forms) == 1
                    and self._standing.takes_schedules
                    and len(self._standing.for_the_fallback()) > 1
                ):
                    self._standing.takes_schedules = False  # Some stations take only one period.
                    self._refused_forms.clear()
        self._refused_forms.clear()
        if self._retry_s == _RETRY_S[0]:
            log.warning(
                "Charger %r took no fallback profile, so it may charge at full power; trying again",
                station.id,
            )
        self._report_fallback(math.inf)
        self._resume_at(link.now() + self._retry_s)
        self._retry_s = min(2 * self._retry_s, _RETRY_S[1])

    async def _offer_fallback(self, link: Link, form: Form) -> Answer:
        station, connector = self._station, self._evses[1].connector
        spec, terms = connector.spec, (connector.share_kw, self._standing.for_the_fallback())
        request, fallback_kw = self.fallback_request(link, form)
        if station.fallback_kw is not None:  # Until it answers, the station may hold either.
            self._report_fallback(max(station.fallback_kw, fallback_kw))
        if form.clears_first:
            await self._ask(*requests.clear_profile(link.version, form.first_id))
        station.pacing.sent(form.purpose)
        answer = await self._ask("SetChargingProfile", request)
        station.profile_answered(0, form, answer)
        if answer.accepted:
            self._installed, self._retry_s = terms, _RETRY_S[0]
            self._report_fallback(fallback_kw)
            if not station.phases() and not station.supply(connector).in_unit(spec.max_charge_kw, form):
                log.warning(
                    "Charger %r cannot charge: max_charge_kw is below its least current on %d phases",
                    station.id,
                    len(spec.phases),
                )
            for evse in self._evses.values():
                evse.smart_charging.repeat()
        return answer

    def _resume_at(self, at_s: float) -> None:
        self._resume_s = min(self._resume_s, at_s)
        self._station.wake_at(self._resume_s)

    def _report_fallback(self, fallback_kw: float) -> None:
        self._station.set_fallback(fallback_kw)
        for evse in self._evses.values():
            evse.publish()

    async def _ask_for_samples(self, link: Link) -> None:
        station, wanted_s = self._station, self._station.profile.sample_s
        wishes = None if station.backend is None else station.backend.wishes
        intervals_s = {wanted_s, *(slower for slower in _SLOWER_SAMPLES_S if slower > wanted_s)}
        for interval_s in sorted(intervals_s | {wishes.sample_s if wishes and wishes.sample_s else wanted_s}):
            if (station.capabilities.sample_s or math.inf) <= interval_s:
                break
            status = await self._write(link, variables.SAMPLE_INTERVAL, str(interval_s))
            if status == "Accepted":
                self._learn(replace(station.capabilities, sample_s=interval_s))
            if status != "Rejected":
                break
        wanted = list(station.profile.measurands)
        if not station.charger.max_discharge_kw:
            wanted = [name for name in wanted if ".Export" not in name]
        # One measurand that the station lacks makes it refuse the list, so the list is then built up singly.
        granted = wishes.measurands if wishes else []
        wanted = [name for name in wanted if name not in granted]
        if wanted and await self._set_measurands(link, [*granted, *wanted]) == "Rejected":
            for name in wanted:
                if await self._set_measurands(link, [*granted, name]) in ("Accepted", "RebootRequired"):
                    granted.append(name)
            if wanted[0] == station.profile.measurands[0] and wanted[0] not in granted:
                await self._make_room_for(link, wanted[0], granted)

    async def _make_room_for(self, link: Link, needed: str, backends: list[str]) -> None:
        """The backend's list may fill the station's. Its last that is no energy then gives way."""
        if spare := [name for name in backends if not name.startswith("Energy.")]:
            await self._set_measurands(link, [*(name for name in backends if name != spare[-1]), needed])

    async def _set_measurands(self, link: Link, names: list[str]) -> str:
        return await self._write(link, variables.MEASURANDS, ",".join(names))

    async def _write(self, link: Link, key: str, value: str) -> str:
        status = await variables.write(self._ask, link.version, key, value)
        if status == "RebootRequired":
            self._station.set_awaits_reboot(
                "list of measurands" if key == variables.MEASURANDS else "sample interval"
            )
        return status

    async def _recheck(self, link: Link) -> None:
        """Asks for what may have changed while we were not listening."""
        if link.version == "ocpp1.6" and not (self._station.vendor or self._boots_s):
            # It has only reconnected, and its model's profile goes by the names in that message.
            await self._trigger("BootNotification", {})
        for evse in list(self._evses.values()):
            transaction_id = evse.transaction_id
            if evse.unconfirmed and transaction_id is not None and link.version != "ocpp1.6":
                answer = await self._ask("GetTransactionStatus", {"transactionId": transaction_id})
                if answer.payload.get("ongoingIndicator") is False and evse.unconfirmed:
                    evse.transaction_ended()
        for evse in list(self._evses.values()):
            if link.version == "ocpp1.6":
                await self._trigger("StatusNotification", {"connectorId": evse.number})
                if evse.transaction_id is None and evse.status != "available":
                    await self._trigger("MeterValues", {"connectorId": evse.number})
            else:
                plug = {"id": evse.number, "connectorId": evse.plug or 1}
                await self._trigger("StatusNotification", {"evse": plug})
                if evse.transaction_id is None and evse.status != "available":
                    await self._trigger("TransactionEvent", {"evse": {"id": evse.number}})

    async def _trigger(self, message: str, where: Payload) -> None:
        await self._ask("TriggerMessage", {"requestedMessage": message, **where})
