"""What a plan earns and costs."""

from dataclasses import dataclass

import numpy as np

from controller.arrays import Floats
from markets.scheduling.problem import Plan, Problem


@dataclass(frozen=True, kw_only=True)
class Accounts:
    bought_kwh: float
    sold_kwh: float
    transferred_kwh: float
    energy_cost_eur: float
    reserve_income_eur: float
    penalty_eur: float
    wear_eur: float

    @property
    def profit_eur(self) -> float:
        return self.reserve_income_eur - self.energy_cost_eur - self.penalty_eur - self.wear_eur


def trades_kw(problem: Problem, plan: Plan) -> tuple[Floats, Floats, Floats]:
    """The fleet's purchases, sales and transfers between its vehicles, per period."""
    open_kw = plan.power_kw - problem.position_kw
    taken, given = np.maximum(open_kw, 0).sum(axis=0), np.maximum(-open_kw, 0).sum(axis=0)
    transferred = np.minimum(taken, given) * problem.rules.transfers
    return taken - transferred, given - transferred, transferred


def accounts(problem: Problem, plan: Plan) -> Accounts:
    """In the balancing stage, energy counts only where it differs from the day-ahead position."""
    prices, owed, step_h = problem.prices, problem.commitment, problem.prices.step_h
    bought, sold, transferred = trades_kw(problem, plan)
    penalty = 0.0
    if owed:
        penalty += float(owed.up_penalty @ (owed.plan.offer_up_kw - plan.offer_up_kw))
        penalty += float(owed.down_penalty @ (owed.plan.offer_down_kw - plan.offer_down_kw))
    cycled_kwh = np.abs(np.diff(plan.stored_kwh) + problem.vehicles.driving_kwh).sum()
    return Accounts(
        bought_kwh=float(bought.sum()) * step_h,
        sold_kwh=float(sold.sum()) * step_h,
        transferred_kwh=float(transferred.sum()) * step_h,
        energy_cost_eur=float(prices.buy @ bought - prices.sell @ sold) * step_h,
        reserve_income_eur=float(prices.up @ plan.offer_up_kw + prices.down @ plan.offer_down_kw) * step_h,
        penalty_eur=penalty * step_h,
        wear_eur=float(cycled_kwh) * problem.rules.wear_eur_per_kwh,
    )


def objective_eur(problem: Problem, plan: Plan) -> float:
    profit = accounts(problem, plan).profit_eur
    if not (owed := problem.commitment):
        return profit
    dropped_kw = np.maximum(owed.plan.offer_up_kw - owed.excused_up_kw - plan.offer_up_kw, 0)
    dropped_kw += np.maximum(owed.plan.offer_down_kw - owed.excused_down_kw - plan.offer_down_kw, 0)
    return profit - owed.deterrent * float(dropped_kw.sum()) * problem.prices.step_h
