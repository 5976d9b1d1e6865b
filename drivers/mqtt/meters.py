"""Frequency, the regulation signal and site load, as others publish them."""

import math
from typing import Any

import orjson

from controller.clock import Clock
from controller.fleet.interfaces import Reading, SiteReading
from controller.sites.metering import SITE_METER_MAX_AGE_S
from drivers.mqtt.intake import Feed, utc_s_of
from drivers.mqtt.session import Link
from drivers.mqtt.settings import MqttMeter, MqttSignal, MqttSiteMeter

_LARGEST = 1e9
_Load = tuple[float, tuple[float, float, float] | None]


def _opened(payload: bytes, timestamps: bool) -> tuple[float | None, Any]:
    try:
        body = orjson.loads(payload)
    except orjson.JSONDecodeError:
        raise ValueError("it is not JSON") from None
    if not timestamps:
        return None, body
    if not isinstance(body, dict) or "time" not in body:
        raise ValueError("it has no time; for a sender without a clock, set timestamps = false")
    try:
        return utc_s_of(body["time"]), body
    except ValueError as error:
        raise ValueError(f"time: {error}") from None


def _at(body: Any, field: str) -> Any:
    """A bare value stands for itself."""
    if isinstance(body, dict):
        for key in field.split("."):
            body = body.get(key) if isinstance(body, dict) else None
    return body


def _number(value: object, name: str) -> float:
    if isinstance(value, bool) or not isinstance(value, int | float) or not abs(value) < _LARGEST:
        raise ValueError(f"{name}: is missing or not a usable number")
    return float(value)


class ValueSource:
    """One number. Whether it is plausible is for the controller to say."""

    def __init__(
        self,
        link: Link,
        clock: Clock,
        settings: MqttMeter | MqttSignal,
        topic: str,
        field: str,
        max_age_s: float,
    ) -> None:
        self._timestamps, self._field = settings.timestamps, settings.field or field
        self._reading: Reading | None = None
        self.feed = Feed(link, settings.topic or topic, clock, max_age_s, self._parse, self._take)

    def latest(self) -> Reading | None:
        return self._reading

    def _parse(self, payload: bytes) -> tuple[float | None, float]:
        utc_s, body = _opened(payload, self._timestamps)
        return utc_s, _number(_at(body, self._field), self._field)

    def _take(self, value: float, at_s: float) -> None:
        self._reading = Reading(value, at_s)


class GridMeter:
    def __init__(self, link: Link, clock: Clock, settings: MqttSiteMeter, topic: str) -> None:
        self._timestamps, self._field = settings.timestamps, settings.field or "power_kw"
        self._reading: SiteReading | None = None
        self.feed = Feed(link, settings.topic or topic, clock, SITE_METER_MAX_AGE_S, self._parse, self._take)

    def latest(self) -> SiteReading | None:
        return self._reading

    def _parse(self, payload: bytes) -> tuple[float | None, _Load]:
        utc_s, body = _opened(payload, self._timestamps)
        power, currents = _at(body, self._field), body.get("currents_a") if isinstance(body, dict) else None
        if currents is None:
            return utc_s, (_number(power, self._field), None)
        if not isinstance(currents, list) or len(currents) != 3:
            raise ValueError("currents_a: must be a list of three numbers")
        l1, l2, l3 = (_number(current, "currents_a") for current in currents)
        return utc_s, (math.nan if power is None else _number(power, self._field), (l1, l2, l3))

    def _take(self, load: _Load, at_s: float) -> None:
        self._reading = SiteReading(*load, at_s)
