"""The fast fleet simulation: many runs at once, a step at a time, and no loop over seconds."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from controller.arrays import Floats, Ints
from controller.clock import DAY_S
from simulators.fleets.model import FleetModel
from simulators.fleets.sessions import DrawnFleet, Sessions
from simulators.montecarlo.activation import ActivationDays
from simulators.montecarlo.dispatch import Offer, lowest_first, proportional

UP, DOWN = 0, 1
# 1 January 2024. Runs keep to the wall clock, so any Monday will do.
MONDAY_S = 1_704_067_200
# Columns of about this length stay in the processor's cache.
_BATCH_VEHICLES = 12_000
_BATCH_RUNS = 100


@dataclass(frozen=True, kw_only=True)
class Parked:
    """The vehicles at the start of a step, as [run, vehicle]. Times count from the end of the warm-up."""

    fleet: DrawnFleet
    """One of the runs, for what they all share."""
    capacity_kwh: Floats
    min_kwh: Floats
    max_kwh: Floats
    energy_kwh: Floats
    need_kwh: Floats
    leaves_h: Floats
    charger_kw: Floats
    """Zero for a vehicle that is not plugged in for the whole step."""


@dataclass(frozen=True, kw_only=True)
class Step:
    start_h: float
    hours: float
    sold_kw: Floats | None = None
    """[direction]; None if all that is offered will be sold."""
    position_kw: float | None = None


Rule = Callable[[Parked, Step], Offer]
"""What each vehicle offers."""


@dataclass(frozen=True, kw_only=True)
class Simulation:
    """Counted days start on a Monday at `day_start_s` after midnight; the warm-up comes before."""

    fleet: FleetModel
    activation: ActivationDays
    rule: Rule
    days: int = 1
    step_s: int = 1800
    warm_up_days: int = 1
    warm_up_step_s: int = 1800
    day_start_s: float = 0.0
    pooled: bool = False
    """Dispatch to the lowest SOC first, rather than in proportion to the offers."""
    sold_kw: Floats | None = None
    """[direction, step], repeated as needed, in the warm-up too. None sells all that is offered."""
    position_kw: Floats | None = None
    """[step], repeated likewise: the fleet's planned baseline."""
    bound_s: float | None = None
    """Within each span of this length, a vehicle counts only for the least that it has offered so far."""
    forecast_error: bool = False

    @property
    def edges_s(self) -> Ints:
        """Of the steps, counted from the end of the warm-up."""
        warm_up = np.arange(-self.warm_up_days * DAY_S, 0, self.warm_up_step_s)
        return np.concatenate([warm_up, np.arange(0, self.days * DAY_S + 1, self.step_s)])

    def draw(self, seed: Sequence[int], run: int) -> tuple[DrawnFleet, int]:
        """A run's fleet and its first day of activation."""
        start_s = MONDAY_S + self.day_start_s - self.warm_up_days * DAY_S
        fleet = replace(self.fleet, timezone="UTC").draw(
            start_s, self.warm_up_days + self.days, [*seed, run], forecast_error=self.forecast_error
        )
        return fleet, run % len(self.activation)

    def batches(self, seed: Sequence[int], runs: int, sizes: Sequence[int] = ()) -> Iterator[Floats]:
        """Reserve held in kW, as [run, size, direction, step], for a few runs at a time.

        A size is that many of the fleet's first vehicles; sizes rise. The default is the whole fleet.
        """
        vehicles = self.fleet.settings.vehicles
        batch = min(max(_BATCH_VEHICLES // vehicles, 1), _BATCH_RUNS)
        for first in range(0, runs, batch):
            fleets, days = zip(*(self.draw(seed, run) for run in range(first, runs)[:batch]), strict=True)
            yield self._run(fleets, DAY_S * np.array(days), np.array(sizes or [vehicles]))

    def _run(self, fleets: Sequence[DrawnFleet], first_day_s: Ints, sizes: Ints) -> Floats:
        edges_s = self.edges_s
        traffic = _Traffic(fleets, edges_s, MONDAY_S + self.day_start_s)
        parked, efficiency = traffic.parked, fleets[0].efficiency
        held = np.empty((len(fleets), len(sizes), 2, self.days * DAY_S // self.step_s))
        groups = np.concatenate([[0], sizes[:-1]])
        counted: Sequence[Floats] = ()
        for step, (start_s, end_s) in enumerate(pairwise(edges_s.tolist())):
            traffic.move(step)
            step_h, column = (end_s - start_s) / 3600, start_s // self.step_s
            sold_kw = None if self.sold_kw is None else self.sold_kw.take(column, axis=1, mode="wrap")
            position_kw = None if self.position_kw is None else self.position_kw.take(column, mode="wrap")
            offer = self.rule(
                parked, Step(start_h=start_s / 3600, hours=step_h, sold_kw=sold_kw, position_kw=position_kw)
            )
            sides = (offer.up_kw, offer.down_kw)
            if start_s >= 0:
                firm = sides if offer.either_way_kw is None else (offer.either_way_kw,) * 2
                bound = self.bound_s and start_s % self.bound_s >= self.step_s
                counted = [np.minimum(*pair) for pair in zip(counted, firm, strict=True)] if bound else firm
                for direction, kw in enumerate(counted):
                    held[:, :, direction, column] = np.add.reduceat(kw[:, : sizes[-1]], groups, 1).cumsum(1)

            offered = np.stack([kw.sum(axis=1, keepdims=True) for kw in sides])
            sold = offered if sold_kw is None else np.minimum(offered, sold_kw[:, None, None])
            activation = self.activation.step(first_day_s + start_s, end_s - start_s)
            if self.pooled:
                surplus = (parked.energy_kwh - parked.need_kwh) / parked.capacity_kwh
                mean_kw, discharge_kw = lowest_first(offer, activation, sold[UP], sold[DOWN], surplus)
            else:
                share = sold / np.where(offered > 0, offered, 1)
                mean_kw, discharge_kw = proportional(offer, activation, share[UP], share[DOWN])
            parked.energy_kwh[:] += step_h * (
                efficiency * mean_kw - (1 / efficiency - efficiency) * discharge_kw
            )
        return held


class _Traffic:
    """Keeps `parked` up to date as vehicles come and go."""

    def __init__(self, fleets: Sequence[DrawnFleet], edges_s: Ints, origin_s: float) -> None:
        fleet = fleets[0]
        capacity_kwh = np.stack([each.capacity_kwh for each in fleets])
        self.parked = Parked(
            fleet=fleet,
            capacity_kwh=capacity_kwh,
            min_kwh=fleet.min_soc * capacity_kwh,
            max_kwh=fleet.max_soc * capacity_kwh,
            energy_kwh=np.stack([each.start_soc for each in fleets]) * capacity_kwh,
            need_kwh=np.zeros_like(capacity_kwh),
            leaves_h=np.zeros_like(capacity_kwh),
            charger_kw=np.zeros_like(capacity_kwh),
        )
        runs = [
            replace(each.sessions, vehicle=each.sessions.vehicle + run * fleet.vehicles)
            for run, each in enumerate(fleets)
        ]
        sessions = Sessions(
            **{name: np.concatenate([getattr(run, name) for run in runs]) for name in vars(runs[0])}
        )
        in_s, out_s = sessions.plug_in_utc_s - origin_s, sessions.plug_out_utc_s - origin_s
        last = len(edges_s) - 1
        first_step = np.minimum(edges_s.searchsorted(in_s), last)
        end_step = np.maximum(edges_s.searchsorted(out_s, "right") - 1, first_step)
        # In the parts of steps at either end of its session, a vehicle charges only what it still needs.
        spare_h = (out_s - in_s - (edges_s[end_step] - edges_s[first_step])) / 3600
        self._top_up_kwh = spare_h * fleet.efficiency * sessions.charger_kw
        self._need_kwh = sessions.departure_soc * capacity_kwh.take(sessions.vehicle)
        self._leaves_h = out_s / 3600
        self._sessions = sessions
        self._coming = _by_step(np.where(end_step > first_step, first_step, last), last)
        self._going = _by_step(end_step, last)

    def move(self, step: int) -> None:
        parked, sessions = self.parked, self._sessions
        going = self._going[step]
        while len(going):
            # A vehicle with several short sessions in one step ends them one after the other.
            first = np.ones(len(going), np.bool_)
            first[1:] = sessions.vehicle[going[1:]] != sessions.vehicle[going[:-1]]
            session, going = going[first], going[~first]
            row = sessions.vehicle[session]
            kwh = parked.energy_kwh.take(row)
            kwh = np.maximum(kwh, np.minimum(self._need_kwh[session], kwh + self._top_up_kwh[session]))
            parked.energy_kwh.put(row, np.maximum(kwh - sessions.trip_kwh[session], 0))
            parked.charger_kw.put(row, 0)
        session = self._coming[step]
        row = sessions.vehicle[session]
        parked.charger_kw.put(row, sessions.charger_kw[session])
        parked.need_kwh.put(row, self._need_kwh[session])
        parked.leaves_h.put(row, self._leaves_h[session])


def _by_step(step: Ints, last: int) -> list[Ints]:
    order = step.astype(np.int16).argsort(kind="stable")
    return np.split(order, step[order].searchsorted(np.arange(1, last + 1)))
