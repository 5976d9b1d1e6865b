"""One connector (an EVSE in 2.x): its transaction, its status and its car."""

import math
from collections import deque
from dataclasses import replace

from controller.fleet.interfaces import FLOWING_A, Device, Vehicle
from controller.fleet.session import Identity
from drivers.id_tags import MAX_TOKENS
from drivers.ocpp import requests
from drivers.ocpp.charging_needs import read_needs
from drivers.ocpp.findings import Witness
from drivers.ocpp.foreign_limit import ForeignLimit
from drivers.ocpp.meter_values import Readings
from drivers.ocpp.sampling import Sampling
from drivers.ocpp.smart_charging import SmartCharging
from drivers.ocpp.starter import OWN_TAG, Starter
from drivers.ocpp.station_state import StationState
from drivers.ocpp.transport.messages import Payload, table, text, timestamp

OUT_OF_ORDER = ("faulted", "unavailable")
_MAX_PLUGS = 8
_EARLY_SOC_S = 60.0
_WITH_A_CAR = ("preparing", "finishing", "occupied")


class Evse:
    def __init__(self, station: StationState, connector_number: int) -> None:
        self.station, self.number = station, connector_number
        self.connector = station.shared.fleet.connector(station.id, connector_number)
        self.transaction_id: str | int | None = None
        self.last_transaction_id: str | int | None = None
        self.active = False
        """A car is there and may take power. On 1.6 this can be known without the transaction's id."""
        self.unconfirmed = False
        """The transaction dates from before a reboot, a lost link or our own restart."""
        self.barred = False
        """The present car's id tag was refused."""
        self.ended_ids: deque[str | int] = deque(maxlen=4)
        self.start_key: list[str] = []
        """Tells a repeated 1.6 StartTransaction from a new one."""
        self.plug: int | None = None
        self.statuses: dict[int, str] = {}
        """In lower case, by the number of the plug: a 2.x EVSE may have several."""
        self.bidirectional_offered = self.token_accepted = False
        self._needs_awaiting_soc: Payload | None = None
        self.declined_s = -math.inf
        """When its car last stopped taking what it was offered."""
        self.has_own_meter = False
        self.fault = ""
        """The station's own code and words."""
        self._began: list[float | None] | None = None
        """When we heard of the transaction's start, and the time that the station gave it."""
        self._tags: list[str] = []
        """The transaction's accepted tags, never saved. On 2.x they may come before the car does."""
        self._charging_state = ""
        self._early_soc = (0.0, -math.inf)
        self._key = f"ocpp/{station.id}/{connector_number}"
        saved = table(station.shared.store.get(self._key))
        self.smart_charging = SmartCharging(station, self)
        self.sampling = Sampling(station, self.connector, self.publish)
        self.starter = Starter(station, self, saved)
        self.foreign = ForeignLimit(station, self.connector, self.smart_charging, self.publish)
        self._witness = Witness(station, self.smart_charging, self.sampling, self.starter, self.foreign)
        self._restore(saved)

    def _restore(self, saved: Payload) -> None:
        """Whether the session goes on is for the connector to say, by the transaction's id."""
        if isinstance(saved.get("transaction"), str | int):
            self.transaction_id, self.start_key = saved["transaction"], saved.get("start", [])
            self.token_accepted, self._began = True, saved.get("began")
        if self.connector.session is None:
            self.starter.let_go()
        has_car = self.connector.session is not None and not self.starter.resuming
        self.active = self.unconfirmed = self.transaction_id is not None or has_car

    def save(self) -> None:
        saved = self.starter.as_json()
        if self.transaction_id is not None:
            saved |= {
                "transaction": self.transaction_id,
                "start": self.start_key,
                "began": self._began,
            }
        if saved or self.station.shared.store.get(self._key) is not None:
            self.station.shared.store.put(self._key, saved or None)

    @property
    def began_utc_s(self) -> float | None:
        """As the station reckons it: its message may have waited, and its clock may have been set since."""
        heard_s, stamp_s = self._began or (None, None)
        behind_s = self.station.lessons.found.clock_behind_s
        return heard_s if stamp_s is None or behind_s is None else stamp_s + behind_s

    @property
    def awaits_start(self) -> bool:
        """A car is plugged in. On 2.x that may begin a transaction, which then still lacks a token."""
        if self.active:
            return self._charging_state == "evconnected" and not self.token_accepted
        return self.status in _WITH_A_CAR

    @property
    def status(self) -> str:
        """Of the plug in use, else of the most usable plug."""
        if self.plug is not None:
            return self.statuses.get(self.plug, "")
        return min(self.statuses.values(), key=lambda s: (s != "occupied", s in OUT_OF_ORDER), default="")

    def set_status(self, status: str, plug: int = 1) -> None:
        was_out_of_order = self.status in OUT_OF_ORDER
        if plug in self.statuses or len(self.statuses) < _MAX_PLUGS:
            self.statuses[plug] = status
        if was_out_of_order and self.status not in OUT_OF_ORDER:
            self.fault = ""
        if status == self.status == "available" and self.plug in (None, plug):
            if self.starter.disturbed:
                self.transaction_ended()
            else:
                self.car_left()
        self.starter.status_changed()
        self.publish()

    def set_charging_state(self, state: str) -> None:
        """In lower case: the status in 1.6, and the transaction's charging state in 2.x."""
        before, self._charging_state = self._charging_state, state
        self.connector.set_withholding(
            state in ("suspendedevse", "evconnected") or bool(self.starter.resuming)
        )
        self.sampling.set_suspended(state in ("suspendedevse", "suspendedev", "evconnected"))
        if state != before and state == "suspendedev" and self.smart_charging.accepted_kw != 0:
            self.declined_s = self.station.shared.clock.monotonic()
            self._review_caps()
        if state != before and "evconnected" in (state, before):
            self.starter.status_changed()
            self.publish()

    def begin(self, transaction_id: str | int | None, *, active: bool = True, started: object = None) -> None:
        """Starts a transaction, or confirms the present one. `started` is its time, if it has just begun."""
        is_new = started is not None and transaction_id != self.transaction_id
        if is_new and self.active and self.starter.disturbed:
            self.transaction_ended()
        same_car = self.starter.resuming is not None
        if is_new and not same_car and (self.unconfirmed or not self.active):
            self.connector.set_plugged(False)  # Whatever was there before has left.
        self.unconfirmed = False
        if transaction_id == self.transaction_id and active == self.active:
            return
        if self.transaction_id not in (None, transaction_id):
            self.end()
        if active and transaction_id != self.transaction_id:
            # Not every station says that a fault has cleared, but a broken one starts no transaction.
            self.station.set_out_of_order("")
            self.statuses = {plug: s for plug, s in self.statuses.items() if s not in OUT_OF_ORDER}
            self.fault = ""
        if started is not None:
            self._note_start(started)
        self.transaction_id, self.active, self.barred = transaction_id, active, False
        if active:
            self.starter.began()
            self.connector.set_withholding(False)
        self.smart_charging.begin_again(new_car=is_new and not same_car)
        self.sampling.restart()
        self._review_caps()
        self.save()
        self.publish()
        if active and self.connector.fleet.clock.monotonic() - self._early_soc[1] < _EARLY_SOC_S:
            self._take_soc(self._early_soc[0])

    def note_tag(self, id_tag: str) -> None:
        """An accepted tag of the present transaction. Those that we start with ourselves are nobody's."""
        ours = ("", OWN_TAG, (self.station.charger.auto_start or "").strip().casefold())
        is_new = id_tag not in self._tags and len(self._tags) < MAX_TOKENS
        if is_new and id_tag.strip().casefold() not in ours:
            self._tags.append(id_tag)
        self.publish()

    def _note_start(self, written: object) -> None:
        self.station.backlog.note_start(written)
        self._began = [self.station.shared.clock.utc(), timestamp(written, needs_zone=True)]

    def transaction_ended(self, *, for_good: bool = False) -> None:
        """`for_good` if the station itself has said so; then late messages cannot revive the transaction."""
        if for_good and self.transaction_id is not None:
            self.ended_ids.append(self.transaction_id)
        if self.starter.resuming or (self.active and self.starter.ended(self.smart_charging.paused_for_s)):
            self._close_transaction()
            self.connector.expect_new_name()
            self.connector.set_withholding(True)
            self.save()
            self.publish()
        else:
            if self.unconfirmed:
                self.starter.doubt_the_car()
            self.end()

    def end(self) -> None:
        """Ends the car's session too."""
        self.starter.let_go()
        self._close_transaction()
        self._needs_awaiting_soc, self._early_soc = None, (0.0, -math.inf)
        self.connector.set_plugged(False)
        self.connector.set_vehicle(Vehicle())
        self.connector.set_withholding(False)
        self.save()
        self.publish()

    def car_left(self) -> None:
        self.starter.car_left()
        self.end()

    def _close_transaction(self) -> None:
        if self.transaction_id is not None:
            self.last_transaction_id = self.transaction_id
        self.transaction_id, self.plug, self.start_key, self._began = None, None, [], None
        self.active = self.unconfirmed = self.barred = False
        self.bidirectional_offered = self.token_accepted = False
        self._charging_state, self._tags = "", []
        self.smart_charging.forget_transaction()
        self.sampling.set_suspended(False)
        self.sampling.restart()
        self.foreign.forget()
        self.station.pacing.set_sending(self.number, False)
        self.declined_s = -math.inf
        self._review_caps()

    def _review_caps(self) -> None:
        if self.station.backend is not None:
            self.station.backend.review_caps()

    def bar(self, transaction_id: str | int) -> None:
        """Stops a transaction whose id tag is refused: not every station does so by itself.

        With a backend, that is between the two of them.
        """
        self.end()
        self.ended_ids.append(transaction_id)
        self.barred = True
        self.publish()
        link = self.station.link
        if link is not None and self.station.backend is None and not self.station.shared.passive:
            link.tell(*requests.stop(link.version, transaction_id))

    def sweep(self, now_s: float) -> None:
        commands = self.smart_charging
        commands.sweep(now_s)
        self.starter.sweep(now_s, power_is_wanted=commands.wants_power)
        self.foreign.sweep(now_s)
        between, paused = self.starter.resuming is not None, commands.accepted_kw == 0
        self.sampling.sweep(now_s, active=self.active, between_transactions=between, paused=paused)

    def set_needs(self, needs: Payload) -> None:
        connector, fleet = self.connector, self.connector.fleet
        measured = float(fleet.soc[connector.row])
        known_soc = None if math.isnan(measured) else measured
        vehicle, soc = read_needs(needs, connector.spec, fleet.clock.utc(), known_soc)
        if vehicle.departure_utc_s is not None:
            vehicle = replace(
                vehicle, departure_utc_s=vehicle.departure_utc_s - self.station.clock.zone_ahead_s
            )
        transfer = text(needs.get("requestedEnergyTransfer"))
        if transfer:
            self.station.note(current="AC" if transfer.startswith("AC") else "DC")
            self.smart_charging.follow_station()
        # Before 2.1 a car has no way to ask for bidirectional transfer.
        if self.station.version == "ocpp2.1" and transfer and "BPT" not in transfer:
            vehicle = replace(vehicle, max_discharge_kw=0.0)
        self._needs_awaiting_soc = needs if soc is None and known_soc is None else None
        if soc is not None:
            self._take_soc(soc)
        connector.set_vehicle(vehicle)

    def _take_soc(self, soc: float) -> None:
        """One from outside a transaction may be the last car's, so it counts only for a prompt start."""
        if not self.active:
            if self.status != "available":
                self._early_soc = (soc, self.connector.fleet.clock.monotonic())
            return
        self.connector.measure(soc=soc)
        if self._needs_awaiting_soc:
            self.set_needs(self._needs_awaiting_soc)

    def measure(self, readings: Readings, written: object) -> None:
        """`written` is the time that the sample carries."""
        if self.sampling.is_the_last_again(readings, written):
            return
        if self.station.link is not None and self.station.link.behind:
            return
        self.sampling.take(readings, active=self.active)
        if readings.soc is not None and (self._needs_awaiting_soc or not self.active):
            self._take_soc(readings.soc)
        current = self.station.lessons.found.current
        if current is None or (current == "probably DC" and readings.soc is None):
            self._guess_the_current(readings)

    def _guess_the_current(self, readings: Readings) -> None:
        """An AC station seldom knows the SOC, and a DC one always does."""
        connector, station = self.connector, self.station
        if readings.soc is not None:
            station.note(current="probably DC")
        elif (session := connector.session) and math.isnan(connector.fleet.soc[connector.row]):
            flowing = max(readings.currents_a or (0.0,)) > FLOWING_A and station.lessons.found.current
            if flowing and station.shared.clock.utc() - session.arrival_utc_s > _EARLY_SOC_S:
                station.note(current="AC")

    def publish(self) -> None:
        """Writes all but the measurements to the fleet."""
        station, connector = self.station, self.connector
        if station.leaving:
            return
        station.pacing.set_sending(self.number, self.active)
        device = Device(
            protocol=station.version or "",
            vendor=station.vendor,
            model=station.model,
            firmware=station.firmware,
            serial=station.serial,
            learnt=self._witness.learnt() if station.version else (),
            may_pause=station.profile.may_pause,
            sample_s=self.sampling.interval_s or station.capabilities.sample_s or station.profile.sample_s,
            delay_s=station.profile.delay_s,
            ramp_kw_per_s=station.profile.ramp_kw_per_s,
        )
        connector.set_device(self.smart_charging.describe(device))
        connector.actuator = None if station.shared.passive else self.smart_charging
        # Having heard of no transaction is not the same as knowing that there is none.
        if self.active or connector.session is not None:
            identity = None if self.transaction_id is None else Identity("ocpp", str(self.transaction_id))
            connector.set_plugged(self.active or self.starter.resuming is not None, identity)
            for tag in self._tags:
                station.shared.driver_names.note(connector, tag)
        out_of_order = bool(station.out_of_order) or (self.status in OUT_OF_ORDER and not self.starter.closes)
        refusing = bool(self.smart_charging.search.paused_until_s)
        connector.set_faulted(out_of_order or refusing, self.fault or station.fault)
        connector.set_finding(
            self._witness.finding(
                self.status, active=self.active, awaits_start=self.awaits_start, barred=self.barred
            )
        )
        connector.set_online(station.ready)
