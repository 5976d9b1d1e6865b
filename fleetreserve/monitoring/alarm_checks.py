"""Looks at the ticks and the service for the conditions of alarms."""

import math
from collections import deque
from collections.abc import Iterator

import numpy as np

from controller.arrays import Bools, Codes
from controller.estimation.snapshot import State
from controller.fleet.causes import Cause
from controller.sites.reservation import LOAN_KW
from controller.tick import Tick
from fleetreserve.monitoring.alarms import AlarmBoard
from fleetreserve.monitoring.attention import HIDDEN_BY_STATE, NEEDS_A_PERSON, Durations
from fleetreserve.monitoring.delivery_checks import DeliveryChecks
from fleetreserve.monitoring.view import ServiceView
from fleetreserve.runtime.text import NAMED, listed

_CHECK_EVERY_S = 0.9
_MISSED_SHOWN_S = 300.0
# In a large fleet some driver is always just about to present a card, so each connector is timed.
_UNATTENDED_S = 30.0
_NO_FALLBACK = (
    "Not known to fall back to their share, so their neighbours get less while they are out of touch"
)


def _at_a_site(tick: Tick) -> Bools:
    sited = np.zeros(tick.reasons.size, np.bool_)
    if tick.snapshot.sites is not None:
        sited[tick.snapshot.sites.rows] = True
    return sited


class AlarmChecks:
    def __init__(self, service: ServiceView, board: AlarmBoard) -> None:
        self._service, self._board = service, board
        self._delivery = DeliveryChecks(service)
        self._missed: deque[tuple[float, int]] = deque()
        self._missed_before = 0
        self._checked_s = -math.inf
        self._durations = Durations()

    def add(self, tick: Tick) -> None:
        now_s = self._service.clock.monotonic()
        self._delivery.add(tick, now_s)
        if now_s - self._checked_s < _CHECK_EVERY_S:
            return
        self._checked_s = now_s
        found = dict([*self._of_inputs(tick), *self._delivery.found(tick), *self._of_chargers(tick)])
        found.update(self._of_service(tick, now_s))
        for partner in self._service.partners:
            found.update(partner.conditions())
        self._board.update(found, now_s, tick.utc_s)

    def _of_inputs(self, tick: Tick) -> Iterator[tuple[str, str]]:
        meters = self._service.sources
        ill = ", ".join(f"{meter.name} is {meter.health}" for meter in meters if meter.health != "ok")
        follows_signal = self._service.product.follows_signal
        if math.isnan(tick.signal if follows_signal else tick.frequency_hz):
            what = "signal" if follows_signal else "frequency"
            yield "meter_stale", f"No trustworthy {what}, so the reserve is unavailable: {ill}"
        elif ill:
            yield "meter_degraded", f"Control goes on, but meter {ill}"
        if stale := tick.stale_site_meters:
            what = "is silent, or its readings are not believed (the log then says why)"
            yield "site_meter_stale", f"The meter of site {listed(stale)} {what}"

    def _of_chargers(self, tick: Tick) -> Iterator[tuple[str, str]]:
        unruly = np.isin(tick.reasons, [State.NOT_FOLLOWING, State.SILENT, State.FAULTED])
        fleet, known = self._service.fleet, slice(tick.reasons.size)
        unguarded = (fleet.fallback_kw > fleet.share_kw + fleet.step_kw + LOAN_KW)[known] & ~fleet.retired[
            known
        ]
        offline, causes = tick.reasons == State.OFFLINE, tick.causes
        waiting = HIDDEN_BY_STATE[causes] | (NEEDS_A_PERSON[causes] & ~(unruly | offline))
        waiting &= self._durations.held_s(causes, self._service.clock.monotonic()) >= _UNATTENDED_S
        for kind, what, which, why in (
            ("fallback_missing", _NO_FALLBACK, unguarded & _at_a_site(tick), None),
            ("chargers_offline", "Offline", offline, None),
            ("chargers_not_following", "Faulted, silent or not following setpoints", unruly, causes),
            ("chargers_need_attention", "Waiting for a person", waiting, causes),
            ("departure_at_risk", "Likely to leave short of the target", tick.at_risk, causes),
        ):
            if which.any():
                yield kind, f"{what}: {self._names(which, why)}"

    def _of_service(self, tick: Tick, now_s: float) -> Iterator[tuple[str, str]]:
        service = self._service
        if tick.mode == "stopped":
            yield "stopped", "Emergency stop: no reserve is delivered and no vehicle charges"
        elif tick.mode == "paused":
            yield "paused", "The reserve is paused; vehicles still charge for their trips"
        if service.record.failure is not None:
            yield "record_failing", f"The record cannot be written: {service.record.failure}"
        if lost := [remote.id for remote in service.links.remotes if remote.state == "lost"]:
            yield "gateway_lost", f"No link, so no measurement of its share: {listed(lost)}"
        if service.loop.missed > self._missed_before:
            self._missed.append((now_s, service.loop.missed - self._missed_before))
            self._missed_before = service.loop.missed
        while self._missed and now_s - self._missed[0][0] > _MISSED_SHOWN_S:
            self._missed.popleft()
        if count := sum(count for _, count in self._missed):
            yield "missed_ticks", f"Ticks missed in the last {_MISSED_SHOWN_S / 60:g} minutes: {count:,}"

    def _names(self, which: Bools, causes: Codes | None) -> str:
        rows, names = np.flatnonzero(which), []
        for row in rows[:NAMED].tolist():
            spec = self._service.fleet.connectors[row].spec
            name = spec.id if spec.connector == 1 else f"{spec.id}/{spec.connector}"
            cause = Cause.NONE if causes is None else Cause(causes[row])
            names.append(name if cause == Cause.NONE else f"{name} ({cause.label})")
        return listed(names, rows.size)
