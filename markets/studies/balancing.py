"""The thesis on an EV fleet in the French balancing market: what its printed inputs allow to be checked."""

import numpy as np

from markets.balancing.accounts import Accounts, baseline_eur
from markets.balancing.commutes import Commutes
from markets.balancing.heuristic import DAY_SLOTS, WEEK_SLOTS, morning_need_kwh, plan_week
from markets.balancing.settings import BalanceScenario
from markets.studies.study import Figure, Inputs

# Year -> off-peak tariff in EUR/MWh, and the printed cost of a year's driving at it.
_BASELINES = {
    2008: (89, 137.2), 2009: (90.7, 138.8), 2010: (93.4, 144), 2011: (95, 146.5),
    2012: (96.9, 149.4), 2013: (101.8, 157), 2014: (104.3, 160.8),
}  # fmt: skip
_DAILY_KWH = 5.5
_MEAN_BASELINE_EUR = 147.6
# Case -> mean balancing income, tariff bill and total gain, the owner's gain by share, and the peak in MWh.
_CASES = {
    "Home": (57.5, 27.6, 177.7, {0.4: 143.1, 0.6: 154.6}, 3.66),
    "Home and work": (62, 42.9, 167, {0.4: 129.5, 0.6: 141.9}, 3.33),
}
_MISSING = (
    "Needs RTE's downward prices and volumes of 2008 to 2014 and the trip distributions; none is printed."
)
_TOLERANCE = 0.01


def _worked_example(scenario: BalanceScenario) -> list[Figure]:
    """A car that uses a fifth of its battery a day, in a week whose prices fall from each half hour on."""
    hours = {"leave_home_s": 8.5, "reach_work_s": 9, "leave_work_s": 17, "reach_home_s": 17.5}
    values = {"capacity_kwh": 24, "home_kw": 3, "work_kw": 3, "outward_kwh": 2.4, "return_kwh": 2.4}
    values |= {name: 3600 * hour for name, hour in hours.items()}
    car = Commutes(**{name: np.array([float(value)]) for name, value in values.items()})
    week = plan_week(car, np.arange(WEEK_SLOTS, 0.0, -1), scenario, at_work=False)
    rows = (
        ("half hours in the week's budget", 16, week.best_slots[0]),
        (
            "half hours taken on Monday night",
            2,
            np.count_nonzero(week.balancing_kwh[0, : 3 * DAY_SLOTS // 2]),
        ),
        ("SOC needed each morning", 0.4, morning_need_kwh(car, scenario)[0] / car.capacity_kwh[0]),
    )
    return [
        Figure(
            figure=f"Derived for a daily use of 20 %: {figure}",
            published=published,
            ours=float(ours),
            tolerance=_TOLERANCE,
        )
        for figure, published, ours in rows
    ]


def run(inputs: Inputs) -> list[Figure]:
    scenario = BalanceScenario.model_validate({"balance": {"convention": "thesis"}})
    figures = [
        Figure(
            figure=f"Cost of driving at the tariff, {year}",
            published=published,
            ours=float(baseline_eur(np.array(_DAILY_KWH), tariff, scenario.fleet.efficiency)),
            unit="EUR",
            tolerance=_TOLERANCE,
        )
        for year, (tariff, published) in _BASELINES.items()
    ]
    for case, (income, bill, gain, owner, peak_mwh) in _CASES.items():
        accounts = Accounts(baseline_eur=_MEAN_BASELINE_EUR, tariff_eur=bill, balancing_eur=income)
        sums = [("total gain", gain, accounts.gain_eur)] + [
            (f"owner's gain at a share of {share:g}", eur, accounts.owner_eur(share, "thesis"))
            for share, eur in owner.items()
        ]
        figures += [
            Figure(
                figure=f"{case}, from the printed means: {name}",
                published=published,
                ours=ours,
                unit="EUR",
                tolerance=_TOLERANCE,
            )
            for name, published, ours in sums
        ]
        figures += [
            Figure(figure=f"{case}: {name}", published=published, ours=None, unit=unit, note=_MISSING)
            for name, published, unit in (
                ("balancing income", income, "EUR"),
                ("energy bought at the tariff", bill, "EUR"),
                ("most balancing energy of a vehicle", peak_mwh, "MWh"),
            )
        ]
    return figures + _worked_example(scenario)
