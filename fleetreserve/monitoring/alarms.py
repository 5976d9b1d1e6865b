"""What needs an operator's attention now. Each alarm is raised and cleared as an event of the record."""

import logging
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, TypeAlias

from fleetreserve.record.writer import Recorder

Severity: TypeAlias = Literal["critical", "warning"]

KINDS: dict[str, tuple[Severity, float, float]] = {
    # Kind -> severity, how long it must last to be raised, and how long it must be gone to be cleared.
    "stopped": ("critical", 0, 0),
    "paused": ("warning", 0, 0),
    "meter_stale": ("critical", 3, 0),
    "meter_degraded": ("warning", 10, 5),
    "under_delivery": ("critical", 15, 15),
    "capacity_below_bid": ("critical", 15, 10),
    "aem": ("critical", 0, 0),
    "baseline_not_held": ("critical", 30, 30),
    "baseline_declared_late": ("warning", 0, 0),
    "record_failing": ("critical", 0, 0),
    "buyer_heartbeat_lost": ("critical", 0, 0),
    "buyer_away": ("warning", 0, 0),
    "buyer_disabled": ("warning", 0, 0),
    "market_rejected": ("critical", 0, 0),
    "market_not_entered": ("critical", 5, 0),
    "market_needs_attention": ("warning", 0, 0),
    "upstream_stuck": ("critical", 0, 0),
    "upstream_away": ("warning", 10, 0),
    "gateway_lost": ("critical", 5, 0),
    "site_meter_stale": ("warning", 5, 0),
    "fallback_missing": ("warning", 60, 0),
    "chargers_offline": ("warning", 30, 0),
    "chargers_not_following": ("warning", 15, 5),
    "chargers_need_attention": ("warning", 30, 5),
    "departure_at_risk": ("warning", 15, 5),
    "earnings_failing": ("warning", 0, 0),
    "missed_ticks": ("warning", 0, 0),
    "webhook_failing": ("warning", 30, 0),
}

log = logging.getLogger(__name__)


@dataclass(frozen=True, kw_only=True)
class Alarm:
    kind: str
    severity: Severity
    text: str
    since_utc_s: float
    """When the condition began, which is before the alarm was raised."""


class AlarmBoard:
    def __init__(self, recorder: Recorder) -> None:
        self._recorder = recorder
        self._listeners: list[Callable[[Alarm, bool], None]] = []
        self._raised: dict[str, Alarm] = {}
        self._began: dict[str, tuple[float, float]] = {}
        self._seen_s: dict[str, float] = {}

    @property
    def current(self) -> list[Alarm]:
        """Critical ones first."""
        return sorted(self._raised.values(), key=lambda alarm: (alarm.severity, alarm.since_utc_s))

    def listen(self, listener: Callable[[Alarm, bool], None]) -> None:
        """It is called with true when an alarm is raised and false when it is cleared, and must not wait."""
        self._listeners.append(listener)

    def update(self, found: dict[str, str], now_s: float, now_utc_s: float) -> None:
        """`found` has a text for each kind whose condition holds now."""
        for kind, (severity, raise_s, clear_s) in KINDS.items():
            if kind in found:
                began_s, utc_s = self._began.setdefault(kind, (now_s, now_utc_s))
                self._seen_s[kind], new = now_s, kind not in self._raised
                if now_s - began_s >= raise_s:
                    self._raised[kind] = Alarm(
                        kind=kind, severity=severity, text=found[kind], since_utc_s=utc_s
                    )
                    if new:
                        self._announce(self._raised[kind], True)
            elif kind not in self._raised or now_s - self._seen_s[kind] >= clear_s:
                self._began.pop(kind, None)
                if alarm := self._raised.pop(kind, None):
                    self._announce(alarm, False)

    def _announce(self, alarm: Alarm, active: bool) -> None:
        if active:
            log.warning("alarm %s: %s", alarm.kind, alarm.text)
        else:
            log.info("alarm %s has cleared", alarm.kind)
        self._recorder.event("alarm", alarm.kind, active=active, text=alarm.text)
        for listener in self._listeners:
            listener(alarm, active)
