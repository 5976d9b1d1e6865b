"""The bids that have been withdrawn, kept until they end so that a withdrawal can be undone."""

from dataclasses import dataclass, replace

from controller.clock import Clock
from controller.errors import InputError
from controller.fleet.interfaces import Store
from controller.reserve.bids import Bid, Schedule
from controller.reserve.products import Product
from fleetreserve.operations.auctions import ByAuction, extent

MAX_WITHDRAWALS = 100
MAX_KEPT_BIDS = 20_000
"""Beyond either limit, the oldest withdrawals are forgotten."""
_KEY = "operations/withdrawals"


@dataclass(frozen=True, kw_only=True)
class Withdrawal:
    number: int
    utc_s: float
    who: str
    first_start_utc_s: float
    """Of all its bids, also those that have ended since."""
    bids: ByAuction
    cuts_utc_s: list[float]
    """Where it divided a bid, which an undo makes whole again."""

    def after(self, utc_s: float) -> "Withdrawal":
        """Without the bids that have ended by then."""
        left = {auction: Schedule(bids) for auction, own in self.bids.items() if (bids := own.after(utc_s))}
        return replace(self, bids=left)


class Withdrawals:
    def __init__(self, store: Store, clock: Clock, product: Product) -> None:
        self._store, self._clock, self._product = store, clock, product
        stored = store.get(_KEY) or {"count": 0, "product": product.name, "kept": []}
        self._count: int = stored["count"]
        """Numbers are never used twice, so that a late request cannot undo another withdrawal."""
        self._kept: list[Withdrawal] = []
        """Newest first."""
        for each in stored["kept"] if stored["product"] == product.name else ():
            bids = {auction: Schedule(Bid(**bid) for bid in own) for auction, own in each["bids"].items()}
            self._kept.append(Withdrawal(**each | {"bids": bids}))

    def undoable(self) -> list[Withdrawal]:
        """Newest first."""
        utc_s = self._clock.utc()
        return [left for each in self._kept if (left := each.after(utc_s)).bids]

    def find(self, number: int | None) -> Withdrawal:
        """None is the latest that has not been undone. If that has ended, an older one is not meant."""
        found = next((each for each in self._kept if number in (None, each.number)), None)
        if found is not None and (left := found.after(self._clock.utc())).bids:
            return left
        numbers = ", ".join(str(each.number) for each in self.undoable())
        others = f"; these can be undone: {numbers}" if numbers else ""
        if found is not None:
            raise InputError(f"the bids of withdrawal {found.number} have all ended{others}")
        if number is None:
            raise InputError("there is no withdrawal to undo")
        if number > self._count:
            raise InputError(f"there is no withdrawal {number}{others}")
        raise InputError(f"withdrawal {number} has been undone already, or is too old{others}")

    def add(self, bids: ByAuction, cuts_utc_s: list[float], who: str) -> int:
        """Returns its number."""
        self._count += 1
        new = Withdrawal(
            number=self._count,
            utc_s=self._clock.utc(),
            who=who,
            first_start_utc_s=extent(bids)[0],
            bids=bids,
            cuts_utc_s=cuts_utc_s,
        )
        kept = [new, *self.undoable()][:MAX_WITHDRAWALS]
        while sum(len(own.bids) for each in kept for own in each.bids.values()) > MAX_KEPT_BIDS:
            kept.pop()
        self._keep(kept)
        return new.number

    def remove(self, number: int) -> None:
        self._keep([each for each in self._kept if each.number != number])

    def _keep(self, kept: list[Withdrawal]) -> None:
        self._kept = kept
        stored = [vars(each) | {"bids": {name: own.bids for name, own in each.bids.items()}} for each in kept]
        self._store.put(_KEY, {"count": self._count, "product": self._product.name, "kept": stored})
