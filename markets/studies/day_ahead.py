"""The Comillas thesis on balancing services from aggregated vehicles: tables 8 and 9 and its case studies.

Its prices, trips and efficiency are not printed, so only what follows from the equations can be checked.
"""

from dataclasses import replace

import numpy as np

from markets.scheduling.accounts import accounts
from markets.scheduling.balancing import balance
from markets.scheduling.problem import Prices, Problem, Rules, Vehicles
from markets.scheduling.solve import solve
from markets.studies.study import Figure, Inputs

_RATING_KW, _RATIO, _ASSUMED_EFFICIENCY = 3.0, 0.8, 0.9
# (vehicles, minimum offer in kW) -> up reserve in kWh and profit in EUR, per vehicle and day.
_TABLES = {
    (50, 100): (0, -0.2),
    (70, 100): (12, 0.175),
    (100, 100): (13.8, 0.232),
    (200, 100): (16.7, 0.319),
    (400, 100): (17.3, 0.335),
    (200, 0): (17.3, 0.336),
    (200, 200): (13.8, 0.232),
    (200, 300): (12, 0.173),
    (200, 400): (0, -0.2),
}
_ASSUMED = "Ours assumes an efficiency of 0.9, and the 3 kW rating that the thesis's fleet totals imply."
_DAY_AHEAD = "Missing: Spain's 2015 energy and reserve prices, hourly trips, efficiency, first and last SOC."
_BALANCING = "Missing: the day-ahead inputs, imbalance prices, deviation shares and battery wear."


def _problem(vehicles: int, min_kw: float) -> Problem:
    """Invented trips and prices, under which reserve always pays. The tables rest on the thesis's (14)."""
    hours, each = np.arange(24), np.ones(vehicles)
    leave = 6 + np.arange(vehicles)[:, None] % 5
    away = (leave <= hours) & (hours < leave + 10)
    energy = 0.05 - 0.01 * np.cos((hours - 4) * np.pi / 12)
    return Problem(
        vehicles=Vehicles(
            names=tuple(map(str, range(vehicles))),
            charge_kw=~away * _RATING_KW / _ASSUMED_EFFICIENCY,
            discharge_kw=~away * _RATING_KW * _ASSUMED_EFFICIENCY,
            driving_kwh=away.astype(np.float64),
            floor_kwh=np.zeros((vehicles, 25)),
            ceiling_kwh=85 * each,
            start_kwh=42.5 * each,
            final_kwh=42.5 * each,
            efficiency=_ASSUMED_EFFICIENCY * each,
        ),
        prices=Prices(
            edges_utc_s=np.linspace(0, 86_400, 25),
            buy=energy,
            sell=energy,
            up=np.full(24, 0.02),
            down=np.full(24, 0.02),
            block=hours,
        ),
        rules=Rules(ratio=_RATIO, reserve_limit="shared-rating", min_kw=min_kw),
    )


def _absence_kwh(planned_kwh: float) -> float:
    """What is settled for a vehicle that is to take `planned_kwh` in the first hour, and stays away."""
    whole = _problem(1, 0)
    here = np.zeros((1, 24))
    here[0, 0] = abs(planned_kwh)
    vehicles = replace(
        whole.vehicles,
        charge_kw=here,
        discharge_kw=here,
        driving_kwh=0 * here,
        efficiency=np.ones(1),
        final_kwh=whole.vehicles.start_kwh + planned_kwh,
    )
    problem = replace(whole, vehicles=vehicles, rules=replace(whole.rules, mode="v2g"))
    absent = replace(vehicles, charge_kw=0 * here, discharge_kw=0 * here)
    books = balance(problem, solve(problem).plan, absent, (problem.prices.buy, problem.prices.sell)).accounts
    return books.sold_kwh if planned_kwh > 0 else books.bought_kwh


def _checkable(inputs: Inputs) -> list[Figure]:
    peak_kw, profit_eur = {}, {}
    for done, (vehicles, min_kw) in enumerate(_TABLES, 1):
        problem = _problem(vehicles, min_kw)
        plan = solve(problem, gap=1e-4).plan
        peak_kw[vehicles, min_kw] = float(plan.offer_up_kw.max())
        profit_eur[vehicles, min_kw] = accounts(problem, plan).profit_eur / vehicles
        inputs.progress(done / len(_TABLES))
    entries = [
        Figure(
            figure=f"{vehicles} vehicles, {min_kw} kW minimum: offers reserve",
            published="yes" if up_kwh else "no",
            ours="yes" if peak_kw[vehicles, min_kw] else "no",
            tolerance=0,
            note=_ASSUMED,
        )
        for (vehicles, min_kw), (up_kwh, _) in _TABLES.items()
    ]
    return [
        *entries,
        Figure(
            figure="Largest minimum offer that a fleet reaches, per vehicle",
            published=1.5,
            ours=peak_kw[200, 0] / 200,
            unit="kW",
            note="The thesis's rule of thumb is the last step of its table that works. " + _ASSUMED,
        ),
        Figure(
            figure="Profit per vehicle: 100 vehicles and 100 kW over 200 and 200 kW",
            published=1,
            ours=profit_eur[100, 100] / profit_eur[200, 200],
            unit="ratio",
            tolerance=0.001,
        ),
        *(
            Figure(figure=figure, published=2.5, ours=_absence_kwh(kwh), unit="kWh", tolerance=0.001)
            for figure, kwh in (
                ("An absent vehicle owed 2.5 kWh: shortfall to cover", -2.5),
                ("An absent vehicle was due 2.5 kWh: surplus to place", 2.5),
            )
        ),
        *(
            Figure(
                figure=f"Profit after balancing, {name}",
                published=net,
                ours=_TABLES[case][1] - cost,
                unit="EUR",
                tolerance=0.02,
                note="The thesis's own day-ahead profit less its balancing cost; no model is run.",
            )
            for name, case, cost, net in (
                ("with reserve (printed 0.319 − 0.177)", (200, 100), 0.177, 0.14),
                ("without (printed −0.200 − 0.22)", (50, 100), 0.22, -0.42),
            )
        ),
    ]


def run(inputs: Inputs) -> list[Figure]:
    unchecked = [
        (f"{vehicles} vehicles, {min_kw} kW minimum: {name} per vehicle and day", value, unit, _DAY_AHEAD)
        for (vehicles, min_kw), (up_kwh, profit) in _TABLES.items()
        for name, value, unit in (("up reserve", up_kwh, "kWh"), ("profit", profit, "EUR"))
        if value
    ]
    unchecked += [
        ("V2G saving on the G2V cost, day ahead", 39, "%", _DAY_AHEAD),
        ("Reserve income gained with a free ratio", 20, "%", _DAY_AHEAD),
        ("Balancing cost with reserve", 0.177, "EUR", _BALANCING),
        ("Balancing cost without reserve", 0.22, "EUR", _BALANCING),
        ("V2G saving on the G2V cost, after balancing", 20, "%", _BALANCING),
        ("Profit lost to balancing, dual price", 55, "%", _BALANCING),
        ("Profit lost to balancing, single price", 15, "%", _BALANCING),
    ]
    return _checkable(inputs) + [
        Figure(figure=figure, published=published, ours=None, unit=unit, note=note)
        for figure, published, unit, note in unchecked
    ]
