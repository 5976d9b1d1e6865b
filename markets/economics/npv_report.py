"""What `npv` writes: its tables, CSV files and report."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import plotly.graph_objects as go

from controller.arrays import Ints
from drivers.files.csv import write_csv
from markets.economics import npv
from markets.economics.appraisal import FACTORS, PRICE_FACTORS, Appraisal, at_size
from markets.economics.settings import NpvScenario, NpvSettings
from markets.reports import html

_CSV_SIZES = 400


def tables(result: dict[str, Any]) -> list[tuple[list[str], list[list[str]]]]:
    designs = result["designs"]
    verdicts = [
        [
            each["name"],
            _size(each["break_even_vehicles"]),
            _size(each["steady_vehicles"]),
            f"{each['best_npv_eur']:z,.0f}",
            _size(each["best_vehicles"]),
        ]
        for each in designs
    ]
    keys = ("vehicles", "revenue_eur", "yearly_cost_eur", "investment_eur", "npv_eur")
    sizes = [
        [each["name"], *(f"{row[key]:z,.0f}" for key in keys)] for each in designs for row in each["sizes"]
    ]
    return [
        (
            [
                "Market design",
                "Break-even",
                "Steady from",
                "Best NPV, EUR",
                "At vehicles",
            ],
            verdicts,
        ),
        (["EUR per vehicle", "Vehicles", "Revenue", "Yearly cost", "Investment", "NPV"], sizes),
    ]


def write_files(
    out: Path, scenario: NpvScenario, appraisals: Sequence[Appraisal], result: dict[str, Any]
) -> None:
    costs, designs = scenario.npv, result["designs"]
    curves = [
        {"design": each.name, **at_size(each, costs, size)}
        for each in appraisals
        for size in _shown_sizes(each, scenario).tolist()
    ]
    files = {
        "designs": [{k: v for k, v in each.items() if not isinstance(v, list)} for each in designs],
        "npv": curves,
    } | {
        part: [{"design": each["name"], **row} for each in designs for row in each[part]]
        for part in ("sensitivity", "boundary")
    }
    for name, rows in files.items():
        write_csv(out / f"{name}.csv", list(rows[0]), (row.values() for row in rows))

    verdicts, sizes = tables(result)
    blocks = [
        html.table(*verdicts),
        html.paragraph(
            "Break-even is the smallest fleet that pays. Bid steps can make a larger one lose again; from "
            "the steady size to the best, all pay. Values are per vehicle."
        ),
        html.bullets(result["notes"]),
        html.heading("Value against fleet size"),
        html.figure(_against_size(appraisals, "npv_eur"), "Net present value", y_title="EUR per vehicle"),
        html.figure(_against_size(appraisals, "revenue_eur"), "Revenue", y_title="EUR per vehicle and year"),
        html.table(*sizes),
        html.heading(f"Sensitivity: each parameter ± {100 * npv.SWING:g} %"),
        *(
            html.figure(
                _tornado(each), each.name, x_title="Best net present value, EUR per vehicle", height=340
            )
            for each in appraisals
        ),
        html.table(
            ["Parameter", *(each.name for each in appraisals)],
            (
                [
                    label,
                    *(
                        " / ".join(_size(v.break_even_vehicles) for v in a.sensitivity[key])
                        for a in appraisals
                    ),
                ]
                for key, label in npv.PARAMETERS.items()
            ),
            caption="Break-even fleet size with the parameter lower / higher",
        ),
        html.heading("Profitability boundary"),
        html.paragraph(
            "Costs below a design's line pay. Along it, 100 EUR more running cost a year equals "
            f"{100 * npv.annuity(costs.discount_rate, costs.years, costs.inflation):,.0f} EUR of investment. "
            "A design without a line allows no bid at that size."
        ),
        *(
            html.figure(
                _boundaries(appraisals, costs, vehicles),
                f"Costs per vehicle in a fleet of {vehicles:,}",
                x_title="Investment, EUR",
                y_title="Running cost, EUR a year",
            )
            for vehicles in scenario.sizes()
        ),
        html.table(
            ["Market design", "Vehicles", "Your cost", *(f"Price × {factor:g}" for factor in PRICE_FACTORS)],
            (_cost_limits(each, costs, vehicles) for each in appraisals for vehicles in scenario.sizes()),
            caption="The highest running cost that pays at your investment, EUR per vehicle and year",
        ),
    ]
    subtitle = (
        f"{result['basis']}; {costs.years:g} years at a discount rate of {100 * costs.discount_rate:g} %"
    )
    html.write_report(out / "report.html", "Net present value of a fleet", blocks, subtitle=subtitle)


def _size(vehicles: int | None) -> str:
    return "never" if vehicles is None else f"{vehicles:,}"


def _shown_sizes(appraisal: Appraisal, scenario: NpvScenario) -> Ints:
    verdict = appraisal.verdict
    named = [*scenario.sizes(), verdict.best_vehicles, verdict.break_even_vehicles or 1]
    spread = np.geomspace(1, len(appraisal.npv_eur), _CSV_SIZES).round()
    return np.union1d(spread, named).astype(np.int64)


def _against_size(appraisals: Sequence[Appraisal], column: str) -> go.Figure:
    axis = {"type": "log", "title": {"text": "Vehicles"}, "dtick": "D2", "minorloglabels": "complete"}
    chart = go.Figure(layout={"xaxis": axis})
    for each in appraisals:
        values = getattr(each, column)
        sizes = np.unique(np.geomspace(min(10, len(values)), len(values), 3000).round().astype(np.int64))
        chart.add_scatter(x=sizes, y=values[sizes - 1].round(1), name=each.name, mode="lines")
    return chart


def _tornado(appraisal: Appraisal) -> go.Figure:
    base = appraisal.verdict.best_npv_eur
    values = {
        npv.PARAMETERS[key]: [verdict.best_npv_eur for verdict in verdicts]
        for key, verdicts in appraisal.sensitivity.items()
    }
    labels = sorted(values, key=lambda label: np.ptp(values[label]))
    chart = go.Figure(layout={"barmode": "overlay"})
    for index, factor in enumerate(FACTORS):
        ends = np.array([values[label][index] for label in labels])
        chart.add_bar(
            x=ends - base,
            base=base,
            y=labels,
            orientation="h",
            name=f"{100 * (factor - 1):+.0f} %",
            customdata=ends,
            hovertemplate="%{customdata:,.0f} EUR",
        )
    return chart.add_vline(x=base, line_width=1)


def _boundaries(appraisals: Sequence[Appraisal], costs: NpvSettings, vehicles: int) -> go.Figure:
    chart = go.Figure(layout={"xaxis": {"rangemode": "tozero"}, "yaxis": {"rangemode": "tozero"}})
    for each in appraisals:
        line = npv.boundary(costs, each.revenue_eur[vehicles - 1])
        x, y = [0, line.max_investment_eur], [line.max_yearly_cost_eur, 0]
        chart.add_scatter(x=x, y=y, name=each.name, mode="lines")
    own = at_size(appraisals[0], costs, vehicles)
    return chart.add_scatter(
        x=[own["investment_eur"]],
        y=[own["yearly_cost_eur"]],
        name="Your costs",
        mode="markers",
        marker={"color": "black", "size": 10, "symbol": "x"},
    )


def _cost_limits(appraisal: Appraisal, costs: NpvSettings, vehicles: int) -> list[object]:
    own = at_size(appraisal, costs, vehicles)
    lines = (npv.boundary(costs, factor * own["revenue_eur"]) for factor in PRICE_FACTORS)
    limits = (line.yearly_cost_eur(own["investment_eur"]) for line in lines)
    cells = ("–" if limit is None else f"{limit:,.0f}" for limit in limits)
    return [appraisal.name, vehicles, f"{own['yearly_cost_eur']:,.0f}", *cells]
