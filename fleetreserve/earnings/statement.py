"""The earnings of a span, for the fleet or for one vehicle, from the ledger."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from datetime import tzinfo
from typing import NamedTuple, TypeVar

import orjson

from fleetreserve.earnings.calendar import Calendar, Edges
from fleetreserve.earnings.figures import FIGURES, Figures
from fleetreserve.earnings.holdings import read_blocks
from fleetreserve.earnings.ledger import Day, Detail, Remark, WorkedDay, stored_days, stored_detail
from fleetreserve.earnings.split import Money, account
from fleetreserve.earnings.stints import Stint, earners
from fleetreserve.record.reading import Record

SUMS = ", ".join(f"sum({name})" for name in FIGURES)
"""Over rows of `shares`."""
IN_DAYS = "day_ms IN (SELECT value FROM json_each(:days))"
_OF_DAYS = f"{SUMS}, sum(since_ms = plug_in_ms AND since_ms >= day_ms) FROM shares WHERE {IN_DAYS}"
# Stretches without a price that are closer than this are named as one.
_NAMED_AS_ONE_MS = 2500


_Sum = TypeVar("_Sum", Money, Figures)


def added(zero: _Sum, parts: Iterable[_Sum]) -> _Sum:
    return type(zero)(*map(sum, zip(zero, *parts, strict=True)))


class Share(NamedTuple):
    stint: Stint
    vehicle: str
    figures: Figures


class Line(NamedTuple):
    """A day, a month or the whole span."""

    name: str
    money: Money
    figures: Figures
    """Of the statement's one vehicle."""
    provisional: bool
    emulated: bool


def summed(name: str, lines: Sequence[Line]) -> Line:
    return Line(
        name,
        added(Money(), (line.money for line in lines)),
        added(Figures(), (line.figures for line in lines)),
        provisional=any(line.provisional for line in lines),
        emulated=any(line.emulated for line in lines),
    )


def by_month(days: Sequence[Line]) -> list[Line]:
    months: dict[str, list[Line]] = {}
    for day in days:
        months.setdefault(day.name[: len("2030-01")], []).append(day)
    return [summed(name, lines) for name, lines in months.items()]


@dataclass(frozen=True, kw_only=True)
class Statement:
    start_utc_s: float
    end_utc_s: float
    """As asked for; infinite if it was not."""
    zone: tzinfo | None
    as_of_utc_s: float | None
    """When its provisional days were worked out."""
    vehicle: str | None
    """The one that it is for. None is the fleet."""
    days: list[Line]
    vehicles: dict[str, Figures]
    """The largest earner first."""
    unpriced: list[Remark]
    failed: list[Remark]
    awaiting_backfill: list[str]
    """The days that lack a gateway's measurements, and are not settled."""

    @property
    def months(self) -> list[Line]:
        return by_month(self.days)

    @property
    def total(self) -> Line:
        return summed("Total", self.days)


def read_statement(
    record: Record,
    edges: Edges,
    zone: tzinfo | None,
    *,
    vehicle: str | None = None,
    fresh: Sequence[WorkedDay] = (),
) -> Statement:
    """`fresh` are days that have just been worked out, and stand in for the stored ones."""
    if not record.database.in_transaction:
        record.database.execute("BEGIN")  # Days and shares have to be those of one moment.
    stored = stored_days(record)
    span_utc_s = Calendar(stored, zone).span(edges)
    start_ms, end_ms = (1000 * utc_s for utc_s in span_utc_s)
    worked = {each.day.start_ms: each for each in fresh}
    known = {day.start_ms: day for day in (*stored, *(each.day for each in fresh))}
    days = [day for day in sorted(known.values()) if max(day.start_ms, start_ms) < min(day.end_ms, end_ms)]
    details = [
        worked[day.start_ms].detail if day.start_ms in worked else stored_detail(record, day) for day in days
    ]

    covered = (day for day in days if start_ms <= day.start_ms and day.end_ms <= end_ms)
    whole = {day for day in covered if day.start_ms not in worked}
    earned, own = _stored_shares(record, [day.start_ms for day in whole], vehicle)
    lines = []
    for day, detail in zip(days, details, strict=True):
        money, figures = day.money, own.get(day.start_ms, Figures())
        if day not in whole:
            money, shares = part_of_day(record, day, detail, start_ms, end_ms)
            earned += [(each.vehicle, each.figures) for each in shares if vehicle in (None, each.vehicle)]
            figures = added(Figures(), (each.figures for each in shares if each.vehicle == vehicle))
        if vehicle is None or any(figures):
            lines.append(Line(day.date, money, figures, not day.settled, day.emulated))

    return Statement(
        start_utc_s=span_utc_s[0],
        end_utc_s=span_utc_s[1],
        zone=zone,
        as_of_utc_s=max((day.as_of_ms / 1000 for day in days if not day.settled), default=None),
        vehicle=vehicle,
        days=lines,
        vehicles=_by_vehicle(earned),
        unpriced=_joined(_cut([each for detail in details for each in detail.unpriced], start_ms, end_ms)),
        failed=_cut(dict.fromkeys(each for detail in details for each in detail.failed), start_ms, end_ms),
        awaiting_backfill=[
            day.date for day, detail in zip(days, details, strict=True) if detail.gaps and not day.settled
        ],
    )


def days_of_vehicle(record: Record, vehicle: str) -> list[Line]:
    """All that are stored. It is quicker than a statement, and leaves the fleet's money out."""
    days = {day.start_ms: day for day in stored_days(record)}
    _, own = _stored_shares(record, list(days), vehicle)
    return [
        Line(days[at].date, Money(), figures, not days[at].settled, days[at].emulated)
        for at, figures in sorted(own.items())
    ]


def _stored_shares(
    record: Record, days_ms: list[int], vehicle: str | None
) -> tuple[list[tuple[str, Figures]], dict[int, Figures]]:
    """By vehicle; and by day, if it is for one vehicle."""
    if not days_ms:
        return [], {}
    asked = {"days": orjson.dumps(days_ms).decode(), "vehicle": vehicle}
    if vehicle is None:
        # The unary plus keeps SQLite from going through all the years in the order of vehicles.
        rows = record.database.execute(f"SELECT vehicle, {_OF_DAYS} GROUP BY +vehicle", asked)
        return [(name, Figures(*sums)) for name, *sums in rows], {}
    rows = record.database.execute(f"SELECT day_ms, {_OF_DAYS} AND vehicle = :vehicle GROUP BY 1", asked)
    own = {day_ms: Figures(*sums) for day_ms, *sums in rows}
    return [(vehicle, figures) for figures in own.values()], own


def part_of_day(
    record: Record, day: Day, detail: Detail, start_ms: float, end_ms: float
) -> tuple[Money, list[Share]]:
    """The fleet's money and each stint's share, as far as they lie in the span."""
    start_ms = max(start_ms, day.start_ms)
    blocks = list(read_blocks(record, day.start_ms, day.end_ms))
    before, until = (account(detail.quarters, blocks, at_ms) for at_ms in (start_ms, end_ms))
    figures = (until.figures - before.figures).tolist()
    shares = []
    vehicles = earners(record, day.start_ms, until.stints)
    for stint, vehicle, own in zip(until.stints, vehicles, figures, strict=True):
        began = start_ms <= stint.plug_in_ms == stint.since_ms < end_ms
        if began or any(own):
            shares.append(Share(stint, vehicle, Figures._make([*own, int(began)])))
    return Money._make(late - early for late, early in zip(until.money, before.money, strict=True)), shares


def _by_vehicle(shares: Iterable[tuple[str, Figures]]) -> dict[str, Figures]:
    parts: dict[str, list[Figures]] = {}
    for name, figures in shares:
        parts.setdefault(name, []).append(figures)
    sums = [(name, added(Figures(), own)) for name, own in parts.items()]
    return dict(sorted(sums, key=lambda each: (-each[1].earned_ct, each[0])))


def _cut(remarks: Iterable[Remark], start_ms: float, end_ms: float) -> list[Remark]:
    return [
        each._replace(start_ms=int(max(each.start_ms, start_ms)), end_ms=int(min(each.end_ms, end_ms)))
        for each in remarks
        if each.start_ms < end_ms and each.end_ms > start_ms
    ]


def _joined(remarks: list[Remark]) -> list[Remark]:
    joined: list[Remark] = []
    for each in sorted(remarks, key=lambda each: (each.product or "", each.start_ms)):
        since_ms = each.start_ms - joined[-1].end_ms if joined else math.inf
        if since_ms <= _NAMED_AS_ONE_MS and each.product == joined[-1].product:
            joined[-1] = joined[-1]._replace(end_ms=each.end_ms)
        else:
            joined.append(each)
    return sorted(joined, key=lambda each: each.start_ms)
