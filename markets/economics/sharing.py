"""The game between a car maker, who prices the V2G option, and an aggregator, who pays drivers a fee.

Demand fixes the net present value that a driver must get for each fleet size. So every case is a search
over whole vehicles, whatever the shape of the revenue curve, and prices and fees follow in closed form.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from controller.arrays import Floats
from markets.economics.npv import annuity
from markets.economics.settings import SharingScenario, SharingSettings

CASES = {
    "integrated": "Reference 1: one firm",
    "break_even": "Reference 2: no firm at a loss",
    "no_cooperation": "Case 1: no cooperation",
    "cooperation": "Case 2: joint price and fee",
    "cooperation_with_fee": "Case 3: also a fee to the maker",
}
GAMES = tuple(CASES)[2:]


@dataclass(frozen=True, kw_only=True)
class Outcome:
    """Prices and fees are per vehicle, fees per year; the others are net present values of the fleet."""

    vehicles: int = 0
    option_price_eur: float = 0.0
    driver_fee_eur: float = 0.0
    maker_fee_eur: float = 0.0
    maker_eur: float = 0.0
    """NaN, as is `aggregator_eur`, where there is only one firm."""
    aggregator_eur: float = 0.0
    total_eur: float = 0.0


def linear_revenue(scenario: SharingScenario) -> Floats:
    """Past `max_vehicles` a vehicle only adds cost, so the curve can end there."""
    return scenario.share.revenue_eur * np.arange(1.0, scenario.max_vehicles + 1)


def play(settings: SharingSettings, revenue_eur: Floats) -> dict[str, Outcome]:
    """Every case of `CASES`. `revenue_eur` is the yearly revenue of fleets of 1, 2, 3... vehicles."""
    firms = annuity(settings.discount_rate, settings.years)
    drivers = annuity(settings.driver_discount_rate, settings.years)
    investment, power = settings.investment_eur, settings.maker_power
    sizes = np.arange(1.0, len(revenue_eur) + 1)
    reward = sizes ** (1 / settings.elasticity) / settings.demand

    def aggregator_eur(row: int | slice, price: Floats | float) -> Floats:
        fee = (price + reward[row]) / drivers
        return np.asarray(firms * (revenue_eur[row] - sizes[row] * (settings.yearly_cost_eur + fee)))

    def outcome(row: int, price: float, transfer_eur: float = 0.0) -> Outcome:
        maker = float(sizes[row] * (price - investment))
        aggregator = float(aggregator_eur(row, price))
        return Outcome(
            vehicles=row + 1,
            option_price_eur=price,
            driver_fee_eur=float((price + reward[row]) / drivers),
            maker_fee_eur=transfer_eur / firms / (row + 1),
            maker_eur=maker + transfer_eur,
            aggregator_eur=aggregator - transfer_eur,
            total_eur=maker + aggregator,
        )

    def best(value_eur: Floats, price: Floats | float) -> Outcome:
        row = int(value_eur.argmax())
        return (
            outcome(row, float(np.broadcast_to(price, sizes.shape)[row])) if value_eur[row] > 0 else Outcome()
        )

    every = slice(None)
    # Drivers discount at least as steeply as firms, so giving the option away costs less than paying it back.
    integrated = best(aggregator_eur(every, 0.0) - sizes * investment, 0.0)
    break_even = best(aggregator_eur(every, investment), investment)
    makers_answer = investment + reward / settings.elasticity
    apart = best(aggregator_eur(every, makers_answer), makers_answer)

    # A euro of margin for the maker costs the aggregator `rate` euros at any fleet size. The bargaining
    # frontier is therefore a straight line through reference 2, on which Nash's solution splits the surplus.
    joint = Outcome()
    if break_even.vehicles:
        rate = firms / drivers
        surplus = break_even.aggregator_eur - apart.aggregator_eur - rate * apart.maker_eur
        margin = (apart.maker_eur + power * surplus / rate) / break_even.vehicles
        joint = outcome(break_even.vehicles - 1, investment + margin)

    # A fee between the firms moves value one for one, so they first make the most of it.
    with_fee = Outcome()
    if integrated.vehicles:
        maker = apart.maker_eur + power * (integrated.total_eur - apart.total_eur)
        with_fee = outcome(integrated.vehicles - 1, 0.0, maker - integrated.maker_eur)
    one_firm = replace(integrated, maker_eur=math.nan, aggregator_eur=math.nan)
    return dict(zip(CASES, (one_firm, break_even, apart, joint, with_fee), strict=True))
