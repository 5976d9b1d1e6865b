"""One gateway as the controller knows it: its latest report, its share, and what it is told."""

import logging
import math
from typing import Any, Literal, Protocol, TypeAlias

import numpy as np

from controller.arrays import Floats, Ints, rows_where, total
from controller.fleet.interfaces import Store
from controller.fleet.session import NO_OVERRIDE
from controller.fleet.table import Fleet
from controller.reserve.bids import NO_BID
from controller.reserve.response import for_bid
from controller.tick import Tick
from drivers.config.product import ProductSettings
from drivers.mqtt.session import Link, Message
from fleetreserve.gateway.hub.drivers import DriverLink
from fleetreserve.gateway.hub.errands import Errands
from fleetreserve.gateway.hub.mirror import Mirror
from fleetreserve.gateway.protocol.channel import TIMEOUT_S, Channel, topic
from fleetreserve.gateway.protocol.plans import plans_from_json
from fleetreserve.gateway.protocol.settings import GatewaySettings
from fleetreserve.gateway.protocol.wire import (
    Backfill,
    NeedEntry,
    Order,
    Report,
    Share,
    Steering,
    decode,
    encode,
    or_none,
    share_status,
)

State: TypeAlias = Literal["absent", "lost", "joining", "steered", "local_droop", "withdrawn"]
MAX_SKEW_S = 2.0
_CURRENT_S = 2.0
_STEERING: dict[State, Steering] = {"steered": "setpoints", "local_droop": "droop"}

log = logging.getLogger(__name__)


class GatewayStore(Store, Protocol):
    """The record, as far as gateways need it."""

    def event(self, kind: str, subject: str = "", **detail: object) -> None: ...

    def wanted(self, gateway: str) -> list[int]: ...

    def backfill(self, gateway: str, answers: Backfill) -> None: ...


def _widest(newer: Share | None, older: Share | None, utc_s: float) -> Share | None:
    if older is None or older == newer or older.end_utc_s <= utc_s:
        return newer
    if newer is None:
        return older
    names = ("up_kw", "down_kw", "fcr_d_up_kw", "fcr_d_down_kw", "end_utc_s")
    return newer.model_copy(update={name: max(getattr(newer, name), getattr(older, name)) for name in names})


class Remote:
    def __init__(
        self, settings: GatewaySettings, link: Link, fleet: Fleet, store: GatewayStore, period_s: float
    ) -> None:
        self.id = settings.id
        self.channel = Channel(link, topic(link.settings.root, self.id, "order"), fleet.clock)
        self._errands = Errands(self.id, self.channel, fleet.clock)
        self.mirror = Mirror(fleet, self.id, period_s, self._errands)
        self.drivers: DriverLink | None = None
        self.report: Report | None = None
        self.setpoints_kw: Floats = np.zeros(0)
        """As last reported, for each entry of the roster."""
        self._settings, self._fleet, self._store = settings, fleet, store
        self._key = f"gateways/{self.id}"
        # A gateway that was there before a restart is still delivering the share it was given.
        stored = store.get(self._key)
        self.state: State = "absent" if stored is None else "lost"
        self.share = Share(**stored["share"]) if stored and stored["share"] else None
        self._possible = self.share
        """The most that it may hold, as it may have missed the latest shares."""
        self.baseline_kw = 0.0
        """For local droop."""
        self._session = self._digest = ""
        self._plans, self._plans_digest = plans_from_json({}, 0), ""
        self._skewed = False

    @property
    def attached(self) -> bool:
        return self.state in _STEERING

    @property
    def away(self) -> bool:
        """It is taken to be delivering its share, out of the controller's sight."""
        return self.state in ("lost", "joining")

    @property
    def unmeasured(self) -> bool:
        """Also while it is not yet given up: an old report is no measurement of this tick."""
        quiet = self._fleet.clock.monotonic() - self.channel.heard_s > _CURRENT_S
        return self.away or (self.attached and quiet)

    @property
    def knows_all_terms(self) -> bool:
        return self.report is not None and self.report.knows_all_terms

    @property
    def rows(self) -> Ints:
        rows: Ints = self.mirror.rows[self.mirror.rows >= 0]
        return rows

    def status(self) -> dict[str, Any]:
        silent_s = self._fleet.clock.monotonic() - self.channel.heard_s
        return {
            "id": self.id,
            "state": self.state,
            "connectors": self.rows.size,
            **share_status(self.share),
            "silent_s": or_none(round(silent_s, 1)),
            "clock_skew_s": self.report and round(self.report.skew_s, 1),
            "backfill_due": bool(self._store.wanted(self.id)),
        }

    def receive(self, message: Message, budget: int) -> int | None:
        """Raises Refused, having changed nothing. Returns how much of `budget` it has used, if accepted."""
        if (opened := self.channel.open(message)) is None:
            return None
        envelope, data = opened
        report, table = decode(Report, data)
        if report.roster is None and report.digest != self._digest:
            self._digest = ""  # Asks for the roster.
            return None
        self.mirror.check(report.roster, table, report.sites)
        self._take_plans(report, table["session"].size)
        self.channel.accept(envelope)
        if envelope.session != self._session:
            self._session = envelope.session
            self.mirror.restart("" if report.lasting_sessions else envelope.session)
            if self.drivers:
                self.drivers.restart()
        self._errands.hear(envelope.session, report.answers)
        if report.roster is not None and report.digest != self._digest:
            self.mirror.set_roster(report.roster)
            self._digest = report.digest
        self.report, self.setpoints_kw = report, table["setpoint_kw"]
        unsettled = None if report.share == self.share else self._possible
        self._possible = _widest(report.share, unsettled, self._fleet.clock.utc())
        if report.backfill:
            self._store.backfill(self.id, report.backfill)
        if self._skewed != (abs(report.skew_s) > MAX_SKEW_S):
            self._skewed = not self._skewed
            log.warning("the clock of gateway %r is %+.1f s off; it goes by ours", self.id, report.skew_s)
            self._store.event("gateway-clock", self.id, skew_s=round(report.skew_s, 1))
        used = self.mirror.update(report, table, envelope.clock_s, budget, self._plans)
        if self.drivers:
            self.drivers.hear(report.drivers, self.mirror.rows, self.mirror.sessions)
        return used

    def _take_plans(self, report: Report, size: int) -> None:
        if report.plans is not None:
            self._plans, self._plans_digest = plans_from_json(report.plans, size), report.plans_digest or ""
        elif report.plans_digest is None or self._plans.shape[1] != size:
            self._plans, self._plans_digest = plans_from_json({}, size), ""

    def refresh(self, *, may_droop: bool) -> None:
        """Settles the state for this tick."""
        clock, report, state = self._fleet.clock, self.report, self.state
        now_s, share = clock.monotonic(), self.share
        if report is not None and report.withdrawn:
            state, share = "withdrawn", None
        elif report is not None and (now_s - self.channel.answered_s > TIMEOUT_S or not report.linked):
            state = "lost" if self.attached or state == "lost" else "joining"
            heard = now_s - self.channel.heard_s <= TIMEOUT_S
            # One that cannot hear us may still say what it is delivering.
            share = self._possible = report.share if heard else self._possible
        elif report is not None and (self.attached or self.mirror.complete):
            local = self._settings.local_droop and report.metering and may_droop
            local = local and (not self.drivers or self.drivers.may_steer_itself(self.rows))
            state = "local_droop" if local else "steered"
        elif report is not None:
            state = "joining"
        changed, self.state = state != self.state, state
        self.give(share if share and clock.utc() < share.end_utc_s else None)
        self.mirror.show(self.attached)
        if changed:
            kept = self.share.bid() if self.share else NO_BID
            up_kw, down_kw = kept.all_up_kw, kept.all_down_kw
            if state == "lost":
                log.warning("gateway %r is lost; it keeps %g kW up and %g kW down", self.id, up_kw, down_kw)
            else:
                log.info("gateway %r: %s", self.id, state)
            self._store.event("gateway", self.id, state=state, up_kw=up_kw, down_kw=down_kw)

    def give(self, share: Share | None) -> None:
        self.share = share
        held = self._possible = _widest(share, self._possible, self._fleet.clock.utc())
        stored = None if self.state in ("absent", "withdrawn") else {"share": held and dict(held)}
        if stored != self._store.get(self._key):
            self._store.put(self._key, stored)

    def nem_kw(self, tick: Tick) -> float:
        """The part of the fleet's NEM power that goes with its share."""
        if self.share is None or not tick.nem_kw:
            return 0.0
        return sum(response.nem_kw for response in for_bid(tick.responses, self.share.bid()))

    def send(self, tick: Tick, product: ProductSettings) -> None:
        fleet, mirror = self._fleet, self.mirror
        places = rows_where(mirror.rows >= 0) if self.attached else np.zeros(0, np.int64)
        rows, table, nem_kw = mirror.rows[places], None, self.nem_kw(tick)
        baseline_kw = self.baseline_kw + nem_kw
        if self.state == "steered":
            setpoints_kw = np.full(mirror.rows.size, math.nan)
            setpoints_kw[places] = tick.setpoints_kw[rows]
            table = {"session": mirror.sessions.astype(np.float64), "setpoint_kw": setpoints_kw}
            baseline_kw = total(tick.decision.plan.operating_kw[rows])
        needs = [
            NeedEntry.of(place, int(mirror.sessions[place]), word)
            for place, row in zip(places.tolist(), rows.tolist(), strict=True)
            if (word := fleet.connectors[row].override) is not NO_OVERRIDE and word != NO_OVERRIDE
        ]
        order = Order(
            mode=tick.mode,
            product=product,
            steering=_STEERING.get(self.state, "none"),
            share=self.share,
            baseline_kw=baseline_kw,
            firm=bool(nem_kw or (self.share and self.share.firm)),
            frequency_hz=or_none(tick.frequency_hz),
            signal=or_none(tick.signal),
            digest=self._digest,
            needs=needs,
            out_of_service=places[~fleet.in_service[rows]].tolist(),
            wanted=self._store.wanted(self.id) if self.attached or self.state == "withdrawn" else [],
            noted=mirror.relays.noted,
            plans_digest=self._plans_digest,
            may_wait=fleet.may_wait,
            errands=self._errands.due(),
            drivers=self.drivers and self.drivers.order(),
        )
        self.channel.send(encode(order, table))
