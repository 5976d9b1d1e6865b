"""One configured charger, across its connections and reboots."""

import asyncio
import logging
import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import TypeAlias

from drivers.config.charger import MAX_CONNECTORS
from drivers.ocpp import requests
from drivers.ocpp.backend_caps import UNCAPPED, Steps, UnattendedCaps
from drivers.ocpp.backend_state import Backend
from drivers.ocpp.evse import OUT_OF_ORDER, Evse
from drivers.ocpp.forms import Capabilities, fallback_forms
from drivers.ocpp.meter_values import Readings, read_meter_values
from drivers.ocpp.models import ModelProfile, profile_for
from drivers.ocpp.provisioning import Provisioning
from drivers.ocpp.remote import Remote
from drivers.ocpp.settings import OcppCharger
from drivers.ocpp.shared import Shared
from drivers.ocpp.station_state import StationState
from drivers.ocpp.transport import counters
from drivers.ocpp.transport.credentials import Credentials, secrets_of
from drivers.ocpp.transport.messages import Payload, table, tables, text, timestamp, whole
from drivers.ocpp.transport.rpc import Link, Version

log = logging.getLogger(__name__)
# A station that is about to boot must not be called first; one that only reconnects may say nothing.
BOOT_WAIT_S = 2.0
_RELEASE_TIMEOUT_S = 0.6
_NAMES = ("vendor", "model", "firmware", "serial")

Handler: TypeAlias = Callable[["Station", Payload], Payload]
Follower: TypeAlias = Callable[["Station", Payload, Payload], None]
"""Acts on a call and on its answer, whoever has given that."""


class Station(StationState):
    def __init__(
        self,
        charger: OcppCharger,
        profiles: Mapping[str, ModelProfile],
        shared: Shared,
        handlers: Mapping[Version, Mapping[str, Handler]],
    ) -> None:
        super().__init__(charger, profiles, shared)
        self.credentials = Credentials(charger)
        self.authorized = False
        """Has been told the allowed energy transfers since its last transaction began."""
        self.evses: dict[int, Evse] = {}
        self.provisioning = Provisioning(self, self.evses, self.learn)
        self._handlers, self._profiles = handlers, profiles
        self._connected_s = 0.0
        self._key = f"ocpp/{self.id}"
        saved = table(shared.store.get(self._key))
        self.vendor, self.model, self.firmware, self.serial = (text(saved.get(name)) for name in _NAMES)
        self._choose_profile()
        for number in range(1, max(charger.connectors, whole(saved.get("connectors")) or 0) + 1):
            self.evse(number)
        self._spec = self.evses[1].connector.spec

    def reconfigure(self, charger: OcppCharger, profiles: Mapping[str, ModelProfile]) -> None:
        fleet, before = self.shared.fleet, (self.charger, self.profile, self._spec)
        spec = fleet.connector(self.id).spec
        if secrets_of(charger) != secrets_of(self.charger):
            self.credentials = Credentials(charger)
            self.disconnect()
        self.charger, self._profiles, self._spec = charger, profiles, spec
        self._choose_profile()
        changed = (charger, self.profile, spec) != before
        for number in range(1, charger.connectors + 1):
            self.evse(number)
        for number, evse in self.evses.items():
            if number > charger.connectors and (changed or not fleet.find(self.id, number)):
                fleet.configure([replace(spec, connector=number)])
            if changed:
                evse.smart_charging.follow_station()
                evse.smart_charging.forget_profile()
            if changed or evse.connector.actuator is None:
                self._connect(evse)
        if changed:
            self.provisioning.reset()
            if self.ready:
                self.provisioning.start()

    def _choose_profile(self) -> None:
        configured = "profile" in self.charger.model_fields_set
        self.profile_name = (
            self.charger.profile if configured else profile_for(self._profiles, self.vendor, self.model)
        )
        self.profile = self._profiles[self.profile_name]
        if self.link is not None:
            self.link.pings = self.profile.ping

    def _connect(self, evse: Evse) -> None:
        if not self.shared.passive:
            evse.connector.remote = Remote(evse, self.evses, self.provisioning, self._forget)
        evse.publish()

    def evse_count(self) -> int:
        return max(len(self.evses), self.charger.connectors)

    def has_transactions(self) -> bool:
        return any(evse.active for evse in self.evses.values())

    def first_ids_in_use(self) -> set[int]:
        return {evse.smart_charging.form.first_id for evse in self.evses.values()}

    def set_backend(self, backend: Backend | None) -> None:
        self.backend, self.registered = backend, True
        self.set_caps(dict.fromkeys(self.evses, UNCAPPED), UnattendedCaps(UNCAPPED, {}))
        self.provisioning.reset()
        if backend is not None:
            backend.review_caps()

    def set_caps(self, by_evse: Mapping[int, Steps], unattended: UnattendedCaps) -> None:
        for number, steps in by_evse.items():
            self.evses[number].smart_charging.set_caps(steps)
        if unattended != self.unattended_caps:
            self.unattended_caps = unattended
            self.share_changed()

    def set_registered(self, registered: bool) -> None:
        self.registered = registered
        if not registered:
            self.ready = False
            self.provisioning.cancel()
            self.publish()

    def evse(self, number: int | None) -> Evse | None:
        """None for the station as a whole and for numbers past the limit."""
        if number is None or not 1 <= number <= MAX_CONNECTORS:
            return None
        if number not in self.evses:
            if self.leaving:
                return None
            evse = self.evses[number] = Evse(self, number)
            evse.smart_charging.begin_again()
            self._connect(evse)
            if number > self.charger.connectors:
                self._save()
            if self.backend is not None:
                self.backend.review_caps()
        return self.evses[number]

    def evse_of(self, transaction_id: str | int | None) -> Evse | None:
        for evse in self.evses.values():
            if transaction_id is not None and evse.transaction_id == transaction_id:
                return evse
        return None

    def only_evse(self) -> Evse | None:
        return self.evses[1] if len(self.evses) == 1 else None

    def _save(self) -> None:
        saved = {name: getattr(self, name) for name in _NAMES}
        self.shared.store.put(self._key, saved | {"connectors": max(self.evses)})

    def learn(self, capabilities: Capabilities) -> None:
        self.pacing.set_stated_limit(capabilities.update_interval_s)
        self.capabilities = capabilities
        for evse in self.evses.values():
            evse.smart_charging.follow_station()
            evse.sampling.forget_interval()
        self.publish()

    def _forget(self) -> None:
        self.lessons.forget()
        self.pacing.forget_guess()
        for evse in self.evses.values():
            evse.foreign.forget()
            evse.smart_charging.begin_again()
        self._learnt()

    def publish(self) -> None:
        for evse in self.evses.values():
            evse.publish()

    def set_fault(self, number: int | None, words: str) -> None:
        if not number:
            self.fault = words
        elif evse := self.evse(number):
            evse.fault = words
        self.publish()

    def set_status(self, number: int | None, status: str, plug: int = 1) -> None:
        """Number 0 is the station as a whole."""
        if number == 0:
            self.set_out_of_order(status if status in OUT_OF_ORDER else "")
            self.publish()
        elif evse := self.evse(number):
            evse.set_status(status, plug)
        else:
            self.deviation("a status of no possible connector")

    def deviation(self, what: str) -> None:
        if self.link is not None:
            self.link.deviation(what)

    def attach(
        self, transport: asyncio.Transport, version: Version, kind: Callable[..., Link] = Link
    ) -> Link:
        """A login has succeeded. The old connection, if any, is one that the station has given up."""
        self.disconnect()
        self.shared.counters[counters.CONNECTIONS] += 1
        log.debug("Charger %r connected with %s", self.id, version)
        self.link = link = kind(transport, version, self.id, self, self.shared)
        self.registered = True
        link.pings = self.profile.ping
        self.backlog.reconnect()
        self.set_out_of_order("")  # It may have cleared unheard; the connectors' statuses are asked for.
        if version != self.version:
            self.version, self.capabilities = version, Capabilities()
            self.pacing.set_stated_limit(0.0)
            self.provisioning.reset()
        for evse in self.evses.values():
            if isinstance(evse.transaction_id, str if version == "ocpp1.6" else int):
                evse.end()
            evse.unconfirmed = evse.active
            if not evse.active:
                evse.starter.doubt_the_car()
            evse.smart_charging.begin_again()
        self._connected_s = link.now()
        self.wake_at(self._connected_s + BOOT_WAIT_S)
        return link

    def disconnect(self) -> None:
        if link := self.link:
            self.link_lost(link)
            link.close(1001)

    def link_lost(self, link: Link) -> None:
        if link is self.link:
            log.debug("Charger %r disconnected", self.id)
            self.link, self.ready = None, False
            self.provisioning.interrupt()
            self.publish()

    def booted(self, *names: object) -> None:
        """Its vendor, model, firmware and serial number."""
        identity, before = [text(name, 50) for name in names], [getattr(self, name) for name in _NAMES]
        if identity != before:
            self.vendor, self.model, self.firmware, self.serial = identity
            self._save()
            self._choose_profile()
            if any(old and old != new for old, new in zip(before, identity, strict=True)):
                self.lessons.forget()
        self.set_out_of_order("")
        self.awaits_reboot = ""
        self.pacing.forget_guess()
        self.lessons.note(rate_limit_s=0.0)
        self.capabilities = replace(self.capabilities, sample_s=None)
        for evse in self.evses.values():
            evse.unconfirmed = evse.active
            evse.statuses.clear()
            evse.starter.rebooted()
            evse.smart_charging.begin_again()
        self.clock.forget()
        self.provisioning.rebooted()
        self._become_ready()

    def _become_ready(self) -> None:
        self.ready, self.registered, self.share_is_new = True, True, False
        for evse in self.evses.values():
            evse.sampling.restart()
        self.publish()
        self.provisioning.start()

    def hear(self, action: str, payload: Payload) -> None:
        """What any call tells, whatever its answer."""
        if not self.ready and self.registered and action != "BootNotification":
            self._become_ready()
        self.clock.note(payload.get("timestamp"), sampled=False)
        if "meterValue" not in payload:
            self.backlog.note_event(payload.get("timestamp"))

    def answer(self, action: str, payload: Payload) -> Payload | None:
        self.hear(action, payload)
        handler = self._handlers[self.version or "ocpp1.6"].get(action)
        return handler(self, payload) if handler else None

    def read(self, evse: Evse, meter_values: object) -> Readings:
        spec, as_text = evse.connector.spec, self.version == "ocpp1.6"
        readings = read_meter_values(meter_values, spec, self.profile.location, as_text=as_text)
        if readings.flawed:
            self.deviation("meter values that break the schema")
        return readings

    def measure(self, number: int | None, meter_values: object) -> None:
        """The main meter, number 0, stands in for that of a lone connector which has none."""
        written = None
        if type(meter_values) is list and meter_values and type(meter_values[-1]) is dict:
            written = meter_values[-1].get("timestamp")
            if len(meter_values) > 1:
                stamps = (entry.get("timestamp") for entry in tables(meter_values))
                written = max(stamps, key=lambda stamp: timestamp(stamp) or -math.inf)
            old = self.backlog.is_old(written)
            # It may be the first sign of a clock that has been set back, which a discharge has to allow for.
            self.clock.note(written, sampled=True, queued=old)
            if old:
                return
        evse = self.evse(number) if number else self.only_evse()
        if evse is None or (number == 0 and evse.has_own_meter):
            return
        readings = self.read(evse, meter_values)
        if number and (readings.power_kw is not None or readings.power_from_currents_kw is not None):
            evse.has_own_meter = True
        evse.measure(readings, written)

    def sweep(self, now_s: float) -> None:
        """Called once `due_s` has passed."""
        self.due_s = math.inf
        if self.link is not None and self.registered and not self.ready:
            if now_s >= self._connected_s + BOOT_WAIT_S:
                self._become_ready()
            else:
                self.wake_at(self._connected_s + BOOT_WAIT_S)
        if now_s >= self.clock_due_s:
            self._check_clock()
        self.wake_at(self.clock_due_s)
        if self.lesson_is_new:
            self.lesson_is_new = False
            for evse in self.evses.values():
                evse.smart_charging.follow_station()
            self.publish()
            self.provisioning.follow_station()
        if self.share_is_new:
            self.share_is_new = False
            if self.ready:
                self.provisioning.start()
        self.provisioning.sweep(now_s)
        for evse in self.evses.values():
            evse.sweep(now_s)

    def _check_clock(self) -> None:
        """After it has been set, the profiles that it holds may be over or yet to start."""
        self.clock_due_s, before_s = math.inf, self.lessons.found.clock_behind_s or 0.0
        if self.clock_behind_s() != before_s:
            for evse in self.evses.values():
                if not evse.smart_charging.form.dynamic:
                    evse.smart_charging.forget_profile()

    @property
    def _is_limited(self) -> bool:
        """Without us it may not simply charge at full power."""
        capped = self.unattended_caps.of_any_car != UNCAPPED or bool(self.unattended_caps.by_evse)
        return capped or self.evses[1].connector.share_kw < self._spec.max_charge_kw

    @property
    def lacks_its_limits(self) -> bool:
        """They are still on their way to it."""
        return self.ready and self._is_limited and not (self.provisioning.finished or self.shared.passive)

    def release(self) -> None:
        """Puts every car on its fallback power and takes our commands off the station."""
        self.leaving = True
        self.provisioning.cancel()
        link, power_kw = self.link, self.shared.fleet.power_kw
        for evse in self.evses.values():
            evse.connector.actuator = evse.connector.remote = None
            evse.connector.set_online(False)
        if link is None or self.shared.passive:
            return
        link.drop_background_calls()
        link.timeout_s, link.setpoints_per_background_call = min(link.timeout_s, _RELEASE_TIMEOUT_S), math.inf
        used = [evse for evse in self.evses.values() if evse.active and evse.smart_charging.used]
        # Two steps, since either may fail; those that discharge come first.
        for evse in sorted(used, key=lambda evse: not power_kw[evse.connector.row] < 0):
            evse.smart_charging.set_power(evse.connector.vehicle_share_kw)
        for evse in self.evses.values():
            evse.starter.release(link)
        if self._is_limited and not self.provisioning.fallback_installed:
            # A last try. As it may fail too, our commands stay until they expire.
            form = fallback_forms(self.forms())[0]
            link.tell("SetChargingProfile", self.provisioning.fallback_request(link, form)[0])
        else:
            for evse in used:
                link.tell(*requests.clear_profile(link.version, evse.smart_charging.profile_id))
