"""`market results`: reads files into the ledger, and waits for the service to enter what they say."""

import contextlib
import sys
import time
from collections.abc import Iterator
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from controller.clock import iso
from controller.errors import InputError
from drivers.files.csv import write_csv
from fleetreserve.commands.common.market_config import Market
from fleetreserve.commands.common.output import print_json, print_notes, print_table
from fleetreserve.market.entering import from_stored, not_entered, stored_in_record
from fleetreserve.market.inbox import Inbox, Reading, read_file
from fleetreserve.market.ledger import Ledger
from fleetreserve.market.outbox import hand_over
from fleetreserve.market.position import Position, read_position
from fleetreserve.market.watcher import LOOK_EVERY_S, service_is_running
from fleetreserve.market.wording import in_words
from fleetreserve.runtime.text import printable
from markets.documents.rules import Slot

ENTERED_WITHIN_S = 30.0
_CHECK_EVERY_S = 0.2
_HEADER = ("Hour", "Product", "Sold, kW", "EUR/MW/h", "Entered")
_NO_SERVICE = "no service with [market] is running, so the results wait; they are entered when it starts"


class _Sale(NamedTuple):
    start: str
    product: str
    kw: float
    price_eur_mw_h: float | None
    entered: bool


class _Outcome(NamedTuple):
    readings: list[Reading]
    acknowledgements: list[Path]
    position: Position
    waiting: list[Slot]
    errors: list[str]
    notes: list[str]

    def sales(self) -> list[_Sale]:
        return [
            _Sale(iso(slot.start_utc_s), slot.reserve, kw, price, entered=slot not in self.waiting)
            for slot, (kw, price) in self.position.sold.items()
            if kw
        ]


def read_once(market: Market, paths: list[Path], as_json: bool, out: Path | None) -> bool:
    """False for an open rejection: one in these paths, or without any paths, any at all."""
    with closing(Ledger(market.data_dir)) as ledger:
        readings = [*_read_files(market, ledger, paths)]
        inboxes = _inboxes(market, ledger, paths)
        for inbox in inboxes:
            readings += inbox.look(time.time())
        outcome = _settle(market, ledger, readings)
    if all(reading.outcome in ("unrelated", "incomplete") for reading in readings):
        folders = ", ".join(str(inbox.folder) for inbox in inboxes)
        cause = f"{folders} holds no acknowledgement or result" if folders else "market.inbox is not set"
        outcome.notes.insert(0, f"nothing was read, since {cause}")
    report = _write_report(out, outcome) if out else None
    if as_json:
        print_json(_fields(outcome) | {"report": report})
    else:
        _print(outcome)
        if report:
            print(printable(f"Report: {report}"))
    if outcome.errors:
        raise InputError("\n  ".join(map(printable, outcome.errors)))
    rejections = [rejection.answer.acknowledgement for rejection in outcome.position.rejections]
    if paths:
        return not any(reading.acknowledgement in rejections for reading in readings)
    return not rejections


def read_until_stopped(market: Market, paths: list[Path]) -> None:
    with closing(Ledger(market.data_dir)) as ledger, contextlib.suppress(KeyboardInterrupt):
        readings, inboxes = [*_read_files(market, ledger, paths)], _inboxes(market, ledger, paths)
        errors: list[str] = []
        while True:
            errors_before = errors
            try:
                for inbox in inboxes:
                    readings += inbox.look(time.time())
                if readings:
                    outcome = _settle(market, ledger, readings)
                    _print(outcome)
                    readings, errors = [], outcome.errors
                else:
                    hand_over(ledger, market.settings.outbox)  # In case that has failed before.
                    errors = []
            except InputError as error:
                errors = [str(error)]
            for text in errors:
                if text not in errors_before:
                    print(f"error: {printable(text)}", file=sys.stderr)
            sys.stdout.flush()
            time.sleep(LOOK_EVERY_S)


def _inboxes(market: Market, ledger: Ledger, paths: list[Path]) -> list[Inbox]:
    settings = market.settings
    folders = [path for path in paths if path.is_dir()] if paths else filter(None, [settings.inbox])
    return [Inbox(folder, ledger, settings) for folder in folders]


def _read_files(market: Market, ledger: Ledger, paths: list[Path]) -> Iterator[Reading]:
    """A file that is named is meant to be read, so whatever prevents that is an error."""
    for path in paths:
        if not path.is_dir():
            reading = read_file(ledger, market.settings, path, time.time())
            yield reading if reading.outcome in ("read", "repeated") else replace(reading, outcome="faulty")


def _settle(market: Market, ledger: Ledger, readings: list[Reading]) -> _Outcome:
    errors, acknowledgements = [str(reading) for reading in readings if reading.outcome == "faulty"], []
    try:
        acknowledgements = hand_over(ledger, market.settings.outbox)
    except InputError as error:
        errors.append(f"{error}; any acknowledgements are kept, and are written once it can be")
    deadline_s, notes = time.monotonic() + ENTERED_WITHIN_S, []
    while True:
        utc_s = time.time()
        position = read_position(ledger, market.settings, market.product, utc_s)
        entered = from_stored(stored_in_record(market.data_dir), market.product, utc_s)
        waiting = list(not_entered(position, entered, utc_s))
        if not waiting:
            break
        if not service_is_running(market.data_dir):
            notes.append(_NO_SERVICE)
            break
        if time.monotonic() > deadline_s:
            errors.append(
                f"the service has not entered the results for {in_words(waiting)} within"
                f" {ENTERED_WITHIN_S:g} s; it goes on trying, and its alarms say why"
            )
            break
        time.sleep(_CHECK_EVERY_S)
    return _Outcome(readings, acknowledgements, position, waiting, errors, [*position.notes, *notes])


def _fields(outcome: _Outcome) -> dict[str, object]:
    position = outcome.position
    return {
        "files": [
            {"file": one.path, "outcome": one.outcome, "detail": one.detail} for one in outcome.readings
        ],
        "acknowledgements": outcome.acknowledgements,
        "rejections": [rejection.fields() for rejection in position.rejections],
        "sold": [sale._asdict() for sale in outcome.sales()],
        "waiting": len({slot.start_utc_s for slot in outcome.waiting}),
        "standing_bids": position.standing_bids,
        "problems": position.problems,
        "notes": outcome.notes,
    }


def _cells(sale: _Sale) -> list[str | None]:
    price = None if sale.price_eur_mw_h is None else f"{sale.price_eur_mw_h:.2f}"
    return [sale.start, sale.product, f"{sale.kw:,.0f}", price, "yes" if sale.entered else "not yet"]


def _write_report(out: Path, outcome: _Outcome) -> Path:
    from markets.reports import html

    position, sales, report = outcome.position, outcome.sales(), out / "market-results.html"
    write_csv(out / "market-results.csv", _Sale._fields, sales)
    remarks = [*outcome.errors, *map(str, position.rejections), *position.problems, *outcome.notes]
    blocks = [html.bullets(remarks), html.table(_HEADER, map(_cells, sales))]
    html.write_report(report, "Sold on Fingrid's hourly market", blocks)
    return report


def _print(outcome: _Outcome) -> None:
    position = outcome.position
    prefixes = {"read": "read", "unrelated": "skipped", "incomplete": "still arriving"}
    for reading in outcome.readings:
        if prefix := prefixes.get(reading.outcome):
            print(printable(f"{prefix}: {reading}"))
    if repeated := sum(reading.outcome == "repeated" for reading in outcome.readings):
        print(f"Files that had been read before: {repeated}.")
    for path in outcome.acknowledgements:
        print(printable(f"wrote: {path}"))
    if sales := outcome.sales():
        print_table(_HEADER, map(_cells, sales))
    else:
        print("Nothing is sold for the hours ahead.")
    if position.standing_bids:
        print(f"Bids that await their result: {position.standing_bids}.")
    for rejection in position.rejections:
        print(printable(str(rejection)))
    for problem in position.problems:
        print(f"warning: {printable(problem)}", file=sys.stderr)
    print_notes(outcome.notes)
