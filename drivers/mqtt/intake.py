"""What a message must pass to be believed: size, rate, form and freshness."""

import logging
import math
from collections import Counter
from collections.abc import Callable
from datetime import datetime
from typing import Annotated, Generic, Literal, TypeAlias, TypeVar

from pydantic import PlainValidator, ValidationError

from controller.clock import Clock
from drivers.mqtt.session import Link, Message
from drivers.token_bucket import TokenBucket

MAX_AHEAD_S = 2.0
"""How far a sender's clock may run ahead of ours."""
MAX_MEASUREMENT_BYTES = 8 * 2**10
MEASUREMENTS_PER_S = 100
_LAST_UTC_S = 2**37
_LOG_EVERY_S = 600.0

Cause: TypeAlias = Literal[
    "retained", "stale", "future", "repeated", "invalid", "implausible", "size", "rate", "disabled"
]
Content = TypeVar("Content")
log = logging.getLogger(__name__)


class Refused(Exception):
    def __init__(self, cause: Cause, text: str) -> None:
        super().__init__(text)
        self.cause = cause

    def count(self, counters: Counter[str]) -> None:
        counters[f"refused_{self.cause}"] += 1


def utc_s_of(value: object) -> float:
    if isinstance(value, str):
        try:
            moment = datetime.fromisoformat(value)
            value = moment.timestamp() if moment.tzinfo else None
        except ValueError:
            pass
    if isinstance(value, bool) or not isinstance(value, int | float) or not 0 < value < _LAST_UTC_S:
        raise ValueError("must be ISO 8601 with a zone, such as 2030-01-31T07:30:00Z, or seconds since 1970")
    return float(value)


Moment = Annotated[float, PlainValidator(utc_s_of)]


def invalid(error: ValueError) -> Refused:
    if not isinstance(error, ValidationError):
        return Refused("invalid", str(error))
    first = error.errors(include_input=False)[0]
    place = ".".join(str(part)[:40] for part in first["loc"])
    return Refused("invalid", f"{place or 'the message'}: {first['msg'].removeprefix('Value error, ')}")


def age_of(sent_utc_s: float, utc_s: float, max_age_s: float) -> float:
    age_s = utc_s - sent_utc_s
    if age_s > max_age_s:
        raise Refused("stale", f"its time is {age_s:.1f} s old, past the limit of {max_age_s:g} s")
    if age_s < -MAX_AHEAD_S:
        raise Refused("future", f"its time is {-age_s:.1f} s in the future; check both clocks")
    return max(age_s, 0.0)


class Feed(Generic[Content]):
    """The measurements on one topic.

    `parse` gives a message's time, or None if it has none, and its content, or raises ValueError.
    `take` gets the content of each fresh message, and when it was measured on the monotonic clock. It may
    still raise Refused.
    """

    def __init__(
        self,
        link: Link,
        topic: str,
        clock: Clock,
        max_age_s: float,
        parse: Callable[[bytes], tuple[float | None, Content]],
        take: Callable[[Content, float], None],
    ) -> None:
        self._link, self._topic, self._clock, self._max_age_s = link, topic, clock, max_age_s
        self._parse, self._take = parse, take
        self._bucket = TokenBucket(clock.monotonic, MEASUREMENTS_PER_S, 2 * MEASUREMENTS_PER_S)
        self._newest_utc_s = -math.inf
        self._logged_s: dict[Cause, float] = {}
        link.subscribe(topic, self._receive)

    def close(self) -> None:
        self._link.unsubscribe(self._topic, self._receive)

    def _receive(self, message: Message) -> None:
        now_s = self._clock.monotonic()
        try:
            content, age_s = self._admit(message)
            self._take(content, now_s - age_s)
        except Refused as refusal:
            refusal.count(self._link.counters)
            if now_s - self._logged_s.get(refusal.cause, -math.inf) > _LOG_EVERY_S:
                self._logged_s[refusal.cause] = now_s
                log.warning("ignored a message on %r: %r", self._topic, str(refusal))

    def _admit(self, message: Message) -> tuple[Content, float]:
        if message.retained:
            raise Refused("retained", "it is a retained one")
        if len(message.payload) > MAX_MEASUREMENT_BYTES:
            raise Refused("size", f"it is larger than the limit of {MAX_MEASUREMENT_BYTES:,} bytes")
        if not self._bucket.take():
            raise Refused("rate", f"more than the limit of {MEASUREMENTS_PER_S} a second arrive")
        try:
            sent_utc_s, content = self._parse(message.payload)
        except ValueError as error:
            raise invalid(error) from None
        if sent_utc_s is None:
            return content, 0.0
        utc_s = self._clock.utc()
        age_s = age_of(sent_utc_s, utc_s, self._max_age_s)
        # The upper bound forgets the newest time once our clock has been set back.
        if sent_utc_s <= self._newest_utc_s <= utc_s + MAX_AHEAD_S:
            raise Refused("repeated", "its time is not after that of the one before")
        self._newest_utc_s = sent_utc_s
        return content, age_s
