"""A statement as CSV for a spreadsheet, and as one HTML page to print."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal, NamedTuple, TextIO, TypeAlias

from drivers.files.csv import write_csv
from fleetreserve import SOFTWARE
from fleetreserve.earnings import answers
from fleetreserve.earnings.figures import Figures
from fleetreserve.earnings.statement import Line, Statement, added
from fleetreserve.record.origin import read_origin
from markets.reports.times import local_time, localised

TableName: TypeAlias = Literal["vehicles", "days", "months"]

# Field -> its heading and its decimals.
_MONEY = {
    "revenue_eur": ("Revenue, EUR", 2),
    "penalty_eur": ("Penalties, EUR", 2),
    "net_eur": ("Net, EUR", 2),
    "operator_eur": ("Operator, EUR", 2),
    "unassigned_eur": ("Unassigned, EUR", 2),
    "vehicles_eur": ("Vehicles, EUR", 2),
}
_VEHICLE = {
    "earned_eur": ("Earned, EUR", 2),
    "held_kw_h": ("Held, kW·h", 1),
    "charged_kwh": ("Charged, kWh", 1),
    "discharged_kwh": ("Discharged, kWh", 1),
    "losses_kwh": ("Losses, kWh", 1),
    "cycles": ("Cycles", 2),
}
_MOSTLY_MEASURED = 0.99
_LISTED_REMARKS = 50
_METHOD = (
    "Revenue is the capacity sold times its price. A penalty is charged for the time in which it was not"
    " delivered. Both are this software's own judgement, and not the buyer's settlement.",
    "After the operator's share, the net of each quarter hour is divided among the vehicles by the capacity"
    " that each held in it. Amounts are rounded to the cent once a day.",
    "Energy is measured at the charger, and includes charging for trips. Losses are estimated from the"
    " charger's configured efficiency, and cycles from the battery's reported or configured capacity."
    " A dash is an unknown value.",
)


class Table(NamedTuple):
    """For people: numbers are text, and None is unknown."""

    title: str
    header: list[str]
    rows: list[list[str | None]]
    total: list[str | None]


def write_table(
    target: Path | TextIO, name: TableName, statement: Statement, names: Mapping[str, str]
) -> None:
    """The columns are the fields of the JSON."""
    if name == "vehicles":
        marks = {"provisional": statement.total.provisional, "emulated": statement.total.emulated}
        header = ["id", "name", *answers.vehicle_fields(Figures()), *marks]
    else:
        marks = {}
        header = [
            name[:-1],
            *answers.line_fields(statement.total, of_a_vehicle=statement.vehicle is not None),
        ]
    rows = (row | marks for row in answers.to_json(statement, names)[name])
    write_csv(target, header, ([_csv_cell(key, row[key]) for key in header] for row in rows))


def _csv_cell(key: str, value: object) -> object:
    if isinstance(value, bool):
        return int(value)
    if isinstance(value, float):  # Never with an exponent.
        return f"{value:.2f}" if key.endswith("_eur") else f"{value:.6f}".rstrip("0").rstrip(".")
    return value


def title_of(statement: Statement, names: Mapping[str, str]) -> str:
    vehicle = statement.vehicle
    return "Earnings statement" + ("" if vehicle is None else f" for {_called(vehicle, names)}")


def span_in_words(statement: Statement) -> str:
    start, end = (
        local_time(utc_s, statement.zone, seconds=bool(utc_s % 60)) if math.isfinite(utc_s) else None
        for utc_s in (statement.start_utc_s, statement.end_utc_s)
    )
    return f"From {start or 'the start of the record'} to {end or 'the present'}"


def tables(statement: Statement, names: Mapping[str, str]) -> list[Table]:
    """By month, unless there is only one; by day; and for the fleet, by vehicle."""
    single, months = statement.vehicle is not None, statement.months
    columns = _VEHICLE if single else _MONEY
    header = [heading for heading, _ in columns.values()]

    def row(line: Line) -> list[str | None]:
        fields = answers.line_fields(line, of_a_vehicle=single)
        marks = ("provisional" * line.provisional, "emulated" * line.emulated, _partly(fields))
        return [line.name, *_cells(fields, columns), ", ".join(filter(None, marks))]

    spans = [("Month", months)] * (len(months) > 1) + [("Day", statement.days)]
    found = [
        Table(f"By {what.lower()}", [what, *header, "Note"], list(map(row, lines)), row(statement.total))
        for what, lines in spans
    ]
    return found if single else [*found, _vehicle_table(statement, names)]


def _vehicle_table(statement: Statement, names: Mapping[str, str]) -> Table:
    def row(name: str, figures: Figures) -> list[str | None]:
        fields = answers.vehicle_fields(figures)
        return [name, *_cells(fields, _VEHICLE), _partly(fields)]

    return Table(
        "By vehicle",
        ["Vehicle", *(heading for heading, _ in _VEHICLE.values()), "Note"],
        [row(_called(vehicle, names), figures) for vehicle, figures in statement.vehicles.items()],
        row("Total", added(Figures(), statement.vehicles.values())),
    )


def _called(vehicle: str, names: Mapping[str, str]) -> str:
    return f"{names[vehicle]} ({vehicle})" if names.get(vehicle) else vehicle


def _cells(fields: Mapping[str, Any], columns: Mapping[str, tuple[str, int]]) -> list[str | None]:
    return [None if fields[key] is None else f"{fields[key]:,.{n}f}" for key, (_, n) in columns.items()]


def _partly(fields: Mapping[str, Any]) -> str:
    if fields.get("unpriced_s"):
        return "unpriced time"
    share = fields.get("measured_share")
    return "" if share is None or share >= _MOSTLY_MEASURED else f"{math.floor(100 * share)}% measured"


def write_page(target: Path, statement: Statement, names: Mapping[str, str], record_path: Path) -> None:
    from markets.reports import html  # Brings in plotly.

    single = statement.vehicle is not None
    columns = _VEHICLE if single else _MONEY
    totals = _cells(answers.line_fields(statement.total, of_a_vehicle=single), columns)
    blocks = [
        html.key_figures(
            {heading: cell for (heading, _), cell in zip(columns.values(), totals, strict=True)}
        ),
        html.bullets(answers.notes(statement)),
    ]
    for table in tables(statement, names) if statement.days else ():
        blocks += [html.heading(table.title), html.table(table.header, table.rows, total=table.total)]
    remarks = {"Sold without a price": statement.unpriced, "Periods that failed": statement.failed}
    for title, listed in remarks.items() if not single else ():
        if listed:
            rows = [
                (
                    *answers.local_stretch(statement, each),
                    each.product or "all",
                    localised(each.text, statement.zone),
                )
                for each in listed[:_LISTED_REMARKS]
            ]
            header: Sequence[str] = ("From", "To", "Product", "First reason")[: 4 if listed[0].text else 3]
            caption = f"The first {len(rows)} of {len(listed):,}" if len(listed) > len(rows) else ""
            blocks += [html.heading(title), html.table(header, rows, caption=caption)]
    blocks += [html.heading("How it is worked out"), html.bullets(_METHOD)]
    origin = read_origin(
        record_path, statement.start_utc_s, statement.end_utc_s, emulated=statement.total.emulated
    )
    html.write_report(
        target,
        title_of(statement, names),
        blocks,
        subtitle=span_in_words(statement) + ", provisional" * statement.total.provisional,
        origin=replace(origin, software=SOFTWARE),
    )
