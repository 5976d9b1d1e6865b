"""The controller's tick with gateways: who is there, the decision, the shares, and one order to each."""

import logging
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from controller.arrays import Ints, total
from controller.controller import Controller
from controller.dispatch.delegated import DelegatedShares
from controller.inputs import TickInputs
from controller.reserve.bids import NO_BID, BidBook
from controller.tick import Tick
from drivers.config.product import ProductSettings
from drivers.mqtt.session import Link, Message
from fleetreserve.gateway.hub.drivers import DriverLink, SharedDrivers
from fleetreserve.gateway.hub.remote import Remote
from fleetreserve.gateway.hub.shares import due, share_out, share_span
from fleetreserve.gateway.protocol.channel import Refused, new_counters, topic
from fleetreserve.gateway.protocol.settings import GatewaySettings
from fleetreserve.people.people import People
from fleetreserve.record.writer import MAX_WAITING_TICKS, Recorder

# Taking in a connector's spec costs 0.1 to 0.2 ms, so a large fleet joins over several ticks.
_ROWS_PER_S = 2500
_ROWS_PER_REPORT = 50
# Only a gateway that has answered one of the last ticks is likely to hear of a new share.
_PROMPT_S = 1.5

log = logging.getLogger(__name__)


class Hub:
    def __init__(
        self,
        gateways: Sequence[GatewaySettings],
        link: Link,
        controller: Controller,
        product: ProductSettings,
        store: Recorder,
        period_s: float,
    ) -> None:
        self.remotes = [Remote(entry, link, controller.fleet, store, period_s) for entry in gateways]
        self.counters = new_counters()
        self.product = product.product()
        self.missing: tuple[str, ...] = ()
        """The gateways that the latest tick's baseline and power lack."""
        self._held_until_utc_s = self._last_share_end()
        """Before the latest tick: until when some gateway would have delivered without the controller."""
        self._controller, self._product, self._period_s = controller, product, period_s
        self._recorder, self._bids = store, BidBook()
        self._budget = 0
        self._latest: Tick | None = None
        self._aem_until_s = -math.inf
        """AEM changes the response until its mean has run out."""
        self._span = (math.inf, -math.inf)
        self._shared_for: object = None
        self._warned: set[tuple[str, str]] = set()
        for remote in self.remotes:
            link.subscribe(topic(link.settings.root, remote.id, "report"), partial(self._receive, remote))

    def share_drivers(self, people: People, zone: Callable[[], str | None]) -> None:
        """`zone` is that of the weekly plans."""
        shared = SharedDrivers(people, zone)
        for remote in self.remotes:
            remote.drivers = DriverLink(shared)

    def decide(self, inputs: TickInputs) -> Tick:
        controller, self._bids = self._controller, inputs.bids
        self._budget = int(_ROWS_PER_S * self._period_s)
        self._held_until_utc_s = self._last_share_end()
        outside = [remote for remote in self.remotes if not remote.attached]
        for remote in self.remotes:
            remote.refresh(may_droop=self._may_droop(remote))
        sites = (*inputs.sites, *(site for remote in self.remotes for site in remote.mirror.sites))
        local = [remote for remote in self.remotes if remote.state == "local_droop"]
        returned = [remote for remote in outside if remote.attached]
        tick = controller.tick_with_gateways(replace(inputs, sites=sites), self._delegated(local, returned))
        self._latest = tick
        if any(response.managed.aem_on for response in tick.responses):
            self._aem_until_s = controller.fleet.clock.monotonic() + self.product.smoothing_s
        self._share(tick)
        for remote in self.remotes:
            remote.send(tick, self._product)
        unmeasured = [remote for remote in self.remotes if remote.unmeasured]
        self.missing = tuple(remote.id for remote in unmeasured)
        tick = _as_measured(tick, local, [remote for remote in unmeasured if remote.attached])
        tick = _with_capacity_from_positions(tick, local)
        # While a gateway's power is lacking, whoever compares power with baseline needs its part left out.
        return tick if self.missing else _as_declared(tick)

    def record(self, tick: Tick) -> None:
        recorder, period_s = self._recorder, self._period_s
        if self.missing and tick.utc_s - recorder.last_utc_s > 1.5 * period_s:
            # The gateways went on delivering while there were no ticks, and will account for that time.
            utc_s, end_s = recorder.last_utc_s, min(tick.utc_s, self._held_until_utc_s)
            step_s = max(period_s, 2 * (end_s - utc_s) / MAX_WAITING_TICKS)
            while (utc_s := utc_s + step_s) < end_s - step_s / 2:
                bid = self._bids.at(utc_s, self._controller.placed_bid)
                recorder.add_unseen(utc_s, bid or NO_BID, self.missing)
        recorder.add(_as_declared(tick), self.missing)

    def status(self) -> dict[str, Any]:
        return {"gateways": [remote.status() for remote in self.remotes]}

    def _may_droop(self, remote: Remote) -> bool:
        """Whether the product's curve on the gateway's own meter would give what is asked of the fleet."""
        if self._controller.injected or self._controller.fleet.clock.monotonic() < self._aem_until_s:
            return False
        if remote.knows_all_terms:
            return True
        bid = NO_BID if self._latest is None else due(self._latest)
        plain = self.product.baseline == "moving" and self.product.release_after_s is None
        return plain and not (bid.fcr_d_up_kw or bid.fcr_d_down_kw or (self._latest and self._latest.nem_kw))

    def _last_share_end(self) -> float:
        return max((remote.share.end_utc_s for remote in self.remotes if remote.share), default=-math.inf)

    def _receive(self, remote: Remote, message: Message) -> None:
        try:
            used = remote.receive(message, max(self._budget, _ROWS_PER_REPORT))
        except Refused as refusal:
            self.counters[f"refused_{refusal.cause}"] += 1
            if (remote.id, refusal.cause) not in self._warned:
                self._warned.add((remote.id, refusal.cause))
                log.warning(
                    "refused a report of gateway %r (%s); more are only counted", remote.id, refusal.cause
                )
            return
        if used is not None:
            self.counters["accepted"] += 1
            self._budget -= used

    def _delegated(self, local: Sequence[Remote], returned: Sequence[Remote]) -> DelegatedShares:
        size = self._controller.fleet.size
        rows, setpoint_kw = np.zeros(size, np.bool_), np.zeros(size)
        for remote in local:
            rows[remote.rows] = True
        for remote in (remote for remote in self.remotes if remote.attached):
            setpoint_kw[remote.rows] = np.nan_to_num(remote.setpoints_kw[remote.mirror.rows >= 0])
        return DelegatedShares(
            absent=tuple(remote.share.bid() for remote in self.remotes if remote.away and remote.share),
            present=tuple(remote.share.bid() for remote in local if remote.share),
            rows=rows,
            setpoint_kw=setpoint_kw,
            returned=np.concatenate([np.zeros(0, np.int64), *(remote.rows for remote in returned)]),
        )

    def _share(self, tick: Tick) -> None:
        """Shares change seldom, so that both sides still agree on them when the link goes."""
        bids, now_s = self._bids, self._controller.fleet.clock.monotonic()
        takers, keepers = [], []
        for remote in self.remotes:
            prompt = remote.attached and now_s - remote.channel.answered_s <= self._period_s + _PROMPT_S
            if not prompt:
                keepers.append(remote)
            elif remote.report and remote.report.metering and tick.mode == "running" and not tick.injected:
                takers.append(remote)
            else:
                remote.give(None)
        offering = [(bool(tick.snapshot.active[each.rows].any()), each.knows_all_terms) for each in takers]
        held = [remote.share for remote in keepers]
        # The schedules are compared by identity, and are replaced whenever they change.
        situation = (takers, offering, held, due(tick), bids.submitted, bids.schedule, bids.on_top)
        if (
            tick.snapshot.replan
            or situation != self._shared_for
            or not self._span[0] <= tick.utc_s < self._span[1]
        ):
            self._shared_for, self._span = situation, share_span(tick, self.product, bids)
            share_out(tick, self._span, takers, keepers)


def _as_measured(tick: Tick, local: Sequence[Remote], quiet: Sequence[Remote]) -> Tick:
    """Leaves out the quiet gateways. Those on local droop fix their own baselines, so their sums count."""
    if not (local or quiet):
        return tick
    view, operating_kw = tick.snapshot, tick.decision.plan.operating_kw
    kept = view.counted.copy()
    for remote in (*local, *quiet):
        kept[remote.rows] = False
    # A backfill replaces their part of the sum, and their old samples would then contradict it.
    samples_kw = tick.powers_kw.copy()
    for remote in quiet:
        samples_kw[remote.rows] = math.nan
    # Nor does a sample show a connector that its gateway has left out of the sum.
    for remote in local:
        samples_kw[_unmetered_rows(remote)] = math.nan
    parts = [remote.report.latest for remote in local if remote.report and remote not in quiet]
    powers_kw = [part.power_kw for part in parts if part.power_kw is not None]
    powers_kw += [total(view.power_kw * kept)] if kept.any() else []
    return replace(
        tick,
        baseline_kw=total(operating_kw * kept) + tick.shift_kw + sum(part.baseline_kw for part in parts),
        power_kw=sum(powers_kw) if powers_kw else math.nan,
        powers_kw=samples_kw,
        shortfall_kw=tick.shortfall_kw + sum(part.shortfall_kw for part in parts) * tick.available,
    )


def _unmetered_rows(remote: Remote) -> Ints:
    rows = remote.mirror.rows
    named = np.isin(np.arange(rows.size), remote.report.unmetered if remote.report else [])
    unmetered: Ints = rows[named & (rows >= 0)]
    return unmetered


def _as_declared(tick: Tick) -> Tick:
    """A declared baseline is the whole fleet's, whichever gateways are heard and whatever they report."""
    if tick.declared is None:
        return tick
    return replace(tick, baseline_kw=tick.declared.baseline_kw + tick.nem_kw * tick.available)


def _with_capacity_from_positions(tick: Tick, local: Sequence[Remote]) -> Tick:
    """Capacity counts from the baseline, which those on local droop hold away from their operating points."""
    if not (local and tick.available):
        return tick
    operating_kw = tick.decision.plan.operating_kw
    moved_kw = sum(each.baseline_kw + each.nem_kw(tick) - total(operating_kw[each.rows]) for each in local)
    return replace(
        tick,
        available_up_kw=max(tick.available_up_kw + moved_kw, 0.0),
        available_down_kw=max(tick.available_down_kw - moved_kw, 0.0),
    )
