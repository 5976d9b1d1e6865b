"""The record, thinned for charts. Meant for a thread: the work is SQLite's and zlib's, outside the GIL."""

import math
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import orjson

from controller.clock import iso
from controller.errors import InputError
from controller.estimation.snapshot import State
from fleetreserve.monitoring.reserve_status import known
from fleetreserve.record.reading import open_record
from fleetreserve.record.schema import unpack

MAX_POINTS = 2000
MAX_DAYS = 31
_LONGEST_S = 30.0
_MEANS = ("signal", "p_reg_kw", "baseline_kw", "power_kw", "shortfall_kw", "bid_up_kw", "bid_down_kw")
_FLEET = {
    "frequency_hz": "avg(frequency_hz)",
    "frequency_min_hz": "min(frequency_hz)",
    "frequency_max_hz": "max(frequency_hz)",
    **{name: f"avg({name})" for name in _MEANS},
    **{name: f"avg({name})" for name in ("fcr_d_up_kw", "fcr_d_down_kw")},
    "delivered_kw": "avg(power_kw - baseline_kw)",
    "available_up_kw": "min(available_up_kw)",
    "available_down_kw": "min(available_down_kw)",
}


def steps(start_utc_s: float, end_utc_s: float, points: int) -> range:
    """Starts in UTC seconds, on multiples of the step so that a chart does not flicker as it moves on."""
    step_s = max(math.ceil((end_utc_s - start_utc_s) / points), 1)
    return range(math.floor(start_utc_s / step_s) * step_s, math.ceil(end_utc_s), step_s)[-points:]


def _spans_ms(starts: range) -> Iterator[tuple[int, int]]:
    deadline_s = time.monotonic() + _LONGEST_S
    for start_s in starts:
        if time.monotonic() > deadline_s:
            raise InputError(f"reading this took more than {_LONGEST_S:g} s; ask for a shorter span")
        yield start_s * 1000, (start_s + starts.step) * 1000


def _table(starts: range, names: list[str], rows: list[Any]) -> dict[str, Any]:
    columns = dict(zip(names, zip(*rows, strict=True), strict=True))
    return {"step_s": starts.step, "time": [iso(start_s) for start_s in starts], **columns}


def fleet_history(path: Path, starts: range) -> dict[str, Any]:
    terms = ", ".join(f"round({term}, 4)" for term in _FLEET.values())
    query = f"SELECT {terms} FROM ticks WHERE utc_ms >= ? AND utc_ms < ?"
    with open_record(path) as record:
        rows = [record.database.execute(query, span).fetchone() for span in _spans_ms(starts)]
    return _table(starts, list(_FLEET), rows)


def charger_history(path: Path, starts: range, charger: str, connector: int) -> dict[str, Any]:
    """The first sample of each step, since each one read means unpacking the whole fleet's."""
    query = (
        "SELECT roster_id, data FROM ticks CROSS JOIN samples ON tick_id = id"
        " WHERE utc_ms >= ? AND utc_ms < ? ORDER BY utc_ms LIMIT 1"
    )
    places: dict[int, int | None] = {-1: None}
    rows: list[tuple[object, ...]] = []
    with open_record(path) as record:
        for span in _spans_ms(starts):
            roster_id, data = record.database.execute(query, span).fetchone() or (-1, b"")
            if roster_id not in places:
                found = record.database.execute("SELECT connectors FROM rosters WHERE id = ?", (roster_id,))
                roster, name = orjson.loads(found.fetchone()[0]), [charger, connector]
                places[roster_id] = roster.index(name) if name in roster else None
            if (row := places[roster_id]) is None:
                rows.append((None,) * 4)
                continue
            samples = unpack(data)
            values = (
                known(float(column[row])) for column in (samples.setpoint_kw, samples.power_kw, samples.soc)
            )
            rows.append((*values, State(samples.state[row]).label))
    return _table(starts, ["setpoint_kw", "power_kw", "soc", "state"], rows)


def events(
    path: Path, kind: str | None, before_id: int | None, limit: int, span_utc_s: tuple[float, float] | None
) -> list[dict[str, Any]]:
    with open_record(path) as record:
        return [
            {"id": e.id, "time": iso(e.utc_s), "kind": e.kind, "subject": e.subject, "detail": e.detail}
            for e in record.events(kind=kind, before_id=before_id, limit=limit, span_utc_s=span_utc_s)
        ]
