"""Tells a webhook of alarms, one message at a time and in their order, also across a restart."""

import asyncio
import logging
import secrets
from collections import Counter, deque
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any, Self

import orjson

from controller.clock import iso
from controller.tick import Tick
from drivers.config.webhook import WebhookSettings
from drivers.webhook import NotDelivered, post
from fleetreserve.monitoring.alarms import KINDS, Alarm
from fleetreserve.monitoring.view import ServiceView
from fleetreserve.record.writer import Recorder
from fleetreserve.runtime.text import printable

MAX_WAITING = 200
_KEY = "webhook/messages"
_OWN_ALARM = "webhook_failing"
_FIRST_PAUSE_S, _LONGEST_PAUSE_S, _LONGEST_ASKED_PAUSE_S = 1.0, 60.0, 600.0
# These statuses fault the message, not the receiver, and one such message must not hold back all others.
_REFUSALS, _TRIES_OF_A_REFUSED = (400, 413, 422), 3
_LAST_WORDS_S = 2.0
_MAX_TEXT = 1500  # Discord takes 2,000 characters.
# An alarm may quote a charger. These would make a mention or a disguised link of that in a chat.
_INERT = str.maketrans("<>@[]", "‹›＠()")

log = logging.getLogger(__name__)


def _body(message: dict[str, Any], settings: WebhookSettings) -> bytes:
    heading = message["severity"].upper() if message["active"] else "CLEARED"
    said = printable(message["detail"])[:_MAX_TEXT].translate(_INERT)
    text = f"{settings.name}: {heading} {message['kind']} at {message['time']}: {said}"
    if settings.text_only:
        return orjson.dumps({"text": text})
    return orjson.dumps({"text": text, "content": text, "fleet": settings.name, **message})


class Webhook:
    """A `Partner`. Without settings it does nothing, until a reload brings some."""

    name = "webhook"

    def __init__(
        self, service: ServiceView, recorder: Recorder, settings: Callable[[], WebhookSettings | None]
    ) -> None:
        self.counters: Counter[str] = Counter()
        self._service, self._recorder, self._settings = service, recorder, settings
        saved = recorder.get(_KEY) or {}
        self._waiting: deque[dict[str, Any]] = deque(saved.get("waiting", ()))
        self._raised: dict[str, dict[str, Any]] = dict(saved.get("raised", {}))
        """By kind, the messages that no "cleared" has followed yet."""
        self._inherited = set(self._raised)
        """Those of them from before the start, which the alarm board knows nothing of."""
        self._first_tick_s: float | None = None
        self._failure: str | None = None
        self._delivered_utc_s: float | None = None
        self._has_work = asyncio.Event()

    async def __aenter__(self) -> Self:
        self._service.alarms.listen(self._announce)
        self._service.progress.listen(self._catch_up)
        self._task = asyncio.create_task(self._work())
        return self

    async def __aexit__(self, *_: object) -> None:
        with suppress(TimeoutError):
            async with asyncio.timeout(_LAST_WORDS_S):
                while self._waiting and self._settings() and not self._failure:  # noqa: ASYNC110
                    await asyncio.sleep(0.02)
        self._task.cancel()
        await asyncio.wait([self._task])

    def status(self) -> dict[str, Any] | None:
        if self._settings() is None:
            return None
        return {
            "waiting": len(self._waiting),
            "delivered": self.counters["delivered"],
            "dropped": self.counters["dropped"],
            "last_delivered": self._delivered_utc_s and iso(self._delivered_utc_s),
            "failure": self._failure,
        }

    def conditions(self) -> Iterator[tuple[str, str]]:
        if self._failure and self._settings():
            yield _OWN_ALARM, f"Alarms do not reach the webhook: {self._failure}"

    def _announce(self, alarm: Alarm, active: bool) -> None:
        settings = self._settings()
        if settings is None or alarm.kind == _OWN_ALARM:
            return
        is_wanted = alarm.severity == "critical" or settings.severity == "warning"
        if is_wanted if active else alarm.kind in self._raised:
            facts = {"kind": alarm.kind, "severity": alarm.severity, "since": iso(alarm.since_utc_s)}
            self._queue({**facts, "detail": alarm.text}, active)

    def _catch_up(self, _: Tick) -> None:
        """Sends what the board does not announce: alarms from before a reload, and ends during a restart."""
        if self._settings() is None:
            if self._waiting or self._raised or self._failure:
                self._forget()
            return
        for alarm in self._service.alarms.current:
            if alarm.kind not in self._raised:
                self._announce(alarm, True)
        now_s = self._service.clock.monotonic()
        if self._first_tick_s is None:
            self._first_tick_s = now_s
        # By then an alarm whose condition has outlasted the restart has been raised again.
        if self._inherited and now_s - self._first_tick_s > 2 * max(kind[1] for kind in KINDS.values()):
            for kind in sorted(self._inherited):
                self._queue(self._raised[kind], False)

    def _forget(self) -> None:
        self._waiting.clear()
        self._raised, self._inherited, self._failure = {}, set(), None
        self._save()

    def _queue(self, facts: dict[str, Any], active: bool) -> None:
        message = {
            **facts,
            "id": secrets.token_hex(8),
            "active": active,
            "state": "raised" if active else "cleared",
            "time": iso(int(self._service.clock.utc())),
        }
        self._inherited.discard(facts["kind"])
        if active:
            self._raised[facts["kind"]] = message
        else:
            del self._raised[facts["kind"]]
        if len(self._waiting) >= MAX_WAITING:
            self._waiting.popleft()
            self.counters["dropped"] += 1
        self._waiting.append(message)
        self._save()
        self._has_work.set()

    def _save(self) -> None:
        state = {"waiting": list(self._waiting), "raised": self._raised}
        self._recorder.put(_KEY, state if self._waiting or self._raised else None)

    async def _work(self) -> None:
        while True:
            self._has_work.clear()
            while self._waiting and self._settings():
                await self._deliver(self._waiting[0])
            await self._has_work.wait()

    async def _deliver(self, message: dict[str, Any]) -> None:
        """Tries until it is delivered, refused for good, or pushed out of a full queue."""
        pause_s, refusals, outcome = _FIRST_PAUSE_S, 0, "delivered"
        while message in self._waiting and (settings := self._settings()):
            try:
                await post(settings, _body(message, settings))
            except NotDelivered as error:
                self._note_failure(error.cause)
                refusals += error.status in _REFUSALS
                if refusals < _TRIES_OF_A_REFUSED:
                    await asyncio.sleep(max(pause_s, min(error.retry_after_s, _LONGEST_ASKED_PAUSE_S)))
                    pause_s = min(2 * pause_s, _LONGEST_PAUSE_S)
                    continue
                outcome = "dropped"
            else:
                self._failure, self._delivered_utc_s = None, self._service.clock.utc()
            if message in self._waiting:
                self.counters[outcome] += 1
                self._waiting.remove(message)
                self._save()

    def _note_failure(self, cause: str) -> None:
        if cause != self._failure:
            log.warning("an alarm did not reach the webhook: %s", cause)
        self._failure = cause
        self.counters["failed_attempts"] += 1
