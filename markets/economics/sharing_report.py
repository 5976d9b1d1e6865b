"""What `share` writes: the five outcomes, and how they move with demand and bargaining power."""

from collections.abc import Iterable
from dataclasses import fields
from pathlib import Path

import numpy as np
import plotly.graph_objects as go

from controller.arrays import Floats
from drivers.files.csv import write_csv
from markets.economics.settings import SharingScenario
from markets.economics.sharing import CASES, GAMES, Outcome, play
from markets.reports import html

_COLOURS = dict(zip(CASES, (html.GREY, html.PURPLE, html.RED, html.ORANGE, html.GREEN), strict=True))
_DEMAND_FACTORS = np.arange(1, 61) / 20
_POWERS = np.arange(11) / 10

Sweep = dict[float, dict[str, Outcome]]


def title(scenario: SharingScenario) -> str:
    settings = scenario.share
    return (
        f"{scenario.curve.capitalize()} revenue curve, demand {settings.demand:g}, "
        f"maker's bargaining power {settings.maker_power:g}"
    )


def tables(outcomes: dict[str, Outcome]) -> list[tuple[list[str], list[list[str]]]]:
    terms, values = [], []
    for case, each in outcomes.items():
        prices = each.option_price_eur, each.driver_fee_eur, each.maker_fee_eur
        terms.append([CASES[case], *(f"{eur:z,.2f}" for eur in prices)])
        parts = each.maker_eur, each.aggregator_eur, each.total_eur
        keur = ("–" if np.isnan(eur) else f"{eur / 1000:z,.0f}" for eur in parts)
        values.append([CASES[case], f"{each.vehicles:,}", *keur])
    return [
        (["Net present value, kEUR", "Vehicles", "Maker", "Aggregator", "Total"], values),
        (["EUR per vehicle; fees are yearly", "Option price", "Driver fee", "Maker fee"], terms),
    ]


def notes(scenario: SharingScenario, outcomes: dict[str, Outcome]) -> list[str]:
    found = []
    if "vehicles" in scenario.fleet.model_fields_set:
        found.append("The game finds the fleet's size, so the one given is not used; --max-vehicles caps it.")
    if not all(each.vehicles for each in outcomes.values()):
        found.append("A case with no vehicles is one in which no fleet size pays.")
    if scenario.curve == "simulated" and scenario.max_vehicles in (o.vehicles for o in outcomes.values()):
        found.append(
            f"The search ends at {scenario.max_vehicles:,} vehicles; a larger fleet might earn more."
        )
    return found


def write_files(
    out: Path,
    scenario: SharingScenario,
    revenue_eur: Floats,
    outcomes: dict[str, Outcome],
    remarks: list[str],
) -> None:
    settings = scenario.share

    def sweep(key: str, values: Iterable[float]) -> Sweep:
        return {value: play(settings.model_copy(update={key: value}), revenue_eur) for value in values}

    by_demand = sweep("demand", (float(f"{value:.6g}") for value in settings.demand * _DEMAND_FACTORS))
    by_power = sweep("maker_power", _POWERS.tolist())
    columns = ["case", *(field.name for field in fields(Outcome))]
    write_csv(out / "cases.csv", columns, _rows(outcomes))
    for key, swept in (("demand", by_demand), ("maker_power", by_power)):
        rows = ([value, *row] for value, played in swept.items() for row in _rows(played))
        write_csv(out / f"{key}.csv", [key, *columns], rows)

    sizes = np.arange(1, len(revenue_eur) + 1)
    x, y = html.thin(sizes, revenue_eur / sizes, 1000)
    curve = html.figure(
        go.Figure(go.Scatter(x=x, y=y, mode="lines")),
        "Simulated revenue",
        x_title="Vehicles",
        y_title="EUR per vehicle and year",
    )
    revenue = (
        f"Each of the first {scenario.max_vehicles:,} vehicles earns {settings.revenue_eur:g} EUR a year."
    )
    blocks = [
        *(html.table(header, rows) for header, rows in tables(outcomes)),
        html.bullets(remarks),
        html.figure(_shares(outcomes), "Who gets what", x_title="Net present value, kEUR", height=280),
        html.heading("Demand and bargaining power"),
        html.figure(_totals(by_demand), "Total value against demand", x_title="Demand", y_title="kEUR"),
        html.figure(
            _parties(by_power),
            "Value of the aggregator (solid) and of the maker (dashed)",
            x_title="Maker's bargaining power",
            y_title="kEUR",
        ),
        html.heading("Assumptions"),
        html.key_figures(
            {
                "Maker's cost of the option": f"{settings.investment_eur:g} EUR",
                "Aggregator's running cost": f"{settings.yearly_cost_eur:g} EUR a year",
                "Discount rate: firms, drivers": (
                    f"{100 * settings.discount_rate:g} %, {100 * settings.driver_discount_rate:g} %"
                ),
                "Life": f"{settings.years:g} years",
                "Elasticity of demand": settings.elasticity,
            }
        ),
        curve if scenario.curve == "simulated" else html.paragraph(revenue),
    ]
    heading = "Value sharing between car maker and aggregator"
    html.write_report(out / "report.html", heading, blocks, subtitle=title(scenario))


def _rows(outcomes: dict[str, Outcome]) -> list[list[object]]:
    return [[case, *(round(value, 2) for value in vars(each).values())] for case, each in outcomes.items()]


def _shares(outcomes: dict[str, Outcome]) -> go.Figure:
    chart = go.Figure(
        layout={"barmode": "stack", "yaxis": {"autorange": "reversed"}, "legend": {"traceorder": "normal"}}
    )
    firms = [case for case in CASES if case != "integrated"]
    for name, key, cases, colour in (
        ("One firm", "total_eur", ["integrated"], html.GREY),
        ("Maker", "maker_eur", firms, html.ORANGE),
        ("Aggregator", "aggregator_eur", firms, html.BLUE),
    ):
        values = [getattr(outcomes[case], key) / 1000 for case in cases]
        chart.add_bar(x=values, y=[CASES[c] for c in cases], name=name, orientation="h", marker_color=colour)
    return chart


def _line(sweep: Sweep, case: str, key: str, name: str, dash: str) -> go.Scatter:
    values = [getattr(played[case], key) / 1000 for played in sweep.values()]
    return go.Scatter(
        x=list(sweep), y=values, name=name, mode="lines", line={"color": _COLOURS[case], "dash": dash}
    )


def _totals(sweep: Sweep) -> go.Figure:
    # Case 3 reaches the total of reference 1, and would hide its line.
    names = {case: name.partition(":")[0] for case, name in CASES.items() if case != "integrated"}
    names["cooperation_with_fee"] += " and reference 1"
    return go.Figure(
        [
            _line(sweep, case, "total_eur", name, "solid" if case in GAMES else "dot")
            for case, name in names.items()
        ]
    )


def _parties(sweep: Sweep) -> go.Figure:
    chart = go.Figure(
        [
            _line(sweep, case, f"{party}_eur", CASES[case].partition(":")[0], dash)
            for party, dash in (("aggregator", "solid"), ("maker", "dash"))
            for case in GAMES
        ]
    )
    return chart.update_traces(showlegend=False, selector={"line_dash": "dash"})
