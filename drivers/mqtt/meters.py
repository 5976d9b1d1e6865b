"""Frequency, the regulation signal and site load, as others publish them."""

import math
from typing import Any

import orjson

from controller.clock import Clock
from controller.fleet.interfaces import Reading, SiteReading
from controller.sites.metering import SITE_METER_MAX_AGE_S
from drivers.mqtt.intake import Feed, Refused, utc_s_of
from drivers.mqtt.session import Link
from drivers.mqtt.settings import MqttMeter, MqttSignal, MqttSiteMeter

_LARGEST = 1e9
# Fewer in a row are a glitch, which must not cost the site its meter.
_OUTLIERS_OF_A_WRONG_SCALE = 3
# Under a wrong scale the small readings look possible and are just as wrong.
_DISTRUST_S = 900.0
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


def value_at(body: Any, field: str) -> Any:
    """A bare value stands for itself."""
    if isinstance(body, dict | list):
        for key in field.split("."):
            if isinstance(body, list):
                body = {str(place): item for place, item in enumerate(body)}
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
        self._timestamps, self._field, self._scale = (
            settings.timestamps,
            settings.field or field,
            settings.scale,
        )
        self._reading: Reading | None = None
        self.feed = Feed(link, settings.topic or topic, clock, max_age_s, self._parse, self._take)

    def latest(self) -> Reading | None:
        return self._reading

    def _parse(self, payload: bytes) -> tuple[float | None, float]:
        utc_s, body = _opened(payload, self._timestamps)
        return utc_s, self._scale * _number(value_at(body, self._field), self._field)

    def _take(self, value: float, at_s: float) -> None:
        self._reading = Reading(value, at_s)


class GridMeter:
    def __init__(self, link: Link, clock: Clock, settings: MqttSiteMeter, topic: str) -> None:
        self._settings, self._clock = settings, clock
        self._kw_per_unit = -settings.scale if settings.reversed else settings.scale
        self._outliers, self._distrusted_until_s = 0, -math.inf
        self._reading: SiteReading | None = None
        self.feed = Feed(link, settings.topic or topic, clock, SITE_METER_MAX_AGE_S, self._parse, self._take)

    def latest(self) -> SiteReading | None:
        return self._reading

    def _parse(self, payload: bytes) -> tuple[float | None, _Load]:
        utc_s, body = _opened(payload, self._settings.timestamps)
        phases_kw = [
            self._kw_per_unit * _number(value_at(body, field), field)
            for field in self._settings.phase_power_fields or ()
        ]
        currents_a = self._currents_a(body, phases_kw)
        return utc_s, (self._power_kw(body, phases_kw, optional=currents_a is not None), currents_a)

    def _power_kw(self, body: Any, phases_kw: list[float], *, optional: bool) -> float:
        if phases_kw and self._settings.field is None:
            return sum(phases_kw)
        field = self._settings.field or "power_kw"
        power = value_at(body, field)
        return math.nan if power is None and optional else self._kw_per_unit * _number(power, field)

    def _currents_a(self, body: Any, phases_kw: list[float]) -> tuple[float, float, float] | None:
        if fields := self._settings.current_fields:
            currents_a = [_number(value_at(body, field), field) for field in fields]
        elif not isinstance(body, dict) or (listed := body.get("currents_a")) is None:
            return None
        elif isinstance(listed, list) and len(listed) == 3:
            currents_a = [_number(current, "currents_a") for current in listed]
        else:
            raise ValueError("currents_a: must be a list of three numbers")
        if phases_kw:  # Most meters give a current as a magnitude.
            currents_a = [math.copysign(a, kw or 1) for a, kw in zip(currents_a, phases_kw, strict=True)]
        l1, l2, l3 = currents_a
        return l1, l2, l3

    def _check_scale(self, power_kw: float) -> None:
        now_s, most_kw = self._clock.monotonic(), self._settings.max_kw or math.inf
        self._outliers = self._outliers + 1 if abs(power_kw) > most_kw else 0
        if self._outliers >= _OUTLIERS_OF_A_WRONG_SCALE:
            self._reading, self._distrusted_until_s = None, now_s + _DISTRUST_S
        if self._outliers:
            raise Refused(
                "implausible",
                f"{power_kw:g} kW is past the {most_kw:g} kW that this site can carry;"
                " for watts set scale = 0.001, or else raise max_kw",
            )
        if now_s < self._distrusted_until_s:
            raise Refused("implausible", "it has lately shown an impossible power; check its scale")

    def _take(self, load: _Load, at_s: float) -> None:
        self._check_scale(load[0])
        self._reading = SiteReading(*load, at_s)
