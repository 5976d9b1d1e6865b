"""Everything that an operator may change while the service runs, whatever the transport.

Each operation takes `who` for the audit log and raises InputError, having changed nothing, if it is refused.
It takes effect before it first waits, so calls apply in their order, and returns once it is saved.
The exception is a SOC, energy or capacity for a gateway's connector, which waits for the gateway's answer.
"""

import logging
import math
from bisect import bisect_right
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

from controller.clock import iso
from controller.errors import InputError
from controller.fleet.connector import Connector
from controller.fleet.outside import MAX_KWH, MIN_CAPACITY_KWH, QUANTITIES, Quantity, Statement
from controller.fleet.session import NO_OVERRIDE, Override
from controller.fleet.table import Fleet
from controller.inputs import Mode
from controller.reserve.bids import Bid, BidBook, Schedule, check_bid
from controller.reserve.products import Product
from fleetreserve.operations.forecast import Forecast
from fleetreserve.operations.statements import has_outside_data, tell
from fleetreserve.record.writer import Recorder

MAX_BIDS = 3000
MAX_BID_KW = 1e7
MAX_BID_AHEAD_DAYS = 400
MAX_DEPARTURE_AHEAD_DAYS = 90
_SHOWN_WARNINGS = 10
_BIDS, _MODE, _OUT = "operations/bids", "operations/mode", "operations/out-of-service"
_BASIS = {"vehicles": "the vehicles now plugged in", "history": "the same time of earlier days"}
_DATA_IN_WORDS = {"soc": "SOC {:.0%}", "energy_kwh": "needs {:g} kWh", "capacity_kwh": "capacity {:g} kWh"}

log = logging.getLogger(__name__)


class UnknownCharger(InputError):
    pass


class NotSaved(InputError):
    """The record cannot be written. The message says whether the change is in force."""


@dataclass(frozen=True, kw_only=True)
class Receipt:
    message: str
    warnings: tuple[str, ...] = ()
    saved: bool = True
    """False only for a change of mode, which is made even if it cannot be recorded."""


def _outside(bids: Sequence[Bid], spans: Sequence[tuple[float, float]]) -> Iterator[Bid]:
    """The parts of `bids` that no span covers. The spans are in order and do not overlap."""
    ends = [end_s for _, end_s in spans]
    for bid in bids:
        start_s, index = bid.start_utc_s, bisect_right(ends, bid.start_utc_s)
        while index < len(spans) and spans[index][0] < bid.end_utc_s:
            if start_s < spans[index][0]:
                yield replace(bid, start_utc_s=start_s, end_utc_s=spans[index][0])
            start_s, index = ends[index], index + 1
        if start_s < bid.end_utc_s:
            yield bid if start_s == bid.start_utc_s else replace(bid, start_utc_s=start_s)


def _checked_data(
    *, soc: float | None, energy_kwh: float | None, capacity_kwh: float | None
) -> dict[Quantity, float]:
    if soc is not None and not 0 <= soc <= 1:
        raise InputError("soc: must lie from 0 to 1, such as 0.4 for 40%")
    if energy_kwh is not None and not 0 <= energy_kwh <= MAX_KWH:
        raise InputError(f"energy_kwh: must lie from 0 to {MAX_KWH:,.0f}")
    if capacity_kwh is not None and not MIN_CAPACITY_KWH <= capacity_kwh <= MAX_KWH:
        raise InputError(f"capacity_kwh: must lie from {MIN_CAPACITY_KWH:g} to {MAX_KWH:,.0f}")
    given: dict[Quantity, float | None] = {"soc": soc, "energy_kwh": energy_kwh, "capacity_kwh": capacity_kwh}
    return {name: value for name, value in given.items() if value is not None}


def find_connector(fleet: Fleet, charger: str, connector: int) -> Connector:
    if (found := fleet.find(charger, connector)) is not None:
        return found
    if fleet.find(charger) is None:
        raise UnknownCharger(f"there is no charger {charger[:60]!r}")
    raise UnknownCharger(f"charger {charger!r} has no connector {connector}")


class Operations:
    """Owns the mode and the bids. Restores, when made, what was in force at the last stop."""

    def __init__(
        self,
        fleet: Fleet,
        recorder: Recorder,
        product: Product,
        bids: BidBook,
        forecast: Forecast,
        *,
        refusal: str | None = None,
    ) -> None:
        """`bids` are the configured ones. With a `refusal`, nothing but the mode can be changed here."""
        self._fleet, self._recorder, self._product = fleet, recorder, product
        self._forecast, self._refusal = forecast, refusal
        self.bids = bids
        self._out: set[tuple[str, int | None]] = {(name, n) for name, n in recorder.get(_OUT) or []}
        """A connector of None is all of the charger's, also those it has yet to report."""
        fleet.set_out_of_service(self._out)
        self.mode: Mode = recorder.get(_MODE) or "running"
        if (stored := recorder.get(_BIDS)) and stored["product"] == product.name:
            self.bids = replace(bids, submitted=Schedule(Bid(**bid) for bid in stored["bids"]))
        elif stored:
            log.warning("the bids submitted for %r do not apply to this product", stored["product"])

    def configure_bids(self, configured: BidBook) -> None:
        self.bids = replace(configured, submitted=self.bids.submitted)

    async def submit_bids(self, bids: Sequence[Bid], *, who: str) -> Receipt:
        """All or none. They outrank the configured bids, and replace submitted ones where they overlap."""
        if not 0 < len(bids) <= MAX_BIDS:
            raise InputError(f"give from 1 to {MAX_BIDS:,} bids")
        for number, bid in enumerate(bids, 1):
            try:
                self._check(bid)
            except InputError as error:
                raise InputError(f"bid {number}: {error}" if len(bids) > 1 else str(error)) from None
        new = Schedule(bids).bids
        kept = list(_outside(self.submitted(), [(bid.start_utc_s, bid.end_utc_s) for bid in new]))
        if len(kept) + len(new) > MAX_BIDS:
            raise InputError(f"more than the limit of {MAX_BIDS:,} submitted bids would be waiting")
        self._check_writable()
        self._keep([*kept, *new])
        rows = [(iso(b.start_utc_s), iso(b.end_utc_s), b.up_kw, b.down_kw, b.baseline_kw) for b in new]
        what = (
            f"{new[0].up_kw:g} kW up and {new[0].down_kw:g} kW down" if len(new) == 1 else f"{len(new)} bids"
        )
        message = f"submitted {what} from {rows[0][0]} to {rows[-1][1]}"
        receipt = await self.commit("submit-bids", who, message, bids=rows)
        return replace(receipt, warnings=await self._capacity_warnings(new))

    async def withdraw_bids(
        self, start_utc_s: float = -math.inf, end_utc_s: float = math.inf, *, who: str
    ) -> Receipt:
        """Takes a span out of the submitted bids. The configured bid, if any, applies there again."""
        if not start_utc_s < end_utc_s:
            raise InputError("the span must end after it starts")
        before = self.submitted()
        hit = [bid for bid in before if bid.start_utc_s < end_utc_s and bid.end_utc_s > start_utc_s]
        if not hit:
            raise InputError("no submitted bid lies in that time; to cancel a configured one, submit 0 kW")
        self._check_writable()
        self._keep(list(_outside(before, [(start_utc_s, end_utc_s)])))
        start, end = iso(max(start_utc_s, hit[0].start_utc_s)), iso(min(end_utc_s, hit[-1].end_utc_s))
        book = self.bids
        configured = book.standing.up_kw or book.standing.down_kw or book.automatic or book.schedule.bids
        message = f"withdrew the submitted bids from {start} to {end}"
        receipt = await self.commit("withdraw-bids", who, message, start=start, end=end)
        warning = "the configured bid applies in that time again; submit 0 kW to sell nothing"
        return replace(receipt, warnings=(warning,) if configured else ())

    async def set_vehicle(
        self,
        charger: str,
        connector: int = 1,
        *,
        departure_utc_s: float | None = None,
        target_soc: float | None = None,
        charge_now: bool | None = None,
        soc: float | None = None,
        energy_kwh: float | None = None,
        capacity_kwh: float | None = None,
        who: str,
    ) -> Receipt:
        """For the vehicle now plugged in, until it leaves. None leaves a value as it is."""
        found, utc_s = self._plugged(charger, connector), self._fleet.clock.utc()
        given = {"departure_utc_s": departure_utc_s, "target_soc": target_soc, "charge_now": charge_now}
        data = _checked_data(soc=soc, energy_kwh=energy_kwh, capacity_kwh=capacity_kwh)
        if not data and all(value is None for value in given.values()):
            raise InputError(
                "give a departure, a target_soc or charge_now, or a soc, energy_kwh or capacity_kwh"
            )
        if target_soc is not None and energy_kwh is not None:
            raise InputError("give either target_soc or energy_kwh")
        if target_soc is not None and not 0 <= target_soc <= 1:
            raise InputError("target_soc: must lie from 0 to 1, such as 0.8 for 80%")
        if (
            departure_utc_s is not None
            and not 0 < departure_utc_s - utc_s <= MAX_DEPARTURE_AHEAD_DAYS * 86400
        ):
            raise InputError(f"departure: must lie in the next {MAX_DEPARTURE_AHEAD_DAYS} days")
        warning = await self._tell(found, data) if data else ""
        before = found.override if energy_kwh is None else replace(found.override, target_soc=None)
        override = Override(
            departure_utc_s=departure_utc_s or before.departure_utc_s,
            target_soc=before.target_soc if target_soc is None else target_soc,
            charge_now=before.charge_now if charge_now is None else charge_now,
        )
        return await self._set_override(found, override, "set-vehicle", who, data, warning)

    async def clear_vehicle(self, charger: str, connector: int = 1, *, who: str) -> Receipt:
        """Goes back to what the car reports and the configuration says."""
        found, warning = self._plugged(charger, connector), ""
        if has_outside_data(found):
            self._check_writable()
            found.set_override(NO_OVERRIDE)
            accepted, text = await tell(found, Statement(values=dict.fromkeys(QUANTITIES)))
            warning = "" if accepted else f"a SOC, energy or capacity that was given still holds: {text}"
        return await self._set_override(found, NO_OVERRIDE, "clear-vehicle", who, {}, warning)

    async def set_in_service(
        self, charger: str, connector: int | None = None, *, in_service: bool, who: str
    ) -> Receipt:
        """Out of service, a connector is held at 0 kW. A connector of None is the whole charger."""
        find_connector(self._fleet, charger, 1 if connector is None else connector)
        self._check_writable()
        if connector is None:
            self._out = {entry for entry in self._out if entry[0] != charger}
        elif in_service and (charger, None) in self._out:
            specs = (c.spec for c in self._fleet.connectors)
            self._out.remove((charger, None))
            self._out.update((charger, spec.connector) for spec in specs if spec.id == charger)
        (self._out.discard if in_service else self._out.add)((charger, connector))
        self._recorder.put(_OUT, list(self._out) or None)
        self._fleet.set_out_of_service(self._out)
        name = charger if connector is None else f"{charger} connector {connector}"
        action = "in-service" if in_service else "out-of-service"
        message = f"{name} is {action.replace('-', ' ')}"
        return await self.commit(action, who, message, charger=charger, connector=connector)

    async def pause(self, *, who: str) -> Receipt:
        if self.mode == "stopped":
            raise InputError("the emergency stop is in force; only resume lifts it")
        return await self._set_mode("paused", "pause", who, "the reserve is paused; vehicles still charge")

    async def resume(self, *, who: str) -> Receipt:
        return await self._set_mode("running", "resume", who, "the reserve is running")

    async def emergency_stop(self, *, who: str) -> Receipt:
        message = "emergency stop: every charger is held at 0 kW until resume"
        return await self._set_mode("stopped", "emergency-stop", who, message)

    def _check_writable(self) -> None:
        if self._refusal is not None:
            raise InputError(self._refusal)
        if (failure := self._recorder.failure) is not None:
            raise NotSaved(f"nothing was changed, because the record cannot be written: {failure}")

    async def commit(self, action: str, who: str, message: str, **detail: object) -> Receipt:
        """Enters a change that has been made in the audit log, and waits until both are on disk."""
        log.info("%s by %r: %r", action, who, message)
        self._recorder.event("audit", action, who=who, message=message, **detail)
        if not await self._recorder.saved():
            cause = self._recorder.failure or "the disk is too slow"
            raise NotSaved(f"the change is in force but not yet saved, so a restart may undo it: {cause}")
        return Receipt(message=message)

    async def _set_mode(self, mode: Mode, action: str, who: str, message: str) -> Receipt:
        fleet = self._fleet
        self.mode = mode
        self._recorder.put(_MODE, mode)
        offline = int((~fleet.online & ~fleet.retired).sum()) if mode == "stopped" else 0
        warnings = (
            (f"offline connectors cannot be stopped and may be charging: {offline}",) if offline else ()
        )
        try:
            return replace(await self.commit(action, who, message), warnings=warnings)
        except NotSaved as error:
            return Receipt(message=message, warnings=(str(error), *warnings), saved=False)

    def _check(self, bid: Bid) -> None:
        check_bid(bid, self._product)
        utc_s = self._fleet.clock.utc()
        if not all(abs(kw) <= MAX_BID_KW for kw in (bid.up_kw, bid.down_kw, bid.baseline_kw or 0.0)):
            raise InputError(f"a power is past the limit of {MAX_BID_KW:,.0f} kW")
        if bid.end_utc_s <= utc_s:
            raise InputError("the bid ends in the past")
        if max(bid.end_utc_s - utc_s, utc_s - bid.start_utc_s) > MAX_BID_AHEAD_DAYS * 86400:
            raise InputError(f"a bid must start and end within {MAX_BID_AHEAD_DAYS} days of now")

    def submitted(self) -> list[Bid]:
        return self.bids.submitted.after(self._fleet.clock.utc())

    def _keep(self, bids: list[Bid]) -> None:
        self.bids = replace(self.bids, submitted=Schedule(bids))
        self._recorder.put(_BIDS, {"product": self._product.name, "bids": bids} if bids else None)

    async def _capacity_warnings(self, bids: list[Bid]) -> tuple[str, ...]:
        bids = [bid for bid in bids if bid.up_kw or bid.down_kw]
        capacities = await self._forecast.capacities(bids)
        warnings = [
            f"the bid from {iso(bid.start_utc_s)} is above the forecast capacity, {capacity.up_kw:.1f} kW up"
            f" and {capacity.down_kw:.1f} kW down, going by {_BASIS[capacity.basis]}"
            for bid, capacity in zip(bids, capacities, strict=True)
            if capacity is not None and not capacity.covers(bid)
        ]
        if len(warnings) > _SHOWN_WARNINGS:
            warnings[_SHOWN_WARNINGS:] = [f"and so are {len(warnings) - _SHOWN_WARNINGS} more bids"]
        if None in capacities:
            first = iso(bids[capacities.index(None)].start_utc_s)
            warnings.append(
                f"there is no forecast yet for {capacities.count(None)} of the bids, from {first}"
            )
        return tuple(warnings)

    def _plugged(self, charger: str, connector: int) -> Connector:
        found = find_connector(self._fleet, charger, connector)
        if not self._fleet.plugged[found.row]:
            raise InputError(f"no vehicle is plugged in at charger {charger!r} connector {connector}")
        return found

    async def _tell(self, found: Connector, data: dict[Quantity, float]) -> str:
        """Returns a warning, or nothing."""
        self._check_writable()
        session, values = found.session, dict[Quantity, float | None](data)
        if "energy_kwh" in data:
            values["target_soc"] = None
        accepted, text = await tell(found, Statement(values=values, renews=True))
        if not accepted or found.session is not session:
            why = "The vehicle has left." if accepted else text
            raise InputError(f"charger {found.spec.id!r} connector {found.spec.connector}: {why}")
        return text

    async def _set_override(
        self,
        found: Connector,
        override: Override,
        action: str,
        who: str,
        data: dict[Quantity, float],
        warning: str,
    ) -> Receipt:
        self._check_writable()
        found.set_override(override)
        fleet, spec, row = self._fleet, found.spec, found.row
        departure = override.departure_utc_s and iso(override.departure_utc_s)
        parts = [f"departure {departure}"] if departure else []
        parts += [f"target {override.target_soc:.0%}"] if override.target_soc is not None else []
        parts += ["charge now"] if override.charge_now else []
        warnings = [] if fleet.in_service[row] else ["the charger is out of service, so it will not charge"]
        parts += [_DATA_IN_WORDS[name].format(value) for name, value in data.items()]
        warnings += [warning] if warning else []
        hours = (fleet.departure_utc_s[row] - fleet.clock.utc()) / 3600
        if hours > 0:
            gain = fleet.max_charge_kw[row] * fleet.efficiency[row] * hours / fleet.capacity_kwh[row]
            known = found.soc_source != "assumed" and "energy_kwh" not in data
            if known and (reached := found.likely_soc + gain) < fleet.target_soc[row]:
                warnings.append(f"even at full power the vehicle reaches at most {reached:.0%} by departure")
        receipt = await self.commit(
            action,
            who,
            f"{spec.id} connector {spec.connector}: {', '.join(parts) or 'its usual needs apply'}",
            charger=spec.id,
            connector=spec.connector,
            departure=departure,
            target_soc=override.target_soc,
            charge_now=override.charge_now,
            **{str(name): value for name, value in data.items()},
        )
        return replace(receipt, warnings=tuple(warnings))
