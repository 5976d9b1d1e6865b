"""The FCR business-model thesis, chapter 3: net present value by market design and fleet size."""

from markets.bidding.bidder import Bidder
from markets.bidding.runs import Progress, no_progress
from markets.economics import npv
from markets.economics.curve import revenue_curves
from markets.economics.settings import NpvScenario, NpvSettings
from markets.studies.study import Figure, Inputs
from simulators.fleets.model import FleetModel

# As in the thesis, larger fleets are multiples of one of this size.
_SIMULATED_VEHICLES = 2000
_TOLERANCE = 0.1
_NOTE = (
    "Value is a small difference of large sums, so a small change in revenue moves this a long way. "
    "The thesis ran on RTE's frequency of 2017, and prints neither speeds nor efficiency."
)


def _verdicts(inputs: Inputs, work_kw: int, runs: int, progress: Progress = no_progress) -> list[npv.Verdict]:
    """Under the thesis's four designs, from week-long products to hourly ones."""
    scenario = NpvScenario.model_validate(
        {"seed": inputs.seed, "fleet": {"work_kw": work_kw}, "bid": {"runs": inputs.runs(runs)}}
    )
    bidder = Bidder(
        scenario=scenario, fleet=FleetModel(settings=scenario.fleet), activation=inputs.activation
    )
    curves = revenue_curves(bidder, scenario.markets(), _SIMULATED_VEHICLES, progress=progress)
    return [npv.judge(npv.npv_eur(scenario.npv, each.per_vehicle_eur(scenario.largest()))) for each in curves]


def run(inputs: Inputs) -> list[Figure]:
    week, *_, hour = _verdicts(inputs, 7, 500, inputs.progress)
    home_only_pays = any(verdict.break_even_vehicles for verdict in _verdicts(inputs, 0, 100))
    line = npv.boundary(NpvSettings(), revenue_eur=1)
    return [
        *(
            Figure(
                figure=f"3 / 7 kW, {design}: break-even",
                published=published,
                ours=verdict.break_even_vehicles or "never",
                unit="vehicles",
                tolerance=_TOLERANCE,
                note=_NOTE,
            )
            for design, published, verdict in (("1 week, 1 MW", 19_000, week), ("1 h, 0.1 MW", 240, hour))
        ),
        Figure(
            figure="3 / 7 kW: best value with 1 h products over that with 1 week",
            published=4,
            ours=hour.best_npv_eur / week.best_npv_eur if week.break_even_vehicles else "no ratio",
            tolerance=_TOLERANCE,
            note=_NOTE,
        ),
        Figure(
            figure="3 / 0 kW: pays under any design",
            published="never",
            ours="yes" if home_only_pays else "never",
            tolerance=0,
        ),
        Figure(
            figure="Investment that equals 100 EUR of yearly cost",
            published=700,
            ours=100 * line.max_investment_eur / line.max_yearly_cost_eur,
            unit="EUR",
            tolerance=0.01,
        ),
    ]
