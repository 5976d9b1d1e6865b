"""What needs an operator's attention now. Each alarm is raised and cleared as an event of the record."""

import logging
import math
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal, TypeAlias

import numpy as np

from controller.arrays import Bools
from controller.estimation.snapshot import State
from controller.estimation.tracking import MIN_TOLERANCE_KW
from controller.tick import Tick

if TYPE_CHECKING:
    from fleetreserve.service.service import Service

Severity: TypeAlias = Literal["critical", "warning"]

KINDS: dict[str, tuple[Severity, float, float]] = {
    # Kind -> severity, how long it must last to be raised, and how long it must be gone to be cleared.
    "stopped": ("critical", 0, 0),
    "paused": ("warning", 0, 0),
    "meter_stale": ("critical", 3, 0),
    "meter_degraded": ("warning", 10, 5),
    "under_delivery": ("critical", 15, 15),
    "capacity_below_bid": ("critical", 15, 10),
    "record_failing": ("critical", 0, 0),
    "gateway_lost": ("critical", 5, 0),
    "site_meter_stale": ("warning", 5, 0),
    "chargers_offline": ("warning", 30, 0),
    "chargers_not_following": ("warning", 15, 5),
    "departure_at_risk": ("warning", 15, 5),
    "missed_ticks": ("warning", 0, 0),
}
_CHECK_EVERY_S = 0.9
_MISSED_SHOWN_S = 300.0
_NAMED = 3

log = logging.getLogger(__name__)


@dataclass(frozen=True, kw_only=True)
class Alarm:
    kind: str
    severity: Severity
    text: str
    since_utc_s: float
    """When the condition began, which is before the alarm was raised."""


def _listed(names: list[str], count: int) -> str:
    return ", ".join(names[:_NAMED]) + (f" and {count - _NAMED:,} more" if count > _NAMED else "")


class Alarms:
    def __init__(self, service: "Service") -> None:
        self.listeners: list[Callable[[Alarm, bool], None]] = []
        """Called with an alarm and true when it is raised, false when it is cleared. They must not wait."""
        self._service = service
        self._raised: dict[str, Alarm] = {}
        self._began: dict[str, tuple[float, float]] = {}
        self._seen_s: dict[str, float] = {}
        self._requests: deque[tuple[float, float]] = deque()
        self._missed: deque[tuple[float, int]] = deque()
        self._missed_before = 0
        self._checked_s = -math.inf

    @property
    def current(self) -> list[Alarm]:
        """Critical ones first."""
        return sorted(self._raised.values(), key=lambda alarm: (alarm.severity, alarm.since_utc_s))

    def add(self, tick: Tick) -> None:
        now_s = self._service.clock.monotonic()
        self._requests.append((now_s, tick.p_reg_kw))
        while len(self._requests) > 1 and now_s - self._requests[1][0] >= self._service.product.full_s:
            self._requests.popleft()
        if now_s - self._checked_s < _CHECK_EVERY_S:
            return
        self._checked_s = now_s
        found = dict([*self._of_inputs(tick), *self._of_delivery(tick), *self._of_chargers(tick)])
        found.update(self._of_service(tick, now_s))
        for kind, (severity, raise_s, clear_s) in KINDS.items():
            if kind in found:
                began_s, utc_s = self._began.setdefault(kind, (now_s, tick.utc_s))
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
        self._service.recorder.event("alarm", alarm.kind, active=active, text=alarm.text)
        for listener in self.listeners:
            listener(alarm, active)

    def _of_inputs(self, tick: Tick) -> Iterator[tuple[str, str]]:
        controller = self._service.controller
        meters = [*controller.meters, *([controller.signal] if controller.signal else [])]
        ill = ", ".join(f"{meter.name} is {meter.health}" for meter in meters if meter.health != "ok")
        follows_signal = controller.product.follows_signal
        if math.isnan(tick.signal if follows_signal else tick.frequency_hz):
            what = "signal" if follows_signal else "frequency"
            yield "meter_stale", f"No trustworthy {what}, so the reserve is unavailable: {ill}"
        elif ill:
            yield "meter_degraded", f"Control goes on, but meter {ill}"
        if stale := controller.sites.stale:
            yield "site_meter_stale", f"No reading from the meter of site {_listed(stale, len(stale))}"

    def _of_delivery(self, tick: Tick) -> Iterator[tuple[str, str]]:
        if not tick.available:
            return
        # The product gives a step `full_s` to be met, so only the least request of that time is owed.
        requests = [kw for _, kw in self._requests]
        for way, bid_kw, available_kw, owed_kw, sign in (
            ("up", tick.bid.up_kw, tick.available_up_kw, -max(requests), -1),
            ("down", tick.bid.down_kw, tick.available_down_kw, min(requests), 1),
        ):
            if available_kw < bid_kw - 1e-3:
                text = f"{available_kw:,.1f} kW {way} is available against a bid of {bid_kw:,.1f} kW"
                yield "capacity_below_bid", text
            delivered_kw = sign * (tick.power_kw - tick.baseline_kw)
            allowed_kw = max(self._service.product.tolerance * bid_kw, MIN_TOLERANCE_KW)
            if owed_kw > 0 and math.isnan(delivered_kw):
                yield "under_delivery", f"{owed_kw:,.1f} kW {way} is due, and no power is measured"
            elif owed_kw > 0 and delivered_kw < owed_kw - allowed_kw:
                yield (
                    "under_delivery",
                    f"{delivered_kw + 0.0:,.1f} kW {way} is delivered of {owed_kw:,.1f} kW due",
                )

    def _of_chargers(self, tick: Tick) -> Iterator[tuple[str, str]]:
        unruly = np.isin(tick.reasons, [State.NOT_FOLLOWING, State.SILENT, State.FAULTED])
        for kind, what, which in (
            ("chargers_offline", "Offline", tick.reasons == State.OFFLINE),
            ("chargers_not_following", "Faulted, silent or not following setpoints", unruly),
            ("departure_at_risk", "Likely to leave short of the target", tick.at_risk),
        ):
            if which.any():
                yield kind, f"{what}: {self._names(which)}"

    def _of_service(self, tick: Tick, now_s: float) -> Iterator[tuple[str, str]]:
        service = self._service
        if tick.mode == "stopped":
            yield "stopped", "Emergency stop: no reserve is delivered and no vehicle charges"
        elif tick.mode == "paused":
            yield "paused", "The reserve is paused; vehicles still charge for their trips"
        if service.recorder.failure is not None:
            yield "record_failing", f"The record cannot be written: {service.recorder.failure}"
        remotes = service.hub.remotes if service.hub else ()
        if lost := [remote.id for remote in remotes if remote.state == "lost"]:
            yield "gateway_lost", f"No link, so no measurement of its share: {_listed(lost, len(lost))}"
        if service.loop.missed > self._missed_before:
            self._missed.append((now_s, service.loop.missed - self._missed_before))
            self._missed_before = service.loop.missed
        while self._missed and now_s - self._missed[0][0] > _MISSED_SHOWN_S:
            self._missed.popleft()
        if count := sum(count for _, count in self._missed):
            yield "missed_ticks", f"Ticks missed in the last {_MISSED_SHOWN_S / 60:g} minutes: {count:,}"

    def _names(self, which: Bools) -> str:
        rows = np.flatnonzero(which)
        specs = [self._service.fleet.connectors[row].spec for row in rows[:_NAMED].tolist()]
        return _listed([s.id if s.connector == 1 else f"{s.id}/{s.connector}" for s in specs], rows.size)
