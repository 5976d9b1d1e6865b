"""`earnings`: revenue less penalties by day and month, and each vehicle's part."""

import time
from collections.abc import Mapping
from datetime import UTC, date, datetime, tzinfo
from pathlib import Path
from typing import TYPE_CHECKING, Annotated
from zoneinfo import ZoneInfo

import typer

from controller.errors import InputError
from fleetreserve.commands.common.output import (
    JsonFlag,
    OutDir,
    make_out_dir,
    print_json,
    print_table,
    print_warnings,
)
from fleetreserve.commands.common.record_options import EndOption, StartOption, record_of
from fleetreserve.runtime.text import printable

if TYPE_CHECKING:
    from fleetreserve.earnings.calendar import Edges
    from fleetreserve.earnings.statement import Statement
    from fleetreserve.earnings.terms import Terms

_SHOWN_ROWS = 62


def register(app: typer.Typer) -> None:
    app.command()(earnings)


def earnings(
    config: Annotated[
        Path, typer.Argument(metavar="CONFIG", help="The configuration, a record or its data folder.")
    ],
    start: StartOption = None,
    end: EndOption = None,
    vehicle: Annotated[
        str | None,
        typer.Option(metavar="ID", help="One vehicle alone: a driver or a charger, by name or id."),
    ] = None,
    timezone: Annotated[
        str | None, typer.Option(metavar="TZ", help="The zone of times. Default: the service's.")
    ] = None,
    out: OutDir = None,
    json: JsonFlag = False,
) -> None:
    """Revenue less penalties by day, month and vehicle."""
    from drivers.config.table import TableOptions
    from fleetreserve.commands.common.file_options import reading_options
    from fleetreserve.commands.common.local_time import service_zone
    from fleetreserve.earnings import answers, documents
    from fleetreserve.earnings.names import Names
    from fleetreserve.earnings.settlement import Settlement
    from fleetreserve.earnings.statement import read_statement
    from fleetreserve.people.archive import names_in
    from fleetreserve.record.reading import is_record, open_record
    from fleetreserve.record.zone import recorded_zone

    timezone = reading_options(TableOptions, timezone=timezone).timezone
    path, toml = record_of(config), None if is_record(config) else config
    own_zone, terms = recorded_zone(path) if toml is None else service_zone(toml), _configured_terms(toml)
    zone = ZoneInfo(timezone) if timezone else own_zone
    edges = _edges(start, end, zone)
    if out:
        make_out_dir(out)
    with open_record(path) as record:
        known = Names(record, names_in(record))
        names, own = known.vehicles, None if vehicle is None else known.find(vehicle, "--vehicle")
        if vehicle is not None and own is None:
            raise InputError(f"--vehicle: {vehicle!r} is not known; without this flag, all are listed")
        # Days are those of the service, in whichever zone the span is given.
        settlement = Settlement(record, path, own_zone, terms, time.time())
        span = settlement.calendar.span(edges)
        days = settlement.open_days(1000 * span[0], 1000 * span[1])
        fresh = [settlement.work_out(day) for day in days if not settlement.is_current(day)]
        statement = read_statement(record, span, zone, vehicle=own, fresh=fresh)

    answer = answers.to_json(statement, names)
    if toml is not None and terms.earnings != settlement.history.terms[-1].earnings:
        answer["notes"].append("[earnings] has been changed, which applies once the service has loaded it.")
    page = None
    if out:
        for table in ("vehicles", "days", "months"):
            documents.write_table(out / f"{table}.csv", table, statement, names)
        documents.write_page(page := out / "statement.html", statement, names, path)
    if json:
        print_json({**answer, "report": page})
        return
    _print_tables(statement, names)
    for line in (*answer["notes"], *([f"Statement: {page}"] if page else [])):
        print(printable(line))


def _configured_terms(config: Path | None) -> "Terms":
    """Reads two tables alone, so that it takes none of the secrets."""
    from drivers.config.base import parse_settings, read_toml
    from fleetreserve.earnings.terms import Terms

    if config is None:
        return Terms()
    tables = read_toml(config)
    return parse_settings(
        Terms, {key: tables[key] for key in Terms.model_fields if key in tables}, source=config
    )


def _edges(start: str | None, end: str | None, zone: tzinfo | None) -> "Edges":
    """Unlike in other commands, a date or a time without a zone is local, as a statement's days are."""
    from drivers.config.table import TableOptions
    from drivers.files.tables.times import parse_wall_time
    from fleetreserve.earnings.calendar import date_at
    from fleetreserve.runtime.spans import is_name, midnight_utc_s, read_span

    options = TableOptions(timezone=None if zone is None else str(zone))
    span = read_span(start, end, time.time(), zone, options)
    edges = [span.start_utc_s, span.end_utc_s]
    if zone is not None:
        print_warnings(span.warnings)
    for side, text in enumerate((start, end)):
        # The machine's zone has no name to give the reader of times, which has taken these as UTC.
        if zone is None and text and not is_name(text) and parse_wall_time(text, options) is not None:
            edges[side] = datetime.fromtimestamp(edges[side], UTC).replace(tzinfo=None).timestamp()
    if edges[0] >= edges[1]:
        raise InputError("--to: must be later than --from, as it is not included")

    def edge(utc_s: float, text: str | None) -> float | date:
        """A name or a bare date means one of the ledger's days, wherever that begins."""
        if not text or ":" in text:
            return utc_s
        day = date_at(utc_s, zone)
        return day if utc_s == midnight_utc_s(day, zone) else utc_s

    return edge(edges[0], start), edge(edges[1], end)


def _print_tables(statement: "Statement", names: Mapping[str, str]) -> None:
    from fleetreserve.earnings import documents

    print(printable(documents.title_of(statement, names)), documents.span_in_words(statement), "", sep="\n")
    for table in documents.tables(statement, names) if statement.days else ():
        more = len(table.rows) - _SHOWN_ROWS
        rows = table.rows if more <= 0 else [*table.rows[:-more], [f"{more:,} more with --out or --json"]]
        cells = (["unknown" if cell is None else cell for cell in row] for row in [*rows, table.total])
        print_table(table.header, cells, title=table.title)
