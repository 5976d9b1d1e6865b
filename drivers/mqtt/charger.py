"""One connector of a generic MQTT charger: its state comes in, setpoints with an expiry go out."""

import math
from dataclasses import replace
from typing import Annotated

import orjson
from pydantic import BaseModel, ConfigDict, Field

from controller.clock import iso
from controller.fleet.connector import Connector
from controller.fleet.interfaces import Device, Vehicle
from controller.fleet.session import Identity
from controller.sites.reservation import borrows, loan_life_s
from drivers.id_tags import DriverNames
from drivers.mqtt.intake import Feed, Moment
from drivers.mqtt.session import Link
from drivers.mqtt.settings import MqttCharger
from drivers.mqtt.topics import charger_topic

MAX_STATE_AGE_S = 5.0
OFFLINE_AFTER_S = 15.0
_RELEASE_KEEP_S = 10.0
_FAULT_CHARACTERS, _SERIAL_CHARACTERS, _TAG_CHARACTERS = 200, 100, 255

_Amount = Annotated[float, Field(ge=0, le=1e6)]
_Text = Annotated[str, Field(max_length=100)]


class _Lenient(BaseModel):
    """Unknown keys are ignored, so that a device may say more."""

    model_config = ConfigDict(strict=True, allow_inf_nan=False)


class _Car(_Lenient):
    capacity_kwh: _Amount | None = None
    target_soc: float | None = None
    min_soc: float | None = None
    max_soc: float | None = None
    departure_utc_s: Moment | None = Field(default=None, alias="departure")
    energy_request_kwh: _Amount | None = None
    max_charge_kw: _Amount | None = None
    max_discharge_kw: _Amount | None = None


class _State(_Lenient):
    time: Moment
    plugged: bool
    power_kw: float | None = None
    soc: float | None = None
    energy_kwh: float | None = None
    currents_a: Annotated[list[float], Field(min_length=1, max_length=3)] | None = None
    faulted: bool | None = None
    fault: object = None
    session: _Text | int | None = None
    watchdog: bool | None = None
    max_charge_kw: _Amount | None = None
    max_discharge_kw: _Amount | None = None
    vendor: _Text | None = None
    model: _Text | None = None
    firmware: _Text | None = None
    serial: object = None
    driver: object = None
    vehicle: _Car | None = None


def _label(value: object, characters: int) -> str:
    """Text or a number, cut short. A label in some other form must not cost the state that carries it."""
    return str(value)[:characters] if type(value) in (str, int) else ""


def _parse(payload: bytes) -> tuple[float, _State]:
    state = _State.model_validate_json(payload)
    return state.time, state


class Charger:
    def __init__(self, link: Link, settings: MqttCharger, connector: Connector, names: DriverNames) -> None:
        self.settings = settings
        self.connector = connector
        self._link, self._clock, self._names = link, connector.fleet.clock, names
        self._heard_s = self._sent_s = -math.inf
        self._described: tuple[object, ...] = ()
        self._fallback_kw: float | None = None
        base = charger_topic(link.settings.root, settings.id, connector.spec.connector)
        self._setpoint_topic = f"{base}/setpoint"
        self._feed = Feed(link, f"{base}/state", self._clock, MAX_STATE_AGE_S, _parse, self._take)

    def set_power(self, power_kw: float) -> None:
        if self._link.connected:
            life_s = self.settings.watchdog_s if power_kw < 0 else self._hold_s
            if borrows(self.connector, power_kw):
                life_s = min(life_s, self._loan_s)
            self._link.publish(self._setpoint_topic, self._setpoint(power_kw, life_s))
            self._sent_s = self._clock.monotonic()
            if self._fallback_kw != self.connector.share_kw:  # Every setpoint carries it.
                self._fallback_kw = self.connector.share_kw
                self.connector.set_device(replace(self.connector.device, fallback_kw=self._fallback_kw))

    def share_changed(self) -> None:
        self.connector.resend()

    def release(self) -> None:
        """Ends any discharge, also on a device with no watchdog, and leaves the car charging."""
        setpoint = self._setpoint(self.connector.share_kw, None)
        self._link.publish(self._setpoint_topic, setpoint, keep_s=_RELEASE_KEEP_S)

    def close(self) -> None:
        self._feed.close()

    def check_silence(self, now_s: float) -> None:
        if now_s - self._heard_s > max(OFFLINE_AFTER_S, 3 * self.settings.sample_s):
            self.connector.set_online(False)

    @property
    def _hold_s(self) -> float:
        """Long enough to be renewed, and for a deaf charger to be missed before it falls back."""
        settings = self.settings
        return max(settings.watchdog_s, 3 * (settings.min_interval_s or 0), 4 * settings.sample_s)

    @property
    def _loan_s(self) -> float:
        return loan_life_s(self.connector.spec, self.settings.min_interval_s or 0)

    def _setpoint(self, power_kw: float, life_s: float | None) -> bytes:
        utc_s = self._clock.utc()
        return orjson.dumps(
            {
                "time": iso(utc_s),
                "power_kw": round(power_kw, 3) + 0.0,
                "expires": life_s and iso(utc_s + life_s),
                "valid_s": life_s,
                "fallback_kw": round(self.connector.share_kw, 3),
            }
        )

    def _take(self, state: _State, at_s: float) -> None:
        connector = self.connector
        self._heard_s = at_s
        self._describe(state)
        # A device may count its sessions from 1 again after a reboot.
        identity = None if state.session is None else Identity("mqtt", str(state.session), unique=False)
        # States already arrive while the link is subscribing, when no setpoint could go out.
        connector.set_online(self._link.connected)
        connector.set_plugged(state.plugged, identity)
        connector.set_faulted(
            bool(state.faulted), _label(state.fault, _FAULT_CHARACTERS) if state.faulted else ""
        )
        if not state.plugged:
            self._keep_fallback()
            return
        unnamed = connector.session is not None and not connector.session.tokens
        if unnamed and (tag := _label(state.driver, _TAG_CHARACTERS).strip()):
            self._names.note(connector, tag)
        if state.vehicle is not None:
            connector.set_vehicle(Vehicle(**vars(state.vehicle)))
        l1, l2, l3, *_ = [*(state.currents_a or []), 0.0, 0.0, 0.0]
        currents_a = (l1, l2, l3) if state.currents_a else None
        # What was taken is as old as its message, not as its arrival.
        connector.measure(state.power_kw, state.soc, state.energy_kwh, currents_a, at_s=at_s)

    def _keep_fallback(self) -> None:
        """No tick commands an empty connector, but its next car must not overload the site if we are gone."""
        connector = self.connector
        due = (
            self._fallback_kw != connector.share_kw or self._clock.monotonic() - self._sent_s >= self._hold_s
        )
        if due and connector.spec.site is not None:
            self.set_power(connector.share_kw * connector.phase_share)

    def _describe(self, state: _State) -> None:
        settings = self.settings
        limits = (state.max_charge_kw, state.max_discharge_kw)
        serial = _label(state.serial, _SERIAL_CHARACTERS)
        described = (settings, state.watchdog, limits, state.vendor, state.model, state.firmware, serial)
        if described == self._described:
            return
        self._described = described
        declared = (settings.watchdog, state.watchdog)
        expires = True in declared and False not in declared
        charge_kw, discharge_kw = (math.inf if kw is None else kw for kw in limits)
        device = Device(
            protocol="mqtt",
            vendor=state.vendor or "",
            model=state.model or "",
            firmware=state.firmware or "",
            serial=serial,
            max_charge_kw=charge_kw,
            max_discharge_kw=discharge_kw,
            sample_s=settings.sample_s,
            watchdog_s=settings.watchdog_s if expires else None,
            hold_s=self._hold_s,
            loan_s=self._loan_s if expires else None,
            fallback_kw=self._fallback_kw,
        )
        self.connector.set_device(device)
