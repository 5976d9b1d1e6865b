"""What `market bids` shows of its plan: on the terminal, as JSON, and in the folder of `--out`."""

from collections import Counter
from pathlib import Path
from uuid import UUID

from controller.clock import iso
from drivers.files.csv import write_csv
from fleetreserve.commands.common.output import print_notes, print_table
from fleetreserve.market.bidding import Change, Plan
from fleetreserve.runtime.text import printable
from markets.documents.outgoing import bid_xml

_COLUMNS = ("id", "product", "start", "mw", "price_eur_mw_h", "change")
_DRY_RUN = "This was a dry run, so nothing went to the outbox."


def plan_fields(plan: Plan, outbox: Path, dry_run: bool) -> dict[str, object]:
    documents = [
        {
            "file": None if dry_run else outbox / document.file_name,
            "id": str(UUID(document.id)),
            "day": str(document.day),
            "bids": [dict(zip(_COLUMNS, _row(change), strict=True)) for change in plan.changes[document.day]],
        }
        for document in plan.documents
    ]
    return {
        "documents": documents,
        "unchanged": plan.unchanged,
        "offered_mw_h": round(plan.offered_mw_h, 6),
        "lost_mw_h": round(sum(plan.lost_mw_h.values(), 0.0), 6),
        "notes": _notes(plan),
    }


def print_plan(plan: Plan, outbox: Path, dry_run: bool, report: Path | None) -> None:
    rows = []
    for day, changes in plan.changes.items():
        counts = Counter(change.kind for change in changes)
        rows.append([day, counts["new"], counts["update"], counts["cancel"], counts["repeat"]])
    if rows:
        print_table(["Day", "New", "Updated", "Cancelled", "Repeated"], rows)
        written = [printable(f"wrote: {outbox / document.file_name}") for document in plan.documents]
        print(_DRY_RUN if dry_run else "\n".join(written))
    elif plan.unchanged:
        print("Nothing has changed, so no document was written.")
    else:
        print("There is nothing to bid.")
    print(_totals(plan))
    if report:
        print(printable(f"Report: {report}"))
    print_notes(_notes(plan))


def write_plan(out: Path, plan: Plan, dry_run: bool) -> Path:
    """Returns the report."""
    from markets.reports import html

    for document in plan.documents:
        (out / document.file_name).write_bytes(bid_xml(document))
    rows = [_row(change) for changes in plan.changes.values() for change in changes]
    write_csv(out / "market-bids.csv", _COLUMNS, rows)
    table = html.table(["Bid", "Product", "Hour", "MW", "EUR/MW/h", "Change"], rows)
    blocks = [html.paragraph(_totals(plan)), html.bullets(_notes(plan)), table]
    report = out / "market-bids.html"
    html.write_report(
        report, "Bids for Fingrid's hourly market", blocks, subtitle=_DRY_RUN if dry_run else ""
    )
    return report


def _row(change: Change) -> tuple[object, ...]:
    kind, offer = change
    start = iso(offer.start_utc_s)
    return str(UUID(offer.id)), offer.reserve, start, offer.kw / 1000, offer.price_eur_mw_h, kind


def _totals(plan: Plan) -> str:
    return f"On offer: {plan.offered_mw_h:.1f} MW h. Unchanged bids: {plan.unchanged}."


def _notes(plan: Plan) -> list[str]:
    losses = [
        f"{lost:.3f} MW h of the schedule is not bid: {cause}" for cause, lost in plan.lost_mw_h.items()
    ]
    return [*losses, *plan.notes]
