"""What the results award to this fleet, whatever the order in which they were read."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple, TypeAlias

from fleetreserve.market.settings import MarketSettings
from markets.documents.incoming import Award, Result, plain_id
from markets.documents.outgoing import Offer
from markets.documents.rules import HOUR_S, TERMS, Slot, market_day

_Rank: TypeAlias = tuple[float, ...]
"""Of a document. The higher one is the later word."""


class Sold(NamedTuple):
    kw: float = 0.0
    price_eur_mw_h: float | None = None


@dataclass(frozen=True, kw_only=True)
class Awarded:
    sold: dict[Slot, Sold]
    """For each hour and product that a result speaks for."""
    per_bid: list[Award]
    """The last word on each bid that sells anything."""
    disputed: list[Slot]
    """The daily result and the result per bid differ."""
    unconfirmed: list[Slot]
    """The daily result sells a product on which the results per bid for that hour are silent."""


class _Statement(NamedTuple):
    """A document in its latest revision, with this fleet's awards alone."""

    result: Result
    slots: set[Slot]
    """Those that it speaks for. Where it has no award, it says that nothing is sold."""

    @property
    def rank(self) -> _Rank:
        heading = self.result.heading
        return heading.created_utc_s, heading.revision, heading.per_bid


@dataclass
class _Account:
    """What one kind of result says of a slot."""

    rank: _Rank = ()
    awards: dict[object, Award] = field(default_factory=dict)


def hours_in(result: Result) -> range:
    return range(result.start_utc_s, result.end_utc_s, HOUR_S)


def awarded_by(results: list[Result], offered: Mapping[str, Offer], settings: MarketSettings) -> Awarded:
    """The bids of an hour add up, and the daily result is that sum again."""
    per_bid, daily = _accounts(list(_statements(results, offered, settings)))
    sold, disputed = {}, []
    for slot in per_bid.keys() | daily.keys():
        accounts = sorted((kind[slot] for kind in (per_bid, daily) if slot in kind), key=lambda one: one.rank)
        older, newer = _total(accounts[0]), _total(accounts[-1])
        if older.kw == newer.kw and newer.price_eur_mw_h is None:
            newer = older
        if older.kw != newer.kw or older.price_eur_mw_h not in (None, newer.price_eur_mw_h):
            disputed.append(slot)
        sold[slot] = newer
    itemised = {slot.start_utc_s for slot in per_bid}
    return Awarded(
        sold=sold,
        per_bid=[award for account in per_bid.values() for award in account.awards.values() if award.kw],
        disputed=disputed,
        unconfirmed=[s for s in daily.keys() - per_bid.keys() if sold[s].kw and s.start_utc_s in itemised],
    )


def _statements(
    results: list[Result], offered: Mapping[str, Offer], settings: MarketSettings
) -> Iterator[_Statement]:
    """A revision replaces the whole of its document, so it also speaks for all that earlier ones did."""
    documents = defaultdict(list)
    for result in sorted(results, key=lambda each: (each.heading.revision, each.heading.created_utc_s)):
        heading = result.heading
        key = plain_id(heading.id), heading.per_bid, market_day(result.start_utc_s)
        documents[key].append(_ours(result, offered, settings))
    for revisions in documents.values():
        latest = revisions[-1]  # Among equals, the one that was read last.
        reserves = {award.reserve for revision in revisions for award in revision.awards}
        if reserves or not settings.is_shared(latest.heading.receiver):
            hours = {hour_s for revision in revisions for hour_s in hours_in(revision)}
            slots = {Slot(hour_s, reserve) for hour_s in hours for reserve in reserves or TERMS}
            yield _Statement(latest, slots)


def _ours(result: Result, offered: Mapping[str, Offer], settings: MarketSettings) -> Result:
    awards = []
    for award in result.awards:
        offer = offered.get(award.bid or "")
        if offer is not None and award.hour_in_doubt:
            awards.append(replace(award, start_utc_s=offer.start_utc_s))
        elif offer is not None or not settings.is_shared(result.heading.receiver):
            awards.append(award)
    return replace(result, awards=tuple(awards))


def _accounts(statements: list[_Statement]) -> tuple[dict[Slot, _Account], dict[Slot, _Account]]:
    """A newer result per bid replaces the bids that it names, and a newer daily result whole products."""
    per_bid: dict[Slot, _Account] = defaultdict(_Account)
    daily: dict[Slot, _Account] = defaultdict(_Account)
    for statement in sorted(statements, key=lambda each: each.rank):
        accounts = per_bid if statement.result.heading.per_bid else daily
        for slot in statement.slots:
            if accounts is daily or not accounts[slot].awards:
                accounts[slot] = _Account(statement.rank)
        for number, award in enumerate(statement.result.awards):
            accounts[award.slot].rank = statement.rank
            accounts[award.slot].awards[award.bid or number] = award
    return per_bid, daily


def _total(account: _Account) -> Sold:
    awards = [award for award in account.awards.values() if award.kw]
    priced = [(award.kw, award.price_eur_mw_h) for award in awards if award.price_eur_mw_h is not None]
    kw = round(sum((award.kw for award in awards), 0.0), 3)
    if not priced:
        return Sold(kw)
    return Sold(kw, round(sum(part * price for part, price in priced) / sum(part for part, _ in priced), 6))
