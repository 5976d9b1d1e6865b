"""What a day's optimisation is given and what it returns.

Arrays have a row per vehicle and a column per period; energy levels have a column per period edge.
Power is measured at the grid and energy in the battery. Energy prices are in EUR/kWh and reserve
prices in EUR/kW/h.
"""

import math
from dataclasses import dataclass, fields
from typing import Literal, TypeAlias

import numpy as np

from controller.arrays import Floats, Ints

Mode: TypeAlias = Literal["g2v", "v2g", "g2v-down", "full"]
ReserveLimit: TypeAlias = Literal["headroom", "shared-rating"]


@dataclass(frozen=True, kw_only=True)
class Vehicles:
    names: tuple[str, ...]
    charge_kw: Floats
    """Zero while unplugged; likewise `discharge_kw`."""
    discharge_kw: Floats
    driving_kwh: Floats
    floor_kwh: Floats
    """The least energy at each edge. Reserve is backed by what lies above it."""
    ceiling_kwh: Floats
    start_kwh: Floats
    final_kwh: Floats
    """The least energy at the end of the day."""
    efficiency: Floats
    """Each way."""

    def __len__(self) -> int:
        return len(self.names)

    @property
    def arrays(self) -> dict[str, Floats]:
        return {field.name: getattr(self, field.name) for field in fields(self) if field.name != "names"}

    def take(self, rows: Ints) -> "Vehicles":
        arrays = {name: array[rows] for name, array in self.arrays.items()}
        return Vehicles(names=tuple(self.names[row] for row in rows), **arrays)


@dataclass(frozen=True, kw_only=True)
class Prices:
    edges_utc_s: Floats
    """Evenly spaced."""
    buy: Floats
    sell: Floats
    """Never above `buy`."""
    up: Floats
    down: Floats
    block: Ints
    """The reserve market's period, counted from 0, in which each period lies. An offer holds throughout."""

    @property
    def step_h(self) -> float:
        return float(self.edges_utc_s[1] - self.edges_utc_s[0]) / 3600


@dataclass(frozen=True, kw_only=True)
class Rules:
    mode: Mode = "full"
    ratio: float | None = 1.0
    """Down reserve per kW of up reserve in the full mode. None: the two are offered apart."""
    reserve_limit: ReserveLimit = "headroom"
    """The distance from the planned power to each of the charger's limits, or the thesis's equation 14."""
    min_kw: float = 0.0
    step_kw: float = 0.0
    max_kw: float = math.inf
    margin: float = 0.0
    """Share of the reserve held by the vehicles that is not offered."""
    endurance_h: float = 1.0
    transfers: bool = True
    wear_eur_per_kwh: float = 0.0

    @property
    def discharges(self) -> bool:
        return self.mode in ("v2g", "full")

    @property
    def offers(self) -> tuple[tuple[float, float], ...]:
        """(up kW, down kW) in one kW of each kind of offer."""
        if self.mode == "full":
            return ((1.0, 0.0), (0.0, 1.0)) if self.ratio is None else ((1.0, self.ratio),)
        return ((0.0, 1.0),) if self.mode == "g2v-down" else ()


@dataclass(frozen=True, kw_only=True)
class Plan:
    power_kw: Floats
    stored_kwh: Floats
    up_kw: Floats
    down_kw: Floats
    offer_up_kw: Floats
    """Per period: the fleet's bid or, in the balancing stage, the part of it that is delivered."""
    offer_down_kw: Floats


@dataclass(frozen=True, kw_only=True)
class Commitment:
    """What the day-ahead stage binds the balancing stage to."""

    plan: Plan
    resale_kw: Floats | None
    """The most that may be sold back on account of each vehicle. None: no limit."""
    up_penalty: Floats
    """Per kW and hour of reserve that is not delivered; likewise `down_penalty`."""
    down_penalty: Floats
    excused_up_kw: Floats
    """The part of the bid that left with absent vehicles; likewise `excused_down_kw`."""
    excused_down_kw: Floats
    deterrent: float = 10.0
    """Charged in the objective alone on reserve lost beyond that, so a bid is never dropped for profit."""


@dataclass(frozen=True, kw_only=True)
class Problem:
    vehicles: Vehicles
    prices: Prices
    rules: Rules
    commitment: Commitment | None = None
    """None in the day-ahead stage. In the balancing stage, `buy` and `sell` are imbalance prices."""

    @property
    def position_kw(self) -> Floats:
        """Each vehicle's power that is paid for already."""
        return self.commitment.plan.power_kw if self.commitment else np.zeros_like(self.vehicles.charge_kw)


@dataclass(frozen=True, kw_only=True)
class Solution:
    plan: Plan
    objective_eur: float
    bound_eur: float
    """No plan has a higher objective."""
    timed_out: bool
    seconds: float

    @property
    def gap(self) -> float:
        """Relative to the objective, or to one euro if that is more: a profit can be zero."""
        return max(self.bound_eur - self.objective_eur, 0.0) / max(abs(self.objective_eur), 1.0)
