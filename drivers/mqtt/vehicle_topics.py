"""The latest value on each topic of one `[[vehicle_data]]` entry, and when it came."""

import logging
import math
from collections.abc import Callable
from datetime import time, tzinfo
from functools import partial
from typing import NamedTuple

from controller.clock import Clock
from controller.fleet.outside import Quantity
from drivers.mqtt.intake import MAX_MEASUREMENT_BYTES, Cause, Refused, invalid
from drivers.mqtt.session import Handler, Link, Message
from drivers.mqtt.vehicle_settings import Published, PublishedValue, VehicleData
from drivers.mqtt.vehicle_values import Blank, read_flag, read_value
from drivers.token_bucket import TokenBucket

MESSAGES_PER_S, BURST = 10, 100
_LOG_EVERY_S = 600.0

log = logging.getLogger(__name__)


class Heard(NamedTuple):
    value: float | time | None
    at_s: float
    """On the monotonic clock. Minus infinity for a retained value, whose age nobody knows."""


class VehicleTopics:
    """It listens whether or not a car is there, since much is said just before the plug goes in."""

    def __init__(self, link: Link, clock: Clock, settings: VehicleData, zone: tzinfo | None) -> None:
        self.values: dict[Quantity, Heard] = {}
        self.plugged: bool | None = True if settings.plugged is None else None
        self.at_site: bool | None = True if settings.at_site is None else None
        """Both are None until they have been heard."""
        self.plugged_at_s = -math.inf
        """When `plugged` was seen to turn true."""
        self._link, self._clock, self._settings, self._zone = link, clock, settings, zone
        self._since_s = clock.monotonic()
        self._logged_s: dict[tuple[str, Cause], float] = {}
        self._handlers: list[tuple[str, Handler]] = []
        for name, published in settings.values().items():
            self._listen(published, partial(self._take_value, name, published))
        if settings.plugged is not None:
            self._listen(settings.plugged, self._take_plugged)
        if settings.at_site is not None:
            self._listen(settings.at_site, self._take_at_site)

    def close(self) -> None:
        while self._handlers:
            self._link.unsubscribe(*self._handlers.pop())

    def _listen(self, published: Published, take: Handler) -> None:
        bucket = TokenBucket(self._clock.monotonic, MESSAGES_PER_S, BURST)
        self._handlers.append((self._settings.topic_of(published), partial(self._receive, bucket, take)))
        self._link.subscribe(*self._handlers[-1])
        self._link.ask_for_retained(self._handlers[-1][0])

    def _receive(self, bucket: TokenBucket, take: Callable[[Message], None], message: Message) -> None:
        try:
            if len(message.payload) > MAX_MEASUREMENT_BYTES:
                raise Refused("size", f"it is larger than the limit of {MAX_MEASUREMENT_BYTES:,} bytes")
            if not bucket.take():
                raise Refused("rate", f"more than the limit of {MESSAGES_PER_S} a second arrive")
            try:
                take(message)
            except ValueError as error:
                raise invalid(error) from None
        except Refused as refusal:
            refusal.count(self._link.counters)
            key, now_s = (message.topic, refusal.cause), self._clock.monotonic()
            if now_s - self._logged_s.get(key, -math.inf) > _LOG_EVERY_S:
                self._logged_s[key] = now_s
                log.warning("ignored a message on %r: %r", message.topic, str(refusal))

    def _take_value(self, name: Quantity, published: PublishedValue, message: Message) -> None:
        if (read := read_value(message.payload, published, name, self._zone)) is Blank.UNKNOWN:
            return
        value = None if isinstance(read, Blank) else read
        if not message.retained:
            self.values[name] = Heard(value, self._clock.monotonic())
        # After a reconnection the broker repeats what was heard as it was published.
        elif name not in self.values or self.values[name].value != value:
            self.values[name] = Heard(value, -math.inf)

    def _take_plugged(self, message: Message) -> None:
        assert self._settings.plugged is not None
        if (plugged := read_flag(message.payload, self._settings.plugged)) is None:
            return
        now_s = self._clock.monotonic()
        # A first message soon after the start may be a periodic repeat. A later one is news.
        was_out = self.plugged is False or (
            self.plugged is None and now_s - self._since_s > self._settings.plug_within_s
        )
        if not plugged or (was_out and message.retained):
            self.plugged_at_s = -math.inf
        elif was_out:
            self.plugged_at_s = now_s
        self.plugged = plugged

    def _take_at_site(self, message: Message) -> None:
        assert self._settings.at_site is not None
        if (at_site := read_flag(message.payload, self._settings.at_site)) is not None:
            self.at_site = at_site
