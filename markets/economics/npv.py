"""Net present value per vehicle of equipping a fleet, at every fleet size."""

from dataclasses import dataclass

import numpy as np

from controller.arrays import Floats
from markets.economics.settings import NpvSettings

SWING = 0.2
PARAMETERS = {
    "price": "Reserve price",
    "margin": "Bid margin",
    "investment_eur": "Investment",
    "investment_fall": "Fall of the investment",
    "yearly_cost_eur": "Running cost",
    "mature_cost_share": "Mature share of the running cost",
    "mature_vehicles": "Fleet size of the mature cost",
    "years": "Life",
    "discount_rate": "Discount rate",
    "inflation": "Inflation",
}
_SCALE_VEHICLES = 10_000


def annuity(rate: float, years: float, growth: float = 0.0) -> float:
    """The sum of ((1 + growth) / (1 + rate))^t for t from 1 to `years`, which need not be whole."""
    ratio = (1 + growth) / (1 + rate)
    return years if abs(ratio - 1) < 1e-9 else float(ratio * (1 - ratio**years) / (1 - ratio))


def investment_eur(costs: NpvSettings, vehicles: Floats) -> Floats:
    eur: Floats = costs.investment_eur * np.power(1 - costs.investment_fall, vehicles / _SCALE_VEHICLES)
    return eur


def yearly_cost_eur(costs: NpvSettings, vehicles: Floats) -> Floats:
    young: Floats = np.maximum(1 - vehicles / costs.mature_vehicles, 0) ** 2
    return costs.yearly_cost_eur * (costs.mature_cost_share + (1 - costs.mature_cost_share) * young)


def npv_eur(costs: NpvSettings, revenue_eur: Floats) -> Floats:
    """Both are per vehicle, for fleets of 1, 2, 3... vehicles; revenue is per year."""
    vehicles = np.arange(1.0, len(revenue_eur) + 1)
    return (
        annuity(costs.discount_rate, costs.years) * revenue_eur
        - annuity(costs.discount_rate, costs.years, costs.inflation) * yearly_cost_eur(costs, vehicles)
        - investment_eur(costs, vehicles)
    )


@dataclass(frozen=True, kw_only=True)
class Verdict:
    best_npv_eur: float
    best_vehicles: int
    break_even_vehicles: int | None
    """The smallest fleet that pays."""
    steady_vehicles: int | None
    """Every fleet from this size to the best one pays. Bid steps can make it larger than the break-even."""


def judge(npv: Floats) -> Verdict:
    best = int(npv.argmax())
    pays = npv[: best + 1] > 0
    return Verdict(
        best_npv_eur=float(npv[best]),
        best_vehicles=best + 1,
        break_even_vehicles=int(pays.argmax()) + 1 if pays[best] else None,
        steady_vehicles=int(np.flatnonzero(~pays).max(initial=-1)) + 2 if pays[best] else None,
    )


@dataclass(frozen=True, kw_only=True)
class Boundary:
    """The straight line of costs per vehicle on which the net present value is zero."""

    max_investment_eur: float
    """With no running cost."""
    max_yearly_cost_eur: float
    """With no investment."""

    def yearly_cost_eur(self, investment_eur: float) -> float | None:
        """None if the investment alone is too much."""
        if investment_eur >= self.max_investment_eur:
            return None
        return self.max_yearly_cost_eur * (1 - investment_eur / self.max_investment_eur)


def boundary(costs: NpvSettings, revenue_eur: float) -> Boundary:
    present_eur = annuity(costs.discount_rate, costs.years) * revenue_eur
    return Boundary(
        max_investment_eur=present_eur,
        max_yearly_cost_eur=present_eur / annuity(costs.discount_rate, costs.years, costs.inflation),
    )
