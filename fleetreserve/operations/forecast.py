"""What the fleet can be expected to offer in a span of time: from its vehicles, or from earlier days."""

import asyncio
import contextlib
import math
import statistics
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from datetime import datetime, tzinfo
from functools import partial
from pathlib import Path
from typing import Literal, TypeAlias

from controller.clock import Clock
from controller.dispatch.baseline import offers_kw
from controller.errors import InputError
from controller.estimation.snapshot import Snapshot
from controller.reserve.bids import Bid
from controller.reserve.reservation import covers, endurance_s, leaves_room_for_nem, reserved
from controller.tick import Tick
from fleetreserve.record.reading import open_record
from fleetreserve.runtime.progress import Progress

NEAR_S = 3600.0
"""For a span that starts within this time, the vehicles now plugged in say more than earlier days do."""
_DAYS = 14
_SLOT_S = 900
_WEEK_S = 7 * 86400
# Each costs two to six plans of the whole fleet on the event loop.
_MOST_PLANS = 12

_Slot: TypeAlias = tuple[bool, int]
_Profile: TypeAlias = dict[_Slot, tuple[float, float]]


@dataclass(frozen=True, kw_only=True)
class Capacity:
    up_kw: float
    down_kw: float
    basis: Literal["vehicles", "history"]
    needed_kw: tuple[float, float]
    """What the bid needs of it, up and down."""

    @property
    def suffices(self) -> bool:
        return covers((self.up_kw, self.down_kw), self.needed_kw)


def _offered_kw(snapshot: Snapshot, bid: Bid, lasting_s: float) -> tuple[float, float]:
    whole = Bid(up_kw=bid.all_up_kw, down_kw=bid.all_down_kw)
    snapshot = replace(snapshot, bid=whole, product=replace(snapshot.product, endurance_s=lasting_s))
    up_kw, down_kw, _ = offers_kw(snapshot, max(bid.end_utc_s, snapshot.utc_s))
    return max(round(up_kw, 3), 0.0), max(round(down_kw, 3), 0.0)


def _reserved_kw(bid: Bid, tick: Tick | None) -> tuple[float, float]:
    """With the power of NEM, unless no charger can discharge."""
    if tick is None:
        return bid.all_up_kw, bid.all_down_kw
    held = reserved(bid, tick.snapshot.product, limited=bool(tick.snapshot.max_discharge_kw.any()))
    return held.up_kw, held.down_kw


def _slot(utc_s: float, zone: tzinfo | None) -> _Slot:
    """Whether it is the weekend, and the quarter of an hour: trips follow the local clock."""
    local = datetime.fromtimestamp(utc_s, zone)
    return local.weekday() >= 5, (local.hour * 3600 + local.minute * 60) // _SLOT_S


def _read_profile(path: Path, utc_s: float, zone: tzinfo | None) -> _Profile:
    """The median over recent days of one tick in each quarter of an hour."""
    query = (
        "SELECT available_up_kw, available_down_kw FROM ticks WHERE utc_ms >= ? AND utc_ms < ?"
        " AND available AND NOT injected ORDER BY utc_ms LIMIT 1"
    )
    seen: dict[_Slot, list[tuple[float, float]]] = {}
    last_s = int(utc_s) // _SLOT_S * _SLOT_S
    with contextlib.suppress(InputError), open_record(path) as record:
        for start_s in range(last_s - _DAYS * 86400, last_s, _SLOT_S):
            span = ((start_s + _SLOT_S // 2) * 1000, (start_s + _SLOT_S) * 1000)
            if row := record.database.execute(query, span).fetchone():
                seen.setdefault(_slot(start_s, zone), []).append(row)
    return {
        slot: (statistics.median(up for up, _ in rows), statistics.median(down for _, down in rows))
        for slot, rows in seen.items()
    }


class Forecast:
    def __init__(
        self, clock: Clock, progress: Progress, record: Path, zone: Callable[[], tzinfo | None]
    ) -> None:
        self._clock, self._progress, self._record, self._zone = clock, progress, record, zone
        self._profile: _Profile = {}
        self._read_s = -math.inf

    async def capacities(self, bids: Sequence[Bid]) -> list[Capacity | None]:
        """For each bid's span, the least that is expected in it; None where there is nothing to go by."""
        now_s = self._clock.monotonic()
        if now_s - self._read_s > _SLOT_S:
            zone, utc_s = self._zone(), self._clock.utc()
            self._profile = await asyncio.to_thread(_read_profile, self._record, utc_s, zone)
            self._read_s = now_s
        result, plans = [], 0
        for bid in bids:
            await asyncio.sleep(0)
            ahead_s = bid.start_utc_s - self._clock.utc()
            capacity = self._from_history(bid) if ahead_s > NEAR_S or plans >= _MOST_PLANS else None
            if capacity is None and plans < _MOST_PLANS and ahead_s < 86400:
                capacity, plans = self._from_vehicles(bid), plans + 1
            result.append(capacity)
        return result

    def _from_vehicles(self, bid: Bid) -> Capacity | None:
        if (tick := self._progress.latest) is None:
            return None
        snapshot, product = tick.snapshot, tick.snapshot.product
        offered_kw = _offered_kw(snapshot, bid, endurance_s(bid, product))
        sold_kw, needed_kw = (bid.all_up_kw, bid.all_down_kw), _reserved_kw(bid, tick)
        only_nem_lacks = covers(offered_kw, sold_kw) and not covers(offered_kw, needed_kw)
        if only_nem_lacks and leaves_room_for_nem(bid, product, partial(_offered_kw, snapshot, bid)):
            needed_kw = sold_kw
        return Capacity(up_kw=offered_kw[0], down_kw=offered_kw[1], basis="vehicles", needed_kw=needed_kw)

    def _from_history(self, bid: Bid) -> Capacity | None:
        zone, profile, found = self._zone(), self._profile, []
        end_s = min(bid.end_utc_s, bid.start_utc_s + _WEEK_S)
        for start_s in range(int(bid.start_utc_s) // _SLOT_S * _SLOT_S, math.ceil(end_s), _SLOT_S):
            weekend, quarter = _slot(start_s, zone)
            if offered := profile.get((weekend, quarter)) or profile.get((not weekend, quarter)):
                found.append(offered)
        if not found:
            return None
        up_kw, down_kw = min(up for up, _ in found), min(down for _, down in found)
        needed_kw = _reserved_kw(bid, self._progress.latest)
        return Capacity(up_kw=up_kw, down_kw=down_kw, basis="history", needed_kw=needed_kw)
