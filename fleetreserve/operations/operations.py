"""Everything that an operator may change while the service runs, whatever the transport.

Each operation takes `who` for the audit log and raises InputError, having changed nothing, if it is refused.
It takes effect before it first waits, so calls apply in their order, and returns once it is saved.
The exception is a SOC, energy or capacity for a gateway's connector, which waits for the gateway's answer.
"""

import logging
import math
from collections.abc import Callable, Coroutine, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Literal

from controller.clock import iso
from controller.errors import InputError
from controller.fleet.connector import Connector
from controller.fleet.outside import QUANTITIES, Quantity, Statement
from controller.fleet.session import NO_OVERRIDE, Override
from controller.fleet.table import Fleet
from controller.inputs import Mode
from controller.reserve.bids import Bid, BidBook, Schedule, straddling
from controller.reserve.products import Product
from fleetreserve.operations.auctions import ByAuction, Entry, as_entries, extent, name_of, outside
from fleetreserve.operations.bid_words import audit_rows, bids_in_words, capacity_warnings
from fleetreserve.operations.forecast import Forecast
from fleetreserve.operations.needs import check_departure, checked_data, needs_in_words, shortfall_warning
from fleetreserve.operations.statements import has_outside_data, tell
from fleetreserve.operations.submitted_bids import SubmittedBids
from fleetreserve.operations.withdrawals import Withdrawal, Withdrawals
from fleetreserve.record.writer import Recorder

_MODE, _OUT = "operations/mode", "operations/out-of-service"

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


@dataclass(frozen=True, kw_only=True)
class Undoable(Receipt):
    withdrawal: int | None = None
    """The number under which the bids that were taken out can be restored."""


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
        self._submitted = SubmittedBids(recorder, fleet.clock, product, bids)
        self._withdrawals = Withdrawals(recorder, fleet.clock, product)
        self._out: set[tuple[str, int | None]] = {(name, n) for name, n in recorder.get(_OUT) or []}
        """A connector of None is all of the charger's, also those it has yet to report."""
        fleet.set_out_of_service(self._out)
        self.mode: Mode = recorder.get(_MODE) or "running"
        self.other_hold: Callable[[], str | None] = lambda: None
        """Why the reserve is paused whatever the mode, if it is."""

    @property
    def bids(self) -> BidBook:
        return self._submitted.book

    @property
    def configured_bids(self) -> BidBook:
        return self._submitted.configured

    def submitted(self) -> list[Bid]:
        return [entry.bid for entry in self.entries()]

    def entries(self) -> list[Entry]:
        return self._submitted.entries()

    def withdrawals(self) -> Iterator[tuple[Withdrawal, ByAuction]]:
        """Those that can be undone, newest first, each with the bids submitted since that are in its way."""
        return ((each, self._submitted.in_the_way_of(each.bids)) for each in self._withdrawals.undoable())

    def configure_bids(self, configured: BidBook) -> None:
        self._submitted.configure(configured)

    async def submit_bids(self, bids: Sequence[Bid | Entry], *, who: str) -> Receipt:
        """All or none. In its own auctions, each outranks the configured bids and replaces submitted ones."""
        return await self.place_bids(bids, who=who)

    def place_bids(
        self, bids: Sequence[Bid | Entry], *, who: str, even_unsaved: bool = False
    ) -> Coroutine[None, None, Receipt]:
        """The part of `submit_bids` that does not wait. It returns the rest, which must be awaited.

        With `even_unsaved`, the bids are taken while the record cannot be written.
        """
        entries = [bid if isinstance(bid, Entry) else Entry.of(bid) for bid in bids]
        result = self._submitted.adding(entries)
        self._check_writable(even_unsaved=even_unsaved)
        warnings = straddling([entry.bid for entry in entries], self._product, self._fleet.clock.utc())
        if self._submitted.forgets_price(entries):
            warnings.append("a bid has no price and takes none from another, so its time counts as unpriced")
        warnings += self._submitted.remnant_warnings(entries)
        self._submitted.keep(result)
        sold = self._submitted.in_force(entries)
        entries.sort(key=lambda entry: entry.bid.start_utc_s)
        message = f"submitted {bids_in_words(entries)}"
        self._audit("submit-bids", who, message, bids=audit_rows(entries, self._product))

        async def receipt() -> Receipt:
            await self._until_saved()
            return Receipt(
                message=message, warnings=(*warnings, *await capacity_warnings(sold, self._forecast))
            )

        return receipt()

    async def withdraw_bids(
        self,
        start_utc_s: float = -math.inf,
        end_utc_s: float = math.inf,
        *,
        product: str | None = None,
        who: str,
    ) -> Undoable:
        """Takes a span out of the submitted bids. The configured bid, if any, applies there again.

        If the span holds bids for several products, `product` must name one or be `all`.
        """
        span = Bid(start_utc_s=start_utc_s, end_utc_s=end_utc_s)
        result, gone = self._submitted.withdrawing(span, product)
        self._check_writable()
        number = self._set_aside(gone, who)
        self._submitted.keep(result)
        start, end = map(iso, extent(gone))
        products = [name_of(auction, self._product) for auction in gone]
        which = f" for {', '.join(products)}" if self._product.stacked else ""
        message = f"withdrew the submitted bids{which} from {start} to {end}"
        await self.commit(
            "withdraw-bids", who, message, start=start, end=end, products=products, withdrawal=number
        )
        warning = "the configured bid applies in that time again; submit 0 kW to sell nothing"
        warnings = (warning,) if self._submitted.is_configured(list(gone)) else ()
        return Undoable(message=message, warnings=warnings, withdrawal=number)

    async def restore_bids(
        self, number: int | None = None, *, newer: Literal["keep", "replace"] | None = None, who: str
    ) -> Undoable:
        """Undoes a withdrawal, by default the latest, as far as its bids have not ended.

        If other bids have been submitted for that time since, `newer` must say what becomes of them.
        Those that are replaced make a withdrawal of their own.
        """
        withdrawal, utc_s = self._withdrawals.find(number), self._fleet.clock.utc()
        in_the_way, back = self._submitted.in_the_way_of(withdrawal.bids), dict(withdrawal.bids)
        others = bids_in_words(as_entries(in_the_way)) if in_the_way else ""
        if in_the_way and newer is None:
            raise InputError(
                f"newer: since withdrawal {withdrawal.number}, its time has been given {others}; "
                "say whether to keep or to replace the newer bids"
            )
        for auction in in_the_way if newer == "keep" else ():
            back[auction] = Schedule(outside(back[auction].bids, in_the_way[auction].bids))
        entries = [entry for entry in as_entries(back) if entry.bid.end_utc_s > utc_s]
        if not entries:
            raise InputError(f"newer bids cover all that is left of withdrawal {withdrawal.number}")
        result = self._submitted.laying(entries, withdrawal.cuts_utc_s)
        self._check_writable()
        replaced = self._set_aside(in_the_way, who) if in_the_way and newer == "replace" else None
        self._submitted.keep(result)
        self._withdrawals.remove(withdrawal.number)
        message = f"undid withdrawal {withdrawal.number} and restored {bids_in_words(entries)}"
        sold, rows = self._submitted.in_force(entries), audit_rows(entries, self._product)
        await self.commit(
            "restore-bids", who, message, bids=rows, restored=withdrawal.number, withdrawal=replaced
        )
        warnings = []
        if in_the_way:
            fate = "kept" if replaced is None else f"replaced, as withdrawal {replaced}"
            warnings.append(f"what was submitted since is {fate}: {others}")
        if (since_s := max(withdrawal.first_start_utc_s, withdrawal.utc_s)) < utc_s - 1:
            warnings.append(f"the time from {iso(since_s // 1)} until now has passed without these bids")
        return Undoable(
            message=message,
            warnings=(*warnings, *await capacity_warnings(sold, self._forecast)),
            withdrawal=replaced,
        )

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
        data = checked_data(soc=soc, energy_kwh=energy_kwh, capacity_kwh=capacity_kwh)
        if not data and all(value is None for value in given.values()):
            raise InputError(
                "give a departure, a target_soc or charge_now, or a soc, energy_kwh or capacity_kwh"
            )
        if target_soc is not None and energy_kwh is not None:
            raise InputError("give either target_soc or energy_kwh")
        if target_soc is not None and not 0 <= target_soc <= 1:
            raise InputError("target_soc: must lie from 0 to 1, such as 0.8 for 80%")
        check_departure(departure_utc_s, utc_s)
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
        message = "the reserve is running"
        if hold := self.other_hold():
            message = f"the operator's hold is lifted, but the reserve stays paused: {hold}"
        return await self._set_mode("running", "resume", who, message)

    async def emergency_stop(self, *, who: str) -> Receipt:
        message = "emergency stop: every charger is held at 0 kW until resume"
        return await self._set_mode("stopped", "emergency-stop", who, message)

    def _check_writable(self, *, even_unsaved: bool = False) -> None:
        if self._refusal is not None:
            raise InputError(self._refusal)
        if (failure := self._recorder.failure) is not None and not even_unsaved:
            raise NotSaved(f"nothing was changed, because the record cannot be written: {failure}")

    async def commit(self, action: str, who: str, message: str, **detail: object) -> Receipt:
        """Enters a change that has been made in the audit log, and waits until both are on disk."""
        self._audit(action, who, message, **detail)
        await self._until_saved()
        return Receipt(message=message)

    def _audit(self, action: str, who: str, message: str, **detail: object) -> None:
        log.info("%s by %r: %r", action, who, message)
        self._recorder.event("audit", action, who=who, message=message, **detail)

    async def _until_saved(self) -> None:
        if not await self._recorder.saved():
            cause = self._recorder.failure or "the disk is too slow"
            raise NotSaved(f"the change is in force but not yet saved, so a restart may undo it: {cause}")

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

    def _set_aside(self, parts: ByAuction, who: str) -> int:
        """Before these parts of the waiting bids are taken out. Returns the withdrawal's number."""
        return self._withdrawals.add(parts, self._submitted.cuts_utc_s(parts), who)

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
        spec, warnings = found.spec, [warning, shortfall_warning(found, by_energy="energy_kwh" in data)]
        if not self._fleet.in_service[found.row]:
            warnings.insert(0, "the charger is out of service, so it will not charge")
        needs = needs_in_words(override, data) or "its usual needs apply"
        receipt = await self.commit(
            action,
            who,
            f"{spec.id} connector {spec.connector}: {needs}",
            charger=spec.id,
            connector=spec.connector,
            departure=override.departure_utc_s and iso(override.departure_utc_s),
            target_soc=override.target_soc,
            charge_now=override.charge_now,
            **{str(name): value for name, value in data.items()},
        )
        return replace(receipt, warnings=tuple(filter(None, warnings)))
