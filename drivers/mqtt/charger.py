"""One connector of a generic MQTT charger: its state comes in, setpoints with an expiry go out."""

import math
from typing import Annotated

import orjson
from pydantic import BaseModel, ConfigDict, Field

from controller.clock import iso
from controller.fleet.interfaces import Device, Vehicle
from controller.fleet.table import Connector
from drivers.mqtt.intake import Feed, Moment
from drivers.mqtt.session import Link
from drivers.mqtt.settings import MqttCharger
from drivers.mqtt.topics import charger_topic

MAX_STATE_AGE_S = 5.0
OFFLINE_AFTER_S = 15.0
_RELEASE_KEEP_S = 10.0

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
    session: _Text | int | None = None
    watchdog: bool | None = None
    max_charge_kw: _Amount | None = None
    max_discharge_kw: _Amount | None = None
    vendor: _Text | None = None
    model: _Text | None = None
    firmware: _Text | None = None
    vehicle: _Car | None = None


def _parse(payload: bytes) -> tuple[float, _State]:
    state = _State.model_validate_json(payload)
    return state.time, state


class Charger:
    def __init__(self, link: Link, settings: MqttCharger, connector: Connector) -> None:
        self.settings = settings
        self.connector = connector
        self._link, self._clock = link, connector.fleet.clock
        self._heard_s = -math.inf
        self._session: str | int | None = None
        self._described: tuple[object, ...] = ()
        base = charger_topic(link.settings.root, settings.id, connector.spec.connector)
        self._setpoint_topic = f"{base}/setpoint"
        self._feed = Feed(link, f"{base}/state", self._clock, MAX_STATE_AGE_S, _parse, self._take)

    def set_power(self, power_kw: float) -> None:
        if self._link.connected:
            life_s = self.settings.watchdog_s if power_kw < 0 else self._hold_s
            if (spec := self.connector.spec).borrows(power_kw):
                life_s = min(life_s, spec.loan_s(spec.min_interval_s or 0))
            self._link.publish(self._setpoint_topic, self._setpoint(power_kw, life_s))

    def release(self) -> None:
        """Ends any discharge, also on a device with no watchdog, and leaves the car charging."""
        setpoint = self._setpoint(self.connector.spec.unattended_kw, None)
        self._link.publish(self._setpoint_topic, setpoint, keep_s=_RELEASE_KEEP_S)

    def close(self) -> None:
        self._feed.close()

    def check_silence(self, now_s: float) -> None:
        if now_s - self._heard_s > max(OFFLINE_AFTER_S, 3 * self.settings.sample_s):
            self.connector.set_online(False)

    @property
    def _hold_s(self) -> float:
        return max(self.settings.watchdog_s, 3 * (self.settings.min_interval_s or 0))

    def _setpoint(self, power_kw: float, life_s: float | None) -> bytes:
        utc_s = self._clock.utc()
        return orjson.dumps(
            {
                "time": iso(utc_s),
                "power_kw": round(power_kw, 3) + 0.0,
                "expires": life_s and iso(utc_s + life_s),
                "valid_s": life_s,
                "fallback_kw": round(self.connector.spec.unattended_kw, 3),
            }
        )

    def _take(self, state: _State, at_s: float) -> None:
        connector, fleet, row = self.connector, self.connector.fleet, self.connector.row
        self._heard_s = at_s
        self._describe(state)
        if state.session is not None:
            if self._session not in (None, state.session):  # The car changed between two messages.
                connector.set_plugged(False)
            self._session = state.session
        # States already arrive while the link is subscribing, when no setpoint could go out.
        connector.set_online(self._link.connected)
        connector.set_plugged(state.plugged)
        connector.set_faulted(bool(state.faulted))
        if not state.plugged:
            return
        if state.vehicle is not None:
            connector.set_vehicle(Vehicle(**vars(state.vehicle)))
        l1, l2, l3, *_ = [*(state.currents_a or []), 0.0, 0.0, 0.0]
        before = fleet.power_at_s[row], fleet.soc_at_s[row]
        currents_a = (l1, l2, l3) if state.currents_a else None
        connector.measure(state.power_kw, state.soc, state.energy_kwh, currents_a)
        # What was taken is as old as its message, not as its arrival.
        for column, old_s in zip((fleet.power_at_s, fleet.soc_at_s), before, strict=True):
            if column[row] != old_s:
                column[row] = at_s

    def _describe(self, state: _State) -> None:
        settings = self.settings
        limits = (state.max_charge_kw, state.max_discharge_kw)
        described = (settings, state.watchdog, limits, state.vendor, state.model, state.firmware)
        if described == self._described:
            return
        self._described = described
        declared = (settings.watchdog, state.watchdog)
        charge_kw, discharge_kw = (math.inf if kw is None else kw for kw in limits)
        device = Device(
            protocol="mqtt",
            vendor=state.vendor or "",
            model=state.model or "",
            firmware=state.firmware or "",
            max_charge_kw=charge_kw,
            max_discharge_kw=discharge_kw,
            sample_s=settings.sample_s,
            watchdog_s=settings.watchdog_s if True in declared and False not in declared else None,
            hold_s=self._hold_s,
        )
        self.connector.set_device(device)
