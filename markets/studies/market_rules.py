"""Codani, Perez and Petit, Energy 113 (2016), tables 9 and 10.

The paper prints neither its hourly prices nor its mean trips, so only ratios of revenue can be compared.
The trips are those of the authors' charge-only paper.
"""

import functools

import numpy as np

from markets.bidding.bidder import Bidder
from markets.bidding.revenue import earnings
from markets.bidding.runs import BID_STREAM, gather
from markets.scenario import MarketSettings, Scenario
from markets.studies.study import Figure, Inputs
from simulators.fleets.model import FleetModel
from simulators.fleets.settings import FleetSettings
from simulators.montecarlo.engine import UP, Simulation
from simulators.montecarlo.rules import ThesisRule

_BY_CHARGER_EUR = {
    (3, 0): 180, (3, 3): 310, (3, 7): 505, (3, 22): 1346,
    (7, 0): 474, (7, 3): 543, (7, 7): 780, (7, 22): 1448,
}  # fmt: skip
_BY_WORK_SHARE_EUR = {0.0: 149, 0.25: 251, 0.5: 353, 0.75: 456}
_SEASONS_KWH_PER_KM = (0.129, 0.184)
_INPUTS = "Hourly prices, mean trips and the operating-point rule are not printed; ours has a flat price."
_ENDURANCE = (
    "A 22 kWh battery can hold 7.7 kW each way for the hour that we require. The paper's figures imply "
    "the full 22 kW, and the rows with 15 min of endurance come close to them."
)
_BY_RULE = "Follows from the rule; it shows only that the rule is applied."


def _mean_reserve_kw(inputs: Inputs, hours: float, **fleet: float) -> float:
    """100 vehicles over five weekdays, offering for `hours` at a time, half of the runs in each season."""
    seasons = []
    for kwh_per_km in _SEASONS_KWH_PER_KM:
        settings = FleetSettings.model_validate({"preset": "22kwh", "kwh_per_km": kwh_per_km, **fleet})
        simulation = Simulation(
            fleet=FleetModel(settings=settings),
            activation=inputs.activation,
            rule=ThesisRule(horizon_h=hours),
            days=5,
            step_s=round(3600 * hours),
            warm_up_days=0,
        )
        seasons.append(
            gather(simulation, (inputs.seed, BID_STREAM), inputs.runs(50), lambda kw: kw[:, 0, UP])
        )
    return float(np.mean(seasons))


def _rule_figures(inputs: Inputs) -> list[Figure]:
    scenario = Scenario.model_validate(
        {
            "seed": inputs.seed,
            "fleet": {"preset": "22kwh", "vehicles": 1000},
            "bid": {"runs": inputs.runs(10)},
        }
    )
    bidder = Bidder(
        scenario=scenario, fleet=FleetModel(settings=scenario.fleet), activation=inputs.activation
    )

    def eur(**rules: object) -> float:
        market = MarketSettings.model_validate({"product_hours": 1, **rules})
        return earnings(bidder.bids(market), bidder.terms(market)).eur_per_year

    return [
        Figure(
            figure="With the speed bonus, over without",
            published=round(593 / 456, 2),
            ours=eur(rules="pjm-2014") / eur(rules="pjm-2014", speed_bonus=0),
            unit="ratio",
            note=_BY_RULE,
        ),
        Figure(
            figure="Revenue under the French rules",
            published=0,
            ours=eur(rules="rte-2014"),
            unit="EUR",
            note=_BY_RULE,
        ),
    ]


def run(inputs: Inputs) -> list[Figure]:
    reserve_kw = functools.cache(functools.partial(_mean_reserve_kw, inputs))

    def by_charger(home: int, work: int, hours: float) -> Figure:
        eur, base_eur = _BY_CHARGER_EUR[home, work], _BY_CHARGER_EUR[3, 0]
        return Figure(
            figure=f"{home} / {work} kW over 3 / 0 kW ({eur:,} / {base_eur} EUR){_label(hours)}",
            published=round(eur / base_eur, 2),
            ours=reserve_kw(hours, home_kw=home, work_kw=work) / reserve_kw(hours, home_kw=3, work_kw=0),
            unit="ratio",
            note=_ENDURANCE if work == 22 and hours == 1 else _INPUTS,
        )

    def by_share(share: float, hours: float) -> Figure:
        eur, base_eur = _BY_WORK_SHARE_EUR[share], _BY_WORK_SHARE_EUR[0]
        return Figure(
            figure=f"{100 * share:g} % with a work charger over none ({eur} / {base_eur} EUR){_label(hours)}",
            published=round(eur / base_eur, 2),
            ours=reserve_kw(hours, work_share=share) / reserve_kw(hours, work_share=0),
            unit="ratio",
            note=_ENDURANCE if hours == 1 else _INPUTS,
        )

    figures = [by_charger(home, work, 1) for home, work in list(_BY_CHARGER_EUR)[1:]]
    figures += [by_share(share, 1) for share in list(_BY_WORK_SHARE_EUR)[1:]]
    inputs.progress(0.4)
    figures += [by_charger(3, 22, 0.25), by_charger(7, 22, 0.25), by_share(0.75, 0.25)]
    return [*figures, *_rule_figures(inputs)]


def _label(hours: float) -> str:
    return "" if hours == 1 else f", {60 * hours:g} min endurance"
