"""The vehicles of a batch of runs at one step, and how they come and go."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from controller.arrays import Floats, Ints
from controller.fleet.habits import Expectation
from controller.fleet.needs import TripPlan, plan_trip
from simulators.fleets.details import Details, assured_kw
from simulators.fleets.installed import SiteLimits
from simulators.fleets.sessions import DrawnFleet, Sessions


@dataclass(frozen=True, kw_only=True)
class Known:
    """What a fleet that is not ideal adds to `Parked`. Flags are 0 or 1, and energy is in the battery."""

    discharge_kw: Floats
    least_kw: Floats
    assured_kw: Floats
    """Its part of its site, which its trip is planned with."""
    may_pause: Floats
    reports_soc: Floats
    assumed_kwh: Floats
    guaranteed_soc: Floats
    guaranteed_kwh: Floats
    ready_h: Floats
    """When it is to have its target, once any wait is over."""
    waiting_ready_h: Floats
    waits_until_h: Floats
    first_kwh: Floats
    goal_kwh: Floats
    room_share: Floats
    """These five are the controller's `TripPlan`."""
    arrival_kwh: Floats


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
    known: Known | None = None
    sites: SiteLimits | None = None

    def present(self) -> tuple["Parked", Ints]:
        """A copy with few vehicles besides those that are plugged in, and their flat indices here.

        Most of a real fleet is away at any time, and needs no work.
        """
        away, (runs, vehicles) = self.charger_kw == 0, self.charger_kw.shape
        columns = away.argsort(axis=1, kind="stable")[:, : max(vehicles - int(away.sum(axis=1).min()), 1)]
        index = columns + vehicles * np.arange(runs)[:, None]

        def taken(source: object) -> dict[str, Any]:
            return {
                name: kept.take(index) for name, kept in vars(source).items() if isinstance(kept, np.ndarray)
            }

        sites = self.sites and replace(self.sites, of_vehicle=self.sites.of_vehicle[columns])
        return replace(
            self, **taken(self), known=self.known and Known(**taken(self.known)), sites=sites
        ), index


def _known(fleet: DrawnFleet, details: Details, sites: SiteLimits | None, origin_s: float) -> Known:
    sessions, efficiency = fleet.sessions, fleet.efficiency
    arrivals = zip(
        details.expected.tolist(),
        (sessions.plug_in_utc_s - origin_s).tolist(),
        (details.stated_utc_s - origin_s).tolist(),
        details.reports_soc.tolist(),
        strict=True,
    )
    plans = [
        (
            plan_trip(Expectation(expected[0]), arrival_s, stated_s, knows_need=reports).ready_s,
            *plan_trip(Expectation(*expected), arrival_s, stated_s, knows_need=reports),
        )
        for expected, arrival_s, stated_s, reports in arrivals
    ]
    ready_s, *columns = np.array(plans).reshape(-1, 1 + len(TripPlan._fields)).T
    plan = dict(zip(TripPlan._fields, columns, strict=True))
    share_kw = details.rating_kw if sites is None else assured_kw(sites, sessions.vehicle, details.rating_kw)
    return Known(
        discharge_kw=details.discharge_kw * details.reports_soc,
        least_kw=np.minimum(details.least_kw, details.power_kw),
        assured_kw=np.minimum(share_kw, details.power_kw),
        may_pause=details.may_pause.astype(np.float64),
        reports_soc=details.reports_soc.astype(np.float64),
        assumed_kwh=details.assumed_kwh,
        guaranteed_soc=details.guaranteed_soc,
        guaranteed_kwh=efficiency * details.guaranteed_kwh,
        ready_h=ready_s / 3600,
        waiting_ready_h=plan["ready_s"] / 3600,
        waits_until_h=plan["waits_until_s"] / 3600,
        first_kwh=efficiency * plan["first_kwh"],
        goal_kwh=efficiency * plan["goal_kwh"],
        room_share=plan["room_share"],
        arrival_kwh=np.zeros(len(sessions)),
    )


def _joined(parts: Sequence[object]) -> dict[str, Floats]:
    return {name: np.concatenate([vars(part)[name] for part in parts]) for name in vars(parts[0])}


class Traffic:
    """Keeps `parked` up to date as vehicles come and go. `details` has one entry for each fleet, or none."""

    def __init__(
        self,
        fleets: Sequence[DrawnFleet],
        edges_s: Ints,
        origin_s: float,
        details: Sequence[Details] = (),
        sites: SiteLimits | None = None,
    ) -> None:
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
            known=Known(**{name: np.zeros_like(capacity_kwh) for name in Known.__annotations__})
            if details
            else None,
            sites=sites,
        )
        runs = [
            replace(each.sessions, vehicle=each.sessions.vehicle + run * fleet.vehicles)
            for run, each in enumerate(fleets)
        ]
        columns = _joined(runs)
        sessions = Sessions(vehicle=columns.pop("vehicle").astype(np.int64), **columns)
        size_kwh = capacity_kwh.take(sessions.vehicle)
        in_s, out_s = sessions.plug_in_utc_s - origin_s, sessions.plug_out_utc_s - origin_s
        self._need_kwh, power_kw = sessions.departure_soc * size_kwh, sessions.charger_kw
        # Each column of `parked` that a vehicle brings with it, and the sessions' values for it.
        self._brought = [(self.parked.need_kwh, self._need_kwh), (self.parked.leaves_h, out_s / 3600)]
        self._full_kwh: Floats | None = None
        if self.parked.known is not None:
            truth = _joined(details)
            known = _joined([_known(*pair, sites, origin_s) for pair in zip(fleets, details, strict=True)])
            self._brought += [(vars(self.parked.known)[name], values) for name, values in known.items()]
            self._brought.append((self.parked.min_kwh, truth["min_soc"] * size_kwh))
            self._brought.append((self.parked.max_kwh, truth["max_soc"] * size_kwh))
            power_kw, self._full_kwh = truth["power_kw"], truth["full_soc"] * size_kwh * truth["arrives_full"]
        self._brought.append((self.parked.charger_kw, power_kw))
        last = len(edges_s) - 1
        first_step = np.minimum(edges_s.searchsorted(in_s), last)
        end_step = np.maximum(edges_s.searchsorted(out_s, "right") - 1, first_step)
        # In the parts of steps at either end of its session, a vehicle charges only what it still needs.
        spare_h = (out_s - in_s - (edges_s[end_step] - edges_s[first_step])) / 3600
        self._top_up_kwh = spare_h * fleet.efficiency * power_kw
        self._sessions = sessions
        self._coming = _by_step(np.where(end_step > first_step, first_step, last), last)
        self._going = _by_step(end_step, last)

    def move(self, step: int) -> Floats:
        """Returns for each run the energy that its leaving vehicles gained outside whole steps."""
        parked, sessions = self.parked, self._sessions
        going, (runs, vehicles) = self._going[step], parked.energy_kwh.shape
        topped_up_kwh = np.zeros(runs)
        while len(going):
            # A vehicle with several short sessions in one step ends them one after the other.
            first = np.ones(len(going), np.bool_)
            first[1:] = sessions.vehicle[going[1:]] != sessions.vehicle[going[:-1]]
            session, going = going[first], going[~first]
            row = sessions.vehicle[session]
            had_kwh = parked.energy_kwh.take(row)
            kwh = np.maximum(
                had_kwh, np.minimum(self._need_kwh[session], had_kwh + self._top_up_kwh[session])
            )
            topped_up_kwh += np.bincount(row // vehicles, kwh - had_kwh, runs)
            parked.energy_kwh.put(row, np.maximum(kwh - sessions.trip_kwh[session], 0))
            parked.charger_kw.put(row, 0)
        session = self._coming[step]
        row = sessions.vehicle[session]
        for column, values in self._brought:
            column.put(row, values[session])
        if parked.known is not None and self._full_kwh is not None:
            kwh = np.maximum(parked.energy_kwh.take(row), self._full_kwh[session])
            parked.energy_kwh.put(row, kwh)
            parked.known.arrival_kwh.put(row, kwh)
        return topped_up_kwh


def _by_step(step: Ints, last: int) -> list[Ints]:
    order = step.astype(np.int16).argsort(kind="stable")
    return np.split(order, step[order].searchsorted(np.arange(1, last + 1)))
