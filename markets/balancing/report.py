"""What `balance` writes: one summary, two CSV files and the report."""

from pathlib import Path

import numpy as np
import plotly.graph_objects as go

from controller.clock import iso
from drivers.files.csv import write_csv
from markets.balancing.accounts import Year, summarise
from markets.balancing.commutes import Commutes
from markets.balancing.heuristic import DAY_SLOTS, SLOT_H, WORKING_DAYS
from markets.balancing.settings import BalanceScenario
from markets.balancing.weeks import Weeks
from markets.reports import html

CASE_NAMES = {"home": "Home", "home_and_work": "Home and work"}
CONVENTIONS = {
    "usual": "the provider pays the downward price for the energy it absorbs",
    "thesis": "the provider is paid the downward price, which is the thesis's reading and not a market's",
}
_FIGURES = {
    "baseline_eur": ("All energy at the tariff, EUR", ",.2f"),
    "tariff_eur": ("Still bought at the tariff, EUR", ",.2f"),
    "balancing_eur": ("Balancing income (negative is a cost), EUR", ",.2f"),
    "gain_eur": ("Total gain, EUR", ",.2f"),
    "owner_eur": ("Owner's gain, EUR", ",.2f"),
    "aggregator_eur": ("Aggregator's gain, EUR", ",.2f"),
    "balancing_kwh": ("Balancing energy, kWh", ",.0f"),
    "tariff_kwh": ("Energy at the tariff, kWh", ",.0f"),
    "short_trips": ("Trips that need charging on the road", ",.2f"),
    "fleet_gain_eur": ("Whole fleet: total gain, EUR", ",.0f"),
    "fleet_peak_kw": ("Whole fleet: peak balancing power, kW", ",.0f"),
    "below_min_bid_share": ("Balancing energy taken below the minimum bid", ".1%"),
    "over_volume_share": ("Balancing energy beyond the activated volume", ".1%"),
}
_OWNER_SHARES = (0.4, 0.5, 0.6)
_USE_BINS = 15


def figure_rows(cases: dict[str, dict[str, float]]) -> list[list[str]]:
    return [
        [label, *("–" if np.isnan(case[key]) else format(case[key] + 0.0, style) for case in cases.values())]
        for key, (label, style) in _FIGURES.items()
    ]


def write_files(
    out: Path, scenario: BalanceScenario, commutes: Commutes, weeks: Weeks, years: dict[str, Year]
) -> None:
    _write_tables(out, scenario, commutes, weeks, years)
    settings = scenario.balance
    cases = {case: summarise(year, weeks, scenario) for case, year in years.items()}
    accounts = [year.accounts() for year in years.values()]
    shares = [
        [f"{share:.0%}"]
        + [
            f"{part(share, settings.convention):,.2f}"
            for each in accounts
            for part in (each.owner_eur, each.aggregator_eur)
        ]
        for share in sorted({*_OWNER_SHARES, settings.owner_share})
    ]
    parties = [f"{name}: {party}" for name in CASE_NAMES.values() for party in ("owner", "aggregator")]
    blocks = [
        html.key_figures(
            {
                **{
                    f"Gain, {CASE_NAMES[c].lower()}": f"{cases[c]['gain_eur']:,.2f} EUR a year" for c in cases
                },
                "Vehicles": len(commutes),
                "Tariff": f"{settings.tariff:g} EUR/MWh",
            }
        ),
        html.paragraph(
            f"Series: {weeks.series}. Convention: {CONVENTIONS[settings.convention]}. Each week's prices are "
            "known in advance, the fleet does not move them, and balancing energy bears no network fee or "
            "tax, so the gains are optimistic."
        ),
        html.heading("Accounts"),
        html.table(["Per vehicle and year", *CASE_NAMES.values()], figure_rows(cases)),
        html.table(["Owner's share", *parties], shares, caption="Sharing, EUR per vehicle and year"),
        html.heading("Who gains, and when"),
        html.figure(
            _gain_by_use(commutes, years),
            "Total gain against daily use; each point is an equal part of the fleet",
            x_title="Daily use, % of the battery",
            y_title="EUR per vehicle and year",
        ),
        html.figure(
            _mean_day(years),
            "Mean balancing power of the fleet on a working day",
            x_title=f"Hour, {settings.timezone}",
            y_title="kW",
        ),
        html.figure(_weekly_prices(weeks, years), "Mean downward price of each week", y_title="EUR/MWh"),
        *([html.heading("Notes on the price file"), html.bullets(weeks.notes)] if weeks.notes else []),
    ]
    name = settings.price_file.name if settings.price_file else ""
    subtitle = f"{name}: {len(weeks.mondays)} week(s) from {weeks.mondays[0]}"
    html.write_report(out / "report.html", "Charging on downward balancing energy", blocks, subtitle=subtitle)


def _write_tables(
    out: Path, scenario: BalanceScenario, commutes: Commutes, weeks: Weeks, years: dict[str, Year]
) -> None:
    terms = scenario.balance.owner_share, scenario.balance.convention
    daily_kwh = commutes.daily_kwh

    def vehicle_row(case: str, year: Year, row: int) -> list[object]:
        accounts = year.accounts(slice(row, row + 1))
        energy = daily_kwh[row], year.balancing_kwh[row], year.tariff_kwh[row], year.short_trips[row]
        money = *vars(accounts).values(), accounts.gain_eur, accounts.owner_eur(*terms)
        return [
            case,
            row + 1,
            *(round(float(v), 3) for v in (*energy, *money, accounts.aggregator_eur(*terms))),
        ]

    write_csv(
        out / "vehicles.csv",
        ["case", "vehicle", "daily_kwh", "balancing_kwh", "tariff_kwh", "short_trips", *list(_FIGURES)[:6]],
        (vehicle_row(case, year, row) for case, year in years.items() for row in range(len(commutes))),
    )
    columns = [weeks.price, weeks.volume_mw, *(year.fleet_kw for year in years.values())]
    write_csv(
        out / "periods.csv",
        ["time", "price_eur_per_mwh", "volume_mw", *(f"{case}_kw" for case in years)],
        zip(
            map(iso, weeks.start_utc_s.ravel().tolist()),
            *(column.ravel().round(3).tolist() for column in columns),
            strict=True,
        ),
    )


def _gain_by_use(commutes: Commutes, years: dict[str, Year]) -> go.Figure:
    use = 100 * commutes.daily_kwh / commutes.capacity_kwh
    groups = np.array_split(use.argsort(), min(_USE_BINS, len(use)))
    return go.Figure(
        [
            go.Scatter(
                x=[use[group].mean() for group in groups],
                y=[year.accounts(group).gain_eur for group in groups],
                name=CASE_NAMES[case],
                mode="lines+markers",
            )
            for case, year in years.items()
        ]
    )


def _mean_day(years: dict[str, Year]) -> go.Figure:
    chart = go.Figure(layout={"xaxis": {"dtick": 3, "range": [0, 24]}})
    for case, year in years.items():
        # Friday's night runs into Saturday, and stands in for the Monday morning that has no charging.
        kw = year.fleet_kw.reshape(-1, DAY_SLOTS).sum(axis=0) / (WORKING_DAYS * len(year.fleet_kw))
        hours = SLOT_H * np.arange(DAY_SLOTS + 1)
        chart.add_scatter(x=hours, y=np.append(kw, kw[-1]), name=CASE_NAMES[case], line_shape="hv")
    return chart


def _weekly_prices(weeks: Weeks, years: dict[str, Year]) -> go.Figure:
    chart = go.Figure()
    weights = {f"Taken, {CASE_NAMES[case].lower()}": year.fleet_kw for case, year in years.items()}
    for name, weight in (weights | {"All activated half hours": np.isfinite(weeks.price) * 1.0}).items():
        total = weight.sum(axis=1)
        mean = np.nansum(weeks.price * weight, axis=1) / np.where(total > 0, total, np.nan)
        chart.add_scatter(x=weeks.mondays, y=mean, name=name, mode="lines+markers")
    return chart
