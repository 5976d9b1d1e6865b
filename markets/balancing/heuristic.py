"""One week of the greedy heuristic, for many vehicles at once. Energy is on the battery's side."""

from dataclasses import dataclass

import numpy as np

from controller.arrays import Bools, Floats, Ints
from markets.balancing.commutes import Commutes
from markets.balancing.settings import BalanceScenario, BalancingSettings

SLOT_S = 1800
SLOT_H = SLOT_S / 3600
DAY_SLOTS = 48
WORKING_DAYS = 5
WEEK_SLOTS = (WORKING_DAYS + 1) * DAY_SLOTS
# Keeps a whole number of slots, or a need that is just met, from being lost to rounding.
_SLACK_KWH = 1e-9


@dataclass(frozen=True, kw_only=True)
class Week:
    balancing_kwh: Floats
    """[vehicle, half hour]."""
    tariff_kwh: Floats
    """Per vehicle: bought at night, on the road and on Sunday."""
    short_trips: Ints
    """Per vehicle: trips for which it had to charge on the road."""
    best_slots: Ints
    """Per vehicle: the half hours that make up its week's use."""


def morning_need_kwh(commutes: Commutes, scenario: BalanceScenario) -> Floats:
    daily_kwh, capacity_kwh = commutes.daily_kwh, commutes.capacity_kwh
    spare_kwh = np.maximum(scenario.balance.safety * daily_kwh, scenario.fleet.min_soc * capacity_kwh)
    return np.minimum(daily_kwh + spare_kwh, capacity_kwh)


def plan_week(commutes: Commutes, price: Floats, scenario: BalanceScenario, *, at_work: bool) -> Week:
    """`price` has the half hours from Monday 00:00, and NaN where nothing was activated."""
    ranked = _worth_taking(price, scenario.balance)
    capacity_kwh = commutes.capacity_kwh
    floor_kwh, ceiling_kwh = scenario.fleet.min_soc * capacity_kwh, scenario.fleet.max_soc * capacity_kwh
    need_kwh = morning_need_kwh(commutes, scenario)
    work = _Stop(commutes.reach_work_s, commutes.leave_work_s, commutes.work_kw * at_work, ranked)
    night = _Stop(commutes.reach_home_s, commutes.leave_home_s + DAY_SLOTS * SLOT_S, commutes.home_kw, ranked)

    # Columns are the slots of `ranked`, so "the n best" is a running count along a row.
    offered_kwh = work.offered_kwh() + night.offered_kwh()
    best = offered_kwh.cumsum(axis=1) <= WORKING_DAYS * commutes.daily_kwh[:, None] + _SLACK_KWH
    taken = np.zeros_like(best)
    energy_kwh, tariff_kwh = capacity_kwh.copy(), np.zeros(len(commutes))
    short_trips = np.zeros(len(commutes), np.int64)

    def drive(trip_kwh: Floats) -> None:
        lacking_kwh = np.maximum(floor_kwh + trip_kwh - energy_kwh, 0)
        short_trips[:] += lacking_kwh > _SLACK_KWH
        tariff_kwh[:] += lacking_kwh
        energy_kwh[:] += lacking_kwh - trip_kwh

    def take(stop: _Stop, day: int, allowed: Bools, most: Floats) -> Ints:
        columns, usable = stop.days[day]
        open_slots = usable & allowed[:, columns]
        chosen = open_slots & (open_slots.cumsum(axis=1, dtype=np.int16) <= most[:, None])
        taken[:, columns] |= chosen
        count: Ints = chosen.sum(axis=1)
        energy_kwh[:] += count * stop.slot_kwh
        return count

    others = ~best
    for day in range(WORKING_DAYS):
        drive(commutes.outward_kwh)
        take(work, day, best, work.slots_within(ceiling_kwh - energy_kwh))
        drive(commutes.return_kwh)
        used = take(night, day, best, night.slots_within(ceiling_kwh - energy_kwh))
        wanted = np.minimum(
            night.slots_for(need_kwh - energy_kwh), night.slots_within(capacity_kwh - energy_kwh)
        )
        used += take(night, day, others, wanted)
        slots = np.minimum(night.slots_for(need_kwh - energy_kwh), night.slots - used)
        bought_kwh = np.minimum(slots * night.slot_kwh, capacity_kwh - energy_kwh)
        tariff_kwh += bought_kwh
        energy_kwh += bought_kwh

    balancing_kwh = np.zeros((len(commutes), WEEK_SLOTS))
    balancing_kwh[:, ranked] = offered_kwh * taken
    sunday_kwh = capacity_kwh - energy_kwh
    return Week(
        balancing_kwh=balancing_kwh,
        tariff_kwh=tariff_kwh + sunday_kwh,
        short_trips=short_trips,
        best_slots=(best & (offered_kwh > 0)).sum(axis=1),
    )


def _worth_taking(price: Floats, settings: BalancingSettings) -> Ints:
    """The half hours that beat the tariff, or that pay under the thesis's convention; the best first."""
    gain = price if settings.convention == "thesis" else settings.tariff - price
    return np.argsort(-gain, kind="stable")[: np.count_nonzero(gain > 0)]


class _Stop:
    """The whole half hours that each vehicle spends at one place, on each working day."""

    def __init__(self, arrive_s: Floats, leave_s: Floats, charger_kw: Floats, ranked: Ints) -> None:
        first = np.ceil(arrive_s / SLOT_S)
        end = np.floor(leave_s / SLOT_S)
        self.slot_kwh = charger_kw * SLOT_H
        self.slots = np.clip(end - first, 0, DAY_SLOTS) * (charger_kw > 0)
        end = first + self.slots
        self._shape = (len(charger_kw), len(ranked))
        self.days: list[tuple[Ints, Bools]] = []
        """For each day: the columns that any vehicle can use, and which vehicles can."""
        for day in range(WORKING_DAYS):
            slot = ranked - day * DAY_SLOTS
            columns = np.flatnonzero((slot >= first.min()) & (slot < end.max()))
            self.days.append((columns, (slot[columns] >= first[:, None]) & (slot[columns] < end[:, None])))

    def offered_kwh(self) -> Floats:
        there = np.zeros(self._shape, np.bool_)
        for columns, usable in self.days:
            there[:, columns] |= usable
        return there * self.slot_kwh[:, None]

    def slots_within(self, kwh: Floats) -> Floats:
        return np.floor(self._in_slots(kwh + _SLACK_KWH))

    def slots_for(self, kwh: Floats) -> Floats:
        return np.ceil(self._in_slots(kwh - _SLACK_KWH))

    def _in_slots(self, kwh: Floats) -> Floats:
        return np.maximum(kwh, 0) / np.where(self.slots > 0, self.slot_kwh, np.inf)
