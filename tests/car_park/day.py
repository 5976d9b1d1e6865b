"""A day in a small car park, drawn from a seed: its sites and chargers, who comes, and what goes wrong."""

import datetime as dt
import random
from dataclasses import dataclass

from controller.clock import DAY_S
from controller.fleet.interfaces import ConnectorSpec, VehicleDefaults
from controller.sites.site import Site
from simulators.emulators.settings import Emulation

MIDNIGHT = 1_750_032_000.0
CAPACITY_KWH = 50.0
# Longer than a vehicle may be unseen, so that two cars can always be told apart.
_LEAST_GAP_S = 1000


@dataclass(frozen=True)
class Charger:
    spec: ConnectorSpec
    emulation: Emulation
    reports_soc: bool
    names_sessions: bool


@dataclass(frozen=True)
class Visit:
    """Times are seconds since midnight."""

    row: int
    arrives_s: int
    leaves_s: int
    soc: float
    car_kw: float
    states_limit: bool
    told_by: str
    """Who gives the departure: the `car`, the `operator`, the `configuration`, or `nobody`."""
    due_s: int
    target_soc: float
    asks_for_energy: bool


@dataclass(frozen=True)
class Outage:
    row: int | None
    """None is the controller."""
    starts_s: int
    ends_s: int
    hangs_for_s: int = 0
    """The charger is deaf and mute for this long before its link is seen to be gone."""


@dataclass(frozen=True)
class Day:
    seed: int
    sites: list[Site]
    metered: bool
    chargers: list[Charger]
    visits: list[Visit]
    outages: list[Outage]
    hold_s: float
    bid_kw: float


def draw_day(seed):
    dice = random.Random(seed)
    sites, chargers = [], []
    for name in ["a", "b"][: dice.randint(1, 2)]:
        members = [_charger(dice, len(chargers) + n, name) for n in range(dice.randint(2, 4))]
        sites.append(_site(dice, name, [charger.spec for charger in members]))
        chargers += members
    chargers.append(_charger(dice, len(chargers), None))
    outages = _outages(dice, None, dice.randint(2, 8))
    for row in range(len(chargers)):
        outages += _outages(dice, row, dice.choice([0, 0, 1, 3]))
    return Day(
        seed=seed,
        sites=sites,
        metered=dice.random() < 0.3,
        chargers=chargers,
        visits=[visit for row, charger in enumerate(chargers) for visit in _visits(dice, row, charger)],
        outages=outages,
        hold_s=dice.choice([30, 300]),
        bid_kw=dice.choice([0, 1, 3, 8]) * len(chargers),
    )


def _charger(dice, row, site):
    bidirectional = dice.random() < 0.4
    kw, phases = dice.choice(
        [(11.04, (1, 2, 3)), (11.04, (1, 2, 3)), (22.08, (1, 2, 3)), (7.36, (row % 3 + 1,))]
    )
    daily = dt.time(dice.randint(6, 22), dice.choice([0, 30])) if dice.random() < 0.6 else None
    spec = ConnectorSpec(
        id=f"c{row}",
        max_charge_kw=kw,
        max_discharge_kw=kw * bidirectional,
        site=site,
        phases=phases,
        vehicle=VehicleDefaults(
            capacity_kwh=CAPACITY_KWH, target_soc=dice.choice([0.5, 0.8]), departure=daily, timezone=dt.UTC
        ),
    )
    reports_soc = bidirectional or dice.random() < 0.25
    emulation = Emulation(
        plugged=False,
        delay_s=dice.choice([0, 1, 4, 6]),
        ramp_kw_per_s=dice.choice([4, 20]),
        min_charge_kw=0 if bidirectional else 6 * spec.kw_per_amp,
        step_kw=0.1 if bidirectional else 0.1 * spec.kw_per_amp,
        faults=() if reports_soc else ("no_soc",),
    )
    return Charger(spec, emulation, reports_soc, names_sessions=dice.random() < 0.6)


def _site(dice, name, specs):
    rating_kw, other_kw = sum(spec.max_charge_kw for spec in specs), dice.choice([0, 0, 3])
    import_kw = round(other_kw + rating_kw * dice.uniform(0.35, 0.9), 1)
    limits = {"phase_a": round(import_kw / 0.69 * dice.uniform(1, 1.3))} if dice.random() < 0.3 else {}
    export_kw = round(import_kw * dice.uniform(0.3, 1), 1)
    return Site(id=name, import_kw=import_kw, export_kw=export_kw, other_load_kw=other_kw, **limits)


def _visits(dice, row, charger):
    spec, arrives_s = charger.spec, dice.randint(60, 6 * 3600)
    while arrives_s < DAY_S - 2 * 3600:
        daily = spec.vehicle.departure
        daily_s = daily and daily.hour * 3600 + daily.minute * 60
        told_by = dice.choice(["car", "car", "operator", "configuration" if daily else "nobody"])
        due_s = leaves_s = min(arrives_s + dice.randint(1800, 10 * 3600), DAY_S - 60)
        target_soc = round(dice.uniform(0.4, 0.9), 2)
        if told_by == "configuration" and daily_s > arrives_s + 600:
            due_s, leaves_s = daily_s, min(daily_s + dice.choice([0, 600, 6000]), DAY_S - 60)
        elif told_by == "configuration":
            told_by = "car"
        if told_by in ("configuration", "nobody"):
            target_soc = spec.vehicle.target_soc
        kind = dice.choice(["plain", "plain", "weak", "full", "nearly full"])
        yield Visit(
            row=row,
            arrives_s=arrives_s,
            leaves_s=leaves_s,
            soc={"full": 1.0, "nearly full": 0.97}.get(kind, round(dice.uniform(0.2, 0.7), 2)),
            car_kw=dice.choice([2.3, 3.68, spec.max_charge_kw / 2]) if kind == "weak" else spec.max_charge_kw,
            states_limit=dice.random() < 0.3,
            told_by=told_by,
            due_s=due_s,
            target_soc=target_soc,
            asks_for_energy=told_by == "car" and dice.random() < 0.4,
        )
        arrives_s = leaves_s + dice.randint(_LEAST_GAP_S, 4 * 3600)


def _outages(dice, row, count):
    """They do not overlap. Those of the controller are mostly short, like a restart."""
    outages, free_s = [], 0
    for starts_s in sorted(dice.randint(120, DAY_S) for _ in range(count)):
        lasts_s = dice.choice([0, 2, 8, 20, 120, 1200, 5000] if row is None else [3, 20, 200, 1200, 9000])
        if starts_s > free_s:
            hangs_for_s = 0 if row is None else min(dice.choice([0, 15, 120]), lasts_s)
            outages.append(Outage(row, starts_s, starts_s + lasts_s, hangs_for_s))
            free_s = starts_s + lasts_s
    return outages
